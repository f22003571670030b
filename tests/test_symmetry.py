"""Equivalent blocks, particle-hole symmetry, and a boson's static term when the user settles it."""

import numpy as np
import pytest
from spectra import REAL_AXIS, assert_causal, gaussians, l1_error, matsubara, noisy, poles, solved, time_kernel, trusted

from triqs_prony import BlockGf, ContinuationWarning, Gf, InputError, MeshImFreq, read_gf, solve, solve_times

pytestmark = pytest.mark.filterwarnings("error::triqs_prony.ContinuationWarning")

BETA = 20.0
OMEGA, NU = matsubara(BETA, 100), matsubara(BETA, 100, "Boson")
EVEN = gaussians([-2, 0, 2], [0.6, 0.3, 0.6], [0.3, 0.4, 0.3])
UNEVEN = gaussians([-2, 0.1, 1.6], [0.6, 0.25, 0.5], [0.3, 0.3, 0.4])


def blocks_of(**values):
    mesh = MeshImFreq(BETA, "Fermion", len(OMEGA), True)
    return BlockGf(name_list=list(values), block_list=[Gf(mesh=mesh, data=each) for each in values.values()])


def measured(green, seed):
    return noisy(green(1j * OMEGA), 1e-3, seed)


def in_time(green, tau, noise=1e-4):
    x = REAL_AXIS
    weights = -green(x + 0j).imag / np.pi * (x[1] - x[0])
    exact = time_kernel(tau, BETA, x) @ weights
    return exact + noise * np.random.default_rng(0).normal(size=len(tau))


def test_equivalent_blocks_share_one_fit_with_half_the_noise_of_four():
    g = blocks_of(**{name: measured(UNEVEN, seed) for seed, name in enumerate("abcd")}, e=measured(EVEN, 4))
    result = solve(g, equivalent=[list("abcd")])
    np.testing.assert_array_equal(result["a"].poles, result["d"].poles)
    assert result["a"].diagnostics["n_equivalent"] == 4
    assert result["a"].diagnostics["noise"] == pytest.approx(result["e"].diagnostics["noise"] / 2, rel=0.3)
    mean = np.mean([measured(UNEVEN, seed) for seed in range(4)], axis=0)
    assert l1_error(result["b"], solved(OMEGA, mean)) < 0.01
    assert l1_error(result["e"], solved(OMEGA, measured(EVEN, 4))) < 0.01


def test_copies_of_one_measurement_count_once():
    result = solve(blocks_of(up=measured(UNEVEN, 0), down=measured(UNEVEN, 0)), equivalent="all")
    np.testing.assert_allclose(result["up"](1j), solved(OMEGA, measured(UNEVEN, 0))(1j))


def test_blocks_that_differ_beyond_their_noise_warn():
    g = blocks_of(up=measured(UNEVEN, 0), down=measured(lambda z: UNEVEN(z - 0.03), 1))
    with pytest.warns(ContinuationWarning, match="the equivalent blocks differ"):
        solve(g, equivalent="all")


@pytest.mark.parametrize(
    ("groups", "cause"),
    [([["up", "dn"]], "'dn', which does not exist"), ([["up", "down"], ["up"]], "twice"), ("up", 'give "all"')],
)
def test_wrong_groups_are_refused(groups, cause):
    with pytest.raises(InputError, match=cause):
        solve(blocks_of(up=measured(EVEN, 0), down=measured(EVEN, 1)), equivalent=groups)


@pytest.mark.parametrize("name", ["half-U5.00-J0.00"])
def test_the_blocks_of_a_real_two_band_run_are_equivalent(name, shared_data):
    sigma = read_gf(shared_data / "dmft" / f"two_band_{name}.h5", "Sigma-9")
    (_, first), *_ = solve(sigma, self_energy=True, equivalent="all").outcomes()
    assert first.diagnostics["n_equivalent"] == 4
    assert_causal(first)


def test_a_symmetric_spectrum_and_its_band_are_even():
    result = trusted(OMEGA, measured(EVEN, 0), symmetric=True)
    band = result.uncertainty(REAL_AXIS[::10], members=20)
    for curve in (result.spectral_function(REAL_AXIS), band.lower, band.upper):
        np.testing.assert_allclose(curve, curve[::-1], atol=1e-9)
    assert l1_error(result, EVEN) < 0.15
    assert_causal(result)


