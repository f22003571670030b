"""The default solver and its error bands on a small sample of benchmarks/many_body.py."""

import importlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from spectra import solved

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    many_body, calibration = map(importlib.import_module, ("many_body", "calibration"))

# Even and odd seeds, since several kinds alternate between two models. The second gives an insulator's Σ.
SEEDS = range(1000, 1004)
# The limit of the geometric mean of the L1 error against the truth. A Σ is judged on its lattice.
LIMITS = {
    "metal": 0.024,
    "mott": 0.055,
    "polaron": 0.075,
    "momentum": 0.09,
    "self_energy": 0.008,
    "susceptibility": 0.028,
    "orbitals": 0.075,
    "raw_sigma": 0.075,
    "kondo": 0.045,
    "tight_binding": 0.105,
    "chain": 0.105,
}
# No spectrum may rise higher than this many times the highest point of the true one.
HIGHEST = 1.5
# A band costs a few fits, so only these kinds get one.
WITH_BANDS = ("mott", "self_energy", "orbitals", "raw_sigma", "tight_binding", "chain")


@cache
def sample(kind):
    problems = [many_body.problem(kind, seed) for seed in SEEDS]
    return [(each, solved(each.omega, each.values, **each.options)) for each in problems]


def as_used(kind):
    return [problem.as_used(result) for problem, result in sample(kind)]


@pytest.fixture(scope="module")
def bands():
    """The first problem of each of those kinds, with its 90% band."""
    firsts = [sample(kind)[0] for kind in WITH_BANDS]
    return [(problem, calibration.band_of(problem, result)) for problem, result in firsts]


@pytest.mark.parametrize("kind", many_body.KINDS)
def test_accuracy(kind):
    errors = [problem.score(result)[0] for problem, result in as_used(kind)]
    assert np.exp(np.mean(np.log(errors))) < LIMITS[kind]


@pytest.mark.parametrize("kind", many_body.KINDS)
def test_no_false_spike(kind):
    for problem, result in as_used(kind):
        assert problem.height(result) < HIGHEST, problem.description


def test_good_data_is_rarely_doubted():
    warned = [problem.description for kind in many_body.KINDS for problem, result in sample(kind) if result.warnings]
    assert len(warned) <= 2, warned


def test_the_band_holds_the_true_spectrum_without_being_wide(bands):
    """Both this test and the next fail if the members lie half as far from the best fit."""
    coverage, width = np.transpose([calibration.coverage_and_width(*pair) for pair in bands])
    assert coverage.mean() > 0.88
    assert np.median(width) < 0.8


def test_intervals_hold_the_true_weights(bands):
    assert np.mean([calibration.weight_coverage(*pair) for pair in bands]) > 0.8
