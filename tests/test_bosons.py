"""Bosons: either sign convention, a static term, and spectra that are not odd."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import assert_causal, gaussians, l1_error, matsubara, noisy, poles, projectors, solved, trusted

OMEGA = matsubara(20, 100, "Boson")
Z = 1j * OMEGA
LEVELS, WEIGHTS = np.array([-1, 0.6, 2]), np.array([-0.3, 0.5, 0.2])
DAMPED_MODE = poles([-1 - 0.2j, 1 - 0.2j], [-0.5, 0.5])
both_signs = pytest.mark.parametrize("sign", [1, -1])


def lopsided(z):
    """A(ω) is ω times a Gaussian around 0.8."""
    return z * gaussians([0.8], [0.6], [1])(z) - 1


@both_signs
@pytest.mark.parametrize("static", [0, -1e-3, -0.3])
def test_levels_without_symmetry_and_a_static_term_apart_from_them(sign, static):
    values = noisy(sign * (poles(LEVELS, WEIGHTS)(Z) + static * (OMEGA == 0)), 1e-6, seed=1)
    result = trusted(OMEGA, values, "Boson", "molecule")
    assert result.diagnostics["sign"] == sign
    assert_allclose(result.poles, LEVELS, atol=1e-3)
    assert_allclose(result.residues, sign * WEIGHTS, atol=1e-3)
    assert result.static == pytest.approx(sign * static, abs=1e-5)


@both_signs
@pytest.mark.parametrize("green", [DAMPED_MODE, gaussians([-1.2, 1.2], [0.5, 0.5], [-0.5, 0.5]), lopsided])
def test_a_continuum_is_answered_in_the_convention_given(sign, green):
    result = trusted(OMEGA, noisy(sign * green(Z), 1e-5), "Boson")
    assert_causal(result)
    assert result.static == 0
    assert l1_error(result, lambda z: sign * green(z)) < 0.05


def test_a_spectrum_on_one_side_only():
    result = trusted(OMEGA, noisy(1 / (Z - 1.5), 1e-6), "Boson", "molecule")
    assert_allclose([*result.poles, *result.residues], [1.5, 1], atol=1e-4)


@pytest.mark.parametrize("rate", [0.5, 0.1])
def test_relaxation_is_not_taken_for_a_static_term(rate):
    result = trusted(OMEGA, noisy(1j * rate / (Z + 1j * rate), 1e-6), "Boson")
    assert result.static == 0
    assert_allclose(result.poles, [-1j * rate], atol=1e-4)


@pytest.mark.parametrize("solver", ["molecule", "quasiparticle"])
@pytest.mark.parametrize("noise", [0, 1e-5])
def test_a_conserved_quantity_has_only_a_static_term(solver, noise):
    result = trusted(OMEGA, noisy(5.0 * (OMEGA == 0), noise), "Boson", solver)
    assert len(result.poles) == 0
    assert result.static == pytest.approx(5, abs=1e-4)


def test_a_static_term_of_the_wrong_sign_is_warned_of():
    result = solved(OMEGA, noisy(DAMPED_MODE(Z) + 0.2 * (OMEGA == 0), 1e-5), "Boson")
    assert any("static term of the wrong sign" in message for message in result.warnings)


def test_without_the_zero_frequency():
    assert l1_error(trusted(OMEGA[1:], noisy(DAMPED_MODE(Z[1:]), 1e-5), "Boson"), DAMPED_MODE) < 0.02


def test_a_screened_interaction_has_a_constant():
    result = trusted(OMEGA, noisy(3 + DAMPED_MODE(Z), 1e-5), "Boson", self_energy=True)
    assert result.constant == pytest.approx(3, abs=1e-4)
    assert l1_error(result, DAMPED_MODE) < 0.02


@both_signs
def test_a_matrix(sign):
    at = np.array([-1.6, -0.7, 0.5, 1.3])
    residues = projectors([0.6, 0.3j], [0.2, 0.7], [0.5 + 0.3j, -0.4], [0.4, 0.2 - 0.45j])
    residues *= sign * np.sign(at)[:, None, None]
    result = trusted(OMEGA, noisy(poles(at, residues)(Z), 1e-6), "Boson", "molecule")
    assert_causal(result)
    assert_allclose(result.poles, at, atol=1e-3)
    assert_allclose(result.residues, residues, atol=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_a_direction_that_holds_only_a_static_term(seed):
    nu = 2 * np.pi * np.arange(-59, 60) / 10
    chi = np.stack([1 / (1 + nu**2), 2.0 * (nu == 0)], axis=1)[:, :, None] * np.eye(2)
    result = solved(nu, chi + 1e-6 * np.random.default_rng(seed).normal(size=chi.shape), "Boson", "molecule")
    np.testing.assert_allclose(result.static, np.diag([0, 2]), atol=1e-3)
