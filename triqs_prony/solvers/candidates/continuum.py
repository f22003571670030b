"""Smooth spectra of no particular shape: a Gaussian process about a default model, kept positive by a link.

    F(z) = Σ_k w_k g_k(z),   w_k = b h_k softplus(m_k + f_k),   f ~ N(0, K)

The g_k are Gaussians with the spacings h_k, m is such that f = 0 gives the
default model, and f has Matérn's covariance. Well below the density b the link is exp, which suits peaks and
tails. Above b it is linear, which suits bands with edges. Sharp peaks may stand on top, each with a position,
a log weight and a log width.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ...core.arrays import Array
from ...core.causal import GridFit
from ...core.misfit import Misfit
from ...core.model import PoleModel
from ..peaks.fit import peak_values, peaks_from
from .laplace import Modes, most_probable, posterior_draws
from .rule import Candidates, Draws

# Overlapping Gaussians that cover the real axis. Every smooth candidate is a positive sum of them.

# The spacing of the Gaussians near the centre, in spreads. Further out it grows with the distance.
CORE_STEP = 0.1
# Their spacing in log|ω| toward ω = 0, where the data resolves most, down to this share of the first frequency.
ORIGIN_STEP = 0.3
# In spacings. A constant density then has a ripple of 1e-5.
GAUSSIAN_WIDTH = 0.8
# In spreads: far enough for the tails of a Lorentzian.
BASIS_REACH = 10.0
# A level has no spread. This share of its distance from the first Matsubara point is finer than data resolves.
MIN_SPREAD = 0.02
# The share of a Lorentzian in the default model, which keeps long tails affordable.
LORENTZIAN_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Basis:
    """K Gaussians at the `points`, for a spectrum of this centre, spread and total weight."""

    points: Array
    steps: Array
    centre: float
    spread: float
    weight: float
    gap: tuple[float, float] = (0.0, 0.0)
    """Where the default model all but vanishes."""

    @classmethod
    def around(cls, grid: GridFit, misfit: Misfit) -> "Basis":
        """From the moments of the grid fit: even in a sum of asinh(ω - centre) and asinh(ω)."""
        first = misfit.z[0].imag
        # Without its n = 0 point a boson hardly shows weight near zero, so the grid fit may put any amount there.
        seen = np.linalg.norm(misfit.levels(np.append(grid.positions, first)), axis=0)
        shares = np.where(np.abs(grid.positions) < first, np.minimum(seen[:-1] / seen[-1], 1), 1)
        grid = replace(grid, weights=grid.weights * shares)
        centre, spread = grid.mean_and_spread()
        spread = max(spread, MIN_SPREAD * float(np.hypot(first, centre)))
        reach = max(BASIS_REACH * spread, 2 * float(np.abs(grid.positions - centre).max()))
        dense_at, units = np.array([centre, 0]), np.array([1.5 * spread, ORIGIN_STEP * min(first, spread)])
        paces = np.array([CORE_STEP / 1.5, ORIGIN_STEP])
        table = dense_at + units * np.sinh(np.linspace(-1, 1, 401)[:, None] * np.arcsinh(reach / units))
        table = np.unique(np.clip(table, centre - reach, centre + reach))
        count = np.arcsinh((table[:, None] - dense_at) / units) @ (1 / paces)
        count -= np.interp(centre, table, count)
        points = np.interp(np.arange(np.ceil(count[0]), count[-1]), count, table)
        steps = 1 / (1 / np.hypot(points[:, None] - dense_at, units) @ (1 / paces))
        return cls(points, steps, centre, spread, float(grid.weights.sum()))

    @cached_property
    def shapes(self) -> Array:
        return peaks_from(self.points, 0, (GAUSSIAN_WIDTH * self.steps) ** 2)

    @cached_property
    def values(self) -> Callable[[Array], Array]:
        """From points z (M,) to the Gaussians (M, K). The data's points and the probes come again and again."""
        shapes = self.shapes
        known = lru_cache(maxsize=4)(lambda z: peak_values(shapes, np.frombuffer(z, complex)))
        return lambda z: known(np.asarray(z, complex).tobytes())

    @cached_property
    def default(self) -> Array:
        """The default model: a Gaussian density with the spectrum's moments, in units of its maximum."""
        distance = ((self.points - self.centre) / self.spread) ** 2
        is_open = (self.points <= self.gap[0]) | (self.points >= self.gap[1])
        return is_open * np.exp(-distance / 2) + LORENTZIAN_SHARE / (1 + distance)

    def on_points(self, points: Array) -> "Basis":
        return replace(self, points=points, steps=np.gradient(points))

    def subdivided(self, parts: int) -> Array:
        """So many points to a spacing, a third of it above the real axis: there a peak too narrow for it stands out."""
        index = np.arange(len(self.points))
        return np.interp(np.linspace(0, index[-1], parts * index[-1] + 1), index, self.points + 1j * self.steps / 3)

    def correlation(self, knee: float, length: float) -> Array:
        """Matérn's kernel of order 3/2, shape (K, K), in u = asinh(ω / ω₀).

        ω₀ is `knee` times the spectrum's root mean square energy, and `length` is in units of its spread in u.
        """
        u, shares = np.arcsinh(self.points / (knee * np.hypot(self.spread, self.centre))), self.default * self.steps
        shares = shares / shares.sum()
        u /= length * np.sqrt(shares @ (u - shares @ u) ** 2 / 3)
        distance = np.abs(u[:, None] - u)
        return (1 + distance) * np.exp(-distance)


