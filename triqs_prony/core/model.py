"""The pole model: what every solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma

from .arrays import Array, antihermitian_part, dagger, hermitian_part, trace


@dataclass(frozen=True, eq=False)
class PoleModel:
    """G(z) = constant + Σ_j residues[j] / (z - poles[j]) for Im z ≥ 0, and G(z*) = G(z)†."""

    poles: Array
    """Complex, shape (d,), on or below the real axis."""
    residues: Array
    """Complex, shape (d, n, n)."""
    constant: Array
    """Hermitian, shape (n, n)."""

    @classmethod
    def decaying(cls, poles: Array, residues: Array) -> "PoleModel":
        """A model without a constant."""
        residues = np.asarray(residues, complex)
        return cls(np.asarray(poles, complex), residues, np.zeros(residues.shape[1:], complex))

    @classmethod
    def sum_of(cls, models: Sequence["PoleModel"]) -> "PoleModel":
        poles, residues = np.concatenate([m.poles for m in models]), np.concatenate([m.residues for m in models])
        return cls(poles, residues, np.sum([m.constant for m in models], axis=0))

    def __call__(self, z: ArrayLike) -> Array:
        """G at any complex z, shape z.shape + (n, n)."""
        z = np.asarray(z, complex)
        below = z.imag < 0
        upper = np.where(below, z.conj(), z)
        values = np.tensordot(1 / (upper[..., None] - self.poles), self.residues, 1) + self.constant
        return np.where(below[..., None, None], dagger(values), values) if below.any() else values

    def spectrum(self, omega: ArrayLike, eta: float = 0.0) -> Array:
        """A(ω) = i (G - G†) / 2π at ω + iη."""
        return -antihermitian_part(self(np.asarray(omega) + 1j * eta)) / np.pi

    def in_frame(self, frame: Array) -> "PoleModel":
        """F† G F, for a frame F of shape (n, m)."""
        return PoleModel(self.poles, dagger(frame) @ self.residues @ frame, dagger(frame) @ self.constant @ frame)

    def total_weight(self) -> Array:
        """The integral of A, shape (n, n)."""
        return hermitian_part(self.residues.sum(axis=0))

    def weight_between(self, low: float, high: float, eta: float = 0.0) -> Array:
        """The integral of A(ω + iη) over a finite window, in closed form; shape (n, n)."""
        height = np.abs(eta - self.poles.imag)  # abs keeps a real pole off the branch cut's far side
        logs = np.log(high - self.poles.real + 1j * height) - np.log(low - self.poles.real + 1j * height)
        return -antihermitian_part(np.tensordot(logs, self.residues, 1)) / np.pi

    def diagonal_residues(self) -> Array:
        """Shape (d, n): those of each orbital's own function."""
        return np.einsum("jii->ji", self.residues)

    def pole_weights(self) -> Array:
        """The real part of each residue's trace."""
        return trace(self.residues).real


def occupations(model: PoleModel, beta: float) -> Array:
    """∫ f(ω) A(ω) dω by orbital, from the Matsubara sum of each pole in closed form. The constant has no part in it."""
    weights = model.diagonal_residues()
    sums = digamma(0.5 + 0.5j * beta * model.poles / np.pi)
    return weights.sum(axis=0).real / 2 - (sums @ weights).imag / np.pi


def broadened_structure_factor(model: PoleModel, z: Array, beta: float) -> Array:
    """The spectrum at z of F(z) = ∫ A(x) (1 + n(x)) / (z - x) dx, for a boson.

    With Bose's n as a Matsubara sum, F = G(z) / 2 + Σ_m (G(z) - G(iν_m)) / β(z - iν_m), which digamma functions sum.
    """
    poles, residues = model.poles[model.poles != 0], model.residues[model.poles != 0]
    z = z + 1j * np.sqrt(np.finfo(float).eps) * z.imag  # off the removable singularity at a pole's mirror image
    at_z = digamma(1 - 0.5j * beta * z / np.pi)[..., None] / (2j * np.pi)
    at_poles = digamma(1 + 0.5j * beta * poles / np.pi) / (2j * np.pi)
    upper = (1 / 2 + 1 / (beta * poles) + at_poles - at_z) / (z[..., None] - poles)
    lower = (at_poles.conj() + at_z) / (z[..., None] - poles.conj())
    return -antihermitian_part(np.tensordot(upper, residues, 1) + np.tensordot(lower, dagger(residues), 1)) / np.pi


def occupation(model: PoleModel, beta: float) -> float:
    """The same for all orbitals together."""
    return float(occupations(model, beta).sum())
