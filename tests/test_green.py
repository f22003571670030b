import h5py
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from workflow_files import GRID, GRID_FLAGS, GreenModel, Z

from triqs_prony import InputError, load_result, read_gf
from triqs_prony.cli.main import main
from triqs_prony.core.model import PoleModel, occupation
from triqs_prony.workflows import continue_green

FLAGS = ["--solver", "molecule", *GRID_FLAGS]


@pytest.mark.parametrize("legacy", [False, True])
def test_spectrum_for_each_spin_and_k(tmp_path, legacy):
    model, output = GreenModel(), tmp_path / "out.h5"
    assert main(["green", *map(str, model.write(tmp_path, legacy)), "-o", str(output), *FLAGS]) == 0
    g_w, result = read_gf(output, "g_w"), load_result(output)
    with h5py.File(output) as file:
        spectrum = {name: node[()] for name, node in file["spectrum"].items()}
    for spin, k in np.ndindex(2, 2):
        key, exact = (("up", "down")[spin], str(k)), model.green(Z, spin, k)
        np.testing.assert_allclose(g_w[key].data, exact, atol=1e-4)
        np.testing.assert_allclose(result[key](Z), exact, atol=1e-4)
        np.testing.assert_allclose(spectrum["A"][spin, k], -np.einsum("wii->iw", exact).imag / np.pi, atol=1e-4)
    np.testing.assert_allclose(spectrum["k_weights"], [1 / 3, 2 / 3])
    np.testing.assert_allclose(spectrum["k_points"][:, 0], [0, 2 / 3])
    assert spectrum["electrons"] == pytest.approx(model.electrons_per_spin().sum(), abs=1e-6)
    assert (spectrum["mu"], spectrum["total_weight"]) == pytest.approx((0.25, 4), abs=1e-6)


@pytest.mark.parametrize(("n_atomic", "spin", "degeneracy"), [(2, "up", 2), (1, "ud", 1)])
def test_diagonal_of_restricted_and_spinor_runs(tmp_path, n_atomic, spin, degeneracy):
    model, output = GreenModel(n_spins=1), tmp_path / "out.h5"
    spectra = continue_green(
        *model.write(tmp_path, n_atomic=n_atomic), output, diagonal=True, solver="molecule", **GRID
    )
    exact = model.green(Z, 0, 1)[:, 0, 0]
    np.testing.assert_allclose(spectra.result[spin, "1_0"](Z), exact, atol=1e-4)
    with h5py.File(output) as file:
        np.testing.assert_allclose(file["spectrum/A"][0, 1, 0], -exact.imag / np.pi, atol=1e-4)
    expected = degeneracy * model.electrons_per_spin().sum()
    assert (spectra.electrons, spectra.electrons_from_tau) == pytest.approx((expected, expected), abs=1e-6)


def test_a_failed_k_point_is_nan_and_spoils_no_other(tmp_path):
    paths, output = GreenModel().write(tmp_path), tmp_path / "out.h5"
    with h5py.File(paths[0], "a") as file:
        file["iter7/G_tau/data"][5, 1, 0] = np.nan
    assert main(["green", *map(str, paths), "-o", str(output), *FLAGS]) == 1
    with h5py.File(output) as file:
        assert np.isnan(file["spectrum/A"][()]).any(axis=(2, 3)).tolist() == [[False, False], [True, False]]
        assert np.isnan(file["spectrum/electrons"][()])


def test_files_of_another_run_are_refused(tmp_path):
    sim, system, grid = GreenModel().write(tmp_path)
    with pytest.raises(InputError, match="sim.h5 in its place"):
        continue_green(system, sim, grid)
    with pytest.raises(InputError, match=r"choose among \[7\]"):
        continue_green(sim, system, grid, iteration=3)
    with pytest.raises(InputError, match="Green's own files"):
        continue_green(sim, system, grid, sim)
    with h5py.File(system, "a") as file:
        file["HF/S-k"][..., 0, 1, :] = file["HF/S-k"][..., 1, 0, :] = 0
    with pytest.raises(InputError, match="with this overlap"):
        continue_green(sim, system, grid)
    with h5py.File(grid, "a") as file:
        file["fermi/xgrid"][3] += 1e-3
    with pytest.raises(InputError, match="nodes"):
        continue_green(sim, system, grid)


def test_occupation_is_the_integral_with_the_fermi_function():
    model = PoleModel.decaying(np.array([-0.4 - 0.3j, 0.2 - 0.5j]), np.array([0.6 + 0.1j, 0.4 - 0.1j])[:, None, None])
    integral = quad(lambda w: expit(-7 * w) * model.spectrum(w)[0, 0].real, -np.inf, np.inf)[0]
    assert occupation(model, 7.0) == pytest.approx(integral, abs=1e-8)


def test_counts_of_a_real_gw_run_agree_with_its_tau_data(shared_data):
    spectra = continue_green(*(shared_data / "gw" / name for name in ("h2_sim.h5", "h2_input.h5", "ir_grid_1e4.h5")))
    assert len(spectra.result) == 12 and not spectra.result.warnings
    assert spectra.result["up", "3"].model is spectra.result["down", "3"].model
    assert (spectra.electrons_from_tau, spectra.total_weight_from_tau) == pytest.approx((2, 4), abs=1e-6)
    assert (spectra.electrons, spectra.total_weight) == pytest.approx((2, 4), abs=1e-4)


def as_chebyshev(grid, kind):
    """Green scales the transform of that kind of grid by β/2, and that of an IR grid by β/√2."""
    with h5py.File(grid, "a") as file:
        file["fermi/uwl"][...] *= np.sqrt(2)
        if kind:
            file["fermi/metadata/type"] = kind


@pytest.mark.parametrize("kind", ["chebyshev", None])
def test_a_chebyshev_grid_has_a_scale_of_its_own(tmp_path, kind):
    model = GreenModel()
    paths = model.write(tmp_path)
    as_chebyshev(paths[2], kind)
    spectra = continue_green(*paths, solver="molecule")
    np.testing.assert_allclose(spectra.result["up", "1"](Z), model.green(Z, 0, 1), atol=1e-4)


@pytest.mark.parametrize(("kind", "cause"), [("spline", "unknown kind 'spline'"), ("ir", "do not transform")])
def test_a_grid_of_an_unknown_or_a_wrong_kind_is_refused(tmp_path, kind, cause):
    paths = GreenModel().write(tmp_path)
    as_chebyshev(paths[2], kind)
    with pytest.raises(InputError, match=cause):
        continue_green(*paths)


def test_a_spectrum_that_breaks_the_sum_rule_is_set_aside(tmp_path, capsys):
    paths, output = GreenModel().write(tmp_path), tmp_path / "out.h5"
    assert main(["green", *map(str, paths), "-o", str(output), *FLAGS, "--max-poles", "1"]) == 1
    assert "breaks a sum rule" in capsys.readouterr().err and not output.exists()
    assert any("total weight" in text for text in load_result(tmp_path / "out.rejected.h5").warnings)


def test_a_band_is_written_beside_the_spectrum(tmp_path):
    paths, output = GreenModel(n_spins=1).write(tmp_path), tmp_path / "out.h5"
    assert main(["green", *map(str, paths), "-o", str(output), *FLAGS, "--uncertainty", "--diagonal"]) == 0
    with h5py.File(output) as file:
        lower, spectrum, upper = (file[f"spectrum/{name}"][()] for name in ("A_lower", "A", "A_upper"))
    assert np.all(lower <= spectrum + 1e-12) and np.all(spectrum <= upper + 1e-12) and np.any(lower < upper)
