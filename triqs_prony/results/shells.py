"""A self-energy placed on a lattice, and the sums over its k-points.

G(k, z) = (z + μ - H(k) - Σ(z) + Σ_dc)⁻¹,   where Σ acts on the correlated orbitals only.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..core.arrays import Array, dagger, trace
from ..core.model import PoleModel
from ..errors import Failure, InputError, warn
from ..inputs.containers import is_gf
from ..inputs.meshes import MeshBrZone
from ..inputs.tight_binding import KPoints, TightBinding, checked_hamiltonian
from ..inputs.triqs import builtin_mesh
from ..parallel import progress
from ..validation import checked_numbers
from .fitted import K_POINT, MATRIX, Fitted, IndexPairs, Interval, Outcome, is_off_diagonal, label_of, propagated

SPIN_NAME = re.compile(r"(?<![a-z])(up|down|dn)(?![a-z])", re.IGNORECASE)
# So many numbers are inverted at once, which keeps them in the processor's cache.
VALUES_PER_CHUNK = 2**16
# Up to this size, elimination on whole arrays is faster than LAPACK on each matrix.
SMALL_MATRIX = 5
# β times the bandwidth that stands for zero temperature.
COLDEST = 1e5


@dataclass(frozen=True, eq=False)
class Shell:
    """One block of Σ, at one or several places among the orbitals of the lattice."""

    name: Any
    sigma: Fitted
    model: PoleModel
    """That of `sigma`, or a member of its band."""
    orbitals: Array
    """Shape (places, n)."""
    double_counting: Array

    def __call__(self, z: Array) -> Array:
        values = self.sigma.select(self.model(z))
        return values.reshape(len(z), *self.double_counting.shape) - self.double_counting


@dataclass(frozen=True, eq=False)
class Channel:
    """What does not mix with the rest, such as one spin."""

    points: KPoints
    lattice: TightBinding | None
    weights: Array
    shells: tuple[Shell, ...]

    @property
    def size(self) -> int:
        return self.points.hamiltonian.shape[1]

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """Each different H(k) once, with its weight (2, K) in the two sublattices of the mesh."""
        matrices, zone = self.points.hamiltonian, self.points.zone
        rounded = np.round(matrices.reshape(len(matrices), -1) / (np.abs(matrices).max() or 1), 12) + 0
        _, first, owners = np.unique(rounded.view(float), axis=0, return_index=True, return_inverse=True)
        is_odd = np.indices(zone.dims).sum(axis=0).ravel() % 2 if zone else 1 / 2
        return matrices[first], np.array(
            [np.bincount(owners.ravel(), self.weights * each) for each in (is_odd, 1 - is_odd)]
        )

    def green(self, z: Array, mu: float, matrices: Array) -> Iterator[tuple[slice, Array]]:
        """G for some of the `matrices` at a time, with the shape (n, n, k, ω)."""
        inverse = (z + mu)[:, None, None] * np.eye(self.size)
        for shell in self.shells:
            sigma = shell(z)
            for place in shell.orbitals:
                inverse[:, place[:, None], place] -= sigma
        inverse, step = inverse.transpose(1, 2, 0)[:, :, None], max(VALUES_PER_CHUNK // inverse.size, 1)
        with progress(len(matrices), "k") as show:
            for start in range(0, len(matrices), step):
                part = slice(start, start + step)
                yield part, _inverted(np.subtract(inverse, matrices[part].transpose(1, 2, 0)[..., None], order="C"))
                show(min(part.stop / len(matrices), 1))

    def halves(self, z: Array, mu: float) -> Array:
        """The sums of G over the two sublattices, shape (2, ω, n, n)."""
        matrices, weights = self.distinct
        return np.transpose(sum(weights[:, part] @ green for part, green in self.green(z, mu, matrices)), (2, 3, 0, 1))

    def occupations(self, mu: float, beta: float) -> Array:
        """By Ozaki's poles of the Fermi function (Phys. Rev. B 75, 035123), which need only imaginary z."""
        reach = self.reach + abs(mu)
        beta = min(beta, COLDEST / reach)
        index = np.arange(1, 2 * int(2 * np.sqrt(beta * reach) + 10))
        inverses, vectors = eigh_tridiagonal(np.zeros(len(index) + 1), 1 / (2 * np.sqrt(4 * index**2 - 1)))
        inverses, first = inverses[inverses > 0], vectors[0, inverses > 0]
        green = self.halves(1j / (beta * inverses), mu).sum(axis=0)
        return 1 / 2 + (first / inverses) ** 2 @ np.einsum("wii->wi", green).real / (2 * beta)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The energies, before μ is taken off, between which the bands lie once Σ has shifted and split them."""
        static = np.zeros((self.size, self.size), complex)
        for shell in self.shells:
            shift = shell.sigma.select(shell.model.constant) - shell.double_counting
            for place in shell.orbitals:
                static[place[:, None], place] += shift
        energies = np.linalg.eigvalsh(self.points.hamiltonian + static)
        splitting = max(np.sqrt(np.abs(shell.model.total_weight()).max()) for shell in self.shells)
        return float(energies.min() - 2 * splitting), float(energies.max() + 2 * splitting)

    @property
    def reach(self) -> float:
        return max(*np.abs(self.extent), self.shells[0].sigma.data.omega[0])


def _inverted(matrices: Array) -> Array:
    """The inverses of matrices (n, n, ...). Their imaginary part is definite, so elimination needs no pivots."""
    if len(matrices) > SMALL_MATRIX:
        return np.linalg.inv(matrices.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    for pivot, row in enumerate(matrices):
        scale = 1 / row[pivot]
        row[pivot] = 1
        row *= scale
        for other in (matrices[index] for index in range(len(matrices)) if index != pivot):
            factor = other[pivot].copy()
            other[pivot] = 0
            other -= factor * row
    return matrices


# Which block of Σ acts on which orbitals.


def trace_band(one: Fitted, omega: Array, eta: float) -> Interval:
    """The trace of a function's spectrum, with its band if it has one."""

    def traced(model: PoleModel) -> Array:
        return trace(one.select(model.spectrum(omega, eta)).reshape(len(omega), block_size(one), -1)).real

    return propagated(lambda drawn: traced(drawn(one)), [one]) if one.band else Interval(*[traced(one.model)] * 3)


