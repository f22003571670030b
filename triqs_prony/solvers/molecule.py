"""The molecule solver: a few real poles with positive weights."""

from dataclasses import replace

import numpy as np

from ..errors import Concern
from ..numerics.candidates.either_sign import fit_envelope
from ..numerics.candidates.peak_families import exact_poles
from ..numerics.core.arrays import Array
from ..numerics.core.causal_grid import fit_grid
from ..numerics.core.misfit import Misfit
from ..numerics.core.model import PoleModel
from ..numerics.peaks.alternatives import alternative_peaks
from ..numerics.peaks.factor_fit import Factors
from ..numerics.peaks.line_shapes import CENTRE
from ..numerics.peaks.matrix_levels import best_matrix_levels
from ..numerics.peaks.peak_fit import reach
from ..numerics.peaks.peak_search import NEGLIGIBLE_SIGNAL, PeakSearch, best_levels, score
from ..numerics.peaks.undetermined import without_undetermined
from ..numerics.steps.interpolate import molecule_interpolant
from ..numerics.steps.unzip import MoleculeMap
from ..numerics.steps.weights import level_weights
from .density import BINDING_CHI2, DensityFit, no_poles
from .interface import Problem, Solution
from .printed import fit_weights, poles_by_prony
from .refined import solve_refined

# An estimated gap is this share of the lowest level, so that the interpolant's grid holds that level for sure.
GAP_MARGIN = 0.9
# Bounds the cost of the unzipping for a level at zero, relative to the first frequency.
SMALLEST_GAP = 0.05
# The levels miss when they leave this many times the χ² of noise. Bounds the cost: each revision is a fit.
REVISION_THRESHOLD = 4.0
MAX_REVISIONS = 4


def solve_molecule(problem: Problem) -> Solution:
    if not problem.refine:
        return _as_printed(problem)
    solution = solve_refined(problem, _fit_within_reach)
    if not len(solution.poles):
        return solution
    return replace(solution, diagnostics={**solution.diagnostics, "gap": float(np.abs(solution.poles).min())})


def _as_printed(problem: Problem) -> Solution:
    gap = problem.gap or _estimated_gap(problem)
    interpolant = molecule_interpolant(problem.omega, problem.values, gap, problem.self_energy)
    poles = poles_by_prony(problem, interpolant, MoleculeMap(problem.omega[-1], gap))
    solution = fit_weights(problem, np.unique(poles.real), level_weights)
    return replace(solution, diagnostics={"gap": gap})


def _estimated_gap(problem: Problem) -> float:
    lowest = np.abs(solve_refined(problem, _fit_within_reach).poles).min(initial=problem.omega[-1])
    return float(max(GAP_MARGIN * lowest, SMALLEST_GAP * problem.omega[problem.omega > 0][0]))


def _fit_within_reach(given: Misfit, problem: Problem) -> DensityFit:
    """Ask for less precision while the levels miss: they would otherwise chase what they cannot reach."""
    misfit, signal = given, float(np.linalg.norm(given.target))

    def excess(fit: DensityFit, of: Misfit) -> float:
        return of.chi2(fit.density) / of.target.size

    def misses(fit: DensityFit, of: Misfit) -> bool:
        negligible = (np.linalg.norm(of.target) * NEGLIGIBLE_SIGNAL) ** 2
        return excess(fit, of) >= REVISION_THRESHOLD * max(1, negligible) and not fit.limited

    for _ in range(MAX_REVISIONS):
        fit = fit_levels(misfit, problem)
        if not misses(fit, misfit):
            break
        misfit = misfit.softened(float(np.linalg.norm(misfit.target) / np.sqrt(excess(fit, misfit))))
    if misses(fit, given) and excess(fit, misfit) < 1 / REVISION_THRESHOLD:  # one failed search gave up too much
        closer = fit_levels(given.softened(signal / np.sqrt(excess(fit, given))), problem)
        return min(fit, closer, key=lambda each: excess(each, given))
    return fit


def fit_levels(misfit: Misfit, problem: Problem) -> DensityFit:
    """Interpolate causally on a real grid, start from Prony's poles, and polish them under positive weights."""
    gap = problem.gap or 0.0
    grid = fit_envelope(misfit) if misfit.signed else fit_grid(misfit.traced(), gap)
    if grid is None or not len(grid.weights):
        return no_poles(misfit.size)
    search = PeakSearch.on(misfit, grid, gap)
    resolvable = max(len(misfit.target) // 2 if misfit.size == 1 else len(misfit.target) - 1, 1)
    limit = min(problem.max_poles or resolvable, resolvable)
    levels = best_levels(search, limit)
    if not len(levels) or score(levels) >= np.sum(misfit.target**2):
        return no_poles(misfit.size)
    binding = misfit.target.shape[1] + BINDING_CHI2 * misfit.size
    limited = (
        len(levels) == problem.max_poles and limit < resolvable and search.grown(levels).chi2 < levels.chi2 - binding
    )
    if problem.variant is not None and len(levels) < limit:
        levels = alternative_peaks(misfit, levels, np.random.default_rng(problem.variant), gap)
    if misfit.signed:
        return DensityFit(exact_poles(levels.shapes, levels.weights), {"line_shape": "levels"}, limited)
    if misfit.size > 1:
        fit = best_matrix_levels(misfit, levels, problem.max_poles or misfit.target.size, gap)
    else:
        fit = Factors(levels.shapes, levels.free, np.arange(len(levels)), np.sqrt(levels.weights) + 0j, levels.chi2)
    doubts: tuple[str, ...] = ()
    # An ensemble's members keep such levels, to show the doubt, and so does the estimate of a gap, to be safe.
    if problem.variant is None and problem.refine:
        fit, errors = without_undetermined(misfit, fit, binding, gap)
        doubts = _position_warnings(misfit, fit, errors, problem.self_energy)
    density = PoleModel.decaying(fit.shapes[:, CENTRE], fit.weights)
    return DensityFit(density, {"line_shape": "levels"}, limited, doubts)


def _position_warnings(misfit: Misfit, fit: Factors, errors: Array, self_energy: bool) -> tuple[Concern, ...]:
    # Beside a constant, no level past the data is ever placed. What matters is their weight, which has its own check.
    errors = np.where(self_energy & (np.abs(fit.shapes[:, CENTRE]) > misfit.omega[-1]), 0, errors)
    worst = int(np.argmax(errors))
    if not errors[worst] > 1:
        return ()
    position, error = fit.shapes[worst, CENTRE], errors[worst] * reach(misfit, fit.shapes)[worst]
    remedy = "lower the noise, or read the spectrum only with an eta of that size"
    if abs(position) > misfit.omega[-1]:
        remedy = "give more frequencies, or for a self-energy set self_energy=True (--self-energy)"
    text = f"the data needs a level near {position:.3g}, but places it only to ±{error:.2g}; {remedy}"
    return (Concern(f"a level's position is undetermined: {text}", errors[worst]),)
