"""A lattice Hamiltonian from its hoppings, on a mesh, a path or a plane of k-points.

H(k) = Σ_R t(R) exp(2πi k·R),   with R in lattice vectors and k in reciprocal ones, as in TRIQS and Wannier90.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, dagger, hermitian_part
from ..errors import InputError
from ..validation import MAX_K_POINTS, MAX_ORBITALS, check_input_size, checked_count, checked_numbers
from .meshes import MeshBrZone

# Corners in reciprocal lattice vectors, each with or without a name, or the names of a cubic zone's points.
KPath: TypeAlias = str | Sequence[str | Sequence[float] | Array | tuple[str, Sequence[float] | Array]] | Array
CUBIC_POINTS = {
    "Γ": (0, 0, 0),
    "X": (0.5, 0, 0),
    "Y": (0, 0.5, 0),
    "Z": (0, 0, 0.5),
    "M": (0.5, 0.5, 0),
    "R": (0.5, 0.5, 0.5),
}
# Wannier90 prints six decimals. A Hamiltonian may miss its own adjoint by this share of its largest element.
HERMITIAN_TOLERANCE = 1e-4
# The default points along each axis of a mesh, by its dimension. They resolve about a hundredth of the bandwidth.
MESH_POINTS = (1, 2000, 200, 32)


@dataclass(frozen=True, eq=False)
class KPoints:
    """A Hamiltonian at some k-points, and how those are arranged."""

    hamiltonian: Array
    """Shape (n_k, n, n)."""
    k: Array | None = None
    """In reciprocal lattice vectors, shape (n_k, 3)."""
    zone: MeshBrZone | None = None
    """The mesh that they form, or that numbers them."""
    distances: Array | None = None
    """For a path, how far along it each one lies."""
    ticks: tuple[tuple[float, str], ...] = ()
    places: Array | None = None
    """For a plane, the Cartesian coordinates within it, shape (n₁, n₂, 2),
    in units of π over the first lattice constant.
    """


class TightBinding:
    """Hoppings between the orbitals of a lattice.

    :param hoppings: for each lattice vector R, a tuple of up to three integers, the matrix t(R) or a number.
        With each R it must hold -R, whose matrix is the adjoint.
    :param units: the lattice vectors as rows. They only set the lengths and angles in pictures,
        and are cubic by default.

    >>> from triqs_prony import TightBinding
    >>> square = TightBinding({(1, 0): -1, (-1, 0): -1, (0, 1): -1, (0, -1): -1})
    >>> print(square([[0, 0], [0.5, 0.5]]).real.ravel())
    [-4.  4.]
    """

    def __init__(self, hoppings: Mapping[Any, ArrayLike], units: ArrayLike | None = None) -> None:
        if not isinstance(hoppings, Mapping) or not hoppings:
            raise InputError("the hoppings are no dict or an empty one; give {R: matrix} for each lattice vector R")
        vectors = [checked_numbers("a lattice vector", np.atleast_1d(key)) for key in hoppings]
        if any(each.shape not in ((1,), (2,), (3,)) or np.any(each != each.real.round()) for each in vectors):
            raise InputError("a lattice vector is no tuple of up to three integers; give them as in (1, 0, 0)")
        matrices = [np.atleast_2d(checked_numbers("a hopping", value)) for value in hoppings.values()]
        if {each.shape for each in matrices} != {(len(matrices[0]),) * 2}:
            raise InputError("the hoppings are not square matrices of one size; give each as n × n")
        self.vectors: Array = np.array([_padded(each) for each in vectors], int)
        self.matrices: Array = np.array(matrices, complex)
        self.units: Array = np.eye(3)
        if units is not None:
            given = np.atleast_2d(checked_numbers("units", units)).real
            if given.ndim != 2 or max(given.shape) > 3 or np.linalg.matrix_rank(given) < given.shape[1]:
                raise InputError(f"units has shape {given.shape} or spans no cell; give the lattice vectors as rows")
            self.units[: given.shape[1], : given.shape[1]] = given[: given.shape[1]]
        self._check_hermitian()

    @classmethod
    def from_wannier90(cls, path: str | Path, units: ArrayLike | None = None) -> "TightBinding":
        """From a ``seedname_hr.dat``. That file does not hold the `units`."""
        try:
            with open(path, encoding="utf-8-sig", errors="replace") as file:
                file.readline()
                numbers = np.array(file.read().split(), float)
            return cls(_wannier_hoppings(numbers), units)
        except OSError as problem:
            raise InputError(f"{path} cannot be read ({problem.strerror}); check the file name") from None
        except ValueError as problem:
            raise InputError(f"{path} is no intact _hr.dat of Wannier90: {problem}") from None

    @classmethod
    def from_triqs(cls, lattice: Any) -> "TightBinding":
        """From TRIQS's ``TBLattice``."""
        if not hasattr(lattice, "hoppings"):
            raise InputError(f"got a {type(lattice).__name__}; give a TBLattice of TRIQS")
        size = getattr(lattice, "ndim", len(lattice.units))
        return cls(
            {tuple(key): value for key, value in lattice.hoppings.items()}, np.array(lattice.units)[:size, :size]
        )

    @classmethod
    def interpolating(cls, hamiltonian: Array, zone: MeshBrZone) -> "TightBinding":
        """The shortest hoppings that give this H(k) on a mesh."""
        in_space = np.fft.fftn(hamiltonian.reshape(*zone.dims, *hamiltonian.shape[1:]), axes=(0, 1, 2)) / len(zone)
        hoppings = {}
        for vector in product(*(range(-(count // 2), count // 2 + 1) for count in zone.dims)):
            on_edge = sum(2 * abs(each) == count for each, count in zip(vector, zone.dims, strict=True))
            hoppings[vector] = in_space[vector] / 2**on_edge
        return cls(hoppings, zone.units)

    @property
    def n_orbitals(self) -> int:
        """The size of the Hamiltonian."""
        return self.matrices.shape[1]

    def __call__(self, k: ArrayLike) -> Array:
        """H at k-points (..., d) in reciprocal lattice vectors, with the shape (..., n, n).

        >>> from triqs_prony import TightBinding
        >>> chain = TightBinding({(1,): -0.5, (-1,): -0.5})
        >>> print(chain([[0.0], [0.5]]).real.ravel())
        [-1.  1.]
        """
        points = np.atleast_1d(checked_numbers("k", k)).real
        if points.shape[-1] > 3:
            raise InputError(f"k has shape {points.shape}; give up to three coordinates along the last axis")
        flat = points.reshape(-1, points.shape[-1])
        parts = np.array_split(flat, 1 + len(flat) * len(self.vectors) // 10**6)
        values = np.concatenate([np.tensordot(self._phases(part), self.matrices, 1) for part in parts])
        return hermitian_part(values).reshape(*points.shape[:-1], *self.matrices.shape[1:])

    def on_mesh(self, n_k: int | Sequence[int] | None = None) -> KPoints:
        """H on a mesh with `n_k` points along each axis that has hoppings, as the attribute ``hamiltonian``.

        >>> from triqs_prony import TightBinding
        >>> chain = TightBinding({(1,): -0.5, (-1,): -0.5})
        >>> print(chain.on_mesh(3).hamiltonian.real.ravel().round(3))
        [-1.   0.5  0.5]
        """
        is_live: Any = self.vectors.any(axis=0)
        counts: Any = MESH_POINTS[is_live.sum()] if n_k is None else n_k
        counts = [counts if live else 1 for live in is_live] if np.ndim(counts) == 0 else [*counts, 1, 1][:3]
        dims = tuple(checked_count("n_k", count) for count in counts)
        self._check_size(dims)
        folded = np.zeros((*dims, *self.matrices.shape[1:]), complex)
        np.add.at(folded, tuple((self.vectors % dims).T), self.matrices)
        values = np.fft.ifftn(folded, axes=(0, 1, 2), norm="forward").reshape(-1, *self.matrices.shape[1:])
        k = np.indices(dims).reshape(3, -1).T / dims
        return KPoints(hermitian_part(values), k, MeshBrZone(self.units.tolist(), dims))

    def on_path(self, path: KPath | None = None, n_k: int = 400) -> KPoints:
        """H at about `n_k` points on straight lines between corners.

        The `path` names them, as ``"G X M G"`` does, or lists their coordinates, each with or without a name.

        >>> from triqs_prony import TightBinding
        >>> chain = TightBinding({(1,): -0.5, (-1,): -0.5})
        >>> print(chain.on_path(["G", ("A", (1 / 3,))], 2).hamiltonian.real.ravel().round(3))
        [-1.  -0.5  0.5]
        """
        usual = ("Γ Γ", "Γ X", "Γ X M Γ", "Γ X M Γ R")[self.vectors.any(axis=0).sum()]
        names, corners = checked_corners(usual if path is None else path, self.units)
        lengths = np.linalg.norm(np.diff(corners, axis=0) @ self._reciprocal, axis=1)
        if not lengths.all():
            raise InputError("the path repeats a corner, or the lattice has no hoppings; give corners that differ")
        ends, counts = np.append(0, np.cumsum(lengths)), np.ceil(checked_count("n_k", n_k, 2) * lengths / lengths.sum())
        self._check_size((n_k,))
        distances = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), ends)
        k = np.column_stack([np.interp(distances, ends, each) for each in corners.T])
        labels = (name or f"({', '.join(f'{x:.3g}' for x in at)})" for name, at in zip(names, corners, strict=True))
        return KPoints(self(k), k, MeshBrZone(((1.0,),), (len(k),)), distances, tuple(zip(ends, labels, strict=True)))

    def on_plane(
        self, n_k: int = 200, centre: ArrayLike = (0, 0, 0), axes: ArrayLike = ((1, 0, 0), (0, 1, 0))
    ) -> KPoints:
        """H at `n_k` × `n_k` points of the parallelogram that two `axes` span around a `centre`.

        As on TRIQS's meshes, the first point is the centre, and the second half of each axis holds the negative side.

        >>> from triqs_prony import TightBinding
        >>> chain = TightBinding({(1,): -0.5, (-1,): -0.5})
        >>> print(chain.on_plane(10).hamiltonian.shape)
        (100, 1, 1)
        """
        self._check_size((checked_count("n_k", n_k, 2),) * 2)
        _, (middle, *spans) = checked_corners([centre, *np.asarray(axes)], self.units)  # type: ignore[list-item]
        triangle = np.linalg.qr((np.array(spans) @ self._reciprocal).T)[1]
        if len(spans) != 2 or not np.all(np.abs(triangle.diagonal()) > 1e-9):
            raise InputError(f"the axes {axes!r} span no plane; give two vectors in reciprocal lattice vectors")
        steps = np.fft.fftfreq(n_k)
        first, second = (self._phases(steps[:, None] * each) for each in spans)
        shifted = self.matrices * self._phases(middle[None])[0, :, None, None]
        values = np.concatenate([np.tensordot(second * row, shifted, 1) for row in first])
        shares = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
        places = shares @ (triangle * np.sign(triangle.diagonal())[:, None]).T * 2 * np.linalg.norm(self.units[0])
        k, zone = middle + shares.reshape(-1, 2) @ spans, MeshBrZone(self.units.tolist(), (n_k, n_k, 1))
        return KPoints(hermitian_part(values), k, zone, places=places)

    @property
    def _reciprocal(self) -> Array:
        """The reciprocal lattice vectors over 2π, as rows."""
        return np.linalg.inv(self.units).T

    def _phases(self, k: Array) -> Array:
        return np.exp(2j * np.pi * k @ self.vectors[:, : k.shape[1]].T)

    def _check_size(self, dims: tuple[int, ...]) -> None:
        if (count := int(np.prod(dims, dtype=float))) > MAX_K_POINTS:
            raise InputError(f"{count:,} k-points are past the limit of {MAX_K_POINTS:,}; lower n_k (--n-k)")
        check_input_size(count * self.n_orbitals**2)

    def _check_hermitian(self) -> None:
        index = {tuple(vector): row for row, vector in enumerate(self.vectors.tolist())}
        if len(index) < len(self.vectors):
            raise InputError("a lattice vector is given twice; add its hoppings up")
        partners = np.array([index.get(tuple(vector), -1) for vector in (-self.vectors).tolist()])
        misses = np.abs(self.matrices - dagger(self.matrices[partners]) * (partners >= 0)[:, None, None]).max(
            axis=(1, 2)
        )
        if misses.max() > HERMITIAN_TOLERANCE * np.abs(self.matrices).max():
            vector = tuple(self.vectors[np.argmax(misses)].tolist())
            raise InputError(
                f"the Hamiltonian is not Hermitian: t(-R) misses the adjoint of t(R) by {misses.max():.3g} "
                f"at R = {vector}; give both directions of each hopping"
            )

    def __repr__(self) -> str:
        return f"<TightBinding of {self.n_orbitals} orbitals with {len(self.vectors)} lattice vectors>"


def _wannier_hoppings(numbers: Array) -> dict[tuple[int, ...], Array]:
    """After the comment: the counts of orbitals and of vectors, the degeneracies, and rows R₁ R₂ R₃ i j Re Im."""
    if len(numbers) < 2 or np.any(numbers[:2] % 1) or not (1 <= numbers[0] <= MAX_ORBITALS and numbers[1] >= 1):
        raise ValueError("its second and third lines must give the numbers of orbitals and of lattice vectors")
    size, count = int(numbers[0]), int(numbers[1])
    if len(numbers) != (wanted := 2 + count * (1 + 7 * size**2)):
        raise ValueError(f"it holds {len(numbers):,} numbers, where its header promises {wanted:,}; write it again")
    degeneracies, rows = numbers[2 : 2 + count], numbers[2 + count :].reshape(count, size**2, 7)
    elements = (rows[:, :, 3] - 1) * size + rows[:, :, 4] - 1
    if not np.all(degeneracies >= 1) or np.any(rows[:, :, :3] != rows[:, :1, :3]):
        raise ValueError("each lattice vector needs a positive degeneracy, and its rows in one piece")
    if np.any(np.sort(elements, axis=1) != np.arange(size**2)):
        raise ValueError(f"each lattice vector needs one row for each pair of the orbitals 1 to {size}")
    values = np.take_along_axis(rows[:, :, 5] + 1j * rows[:, :, 6], np.argsort(elements, axis=1), axis=1)
    hoppings = dict(
        zip(map(tuple, rows[:, 0, :3]), (values / degeneracies[:, None]).reshape(-1, size, size), strict=True)
    )
    if len(hoppings) < count:
        raise ValueError("a lattice vector is repeated")
    return hoppings


def checked_corners(path: Any, units: ArrayLike) -> tuple[list[str], Array]:
    """The name, or "", and the three coordinates of each corner of a `KPath` on the lattice with these `units`."""
    remedy = 'give two or more corners in reciprocal lattice vectors, such as [("Γ", (0, 0)), ("X", (0.5, 0))]'
    try:
        given = path.replace("-", " ").split() if isinstance(path, str) else path
        named = [
            _cubic_point(each, units) if isinstance(each, str) else each if isinstance(each[0], str) else ("", each)
            for each in given
        ]
        corners = np.array([_padded(k) for _, k in named])
    except (TypeError, ValueError, IndexError) as problem:
        raise problem if isinstance(problem, InputError) else InputError(f"path is {path!r}; {remedy}") from None
    if len(corners) < 2 or not np.all(np.abs(corners) <= 10):
        raise InputError(f"path is {path!r}; {remedy}")
    return ["Γ" if name in ("G", "Gamma") else name for name, _ in named], corners


def _cubic_point(name: str, units: ArrayLike) -> tuple[str, tuple[float, ...]]:
    name, overlaps = "Γ" if name in ("G", "Gamma") else name, np.inner(units, units)
    known = CUBIC_POINTS if np.allclose(overlaps, np.diag(overlaps.diagonal())) else {"Γ": (0, 0, 0)}
    if name not in known:
        raise InputError(
            f"the path names {name!r}, but only {', '.join(known)} are known on this lattice; give its coordinates"
        )
    return name, known[name]


def _padded(vector: ArrayLike) -> Array:
    return np.pad(np.ravel(vector).real.astype(float), (0, 3 - np.size(vector)))


def checked_hamiltonian(given: Any) -> Array:
    """Energies (n_k,) or Hermitian matrices (n_k, n, n), as matrices."""
    values = checked_numbers("the Hamiltonian", given)
    matrices = values[:, None, None] if values.ndim == 1 else values
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or not matrices.size:
        raise InputError(f"the Hamiltonian has shape {values.shape}; give energies (n_k,) or matrices (n_k, n, n)")
    misses = np.abs(matrices - dagger(matrices)).max(axis=(1, 2))
    if misses.max() > HERMITIAN_TOLERANCE * np.abs(matrices).max():
        raise InputError(
            f"the Hamiltonian is not Hermitian: it misses its adjoint by {misses.max():.3g} at k-point "
            f"{misses.argmax()}; "
            "check the order of its axes, and leave any broadening to eta"
        )
    return hermitian_part(matrices.astype(complex))
