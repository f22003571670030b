"""The spectra that the network learns from. Each family is a function from a random generator to a `Spectrum`.

Energies are in units of about half a bandwidth. The families are crude on purpose: the network should learn how
edges, peaks and tails go together, and no one model's formula. Whole families are left out, so that they can test it:
superconductors, threshold power laws, chains, the van Hove singularities of real lattices, Landau levels and spinons.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve
from scipy.special import expit, ndtr
from scipy.stats import poisson

Array = NDArray[Any]
STEP = 0.008
X = STEP * np.arange(-1500, 1501)
# Every function is evaluated this far above the axis, so that the grid holds its sharpest peak.
Z = X + 1.5j * STEP
# The principal value of 1/x, for a density that is linear between the points.
_OFFSETS = np.arange(1 - len(X), len(X), dtype=float)
_HILBERT = sum(c * (_OFFSETS + s) * np.log(np.abs(_OFFSETS + s) + 1e-300) for c, s in ((1, 1), (-2, 0), (1, -1)))


class Spectrum(NamedTuple):
    """A positive density as `weights` at real `energies`. That of a boson is A(ω)/ω."""

    kind: Literal["green", "self_energy", "boson"]
    energies: Array
    weights: Array
    beta: float
    levels: Array = np.zeros((2, 0))
    """The energies and the weights of delta peaks beside it."""


# Building blocks.


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def normalized(density: Array) -> Array:
    density = np.maximum(density, 0)
    return density / (density.sum() * STEP)


def green_of(density: Array) -> Array:
    """The retarded function with this spectrum."""
    return fftconvolve(density, _HILBERT, "valid") - 1j * np.pi * density


def density_of(green: Array) -> Array:
    return np.maximum(-green.imag / np.pi, 0)


def convolved(first: Array, second: Array) -> Array:
    return np.maximum(fftconvolve(first, second, "same") * STEP, 0)


def shifted(density: Array, energy: float) -> Array:
    return np.interp(X - energy, X, density, left=0, right=0)


def on_grid(kind: Any, density: Array, beta: float) -> Spectrum:
    return Spectrum(kind, X, normalized(density) * STEP, beta)


def temperature(rng: Generator) -> float:
    return log_uniform(rng, 4, 250)


def bump(rng: Generator, centre: float, width: float) -> Array:
    """A normalized peak or band of a random shape."""
    t = (X - centre) / max(width, 2 * STEP)
    shape = rng.integers(6)
    if shape == 0:
        density = np.exp(-(t**2) / 2)
    elif shape == 1:  # skewed
        density = np.exp(-(t**2) / 3) * ndtr(rng.normal(0, 3) * t)
    elif shape == 2:  # tails between a Lorentzian's and a Gaussian's
        order = log_uniform(rng, 1, 8)
        density = (1 + t**2 / order) ** (-(order + 1) / 2) * np.exp(-((X / 7) ** 4))
    elif shape == 3:  # a band with edges
        left, right = rng.uniform(0.3, 3, 2) if rng.random() < 0.6 else (0.5, 0.5)
        density = np.maximum(1 + t / 2, 0) ** left * np.maximum(1 - t / 2, 0) ** right
    elif shape == 4:  # a flat top
        density = np.exp(-(np.abs(t / 1.6) ** rng.uniform(2, 6)))
    else:  # a steep side and a long one
        beyond = np.maximum(rng.choice([-1, 1]) * t + 1.5, 0)
        density = beyond ** rng.uniform(1, 4) * np.exp(-1.7 * beyond)
    return normalized(density)


def bumps(rng: Generator, count: int, reach: float, widths: tuple[float, float]) -> Array:
    """Several, which are wider further from zero, as lifetimes make them."""
    centres, growth = rng.uniform(-reach, reach, count), rng.uniform(0, 0.25)
    sizes = [log_uniform(rng, *widths) + growth * abs(centre) for centre in centres]
    shares = rng.dirichlet(np.full(count, 2.0))
    return np.sum([share * bump(rng, at, size) for share, at, size in zip(shares, centres, sizes, strict=True)], axis=0)


def band(rng: Generator, is_even: bool = False) -> Callable[[Array], Array]:
    """The local G of a band of half width about 1, from a continued fraction that ends in a semicircle."""
    depth, disorder = rng.integers(0, 7), rng.uniform(0, 0.35)
    levels = rng.normal(0, disorder / 2, depth) * (not is_even)
    hoppings = 0.5 * np.exp(rng.normal(-disorder / 3, disorder / 2, depth))

    def local(zeta: Array) -> Array:
        green = 2 / (zeta + np.sqrt(zeta - 1) * np.sqrt(zeta + 1))
        for level, hopping in zip(levels, hoppings, strict=True):
            green = 1 / (zeta - level - hopping**2 * green)
        return green

    return local


def second_order(density: Array, beta: float) -> Array:
    """The spectrum of Σ in second order of U, for U = 1."""
    filled = density * expit(-beta * X)
    empty = density - filled
    return convolved(convolved(empty, empty), filled[::-1]) + convolved(convolved(filled, filled), empty[::-1])


def fermi_liquid(rng: Generator, beta: float) -> Array:
    """The factor by which scattering falls toward zero energy."""
    coherence, power = log_uniform(rng, 0.05, 1.2), rng.choice([2, 2, 2, 1, 0.6])
    low = np.hypot(X, np.pi / beta) ** power
    return low / (low + coherence**power)


def one_orbital(rng: Generator, beta: float, is_even: bool) -> tuple[Callable[[Array], Array], Array, float]:
    """A band, the spectrum of a Σ on it, and the level that the Σ is measured from."""
    local, kind = band(rng, is_even), rng.choice(4, p=[0.35, 0.3, 0.2, 0.15])
    level = 0.0 if is_even else rng.normal(0, 0.35)
    if kind == 0:  # iterated perturbation theory, from a metal to an insulator
        strength, sigma, pull = rng.uniform(0.6, 5.2), np.zeros(len(X), complex), level
        for _ in range(rng.integers(1, 14)):
            weiss = 1 / (1 / local(Z - level - sigma) + sigma + level - pull)
            spectrum = strength**2 * second_order(normalized(density_of(weiss)), beta)
            sigma = green_of(spectrum)
            level = pull - sigma.real[len(X) // 2] * (not is_even)
        return local, spectrum, level
    if kind == 1:  # bumps, mostly with a dip at zero
        spectrum = bumps(rng, rng.integers(1, 5), rng.uniform(1, 3.5), (0.25, 1.2))
        spectrum = normalized(spectrum * (fermi_liquid(rng, beta) if rng.random() < 0.8 else 1))
        spectrum *= log_uniform(rng, 0.08, 4)
    elif kind == 2:  # a phonon or a paramagnon
        energy, electrons = log_uniform(rng, 0.06, 0.8), normalized(density_of(local(Z - level)))
        mode = bump(rng, energy, energy * log_uniform(rng, 0.05, 0.5)) * (X > 0)
        thermal = mode / np.expm1(np.clip(beta * X, 0.1, 50))
        filled = electrons * expit(-beta * X)
        spectrum = convolved(electrons - filled, mode) + convolved(filled, mode[::-1])
        spectrum += convolved(electrons, thermal + thermal[::-1])
        spectrum *= energy * log_uniform(rng, 0.1, 1.5)
    else:  # a Mott pole
        gap = rng.uniform(1.2, 3)
        spectrum = gap**2 * bump(rng, 0 if is_even else rng.normal(0, 0.3), log_uniform(rng, 0.016, 0.25))
        for side in (-1, 1):
            spectrum += log_uniform(rng, 0.03, 0.6) * bump(rng, side * gap * rng.uniform(1, 2), rng.uniform(0.3, 1))
    spectrum = (spectrum + spectrum[::-1]) / 2 if is_even else spectrum
    is_pinned = kind != 3 and not is_even
    return local, spectrum, level - green_of(spectrum).real[len(X) // 2] * is_pinned


def local_spectrum(rng: Generator, beta: float, is_even: bool) -> Array:
    local, sigma, level = one_orbital(rng, beta, is_even)
    return normalized(density_of(local(Z - level - green_of(sigma))))


# Fermions.


def correlated_bands(rng: Generator) -> Spectrum:
    """The local spectrum of one to three orbitals with a self-energy, as DMFT gives it."""
    beta, is_even = temperature(rng), rng.random() < 0.3
    density = local_spectrum(rng, beta, is_even)
    for _ in range(rng.choice(3, p=[0.65, 0.25, 0.1]) * (not is_even)):
        scale, offset = log_uniform(rng, 0.5, 1.8), rng.normal(0, 1.5) * (rng.random() < 0.5)
        other = np.interp((X - offset) / scale, X, local_spectrum(rng, beta, False), left=0, right=0)
        density = density + log_uniform(rng, 0.15, 1) * normalized(other)
    return on_grid("green", density, beta)


def one_momentum(rng: Generator) -> Spectrum:
    """A(k, ω): a quasi-particle with its incoherent background."""
    beta = temperature(rng)
    _, sigma, level = one_orbital(rng, beta, rng.random() < 0.3)
    impurities = log_uniform(rng, 0.003, 0.1)
    return on_grid("green", density_of(1 / (Z + 1j * impurities - level - rng.uniform(-1, 1) - green_of(sigma))), beta)


def self_energy(rng: Generator) -> Spectrum:
    beta = temperature(rng)
    return on_grid("self_energy", one_orbital(rng, beta, rng.random() < 0.35)[1], beta)


def polaron(rng: Generator) -> Spectrum:
    """One electron with its phonons, from the continued fraction of the local self-energy."""
    local, energy, coupling = band(rng), log_uniform(rng, 0.15, 1), log_uniform(rng, 0.1, 1.5)
    zeta, sigma = Z + 1j * log_uniform(rng, 0.02, 0.15) - rng.uniform(0, 1.5), np.zeros(len(X), complex)
    for phonons in range(12, 0, -1):
        sigma = phonons * coupling * energy / (1 / local(zeta - phonons * energy) - sigma)
    green = local(zeta - sigma) if rng.random() < 0.6 else 1 / (zeta - rng.uniform(-1, 1) - sigma)
    return on_grid("green", density_of(green) * np.exp(-((X / 7) ** 4)), temperature(rng))


def kondo(rng: Generator) -> Spectrum:
    """Frota's resonance between two charge peaks. A field or a crystal field may split it."""
    width, energies = log_uniform(rng, 0.002, 0.2), 0.002 * np.sinh(np.linspace(-9, 9, 1400))
    is_even, charging = rng.random() < 0.4, rng.uniform(1, 3)
    lower = -charging * (1 if is_even else rng.uniform(0.3, 1.5))
    breadth = charging * rng.uniform(0.12, 0.5)
    charge = bump(rng, lower, breadth)
    charge = charge + (charge[::-1] if is_even else log_uniform(rng, 0.4, 3) * bump(rng, lower + 2 * charging, breadth))
    charge = np.interp(energies, X, normalized(charge))
    offsets = (
        [0 if is_even else width * rng.normal()] if rng.random() < 0.75 else width * rng.uniform(2, 6) * np.r_[-1, 1]
    )
    resonance = np.mean([np.sqrt(1j * width / (energies - at + 1j * width)).real for at in offsets], axis=0)
    density = charge + charge.max() * log_uniform(rng, 0.5, 6) * resonance / (1 + (energies / breadth) ** 2)
    weights = density * np.gradient(energies)
    return Spectrum("green", energies, weights / weights.sum(), min(log_uniform(rng, 1, 30) / width, 3000))


