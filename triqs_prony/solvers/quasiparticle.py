"""The quasi-particle solver: poles below the real axis, with a spectrum that is positive everywhere."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from ..core.arrays import Array
from ..core.misfit import Misfit
from ..core.model import PoleModel
from ..errors import InputError
from ..noise.scatter import was_computed
from .candidates.auxiliary import auxiliary_candidate
from .candidates.listing import MAX_SIGNAL_TO_NOISE, has_exact_formula, is_exact_formula, list_candidates
from .candidates.members import drawn_solutions
from .candidates.questions import find_outlier, of_unit_weight
from .candidates.rational import RATIONAL_PRECISION, rational_candidate
from .candidates.rule import Candidates, Interpolant, lowest_cost, weighted_mean
from .interface import BINDING_CHI2, POLES_BIND, Problem, Solution
from .molecule import fit_levels, solve_molecule
from .paper import quasiparticle_as_printed
from .reduction import predicted_data, reduce_to_poles
from .splitting import misfit_of, solve_in_parts

# A continuum has failed when it misses by this share of the signal, and by this factor in χ².
FAILED_SHARE = 1e-4
CLEAR_FAILURE = 100.0
# A systematic error moves few of the compressed rows, so the continua leave less χ² than this in each, unless strained.
STRAINED_CHI2 = 0.3
# An error so many times larger lowers Occam's factor by about 0.7 a row. A larger fall shows strain.
WIDENING = 3.0
STRAINED_COST = 1.0


def solve_quasiparticle(problem: Problem) -> Solution:
    """The mean of causal candidates, reduced to poles, with the posterior that they span."""
    if problem.gap is not None:
        raise InputError("gap is a setting of the molecule solver; choose that solver or leave gap out")
    if not problem.refine:
        return replace(quasiparticle_as_printed(problem), assumption="smooth")
    is_scalar = problem.values.shape[1] == 1 and not problem.signed
    solution = _solve_scalar(problem) if is_scalar else solve_in_parts(problem, _fit_spectrum)
    if problem.variant is not None and solution.posterior:
        solution = solution.with_model(solution.posterior(1, np.random.default_rng(problem.variant))[0].model)

    def as_levels(count: int, rng: Generator) -> list[Solution]:
        return [solve_molecule(problem.redrawn(rng)) for _ in range(count)]

    return replace(solution, posterior=solution.posterior or as_levels, assumption="smooth")


class _Search:
    """The candidates for a scalar at one error."""

    def __init__(self, problem: Problem, error: Array) -> None:
        self.problem = replace(problem, error=error)
        self.exact = misfit_of(self.problem)
        self.misfit = self.exact.softened(MAX_SIGNAL_TO_NOISE)
        self.candidates = list_candidates(self.misfit, problem.max_poles)


def _solve_scalar(problem: Problem) -> Solution:
    """Causality has judged the noise, but only the evidence can tell that a causal spectrum is contorted."""
    if solution := _interpolated_exactly(problem):
        return solution
    first = _Search(problem, problem.error)
    search = _with_outlier(first) if problem.scatter is None else _with_margin(first, problem.scatter)
    solution = _fit_spectrum(search.exact, search.problem, search.candidates).mapped(search.exact.green_function)
    return solution if search is first else replace(solution, error=search.problem.error)


def _interpolated_exactly(problem: Problem) -> Solution | None:
    """For exact data that its rational interpolant settles. The other candidates are then listed only for a band."""
    if (precision := _precision_if_exact(problem)) is None:
        return None
    exact = misfit_of(problem)
    misfit, softer = exact.softened(MAX_SIGNAL_TO_NOISE), exact.softened(RATIONAL_PRECISION)
    rational = rational_candidate(softer, problem.values, precision, None)
    if rational is None or has_exact_formula(misfit, weighted_mean([rational]), problem.max_poles):
        return None

    def posterior(count: int, rng: Generator) -> list[Solution]:
        return drawn_solutions(misfit, list_candidates(misfit, problem.max_poles), count, rng)

    return _as_poles(weighted_mean([rational]), exact, softer, problem, posterior).mapped(exact.green_function)


def _with_outlier(search: _Search) -> _Search:
    """With one of the first points left free, if only a contorted spectrum can follow it."""
    problem, values = search.problem, search.problem.values
    largest = float(np.abs(values).max())
    if problem.whitened or problem.inflation > 1 or problem.error.max() == largest:
        return search
    index = find_outlier(search.misfit, search.candidates, float(np.abs(values - values[-1]).max()), problem.max_poles)
    if index is None:
        return search
    return _Search(problem, np.where(problem.omega == search.misfit.z[index].imag, largest, problem.error))


def _with_margin(search: _Search, scatter: Array) -> _Search:
    """With a larger systematic error, while the candidates must strain to follow the data.

    That error was measured by levels, which absorb more of it than any plausible spectrum does.
    """
    while search.candidates and not was_computed(search.problem.data, scatter):
        if np.mean(weighted_mean(search.candidates[:1]).left_over(search.misfit) ** 2) <= STRAINED_CHI2:
            break
        softer = _Search(search.problem, WIDENING * search.problem.error)
        if lowest_cost(search.candidates) - lowest_cost(softer.candidates) < STRAINED_COST * len(search.misfit.target):
            break
        search = softer
    return search


def _fit_spectrum(exact: Misfit, problem: Problem, candidates: tuple[Candidates, ...] | None = None) -> Solution:
    # Step 1: the interpolant is the weighted mean of a few causal candidates.
    misfit = exact.softened(MAX_SIGNAL_TO_NOISE)
    candidates = list_candidates(misfit, problem.max_poles) if candidates is None else candidates
    if not candidates:
        return Solution.empty(misfit.size)
    diagnostics = {}
    is_weight_open = not (problem.self_energy or problem.signed or problem.moments)
    if is_weight_open and (normalized := of_unit_weight(misfit, candidates, problem.max_poles)):
        (misfit, candidates), diagnostics["unit_weight"] = normalized, True
    interpolant, posterior = weighted_mean(candidates), partial(drawn_solutions, misfit, candidates)
    if rational := _of_exact_data(misfit, problem, interpolant):
        misfit, interpolant = exact.softened(RATIONAL_PRECISION), weighted_mean([rational])
    elif rival := _through_green_function(misfit, problem, candidates):
        interpolant, posterior = weighted_mean([rival]), partial(drawn_solutions, misfit, [rival])

    fit = _as_poles(interpolant, exact, misfit, problem, posterior)
    return replace(fit, diagnostics={**fit.diagnostics, **diagnostics})


def _as_poles(interpolant: Interpolant, exact: Misfit, misfit: Misfit, problem: Problem, posterior: Any) -> Solution:
    """Its levels and Lorentzians are poles already. Steps 2 to 4 turn the rest into poles."""
    leader = interpolant.leader
    known = leader.poles or Solution.empty(misfit.size).model
    if leader.polish and np.linalg.norm(exact.target) > MAX_SIGNAL_TO_NOISE:
        known = leader.polish(exact)
    fit = Solution.of(known, diagnostics={"line_shape": interpolant.name}, posterior=posterior)
    return fit if leader.smooth is None else _with_smooth_part(fit, interpolant, misfit, problem)


def _precision_if_exact(problem: Problem) -> float | None:
    """The relative precision of data that was computed, which is zero on frequencies. None for any other."""
    scatter = problem.error if problem.scatter is None else problem.scatter
    if problem.signed or not was_computed(problem.data, scatter):
        return None
    return float(scatter.max() / np.abs(problem.values).max()) if problem.data.is_summary else 0.0


def _of_exact_data(misfit: Misfit, problem: Problem, best: Interpolant) -> Candidates | None:
    """The rational interpolant of exact data, unless the `best` candidate is the data's own formula."""
    precision = _precision_if_exact(problem)
    if precision is None or problem.values.shape[1] != misfit.size or is_exact_formula(misfit, best):
        return None
    return rational_candidate(misfit.softened(RATIONAL_PRECISION), problem.values, precision, best)


