"""A few peaks of one shape: levels, Lorentzians, Gaussians or bands, or poles with complex residues.

F(z) = Σ_j W_j g(z - ε_j; width_j),   with the shapes g of `peak_values`
"""

from dataclasses import dataclass, replace
from functools import partial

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
from .continuum import MIN_SPREAD
from .rule import Candidates, Draws

# The families, and the search within one.

# Poles whose dips take more rounds of constraints than this to fill are not the truth.
RATIONAL_ROUNDS = 12
# Gaussians in place of the true shapes miss by less than this share of the signal; a larger miss is a missing peak.
VARIATION_RANGE = 0.03
# Bands are tried in place of up to this many Gaussians. More would fit any spectrum.
MAX_VARIED = 4
# A start that lowers χ² by this factor has found a use for its new peak.
GOOD_START = 300.0


@dataclass(frozen=True)
class Family:
    name: str
    width: int
    cost: tuple[float, float]
    """-2 log of the prior odds against the first peak and against each further one, for each channel."""
    skewed: bool = False


# Quasi-particles are Lorentzian, while several peaks of the other shapes are rare and fit smooth data all too well.
# A single smooth peak is the plainest spectrum there is, and counts as much as several of the continua that it joins.
LEVELS = Family("levels", CENTRE, (0, 15))
LORENTZIAN = Family("lorentzian", LIFETIME, (0, 0))
SMOOTH = Family("peaks", VARIANCE, (-5, 7))
RATIONAL = Family("rational", LIFETIME, (0, 5), skewed=True)


@dataclass(frozen=True, eq=False)
class FamilyFit:
    family: Family
    peaks: Peaks
    weights: Array
    """Positive, as channels (K, n²). Unused for the rational family."""
    density: PoleModel | None
    """The causal poles, where the peaks are poles."""
    chi2: float
    cost: float
    """-2 log evidence, for priors of the peaks' natural size."""


def fit_family(
    search: PeakSearch, family: Family, most: int, allowed: float, start: Array | None = None
) -> FamilyFit | None:
    """The fewest peaks, up to `most`, that reach the noise. None if their χ² stays above `allowed`.

    With a `start`, no peak is added to those shapes.
    """
    search = replace(search, width=family.width, skewed=family.skewed)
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
    return made_causal(search.misfit, family, best)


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
        trial = polish(search.misfit, weighted(search.misfit, shapes, free), must_reach=min(allowed, best.chi2))
        # A variation must earn its place as a parameter does, or noise would choose among shapes that fit alike.
        if trial.chi2 < min(allowed, best.chi2 - 2):
            best = trial
    return best


def made_causal(misfit: Misfit, family: Family, fit: Peaks) -> FamilyFit | None:
    weights, density, chi2 = fit.weights, None, fit.chi2
    if family.skewed:
        density = _causal_rational(misfit, fit)
        if density is None:
            return None
        chi2 = misfit.chi2(density)
    elif misfit.size > 1:
        positive = positive_version(misfit, fit)
        fit = replace(fit, shapes=positive.shapes)
        weights, chi2 = to_channels(positive.weights), positive.chi2
    if family in (LEVELS, LORENTZIAN):
        density = exact_poles(fit.shapes, weights)
    return FamilyFit(family, fit, weights, density, chi2, chi2 + _log_volume(misfit, fit))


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


# Which families are tried, and from where.

# A free matrix weight counts as this many numbers a channel: with as many peaks as numbers, any matrix would fit.
MATRIX_WEIGHT = 1.7
# A maximum of the smooth spectrum with less than this share of the weight is a ripple.
LEAST_HUMP = 0.01
# Smooth peaks gain on the continua only with so many parameters to spare. They outnumber its maxima by at most so many.
SPARE_FREEDOM = 1.5
HIDDEN_PEAKS = 2
# Lorentzians whose tails do not show are narrow, so that levels miss the data by less than this factor in χ².
NEARLY_LEVELS = 100.0
# The best causal spectrum follows the noise too. The right poles leave at most this much more χ² for each parameter.
CLOSE_FIT = 2.5


