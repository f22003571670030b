"""The quasi-particle solver: poles below the real axis, with a spectrum that is positive everywhere."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from ..core.misfit import Misfit
from ..core.model import PoleModel
from ..errors import InputError
from .candidates.auxiliary import auxiliary_candidate
from .candidates.listing import MAX_SIGNAL_TO_NOISE, has_exact_formula, is_exact_formula, list_candidates
from .candidates.members import drawn_solutions
from .candidates.questions import find_outlier, of_unit_weight
from .candidates.rational import RATIONAL_PRECISION, rational_candidate
from .candidates.rule import Candidates, Interpolant, lowest_cost, weighted_mean
from .interface import BINDING_CHI2, POLES_BIND, Posterior, Problem, Solution
from .molecule import fit_levels, solve_molecule
from .paper import quasiparticle_as_printed
from .reduction import predicted_data, reduce_to_poles
from .splitting import misfit_of, solve_in_parts

# A continuum has failed when it misses by this share of the signal, and by this factor in χ².
FAILED_SHARE = 1e-4
CLEAR_FAILURE = 100.0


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

    posterior = solution.posterior
    if posterior and problem.self_energy:
        posterior = _with_drawn_constants(posterior, problem.data.constant_error)
    return replace(solution, posterior=posterior or as_levels, assumption="smooth")


def _with_drawn_constants(posterior: Posterior, error: float) -> Posterior:
    """Each draw has the best constant for its spectrum. That constant has an `error` of its own."""

    def drawn(count: int, rng: Generator) -> list[Solution]:
        draws = posterior(count, rng)
        shifts = error * rng.normal(size=(len(draws), len(draws[0].model.constant)))
        return [
            replace(each, constant=each.constant + np.diag(shift)) for each, shift in zip(draws, shifts, strict=True)
        ]

    return drawn


def _solve_scalar(problem: Problem) -> Solution:
    """Fit a scalar function with a positive spectrum, without one of its first points if that is an outlier."""
    if solution := _interpolated_exactly(problem):
        return solution
    exact = misfit_of(problem)
    candidates = list_candidates(exact.softened(MAX_SIGNAL_TO_NOISE), problem.max_poles)
    outliers = _early_outliers(problem, exact.softened(MAX_SIGNAL_TO_NOISE), candidates)
    if not outliers:
        return _fit_spectrum(exact, problem, candidates).mapped(exact.green_function)
    problem = problem.about(replace(problem.data, noise=replace(problem.data.noise, outliers=outliers)))
    exact = misfit_of(problem)
    solution = _fit_spectrum(exact, problem).mapped(exact.green_function)
    return replace(solution, outliers=tuple(problem.omega[list(outliers)].tolist()))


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


def _early_outliers(problem: Problem, misfit: Misfit, candidates: tuple[Candidates, ...]) -> tuple[int, ...]:
    """One of the first points, if a spectrum can follow it only at a far lower evidence."""
    noise, values = problem.data.noise, problem.values
    if noise.is_correlated or noise.inflation > 1 or noise.outliers or problem.scatter is not None:
        return ()
    index = find_outlier(misfit, candidates, float(np.abs(values - values[-1]).max()), problem.max_poles)
    return () if index is None else tuple(np.flatnonzero(problem.omega == misfit.z[index].imag).tolist())


def _fit_spectrum(exact: Misfit, problem: Problem, candidates: tuple[Candidates, ...] | None = None) -> Solution:
    # Step 1: the interpolant is the weighted mean of a few causal candidates.
    misfit = exact.softened(MAX_SIGNAL_TO_NOISE)
    candidates = list_candidates(misfit, problem.max_poles) if candidates is None else candidates
    if not candidates:
        return Solution.empty(misfit.size)
    is_weight_open = not (problem.self_energy or problem.signed or problem.moments)
    normalized = of_unit_weight(misfit, candidates, problem.max_poles) if is_weight_open else None
    misfit, candidates = normalized or (misfit, candidates)
    interpolant, posterior = weighted_mean(candidates), partial(drawn_solutions, misfit, candidates)
    if rational := _of_exact_data(misfit, problem, interpolant):
        misfit, interpolant = exact.softened(RATIONAL_PRECISION), weighted_mean([rational])
    elif rival := _through_green_function(misfit, problem, candidates):
        interpolant, posterior = weighted_mean([rival]), partial(drawn_solutions, misfit, [rival])

    fit = _as_poles(interpolant, exact, misfit, problem, posterior)
    return replace(fit, has_unit_weight=normalized is not None)


def _as_poles(
    interpolant: Interpolant, exact: Misfit, misfit: Misfit, problem: Problem, posterior: Posterior
) -> Solution:
    """Its levels and Lorentzians are poles already. Steps 2 to 4 turn the rest into poles."""
    leader = interpolant.leader
    known = leader.poles or Solution.empty(misfit.size).model
    if leader.polish and np.linalg.norm(exact.target) > MAX_SIGNAL_TO_NOISE:
        known = leader.polish(exact)
    fit = Solution.of(known, diagnostics={"line_shape": interpolant.name}, posterior=posterior)
    return fit if leader.smooth is None else _with_smooth_part(fit, interpolant, misfit, problem)


def _precision_if_exact(problem: Problem) -> float | None:
    """The relative precision of data that was computed, which is zero on frequencies. None for any other."""
    data = problem.data
    if problem.signed or not data.noise.is_exact:
        return None
    return float(data.noise.random.max() / np.abs(data.values).max()) if data.is_summary else 0.0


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
