"""The noise is found in the data, whatever its shape, and the fit is weighted by it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import assert_causal, gaussians, l1_error, matsubara, noisy, poles, semicircles, solved, trusted

OMEGA = matsubara(40, 300)
LEVELS = np.array([-1, 0.3, 1.5])
SPECTRA = {"molecule": poles(LEVELS, [0.3, 0.5, 0.2]), "quasiparticle": gaussians([-1.5, 0.7], [0.6, 0.3], [0.6, 0.4])}
both_solvers = pytest.mark.parametrize("solver", SPECTRA)


def exact(solver):
    return SPECTRA[solver](1j * OMEGA)


@both_solvers
@pytest.mark.parametrize("shape", ["flat", "relative", "growing"])
def test_the_noise_is_found_at_each_frequency(solver, shape):
    sigma = {"flat": 1e-5 + 0 * OMEGA, "relative": 1e-4 * np.abs(exact(solver)), "growing": 1e-6 * (1 + OMEGA**2)}[
        shape
    ]
    result = trusted(OMEGA, noisy(exact(solver), sigma), solver=solver, self_energy=shape == "growing")
    ratio = (result.data.error / sigma)[8:]  # any fit passes through the first points, which hides their noise
    assert np.all((ratio > 1 / 3) & (ratio < 3))
    assert result.diagnostics["noise"] == pytest.approx(np.median(sigma), rel=0.25)
    assert result.diagnostics["reduced_chi2"] == pytest.approx(1, abs=0.25)
    assert l1_error(result, SPECTRA[solver]) < 0.05


def test_noisy_frequencies_do_not_spoil_the_precise_ones():
    sigma = 1e-8 * (1 + OMEGA**4)  # 5% at the end: an unweighted fit would be off by as much
    assert_allclose(trusted(OMEGA, noisy(exact("molecule"), sigma), solver="molecule").poles, LEVELS, atol=1e-4)


@both_solvers
def test_values_rounded_to_six_decimals(solver):
    result = trusted(OMEGA, exact(solver).round(6), solver=solver)
    assert result.diagnostics["noise"] == pytest.approx(1e-6 / np.sqrt(6), rel=0.25)
    assert l1_error(result, SPECTRA[solver]) < 0.02


@both_solvers
def test_values_and_frequencies_rounded_to_six_digits(solver):
    rounded = np.vectorize(lambda number: float(f"{number:.5e}"))
    result = trusted(rounded(OMEGA), rounded(exact(solver).real) + 1j * rounded(exact(solver).imag), solver=solver)
    assert l1_error(result, SPECTRA[solver]) < 0.02


@both_solvers
def test_exact_data(solver):
    result = trusted(OMEGA, exact(solver), solver=solver)
    assert result.diagnostics["noise"] < 1e-7
    assert l1_error(result, SPECTRA[solver]) < 1e-3


@both_solvers
@pytest.mark.parametrize("seed", range(3))
def test_an_error_that_is_smooth_in_frequency(solver, seed):
    """As in CT-INT, where G = G₀ + G₀ M G₀ and the noise is in a few components of M."""
    z, random = 1j * OMEGA, np.random.default_rng(seed)
    error = poles(random.uniform(-4, 4, 12), random.normal(size=12))(z) / (z + 1j) ** 2
    result = trusted(OMEGA, exact(solver) + 3e-5 * error / np.abs(error).max(), solver=solver)
    assert_causal(result)
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=1e-3)
    assert l1_error(result, SPECTRA[solver], eta=0.2) < 0.1


@both_solvers
def test_noise_that_is_correlated_between_neighbours(solver):
    noise = np.convolve(noisy(np.zeros(len(OMEGA) + 4), 1e-5), np.ones(5) / np.sqrt(5), "valid")
    result = trusted(OMEGA, exact(solver) + noise, solver=solver)
    assert result.diagnostics["noise_inflation"] > 2
    assert l1_error(result, SPECTRA[solver]) < 0.1


@both_solvers
def test_a_fitted_tail_is_trusted_no_more_than_the_measured_points(solver):
    z, cut = 1j * OMEGA, 80
    sigma = 1e-4 * (1 + OMEGA**2)
    values = noisy(2 + exact(solver), sigma)
    powers = (OMEGA[cut] / z[:, None]) ** np.arange(4)
    window = slice(cut // 2, cut)
    design, target = (np.concatenate([each[window].real, each[window].imag]) for each in (powers, values))
    values[cut:] = powers[cut:] @ np.linalg.lstsq(design, target, rcond=None)[0]

    result = trusted(OMEGA, values, solver=solver, self_energy=True)
    assert result.diagnostics["tail_start"] == pytest.approx(OMEGA[cut], rel=0.05)
    residual = (values - result(z))[:cut] / sigma[:cut]
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(1, abs=0.4)
    assert result.constant == pytest.approx(2, abs=0.02)
    assert l1_error(result, SPECTRA[solver], eta=0.2) < 0.1


def test_symmetrized_data_has_noise_in_one_part_only():
    green = semicircles([0], [2], [1])
    result = trusted(OMEGA, 1j * noisy(green(1j * OMEGA), 1e-4).imag)
    assert result.diagnostics["noise"] == pytest.approx(1e-4, rel=0.4)
    assert l1_error(result, green) < 0.03


@both_solvers
def test_a_true_error_is_used_as_given(solver):
    sigma = 1e-6 * (1 + OMEGA)
    result = trusted(OMEGA, noisy(exact(solver), sigma), solver=solver, error=sigma)
    assert result.diagnostics["noise"] == pytest.approx(np.median(sigma), rel=1e-12)


@both_solvers
@pytest.mark.parametrize(("given", "used"), [(1e-7, 1e-5), (1e-3, 1e-3)])
def test_a_wrong_error_is_warned_of(solver, given, used):
    result = solved(OMEGA, noisy(exact(solver), 1e-5), solver=solver, error=given)
    assert [message.partition(":")[0] for message in result.warnings] == ["the given error looks wrong"]
    assert result.diagnostics["noise"] == pytest.approx(used, rel=0.2)
    assert l1_error(result, SPECTRA[solver], eta=0.2) < 0.1
