"""G0W0 self-energies and baths, beside the peers: molecules.py [scalars] [intervals] [matrix] [baths]

PySCF gives each molecule's Hartree-Fock orbitals, and Σ is summed over all excitations of the direct RPA. So it is
known on the real axis. Energies are in Hartree from the middle of the gap, and errors in eV.
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from problems import Array

from triqs_prony import Gf, MeshImFreq, fit_bath, solve_arrays

EV = 27.211386
MOLECULES = {
    "N2": "N 0 0 0; N 0 0 1.098",
    "CO": "C 0 0 0; O 0 0 1.128",
    "LiF": "Li 0 0 0; F 0 0 1.564",
    "HCl": "H 0 0 0; Cl 0 0 1.275",
    "C2H2": "C 0 0 0.601; C 0 0 -0.601; H 0 0 1.663; H 0 0 -1.663",
    "H2CO": "C 0 0 0; O 0 0 1.205; H 0 0.943 -0.587; H 0 -0.943 -0.587",
}
# Bent out of shape, so that its 53 orbitals form one block.
LARGE = "N 0 0 0; C 1.47 0 0.05; H -0.4 0.9 0.2; H -0.35 -0.4 0.85; H 1.9 1.0 0; H 1.85 -0.55 0.9; H 1.8 -0.5 -0.9"
_NODES = np.polynomial.legendre.leggauss(100)[0]
_ALL = 0.5 * (1 + _NODES) / (1 - _NODES)
QUADRATURE = _ALL[_ALL < 5]  # PySCF's default
SPARSE = np.pi / 1000 * (2 * np.unique(np.append(np.arange(10), np.geomspace(10, 2e5, 46).astype(int))) + 1)
SETTINGS = {"exact": (QUADRATURE, 0.0), "1e-8": (SPARSE, 1e-8), "1e-5": (QUADRATURE, 1e-5)}


class Molecule(NamedTuple):
    levels: Array
    occupied: int
    poles: Array
    vectors: Array
    """Shape (orbitals, poles)."""

    def kind(self, orbital: int) -> str:
        if orbital >= self.occupied - 1 or self.levels[orbital] > self.levels[self.occupied - 1] - 0.03:
            return "frontier"
        return "core" if self.levels[orbital] < -2 else "inner"

    def energy(self, orbital: int) -> float:
        """The heaviest solution, by bisection between each two poles."""
        weights, h = self.vectors[orbital] ** 2, self.levels[orbital]
        order = np.argsort(self.poles)[weights[np.argsort(self.poles)] > 1e-13]
        poles, weights = self.poles[order], weights[order]
        low, high = np.append(-1e4, poles), np.append(poles, 1e4)
        is_near = (high > h - 3) & (low < h + 3) & (high - low > 1e-10)
        low, high = low[is_near], high[is_near]
        for _ in range(60):
            middle = (low + high) / 2
            is_above = middle - h > 1 / (middle[:, None] - poles) @ weights
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return float(middle[np.nanargmin(1 / (middle[:, None] - poles) ** 2 @ weights)])


@cache
def g0w0(atoms: str) -> Molecule:
    from pyscf import ao2mo, gto, scf

    field = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).run()
    filled, orbitals = field.mol.nelectron // 2, field.mo_coeff
    levels = field.mo_energy - field.mo_energy[filled - 1 : filled + 1].mean()
    pairs = (orbitals, orbitals, orbitals[:, :filled], orbitals[:, filled:])
    integrals = ao2mo.general(field.mol, pairs, compact=False).reshape(len(levels), len(levels), -1)
    gaps = (levels[filled:] - levels[:filled, None]).ravel()
    coupling = np.sqrt(np.outer(gaps, gaps)) * integrals[:filled, filled:].reshape(len(gaps), -1)
    squares, modes = np.linalg.eigh(np.diag(gaps**2) + 4 * coupling)
    vectors = np.sqrt(2) * integrals @ (np.sqrt(gaps)[:, None] * modes / squares**0.25)
    poles = levels[:, None] + np.sign(levels)[:, None] * np.sqrt(squares)
    return Molecule(levels, filled, poles.ravel(), vectors.reshape(len(levels), -1))


def noisy(values: Array, noise: float, seed: int) -> Array:
    return values + noise * np.random.default_rng(1000 + seed).normal(size=(*values.shape, 2)) @ [1, 1j] / np.sqrt(2)


def timed(action: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.process_time()
    return action(*arguments, **keywords), time.process_time() - start


def ours(omega: Array, values: Array) -> Any:
    return solve_arrays(omega, values, solver="molecule", self_energy=True)


def aaa(omega: Array, values: Array, noise: float) -> Callable[[Array], Array]:
    from scipy.interpolate import AAA

    return AAA(1j * omega, values, rtol=4 * noise / np.abs(values).max() or None)


def pade(omega: Array, values: Array, _: float) -> Callable[[Array], Array]:
    from pyscf.gw.utils.ac_grid import PadeAC

    fit = PadeAC()
    fit.ac_fit(values, 1j * omega)
    return lambda z: np.ravel(fit.ac_eval(np.atleast_1d(z)))


def nearest_solution(sigma: Callable[[Array], Array], h: float, truth: float) -> float:
    """A peer is given the benefit of starting at the truth."""
    from scipy.optimize import newton

    return float(newton(lambda x: x - h - np.ravel(sigma(np.array([x + 0j])))[0].real, truth, tol=1e-13, disp=False))


def cases() -> list[tuple[str, str, float, float, Array, Array, float]]:
    found = []
    for molecule in map(g0w0, MOLECULES.values()):
        for orbital in np.unique(molecule.levels[: molecule.occupied + 1].round(5), return_index=True)[1]:
            truth = molecule.energy(orbital)
            for name, (omega, noise) in SETTINGS.items():
                values = 1 / (1j * omega[:, None] - molecule.poles) @ molecule.vectors[orbital] ** 2
                values = noisy(values, noise, len(found))
                found.append((name, molecule.kind(orbital), molecule.levels[orbital], truth, omega, values, noise))
    return found


def scalars() -> None:
    errors, seconds = defaultdict(list), defaultdict(list)
    for name, kind, h, truth, omega, values, noise in cases():
        sigma, took = timed(ours, omega, values)
        errors[name, kind, "ours"].append(abs(sigma.quasiparticles(h)[0].energy - truth))
        seconds[name, "ours"].append(took)
        for peer in (aaa, pade):
            sigma, took = timed(peer, omega, values, noise)
            errors[name, kind, peer.__name__].append(abs(nearest_solution(sigma, h, truth) - truth))
            seconds[name, peer.__name__].append(took)
    print("median errors of the frontier, inner and core levels, and median seconds")
    for name, method in seconds:
        medians = (f"{EV * np.median(errors[name, kind, method]):9.1e}" for kind in ("frontier", "inner", "core"))
        print(f"{name:6}{method:5}", *medians, f"{np.median(seconds[name, method]):9.4f}")


def intervals() -> None:
    rows = defaultdict(list)
    for name, kind, h, truth, omega, values, _ in cases():
        if name != "1e-8":
            _, lower, upper = ours(omega, values).uncertainty([0.0], 0.1).quasiparticles(h)[0].energy
            rows[name, kind].append((lower <= truth <= upper, EV * (upper - lower)))
    for (name, kind), each in sorted(rows.items()):
        hits, widths = np.transpose(each)
        print(f"{name:6}{kind:9} holds {hits.sum():.0f} of {len(hits)}, with a median width of {np.median(widths):.1e}")


def matrix() -> None:
    from adapol import approx_freq_aaa

    molecule, z = g0w0(LARGE), 1j * SPARSE
    exact = np.array([molecule.vectors / (each - molecule.poles) @ molecule.vectors.T for each in z])
    for noise in (1e-5, 1e-8, 0.0):
        values = noisy(exact, noise, 0)
        values = (values + values.swapaxes(1, 2)) / 2
        sigma, took = timed(ours, SPARSE, values)
        miss = np.abs(sigma(z) - exact).max()
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{exact.shape[1:]} at {noise:g}: ours {took:.1f} s, miss {miss:.1e}, {megabytes:.0f} MB")
        (poles, residues, _), took = timed(approx_freq_aaa, values, z, max_n_poles=40, aaa_tol=5 * noise or 1e-11)
        miss = np.abs(np.tensordot(1 / (z[:, None] - poles), residues, 1) - exact).max()
        print(f"    adapol {took:.1f} s, miss {miss:.1e}", flush=True)


def baths() -> None:
    """A site and a plaquette in a square lattice. adapol's poles have matrix weights, and count as their ranks."""
    from adapol import approx_sop_fast

    mesh, shift, one = MeshImFreq(50.0, "Fermion", 200, True), np.roll(np.eye(20), 1, 0), np.eye(20)
    z, step = mesh.values(), shift + shift.T
    h = 0.2 * np.eye(400) - 0.25 * (np.kron(step, one) + np.kron(one, step)) + 0.075 * np.kron(step, step)
    for cluster in ([0], [0, 1, 20, 21]):
        rest = np.delete(np.arange(400), cluster)
        levels, states = np.linalg.eigh(h[np.ix_(rest, rest)])
        weights = np.einsum("ik,jk->kij", *[h[np.ix_(cluster, rest)] @ states] * 2)
        delta = np.tensordot(1 / (z[:, None] - levels), weights, 1)
        for most in (3, 5, 7):
            (poles, residues, _), theirs = timed(
                approx_sop_fast, levels, weights, 50.0, most, nonlinear_optimization=True
            )
            miss = np.sqrt(np.mean(np.abs(np.tensordot(1 / (z[:, None] - poles), residues, 1) - delta) ** 2))
            sites = int(np.sum(np.abs(np.linalg.eigvalsh(residues)) > 1e-8))
            bath, took = timed(fit_bath, Gf(mesh=mesh, data=delta), sites)
            print(
                f"{len(cluster)} orbitals, {sites:2} sites: ours {bath.error:.1e} in {took:.3f} s; "
                f"adapol {miss:.1e} in {theirs:.3f} s"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("scalars", "intervals", "matrix", "baths"):
        {"scalars": scalars, "intervals": intervals, "matrix": matrix, "baths": baths}[part]()
