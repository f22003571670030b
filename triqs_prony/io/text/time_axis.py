"""β, the statistic and the sign of a function of τ, none of which its file states."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...numerics.core.arrays import Array
from ...numerics.core.data import Statistic
from ...numerics.sampling.rounded_grids import evenly_spaced, rounding
from . import shapes
from .curves import Curve
from .layouts import Given

# Monte Carlo end bins average over the slope of G(τ), which moves them by up to this fraction.
_END_BIAS = 0.02
# A β as typed may differ from the last time by this fraction and still mean it.
BETA_TOLERANCE = 1e-4
# The ends lack just one step if what is missing is that step's rise, to within this fraction.
_ONE_STEP = 0.25


@dataclass(frozen=True, eq=False)
class TimeAxis:
    tau: Array
    beta: float
    statistic: Statistic
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


def has_unit_jump(curve: Curve) -> bool:
    """Whether |G(0) + G(β)| = 1, as for a fermionic Green's function."""
    start, end = _ends(curve)
    return abs(start + end - 1) <= _END_BIAS + shapes.SIGNIFICANCE * _end_noise(curve)


def with_second_half(curve: Curve, beta: float) -> Curve:
    """The curve that G(β - τ) = G(τ) makes of one that stops short of β."""
    tau = curve.axis
    mirrored = np.flatnonzero(beta - tau > tau[-1] + (tau[-1] - tau[-2]) / 4)[::-1]
    rows = np.append(np.arange(len(tau)), mirrored)
    parts = {role: part[rows] for role, part in curve.parts.items()}
    return replace(curve, axis=np.append(tau, beta - tau[mirrored]), parts=parts, lines=curve.lines[rows])


def time_axis(curve: Curve, given: Given, stated_beta: float | None) -> TimeAxis:
    """Complete what the user gave from the two ends of the curve."""
    tau, beta, statistic = curve.axis, given.beta, given.statistic
    shape = curve.unsigned() if given.signed else curve
    if tau[0] < 0:
        raise InputError(f"line {curve.lines[0]} has τ = {tau[0]:g}; give times from 0 to β")
    notes, doubts = [], []
    if beta is None and stated_beta is not None and stated_beta >= tau[-1] * (1 - BETA_TOLERANCE):
        beta = stated_beta
        notes.append(f"β = {beta:.8g}, from the header")
    if beta is None:
        beta = _beta_from_ends(shape)
        notes.append(f"β = {beta:.8g}, from the times")
        if shapes.counts_rows(tau):
            doubts.append(f"β assumed: the times are whole numbers up to {tau[-1]:g}, and may be an index; give --beta")
        elif not _ends_confirm_beta(shape):
            doubts.append(f"β assumed: nothing confirms that the times reach β = {beta:.8g}; give --beta")
    if tau[-1] > beta * (1 + BETA_TOLERANCE) + rounding(tau)[-1]:
        raise InputError(
            f"line {curve.lines[-1]} has τ = {tau[-1]:g}, beyond β = {beta:g}; "
            "leave --beta out, or give the β at which the times end"
        )
    if statistic is None:
        curve = with_second_half(curve, beta) if given.symmetric else curve
        if not has_unit_jump(curve):
            late = f"; the first row of numbers, line {curve.lines[0]}, has τ = {tau[0]:g}, so check the line above"
            raise InputError(
                f"|G(0) + G(β)| is {sum(_ends(curve)):.4g}, not 1, so the data does not decide the statistic; "
                "give --statistic Fermion or Boson, and --beta if the times stop short of it" + (late if tau[0] else "")
            )
        statistic = "Fermion"
        notes.append("fermionic, since |G(0) + G(β)| = 1")
        if curve.leading.sum() > 0 and has_equal_ends(curve):
            doubts.append("statistic assumed: a susceptibility can also be 1/2 at both ends; give --statistic")
    even = evenly_spaced(tau)
    tau = tau if even is None else even
    if abs(tau[-1] / beta - 1) <= BETA_TOLERANCE:
        tau = tau * (beta / tau[-1])
    elif given.symmetric and abs(2 * tau[-1] / beta - 1) <= BETA_TOLERANCE:
        tau = tau * (beta / 2 / tau[-1])
    return TimeAxis(np.minimum(tau, beta), beta, statistic, tuple(notes), tuple(doubts))


def _beta_from_ends(curve: Curve) -> float:
    tau = curve.axis
    if not has_unit_jump(curve) and not shapes.rises_at_end(tau, curve.leading):
        raise InputError(f"the times end at {tau[-1]:g} before G(τ) rises toward β; copy the file again or give --beta")
    if tau[0] > 0:  # the centres of bins, or nodes placed alike at both ends
        if not np.isclose(tau[1] - tau[0], tau[-1] - tau[-2], rtol=1e-2) or np.isclose(2 * tau[0], tau[1], rtol=1e-2):
            raise InputError(f"the times start at {tau[0]:g}, not 0, so they do not show β; give --beta")
        return float(tau[0] + tau[-1])
    start, end = _ends(curve)
    rise = end - abs(curve.leading[-2])
    noise = shapes.SIGNIFICANCE * _end_noise(curve)
    gaps = (1 - start - end, start - end)
    exact = any(abs(gap) <= noise for gap in gaps)
    if not exact and any(abs(gap - rise) < _ONE_STEP * rise for gap in gaps):
        raise InputError(
            f"the times seem to stop one step short of β; give --beta {2 * tau[-1] - tau[-2]:.8g} if so, "
            f"else --beta {tau[-1]:.8g}"
        )
    return float(tau[-1])


def _ends(curve: Curve) -> tuple[float, float]:
    """|G| at 0 and at β, for times that keep the same distance from both."""
    tau, values = curve.axis, curve.leading * np.sign(curve.leading.sum())
    start = values[0] + (values[0] - values[1]) * tau[0] / (tau[1] - tau[0])
    end = values[-1] + (values[-1] - values[-2]) * tau[0] / (tau[-1] - tau[-2])
    return float(start), float(end)


def _end_noise(curve: Curve) -> float:
    """The error of a sum of both ends. Each is a bin of half the width, with √2 times the noise."""
    return 2 * max(shapes.scatter(curve.leading), float(rounding(curve.leading)[0]) / 10)


def _ends_confirm_beta(curve: Curve) -> bool:
    """Whether G(τ) rises to just the last value that its first one calls for; a file cut short does not."""
    start, end = _ends(curve)
    bin_bias = np.abs(np.diff(curve.leading)[[0, -1]]).sum() / 2
    slack = min(bin_bias, _END_BIAS * (start + end)) + shapes.SIGNIFICANCE * _end_noise(curve)
    return min(abs(1 - start - end), abs(start - end)) <= slack and shapes.rises_at_end(curve.axis, curve.leading)


def has_equal_ends(curve: Curve) -> bool:
    start, end = _ends(curve)
    return abs(start - end) <= _END_BIAS * start + shapes.SIGNIFICANCE * _end_noise(curve)
