"""Monte Carlo bins and covariances, in time and in frequency."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from spectra import (
    REAL_AXIS,
    assert_causal,
    gaussians,
    l1_error,
    matsubara,
    projectors,
    solved,
    time_kernel,
    trusted,
    unitary,
)

from triqs_prony import Bins, ContinuationWarning, Gf, InputError, MeshImTime, load_result, solve, solve_times
from triqs_prony.inputs.bins import mean_and_spread

pytestmark = pytest.mark.filterwarnings("error::triqs_prony.ContinuationWarning")

BETA = 10.0
TAU, OMEGA = np.linspace(0, BETA, 51), matsubara(BETA, 40)
AT, WIDTHS, WEIGHTS = [-1.5, 0.2, 1.8], [0.6, 0.4, 0.6], [0.3, 0.35, 0.35]
GREEN = gaussians(AT, WIDTHS, WEIGHTS)


def in_time(tau, weights=WEIGHTS):
    x = REAL_AXIS
    each = np.exp(-(((x[:, None] - AT) / WIDTHS) ** 2) / 2) / WIDTHS * (x[1] - x[0]) / np.sqrt(2 * np.pi)
    return np.tensordot(time_kernel(tau, BETA, x) @ each, weights, 1)


def smooth_root(tau):
    """Noise like determinant QMC's: smooth, and with G(0) + G(β) exact."""
    k = np.arange(1, len(tau))
    return np.cos(np.pi * ((k - 1 + k % 2) * tau[:, None] / BETA - k % 2 / 2)) / k**1.5


def smooth_bins(count, size=1e-3, seed=0):
    root = size * np.sqrt(count) * smooth_root(TAU)
    return in_time(TAU) + np.random.default_rng(seed).normal(size=(count, root.shape[1])) @ root.T


def variance_of(spread):
    return np.sum(np.abs(spread.deviations) ** 2, axis=(1, 2, 3))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(8, 15), st.integers(0, 2**16))
def test_without_a_sign_the_jackknife_gives_the_mean_and_its_standard_error(count, seed):
    data = np.random.default_rng(seed).normal(size=(count, 400))
    mean, spread = mean_and_spread(Bins(data))
    np.testing.assert_allclose(mean, data.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(variance_of(spread), data.var(axis=0, ddof=1) / count, rtol=0.1)


def test_the_error_of_a_ratio_with_the_sign_matches_the_scatter_of_many_runs():
    rng, means, variances = np.random.default_rng(0), [], []
    for _ in range(400):
        sign = 0.3 + 0.1 * rng.normal(size=40)
        mean, spread = mean_and_spread(Bins(2 * sign[:, None] + 0.05 * rng.normal(size=(40, 3)), sign))
        means.append(mean), variances.append(variance_of(spread))
    assert np.mean(means) == pytest.approx(2, abs=0.003)
    assert np.sqrt(np.mean(variances)) == pytest.approx(np.std(means), rel=0.1)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_autocorrelated_bins_are_merged_until_their_error_is_right(memory):
    data = lfilter([1 - memory], [1, -memory], np.random.default_rng(0).normal(size=(2000, 30)), axis=0)
    _, spread = mean_and_spread(Bins(data))
    assert spread.merged > 1 / (1 - memory)
    assert np.sqrt(variance_of(spread).mean() * len(data)) == pytest.approx(1, rel=0.15)


def test_bins_that_drift_warn():
    drift = 0.03 * np.linspace(-1, 1, 64)[:, None] * (in_time(TAU) - in_time(TAU, WEIGHTS[::-1])) * 30
    with pytest.warns(Warning, match="the bins drift"):
        solve_times(TAU, Bins(smooth_bins(64, 1e-5) + drift), BETA)


@pytest.mark.parametrize("count", [12, 200])
def test_bins_with_an_exact_constraint_give_a_causal_spectrum_however_few_they_are(count):
    result = solve_times(TAU, Bins(smooth_bins(count)), BETA)
    assert result.diagnostics["n_bins"] == count
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=2e-3)
    assert l1_error(result, GREEN) < 0.25
    assert_causal(result)


