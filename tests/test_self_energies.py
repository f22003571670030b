"""Self-energies: a Hermitian constant beside the poles, and no unit weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import assert_causal, gaussians, l1_error, matsubara, noisy, poles, projectors, solved, trusted

from triqs_prony import InputError, read_gf, solve

OMEGA = matsubara(40, 200)
Z = 1j * OMEGA
both_solvers = pytest.mark.parametrize("solver", ["molecule", "quasiparticle"])


@both_solvers
@pytest.mark.parametrize("filling", [0.5, 0.2])
def test_the_hubbard_atom(solver, filling):
    u = 4.0
    level, weight = u * (0.5 - filling), u**2 * filling * (1 - filling)
    result = trusted(OMEGA, noisy(u * filling + weight / (Z - level), 1e-6), solver=solver, self_energy=True)
    assert_allclose([result.constant, *result.poles, *result.residues], [u * filling, level, weight], atol=1e-4)


@pytest.mark.parametrize("constant", [0, -2.3, 1e4])
def test_a_continuum_under_noise_that_grows_as_the_frequency_squared(constant):
    dynamic = gaussians([-1.6, 2.0], [0.5, 0.7], [1.0, 1.4])
    result = trusted(OMEGA, noisy(constant + dynamic(Z), 1e-5 * (1 + OMEGA**2)), self_energy=True)
    assert_causal(result)
    assert result.constant == pytest.approx(constant, abs=2e-3)
    assert result.diagnostics["total_weight"] == pytest.approx(2.4, rel=0.01)
    assert l1_error(result, dynamic) < 0.1


@both_solvers
def test_the_constant_of_a_matrix_is_hermitian_and_need_not_share_its_blocks(solver):
    constant, dynamic = np.array([[2, 0.3j], [-0.3j, -1]]), poles([-1, 0.7], projectors([1.5, 0], [0, 0.8]))
    result = trusted(OMEGA, noisy(constant + dynamic(Z), 1e-6), solver=solver, self_energy=True)
    assert_allclose(result.constant, result.constant.conj().T, rtol=0, atol=1e-14)
    assert_allclose(result.constant, constant, atol=1e-5)
    assert l1_error(result, dynamic) < 1e-3


@both_solvers
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("constant", [2.0, np.array([[2, 0.3j], [-0.3j, -1]])], ids=["scalar", "matrix"])
def test_a_constant_is_a_valid_self_energy(solver, noise, constant):
    result = trusted(OMEGA, noisy(np.array([constant] * len(Z)), noise), solver=solver, self_energy=True)
    assert len(result.poles) == 0
    assert_allclose(result.constant, constant, rtol=0, atol=noise + 1e-12)


@pytest.mark.parametrize("constant", [0.3, -3, 100])
@pytest.mark.parametrize("noise", [0, 1e-5 * (1 + OMEGA**2)], ids=["exact", "noisy"])
def test_data_that_does_not_decay_names_the_option(constant, noise):
    with pytest.raises(InputError, match="self_energy=True"):
        solved(OMEGA, noisy(constant + poles([-1, 0.7], [0.5, 0.5])(Z), noise))


@pytest.mark.parametrize("constant", [1e-3, 0.05])
def test_a_constant_too_small_to_be_sure_of_names_the_option_too(constant):
    try:
        messages = solved(OMEGA, noisy(constant + poles([-1, 0.7], [0.5, 0.5])(Z), 1e-5 * (1 + OMEGA**2))).warnings
    except InputError as refusal:
        messages = [str(refusal)]
    assert any("self_energy=True" in message for message in messages)


def test_hubbard_one_matches_the_real_axis_self_energy(shared_data):
    path, group = shared_data / "dmft/solid_dmft_svo_hubbardI.h5", "DMFT_results/last_iter"
    result = solve(read_gf(path, f"{group}/Sigma_freq_0"), "molecule", self_energy=True)
    assert result.warnings == ()
    for name, stored in read_gf(path, f"{group}/Sigma_Refreq_0"):
        found = result[name](stored.mesh.values() + 0.05j)
        assert np.abs(found - stored.data).max() < 1e-3 * np.abs(stored.data).max()


def test_sr2ruo4_is_fitted_to_its_measured_noise(shared_data):
    sigma = read_gf(shared_data / "dmft/sr2ruo4_sigma.h5", "S_iw")
    result = solve(sigma, self_energy=True)
    assert result.warnings == ()
    for name, block in sigma:
        fit, z = result[name], block.mesh.values()
        assert_causal(fit)
        assert_allclose(np.diag(fit.constant), 5.005, atol=0.03)
        measured = (z.imag > 0) & (z.imag < fit.diagnostics["tail_start"])
        residual = (block.data - fit(z))[measured].ravel()
        # The noise grows 400 times over these points, so each counts in units of its own.
        residual /= fit.data.error[: len(residual)]
        scatter = np.diff(residual, 2) / np.sqrt(6)  # what is left of a smooth miss is far smaller
        assert 0.7 < np.linalg.norm(residual) / np.linalg.norm(scatter) < 2


def test_the_default_window_of_a_mott_pole_reaches_the_hubbard_bands():
    omega = matsubara(10, 60)
    mesh, _ = trusted(omega, 6 + 36 / (1j * omega), solver="molecule", self_energy=True).default_grid()
    assert mesh.w_min < -6 and 6 < mesh.w_max < 12
