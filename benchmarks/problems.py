"""Seeded random continuation problems with a known answer.

`problem(kind, seed)` draws a spectrum inside about (-W/2, W/2), then the temperature (βW from 10 to 1000),
the energy unit (meV to Hartree), the number of frequencies, and the noise's size and shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import roots_jacobi, wofz

Array = NDArray[Any]
Green = Callable[[Array], Array]

BANDWIDTH = 6.0  # W, before the change of unit
WINDOW = 8.0  # errors are integrated over (-WINDOW, WINDOW)
ETA = 0.05
BAND_NODES = 400  # the quadrature of a band is exact to 1e-6 at ETA above the axis


def lorentzian(centre: float, width: float) -> Green:
    return lambda z: 1 / (z - centre + 1j * width)


def gaussian(centre: float, width: float, lifetime: float = 0.0) -> Green:
    return lambda z: -1j * np.sqrt(np.pi / 2) / width * wofz((z - centre + 1j * lifetime) / (width * 2**0.5))


def band(centre: float, half_width: float, lower: float, upper: float) -> Green:
    """A band whose density goes as these powers at its edges: ½ in three dimensions, 0 in two."""
    nodes, weights = roots_jacobi(BAND_NODES, upper, lower)
    return lambda z: (1 / (z[:, None] - centre - half_width * nodes)) @ (weights / weights.sum())


def skewed(centre: float, width: float, skew: float) -> Green:
    """A smooth peak with one long side, which no line shape of the solver describes."""
    steps = np.linspace(-3.5, 3.5, 41)
    weights = np.exp(-(steps**2) / 2)
    parts = [gaussian(centre + width * np.expm1(skew * s) / skew, 0.4 * width * np.exp(skew * s / 2)) for s in steps]
    return mixture(parts, weights / weights.sum())


def mixture(parts: list[Green], weights: Array) -> Green:
    return lambda z: np.tensordot(np.stack([part(z) for part in parts], axis=1), weights, 1)


def _centres(rng: Generator, count: int, apart: float) -> Array:
    slack = np.sort(rng.uniform(0, 0.85 * BANDWIDTH - apart * (count - 1), count))
    return slack + apart * np.arange(count) - 0.425 * BANDWIDTH


def _weights(rng: Generator, count: int) -> Array:
    weights = rng.uniform(0.2, 1, count)
    return weights / weights.sum()


def _matrix_weights(rng: Generator, count: int, size: int) -> Array:
    """Complex residues of rank one or two that sum to the identity."""
    ranks = rng.choice([1, 1, 2], count)
    vectors = np.linalg.qr(rng.normal(size=(ranks.sum(), size)) + 1j * rng.normal(size=(ranks.sum(), size)))[0]
    return np.array([v.T @ v.conj() for v in np.split(vectors, np.cumsum(ranks)[:-1])])


def _level_parts(rng: Generator, count: int) -> list[Green]:
    return [lorentzian(centre, 0) for centre in _centres(rng, count, min(0.3, 3 / count))]


def _smooth_parts(rng: Generator, count: int) -> list[Green]:
    parts = []
    for centre in _centres(rng, count, min(1.0, 3 / count)):
        width, shape = rng.uniform(0.25, 0.7), rng.integers(4)
        if shape == 0:
            parts.append(skewed(centre, width, rng.choice([-1, 1]) * rng.uniform(0.15, 0.35)))
        elif shape == 1:
            parts.append(band(centre, 2 * width, 0.5, 0.5))
        else:
            parts.append(gaussian(centre, width))
    return parts


def levels(rng: Generator) -> Green:
    count = int(rng.integers(2, 7))
    return mixture(_level_parts(rng, count), _weights(rng, count))


def lorentzians(rng: Generator) -> Green:
    count = int(rng.integers(1, 6))
    return mixture([lorentzian(c, 0.02 * 15 ** rng.random()) for c in _centres(rng, count, 0.7)], _weights(rng, count))


def gaussians(rng: Generator) -> Green:
    count = int(rng.integers(1, 6))
    widths = 0.07 * 8 ** rng.random() * rng.uniform(1, 1 + rng.random(), count)
    parts = [gaussian(c, width) for c, width in zip(_centres(rng, count, 0.9), widths, strict=True)]
    return mixture(parts, _weights(rng, count))


def bands(rng: Generator) -> Green:
    count = int(rng.integers(1, 4))
    parts = []
    for centre in _centres(rng, count, 1.8) * (0.3 if count == 1 else 1):
        powers = (0.5, 0.5) if rng.random() < 0.5 else rng.choice([0, 0.5, 1, 1.5], 2)
        parts.append(band(centre, rng.uniform(1.2, 2.6) / count, *powers))
    return mixture(parts, _weights(rng, count))


def mixtures(rng: Generator) -> Green:
    """Smooth peaks of mixed shapes; half the time, a quasi-particle peak between two of them."""
    if rng.random() < 0.5:
        count = int(rng.integers(2, 4))
        return mixture(_smooth_parts(rng, count), _weights(rng, count))
    width, centre = 0.05 * 5 ** rng.random(), rng.normal(0, 0.05)
    peak = [lorentzian(centre, width), gaussian(centre, width), band(centre, 2 * width, 0.5, 0.5)][rng.integers(3)]
    sides = []
    for side in (-1, 1):
        at, size = side * rng.uniform(1.3, 2.5), rng.uniform(0.35, 0.7)
        sides.append(
            [gaussian(at, size), skewed(at, size, side * 0.25), band(at, 1.7 * size, 0.5, 0.5)][rng.integers(3)]
        )
    return mixture([peak, *sides], _weights(rng, 3))


def matrix_levels(rng: Generator, size: int | None = None) -> Green:
    size = size or int(rng.integers(2, 4))
    count = size + int(rng.integers(1, 4))
    return mixture(_level_parts(rng, count), _matrix_weights(rng, count, size))


def matrix_bands(rng: Generator, size: int | None = None) -> Green:
    size = size or int(rng.integers(2, 4))
    count = size + int(rng.integers(1, 3))
    return mixture(_smooth_parts(rng, count), _matrix_weights(rng, count, size))


def self_energy(rng: Generator) -> Green:
    count = int(rng.integers(2, 4))
    dynamic, constant = mixture(_smooth_parts(rng, count), rng.uniform(0.5, 5) * _weights(rng, count)), rng.normal(0, 3)
    return lambda z: dynamic(z) + constant


def boson(rng: Generator) -> Green:
    """Modes at ±ω: an odd spectrum, or (a third of the time) x times a positive one without symmetry."""
    if rng.random() < 1 / 3:
        density = mixture(_smooth_parts(rng, 2), _weights(rng, 2))
        return lambda z: z * density(z + 1e-300j) - 1
    count = int(rng.integers(1, 3))
    shapes = [lorentzian, gaussian, gaussian, lambda at, width: band(at, 1.5 * width, 0.5, 0.5)]
    parts = [shapes[rng.integers(4)](at, rng.uniform(0.15, 0.5)) for at in rng.uniform(0.8, 2.6, count)]
    positive = mixture(parts, _weights(rng, count))
    return lambda z: positive(z) + np.conj(positive(-np.conj(z)))


def irregular(rng: Generator) -> Green:
    """Only shapes that the solver has no formula for: skewed peaks, lopsided bands, van Hove cusps."""
    count, parts = int(rng.integers(1, 4)), []
    for centre in _centres(rng, count, 1.5) * (0.3 if count == 1 else 1):
        size, shape = rng.uniform(1.2, 2.6) / count, rng.integers(3)
        if shape == 0:
            parts.append(skewed(centre, 0.45 * size, rng.choice([-1, 1]) * rng.uniform(0.15, 0.35)))
        elif shape == 1:
            parts.append(band(centre, size, *rng.permutation([0, 0.5, 1.5])[:2]))
        else:
            flanks = [band(centre - size / 2, size / 2, 0, -0.2), band(centre + size / 2, size / 2, -0.2, 0)]
            parts.append(mixture(flanks, np.array([0.5, 0.5])))
    return mixture(parts, _weights(rng, count))


KINDS: dict[str, Callable[..., Green]] = {
    draw.__name__: draw
    for draw in (
        levels,
        lorentzians,
        gaussians,
        bands,
        mixtures,
        matrix_levels,
        matrix_bands,
        self_energy,
        boson,
        irregular,
    )
}


def spectrum(values: Array) -> Array:
    values = values.reshape(-1, 1, 1) if values.ndim == 1 else values
    return 1j * (values - values.conj().transpose(0, 2, 1)) / (2 * np.pi)


@dataclass(frozen=True)
class Problem:
    """Noisy Matsubara data, and the function that it was taken from."""

    kind: str
    description: str
    green: Green
    omega: Array
    values: Array
    sigma: Array
    """The noise's true size at each frequency."""
    unit: float
    options: dict[str, Any]
    """All that the solver is told."""
    line: Array
    """The points ω + iη at which spectra are compared."""

    @property
    def boson(self) -> bool:
        return self.options["statistic"] == "Boson"

    @cached_property
    def exact(self) -> Array:
        """The true spectrum on `line`, as matrices."""
        return spectrum(self.green(self.line))

    def as_used(self, green: Green) -> tuple[Problem, Green]:
        """A self-energy and its truth on a Bethe lattice: its own spectrum may be little more than one pole."""
        if not self.options["self_energy"]:
            return self, green
        constant = self.green(np.array([1e9j])).real

        def local(sigma: Green, z: Array) -> Array:
            zeta = z + constant - sigma(z)
            return 2 / (zeta + np.sqrt(zeta - 1) * np.sqrt(zeta + 1))

        return replace(self, green=partial(local, self.green)), partial(local, green)

    def score(self, green: Green) -> tuple[float, float]:
        """The relative L1 error of A(ω + iη), and the share of it that has the wrong sign."""
        found, exact = spectrum(green(self.line)), self.exact
        norm = np.linalg.norm(exact, axis=(1, 2)).sum()
        error = np.linalg.norm(found - exact, axis=(1, 2)).sum() / norm
        if not np.isfinite(error):
            return np.inf, np.inf
        sign = np.sign(self.line.real) if self.boson else np.ones(len(found))
        return float(error), float(np.maximum(-np.linalg.eigvalsh(found * sign[:, None, None]), 0).sum() / norm)

    def height(self, green: Green) -> float:
        """The highest point of the trace of A(ω + iη), over the truth's. A false spike makes it large."""
        found, exact = (np.abs(np.einsum("wii->w", each)).max() for each in (spectrum(green(self.line)), self.exact))
        return float(found / exact)


