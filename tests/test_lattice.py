"""A self-energy on its lattice: the sums against their definition, the bands, the output, and real runs."""

import warnings
from contextlib import nullcontext
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import find_peaks
from scipy.special import expit
from spectra import assert_causal, matsubara, noisy, projectors, semicircles, trusted

from triqs_prony import (
    BlockGf,
    ContinuationWarning,
    Gf,
    InputError,
    MeshBrZone,
    MeshImFreq,
    TightBinding,
    load_result,
    read_gf,
    solve,
    write_gf,
)

pytestmark = pytest.mark.filterwarnings("error::triqs_prony.ContinuationWarning")

MESH, OMEGA = MeshImFreq(10.0, "Fermion", 60, True), np.linspace(-3, 3, 13)
SQUARE = TightBinding(dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -0.25))
ANGLES = np.pi * np.arange(1, 401) / 401
BETHE = {"h": np.cos(ANGLES), "weights": np.sin(ANGLES) ** 2}
bethe = semicircles([0], [1], [1])


def sigma_gf(size=None, level=0.7, noise=0.0):
    """One level coupled to the orbitals, and a constant."""
    vector = np.array([0.8, 0.5j, -0.3])[: size or 1]
    values = noisy(0.4 * np.eye(len(vector)) + projectors(vector) / (MESH.values()[:, None, None] - level), noise)
    return Gf(mesh=MESH, data=values if size else values[:, 0, 0])


def continued(gf):
    return solve(gf, "molecule", self_energy=True)


def random_lattice(size, seed=0):
    rng, hoppings = np.random.default_rng(seed), {}
    for vector in ((1, 0, 0), (0, 1, 0), (1, 2, 0)):
        hopping = rng.normal(0, 0.3, (size, size, 2)) @ [1, 1j]
        hoppings |= {vector: hopping, tuple(-np.array(vector)): hopping.conj().T}
    return TightBinding(hoppings)


def by_definition(h, sigma, eta=0.3, mu=0.2):
    green = np.linalg.inv((OMEGA + 1j * eta + mu)[:, None, None] * np.eye(h.shape[-1]) - h[:, None] - sigma)
    return 1j * (green - green.conj().swapaxes(-1, -2)) / (2 * np.pi)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(2, 7), st.integers(0, 2**16))
