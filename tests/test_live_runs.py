"""Short real runs of triqs_cthyb and triqs_tprf, continued as they come."""

import re
import textwrap

import numpy as np
import pytest
from sample_gfs import TESTS, live_module

from triqs_prony import solve

triqs = live_module("triqs.gf")

BETA, U, LEVEL, BATH, HOPPING = 10.0, 2.0, -0.7, 0.3, 0.6


@pytest.fixture(scope="module")
def impurity():
    """The solver after a run with one bath site, and the exact G of that model."""
    operators, atom_diag = live_module("triqs.operators"), live_module("triqs.atom_diag")
    c, c_dag, n, spins = operators.c, operators.c_dag, operators.n, ("up", "down")
    solver = live_module("triqs_cthyb").Solver(beta=BETA, gf_struct=[(spin, 1) for spin in spins], n_iw=200, n_tau=2001)
    solver.G0_iw << triqs.inverse(triqs.iOmega_n - LEVEL - HOPPING**2 * triqs.inverse(triqs.iOmega_n - BATH))
    h_int = U * n("up", 0) * n("down", 0)
    cycles = {"n_cycles": 200_000, "length_cycle": 20, "n_warmup_cycles": 2000, "random_seed": 1, "verbosity": 0}
    solver.solve(h_int=h_int, measure_density_matrix=True, use_norm_as_weight=True, **cycles)
    h = h_int + sum(
        LEVEL * n(s, 0) + BATH * n(s, 1) + HOPPING * (c_dag(s, 0) * c(s, 1) + c_dag(s, 1) * c(s, 0)) for s in spins
    )
    atom = atom_diag.AtomDiag(h, [(spin, site) for spin in spins for site in (0, 1)])
    exact = atom_diag.atomic_g_iw(atom, BETA, [(spin, 2) for spin in spins], 200)["up"]
    return solver, exact


def test_g_tau_of_cthyb_gives_the_exact_occupation_and_function(impurity):
    solver, exact = impurity
    result = solve(solver.G_tau, equivalent="all")
    assert result.observables()["up"]["occupation"][0] == pytest.approx(exact.density()[0, 0].real, abs=0.01)
    z = 1j * np.pi / BETA * np.arange(1, 40, 2)
    np.testing.assert_allclose(result["up"](z)[:, 0, 0], exact.data[200:220, 0, 0], atol=0.02)
    g_w = result.to_gf()
    assert isinstance(g_w, triqs.BlockGf) and g_w["up"].data.imag.max() <= 0


def test_the_raw_sigma_of_cthyb_with_its_moments(impurity):
    solver, exact = impurity
    result = solve(solver.Sigma_iw, self_energy=True, moments=solver.Sigma_moments, equivalent="all")
    z = 1j * np.pi / BETA * np.arange(1, 400, 2)
    sigma = z - LEVEL - HOPPING**2 / (z - BATH) - 1 / exact.data[200:, 0, 0]
    assert np.abs(solver.Sigma_iw["up"].data[200:, 0, 0] - sigma).max() > 1  # its tail is noise
    np.testing.assert_allclose(result["up"](z)[:, 0, 0], sigma, atol=0.05)


@pytest.mark.filterwarnings("ignore:the fit misses the data")
def test_the_exact_lindhard_function_of_two_orbitals_is_followed_or_the_miss_is_stated():
    step = np.array([[0, -0.5], [0, 0]])
    hoppings = {(0,): np.array([[0.2, -0.3], [-0.3, 0.2]]), (1,): step, (-1,): step.T}
    chain = live_module("triqs.lattice.tight_binding").TBLattice([(1, 0, 0)], hoppings, [(0, 0, 0)] * 2)
    e_k, mesh = chain.fourier(chain.get_kmesh((32, 1, 1))), triqs.MeshImFreq(5.0, "Boson", 60)
    chi = live_module("triqs_tprf.lattice").lindhard_chi00(e_k, mesh, 0.0)
    result = solve(chi, k_points=[10])[10]
    miss = np.abs(result(2j * np.pi / 5 * np.arange(60)) - chi.data[59:, 10]).max()
    assert miss < 3e-4 and (miss < 1e-4 or result.warnings[0].startswith("the fit misses the data"))


@pytest.mark.filterwarnings("ignore::triqs_prony.ContinuationWarning")
def test_the_manual_s_susceptibility_of_tprf_is_lindhard_s(tmp_path, monkeypatch):
    live_module("triqs_tprf.lattice")
    monkeypatch.chdir(tmp_path)
    page = (TESTS.parent / "doc" / "k_mesh.rst").read_text(encoding="utf-8")
    (code,) = [each for each in re.findall(r"python\n\n((?: {3}.*\n|\n)+)", page) if "triqs_tprf" in each]
    exec(textwrap.dedent(code), names := {})
    k, z = np.pi / 4 * np.arange(8), np.linspace(0, 8, 81) + 0.5j
    energy = 0.3 - 2 * (np.cos(k)[:, None] + np.cos(k))
    for q in (1, 0), (4, 2), (3, 3), (4, 4):
        gap, change = ((np.roll(each, q, (0, 1)) - each).ravel() for each in (energy, -1 / (1 + np.exp(5 * energy))))
        exact = (1 / (gap - z[:, None]) @ change / 64).imag
        found = names["result"][q].im_chi(z.real, eta=0.5).ravel().real
        # Nesting puts levels closer to zero than the data resolves.
        assert np.abs(found - exact).sum() < (0.2 if q == (4, 4) else 0.1) * exact.sum()
