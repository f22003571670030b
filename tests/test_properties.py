"""What must hold for every spectrum: causality, covariance, and exact poles from exact data."""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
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

OMEGA = matsubara(20, 60)
SHAPES = {
    "levels": lambda at, widths, weights: poles(at, weights),
    "lorentzians": lambda at, widths, weights: poles(at - 0.5j * widths, weights),
    "gaussians": gaussians,
    "semicircles": semicircles,
}
# The fits are iterated to a fraction of the noise, so two that differ by round-off agree to about this.
SAME_SPECTRUM = 5e-3
seeds = st.integers(0, 2**16)


def examples(count):
    # Shrinking a seed explains nothing, and takes minutes.
    return settings(max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate])


def random_peaks(seed, count, size):
    """Centres at least 0.5 apart, widths, and complex weights of rank one."""
    random = np.random.default_rng(seed)
    at = np.cumsum(random.uniform(0.5, 1.2, count)) - random.uniform(0.3, 0.7) * count
    vectors = random.uniform(0.4, 1, (count, size)) * np.exp(2j * np.pi * random.random((count, size)))
    return at, random.uniform(0.2, 0.7, count), projectors(*vectors)


@st.composite
def problems(draw, sizes=(1, 1, 2)):
    """Noisy values of shape (N, n, n), and the keywords that suit them."""
    seed, size, self_energy = draw(seeds), draw(st.sampled_from(sizes)), draw(st.booleans())
    # Band edges in a matrix take a hundred poles, and seconds.
    shape = draw(st.sampled_from([name for name in SHAPES if size == 1 or name != "semicircles"]))
    green = SHAPES[shape](*random_peaks(seed, draw(st.integers(size, 4)), size))
    values = noisy(green(1j * OMEGA) + 1.5 * self_energy * np.eye(size), 10 ** draw(st.floats(-6, -3)), seed)
    return values, {"solver": "molecule" if shape == "levels" else "quasiparticle", "self_energy": self_energy}


@examples(16)
@given(problems(), st.sampled_from(["molecule", "quasiparticle"]), st.sampled_from([0, 1e-3, 0.05]), seeds)
def test_the_answer_is_causal_even_if_the_data_is_not(problem, solver, flaw, seed):
    values, keywords = problem
    negative = poles(random_peaks(seed, 1, 1)[0] - 0.1j, [-flaw * np.eye(values.shape[1])])
    assert_causal(solved(OMEGA, values + negative(1j * OMEGA), **keywords | {"solver": solver}))


@examples(10)
@given(problems(), st.floats(-9, 9), st.floats(-9, 9))
def test_the_answer_scales_with_the_units(problem, energy_exponent, value_exponent):
    (values, keywords), energy, amplitude = problem, 10**energy_exponent, 10**value_exponent
    plain, scaled = solved(OMEGA, values, **keywords), solved(energy * OMEGA, amplitude * values, **keywords)
    assert l1_error(lambda z: scaled(energy * z) / amplitude, plain) < SAME_SPECTRUM
    assert_allclose(scaled.constant / amplitude, plain.constant, atol=1e-4)


@examples(6)
@given(problems(sizes=(2, 2, 3)), seeds)
def test_the_answer_rotates_with_the_basis(problem, seed):
    values, keywords = problem
    u = unitary(values.shape[1], seed)
    plain, rotated = solved(OMEGA, values, **keywords), solved(OMEGA, u @ values @ u.conj().T, **keywords)
    assert l1_error(lambda z: u.conj().T @ rotated(z) @ u, plain) < SAME_SPECTRUM
    assert_allclose(u.conj().T @ rotated.constant @ u, plain.constant, atol=1e-4)


@examples(10)
@given(problems())
def test_particles_and_holes_swap(problem):
    values, keywords = problem
    plain, mirrored = solved(OMEGA, values, **keywords), solved(OMEGA, -values.conj(), **keywords)
    assert l1_error(lambda z: -mirrored(-z.conj()).conj(), plain) < SAME_SPECTRUM


@examples(20)
@given(seeds, st.integers(1, 4), st.integers(1, 3), st.sampled_from(["molecule", "quasiparticle"]))
def test_exact_data_gives_the_exact_poles(seed, count, size, solver):
    at, widths, residues = random_peaks(seed, count, size)
    at = at - 0.5j * widths * (solver == "quasiparticle")
    result = trusted(OMEGA, poles(at, residues)(1j * OMEGA), solver=solver)
    assert_allclose(result.poles, at, atol=1e-6)
    assert_allclose(result.residues, residues, atol=1e-6)


@examples(6)
@given(problems())
def test_the_same_input_gives_the_same_answer(problem):
    values, keywords = problem
    first = solved(OMEGA, values.copy(), **keywords)
    second = solved(OMEGA, values.copy(), **keywords)
    assert_array_equal(first.poles, second.poles)
    assert_array_equal(first.residues, second.residues)
    assert first.diagnostics == second.diagnostics