def local_blocks(outcomes: Sequence[Outcome]) -> dict[Any, Fitted]:
    """The blocks of a local self-energy. The parts of one matrix, as of a Block2Gf, count as that matrix."""
    blocks = {}
    for place, one in outcomes:
        if isinstance(one, Failure):
            raise InputError(f"{label_of(place)} was not continued, so Σ is incomplete: {one.reason}")
        if not one.settings.self_energy or one.data.statistic == "Boson":
            raise InputError(
                "this result is no fermionic self-energy; continue Σ with self_energy=True (--self-energy)"
            )
        if one.settings.signed or isinstance(one.part, IndexPairs) or any(kind == K_POINT for kind, _ in place):
            raise InputError(
                "a lattice takes a causal Σ with two indices and no k mesh; continue the whole local matrix"
            )
        if one.data.is_summary and not one.data.moments:
            warn("the constant of Σ is unknown: it does not show in τ, and was taken as 0; give it in moments")
        blocks[place[0][1] if place else None] = one
    if any(is_off_diagonal(one.part) for one in blocks.values()):
        return {None: replace(next(iter(blocks.values())), part=MATRIX)}
    return blocks


def shells_by_channel(
    blocks: Mapping[Any, Fitted], size: int, orbitals: Any, double_counting: Any
) -> dict[Any, tuple[Shell, ...]]:
    """The shells of each channel. The blocks of one spin share a lattice if they fit on it side by side."""
    spins: dict[Any, list[Any]] = {}
    for name in sorted(blocks, key=lambda name: [int(n) for n in re.findall(r"\d+", str(name))]):
        spins.setdefault(spin_of(name), []).append(name)

    def shell(name: Any, places: Array) -> Shell:
        count = block_size(blocks[name])
        if len(places) % count or (orbitals is None and len(places) != count):
            what = "Σ" if name is None else f"block {name!r} of Σ"
            raise InputError(
                f"{what} is {count} × {count}, but it is to act on {len(places)} orbitals of the Hamiltonian; "
                + ("give the Hamiltonian of this run" if size < count else "say with orbitals (--orbitals) which ones")
            )
        shift = checked_numbers("double_counting", entry_for("double_counting", double_counting, name))
        shift = np.diag(shift * np.ones(count)) if shift.shape in ((), (count,)) else shift
        if shift.shape != (count, count) or not np.allclose(shift, dagger(shift)):
            raise InputError(
                f"double_counting has shape {shift.shape} or is not Hermitian; give a number or {count} × {count}"
            )
        return Shell(name, blocks[name], blocks[name].model, places.reshape(-1, count), shift)

    channels = {}
    for spin, names in spins.items():
        key, sizes = names[0] if len(names) == 1 else spin, [block_size(blocks[name]) for name in names]
        if isinstance(orbitals, Mapping):
            channels[key] = kept_apart(
                [shell(name, checked_orbitals(entry_for("orbitals", orbitals, name), size)) for name in names]
            )
        elif len(places := checked_orbitals(orbitals, size)) % sum(sizes) or (orbitals is None and size != sum(sizes)):
            channels |= {name: kept_apart([shell(name, places)]) for name in names}
        else:
            parts = np.hsplit(places.reshape(-1, sum(sizes)), np.cumsum(sizes)[:-1])
            channels[key] = kept_apart([shell(name, part.ravel()) for name, part in zip(names, parts, strict=True)])
    return channels


