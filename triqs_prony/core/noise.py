"""The error of the data. One interface serves independent noise, correlated noise, and noise in another basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from .arrays import Array, from_channels, join_channels, live_directions, split_channels, to_channels

# Two errors clearly differ when one is this many times the other. An estimate of the noise is good to about 1.3.
WRONG_FACTOR = 3.0
# Errors that differ by this factor are of different kinds.
FAR_BEYOND = 10.0


@dataclass(frozen=True, eq=False)
class Noise:
    """All that is known of the error at N frequencies. It has a random part, and may have a systematic one."""

    error: Array
    """The whole standard error of a typical complex element, shape (N,). It is zero until it is given or estimated."""
    is_given: bool = False
    """Whether it is the user's."""
    inflation: float = 1.0
    """How many times more it varies a smooth average than it would if the frequencies were independent."""
    sizes: Array | None = None
    """The error of each element in units of `error`, shape (N, n, n) or (1, n, n). None if all are alike."""
    outliers: tuple[int, ...] = ()
    """The points that contradict all others. They have no weight in a fit."""
    is_exact: bool = False
    """Whether the data was computed, and so shows no scatter beyond round-off."""
    scatter: Array | None = None
    """The random part of `error` as far as the data shows it, shape (N,). None if that is `error` itself."""
    n_trusted: int | None = None
    """How many leading points are free of the systematic error, or nearly so. None if there is no such error."""
    has_tail: bool = False
    """Whether the later ones show no scatter, like a fitted tail."""
    acausal: float = 0.0
    """The share of the signal that no causal function follows, if that is too much to be called an error."""
    excess: float = 1.0
    """The factor by which it was raised to cover the differences between equivalent blocks."""

    is_correlated: ClassVar[bool] = False
    in_frequency: ClassVar[bool] = True
    """Whether the data was measured on the frequencies. Data from another basis cannot hold a constant."""

    @property
    def random(self) -> Array:
        """The part of the error that shows as scatter, shape (N,)."""
        return self.error if self.scatter is None else self.scatter

    @property
    def systematic(self) -> Array:
        """The smooth part of the error, which only causality shows; shape (N,)."""
        if self.n_trusted is None:
            return np.zeros(len(self.error))
        return np.sqrt(np.maximum(self.error**2 - self.random**2, 0))

    @property
    def weights(self) -> Array:
        """One over the error of a real or imaginary part, and zero for an outlier; shape (N,)."""
        weights = np.sqrt(2) / self.error
        weights[list(self.outliers)] = 0
        return weights

    @property
    def growth(self) -> Array | float:
        """The factor by which `inflation` raises the error that counts in a fit.

        A signal is smooth over about half as many points as precede it, and averages the noise over no more than those.
        """
        return np.sqrt(np.minimum(self.inflation, 1 + np.arange(len(self.error)) / 2))

    def whiten(self, values: Array) -> Array:
        """Values (N, n, n) as real rows (r, n²), in which the noise of a typical element has the size 1."""
        return split_channels(values) * np.tile(self.weights, 2)[:, None]

    def residual(self, values: Array, predicted: Array) -> Array:
        """The data less the prediction as such rows, each element in units of its own noise."""
        return self.whiten(values - predicted) / self.channel_sizes

    @property
    def channel_sizes(self) -> Array | float:
        """`sizes` in a shape that multiplies whitened rows."""
        if self.sizes is None:
            return 1.0
        sizes = self.sizes.reshape(len(self.sizes), -1)
        return sizes if len(sizes) == 1 else np.vstack([sizes, sizes])

    def with_sizes(self, sizes: Array) -> "Noise":
        """The noise whose elements have these multiples of the present `error`."""
        typical = np.sqrt(np.mean(sizes**2, axis=(1, 2)))
        scatter = None if self.scatter is None else typical * self.scatter
        own = None if sizes.shape[1] == 1 else sizes / typical[:, None, None]
        return replace(self.scaled(typical), sizes=own, scatter=scatter)

    def at(self, points: Array) -> "Noise":
        """At some of the frequencies, without any correlations."""
        return Noise(
            self.error[points],
            self.is_given,
            self.inflation,
            has_tail=self.has_tail,
            acausal=self.acausal,
            excess=self.excess,
            sizes=self.sizes if self.sizes is None or len(self.sizes) == 1 else self.sizes[points],
            outliers=tuple(np.flatnonzero(np.isin(points, self.outliers)).tolist()),
            is_exact=self.is_exact,
            scatter=None if self.scatter is None else self.scatter[points],
            n_trusted=None if self.n_trusted is None else int(np.count_nonzero(points < self.n_trusted)),
        )

    def scaled(self, factor: Array | float) -> "Noise":
        """With each error multiplied by its factor. Correlated noise keeps its shape, and takes their median."""
        return replace(self, error=factor * self.error)

    def drawn(self, values: Array, rng: Generator) -> tuple[Array, "Noise"]:
        """The values with one more draw of this noise, and the noise that they then have."""
        data = split_channels(values)
        shift = self._draw(len(data), data, rng) * np.tile(self.error, 2)[:, None] / np.sqrt(2)
        return join_channels(data + shift), replace(self, is_given=True, inflation=2 * self.inflation)

    def mapped(self, change: Callable[[Array], Array]) -> "Noise":
        """The noise of the data after a linear `change` of its Hermitian matrices, at the same size."""
        return self

    def shifted(self, shift: Array) -> "Noise":
        """The noise of the values plus a known `shift` (N, n, n)."""
        return self

    def carried(self, factor: Array, before: Array, after: Array) -> "Noise":
        """The noise of values that went from `before` to `after`, which multiplied small changes by `factor` (N,)."""
        return replace(self, error=np.abs(factor) * self.error)

    def without_first(self) -> "Noise":
        """The noise of the data less its first frequency, which must be zero."""
        return self.at(np.arange(1, len(self.error)))

    def on_nodes(self, values: Array, head: int, series: Array, from_nodes: Array) -> tuple[Array, Array]:
        """The transform and target of the same χ², for a G that past `head` is ``series @ from_nodes @ G(nodes)``."""
        basis, triangle = np.linalg.qr(series * self.weights[head:, None])
        part = block_diag(np.diag(self.weights[:head]), triangle @ from_nodes)
        halves = [np.vstack([half[:head], basis.T @ half[head:]]) for half in np.split(self.whiten(values), 2)]
        return block_diag(part, part), np.vstack(halves)

    def _draw(self, rows: int, data: Array, rng: Generator) -> Array:
        live = live_directions(data)  # imposed zeros and symmetries stay
        return np.sqrt(self.inflation) * rng.normal(size=(rows, len(live))) @ live * self.channel_sizes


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
        return (self.target - self.whiten(predicted)) / self.channel_sizes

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

    def shifted(self, shift: Array) -> Noise:
        return replace(self, target=self.target + self.whiten(shift))

    def carried(self, factor: Array, before: Array, after: Array) -> Noise:
        real, imaginary = np.hsplit(self.transform, 2)
        rows = (real - 1j * imaginary) / factor
        noise = replace(self, error=np.abs(factor) * self.error, transform=np.hstack([rows.real, -rows.imag]))
        return replace(noise, target=noise.whiten(after) + self.target - self.whiten(before))

    def without_first(self) -> Noise:
        others = np.linalg.qr(self.transform[:, :1], mode="complete")[0][:, 1:].T
        transform = np.delete(self.transform, [0, len(self.error)], axis=1)
        later = vars(super().without_first())
        return type(self)(**later, transform=others @ transform, target=others @ self.target)

    def on_nodes(self, values: Array, head: int, series: Array, from_nodes: Array) -> tuple[Array, Array]:
        spread = block_diag(np.eye(head), series @ from_nodes)
        return np.hstack([half @ spread for half in np.hsplit(self.transform, 2)]), self.target


