"""A few peaks of one shape: levels, Lorentzians, Gaussians or bands, or poles with complex residues.

F(z) = Σ_j W_j g(z - ε_j; width_j),   with the shapes g of `peak_values`
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array, from_channels, to_channels
from ...core.causal import GridFit
from ...core.misfit import Misfit
from ...core.model import PoleModel
from ..peaks.fit import (
    BAND,
    CENTRE,
    LIFETIME,
    VARIANCE,
    Peaks,
    linearized,
    peak_values,
    peaks_from,
    polish,
    reach,
    weighted,
    widths_of,
)
from ..peaks.matrices import Factors, log_volume, polish_factors, positive_version, rank_one_lorentzians
from ..peaks.search import PeakSearch, alternative_peaks, best_levels, score
from ..reduction import reduce_to_poles
from ..weights import causal_residues
from .basis import MIN_SPREAD
from .candidate import Candidate, FreeShape

# The search for peaks of one shape.

# Poles whose dips take more rounds of constraints than this to fill are not the truth.
RATIONAL_ROUNDS = 12
# Gaussians in place of the true shapes miss by less than this share of the signal; a larger miss is a missing peak.
VARIATION_RANGE = 0.05
# Bands are tried in place of up to this many Gaussians. More would fit any spectrum.
MAX_VARIED = 4
# A start that lowers χ² by this factor has found a use for its new peak.
GOOD_START = 300.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Formula(Candidate):
    """A few peaks that were fitted to a misfit."""

    misfit: Misfit
    peaks: Peaks | Factors
    max_peaks: int

    def refitted(self, other: Misfit) -> Peaks | Factors:
        if isinstance(self.peaks, Factors):
            return polish_factors(other, self.peaks)
        return polish(other, weighted(other, self.peaks.shapes, self.peaks.free, self.peaks.skewed))

    def on_all_digits(self, exact: Misfit) -> PoleModel | None:
        if self.poles is None or _is_smooth(self.peaks.shapes):
            return self.poles
        peaks = self.refitted(exact)
        sharper = _made_causal(exact, peaks) if len(peaks.shapes) == self.n_peaks else None
        return min([self.poles, *([sharper.poles] if sharper and sharper.poles else [])], key=exact.chi2)


class Causal(NamedTuple):
    """The positive version of a fit."""

    shapes: Array
    weights: Array
    """Channels (K, n²). Unused where the residues are complex."""
    poles: PoleModel | None
    """Where the peaks are poles."""
    chi2: float


def fewest_peaks(search: PeakSearch, most: int, allowed: float, start: Array | None = None) -> Peaks | None:
    """The fewest peaks, up to `most`, that reach the noise. None if their χ² stays above `allowed`.

    With a `start`, no peak is added to those shapes.
    """
    fit = search.polished(search.from_prony(1) if start is None else start)
    best = _best_variation(search, fit, allowed)
    while start is None and len(fit) < most and best.chi2 > search.expected_chi2(best):
        trial = search.grown(fit, allowed if len(fit) + 1 == most else np.inf, fit.chi2 / GOOD_START)
        if len(trial) <= len(fit):
            break
        fit, previous = trial, best
        best = min(best, _best_variation(search, fit, allowed), key=score)
        if best is previous and best.chi2 < allowed:
            break
    if best.chi2 > allowed or not len(best):
        return None
    if best is fit and len(fit) > 1:  # the last peak may only be mending a poor start
        best = min(best, search.shrunk(fit), key=score)
    return best


def _best_variation(search: PeakSearch, fit: Peaks, allowed: float) -> Peaks:
    """Try the shapes that correlated electrons favour in place of Gaussians: bands, and a Lorentzian at the centre."""
    if search.width != VARIANCE or not 0 < len(fit) <= MAX_VARIED:
        return fit
    if fit.chi2 > VARIATION_RANGE**2 * np.sum(search.misfit.target**2):
        return fit
    variations = [np.full(len(fit), BAND)]
    if len(fit) > 1:
        central = np.arange(len(fit)) == np.argmin(np.abs(fit.shapes[:, CENTRE]))
        variations += [np.where(central, LIFETIME, VARIANCE), np.where(central, LIFETIME, BAND)]
    best, each = fit, np.arange(len(fit))
    for kinds in variations:
        shapes, free = peaks_from(fit.shapes[:, CENTRE]), peaks_from(np.ones(len(fit))) > 0
        variance = fit.shapes[:, VARIANCE]
        shapes[each, kinds], free[each, kinds] = np.where(kinds == LIFETIME, 0.5 * np.sqrt(variance), variance), True
        trial = polish(search.misfit, weighted(search.misfit, shapes, free), must_reach=best.chi2)
        # A variation must earn its place as a parameter does, or noise would choose among shapes that fit alike.
        if trial.chi2 < min(allowed, best.chi2 - 2):
            best = trial
    return best


def _is_smooth(shapes: Array) -> bool:
    return bool(shapes[:, VARIANCE:].any())


def _made_causal(misfit: Misfit, fit: Peaks | Factors) -> Causal | None:
    if isinstance(fit, Peaks) and fit.skewed:
        poles = _causal_rational(misfit, fit)
        return None if poles is None else Causal(fit.shapes, fit.weights, poles, misfit.chi2(poles))
    if isinstance(fit, Peaks) and misfit.size > 1:
        fit = positive_version(misfit, fit)
    weights = fit.weights if isinstance(fit, Peaks) else to_channels(fit.weights)
    return Causal(fit.shapes, weights, None if _is_smooth(fit.shapes) else exact_poles(fit.shapes, weights), fit.chi2)


def exact_poles(shapes: Array, weights: Array) -> PoleModel:
    """Levels and Lorentzians are poles already."""
    return PoleModel.decaying(shapes[:, CENTRE] - 1j * shapes[:, LIFETIME], from_channels(weights))


def _causal_rational(misfit: Misfit, fit: Peaks) -> PoleModel | None:
    poles = fit.shapes[:, CENTRE] - 1j * fit.shapes[:, LIFETIME]
    if np.any(poles.imag == 0):  # a real pole with a complex residue has a negative flank
        return None
    design = misfit.complex_residues(fit.values)
    envelope = 1 / np.linalg.norm(design[:, : len(poles)], axis=0)
    return PoleModel.decaying(poles, causal_residues(poles, design, misfit.target, envelope, RATIONAL_ROUNDS)[0])


def _log_volume(misfit: Misfit, fit: Peaks) -> float:
    """Occam's factor: -2 log of the share of the prior that the data leaves."""
    unbounded = fit.shapes + np.finfo(float).tiny * fit.free
    design = misfit.complex_residues(fit.values) if fit.skewed else misfit.project(fit.values)
    natural = (np.abs(fit.traces).sum() if misfit.signed else abs(fit.traces.sum())) / len(fit) / misfit.size
    # As for the smooth candidates, no prior is wider than the spectrum itself.
    sizes, centres = np.abs(fit.traces), fit.shapes[:, CENTRE]
    variance = np.average(
        (centres - np.average(centres, weights=sizes)) ** 2 + widths_of(fit.shapes) ** 2, weights=sizes
    )
    peak, kind = fit.free.nonzero()
    shares = np.clip(2 * np.sqrt(variance) / reach(misfit, fit.shapes)[peak], MIN_SPREAD, 1) ** (1 + (kind >= VARIANCE))
    parts = linearized(misfit, replace(fit, shapes=unbounded))[1] * shares, design * natural
    shapes, weights = (np.log1p(np.linalg.svd(part, compute_uv=False) ** 2).sum() for part in parts)
    return float(shapes + misfit.size**2 * weights)