def test_shells_among_uncorrelated_orbitals_follow_dysons_equation(size, seed):
    rng, sigma = np.random.default_rng(seed), continued(sigma_gf(2))
    h, weights = random_lattice(size, seed)(rng.random((9, 2))), rng.random(9)
    places, shift = rng.permutation(size)[: size // 2 * 2].reshape(-1, 2)[:2], np.diag([0.1, 0.3])
    whole = np.zeros((len(OMEGA), size, size), complex)
    for place in places:
        whole[:, place[:, None], place] = sigma(OMEGA + 0.3j) - shift
    spectra = sigma.on_lattice(h, 0.2, weights, shift, places)
    assert_allclose(spectra.spectral_function(OMEGA, 0.3), by_definition(h, whole), atol=1e-12)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the k mesh is too coarse")
        assert_allclose(spectra.local(OMEGA, 0.3), np.average(by_definition(h, whole), 0, weights), atol=1e-12)


def test_blocks_of_one_spin_share_a_lattice_if_they_fit_side_by_side():
    names, levels = ["up_1", "up_0", "down_0", "down_1"], [1.0, 0.5, -0.5, -1.0]
    sigma = continued(BlockGf(name_list=names, block_list=[sigma_gf(1, level) for level in levels]))
    h = random_lattice(2).on_mesh(4).hamiltonian
    own = np.stack([sigma[name](OMEGA + 0.3j)[:, 0, 0] for name in ("up_0", "up_1")], axis=1)[:, :, None] * np.eye(2)
    found = sigma.on_lattice(h, 0.2).spectral_function(OMEGA, 0.3)
    assert set(found) == {"up", "down"}
    assert_allclose(found["up"], by_definition(h, own), atol=1e-12)
    apart = sigma.on_lattice(np.linspace(-1, 1, 50)).local(OMEGA, 0.3)
    assert {name: each.shape for name, each in apart.items()} == dict.fromkeys(names, (13, 1, 1))
    added = sigma["up_0"].on_lattice(h, 0.2, orbitals=[0]).add(sigma["up_1"], [1])
    assert_allclose(added.spectral_function(OMEGA, 0.3), found["up"], atol=1e-12)


@pytest.mark.parametrize("beta", [10.0, 3000.0])
def test_the_filling_is_that_of_the_larger_hamiltonian_and_gives_back_mu(beta):
    energies, spectra = np.linspace(-1, 1, 31), continued(sigma_gf()).on_lattice(np.linspace(-1, 1, 31), 0.2)
    levels, vectors = np.linalg.eigh([[[each + 0.4 - 0.2, 0.8], [0.8, 0.7]] for each in energies])
    exact = np.mean(np.sum(vectors[:, 0] ** 2 * expit(-beta * levels), axis=1))
    with nullcontext() if beta == 10 else pytest.warns(ContinuationWarning, match="β looks wrong"):
        assert spectra.filling(beta) == pytest.approx(exact, abs=1e-6) == spectra.occupations(beta)
    if beta == 10:
        assert replace(spectra, mu=5).with_filling(exact).mu == pytest.approx(0.2, abs=1e-5)


def test_meshes_paths_and_planes_hold_the_same_hamiltonian():
    lattice = random_lattice(2)
    mesh, path = lattice.on_mesh(6), lattice.on_path([("A", (0, 0)), "X", (0.5, 0.25)], 30)
    for points in (mesh, path, lattice.on_plane(5, (0.1, 0, 0), ((1, 1, 0), (0, 1, 0)))):
        assert_allclose(points.hamiltonian, lattice(points.k), atol=1e-12)
    assert [name for _, name in path.ticks] == ["A", "X", "(0.5, 0.25, 0)"] and path.distances[-1] == pytest.approx(
        0.75
    )
    assert SQUARE([0.25, 0.5]).item() == pytest.approx(0.5)
    sigma, on_mesh = continued(sigma_gf(2)), Gf(mesh=MeshBrZone(np.eye(2), (6, 6)), data=mesh.hamiltonian)
    found, wanted = (sigma.on_lattice(h).along("G M", 7).spectral_function(OMEGA, 0.1) for h in (on_mesh, lattice))
    assert_allclose(found, wanted, atol=1e-10)


def wannier_text(lattice, degeneracy=2):
    rows = [
        f"{x} {y} {z} {i + 1} {j + 1} {degeneracy * matrix[i, j].real:.8f} {degeneracy * matrix[i, j].imag:.8f}"
        for (x, y, z), matrix in zip(lattice.vectors, lattice.matrices, strict=True)
        for j, i in np.ndindex(matrix.shape)
    ]
    head = ["written today", lattice.n_orbitals, len(lattice.vectors), f"{degeneracy} " * len(lattice.vectors)]
    return "\n".join(map(str, head + rows)) + "\n"


def test_wannier_hoppings_are_divided_by_their_degeneracy(tmp_path):
    (tmp_path / "a_hr.dat").write_text(wannier_text(random_lattice(3)))
    found = TightBinding.from_wannier90(tmp_path / "a_hr.dat")
    assert_allclose(found([0.1, 0.3]), random_lattice(3)([0.1, 0.3]), atol=1e-7)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-40], "header promises"),
        (lambda text: text.replace("2 2 2", "2 0 2", 1), "positive degeneracy"),
        (lambda text: text.replace("1 0 0 2 1", "1 0 0 1 1", 1), "each pair"),
        (lambda text: text.replace("\n1 0 0 1 1 ", "\n1 0 0 1 1 9", 1), "not Hermitian"),
        (lambda text: text.replace(".", "*", 1), "no intact"),
        (lambda text: "", "second and third"),
    ],
)
def test_a_damaged_wannier_file_is_refused(tmp_path, damage, cause):
    (tmp_path / "a_hr.dat").write_text(damage(wannier_text(random_lattice(2))))
    with pytest.raises(InputError, match=cause):
        TightBinding.from_wannier90(tmp_path / "a_hr.dat")


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda sigma: sigma.on_lattice(random_lattice(3)), "2 × 2, but it is to act on 3"),
        (lambda sigma: sigma.on_lattice(np.arange(8.0).reshape(2, 2, 2)), "not Hermitian"),
        (lambda sigma: TightBinding({(1,): 1.0}), "not Hermitian"),
        (lambda sigma: sigma.on_lattice({(1,): 1.0, (-1,): 1.0}), "give hoppings as TightBinding"),
        (lambda sigma: sigma.on_lattice(SQUARE), "give the Hamiltonian of this run"),
        (lambda sigma: sigma.on_lattice(random_lattice(3), orbitals=[1, 3]), "indices from 0 to 2"),
        (lambda sigma: sigma.on_lattice(random_lattice(3), orbitals=[1, 1]), "two self-energies"),
        (lambda sigma: sigma.on_lattice(random_lattice(2), weights=[1, 2]), "weights has shape"),
        (lambda sigma: sigma.on_lattice(random_lattice(2), double_counting=np.ones(3)), "double_counting has"),
        (lambda sigma: sigma.on_lattice(random_lattice(2)).with_filling(2.5), "between 0 and the 2"),
        (lambda sigma: sigma.on_lattice(random_lattice(2)).along("G K"), "give its coordinates"),
        (lambda sigma: sigma.on_lattice(random_lattice(2)).along().filling(), "does not fill the zone"),
        (lambda sigma: sigma.on_lattice(np.zeros((4, 2, 2))).fermi_surface(), "where its k-points lie"),
        (
            lambda sigma: solve(Gf(mesh=MESH, data=1 / MESH.values()), "molecule").on_lattice(SQUARE),
            "no fermionic self",
        ),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises(InputError, match=cause):
        action(continued(sigma_gf(2)))


