"""Seeded problems whose spectra hold more structure than the data resolves, or nearly have a formula's shape.

They test error bands and peaks. Energies, noise and broadening are as in many_body.py.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from many_body import DX, ETA, GridGreen, X, complex_noise, density_of, holstein, normalized, sampled, smeared
from numpy.random import Generator
from problems import WINDOW, Array, Problem
from scipy.special import expit, voigt_profile
from scipy.stats import poisson

# The noise of the `precise` kind, relative to the largest value.
PRECISE_NOISE = 1e-7


def hump(centre: float, width: float) -> Array:
    return np.exp(-(((X - centre) / width) ** 2) / 2) / width


def lines(energies: Array, weights: Array, width: float, growth: float = 0.0) -> Array:
    """Gaussians that widen away from zero, as lifetimes do."""
    return sum(weight * hump(at, width + growth * abs(at)) for at, weight in zip(energies, weights, strict=True))


def multiplet(rng: Generator) -> Array:
    """Hubbard bands that Hund's coupling splits, and perhaps a quasi-particle peak."""
    hund, width = rng.uniform(0.2, 0.5), rng.uniform(0.12, 0.25)
    upper = lines(rng.uniform(0.8, 2) + hund * np.array([0, 3, 5]), rng.dirichlet([6, 4, 2]), width)
    lower = lines(-rng.uniform(0.8, 2) - hund * np.array([0, 2]), rng.dirichlet([4, 2]), width)
    return upper + rng.uniform(0.4, 1) * lower + rng.choice([0, 0.4]) * hump(rng.normal(0, 0.05), 0.12)


def satellites(rng: Generator) -> Array:
    """A quasi-particle with the replicas of a plasmon or a phonon."""
    order = np.arange(8)
    energies = rng.uniform(-0.6, 0.2) - rng.uniform(0.4, 1.3) * order
    return lines(energies, poisson.pmf(order, rng.uniform(0.4, 1.5)), rng.uniform(0.06, 0.15), rng.uniform(0.03, 0.1))


def edges(rng: Generator) -> Array:
    """Two continua that begin with a step or a root, and decay."""
    found = np.zeros(len(X))
    for side in (-1, 1):
        beyond = side * X - rng.uniform(0.1, 1)
        shape = (beyond > 0) * (np.abs(beyond) + 0.02) ** rng.uniform(-0.4, 0.5)
        found += rng.uniform(0.3, 1) * shape * np.exp(-np.abs(beyond) / rng.uniform(0.4, 1))
    return smeared(found, 0.04)


def cluster(rng: Generator) -> Array:
    """The many lines of a small cluster, broadened by its bath."""
    count = rng.integers(10, 30)
    energies = rng.choice([-1, 1], count) * (rng.uniform(0, 1) + rng.gamma(2, 0.6, count).clip(max=5))
    return lines(energies, rng.exponential(size=count), rng.uniform(0.08, 0.2), 0.03)


def superconductor(rng: Generator) -> Array:
    """Coherence peaks at the edges of a gap in a band."""
    z = X + 1j * rng.uniform(0.02, 0.08)
    gap = rng.uniform(0.1, 0.4)
    return np.abs((z / np.sqrt(z**2 - gap**2)).real) * expit(
        (rng.uniform(1, 2.5) - np.abs(X - rng.normal(0, 0.3))) / 0.2
    )


def fano(rng: Generator) -> Array:
    """A band that hybridizes with a narrow level."""
    hybridization = rng.uniform(0.03, 0.2) / (X - rng.uniform(-0.6, 0.6) + 1j * rng.uniform(0.03, 0.15))
    zeta, half = X + 0.01j - hybridization, rng.uniform(1, 2)
    return density_of(2 / (zeta + np.sqrt(zeta - half) * np.sqrt(zeta + half)))


def flat_band(rng: Generator) -> Array:
    """A flat band beside a peak."""
    flat = expit((rng.uniform(0.6, 1.2) - np.abs(X - rng.uniform(0.5, 2))) / rng.uniform(0.04, 0.12))
    peak = hump(-rng.uniform(1, 2), rng.uniform(0.3, 0.5))
    return flat / flat.sum() + rng.uniform(0.3, 1) * peak / peak.sum()