def formula_candidates(
    misfit: Misfit, grid: GridFit, probes: Array, heights: Array, freedom: float, max_peaks: int
) -> list[Candidates]:
    """Each family that reaches the noise with fewer parameters than the `freedom` of a channel's smooth fit.

    `heights` are the smooth spectrum at the `probes`, and `grid` is the fit of the trace.
    """
    (rows, channels), (allowed, most, most_skewed) = misfit.target.shape, _limits(misfit, grid, freedom, max_peaks)
    search = PeakSearch.on(misfit, grid)
    levels = best_levels(search, most)
    fits = [made_causal(misfit, LEVELS, levels) if len(levels) and levels.chi2 < allowed else None]
    if levels.chi2 < NEARLY_LEVELS * allowed or grid.has_tails() or misfit.signed:
        fits.append(fit_family(search, LORENTZIAN, most, allowed, levels.shapes))
    if misfit.signed:  # wide peaks of opposite signs cancel to fit anything
        return [_of_family(misfit, fit, probes.real[::2], max_peaks) for fit in fits if fit is not None]
    humps = _humps(probes.real, heights)
    grown = min(_limits(misfit, grid, freedom - SPARE_FREEDOM, max_peaks)[1], len(humps) + HIDDEN_PEAKS)
    fits.append(fit_family(search, SMOOTH, grown, allowed))
    if 1 < len(humps) <= most and not (fits[-1] and len(fits[-1].peaks) <= len(humps)):
        fits.append(fit_family(search, SMOOTH, most, allowed, humps))  # growing misses a comb of narrow ones
    if grid.has_tails():  # as every pole off the axis has
        fits += _off_the_axis(search, allowed, most, most_skewed)
    found = [_of_family(misfit, fit, probes.real[::2], max_peaks) for fit in fits if fit is not None]
    many = rank_one_lorentzians(misfit, rows * channels + np.sqrt(2 * rows * channels)) if misfit.size > 2 else None
    return found if many is None or len(many.shapes) > max_peaks else [*found, _of_factors(misfit, many)]


