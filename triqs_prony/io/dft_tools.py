"""What dft_tools stores of a material: its bands, projectors, local frames, symmetries and velocities.

A site is one correlated atom, and a shell is a class of equivalent sites, which share one Σ. A slot is the index of
spin in the arrays: there are two if the DFT run was spin-polarized without spin-orbit coupling, and else one.
"""

import os
from ast import literal_eval
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import constants

from ..core.arrays import Array, dagger, hermitian_part
from ..errors import InputError
from ..inputs.wannier90 import BOHR
from .archive import open_archive
from .atomic import PathLike
from .tree import read_tree, shape_of

DFT_INPUT = "dft_input"
# What writes each group, for the message if it is missing or damaged.
WRITTEN_BY = {
    DFT_INPUT: "convert_dft_input()",
    "dft_symmcorr_input": "convert_dft_input()",
    "dft_misc_input": "convert_dft_input()",
    "dft_bands_input": "convert_bands_input()",
    "dft_transp_input": "convert_transport_input()",
}
# An array with more complex numbers than this, which are 64 MB, stays in the file and is read in parts.
LARGEST_LOADED = 4_000_000
# Wien2k and Elk print their matrices with so few digits that a unitary one may miss by this much.
UNITARY_TOLERANCE = 1e-3

HARTREE = constants.physical_constants["Hartree energy in eV"][0]
CELLS_IN_WIEN2K_CELL = {"P": 1, "H": 1, "B": 2, "CXY": 2, "CYZ": 2, "CXZ": 2, "R": 3, "F": 4}


class OnDisk:
    """Matrices for each k-point, which an array of indices reads from the archive."""

    def __init__(self, file: h5py.File, path: PathLike, read: Callable[[h5py.File, Array], Array], count: int) -> None:
        self.path, self.read, self.first = os.path.abspath(path), read, read(file, np.zeros(1, int))
        self.shape, self.ndim = (count, *self.first.shape[1:]), self.first.ndim

    def __getitem__(self, indices: Array) -> Array:
        wanted, places = np.unique(np.append(0, indices), return_inverse=True)
        with open_archive(self.path) as file:
            values = self.read(file, wanted)
        if not np.array_equal(values[:1], self.first):
            raise InputError(f"the bands in {self.path} have changed since they were opened; open the lattice again")
        return values[places[1:]]


class StoredBands(NamedTuple):
    """Those of one slot. Beyond `counts` the matrices are padded with zeros."""

    hamiltonians: Array | OnDisk
    """Shape (n_k, N, N)."""
    projectors: Array | OnDisk
    """The rows of all sites, one after the other, shape (n_k, m, N)."""
    counts: Array


class Velocities(NamedTuple):
    matrices: list[Array | OnDisk]
    """For each slot, shape (n_k, 3, N, N) in eV Å. They are zero for bands outside the window of the optics."""
    volume: float
    """In Å³."""
    rotations: Array


@dataclass(frozen=True, eq=False)
class Material:
    bands: list[StoredBands]
    weights: Array
    k: Array | None
    sizes: list[int]
    """The number of orbitals on each site."""
    shells: list[int]
    """The shell of each site."""
    representatives: list[int]
    """The site that stands for each shell."""
    rotations: list[Array]
    is_reversed: list[bool]
    symmetries: list[tuple[Array, bool]]
    """Each acts on the orbitals of all sites, and may reverse time. There are none if the k-points fill the zone."""
    has_spin_orbit: bool
    electrons: float
    """In all bands and both spins."""
    fermi_energy: float | None
    """What the Wannier90 converter took off the diagonal of H."""
    path: list[StoredBands] | None
    velocities: Velocities | str
    """Or why there are none."""

    @property
    def spins(self) -> tuple[str, ...]:
        return ("ud",) if self.has_spin_orbit else ("up", "down")

    def slot(self, spin: str) -> int:
        return int(spin == "down" and len(self.bands) > 1)

    def orbitals(self, site: int) -> slice:
        return slice(sum(self.sizes[:site]), sum(self.sizes[: site + 1]))


def holds_material(path: PathLike) -> bool:
    with open_archive(path) as file:
        return DFT_INPUT in file


