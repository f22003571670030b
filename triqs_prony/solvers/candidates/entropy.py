"""A continuum by maximum entropy about interpolants of the diagonal elements.

    F(z) = Σ_k W_k g_k(z),   W_k = exp(log m_k + Σ_r D_rk λ_r)

The g_k are Gaussians, and the defaults m_k come from the scalar fits. This couples the elements of a matrix. The
problem is convex, so it also reaches a precision at which the Gaussian processes stall, as on sharp edges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from ...core.arrays import Array, channel_basis, dagger, from_channels, to_channels
from ...core.misfit import Misfit
from ..reduction import sample_contour
from .continuum import Basis, audible_rows
from .laplace import COOLING, posterior_draws
from .rule import Candidates, Draws, Functions

# Neighbouring Gaussians differ in width by at most this share, or a constant density would ripple.
GRADING = 0.2


def refined_continuum(
    misfit: Misfit,
    basis: Basis,
    spacing: float,
    frame: Array,
    diagonal: Callable[[Array], Array],
    deviations: Callable[[int, Generator], Functions],
) -> tuple[Candidates, float]:
    """Positive semidefinite weights on Gaussians over the extent of the trace's `basis`, and their χ².

    The Gaussians are `spacing` times as far apart as the points that resolve the `diagonal`. That gives (M, n): the
    interpolants of v† F v for the columns v of `frame`. `deviations` gives (M, n, D): D draws from their posteriors,
    less the interpolants.
    """
    z, values = sample_contour(diagonal, basis.points, misfit.z[0].imag)
    basis = basis.on_points(graded_points(z.real, spacing))
    densities = np.column_stack([np.interp(basis.points, z.real, -each.imag / np.pi) for each in values.T])
    plain = basis.default * (densities.mean(axis=1) @ basis.steps) / (basis.default @ basis.steps)
    # This fit resolves more than the interpolants did, so their structure is taken at half strength.
    default = np.sqrt(np.maximum(densities, np.finfo(float).eps * plain.max()) * plain[:, None]) * basis.steps[:, None]
    design = misfit.project(basis.values(misfit.z))
    rows = audible_rows(design, default.mean(axis=1))
    target = to_channels(dagger(frame) @ from_channels(misfit.target) @ frame)
    unreached = float(np.sum((target - rows.T @ (rows @ target)) ** 2))
    fit = maximize_entropy(rows @ design, rows @ target, default)
    to_given = to_channels(frame @ from_channels(np.eye(target.shape[1])) @ dagger(frame)).T

    def draw(which: Array, rng: Generator) -> Draws:
        weights = to_given @ (fit.weights[:, :, None] + fit.deviations(len(which), rng))
        on_diagonal, own = to_given[:, :: len(frame) + 1], deviations(len(which), rng)
        return Draws(lambda z: np.tensordot(basis.values(z), weights, 1) + on_diagonal @ own(z))

    def smooth(z: Array) -> Array:
        return (basis.values(z) @ (fit.weights @ to_given.T))[:, :, None]

    # A matrix's poles must be exact between the Gaussians too, or its smallest eigenvalue would dip below zero.
    points = basis.subdivided(1 if misfit.size == 1 else 3).real
    return Candidates("continuum", np.array([fit.cost + unreached]), draw, smooth, points), fit.chi2 + unreached


def graded_points(x: Array, spacing: float) -> Array:
    """Points that are nowhere more than `spacing` of x apart, and whose own spacing changes gradually."""
    steps = np.min(spacing * np.gradient(x) + GRADING * np.abs(x[:, None] - x), axis=1)
    count = np.concatenate([[0], np.cumsum(np.diff(x) * 2 / (steps[1:] + steps[:-1]))])
    return np.interp(np.linspace(0, count[-1], int(count[-1]) + 1), count, x)


# Positive semidefinite weights that fit a matrix and otherwise stay close to a diagonal default: maximum entropy.
#
# Minimizes χ²/2 + α Σ_k tr (W_k log W_k - W_k log m_k - W_k + m_k). The solution is W_k = exp(log m_k + Σ_r D_rk λ_r),
# and the r Hermitian matrices λ are found by Newton's method on the dual, which is convex. α is lowered in steps for
# as long as the evidence grows.

ENTROPY_STEPS = 80
# Up to this many unknowns Newton's equations are solved directly, at a cubic cost, and above by conjugate gradients.
MAX_DIRECT = 1300
MAX_GRADIENTS = 70
# Newton's method ends within this share of the penalty, or of the noise, from the optimum.
TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class EntropyFit:
    state: "_State"
    alpha: float
    cost: float
    """-2 log evidence, in Laplace's approximation."""

    @property
    def weights(self) -> Array:
        """Channels, shape (K, n²)."""
        return self.state.weights

    @property
    def chi2(self) -> float:
        return float(np.vdot(self.state.miss, self.state.miss))

    def deviations(self, count: int, rng: Generator) -> Array:
        """Draws (K, n², count) of the weights' change, from each element's own posterior."""
        variances, design = self.state.variances / self.alpha, self.state.design
        return np.stack([posterior_draws(design, np.diag(each), count, rng).T for each in variances.T], axis=1)


