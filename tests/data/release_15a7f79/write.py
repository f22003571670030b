"""How this folder was written, once, with version 0.2.0 (commit 15a7f79). Never write it again."""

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
EARLIER = runpy.run_path(str(HERE.parent / "release_76dc698" / "write.py"))
MESH, IW, RNG, noisy, GRID = (EARLIER[name] for name in ("MESH", "IW", "RNG", "noisy", "GRID"))
EARLIER["results"].__globals__["HERE"] = HERE


def results():
    """Those of the release before, and one for each thing that this release added to the format."""
    found, z = EARLIER["results"](), 1j * np.pi * np.arange(1, 160, 2) / 20
    peak = 1 / (z - 0.3 + 0.5j) + 1e-5 * (RNG.normal(size=(80, 2)) @ [1, 1j])
    spliced, spiked = np.append(peak[:40], 1 / (z[40:] - 0.3 + 0.52j)), peak * (1 + 0.05 * (np.arange(80) == 30))
    zone, nu = tp.MeshBrZone([[1.0]], (4,)), 2 * np.pi * np.arange(24) / 10
    bands = noisy(1 / (IW - np.array([[-0.8], [0.3], [0.6], [0.3]])), tp.MeshProduct(zone, MESH))
    drude = 1 / (1 + nu**2) + 0.004 / (0.004 + nu) + 1e-3 * RNG.normal(size=24)
    found |= {
        "spliced": tp.solve_arrays(z.imag, spliced),
        "outlier": tp.solve_arrays(z.imag, spiked),
        "drude": tp.solve_arrays(nu, drude, "Boson"),
        "chosen": tp.solve(bands, "molecule", k_points=[0, 2]),
        "momenta": tp.solve_arrays(IW.imag, bands.data[:2].T, solver="molecule", k=[[0.1], [0.7]]),
    }
    found["single"].uncertainty(**GRID)
    return found


def main():
    assert tp.__version__ == "0.2.0" and not (HERE / "results.h5").exists()
    warnings.simplefilter("ignore")
    found = results()
    for key, result in found.items():
        result.save(HERE / "results.h5", key)
    band, hopping = found["band"].band, tp.TightBinding({(1,): -0.5, (-1,): -0.5})
    spectra = found["single"].on_lattice(hopping, mu=2, n_k=8)
    others = {
        "a band alone": pickle.dumps(band),
        "gf": found["blocks"].to_gf(window=(-1, 1), n_w=3),
        "interval": band.weight(-2, 0),
        "levels": band.levels,
        "peaks": found["band"].peaks(),
        "hopping": hopping,
        "spectra": pickle.dumps(spectra),
        "filling": spectra.filling(),
        "bands": pickle.dumps(found["equivalent"].band),
        "diagnostics": found["blocks"].diagnostics,
        "settings": found["signed"].settings,
        "warnings": found["warned"].warnings,
        "inputs": [tp.Bins(np.ones((8, 3))), tp.InputError("wrong"), MESH, tp.MeshLegendre(5.0, "Boson", 3)],
        "solution": tp.solvers.Solution(np.ones(1), np.ones(1)),
    }
    tp.register_solver("keeping", lambda problem: others.update(problem=problem) or others["solution"])
    tau = np.linspace(0, 5, 21)
    tp.solve_times(tau, -np.exp(-tau) / (1 + np.exp(-5)), 5, solver="keeping", moments=[0, 1])
    (HERE / "results.pickle").write_bytes(pickle.dumps(found | others, protocol=4))
    numbers = {key: numbers_of(result) for key, result in found.items()}
    names = documented_names((Path(tp.__file__).parents[1] / "doc" / "reference.rst").read_text())
    python = {name: describe(name, *how) for name, how in names.items()}
    for file, entries in {"numbers": numbers, "python": python, "command_line": command_line()}.items():
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        (HERE / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
