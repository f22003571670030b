"""The systematic part of the error: a point is trusted as far as a causal function follows it and all before it.

Codes filter their data, splice a tail onto it, or transform it from a coarse grid. The errors that this leaves are
smooth, so they show no scatter, and they grow with the frequency. They show only when the data is fitted from its
first points outward, one stretch at a time, and a new stretch is never allowed to pull the fit off the earlier ones.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import comb

from ..core.arrays import SIGNIFICANCE, Array, antihermitian_part, exceeds_noise, from_channels, split_channels, trace
from ..core.causal import PRECISION, fit_best_levels
from ..core.data import Data
from ..core.least_squares import Ridge
from ..core.misfit import Misfit, compress, spanning_grid
from ..core.model import PoleModel
from ..core.noise import Noise
from ..core.symmetry import common_eigenbasis
from .scatter import dyson_shape, estimate_scatter, is_exact, noise_floor

# The first stretch. A causal fit absorbs about a third of it, and the rest shows its error.
HEAD = 16
STRETCH_RATIO = 2**0.5
# A tail may begin within it. A fit absorbs fewer points than these whole.
SHORT_HEADS = (6, 8, 11, 14)
# A new stretch may raise the χ² of the earlier points by this much. Honest noise raises it by a few.
ALLOWED_PULL = 16.0
# A smooth error is partly followed by the fit, so it is larger and begins earlier than it shows. All errors grow as
# the root of the index, from this many times before the first smooth stretch on.
LEAD = 4.0
# The first points can hide an error of this share of the signal from any fit.
HIDDEN_ERROR = 1e-3
# The data ends where its error is this many times what the function changes over an octave.
USELESS_ERROR = 10.0
# Errors that differ by this factor are of different kinds.
FAR_BEYOND = 10.0
# A miss far beyond the scatter is still taken for noise up to this share of the signal, and up to the second share
# where the data has no scatter, as in a tail. More is a fault of the data.
FAINT_MISS = 3e-4
TAIL_MISS = 0.2


@dataclass(frozen=True, eq=False)
class Closest:
    """The causal function that is closest to some data. A matrix is causal on its diagonal, in its own basis."""

    model: PoleModel
    excess: float
    """Its χ² over what noise would give, if that is significant, and else 0."""
    residual: Array
    """Shape (N, 2n²): the real and the imaginary parts of all channels, each of size 1 for an honest error."""
    softening: float = 1.0
    """The factor by which correlated noise was raised to the `PRECISION`."""


@dataclass(frozen=True, eq=False)
class Trust:
    """How far a causal function follows each of the leading points. The points after them are of no use."""

    error: Array
    """The size that independent noise would need to mislead a fit as much."""
    scatter: Array
    """Its random part, carried on from where that shows."""
    miss: Array
    """The root mean square by which the stretch of each point was missed."""
    smooth_from: int
    """Where the first stretch with a smooth error begins, or the number of points if there is none."""
    scatter_ends: int | None
    """The first of the points at the end that show no scatter, if there are such."""
    is_spliced: bool
    """Whether the scatter keeps its full size up to there, which no filter does."""
    inflation: float
    """The typical number of neighbours that share one random error."""
    lasting: Array
    """The noise that the last points show."""

    def unexplained(self, data: Data) -> float:
        """The share of the signal that was missed, if that is a fault of the data and no noise; else 0.

        Only the frequencies count at which the signal has not yet fallen to half, since those hold the spectrum.
        """
        signal, is_later = signal_of(data), np.arange(len(self.error)) >= HEAD
        within = np.minimum.accumulate(signal > np.maximum.accumulate(signal) / 2) | ~is_later
        is_replaced = is_later & (self.scatter_ends is not None or is_exact(self.scatter, data.values))
        allowed = np.where(is_replaced, TAIL_MISS, FAINT_MISS) * signal[within].max()
        ratios = self.miss / np.maximum(FAR_BEYOND * np.max([self.scatter, self.lasting, data.error], axis=0), allowed)
        is_fault = any(np.median(ratios[part]) > 1 for part in _stretches(len(ratios)) if within[part.start])
        whole = np.maximum(signal * np.sqrt(data.values.shape[1]), self.miss)
        return float(np.median((self.miss / whole)[within])) if is_fault else 0.0


def closest_causal(data: Data, signed: bool) -> Closest:
    """For data without ω = 0. A constant is left free, and with `signed` the sign of the spectrum too."""
    misfit = compress(replace(data, moments=None), with_constant=True)
    softening = max(PRECISION * float(np.linalg.norm(misfit.target)), 1) if data.noise.is_correlated else 1
    misfit = misfit.softened(1 / PRECISION) if softening > 1 else misfit
    density = _of_either_sign(misfit) if signed or misfit.size > 1 else None
    frame = np.zeros((0, 1)) if signed else common_eigenbasis(misfit.target).T if misfit.size > 1 else np.ones((1, 1))
    parts, excess = [] if density is None else [density], 0.0
    for vector in frame:
        grid, projector = fit_best_levels(misfit.along(vector)), np.outer(vector, vector.conj())
        parts.append(PoleModel.decaying(grid.positions, grid.weights[:, None, None] * projector))
        if density is not None:
            along = (vector.conj() @ parts[0].residues @ vector)[:, None, None] * projector
            parts[0] = replace(parts[0], residues=parts[0].residues - along)
        excess = max(excess, grid.chi2 / grid.freedom * exceeds_noise(grid.chi2, grid.freedom))
    model = misfit.green_function(PoleModel.sum_of(parts))
    channels = split_channels(data.values - model(1j * data.omega))
    return Closest(model, excess, np.hstack(np.split(channels, 2)) * np.sqrt(2) / data.error[:, None], softening)


def _of_either_sign(misfit: Misfit) -> PoleModel:
    """Ridge regression on real poles, each of which may carry as much signal as there is in all."""
    grid = spanning_grid(misfit.omega)
    design = misfit.levels(grid)
    lengths = np.linalg.norm(design, axis=0)
    weights = Ridge.of(design / lengths).solve(misfit.target, 1 / (1 + np.sum(misfit.target**2)))
    return PoleModel.decaying(grid, from_channels(weights / lengths[:, None]))


def signal_of(data: Data) -> Array:
    """The size of what a constant does not explain, at each frequency."""
    # A fermion's Im G holds no constant. A boson has little else, and its Re G moves toward the last points.
    moving = antihermitian_part(data.values) if data.statistic == "Fermion" else data.values - data.values[-1]
    return np.linalg.norm(moving, axis=(1, 2)) / np.sqrt(data.values.shape[1])


def _finest_error(data: Data) -> float:
    """The smallest error that a causal fit can tell from none."""
    return PRECISION * float(np.abs(data.values[:HEAD]).max() or np.abs(data.values).max())


def floored(data: Data) -> Data:
    """The data with independent errors that mislead a fit as much as its own do, and that a causal fit can resolve."""
    return replace(data, noise=Noise(np.maximum(data.error * data.noise.growth, _finest_error(data))))


def _stretches(count: int) -> list[slice]:
    """The head, and then stretches of growing length."""
    edges = [0]
    while (edge := max(HEAD, int(edges[-1] * STRETCH_RATIO))) * STRETCH_RATIO**0.5 < count:
        edges.append(edge)
    return [slice(*ends) for ends in pairwise([*edges, count])]


def _size_and_length(residual: Array) -> tuple[float, float]:
    """The root mean square of a stretch (m, c), and how many neighbours share an error: 1 unless that is significant.

    Each column counts as much as it holds, since symmetrized data has no noise in some.
    """
    power = np.mean(residual**2, axis=0) + np.finfo(float).tiny
    shares = power / power.sum()
    sums, steps = (np.sum((residual[1:] + sign * residual[:-1]) ** 2) + np.finfo(float).tiny for sign in (1, -1))
    deviation = 2 * np.sqrt(max(shares @ shares, 1 / 2) / len(residual))  # of log (sums / steps), for white noise
    is_smooth = np.log(sums / steps) > max(SIGNIFICANCE * deviation, np.log(2))
    return float(np.sqrt(shares @ power)), float(min(sums / steps, len(residual))) if is_smooth else 1.0


def is_honest(data: Data, closest: Closest) -> bool:
    """Whether the data's error is the whole of it: a causal function fits, and leaves nothing smooth."""
    parts = _stretches(len(data.omega))
    # A smooth tail that is believed makes the first points look noisy. Beside those, even the faintest one counts.
    faintest = _finest_error(data) * (data.error[0] < FAR_BEYOND**2 * _finest_error(data))
    is_smooth = (_is_smooth(closest.residual[part], data.error[part], faintest) for part in parts)
    return not closest.excess and not any(is_smooth) and not any(_is_useless(data, closest, part) for part in parts)