def alloy(rng: Generator) -> Spectrum:
    """Disorder in the coherent potential approximation, which splits off bands and makes tails."""
    local, count = band(rng), rng.choice([2, 2, 3, 9])
    levels, shares = rng.normal(0, rng.uniform(0.3, 1.3), (count, 1)), rng.dirichlet(np.full(count, 1.5))
    zeta, sigma = Z + 1j * log_uniform(rng, 0.005, 0.06) - rng.normal(0, 0.4), np.full(len(X), -0.3j)
    for _ in range(15):
        cavity = 1 / local(zeta - sigma) + sigma
        sigma = cavity - 1 / (shares @ (1 / (cavity - levels)))
    is_sigma = rng.random() < 0.2
    density = density_of(sigma if is_sigma else local(zeta - sigma)) * np.exp(-((X / 6) ** 4))
    return on_grid("self_energy" if is_sigma else "green", density, temperature(rng))


def gapped_bands(rng: Generator) -> Spectrum:
    """A few bands with gaps between them, as in an insulator or a hybridization function."""
    count, blur = rng.integers(1, 5), log_uniform(rng, 0.01, 0.2)
    widths = np.exp(rng.uniform(np.log(0.3), np.log(1.5), count))
    spacing = (widths[1:] + widths[:-1]) * rng.uniform(0.5, 1.6, count - 1)
    centres = np.append(0, np.cumsum(spacing))
    centres -= rng.uniform(centres[0] - widths[0], centres[-1] + widths[-1])
    scale = max(np.abs(centres).max() / 6, 1)
    parts = [
        density_of(band(rng)((scale * X - at) / width + 1e-9j)) / width
        for at, width in zip(centres, widths, strict=True)
    ]
    return on_grid(
        "green", gaussian_filter1d(rng.dirichlet(np.full(count, 2.0)) @ parts, blur / STEP), temperature(rng)
    )


