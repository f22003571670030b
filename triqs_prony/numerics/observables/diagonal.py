"""The diagonal elements of a pole model. The last axis of each array runs over the orbitals."""

import numpy as np

from ..core.arrays import Array
from ..core.model import PoleModel


def weights_of(model: PoleModel) -> Array:
    """The integral of A."""
    return model.diagonal_residues().sum(axis=0).real


def value_at(model: PoleModel, height: float) -> Array:
    """G(i height), without the constant."""
    return _sum_over(model, 1j * height - model.poles)


def derivative_at(model: PoleModel, height: float) -> Array:
    """G′(i height)."""
    return -_sum_over(model, (1j * height - model.poles) ** 2)


def _sum_over(model: PoleModel, denominators: Array) -> Array:
    """A pole of one orbital adds nothing to another, even where it is hit exactly."""
    residues = model.diagonal_residues()
    return np.divide(residues, denominators[:, None], out=np.zeros_like(residues), where=residues != 0).sum(axis=0)


def weight_up_to(model: PoleModel, energies: Array) -> Array:
    """The integral of A from zero to `energies` (..., n), which is negative for a negative energy."""

    def antiderivative(at: Array) -> Array:
        # abs keeps a real pole off the branch cut's far side.
        logs = np.log(at[..., None] - model.poles.real + 1j * np.abs(model.poles.imag))
        return -(logs * model.diagonal_residues().T).sum(axis=-1).imag / np.pi

    return antiderivative(energies) - antiderivative(np.full(1, np.finfo(float).tiny))
