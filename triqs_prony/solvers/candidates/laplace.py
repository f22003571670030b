"""The most probable parameters under a Gaussian prior, and their evidence, for many priors at once.

Minimizes |model(f) - y|² + fᵀ C⁻¹ f by Gauss-Newton in its dual form, f = C Jᵀ (J C Jᵀ + s²)⁻¹ (y - model + J f),
which never inverts C. The noise s starts at the size of the first miss and is lowered to 1 in steps. Laplace's
approximation then gives -2 log evidence = χ² + fᵀ C⁻¹ f + log det (J C Jᵀ + 1).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array

LAPLACE_STEPS = 50
# The noise is lowered by this factor whenever a step has gone as predicted.
COOLING = 6.0
# A step went as predicted if it made this share of its gain; a fit has converged when it can gain this much χ².
FAITHFUL = 0.3
# χ² has narrow, curved valleys. This many extra steps with the same Jacobian fall back into them.
CORRECTIONS = 2


class Model(Protocol):
    """S models of r numbers with P parameters. Each call is for the models with the indices `which`."""

    def predict(self, latent: Array, which: Array) -> Array:
        """Shape (len(which), r)."""

    def jacobian(self, latent: Array, which: Array) -> Array:
        """Shape (len(which), r, P)."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The most probable parameters of S models."""

    latent: Array
    """The parameters less their prior mean, shape (S, P)."""
    chi2: Array
    cost: Array
    """-2 log evidence."""


def most_probable(model: Model, covariance: Array, target: Array) -> Modes:
    """For covariances (S, P, P) and data (r,) of unit noise."""
    (count, size), rows = covariance.shape[:2], target.shape[-1]
    live, target = np.arange(count), np.broadcast_to(target, (count, rows))
    latent, dual = np.zeros((count, size)), np.zeros((count, size))  # latent = C dual
    residual = target - model.predict(latent, live)
    noise, length = np.maximum(_dot(residual, residual) / COOLING**2, 1), np.ones(count)
    cost = np.zeros(count)
    for _ in range(LAPLACE_STEPS):
        f, a, miss, variance, t = latent[live], dual[live], residual[live], noise[live], length[live]
        jacobian = model.jacobian(f, live)
        spread = jacobian @ covariance
        gram = spread @ jacobian.transpose(0, 2, 1) / variance[:, None, None] + np.eye(rows)
        inverse = np.linalg.inv(gram) / variance[:, None, None]

        pull = _matvec(inverse, miss + _matvec(jacobian, f))
        step, dual_step = _before(pull, spread) - f, _before(pull, jacobian) - a
        objective = _dot(miss, miss) / variance + _dot(f, a)
        promised = objective - _dot(pull, pull) * variance - _dot(f + step, a + dual_step)
        f, a = f + t[:, None] * step, a + t[:, None] * dual_step
        aim = target[live] - miss + t[:, None] * _matvec(jacobian, step)
        with np.errstate(all="ignore"):  # a step that overflows is rejected
            for _ in range(CORRECTIONS):
                pull = _matvec(inverse, aim - model.predict(f, live))
                f, a = f + _before(pull, spread), a + _before(pull, jacobian)
            miss = target[live] - model.predict(f, live)
            gain = np.nan_to_num(objective - _dot(miss, miss) / variance - _dot(f, a), nan=-np.inf)

        better, faithful = gain > 0, gain > FAITHFUL * promised * t * (2 - t)
        latent[live[better]], dual[live[better]], residual[live[better]] = f[better], a[better], miss[better]
        length[live] = np.where(faithful, np.minimum(2 * t, 1), t / np.where(better, 2, 4))
        settled = (promised < FAITHFUL * (objective + rows)) | (faithful & (t == 1))
        noise[live] = np.where(settled, np.maximum(variance / COOLING**2, 1), variance)

        volume = np.linalg.slogdet(gram)[1]
        cost[live] = _dot(residual[live], residual[live]) + _dot(latent[live], dual[live]) + volume
        goes_on = ((variance > 1) | (promised > FAITHFUL)) & (length[live] > 1 / LAPLACE_STEPS**2)
        if not goes_on.all():
            live, covariance = live[goes_on], covariance[goes_on]
        if not len(live):
            break
    return Modes(latent, _dot(residual, residual), cost)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("si,si->s", a, b)


def _matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _before(vectors: Array, matrices: Array) -> Array:
    return (vectors[:, None, :] @ matrices)[:, 0]
