"""What the text above a table says: column names and β. Nothing in it is evaluated."""

import re

from ...errors import InputError
from .columns import Layout
from .shapes import counts_rows
from .table import Dialect, Table, split_comment

_AXIS_NAMES = {
    "omega": r"i? ?(w|omega|ω|nu|ν|freq|frequency|matsubara)( ?[nm])?( freq| frequency)?",
    "tau": r"(tau|τ|t)( beta| β)?|time|imaginary time",
    "n": r"n",
    "l": r"l|ℓ|legendre( order| index)?|order",
    "orbital": r"orb|orbital|band|flavou?r|spin",
}
_UNIT = re.compile(r"[(\[](1/)?(m?ev|ha|hartree|ry|k)(\^?-1)?[)\]]", re.IGNORECASE)
_PART = r"(?:^| |(?<=^[dδσgs])|(?<=err)|(?<=sigma)|(?<=sig)){}(?:$| |g|s|σ|chi|χ|delta|err)"
_REAL, _IMAGINARY = re.compile(_PART.format("re(?:al)?")), re.compile(_PART.format("im(?:ag|aginary)?"))
_ERROR = re.compile(r"err|std|\bsd\b|uncert|noise|^[dδ] ?(re|im|g\b|chi|χ|sigma|σ)")
_SIGMA = re.compile(r"sig|σ")
_FUNCTION = re.compile(r"(g|gf|green|gtau|giw|gl|gleg|chi|χ|delta|δ|value|data)\b")
_SPECTRUM = re.compile(r"a\b|dos\b|spectr")
_BETA = re.compile(r"(?:\bbeta|β)\s*[=:]\s*(\d[\d.,]*(?:[ed][+-]?\d+)?)", re.IGNORECASE)
_TIME_OVER_BETA = re.compile(r"(\btau|τ|\bt)\s*/\s*\\?(beta|β)", re.IGNORECASE)


def named_layout(table: Table) -> Layout | None:
    """The layout that a row of column names gives, if there is one that can be understood."""
    for line in reversed(table.heading):
        body, comment = split_comment(line)
        text = _UNIT.sub("", body if body.strip("\"' \t") else comment.lstrip("#"))
        if "=" in text:
            continue
        splittings = (text.split("\t"), re.split(r"\s{2,}", text.strip()), re.split("[,;]", text), text.split())
        for cells in (table.dialect.split(text), *splittings):
            names = [name for cell in cells if (name := _words(cell))]
            if len(names) == table.width - 1 and counts_rows(table.numbers[:, 0]):
                names.insert(0, "")  # pandas leaves its index unnamed
            if len(names) == table.width - len(table.pairs) < table.width:
                names = _with_both_parts(names, table.pairs)
            if layout := _layout_of(names, table.width):
                return layout
    return None


def stated_beta(table: Table) -> float | None:
    """The β that the heading gives, if any."""
    match = _BETA.search("\n".join(table.heading))
    return Dialect(None).number(match[1].rstrip(".,").replace(",", ".")) if match else None


def names_time_over_beta(table: Table) -> bool:
    """Whether the heading calls a column τ/β."""
    return any(map(_TIME_OVER_BETA.search, table.heading))


def _words(cell: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", cell.lower()))


def _with_both_parts(names: list[str], pairs: tuple[int, ...]) -> list[str]:
    """A complex column has one name for two numbers."""
    names = list(names)
    for column in pairs:
        names[column : column + 1] = [f"re {names[column]}", f"im {names[column]}"]
    return names


def _layout_of(names: list[str], width: int) -> Layout | None:
    if len(names) < width:
        return None
    roles = [_role(name, names) for name in names]
    if any(role != "skip" for role in roles[width:]):  # only a column of remarks has a name and no numbers
        return None
    if "omega" in roles or "tau" in roles:
        roles = ["skip" if role in ("n", "l") else role for role in roles]
    if "omega" in roles and any(map(_SPECTRUM.match, names)):
        raise InputError("the header names a spectrum, so the data is on the real axis already; give Matsubara data")
    layout = Layout(tuple(roles[:width]))
    # A title such as "Matsubara Green function" can have a word for each column by chance.
    unknown = any(
        role == "skip" and name not in ("", "n", "l") for role, name in zip(layout.roles, names, strict=False)
    )
    vague = (unknown or layout.n_functions > 1) and not {"re", "im"} <= set(layout.roles)
    return None if vague or layout.fault() else layout


def _role(name: str, names: list[str]) -> str:
    for role, pattern in _AXIS_NAMES.items():
        if re.fullmatch(pattern, name):
            return role
    part = _part(name)
    # "Sigma" is the self-energy, unless another column holds the values.
    has_values = any(_part(other) == part and not _SIGMA.search(other) and not _ERROR.search(other) for other in names)
    if not part:
        has_values = any(_part(other) or _FUNCTION.match(other) for other in names)
    if _ERROR.search(name) or (_SIGMA.search(name) and has_values):
        return f"err_{part}" if part else "err"
    return part or ("value" if _FUNCTION.match(name) or _SIGMA.match(name) else "skip")


def _part(name: str) -> str:
    return "re" if _REAL.search(name) else "im" if _IMAGINARY.search(name) else ""