class BasisNoise(CorrelatedNoise):
    """The noise of data that was measured in τ or Legendre orders. Its values and `error` are smooth estimates."""

    in_frequency = False


def noise_from(
    transform: Array | None = None, target: Array | None = None, in_frequency: bool = False, **fields: Any
) -> Noise:
    """The noise that a saved result or a solver's `Problem` describes. The `fields` are those of `Noise`."""
    if transform is None or target is None:
        return Noise(**fields)
    kind = CorrelatedNoise if in_frequency else BasisNoise
    return kind(**fields, transform=transform, target=target)


def element_sizes(errors: Array) -> Array | None:
    """`Noise.sizes` from the errors (N, n, n) of the elements, in any unit. None unless they clearly differ.

    An element that was not measured has the error 0. A coupling need not be followed more closely than the two orbitals
    that it couples, so its size is at least the geometric mean of theirs.
    """
    errors = np.sqrt((errors**2 + np.swapaxes(errors, 1, 2) ** 2) / 2)
    largest = errors.max(axis=(1, 2))[:, None]
    if not largest.all():
        return None
    diagonal = np.einsum("kii->ki", errors)
    diagonal = np.where(diagonal > 0, diagonal, largest)
    sizes = np.maximum(errors, np.sqrt(diagonal[:, :, None] * diagonal[:, None, :]))
    # The first frequencies hold the spectrum, so each octave counts alike.
    ratios = np.average(np.log(largest / diagonal), axis=0, weights=1 / np.arange(1, len(errors) + 1))
    if ratios.max() < np.log(WRONG_FACTOR):
        return None
    return sizes / np.sqrt(np.mean(sizes**2, axis=(1, 2), keepdims=True))
