"""Step 1 of the quasi-particle solver: the short list of candidates for one misfit."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array, exceeds_noise
from ...core.causal import GridFit, fit_compact_grid
from ...core.misfit import Misfit
from ...core.symmetry import common_eigenbasis
from .continuum import PRIORS, Basis, Continua, ContinuumFit, typical_freedom
from .either_sign import fit_envelope, signed_continua
from .entropy import refined_continuum
from .formulas import formula_candidates, pole_candidates
from .inverse import inverse_candidates
from .laplace import HOPELESS
from .peaks_on_continuum import cost_of_peaks, fit_peaks_on
from .rule import (
    Candidates,
    Draws,
    Functions,
    Interpolant,
    drawn_functions,
    lowest_cost,
    weighted_mean,
    with_sharpness_cost,
)

# Candidates are fitted to no more than this signal-to-noise ratio: Newton's method squares the condition number.
MAX_SIGNAL_TO_NOISE = 1e7
# The right formula misses exact data by less than this share. One that only comes close stops at that ratio.
EXACT_FORMULA = 0.2 / MAX_SIGNAL_TO_NOISE
# The spacings of `refined_continuum` in the order tried. A matrix starts at about the width of the local peak.
SPACINGS = (3.0, 1.0, 1 / 3)
# A larger matrix is given only the first, since each takes seconds.
MAX_REFINED_SIZE = 6
# Each is a fit of its own. More sharp peaks than this are left to the formulas and the finer continua.
MAX_PEAKS_ON_CONTINUUM = 3
# Poles are few if their parameters are at most this share of the numbers that the data determines.
FEW_POLES = 0.75
# These few of the priors span the range of the others.
SCREENING_PRIORS = PRIORS[[0, 1, 5, 6, 12, 16, 17, 19]]


@dataclass(frozen=True, eq=False)
class Listing:
    """The candidates so far, and what the smooth ones among them show."""

    candidates: tuple[Candidates, ...]
    probes: Array
    heights: Array
    """-Im tr F at the complex `probes`."""
    freedom: float
    """How many numbers of one channel the data determines."""
    channels: int = 1

    def with_rivals(self, *rivals: Candidates | None) -> "Listing":
        judged = [with_sharpness_cost(each, self.probes, self.heights, self.channels) for each in rivals if each]
        return replace(self, candidates=(*self.candidates, *judged))


def list_candidates(misfit: Misfit, max_poles: int | None = None) -> tuple[Candidates, ...]:
    """Continua, their inverses, continua under sharp peaks, and formulas. None at all for noise alone."""
    max_poles = max_poles or misfit.target.size
    if misfit.signed:
        return _of_either_sign(misfit, max_poles)
    grid = fit_compact_grid(misfit.traced())
    if grid is None:
        return ()
    if misfit.size > 1:
        listing, fit = _coupled_elements(misfit, grid), None
    elif few := _few_poles(misfit, grid, basis := Basis.around(grid, misfit), max_poles):
        return few
    else:
        listing, fit = _processes(misfit, basis)
    formulas = formula_candidates(misfit, grid, listing.probes, listing.heights, listing.freedom, max_poles)
    # The other free shapes are left out where they could get no weight.
    if fit and lowest_cost(listing.with_rivals(*formulas).candidates) > fit.least_cost - HOPELESS:
        listing = _with_peaks(_with_variants(listing, fit, misfit, grid), fit, misfit, max_poles)
    return listing.with_rivals(*formulas).candidates


def plain_continua(misfit: Misfit) -> tuple[Candidates, ...]:
    """The Gaussian processes of a scalar alone, which tell quickly whether a whole list is worth making."""
    grid = None if misfit.signed else fit_compact_grid(misfit)
    return (
        ()
        if grid is None
        else (Continua.on(misfit, Basis.around(grid, misfit), SCREENING_PRIORS).fitted().as_candidates(),)
    )


def _few_poles(misfit: Misfit, grid: GridFit, basis: Basis, max_poles: int) -> tuple[Candidates, ...]:
    """Quasi-particle poles, if so few fit that no free shape could get weight beside them."""
    if not grid.has_tails():
        return ()
    return tuple(pole_candidates(misfit, grid, basis.points, FEW_POLES * typical_freedom(misfit, basis), max_poles))


def has_exact_formula(misfit: Misfit, smooth: Interpolant, max_poles: int | None) -> bool:
    """Whether a few peaks are the formula of a scalar's exact data, whose spectrum is about `smooth`."""
    if (grid := fit_compact_grid(misfit)) is None:
        return False
    basis = Basis.around(grid, misfit)
    probes, most = basis.subdivided(2), max_poles or misfit.target.size
    found = formula_candidates(misfit, grid, probes, smooth.heights(probes), typical_freedom(misfit, basis), most)
    return any(is_exact_formula(misfit, weighted_mean([each])) for each in found)


def is_exact_formula(misfit: Misfit, best: Interpolant) -> bool:
    """Whether this is the formula of exact data, and does not only come close."""
    miss = np.linalg.norm(best.left_over(misfit))
    return best.name != "continuum" and bool(miss < EXACT_FORMULA * np.linalg.norm(misfit.target))