def pole_candidates(misfit: Misfit, grid: GridFit, points: Array, freedom: float, max_peaks: int) -> list[Candidates]:
    """The same for poles off the axis alone. They must all have a width, and leave nothing but noise."""
    search = PeakSearch.on(misfit, grid)
    fits = [each for each in _off_the_axis(search, *_limits(misfit, grid, freedom, max_peaks)) if each]
    fits = [
        each for each in fits if each.peaks.shapes[:, LIFETIME].all() and each.chi2 < grid.chi2 + CLOSE_FIT * freedom
    ]
    # Far from zero, two poles can pass for one Gaussian.
    fewer = min((fit.peaks.parameters // 3 for fit in fits), default=0)
    if fewer and fit_family(search, SMOOTH, min(fewer, 2), min(fit.chi2 for fit in fits) + freedom):
        return []
    return [_of_family(misfit, fit, points, max_peaks) for fit in fits]


def _limits(misfit: Misfit, grid: GridFit, freedom: float, max_peaks: int) -> tuple[float, int, int]:
    """The χ² that a formula must reach, and the most peaks that it may have, with real and with complex residues."""
    rows, channels = misfit.target.shape
    per_peak = (1 if channels == 1 else MATRIX_WEIGHT) + 2 / channels
    most, most_skewed = (int(np.clip((freedom - 1) / each, 1, max_peaks)) for each in (per_peak, per_peak + 1))
    return min(grid.chi2, 2 * rows) + (rows + freedom) * channels, most, most_skewed


def _off_the_axis(search: PeakSearch, allowed: float, most: int, most_skewed: int) -> list[FamilyFit | None]:
    rational = fit_family(search, RATIONAL, most_skewed, allowed)
    return [rational, fit_family(search, LORENTZIAN, most, allowed, rational.peaks.shapes if rational else None)]


def _humps(x: Array, heights: Array) -> Array:
    """A Gaussian for each stretch between the minima of a spectrum."""
    starts, masses = np.append(0, np.flatnonzero(np.diff(np.sign(np.diff(heights))) > 0) + 1), heights * np.gradient(x)
    masses = masses * (heights > LEAST_HUMP * heights.max())
    mass, first, second = (np.add.reduceat(masses * x**power, starts) for power in range(3))
    heavy = mass > LEAST_HUMP * mass.sum()
    centres = first[heavy] / mass[heavy]
    return peaks_from(centres, 0, np.maximum(second[heavy] / mass[heavy] - centres**2, np.diff(x).min() ** 2))


def _of_family(misfit: Misfit, fit: FamilyFit, points: Array, max_peaks: int) -> Candidates:
    def refitted(other: Misfit) -> Peaks:
        return polish(other, weighted(other, fit.peaks.shapes, fit.peaks.free, fit.peaks.skewed))

    def member(noisy: Misfit, rng: Generator) -> Peaks:
        peaks = refitted(noisy)
        may_split = misfit.size == 1 and not peaks.skewed and 0 < len(peaks) < max_peaks
        return alternative_peaks(noisy, peaks, rng) if may_split else peaks

    def draw(which: Array, rng: Generator) -> Draws:
        noisy = [_with_fresh_noise(misfit, rng) for _ in which]
        members = [member(each, rng) for each in noisy]
        if fit.density is None:
            return Draws(lambda z: np.stack([peak_values(each.shapes, z) @ each.weights for each in members], axis=2))
        causal = (len(peaks) and made_causal(own, fit.family, peaks) for own, peaks in zip(noisy, members, strict=True))
        return Draws(poles=[(each or fit).density or fit.density for each in causal])

    def on_all_digits(exact: Misfit) -> PoleModel:
        peaks = refitted(exact)
        sharper = made_causal(exact, fit.family, peaks) if len(peaks) == len(fit.peaks) else None
        models = [each.density for each in (fit, sharper) if each is not None and each.density is not None]
        return min(models, key=exact.chi2)

    def smooth(z: Array) -> Array:
        return (peak_values(fit.peaks.shapes, z) @ fit.weights)[:, :, None]

    cost = np.array([fit.cost + np.dot(fit.family.cost, [1, len(fit.peaks) - 1]) * misfit.size**2])
    if misfit.size > 1 and fit.peaks.shapes[:, BAND].any() and max_peaks >= misfit.target.size:
        return Candidates(fit.family.name, cost, draw, None, points, _band_by_band(misfit, fit, points))
    if fit.density is None:
        return Candidates(fit.family.name, cost, draw, smooth, points)
    return Candidates(fit.family.name, cost, draw, poles=fit.density, polish=on_all_digits)


def _band_by_band(misfit: Misfit, fit: FamilyFit, points: Array) -> PoleModel:
    """Poles for each shape as a scalar, times its positive matrix: shared ones would dip below zero at the edges."""
    parts = []
    for shape, weight in zip(fit.peaks.shapes, fit.weights, strict=True):
        size = float(np.linalg.norm(weight))
        scalar = reduce_to_poles(misfit.traced(), partial(_scaled_peak, shape, size), points).density
        parts.append(PoleModel.decaying(scalar.poles, scalar.residues * from_channels(weight / size)))
    return PoleModel.sum_of(parts)


def _scaled_peak(shape: Array, size: float, z: Array) -> Array:
    return size * peak_values(shape[None], z)


def _of_factors(misfit: Misfit, fit: Factors) -> Candidates:
    def poles_of(each: Factors) -> PoleModel:
        return exact_poles(each.shapes, to_channels(each.weights))

    def draw(which: Array, rng: Generator) -> Draws:
        return Draws(poles=[poles_of(polish_factors(_with_fresh_noise(misfit, rng), fit)) for _ in which])

    def on_all_digits(exact: Misfit) -> PoleModel:
        return poles_of(polish_factors(exact, fit))

    cost = fit.chi2 + log_volume(misfit, fit)
    return Candidates(LORENTZIAN.name, np.array([cost]), draw, poles=poles_of(fit), polish=on_all_digits)


def _with_fresh_noise(misfit: Misfit, rng: Generator) -> Misfit:
    noise = rng.normal(size=misfit.data.shape)
    noise[-1] = 0
    return replace(misfit, data=misfit.data + noise)
