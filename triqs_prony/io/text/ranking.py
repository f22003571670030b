"""How well a causal function fits a table under each of its layouts.

Causality ties Re and Im to each other. Exchanged, they are i G*, which no spectrum gives, unless it is so wide that its
flat Im hides all else. So the two orders are compared on the narrowest spectra that fit either.
"""

import numpy as np

from ...core.arrays import SIGNIFICANCE, Array
from ...core.causal import causal_chi2
from ...inputs.frequencies import matsubara_grid
from .columns import Curve, Given, Layout, split_curves
from .shapes import falls_faster_than
from .table import Table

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
CLEARLY_CLOSER = 2.0


def misfit_under(table: Table, layout: Layout, given: Given) -> float:
    """The likeliest size of the noise, over the range of the values, if they are a causal function of any width.

    The worst function counts, since a column of equal errors would pass for a perfect one.
    Legendre orders and functions of either sign say nothing by their fit, and get the least misfit.
    """
    if given.signed or layout.axis == "l":
        return _GRID_ERROR
    curves = split_curves(table, layout)
    if layout.axis == "tau":
        return max(map(_misfit_in_time, curves))
    return max(_misfit_in_frequency(curve, given, _WIDTHS[-1]) for curve in curves)


def misfits_of_orders(table: Table, usual: Layout, given: Given) -> dict[Layout, float]:
    """Those of a layout, with either sign, and of the same with Im before Re."""
    pairs = zip(split_curves(table, usual), split_curves(table, usual.exchanged), strict=True)
    first, second = np.exp(np.log([_on_narrowest_spectra(*pair, given) for pair in pairs]).mean(axis=0))
    return {usual: float(first), usual.exchanged: float(second)}


def real_part_is_signal(curve: Curve) -> bool:
    """Whether Re is no column of errors: it falls as Re G does, and a causal function follows it closely."""
    omega, values = _upper_half(curve, is_boson=False)
    if not falls_faster_than(1, omega, values.real):
        return False
    miss = _misfit_of(omega, values, _WIDTHS[-1], is_boson=False) * _range(values)
    return SIGNIFICANCE * CLEARLY_CLOSER * miss < float(np.std(values.real))


def _on_narrowest_spectra(usual: Curve, exchanged: Curve, given: Given) -> tuple[float, float]:
    def misfits(width: float) -> tuple[float, float]:
        return _misfit_in_frequency(usual, given, width, either_sign=True), _misfit_in_frequency(
            exchanged, given, width
        )

    widest, omega = misfits(_WIDTHS[-1]), _upper_half(usual, is_boson=False)[0]
    if matsubara_grid(usual.axis) is None:  # most points of a logarithmic grid lie too low to tell a width
        return widest
    narrower = (misfits(width) for width in _WIDTHS[:-1] if width * omega[-1] > omega[0])
    return next((pair for pair in narrower if min(pair) <= _ENOUGH * min(widest)), widest)


def _misfit_in_frequency(curve: Curve, given: Given, width: float, either_sign: bool = False) -> float:
    """A boson may always have either sign."""
    is_boson = 0 in curve.axis and given.statistic != "Fermion"
    omega, values = _upper_half(curve, is_boson)
    signs = (1, -1) if is_boson or either_sign else (1,)
    return max(min(_misfit_of(omega, sign * values, width, is_boson) for sign in signs), _GRID_ERROR)


def _misfit_in_time(curve: Curve) -> float:
    """Whatever β and the statistic are, G(τ) is a sum of exponentials with one sign."""
    rows = np.unique(np.linspace(0, len(curve.axis) - 1, _POINTS).round().astype(int))
    tau, values = curve.axis[rows] - curve.axis[0], curve.leading[rows] * np.sign(curve.leading.sum())
    rates = np.append(0, np.geomspace(1 / len(rows), 10 * len(rows), _POINTS)) / tau[-1]
    kernel = np.hstack([np.exp(-np.outer(each, rates)) for each in (tau, tau[-1] - tau)])
    return max(float(np.sqrt(causal_chi2(kernel, values / _range(values)) / len(rows))), _GRID_ERROR)


def _upper_half(curve: Curve, is_boson: bool) -> tuple[Array, Array]:
    """Some of the frequencies on the longer half of the axis, as positive ones, with the low ones all kept."""
    side = 1 if np.count_nonzero(curve.axis > 0) >= np.count_nonzero(curve.axis < 0) else -1
    rows = np.flatnonzero(side * curve.axis > 0)[::side]
    rows = rows[np.unique(np.geomspace(1, len(rows), _POINTS).round().astype(int)) - 1]
    phases = {"re": 1, "im": 1j, "value": 1 if is_boson else 1j}
    values = np.sum([phases[role] * part[rows] + 0j for role, part in curve.parts.items() if role in phases], axis=0)
    return side * curve.axis[rows], values if side > 0 else values.conj()


def _range(values: Array) -> float:
    """Of most values: the last ones of a raw self-energy are noise of any size."""
    low, high = np.quantile([values.real, values.imag], [0.15, 0.85], axis=1)
    return float(np.linalg.norm(high - low)) or float(np.abs(values).max()) or 1.0


def _misfit_of(omega: Array, values: Array, width: float, is_boson: bool) -> float:
    """The likeliest size of the noise, if the values are a real constant and poles of causal weight."""
    low, high = omega[0] / 10, width * omega[-1]
    side = np.geomspace(low, high, int(_POLES_PER_DECADE * np.log10(high / low)))
    poles = np.r_[-side, side]
    kernel = (np.sign(poles) if is_boson else 1) / (1j * omega[:, None] - poles)
    kernel = np.column_stack([kernel, np.ones(len(omega)), -np.ones(len(omega))])
    values = (values - np.median(values.real)) / _range(values)
    misfits = []
    for power in _NOISE_POWERS:
        weight = (np.exp(np.log(omega).mean()) / omega) ** power
        rows, target = (np.concatenate([each.real, each.imag]) for each in (kernel * weight[:, None], values * weight))
        misfits.append(np.sqrt(causal_chi2(rows, target) / len(target)))
    return min(misfits)
