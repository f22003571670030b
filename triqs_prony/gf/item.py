"""One function with all that the user knows of it, and the functions that are made of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.core.arrays import Array, dagger, hermitian_part
from ..numerics.core.data import Data, Spread
from ..numerics.core.moments import Moments
from ..numerics.sampling.folding import partners
from ..numerics.sampling.input_arrays import checked_error
from .sampling import Frequencies, frequencies_of, to_samples

# Blocks that a code has symmetrized differ by no more than the round-off of its basis changes.
EQUAL_BLOCKS = 1e-12


@dataclass(frozen=True, eq=False)
class Item:
    """One function of frequency or time, not yet checked or transformed, so that a worker can do that."""

    mesh: Any
    data: Array
    error: Any = None
    spread: Spread | None = None
    moments: Array | None = None
    doubts: tuple[str, ...] = ()
    """What reading it from a file left in doubt."""
    assumed_beta: float | None = None
    convention: str = ""
    """How the input was read, if another reading could be the reason for a refusal."""

    def samples(self) -> Data:
        samples = to_samples(self.mesh, self.data, self.error, self.spread)
        samples = replace(samples, doubts=samples.doubts + self.doubts, assumed_beta=self.assumed_beta)
        if self.moments is None:
            return samples
        return replace(samples, moments=Moments(hermitian_part(as_matrices(self.moments).astype(complex))))


def as_matrices(values: Array) -> Array:
    return values[:, None, None] if values.ndim == 1 else values


def are_equal(first: Array, second: Array) -> bool:
    if first.shape != second.shape or not np.isfinite(second).all():
        return False
    return bool(np.abs(first - second).max() <= EQUAL_BLOCKS * np.abs(second).max())


def mean_of(items: Sequence[Item]) -> Item:
    """The mean of measurements of one function, with their differences. Copies of one measurement count once."""
    first = items[0]
    if any(item.mesh != first.mesh or item.data.shape != first.data.shape for item in items):
        raise InputError("equivalent blocks differ in their mesh or shape; group only blocks that are one function")
    items = [item for k, item in enumerate(items) if not any(are_equal(item.data, one.data) for one in items[:k])]
    count, data = len(items), np.stack([item.data for item in items])
    if count == 1 or not np.isfinite(data).all():
        return first if count == 1 else replace(first, data=data.sum(axis=0))
    mean = data.mean(axis=0)
    deviations = np.stack([as_matrices(each - mean) for each in data], axis=1) / np.sqrt(count * (count - 1))
    error = None
    if all(item.error is not None for item in items):
        error = np.sqrt(sum(np.abs(_on_points(item.error, mean)) ** 2 for item in items)) / count
    moments = mean_moments([item.moments for item in items])
    doubts = tuple(dict.fromkeys(doubt for item in items for doubt in item.doubts))
    return replace(first, data=mean, error=error, spread=Spread(deviations, "copies"), moments=moments, doubts=doubts)


def mean_moments(given: Sequence[Array | None]) -> Array | None:
    """The mean of those that are known, in the orders that all of them have."""
    known = [each for each in given if each is not None]
    return np.mean([each[: min(map(len, known))] for each in known], axis=0) if known else None


def _on_points(error: Any, data: Array) -> Array:
    error = np.asarray(error)
    return error if error.ndim < 2 else checked_error(error, data.shape)


def with_partner(item: Item) -> tuple[Item, Item] | None:
    """For an off-diagonal G₁₂: the matrix with G₁₂ and G₂₁, and (G₁₂ - G₂₁) / 2i, which makes its spectrum complex.

    G₂₁(iω) = G₁₂(-iω)† and G₂₁(τ) = G₁₂(τ)†. None where the data holds one sign of the frequencies only.
    """
    omega, mesh = frequencies_of(item.mesh), item.mesh
    upper = lower = np.arange(len(item.data))
    if omega is not None:
        upper, lower = partners(omega, mesh.statistic)
        if len(upper) < np.count_nonzero(np.asarray(omega) >= 0) - 1 or not len(upper):
            return None
        mesh = Frequencies(np.asarray(omega)[upper], mesh.statistic)

    def matrix(own: Array, partner: Array) -> Array:
        return np.block([[np.zeros_like(own), own], [dagger(partner), np.zeros_like(own)]])

    data, spread, error = as_matrices(item.data), item.spread, item.error
    if spread is not None:
        own, partner = spread.deviations[upper], spread.deviations[lower]
        spread = replace(spread, deviations=own if spread.kind == "covariance" else matrix(own, partner))
    if np.ndim(error):
        error = _on_points(error, data)[upper]
    moments = None if item.moments is None else matrix(as_matrices(item.moments), as_matrices(item.moments))
    whole = Item(mesh, matrix(data[upper], data[lower]), error, spread, moments, item.doubts)
    return whole, Item(mesh, (data[upper] - dagger(data[lower])) / 2j)
