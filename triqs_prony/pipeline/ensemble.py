"""The members of an uncertainty ensemble: draws from the solver's posterior, or fits to the data with fresh noise."""

from dataclasses import replace

import numpy as np

from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel
from ..records.fit import Fit
from ..records.settings import Settings
from ..solvers import Solution, Solver
from ..solvers.molecule import solve_molecule
from ..solvers.quasiparticle import solve_quasiparticle
from .posing import problem_of, run_solver, signed_model, signed_samples


def has_posterior(settings: Settings, solver: Solver) -> bool:
    return solver is solve_quasiparticle and settings.refine


def posterior_models(fit: Fit, settings: Settings, seeds: list[int], solver: Solver) -> list[PoleModel]:
    """One model for each seed, at the cost of little more than one fit."""
    samples, sign = _fitted_data(fit)
    solution, _ = run_solver(solver, problem_of(samples, settings), settings)
    if solution.posterior is None:  # no spectrum was found, or levels alone
        return [alternative_model(fit, settings, seed, solve_molecule) for seed in seeds]
    return [signed_model(each, sign) for each in solution.posterior(len(seeds), np.random.default_rng(seeds))]


def alternative_model(fit: Fit, settings: Settings, seed: int, solver: Solver) -> PoleModel:
    """A model that the data allows as well as it does `fit.model`. The same arguments give the same model."""
    (samples, sign), rng = _fitted_data(fit), np.random.default_rng(seed)
    # Noise is added to the data, not to the fit, so that the members do not inherit the fit's bias.
    values, noise = samples.noise.drawn(samples.values, rng)
    problem = problem_of(replace(samples, values=values, noise=noise), settings)
    model = signed_model(fit.model, sign)
    best = Solution(model.poles, model.residues, model.constant, fit.diagnostics)
    problem = replace(problem, variant=int(rng.integers(2**32)), best=best)
    return signed_model(run_solver(solver, problem, settings)[1], sign)


def _fitted_data(fit: Fit) -> tuple[Data, int]:
    """The samples as the solver saw them, and their sign."""
    sign = int(fit.diagnostics.get("sign", 1))
    samples = signed_samples(fit.samples, sign)
    return samples.without_zero_frequency() if np.any(fit.static) else samples, sign
