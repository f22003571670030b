"""G(τ) on any grid as samples.

Nothing is Fourier transformed. The samples carry the map from frequencies to the measured points, so
a fit sees the jump at the ends and the noise of each point as they are.
"""

from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..core.arrays import Array, from_channels
from ..core.data import Data, Spread
from ..noise.point_noise import QUIETEST, find_noise, with_stated_error
from ..noise.ridge import ROUND_OFF, Covariance, ridge_fit
from .coverage import checked_coverage, gap_at_half
from .end_points import with_ends
from .folding import checked_statistic
from .input_arrays import checked_numbers
from .legendre import legendre_samples, orders_before_cliff
from .measurement import (
    LEAST_POINTS,
    Measurement,
    checked_data,
    measured_samples,
    samples_with_known_noise,
    zero_samples,
)
from .time_grid import TimeGrid, time_grid

# A time this close to 0 or β, relatively, is that end: files often keep only six digits.
END_TOLERANCE = 5e-6
# On a graded grid, noise that came from a fit or from frequencies grows as these powers of 1/spacing.
NOISE_POWERS = (0.5, 1.0)
# Up to this many points, a local estimate is too coarse to follow noise that scales with |G|.
SHORT_GRID = 300


def tau_samples(
    tau: ArrayLike,
    values: ArrayLike,
    beta: float,
    statistic: str = "Fermion",
    error: ArrayLike | None = None,
    spread: Spread | None = None,
    *,
    accuracy: float = 0.0,
    symmetric: bool = False,
) -> Data:
    """Data from values (L,) or (L, n, n) at times in [0, β], in any order.

    `accuracy` is an error that the values have at least, relative to the largest. For a `symmetric` function,
    G(β - τ) = G(τ) fills in what the times leave out.
    """
    kind = checked_statistic(statistic)
    t = _checked_times(tau, beta)
    matrices, sigma = checked_data(values, error, len(t), "times")
    doubts = gap_at_half(t, matrices, beta) if symmetric else ()
    t, source = _with_mirror_images(t) if symmetric else (np.sort(t), np.argsort(t))
    grid, given_count = time_grid(t, kind), len(matrices)
    if not matrices.any():
        return zero_samples(grid.basis, beta, matrices.shape[1])
    matrices, sigma = matrices[source], None if sigma is None else sigma[source]
    measurement = Measurement.of(matrices, sigma, spread and replace(spread, deviations=spread.deviations[source]))
    sigma = None if measurement.error is None else measurement.error * measurement.unit
    coverage = checked_coverage(grid.t, matrices, sigma, beta, kind)
    samples = _samples_on(grid, measurement.with_deviations(grid.grouped), beta, max(ROUND_OFF, accuracy))
    if len(t) > given_count and not measurement.has_known_noise:  # a mirror image is no new measurement
        samples = replace(samples, noise=samples.noise.scaled(np.sqrt(len(t) / given_count)))
    return coverage.attached_to(replace(samples, doubts=samples.doubts + doubts))


def _samples_on(grid: TimeGrid, measurement: Measurement, beta: float, floor: float) -> Data:
    data, given = grid.grouped(measurement.data), None
    if measurement.error is not None:
        given = np.sqrt(grid.grouped(measurement.error[:, None] ** 2)[:, 0] / grid.sizes)
    elif grid.is_even and (series := _truncated_series(grid, data)) is not None:
        return _legendre_samples_of(grid, series, measurement, beta)

    # Only a histogram has ends that may mean something else than the other points.
    plain = ~grid.is_end if grid.is_even else np.ones(len(data), bool)
    design, stated = grid.points[plain], None if given is None else np.maximum(given[plain], floor)
    doubts: tuple[str, ...] = ()
    if measurement.has_known_noise:
        assert stated is not None
        fit = ridge_fit(design.rows, design.prior, data[plain], Covariance(stated), rescale=False)
    else:
        shapes = [shape[plain] for shape in _noise_shapes(grid, measurement.trace_of(data))]
        shapes += [] if stated is None else [stated]
        fit = find_noise(design.rows, design.prior, data[plain], shapes, floor, grid.t[grid.starts][plain])
        fit, doubts = with_stated_error(fit, design.rows, design.prior, data[plain], stated)
    point_error = float(np.median(fit.noise.pointwise() * np.sqrt(grid.sizes[plain]))) * measurement.unit
    if grid.is_even:
        design, reading, noise = with_ends(grid, data, measurement.trace_of(data), fit, given)
        data, measurement = reading(data), measurement.with_deviations(reading)
        fit = ridge_fit(design.rows, design.prior, data, noise, rescale=False)
    if measurement.has_known_noise:
        return replace(samples_with_known_noise(design, data, measurement, beta), point_error=point_error)
    return replace(measured_samples(design, data, fit, measurement, beta, doubts), point_error=point_error)


