"""Data on any imaginary-axis mesh as the samples that solvers take."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.core.arrays import Array
from ..numerics.core.data import Data, Spread
from ..numerics.sampling.dlr import dlr_samples
from ..numerics.sampling.folding import matsubara_samples
from ..numerics.sampling.imaginary_time import tau_samples
from ..numerics.sampling.legendre import legendre_samples
from .bin_means import values_at_centres
from .meshes import (
    Mesh,
    MeshDLR,
    MeshDLRImFreq,
    MeshDLRImTime,
    MeshImFreq,
    MeshImTime,
    MeshImTimeBins,
    MeshLegendre,
    MeshReFreq,
)

# A DLR misses functions by a few times its eps. Read as exact, that error would be fitted with poles.
DLR_SLACK = 10.0


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Real frequencies ω of any order and sign, in place of a mesh."""

    omega: Array
    statistic: str


@dataclass(frozen=True, eq=False)
class Times:
    """Any times between 0 and β, in place of a mesh."""

    tau: Array
    beta: float
    statistic: str
    symmetric: bool = False


def frequencies_of(mesh: object) -> Array | None:
    """None for a mesh of anything else."""
    if isinstance(mesh, (MeshImFreq, MeshDLRImFreq)):
        return mesh.values().imag
    return mesh.omega if isinstance(mesh, Frequencies) else None


def basis_of(mesh: object) -> str | None:
    """What the values of a mesh that is not one of frequencies are given on."""
    if isinstance(mesh, (Times, MeshImTime, MeshImTimeBins, MeshDLRImTime)):
        return "tau"
    return "legendre" if isinstance(mesh, MeshLegendre) else "dlr" if isinstance(mesh, MeshDLR) else None


def to_samples(
    mesh: Mesh | Frequencies | Times, data: ArrayLike, error: ArrayLike | None = None, spread: Spread | None = None
) -> Data:
    """Data from data (L,) or (L, n, n) on one mesh. `error` is in the units of `data`."""
    if isinstance(mesh, (MeshImFreq, MeshDLRImFreq)):
        samples = matsubara_samples(mesh.values().imag, data, mesh.statistic, error, spread)
        return replace(samples, n_nodes=len(mesh)) if isinstance(mesh, MeshDLRImFreq) else samples
    if isinstance(mesh, Frequencies):
        return matsubara_samples(mesh.omega, data, mesh.statistic, error, spread)
    if isinstance(mesh, Times):
        return tau_samples(mesh.tau, data, mesh.beta, mesh.statistic, error, spread, symmetric=mesh.symmetric)
    if isinstance(mesh, MeshImTime):
        return tau_samples(mesh.values(), data, mesh.beta, mesh.statistic, error, spread)
    if isinstance(mesh, MeshImTimeBins):
        spread = spread and replace(spread, deviations=values_at_centres(spread.deviations))
        return tau_samples(mesh.values(), values_at_centres(np.asarray(data)), mesh.beta, mesh.statistic, error, spread)
    if isinstance(mesh, MeshDLRImTime):
        return tau_samples(mesh.values(), data, mesh.beta, mesh.statistic, error, spread, accuracy=DLR_SLACK * mesh.eps)
    if isinstance(mesh, MeshLegendre):
        return legendre_samples(data, mesh.beta, mesh.statistic, error, spread)
    if isinstance(mesh, MeshDLR):
        return dlr_samples(mesh.dlr_freq, DLR_SLACK * mesh.eps, data, mesh.beta, mesh.statistic, error, spread)
    if isinstance(mesh, MeshReFreq):
        raise InputError("the data is already on the real axis; give the imaginary-axis function that it came from")
    raise InputError(f"data on a {type(mesh).__name__} cannot be continued; give one frequency or time mesh")
