"""The random part of the error at each frequency: what no spectrum of either sign and of the data's size explains.

A fit absorbs the first few points whole, so their noise can only be inferred from the shapes that noise is known to
take. Those shapes are averaged by their likelihood.
"""

from functools import lru_cache

import numpy as np

from ..core.arrays import SIGNIFICANCE, VARIANCE_MARGIN, Array, live_directions, split_channels, stack_parts, trace
from ..core.misfit import spanning_grid
from ..core.noise import WRONG_FACTOR, element_sizes
from .evidence import Covariance, Prior, RidgeFit, loudness, ridge_fit

# Exact data is taken to be this accurate, relative to its largest value. Round-off in the fits is not far below.
NOISE_FLOOR = 2e-13
# Data whose scatter is below this share of its size was computed. Its scatter says nothing of its error.
EXACT = 1e-9
# Quiet stretches of noisy data are trusted to this signal-to-noise ratio at most, or they would outweigh the rest.
MAX_TRUST = 3e7
# Long meshes are thinned to this many points, which fixes the noise to 3%.
SCATTER_POINTS = 320
# Each round weights the fit by the last profile, until that has settled.
SCATTER_ROUNDS = 6
# With fewer residual degrees of freedom than this, the noise cannot be seen.
MIN_FREEDOM = 3.0
# Symmetrized data has no noise in one part. Honest parts never differ in variance by this much.
SILENT_PART = 0.05
# -2 log of each kind of shape's prior odds against flat noise.
RELATIVE_PENALTY = 3.0
OTHER_PENALTY = 11.0
# Powers of 1 + (ω/c)² in the variance: CT-INT's decay is -3 to -1, and Dyson's equation gives Σ's 2.
POWERS = (-3, -2, -1, 1, 2)
CORNERS = 12
# A point shows its noise if the fit leaves it this share of the freedom that it leaves any.
SEEN_SHARE = 0.4
# Flat noise, with noise proportional to |G| on top: where the two are equal, relative to the largest |G|.
CROSSOVERS = np.array([0.03, 0.1, 0.3])
# Local corrections use bins with at least this many degrees of freedom.
BIN_FREEDOM = 16


def noise_floor(values: Array) -> float:
    """The error that round-off alone gives these values."""
    return NOISE_FLOOR * float(np.abs(values).max())


