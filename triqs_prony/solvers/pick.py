"""Sharp levels straight from exact data, as the eigenvalues of a Hermitian pencil.

For G(z) = B† (z - H)⁻¹ B, the vectors (z_k* - H)⁻¹ B span a rational Krylov space. Their overlaps are the Pick matrix

    P_jk = -(G_j - G_k†) / (z_j - z_k*),

and the same with z G in place of G is H in that space. So one eigenproblem gives real poles with positive residues.
"""

import numpy as np

from ..core.arrays import Array, dagger, hermitian_part
from ..core.model import PoleModel

# So many frequencies, evenly spaced in the log of their index, span all that round-off leaves of the space.
PICK_POINTS = 60


def pick_levels(omega: Array, values: Array, with_constant: bool) -> PoleModel:
    """The levels of a fermion's values (N, n, n) at the positive frequencies `omega`."""
    points = np.unique(np.geomspace(1, len(omega), PICK_POINTS).astype(int)) - 1
    z, green, size = 1j * omega[points], values[points], values.shape[1]
    # Each vector is scaled to about the same share of the signal. Combinations that add up to zero lose a constant.
    scales = np.sqrt(z.imag)
    mixing = np.linalg.qr(scales[:, None], mode="complete")[0][:, 1:].T * scales if with_constant else np.diag(scales)
    mixing = np.kron(mixing, np.eye(size))
    overlap, hamiltonian = (mixing @ _pick_matrix(z, each) @ mixing.T for each in (green, z[:, None, None] * green))

    # No overlap is negative, so the most negative eigenvalue measures the round-off.
    norms, vectors = np.linalg.eigh(overlap)
    is_kept = norms > max(-norms[0], np.finfo(float).eps * norms[-1])
    basis = vectors[:, is_kept] / np.sqrt(norms[is_kept])
    poles, states = np.linalg.eigh(dagger(basis) @ hamiltonian @ basis)
    amplitudes = dagger(basis @ states) @ mixing @ green.reshape(-1, size)
    model = PoleModel.decaying(poles, amplitudes.conj()[:, :, None] * amplitudes[:, None, :])
    if not with_constant:
        return model
    return PoleModel(model.poles, model.residues, hermitian_part(np.mean(values - model(1j * omega), axis=0)))


def _pick_matrix(z: Array, values: Array) -> Array:
    blocks = (dagger(values)[None] - values[:, None]) / (z[:, None] - z.conj())[:, :, None, None]
    return blocks.swapaxes(1, 2).reshape(len(z) * values.shape[1], -1)
