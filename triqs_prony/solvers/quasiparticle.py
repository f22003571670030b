"""The quasi-particle solver: poles below the real axis, with a spectrum that is positive everywhere."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics.candidates.listing import MAX_SIGNAL_TO_NOISE, list_candidates
from ..numerics.candidates.outlier import find_outlier
from ..numerics.candidates.posterior import drawn_models
from ..numerics.candidates.rational import SIGNAL_TO_NOISE, rational_candidate
from ..numerics.candidates.rule import Candidates, Interpolant, lowest_cost, weighted_mean
from ..numerics.candidates.unit_weight import of_unit_weight
from ..numerics.core.arrays import Array
from ..numerics.core.misfit import Misfit, compress
from ..numerics.core.model import PoleModel
from ..numerics.noise.scatter import was_computed
from ..numerics.steps.interpolate import inverse_spline
from ..numerics.steps.reduction import predicted_data, reduce_to_poles
from ..numerics.steps.unzip import QuasiparticleMap
from ..numerics.steps.weights import quasiparticle_weights
from .density import BINDING_CHI2, DensityFit, no_poles
from .interface import Problem, Solution
from .molecule import fit_levels
from .printed import fit_weights, poles_by_prony
from .refined import solve_refined

# A continuum has failed when it misses by this share of the signal, and by this factor in χ².
FAILED_SHARE = 1e-4
CLEAR_FAILURE = 100.0
# A systematic error moves few of the compressed rows, so the continua leave less χ² than this in each, unless strained.
STRAINED_CHI2 = 0.3
# An error so many times larger lowers Occam's factor by about 0.7 a row. A larger fall shows strain.
MARGIN = 3.0
STRAINED_COST = 1.0
# The right formula misses exact data by less than this share. One that only comes close stops at `MAX_SIGNAL_TO_NOISE`.
EXACT_FORMULA = 0.2 / MAX_SIGNAL_TO_NOISE


def solve_quasiparticle(problem: Problem) -> Solution:
    if not problem.refine:
        return _as_printed(problem)
    error = _error_with_outlier(problem) if problem.scatter is None else _error_with_margin(problem)
    solution = solve_refined(problem if error is None else replace(problem, error=error), _fit_spectrum)
    solution = replace(solution, error=error)
    if problem.variant is None or solution.posterior is None:
        return solution
    (drawn,) = solution.posterior(1, np.random.default_rng(problem.variant))
    return replace(solution, poles=drawn.poles, residues=drawn.residues, constant=drawn.constant)


def _error_with_outlier(problem: Problem) -> Array | None:
    """An error that frees one of a noisy scalar's first points, if only a contorted spectrum can follow that."""
    values, largest = problem.values, float(np.abs(problem.values).max())
    is_plain = not (problem.whitened or problem.signed or problem.inflation > 1)
    if values.shape[1] > 1 or not is_plain or problem.error.max() == largest:
        return None
    misfit = compress(problem.samples, problem.self_energy, symmetrize=True).softened(MAX_SIGNAL_TO_NOISE)
    index = find_outlier(misfit, float(np.abs(values - values[-1]).max()), problem.max_poles)
    return None if index is None else np.where(problem.omega == misfit.z[index].imag, largest, problem.error)


def _error_with_margin(problem: Problem) -> Array | None:
    """A larger error for a scalar with a systematic one, if the candidates must strain to follow the data.

    That error was measured by levels, which absorb more of it than any plausible spectrum does.
    """
    assert problem.scatter is not None
    if problem.values.shape[1] > 1 or problem.signed or was_computed(problem.samples, problem.scatter):
        return None

    def listed(error: Array) -> tuple[Misfit, tuple[Candidates, ...]]:
        misfit = compress(problem.samples.with_error(error), problem.self_energy, True).softened(MAX_SIGNAL_TO_NOISE)
        return misfit, list_candidates(misfit, problem.max_poles)

    error, (misfit, candidates) = problem.error, listed(problem.error)
    while candidates and np.mean(weighted_mean(candidates[:1]).left_over(misfit) ** 2) > STRAINED_CHI2:
        softer, rivals = listed(MARGIN * error)
        if lowest_cost(candidates) - lowest_cost(rivals) < STRAINED_COST * len(misfit.target):
            break
        error, misfit, candidates = MARGIN * error, softer, rivals
    return None if error is problem.error else error