# The Gaussian processes.

# A prior is a row: the knee and the length of `Basis.correlation`, the density b, and the spread of the density.
# The last two are in units of the default model's maximum. Large spreads make gaps cheap.
# The error on many-body spectra changes by a few percent when any of these numbers is doubled.
# Fewer priors do as well on average and save little time, but each of these carries some hard spectrum.
KNEES = (0.05, 0.3, 3.0)
TEXTURES = ((3, 2, 5), (3, 2, 15), (1.3, 2, 45), (1.3, 2, 1.5), (3, 0.3, 1.5), (1.3, 0.3, 5))
# A few separate, narrow peaks need a short length and an exponential link.
SEPARATE_PEAKS = ((KNEES[-1], 0.5, 8, 2), (KNEES[-1], 0.5, 8, 4))
PRIORS = np.array([*((knee, *texture) for knee, texture in product(KNEES, TEXTURES)), *SEPARATE_PEAKS])
# A direction is silent when it moves by less than this much noise, though each Gaussian took this share of the weight.
SILENT_ROW = 0.1
TAIL_WEIGHT = 1e-4


@dataclass(frozen=True, eq=False)
class Continua:
    """S models of a scalar misfit, one for each prior, with L sharp peaks each."""

    misfit: Misfit
    rotation: Array
    """The combinations of the given misfit's rows that are kept."""
    basis: Basis
    design: Array
    """The Gaussians' columns, shape (r, K)."""
    unreached: float
    """The χ² in the directions that were left out as silent."""
    links: Array
    """b h, shape (S, K)."""
    mean: Array
    """Of the parameters: m, then the peaks' positions, log weights and log widths; shape (S, K + 3L)."""
    covariance: Array

    @classmethod
    def on(cls, misfit: Misfit, basis: Basis, priors: Array = PRIORS) -> "Continua":
        design = misfit.project(basis.values(misfit.z))
        unit = basis.weight * basis.steps / (basis.default @ basis.steps)
        rows = audible_rows(design, basis.default * unit)
        link, amplitude = priors.T[2:, :, None]
        default = basis.default / link
        correlations = {key: basis.correlation(*key) for key in set(map(tuple, priors[:, :2]))}
        variances = (amplitude / link / np.expm1(-1 / link)) ** 2
        covariance = variances[:, :, None] * np.array([correlations[tuple(key)] for key in priors[:, :2]])
        unreached = float(np.sum((misfit.target - rows.T @ (rows @ misfit.target)) ** 2))
        mean = default + np.log(-np.expm1(-default))
        return cls(misfit.rotated(rows), rows, basis, rows @ design, unreached, link * unit, mean, covariance)

    def subset(self, which: Array) -> "Continua":
        return replace(self, links=self.links[which], mean=self.mean[which], covariance=self.covariance[which])

    def weights(self, latent: Array, which: Array | slice = slice(None)) -> Array:
        """The Gaussians' weights, shape (S, K)."""
        return self.links[which] * np.logaddexp(0, (self.mean[which] + latent)[:, : self.links.shape[1]])

    def slopes(self, latent: Array, which: Array) -> Array:
        """The derivative of each weight by its own parameter."""
        return self.links[which] * expit((self.mean[which] + latent)[:, : self.links.shape[1]])

    def peaks(self, latent: Array, which: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The peaks' poles and weights, each of shape (S, L)."""
        parameters = (self.mean[which] + latent)[:, self.links.shape[1] :]
        parameters = parameters.reshape(len(latent), parameters.shape[1] // 3, 3)
        return parameters[..., 0] - 1j * np.exp(parameters[..., 2]), np.exp(parameters[..., 1])

    def predict(self, latent: Array, which: Array) -> Array:
        predicted = self.weights(latent, which) @ self.design.T
        if self.mean.shape == self.links.shape:
            return predicted
        poles, weights = self.peaks(latent, which)
        values = (weights / (self.misfit.z[:, None, None] - poles)).sum(axis=2)
        return predicted + self.misfit.project(values, weights.sum(axis=1)).T

    def jacobian(self, latent: Array, which: Array) -> Array:
        smooth = self.design * self.slopes(latent, which)[:, None, :]
        if self.mean.shape == self.links.shape:
            return smooth
        poles, weights = self.peaks(latent, which)
        kernel = 1 / (self.misfit.z[:, None, None] - poles)
        values = np.stack([kernel**2, kernel, 1j * poles.imag * kernel**2], axis=-1) * weights[..., None]
        sharp = self.misfit.project(values.reshape(len(values), -1), (weights[..., None] * [0, 1, 0]).ravel())
        return np.concatenate([smooth, sharp.reshape(len(sharp), len(latent), -1).transpose(1, 0, 2)], axis=2)

    def signal_powers(self, latent: Array, which: Array) -> Array:
        """The eigenvalues (S, r) of J C Jᵀ."""
        jacobians = self.jacobian(latent, which)
        return np.abs(np.linalg.eigvalsh(jacobians @ self.covariance[which] @ jacobians.transpose(0, 2, 1)))

    def fitted(self, to_beat: float = np.inf) -> "ContinuumFit":
        modes = most_probable(self, self.covariance, self.misfit.target[:, 0], to_beat - self.unreached)
        return ContinuumFit(self, replace(modes, chi2=modes.chi2 + self.unreached, cost=modes.cost + self.unreached))


@dataclass(frozen=True, eq=False)
class ContinuumFit:
    """The most probable continuum under each prior."""

    models: Continua
    modes: Modes

    @cached_property
    def weights(self) -> Array:
        return self.models.weights(self.modes.latent)

    @property
    def best(self) -> int:
        return int(np.argmin(self.modes.cost))

    @property
    def chi2(self) -> float:
        return float(self.modes.chi2[self.best])

    @cached_property
    def signal_powers(self) -> Array:
        """The eigenvalues (2, r) of J C Jᵀ under the best prior, at the default model and at the mode."""
        return self.models.signal_powers(np.outer([0, 1], self.modes.latent[self.best]), np.full(2, self.best))

    @property
    def freedom(self) -> float:
        """How many directions the data determines, rather than the prior."""
        return float(np.max(np.sum(self.signal_powers / (1 + self.signal_powers), axis=1)))

    @property
    def least_cost(self) -> float:
        """Occam's factor alone. No spectrum of free shape costs much less, however well it fits."""
        return float(np.log1p(self.signal_powers).sum(axis=1).min())

    def smooth(self, z: Array) -> Array:
        """The continua without their peaks, shape (M, 1, S)."""
        return (self.models.basis.values(z) @ self.weights.T)[:, None]

    def deviations(self, which: Array, rng: Generator) -> Array:
        """For each index, a draw (D, K + 3L) of the change of the weights, to first order, and of the peaks."""
        models, latent = self.models, self.modes.latent[which]
        steps, jacobians, slopes = np.empty_like(latent), models.jacobian(latent, which), models.slopes(latent, which)
        for index, first in zip(*np.unique(which, return_index=True), strict=True):
            steps[which == index] = posterior_draws(
                jacobians[first], models.covariance[index], np.sum(which == index), rng
            )
        steps[:, : slopes.shape[1]] *= slopes
        return steps

    def draw(self, which: Array, rng: Generator) -> Draws:
        steps = self.deviations(which, rng)
        weights = self.weights[which] + steps[:, : self.weights.shape[1]]
        peaks = self.models.peaks(self.modes.latent[which] + steps, which)
        poles = [PoleModel.decaying(at, sizes[:, None, None]) for at, sizes in zip(*peaks, strict=True)]
        return Draws(lambda z: (self.models.basis.values(z) @ weights.T)[:, None], poles)

    def gain(self, columns: Array) -> float:
        best, latent = np.array([self.best]), self.modes.latent[[self.best]]
        jacobian, columns = self.models.jacobian(latent, best)[0], self.models.rotation @ columns
        linear = self.models.misfit.target[:, 0] - self.models.predict(latent, best)[0] + jacobian @ latent[0]
        gram = jacobian @ self.models.covariance[self.best] @ jacobian.T + np.eye(len(linear))
        weighted = np.linalg.solve(gram, columns).T
        return float(weighted @ linear @ np.linalg.pinv(weighted @ columns) @ weighted @ linear)

    def as_candidates(self) -> Candidates:
        points = self.models.basis.points
        return Candidates("continuum", self.modes.cost, self.draw, self.smooth, points, gain=self.gain)


def audible_rows(design: Array, weights: Array) -> Array:
    """Orthonormal combinations of the data that a spectrum like these `weights` can move. A fit's cost is in these."""
    total = weights.sum()
    rows, singular, _ = np.linalg.svd(design * np.sqrt(total * np.maximum(weights, TAIL_WEIGHT * total)), False)
    return rows[:, : max(np.count_nonzero(singular > SILENT_ROW), 1)].T


def typical_freedom(misfit: Misfit, basis: Basis) -> float:
    """How many directions the data determines about the default model, without any fit."""
    models = Continua.on(misfit, basis, PRIORS[[5]])
    powers = models.signal_powers(0 * models.mean, np.arange(1))
    return float(np.sum(powers / (1 + powers)))