def test_a_coarse_mesh_and_sharp_bands_are_warned_of():
    sigma = continued(sigma_gf())
    with pytest.warns(ContinuationWarning, match="k mesh is too coarse"):
        sigma.on_lattice(SQUARE, n_k=6).local(np.linspace(-2, 2, 400), 0.01)
    with pytest.warns(ContinuationWarning, match="give a positive eta"):
        sigma.on_lattice(SQUARE).along().spectral_function(OMEGA)


def test_each_cut_is_drawn_and_written(tmp_path):
    sigma = continued(sigma_gf(noise=1e-4))
    sigma.uncertainty(members=20)
    local, grid = sigma.on_lattice(SQUARE, n_k=40), {"window": (-3, 3), "n_w": 13, "eta": 0.2}
    for name, cut in {"local": local, "path": local.along(n_k=9), "plane": local.fermi_surface(6)}.items():
        wanted = cut.local(OMEGA, 0.2) if cut is local else cut.spectral_function(0 if name == "plane" else OMEGA, 0.2)
        write_gf(tmp_path / "out.h5", name, cut.to_gf(**grid))
        assert_allclose(-read_gf(tmp_path / "out.h5", name).data.imag.ravel() / np.pi, wanted.ravel(), atol=1e-12)
        cut.write_text(tmp_path / f"{name}.dat", **grid)
        columns = np.genfromtxt(tmp_path / f"{name}.dat", names=True)
        assert_allclose(columns["A"], wanted.ravel(), rtol=1e-6)
        assert ("A_upper" in columns.dtype.names) == (cut is local)
        ax = cut.plot(Figure().add_subplot(), **grid)
        drawn = ax.lines[0].get_ydata() if cut is local else ax.collections[0].get_array()
        assert_allclose(np.sort(np.ravel(drawn)), np.sort(wanted.ravel()))


