"""Sums over k: the local G, the density of states and the occupations.

A sum has a first axis. Its first entry is the sum itself, and the others are the probes of its error; see `bands`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..core.arrays import Array, dagger
from ..errors import Failure
from ..parallel import Communicator, one_blas_thread, progress, run_tasks
from .bands import Bands, Folded, Weighted
from .dyson import VALUES_AT_ONCE, Green
from .embedding import Channel

# From some k-points and their weights (1 + probes, K) to what they add to each of several sums.
Term: TypeAlias = Callable[[Folded, Array], Sequence[Array]]

# Fewer k-points or more frequencies than these make the products of matrices slow.
LEAST_AT_ONCE = 4
FREQUENCIES_AT_ONCE = 1024
# A sum of fewer numbers than this takes less time than it takes to share it out.
LEAST_TO_SHARE = 10**7
# β times the bandwidth that stands for zero temperature.
COLDEST = 1e6


class Team(NamedTuple):
    """Who shares the k-points."""

    workers: int = 1
    comm: Communicator | None = None


def sum_over_k(
    bands: Bands, points: Weighted, term: Term, values_per_point: int, team: Team, least: int = LEAST_AT_ONCE
) -> list[Array]:
    """`values_per_point` is the size of the largest array that the term makes for one k-point.

    It is given at `least` so many points at a time.
    """
    length, parts = max(VALUES_AT_ONCE // values_per_point, least), bands.parts_of(points.indices)
    sharers = team.workers * (team.comm.Get_size() if team.comm else 1)
    if sharers == 1 or len(points.indices) * values_per_point < LEAST_TO_SHARE:
        with one_blas_thread(), progress(len(points.indices), "k") as show:
            return _sum_of_parts(bands, points, parts, term, length, show)

    # Each share takes a piece of every part, so all are equally heavy. More shares than sharers show progress.
    count = min(4 * sharers, len(points.indices))
    shares = [[own for part in parts if len(own := np.array_split(part, count)[index])] for index in range(count)]
    tasks = [partial(_sum_of_parts, bands, points, share, term, length, float) for share in shares if share]
    found = run_tasks(tasks, team.workers, team.comm)
    if failure := next((each for each in found if isinstance(each, Failure)), None):
        raise failure.error("the sum over k failed: ")
    return [sum(each) for each in zip(*found, strict=True)]  # type: ignore[misc]


def _sum_of_parts(
    bands: Bands, points: Weighted, parts: list[Array], term: Term, length: int, show: Callable[[float], object]
) -> list[Array]:
    totals: list[Array] = []
    done = 0
    for part in parts:
        folded, weights = bands.folded(points.indices[part]), points.weights[:, part]
        for start in range(0, len(part), length):
            chosen = slice(start, start + length)
            with np.errstate(divide="ignore", invalid="ignore"):  # a sharp level may lie on a frequency
                terms = term(folded.part(chosen), weights[:, chosen])
            totals = totals or [np.zeros_like(each) for each in terms]
            for total, each in zip(totals, terms, strict=True):
                total += each
            show((done + min(chosen.stop, len(part))) / len(points.indices))
        done += len(part)
    return totals


class Line(NamedTuple):
    """The frequencies of a sum with μ in them, and X there, shape (m, m, W)."""

    z: Array
    sigma: Array
    at_point: Callable[[int, Array], Array] | None = None
    """If Σ depends on k: from the index of a point and some of the `z` to X. `sigma` is then that of the first."""

    @classmethod
    def of(cls, channel: Channel, z: Array, mu: float, far_from_axis: bool = False) -> "Line":
        def sigma_at(index: int, z: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.ascontiguousarray(channel.at(index).self_energy(z, mu, far_from_axis).transpose(1, 2, 0))

        level = mu + channel.shift
        return cls(z + level, sigma_at(0, z), None if channel.is_local else lambda index, z: sigma_at(index, z - level))

    def pieces(self) -> Iterator["Line"]:
        for start in range(0, max(len(self.z), 1), FREQUENCIES_AT_ONCE):
            chosen = slice(start, start + FREQUENCIES_AT_ONCE)
            yield Line(self.z[chosen], np.ascontiguousarray(self.sigma[:, :, chosen]), self.at_point)

    def green(self, folded: Folded, z_of_rest: Array | None = None) -> Green:
        sigma = (
            self.sigma if self.at_point is None else np.array([self.at_point(each, self.z) for each in folded.indices])
        )
        return Green.of(folded, self.z, sigma, z_of_rest)

    def values_per_point(self, bands: Bands) -> int:
        return max(len(self.z), 1) * max(len(self.sigma) ** 2, bands.size)


def _sums_on(
    channel: Channel,
    line: Line,
    term: Callable[[Green, Array], Sequence[Array]],
    team: Team,
    least: int = LEAST_AT_ONCE,
) -> list[Array]:
    """For terms whose second axis runs over the frequencies."""
    bands, found = channel.bands, []
    for piece in line.pieces():
        own = partial(_term_of_green, term, piece)
        found.append(sum_over_k(bands, bands.distinct, own, piece.values_per_point(bands), team, least))
    return [np.concatenate(each, axis=1) for each in zip(*found, strict=True)]


def _term_of_green(
    term: Callable[[Green, Array], Sequence[Array]], line: Line, folded: Folded, weights: Array
) -> Sequence[Array]:
    return term(line.green(folded), weights)


def _weighted(weights: Array, values: Array) -> Array:
    """The sums of complex values (K, ..., W) with real weights (rows, K), shape (rows, W, ...)."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return np.moveaxis((weights @ flat).view(complex).reshape(len(weights), *values.shape[1:]), -1, 1)


