"""How many peaks the data asks for, and where: several starts for each count, and an information criterion."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array
from ...core.causal import GridFit
from ...core.misfit import SPANNING_REACH, Misfit, spanning_grid
from ..paper import QuasiparticleMap
from ..pencils import PositivePencil
from .fit import (
    CENTRE,
    LIFETIME,
    VARIANCE,
    Peaks,
    bounded,
    negligible_gain,
    peak_derivatives,
    peaks_from,
    polish,
    reach,
    weighted,
    widths_of,
)

# The χ² that one more parameter must gain. This is BIC's log N for the few tens of numbers that carry signal.
PARAMETER_COST = 3.0
# Points on the unzipped half circle. Data resolves fewer poles per orbital than half of them.
CIRCLE_POINTS = 24
# A peak starts with this share of its distance from the origin as its width, and is split by as much.
START_WIDTH = 0.1
# Polishing Prony's levels lowers χ² by up to about this factor.
POLISH_GAIN = 1e3
# A peak with less than this share of the signal is negligible, however exact the data.
NEGLIGIBLE_SIGNAL = 1e-6
# Exact data from τ reaches the frequencies with about this relative error, and a level would split to follow it.
TRANSFORM_ROUND_OFF = 1e-9


def segment_points(misfit: Misfit) -> Array:
    """Step 2: the points between the first and last frequency at which a pencil samples the interpolant."""
    return QuasiparticleMap(misfit.z[0].imag, misfit.omega[-1]).segment_points(CIRCLE_POINTS)


def score(fit: Peaks) -> float:
    """χ² + cost · parameters, as in BIC. A free matrix weight gains n² from noise alone, give or take √2 n."""
    channels = fit.weights.shape[1]
    weight_cost = PARAMETER_COST if channels == 1 else channels + PARAMETER_COST * channels**0.5
    return fit.chi2 + PARAMETER_COST * fit.free.sum() + weight_cost * len(fit.weights)


@dataclass(frozen=True, eq=False)
class PeakSearch:
    """A search among sums of levels, or of peaks whose `width` parameter (LIFETIME or VARIANCE) is free."""

    misfit: Misfit
    grid: GridFit
    pencil: PositivePencil
    width: int | None = None
    skewed: bool = False
    gap: float = 0.0

    @classmethod
    def on(cls, misfit: Misfit, grid: GridFit, gap: float = 0.0) -> "PeakSearch":
        pencil = PositivePencil(segment_points(misfit), grid.positions, grid.weights[:, None, None])
        return cls(misfit, grid, pencil, gap=gap)

    def from_prony(self, count: int) -> Array:
        return self._with_widths(peaks_from(self.pencil.poles(count)))

    def polished(self, shapes: Array, must_reach: float = np.inf) -> Peaks:
        free = np.zeros(shapes.shape, bool)
        free[:, [CENTRE, self.width or CENTRE]] = True
        return polish(
            self.misfit, weighted(self.misfit, bounded(shapes, self.gap), free, self.skewed), self.gap, must_reach
        )

    def first_count(self, limit: int) -> int:
        """The fewest of Prony's levels that come near the grid fit before any polish."""
        most = min(limit, self.pencil.max_order)
        for count in range(1, most):
            shapes = self.from_prony(count)
            if weighted(self.misfit, shapes, shapes > 0).chi2 < POLISH_GAIN * (
                self.grid.chi2 + self.misfit.target.size
            ):
                return count
        return most

    def grown(self, fit: Peaks, must_reach: float = np.inf, good_enough: float = 0.0) -> Peaks:
        """The best fit found with one peak more. No further start is tried once χ² is `good_enough`."""
        best = fit
        for start in self._starts(fit):
            trial = self.polished(start, min(best.chi2, must_reach))
            best = trial if trial.chi2 < best.chi2 else best
            if best is not fit and best.chi2 < max(self.expected_chi2(best), good_enough):
                break
        return best

    def shrunk(self, fit: Peaks) -> Peaks:
        """The best fit found with one peak less: Prony's, or this one without the peak that is missed least."""
        without = [weighted(self.misfit, np.delete(fit.shapes, k, 0), fit.free[1:]) for k in range(len(fit))]
        starts = min(without, key=lambda each: each.chi2).shapes, self.from_prony(len(fit) - 1)
        return min((self.polished(start, must_reach=score(fit)) for start in starts), key=score)

    def without_negligible(self, fit: Peaks) -> Peaks:
        """Drop peaks that only describe the last digits of exact data."""
        signal = np.linalg.norm(self.misfit.project(fit.values), axis=0) * np.linalg.norm(fit.weights, axis=1)
        keep = signal > NEGLIGIBLE_SIGNAL * np.linalg.norm(self.misfit.target)
        return fit if keep.all() or not keep.any() else self.polished(fit.shapes[keep])

    def drawn_in(self, fit: Peaks, limit: int) -> Peaks:
        """The fit without a remote level, if one on either side of the data's end does as well.

        Beside a constant, a remote level shows only as a slope, and can have any weight. The polish cannot move it.
        """
        last = self.misfit.omega[-1]
        is_near = np.abs(fit.shapes[:, CENTRE]) < SPANNING_REACH * last
        if is_near.all() or is_near.sum() + 2 > limit:
            return fit
        trial = self.polished(np.vstack([fit.shapes[is_near], peaks_from(np.array([-2, 2]) * last)]))
        is_as_good = len(trial) and trial.chi2 < fit.chi2 + PARAMETER_COST
        return trial if is_as_good and np.abs(trial.shapes[:, CENTRE]).max() < SPANNING_REACH * last else fit

    @property
    def least_chi2(self) -> float:
        """A χ² that no positive fit goes below, where the grid is fine enough to tell, or else that of round-off."""
        if self.misfit.size == 1 and self.grid.chi2 < len(self.misfit.target):
            return self.grid.chi2 - 2
        return TRANSFORM_ROUND_OFF**2 * float(np.sum(self.misfit.target**2))

    def expected_chi2(self, fit: Peaks) -> float:
        """What noise alone leaves, at most, in five fits of six."""
        freedom = max(fit.residual.size - fit.parameters, 0)
        expected = freedom + np.sqrt(2 * freedom)
        # Symmetrized data has less noise than its rows suggest, and the grid fit shows that.
        return float(min(expected, self.grid.chi2 + 2 * PARAMETER_COST) if self.misfit.size == 1 else expected)

    def _starts(self, fit: Peaks) -> Iterator[Array]:
        if len(fit) < self.pencil.max_order:
            yield self.from_prony(len(fit) + 1)
        if len(fit):
            yield self._split(fit)
        if self.width is None:
            yield self._inserted(fit)

    def _with_widths(self, shapes: Array) -> Array:
        if self.width is not None:
            shapes[:, self.width] = (START_WIDTH * reach(self.misfit, shapes)) ** (2 if self.width == VARIANCE else 1)
        return shapes

    def _split(self, fit: Peaks) -> Array:
        """Split the peak whose widening the residual asks for most; among peaks with widths, the heaviest."""
        if self.width is None:
            derivatives = peak_derivatives(fit.shapes, self.misfit.z, fit.values)
            shifts, spreads = (self.misfit.project(derivatives[..., kind], 0.0) for kind in (CENTRE, VARIANCE))
            known = np.linalg.qr(np.hstack([fit.basis, shifts]))[0] if fit.weights.shape[1] == 1 else fit.basis
            spreads -= known @ (known.T @ spreads)
            pull = np.sum((spreads.T @ fit.residual) * fit.weights, axis=1) / np.linalg.norm(fit.weights, axis=1)
            chosen = int(np.argmax(pull / (np.linalg.norm(spreads, axis=0) + np.finfo(float).tiny)))
        else:
            chosen = int(np.argmax(np.abs(fit.traces) * widths_of(fit.shapes)))
        shapes = np.vstack([fit.shapes, fit.shapes[chosen]])
        size = widths_of(shapes)[chosen]
        shapes[[chosen, -1], CENTRE] += np.array([-0.7, 0.7]) * (
            size or START_WIDTH * reach(self.misfit, shapes)[chosen]
        )
        shapes[[chosen, -1], LIFETIME:] *= 0.5
        return shapes

    def _inserted(self, fit: Peaks) -> Array:
        """Add a peak where positive weight lowers χ² most."""
        places = spanning_grid(self.misfit.omega)
        columns = self.misfit.levels(places)
        lengths = np.linalg.norm(columns, axis=0)
        columns -= fit.basis @ (fit.basis.T @ columns)
        pull = columns.T @ fit.residual
        sign = 1 if self.misfit.signed else np.sign(pull[:, :: self.misfit.size + 1].sum(axis=1))
        gain = sign * np.linalg.norm(pull, axis=1) / (np.linalg.norm(columns, axis=0) + 1e-12 * lengths)
        return np.vstack([fit.shapes, self._with_widths(peaks_from(places[[np.argmax(gain)]]))])


