"""Physical input on which a fit can be wrong and still look good."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import (
    REAL_AXIS,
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
)

OMEGA = matsubara(40, 200)
Z = 1j * OMEGA
METAL = semicircles([0], [2], [1])
TWO_PEAKS = gaussians([-1.5, 0.7], [0.6, 0.3], [0.6, 0.4])


@pytest.mark.parametrize(("beta", "noise"), [(10, 1e-5), (40, 1e-7), (200, 1e-5)])
def test_the_self_energy_of_a_mott_insulator(beta, noise):
    def green(z):
        return 2 + 2 / z + semicircles([-3, 3], [1, 1], [0.5, 0.5])(z)

    omega = matsubara(beta, max(200, 5 * beta))
    result = trusted(omega, noisy(green(1j * omega), noise), self_energy=True)
    assert_causal(result)
    assert l1_error(result, green) < 0.15


@pytest.mark.parametrize(("position", "width"), [(0.3, 0.005), (3, 0), (0, 0)])
def test_a_sharp_peak_on_or_beside_a_continuum(position, width):
    def green(z):
        return 0.8 * METAL(z) + 0.2 / (z - position + 1j * width)

    result = trusted(OMEGA, noisy(green(Z), 1e-6))
    assert_causal(result)
    assert l1_error(result, green) < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_the_bands_of_a_wide_gap_insulator_are_not_taken_for_levels(seed):
    green = semicircles([-4, 4], [1, 1], [0.5, 0.5])
    assert l1_error(trusted(OMEGA, noisy(green(Z), 1e-5, seed)), green) < 0.3


@pytest.mark.parametrize("centre", [-10, 20])
def test_a_spectrum_far_to_one_side(centre):
    green = gaussians([centre], [0.5], [1])
    assert l1_error(trusted(OMEGA, noisy(green(Z), 1e-7)), green, 0.2, REAL_AXIS + centre) < 0.1


def test_a_comb_of_narrow_lorentzians_is_found():
    omega, green = matsubara(100, 256), poles(np.linspace(-2, 2, 5) - 0.03j, [0.2] * 5)
    assert l1_error(trusted(omega, noisy(green(1j * omega), 1e-6, 1000)), green) < 0.02


@pytest.mark.parametrize("width", [3, 5, 10])
def test_one_lorentzian_as_wide_as_the_data_reaches_is_one_pole(width):
    omega = matsubara(10, 50)
    assert_allclose(trusted(omega, 0.5 / (1j * omega + 1j * width), self_energy=True).poles, [-1j * width], atol=1e-6)


def test_a_level_just_past_the_last_frequency_is_no_constant():
    result = solved(OMEGA, noisy(0.5 * METAL(Z) + 0.5 / (Z + 40), 1e-6))
    assert l1_error(result, lambda z: 0.5 * METAL(z)) < 0.15
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=0.03)


def test_a_small_offset_does_not_change_the_weight_in_silence():
    values = noisy(TWO_PEAKS(Z), 1e-5)
    assert trusted(OMEGA, values).diagnostics["total_weight"] == pytest.approx(1, abs=0.03)
    result = trusted(OMEGA, values + 1e-4)
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=1e-3) and result.constant == 0
    assert result.diagnostics["constant_artefact"] == pytest.approx(1e-4, rel=0.1)
    assert "the data holds a constant of" in str(result)


@pytest.mark.parametrize("solver", ["molecule", "quasiparticle"])
def test_noise_alone_is_no_empty_spectrum(solver):
    assert solved(OMEGA, noisy(0 * Z, 1e-3), solver=solver).warnings


@pytest.mark.parametrize("omega", [OMEGA[:8], np.geomspace(0.05, 100, 8)], ids=["first", "spread"])
def test_the_noise_on_eight_points_is_not_fitted(omega):
    result = solved(omega, noisy(TWO_PEAKS(1j * omega), 1e-5))
    assert l1_error(result, TWO_PEAKS) < 0.2
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "green", [poles([-1 - 0.2j, 1 - 0.2j], [-0.5, 0.5]), gaussians([-1.2, 1.2], [0.5, 0.5], [-0.5, 0.5])]
)
def test_a_static_term_beside_a_continuum(green):
    omega = matsubara(20, 100, "Boson")
    values = green(1j * omega) - 0.3 * (omega == 0)
    results = [solved(omega, noisy(values, 1e-5, seed), "Boson") for seed in range(4)]
    for result in results:
        assert result.static == pytest.approx(-0.3, abs=0.01)
        assert l1_error(result, green) < 0.05
    assert sum(bool(result.warnings) for result in results) <= 2  # a very narrow Drude peak would fit nearly as well


def test_max_poles_at_the_true_count_does_not_bind():
    result = trusted(OMEGA, noisy(poles([-1, 0.3, 1.5], [0.3, 0.5, 0.2])(Z), 1e-5), solver="molecule", max_poles=3)
    assert_allclose(result.poles, [-1, 0.3, 1.5], atol=1e-3)


def test_the_poles_of_precise_matrix_bands_reach_the_noise():
    weights = projectors([0.6, 0.3j], [0.2, 0.7], [0.5 + 0.3j, -0.4])
    green, omega = semicircles([-0.8, 0.1, 0.9], [0.5, 0.4, 0.6], weights), matsubara(20, 60)
    assert l1_error(trusted(omega, noisy(green(1j * omega), 2e-7)), green) < 0.05


def test_a_dozen_levels_fitted_as_a_continuum_stay_causal():
    assert_causal(solved(OMEGA, poles(np.linspace(-2.9, 3.1, 12), [1 / 12] * 12)(Z)))