def _legendre_samples_of(grid: TimeGrid, series: Array, measurement: Measurement, beta: float) -> Data:
    def coefficients(channels: Array) -> Array:
        return from_channels(measurement.all_channels(channels)) * measurement.unit * beta

    spread = measurement.with_deviations(lambda each: grid.to_legendre[: len(series)] @ each).spread
    spread = spread and replace(spread, deviations=coefficients(spread.deviations))
    return legendre_samples(coefficients(series), beta, grid.basis.statistic, None, spread)


def _with_mirror_images(t: Array) -> tuple[Array, Array]:
    """The ascending times with 1 - t where that lies outside them, and the index of the given time behind each."""
    ordered = np.sort(t)
    low, high = ordered[0] - (ordered[1] - ordered[0]) / 4, ordered[-1] + (ordered[-1] - ordered[-2]) / 4
    outside = np.flatnonzero((1 - t < low) | (1 - t > high))
    times, source = np.append(t, 1 - t[outside]), np.append(np.arange(len(t)), outside)
    return np.sort(times), source[np.argsort(times)]


def _checked_times(given: ArrayLike, beta: float) -> Array:
    if not isinstance(beta, Real) or not 0 < float(beta) < np.inf:
        raise InputError(f"beta is {beta!r}; give a positive, finite inverse temperature")
    tau = checked_numbers("tau", given)
    if tau.ndim != 1 or not len(tau) or np.any(tau.imag != 0):
        raise InputError(f"tau has shape {tau.shape} and type {tau.dtype}; give a one-dimensional array of real times")
    t = tau.real.astype(float) / float(beta)
    if t.min() < -END_TOLERANCE or t.max() > 1 + END_TOLERANCE:
        raise InputError(
            f"tau runs from {tau.real.min():g} to {tau.real.max():g}, outside 0 to beta = {beta:g}; "
            "check beta, and give the times in [0, beta] only"
        )
    t = np.clip(t, 0, 1)
    if len(t) > 1:
        before_last, last = np.sort(t)[-2:]
        if 1 - last < min(END_TOLERANCE, (last - before_last) / 100):  # a graded grid's last node is no end
            t[t == last] = 1
    repeated = np.diff(np.sort(t)) == 0
    if repeated.any():
        raise InputError(f"the time {np.sort(t)[1:][repeated][0] * beta:g} is repeated; give each time once")
    return t


def _truncated_series(grid: TimeGrid, data: Array) -> Array | None:
    """The coefficients G_l / β, if the data was made from a few of them: it is then smooth but not exact."""
    series = grid.to_legendre @ data
    count = orders_before_cliff(series)
    return series[:count] if LEAST_POINTS <= count < len(series) else None


def _noise_shapes(grid: TimeGrid, traced: Array) -> list[Array]:
    shapes = [np.ones(len(traced))]
    if not grid.is_even:
        shapes += [np.gradient(grid.t)[grid.starts] ** -power for power in NOISE_POWERS]
    if len(traced) <= SHORT_GRID and np.all(traced * traced[0] > 0):
        size = np.maximum(np.abs(traced), QUIETEST * np.abs(traced).max())
        shapes += [np.sqrt(size), size]  # from counting, and from rounding to a few digits
    return [shape / np.sqrt(grid.sizes) for shape in shapes]
