"""The paper's first three steps, each against its closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra import matsubara, noisy, poles, projectors

from triqs_prony.solvers.paper import (
    MoleculeMap,
    QuasiparticleMap,
    fourier_coefficients,
    inverse_spline,
    molecule_interpolant,
    prony_poles,
    reciprocal_chebyshev_grid,
)
from triqs_prony.solvers.pencils import CirclePencil, PositivePencil, sampled_pencil

OMEGA = matsubara(100, 128)
A, B = OMEGA[[0, -1]]
CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)
LEVELS, WEIGHTS = np.array([-1, -0.1, 0.2, 1.5]), np.array([0.1, 0.2, 0.3, 0.4])[:, None, None]
OUTSIDE = np.array([-1.3 + 0.2j, 0.1 - 1.5j, 1.1 + 0.4j])


def coefficients_of(strengths, count):
    """Ĝ_k = -Σ_j T_j τ_j^-(k+1), for k from 1."""
    return -np.tensordot(OUTSIDE ** -np.arange(2.0, count + 2)[:, None], strengths, 1)


def test_the_grid_is_the_image_of_chebyshev_points():
    assert_allclose(reciprocal_chebyshev_grid(0.1, 4), [0.1, 0.2, -0.2, -0.1])
    grid = reciprocal_chebyshev_grid(0.1, 20)
    assert_allclose(np.sort(0.1 / grid), np.polynomial.chebyshev.chebpts2(20), atol=1e-15)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 3e-4), (1e-5, 1e-3)])
def test_the_molecule_interpolant_holds_on_the_whole_segment(noise, tolerance):
    green, z = poles(LEVELS, WEIGHTS), 1j * B * np.linspace(-1, 1, 2001)
    interpolant = molecule_interpolant(OMEGA, noisy(green(1j * OMEGA), noise), 0.1)
    assert_allclose(interpolant(z), green(z), rtol=0, atol=tolerance * np.abs(green(z)).max())


def test_the_cutoff_keeps_noise_out_of_the_interpolants_weights():
    noise = 1e-3
    weights = molecule_interpolant(OMEGA, noisy(poles(LEVELS, WEIGHTS)(1j * OMEGA), noise), 0.1).residues
    assert np.abs(weights).max() < noise / 1e-8


def test_the_spline_is_of_fifth_order_and_of_the_inverse():
    def green(z):
        return (1 / (z + 0.01j + z**5))[:, None, None]

    z = 1j * np.linspace(A, 0.8, 500)
    assert_allclose(inverse_spline(OMEGA[:14], green(1j * OMEGA[:14]))(z), green(z), rtol=1e-10)


@pytest.mark.parametrize(("unzipping", "start"), [(MoleculeMap(B, 0.1), -B), (QuasiparticleMap(A, B), A)])
def test_the_maps_open_the_segment_into_the_unit_circle(unzipping, start):
    segment = unzipping.to_z(CIRCLE)
    assert_allclose(segment.real, 0, atol=1e-12)
    assert_allclose([segment.imag.min(), segment.imag.max()], [start, B])
    z = np.random.default_rng(0).normal(size=(200, 2)) @ [3, 3j]
    assert np.all(np.abs(unzipping.to_t(z)) > 1)
    assert_allclose(unzipping.to_z(unzipping.to_t(z)), z, rtol=1e-10)


@pytest.mark.parametrize("gap", [0.5, 1e-3])
def test_fourier_coefficients_are_exact_however_small_the_gap(gap):
    unzipping = MoleculeMap(B, gap)
    coefficients = fourier_coefficients(poles([gap], [[[1.0]]]), unzipping, 12)[:, 0, 0]
    tau = 1j * -(gap / B + np.hypot(gap / B, 1))
    strength = 2 / (1j * B * (1 - tau**-2))  # the residue over dz/dt
    assert_allclose(coefficients, -strength * tau ** -np.arange(2.0, 14), rtol=1e-9)


def test_fourier_coefficients_of_a_quasiparticle_fall_as_powers_of_its_image():
    unzipping, pole = QuasiparticleMap(A, B), np.array([1 - 0.03j])
    coefficients = fourier_coefficients(poles(pole, [[[1.0]]]), unzipping, 12)[:, 0, 0]
    assert_allclose(coefficients[:-1] / coefficients[1:], unzipping.to_t(pole)[0], rtol=1e-10)


def test_prony_finds_the_poles_outside_the_circle():
    found = prony_poles(coefficients_of(np.array([1, 2j, -0.5]), 16), 8, 1e-12)
    assert_allclose(np.sort(found), OUTSIDE, rtol=1e-10)


@pytest.mark.parametrize(("noise", "count"), [(1e-9, 3), (1e-4, 2)])
def test_the_noise_sets_pronys_rank(noise, count):
    assert len(prony_poles(coefficients_of(np.array([1, 2j, 1e-6]), 16), 8, noise)) == count


def test_prony_finds_poles_that_only_some_elements_hold():
    found = prony_poles(coefficients_of(projectors([1, 0], [0, 1], [0, 0.5j]), 16), 8, 1e-12)
    assert_allclose(np.sort(found), OUTSIDE, rtol=1e-10)


def test_the_subspace_form_agrees_on_uneven_points():
    t = np.exp(2j * np.pi * np.sort(np.random.default_rng(0).random(80)))
    pencil = CirclePencil(t, 0.7 + poles(OUTSIDE, [[1], [2j], [-0.5]])(t), 8)
    assert_allclose(np.sort(pencil.poles(3)), OUTSIDE, rtol=1e-9)


def test_the_subspace_form_takes_points_inside_the_circle():
    t = CIRCLE * (0.97 + 0.02 * CIRCLE.real)
    pencil = CirclePencil(t, poles(OUTSIDE, [[1, 0], [2j, 1], [0, -0.5]])(t), 8)
    assert pencil.singular[3] < 1e-12 * pencil.singular[0]
    assert_allclose(np.sort(pencil.poles(3)), OUTSIDE, rtol=1e-9)


@pytest.mark.parametrize("width", [0, 0.1])
def test_the_block_pencils_give_poles_and_residues(width):
    z, residues = QuasiparticleMap(A, B).segment_points(24), projectors([1, 0], [1, 1j], [0.5, -1], [0, 1])
    at = LEVELS - 1j * width
    pencil = sampled_pencil(z, poles(at, residues)(z)) if width else PositivePencil(z, LEVELS, residues)
    found, vectors = pencil.terms(4)
    order = np.argsort(found.real)
    assert_allclose(found[order], at, atol=1e-9)
    assert_allclose(projectors(*vectors[order]), residues, atol=1e-9)
