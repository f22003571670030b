"""Check what a solver returned, whoever wrote it."""

import numpy as np

from ..errors import SolverError
from ..numerics.core.arrays import antihermitian_part
from ..numerics.core.data import Statistic
from ..numerics.core.model import PoleModel
from ..numerics.steps.causality import probe_points
from .interface import Problem, Solution

# Negative spectral weight below this share of the total is round-off.
NEGATIVE_SHARE = 1e-6
# Real poles are looked at this far above the axis, relative to the spectrum's extent.
PROBE_HEIGHT = 1e-6


def checked_model(solution: Solution, problem: Problem, name: str) -> PoleModel:
    """The solution as a model with sorted poles, or a `SolverError` that says what is wrong with it."""
    if not isinstance(solution, Solution):
        raise SolverError(f"the solver {name!r} returned {type(solution).__name__}, not a Solution")
    n = problem.values.shape[1]
    poles, residues, constant = (
        np.asarray(each, complex) for each in (solution.poles, solution.residues, solution.constant)
    )
    residues = residues[:, None, None] if residues.ndim == 1 and n == 1 else residues
    constant = constant * np.eye(n) if constant.ndim == 0 else constant
    if poles.ndim != 1 or residues.shape != (len(poles), n, n) or constant.shape != (n, n):
        raise SolverError(
            f"the solver {name!r} returned poles, residues and a constant of shapes {poles.shape}, {residues.shape} "
            f"and {constant.shape}; expected (d,), (d, {n}, {n}) and ({n}, {n})"
        )
    if not all(np.isfinite(each).all() for each in (poles, residues, constant)):
        raise SolverError(f"the solver {name!r} returned NaN or infinity")
    order = np.argsort(poles)
    return PoleModel(poles[order], residues[order], constant)


def causality_warnings(model: PoleModel, statistic: Statistic, signed: bool = False) -> list[str]:
    if not len(model.poles):
        return []
    if np.any(model.poles.imag > 0):
        return ["the result is not causal: the solver returned poles above the real axis"]
    if signed:
        return []
    poles = model.poles - 1j * (PROBE_HEIGHT * np.abs(model.poles).max() or 1.0) * (model.poles.imag == 0)
    residues = model.residues
    if statistic == "Boson":
        residues = residues / np.where(model.poles == 0, 1, model.poles)[:, None, None]
    if not model.poles.imag.any():
        lowest = np.linalg.eigvalsh(residues)[:, 0] - np.linalg.norm(antihermitian_part(residues), axis=(1, 2))
        negative, total = -lowest[lowest < 0].sum(), np.linalg.norm(residues, axis=(1, 2)).sum()
    else:
        x = probe_points(poles)
        levels = np.linalg.eigvalsh(PoleModel.decaying(poles, residues).spectrum(x)) * np.gradient(x)[:, None]
        negative, total = -levels[levels < 0].sum(), np.abs(levels).sum()
    if negative > NEGATIVE_SHARE * total:
        return [f"the result is not causal: {negative / total:.2g} of its spectral weight has the wrong sign"]
    return []
