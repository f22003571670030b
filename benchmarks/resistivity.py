"""How often the 90% interval of the resistivity holds the truth: resistivity.py [FIRST_SEED [COUNT]]

Σ is that of a Hubbard or a Holstein metal, known on the real axis. It gets a solver's noise, is continued, and is put
on a square lattice. The truth is the same bubble, summed here with the true Σ.
"""

import sys
import warnings

import numpy as np
from many_body import Model, X, Z, density_of, green_of, holstein, hubbard, local, sampled
from scipy.special import expit

from triqs_prony import TightBinding, solve_arrays

SQUARE = TightBinding(dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -0.25))
# In a cleaner metal, the peaks of A(k, ω) are too narrow for the sum that gives the truth.
LEAST_RATE = 5e-4


def true_resistivity(density: np.ndarray, beta: float, mu: float) -> float:
    kx, ky = (np.indices((1500, 1500)).reshape(2, -1) + 0.5) * np.pi / 1500
    weights, edges = np.histogram(-(np.cos(kx) + np.cos(ky)) / 2, 4000, weights=np.sin(kx) ** 2 / 4 / len(kx))
    omega, step = np.linspace(-15 / beta, 15 / beta, 601, retstep=True)
    sigma = np.interp(omega, X, green_of(density).real) - 1j * np.pi * np.interp(omega, X, density)
    spectra = -(1 / ((omega + mu - sigma)[:, None] - (edges[1:] + edges[:-1]) / 2)).imag / np.pi
    return 1 / (2 * np.pi * step * beta * (expit(beta * omega) * expit(-beta * omega)) @ (spectra**2 @ weights))


def main(first: int = 1000, count: int = 40) -> None:
    rows = []
    for seed in range(first, first + count):
        rng, (beta, band, sigma) = np.random.default_rng(seed), (holstein if seed % 2 else hubbard)(seed)
        model = Model(beta, density_of(sigma), local(band, Z - sigma))
        if np.pi * np.interp(0, X, model.density) < LEAST_RATE:
            print(f"{seed}  β = {beta:5.1f}  too clean")
            continue
        (truth, omega, values, _), mu = sampled(model, rng, False), rng.uniform(-0.4, 0.4)
        result = solve_arrays(omega, values, self_energy=True)
        result.uncertainty()
        found = result.on_lattice(SQUARE, mu, double_counting=truth.constant).band.transport().resistivity
        rows.append(np.array(found)[:, 0, 0] / true_resistivity(model.density, beta, mu))
        print(f"{seed}  β = {beta:5.1f}  over the truth: {{:.3f}} ({{:.3f}} to {{:.3f}})".format(*rows[-1]), flush=True)
    value, lower, upper = np.transpose(rows)
    print(
        f"coverage {np.mean((lower <= 1) & (upper >= 1)):.0%}, median miss {np.median(np.abs(value - 1)):.0%}, ", end=""
    )
    print(f"median width {np.median(upper - lower):.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
