"""Quasi-particles: the solutions of ω = eigenvalue of [H + Re Σ(ω)], with their weight and width.

    Z = 1 / (1 - v† Re Σ′(ω) v),   width = -Z v† Im Σ(ω) v,   for the eigenvector v

Each eigenvalue, in ascending order, is a continuous function of ω between the sharp poles of Σ. So a solution is
bracketed wherever one of them falls through ω, and all brackets are then narrowed together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array, antihermitian_part, dagger, hermitian_part

# The search for solutions starts from so many frequencies, which are densest at zero.
BRACKETING_POINTS = 200
NARROWING_STEPS = 60
# In shares of the window: how far a solution is narrowed down, which is also how close to a sharp pole it can lie.
ENERGY_PRECISION = 1e-12
# Where Re Σ rises, Z exceeds 1 and the width exceeds the energy. Past this Z, a solution is no quasi-particle.
LARGEST_WEIGHT = 1.1
# So many matrix elements are diagonalized at once.
ELEMENTS_AT_ONCE = 2**20


class Quasiparticle(NamedTuple):
    """One solution of the quasi-particle equation."""

    energy: Any
    """Counted from the chemical potential."""
    weight: Any
    """Z."""
    width: Any
    """The half width of its peak, which is ħ over twice its lifetime."""
    vector: Array
    """Its amplitude on each orbital, with unit length."""


class Solutions(NamedTuple):
    """Each entry is an array with one row for each of S solutions."""

    points: Array
    """The index of its Hamiltonian."""
    bands: Array
    """The index of its eigenvalue."""
    energies: Array
    weights: Array
    widths: Array
    vectors: Array


@dataclass(frozen=True, eq=False)
class Equation:
    """The quasi-particle equation for K Hamiltonians."""

    hamiltonians: Array
    """Less μ, shape (K, n, n)."""
    projectors: Array
    """Shape (K, m, n)."""
    sigma: Callable[[Array], Array]
    """From real ω (W,) to X (W, m, m)."""
    window: tuple[float, float]
    sharp_poles: Array
    """The energies at which Σ diverges."""

    def solutions(self) -> Solutions:
        omega = self._search_points()
        real = hermitian_part(self.sigma(omega))
        length = max(ELEMENTS_AT_ONCE // (len(omega) * self.hamiltonians[0].size), 1)
        brackets = []
        for start in range(0, len(self.hamiltonians), length):
            hamiltonians, projectors = (
                each[start : start + length, None] for each in (self.hamiltonians, self.projectors)
            )
            is_above = np.linalg.eigvalsh(hamiltonians + dagger(projectors) @ real @ projectors) > omega[:, None]
            brackets.append(np.argwhere(is_above[:, :-1] & ~is_above[:, 1:]) + [start, 0, 0])
        points, places, bands = np.concatenate(brackets).T
        low, high = omega[places], omega[places + 1]
        found = self.narrowed(points, bands, (low + high) / 2, low, high)
        return Solutions(*(each[(found.weights > 0) & (found.weights < LARGEST_WEIGHT)] for each in found))

    def followed(self, known: Solutions) -> Solutions:
        """The solutions of a similar equation, moved to this one. Each stays between the same two sharp poles."""
        ends = np.unique(np.clip(np.append(self.sharp_poles, self.window), *self.window))
        place = np.clip(np.searchsorted(ends, known.energies), 1, len(ends) - 1)
        found = self.narrowed(known.points, known.bands, known.energies, ends[place - 1], ends[place])
        return found._replace(weights=np.clip(found.weights, 0, LARGEST_WEIGHT))

    def narrowed(self, points: Array, bands: Array, start: Array, low: Array, high: Array) -> Solutions:
        """Newton's method from `start`, which falls back on bisection where it would leave the bracket."""
        omega, low, high, live = start.copy(), low.copy(), high.copy(), np.arange(len(start))
        for _ in range(NARROWING_STEPS):
            found, excess = self._at(points[live], bands[live], omega[live])
            low[live], high[live] = np.where(excess > 0, (omega[live], high[live]), (low[live], omega[live]))
            newton = omega[live] + found.weights * excess
            is_safe = (found.weights > 0) & (newton >= low[live]) & (newton <= high[live])
            moved = np.where(is_safe, newton, (low[live] + high[live]) / 2)
            is_live = np.abs(moved - omega[live]) > ENERGY_PRECISION * np.ptp(self.window)
            omega[live], live = moved, live[is_live]
            if not len(live):
                break
        return self._at(points, bands, omega)[0]

    def _at(self, points: Array, bands: Array, omega: Array) -> tuple[Solutions, Array]:
        """What each would be if it lay at ω, and by how much its eigenvalue lies above that."""
        sigma, projectors, each = self.sigma(omega), self.projectors[points], np.arange(len(points))
        levels, states = np.linalg.eigh(
            self.hamiltonians[points] + dagger(projectors) @ hermitian_part(sigma) @ projectors
        )
        vectors = states[each, :, bands]
        amplitudes = np.einsum("smn,sn->sm", projectors, vectors)

        def expected(matrices: Array) -> Array:
            return np.einsum("si,sij,sj->s", amplitudes.conj(), matrices, amplitudes).real

        to_pole = np.abs(omega[:, None] - self.sharp_poles).min(axis=1, initial=np.ptp(self.window) / 100)
        before, after = (np.clip(omega + side * to_pole / 1000, *self.window) for side in (-1, 1))
        weights = 1 / (1 - expected(self.sigma(after) - self.sigma(before)) / (after - before))
        widths = np.maximum(-weights * expected(antihermitian_part(sigma)), 0)
        return Solutions(points, bands, omega, weights, widths, vectors), levels[each, bands] - omega

    def _search_points(self) -> Array:
        (low, high), span = self.window, np.ptp(self.window)
        unit = max(span / 30, low, -high)
        omega = unit * np.sinh(np.linspace(np.arcsinh(low / unit), np.arcsinh(high / unit), BRACKETING_POINTS))
        beside = (self.sharp_poles[:, None] + 1000 * ENERGY_PRECISION * span * np.array([-1, 1])).ravel()
        is_clear = (
            np.abs(omega[:, None] - self.sharp_poles).min(axis=1, initial=np.inf) > 1000 * ENERGY_PRECISION * span
        )
        return np.unique(np.clip(np.append(omega[is_clear], beside), low, high))


def listed(count: int, points: Array, rows: list[Quasiparticle], weights: Array) -> list[list[Quasiparticle]]:
    """For each of `count` Hamiltonians its own, the heaviest first."""
    lists: list[list[Quasiparticle]] = [[] for _ in range(count)]
    for index in np.argsort(-weights, kind="stable"):
        lists[points[index]].append(rows[index])
    return lists
