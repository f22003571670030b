"""Choose a table's layout: try each that has its width, and keep the one that the data does not contradict."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import SIGNIFICANCE, Array
from ...core.causal import causal_chi2
from ...errors import Concern, InputError
from ...inputs.coverage import FEW_TIMES
from ...inputs.frequencies import MatsubaraGrid, evenly_spaced, matsubara_grid, rounding
from .axes import GRID_BETA_TOLERANCE, check_imaginary_axis, has_unit_jump, spans, with_second_half, zigzags
from .columns import (
    ERRORS,
    MIN_ROWS,
    Curve,
    Given,
    Layout,
    counts_rows,
    falls_faster_than,
    formats_with,
    is_bosonic,
    layouts_of_width,
    peaks_at_zero,
    rises_at_end,
    rises_at_start,
    split_curves,
)
from .heading import named_layout
from .table import Table

# Where a function is largest, its error is taken to be below this fraction of it.
_MAX_RELATIVE_ERROR = 0.2
# A column this much smaller than the first function of τ is no second one.
_MIN_RELATIVE_SIZE = 0.05
# Im G(iω = 0) vanishes for a boson, up to this fraction of its largest value.
_ROUNDED_ZERO = 0.01
# Noise leaves Im G negative at more than this share of the positive frequencies.
_MOSTLY = 0.9
_REMEDY = "name the code with --format, or each column with --columns"


class Inferred(NamedTuple):
    layout: Layout
    source: str
    """How it is known."""
    doubts: tuple[Concern, ...] = ()


@dataclass(frozen=True)
class Evidence:
    """The misfit of the best causal function, over the range of the values."""

    as_read: float
    exchanged: float
    """With Re and Im exchanged, and either sign."""

    @property
    def fits(self) -> bool:
        return self.as_read < _LOOSEST_FIT

    @property
    def is_better(self) -> bool:
        return _CLEARLY * self.as_read < self.exchanged

    @property
    def is_worse(self) -> bool:
        return self.as_read > _CLEARLY * self.exchanged


def infer_layout(table: Table, given: Given) -> Inferred:
    """The one layout that the data allows, or an `InputError` that names what to give."""
    candidates = layouts_of_width(table.width, given.format)
    if given.format and len(candidates) == 1:
        return Inferred(candidates[0], f"from the format {given.format}")
    if (named := named_layout(table)) and (not given.format or named in candidates):
        return Inferred(named, "from the column names")
    if not given.format and _starts_with_index(table):
        candidates = [Layout(("skip", *layout.roles)) for layout in layouts_of_width(table.width - 1)]
    # Whole numbers that come back row after row are orbital labels, and nothing else is.
    labels = table.numbers[:, 0]
    labelled = _is_whole(labels) and labels[0] == labels[min(1, len(labels) - 1)]
    candidates = [layout for layout in candidates if ("orbital" in layout.roles) == labelled]
    candidates = [layout for layout in candidates if _keeps_pairs(table, layout)]
    if not counts_rows(labels):
        candidates = [layout for layout in candidates if layout.axis != "l"]
    if not candidates:
        raise InputError(f"no layout of {given.format or 'a known code'} has these {table.width} columns; {_REMEDY}")

    objections: dict[Layout, str | None] = {}
    rivals: dict[Layout, Layout] = {}
    for layout in candidates:
        evidence = None if given.format or table.pairs or given.signed else _for_im_first(table, layout, given)
        other = exchanged(layout)
        if evidence and evidence.is_better:
            objections[layout] = f"the values are closer to a causal function as {other}"
            objections[other] = None if evidence.fits else "no causal function fits them"
        else:
            objections[layout] = _objection(table, layout, given)
            if evidence and not evidence.is_worse:
                rivals[layout] = other
    left = [layout for layout, objection in objections.items() if objection is None]
    if len(left) > 1 and all(_adds_only_zeros(table, layout) for layout in left) and len({x.axis for x in left}) == 1:
        left = [min(left, key=lambda layout: given.signed and layout.axis == "omega" and "re" not in layout.roles)]
    if len(left) == 1 and left[0] in rivals:
        return Inferred(left[0], "in the order that all known codes write", (_order_assumed(left[0], rivals[left[0]]),))
    if len(left) == 1:
        return Inferred(left[0], "the only layout that fits the data")
    if left:
        options = " or ".join(map(_describe, left))
        raise InputError(f"the data does not decide whether the columns are {options}; give --format or --columns")
    raise InputError(f"no known layout fits the {table.width} columns: {_summary(objections)}; {_REMEDY}")


def _is_whole(column: Array) -> bool:
    return bool(np.all(column == np.round(column)))


def _starts_with_index(table: Table) -> bool:
    """Whether the first column only numbers the frequencies or times in the second."""
    index, axis = table.numbers[:, :2].T
    if table.width < 3 or not _is_whole(index) or len(index) < MIN_ROWS or index[0] == index[1]:
        return False
    points, first = np.unique(axis, return_index=True)
    if len(points) < MIN_ROWS or len(points) != len(np.unique(index)):
        return False
    is_even = np.all(np.diff(index[first]) == 1) and evenly_spaced(points) is not None
    return bool(is_even or matsubara_grid(axis))


def _keeps_pairs(table: Table, layout: Layout) -> bool:
    """Whether each complex column is a value, or the errors of its parts."""
    return all(layout.roles[column : column + 2] in (("re", "im"), ("err_re", "err_im")) for column in table.pairs)


def _for_im_first(table: Table, usual: Layout, given: Given) -> Evidence | None:
    """What causality says of this layout with Im before Re; None if plainer signs speak against that."""
    if usual.axis != "omega" or "im" not in usual.roles:
        return None
    layout = exchanged(usual)
    try:
        if _objection(table, layout, given):
            return None
    except InputError:  # the usual layout says what is wrong
        return None
    curves = split_curves(table, layout)
    return None if all(map(_re_may_be_error, curves)) else weigh_order(curves, given)


def _order_assumed(layout: Layout, rival: Layout) -> Concern:
    text = f"the data is too short or noisy to tell {layout}, which was taken, from {rival}; give --columns"
    return Concern(f"order of columns assumed: {text}", 1.0)


def _re_may_be_error(curve: Curve) -> bool:
    as_error = replace(curve, parts={"value": curve.parts["im"], "err": curve.parts["re"]}, columns={"err": 0})
    return len(curve.parts) == 2 and not _against_errors(as_error) and not real_part_is_signal(curve)


def _summary(objections: dict[Layout, str | None]) -> str:
    """Each distinct objection to frequencies, and the first to times and to Legendre orders."""
    first: dict[str | None, Layout] = {}
    for layout, objection in objections.items():
        first.setdefault(objection if layout.axis == "omega" else layout.axis, layout)
    return "; ".join(f"not {layout}, as {objections[layout]}" for layout in first.values())


def _describe(layout: Layout) -> str:
    formats = formats_with(layout)
    return f"{layout} ({', '.join(formats)})" if formats else str(layout)


def _adds_only_zeros(table: Table, layout: Layout) -> bool:
    """Whether all layouts with this axis mean the same, since only the first column of values is not zero."""
    others = table.numbers[:, layout.columns(layout.axis)[0] + 2 :]
    return "orbital" not in layout.roles and layout.n_functions == 1 and not others.any()


def _objection(table: Table, layout: Layout, given: Given) -> str | None:
    curves = split_curves(table, layout)
    outlines = [curve.unsigned() for curve in curves] if given.signed else curves
    for curve, outline in zip(curves, outlines, strict=True):
        if layout.axis == "tau":
            objection = _against_index(curve, outline, given) or _against_time(outline, outlines[0], given)
        elif layout.axis == "l":
            objection = _against_legendre(curve)
        else:
            objection = _against_frequency(curve, given, could_be_time=table.width - layout.roles.count("skip") <= 3)
        if layout.axis != "omega" and not (given.signed and table.pairs):
            objection = objection or _against_imaginary_part(curve, given)
        if objection := objection or _against_errors(curve):
            return objection
    return None


def _against_errors(curve: Curve) -> str | None:
    strong = curve.magnitude >= curve.magnitude.max() / 3
    for role in ERRORS:
        if role in curve.parts:
            error, column = curve.parts[role], curve.columns[role] + 1
            if (error < 0).any():
                return f"column {column} is negative in line {curve.lines[np.argmax(error < 0)]}"
            if np.mean(error[strong] > _MAX_RELATIVE_ERROR * curve.magnitude[strong]) > 0.5:
                return f"column {column} is too large for an error"
    return None


def _is_meant(grid: MatsubaraGrid, beta: float) -> bool:
    """Whether the axis is on this grid by more than chance: its β is the one given, or a round number."""
    return grid.has_round_temperature or abs(grid.beta / beta - 1) < GRID_BETA_TOLERANCE


def _against_legendre(curve: Curve) -> str | None:
    if not zigzags(curve.leading):
        column = min(curve.columns.values()) + 1
        return f"column {column} does not alternate between even and odd orders (if it is G_l, name column 1 l)"
    return None


def _against_imaginary_part(curve: Curve, given: Given) -> str | None:
    """That of G(τ) or G_l is noise, unless the function is off the diagonal. Small positive numbers are errors."""
    if (imaginary := curve.parts.get("im")) is None:
        return None
    is_small = np.abs(imaginary).max() <= _MIN_RELATIVE_SIZE * np.abs(curve.leading).max()
    is_plausible = imaginary.min() < 0 if is_small else given.signed
    return None if is_plausible else f"column {curve.columns['im'] + 1} is not noise around 0"


def _against_index(curve: Curve, outline: Curve, given: Given) -> str | None:
    """0, 1, 2, … are times only if they run to a β that is known, and G(τ) is complete there."""
    if not counts_rows(curve.axis):
        return None
    if given.beta is None:
        return "whole numbers are an index, not times (if they are times all the same, give --beta)"
    if given.symmetric and spans(curve.axis, given.beta / 2):
        outline = with_second_half(outline, given.beta)
    is_complete = rises_at_end(outline.axis, outline.leading) or has_unit_jump(outline)
    if zigzags(curve.leading) or not (spans(outline.axis, given.beta) and is_complete):
        return "whole numbers are an index, not the times of a G(τ) from 0 to β (if they count times, give τ itself)"
    return None


def _against_time(curve: Curve, first: Curve, given: Given) -> str | None:
    tau, values = curve.axis, curve.leading
    column = min(curve.columns.values()) + 1
    if tau[0] < 0 or tau[0] > max(tau[1] - tau[0] + rounding(tau)[1], FEW_TIMES * (given.beta or 0)):
        return "the times would not start near 0 (if the first few are left out, give --beta)"
    size = np.abs(values).max()
    if values.sum() * first.leading.sum() <= 0 or size < _MIN_RELATIVE_SIZE * np.abs(first.leading).max():
        return f"column {column} is not of the sign and size of a G(τ)"
    if abs(values.sum()) < np.abs(values).sum() / 2 and not has_unit_jump(curve):
        return f"column {column} changes sign (off the diagonal, give --signed)"
    grid = matsubara_grid(tau)
    if given.beta is not None:
        fits_frequencies = grid is not None and _is_meant(grid, given.beta)
        if tau[-1] > given.beta * (1 + GRID_BETA_TOLERANCE):
            # A whole G(τ) is one all the same: its times are τ/β, or β is wrong, which the reader then says.
            if fits_frequencies or not (rises_at_end(tau, values) or (tau[0] == 0 and has_unit_jump(curve))):
                return "the times would pass β"
        elif not fits_frequencies:
            return None
    if grid and grid.statistic == "Fermion":  # the centres of bins are spaced as fermionic frequencies are
        if grid.has_round_temperature:
            return f"these are the Matsubara frequencies of β = {grid.beta:.6g}"
        both_ends = rises_at_start(tau, values) and rises_at_end(tau, values)
        return None if both_ends else f"column {column} does not rise toward both ends"
    if rises_at_end(tau, values) or (given.statistic == "Fermion" and tau[0] == 0 and has_unit_jump(curve)):
        return None
    if has_unit_jump(curve) and given.statistic is None and not (grid and grid.has_round_temperature):
        return None
    return f"column {column} does not rise toward β (if the times stop short of it, give --beta)"


def _against_frequency(curve: Curve, given: Given, could_be_time: bool) -> str | None:
    omega = curve.axis
    grid = None if given.means_zero_temperature(omega) else matsubara_grid(omega)
    statistic = grid.statistic if grid else given.statistic
    if len(curve.parts) == 2:  # with error columns, another layout may have another Im
        check_imaginary_axis(curve, given)
    if statistic is None:
        return (
            "these are no Matsubara frequencies, and may be on the real axis "
            "(for other imaginary frequencies, give --statistic)"
        )
    if _is_whole(omega) and not (grid and grid.statistic == "Fermion"):
        return "whole numbers are an index, not frequencies (for Matsubara indices, give --columns n,re,im or the like)"
    if statistic == "Fermion":
        is_half = given.symmetric and given.beta and spans(omega, given.beta / 2)  # as the centres of bins
        if is_half and could_be_time and given.beta and not (grid and _is_meant(grid, given.beta)):
            return "these are not the frequencies of the β given"
        return _against_fermion(curve, given.signed)
    if given.statistic == "Fermion":
        return "these are no fermionic frequencies"
    # Times from 0, and many real-axis grids, are spaced as bosonic frequencies are.
    confirmed = given.statistic == "Boson" and (grid is not None or evenly_spaced(omega) is None)
    confirmed &= not (given.symmetric and could_be_time)  # half of a χ(τ) does not rise at its end either
    confirmed |= grid is not None and grid.has_round_temperature
    if given.beta is not None and grid is not None:
        confirmed = _is_meant(grid, given.beta)
        if not confirmed and could_be_time:
            return "these are not the frequencies of the β given"
    return _against_boson(curve, given, needs_tail=could_be_time and not confirmed, needs_peak=not confirmed)


def _against_boson(curve: Curve, given: Given, needs_tail: bool, needs_peak: bool) -> str | None:
    omega, column = curve.axis, min(curve.columns.values()) + 1
    real = curve.magnitude if given.signed else curve.leading
    if "im" in curve.parts and (omega == 0).any() and not given.signed:
        imaginary = curve.parts["im"]
        noisy = imaginary[omega >= 0].min() < 0 < imaginary[omega >= 0].max()
        if not noisy and abs(imaginary[omega == 0][0]) > _ROUNDED_ZERO * np.abs(imaginary).max():
            return f"column {curve.columns['im'] + 1} does not vanish at ω = 0"
    size, order = np.unique(np.abs(omega), return_index=True)
    if rises_at_end(size, real[order]):
        return f"column {column} rises at the end"
    option = "--beta" if given.symmetric else "--statistic Boson"
    hint = f"(if it is bosonic Matsubara data all the same, give {option})"
    if needs_peak and not peaks_at_zero(omega, real):
        return f"column {column} does not fall evenly from ω = 0, so it may be on the real axis {hint}"
    if needs_tail and not is_bosonic(size, real[order]):
        return f"column {column} could as well be a part of G(τ) {hint}"
    return None


def _against_fermion(curve: Curve, signed: bool) -> str | None:
    role = "im" if "im" in curve.parts else "value"
    omega, imaginary, column = curve.axis, curve.parts[role], curve.columns[role] + 1
    if (omega == 0).any():  # as at zero temperature, where only a plain Im G tells it from a G(τ)
        upper = imaginary[omega > 0]
        if role == "value" or signed or np.mean(upper < 0) < _MOSTLY or rises_at_end(omega, imaginary):
            return "0 is no fermionic frequency"
        omega, imaginary = omega[omega != 0], imaginary[omega != 0]
    if signed:
        return _against_bin_centres(omega, curve.magnitude, column)
    # Weighted toward low frequencies, since a self-energy's noise grows with ω.
    weighted = imaginary / omega / np.abs(omega)
    if any(weighted[side].sum() >= 0 for side in (omega < 0, omega > 0) if side.any()):
        return f"column {column} is not negative like Im G in TRIQS's sign convention (off the diagonal, give --signed)"
    if role == "value" and falls_faster_than(1, omega, imaginary):
        return f"column {column} falls too fast for Im G"
    return _against_bin_centres(omega, imaginary, column) if role == "value" else None


def _against_bin_centres(omega: Array, values: Array, column: int) -> str | None:
    if rises_at_start(omega, values) and rises_at_end(omega, values):
        return f"column {column} rises toward both ends, as G(τ) does on the centres of bins"
    return None


# Whether Re or Im comes first, which signs cannot tell where Re is negative.
#
# Causality ties the two parts to each other. Exchanged, they are i G*, which no spectrum gives, unless it is so wide
# that its flat Im hides all else. So the readings are compared on the narrowest spectra that fit either.

_EXCHANGE = {"re": "im", "im": "re", "err_re": "err_im", "err_im": "err_re"}
_POINTS = 60
_POLES_PER_DECADE = 12
# The widths of the spectra that are tried, in units of the highest frequency. The last stands for any width.
_WIDTHS = (0.01, 0.03, 0.1, 0.3, 1.0, 30.0)
# A width is enough if the misfit is within this factor of the least.
_ENOUGH = 1.3
# The noise may grow as these powers of ω: it is flat for G, and grows as ω² for a Σ from Dyson's equation.
_NOISE_POWERS = (0, 1, 2)
# The fixed poles fit any causal function to this share of its range, so smaller misfits say nothing.
_GRID_ERROR = 2e-3
# One reading is preferred if the other misses by this many times as much.
_CLEARLY = 2.0
# A reading that misses by more than this share of the function's range is no causal function.
_LOOSEST_FIT = 0.05


def exchanged(layout: Layout) -> Layout:
    return Layout(tuple(_EXCHANGE.get(role, role) for role in layout.roles))


def weigh_order(curves: list[Curve], given: Given) -> Evidence:
    """For curves on Matsubara frequencies that have both parts."""
    return Evidence(*np.exp(np.log([_compare(curve, given) for curve in curves]).mean(axis=0)))


def real_part_is_signal(curve: Curve) -> bool:
    """Whether Re is no column of errors: it falls as Re G does, and a causal function follows it closely."""
    omega, values = _upper_half(curve)
    if not falls_faster_than(1, omega, values.real):
        return False
    miss = _misfit(omega, values, _WIDTHS[-1], is_bosonic=False) * _range(values)
    return SIGNIFICANCE * _CLEARLY * miss < float(np.std(values.real))


def _compare(curve: Curve, given: Given) -> tuple[float, float]:
    omega, values = _upper_half(curve)
    is_bosonic, other = 0 in curve.axis and given.statistic != "Fermion", values.imag + 1j * values.real

    def misfits(width: float) -> tuple[float, float]:
        def least(*readings: Array) -> float:
            return max(min(_misfit(omega, each, width, is_bosonic) for each in readings), _GRID_ERROR)

        return least(values, -values) if is_bosonic else least(values), least(other, -other)

    widest = misfits(_WIDTHS[-1])
    if matsubara_grid(curve.axis) is None:  # most points of a logarithmic grid lie too low to tell a width
        return widest
    narrower = (misfits(width) for width in _WIDTHS[:-1] if width * omega[-1] > omega[0])
    return next((pair for pair in narrower if min(pair) <= _ENOUGH * min(widest)), widest)


def _upper_half(curve: Curve) -> tuple[Array, Array]:
    """Some of the frequencies on the longer half of the axis, as positive ones, with the low ones all kept."""
    side = 1 if np.count_nonzero(curve.axis > 0) >= np.count_nonzero(curve.axis < 0) else -1
    rows = np.flatnonzero(side * curve.axis > 0)[::side]
    rows = rows[np.unique(np.geomspace(1, len(rows), _POINTS).round().astype(int)) - 1]
    values = curve.parts["re"][rows] + 1j * curve.parts["im"][rows]
    return side * curve.axis[rows], values if side > 0 else values.conj()


def _range(values: Array) -> float:
    """Of most values: the last ones of a raw self-energy are noise of any size."""
    low, high = np.quantile([values.real, values.imag], [0.15, 0.85], axis=1)
    return float(np.linalg.norm(high - low)) or float(np.abs(values).max()) or 1.0


def _misfit(omega: Array, values: Array, width: float, is_bosonic: bool) -> float:
    """The likeliest size of the noise, if the values are a real constant and poles of causal weight."""
    low, high = omega[0] / 10, width * omega[-1]
    side = np.geomspace(low, high, int(_POLES_PER_DECADE * np.log10(high / low)))
    poles = np.r_[-side, side]
    kernel = (np.sign(poles) if is_bosonic else 1) / (1j * omega[:, None] - poles)
    kernel = np.column_stack([kernel, np.ones(len(omega)), -np.ones(len(omega))])
    values = (values - np.median(values.real)) / _range(values)
    misfits = []
    for power in _NOISE_POWERS:
        weight = (np.exp(np.log(omega).mean()) / omega) ** power
        rows, target = (np.concatenate([each.real, each.imag]) for each in (kernel * weight[:, None], values * weight))
        misfits.append(np.sqrt(causal_chi2(rows, target) / len(target)))
    return min(misfits)