def near_formula(rng: Generator) -> Array:
    """One to three skewed Voigt profiles, which Gaussians or Lorentzians nearly fit."""
    found = np.zeros(len(X))
    for centre in rng.permutation([-1.8, 0.0, 1.8])[: rng.integers(1, 4)] + rng.normal(0, 0.3):
        width = rng.uniform(0.15, 0.5)
        skew = expit(rng.normal(0, 1.5) * (X - centre) / width)
        found += rng.uniform(0.4, 1) * voigt_profile(X - centre, width, rng.uniform(0, 0.3) * width) * skew
    return found


def smooth(rng: Generator) -> Array:
    """A broad hump with gentle undulations."""
    waves = sum(rng.normal(0, 0.3) * np.cos(k * X + rng.uniform(0, 7)) for k in (0.7, 1.3, 2.0))
    return np.exp(waves) * hump(rng.normal(0, 0.5), rng.uniform(0.8, 1.5))


def precise(rng: Generator) -> Array:
    """Some of the others, with a noise of `PRECISE_NOISE`."""
    return (flat_band, edges, multiplet)[rng.integers(3)](rng)


def hot_sigma(rng: Generator) -> Array:
    """The spectrum of a Σ with two humps, and scattering at the Fermi level that no Fermi liquid would have."""
    humps = (
        rng.uniform(0.05, 0.25) * hump(side * (at := rng.uniform(0.8, 2.2)), at * rng.uniform(0.25, 0.45))
        for side in (-1, 1)
    )
    return sum(humps) + rng.uniform(0, 0.04) * hump(0, 1)


def polaron_sigma(rng: Generator) -> Array:
    """The spectrum of the Σ of a Holstein model."""
    return density_of(holstein(int(rng.integers(2**31)))[2])


KINDS: dict[str, Callable[[Generator], Array]] = {
    draw.__name__: draw
    for draw in (
        multiplet, satellites, edges, cluster, superconductor, fano, flat_band, near_formula, smooth, precise,
        hot_sigma, polaron_sigma,
    )
}  # fmt: skip


def noisy_self_energy(kind: str, density: Array, rng: Generator) -> tuple[GridGreen, Array, Array, Array]:
    """Σ from Dyson's equation on the Bethe lattice at β of 8 to 40, for a G with a noise of 10⁻⁵ to 5 × 10⁻³."""
    omega, truth = (2 * np.arange(400) + 1) * np.pi / (8 * 5 ** rng.random()), GridGreen(density * DX, 1.0)
    zeta, noise = 1j * omega + 1.3 - truth(1j * omega), 1e-5 * 500 ** rng.random()
    g = 2 / (zeta + np.sqrt(zeta - 1) * np.sqrt(zeta + 1))
    return (
        truth,
        omega,
        truth(1j * omega) + 1 / g - 1 / (g + noise * complex_noise(rng, g.shape)),
        noise / np.abs(g) ** 2,
    )


def problem(kind: str, seed: int) -> Problem:
    rng = np.random.default_rng([list(KINDS).index(kind), seed, 11])
    line, options = (
        np.linspace(-WINDOW, WINDOW, 1601) + 1j * ETA,
        {"statistic": "Fermion", "self_energy": "sigma" in kind},
    )
    if options["self_energy"]:
        return Problem(kind, f"{kind}_{seed}", *noisy_self_energy(kind, KINDS[kind](rng), rng), 1.0, options, line)
    model = normalized(10 * 10 ** rng.random(), KINDS[kind](rng))
    task = Problem(kind, f"{kind}_{seed}", *sampled(model, rng, False), 1.0, options, line)
    if kind != "precise":
        return task
    exact = GridGreen(model.density * DX)(1j * task.omega)
    sigma = np.full(len(exact), PRECISE_NOISE * np.abs(exact).max())
    return replace(task, values=exact + sigma * complex_noise(rng, exact.shape), sigma=sigma)
