"""Moments that the user gives, and the unit weight that is assumed without them."""

import numpy as np
import pytest
from spectra import (
    assert_causal,
    gaussians,
    l1_error,
    matsubara,
    noisy,
    projectors,
    solved,
    time_kernel,
    trusted,
    unitary,
)

from triqs_prony import BlockGf, ContinuationWarning, Gf, InputError, MeshImFreq, MeshImTime, solve, solve_times

BETA = 20.0
OMEGA = matsubara(BETA, 100)
AT, WIDTHS, WEIGHTS = np.array([-2.0, 0.1, 1.6]), np.array([0.6, 0.25, 0.5]), np.array([0.3, 0.3, 0.4])
GREEN = gaussians(AT, WIDTHS, WEIGHTS)
MOMENTS = np.array([0, 1, WEIGHTS @ AT, WEIGHTS @ (AT**2 + WIDTHS**2)])
HARTREE, SIGMA_WEIGHT = 1.5, 4.0


def noisy_sigma(seed):
    """The noise grows as ω², so the data says little of the tail."""
    return noisy(HARTREE + SIGMA_WEIGHT * GREEN(1j * OMEGA), 3e-3 * (1 + OMEGA**2), seed)


def weight_of(result):
    return result.residues.sum(axis=0).real


@pytest.mark.parametrize("seed", range(3))
def test_a_self_energy_takes_its_constant_and_weight_from_two_moments(seed):
    result = trusted(OMEGA, noisy_sigma(seed), self_energy=True, moments=[HARTREE, SIGMA_WEIGHT])
    assert result.constant.real == pytest.approx(HARTREE, abs=0.01)
    assert weight_of(result) == pytest.approx(SIGMA_WEIGHT, rel=0.005)
    assert result.diagnostics["n_moments"] == 2
    assert_causal(result)


def test_four_moments_hold_for_a_noisy_green_function():
    result = trusted(OMEGA, noisy(GREEN(1j * OMEGA), 3e-3), moments=MOMENTS)
    z = 40j  # far beyond the data, where only the moments tell
    assert z**3 * result(z) == pytest.approx(z**3 * GREEN(np.array([z]))[0], abs=0.01 * abs(z) ** 2 * 0.2)
    assert result.diagnostics["n_moments"] == 4


def test_moments_at_least_halve_the_miss_in_the_far_tail():
    z, runs = np.array([40j]), [noisy(GREEN(1j * OMEGA), 3e-3, seed) for seed in range(4)]
    known, unknown = (
        sum(abs(solved(OMEGA, values, moments=moments)(z) - GREEN(z)).item() for values in runs)
        for moments in (MOMENTS, None)
    )
    assert known < unknown / 2


@pytest.mark.parametrize("wrong", [[0, 1.2], [0, 1, 1.0], [1, 0.07], [0, 1, MOMENTS[2], 0.5]])
def test_moments_that_contradict_the_data_warn_and_are_left_out(wrong):
    result = solved(OMEGA, noisy(GREEN(1j * OMEGA), 1e-4), moments=wrong)
    assert [text for text in result.warnings if "the moments contradict the data" in text]
    assert "n_moments" not in result.diagnostics
    assert l1_error(result, GREEN) < 0.15


def test_a_constant_among_the_moments_of_a_green_function_names_self_energy():
    (warning,) = solved(OMEGA, noisy(GREEN(1j * OMEGA), 1e-4), moments=[0.5, 1]).warnings
    assert "self_energy=True" in warning


def test_moments_make_the_spectrum_independent_of_the_energy_unit():
    values = noisy(1.05 * GREEN(1j * OMEGA), 3e-2)  # a hybridization function whose weight is near one
    assert solved(OMEGA, values).diagnostics["unit_weight"]
    for in_ev, in_mev in (([0], [0]), ([0, 1.05], [0, 1.05e6])):
        ev, mev = solved(OMEGA, values, moments=in_ev), solved(1e3 * OMEGA, 1e3 * values, moments=in_mev)
        assert "unit_weight" not in ev.diagnostics
        assert l1_error(lambda z, mev=mev: mev(1e3 * z) / 1e3, ev) < 1e-3


def test_blocks_take_a_dict_of_complex_matrices_as_cthyb_gives_it():
    mesh, shapes = MeshImFreq(BETA, "Fermion", len(OMEGA), True), projectors(*unitary(2).T, unitary(2, 1)[0])
    weights, constant = WEIGHTS[:, None, None] * shapes * SIGMA_WEIGHT, np.array([[1.0, 0.2j], [-0.2j, 2.0]])
    matrix = noisy(constant + gaussians(AT, WIDTHS, weights)(1j * OMEGA), 1e-3 * (1 + OMEGA**2))
    blocks = [Gf(mesh=mesh, data=matrix), Gf(mesh=mesh, data=noisy_sigma(0)[:, None, None])]
    moments = {"eg": np.array([constant, weights.sum(axis=0)]), "a": np.array([[[HARTREE + 0j]], [[SIGMA_WEIGHT]]])}
    result = solve(BlockGf(name_list=["eg", "a"], block_list=blocks), self_energy=True, moments=moments)
    assert result.warnings == ()
    for name, (first, second) in moments.items():
        np.testing.assert_allclose(result[name].constant, first, atol=0.01)
        np.testing.assert_allclose(result[name].residues.sum(axis=0), second, atol=0.03)


