"""Small files as solid_dmft, DCore and Green write them, holding known functions."""

import h5py
import numpy as np
from materials import write_metal
from scipy.linalg import inv, sqrtm
from scipy.special import eval_legendre, spherical_jn

from triqs_prony import BlockGf, Gf, MeshImFreq
from triqs_prony.io.archive import put
from triqs_prony.io.gf_writer import gf_tree

BETA = 10.0
MESH = MeshImFreq(BETA, "Fermion", 48)
GRID = {"window": (-6.0, 6.0), "n_w": 61, "eta": 0.1}
GRID_FLAGS = ["--window", "-6", "6", "--n-w", "61", "--eta", "0.1"]
Z = np.linspace(-6, 6, 61) + 0.1j


def sigma(z, shift=0.0, size=1):
    """A self-energy with two levels; for size 2 it has complex off-diagonal elements, as with spin-orbit coupling."""
    constant = np.array([[1.0 + shift, 0.2j], [-0.2j, 0.5]])
    vectors = np.array([[0.9, 0.3 + 0.4j], [0.5j, 0.8]])
    residues = vectors[:, :, None] * vectors[:, None, :].conj()
    return (constant + np.tensordot(1 / (z[:, None] - np.array([-1.5, 2.0])), residues, 1))[:, :size, :size]


def shells(shift=0.0):
    """Σ(z) by shell and block."""
    return [
        {"up_0": lambda z: sigma(z, shift), "down_0": lambda z: sigma(z, shift), "up_1": lambda z: sigma(z, shift + 1)},
        {"ud_0": lambda z: sigma(z, shift, 2)},
    ]


def write_solid_dmft(path, count=12, stored=(5, 10)):
    """Iteration n has its constant shifted by n."""
    with h5py.File(path, "w") as file:
        file["DMFT_results/iteration_count"] = count
        file["dft_input/n_inequiv_shells"] = 2
        for group, number in {"last_iter": count, **{f"it_{n}": n for n in stored}}.items():
            file[f"DMFT_results/{group}/chemical_potential_post"] = 0.1 * number
            for index, shell in enumerate(shells(number)):
                blocks = [Gf(mesh=MESH, data=function(MESH.values())) for function in shell.values()]
                tree = gf_tree(BlockGf(name_list=list(shell), block_list=blocks))
                put(file, f"DMFT_results/{group}/Sigma_freq_{index}", tree)
        file["DMFT_results/it_1/chemical_potential_pre"] = 0.0
    return path


def contents(path):
    """Every dataset and attribute of an archive."""
    found = {}

    def note(name, node):
        data = np.asarray(node[()]).tolist() if isinstance(node, h5py.Dataset) else None
        found[name] = repr((data, dict(node.attrs)))

    with h5py.File(path) as file:
        file.visititems(note)
    return found


class GreenModel:
    """Two orbitals that overlap, at three k-points of which two are irreducible."""

    irreducible = np.array([0, 2])
    weights = np.array([1, 0, 2])
    phases = np.exp(1j * np.array([0.0, 2.0, 0.7]))

    def __init__(self, n_spins=2):
        self.n_spins = n_spins
        self.overlap = np.array([[[[1, 0.4 * p], [0.4 * p.conj(), 1]] for p in self.phases]] * n_spins)
        # In the orthonormal basis, at the irreducible points.
        self.hamiltonian = np.array(
            [[[[-0.3 + 0.2 * s, 0.5 * p], [0.5 * p.conj(), 0.4 * p.real]] for p in self.phases[[0, 2]]] for s in (0, 1)]
        )[:n_spins]

    def green(self, z, spin, k):
        return np.linalg.inv(z[:, None, None] * np.eye(2) - self.hamiltonian[spin, k])

    def electrons_per_spin(self):
        return (1 / (1 + np.exp(BETA * np.linalg.eigvalsh(self.hamiltonian)))).sum(axis=-1) @ [1 / 3, 2 / 3]

    def write(self, folder, legacy=False, n_atomic=2):
        """The paths of sim.h5, input.h5 and the grid. Legendre polynomials stand in for the IR basis."""

        order = np.arange(32)
        x = np.polynomial.legendre.leggauss(len(order))[0]
        n = np.arange(-16, 16)
        theta = (2 * n[:, None] + 1) * np.pi / 2
        uxl = np.sqrt(order + 0.5) * eval_legendre(order, x[:, None])
        uwl = np.sqrt(2 * order + 1) * (1j * np.sign(theta)) ** order * np.exp(1j * theta)
        uwl *= spherical_jn(order, np.abs(theta))

        tau = np.r_[0, BETA * (x + 1) / 2, BETA]
        levels, vectors = np.linalg.eigh(self.hamiltonian)
        vectors = np.array([[inv(sqrtm(s)) for s in spin[self.irreducible]] for spin in self.overlap]) @ vectors
        decay = -np.exp(-tau[:, None, None, None] * levels) / (1 + np.exp(-BETA * levels))
        g_tau = np.einsum("skal,tskl,skbl->tskab", vectors, decay, vectors.conj())

        def pairs(values):
            return np.stack([values.real, values.imag], axis=-1)

        paths = [folder / name for name in ("sim.h5", "input.h5", "grid.h5")]
        points = np.outer([0, 1 / 3, 2 / 3], [1, 0, 0])
        sim = {
            "iter": 7,
            "iter7/mu": 0.25,
            "iter7/G_tau/mesh": tau,
            "iter7/G_tau/data": pairs(g_tau) if legacy else g_tau,
        }
        system = {"HF/S-k": pairs(self.overlap), "params/nao": n_atomic}
        if legacy:
            system |= {"grid/ir_list": self.irreducible, "grid/weight": self.weights, "grid/k_mesh_scaled": points}
            grid = {"xsample": x, "wsample": n, "uxl": uxl, "uwl_re": uwl.real, "uwl_im": uwl.imag}
        else:
            symmetry = {"ibz2bz": self.irreducible, "weight_ibz": self.weights, "mesh_scaled": points}
            system |= {f"symmetry/k/{key}": value for key, value in symmetry.items()}
            grid = {"xgrid": x, "ngrid": n, "uxl": uxl, "uwl": uwl}
        for path, data in zip(paths, (sim, system, {f"fermi/{key}": grid[key] for key in grid}), strict=True):
            with h5py.File(path, "w") as file:
                file.update(data)
        return paths


def write_example_files(folder):
    """What the examples in the workflows' docstrings read."""
    write_solid_dmft(folder / "svo.h5")
    GreenModel().write(folder)
    write_metal(folder / "metal.h5")
