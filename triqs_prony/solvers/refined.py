"""What the built-in solvers share on their default path: a matrix is split into the blocks that it shows."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ..numerics.core.arrays import Array, dagger
from ..numerics.core.blocks import find_blocks
from ..numerics.core.misfit import Misfit, compress
from ..numerics.core.model import PoleModel
from ..numerics.noise.scatter import estimate_scatter, is_exact
from .density import Fitter, no_poles, solution_of
from .interface import Problem, Solution
from .signed import fit_either_sign


def solve_refined(problem: Problem, fitter: Fitter) -> Solution:
    misfit = _misfit(problem)
    if problem.signed:
        return solution_of(misfit, fit_either_sign(misfit, problem, fitter), problem)
    frames = find_blocks(misfit.target) if misfit.size > 1 else []
    if len(frames) > 1:
        joined = _solve_blocks(problem, frames, misfit, fitter)
        if problem.max_poles is None or len(joined.poles) <= problem.max_poles:
            return joined
    return _solve_dense(problem, misfit, fitter)


def _misfit(problem: Problem) -> Misfit:
    return compress(problem.samples, problem.self_energy, symmetrize=True, signed=problem.signed)


def _solve_dense(problem: Problem, misfit: Misfit, fitter: Fitter) -> Solution:
    fit = fitter(misfit, problem) if np.sum(misfit.target**2) > 1 else no_poles(misfit.size)
    return solution_of(misfit, fit, problem)


def _solve_blocks(problem: Problem, frames: list[Array], misfit: Misfit, fitter: Fitter) -> Solution:
    solutions = []
    is_scatter = not (problem.error_given or problem.whitened) and problem.scatter is None
    whole = estimate_scatter(problem.omega, problem.values, problem.self_energy) if is_scatter else None
    for frame in frames:
        block = _block_of(problem, frame, whole)
        solutions.append(_solve_dense(block, _misfit(block), fitter))

    def joined(parts: Sequence[PoleModel]) -> PoleModel:
        poles, owners = np.unique(np.concatenate([each.poles for each in parts]), return_inverse=True)
        embedded = [frame @ each.residues @ dagger(frame) for frame, each in zip(frames, parts, strict=True)]
        residues = np.zeros((len(poles), misfit.size, misfit.size), complex)
        np.add.at(residues, owners, np.concatenate(embedded))
        if not problem.self_energy:
            return PoleModel.decaying(poles, residues)
        # The constant need not share the blocks of the rest.
        density = PoleModel.decaying(poles, residues / poles[:, None, None] if misfit.boson else residues)
        return PoleModel(poles, residues, misfit.green_function(density).constant)

    def posterior(count: int, rng: Generator) -> list[PoleModel]:
        drawn = [
            each.posterior(count, rng) if each.posterior else [own] * count
            for each, own in zip(solutions, best, strict=True)
        ]
        orders = [rng.permutation(count) for _ in drawn]  # the blocks are independent
        return [joined([each[k] for each, k in zip(drawn, picks, strict=True)]) for picks in zip(*orders, strict=True)]

    best = [PoleModel.decaying(each.poles, each.residues) for each in solutions]
    shapes = sorted({str(each.diagnostics["line_shape"]) for each in solutions if "line_shape" in each.diagnostics})
    diagnostics: dict[str, float | int | bool | str] = {"n_blocks": len(frames), "line_shape": ", ".join(shapes)}
    doubts = tuple(dict.fromkeys(doubt for each in solutions for doubt in each.doubts))
    model, draw = joined(best), posterior if any(each.posterior for each in solutions) else None
    return Solution(model.poles, model.residues, model.constant, diagnostics, doubts, posterior=draw)


def _block_of(problem: Problem, frame: Array, whole: Array | None) -> Problem:
    block = problem.samples.mapped(lambda matrices: dagger(frame) @ matrices @ frame)
    if whole is not None and np.any(block.values):  # orbitals differ in their noise
        own = estimate_scatter(block.omega, block.values, problem.self_energy)
        block = block if is_exact(own, problem.values) else block.with_error(block.error * own / whole)
    return problem.about(block)