def best_levels(search: PeakSearch, limit: int) -> Peaks:
    """Climb from Prony's order while a level pays for itself; if none does, descend while one does not."""
    best = first = search.without_negligible(search.polished(search.from_prony(search.first_count(limit))))
    for _ in range(limit):
        if len(best) >= limit or best.chi2 < search.least_chi2 + 2 * PARAMETER_COST:
            break
        trial = search.without_negligible(search.grown(best))
        if score(trial) > score(best) - negligible_gain(best):
            break
        best = trial
    while 1 < len(best) <= len(first):
        trial = search.shrunk(best)
        if score(trial) >= score(best):
            break
        best = trial
    return search.drawn_in(best, limit)


# Models that fit about as well as the best one, drawn at random for uncertainty estimates.

# The share of draws in which a peak is split in two, by up to this share of its distance from the origin.
SPLIT_SHARE = 0.5
SPLIT_RANGE = (0.02, 0.3)
# An alternative may fit worse than the best model by this much χ² a channel.
ALTERNATIVE_SLACK = 10.0


def alternative_peaks(misfit: Misfit, best: Peaks, rng: Generator, gap: float = 0.0) -> Peaks:
    """One peak may be two that the data cannot tell apart: split one, and keep what the fit leaves of the split."""
    if rng.random() > SPLIT_SHARE or not len(best):
        return best
    chosen = rng.choice(len(best), p=np.abs(best.traces) / np.abs(best.traces).sum())
    distance = reach(misfit, best.shapes)[chosen] * np.exp(rng.uniform(*np.log(SPLIT_RANGE)))
    order, share = np.append(np.arange(len(best)), chosen), rng.uniform(0.1, 0.9)
    shapes = best.shapes[order]
    shapes[[chosen, -1], CENTRE] += distance * np.array([-share, 1 - share])
    split = polish(misfit, weighted(misfit, bounded(shapes, gap), best.free[order]), gap)
    return split if split.chi2 < best.chi2 + ALTERNATIVE_SLACK and len(split) else best