def test_a_positive_green_function_with_a_sign_is_saved_with_its_band(tmp_path):
    sign, omega = 0.5 + 0.1 * np.random.default_rng(1).normal(size=60), np.linspace(-3, 3, 61)
    result = solve_times(TAU, Bins(-smooth_bins(60) * sign[:, None], sign), BETA)
    band, exact = result.uncertainty(omega, eta=0.05), -GREEN(omega + 0.05j).imag / np.pi
    assert np.mean((band.lower <= exact) & (exact <= band.upper)) > 0.75
    result.save(tmp_path / "out.h5", "g")
    again = load_result(tmp_path / "out.h5", "g").uncertainty(omega, eta=0.05)
    np.testing.assert_allclose(again.upper, band.upper, atol=1e-6)


def test_bins_of_a_complex_matrix():
    weights = np.array(WEIGHTS)[:, None, None] * projectors(*unitary(2).T, unitary(2, 1)[0])
    noise = np.random.default_rng(0).normal(size=(30, len(TAU), 2, 2, 2)) @ [1e-4, 1e-4j]
    result = solve_times(TAU, Bins(in_time(TAU, weights) + noise), BETA)
    assert l1_error(result, gaussians(AT, WIDTHS, weights)) < 0.2


def test_a_singular_covariance_of_a_gf_in_time():
    root = 1e-3 * smooth_root(TAU)
    g = Gf(mesh=MeshImTime(BETA, "Fermion", len(TAU)), data=smooth_bins(1)[0])
    result = solve(g, covariance=root @ root.T)
    assert result.diagnostics["covariance_given"]
    assert l1_error(result, GREEN) < 0.25


def test_any_grid_of_times():
    tau = BETA * np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
    values = in_time(tau) + 1e-5 * np.random.default_rng(0).normal(size=41)
    assert l1_error(solve_times(tau, values, BETA, error=1e-5), GREEN) < 0.15


def test_noise_that_is_smooth_in_frequency_is_not_taken_for_signal():
    """One shared error in the weight of a sharp level, a hundred times the white noise."""
    rng, level = np.random.default_rng(0), 1e-3 / (1j * OMEGA + 0.5)
    noise = rng.normal(size=(100, 1)) * level + rng.normal(size=(100, len(OMEGA), 2)) @ [1e-5, 1e-5j]
    stacked = np.append(level.real, level.imag)
    covariance = np.outer(stacked, stacked) + 1e-10 * np.eye(len(stacked))
    from_bins = trusted(OMEGA, Bins(GREEN(1j * OMEGA) + 10 * noise + 3 * level))
    from_covariance = trusted(OMEGA, GREEN(1j * OMEGA) + noise[0] - 2 * level, covariance=covariance)
    assert max(l1_error(from_bins, GREEN), l1_error(from_covariance, GREEN)) < 0.1


def test_a_covariance_that_is_far_too_small_warns():
    values = GREEN(1j * OMEGA) + np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [1e-3, 1e-3j]
    assert solved(OMEGA, values, covariance=1e-10 * np.eye(len(OMEGA))).warnings


@pytest.mark.parametrize(
    ("values", "keywords", "cause"),
    [
        (Bins(smooth_bins(7)), {}, "too few bins: 7"),
        (Bins(in_time(TAU)), {}, r"the bins have shape \(51,\)"),
        (Bins(smooth_bins(20).T), {}, "51"),
        (Bins(np.tile(in_time(TAU), (20, 1))), {}, "all equal"),
        (Bins(smooth_bins(20), np.ones(19)), {}, r"sign has shape \(19,\)"),
        (Bins(smooth_bins(20), np.resize([1, -0.9], 20)), {}, "too close to zero"),
        (Bins(smooth_bins(20)), {"error": 1e-3}, "both Bins and error"),
        (in_time(TAU), {"covariance": np.eye(50)}, r"give shape \(51, 51\)"),
        (in_time(TAU), {"covariance": np.tri(51)}, "not symmetric"),
        (in_time(TAU), {"covariance": np.eye(51) - 0.1}, "not positive"),
        (in_time(TAU), {"covariance": -np.eye(51)}, "not positive"),
        (in_time(TAU), {"covariance": np.eye(51), "error": 1}, "both error and covariance"),
    ],
)
def test_unusable_noise_is_refused_with_the_cause(values, keywords, cause):
    with pytest.raises(InputError, match=cause):
        solve_times(TAU, values, BETA, **keywords)


def test_the_bins_of_smoqydeac(shared_data):
    stored = np.load(shared_data / "bins" / "smoqydeac.npz")
    result = solve_times(stored["tau"], Bins(stored["bins"]), stored["tau"][-1])
    found = result.spectral_function(stored["omega"], eta=0)
    assert np.abs(found - stored["spectrum"]).sum() < 0.13 * stored["spectrum"].sum()


