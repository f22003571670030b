"""The paper's last step: the fast fits of the weights against cvxpy, and what happens when a solve fails."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import matsubara, noisy, poles, projectors, solved, spectrum, whole_axis

from triqs_prony import SolverError
from triqs_prony.core.data import Data
from triqs_prony.core.least_squares import nearest_in_cone, nonnegative_least_squares
from triqs_prony.core.misfit import compress
from triqs_prony.core.noise import Noise
from triqs_prony.solvers import paper
from triqs_prony.solvers.paper import level_weights, quasiparticle_weights

OMEGA = matsubara(20, 40)
Z = 1j * OMEGA
NOISE = 1e-3
# Poles and residues whose spectrum is negative in places.
NEGATIVE_IN_PLACES = {
    "between peaks": ([-1 - 0.2j, -0.3j, 1 - 0.2j], [0.6, -0.2, 0.6]),
    "one tail": ([-1 - 0.5j, 1 - 0.5j], [0.5 + 0.002j, 0.5]),  # goes as -1/x, from x = 80 on
    "both tails": ([-0.2j, -3j], [1.07, -0.0715]),  # the 1/x² term is slightly negative
    "beside a sharp pole": ([-1j, 0.4321 - 1e-5j], [1 - 0.01j, 1e-4 + 0.01j]),
}


def misfit_to(values):
    values = values.reshape(-1, 1, 1) if values.ndim == 1 else values
    return compress(Data(OMEGA, values, Noise(np.full(len(OMEGA), NOISE))))


def chi2(values, at, residues):
    return 2 * np.sum(np.abs(poles(at, residues)(Z).reshape(values.shape) - values) ** 2) / NOISE**2


def minimized(residual, constraints):
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(residual)), constraints)
    problem.solve(solver="CLARABEL", tol_feas=1e-6, tol_gap_abs=1e-7, tol_gap_rel=1e-7)
    assert problem.status == cvxpy.OPTIMAL
    return problem.value


def least_squares_problem():
    random = np.random.default_rng(0)
    return random.normal(size=(30, 12)) * np.logspace(-2, 2, 12), random.normal(size=30)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_level_weights_agree_with_cvxpy():
    at, values = np.linspace(-2, 2, 6), noisy(poles([-1.1, 0.3], [0.4, 0.6])(Z), NOISE)
    weights = cvxpy.Variable(len(at))
    minimized(1 / (Z[:, None] - at) @ weights - values, [weights >= 0])
    found = level_weights(misfit_to(values), at)[:, 0, 0]
    assert np.any(found == 0)  # the constraint is at work
    assert_allclose(found, weights.value, atol=1e-4)


def test_matrix_level_weights_agree_with_cvxpy():
    at = np.array([-1.0, 0.2, 1.0])
    values = noisy(poles(at + 0.02, projectors([0.6, 0.3j], [0.2, 0.7], [0.5 + 0.3j, -0.4]))(Z), NOISE)
    weights = [cvxpy.Variable((2, 2), hermitian=True) for _ in at]
    model = 1 / (Z[:, None] - at) @ cvxpy.vstack([cvxpy.vec(each, order="C") for each in weights])
    best = minimized(cvxpy.vec(model - values.reshape(-1, 4), order="C"), [each >> 0 for each in weights])
    found = level_weights(misfit_to(values), at)
    assert np.linalg.eigvalsh(found).min() == pytest.approx(0, abs=1e-6)
    assert chi2(values, at, found) == pytest.approx(2 * (best / NOISE) ** 2, rel=1e-4)


@pytest.mark.parametrize("case", NEGATIVE_IN_PLACES)
def test_complex_weights_are_positive_everywhere_and_as_good_as_cvxpys(case):
    at, residues = map(np.array, NEGATIVE_IN_PLACES[case])
    values, x = noisy(poles(at, residues)(Z), NOISE), whole_axis(at)
    assert poles(at, residues)(x).imag.max() > 0

    found = quasiparticle_weights(misfit_to(values), at)
    envelope = -poles(at, np.ones(len(at)))(x).imag
    assert np.max(poles(at, found[:, 0, 0])(x).imag / envelope) < 1e-8

    near = np.abs(x) < 1e3  # past this, the condition on the sum stands in for the points
    weights, kernel = cvxpy.Variable(len(at), complex=True), 1 / (x[near, None] - at)
    kernel /= np.abs(kernel).max(axis=1, keepdims=True) / (1 + np.abs(x[near, None]))
    constraints = [cvxpy.imag(kernel @ weights) <= 0, cvxpy.imag(cvxpy.sum(weights)) == 0]
    best = minimized(1 / (Z[:, None] - at) @ weights - values, constraints)
    assert chi2(values, at, found) == pytest.approx(2 * (best / NOISE) ** 2, rel=0.02)


def test_complex_matrix_weights_are_positive_in_every_direction():
    at = np.array([-1 - 0.2j, 0.3 - 1e-3j, 1 - 0.3j])
    residues = np.array([[[0.3, 0.4j], [-0.4j, 0.3]], [[0.1, 0.05], [0, 0.1]], [[0.6, 0], [-0.05, 0.6]]])
    x = whole_axis(at)
    envelope = spectrum(poles(at, np.ones(3)), x).real[:, 0]
    assert np.min(np.linalg.eigvalsh(spectrum(poles(at, residues), x)) / envelope) < -0.01
    values = poles(at, residues)(Z)
    found = quasiparticle_weights(misfit_to(values), at)
    assert np.min(np.linalg.eigvalsh(spectrum(poles(at, found), x)) / envelope) > -1e-8
    assert chi2(values, at, found) < chi2(values, at, residues * np.eye(2)) / 4


@pytest.mark.parametrize(
    "broken",
    [raising(RuntimeError("too many iterations")), lambda design, *_, **__: (np.ones(design.shape[1]), 0.0)],
    ids=["raises", "inaccurate"],
)
def test_cvxpy_takes_over_when_nnls_fails(monkeypatch, broken):
    design, target = least_squares_problem()
    weights, point = nonnegative_least_squares(design, target), nearest_in_cone(target, design.T)
    assert 0 < np.count_nonzero(weights) < len(weights)
    monkeypatch.setattr("scipy.optimize.nnls", broken)
    assert_allclose(design @ nonnegative_least_squares(design, target), design @ weights, atol=1e-3)
    assert_allclose(nearest_in_cone(target, design.T), point, atol=1e-3)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("failure", ["raises", "inaccurate"])
def test_a_failed_solve_is_an_error(monkeypatch, failure, refine):
    monkeypatch.setattr("scipy.optimize.nnls", raising(RuntimeError("too many iterations")))
    if failure == "raises":
        monkeypatch.setattr(cvxpy.Problem, "solve", raising(cvxpy.SolverError()))
    else:
        monkeypatch.setattr(cvxpy.Problem, "status", cvxpy.OPTIMAL_INACCURATE)
        monkeypatch.setattr(cvxpy.Problem, "solve", lambda *_, **__: 0.0)
    with pytest.raises(SolverError, match="did not converge"):
        solved(OMEGA, noisy(poles([-1, 0.5], [0.4, 0.6])(Z), 1e-5), solver="molecule", gap=0.4, refine=refine)


def test_cutting_planes_that_do_not_converge_are_an_error(monkeypatch):
    at, residues = map(np.array, NEGATIVE_IN_PLACES["between peaks"])
    monkeypatch.setattr(paper, "MAX_ROUNDS", 0)
    with pytest.raises(SolverError, match="did not converge"):
        quasiparticle_weights(misfit_to(poles(at, residues)(Z)), at)
