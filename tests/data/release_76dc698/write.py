"""How this folder was written, once, with the release of commit 76dc698. Never write it again."""

import json
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
from stored_numbers import numbers_of
from surface import command_line, describe, documented_names

import triqs_prony as tp

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.parent / "release_0.1.0" / "write.py"))
MESH, IW, RNG, noisy = (EARLIER[name] for name in ("MESH", "IW", "RNG", "noisy"))
GRID = {"window": (-2, 2), "n_w": 5, "eta": 0.2, "level": 0.5, "members": 4}


def results():
    """Those of the release before, and one for each key that this release added to the format."""
    found, tau = EARLIER["results"](), np.linspace(0, 5, 21)
    peak, bosons = 1 / (IW - 0.3 + 0.5j), tp.MeshImFreq(10.0, "Boson", 12, True)
    bins = -np.exp(-tau) / (1 + np.exp(-5)) + 1e-4 * RNG.normal(size=(20, 21))
    omega = np.pi * np.arange(1, 240, 2) / 20
    smooth = np.convolve(RNG.normal(size=(124, 2)) @ [1, 1j], np.ones(5), "valid")
    chi = (1 / (1 - bosons.values() ** 2)).reshape(-1, 1, 1, 1, 1)
    twins = tp.BlockGf(name_list=["up", "down"], block_list=[noisy(peak), noisy(peak)])
    tp.write_gf(HERE / "input.h5", "g", noisy(peak))
    found |= {
        "moments": tp.solve(noisy(2 + peak), self_energy=True, moments=[2, 1], error=1.4e-5),
        "bins": tp.solve_times(tau, tp.Bins(bins), 5, solver="molecule"),
        "covariance": tp.solve(noisy(1 / (IW - 0.3)), "molecule", covariance=2e-10 * np.eye(24)),
        "correlated": tp.solve_arrays(omega, 1 / (1j * omega - 0.3) + 1e-5 * smooth, solver="molecule"),
        "signed": tp.solve(noisy(1 / (IW - 1) - 1 / (IW + 1)), "molecule", signed=True),
        "rank_four": tp.solve(noisy(chi, bosons), "molecule"),
        "equivalent": tp.solve(twins, equivalent="all"),
        "source": tp.solve(tp.read_gf(HERE / "input.h5", "g")),
    }
    (HERE / "input.h5").unlink()
    found["source"].source = type(found["source"].source)("/data/input.h5", "g")
    for key in ("equivalent", "lattice"):
        found[key].uncertainty(**GRID)
    return found


def main():
    assert not (HERE / "results.h5").exists()
    warnings.simplefilter("ignore")
    found = results()
    found["source"].written_grid = found["source"].grid_to_draw((-2, 2), 5, 0.2)
    for key, result in found.items():
        result.save(HERE / "results.h5", key)
    band, zone = found["band"].band, found["lattice"].k_mesh
    meshes = [MESH, tp.MeshImTime(5.0, "Fermion", 3), tp.MeshLegendre(5.0, "Boson", 3), tp.MeshProduct(zone, MESH)]
    others = {
        "a band alone": pickle.dumps(band),
        "gf": found["blocks"].to_gf(window=(-1, 1), n_w=3),
        "interval": band.weight(-2, 0),
        "levels": band.levels,
        "bands": pickle.dumps(found["equivalent"].band),
        "diagnostics": found["blocks"].diagnostics,
        "settings": found["signed"].settings,
        "warnings": found["warned"].warnings,
        "inputs": [tp.Bins(np.ones((8, 3))), tp.InputError("wrong"), *meshes],
        "block2 gf": found["block2"].to_gf(window=(-1, 1), n_w=3),
        "solution": tp.solvers.Solution(np.ones(1), np.ones(1)),
    }
    tp.register_solver("keeping", lambda problem: others.update(problem=problem) or others["solution"])
    tp.solve_times(np.linspace(0, 5, 21), -np.exp(-np.linspace(0, 5, 21)) / (1 + np.exp(-5)), 5, solver="keeping")
    (HERE / "results.pickle").write_bytes(pickle.dumps(found | others, protocol=4))
    numbers = {key: numbers_of(result) for key, result in found.items()}
    names = documented_names((Path(tp.__file__).parents[1] / "doc" / "reference.rst").read_text())
    python = {name: describe(name, *how) for name, how in names.items()}
    for file, entries in {"numbers": numbers, "python": python, "command_line": command_line()}.items():
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        (HERE / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