def _trace_term(green: Green, weights: Array) -> list[Array]:
    return [_weighted(weights, green.trace())]


def _diagonal_term(green: Green, weights: Array) -> list[Array]:
    return [_weighted(weights, green.diagonal())]


def _projected_term(green: Green, weights: Array) -> list[Array]:
    return [_weighted(weights, green.projected()), _weighted(weights, green.trace())]


def _matrix_term(green: Green, weights: Array) -> list[Array]:
    return [green.summed(weights[0])[None], _weighted(weights, green.trace())]


def local_matrices(channel: Channel, line: Line, team: Team) -> tuple[Array, Array]:
    """The local G (W, o, o) of the channel's orbitals, and the sum (1 + probes, W) of the trace over all bands."""
    if channel.frames is None:
        matrices, traces = _sums_on(channel, line, _matrix_term, team, least=min(2 * channel.bands.size, 48))
        return matrices[0], traces
    projected, traces = _sums_on(channel, line, _projected_term, team)
    return channel.frames.local(channel.frames.symmetrized(projected[0])), traces


def by_orbital(channel: Channel, z: Array, mu: float, team: Team, far_from_axis: bool = False) -> Array:
    """The sum (1 + probes, W, o + 1) of G_ii for each orbital, and last of the trace over all bands.

    A hole of a Nambu block is given as the electron that it stands for.
    """
    line = Line.of(channel, np.append(z, -z.conj()) if channel.is_nambu else z, mu, far_from_axis)
    if channel.frames is not None:
        projected, traces = _sums_on(channel, line, _projected_term, team)
        diagonal = np.einsum("pwii->pwi", channel.frames.local(channel.frames.symmetrized(projected)))
        return np.concatenate([diagonal, traces[..., None]], axis=2)
    (diagonal,) = _sums_on(channel, line, _diagonal_term, team)
    diagonal = _as_electrons(diagonal) if channel.is_nambu else diagonal
    return np.concatenate([diagonal, diagonal.sum(axis=2, keepdims=True)], axis=2)


