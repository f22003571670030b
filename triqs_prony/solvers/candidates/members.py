"""The members of a band: draws from the candidates' posteriors, each made causal.

A draw to first order fits the data, but dips below zero where the spectrum is low. Its member is the nearest
positive spectrum that gives the same data. That is written in functions which are positive and made of poles at once,

    A_j(ω) ∝ Π_k 1 / |ω - p_k|²,   for a few neighbouring poles p_k on a line below the axis,

so that any sum of them with positive weights is exactly causal.

No prior is the true one, and all are smooth. So each draw first gets ripples that are too fine for the data to see.
They are as strong as the finest structure that the data does see nearby: a spectrum with edges or multiplets at the
limit of resolution probably has more beyond it, and one that is smooth there has not.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from ...core.arrays import Array, dagger, from_channels, to_channels
from ...core.least_squares import nonnegative_least_squares
from ...core.misfit import Misfit
from ...core.model import PoleModel
from ..interface import Solution
from ..reduction import predicted_data, sample_contour, shared_poles
from .entropy import graded_points
from .rule import Candidates, Functions, draws_by_weight

# The poles in one function, and their depth in spacings. It is then about one spacing wide, and falls as 1/ω⁸.
NEIGHBOURS_JOINED = 4
DEPTH = 1.8
# A weight is moved in units of its spread among the draws, and at least of these shares of itself and of the largest.
LEAST_SPREAD = 0.2
FAINTEST_SPREAD = 0.01
# Newton's method ends when a member's data differs from its draw's by this χ² a row, or after so many steps.
MEMBER_CHI2 = 0.05
MEMBER_STEPS = 60
# The poles are this share of the distance apart that would resolve the fit, which leaves room for the ripples.
MEMBER_SPACING = 0.75
# Lengths along the axis count the numbers that the data fixes there, if the spectrum may vary by this share.
RESOLVED_SHARE = 0.2
# Structure is fine below the first such length, and is averaged over the second. Ripples have the third.
FINE, NEARBY, RIPPLE_LENGTH = 0.3, 2.0, 0.15
# Their size is this many times that of the fine structure, plus this share of the spectrum. These set the coverage.
RIPPLE_GAIN = 2.2
LEAST_RIPPLE = 0.06


def drawn_solutions(misfit: Misfit, candidates: Sequence[Candidates], count: int, rng: Generator) -> list[Solution]:
    """`count` densities, which are causal unless the misfit allows either sign."""
    models = []
    for source, draws in draws_by_weight(candidates, count, rng):
        parts = [] if draws.poles is None else [draws.poles]
        if draws.smooth is not None:
            as_poles = shared_poles if misfit.signed else partial(_positive_poles, rng=rng)
            parts.append(as_poles(misfit, draws.smooth, source.points))
        models += [Solution.of(PoleModel.sum_of(terms)) for terms in zip(*parts, strict=True)]
    return models


def _positive_poles(misfit: Misfit, functions: Functions, x: Array, rng: Generator) -> list[PoleModel]:
    """The causal model that is nearest to each of D functions from z (M,) to (M, n², D), within the real points x."""
    x = graded_points(sample_contour(lambda z: functions(z).mean(axis=2), x, misfit.z[0].imag)[0].real, MEMBER_SPACING)
    steps = np.gradient(x)
    poles, line = x - 1j * DEPTH * steps, x + 1j * steps / 2
    residues = _bumps(poles)
    on_data, on_line = (1 / (z[:, None] - poles) @ residues for z in (misfit.z, line))
    heights, design = functions(line).imag, misfit.project(on_data)
    free = np.tensordot(np.linalg.pinv(on_line.imag * steps[:, None]) * steps, heights, 1).transpose(2, 0, 1)
    data = predicted_data(misfit, lambda z: functions(z).reshape(len(z), -1)).reshape(len(design), *heights.shape[1:])

    sizes = np.linalg.norm(free.mean(axis=0), axis=1) / misfit.size
    free = free + _ripples(free, design, sliding_window_view(steps, NEIGHBOURS_JOINED).mean(axis=1), rng)
    units = np.sqrt(free.var(axis=0).mean(axis=1)) + LEAST_SPREAD * sizes
    units += FAINTEST_SPREAD * units.max()
    weights = units[:, None] * _nearest_positive_fit(design * units, data.transpose(2, 0, 1), free / units[:, None])
    members = from_channels(residues.real @ weights) + 1j * from_channels(residues.imag @ weights)
    return [PoleModel.decaying(poles[used := each.any(axis=(1, 2))], each[used]) for each in members]


def _ripples(weights: Array, design: Array, steps: Array, rng: Generator) -> Array:
    """For weights (D, J, n²) that are `steps` apart. What the data would see of the ripples is taken out later."""
    diagonal = np.maximum(weights.mean(axis=0)[:, :: round(weights.shape[2] ** 0.5) + 1], np.finfo(float).tiny ** 0.25)
    mean = diagonal.mean(axis=1)
    _, singular, modes = np.linalg.svd(RESOLVED_SHARE * design * np.sqrt(mean * mean.sum()), full_matrices=False)
    fixed = singular**2 / (1 + singular**2) @ modes**2 + np.finfo(float).eps
    place = np.cumsum(fixed) - fixed / 2

    def kernel(length: float) -> Array:
        return np.exp(-(((place[:, None] - place) / length) ** 2) / 2)

    def smoothed(values: Array, length: float) -> Array:
        return kernel(length) * fixed @ values / (kernel(length) @ fixed)[:, None]

    density = diagonal / steps[:, None]
    roughness = np.sqrt(smoothed((density - smoothed(density, FINE)) ** 2, NEARBY) / smoothed(density**2, NEARBY))
    roots = np.sqrt((RIPPLE_GAIN * roughness + LEAST_RIPPLE) * np.sqrt(density * smoothed(density, 1)) * steps[:, None])
    mixing = kernel(RIPPLE_LENGTH) / np.linalg.norm(kernel(RIPPLE_LENGTH), axis=1, keepdims=True)
    return (roots[:, :, None] * roots[:, None, :]).reshape(weights.shape[1:]) * (
        mixing @ rng.normal(size=weights.shape)
    )


def _bumps(poles: Array) -> Array:
    """The residues (K, J) of the functions A_j of unit weight, by partial fractions."""
    groups = sliding_window_view(np.arange(len(poles)), NEIGHBOURS_JOINED)
    own = poles[groups] / -poles[groups[:, :1]].imag
    apart = own[:, :, None] - own[:, None, :] + np.eye(NEIGHBOURS_JOINED)
    terms = -1j / np.prod(apart * (own[:, :, None] - own[:, None, :].conj()), axis=2)
    residues = np.zeros((len(poles), len(groups)), complex)
    residues[groups, np.arange(len(groups))[:, None]] = terms / terms.sum(axis=1, keepdims=True).real
    return residues


def _nearest_positive_fit(design: Array, target: Array, start: Array) -> Array:
    """Minimize |design W - target|² + |W - start|² under W_j ⪰ 0, for D problems of shapes (D, r, n²) and (D, J, n²).

    The solution is the positive part of start + designᵀ λ. For matrices Newton's method finds λ, one element at a time.
    """
    if target.shape[2] == 1:  # plain NNLS is exact, however precise the data
        stacked = np.vstack([design, np.eye(design.shape[1])])
        return np.array([nonnegative_least_squares(stacked, each[:, 0]) for each in np.hstack([target, start])])[
            ..., None
        ]

    def state(dual: Array, which: Array) -> tuple[Array, Array, Array]:
        """The weights, their derivatives by their own element, and the dual objective."""
        levels, vectors = np.linalg.eigh(from_channels(start[which] + design.T @ dual))
        kept, shares = np.maximum(levels, 0), np.abs(vectors) ** 2
        sizes = np.abs(levels[..., :, None]) + np.abs(levels[..., None, :]) + np.finfo(float).tiny
        slopes = shares @ ((kept[..., :, None] + kept[..., None, :]) / sizes) @ shares.swapaxes(-1, -2)
        weights = to_channels(vectors * kept[..., None, :] @ dagger(vectors))
        objective = np.sum(kept**2, axis=(1, 2)) / 2 + np.sum(dual * (dual / 2 - target[which]), axis=(1, 2))
        return weights, slopes.reshape(weights.shape), objective

    live, dual, length = np.arange(len(start)), np.zeros_like(target), np.ones(len(start))
    weights, slopes, objective = state(dual, live)
    pairs = (design[:, None] * design).reshape(-1, design.shape[1])
    for _ in range(MEMBER_STEPS):
        gradient = design @ weights + dual - target
        live = np.flatnonzero(np.mean(gradient**2, axis=(1, 2)) > MEMBER_CHI2)
        if not len(live):
            break
        hessian = (slopes[live].swapaxes(1, 2) @ pairs.T).reshape(len(live), -1, len(design), len(design))
        step = np.linalg.solve(hessian + np.eye(len(design)), gradient[live].swapaxes(1, 2)[..., None])[..., 0]
        trial = dual[live] - length[live, None, None] * step.swapaxes(1, 2)
        found = state(trial, live)
        is_better = found[2] < objective[live]
        for known, new in zip((dual, weights, slopes, objective), (trial, *found), strict=True):
            known[live[is_better]] = new[is_better]
        length[live] = np.where(is_better, np.minimum(2 * length[live], 1), length[live] / 3)
    return weights
