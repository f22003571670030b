"""What the built-in solvers share: a matrix is split into the blocks that it shows, and a signed one into scalars."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..core.arrays import Array, channel_basis, dagger, exceeds_noise, live_directions
from ..core.misfit import Misfit, compress
from ..core.model import PoleModel
from ..core.symmetry import coupled_orbitals, find_blocks
from .candidates.families import Ranking, Survey, rank
from .interface import Problem, Solution

# From a misfit, its problem and any ranking that was made for it, to the density B of `Misfit`.
Fitter: TypeAlias = Callable[[Misfit, Problem, Ranking | None], Solution]
# -2 log of the prior odds against each reading with a positive density: most off-diagonal elements have none.
ONE_SIGN_COST = 6.0


def misfit_of(problem: Problem) -> Misfit:
    """The compressed χ², with any symmetry ω → -ω that the data clearly shows."""
    return compress(problem.data, problem.self_energy, symmetrize=True, signed=problem.signed)


def survey_of(misfit: Misfit, problem: Problem) -> Survey:
    """What the families of models are given for this misfit, which may be that of a part of the problem."""
    is_whole = problem.values.shape[1] == misfit.size and not problem.signed
    return Survey(misfit, problem.prior, problem.self_energy, problem.max_poles, problem.data if is_whole else None)


def solve_in_parts(problem: Problem, fitter: Fitter) -> Solution:
    """The solution for G, from that of the `fitter` for each independent part."""
    misfit, is_uneven = misfit_of(problem), problem.data.noise.sizes is not None
    if problem.signed or misfit.size == 1:
        frames = []
    elif is_uneven:  # a rotation would mix quiet elements with noisy ones
        frames = [np.eye(misfit.size)[:, group] for group in coupled_orbitals(problem.data)]
    else:
        frames = find_blocks(misfit.target)
    if len(frames) > 1:
        joined = _solve_blocks(problem, frames, misfit, fitter)
        if problem.max_poles is None or len(joined.poles) <= problem.max_poles:
            return joined
    if is_uneven:
        return _solve_balanced(problem, fitter)
    if problem.signed:
        return _fit_channels(misfit, problem, fitter).mapped(misfit.green_function)
    return _solve_dense(problem, misfit, fitter)


def _solve_balanced(problem: Problem, fitter: Fitter) -> Solution:
    """Fit D G D, for the diagonal D that makes all orbitals equally noisy, so that none rules and none vanishes."""
    frame = problem.data.balancing
    data, undo = problem.data.in_frame(frame), np.linalg.inv(frame)
    solution = solve_in_parts(problem.about(replace(data, noise=replace(data.noise, sizes=None))), fitter)
    return solution.mapped(lambda fit: fit.in_frame(undo))


def _solve_dense(problem: Problem, misfit: Misfit, fitter: Fitter) -> Solution:
    fit = fitter(misfit, problem, None) if np.sum(misfit.target**2) > 1 else Solution.empty(misfit.size)
    return fit.mapped(misfit.green_function)


def _solve_blocks(problem: Problem, frames: list[Array], misfit: Misfit, fitter: Fitter) -> Solution:
    def solved(block: Problem) -> Solution:
        if block.data.noise.sizes is not None:
            return _solve_balanced(block, fitter)
        return _solve_dense(block, misfit_of(block), fitter)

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

    parts = [solved(problem.about(problem.data.in_frame(frame))) for frame in frames]
    return _joined(parts, embedded, n_blocks=len(frames))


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
        has_unit_weight=any(part.has_unit_weight for part in parts),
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
    readings = {(1, 0, 0.0): rank(survey_of(misfit, problem))}
    for sign, power in product((1, -1), (0,) if misfit.boson else (0, 1)):
        positive = replace(misfit.over_energy() if power else misfit, data=sign * misfit.data, signed=False)
        survey = survey_of(positive, problem)
        if survey.grid is not None and not exceeds_noise(survey.grid.chi2, len(misfit.target)):
            readings[sign, power, ONE_SIGN_COST] = rank(survey)
    best = sign, power, _ = min(readings, key=lambda key: readings[key].cost + key[2])
    return fitter(readings[best].survey.exact, problem, readings[best]).mapped(
        lambda fit: PoleModel.decaying(fit.poles, fit.residues * (sign * fit.poles**power)[:, None, None])
    )