def test_the_bins_of_alf(shared_data):
    stored = np.load(shared_data / "bins" / "alf_hubbard.npz")
    tau = np.linspace(0, 5, 51)
    for k in (0, 6):
        result = solve_times(tau, Bins(stored["green"][:, :, k]), 5)
        assert result.diagnostics["total_weight"] == pytest.approx(2, abs=0.005)
        assert_causal(result)
    conserved = solve_times(tau, Bins(stored["spin"][:, :, 5]), 5, "Boson")
    assert len(conserved.poles) == 0
    assert conserved.static.real == pytest.approx(5 * stored["spin"][:, :, 5].real.mean(), rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_error_of_smooth_noise_is_not_doubted_but_one_far_above_white_noise_is(seed):
    data = smooth_bins(200, seed=seed)
    error = data.std(axis=0) / np.sqrt(len(data))
    assert solve_times(TAU, data.mean(axis=0), BETA, error=error).warnings == ()
    white = in_time(TAU) + 1e-5 * np.random.default_rng(seed).normal(size=len(TAU))
    with pytest.warns(Warning, match="the given error looks wrong"):
        solve_times(TAU, white, BETA, error=1e-3)


def white_bins(count, tau=TAU, seed=1000):
    return in_time(tau) + 1e-3 * np.random.default_rng(seed).normal(size=(count, len(tau)))


def test_bins_that_differ_only_by_their_sign_are_refused():
    sign = 0.8 + 0.05 * np.random.default_rng(1000).normal(size=50)
    with pytest.raises(InputError, match="equal"):
        solve_times(TAU, Bins(sign[:, None] * in_time(TAU), sign), BETA)


def test_bins_that_were_divided_by_their_sign_already_are_warned_of():
    sign = 0.7 + 0.05 * np.random.default_rng(1000).normal(size=60)
    with pytest.warns(ContinuationWarning, match="the bins do not follow their sign"):
        solve_times(TAU, Bins(white_bins(60), sign), BETA)


def test_a_time_that_is_empty_in_all_bins_is_ignored():
    bins = white_bins(80)
    whole = l1_error(solve_times(TAU, Bins(bins), BETA), GREEN)
    bins[:, 17] = 0
    with pytest.warns(ContinuationWarning, match="outlier: 1 of the points"):
        assert l1_error(solve_times(TAU, Bins(bins), BETA), GREEN) < 1.3 * whole


def test_round_off_in_the_bins_does_not_move_the_spectrum():
    bins = smooth_bins(30, seed=1000)
    moved = bins * (1 + 1e-15 * np.random.default_rng(1000).normal(size=bins.shape))
    assert l1_error(solve_times(TAU, Bins(moved), BETA), solve_times(TAU, Bins(bins), BETA)) < 1e-5


def test_the_band_from_a_sample_covariance_holds_the_truth():
    bins = white_bins(60)
    result = solve_times(TAU, bins.mean(axis=0), BETA, covariance=np.cov(bins.T) / len(bins))
    band = result.uncertainty(window=(-3, 3), n_w=121, eta=0.1)
    true = -GREEN(band.omega + 0.1j).imag / np.pi
    assert np.mean((band.lower <= true) & (true <= band.upper)) > 0.8


def test_errors_that_span_many_decades_are_used():
    t, levels = np.arange(48.0), np.array([0.7, 1.3])
    exact = (np.exp(-np.outer(t, levels)) + np.exp(-np.outer(48 - t, levels))) @ [0.05, 0.1]
    values = exact * (1 + 1e-3 * np.random.default_rng(1000).normal(size=48))
    result = solve_times(t, values, 48.0, error=1e-3 * exact, statistic="Boson", solver="molecule")
    assert np.abs(result.poles).min() == pytest.approx(0.7, abs=1e-3)


def test_end_bins_that_hold_half_of_their_means_keep_the_weight():
    edges = np.clip(np.append(TAU - TAU[1] / 2, BETA), 0, BETA)
    fine = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(20) + 1 / 2) / 20
    values = in_time(fine.ravel()).reshape(fine.shape).mean(axis=1) * np.diff(edges) / TAU[1]
    result = solve_times(TAU, values + 1e-4 * np.random.default_rng(1000).normal(size=len(TAU)), BETA)
    assert result.diagnostics["total_weight"] == pytest.approx(1, abs=0.01)