def _through_green_function(misfit: Misfit, problem: Problem, direct: tuple[Candidates, ...]) -> Candidates | None:
    """The auxiliary candidate of a self-energy, if it wins. It has a pole, so it is taken whole or not at all."""
    if not problem.self_energy or misfit.boson or problem.signed or problem.values.shape[1] != misfit.size:
        return None
    rival = auxiliary_candidate(misfit, problem.data, direct)
    return rival if rival and lowest_cost([rival]) < lowest_cost(direct) else None


def _with_smooth_part(fit: Solution, interpolant: Interpolant, misfit: Misfit, problem: Problem) -> Solution:
    rest = misfit.without(fit.model)
    # The poles need be no more faithful to the interpolant than it is to the data.
    miss = np.sqrt(np.mean((predicted_data(rest, interpolant.smooth) - rest.target) ** 2))
    rest = rest.softened(float(np.linalg.norm(rest.target) / max(miss, 1)))
    room = problem.max_poles and problem.max_poles - len(fit.poles)
    reduction = reduce_to_poles(rest, interpolant.smooth, interpolant.points, room)
    limited = reduction.deviation > BINDING_CHI2 * misfit.size**2 and len(reduction.density.poles) == room
    fit = fit.with_model(PoleModel.sum_of([fit.model, reduction.density]))
    return replace(fit, doubts=(POLES_BIND,)) if limited else _or_levels(misfit, problem, fit)


def _or_levels(misfit: Misfit, problem: Problem, fit: Solution) -> Solution:
    """Many sharp levels defeat a continuum. Levels fit any spectrum, so they are taken only if it clearly failed."""
    chi2 = misfit.chi2(fit.model)
    if chi2 < max(CLEAR_FAILURE * misfit.target.size, FAILED_SHARE**2 * np.sum(misfit.target**2)):
        return fit
    if misfit.size > 1 and _fit_spectrum(misfit.traced(), problem).poles.imag.all():
        return fit  # the trace shows no level, so it is the matrix fit that fell short
    levels = fit_levels(misfit, problem)
    if CLEAR_FAILURE * misfit.chi2(levels.model) > chi2:
        return fit
    doubt = (
        "no smooth spectrum fits: the data was fitted by sharp levels, which may stand for a continuum in part; "
        "if the spectrum is discrete, choose solver='molecule' (--solver molecule)"
    )
    return replace(levels, doubts=(doubt, *levels.doubts))
