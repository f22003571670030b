"""Sharp levels straight from exact data, as the eigenvalues of a Hermitian pencil.

For G(z) = B† (z - H)⁻¹ B, the vectors (z_k* - H)⁻¹ B span a rational Krylov space. Their overlaps are the Pick matrix

    P_jk = -(G_j - G_k†) / (z_j - z_k*),

and the same with z G in place of G is H in that space. So one eigenproblem gives real poles with positive residues.
No overlap is negative, so the most negative eigenvalue of P measures the error of the data.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .arrays import Array, dagger, hermitian_part, trace
from .model import PoleModel

# Round-off makes no eigenvalue of a Pick matrix more negative than the first share of the largest. Up to the second,
# the pencil alone is still as close as a fit.
PICK_ROUND_OFF = 5e-15
PICK_EXACT = 1e-11
# The positive eigenvalues that errors make are at most this many times the size of the negative ones.
CLEAR_OF_ERROR = 10.0
# The share of its error by which data may fail to be causal. Many points fail together, so it is less than 1.
PICK_SLACK = 0.3
# So many frequencies, evenly spaced in the log of their index, span all that round-off leaves of the space.
PICK_POINTS = 100
# Of those, so many more are used than the trace has levels.
SPARE_POINTS = 8
# A residue has no eigenvalue below this share of its largest but by round-off.
RANK_CUTOFF = 1e-12


class Levels(NamedTuple):
    """Σ_t v_t v_t† / (z - x_t), for real energies x (T,) and vectors v (T, n)."""

    energies: Array
    vectors: Array

    @classmethod
    def of(cls, model: PoleModel) -> "Levels":
        """From real poles with positive residues, each of which gives as many levels as it has rank."""
        weights, vectors = np.linalg.eigh(model.residues if model.residues.imag.any() else model.residues.real)
        poles, ranks = np.nonzero(weights > RANK_CUTOFF * weights[:, -1:])
        return cls(model.poles.real[poles], vectors[poles, :, ranks] * np.sqrt(weights[poles, ranks])[:, None])

    @property
    def weights(self) -> Array:
        return np.sum(np.abs(self.vectors) ** 2, axis=1)

    @property
    def residues(self) -> Array:
        return self.vectors[:, :, None] * self.vectors[:, None, :].conj()

    @property
    def model(self) -> PoleModel:
        return PoleModel.decaying(self.energies, self.residues)

    def __call__(self, z: Array) -> Array:
        return (self.vectors.T / (z[:, None, None] - self.energies)) @ self.vectors.conj()

    def select(self, chosen: Array) -> "Levels":
        return Levels(self.energies[chosen], self.vectors[chosen])


def exact_count(omega: Array, values: Array) -> int:
    """How many leading points of a fermion's values (N, n, n) are exactly causal, or 0 if fewer than half are.

    A quadrature's error sets in at some frequency. The points up to there are those that show the most levels.
    """
    best, most = 0, 0
    for count in np.unique(np.linspace(len(omega) / 2, len(omega), 21).astype(int))[::-1]:
        norms = np.linalg.eigvalsh(_of_trace(omega[:count], values[:count])[1]) if count > 1 else np.array([-1.0])
        floor = _floor(norms)
        if floor < PICK_EXACT * norms[-1] and (order := int(np.count_nonzero(norms > floor))) > most:
            best, most = int(count), order
        if best == len(omega) and floor < PICK_ROUND_OFF * norms[-1]:
            break
    return best


def is_exactly_causal(omega: Array, values: Array) -> bool:
    norms = np.linalg.eigvalsh(_of_trace(omega, values)[1])
    return bool(_floor(norms) < PICK_ROUND_OFF * norms[-1])


def pick_levels(omega: Array, values: Array, with_constant: bool) -> Levels:
    """The levels of a fermion's exact values (N, n, n) at the positive frequencies `omega`."""
    pencil = _Pencil.of(omega, values)
    return pencil.levels(pencil.constant() if with_constant else 0.0)


def leading_levels(omega: Array, values: Array, count: int) -> Levels:
    """At most so many, from the strongest directions of the Pick matrix. The values need not be exact."""
    return _Pencil.of(omega, values).levels(0.0, count)


def constant_of(omega: Array, values: Array) -> Array:
    return _Pencil.of(omega, values).constant()


