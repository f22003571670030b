"""The bands of one spin on a set of k-points: their weights, and their split into correlated orbitals and the rest.

A sum over k comes with probes of its own error. A probe is another set of weights, whose sum would vanish if the mesh
resolved what is summed. On a mesh it picks out the fastest oscillation in k that the mesh can hold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import null_space

from ..core.arrays import Array, dagger
from ..errors import InputError
from ..inputs.meshes import MeshBrZone
from ..inputs.tight_binding import KPoints, TightBinding

# So many elements of H are made at a time, and so many are kept for the next sum: 16 and 100 MB, with as much beside.
ELEMENTS_IN_A_PART = 2**20
ELEMENTS_KEPT = 6_000_000
# How a sum changes with Σ shows well enough on about so many k-points.
LEAST_THINNED = 4096
# A thinned mesh keeps this share of the points along each axis, or fewer.
THINNING = 3 / 8


class Folded(NamedTuple):
    """H at K points, in a basis whose first c states span the correlated orbitals and whose other r are eigenstates."""

    indices: Array
    core: Array
    """H among the first states, shape (K, c, c)."""
    coupling: Array
    """Between those and the rest, shape (K, c, r)."""
    levels: Array
    """The energies of the rest, shape (K, r)."""
    frame: Array | None
    """The states as columns, shape (K, n, n). None if they are the orbitals themselves."""
    overlaps: Array | None
    """Of the correlated orbitals with the first states, shape (K, m, c). None if they are the same."""

    def part(self, chosen: slice) -> "Folded":
        return Folded(*(None if each is None else each[chosen] for each in self))  # type: ignore[arg-type]


class Weighted(NamedTuple):
    """The k-points that a sum needs."""

    indices: Array
    weights: Array
    """Shape (1 + probes, K). The first row gives the sum itself."""


@dataclass(frozen=True, eq=False)
class Bands:
    points: KPoints
    weights: Array
    """They add up to 1."""
    projectors: Any
    """From the bands to the m correlated orbitals: one matrix (m, n), or one for each k-point."""
    hoppings: TightBinding | None = None
    """If they are known, they give other k-points and the velocities."""
    counts: Array | None = None
    """How many of the bands are in use at each k-point, if that varies."""
    is_wedge: bool = False
    """Whether the points are a list of unknown order that stands for a mesh."""
    is_mesh_free: bool = False
    """Whether nobody chose the mesh, so that transport may choose its own."""
    origins: Array | None = None
    """If Σ depends on k, the index of each point in the mesh of Σ."""

    @property
    def size(self) -> int:
        return self.points.shape[1]

    @property
    def states(self) -> float:
        """The mean number of bands."""
        return self.size if self.counts is None else float(self.weights @ self.counts)

    def on(self, points: KPoints) -> "Bands":
        """The same hoppings at other points."""
        count = points.shape[0]
        return replace(self, points=points, weights=np.full(count, 1 / count), counts=None, is_wedge=False)

    def checked_hoppings(self) -> TightBinding:
        """Those that a path or a plane needs."""
        if self.origins is not None:
            raise InputError(
                "a Σ that depends on k is known on its own mesh alone; take a path through that with along"
            )
        if self.hoppings is None:
            raise InputError(
                "this Hamiltonian does not say where its k-points lie; "
                "give a TightBinding (--hr), or H as a Gf on a k mesh"
            )
        return self.hoppings

    @cached_property
    def thinned(self) -> "Bands":
        """A large mesh with fewer points along each axis. Other points stay as they are."""
        zone, hoppings = self.points.zone, self.points.source
        is_mesh = zone is not None and isinstance(hoppings, TightBinding) and not self.points.is_cut
        if not is_mesh or len(self.weights) < LEAST_THINNED or np.ptp(self.weights) > 0:
            return self
        assert zone is not None
        dims = np.ceil(THINNING * np.array(zone.dims)).astype(int)
        while dims.prod() > 4 * LEAST_THINNED:
            dims = (dims + 1) // 2
        return self.on(hoppings.on_mesh(dims.tolist()))

    # The weights.

    @cached_property
    def distinct(self) -> Weighted:
        """Points with equal H(k) count once."""
        if self.projectors.ndim > 2 or self.origins is not None:
            return self.each_point
        mixture = np.random.default_rng(0).normal(size=(self.size**2, 2)) @ [1, 1j]
        marks = np.concatenate([self.points.at(part).reshape(len(part), -1) @ mixture for part in self._parts()])
        marks = marks - marks.mean()
        return self._merged(np.round(marks / (np.abs(marks).max() or 1), 12))

    @cached_property
    def paired(self) -> Weighted:
        """k and -k count once if they have the same H, for their velocities then differ only in sign."""
        lattice, zone = self.points.source, self.points.zone
        if not isinstance(lattice, TightBinding) or zone is None:
            return self.each_point
        trial = np.random.default_rng(0).random((3, 3))
        if not np.allclose(lattice(trial), lattice(-trial), rtol=0, atol=1e-12 * np.abs(lattice.matrices).max()):
            return self.each_point
        opposite = np.ravel_multi_index(tuple(-np.indices(zone.dims).reshape(3, -1)), zone.dims, mode="wrap")
        return self._merged(np.minimum(opposite, np.arange(len(self.weights))))

    @property
    def each_point(self) -> Weighted:
        return Weighted(np.arange(len(self.weights)), np.array([self.weights, *self._probes()]))

    def _merged(self, marks: Array) -> Weighted:
        _, first, owners = np.unique(marks, return_index=True, return_inverse=True)
        order = np.argsort(first)
        rows = [np.bincount(owners, self.weights)[order]]
        rows += [np.bincount(owners, probe)[order] for probe in self._probes()]
        return Weighted(first[order], np.array(rows))

    def _probes(self) -> Iterator[Array]:
        count, zone, k = len(self.weights), self.points.zone, self.points.k
        if self.points.is_cut or count == 1:
            return
        if zone is not None and k is not None:
            for vector in list(product(*({0, points // 2} for points in zone.dims))):
                if any(vector):
                    yield self.weights * np.cos(2 * np.pi * k @ vector)
        elif self.is_wedge:
            yield from self._probes_of_wedge
        else:
            signs = (-1.0) ** np.arange(count)
            yield self.weights * (signs - self.weights @ signs)

    @cached_property
    def _probes_of_wedge(self) -> Array:
        """Random signs, less what the low powers of H would see of them.

        A mesh with N points along an axis sums the powers of a band up to about N/2 exactly.
        """
        energies, count = self.energies, len(self.weights)
        scaled = 2 * (energies - np.nanmin(energies)) / (np.nanmax(energies) - np.nanmin(energies) or 1) - 1
        degree = int(min(self.weights[self.weights > 0].min() ** (-1 / 3), count / 2))
        powers = sum(np.nan_to_num(chebvander(band, degree)) for band in scaled.T)
        smooth = np.linalg.qr(np.column_stack([np.ones(count), powers]) * self.weights[:, None])[0][:, : count - 1]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (7, count))
        return self.weights * (signs - signs @ smooth @ smooth.T)

    # The Hamiltonian.

    @cached_property
    def energies(self) -> Array:
        """The eigenvalues of H, shape (n_k, n), with NaN for bands that are not in use."""
        values = np.full(self.points.shape, np.nan)
        for part in self._parts():
            own = np.linalg.eigvalsh(self.hamiltonian(part))
            values[part, : own.shape[1]] = own
        return values

    def sample(self) -> list[Array]:
        """The indices of a few thousand points at most, in parts, that show where the bands lie."""
        count = len(self.weights)
        return self._parts(np.unique(np.append(0, np.random.default_rng(0).permutation(count)[:4096])))

    def hamiltonian(self, part: Array) -> Array:
        """At points that have the same number of bands."""
        size = self.size if self.counts is None else self.counts[part[0]]
        return self.points.at(part)[:, :size, :size]

    def projectors_at(self, part: Array) -> Array:
        size = self.size if self.counts is None else self.counts[part[0]]
        return (self.projectors[part] if self.projectors.ndim > 2 else self.projectors[None])[:, :, :size]

    def _parts(self, indices: Array | None = None) -> list[Array]:
        indices = np.arange(len(self.weights)) if indices is None else indices
        return [indices[part] for part in self.parts_of(indices)]

    def parts_of(self, indices: Array) -> list[Array]:
        """Places within `indices`, in groups that fit in memory and have one number of bands."""
        counts = np.zeros(len(indices)) if self.counts is None else self.counts[indices]
        groups = [np.flatnonzero(counts == each) for each in np.unique(counts)]
        length = int(np.clip(ELEMENTS_IN_A_PART // self.size**2, 1, 2048))
        return [group[start : start + length] for group in groups for start in range(0, len(group), length)]

    @cached_property
    def _kept(self) -> dict[bytes, Folded]:
        return {}

    def folded(self, part: Array) -> Folded:
        """It does not depend on Σ or μ, so it is kept for the members of a band as far as memory allows."""
        if (known := self._kept.get(part.tobytes())) is not None:
            return known
        folded = _fold(part, self.hamiltonian(part), self.projectors_at(part))
        if sum(len(each.indices) for each in (*self._kept.values(), folded)) * self.size**2 < ELEMENTS_KEPT:
            self._kept[part.tobytes()] = folded
        return folded

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def numbered(points: KPoints) -> KPoints:
    """A list of points as a path, along which only their numbers count."""
    count = points.shape[0]
    return replace(points, zone=MeshBrZone(((1.0,),), (count,)), distances=np.arange(count, dtype=float))


def _fold(indices: Array, hamiltonian: Array, projectors: Array) -> Folded:
    count, (orbitals, size) = len(hamiltonian), projectors.shape[1:]
    first, overlaps = min(orbitals, size), None
    if len(projectors) == 1 and np.allclose(projectors[0] @ dagger(projectors[0]), np.eye(orbitals), 0, 1e-14):
        if orbitals == size and np.array_equal(projectors[0], np.eye(size)):
            return Folded(indices, hamiltonian, hamiltonian[:, :, :0], np.zeros((count, 0)), None, None)
        frame = np.hstack([dagger(projectors[0]), null_space(projectors[0])])[None]
    else:
        frame = np.linalg.qr(dagger(projectors), mode="complete")[0]
        overlaps = np.broadcast_to(projectors @ frame[:, :, :first], (count, orbitals, first))
    turned = dagger(frame) @ hamiltonian @ frame
    levels, states = np.linalg.eigh(turned[:, first:, first:])
    frame = np.concatenate(
        [np.broadcast_to(frame[:, :, :first], (count, size, first)), frame[:, :, first:] @ states], 2
    )
    return Folded(indices, turned[:, :first, :first], turned[:, :first, first:] @ states, levels, frame, overlaps)
