"""What each column holds: the layouts that codes write, and the user's own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from ...numerics.core.data import Statistic

AXES = ("omega", "tau", "n", "l")
VALUES = ("re", "im", "value")
ERRORS = ("err", "err_re", "err_im")
ROLES = (*AXES, *VALUES, *ERRORS, "orbital", "skip")
"""`value` is the one part that a symmetric function has: Im for fermionic frequencies, else Re."""

_TIME = ("tau value", "tau value err")
# What stands in brackets repeats, once for each orbital.
FORMATS = {
    "alps": ("omega re err_re im err_im", "omega value err", "tau value err"),
    "acflow": ("omega re im err_re err_im", "omega re im err", "omega value err", "tau value err"),
    "ana_cont": ("omega re im err", "omega value err"),
    "dcore": ("omega (re im)",),
    "edmft": ("omega (re im)", "tau (value)"),
    "iqist": ("orbital omega re im err_re err_im", "orbital skip tau value err", "orbital skip tau value"),
    "comctqmc": ("omega re im",),
    "omegamaxent": ("omega re im", "omega value", *_TIME),
    "triqs_maxent": _TIME,
}
_WITHOUT_A_CODE = ("tau (value err)", "tau re im", "tau re im err", "l (value)", "l (value err)", "l re im")


@dataclass(frozen=True)
class Given:
    """What the user said about the file."""

    format: str | None = None
    beta: float | None = None
    statistic: Statistic | None = None
    error: float | None = None
    ignore_errors: bool = False
    symmetric: bool = False
    """The times may stop at β/2."""
    signed: bool = False
    """The sign of a value says nothing."""


@dataclass(frozen=True)
class Layout:
    """The role of each column. The k-th `re`, `im` and errors belong to the k-th function."""

    roles: tuple[str, ...]

    def __str__(self) -> str:
        return ",".join(self.roles)

    def columns(self, *roles: str) -> list[int]:
        return [index for index, role in enumerate(self.roles) if role in roles]

    @property
    def axis(self) -> str:
        return self.roles[self.columns(*AXES)[0]]

    @property
    def n_functions(self) -> int:
        return max(map(self.roles.count, VALUES))

    def fault(self) -> str | None:
        """Why these roles make no layout."""
        count = self.roles.count
        if len(self.columns(*AXES)) != 1:
            return "name exactly one of omega, tau, n and l"
        if self.n_functions == 0 or (count("value") and count("re") + count("im")):
            return "name the values, as re and im or as value"
        if any(count(role) not in (0, self.n_functions) for role in (*VALUES, *ERRORS)):
            return "give every function the same kinds of column; the errors of both parts are err_re and err_im"
        if count("err") and count("err_re") + count("err_im"):
            return "name the errors as err, or as err_re and err_im"
        if count("orbital") > 1:
            return "name at most one orbital column"
        return None


def parse_columns(columns: str | Sequence[str], width: int) -> Layout:
    """The layout of `--columns`."""
    given = columns if isinstance(columns, str) else ",".join(map(str, columns))
    layout = Layout(tuple(re.findall(r"[^,\s]+", given.lower())))
    for role in layout.roles:
        if role not in ROLES:
            raise InputError(
                f"--columns names {role!r}; name each column, in order and with commas, as one of {', '.join(ROLES)}"
            )
    if len(layout.roles) != width:
        raise InputError(
            f"--columns names {len(layout.roles)} columns but there are {width}; "
            "name each, unwanted ones as skip and a complex one as re,im"
        )
    if fault := layout.fault():
        raise InputError(f"--columns {layout} is no layout; {fault}")
    return layout


def checked_format(name: str) -> str:
    known = str(name).lower().replace("-", "_")
    if known not in FORMATS:
        raise InputError(f"the format {name!r} is unknown; choose among {', '.join(FORMATS)}, or give --columns")
    return known


def layouts_of_width(width: int, format: str | None = None) -> list[Layout]:
    """The layouts with so many columns: those of one code, or else all that are known."""
    patterns = FORMATS[format] if format else sum(FORMATS.values(), ()) + _WITHOUT_A_CODE
    layouts = (_expand(pattern, width) for pattern in patterns)
    return list(dict.fromkeys(layout for layout in layouts if len(layout.roles) == width))


def formats_with(layout: Layout) -> list[str]:
    """The codes that write it without a header of their own."""
    return [name for name in FORMATS if name != "dcore" and layout in layouts_of_width(len(layout.roles), name)]


def _expand(pattern: str, width: int) -> Layout:
    fixed, _, repeated = (part.split() for part in pattern.rstrip(")").partition("("))
    repeats = max(1, (width - len(fixed)) // len(repeated)) if repeated else 0
    return Layout(tuple(fixed + repeated * repeats))
