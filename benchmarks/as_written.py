"""Many-body functions as codes write them: filtered, spliced, smoothed, with correlated noise, or with none.

`problem(kind, seed)` treats one of the models of `many_body`. No solver is told the error; the peers are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import many_body
import numpy as np
from many_body import DX, ETA, GridGreen, X, complex_noise, density_of
from numpy.polynomial import legendre
from numpy.random import Generator
from problems import WINDOW, Array, Problem
from scipy.special import spherical_jn

FREQUENCIES = 500


class Run(NamedTuple):
    """What an impurity solver measures, and the function that the user continues."""

    beta: float
    omega: Array
    measured: GridGreen
    truth: GridGreen
    noise: float
    rng: Generator

    @property
    def is_boson(self) -> bool:
        return bool(self.omega[0] == 0)

    def written(self, green: Array) -> Array:
        """The function that follows from this G: itself, or Σ by Dyson's equation."""
        z = 1j * self.omega
        return green if self.truth is self.measured else self.truth(z) + 1 / self.measured(z) - 1 / green

    def raw(self) -> Array:
        exact = self.measured(1j * self.omega)
        return self.written(exact + self.noise * complex_noise(self.rng, exact.shape))

    def index_between(self, low: float, high: float) -> int:
        return max(int(np.searchsorted(self.omega, self.rng.uniform(low, high))), 16)


def filtered(run: Run) -> Array:
    """G through the Legendre orders that stand above the noise, and a few more."""
    nodes, shares = legendre.leggauss(400)
    tau, x = run.beta * (nodes[:, None] + 1) / 2, np.where(X == 0, 1e-9, X)
    kernel = -np.exp(-tau * x - np.logaddexp(0, -run.beta * x)) / (np.tanh(run.beta * x / 2) if run.is_boson else 1)
    orders = np.arange(120)
    to_orders = run.beta / 2 * np.sqrt(2 * orders + 1)[:, None] * legendre.legvander(nodes, orders[-1]).T * shares
    g_l = np.tensordot(to_orders @ kernel, run.measured.weights, 1)
    count = np.flatnonzero(np.abs(g_l).reshape(len(orders), -1).max(axis=1) > run.noise)[-1] + run.rng.integers(2, 8)
    draws = run.rng.normal(size=g_l[:count].shape)
    draws = (draws + draws.swapaxes(1, 2)) / 2**0.5 if draws.ndim == 3 else draws
    half, orders = run.omega[:, None] * run.beta / 2, orders[:count]
    to_frequencies = np.exp(1j * half) * 1j**orders * np.sqrt(2 * orders + 1) * spherical_jn(orders, half)
    return run.written(np.tensordot(to_frequencies, g_l[:count] + run.noise * draws, 1))


def fitted_tail(run: Run) -> Array:
    """Raw points, and then four powers of 1/iω that were fitted to the last third of them."""
    values, end = run.raw(), run.index_between(4, 10)
    powers, window = (run.omega[end] / (1j * run.omega[:, None])) ** np.arange(4), slice(2 * end // 3, end)
    design, target = (np.concatenate([each[window].real, each[window].imag]) for each in (powers, values))
    return np.append(values[:end], powers[end:] @ np.linalg.lstsq(design, target, rcond=None)[0])


def one_pole_tail(run: Run) -> Array:
    """Filtered points, and then the one pole with the exact weight that meets the last of them."""
    values, end, z = filtered(run), run.index_between(4, 8), 1j * run.omega
    weight, constant = run.truth.weights.sum(), run.truth.constant
    return np.append(values[:end], constant + weight / (z[end:] - z[end] + weight / (values[end] - constant)))


def smoothed(run: Run) -> Array:
    """A running mean over a tenth of the index on either side."""
    sums, index = np.append(0, np.cumsum(run.raw())), np.arange(len(run.omega))
    reach = np.minimum(index // 10, index[::-1])
    return (sums[index + reach + 1] - sums[index - reach]) / (2 * reach + 1)


def correlated(run: Run) -> Array:
    """Noise that lies near τ = 0 and β, as in an insulator, and so is shared by neighbouring frequencies."""
    t = (np.arange(4 * FREQUENCIES) + 1 / 2) / (4 * FREQUENCIES)
    size = np.exp(-np.minimum(t, 1 - t) / run.rng.uniform(0.03, 0.15))
    noise = np.exp(1j * run.beta * run.omega[:, None] * t) @ (size * run.rng.normal(size=len(t))) / np.linalg.norm(size)
    return run.written(run.measured(1j * run.omega) + run.noise * noise)


def exact(run: Run) -> Array:
    return run.truth(1j * run.omega)


SCALARS = ("self_energy", "self_energy", "metal", "self_energy", "polaron")
# The treatment, and the models that take turns. A kind's place in this list seeds its problems.
KINDS: dict[str, tuple[Callable[[Run], Array], tuple[str, ...]]] = {
    "legendre": (filtered, SCALARS),
    "legendre_matrix": (filtered, ("orbitals",)),
    "legendre_boson": (filtered, ("susceptibility",)),
    "fitted_tail": (fitted_tail, SCALARS),
    "one_pole_tail": (one_pole_tail, SCALARS),
    "smoothed": (smoothed, SCALARS),
    "correlated": (correlated, ("self_energy", "mott")),
    "exact": (exact, (*SCALARS, "susceptibility")),
    "exact_matrix": (exact, ("orbitals",)),
}


def problem(kind: str, seed: int) -> Problem:
    rng, (treat, models) = np.random.default_rng([list(KINDS).index(kind), seed, 13]), KINDS[kind]
    name = models[seed % len(models)]
    model, is_boson = many_body.KINDS[name](seed, rng), name == "susceptibility"
    omega = (2 * np.arange(FREQUENCIES) + (not is_boson)) * np.pi / model.beta
    truth = measured = GridGreen(model.density * DX)
    if model.local_green is not None:
        weights = density_of(model.local_green)
        truth, measured = GridGreen(truth.weights, rng.normal(0, 2)), GridGreen(weights / weights.sum())
    values = treat(Run(model.beta, omega, measured, truth, 10 ** rng.uniform(-4.5, -3.3), rng))
    misses = np.abs(values - truth(1j * omega)).reshape(len(omega), -1).max(axis=1)
    options = {"statistic": "Boson" if is_boson else "Fermion", "self_energy": truth is not measured}
    line = np.linspace(-WINDOW, WINDOW, 1601) + 1j * ETA
    sigma = np.maximum.accumulate(misses) + 1e-14
    return Problem(kind, f"{kind}_{seed}", truth, omega, values, sigma, 1.0, options, line)