def is_exact(scatter: Array, values: Array) -> bool:
    """Whether the first of these values show no more scatter than round-off gives."""
    return bool(
        scatter[: SCATTER_POINTS // 10].min() < EXACT * np.abs(values - values[-1]).max() + 2 * noise_floor(values)
    )


def dyson_shape(omega: Array, values: Array) -> Array:
    """About 1/|G|², for a self-energy with these values: how flat noise on G shows in Σ = 1/G₀ - 1/G."""
    return (omega + omega[2] + np.abs(trace(values).imag) / values.shape[1]) ** 2


def estimate_scatter(omega: Array, values: Array, self_energy: bool = False) -> Array:
    """The standard error (N,) of one complex element of values (N, n, n). Where none shows, this is only a bound.

    Fit the values by ridge regression, model the size of what is left, and fit again with those weights.
    """
    used, floor = _thinned(omega), noise_floor(values)
    rows, poles = _unit_columns(omega[used].tobytes())
    data, count = split_channels(values[used]), len(used)
    data = data @ live_directions(data).T
    data[:count] -= np.median(data[count // 2 : count], axis=0)  # a constant is no measure of the weight
    prior = Prior.on(poles, largest=max(float(np.linalg.norm(data)), floor))

    def fitted(sigma: Array) -> RidgeFit:
        return ridge_fit(rows, prior, data, Covariance(np.tile(sigma[used] * np.sqrt(1 / 2), 2)), floor)

    # Under flat noise the first points of a raw Σ are lost among the last, and no later round would recover them.
    starts = [np.ones(len(omega)), dyson_shape(omega, values)][: 1 + self_energy]
    sigma, fit = max(((each, fitted(each)) for each in starts), key=lambda each: each[1].evidence)
    for rounds in range(SCATTER_ROUNDS):
        fit = fitted(sigma) if rounds else fit
        freedom, predicted = np.maximum(fit.freedom, NOISE_FLOOR), fit.predict(rows)
        if freedom.sum() * data.shape[1] < MIN_FREEDOM:
            return np.interp(omega, omega[used], fit.noise.size[:count] * np.sqrt(2))
        real, imaginary = np.split(predicted, 2)
        moving = np.sqrt(np.sum((real - real[-1]) ** 2 + imaginary**2, axis=1) / values.shape[1]) + floor
        dynamic = np.interp(omega, omega[used], moving) if self_energy else None
        previous, sigma = sigma, _size_of(data - predicted, freedom, used, omega, values, dynamic)
        if np.max(sigma / previous) < VARIANCE_MARGIN * np.min(sigma / previous):
            break
    least = (
        EXACT * np.abs(values - values[-1]).max() / 2 if is_exact(sigma, values) else np.linalg.norm(values) / MAX_TRUST
    )
    return np.maximum(sigma, min(sigma.max(), least))


def estimate_sizes(omega: Array, values: Array, self_energy: bool) -> Array | None:
    """The `Noise.sizes` of a matrix, from the scatter of each orbital and the residual that each coupling leaves."""
    used, diagonal = _thinned(omega), np.einsum("kii->ik", values)
    is_live = np.abs(diagonal[:, used]).max(axis=1) > noise_floor(values)
    if len(diagonal) == 1 or not is_live.any():
        return None
    own = np.zeros(diagonal.shape)
    own[is_live] = [estimate_scatter(omega, each[:, None, None], self_energy) for each in diagonal[is_live]]
    own[~is_live] = own.max(axis=0)
    typical = np.exp(np.mean(np.log(own), axis=0))
    rows, poles = _unit_columns(omega[used].tobytes())
    shape = Covariance(np.tile(typical[used], 2))
    louder = loudness(rows, Prior.on(poles), split_channels(values[used]), shape, np.median(own / typical, axis=1))
    return element_sizes(np.sqrt(np.einsum("ik,jk->kij", own, own)) * louder)


def scatter_of_differences(omega: Array, values: Array, channels: Array, self_energy: bool) -> Array:
    """The same from channels (2N, c) that hold noise alone. They show that of the first frequencies too."""
    used, dynamic = _thinned(omega), np.abs(trace(values).imag) / values.shape[1] if self_energy else None
    return _size_of(channels[np.append(used, used + len(omega))], np.ones(2 * len(used)), used, omega, values, dynamic)


def _thinned(omega: Array) -> Array:
    """Indices of positive frequencies: all the first, then pairs of neighbours spread over the rest."""
    start = int(omega[0] == 0)  # a boson's n = 0 may hold a static term
    if len(omega) <= SCATTER_POINTS:
        return np.arange(start, len(omega))
    spread = np.geomspace(SCATTER_POINTS // 3, len(omega) - 2, SCATTER_POINTS // 3).astype(int)
    return np.unique(np.concatenate([np.arange(start, SCATTER_POINTS // 3), spread, spread + 1]))


@lru_cache(maxsize=8)  # blocks and k-points share their frequencies
def _unit_columns(frequencies: bytes) -> tuple[Array, Array]:
    """A constant and real poles, as columns (2N, poles) of unit length; and the poles as βx, the constant's as 0."""
    omega = np.frombuffer(frequencies)
    grid = spanning_grid(omega)
    kernel = stack_parts(np.column_stack([np.ones(len(omega)), 1 / (1j * omega[:, None] - grid)]))
    return kernel / np.linalg.norm(kernel, axis=0), np.append(0, np.pi * grid / omega[0])


def _size_of(residual: Array, freedom: Array, used: Array, omega: Array, values: Array, dynamic: Array | None) -> Array:
    power, counts = np.sum(residual**2, axis=1).reshape(2, -1), freedom.reshape(2, -1) * residual.shape[1]
    by_part = power.sum(axis=1) / counts.sum(axis=1)
    noisy = (by_part >= SILENT_PART * by_part.max()) | (counts.sum(axis=1) < 2 * MIN_FREEDOM)
    size = np.sqrt(np.mean(np.abs(values) ** 2, axis=(1, 2))) + noise_floor(values)
    variance = _variance_profile(power[noisy].sum(axis=0), counts[noisy].sum(axis=0), used, omega, size, dynamic)
    return np.maximum(np.sqrt(2 * variance), noise_floor(values))


def _variance_profile(
    power: Array, freedom: Array, used: Array, omega: Array, size: Array, dynamic: Array | None
) -> Array:
    """The variance at every omega, where `power` at omega[used] has mean `freedom` times the variance.

    `size` is |G| at each frequency, and `dynamic` is |Σ - Σ(∞)| of a self-energy.
    Dyson's equation turns flat noise on G into noise proportional to 1/|G|² on Σ. With 1/|G| ≈ ω + |Σ - Σ(∞)| + Γ,
    where Γ stands for the hybridization, that grows as ω², and in a Mott insulator toward ω = 0 too. For a self-energy
    it is as likely as flat noise.
    """
    power = power + np.finfo(float).tiny
    x, relative = omega[used] / omega[-1], (size[used] / size.max()) ** 2
    # No bend far below the points that show their noise: it would trust the first ones more on no evidence.
    first_seen = x[np.argmax(freedom >= SEEN_SHARE * freedom.max())]
    corners = np.geomspace(first_seen / WRONG_FACTOR, 1, CORNERS)[:, None]
    bend = 1 + (x / corners) ** 2
    on_top = relative + CROSSOVERS[:, None] ** 2
    candidates = np.vstack([np.ones_like(x), relative, relative**2, on_top, *(bend**each for each in POWERS)])
    if dynamic is not None:
        candidates = np.vstack([candidates, (x + dynamic[used] / omega[-1] + corners) ** 4])
    scales = (power / candidates).sum(axis=1) / freedom.sum()
    deviance = freedom.sum() * np.log(scales) + np.log(candidates) @ freedom
    deviance[1] += RELATIVE_PENALTY
    deviance[2:] += OTHER_PENALTY
    if dynamic is not None:
        deviance[-CORNERS:] -= OTHER_PENALTY
        deviance[-2 * CORNERS : -CORNERS] -= OTHER_PENALTY - RELATIVE_PENALTY
    odds = np.exp((deviance.min() - deviance) / 2)
    log_profile = (odds / odds.sum()) @ np.log(scales[:, None] * candidates)
    log_profile += _local_correction(power / np.exp(log_profile), freedom, used)
    position = np.log(np.maximum(omega, omega[used[0]]))
    return np.exp(np.interp(position, position[used], log_profile))


def _local_correction(ratio: Array, freedom: Array, used: Array) -> Array:
    """The log of the factor by which stretches of the residual clearly depart from the profile."""
    edges, gathered = [0], np.cumsum(freedom)
    while True:
        start = edges[-1]
        enough = int(np.searchsorted(gathered, (gathered[start - 1] if start else 0) + BIN_FREEDOM)) + 1
        end = max(enough, int(np.searchsorted(used, 1.5 * used[start])))
        if end >= len(used) or gathered[-1] - gathered[end - 1] < BIN_FREEDOM:
            break
        edges.append(end)
    count = np.add.reduceat(freedom, edges)
    departure = np.log(np.add.reduceat(ratio, edges) / count)
    significant = np.abs(departure) > SIGNIFICANCE * np.sqrt(2 / count)
    position = np.log(used + 1.0)
    return np.interp(position, np.add.reduceat(position * freedom, edges) / count, departure * significant)
