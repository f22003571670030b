"""The positive functions that every continuum is a sum of.

    A_k(ω) ∝ Π_j 1 / |ω - p_j|²,   for a few neighbouring poles p_j on a line below the real axis

Each is a bump about one spacing wide. It is positive and made of poles at once, so any sum with positive weights is
an exactly causal pole model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Array, from_channels
from ...core.causal import GridFit
from ...core.misfit import Misfit
from ...core.model import PoleModel

# The poles in one bump, and their depth in spacings. It then falls as 1/ω⁸, and a constant density ripples by 2e-5.
POLES_IN_A_BUMP = 4
DEPTH = 1.8
# The spacing near the centre, in spreads. Further out it grows with the distance.
CORE_STEP = 0.08
# The spacing in log|ω| toward ω = 0, where the data resolves most, down to this share of the first frequency.
ORIGIN_STEP = 0.3
# Neighbouring spacings differ by at most this share, or a constant density would ripple.
GRADING = 0.2
# In spreads: far enough for the tails of a Lorentzian.
BASIS_REACH = 10.0
# A level has no spread. This share of its distance from the first Matsubara point is finer than data resolves.
MIN_SPREAD = 0.02
# The share of a Lorentzian in the envelope, which keeps long tails affordable.
LORENTZIAN_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Basis:
    """K bumps of unit weight, for a spectrum of this centre, spread and total weight."""

    knots: Array
    """The real parts of the poles, ascending."""
    centre: float
    spread: float
    weight: float
    first: float
    """The first Matsubara frequency."""

    @classmethod
    def around(cls, grid: GridFit, misfit: Misfit) -> "Basis":
        """The plain basis for the moments of a grid fit."""
        first = misfit.z[0].imag
        # Without its n = 0 point a boson hardly shows weight near zero, so the grid fit may put any amount there.
        seen = np.linalg.norm(misfit.levels(np.append(grid.positions, first)), axis=0)
        shares = np.where(np.abs(grid.positions) < first, np.minimum(seen[:-1] / seen[-1], 1), 1)
        grid = replace(grid, weights=grid.weights * shares)
        centre, spread = grid.mean_and_spread()
        spread = max(spread, MIN_SPREAD * float(np.hypot(first, centre)))
        reach = max(BASIS_REACH * spread, 4 * float(np.abs(grid.positions - centre).max()))

        ends = centre + reach * np.array([-1, 1])
        basis, outward = cls(ends, centre, spread, float(grid.weights.sum()), first), np.sinh(np.linspace(-14, 14, 301))
        table = np.unique(np.clip(np.append(centre + spread * outward, min(first, spread) / 10 * outward), *ends))
        return basis.with_steps(table, basis.plain_steps(table))

    def plain_steps(self, x: Array) -> Array:
        """The spacing before any refinement: even in a sum of asinh(ω - centre) and asinh(ω)."""
        about_centre = CORE_STEP * np.hypot((x - self.centre) / 1.5, self.spread)
        about_zero = ORIGIN_STEP * np.hypot(x, ORIGIN_STEP * min(self.first, self.spread))
        return 1 / (1 / about_centre + 1 / about_zero)

    def with_steps(self, x: Array, steps: Array) -> "Basis":
        """The basis over the ascending points x whose spacing there is `steps`. One bump stays at the centre."""
        count = np.append(0, np.cumsum(np.diff(x) * 2 / (steps[1:] + steps[:-1])))
        count -= np.interp(self.centre, x, count) + 0.5
        return replace(self, knots=np.interp(np.arange(np.floor(count[0]) + 1, count[-1]), count, x))

    def refined(self, x: Array, steps: Array) -> "Basis":
        """The basis whose spacing is nowhere wider than now, nor than `steps` at the points x."""
        around = np.linspace(-1, 1, 9)[:, None] * np.interp(x, self.points, self.steps)
        table = np.unique(
            np.clip(np.append(self.knots, x + around * np.abs(around / around[-1])), *self.knots[[0, -1]])
        )
        graded = np.min(steps + GRADING * np.abs(table[:, None] - x), axis=1, initial=np.inf)
        return self.with_steps(table, np.minimum(graded, np.interp(table, self.knots, np.gradient(self.knots))))

    def joined(self, others: Sequence["Basis"]) -> "Basis":
        """The basis over this one's extent that is as fine as each of the `others`."""
        x, steps = np.concatenate([each.points for each in others]), np.concatenate([each.steps for each in others])
        is_finer = steps < np.interp(x, self.points, self.steps)
        return self.refined(x[is_finer], steps[is_finer])

    @property
    def energy(self) -> float:
        """The spectrum's root mean square energy."""
        return float(np.hypot(self.centre, self.spread))

    @cached_property
    def points(self) -> Array:
        """Where the bumps are."""
        return (self.knots[1:-2] + self.knots[2:-1]) / 2

    @cached_property
    def steps(self) -> Array:
        return np.gradient(self.points)

    @cached_property
    def flat(self) -> Array:
        """The weights of a density of one. They are the `steps`, but for a correction where those change."""
        weights, inner = self.steps.copy(), slice(POLES_IN_A_BUMP, -POLES_IN_A_BUMP)  # the ends must fall to zero
        densities = -self.values(self.points[inner] + 0j).imag / np.pi
        for _ in range(POLES_IN_A_BUMP):
            weights[inner] /= densities @ weights
        return weights

    @cached_property
    def refinement(self) -> Array:
        """How many times finer than the plain basis it is at each point."""
        return self.plain_steps(self.points) / self.steps

    @cached_property
    def envelope(self) -> Array:
        """A Gaussian with the spectrum's moments at the points, in units of its maximum."""
        distance = ((self.points - self.centre) / self.spread) ** 2
        return np.exp(-distance / 2) + LORENTZIAN_SHARE / (1 + distance)

    @property
    def gaussian(self) -> Array:
        """The weights of that envelope, when it has the spectrum's total weight."""
        return self.envelope * self.flat * self.weight / (self.envelope @ self.flat)

    @cached_property
    def poles(self) -> Array:
        return self.knots - 1j * DEPTH * np.gradient(self.knots)

    @cached_property
    def _residues(self) -> Array:
        """Of each bump at its own poles, by partial fractions; shape (POLES_IN_A_BUMP, K)."""
        own = sliding_window_view(self.poles, POLES_IN_A_BUMP)
        own = (own - self.points[:, None]) / self.steps[:, None]
        apart = own[:, :, None] - own[:, None, :] + np.eye(POLES_IN_A_BUMP)
        terms = -1j / np.prod(apart * (own[:, :, None] - own[:, None, :].conj()), axis=2)
        return (terms / terms.sum(axis=1, keepdims=True).real).T

    def _summed(self, of_poles: Array) -> Array:
        """From a quantity (M, poles) that is linear in a pole's residue to that of each bump, shape (M, K)."""
        count = len(self.points)
        return np.sum([of_poles[:, j : j + count] * each for j, each in enumerate(self._residues)], axis=0)

    def values(self, z: Array) -> Array:
        """The Green's function of each bump at the points z, shape (M, K)."""
        return self._summed(1 / (z[:, None] - self.poles))

    def shares_between(self, edges: Array) -> Array:
        """How much of each bump lies between each pair of neighbouring `edges`, shape (M - 1, K)."""
        along, depth = edges[:, None] - self.knots, -self.poles.imag
        logarithms = np.log(along**2 + depth**2) / 2 + 1j * np.arctan2(depth, along)
        return np.maximum(-self._summed(np.diff(logarithms, axis=0)).imag / np.pi, 0)

    def model(self, weights: Array) -> PoleModel:
        """The sum of the bumps with these weights, given as channels (K, n²)."""
        matrices = from_channels(weights.real) + 1j * from_channels(weights.imag)
        residues = np.zeros((len(self.poles), *matrices.shape[1:]), complex)
        for j, each in enumerate(self._residues):
            residues[j : j + len(each)] += each[:, None, None] * matrices
        return PoleModel.decaying(self.poles, residues)

    def probes(self) -> Array:
        """Two points to a spacing, a third of it above the real axis: there a peak too narrow for it stands out."""
        index = np.arange(len(self.points))
        heights = np.maximum(self.steps / 3, MIN_SPREAD / 10 * np.hypot(self.points, self.first))
        return np.interp(np.linspace(0, index[-1], 2 * index[-1] + 1), index, self.points + 1j * heights)