def _of_either_sign(misfit: Misfit, max_poles: int) -> tuple[Candidates, ...]:
    grid = fit_envelope(misfit)
    if grid is None:
        return ()
    basis = Basis.around(grid, misfit)
    (smooth, sizes, freedom), probes = signed_continua(misfit, basis), basis.subdivided(2)
    listing = Listing((smooth,), probes, -basis.values(probes).imag @ sizes, freedom)
    return listing.with_rivals(
        *formula_candidates(misfit, grid, probes, listing.heights, freedom, max_poles)
    ).candidates


def _processes(misfit: Misfit, basis: Basis) -> tuple[Listing, ContinuumFit]:
    fit = Continua.on(misfit, basis).fitted()
    direct, probes = (fit.as_candidates(),), basis.subdivided(2)
    return Listing(direct, probes, weighted_mean(direct).heights(probes), fit.freedom), fit


def _with_variants(listing: Listing, fit: ContinuumFit, misfit: Misfit, grid: GridFit) -> Listing:
    """With finer continua if the Gaussian processes miss, and with the inverses."""
    basis, direct = fit.models.basis, listing.candidates
    if exceeds_noise(fit.chi2 - grid.chi2, listing.freedom / 2):
        # Their default is a fit to the same data, which must not come free.
        least = len(misfit.target) + fit.least_cost
        finer = _refinements(misfit, basis, SPACINGS[1:], np.eye(1), {0: direct})
        direct += tuple(replace(each, cost=np.maximum(each.cost, least)) for each in finer)
        listing = replace(listing, candidates=direct, heights=weighted_mean(direct).heights(listing.probes))
    return listing.with_rivals(inverse_candidates(misfit, weighted_mean(direct).smooth, basis, lowest_cost(direct)))


def _with_peaks(listing: Listing, smooth: ContinuumFit, misfit: Misfit, max_poles: int) -> Listing:
    to_beat = lowest_cost(listing.candidates)
    found = fit_peaks_on(smooth, min(MAX_PEAKS_ON_CONTINUUM, max_poles - 1), to_beat)
    if found is None or (found[2] > to_beat and not exceeds_noise(smooth.chi2, len(misfit.target))):
        return listing
    fit, peaks, cost = found
    # What lies under the peaks gets its own extent, and the mean over all priors.
    rest = misfit.without(peaks)
    grid = fit_compact_grid(rest)
    if grid is None:
        return listing
    continua = _with_variants(*_processes(rest, Basis.around(grid, rest)), rest, grid).candidates
    under, cost = weighted_mean(continua), min(cost, lowest_cost(continua) + cost_of_peaks(fit))

    def draw(which: Array, rng: Generator) -> Draws:
        return fit.draw(which + fit.best, rng)

    rival = Candidates("continuum", np.array([cost]), draw, lambda z: under.smooth(z)[:, :, None], under.points, peaks)
    return listing.with_rivals(rival)


def _free_shapes(misfit: Misfit, grid: GridFit) -> Listing:
    listing, fit = _processes(misfit, Basis.around(grid, misfit))
    return _with_peaks(_with_variants(listing, fit, misfit, grid), fit, misfit, len(misfit.target))


def _coupled_elements(misfit: Misfit, grid: GridFit) -> Listing:
    """A matrix's diagonal elements are scalars, in the basis that is closest to making it diagonal."""
    frame = common_eigenbasis(misfit.target)
    elements = [misfit.along(vector) for vector in frame.T]
    grids = [fit_compact_grid(each) for each in elements]
    listings = {
        index: _free_shapes(each, own)
        for index, (each, own) in enumerate(zip(elements, grids, strict=True))
        if own is not None
    }
    listings = listings or dict.fromkeys(range(misfit.size), _free_shapes(misfit.traced(), grid))  # all are faint
    basis, spacings = Basis.around(grid, misfit), SPACINGS[: 1 if misfit.size > MAX_REFINED_SIZE else 2]
    coupled = _refinements(misfit, basis, spacings, frame, {index: each.candidates for index, each in listings.items()})
    probes, freedom = basis.subdivided(2), max(each.freedom for each in listings.values())
    heights = sum(weighted_mean(each.candidates).heights(probes) for each in listings.values())
    return Listing(tuple(coupled), probes, np.asarray(heights), freedom, misfit.size**2)


def _refinements(
    misfit: Misfit, basis: Basis, spacings: tuple[float, ...], frame: Array, elements: dict[int, tuple[Candidates, ...]]
) -> list[Candidates]:
    """Ever finer continua about the candidates of the diagonal `elements`, until one reaches the noise."""
    means = {index: weighted_mean(each) for index, each in elements.items()}

    def diagonal(z: Array) -> Array:
        values = np.zeros((len(z), misfit.size), complex)
        for index, mean in means.items():
            values[:, index] = mean.smooth(z)[:, 0] + (mean.leader.poles(z)[:, 0, 0] if mean.leader.poles else 0)
        return values

    def deviations(count: int, rng: Generator) -> Functions:
        draws = {index: drawn_functions(each, count, rng) for index, each in elements.items()}

        def values(z: Array) -> Array:
            found = np.zeros((len(z), misfit.size, count), complex)
            for index, drawn in draws.items():
                found[:, index] = drawn(z)
            return found - diagonal(z)[:, :, None]

        return values

    found = []
    for spacing in spacings:
        continuum, chi2 = refined_continuum(misfit, basis, spacing, frame, diagonal, deviations)
        found.append(continuum)
        if not exceeds_noise(chi2, misfit.target.size):
            break
    return found
