"""What the built-in solvers share: a matrix is split into the blocks that it shows, and a signed one into scalars."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..core.arrays import Array, channel_basis, dagger, exceeds_noise, live_directions
from ..core.causal import fit_compact_grid
from ..core.misfit import Misfit, compress
from ..core.model import PoleModel
from ..core.symmetry import find_blocks
from ..noise.scatter import estimate_scatter, is_exact
from .candidates.listing import MAX_SIGNAL_TO_NOISE, list_candidates
from .candidates.rule import Candidates, lowest_cost
from .interface import Problem, Solution

# From a misfit, its problem and any candidates that are listed for it, to the density B of `Misfit`.
Fitter: TypeAlias = Callable[[Misfit, Problem, tuple[Candidates, ...] | None], Solution]
# -2 log of the prior odds against each reading with a positive density: most off-diagonal elements have none.
ONE_SIGN_COST = 6.0


def misfit_of(problem: Problem) -> Misfit:
    """The compressed χ², without any part that breaks the symmetry ω → -ω by noise alone."""
    return compress(problem.data, problem.self_energy, symmetrize=True, signed=problem.signed)


def solve_in_parts(problem: Problem, fitter: Fitter) -> Solution:
    """The solution for G, from that of the `fitter` for each independent part."""
    misfit = misfit_of(problem)
    if problem.signed:
        return _fit_channels(misfit, problem, fitter).mapped(misfit.green_function)
    frames = find_blocks(misfit.target) if misfit.size > 1 else []
    if len(frames) > 1:
        joined = _solve_blocks(problem, frames, misfit, fitter)
        if problem.max_poles is None or len(joined.poles) <= problem.max_poles:
            return joined
    return _solve_dense(problem, misfit, fitter)


def _solve_dense(problem: Problem, misfit: Misfit, fitter: Fitter) -> Solution:
    fit = fitter(misfit, problem, None) if np.sum(misfit.target**2) > 1 else Solution.empty(misfit.size)
    return fit.mapped(misfit.green_function)


def _solve_blocks(problem: Problem, frames: list[Array], misfit: Misfit, fitter: Fitter) -> Solution:
    is_scatter = not (problem.error_given or problem.whitened) and problem.scatter is None
    whole = estimate_scatter(problem.omega, problem.values, problem.self_energy) if is_scatter else None
    blocks = [_block_of(problem, frame, whole) for frame in frames]

    def embedded(parts: Sequence[Solution]) -> PoleModel:
        poles, owners = np.unique(np.concatenate([each.poles for each in parts]), return_inverse=True)
        rotated = [frame @ each.residues @ dagger(frame) for frame, each in zip(frames, parts, strict=True)]
        residues = np.zeros((len(poles), misfit.size, misfit.size), complex)
        np.add.at(residues, owners, np.concatenate(rotated))
        if not problem.self_energy:
            return PoleModel.decaying(poles, residues)
        # The constant need not share the blocks of the rest.
        density = PoleModel.decaying(poles, residues / poles[:, None, None] if misfit.boson else residues)
        return PoleModel(poles, residues, misfit.green_function(density).constant)

    return _joined([_solve_dense(each, misfit_of(each), fitter) for each in blocks], embedded, n_blocks=len(frames))


def _block_of(problem: Problem, frame: Array, whole: Array | None) -> Problem:
    block = problem.data.mapped(lambda matrices: dagger(frame) @ matrices @ frame)
    if whole is not None and np.any(block.values):  # orbitals differ in their noise
        own = estimate_scatter(block.omega, block.values, problem.self_energy)
        block = block if is_exact(own, problem.values) else block.with_error(block.error * own / whole)
    return problem.about(block)


def _joined(parts: Sequence[Solution], join: Callable[[Sequence[Solution]], PoleModel], **diagnostics: int) -> Solution:
    """The whole of independent parts, whose draws are paired at random."""

    def posterior(count: int, rng: Generator) -> list[Solution]:
        drawn = [part.posterior(count, rng) if part.posterior else [part] * count for part in parts]
        shuffled = [[each[index] for index in rng.permutation(count)] for each in drawn]
        return [Solution.of(join(picks)) for picks in zip(*shuffled, strict=True)]

    shapes = sorted({str(part.diagnostics["line_shape"]) for part in parts if "line_shape" in part.diagnostics})
    return Solution.of(
        join(parts),
        diagnostics={**diagnostics, "line_shape": ", ".join(shapes)},
        doubts=tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
        posterior=posterior if any(part.posterior for part in parts) else None,
    )


def _fit_channels(misfit: Misfit, problem: Problem, fitter: Fitter) -> Solution:
    """With either sign, each real channel of a matrix is a scalar with a spectrum of its own."""
    directions = live_directions(misfit.target)
    matrices = np.tensordot(directions, channel_basis(misfit.size), 1)
    problem = replace(problem, max_poles=problem.max_poles and max(problem.max_poles // len(directions), 1))
    channels = [replace(misfit, data=misfit.data @ direction[:, None]) for direction in directions]

    def summed(parts: Sequence[Solution]) -> PoleModel:
        pairs = zip(parts, matrices, strict=True)
        return PoleModel.sum_of([PoleModel.decaying(part.poles, part.residues * matrix) for part, matrix in pairs])

    return _joined([_fit_either_sign(channel, problem, fitter) for channel in channels], summed)


def _fit_either_sign(misfit: Misfit, problem: Problem, fitter: Fitter) -> Solution:
    """Positivity is most of what makes a continuation sharp, so a free sign competes with ± a positive density.

    That may also be multiplied by ω, since a superconductor's F changes its sign only at zero.
    """
    readings = {(1, 0, 0.0): misfit}
    for sign, power in product((1, -1), (0,) if misfit.boson else (0, 1)):
        positive = replace(misfit.over_energy() if power else misfit, data=sign * misfit.data, signed=False)
        grid = fit_compact_grid(positive.softened(MAX_SIGNAL_TO_NOISE))
        if grid is not None and not exceeds_noise(grid.chi2, len(misfit.target)):
            readings[sign, power, ONE_SIGN_COST] = positive
    listed = {
        key: list_candidates(each.softened(MAX_SIGNAL_TO_NOISE), problem.max_poles) for key, each in readings.items()
    }
    best = sign, power, _ = min(listed, key=lambda key: lowest_cost(listed[key]) + key[2])
    return fitter(readings[best], problem, listed[best]).mapped(
        lambda fit: PoleModel.decaying(fit.poles, fit.residues * (sign * fit.poles**power)[:, None, None])
    )
