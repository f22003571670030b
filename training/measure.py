"""Noisy data of a library spectrum, as the compressed χ² that a solver is given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from library import Spectrum, log_uniform
from numpy.random import Generator

from triqs_prony.core.data import Data, Moments
from triqs_prony.core.misfit import Misfit, compress
from triqs_prony.core.noise import Noise
from triqs_prony.core.symmetry import parity_of

# Frequencies grow by this factor. Each stands for its neighbours, whose mean is that much less noisy.
THINNING = 1.15


def measured(spectrum: Spectrum, rng: Generator) -> Misfit:
    """With a random number of frequencies, and a random size and shape of the noise."""
    is_boson, is_self_energy = spectrum.kind == "boson", spectrum.kind == "self_energy"
    is_held = spectrum.weights > 1e-12
    energies, weights = np.hstack([[spectrum.energies[is_held], spectrum.weights[is_held]], spectrum.levels])
    energy = float(np.sqrt(weights @ energies**2))

    count = max(int(max(energy, 0.7) * log_uniform(rng, 5, 200) * spectrum.beta / (2 * np.pi)), 20)
    indices = np.unique((THINNING ** np.arange(np.log(count) / np.log(THINNING))).astype(int)) - 1
    shares = np.gradient(indices)
    omega = (2 * indices + (not is_boson)) * np.pi / spectrum.beta
    z = 1j * np.maximum(omega, 1e-12)
    values = 1 / (z[:, None] - energies) @ (weights * energies if is_boson else weights)

    # Most Monte Carlo data lies in the middle of the range.
    size = 10 ** (rng.uniform(-5.3, -2.3) if rng.random() < 0.7 else rng.uniform(-7, -1))
    if is_self_energy and rng.random() < 0.8:  # Dyson's equation, from flat noise on the G of a band
        sigma = values * log_uniform(rng, 0.3, 3) * (energy**2 if energy > 1 else 1 + 4 * (energy < 0.6))
        zeta = z - sigma
        shape = np.abs(zeta + np.sqrt(zeta - 1) * np.sqrt(zeta + 1)) ** 2
        shape = shape / np.sqrt(shape.min() * shape[:3].max())
    else:
        shape = [np.ones(len(z)), np.abs(values) / np.abs(values).max(), np.hypot(1, omega / energy)][
            rng.choice(3, p=[0.8, 0.1, 0.1])
        ]
    error = size * np.abs(values).max() * shape / np.sqrt(shares)
    values = values + error * (rng.normal(size=(len(z), 2)) @ [1, 1j]) / np.sqrt(2)
    error = error * log_uniform(rng, 0.8, 1.3)  # the solver has only an estimate of it

    data = Data(omega, values[:, None, None], Noise(error), "Boson" if is_boson else "Fermion")
    if is_boson and rng.random() < 0.15:  # a static term has taken n = 0
        data = data.without_zero_frequency()
    if not is_boson and rng.random() < 0.1:
        errors = max(1e-3, size) * np.array([1 / energy, 1])
        data = replace(data, moments=Moments(np.array([0j, 1])[:, None, None], errors, energy).drawn(rng))
    data = replace(data, parity=parity_of(data, is_self_energy, signed=False))
    return compress(data, is_self_energy, symmetrize=True)
