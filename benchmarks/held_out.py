"""Seeded problems from eight families of spectra that the network's library leaves out.

Energies, noise and broadening are as in many_body.py.
"""

from __future__ import annotations

from collections.abc import Callable

import many_body
import numpy as np
import structured
from many_body import DX, ETA, X, normalized, sampled, smeared
from numpy.random import Generator
from problems import WINDOW, Array, Problem


def histogram(energies: Array, weights: Array | None = None) -> Array:
    return np.histogram(energies, np.append(X, X[-1] + DX) - DX / 2, weights=weights)[0].astype(float)


def honeycomb_band() -> Array:
    """The upper band of the honeycomb lattice over its Brillouin zone, for unit hopping."""
    first, second = np.meshgrid(*[2 * np.pi * (np.arange(300) + 0.5) / 300] * 2)
    return np.abs(1 + np.exp(1j * first) + np.exp(1j * second)).ravel()


def graphene(rng: Generator) -> Array:
    """A Dirac point between two van Hove singularities. It may be doped or gapped."""
    upper = np.hypot(rng.uniform(0.5, 1.3) * honeycomb_band(), rng.choice([0, rng.uniform(0.1, 0.5)]))
    return smeared(histogram(np.append(upper, -upper) + rng.normal(0, 0.4)), 0.05)


def kagome(rng: Generator) -> Array:
    """A band without dispersion, which touches two that have one."""
    upper = honeycomb_band()
    energies = rng.choice([-1, 1]) * rng.uniform(0.3, 0.8) * np.concatenate([upper - 1, -upper - 1, 0 * upper + 2])
    return smeared(histogram(energies - rng.choice(energies)), rng.uniform(0.04, 0.1))


def landau_levels(rng: Generator) -> Array:
    """A band that a magnetic field modulates, most strongly near the Fermi level."""
    spacing, half_width = rng.uniform(0.3, 0.9), rng.uniform(1.5, 3)
    dingle = np.exp(-rng.uniform(0.2, 1) - rng.uniform(0.3, 1.5) * X**2)
    comb = (1 - dingle**2) / (1 + dingle**2 - 2 * dingle * np.cos(2 * np.pi * (X / spacing + rng.random())))
    return smeared(comb * (np.abs(X - rng.normal(0, 0.5)) < half_width), 0.03)


def spinons(rng: Generator) -> Array:
    """Müller's two-spinon continuum of the Heisenberg chain at one momentum. It is a boson's spectrum."""
    momentum, exchange = rng.uniform(0.3, 0.95) * np.pi, rng.uniform(0.5, 1.5)
    lower, upper = np.pi / 2 * exchange * np.sin(momentum), np.pi * exchange * np.sin(momentum / 2)
    inside = (lower < X) & (upper > X)
    absorbed = smeared(inside / np.sqrt(np.abs(X**2 - lower**2) + DX), 0.05)
    return absorbed / (absorbed.sum() * DX)


NEW_KINDS: dict[str, Callable[[Generator], Array]] = {
    draw.__name__: draw for draw in (graphene, kagome, landau_levels, spinons)
}
OTHER_SUITES = {"superconductor": structured, "edges": structured, "tight_binding": many_body, "chain": many_body}
KINDS = (*OTHER_SUITES, *NEW_KINDS)


def problem(kind: str, seed: int) -> Problem:
    if kind in OTHER_SUITES:
        return OTHER_SUITES[kind].problem(kind, seed)
    rng, boson = np.random.default_rng([list(NEW_KINDS).index(kind), seed, 13]), kind == "spinons"
    model = normalized(10 * 10 ** rng.random(), NEW_KINDS[kind](rng))
    if boson:
        model = model._replace(density=model.density - model.density[::-1])
    options = {"statistic": "Boson" if boson else "Fermion", "self_energy": False}
    line = np.linspace(-WINDOW, WINDOW, 1601) + 1j * ETA
    return Problem(kind, f"{kind}_{seed}", *sampled(model, rng, boson), 1.0, options, line)