def read_material(file: h5py.File, path: PathLike, group: str = DFT_INPUT, rotations: Any = None) -> Material:
    """`rotations` are those that a run used, if it keeps its own."""
    if not isinstance(file.get(group), h5py.Group):
        raise InputError(
            f"{path} has no group {group}, which holds the bands and projectors; give the archive that the converter "
            "of dft_tools wrote, or put Σ on a Hamiltonian with on_lattice (--hr)"
        )
    with _reading(file, path, group) as stored:
        sites, has_spin_orbit = stored("corr_shells"), bool(stored("SO"))
        sizes, slots = [int(site["dim"]) for site in sites], 1 + bool(stored("SP") and not has_spin_orbit)
        shells, representatives = (list(map(int, stored(name))) for name in ("corr_to_inequiv", "inequiv_to_corr"))
        if [sizes[representatives[shell]] for shell in shells] != sizes:
            raise ValueError("corr_to_inequiv joins sites of different sizes")
        bands, weights = _read_bands(file, path, group, sizes, slots), np.asarray(stored("bz_weights"), float)
        if weights.shape != bands[0].counts.shape or not weights.min() >= 0 or not 0 < weights.sum() < np.inf:
            raise ValueError("bz_weights has no positive weight for each k-point")

        own = stored("rot_mat") if stored("use_rotations") or rotations is not None else None
        is_rotated = bool(stored("use_rotations")) or (own is not None and not _are_same(rotations, own))
        rotations = (own if rotations is None else rotations) if is_rotated else list(map(np.eye, sizes))
        rotations = [_unitary("rot_mat", each, size) for each, size in zip(rotations, sizes, strict=True)]
        is_reversed = list(map(bool, stored("rot_mat_time_inv"))) if is_rotated and has_spin_orbit else None
        electrons = float(stored("density_required") - stored("charge_below"))
        k, is_wedge = stored("kpts") if "kpts" in file[group] else None, stored("symm_op")

    fermi_energy = file.get("dft_misc_input/dft_fermi_energy")
    return Material(
        bands=bands,
        weights=weights / weights.sum(),  # the Wannier90 converter halves them for a spin-polarized run
        k=k if isinstance(k, np.ndarray) and k.shape == (len(weights), 3) else None,
        sizes=sizes,
        shells=shells,
        representatives=representatives,
        rotations=rotations,
        is_reversed=is_reversed or [False] * len(sizes),
        symmetries=_read_symmetries(file, path, sizes) if is_wedge else [],
        has_spin_orbit=has_spin_orbit,
        electrons=electrons,
        fermi_energy=None if fermi_energy is None else float(read_tree(fermi_energy)),
        path=_read_bands(file, path, "dft_bands_input", sizes, slots) if "dft_bands_input" in file else None,
        velocities=_velocities_or_reason(file, path, bands),
    )


def _remedy(group: str) -> str:
    return f"write it again with {WRITTEN_BY.get(group, WRITTEN_BY[DFT_INPUT])} of dft_tools"


def _node(file: h5py.File, path: PathLike, group: str, name: str) -> Any:
    if group not in file or name not in file[group]:
        missing = f"{group}/{name}" if group in file else f"group {group}"
        raise InputError(f"{path} has no {missing}; {_remedy(group)}")
    return file[group][name]


@contextmanager
def _reading(file: h5py.File, path: PathLike, group: str) -> Iterator[Callable[[str], Any]]:
    """It gives a function that reads a key. Whatever does not fit together in the block is the group's fault."""
    try:
        yield lambda name: read_tree(_node(file, path, group, name))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as problem:
        cause = f"it lacks {problem}" if isinstance(problem, KeyError) else problem
        raise InputError(f"{group} in {path} is damaged: {cause}; {_remedy(group)}") from None


def _are_same(first: Sequence[Array], second: Sequence[Array]) -> bool:
    return all(np.array_equal(*pair) for pair in zip(first, second, strict=True))


def _unitary(name: str, given: Any, size: int) -> Array:
    matrix = np.asarray(given, complex)
    if matrix.shape != (size, size) or not np.allclose(matrix @ dagger(matrix), np.eye(size), 0, UNITARY_TOLERANCE):
        raise ValueError(f"{name} holds no unitary {size} × {size} matrix")
    return matrix


# The bands.