def problem(kind: str, seed: int, n_iw: int | None = None, **shape_options: int) -> Problem:
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    shape = KINDS[kind](rng, **shape_options)
    beta = 10 * 100 ** rng.random() / BANDWIDTH
    unit = 1e-3 * 27211 ** rng.random()
    noise = 1e-6 * 1000 ** rng.random()
    noise_shape = rng.choice(
        ["white", "relative", "growing"], p=[0.2, 0.1, 0.7] if kind == "self_energy" else [0.6, 0.3, 0.1]
    )
    drawn = int(np.clip(beta * rng.uniform(2, 8), 40, 600))

    def green(z: Array) -> Array:
        return shape(z / unit) * (unit if kind == "self_energy" else 1 / unit)

    omega = (2 * np.arange(n_iw or drawn) + (kind != "boson")) * np.pi / beta
    exact = green(1j * omega * unit)
    size = np.sqrt(np.mean(np.abs(exact.reshape(len(omega), -1)) ** 2, axis=1))
    profile = {
        "white": np.full(len(omega), np.sqrt(np.mean(size**2))),
        "relative": size,
        "growing": 0.1 * size.max() * (1 + (3 * omega / BANDWIDTH) ** 2),
    }[noise_shape]
    draws = (rng.normal(size=exact.shape) + 1j * rng.normal(size=exact.shape)) / 2**0.5
    options = {
        "solver": "molecule" if kind.endswith("levels") else "quasiparticle",
        "self_energy": kind == "self_energy",
        "statistic": "Boson" if kind == "boson" else "Fermion",
    }
    description = f"{kind} {seed}: βW {beta * BANDWIDTH:.0f}, {len(omega)} points, {noise_shape} noise {noise:.0e}"
    values = exact + (draws.T * noise * profile).T
    line = unit * (np.linspace(-WINDOW, WINDOW, 1601) + 1j * ETA)
    return Problem(kind, description, green, omega * unit, values, noise * profile, unit, options, line)