def _as_electrons(diagonal: Array) -> Array:
    """From the diagonal (·, 2W, 2n) at z and then at -z*: G↓(z) = -G₂₂(-z*)*."""
    (forward, backward), half = np.split(diagonal, 2, axis=1), diagonal.shape[2] // 2
    return np.concatenate([forward[:, :, :half], -backward[:, :, half:].conj()], axis=2)


def all_bands(channel: Channel, z: Array, mu: float, team: Team) -> Array:
    """The sum (1 + probes, W) of the trace alone, which is far cheaper where most bands are uncorrelated."""
    if channel.is_nambu:
        return by_orbital(channel, z, mu, team)[..., -1]
    return _sums_on(channel, Line.of(channel, z, mu), _trace_term, team)[0]


def by_block(channel: Channel, z: Array, mu: float, team: Team, far_from_axis: bool = False) -> dict[bytes, Array]:
    """The diagonal (W, n) of the local G in the basis of each placement of Σ, under the bytes of its matrix."""
    projected = _sums_on(channel, Line.of(channel, z, mu, far_from_axis), _projected_term, team)[0][0]
    projected = channel.frames.symmetrized(projected) if channel.frames else projected
    return {
        each.matrix.tobytes(): np.einsum("wii->wi", each.matrix @ projected @ dagger(each.matrix))
        for each in channel.placements
    }


def at_each_point(channel: Channel, z: Array, mu: float, is_diagonal: bool) -> Array:
    """G (n_k, W, o, o) without any sum; or else (n_k, W, o + 1), laid out as by `by_orbital`."""
    bands, frames, is_paired = channel.bands, channel.frames, channel.is_nambu and is_diagonal
    line, size = Line.of(channel, np.append(z, -z.conj()) if is_paired else z, mu), channel.n_orbitals
    values = np.empty((len(bands.weights), len(z), *((size + 1,) if is_diagonal else (size, size))), complex)

    def store(folded: Folded, _: Array) -> list[Array]:
        green = line.green(folded)
        if frames is not None:
            found = frames.local(green.projected().transpose(0, 3, 1, 2))
            if is_diagonal:
                found = np.concatenate([np.einsum("kwii->kwi", found), green.trace()[..., None]], axis=2)
        elif is_diagonal:
            found = green.diagonal().transpose(0, 2, 1)
            found = _as_electrons(found) if is_paired else found
            found = np.concatenate([found, found.sum(axis=2, keepdims=True)], axis=2)
        else:
            found = green.matrices().transpose(0, 3, 1, 2)
        values[folded.indices] = found
        return []

    everywhere = Weighted(np.arange(len(values)), bands.weights[None])
    sum_over_k(bands, everywhere, store, line.values_per_point(bands), Team())
    return values


class FermiPoles(NamedTuple):
    """Ozaki's poles of the Fermi function (Phys. Rev. B 75, 035123), which give occupations from imaginary z alone."""

    z: Array
    """The last is so far out that it shows the weight of each orbital."""
    residues: Array

    @classmethod
    def of(cls, beta: float, reach: float) -> "FermiPoles":
        """For a spectrum that lies within `reach` of μ."""
        beta = min(beta, COLDEST / reach)
        index = np.arange(1, 2 * int(np.sqrt(beta * reach) + 10))
        inverses, vectors = eigh_tridiagonal(np.zeros(len(index) + 1), 1 / (2 * np.sqrt(4 * index**2 - 1)))
        inverses, first = inverses[inverses > 0], vectors[0, inverses > 0]
        return cls(
            1j * np.append(1 / (beta * inverses), 1e8 * (reach + 1 / beta)), (first / inverses) ** 2 / (2 * beta)
        )

    def electrons(self, green: Array) -> Array:
        """From G (..., W, orbitals) at the points `z`."""
        return (self.z[-1] * green[..., -1, :]).real / 2 + self.residues @ green[..., :-1, :].real


def error_of(sums: Array) -> Array:
    """The standard error that the probes of real sums show."""
    return np.sqrt(np.mean(sums[1:] ** 2, axis=0)) if len(sums) > 1 else np.zeros(sums.shape[1:])