# Which shapes are tried, and from where.

# A free matrix weight counts as this many numbers a channel: with as many peaks as numbers, any matrix would fit.
MATRIX_WEIGHT = 1.7
# A maximum of the smooth spectrum with less than this share of the weight is a ripple.
LEAST_HUMP = 0.01
# Smooth peaks gain on the continua only with so many parameters to spare. They outnumber its maxima by at most so many.
SPARE_FREEDOM = 1.5
HIDDEN_PEAKS = 2
# Lorentzians whose tails do not show are narrow, so that levels miss the data by less than this factor in χ².
NEARLY_LEVELS = 100.0


@dataclass(frozen=True, eq=False)
class Formulas:
    """The searches for each shape of peak. A formula must reach the noise with fewer parameters than the continuum."""

    misfit: Misfit
    grid: GridFit
    """The fit of the trace."""
    continuum: FreeShape
    max_peaks: int

    def levels(self) -> Formula | None:
        return self._best_of(self._levels if len(self._levels) and self._levels.chi2 < self._allowed else None)

    def lorentzians(self) -> Formula | None:
        """They are narrow, and start from the levels; or they have tails, and start from the complex poles too."""
        search, has_tails, found = replace(self._search, width=LIFETIME), self.grid.has_tails(), []
        if self._levels.chi2 < NEARLY_LEVELS * self._allowed or has_tails or self.misfit.signed:
            found.append(fewest_peaks(search, self._most(), self._allowed, self._levels.shapes))
        if not self.misfit.signed:
            start = self.complex_poles.peaks.shapes if self.complex_poles else None
            # The tails of one peak that is as wide as the data reaches do not show.
            found.append(fewest_peaks(search, self._most() if has_tails else 1, self._allowed, start))
        if has_tails and not any(found) and 1 < len(self._humps) <= self._most():  # growing misses a comb of them
            start = peaks_from(self._humps[:, CENTRE], np.sqrt(self._humps[:, VARIANCE]) / 2)
            found.append(fewest_peaks(search, self._most(), self._allowed, start))
        numbers = self.misfit.target.size
        many = rank_one_lorentzians(self.misfit, numbers + np.sqrt(2 * numbers)) if self.misfit.size > 2 else None
        return self._best_of(*found, many if many and len(many.shapes) <= self.max_peaks else None)

    @cached_property
    def complex_poles(self) -> Formula | None:
        """Every pole off the axis has tails. With either sign, wide peaks would cancel to fit anything."""
        if self.misfit.signed or not self.grid.has_tails():
            return None
        search = replace(self._search, width=LIFETIME, skewed=True)
        return self._best_of(fewest_peaks(search, self._most(more_per_peak=1), self._allowed))

    def smooth_peaks(self) -> Formula | None:
        """Gaussians and bands."""
        if self.misfit.signed:
            return None
        search, humps = replace(self._search, width=VARIANCE), self._humps
        found = [fewest_peaks(search, min(self._most(spare=SPARE_FREEDOM), len(humps) + HIDDEN_PEAKS), self._allowed)]
        if 1 < len(humps) <= self._most() and not (found[0] and len(found[0]) <= len(humps)):
            found.append(fewest_peaks(search, self._most(), self._allowed, humps))  # growing misses a comb of them
        return self._best_of(*found)

    @cached_property
    def _humps(self) -> Array:
        return _humps(self.continuum.probes.real, self.continuum.outline)

    @cached_property
    def _search(self) -> PeakSearch:
        return PeakSearch.on(self.misfit, self.grid)

    @cached_property
    def _levels(self) -> Peaks:
        return best_levels(self._search, self._most())

    @property
    def _allowed(self) -> float:
        """The χ² that a formula must reach."""
        rows, channels = self.misfit.target.shape
        return min(self.grid.chi2, 2 * rows) + (rows + self.continuum.freedom) * channels

    def _most(self, more_per_peak: float = 0, spare: float = 0) -> int:
        """How many peaks the data can determine."""
        channels = self.misfit.size**2
        per_peak = (1 if channels == 1 else MATRIX_WEIGHT) + 2 / channels + more_per_peak
        return int(np.clip((self.continuum.freedom - spare - 1) / per_peak, 1, self.max_peaks))

    def _best_of(self, *fits: Peaks | Factors | None) -> Formula | None:
        found = [self._as_formula(each) for each in fits if each is not None]
        return min(filter(None, found), key=lambda each: each.cost, default=None)

    def _as_formula(self, fit: Peaks | Factors) -> Formula | None:
        misfit, points = self.misfit, self.continuum.points
        if (causal := _made_causal(misfit, fit)) is None:
            return None
        if isinstance(fit, Factors):
            volume = log_volume(misfit, fit)
        else:
            volume = _log_volume(misfit, fit := replace(fit, shapes=causal.shapes))
        poles = causal.poles
        # Poles that the elements of a matrix shared would dip below zero at the edges of its bands.
        if misfit.size > 1 and causal.shapes[:, BAND].any() and self.max_peaks >= misfit.target.size:
            poles = _peak_by_peak(causal, causal.shapes, _poles_of_peaks(misfit, causal, points))
        return Formula(
            cost=causal.chi2 + volume,
            poles=poles,
            smooth=None if poles else partial(_sum_of_peaks, causal.shapes, causal.weights),
            points=points,
            n_peaks=len(causal.shapes),
            misfit=misfit,
            peaks=fit,
            max_peaks=self.max_peaks,
        )


