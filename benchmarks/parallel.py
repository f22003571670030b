"""The speed-up of two workers and of two MPI ranks over one process, on a k mesh.

    python benchmarks/parallel.py [--k 12] [--solver quasiparticle] [--repeats 3]

Each time is that of a whole `triqs-prony run`, start-up, reading and writing included, and the best of the repeats.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from triqs_prony import Gf, MeshBrZone, MeshImFreq, MeshProduct, read_gf, write_gf

NOISE = 1e-5


def square_lattice(n_k):
    """A band with a Hubbard-like self-energy. Each point has noise of its own, so that no two are equal."""
    zone, frequencies = MeshBrZone(np.eye(2), (n_k, n_k)), MeshImFreq(20.0, "Fermion", 200, positive_only=True)
    z = frequencies.values()
    energies = -np.cos(zone.values()[:, :2]).sum(axis=1, keepdims=True)
    data = 1 / (z + 0.1j - energies - 0.5 / (z - 0.5 + 1j))
    noise = np.random.default_rng(0).normal(size=(*data.shape, 2)) @ [1, 1j]
    return Gf(mesh=MeshProduct(zone, frequencies), data=data + NOISE * noise / np.sqrt(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--k", type=int, default=12, help="points along each of the two axes")
    parser.add_argument("--solver", default="quasiparticle")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    job = [sys.executable, "-m", "triqs_prony", "run", "in.h5", "-o", "out.h5", "--solver", args.solver]
    ways = {"one process": job, "two workers": [*job, "--workers", "2"]}
    if shutil.which("mpirun"):
        ways["two ranks"] = ["mpirun", "-n", "2", *job]

    seconds, spectra = dict.fromkeys(ways, np.inf), {}
    with tempfile.TemporaryDirectory() as folder:
        write_gf(Path(folder, "in.h5"), "G", square_lattice(args.k))
        for name, command in [*ways.items()] * args.repeats:
            start = time.perf_counter()
            run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            seconds[name] = min(seconds[name], time.perf_counter() - start)
            if run.returncode:
                sys.exit(f"{name} failed:\n{run.stderr}")
            spectra[name] = read_gf(Path(folder, "out.h5"), "g_w").data
            Path(folder, "out.h5").unlink()

    print(f"{args.k**2} k-points, {args.solver} solver")
    for name in ways:
        same = np.array_equal(spectra[name], spectra["one process"])
        speed_up = seconds["one process"] / seconds[name]
        print(f"{name:12} {seconds[name]:7.2f} s   speed-up {speed_up:4.2f}   {'same' if same else 'OTHER'} numbers")


if __name__ == "__main__":
    main()