def correlation_length(data: Data, closest: Closest) -> float:
    """How many neighbours share an honest error. A few are too few to show in any one stretch."""
    size, length = _size_and_length(closest.residual)
    return length if size * data.error[0] > _finest_error(data) / 3 else 1.0


def follow_outward(data: Data, self_energy: bool, signed: bool) -> Trust:
    """Find the error of each stretch in turn. None will be below the one that the `data` was given."""
    count, finest, shape = len(data.omega), _finest_error(data), _natural_shape(data, self_energy)
    least = np.maximum(data.error, finest)
    # What a point has shown before later ones were added is never forgotten, however wrong those are.
    faint = np.maximum(least, HIDDEN_ERROR * signal_of(data)[:HEAD].max() * shape / shape[:HEAD].min())
    lasting = _lasting_noise(data, shape)
    ceiling = np.maximum(FAR_BEYOND * np.maximum(_miss_of_first_points(data, shape, signed), lasting), faint)
    scatter = np.minimum(scatter_of_first_points(data, self_energy), ceiling)
    error, miss, lengths, smooth_from = np.maximum(scatter, least), np.zeros(0), [], count
    residual = np.zeros((0, 1))
    envelope = shape * np.arange(1, count + 1)
    for part in _stretches(count):
        first = data.with_error(error).at(np.arange(part.stop))
        fitted, found = _yielding(first, part, envelope, ceiling, residual, signed)
        if _is_useless(fitted, found, part):
            break
        size, length = _size_and_length(found.residual[part])
        residual, miss = found.residual * fitted.error[:, None], np.append(miss, size * fitted.error[part])
        lengths.append(length)
        if not part.start and miss[0] > max(FAR_BEYOND * scatter[0], finest / 3):
            # Noise without any scatter was filtered. The first points can hide nearly all of it, so it does not fade.
            envelope = np.maximum(envelope, shape * 3 * HEAD)
        if _is_smooth(found.residual[part], fitted.error[part], finest):
            smooth_from = min(smooth_from, part.start)
        is_rough = smooth_from == count  # only scatter can show that the error has fallen
        # A rough stretch may hide a larger error by chance, and too little error does far more harm than too much.
        factor = size * (1 + SIGNIFICANCE / np.sqrt(part.stop - part.start)) if is_rough else max(size * length**0.5, 1)
        error[part.start :] *= factor * fitted.error[-1] / error[part.stop - 1]
        error[: part.start] = fitted.error[: part.start]
        error = np.clip(error, least, ceiling)
        ceiling[part] = np.clip(FAR_BEYOND * error[part], faint[part], ceiling[part])
        if is_rough and part.start:
            scatter[part.start :] = error[part.start :]

    kept = len(miss)
    tail, is_spliced = _end_of_scatter(residual / scatter[:kept, None], smooth_from)
    error = _with_lead(error[:kept], envelope[:kept], min(smooth_from, kept), is_noise=tail is None)
    # Neighbours share an error only as far as the signal is smooth, and at the first points it is not.
    error *= np.minimum(Noise(error, inflation=lengths[0]).growth / np.sqrt(lengths[0]), 1)
    # The shape is only a guess there. A fit absorbs most of their error, and leaves about half of it on the next few.
    nearby = np.sqrt(np.mean(sliding_window_view(residual[: HEAD + 3] ** 2, 4, axis=0), axis=(1, 2)))
    error[: len(nearby)] = np.maximum(error[: len(nearby)], 2 * nearby)
    inflation = float(np.median(lengths)) if tail is None else 1.0
    scatter = np.minimum(scatter[:kept], FAR_BEYOND * np.maximum.accumulate(miss) + noise_floor(data.values[:HEAD]))
    miss = np.where(error > ceiling[:kept], np.minimum(miss, ceiling[:kept] / FAR_BEYOND), miss)
    error = np.minimum(error, ceiling[:kept])
    return Trust(error, scatter, miss, min(smooth_from, kept), tail, is_spliced, inflation, lasting[:kept])


