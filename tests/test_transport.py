"""Models whose conductivities, quasi-particles and spin structure are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from spectra import noisy

from triqs_prony import BlockGf, ContinuationWarning, Gf, InputError, MeshImFreq, TightBinding, solve

pytestmark = pytest.mark.filterwarnings("error::triqs_prony.ContinuationWarning")

BETA = 20.0
MESH, OMEGA = MeshImFreq(BETA, "Fermion", 100, True), np.linspace(-2, 2, 9)
STEPS = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -0.25)


def scattering(z, rate=0.05):
    return rate * 3 / (z - 0.5 + 3j)


def continued(function, solver="quasiparticle", noise=0.0):
    return solve(Gf(mesh=MESH, data=noisy(function(MESH.values()), noise)), solver, self_energy=True)


def by_blocks(**functions):
    blocks = [Gf(mesh=MESH, data=each(MESH.values())[:, None, None]) for each in functions.values()]
    return solve(BlockGf(name_list=list(functions), block_list=blocks), "molecule", self_energy=True)


@pytest.fixture(scope="module")
def sigma():
    return continued(scattering)


def bubble(mu, photon=0.0, power=0):
    """Of the square lattice along x, for both spins, straight from the definition."""
    (kx, ky), (omega, step) = (
        np.indices((100, 100)).reshape(2, -1, 1) * np.pi / 50,
        np.linspace(-2, 1, 601, retstep=True),
    )
    a, b = (
        -(1 / (w + mu + (np.cos(kx) + np.cos(ky)) / 2 - scattering(w))).imag / np.pi for w in (omega, omega + photon)
    )
    window = (expit(-BETA * omega) - expit(-BETA * (omega + photon + 1e-7))) / (photon + 1e-7)
    return 2 * np.pi * step * np.mean(np.sin(kx) ** 2 / 4 * a * b, axis=0) @ (window * (BETA * omega) ** power)


def test_transport_is_the_bubble_in_physical_units(sigma):
    (k0, k1, k2), spectra = (
        (bubble(-0.3, power=n) for n in range(3)),
        sigma.on_lattice(TightBinding(STEPS, np.diag([3, 3, 8])), -0.3),
    )
    found, siemens_per_cm = spectra.transport(), 2.434135e-4 / 8e-8
    assert found.conductivity[0, 0] == pytest.approx(k0 * siemens_per_cm, 1e-3)
    assert_allclose(found.resistivity.diagonal(), [1e6 / (k0 * siemens_per_cm)] * 2 + [np.inf], rtol=1e-3)
    assert found.seebeck[1, 1] == pytest.approx(-86.1733 * k1 / k0, 2e-3) and found.seebeck[1, 1] < 0
    lorenz = found.thermal_conductivity[0, 0] / (100 * found.conductivity[0, 0] * 11604.5 / BETA)
    assert lorenz == pytest.approx(86.1733e-6**2 * (k2 / k0 - (k1 / k0) ** 2), 2e-3)
    optics = spectra.optical_conductivity([0.0, 0.1, 0.8])[:, 0, 0] / siemens_per_cm
    assert_allclose(optics, [bubble(-0.3, each) for each in (0.0, 0.1, 0.8)], rtol=0.01)


@settings(derandomize=True, deadline=None, max_examples=4)
@given(st.floats(-50, 50), st.floats(0, np.pi))
def test_transport_knows_no_zero_of_energy_and_turns_with_the_lattice(sigma, zero, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    cell = np.diag([3.0, 5.0, 8.0])
    plain, moved = (
        sigma.on_lattice(TightBinding(STEPS | {(0, 0): level}, units), level - 0.3, n_k=60).transport().conductivity
        for level, units in ((0.0, cell), (zero, cell @ turn.T))
    )
    assert_allclose(moved, turn @ plain @ turn.T, atol=1e-6 * plain.max())


def test_a_doubled_cell_conducts_as_the_simple_one(sigma):
    forward = np.array([[0, 0], [-0.5, 0]])
    doubled = TightBinding({(0,): forward + forward.T, (1,): forward, (-1,): forward.T}, [[2.0]])
    simple = sigma.on_lattice(TightBinding({(1,): -0.5, (-1,): -0.5}), 0.3).transport()
    # Both atoms count as lying at the origin of their cell, which costs a little where Σ spreads a state over the gap.
    assert sigma.on_lattice(doubled, 0.3, orbitals=[0, 1]).transport().resistivity[0, 0] == pytest.approx(
        simple.resistivity[0, 0], 0.02
    )
    assert simple.units["resistivity"] == "ħ a/e²"


def test_a_coarse_mesh_widens_the_interval_and_is_warned_of():
    sigma = continued(lambda z: scattering(z, 0.02), noise=1e-6)
    sigma.uncertainty()
    truth = sigma.on_lattice(TightBinding(STEPS), -0.3).transport().conductivity[0, 0]
    with pytest.warns(ContinuationWarning, match="k mesh is too coarse"):
        value, lower, upper = np.array(
            sigma.on_lattice(TightBinding(STEPS), -0.3, n_k=6).band.transport().conductivity
        )[:, 0, 0]
    assert abs(value / truth - 1) > 0.05 and lower < truth < upper


def test_transport_says_what_it_lacks(sigma):
    with pytest.raises(InputError, match="lacks the velocities"):
        sigma.on_lattice([0.0, 1.0]).transport()
    with pytest.raises(InputError, match="lacks a lifetime"):
        continued(lambda z: 0.3 + 0.5 / z, "molecule").on_lattice(TightBinding(STEPS)).transport()


def test_quasiparticles_of_a_sharp_sigma_are_the_levels_of_the_larger_hamiltonian():
    spectra = (
        continued(lambda z: 0.2 + 0.49 / (z - 1), "molecule").on_lattice(TightBinding(STEPS), 0.1).along("G X M", 8)
    )
    for h, found in zip(TightBinding(STEPS)(spectra.k).real.ravel(), spectra.quasiparticles(), strict=True):
        levels, states = np.linalg.eigh([[h + 0.1, 0.7], [0.7, 1]])
        order = np.argsort(-(states[0] ** 2))
        assert_allclose([each[:3] for each in found], np.transpose([levels, states[0] ** 2, [0, 0]])[order], atol=1e-6)


def test_a_spin_diagonal_sigma_acts_on_both_halves_of_a_hamiltonian_that_mixes_spins():
    sigma = by_blocks(up=lambda z: 0.5 / (z - 1), do=lambda z: 0.3 + 0.5 / (z + 1))
    h, z = np.array([[0.1, 0.4j], [-0.4j, 0.1]]), OMEGA + 0.2j
    spectra = sigma.on_lattice([h], orbitals={"up": [0], "do": [1]})
    inverse = z[:, None, None] * np.eye(2) - h - np.transpose([0.5 / (z - 1), 0.3 + 0.5 / (z + 1)])[:, None] * np.eye(2)
    assert_allclose(
        spectra.total(OMEGA, 0.2), -np.trace(np.linalg.inv(inverse), axis1=1, axis2=2).imag / np.pi, atol=1e-8
    )
    with pytest.warns(ContinuationWarning, match="seems to hold both spins"):
        sigma.on_lattice([np.kron([[0, 1j], [-1j, 0]], np.eye(2))], orbitals=range(4))


def test_an_antiferromagnet_has_the_spins_exchanged_on_its_second_site():
    sigma = by_blocks(up=lambda z: -0.4 + 0.1 / (z - 3), down=lambda z: 0.4 + 0.1 / (z + 3))
    sites = {"up": {"up": [0], "down": [1]}, "down": {"down": [0], "up": [1]}}
    found = sigma.on_lattice([[[0, 0.5], [0.5, 0]]], orbitals=sites).occupations()
    assert_allclose(found["up"], found["down"][::-1])
    assert found["up"][0] > 0.75 and sum(found["up"]) == pytest.approx(1)


def test_nambu_blocks_give_the_filling_and_the_density_of_states_of_bcs():
    data = np.array([[0, 0.3], [0.3, 0]]) + 1e-4 * np.eye(2) / MESH.values()[:, None, None]
    sigma, chain = (
        solve(Gf(mesh=MESH, data=data), "molecule", self_energy=True),
        TightBinding({(1,): -0.5, (-1,): -0.5}),
    )
    spectra = sigma.on_lattice(chain, 0.4, nambu=True)
    xi = -np.cos(np.linspace(0, np.pi, 4001)[1::2]) - 0.4
    energy, z = np.hypot(xi, 0.3), OMEGA[:, None] + 0.1j
    assert spectra.filling() == pytest.approx(np.mean(1 - xi / energy * np.tanh(BETA * energy / 2)), abs=1e-3)
    assert spectra.with_filling(spectra.filling()).mu == pytest.approx(0.4, abs=1e-6)
    assert_allclose(
        spectra.total(OMEGA, 0.1), -2 * np.mean((z + xi) / (z**2 - energy**2), axis=1).imag / np.pi, atol=2e-3
    )


@pytest.mark.parametrize("zero", [0.0, 100.0])
def test_the_filling_and_the_window_do_not_depend_on_the_zero_of_energy(zero):
    """The lower Hubbard band of an f¹ shell has a fourteenth of the weight, and all of the electrons."""
    sigma = continued(lambda z: z + 2 - 1 / (1 / 14 / (z + 2) + 13 / 14 / (z - 4)), "molecule")
    spectra = sigma.on_lattice(TightBinding({(0,): zero - 2, (1,): -0.1, (-1,): -0.1}), zero)
    assert spectra.filling() == pytest.approx(1 / 14, 0.01) and -3 < spectra.default_grid()[0].w_min < -2.05


def test_wannier90_gives_the_shifts_of_its_hoppings_and_its_cell(tmp_path):
    rows = [f"{r} 0 0 1 1 {t} 0" for r, t in ((-1, -0.5), (0, 0.0), (1, -0.5))]
    (tmp_path / "c_hr.dat").write_text("\n".join(["chain", "1", "3", "1 1 1", *rows]))
    shifts = "-1 0 0 1 1\n2\n0 0 0\n3 0 0\n0 0 0 1 1\n1\n0 0 0\n1 0 0 1 1\n2\n0 0 0\n-3 0 0\n"
    (tmp_path / "c_wsvec.dat").write_text("## written with use_ws_distance=.true.\n" + shifts)
    (tmp_path / "c.win").write_text("Begin Unit_Cell_Cart\nbohr\n2 0 0 ! a\n-1 2 0\n0 0 4.0d0\nEnd Unit_Cell_Cart\n")
    lattice = TightBinding.from_wannier90(tmp_path / "c_hr.dat")
    assert lattice([0.1]).item() == pytest.approx(-(np.cos(0.2 * np.pi) + np.cos(0.4 * np.pi)) / 2)
    assert_allclose(lattice.units, 0.52917721 * np.array([[2, 0, 0], [-1, 2, 0], [0, 0, 4]]))
    # A plane is drawn with the lengths and the angle of the reciprocal vectors.
    places = lattice.on_plane(4).places
    steps, reciprocal = 4 * np.array([places[1, 0], places[0, 1]]), 2 * np.pi * np.linalg.inv(lattice.units).T[:2]
    assert_allclose(steps @ steps.T, reciprocal @ reciprocal.T)
