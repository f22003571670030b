"""The systematic part of the error. One rule finds it:

    Fit the first n points by a causal function, for growing n, and give each new stretch its residual as its error.

Codes filter their data, splice a tail onto it, or transform it from a coarse grid. The errors that this leaves are
smooth, so they show no scatter, and they grow with the frequency. A fit follows a part of any smooth error, so the
rule's result gets a margin. All errors are capped, so that a wrong tail cannot cost the first points their weight.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import comb

from ..core.arrays import SIGNIFICANCE, Array, trace
from ..core.data import Data
from ..core.noise import FAR_BEYOND, WRONG_FACTOR, Noise
from .closest import (
    FIRST_POINTS,
    HEAD,
    closest_causal,
    finest_error,
    is_smooth,
    is_useless,
    signal_of,
    size_and_length,
    spectral_points,
    stretches,
)
from .scatter import dyson_shape, estimate_scatter, is_exact, noise_floor

# A smooth error is up to this many times what a causal fit leaves of it.
MARGIN = 2.7
# Points that still scatter were measured. Their noise averages out, however correlated it is, and needs less.
SCATTER_MARGIN = 2.0
# The first points can hide an error of this share of the signal from any fit.
HIDDEN_ERROR = 1e-3
# A miss far beyond the scatter is still taken for an error up to this share of the signal, and up to the second share
# where the data has no scatter, as in a tail. More is a fault of the data.
FAINT_MISS = 3e-4
TAIL_MISS = 0.2


def with_systematic_error(data: Data, self_energy: bool, signed: bool) -> tuple[Data, Array]:
    """The points that are of use, with their whole error; and the residual of each one's stretch.

    While it is found, an error is the size that independent noise would need to mislead a fit as much.
    """
    shape = _natural_shape(data, self_energy)
    lasting = _lasting_noise(data, shape)
    hidden = HIDDEN_ERROR * signal_of(data)[:HEAD].max() * shape / shape[:HEAD].min()
    least = np.maximum(np.maximum(data.error, np.minimum(lasting, hidden)), finest_error(data))
    # The first points may get an error far beyond what they show by themselves, but no more.
    shown = np.maximum(_miss_of_first_points(data, shape, signed), lasting)
    cap = np.maximum(FAR_BEYOND * shown, np.maximum(hidden, least))
    scatter = np.minimum(scatter_of_first_points(data, self_energy), cap)
    error = np.maximum(scatter, least)
    miss, residual, lengths, smooth_from = np.zeros(0), np.zeros((0, 1)), [], len(error)

    for part in stretches(len(error)):
        first = data.with_error(error.copy()).at(np.arange(part.stop))
        closest = closest_causal(first, signed)
        size, length = size_and_length(closest.residual[part])
        if is_smooth(closest.residual[part], first.error[part], finest_error(data)):
            smooth_from = min(smooth_from, part.start)
        # Only scatter can show that the error has fallen, since a fit may follow a smooth one.
        is_rough = smooth_from > part.start
        # A rough stretch may hide a larger error by chance, and too little error does far more harm than too much.
        chance = 1 + SIGNIFICANCE / np.sqrt(part.stop - part.start)
        error[part.start :] *= size * chance if is_rough else max(size * np.sqrt(length), 1)
        if not part.start:  # neighbours share an error only as far as the signal is smooth, and here it is not
            error *= Noise(error, inflation=length).growth / np.sqrt(length)
            least = np.maximum(least, error[part].min() / WRONG_FACTOR)  # what a filter leaves later is no less wrong
        error = np.clip(error, least, cap)
        if is_useless(first.with_error(error[: part.stop]), closest, part):
            break
        miss, residual = np.append(miss, size * first.error[part]), closest.residual * first.error[:, None]
        lengths.append(length)
        if is_rough and part.start:
            scatter[part.start :] = error[part.start :]

    kept = slice(len(miss))
    data, smooth_from = data.at(np.arange(len(miss))), min(smooth_from, len(miss))
    is_filtered = miss[0] > max(FAR_BEYOND * scatter[0], finest_error(data) / WRONG_FACTOR)
    tail = _end_of_scatter(residual / scatter[kept, None], smooth_from)
    error = _with_margin(error[kept], shape[kept], residual, smooth_from, tail, is_filtered)
    miss = np.where(error > cap[kept], np.minimum(miss, cap[kept] / FAR_BEYOND), miss)
    error = np.minimum(error, cap[kept])

    scatter = np.minimum(scatter[kept], FAR_BEYOND * np.maximum.accumulate(miss) + noise_floor(data.values[:HEAD]))
    exact, trusted = is_exact(scatter, data.values), _trusted_count(error, smooth_from, tail)
    inflation = float(np.median(lengths)) if tail is None else 1.0
    noise = Noise(
        error / Noise(error, inflation=inflation).growth,
        data.noise.is_given,
        inflation,
        is_exact=exact,
        scatter=scatter,
        n_trusted=trusted,
        has_tail=tail is not None and trusted < len(error),
        acausal=_acausal_share(data, miss, np.maximum(scatter, lasting[kept]), tail is not None or exact),
    )
    return replace(data, noise=noise), miss


# The margin and the cap.


def _with_margin(
    error: Array, shape: Array, residual: Array, smooth_from: int, tail: int | None, is_filtered: bool
) -> Array:
    """The error with what the fits have absorbed of it. It is larger, and begins earlier, than it shows."""
    index = np.arange(1, len(error) + 1)
    # Toward low frequencies it fades no faster than the index. Noise without any scatter was filtered, and the first
    # points can hide nearly all of that.
    envelope = shape * np.maximum(index, 3 * HEAD * is_filtered)
    error = envelope * np.maximum.accumulate((error / envelope)[::-1])[::-1]
    largest = np.where(index <= (tail or len(error)), SCATTER_MARGIN, MARGIN)
    error *= np.clip(largest * np.sqrt(index / max(smooth_from, HEAD)), 1, largest)
    # The shape is only a guess at the first points. A fit leaves a part of their error on the next few.
    nearby = np.sqrt(np.mean(sliding_window_view(residual[: HEAD + 3] ** 2, 4, axis=0), axis=(1, 2)))
    error[: len(nearby)] = np.maximum(error[: len(nearby)], MARGIN * nearby)
    return error


def _miss_of_first_points(data: Data, shape: Array, signed: bool) -> Array:
    """How closely a causal function follows ever shorter parts of the head, in which a tail may begin."""
    miss, error = np.full(len(shape), np.inf), finest_error(data) * shape / shape[:HEAD].min()
    for end in range(FIRST_POINTS, min(HEAD, len(shape)), 2):
        residual = closest_causal(data.with_error(error).at(np.arange(end)), signed).residual
        miss[:end] = np.minimum(miss[:end], size_and_length(residual)[0] * error[:end])
    return miss


# What the data shows of its noise without a causal fit.


def _natural_shape(data: Data, self_energy: bool) -> Array:
    """How the error goes on where nothing shows it: as flat noise on G makes it. Far out, Im Σ may be all error."""
    sizes = np.abs(trace(data.values).imag) / data.values.shape[1]
    # The hybridization is unknown. It is of the order of Im Σ a few tens of frequencies out.
    bounded = 1j * (np.minimum(sizes, sizes[:HEAD].max()) + sizes[:HEAD][-1])[:, None, None]
    return dyson_shape(data.omega, bounded) if self_energy else np.ones(len(sizes))


def scatter_of_first_points(data: Data, self_energy: bool) -> Array:
    """The scatter that the first points show by themselves, carried on to all others."""
    # Noise that is correlated over a few points shows only on more of them, and noise that a filter ends only on few.
    scatters = (estimate_scatter(data.omega[:end], data.values[:end], self_energy) for end in (HEAD, 3 * HEAD))
    shape = _natural_shape(data, self_energy)
    return shape * max(np.median(each[:HEAD] / shape[:HEAD]) for each in scatters)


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


# What the report says of the error.


def _end_of_scatter(residual: Array, smooth_from: int) -> int | None:
    """The first of the last points without scatter, if there are such."""
    # Fourth differences keep the scatter, and remove all that is smooth.
    rough = np.linalg.norm(np.diff(residual, 4, axis=0), axis=1)
    rough /= np.median(rough[: max(smooth_from // 2, HEAD)]) + np.finfo(float).tiny
    end = int(np.flatnonzero(rough > 1 / FAR_BEYOND).max(initial=-1)) + 1
    return None if end >= len(residual) - HEAD // 2 else end


def _trusted_count(error: Array, smooth_from: int, tail: int | None) -> int:
    """The points before the first smooth stretch, a tail that begins near that, or a leap of the error."""
    count = min(max(smooth_from, HEAD), len(error))
    if tail and max(count / 2, HEAD) < tail < 2 * count:
        count = tail
    return int(np.flatnonzero(error[1:] > FAR_BEYOND * error[:-1]).min(initial=count - 1)) + 1


def _acausal_share(data: Data, miss: Array, scatter: Array, is_replaced: bool) -> float:
    """The share of the signal that is missed where the spectrum lies, if that is too much for an error; else 0."""
    signal, count = signal_of(data), max(spectral_points(data), HEAD)
    is_tail = (np.arange(len(miss)) >= HEAD) & is_replaced
    allowed = np.where(is_tail, TAIL_MISS, FAINT_MISS) * signal[:count].max()
    ratios = miss / np.maximum(FAR_BEYOND * np.maximum(scatter, data.error), allowed)
    is_fault = any(np.median(ratios[part]) > 1 for part in stretches(len(ratios)) if part.start < count)
    whole = np.maximum(signal * np.sqrt(data.values.shape[1]), miss)
    return float(np.median((miss / whole)[:count])) if is_fault else 0.0
