"""Dyson's equation at K k-points and W frequencies at once.

    G(k, z) = (z - H(k) - P(k)† X(z) P(k))⁻¹,   where X is Σ less the double counting on the correlated orbitals.

Only the c states that X acts on are inverted for. The r others are eigenstates, with D = 1 / (z - ε), and couple to
them by W. In blocks,

    g = (z - h - X - W D W†)⁻¹,   G = D + L g M,   L = (1, D W†)ᵀ,   M = (1, W D).

Matrices have the shape (K, rows, columns, W), so that small ones are handled as whole arrays of frequencies.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from .bands import Folded

# So many numbers are worked on at once, which keeps them in the processor's cache.
VALUES_AT_ONCE = 2**16
# Up to this size, arithmetic on whole arrays is faster than LAPACK on each matrix.
SMALL_MATRIX = 6
# A frequency that is closer than this share of its coupling to a level would cost G all its digits, and is moved off.
CLOSEST_APPROACH = 1e-6


def product(left: Array, right: Array) -> Array:
    """The matrix product at each k and frequency."""
    if left.shape[2] > SMALL_MATRIX:
        return (_frequencies_first(left) @ _frequencies_first(right)).transpose(0, 2, 3, 1)
    total = left[:, :, 0, None] * right[:, None, 0]
    for inner in range(1, left.shape[2]):
        total += left[:, :, inner, None] * right[:, None, inner]
    return total


def _frequencies_first(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.transpose(0, 3, 1, 2))


def inverted(matrices: Array) -> Array:
    """The inverses, in place. Their imaginary part is definite, so elimination needs no pivots."""
    size = matrices.shape[1]
    if size > SMALL_MATRIX:
        return np.ascontiguousarray(np.linalg.inv(matrices.transpose(0, 3, 1, 2)).transpose(0, 2, 3, 1))
    for pivot in range(size):
        row = matrices[:, pivot]
        scale = 1 / row[:, pivot]
        row[:, pivot] = 1
        row *= scale[:, None]
        for other in (matrices[:, index] for index in range(size) if index != pivot):
            factor = other[:, pivot].copy()
            other[:, pivot] = 0
            other -= factor[:, None] * row
    return matrices


def _outer(left: Array, right: Array) -> Array:
    """left_ij right*_lj for each j, from (K, i, j) and (K, l, j) to (K, i l, j)."""
    return (left[:, :, None] * right[:, None].conj()).reshape(len(left), -1, left.shape[2])


def _sandwich(frame: Array) -> Array:
    """The matrices (K, i², j²) that take the elements of Y to those of F Y F†, for F of shape (K, i, j)."""
    count, rows, columns = frame.shape
    return (frame[:, :, None, :, None] * frame[:, None, :, None, :].conj()).reshape(count, rows**2, columns**2)


@dataclass(frozen=True, eq=False)
class Green:
    folded: Folded
    core: Array
    """g, shape (K, c, c, W)."""
    rest: Array
    """D, shape (K, r, W)."""

    @classmethod
    def of(cls, folded: Folded, z: Array, sigma: Array, z_of_rest: Array | None = None) -> "Green":
        """For z (W,) with μ in it, and X (m, m, W). Without overlaps, each k-point may have an X of its own."""
        count, size = folded.core.shape[:2]
        if folded.overlaps is None:
            inverse = (z * np.eye(size)[:, :, None] - sigma) - folded.core[..., None]
        else:
            rows, columns = np.nonzero(sigma.any(axis=2))
            pairs = folded.overlaps[:, rows, :, None].conj() * folded.overlaps[:, columns, None, :]
            inverse = -pairs.reshape(count, len(rows), size**2).transpose(0, 2, 1) @ sigma[rows, columns]
            inverse[:, :: size + 1] += z
            inverse = inverse.reshape(count, size, size, -1)
            inverse -= folded.core[..., None]
        distances = (z if z_of_rest is None else z_of_rest) - folded.levels[..., None]
        if distances.size:
            least = CLOSEST_APPROACH * np.linalg.norm(folded.coupling, axis=1)[..., None]
            if z.imag.min() < least.max():
                distances = np.where(np.abs(distances) < least, 1j * least, distances)
            distances = 1 / distances
            inverse -= (_outer(folded.coupling, folded.coupling) @ distances).reshape(inverse.shape)
        return cls(folded, inverted(inverse), distances)

    def trace(self) -> Array:
        """Over all bands, shape (K, W)."""
        total = np.einsum("kiiw->kw", self.core)
        if not self.rest.size:
            return total
        slopes = (_outer(self.folded.coupling, self.folded.coupling) @ self.rest**2).reshape(self.core.shape)
        return total + self.rest.sum(axis=1) + np.einsum("kijw,kjiw->kw", self.core, slopes)

    def projected(self) -> Array:
        """P G P†, shape (K, m, m, W)."""
        overlaps = self.folded.overlaps
        if overlaps is None:
            return self.core
        count, orbitals, size = overlaps.shape
        half = (overlaps @ self.core.reshape(count, size, -1)).reshape(count, orbitals, size, -1)
        return overlaps.conj()[:, None] @ half

    @cached_property
    def _wings(self) -> tuple[Array, Array]:
        """L g and M in the basis of the orbitals, shapes (K, n, c, W) and (K, c, n, W)."""
        frame, coupling = self.folded.frame, self.folded.coupling
        assert frame is not None
        count, size, first = len(frame), frame.shape[1], coupling.shape[1]
        own, others = frame[:, :, :first], frame[:, :, first:]
        left = (_outer(others, coupling) @ self.rest).reshape(count, size, first, -1) if others.size else 0
        right = (_outer(coupling, others) @ self.rest).reshape(count, first, size, -1) if others.size else 0
        shape = (count, first, size, self.core.shape[3])
        right = np.broadcast_to(right + own.conj().transpose(0, 2, 1)[..., None], shape)
        return product(left + own[..., None], self.core), right

    @property
    def _others(self) -> Array:
        """The eigenstates of the rest as columns, shape (K, n, r)."""
        assert self.folded.frame is not None
        return self.folded.frame[:, :, self.core.shape[1] :]

    def diagonal(self) -> Array:
        """G_ii in the basis of the orbitals, shape (K, n, W)."""
        if self.folded.frame is None:
            return np.einsum("kiiw->kiw", self.core)
        return np.abs(self._others) ** 2 @ self.rest + np.einsum("kicw,kciw->kiw", *self._wings)

    def matrices(self) -> Array:
        """G in the basis of the orbitals, shape (K, n, n, W)."""
        if self.folded.frame is None:
            return self.core
        dressed = product(*self._wings)
        return (
            dressed + (_outer(self._others, self._others) @ self.rest).reshape(dressed.shape)
            if self.rest.size
            else dressed
        )

    def summed(self, weights: Array) -> Array:
        """The sum of `matrices` with weights (K,), shape (W, n, n). No single matrix is formed on the way."""
        if self.folded.frame is None:
            return np.tensordot(weights, self.core, 1).transpose(2, 0, 1)
        return self._sum_of_dressed(weights) + self._sum_of_rest(weights)

    def _sum_of_dressed(self, weights: Array) -> Array:
        """That of L g M. At each frequency it is one product of matrices, whose inner index runs over k as well."""
        assert self.folded.frame is not None
        (count, first, _, length), size = self.core.shape, self.folded.frame.shape[1]
        # Lᵀ and M are linear in (1, D), and their coefficients are each other's complex conjugates.
        states = self.folded.frame.transpose(0, 2, 1)
        through_rest = self.folded.coupling.conj().transpose(0, 2, 1)[..., None] * states[:, first:, None]
        to_left = np.concatenate([states[:, None, :first], through_rest], axis=1).reshape(count, -1, first * size)
        to_right = to_left.conj()
        factors = np.concatenate([np.ones((count, 1, length)), self.rest], axis=1).transpose(0, 2, 1)
        core = np.ascontiguousarray((self.core * weights[:, None, None, None]).transpose(3, 0, 1, 2))

        total, step = np.empty((length, size, size), complex), max(VALUES_AT_ONCE // (count * first * size), 8)
        for start in range(0, length, step):
            chosen = slice(start, start + step)
            left, right = np.empty((2, len(core[chosen]), count, first, size), complex)
            for coefficients, wing in ((to_left, left), (to_right, right)):
                np.matmul(factors[:, chosen], coefficients, out=wing.reshape(len(wing), count, -1).swapaxes(0, 1))
            dressed = core[chosen] * right if first == 1 else core[chosen] @ right
            np.matmul(
                left.reshape(len(left), -1, size).swapaxes(1, 2),
                dressed.reshape(len(left), -1, size),
                out=total[chosen],
            )
        return total

    def _sum_of_rest(self, weights: Array) -> Array | float:
        """That of D. Each state's projector is Hermitian, so n² real numbers hold it."""
        if not self.rest.size:
            return 0.0
        states = (self._others * np.sqrt(weights)[:, None, None]).transpose(0, 2, 1)
        states = states.reshape(-1, states.shape[2])
        (size,), projectors = states.shape[1:], states[:, :, None] * states[:, None, :].conj()
        packed = (projectors.real + projectors.imag).reshape(len(states), -1)
        sums = (packed.T @ self.rest.reshape(len(states), -1).view(float)).view(complex).reshape(size, size, -1)
        # The real part of a projector is the symmetric part of what was packed, and the imaginary part is the rest.
        return (sums * (0.5 + 0.5j) + sums.swapaxes(0, 1) * (0.5 - 0.5j)).transpose(2, 0, 1)
