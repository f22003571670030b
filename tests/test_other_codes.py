"""The text files of ALF, EPW and MQEM, grids from zero frequency, and times without their ends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sample_gfs import RESIDUES, levels
from spectra import matsubara, noisy, poles, solved, time_kernel, trusted
from text_files import rows, save

from triqs_prony import ContinuationWarning, InputError, load_result, solve_text, solve_times

TAU = np.linspace(0, 10, 41)
EVEN = np.cosh(TAU - 5) / np.cosh(5) / 2


def alf(channel, values=EVEN, count=41, covariance=False):
    """Levels at ±1, with noise that neighbours share if there is a `covariance`."""
    matrix = 1e-10 * (np.exp(-np.abs(TAU[:count, None] - TAU[:count])) if covariance else np.eye(count))
    noise = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=count)
    text = f"{count:11}{200:11}{10.0:26.17E}{1:11} {channel}\n" + rows(TAU[:count], values[:count] + noise, 1e-5)
    return text + rows(matrix.ravel()) * covariance


@pytest.mark.parametrize("covariance", [False, True])
@pytest.mark.parametrize(
    ("channel", "count", "statistic"),
    [("P", 41, "Fermion"), ("", 41, "Fermion"), ("P_PH", 21, "Fermion"), ("PP", 41, "Boson")]
    + [("P_P", 21, "Fermion")]
    + [(channel, 21, "Boson") for channel in ("PH", "ph_c", "PH_", "")],
)
def test_each_channel_of_alf(tmp_path, channel, count, statistic, covariance):
    result = solve_text(save(tmp_path, alf(channel, count=count, covariance=covariance)), solver="molecule")
    assert result.statistic == statistic and not result.warnings
    assert result.diagnostics.get("covariance_given", False) == covariance
    assert_allclose(np.sort(result.poles.real), [-1, 1], atol=1e-3)
    assert_allclose(np.abs(result.residues), 0.5 * (1 if statistic == "Fermion" else np.tanh(5)), atol=1e-3)


def test_the_header_of_three_numbers_of_an_early_alf(tmp_path):
    result = solve_text(save(tmp_path, "  41  200  10.000000\n" + alf("").partition("\n")[2]), solver="molecule")
    assert result.statistic == "Fermion"
    assert_allclose(np.sort(result.poles.real), [-1, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("text", "keywords", "cause"),
    [
        (alf("T0"), {}, "projective"),
        (alf("", 0.7 * EVEN), {}, "give --statistic"),
        (alf("P"), {"beta": 20}, "header gives β = 10"),
        (alf("PH", count=21), {"statistic": "Fermion"}, "that of a Boson"),
        ("".join(alf("P").splitlines(True)[:-3]), {}, "41 times, but 38"),
        ("".join(alf("P", covariance=True).splitlines(True)[:-3]), {}, "1678 entries"),
        (rows(TAU, EVEN, 1e-4), {"format": "alf"}, "does not start with"),
    ],
)
def test_what_is_wrong_with_a_file_of_alf(tmp_path, text, keywords, cause):
    with pytest.raises(InputError, match=cause):
        solve_text(save(tmp_path, text), **keywords)


@pytest.mark.parametrize("header", ["w Znorm(w) Delta(w) NZnorm(w)", "w [eV]  znorm(w)  delta(w) [eV]"])
def test_the_gap_function_of_epw(tmp_path, header):
    omega, others = matsubara(4000, 150), [2.0] * ("NZ" in header)
    path = save(tmp_path, f"{header}\n" + rows(omega, 2.0, 5e-3 / (1 + (omega / 0.02) ** 2) - 5e-4, *others))
    solve_text(path).save(tmp_path / "out.h5")
    result = load_result(tmp_path / "out.h5")
    gap = result.observables()["gap"]
    assert gap == pytest.approx(5e-3 / (1 - (gap / 0.02) ** 2) - 5e-4, rel=1e-3) and gap > 4.7e-3
    assert f"{1e3 * gap:.2f} meV" in str(result) and not result.warnings


def test_the_gap_of_sharp_levels_is_doubted(tmp_path):
    omega = matsubara(4000, 40)
    path = save(tmp_path, "w znorm(w) delta(w)\n" + rows(omega, 2.0, 5e-3 / (1 + (omega / 0.02) ** 2)))
    with pytest.warns(ContinuationWarning, match="the gap is unsure"):
        solve_text(path, solver="molecule")


def test_a_text_file_without_its_first_and_last_times(tmp_path):
    path = save(tmp_path, rows(TAU[3:-3], EVEN[3:-3]))
    with pytest.warns(ContinuationWarning, match="high energies"):
        result = solve_text(path, beta=10, statistic="Boson", solver="molecule")
    assert_allclose(np.sort(result.poles.real), [-1, 1], atol=1e-4)


def test_a_fermion_that_is_cut_where_its_ends_are_equal_confirms_no_beta(tmp_path):
    tau = np.linspace(0, 10 - np.log(0.6 / 0.4), 97)
    path = save(tmp_path, rows(tau, time_kernel(tau, 10, np.array([-1, 1.5])) @ [0.6, 0.4]))
    with pytest.warns(ContinuationWarning, match="β assumed"):
        solve_text(path, statistic="Fermion", solver="molecule")


def test_the_anisotropic_file_of_epw_is_named(tmp_path):
    text = "# w [eV]  Enk-Ef [eV]  znorm(w)  delta(w) [eV]\n" + rows(matsubara(4000, 20), 0.1, 2.0, 1e-3)
    with pytest.raises(InputError, match="imag_aniso"):
        solve_text(save(tmp_path, text))


def test_the_gap_of_niobium(shared_data):
    result = solve_text(shared_data / "text" / "nb.imag_iso_003.00")
    assert "1.50 meV" in str(result) and not result.warnings


def matrix_rows(first=0, axis=None):
    omega = matsubara(10, 40)
    (n, i, j), values = np.indices((40, 2, 2)).reshape(3, -1), levels(1j * omega, residues=RESIDUES).ravel()
    return rows(n if axis is None else omega[n], i + first, j + first, values.real, values.imag).splitlines(True)


@pytest.mark.parametrize(
    ("lines", "keywords"),
    [(matrix_rows(), {"beta": 10}), (matrix_rows(1)[::-1], {"beta": 10}), (matrix_rows(0, "ω"), {})],
)
def test_a_matrix_as_rows(tmp_path, lines, keywords):
    result = solve_text(save(tmp_path, "".join(lines)), solver="molecule", **keywords)
    assert_allclose(result.residues[np.argsort(result.poles.real)], RESIDUES, atol=1e-6)


@pytest.mark.parametrize(
    ("lines", "keywords", "cause"),
    [
        (matrix_rows(), {}, "give --beta"),
        (matrix_rows()[:-1], {"beta": 10}, "element 1 1 has 0 rows at 39"),
        (matrix_rows() + matrix_rows()[1:2], {"beta": 10}, "element 0 1 has 2 rows at 0"),
    ],
)
def test_what_is_wrong_with_rows_of_a_matrix(tmp_path, lines, keywords, cause):
    with pytest.raises(InputError, match=cause):
        solve_text(save(tmp_path, "".join(lines)), **keywords)


@pytest.mark.parametrize(
    "omega", [np.r_[0, np.geomspace(0.01, 50, 60)], np.linspace(0, 20, 101), np.linspace(-9, 9, 181)]
)
def test_a_grid_from_zero_frequency(tmp_path, omega):
    values = poles([-1, 1.5], [0.25, 0.75])(1j * omega)
    path = save(tmp_path, rows(omega, values.real, values.imag))
    text = solve_text(path, statistic="Fermion", solver="molecule")
    # On a logarithmic grid, most points lie where Re and Im could stand for each other.
    assert [each.split(":")[0] for each in text.warnings] == ["order of columns assumed"] * int(omega[1] == 0.01)
    for result in trusted(omega, values, solver="molecule"), text:
        assert_allclose(np.sort(result.poles.real), [-1, 1.5], atol=1e-6)
        with pytest.warns(ContinuationWarning, match="β is unknown"):
            assert np.isnan(result.observables()["occupation"])
        assert result.observables(np.inf)["occupation"] == pytest.approx(0.25)


def test_z_at_zero_temperature():
    omega = np.r_[0, np.geomspace(0.01, 50, 60)]
    result = trusted(omega, 0.3 + poles([-1, 1.5], [0.1, 0.2])(1j * omega), self_energy=True)
    assert result.observables()["z"] == pytest.approx(1 / (1 + 0.1 + 0.2 / 1.5**2), rel=1e-4)


def test_a_boson_without_its_statistic_is_still_refused():
    nu = matsubara(10, 50, "Boson")
    with pytest.raises(InputError, match="give statistic='Boson'"):
        solved(nu, noisy(-2 / (nu**2 + 1), 1e-5))


@pytest.mark.parametrize("solver", ["molecule", "quasiparticle"])
@pytest.mark.parametrize(("statistic", "tau"), [("Boson", np.arange(5.0, 60)), ("Fermion", np.arange(4.0, 65))])
def test_times_without_their_ends(solver, statistic, tau):
    values = -time_kernel(tau, 64, np.array([0.3, 1, -0.3, -1])) @ [0.05, 0.03, 0.05, 0.03]
    values *= 1 + 1e-4 * np.random.default_rng(0).normal(size=len(tau))
    with pytest.warns(ContinuationWarning, match="high energies") as caught:
        result = solve_times(tau, values, 64, statistic, solver)
    assert not any("--beta" in str(each.message) for each in caught)
    omega = np.linspace(0.1, 0.6, 501)
    assert omega[np.abs(result.spectral_function(omega, 0.02)).argmax()] == pytest.approx(0.3, abs=0.005)
