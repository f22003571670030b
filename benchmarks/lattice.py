"""Time and memory of the local spectrum of three orbitals on 20³ k-points and 1000 frequencies: lattice.py [N_K]

No two k-points have the same Hamiltonian, so none is saved by symmetry.
"""

import resource
import sys
import time

import numpy as np

from triqs_prony import TightBinding, solve_arrays


def main(n_k: int = 20) -> None:
    rng, omega = np.random.default_rng(0), np.pi * np.arange(1, 400, 2) / 40
    z, vectors = 1j * omega[:, None, None], rng.normal(size=(2, 3))
    values = sum(np.outer(v, v) / (z - at + 0.4j) for v, at in zip(vectors, (-1, 1.5), strict=True))
    sigma = solve_arrays(omega, values + np.eye(3) / (z + 2j), self_energy=True)
    hoppings = {}
    for axis in np.eye(3, dtype=int):
        hopping = rng.normal(0, 0.2, (3, 3, 2)) @ [1, 1j]
        hoppings |= {tuple(axis): hopping, tuple(-axis): hopping.conj().T}
    start = time.perf_counter()
    sigma.on_lattice(TightBinding(hoppings), n_k=n_k).local(np.linspace(-5, 5, 1000))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{n_k}³ k-points: {time.perf_counter() - start:.1f} s, and {megabytes:.0f} MB for the whole process")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