def many_bands(rng: Generator) -> Spectrum:
    """The jagged density of states of a solid with many bands, most of whose detail no data resolves."""
    count, reach = rng.integers(4, 16), rng.uniform(1, 4)
    centres = rng.uniform(-reach, reach, count) + rng.normal(0, reach / 3)
    widths = np.exp(rng.uniform(np.log(0.2), np.log(1.5), count))
    parts = [density_of(band(rng)((X - at) / width + 1e-9j)) / width for at, width in zip(centres, widths, strict=True)]
    density = gaussian_filter1d(rng.dirichlet(np.full(count, 1.0)) @ parts, log_uniform(rng, 0.02, 0.15) / STEP)
    return on_grid("green", density, temperature(rng))


def heavy_fermion(rng: Generator) -> Spectrum:
    """A narrow level that hybridizes with a band, and opens a gap in it."""
    beta, local = temperature(rng), band(rng)
    scattering = green_of(
        log_uniform(rng, 0.05, 1) * normalized(bumps(rng, 3, 2.5, (0.4, 1)) * fermi_liquid(rng, beta))
    )
    level = 1 / (Z + 0.01j - rng.normal(0, 0.2) - scattering + scattering.real[len(X) // 2])
    coupling = log_uniform(rng, 0.15, 0.8) ** 2
    conduction = local(Z - rng.normal(0, 0.3) - coupling * level)
    return on_grid(
        "green", density_of(conduction if rng.random() < 0.4 else level + coupling * level**2 * conduction), beta
    )


def multiplets(rng: Generator) -> Spectrum:
    """Atomic lines on both sides of the gap, broadened by a band. A quasi-particle may stand between them."""
    density, hund = np.zeros(len(X)), log_uniform(rng, 0.15, 0.7)
    width = log_uniform(rng, 0.08, 0.5)
    for side in (-1, 1):
        count = rng.integers(1, 6)
        lines = side * (rng.uniform(0.4, 2.2) + hund * np.append(0, np.cumsum(rng.uniform(0.5, 2.5, count - 1))))
        for at, share in zip(
            np.clip(lines, -8, 8), rng.dirichlet(np.full(count, 2.0)) * rng.uniform(0.3, 1), strict=True
        ):
            density += share * bump(rng, at, width * rng.uniform(0.7, 1.4))
    if rng.random() < 0.5:
        density += log_uniform(rng, 0.03, 0.6) * bump(rng, rng.normal(0, 0.06), log_uniform(rng, 0.03, 0.3))
    return on_grid("self_energy" if rng.random() < 0.15 else "green", density, temperature(rng))


def cluster(rng: Generator) -> Spectrum:
    """One site of a random graph, with a gap that an interaction might open, and a bath that broadens each line."""
    size = rng.integers(6, 40)
    hopping = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < 3 / size) + np.eye(size, k=1), 1)
    levels, vectors = np.linalg.eigh((hopping + hopping.T) / 2 + np.diag(rng.normal(0, rng.uniform(0, 0.6), size)))
    levels += np.sign(levels) * rng.uniform(0, 1.2) * (rng.random() < 0.6)
    widths = log_uniform(rng, 0.04, 0.3) + rng.uniform(0, 0.12) * np.abs(levels)
    lines = np.exp(-(((X[:, None] - levels) / widths) ** 2) / 2) / widths
    return on_grid("green", lines @ vectors[0] ** 2, temperature(rng))


