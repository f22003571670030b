"""The error of the data. One interface serves independent noise, correlated noise, and noise in another basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from .arrays import Array, from_channels, join_channels, live_directions, split_channels, to_channels


@dataclass(frozen=True, eq=False)
class Noise:
    """An error at each of N frequencies, of which no more is known than its size."""

    error: Array
    """The standard error of one complex element, shape (N,). It is zero until it has been given or estimated."""
    is_given: bool = False
    """Whether it is the user's."""
    inflation: float = 1.0
    """How many times more it varies a smooth average than it would if the frequencies were independent."""

    is_correlated: ClassVar[bool] = False
    in_frequency: ClassVar[bool] = True
    """Whether the data was measured on the frequencies. Data from another basis cannot hold a constant."""

    @property
    def growth(self) -> Array | float:
        """The factor by which `inflation` raises the error that counts in a fit.

        A signal is smooth over about half as many points as precede it, and averages the noise over no more than those.
        """
        return np.sqrt(np.minimum(self.inflation, 1 + np.arange(len(self.error)) / 2))

    def whiten(self, values: Array) -> Array:
        """Values (N, n, n) as real rows (r, n²) whose noise has the size 1."""
        return split_channels(values) * np.tile(np.sqrt(2) / self.error, 2)[:, None]

    def residual(self, values: Array, predicted: Array) -> Array:
        """The whitened data less the whitened prediction."""
        return self.whiten(values - predicted)

    def scaled(self, factor: Array | float) -> "Noise":
        """With each error multiplied by its factor. Correlated noise keeps its shape, and takes their median."""
        return replace(self, error=factor * self.error)

    def drawn(self, values: Array, rng: Generator) -> tuple[Array, "Noise"]:
        """The values with one more draw of this noise, and the noise that they then have."""
        data = split_channels(values)
        shift = self._draw(len(data), data, rng) * np.tile(self.error, 2)[:, None] / np.sqrt(2)
        return join_channels(data + shift), replace(self, is_given=True, inflation=2 * self.inflation)

    def mapped(self, change: Callable[[Array], Array]) -> "Noise":
        """The noise of the data after a linear `change` of its Hermitian matrices that keeps their norm."""
        return self

    def carried(self, factor: Array, before: Array, after: Array) -> "Noise":
        """The noise of values that went from `before` to `after`, which multiplied small changes by `factor` (N,)."""
        return replace(self, error=np.abs(factor) * self.error)

    def without_first(self) -> "Noise":
        """The noise of the data less its first frequency, which must be zero."""
        return replace(self, error=self.error[1:])

    def on_nodes(self, values: Array, head: int, series: Array, from_nodes: Array) -> tuple[Array, Array]:
        """The transform and target of the same χ², for a G that past `head` is ``series @ from_nodes @ G(nodes)``."""
        basis, triangle = np.linalg.qr(series * np.sqrt(2) / self.error[head:, None])
        part = block_diag(np.diag(np.sqrt(2) / self.error[:head]), triangle @ from_nodes)
        halves = [np.vstack([half[:head], basis.T @ half[head:]]) for half in np.split(self.whiten(values), 2)]
        return block_diag(part, part), np.vstack(halves)

    def _draw(self, rows: int, data: Array, rng: Generator) -> Array:
        live = live_directions(data)  # imposed zeros and symmetries stay
        return np.sqrt(self.inflation) * rng.normal(size=(rows, len(live))) @ live


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(Noise):
    """Noise that is known with its correlations, from bins or a covariance.

    For the true G, the entries of ``transform @ split_channels(G) - target`` are independent, with variance 1.
    """

    transform: Array = field(kw_only=True)
    """Real, shape (r, 2N)."""
    target: Array = field(kw_only=True)
    """The data in those coordinates, shape (r, n²)."""

    is_correlated = True

    @property
    def growth(self) -> float:
        return float(np.sqrt(self.inflation))

    def whiten(self, values: Array) -> Array:
        return self.transform @ split_channels(values)

    def residual(self, values: Array, predicted: Array) -> Array:
        return self.target - self.whiten(predicted)

    def scaled(self, factor: Array | float) -> "CorrelatedNoise":
        typical = np.median(factor)
        return replace(
            self, error=factor * self.error, transform=self.transform / typical, target=self.target / typical
        )

    def drawn(self, values: Array, rng: Generator) -> tuple[Array, Noise]:
        noisy, noise = super().drawn(values, rng)
        assert isinstance(noise, CorrelatedNoise)
        return noisy, replace(noise, target=self.target + self._draw(len(self.target), split_channels(values), rng))

    def mapped(self, change: Callable[[Array], Array]) -> Noise:
        return replace(self, target=to_channels(change(from_channels(self.target))))

    def carried(self, factor: Array, before: Array, after: Array) -> Noise:
        real, imaginary = np.hsplit(self.transform, 2)
        rows = (real - 1j * imaginary) / factor
        noise = replace(self, error=np.abs(factor) * self.error, transform=np.hstack([rows.real, -rows.imag]))
        return replace(noise, target=noise.whiten(after) + self.residual(before, 0 * before) - self.whiten(before))

    def without_first(self) -> Noise:
        others = np.linalg.qr(self.transform[:, :1], mode="complete")[0][:, 1:].T
        transform = np.delete(self.transform, [0, len(self.error)], axis=1)
        return replace(self, error=self.error[1:], transform=others @ transform, target=others @ self.target)

    def on_nodes(self, values: Array, head: int, series: Array, from_nodes: Array) -> tuple[Array, Array]:
        spread = block_diag(np.eye(head), series @ from_nodes)
        return np.hstack([half @ spread for half in np.hsplit(self.transform, 2)]), self.target


class BasisNoise(CorrelatedNoise):
    """The noise of data that was measured in τ or Legendre orders. Its values and `error` are smooth estimates."""

    in_frequency = False


def noise_from(
    error: Array,
    is_given: bool = False,
    inflation: float = 1.0,
    transform: Array | None = None,
    target: Array | None = None,
    in_frequency: bool = False,
) -> Noise:
    """The noise that a saved result or a solver's `Problem` describes."""
    if transform is None or target is None:
        return Noise(error, is_given, inflation)
    kind = CorrelatedNoise if in_frequency else BasisNoise
    return kind(error, is_given, inflation, transform=transform, target=target)
