"""The time and memory for the Lindhard function of a square lattice, which is exact data: lindhard.py [--k 32]"""

import argparse
import resource
import warnings

import numpy as np
from scipy.special import expit
from suites import timed

from triqs_prony import ContinuationWarning, Gf, MeshBrZone, MeshImFreq, MeshProduct, solve

BETA, MU, N_IW = 10.0, -0.3, 100


def lindhard(n_k: int) -> Gf:
    """χ(q, iν) as tprf computes it: each q by itself, so that equivalent ones differ by round-off."""
    zone, mesh = MeshBrZone(np.eye(2), (n_k, n_k)), MeshImFreq(BETA, "Boson", N_IW, positive_only=True)
    energy = -2 * np.cos(zone.values()[:, :2]).sum(axis=1).reshape(n_k, n_k) - MU
    filled, rows = expit(-BETA * energy), []
    for q in np.ndindex(n_k, n_k):
        gap, change = ((np.roll(each, q, (0, 1)) - each).ravel() for each in (energy, -filled))
        is_level = np.abs(gap) < 1e-9
        row = 1 / (gap[~is_level] - mesh.values()[:, None]) @ change[~is_level]
        row[0] += BETA * (filled * (1 - filled)).ravel()[is_level].sum()
        rows.append(row / n_k**2)
    return Gf(mesh=MeshProduct(zone, mesh), data=np.array(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, default=32, help="points along each of the two axes")
    chi = lindhard(parser.parse_args().k)
    warnings.simplefilter("ignore", ContinuationWarning)
    result, seconds = timed(lambda: solve(chi))
    fits = {one.model: bool(one.warnings) for one in result.values()}
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{len(result)} points and {len(fits)} fits, of which {sum(fits.values())} warned")
    print(f"{seconds:.0f} s, {memory:.0f} MB")


if __name__ == "__main__":
    main()