def test_a_self_energy_in_time_gets_the_constant_that_time_does_not_hold():
    mesh, x = MeshImTime(BETA, "Fermion", 401), np.linspace(-6, 6, 1201)
    density = -SIGMA_WEIGHT * GREEN(x + 0j).imag / np.pi * (x[1] - x[0])
    values = time_kernel(mesh.values(), BETA, x) @ density
    sigma = Gf(mesh=mesh, data=values + 1e-4 * np.random.default_rng(0).normal(size=len(values)))
    result = solve(sigma, self_energy=True, moments=[HARTREE, SIGMA_WEIGHT])
    assert result.warnings == ()
    assert result(1j * OMEGA[0]) == pytest.approx(HARTREE + SIGMA_WEIGHT * GREEN(1j * OMEGA[:1])[0], abs=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_boson_of_either_convention_takes_its_f_sum(sign):
    omega, boson = matsubara(BETA, 100, "Boson"), gaussians([-1.5, 1.5], [0.4, 0.4], [-sign, sign])
    result = trusted(omega, noisy(boson(1j * omega), 3e-3), "Boson", moments=[0, 0, 3 * sign])
    assert (-(60.0**2) * result(60j)).real == pytest.approx(3 * sign, rel=0.01)


def test_the_molecule_solver_takes_moments():
    values = noisy(HARTREE + 2 / (1j * OMEGA - 1) + 2 / (1j * OMEGA + 2), 3e-3 * (1 + OMEGA**2))
    result = trusted(OMEGA, values, solver="molecule", self_energy=True, moments=[HARTREE, 4])
    assert weight_of(result) == pytest.approx(4, rel=0.003)


@pytest.mark.parametrize(
    ("moments", "cause"),
    [
        (np.zeros((2, 3, 3)), r"moments has shape \(2, 3, 3\)"),
        ([], "moments"),
        (1.0, "moments has shape"),
        ([0, np.nan], "moments"),
        ({"up": [0, 1]}, "moments"),
    ],
)
def test_malformed_moments_are_refused(moments, cause):
    with pytest.raises(InputError, match=cause):
        solve(Gf(mesh=MeshImFreq(BETA, "Fermion", len(OMEGA), True), data=GREEN(1j * OMEGA)), moments=moments)


def dense_sigma():
    omega, constant = matsubara(10, 200), np.array([[2.0, 0.5], [0.5, 1.5]])
    weights = projectors([1.0, 0.3], [-0.2, 1.1])
    values = constant + np.tensordot(1 / (1j * omega[:, None] - [-2 - 0j, 1.5]), weights, 1)
    return omega, noisy(values, 1e-4 * (1 + omega**2), seed=1000), constant, weights.sum(axis=0)


@pytest.mark.parametrize("is_cthybs", [False, True])
def test_the_data_chooses_between_the_forms_of_the_second_moment(is_cthybs):
    omega, values, constant, weight = dense_sigma()
    given = weight + is_cthybs * (constant @ constant - constant**2)
    result = trusted(omega, values, self_energy=True, moments=[constant, given], solver="molecule")
    np.testing.assert_allclose(result.residues.sum(axis=0), weight, atol=0.01)


def test_a_wrong_hartree_term_alone_is_left_out():
    omega, values, constant, weight = dense_sigma()
    result = solved(omega, values[:, 0, 0], self_energy=True, moments=[2.6, weight[0, 0].real], solver="molecule")
    (warning,) = result.warnings
    assert "Hartree term" in warning and "other spin" in warning and result.constant == pytest.approx(2, abs=0.01)
    assert result.diagnostics["total_weight"] == pytest.approx(weight[0, 0].real, rel=0.02)


def sigma_in_time(seed):
    tau = np.linspace(0, 10, 61)
    return tau, time_kernel(tau, 10, np.array([-1.0, 1.0])) @ [2, 2] + 1e-4 * np.random.default_rng(seed).normal(
        size=61
    )


def test_a_constant_in_the_moments_needs_a_self_energy_also_in_time():
    with pytest.warns(ContinuationWarning, match="self_energy=True"):
        assert "n_moments" not in solve_times(*sigma_in_time(0), 10, solver="molecule", moments=[2, 4]).diagnostics


def test_equivalent_blocks_with_other_moments_are_warned_of():
    gfs = [Gf(mesh=MeshImTime(10.0, "Fermion", 61), data=sigma_in_time(seed)[1]) for seed in (0, 1)]
    with pytest.warns(ContinuationWarning, match="the equivalent blocks differ: their moments"):
        blocks, moments = BlockGf(name_list=["up", "dn"], block_list=gfs), {"up": [1, 4], "dn": [3, 4]}
        solve(blocks, "molecule", self_energy=True, equivalent="all", moments=moments)
