"""Pose the problem to a solver, in TRIQS's sign convention and with any symmetry, and take its answer back."""

from dataclasses import replace

import numpy as np

from ..errors import SolverError
from ..numerics.core.arrays import Array, hermitian_part
from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel
from ..numerics.core.symmetry import symmetric_part, with_mirror_image, with_paired_poles
from ..records.settings import Settings
from ..solvers import Problem, Solution, Solver
from ..solvers.vetting import causality_warnings, checked_model


def signed_samples(samples: Data, sign: int) -> Data:
    return samples if sign == 1 else samples.mapped(np.negative)


def signed_model(model: PoleModel, sign: int) -> PoleModel:
    return model if sign == 1 else PoleModel(model.poles, -model.residues, -model.constant)


def as_posed(samples: Data, settings: Settings) -> Data:
    return symmetric_part(samples, settings.self_energy) if settings.symmetric else samples


def problem_of(samples: Data, settings: Settings, scatter: Array | None = None) -> Problem:
    return Problem(
        samples.omega.copy(), samples.values, samples.error, samples.statistic, settings.self_energy,
        settings.max_poles, settings.refine, settings.gap, signed=settings.signed, scatter=scatter,
    ).about(as_posed(samples, settings))  # fmt: skip


def run_solver(solver: Solver, problem: Problem, settings: Settings) -> tuple[Solution, PoleModel]:
    try:
        solution = solver(problem)
    except (np.linalg.LinAlgError, ArithmeticError) as failure:
        raise SolverError(f"the solver {settings.solver!r} failed on this data ({failure})") from failure
    model = checked_model(solution, problem, settings.solver)
    if not settings.symmetric or not len(model.poles):
        return solution, model
    model, posterior = _symmetric_model(model, problem), solution.posterior
    if problem.max_poles and problem.max_poles > 1 and len(model.poles) > (settings.max_poles or np.inf):
        return run_solver(solver, replace(problem, max_poles=problem.max_poles // 2), settings)
    if posterior is not None:
        solution = replace(solution, posterior=lambda *args: [_symmetric_draw(m, problem) for m in posterior(*args)])
    return solution, model


def _symmetric_draw(model: PoleModel, problem: Problem) -> PoleModel:
    """A fermion's constant was drawn to make up for the odd part of its spectrum, so it takes that part's place."""
    is_boson = problem.statistic == "Boson"
    if problem.self_energy and not is_boson and not problem.samples.is_summary:
        model = replace(model, constant=hermitian_part(model(1j * problem.omega[0])))
    return with_mirror_image(model, is_boson)


def _symmetric_model(model: PoleModel, problem: Problem) -> PoleModel:
    """Symmetric data gives nearly symmetric poles. They are paired up if that loses nothing, and else doubled."""
    is_boson = problem.statistic == "Boson"
    doubled, paired = with_mirror_image(model, is_boson), with_paired_poles(model, is_boson)
    if paired is None or causality_warnings(paired, problem.statistic, problem.signed):
        return doubled
    chi2_doubled, chi2_paired = (np.sum(problem.samples.residual(each) ** 2) for each in (doubled, paired))
    return paired if chi2_paired < chi2_doubled + model.constant.size else doubled