def _humps(x: Array, heights: Array) -> Array:
    """A Gaussian for each stretch between the minima of a spectrum."""
    starts, masses = np.append(0, np.flatnonzero(np.diff(np.sign(np.diff(heights))) > 0) + 1), heights * np.gradient(x)
    masses = masses * (heights > LEAST_HUMP * heights.max())
    mass, first, second = (np.add.reduceat(masses * x**power, starts) for power in range(3))
    heavy = mass > LEAST_HUMP * mass.sum()
    centres = first[heavy] / mass[heavy]
    return peaks_from(centres, 0, np.maximum(second[heavy] / mass[heavy] - centres**2, np.diff(x).min() ** 2))


def _sum_of_peaks(shapes: Array, weights: Array, z: Array) -> Array:
    return peak_values(shapes, z) @ weights


def _poles_of_peaks(misfit: Misfit, fit: Causal, points: Array) -> list[PoleModel]:
    """The scalar poles of each shape, with unit weight."""
    models = []
    for shape, size in zip(fit.shapes, np.linalg.norm(fit.weights, axis=1), strict=True):
        if _is_smooth(shape[None]):
            own = reduce_to_poles(
                misfit.traced(), partial(_sum_of_peaks, shape[None], size * np.eye(1)), points
            ).density
            models.append(PoleModel.decaying(own.poles, own.residues / size))
        else:
            models.append(exact_poles(shape[None], np.eye(1)))
    return models


