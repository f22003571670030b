"""A small sample of each group of benchmarks/problems.py, on default settings."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from spectra import assert_causal, solved

GENERATOR = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "problems.py"))
SEEDS = range(100, 105)
# Smaller L1 errors count as this, or one lucky line shape would decide the mean.
GOOD_ENOUGH = 0.01
# The geometric mean of the L1 error: about 1.7 times what the solvers reach, which leaves room for another BLAS.
LIMITS = {
    "levels": 0.11,
    "lorentzians": 0.045,
    "gaussians": 0.04,
    "bands": 0.07,
    "mixtures": 0.06,
    "matrix_levels": 0.04,
    "matrix_bands": 0.1,
    "self_energy": 0.065,
    "boson": 0.035,
    "irregular": 0.2,
}


@cache
def sample(kind):
    problems = [GENERATOR["problem"](kind, seed) for seed in SEEDS]
    return [(each, solved(each.omega, each.values, **each.options)) for each in problems]


@pytest.mark.parametrize("kind", GENERATOR["KINDS"])
def test_accuracy(kind):
    errors = [max(problem.score(result)[0], GOOD_ENOUGH) for problem, result in sample(kind)]
    assert np.exp(np.mean(np.log(errors))) < LIMITS[kind]


@pytest.mark.parametrize("kind", GENERATOR["KINDS"])
def test_each_fit_is_causal_and_as_close_to_the_truth_as_the_noise_allows(kind):
    misses = {}
    for problem, result in sample(kind):
        assert_causal(result)
        z = 1j * problem.omega
        miss = (result(z) + (result.static * (z == 0) if kind == "boson" else 0) - problem.green(z)).T / problem.sigma
        misses[problem.description] = np.mean(np.abs(miss) ** 2)
    # The data itself misses the truth by 1.
    assert np.mean(list(misses.values())) < 0.5, misses


def test_good_data_is_rarely_doubted():
    results = [result for kind in GENERATOR["KINDS"] for _, result in sample(kind)]
    assert np.mean([bool(result.warnings) for result in results]) < 0.05


@pytest.mark.parametrize("kind", GENERATOR["KINDS"])
def test_no_pole_is_negligible(kind):
    for problem, result in sample(kind):
        sizes = np.linalg.norm(result.residues.reshape(len(result.poles), -1), axis=1)
        sizes /= np.abs(result.poles) ** problem.boson  # a boson's residues vanish with their energy
        assert sizes.min() > 1e-7 * sizes.sum(), problem.description