def _read_bands(file: h5py.File, path: PathLike, group: str, sizes: list[int], slots: int) -> list[StoredBands]:
    with _reading(file, path, group) as stored:
        counts = np.asarray(stored("n_orbitals"), int)
        hopping, projectors = (shape_of(_node(file, path, group, name)) for name in ("hopping", "proj_mat"))
        count, most = len(counts), counts.max()
        if len(hopping) != 4 or hopping[:2] != (count, slots) or min(hopping[2:]) < most or counts.min() < 1:
            raise ValueError(f"hopping has the shape {hopping}, but there are {count} k-points and up to {most} bands")
        if projectors[:3] != (count, slots, len(sizes)) or np.any(np.less(projectors[3:], (max(sizes), most))):
            raise ValueError(f"proj_mat has the shape {projectors}, which does not fit hopping and corr_shells")
        return [
            StoredBands(
                _matrices(file, path, partial(_hamiltonians, group, slot, most), count),
                _matrices(file, path, partial(_projectors, group, slot, most, sizes), count),
                counts[:, slot],
            )
            for slot in range(slots)
        ]


def _matrices(file: h5py.File, path: PathLike, read: Callable[[h5py.File, Array], Array], count: int) -> Array | OnDisk:
    lazy = OnDisk(file, path, read, count)
    return lazy if np.prod(lazy.shape) > LARGEST_LOADED else read(file, np.arange(count))


def _complex_part(dataset: h5py.Dataset, indices: Array, *rest: Any) -> Array:
    """For ascending indices along the first axis."""
    is_range = indices[-1] - indices[0] == len(indices) - 1
    values = dataset[(slice(indices[0], indices[-1] + 1) if is_range else indices, *rest)]
    if not np.isfinite(values).all():
        raise InputError(f"{dataset.name} holds NaN or infinity; {_remedy(dataset.name.split('/')[1])}")
    is_split = shape_of(dataset) != dataset.shape
    return np.ascontiguousarray(values, float).view(complex)[..., 0] if is_split else values.astype(complex)


def _hamiltonians(group: str, slot: int, most: int, file: h5py.File, indices: Array) -> Array:
    return hermitian_part(_complex_part(file[group]["hopping"], indices, slot)[:, :most, :most])


def _projectors(group: str, slot: int, most: int, sizes: list[int], file: h5py.File, indices: Array) -> Array:
    by_site = _complex_part(file[group]["proj_mat"], indices, slot)
    return np.concatenate([by_site[:, site, :size, :most] for site, size in enumerate(sizes)], axis=1)


def _read_symmetries(file: h5py.File, path: PathLike, sizes: list[int]) -> list[tuple[Array, bool]]:
    with _reading(file, path, "dft_symmcorr_input") as stored:
        sites, starts, symmetries = stored("orbits"), np.cumsum([0, *sizes]), []
        for images, matrices, reverses_time in zip(stored("perm"), stored("mat"), stored("time_inv"), strict=True):
            whole = np.zeros((starts[-1], starts[-1]), complex)
            for site, size in enumerate(sizes):
                image = sites.index(sites[site] | {"atom": images[sites[site]["atom"] - 1]})
                rows, columns = (slice(starts[each], starts[each] + size) for each in (image, site))
                whole[rows, columns] = _unitary("mat", matrices[site], size)
            symmetries.append((whole, bool(reverses_time)))
        return symmetries


# The velocities.


def _velocities_or_reason(file: h5py.File, path: PathLike, bands: list[StoredBands]) -> Velocities | str:
    """Only transport needs them, so a fault in them must not cost the spectra."""
    group, misc = "dft_transp_input", "dft_misc_input"
    if group not in file:
        return f"{path} has no group {group}; write it with {WRITTEN_BY[group]} of dft_tools"
    if isinstance(file[group].get("velocities_k"), h5py.Dataset):
        return f"those in {path} came through Wannier90, and belong to a mesh and a basis that are not stored"
    try:
        with _reading(file, path, misc) as stored:
            windows, volume = stored("band_window"), _volume(file[misc], stored)
            rotations = np.array(stored("rot_symmetries"), float)
            if not np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(3), 0, UNITARY_TOLERANCE):
                return f"{misc}/rot_symmetries in {path} are no Cartesian rotations; convert them"
        with _reading(file, path, group) as stored:
            optics, matrices = stored("band_window_optics"), []
            names = sorted(_node(file, path, group, "velocities_k"), key=int)
            for slot, own in enumerate(bands):
                key = f"{group}/velocities_k/{names[slot]}"
                points = sorted(file[key], key=int)
                if not len(points) == len(own.counts) == len(optics[slot]):
                    raise ValueError(f"it has {len(points)} k-points, and {DFT_INPUT} has {len(own.counts)}")
                read = partial(_velocities, key, points, windows[slot], optics[slot], own.hamiltonians.shape[1])
                matrices.append(_matrices(file, path, read, len(points)))
    except InputError as problem:
        return str(problem)
    return Velocities(matrices, volume, rotations)