def test_the_command_goes_from_files_to_the_three_figures(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("triqs_prony.cli.outputs.DOTS_PER_INCH", 20)
    (tmp_path / "a_hr.dat").write_text(wannier_text(SQUARE))
    sigma = continued(sigma_gf())
    sigma.save("sigma.h5")
    start = [
        "lattice",
        "sigma.h5",
        "--hr",
        "a_hr.dat",
        "--n-k",
        "30",
        "--window",
        "-3",
        "3",
        "--n-w",
        "13",
        "--eta",
        "0.3",
    ]
    status, report, _ = command(
        *start,
        *["--filling", "0.4", "--path", "G", "X", "A=0.5,0.2", "--plot", "a.png", "-o", "a.h5", "--text", "a.dat"],
    )
    spectra = sigma.on_lattice(SQUARE, n_k=30).with_filling(0.4)
    assert status == 0 and f"mu = {spectra.mu:.6g}" in report and "filling: 0.4" in report
    assert_allclose(-read_gf("a.h5", "g_local").data.imag / np.pi, spectra.local(OMEGA, 0.3), atol=1e-7)
    assert {path.name for path in tmp_path.glob("a*")} >= {"a.png", "a_path.dat", "a_local.dat", "a_plane.dat"}
    status, _, complaint = command(*start, "--mu", 0, "--orbitals", 3)
    assert status == 2 and "indices from 0 to 0" in complaint


def raw_insulator(shift=0.0, size=None):
    """Σ of a Mott insulator on the Bethe lattice, from a noisy G, and its true G."""

    def green(z):
        return (bethe(z + shift - 1.9) + bethe(z + shift + 1.9)) / 2

    z = 1j * matsubara(30, 300)
    values = z + shift - green(z) / 4 - 1 / noisy(green(z), 1e-3, seed=1000)
    if size:  # beside a metallic orbital, in a rotated basis
        turn, metal = (
            np.array([[0.8, 0.6], [-0.6, 0.8]]),
            noisy(semicircles([0], [2], [0.5])(z), 1e-3 * (1 - z.imag**2)),
        )
        values = turn @ (np.stack([values, metal], axis=1)[:, :, None] * np.eye(2)) @ turn.T
    return trusted(z.imag, values, self_energy=True), green


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_mott_insulator_keeps_two_smooth_hubbard_bands_and_its_gap(shift):
    (sigma, green), omega = raw_insulator(shift), np.linspace(-5, 5, 501)
    found, true = sigma.on_lattice(mu=shift, **BETHE).local(omega, 0.02), -green(omega + 0.02j).imag / np.pi
    assert len(find_peaks(found, prominence=0.03)[0]) == 2 and np.abs(found - true).sum() < 0.22 * true.sum()
    assert not shift or sigma.observables()["scattering_rate"] < 0.02
    assert_causal(sigma)


def test_an_insulating_orbital_of_a_matrix_does_too():
    (sigma, green), omega = raw_insulator(size=2), np.linspace(-5, 5, 501)
    local = sigma.on_lattice(BETHE["h"][:, None, None] * np.eye(2), weights=BETHE["weights"]).local(omega, 0.02)
    found, true = ([0.8, -0.6] @ local @ [0.8, -0.6]).real, -green(omega + 0.02j).imag / np.pi
    assert np.abs(found - true).sum() < 0.25 * true.sum()


def test_members_are_causal_and_carry_the_band_to_the_lattice_after_loading(tmp_path):
    (sigma, green), omega = raw_insulator(), np.linspace(-3, 3, 61)
    sigma.uncertainty([0.0], 0.1)
    sigma.save(tmp_path / "sigma.h5")
    loaded = load_result(tmp_path / "sigma.h5")
    fine = np.linspace(-20, 20, 4001) + 1e-4j
    assert all(member(fine).imag.max() < 0 for member in loaded.band.members)
    _, lower, upper = loaded.on_lattice(**BETHE).band.local(omega, 0.1)
    true = -green(omega + 0.1j).imag / np.pi
    assert np.mean((lower <= true) & (true <= upper)) > 0.75 and lower.min() > 0 and np.sum(upper - lower) < true.sum()
    value, low, high = loaded.on_lattice(**BETHE).band.filling()
    assert low < 0.5 < high < low + 0.02


def test_the_members_of_a_matrix_are_causal_and_fit_the_data():
    omega, green = (
        matsubara(20, 80),
        semicircles([-1, 0.2, 1], [0.9, 0.5, 1.2], projectors([0.7, 0.2], [0.3, 0.8j], [0.6, -0.5])),
    )
    result = trusted(omega, noisy(green(1j * omega + 0.2j), 1e-4))

    def misfit(member):
        assert_causal(member)
        return np.mean(np.abs(member(1j * omega) - result(1j * omega)) ** 2) / 1e-8

    assert 0 < result.uncertainty([0.0], 0.1, members=6, level=0.7).propagate(misfit).upper < 0.5


def test_independent_blocks_add_their_errors_in_squares_and_equal_ones_linearly():
    def width(first, second):
        gfs = [Gf(mesh=MESH, data=noisy(sigma_gf().data, 1e-3, seed)) for seed in (first, second)]
        band = continued(BlockGf(name_list=["a", "b"], block_list=gfs)).uncertainty([0.0], 0.1, members=100)
        one, both = band.propagate(lambda m: {"one": m(1j)["a"].imag, "both": sum(m(1j).values()).imag}).values()
        return (both.upper - both.lower) / (one.upper - one.lower)

    assert width(1, 1) == pytest.approx(2) and width(1, 2) == pytest.approx(2**0.5, rel=0.2)


def test_a_real_insulator_gives_back_its_g_and_a_wrong_mu_is_noticed(shared_data):
    path = shared_data / "dmft" / "square_mott_b40.h5"
    sigma, green = solve(read_gf(path, "Sigma_iw")["up"], self_energy=True), solve(read_gf(path, "G_tau")["up"])
    sigma.uncertainty([0.0], 0.1), green.uncertainty([0.0], 0.1)
    assert sigma.on_lattice(SQUARE, 1.75).local(np.linspace(-4, 4, 201)).max() == pytest.approx(0.32, abs=0.06)
    assert sigma.on_lattice(SQUARE, 1.75, n_k=60).compare(green) < 0.01
    with pytest.warns(ContinuationWarning, match="the two routes to the local spectrum disagree"):
        sigma.on_lattice(SQUARE, 2.75, n_k=60).compare(green)


def test_a_small_error_of_mu_shows_in_the_electrons():
    sigma = continued(sigma_gf())
    z = MESH.values()
    green = solve(Gf(mesh=MESH, data=noisy(bethe(z - sigma(z)), 1e-3)))
    assert sigma.on_lattice(mu=0, **BETHE).compare(green) < 0.02
    with pytest.warns(ContinuationWarning, match="they differ"):
        sigma.on_lattice(mu=0.1, **BETHE).compare(green)


@pytest.mark.parametrize(("u", "j"), [(12, 1.2), (5, 0)])
def test_the_two_band_runs_give_back_their_g_on_the_bethe_lattice(shared_data, u, j):
    path = shared_data / "dmft" / f"two_band_half-U{u:.2f}-J{j:.2f}.h5"
    sigma, green = solve(read_gf(path, "Sigma-9")["down-0"], self_energy=True), solve(read_gf(path, "G-9")["down-0"])
    spectra, omega = sigma.on_lattice(2 * BETHE["h"], 1.5 * u - 2.5 * j, BETHE["weights"]), np.linspace(-12, 12, 241)
    direct = green.spectral_function(omega, 0.3)
    assert np.abs(spectra.local(omega, 0.3) - direct).sum() < 0.3 * direct.real.sum()


def test_the_bands_of_srvo3_are_those_that_solid_dmft_stored(shared_data):
    lattice = TightBinding.from_wannier90(shared_data / "dmft" / "svo_hr.dat")
    with h5py.File(shared_data / "dmft" / "solid_dmft_svo_bands.h5") as file:
        k, stored = file["dft_input/kpts"][()], file["dft_input/hopping"][()][:, 0] @ [1, 1j]
    # The archive is from another DFT run of the same crystal, with its own zero of energy and 1% more bandwidth.
    found, stored = ((each - each.mean()) / each.std() for each in np.linalg.eigvalsh([lattice(k), stored]))
    assert_allclose(found, stored, atol=0.03)


def test_srvo3_along_a_path_is_what_the_plotter_of_solid_dmft_computes(shared_data):
    lattice, last = TightBinding.from_wannier90(shared_data / "dmft" / "svo_hr.dat"), "DMFT_results/last_iter/"
    path = shared_data / "dmft" / "solid_dmft_svo_hubbardI.h5"
    sigma, stored = continued(read_gf(path, last + "Sigma_freq_0")), read_gf(path, last + "Sigma_Refreq_0")
    cut = sigma.on_lattice(lattice, 12.3958).along("G X M G", 12)
    omega, own = stored["up_0"].mesh.values()[::20], stored["up_0"].data[::20] * np.eye(3)
    inverse = (omega + 12.3958)[:, None, None] * np.eye(3) - own - lattice(cut.k)[:, None]  # its Σ holds -iη
    wanted = -np.trace(np.linalg.inv(inverse), axis1=2, axis2=3).imag / np.pi
    assert_allclose(np.trace(cut.spectral_function(omega, 0.05)["up"], axis1=2, axis2=3), wanted, atol=1e-3)


def test_the_g_of_a_real_insulator_is_not_called_acausal(shared_data):
    assert not solve(read_gf(shared_data / "dmft" / "two_band_half-U12.00-J1.20.h5", "G-9")["down-0"]).warnings