def plasmon_satellites(rng: Generator) -> Spectrum:
    """A level or a band with the replicas of the cumulant expansion, each wider than the one before."""
    energy = log_uniform(rng, 0.4, 2.2)
    replica = bump(rng, rng.uniform(-1, 0.3), log_uniform(rng, 0.04, 0.5))
    plasmon, density = bump(rng, -energy, energy * log_uniform(rng, 0.04, 0.3)), np.zeros(len(X))
    for share in poisson.pmf(np.arange(6), log_uniform(rng, 0.1, 1.6)):
        density += share * replica
        replica = convolved(replica, plasmon)
    density += log_uniform(rng, 0.01, 0.3) * bump(rng, rng.uniform(0.5, 2) * energy, energy / 2) * (rng.random() < 0.5)
    return on_grid("green", density, temperature(rng))


def bound_states(rng: Generator) -> Spectrum:
    """Sharp levels beside a continuum: states that split off a band, or the pole of a Mott insulator's Σ."""
    if is_sigma := rng.random() < 0.5:
        gap, is_even = rng.uniform(1.2, 3), rng.random() < 0.5
        sides = [bump(rng, side * gap * rng.uniform(1, 2.5), rng.uniform(0.3, 1)) for side in (-1, 1)]
        density = sides[0] + (sides[0][::-1] if is_even else log_uniform(rng, 0.3, 3) * sides[1])
        energies, share = np.array([0 if is_even else rng.normal(0, 0.4)]), 1 - log_uniform(rng, 0.02, 0.5)
    else:
        density = bumps(rng, rng.integers(1, 4), 2.5, (0.2, 0.8))
        energies, share = rng.normal(0, 1, rng.integers(1, 4)), rng.uniform(0.03, 0.85)
    levels = np.array([energies, share * rng.dirichlet(np.full(len(energies), 2.0))])
    weights = (1 - share) * normalized(density) * STEP
    return Spectrum("self_energy" if is_sigma else "green", X, weights, temperature(rng), levels)