def _volume(misc: h5py.Group, stored: Callable[[str], Any]) -> float:
    if "cell_vol" in misc:
        return float(stored("cell_vol")) * BOHR**3
    cosines = np.cos(stored("lattice_angles"))
    volume = np.prod(stored("lattice_constants")) * np.sqrt(1 + 2 * cosines.prod() - cosines @ cosines)
    return float(volume) * BOHR**3 / CELLS_IN_WIEN2K_CELL[stored("lattice_type").strip()]


def _velocities(
    key: str, names: list[str], window: Array, optics: Array, size: int, file: h5py.File, indices: Array
) -> Array:
    """Both windows give their first and last band."""
    values, group = np.zeros((len(indices), 3, size, size), complex), file[key]
    for row, k in enumerate(indices):
        shared = np.arange(max(window[k, 0], optics[k, 0]), min(window[k, 1], optics[k, 1]) + 1)
        ours, theirs = shared - window[k, 0], shared - optics[k, 0]
        stored = np.moveaxis(read_tree(group[names[k]]), 2, 0)
        values[row][:, ours[:, None], ours] = stored[:, theirs[:, None], theirs]
    return values * HARTREE * BOHR


# The block structure.


class Block(NamedTuple):
    """Where one block of the solver lies in its shell."""

    spin: str
    rows: Array
    """From the orbitals of the shell, in the local frame, to the rows of the block."""


def read_blocks(file: h5py.File, path: PathLike, key: str, material: Material) -> list[dict[str, Block]]:
    """Those of each shell, from a stored ``BlockStructure``."""
    try:
        structure = read_tree(file[key])
        transformations, shells = structure.get("transformation"), []
        for site, pairs in zip(material.representatives, structure["solver_to_sumk"], strict=True):
            size = material.sizes[site]
            transformation = transformations[site] if isinstance(transformations, list) else None
            places: dict[str, dict[Any, tuple[str, int]]] = {}
            for solver, sumk in pairs.items():
                name, index = _pair(solver)
                places.setdefault(name, {})[index] = _pair(sumk)
            shells.append({name: _block(own, transformation, size, material) for name, own in places.items()})
    except (LookupError, TypeError, ValueError, SyntaxError, AttributeError) as problem:
        raise InputError(
            f"{key} in {path} is damaged or belongs to another material ({problem!r}); store the block_structure of "
            "the run's SumkDFT there, or say with blocks= which orbitals each block has"
        ) from None
    return shells


def _pair(text: str) -> tuple[Any, Any]:
    """It was stored as the text of a tuple, in which NumPy 2 spells out the types of its numbers."""
    for spelled in ("np.int64", "np.int32", "np.str_"):
        text = text.replace(spelled, "")
    return literal_eval(text)


def _block(places: dict[Any, tuple[str, int]], transformation: Any, size: int, material: Material) -> Block:
    (spin,) = {spin for spin, _ in places.values()}
    if spin not in material.spins:
        raise ValueError(f"the spin {spin} is none of {material.spins}")
    basis = transformation[spin] if isinstance(transformation, Mapping) else transformation
    basis = np.eye(size) if basis is None or isinstance(basis, str) else np.asarray(basis)
    if basis.shape[1] != size:
        raise ValueError(f"its transformation has {basis.shape[1]} columns for {size} orbitals")
    return Block(spin, basis[[places[index][1] for index in sorted(places)]] + 0j)


# What a script saved of its run.


def saved_beside(file: h5py.File, path: PathLike, name: str, key: str | None) -> str | None:
    """The key of something that dft_tools has no fixed place for: nearest to Σ's `key`, or else in any top group."""
    parts = (key or "").split("/")[:-1]
    for group in ["/".join(parts[:depth]) for depth in range(len(parts), 0, -1)] + ["user_data", ""]:
        if f"{group}/{name}" in file:
            return f"{group}/{name}".lstrip("/")
    found = [f"{group}/{name}" for group in file if isinstance(file.get(group), h5py.Group) and name in file[group]]
    if len({repr(read_tree(file[each])) for each in found}) > 1:
        raise InputError(f"{path} holds {' and '.join(found)}, which differ; give the one that belongs to Σ yourself")
    return found[0] if found else None