def _peak_by_peak(fit: Causal, shapes: Array, models: list[PoleModel]) -> PoleModel:
    """Each peak of a fit takes the poles of the most similar of the known `shapes`, moved and stretched to its own."""
    parts = []
    for shape, weight in zip(fit.shapes[:, None], fit.weights, strict=True):
        is_alike = np.all((shapes[:, VARIANCE:] > 0) == (shape[:, VARIANCE:] > 0), axis=1)
        if not (_is_smooth(shape) and is_alike.any()):  # a width that has just left zero is still negligible
            parts.append(exact_poles(shape, weight[None]))
            continue
        known = int(np.argmin(np.where(is_alike, np.abs(shapes[:, CENTRE] - shape[:, CENTRE]), np.inf)))
        stretch = widths_of(shape) / widths_of(shapes)[known]
        poles = shape[:, CENTRE] + stretch * (models[known].poles - shapes[known, CENTRE])
        parts.append(PoleModel.decaying(poles, models[known].residues * from_channels(weight)))
    return PoleModel.sum_of(parts)


def sample_formula(formula: Formula, count: int, rng: Generator) -> list[PoleModel]:
    """Fits to the data with fresh noise. In some of them, a scalar's peak is split in two."""
    misfit, best = formula.misfit, _made_causal(formula.misfit, formula.peaks)
    assert best is not None
    known = [] if best.poles else _poles_of_peaks(misfit, best, formula.points)
    drawn = []
    for noise in misfit.fresh_noise(count, rng):
        noisy = misfit.with_noise(noise)
        peaks = formula.refitted(noisy)
        if isinstance(peaks, Peaks) and misfit.size == 1 and not peaks.skewed and len(peaks) < formula.max_peaks:
            peaks = alternative_peaks(noisy, peaks, rng)
        own = (len(peaks.shapes) and _made_causal(noisy, peaks)) or best
        drawn.append(own.poles or _peak_by_peak(own, best.shapes, known))
    return drawn