def spin_of(name: Any) -> str | None:
    """The spin that the name of a block holds, as "up" or "down"; else None."""
    found = SPIN_NAME.search(str(name))
    return found and ("up" if found[1].lower() == "up" else "down")


def block_size(one: Fitted) -> int:
    """The n of an n × n function."""
    return len(np.atleast_2d(one.select(one.static_term)))


def entry_for(what: str, given: Any, name: Any) -> Any:
    """A dict's entry for a block or its spin, or the one value for all."""
    if not isinstance(given, Mapping):
        return given
    for key in (name, spin_of(name), *(key for key in given if name in ("up", "down") and spin_of(key) == name)):
        if key in given:
            return given[key]
    raise InputError(f"{what} has no entry for {name!r}, only for {list(given)}; give one for each block")


def checked_orbitals(orbitals: Any, size: int) -> Array:
    """The given indices, or all of them, as a flat array."""
    indices = np.arange(size) if orbitals is None else np.ravel(checked_numbers("orbitals", orbitals))
    if indices.dtype.kind not in "iu" or not len(indices) or indices.min() < 0 or indices.max() >= size:
        raise InputError(f"orbitals is {orbitals!r}; give indices from 0 to {size - 1}, as the Hamiltonian has {size}")
    return indices


def kept_apart(shells: Sequence[Shell]) -> tuple[Shell, ...]:
    """The shells, unless two act on one orbital."""
    counts = np.bincount(np.concatenate([shell.orbitals.ravel() for shell in shells]))
    if counts.max() > 1:
        raise InputError(f"orbital {counts.argmax()} is given two self-energies; name each orbital once for each spin")
    return tuple(shells)


def hamiltonian_of(h: Any, n_k: Any) -> tuple[KPoints, TightBinding | None]:
    """The k-points of the `h` of `on_lattice`, and its hoppings if it has any."""
    h = TightBinding.from_triqs(h) if hasattr(h, "hoppings") else h
    if isinstance(h, TightBinding):
        return h.on_mesh(n_k), h
    if n_k is not None:
        raise InputError("n_k chooses the mesh of a TightBinding, and this Hamiltonian has its k-points; leave it out")
    if isinstance(h, (str, os.PathLike, Number)):
        raise InputError(
            f"the Hamiltonian holds {h!r}; give hoppings as TightBinding(hoppings), and a file as "
            "TightBinding.from_wannier90(path)"
        )
    if not is_gf(h):
        return KPoints(checked_hamiltonian(h)), None
    if not isinstance(zone := builtin_mesh(h.mesh), MeshBrZone):
        raise InputError(f"the Hamiltonian is a Gf on a {type(zone).__name__}; give one on a MeshBrZone alone")
    matrices = checked_hamiltonian(h.data)
    points = KPoints(matrices, np.indices(zone.dims).reshape(3, -1).T / zone.dims, zone)
    return points, TightBinding.interpolating(matrices, zone)


def hoppings_of(channel: Channel) -> TightBinding:
    """Those that a path or a plane needs."""
    if channel.lattice is None:
        raise InputError("an array does not say where its k-points lie; give a TightBinding, or H as a Gf on a k mesh")
    return channel.lattice


def checked_weights(given: Any, count: int) -> Array:
    """The weights of so many k-points, with the sum 1."""
    weights = np.ones(count) if given is None else checked_numbers("weights", given)
    if weights.shape != (count,) or np.iscomplexobj(weights) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"weights has shape {weights.shape} or is not positive; give one for each of the {count} k-points"
        )
    return weights / weights.sum()