def _lasting_noise(data: Data, shape: Array) -> Array:
    """The noise that still varies the last half of the points, however alike neighbours are, carried back to all.

    An insulator's is as large at the first points, where a fit would absorb it. A fitted or filtered tail has none.
    """
    lag, start = int(np.clip(len(shape) // 24, 1, HEAD)), len(shape) // 2
    changes = data.values[start:]
    for _ in range(4):
        changes = changes[lag:] - changes[:-lag]
    sizes = np.linalg.norm(changes, axis=(1, 2)) / data.values.shape[1] / shape[start + 2 * lag :][: len(changes)]
    return shape * (np.median(sizes) / np.sqrt(comb(8, 4)) if len(sizes) else 0)


def _miss_of_first_points(data: Data, shape: Array, signed: bool) -> Array:
    """How closely a causal function follows each point of a part of the head; infinite past those."""
    miss, error = np.full(len(shape), np.inf), _finest_error(data) * shape / shape[:HEAD].min()
    for end in (end for end in SHORT_HEADS if end < len(shape)):
        residual = closest_causal(data.with_error(error).at(np.arange(end)), signed).residual
        miss[:end] = np.minimum(miss[:end], _size_and_length(residual)[0] * error[:end])
    return miss


def scatter_of_first_points(data: Data, self_energy: bool) -> Array:
    """The scatter that the first points show by themselves, carried on to all others."""
    # Noise that is correlated over a few points shows only on more of them, and noise that a filter ends only on few.
    scatters = (estimate_scatter(data.omega[:end], data.values[:end], self_energy) for end in (HEAD, 3 * HEAD))
    shape = _natural_shape(data, self_energy)
    return shape * max(np.median(each[:HEAD] / shape[:HEAD]) for each in scatters)


def _natural_shape(data: Data, self_energy: bool) -> Array:
    """How the error goes on where nothing shows it: as flat noise on G makes it. Far out, Im Σ may be all error."""
    sizes = np.abs(trace(data.values).imag) / data.values.shape[1]
    # The hybridization is unknown. It is of the order of Im Σ a few tens of frequencies out.
    bounded = 1j * (np.minimum(sizes, sizes[:HEAD].max()) + sizes[:HEAD][-1])[:, None, None]
    return dyson_shape(data.omega, bounded) if self_energy else np.ones(len(sizes))


def _yielding(
    data: Data, last: slice, envelope: Array, ceiling: Array, earlier: Array, signed: bool
) -> tuple[Data, Closest]:
    """The data with an error at which its `last` stretch is followed, and the others keep their `earlier` residual."""
    while True:
        found = closest_causal(data, signed)
        size, length = _size_and_length(found.residual[last])
        pull = np.sum(found.residual[: last.start] ** 2) - np.sum((earlier / data.error[: last.start, None]) ** 2)
        factor = max(size * np.sqrt(length), 2 * (pull > ALLOWED_PULL * data.values.shape[1] ** 2))
        if not factor > STRETCH_RATIO or data.error[-1] > np.abs(data.values).max():
            return data, found
        error = np.append(data.error[: last.start], factor * data.error[last])
        data = data.with_error(np.minimum(_faded(error, envelope[: last.stop]), ceiling[: last.stop]))


def _faded(error: Array, envelope: Array) -> Array:
    """The error with what later ones imply: toward low frequencies it fades no faster than the `envelope`."""
    return envelope * np.maximum.accumulate((error / envelope)[::-1])[::-1]


def _end_of_scatter(residual: Array, smooth_from: int) -> tuple[int | None, bool]:
    """The first of the last points without scatter, if there are such, and whether it keeps its size up to there."""
    # Fourth differences keep the scatter, and remove all that is smooth.
    rough = np.linalg.norm(np.diff(residual, 4, axis=0), axis=1)
    rough /= np.median(rough[: max(smooth_from // 2, HEAD)]) + np.finfo(float).tiny
    end = int(np.flatnonzero(rough > 1 / FAR_BEYOND).max(initial=-1)) + 1
    if end >= len(residual) - HEAD // 2:
        return None, False
    return end, end > HEAD and bool(np.median(rough[end - HEAD // 2 : end]) > 1 / 2)


def _with_lead(error: Array, envelope: Array, smooth_from: int, is_noise: bool) -> Array:
    """With what a fit has absorbed.

    Noise that goes on to the last point averages out, however correlated it is, so its lead stops growing.
    """
    index = np.arange(1, len(error) + 1)
    return _faded(error, envelope) * np.sqrt(
        np.clip(LEAD * index / max(smooth_from, HEAD), 1, LEAD if is_noise else np.inf)
    )


def _is_smooth(residual: Array, error: Array, finest: float) -> bool:
    size, length = _size_and_length(residual)
    return length > 1 and size * np.median(error) > finest


def _is_useless(data: Data, closest: Closest, part: slice) -> bool:
    """Whether the error clearly exceeds what the function changes over an octave.

    In a raw self-energy such errors are neither Gaussian nor centred, and hundreds of them would outvote the rest.
    """
    error = float(np.median(data.error[part]))
    here, before = closest.model(1j * data.omega[part.start] * np.array([1, 1 / 2]))
    signal = max(np.linalg.norm(here - before), np.linalg.norm(here - here.conj().T) / 4) / len(here)
    return part.start > 0 and error > max(USELESS_ERROR * signal, FAR_BEYOND * data.error.min())
