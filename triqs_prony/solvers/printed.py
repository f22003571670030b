"""What the two solvers share when they run as printed (``refine=False``)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import SolverError
from ..numerics.core.arrays import Array
from ..numerics.core.misfit import Misfit, compress
from ..numerics.core.model import PoleModel
from ..numerics.core.noise import Noise
from ..numerics.steps.prony import prony_poles
from ..numerics.steps.unzip import Unzipping, fourier_coefficients
from .density import DensityFit, solution_of
from .interface import Problem, Solution

# The paper leaves d_max to the user. This is about three times the poles of its own examples.
DEFAULT_MAX_POLES = 16


def poles_by_prony(problem: Problem, interpolant: Callable[[Array], Array], unzipping: Unzipping) -> Array:
    """Steps 2 and 3: unzip, take Fourier coefficients, and map Prony's poles back."""
    max_poles = problem.max_poles or DEFAULT_MAX_POLES
    coefficients = fourier_coefficients(interpolant, unzipping, 2 * max_poles)
    noise = np.sqrt(np.mean(problem.error**2) / np.mean(np.abs(problem.values) ** 2))  # the paper's σ
    return unzipping.to_z(prony_poles(coefficients, max_poles, float(noise)))


def fit_weights(problem: Problem, poles: Array, weights: Callable[[Misfit, Array], Array]) -> Solution:
    """Step 4, with every frequency weighted alike."""
    if not len(poles):
        raise SolverError("Prony's method as printed found no causal pole in this data; use refine=True")
    flat = np.full(len(problem.omega), np.sqrt(np.mean(problem.error**2)))
    misfit = compress(replace(problem.samples, noise=Noise(flat)), problem.self_energy)
    residues = weights(misfit, poles)
    used = np.any(residues != 0, axis=(1, 2))
    fit = DensityFit(PoleModel.decaying(poles[used], residues[used]))
    return solution_of(misfit, fit, problem)