# Bosons.


def bubble(rng: Generator, beta: float) -> Array:
    """Im χ / π of particle-hole pairs."""
    density = local_spectrum(rng, beta, rng.random() < 0.4) if rng.random() < 0.7 else gapped_bands(rng).weights / STEP
    filled = density * expit(-beta * X)
    pairs = convolved(density - filled, filled[::-1])
    return pairs - pairs[::-1]


def over_energy(odd: Array) -> Array:
    """A(ω)/ω of an odd spectrum."""
    density = odd / np.where(X == 0, 1, X)
    density[len(X) // 2] = density[len(X) // 2 + 1]
    return density


def susceptibility(rng: Generator) -> Spectrum:
    """A bubble, which an interaction enhances into a paramagnon or pushes up into a plasmon."""
    beta = temperature(rng)
    bare = -green_of(bubble(rng, beta) + 1e-6 * X * np.exp(-(X**2)))
    strength = rng.uniform(0, 0.95) if rng.random() < 0.7 else -log_uniform(rng, 0.3, 6)
    dressed = bare / (1 - strength * bare / bare.real.max())
    return on_grid("boson", gaussian_filter1d(over_energy(dressed.imag), 2), beta)


def modes(rng: Generator) -> Spectrum:
    """Magnons, phonons or plasmons: damped oscillators, and the continuum of their pairs."""
    density = np.zeros(len(X))
    for _ in range(rng.integers(1, 4)):
        energy = log_uniform(rng, 0.2, 3)
        if rng.random() < 0.5:
            damping = max(energy * log_uniform(rng, 0.04, 1.5), 3 * STEP)
            mode = normalized(np.exp(-((X / 6) ** 2)) / ((X**2 - energy**2) ** 2 + (damping * X) ** 2))
        else:
            mode = bump(rng, energy, energy * log_uniform(rng, 0.04, 0.4))
        pairs = convolved(mode * (X > 0), mode * (X > 0)) * log_uniform(rng, 0.02, 1) * (rng.random() < 0.4)
        density += log_uniform(rng, 0.1, 1) * (mode + pairs)
    # Where time reversal is broken, the two signs of the energy differ.
    mirrored = (
        density[::-1] if rng.random() < 0.8 else log_uniform(rng, 0.05, 1) * shifted(density[::-1], rng.normal(0, 0.3))
    )
    return on_grid("boson", density + mirrored, temperature(rng))


def conductivity(rng: Generator) -> Spectrum:
    """A Drude peak, and transitions between bands."""
    beta = temperature(rng)
    rate = max(log_uniform(rng, 0.7, 15) / beta, 2 * STEP)
    drude = normalized(np.exp(-((X / 4) ** 2)) / (X**2 + (rate + rng.uniform(0, 0.5) * X**2) ** 2))
    transitions = bumps(rng, rng.integers(1, 4), 4, (0.15, 0.8))
    return on_grid("boson", log_uniform(rng, 0.1, 5) * drude + transitions + transitions[::-1], beta)


# Shapes with no physics.


def any_kind(rng: Generator, density: Array) -> Spectrum:
    kind = rng.choice(["green", "self_energy", "boson"], p=[0.7, 0.15, 0.15])
    is_even = rng.random() < (0.7 if kind == "boson" else 0.15)
    return on_grid(str(kind), density + is_even * density[::-1], temperature(rng))


def random_bumps(rng: Generator) -> Spectrum:
    density = bumps(rng, rng.integers(1, 7), rng.uniform(0.5, 3), (0.05, 0.9))
    return any_kind(rng, shifted(density, rng.normal(0, 1.5) * (rng.random() < 0.25)))


def random_field(rng: Generator) -> Spectrum:
    """An envelope times the exponential of noise, or noise that is cut off at zero."""
    knee = log_uniform(rng, 0.1, 5)
    field = sum(
        length * gaussian_filter1d(rng.normal(size=len(X)), length)
        for length in log_uniform(rng, 50, 300) * np.r_[1, 0.3]
    )
    field = np.interp(np.arcsinh(X / knee) * 12 / np.arcsinh(12 / knee), X, field / np.std(field))
    texture = (
        np.exp(rng.uniform(0.3, 1.5) * field) if rng.random() < 0.6 else np.maximum(field + rng.uniform(0, 2), 0.003)
    )
    return any_kind(rng, texture * bump(rng, rng.normal(0, 0.7), rng.uniform(0.6, 2)))


def random_polygon(rng: Generator) -> Spectrum:
    """Straight lines between random corners, with kinks and steep sides."""
    corners = np.sort(rng.uniform(-3, 3, rng.integers(4, 12)))
    heights = rng.exponential(size=len(corners)) * (rng.random(len(corners)) < 0.8)
    heights[len(heights) // 2] += 0.3
    heights[[0, -1]] = 0
    return any_kind(rng, gaussian_filter1d(np.interp(X, corners, heights), log_uniform(rng, 2, 25)))


# Each family, and its share of the library.
FAMILIES: dict[Callable[[Generator], Spectrum], float] = {
    correlated_bands: 0.15,
    one_momentum: 0.09,
    self_energy: 0.18,
    polaron: 0.03,
    kondo: 0.05,
    alloy: 0.03,
    gapped_bands: 0.05,
    many_bands: 0.03,
    heavy_fermion: 0.02,
    multiplets: 0.04,
    cluster: 0.04,
    plasmon_satellites: 0.03,
    bound_states: 0.03,
    susceptibility: 0.06,
    modes: 0.03,
    conductivity: 0.02,
    random_bumps: 0.06,
    random_field: 0.04,
    random_polygon: 0.02,
}


def draw(rng: Generator) -> Spectrum:
    """One spectrum of the library."""
    return list(FAMILIES)[rng.choice(len(FAMILIES), p=list(FAMILIES.values()))](rng)
