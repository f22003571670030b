"""The molecule solver: a few real poles with positive weights."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.causal import fit_grid
from ..core.misfit import Misfit
from ..core.model import PoleModel
from ..core.noise import FAR_BEYOND
from ..errors import Concern
from .candidates.either_sign import fit_envelope
from .candidates.formulas import exact_poles
from .interface import BINDING_CHI2, POLES_BIND, Problem, Solution
from .paper import molecule_as_printed
from .peaks.fit import CENTRE, reach
from .peaks.matrices import Factors, best_matrix_levels, without_undetermined
from .peaks.search import NEGLIGIBLE_SIGNAL, PeakSearch, alternative_peaks, best_levels, score
from .pick import pick_levels
from .splitting import solve_in_parts

# An estimated gap is this share of the lowest level, so that the interpolant's grid holds that level for sure.
GAP_MARGIN = 0.9
# Bounds the cost of the unzipping for a level at zero, relative to the first frequency.
SMALLEST_GAP = 0.05
# The levels miss when they leave this many times the χ² of noise. Bounds the cost: each revision is a fit.
REVISION_THRESHOLD = 4.0
MAX_REVISIONS = 4


def solve_molecule(problem: Problem) -> Solution:
    """The fewest sharp levels that fit."""
    if not problem.refine:
        return replace(molecule_as_printed(problem, problem.gap or _estimated_gap(problem)), assumption="levels")
    solution = _or_pick_levels(problem, solve_in_parts(problem, _fit_within_reach))
    gap = {"gap": float(np.abs(solution.poles).min())} if len(solution.poles) else {}
    return replace(solution, diagnostics={**solution.diagnostics, **gap}, assumption="levels")


def _or_pick_levels(problem: Problem, found: Solution) -> Solution:
    """Exact data may hold more levels than a search finds. The Pick pencil has them all."""
    data = problem.data
    is_free = not (problem.signed or problem.max_poles or problem.gap or data.artefacts)
    if not (is_free and data.noise.is_exact and data.statistic == "Fermion" and not data.noise.is_correlated):
        return found
    chi2 = float(np.mean(data.residual(found.model) ** 2))
    if chi2 < FAR_BEYOND**2:
        return found
    model = pick_levels(data.omega, data.values, problem.self_energy)
    is_closer = FAR_BEYOND**2 * np.mean(data.residual(model) ** 2) < chi2
    return Solution.of(model, diagnostics={"line_shape": "levels"}) if is_closer else found


def _estimated_gap(problem: Problem) -> float:
    lowest = np.abs(solve_in_parts(problem, _fit_within_reach).poles).min(initial=problem.omega[-1])
    return float(max(GAP_MARGIN * lowest, SMALLEST_GAP * problem.omega[problem.omega > 0][0]))


def _fit_within_reach(given: Misfit, problem: Problem, _: object) -> Solution:
    """Ask for less precision while the levels miss: they would otherwise chase what they cannot reach."""
    misfit, signal = given, float(np.linalg.norm(given.target))

    def excess(fit: Solution, of: Misfit) -> float:
        return of.chi2(fit.model) / of.target.size

    def misses(fit: Solution, of: Misfit) -> bool:
        negligible = (np.linalg.norm(of.target) * NEGLIGIBLE_SIGNAL) ** 2
        return excess(fit, of) >= REVISION_THRESHOLD * max(1, negligible) and len(fit.poles) != problem.max_poles

    for _revision in range(MAX_REVISIONS):
        fit = fit_levels(misfit, problem)
        if not misses(fit, misfit):
            break
        misfit = misfit.softened(float(np.linalg.norm(misfit.target) / np.sqrt(excess(fit, misfit))))
    if misses(fit, given) and excess(fit, misfit) < 1 / REVISION_THRESHOLD:  # one failed search gave up too much
        closer = fit_levels(given.softened(signal / np.sqrt(excess(fit, given))), problem)
        return min(fit, closer, key=lambda each: excess(each, given))
    return fit


def fit_levels(misfit: Misfit, problem: Problem) -> Solution:
    """Interpolate causally on a real grid, start from Prony's poles, and polish them under positive weights."""
    gap = problem.gap or 0.0
    grid = fit_envelope(misfit) if misfit.signed else fit_grid(misfit.traced(), gap)
    if grid is None or not len(grid.weights):
        return Solution.empty(misfit.size)
    search = PeakSearch.on(misfit, grid, gap)
    resolvable = max(len(misfit.target) // 2 if misfit.size == 1 else len(misfit.target) - 1, 1)
    limit = min(problem.max_poles or resolvable, resolvable)
    levels = best_levels(search, limit)
    if not len(levels) or score(levels) >= np.sum(misfit.target**2):
        return Solution.empty(misfit.size)
    binding = misfit.target.shape[1] + BINDING_CHI2 * misfit.size
    is_limited = (
        len(levels) == problem.max_poles and limit < resolvable and search.grown(levels).chi2 < levels.chi2 - binding
    )
    doubts: tuple[str, ...] = (POLES_BIND,) * is_limited
    if problem.variant is not None and len(levels) < limit:
        levels = alternative_peaks(misfit, levels, np.random.default_rng(problem.variant), gap)
    if misfit.signed:
        return Solution.of(
            exact_poles(levels.shapes, levels.weights), diagnostics={"line_shape": "levels"}, doubts=doubts
        )
    if misfit.size > 1:
        fit = best_matrix_levels(misfit, levels, problem.max_poles or misfit.target.size, gap)
    else:
        fit = Factors(levels.shapes, levels.free, np.arange(len(levels)), np.sqrt(levels.weights) + 0j, levels.chi2)
    # An ensemble's members keep such levels, to show the doubt, and so does the estimate of a gap, to be safe.
    if problem.variant is None and problem.refine:
        fit, errors = without_undetermined(misfit, fit, binding, gap)
        doubts = _position_warnings(misfit, fit, errors, problem.self_energy) + doubts
    density = PoleModel.decaying(fit.shapes[:, CENTRE], fit.weights)
    return Solution.of(density, diagnostics={"line_shape": "levels"}, doubts=doubts)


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
