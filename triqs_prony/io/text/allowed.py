"""The layouts that the shape of a table allows: an axis that suits them, small errors, and the right signs."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...inputs.coverage import FEW_TIMES
from ...inputs.frequencies import MatsubaraGrid, evenly_spaced, matsubara_grid, rounding
from .axes import GRID_BETA_TOLERANCE, check_imaginary_axis, has_unit_jump, spans, with_second_half, zigzags
from .columns import ERRORS, MIN_ROWS, Curve, Given, Layout, layouts_of_width, split_curves
from .ranking import real_part_is_signal
from .shapes import counts_rows, falls_faster_than, is_bosonic, peaks_at_zero, rises_at_end, rises_at_start
from .table import Table

# Where a function is largest, its error is taken to be below this fraction of it.
_MAX_RELATIVE_ERROR = 0.2
# A column this much smaller than the first function of τ is no second one.
_MIN_RELATIVE_SIZE = 0.05
# Im G(iω = 0) vanishes for a boson, up to this fraction of its largest value.
_ROUNDED_ZERO = 0.01
# Noise leaves Im G negative at more than this share of the positive frequencies.
_MOSTLY = 0.9


def candidates_for(table: Table, given: Given) -> list[Layout]:
    """The known layouts that have the table's width, and its index or labels in the first column."""
    candidates = layouts_of_width(table.width, given.format)
    if not given.format and _starts_with_index(table):
        candidates = [Layout(("skip", *layout.roles)) for layout in layouts_of_width(table.width - 1)]
    # Whole numbers that come back row after row are orbital labels, and nothing else is.
    labels = table.numbers[:, 0]
    labelled = _is_whole(labels) and labels[0] == labels[min(1, len(labels) - 1)]
    candidates = [layout for layout in candidates if ("orbital" in layout.roles) == labelled]
    candidates = [layout for layout in candidates if _keeps_pairs(table, layout)]
    return [layout for layout in candidates if layout.axis != "l" or counts_rows(labels)]


def allows_im_first(table: Table, usual: Layout, given: Given) -> bool:
    """Whether the table could also have this layout with Im before Re."""
    if given.format or given.signed or table.pairs or usual.axis != "omega" or "im" not in usual.roles:
        return False
    try:
        if objection_to(table, usual.exchanged, given):
            return False
    except InputError:  # the usual layout says what is wrong
        return False
    return not all(map(_re_may_be_error, split_curves(table, usual.exchanged)))


def objection_to(table: Table, layout: Layout, given: Given) -> str | None:
    """Why the table cannot have this layout, or None if it can."""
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


def _re_may_be_error(curve: Curve) -> bool:
    as_error = replace(curve, parts={"value": curve.parts["im"], "err": curve.parts["re"]}, columns={"err": 0})
    return len(curve.parts) == 2 and not _against_errors(as_error) and not real_part_is_signal(curve)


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