class _Pencil(NamedTuple):
    z: Array
    green: Array
    whitened: Array
    """The eigenvectors of P, each over the root of its eigenvalue or of the error. The weakest is first."""
    rank: int

    @classmethod
    def of(cls, omega: Array, values: Array) -> "_Pencil":
        points, scalar = _of_trace(omega, values)
        norms = np.linalg.eigvalsh(scalar)
        telling = scipy.linalg.qr(scalar, mode="r", pivoting=True)[1]
        points = np.sort(points[telling[: np.count_nonzero(norms > _floor(norms)) + SPARE_POINTS]])
        z, green = 1j * omega[points], values[points]
        norms, vectors = np.linalg.eigh(_pick_matrix(z, green))
        floor = _floor(norms) or 1.0
        return cls(z, green, vectors / np.sqrt(np.maximum(norms, floor)), _rank(norms, floor))

    def _stacked(self, matrices: Array) -> Array:
        return (np.sqrt(self.z.imag)[:, None, None] * matrices).reshape(-1, self.green.shape[1])

    def constant(self) -> Array:
        """P does not know the constant. The right one leaves no amplitude on the directions in which P vanishes."""
        ones = self._stacked(np.broadcast_to(np.eye(self.green.shape[1]), self.green.shape))
        design, target = (dagger(self.whitened) @ each for each in (ones, self._stacked(self.green)))
        return hermitian_part(np.linalg.lstsq(design, target, rcond=None)[0])

    def levels(self, constant: Array | float, most: int | None = None) -> Levels:
        basis, green = self.whitened[:, len(self.whitened) - min(self.rank, most or self.rank) :], self.green - constant
        energies, states = np.linalg.eigh(dagger(basis) @ _pick_matrix(self.z, self.z[:, None, None] * green) @ basis)
        return Levels(energies, (dagger(basis @ states) @ self._stacked(green)).conj())


def against_room(levels: Levels, z: Array, errors: Array, probes: Levels) -> Array:
    """How far the data of some levels has room for others: a column y for each probe.

    The data at z (M,) can hold the probes, and stay causal within its `errors`, as long as Σ y y† ⪯ 1. So one probe
    alone may be 1 / |y|² times as heavy as it is. That is Christoffel's function.
    """
    scales = np.sqrt(z.imag / (PICK_SLACK * errors))[:, None, None]
    known, tried = ((scales * each.vectors.T / (z[:, None, None] - each.energies)) for each in (levels, probes))
    known, tried = (each.reshape(len(z) * levels.vectors.shape[1], -1) for each in (known, tried))
    axes, sizes, _ = np.linalg.svd(known, full_matrices=False)
    return tried - axes @ ((1 - 1 / np.hypot(1, sizes))[:, None] * (dagger(axes) @ tried))


def _floor(norms: Array) -> float:
    return float(max(-norms[0], np.finfo(float).eps * abs(norms[-1]) / 2))


def _rank(norms: Array, floor: float) -> int:
    """How many eigenvalues are no error. Those of a few levels end abruptly, and the next may exceed the floor."""
    clear = norms[norms > CLEAR_OF_ERROR * floor]
    ends_abruptly = len(clear) > 0 and clear[0] > CLEAR_OF_ERROR**3 * floor
    return len(clear) if ends_abruptly else int(np.count_nonzero(norms > floor))


def pick_points(count: int) -> Array:
    if count <= PICK_POINTS:
        return np.arange(count)
    return np.unique(np.geomspace(1, count, PICK_POINTS).round().astype(int)) - 1


def _of_trace(omega: Array, values: Array) -> tuple[Array, Array]:
    """Some of the points, and the Pick matrix of the trace on them."""
    points = pick_points(len(omega))
    return points, _pick_matrix(1j * omega[points], trace(values[points])[:, None, None])


def _pick_matrix(z: Array, values: Array) -> Array:
    """Each vector is scaled by √ω, so that all carry the same error."""
    cauchy = np.sqrt(np.outer(z.imag, z.imag)) / (z[:, None] - z.conj())
    blocks = (dagger(values)[None] - values[:, None]) * cauchy[:, :, None, None]
    return blocks.swapaxes(1, 2).reshape(len(z) * values.shape[1], -1)
