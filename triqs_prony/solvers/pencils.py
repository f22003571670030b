"""Step 3 on the default path: Prony's method as a pencil on samples.

In the basis of points rather than powers of t, the paper's Hankel matrix is the Loewner matrix
L_ij = (G(t_i) - G(t_j)) / (t_i - t_j). A pole adds a term to L whose rank is that of its residue, and the same term
times the pole to the shifted matrix L', which is made of t G(t). So the poles are the eigenvalues of the pencil
L' - x L on the leading singular vectors of L. The points can crowd where G is sharp, where Fourier coefficients
would be needed by the thousand.
"""

import numpy as np
import scipy.linalg

from ..core.arrays import Array, dagger, stack_parts

# Pivoted QR orders the rows by size only roughly; this many more than the poles wanted keep the subspace exact.
PIVOT_MARGIN = 8
# Singular values of a Loewner matrix below this share of the largest are round-off.
PENCIL_CUTOFF = 1e-15


def loewner(points: Array, values: Array, scale: Array) -> Array:
    """L_ij = s_i s_j (G_i - G_j) / (t_i - t_j), with even points i and odd points j.

    Values (m, p, q) give blocks of p rows and q columns, and so the shape (p ⌈m/2⌉, q ⌊m/2⌋).
    """
    cauchy = np.outer(scale[::2], scale[1::2]) / (points[::2, None] - points[1::2])
    return _from_blocks((values[::2, None] - values[1::2]) * cauchy[:, :, None, None])


def _from_blocks(blocks: Array) -> Array:
    return blocks.transpose(0, 2, 1, 3).reshape(len(blocks) * blocks.shape[2], -1)


class Pencil:
    """The pencil A - x B, ordered by falling `singular` values, so that its leading d by d block holds d poles."""

    def __init__(self, singular: Array, shifted: Array, base: Array) -> None:
        self.singular, self.max_order = singular, len(shifted)
        self._shifted, self._base = shifted, base

    def poles(self, count: int) -> Array:
        """Shape (count,), or (max_order,) if that is less."""
        return self._eigen(count)[0]

    def _eigen(self, count: int) -> tuple[Array, Array]:
        # B is singular where a pole lies at infinity.
        shift = np.linalg.lstsq(self._base[:count, :count], self._shifted[:count, :count], rcond=None)[0]
        poles, modes = np.linalg.eig(shift)
        return poles, modes


class CirclePencil(Pencil):
    """The poles that all channels of values (m, channels) share, from points t (m,) on or near the unit circle.

    The rows of L span the functions 1 / (t - τ), which obey t / (t - τ) = τ / (t - τ) + 1. As in ESPRIT, this shift
    is solved on the leading subspace by least squares. It needs no L', so G may hold a constant.
    """

    def __init__(self, t: Array, values: Array, max_poles: int) -> None:
        arcs = np.sqrt(np.abs(np.roll(t, -1) - np.roll(t, 1)))
        # The rank is low, so a pivoted QR first leaves the SVD little to do.
        matrix = loewner(t, values[:, :, None], arcs)
        triangle, pivots = scipy.linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
        _, singular, subspace = np.linalg.svd(triangle[: max_poles + PIVOT_MARGIN], full_matrices=False)
        # One QR serves the least squares of every order. Its first column takes up the shift's 1.
        basis, base = np.linalg.qr(np.column_stack([arcs[1::2][pivots], subspace.T]))
        shifted = dagger(basis[:, 1:]) @ (subspace * t[1::2][pivots]).T
        super().__init__(singular, shifted, base[1:, 1:])

    def poles(self, count: int) -> Array:
        """The τ_j, shape (count,), reflected to the outside of the circle."""
        poles = super().poles(count)
        return np.where(np.abs(poles) > 1, poles, 1 / poles.conj())


class BlockPencil(Pencil):
    """Poles with residues of rank one, of a G(z) = C (z - A)⁻¹ D that decays. Their vectors tell close poles apart.

    With -L = U S V†, A = -S^-½ U† L' V S^-½. C (n, r) and D (r, n) are the samples of G, projected likewise.
    """

    def __init__(self, svd: tuple[Array, Array, Array], shifted: Array, outputs: Array, inputs: Array) -> None:
        """From (U, S, V) and -L', and the samples of L's columns side by side and those of its rows stacked."""
        singular = svd[1]
        signal = singular > PENCIL_CUTOFF * max(singular[0], 0)
        left, right = (vectors[:, signal] / np.sqrt(singular[signal]) for vectors in svd[::2])
        super().__init__(singular, dagger(left) @ shifted @ right, np.eye(left.shape[1]))
        self._outputs, self._inputs = outputs @ right, dagger(left) @ inputs

    def terms(self, count: int) -> tuple[Array, Array]:
        """The poles (count,), and vectors v (count, n) such that v v† has the range and size of each residue."""
        poles, modes = self._eigen(count)
        outputs, inputs = (self._outputs[:, :count] @ modes).T, np.linalg.solve(modes, self._inputs[:count])
        return poles, outputs * np.sqrt(np.linalg.norm(inputs, axis=1) / np.linalg.norm(outputs, axis=1))[:, None]


def sampled_pencil(z: Array, values: Array) -> BlockPencil:
    """The pencil of values (m, n, n) at points z (m,) of the upper half plane. Its poles are complex."""
    scale = np.sqrt(z.imag)
    left, singular, right = np.linalg.svd(-loewner(z, values, scale), full_matrices=False)
    shifted, samples = -loewner(z, z[:, None, None] * values, scale), scale[:, None, None] * values
    return BlockPencil((left, singular, dagger(right)), shifted, np.hstack(samples[1::2]), np.vstack(samples[::2]))


class PositivePencil(BlockPencil):
    """The pencil of Σ_k W_k / (z - x_k), for real x (K,) and Hermitian W (K, n, n), at points z and their conjugates.

    Rows and columns then share their points, which makes the pencil Hermitian: its poles are real and ascending,
    and its residues positive. The difference quotient is 0/0 on the diagonal, so L is summed in closed form:
    -L_ij = Σ_k f_i(x_k) f_j(x_k) W_k, where the f span the real and imaginary parts of √(Im z) / (z - x).
    """

    def __init__(self, z: Array, positions: Array, weights: Array) -> None:
        kernel = stack_parts(np.sqrt(z.imag)[:, None] / (z[:, None] - positions))
        _, singular, functions = np.linalg.svd(kernel, full_matrices=False)
        functions = (singular[:, None] * functions)[singular**2 > PENCIL_CUTOFF * singular[0] ** 2]
        pairs = functions[:, None, :] * functions[None, :, :]
        levels, vectors = np.linalg.eigh(_from_blocks(np.tensordot(pairs, weights, 1)))
        shifted = _from_blocks(np.tensordot(pairs, weights * positions[:, None, None], 1))
        samples = np.tensordot(functions, weights, 1).reshape(-1, weights.shape[1])
        super().__init__((vectors[:, ::-1], levels[::-1], vectors[:, ::-1]), shifted, dagger(samples), samples)
        self.noise_order = min(int(np.count_nonzero(levels > -levels[0])), self.max_order)
        """Negative eigenvalues are noise, and this many eigenvalues stand above them."""

    def _eigen(self, count: int) -> tuple[Array, Array]:
        poles, modes = np.linalg.eigh(self._shifted[:count, :count])
        return poles, modes
