"""Matrix-valued functions: shared poles, and a spectrum that is positive in every direction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import (
    assert_causal,
    gaussians,
    l1_error,
    matsubara,
    noisy,
    poles,
    projectors,
    semicircles,
    solved,
    trusted,
    unitary,
)

from triqs_prony.solvers import Solution

OMEGA = matsubara(40, 150)
Z = 1j * OMEGA
CENTRES = np.array([-1.8, -0.5, 0.4, 1.3])
RANK_ONE = projectors([0.6, 0.3j], [0.2, 0.7], [0.5 + 0.3j, -0.4], [0.4, 0.2 - 0.45j])


def resolvent(hamiltonian):
    return lambda z: np.linalg.inv(z[:, None, None] * np.eye(len(hamiltonian)) - hamiltonian)


@pytest.mark.parametrize(("solver", "width"), [("molecule", 0), ("quasiparticle", 0.1)])
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-7), (1e-5, 2e-3)])
def test_complex_residues_of_rank_one(solver, width, noise, tolerance):
    result = trusted(OMEGA, noisy(poles(CENTRES - 1j * width, RANK_ONE)(Z), noise), solver=solver)
    assert_causal(result)
    assert_allclose(result.poles, CENTRES - 1j * width, atol=tolerance)
    assert_allclose(result.residues, RANK_ONE, atol=tolerance)


@pytest.mark.parametrize("shape", [gaussians, semicircles])
def test_bands_whose_spectrum_is_nearly_singular(shape):
    green = shape(CENTRES, [0.6, 0.4, 0.4, 0.6], RANK_ONE)
    result = trusted(OMEGA, noisy(green(Z), 1e-4))
    assert_causal(result)
    assert l1_error(result, green, eta=0.2) < 0.05


def test_damping_that_does_not_commute_with_the_hamiltonian():
    hamiltonian = np.array([[0.3 - 0.4j, 0.5j], [-0.5j, -0.6 - 0.05j]])
    result = trusted(OMEGA, noisy(resolvent(hamiltonian)(Z), 1e-6))
    assert_causal(result)
    assert_allclose(result.poles, np.sort(np.linalg.eigvals(hamiltonian)), atol=1e-4)


@pytest.mark.parametrize(("solver", "width"), [("molecule", 0), ("quasiparticle", 0.1)])
def test_fourteen_orbitals(solver, width):
    """Sixteen levels seen from fourteen orbitals: no basis makes this diagonal."""
    green = poles(np.linspace(-3, 3, 16) - 1j * width, projectors(*unitary(16)[:, :14]))
    result = trusted(OMEGA[:60], noisy(green(Z[:60]), 1e-6), solver=solver)
    assert_causal(result)
    assert result.residues.shape[1:] == (14, 14)
    assert l1_error(result, green, eta=0.3) < 0.05


def test_the_first_points_of_a_large_matrix_are_no_outliers(solvers):
    green = gaussians(np.linspace(-2.5, 2.5, 15), np.full(15, 0.4), projectors(*unitary(15)[:, :14]))
    omega = matsubara(60, 200)
    solvers(
        "flat", lambda problem: Solution(np.zeros(0), np.zeros((0, 14, 14)), diagnostics={"most": problem.error.max()})
    )
    assert solved(omega, noisy(green(1j * omega), 1e-4), solver="flat").diagnostics["most"] < 1e-3


@pytest.mark.parametrize("rotated", [False, True])
def test_blocks_are_found_in_any_basis(rotated):
    residues = np.zeros((7, 4, 4), complex)
    residues[:4, :2, :2], residues[4:6, 2, 2], residues[6, 3, 3] = RANK_ONE, [0.3, 0.7], 1
    levels, basis = np.append(CENTRES, [-1.0, 0.9, 0.1]), unitary(4) if rotated else np.eye(4)
    residues = basis @ residues @ basis.conj().T
    result = trusted(OMEGA, noisy(poles(levels, residues)(Z), 1e-6), solver="molecule")
    assert result.diagnostics["n_blocks"] == 3
    assert_allclose(result.poles, np.sort(levels), atol=1e-3)
    assert_allclose(result.residues, residues[np.argsort(levels)], atol=1e-3)


def test_a_weak_coupling_is_not_taken_for_zero():
    green = resolvent(np.array([[-0.5, 1e-3, 0], [1e-3, 0.6, 0.7], [0, 0.7, -1.0]]))
    result = trusted(OMEGA, noisy(green(Z)[:, :2, :2], 1e-7), solver="molecule")
    z = np.linspace(-2, 2, 41) + 0.2j
    assert_allclose(result(z)[:, 0, 1], green(z)[:, 0, 1], atol=1e-4)


@pytest.mark.parametrize("solver", ["molecule", "quasiparticle"])
@pytest.mark.parametrize("rotated", [False, True])
def test_an_empty_orbital_stays_empty(solver, rotated):
    basis = unitary(2) if rotated else np.eye(2)
    filled = poles([-1, 0.5], [0.4, 0.6])
    result = trusted(OMEGA, noisy(filled(Z), 1e-5)[:, None, None] * projectors(basis[:, 0]), solver=solver)
    assert_allclose(result.residues @ basis[:, 1], 0, atol=1e-10)
    assert l1_error(lambda z: basis[:, 0].conj() @ result(z) @ basis[:, 0], filled) < 0.01


def test_each_orbital_is_weighted_by_its_own_noise():
    at, residues = np.array([-1, -0.3, 0.5, 1.2]), np.array([np.diag(each) for each in [[0.5, 0], [0, 0.5]] * 2])
    noise = noisy(np.zeros((len(Z), 2, 2)), 1) * np.diag([1e-3, 1e-8])
    result = trusted(OMEGA, poles(at, residues)(Z) + noise, solver="molecule")
    assert_allclose(result.poles[np.abs(result.residues[:, 1, 1]) > 0], at[[1, 3]], atol=1e-6)


def test_data_that_was_made_symmetric():
    green = gaussians(CENTRES, [0.6, 0.4, 0.4, 0.6], RANK_ONE.real)
    values = noisy(green(Z), 1e-5)
    result = trusted(OMEGA, (values + values.transpose(0, 2, 1)) / 2)
    assert result.diagnostics["reduced_chi2"] == pytest.approx(1, abs=0.2)
    assert l1_error(result, green) < 0.05