def test_a_symmetric_self_energy_keeps_its_constant():
    result = trusted(OMEGA, 2.5 + 4 * measured(EVEN, 0), self_energy=True, symmetric=True)
    assert result(1j * OMEGA).real == pytest.approx(2.5, abs=1e-3)


def test_symmetric_levels_come_in_pairs_within_the_limit_on_poles():
    values = measured(poles([-1.5, -0.4, 0.4, 1.5], [0.2, 0.3, 0.3, 0.2]), 0)
    result = trusted(OMEGA, values, solver="molecule", symmetric=True)
    np.testing.assert_allclose(np.sort(result.poles.real), [-1.5, -0.4, 0.4, 1.5], atol=0.03)
    assert len(solved(OMEGA, measured(EVEN, 0), symmetric=True, max_poles=5).poles) <= 5


def test_data_that_breaks_the_symmetry_warns():
    assert "symmetr" in solved(OMEGA, measured(UNEVEN, 0), symmetric=True).warnings[0]


def test_half_of_the_times_suffice_only_with_symmetry():
    tau = np.linspace(0, BETA / 2, 101)
    assert l1_error(solve_times(tau, in_time(EVEN, tau), BETA, symmetric=True), EVEN) < 0.15
    with pytest.raises(InputError, match="symmetric"):
        solve_times(tau, in_time(EVEN, tau), BETA)


def test_a_symmetric_boson_is_odd():
    boson = gaussians([-1.5, 1.5], [0.4, 0.4], [1, -1])
    spectrum = trusted(NU, noisy(boson(1j * NU), 1e-4), "Boson", symmetric=True).spectral_function(REAL_AXIS)
    np.testing.assert_allclose(spectrum, -spectrum[::-1], atol=1e-9)


def conductivity(w):
    """A Drude peak as wide as the temperature, and a band."""
    return 0.5 * 0.05 / np.pi / (w**2 + 0.05**2) * np.exp(-((w / 3) ** 2)) + 0.14 * np.exp(-((w - 3) ** 2))


def test_without_a_static_term_a_drude_peak_gives_the_dc_value():
    w = (np.arange(12000) + 0.5) * 1e-3
    chi = 2e-3 * w**2 / (w**2 + NU[:, None] ** 2) @ conductivity(w) + 1e-5 * np.random.default_rng(1).normal(size=100)
    result = trusted(NU, chi, "Boson", static=False)
    assert result.static == 0
    assert 0.5 < abs(result.spectral_function(1e-3, eta=0)) / 1e-3 / conductivity(0) < 2


def test_a_static_term_that_the_user_asks_for_is_found_without_doubt():
    boson = gaussians([-1.5, 1.5], [0.4, 0.4], [1, -1])
    result = trusted(NU, noisy(boson(1j * NU), 1e-5) + 0.05 * (NU == 0), "Boson", static=True)
    assert result.static.real == pytest.approx(0.05, rel=0.2)


def test_static_is_refused_for_a_fermion():
    with pytest.raises(InputError, match="this is a fermion"):
        solved(OMEGA, measured(EVEN, 0), static=False)


def test_slow_noise_between_equivalent_blocks_raises_the_noise_and_does_not_blame_the_given_error():
    g = blocks_of(up=measured(UNEVEN, 0), down=measured(lambda z: UNEVEN(z - 0.004), 1))
    result = solve(g, equivalent="all", error=1e-3)
    assert 1.5 < result["up"].diagnostics["noise_excess"] < 5
    assert "to cover how the equivalent blocks differ" in " ".join(str(result).split())


def test_symmetry_does_not_widen_the_interval_of_a_self_energy_s_shift():
    sigma = noisy(2.5 + 4 * EVEN(1j * OMEGA), 3e-3 * (1 + OMEGA**2))
    free, even = (
        trusted(OMEGA, sigma, self_energy=True, symmetric=flag).uncertainty().observables()["re_sigma_0"]
        for flag in (False, True)
    )
    assert even.lower < 2.5 < even.upper and even.upper - even.lower < free.upper - free.lower
