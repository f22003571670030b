"""ALF's g_dat and g_R0: a line `ntau nbins beta [norb [channel]]`, rows of τ, G and its error, and any covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ....core.arrays import SIGNIFICANCE, Array
from ....core.data import Statistic
from ....errors import InputError
from ....inputs.bins import covariance_spread
from ....inputs.item import Item, Times
from ..axes import TIMES_BETA_TOLERANCE, time_axis
from ..columns import MIN_ROWS, Curve, Given, Layout, TextData, errors_of, split_curves
from ..table import Dialect, TextFile, find_dialect, parse_table, split_comment

# The statistic of each channel, and whether ALF has folded it onto τ ≤ β/2.
CHANNELS: dict[str, tuple[Statistic, bool]] = {
    "P": ("Fermion", False),
    "P_PH": ("Fermion", True),
    "PH": ("Boson", True),
    "PH_C": ("Boson", True),
    "PP": ("Boson", False),
}
# ALF 2.6 writes only three letters.
CUT_NAMES = {"P_P": "P_PH", "PH_": "PH_C"}
# The header stands among so many lines, under any comments and titles.
HEADER_LINES = 40


def recognize(file: TextFile) -> bool:
    return _header_line(file.lines) is not None


def _header_line(lines: Sequence[str]) -> int | None:
    """The index of ALF's header, if the first line of numbers is one."""
    rows = list(islice(_rows(lines[:HEADER_LINES], find_dialect(lines[:HEADER_LINES])), 2))
    if len(rows) < 2:
        return None
    (index, head), (_, first) = rows
    # ALF 1.2 leaves out norb. Its line differs from a row of data in that the times start only after it.
    has_width = len(head) == 4 or (len(head) == 3 and head[0] >= MIN_ROWS and first[0] == 0)
    are_counts = all(each > 0 and each == round(each) for each in (*head[:2], *head[3:]))
    return index if has_width and are_counts and len(first) == 3 and head[2] > 0 else None


def read(file: TextFile, given: Given) -> TextData:
    """The one function of the file, in TRIQS's sign if it is a fermion."""
    lines = file.lines
    if (start := _header_line(lines)) is None:
        raise InputError("it does not start with ALF's line `ntau nbins beta norb channel`; give g_dat as ALF wrote it")
    dialect = find_dialect(lines[:HEADER_LINES])
    rows = _rows(lines, dialect)
    count, n_bins, beta, n_orbitals = [*next(rows)[1], 1][:4]
    end = next((index for index, row in islice(rows, min(int(count), len(lines)), None) if len(row) == 1), len(lines))
    table = parse_table([""] * (start + 1) + list(lines[start + 1 : end]) + [""] * (end < len(lines)))
    if len(table.numbers) != count:
        raise InputError(f"ALF's header announces {count:.0f} times, but {len(table.numbers)} follow; copy it again")
    if given.beta and abs(given.beta / beta - 1) > TIMES_BETA_TOLERANCE:
        raise InputError(f"ALF's header gives β = {beta:g}, not {given.beta:g}; leave --beta out")
    curve, *others = split_curves(table, Layout(("tau", "value", "err")))
    if others:
        raise InputError("the times start again, as in files that were joined; give one g_dat")
    channel = "".join(dialect.split(split_comment(lines[start])[0])[4:5]).upper()
    statistic, is_folded = _kind(CUT_NAMES.get(channel, channel), curve, beta, n_orbitals, given.statistic)
    given = replace(given, beta=beta, statistic=statistic, symmetric=given.symmetric or is_folded)
    notes = [f"a {statistic} at β = {beta:.8g} from {n_bins:.0f} bins, by ALF's header"]
    notes += ["the function is symmetric about β/2, where its times end"] * is_folded
    flips = statistic == "Fermion" and not given.signed and curve.leading.sum() > 0
    values, covariance = -curve.leading if flips else curve.leading, _covariance(lines, end, dialect, len(curve.axis))
    error: Array | float | None = given.error
    spread = None
    if covariance is not None and not given.ignore_errors:
        spread = covariance_spread(covariance, values, in_frequency=False)
        notes.append("the file's covariance is used")
    elif not given.ignore_errors:
        error = next(iter(errors_of(curve, notes)), None)
    mesh = Times(time_axis(curve, given, beta).tau, beta, statistic, given.symmetric)
    return TextData({"0": Item(mesh, values, error, spread)}, False, tuple(notes), symmetric=is_folded)


def _rows(lines: Sequence[str], dialect: Dialect) -> Iterator[tuple[int, list[float]]]:
    """The lines that start with a number: the index of each, and its numbers."""
    found = ((index, [*map(dialect.number, dialect.split(split_comment(line)[0]))]) for index, line in enumerate(lines))
    return ((index, [each for each in row if each is not None]) for index, row in found if row and row[0] is not None)


def _kind(
    channel: str, curve: Curve, beta: float, n_orbitals: float, given: Statistic | None
) -> tuple[Statistic, bool]:
    """Old files name no channel. They fold only bosons, and a fermion has the weight of its spins and orbitals."""
    if channel in CHANNELS:
        if given not in (None, CHANNELS[channel][0]):
            raise InputError(f"ALF's channel {channel} is that of a {CHANNELS[channel][0]}; leave --statistic out")
        return CHANNELS[channel]
    if channel:
        cause = "comes from a projective run, which has no temperature" if channel == "T0" else "is unknown"
        raise InputError(f"ALF's channel {channel} {cause}; give one of {', '.join(CHANNELS)}")
    if curve.axis[-1] <= beta / 2 * (1 + TIMES_BETA_TOLERANCE):
        return given or "Boson", True
    weight, noise = curve.leading[[0, -1]].sum(), np.hypot(*curve.parts["err"][[0, -1]])
    miss = np.abs(weight - np.array([1, 2, n_orbitals, 2 * n_orbitals])).min()
    if given is None and miss > SIGNIFICANCE * noise + TIMES_BETA_TOLERANCE:
        raise InputError(f"ALF's header names no channel, and G(0) + G(β) is {weight:.4g}; give --statistic")
    return given or "Fermion", False


def _covariance(lines: Sequence[str], start: int, dialect: Dialect, count: int) -> Array | None:
    """With N_cov = 1 its entries follow the rows, one on each line."""
    cells = [(number, dialect.split(split_comment(line)[0])) for number, line in enumerate(lines[start:], start + 1)]
    entries = {number: dialect.number(row[0]) if len(row) == 1 else None for number, row in cells if row}
    if damaged := [number for number, entry in entries.items() if entry is None]:
        raise InputError(f"line {damaged[0]} is no entry of the covariance, which has one number a line; mend it")
    if len(entries) not in (0, count**2):
        raise InputError(f"the covariance has {len(entries)} entries, not {count}²; copy the file again")
    return np.array(list(entries.values())).reshape(count, count) if entries else None
