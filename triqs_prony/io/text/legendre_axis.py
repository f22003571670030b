"""Legendre coefficients in TRIQS's normalization: how they show, and their statistic and sign."""

import numpy as np

from ...errors import Concern, InputError
from ...numerics.core.arrays import Array
from ...numerics.core.data import Statistic
from ...numerics.sampling.coverage import USUAL_WEIGHTS
from . import shapes
from .curves import Curve

# The first orders, which stand clear of any usable noise.
_FIRST_ORDERS = 6
# A series that is cut off, or sinks into its noise, gives the weight to this share.
_WEIGHT_TOLERANCE = 0.05


def zigzags(values: Array) -> bool:
    """Whether even and odd rows form two series, as they do in G_l and in no function of τ or ω."""
    bends = np.diff(values[:_FIRST_ORDERS], 2)
    if len(values) <= _FIRST_ORDERS or np.any(bends[1:] * bends[:-1] >= 0):
        return False
    noise = shapes.scatter(values[len(values) // 2 :])
    return bool(np.abs(bends[:2]).min() > max(2 * shapes.SIGNIFICANCE * noise, _WEIGHT_TOLERANCE * abs(values[0])))


def legendre_statistic(
    curve: Curve, beta: float, statistic: Statistic | None, signed: bool
) -> tuple[Statistic, tuple[str, ...], tuple[Concern, ...]]:
    """The statistic, with notes and doubts. A wrong β scales the weight, which is all that shows it."""
    if len(odd := np.flatnonzero(curve.axis != np.arange(len(curve.axis)))):
        raise InputError(
            f"line {curve.lines[odd[0]]} has l = {curve.axis[odd[0]]:g} where {odd[0]} is due; "
            "give every order from 0, the odd ones too"
        )
    if signed:
        if statistic is None:
            raise InputError(
                "the coefficients of a function of either sign do not show its statistic; give --statistic"
            )
        return statistic, (), ()
    weight = _weight(curve.leading, beta)
    misses = np.abs(weight / USUAL_WEIGHTS - 1)
    found = f"with β = {beta:g} the coefficients give |G(0) + G(β)| = {weight:.3g}"
    if statistic is None:
        if misses[0] > _WEIGHT_TOLERANCE:
            raise InputError(f"{found}, not 1; check --beta, and give --statistic Fermion or Boson")
        return "Fermion", ("fermionic, since |G(0) + G(β)| = 1",), ()
    if statistic == "Fermion" and misses.min() > _WEIGHT_TOLERANCE:
        text = f"β looks wrong: {found}; for a Green's function give --beta near {beta * weight:.3g}, or more orders"
        return statistic, (), (Concern(text, float(misses.min())),)
    return statistic, (), ()


def _weight(coefficients: Array, beta: float) -> float:
    """|G(0) + G(β)|. The even orders of a causal function have one sign, so the rest is noise."""
    even = coefficients[::2] * np.sign(coefficients[0])
    signal = np.minimum.accumulate(even) > 0
    return float(2 / beta * (np.sqrt(4 * np.arange(len(even)) + 1) * even)[signal].sum())