def maximize_entropy(design: Array, target: Array, default: Array) -> EntropyFit:
    """For a design D (r, K), channels (r, n²) of unit noise, and the diagonals m (K, n)."""
    state, channels = _State(design, target, default, np.zeros_like(target)), target.shape[1]
    alpha = max(float(np.vdot(state.miss, state.miss)) / channels, 1) * COOLING**2 / default.mean(axis=1).sum()
    best = EntropyFit(state, alpha, np.inf)
    for _ in range(ENTROPY_STEPS):
        gradient, chi2 = state.miss + alpha * state.dual, float(np.vdot(state.miss, state.miss))
        penalty = 2 * alpha * state.divergence
        solve, volume = state.newton(alpha)
        fit = EntropyFit(state, alpha, chi2 + penalty + volume)
        previous, best = best, min(best, fit, key=lambda each: each.cost)
        if np.vdot(gradient, gradient) < TOLERANCE * min(chi2, penalty + channels):  # the duality gap
            if fit.cost > previous.cost + penalty * TOLERANCE or chi2 < target.size / 2:
                break
            alpha /= COOLING
            gradient, solve = state.miss + alpha * state.dual, state.newton(alpha)[0]
        step = -solve(gradient)
        slope, objective = float(np.vdot(step, gradient)), state.objective(alpha)
        for length in 0.5 ** np.arange(ENTROPY_STEPS // 4):
            trial = _State(design, target, default, state.dual + length * step)
            if trial.objective(alpha) <= objective + TOLERANCE * length * slope + state.round_off:
                break
        else:
            break
        state = trial
    return best


class _State:
    """The weights that belong to one value of the dual variable, shape (r, n²), and the dual's derivatives there."""

    def __init__(self, design: Array, target: Array, default: Array, dual: Array) -> None:
        self.dual, self.design, self._target = dual, design, target
        exponent = design.T @ dual
        log_default = np.log(default)[:, None] * np.eye(default.shape[1])
        levels, self._vectors = np.linalg.eigh(from_channels(exponent) + log_default)
        self._levels = np.minimum(levels, np.log(np.finfo(float).max) / 4)
        self._sizes = np.exp(self._levels)
        self.weights = to_channels((self._vectors * self._sizes[:, None, :]) @ dagger(self._vectors))
        self.miss = design @ self.weights - target
        self.divergence = float(np.vdot(exponent, self.weights) - self._sizes.sum() + default.sum())
        self.round_off = 1e-14 * float(self._sizes.sum() + np.abs(dual * target).sum())

    def objective(self, alpha: float) -> float:
        return float(np.vdot(self.dual, alpha / 2 * self.dual - self._target) + self._sizes.sum())

    def newton(self, alpha: float) -> tuple[Callable[[Array], Array], float]:
        """The inverse of the Hessian H, as a function on arrays shaped like the dual variable, and log det (H / α)."""
        shape, size = self.dual.shape, self.dual.size
        if size <= MAX_DIRECT:
            hessian = self._hessian.copy()
            hessian.flat[:: size + 1] += alpha + np.finfo(float).eps * size * hessian.diagonal()
            factor = cho_factor(hessian, overwrite_a=True, check_finite=False)
            volume = np.log(factor[0].diagonal() ** 2 / alpha).sum()
            return lambda g: cho_solve(factor, g.ravel(), check_finite=False).reshape(shape), float(volume)
        inverse, adjoint = np.linalg.inv(self._by_element + alpha * np.eye(shape[0])), dagger(self._vectors).copy()

        def times(flat: Array) -> Array:
            local = adjoint @ from_channels(self.design.T @ flat.reshape(shape)) @ self._vectors
            return (self.design @ to_channels(self._vectors @ (local * self._slopes) @ adjoint)).ravel() + alpha * flat

        def preconditioned(flat: Array) -> Array:
            return (inverse @ flat.reshape(shape).T[:, :, None])[:, :, 0].T.ravel()

        volume = -float(np.linalg.slogdet(alpha * inverse)[1].sum())
        matrix, rough = (LinearOperator((size, size), each, dtype=float) for each in (times, preconditioned))
        return lambda g: cg(matrix, g.ravel(), rtol=TOLERANCE, maxiter=MAX_GRADIENTS, M=rough)[0].reshape(shape), volume

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of a matrix exponential is diagonal in its eigenbasis, with these divided differences."""
        apart = np.maximum(np.abs(self._levels[:, :, None] - self._levels[:, None, :]), np.finfo(float).tiny)
        return np.maximum(self._sizes[:, :, None], self._sizes[:, None, :]) * (-np.expm1(-apart) / apart)

    @cached_property
    def _pairs(self) -> Array:
        return (self.design[:, None] * self.design).reshape(-1, self.design.shape[1])

    @property
    def variances(self) -> Array:
        """The derivative of each element of each weight by the same element of its exponent, shape (K, n²)."""
        shares = np.abs(self._vectors) ** 2
        return (shares @ self._slopes @ shares.transpose(0, 2, 1)).reshape(len(shares), -1)

    @cached_property
    def _by_element(self) -> Array:
        """The Hessian without what couples one matrix element to another, shape (n², r, r)."""
        return (self._pairs @ self.variances).T.reshape(-1, len(self.design), len(self.design))

    @cached_property
    def _hessian(self) -> Array:
        (rows, count), n = self.design.shape, self._levels.shape[1]
        rotation = self._vectors.conj()[:, :, None, :, None] * self._vectors[:, None, :, None, :]
        rotated = channel_basis(n).reshape(n * n, -1) @ rotation.reshape(count, n * n, -1)
        rotated = rotated.real + rotated.imag
        local = (rotated * self._slopes.reshape(count, 1, -1)) @ rotated.transpose(0, 2, 1)
        blocks = (self._pairs @ local.reshape(count, -1)).reshape(rows, rows, n * n, n * n)
        return blocks.transpose(0, 2, 1, 3).reshape(rows * n * n, -1)
