"""A solver is what it declares, whatever it is called, and a plugin can declare all that the built-in ones do."""

import pickle

import numpy as np
import pytest
from sample_gfs import MESH, one_level, scalar_gf

from triqs_prony import Gf, SolverError, load_result, solve
from triqs_prony.solvers import Solution, get_solver


def test_the_molecule_solver_keeps_its_levels_under_another_name(solvers, tmp_path):
    solvers("renamed", lambda problem: get_solver("molecule")(problem))
    result = solve(scalar_gf(noise=1e-5), "renamed")
    result.save(tmp_path / "result.h5")
    for each in (result, load_result(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert each.observables() == solve(scalar_gf(noise=1e-5), "molecule").observables()
        assert "homo" in each.observables() and "sharp levels (renamed solver)" in str(each)


def test_the_default_solver_keeps_its_band_inside_a_function(solvers):
    calls = []
    solvers("wrapped", lambda problem: calls.append(problem) or get_solver("quasiparticle")(problem))
    results = [solve(scalar_gf(noise=1e-3), name) for name in ("wrapped", "quasiparticle")]
    bands = [result.uncertainty([0.0, 0.4], 0.1, members=4, level=0.5) for result in results]
    np.testing.assert_array_equal(bands[0].upper, bands[1].upper)
    assert len(calls) == 1  # the result keeps its posterior


def with_posterior(draw):
    def solver(problem):
        best = one_level(problem)
        return Solution(
            best.poles,
            best.residues,
            assumption="levels",
            posterior=lambda count, rng: [draw(best, rng) for _ in range(count)],
        )

    return solver


def test_a_plugin_offers_its_own_posterior(solvers):
    solvers("bayesian", with_posterior(lambda best, rng: Solution(best.poles + 0.01 * rng.normal(), best.residues)))
    band = solve(Gf(mesh=MESH, data=1 / (MESH.values() - 0.5)), "bayesian").uncertainty([0.0], 0.1, members=400)
    value, lower, upper = band.observables()["lumo"]
    assert value == pytest.approx(0.5) and upper - lower == pytest.approx(2 * 1.645 * 0.01, rel=0.15)


def test_its_draws_are_checked_too(solvers):
    solvers("broken", with_posterior(lambda best, rng: Solution(best.poles * np.nan, best.residues)))
    with pytest.raises(SolverError, match="NaN"):
        solve(Gf(mesh=MESH, data=1 / (MESH.values() - 0.5)), "broken").uncertainty([0.0], 0.1)
