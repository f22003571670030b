"""Positive semidefinite weights that fit the data and otherwise stay close to a default model: maximum entropy.

Minimizes χ²/2 + α Σ_k tr (W_k log W_k - W_k log m_k - W_k + m_k). The solution is W_k = exp(log m_k + Σ_r D_rk λ_r),
and the r Hermitian matrices λ are found by Newton's method on the dual. That is convex, so it converges from any
default and at any precision. α starts high and is lowered in steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg

from ...core.arrays import Array, channel_basis, dagger, from_channels, to_channels
from .laplace import COOLING

ENTROPY_STEPS = 120
# Up to this many unknowns Newton's equations are solved directly, at a cubic cost, and above by conjugate gradients.
MAX_DIRECT = 1300
# Newton's method ends within this share of the penalty, or of the noise, from the optimum.
TOLERANCE = 0.1
_LARGEST_EXPONENT = np.log(np.finfo(float).max) / 4


@dataclass(frozen=True, eq=False)
class EntropyFit:
    weights: Array
    """Channels, shape (K, n²)."""
    chi2: float
    cost: float
    """-2 log evidence, in Laplace's approximation."""


def maximize_entropy(design: Array, target: Array, log_default: Array, enough: float = 0.0) -> EntropyFit:
    """Fit channels (r, n²) of unit noise with a design D (r, K), about the default exp(`log_default`) (K, n, n).

    α is lowered for as long as the evidence grows, or until χ² is down to `enough`.
    """
    kind, channels = _Scalars if target.shape[1] == 1 else _Matrices, target.shape[1]
    state = kind(design, target, log_default, np.zeros_like(target))
    default_weight, best = state.total, None
    alpha = max(float(np.vdot(state.miss, state.miss)), 1) * COOLING / (default_weight * channels**0.5)
    for _ in range(ENTROPY_STEPS):
        gradient, chi2 = state.miss + alpha * state.dual, float(np.vdot(state.miss, state.miss))
        penalty = 2 * alpha * (float(np.vdot(state.exponent, state.weights)) - state.total + default_weight)
        if np.vdot(gradient, gradient) < TOLERANCE * min(chi2, penalty + channels):  # the duality gap
            fit = EntropyFit(state.weights, chi2, chi2 + penalty + state.newton(alpha)[1])
            if best is not None and fit.cost > best.cost:
                return best
            if chi2 < enough:
                return fit
            best, is_far = fit, chi2 > COOLING**4 * target.size
            alpha /= COOLING**2 if is_far else COOLING
            gradient = state.miss + alpha * state.dual
        step = -state.newton(alpha)[0](gradient)
        slope, objective = float(np.vdot(step, gradient)), state.objective(alpha)
        round_off = 1e-14 * (state.total + float(np.abs(state.dual * target).sum()))
        for length in 0.5 ** np.arange(ENTROPY_STEPS // 4):
            trial = kind(design, target, log_default, state.dual + length * step)
            if trial.objective(alpha) <= objective + TOLERANCE * length * slope + round_off:
                break
        else:
            break
        state = trial
    chi2 = float(np.vdot(state.miss, state.miss))
    last = EntropyFit(state.weights, chi2, chi2 + penalty + state.newton(alpha)[1])
    return last if best is None or last.cost < best.cost else best


class _Scalars:
    """The weights that belong to one value of the dual variable, shape (r, n²), and the dual's derivatives there."""

    def __init__(self, design: Array, target: Array, log_default: Array, dual: Array) -> None:
        self.dual, self.design, self._target, self.exponent = dual, design, target, design.T @ dual
        self.weights, self.total = self._exponential(log_default)
        self.miss = design @ self.weights - target

    def _exponential(self, log_default: Array) -> tuple[Array, float]:
        weights = np.exp(np.minimum(self.exponent + log_default[:, 0].real, _LARGEST_EXPONENT))
        return weights, float(weights.sum())

    def objective(self, alpha: float) -> float:
        return float(np.vdot(self.dual, alpha / 2 * self.dual - self._target)) + self.total

    def newton(self, alpha: float) -> tuple[Callable[[Array], Array], float]:
        """The inverse of the Hessian H, as a function on arrays shaped like the dual variable, and log det (H / α)."""
        hessian, size = self._hessian.copy(), self.dual.size
        hessian.flat[:: size + 1] += alpha + np.finfo(float).eps * size * hessian.diagonal()
        factor, _ = dpotrf(hessian.T, overwrite_a=True, clean=False)
        volume = float(np.log(factor.diagonal() ** 2 / alpha).sum())
        return lambda gradient: dpotrs(factor, gradient.ravel())[0].reshape(self.dual.shape), volume

    @cached_property
    def _hessian(self) -> Array:
        return self.design * self.weights.T @ self.design.T


class _Matrices(_Scalars):
    def _exponential(self, log_default: Array) -> tuple[Array, float]:
        levels, self._vectors = np.linalg.eigh(from_channels(self.exponent) + log_default)
        self._levels = np.minimum(levels, _LARGEST_EXPONENT)
        self._sizes = np.exp(self._levels)
        return to_channels((self._vectors * self._sizes[:, None, :]) @ dagger(self._vectors)), float(self._sizes.sum())

    def newton(self, alpha: float) -> tuple[Callable[[Array], Array], float]:
        shape, size = self.dual.shape, self.dual.size
        if size <= MAX_DIRECT:
            return super().newton(alpha)
        inverse, adjoint = np.linalg.inv(self._by_element + alpha * np.eye(shape[0])), dagger(self._vectors).copy()

        def times(flat: Array) -> Array:
            local = adjoint @ from_channels(self.design.T @ flat.reshape(shape)) @ self._vectors
            return (self.design @ to_channels(self._vectors @ (local * self._slopes) @ adjoint)).ravel() + alpha * flat

        def preconditioned(flat: Array) -> Array:
            return (inverse @ flat.reshape(shape).T[:, :, None])[:, :, 0].T.ravel()

        volume = -float(np.linalg.slogdet(alpha * inverse)[1].sum())
        matrix, rough = (LinearOperator((size, size), each, dtype=float) for each in (times, preconditioned))
        options = {"rtol": TOLERANCE, "maxiter": ENTROPY_STEPS // 2, "M": rough}
        return lambda gradient: cg(matrix, gradient.ravel(), **options)[0].reshape(shape), volume

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of a matrix exponential is diagonal in its eigenbasis, with these divided differences."""
        apart = np.maximum(np.abs(self._levels[:, :, None] - self._levels[:, None, :]), np.finfo(float).tiny)
        return np.maximum(self._sizes[:, :, None], self._sizes[:, None, :]) * (-np.expm1(-apart) / apart)

    @cached_property
    def _pairs(self) -> Array:
        return (self.design[:, None] * self.design).reshape(-1, self.design.shape[1])

    @cached_property
    def _by_element(self) -> Array:
        """The Hessian without what couples one matrix element to another, shape (n², r, r)."""
        shares = np.abs(self._vectors) ** 2
        own_slopes = (shares @ self._slopes @ shares.transpose(0, 2, 1)).reshape(len(shares), -1)
        return (self._pairs @ own_slopes).T.reshape(-1, len(self.design), len(self.design))

    @cached_property
    def _hessian(self) -> Array:
        (rows, count), n = self.design.shape, self._levels.shape[1]
        rotation = self._vectors.conj()[:, :, None, :, None] * self._vectors[:, None, :, None, :]
        rotated = channel_basis(n).reshape(n * n, -1) @ rotation.reshape(count, n * n, -1)
        rotated = rotated.real + rotated.imag
        local = (rotated * self._slopes.reshape(count, 1, -1)) @ rotated.transpose(0, 2, 1)
        blocks = (self._pairs @ local.reshape(count, -1)).reshape(rows, rows, n * n, n * n)
        return blocks.transpose(0, 2, 1, 3).reshape(rows * n * n, -1)