def _as_printed(problem: Problem) -> Solution:
    omega, values = problem.omega[problem.omega > 0], problem.values[problem.omega > 0]
    poles = poles_by_prony(problem, inverse_spline(omega, values), QuasiparticleMap(omega[0], omega[-1]))
    return fit_weights(problem, poles[poles.imag < 0], quasiparticle_weights)


def _fit_spectrum(exact: Misfit, problem: Problem) -> DensityFit:
    # Step 1: the interpolant is the weighted mean of a few causal candidates.
    misfit = exact.softened(MAX_SIGNAL_TO_NOISE)
    candidates = list_candidates(misfit, problem.max_poles)
    if not candidates:
        return no_poles(misfit.size)
    diagnostics: dict[str, float | int | bool | str] = {}
    is_weight_open = not (problem.self_energy or problem.signed or problem.moments)
    if is_weight_open and (normalized := of_unit_weight(misfit, candidates, problem.max_poles)):
        (misfit, candidates), diagnostics["unit_weight"] = normalized, True
    interpolant, draw = weighted_mean(candidates), partial(drawn_models, misfit, candidates)
    if rational := _of_exact_data(misfit, problem, interpolant):
        misfit, interpolant = exact.softened(SIGNAL_TO_NOISE), weighted_mean([rational])

    # Its levels and Lorentzians are poles already. Steps 2 to 4 turn the rest into poles.
    leader = interpolant.leader
    known = leader.poles or no_poles(misfit.size).density
    if leader.polish and np.linalg.norm(exact.target) > MAX_SIGNAL_TO_NOISE:
        known = leader.polish(exact)
    fit = DensityFit(known, {"line_shape": interpolant.name, **diagnostics}, draw=draw)
    return fit if leader.smooth is None else _with_smooth_part(fit, interpolant, misfit, problem)


def _of_exact_data(misfit: Misfit, problem: Problem, best: Interpolant) -> Candidates | None:
    """The rational interpolant of exact data, unless the `best` candidate is the data's own formula."""
    scatter = problem.error if problem.scatter is None else problem.scatter
    if problem.signed or problem.values.shape[1] != misfit.size or not was_computed(problem.samples, scatter):
        return None
    if best.name != "continuum" and np.linalg.norm(best.left_over(misfit)) < EXACT_FORMULA * np.linalg.norm(
        misfit.target
    ):
        return None
    precision = float(scatter.max() / np.abs(problem.values).max()) if problem.samples.is_summary else 0.0
    return rational_candidate(misfit.softened(SIGNAL_TO_NOISE), problem.values, precision, best)


def _with_smooth_part(fit: DensityFit, interpolant: Interpolant, misfit: Misfit, problem: Problem) -> DensityFit:
    rest = misfit.without(fit.density)
    # The poles need be no more faithful to the interpolant than it is to the data.
    miss = np.sqrt(np.mean((predicted_data(rest, interpolant.smooth) - rest.target) ** 2))
    rest = rest.softened(float(np.linalg.norm(rest.target) / max(miss, 1)))
    room = problem.max_poles and problem.max_poles - len(fit.density.poles)
    reduction = reduce_to_poles(rest, interpolant.smooth, interpolant.points, room)
    limited = reduction.deviation > BINDING_CHI2 * misfit.size**2 and len(reduction.density.poles) == room
    fit = replace(fit, density=PoleModel.sum_of([fit.density, reduction.density]), limited=limited)
    return fit if limited else _or_levels(misfit, problem, fit)


def _or_levels(misfit: Misfit, problem: Problem, fit: DensityFit) -> DensityFit:
    """Many sharp levels defeat a continuum. Levels fit any spectrum, so they are taken only if it clearly failed."""
    chi2 = misfit.chi2(fit.density)
    if chi2 < max(CLEAR_FAILURE * misfit.target.size, FAILED_SHARE**2 * np.sum(misfit.target**2)):
        return fit
    if misfit.size > 1 and _fit_spectrum(misfit.traced(), problem).density.poles.imag.all():
        return fit  # the trace shows no level, so it is the matrix fit that fell short
    levels = fit_levels(misfit, problem)
    if CLEAR_FAILURE * misfit.chi2(levels.density) > chi2:
        return fit
    doubt = (
        "no smooth spectrum fits: the data was fitted by sharp levels, which may stand for a continuum in part; "
        "if the spectrum is discrete, choose solver='molecule' (--solver molecule)"
    )
    return replace(levels, doubts=(doubt, *levels.doubts))
