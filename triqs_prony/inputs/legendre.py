"""Legendre coefficients as `Data`. Each is a measurement; the orders that are missing are not zero."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, trace
from ..core.data import Data, Spread, Statistic
from ..errors import InputError
from ..noise.evidence import ROUND_OFF
from ..noise.points import find_noise, with_stated_error
from .measurement import (
    LEAST_POINTS,
    Design,
    Measurement,
    checked_data,
    data_with_known_noise,
    frequency_basis,
    legendre_kernel,
    measured_data,
    zero_data,
)

# These resolve βω up to about 10⁴. Further orders are left out.
MOST_ORDERS = 512
# No spectrum makes its coefficients fall by this factor at once, past the first few.
CLIFF = 1e4
# Noise is flat in the order when it is white in τ, and grows when it sits at the ends.
ORDER_POWERS = (0.0, 0.5, 1.0)
# The number of orders from which a level of noise is read.
STRETCH = 8
# Noise does not fall by this factor with the order, unless a filter made it.
DAMPED = 4.0
# Coefficients above this share of the largest are not taken for noise, whatever their signs.
LOUDEST_NOISE = 0.1


def data_from_legendre(
    values: ArrayLike, beta: float, statistic: Statistic, error: ArrayLike | None = None, spread: Spread | None = None
) -> Data:
    """Data from TRIQS's G_l for l = 0, 1, ..., shape (L,) or (L, n, n)."""
    coefficients, sigma = checked_data(values, error, len(np.atleast_1d(values)), "Legendre orders")
    if not coefficients.any():
        return zero_data(_design(LEAST_POINTS, statistic).basis, beta, coefficients.shape[1])
    count = orders_before_cliff(coefficients)
    count = min(_orders_before_damping(coefficients[:count]), MOST_ORDERS)
    if count < LEAST_POINTS:
        raise InputError(
            f"too few points: only the first {count} Legendre orders are not zero; keep at least {LEAST_POINTS}"
        )
    spread = spread and replace(spread, deviations=spread.deviations[:count] / beta)
    measurement = Measurement.of(coefficients[:count] / beta, None if sigma is None else sigma[:count] / beta, spread)
    design = _design(count, statistic)

    def described(data: Data, errors: Array) -> Data:
        return replace(data, point_error=float(np.median(errors)) * measurement.unit * beta, n_orders=count)

    if measurement.has_known_noise:
        assert measurement.error is not None
        return described(data_with_known_noise(design, measurement.data, measurement, beta), measurement.error)
    shapes = [(2.0 * np.arange(count) + 1) ** power for power in ORDER_POWERS]
    stated = None if measurement.error is None else np.maximum(measurement.error, ROUND_OFF)
    shapes += [] if stated is None else [stated]
    fit = find_noise(design.rows, design.prior, measurement.data, shapes, ROUND_OFF)
    fit, doubts = with_stated_error(fit, design.rows, design.prior, measurement.data, stated)
    return described(measured_data(design, measurement.data, fit, measurement, beta, doubts), fit.noise.pointwise())


def orders_before_cliff(coefficients: Array) -> int:
    """The length of a series that was cut off and filled up with zeros or round-off."""
    size = np.abs(coefficients).reshape(len(coefficients), -1).max(axis=1)
    remaining = np.maximum.accumulate(size[::-1])[::-1]
    # One small last order is no cliff: particle-hole symmetry empties every second one.
    cliffs = np.flatnonzero(remaining[:-2] > CLIFF * remaining[1:-1]) + 1
    cliffs = cliffs[cliffs >= LEAST_POINTS]
    if len(cliffs):
        return int(cliffs[0])
    filled = int(np.count_nonzero(remaining))
    return filled if filled < len(size) - 1 else len(size)


def _orders_before_damping(coefficients: Array) -> int:
    """Leave out the noise that a filter has damped, since it would pass for precise data.

    For a causal function G_l / √(2l+1) has one sign at even l and bounds all later orders. Noise
    has taken over where that first fails.
    """
    series = trace(coefficients).real
    reduced = series / np.sqrt(2 * np.arange(len(series)) + 1) * np.sign(series[0])
    bound = reduced[np.arange(len(series) - 1) // 2 * 2]
    broken = np.flatnonzero(np.abs(reduced[1:]) > bound) + 1
    if not len(broken) or broken[0] + 2 * STRETCH > len(series):
        return len(series)
    end = int(broken[0]) + STRETCH
    level, last = (np.sqrt(np.mean(part**2)) for part in (series[end - STRETCH : end], series[-STRETCH:]))
    return end if DAMPED * last < level < LOUDEST_NOISE * np.abs(series).max() else len(series)


@lru_cache(maxsize=4)
def _design(n_orders: int, statistic: Statistic) -> Design:
    basis = frequency_basis(4.0 * n_orders**2, statistic)  # order l resolves times down to about 1/l²
    return Design.of(basis, legendre_kernel(n_orders, basis.poles))
