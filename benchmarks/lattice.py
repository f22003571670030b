"""Time and memory of sums over k: lattice.py [ARCHIVE]

The hoppings are random, so no k-point is saved by symmetry. With a dft_tools archive it times the density of states of
that, beside dft_tools' own if that is installed.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

from triqs_prony import Gf, MeshReFreq, TightBinding, lattice_from_archive, solve_arrays

OMEGA = np.linspace(-5, 5, 1000)


def random_lattice(size: int) -> TightBinding:
    rng, hoppings = np.random.default_rng(size), {(0, 0, 0): np.diag(np.linspace(-1, 1, size))}
    for axis in np.eye(3, dtype=int):
        hopping = rng.normal(0, 0.35 / np.sqrt(size), (size, size, 2)) @ [1, 1j]
        hoppings |= {tuple(axis): hopping, tuple(-axis): hopping.conj().T}
    return TightBinding(hoppings)


def timed(title: str, action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    seconds, megabytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{title:62}{seconds:7.2f} s, and so far {megabytes:.0f} MB for the whole process", flush=True)
    return seconds


def models() -> None:
    rng, omega = np.random.default_rng(0), np.pi * np.arange(1, 400, 2) / 40
    z, vectors = 1j * omega[:, None, None], rng.normal(size=(2, 3))
    values = sum(np.outer(v, v) / (z - at + 0.4j) for v, at in zip(vectors, (-1, 1.5), strict=True))
    noise = 1e-4 * rng.normal(size=(*values.shape, 2)) @ [1, 1j]
    sigma = solve_arrays(omega, values + np.eye(3) / (z + 2j) + noise, self_energy=True)

    def on(size: int, n_k: int | None):
        return sigma.on_lattice(random_lattice(size), orbitals=[0, 1, 2], n_k=n_k)

    few, many = (timed(f"local G of {n} Wannier functions on 20³ points", on(n, 20).to_gf) for n in (3, 30))
    print(f"30 cost {many / few:.0f} times as much as 3")
    timed("band of Σ", sigma.uncertainty)
    timed("local spectrum of 3 with its band, on 32³ points", lambda: on(3, None).band.local(OMEGA))
    timed("transport of 3 with its band", on(3, None).band.transport)
    timed("filling of 3 on 100³ points", on(3, 100).filling)
    timed("filling of 30 on 40³ points", on(30, 40).filling)


def archive(path: str) -> None:
    """Σ is the same number on all orbitals, which makes no difference to the time."""
    import h5py

    mesh, sigma = MeshReFreq(OMEGA[0], OMEGA[-1], len(OMEGA)), 1 / (OMEGA + 2j)[:, None, None]
    with h5py.File(path) as file:
        sites, chosen = file["dft_input/corr_shells"], file["dft_input/inequiv_to_corr"]
        sizes = [sites[sorted(sites, key=int)[chosen[name][()]]]["dim"][()] for name in sorted(chosen, key=int)]
    shells = [Gf(mesh=mesh, data=sigma * np.eye(size)) for size in sizes]

    def ours() -> None:
        lattice_from_archive(path, shells, mu=0, double_counting=0).total(OMEGA, 0.01)

    seconds = timed("density of states, from opening the archive", ours)
    try:
        import triqs.gf
        from triqs_dft_tools import SumkDFTTools
    except ImportError:
        return

    def theirs() -> None:
        sums = SumkDFTTools(path, mesh=triqs.gf.MeshReFreq(OMEGA[0], OMEGA[-1], len(OMEGA)))
        blocks = [sums.block_structure.create_gf(ish=shell, mesh=sums.mesh) for shell in range(len(sizes))]
        for _, gf in (pair for shell in blocks for pair in shell):
            gf.data[:] = sigma * np.eye(gf.target_shape[0])
        sums.put_Sigma(blocks)
        sums.density_of_states(0, 0.01, with_dc=False, save_to_file=False)

    print(f"that is {seconds / timed('the same by dft_tools', theirs):.2f} of its time")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    archive(sys.argv[1]) if len(sys.argv) > 1 else models()
