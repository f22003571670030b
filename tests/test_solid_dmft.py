import warnings

import h5py
import numpy as np
import pytest
from workflow_files import GRID, GRID_FLAGS, Z, contents, shells, write_solid_dmft

from triqs_prony import ContinuationWarning, InputError, load_result, read_gf
from triqs_prony.cli.main import main
from triqs_prony.io.archive import put
from triqs_prony.workflows import continue_solid_dmft

OPTIONS = {"solver": "molecule", **GRID}
FLAGS = ["--solver", "molecule", *GRID_FLAGS]


@pytest.fixture
def archive(tmp_path):
    return write_solid_dmft(tmp_path / "run.h5")


def assert_holds(archive, group, shift):
    for index, shell in enumerate(shells(shift)):
        stored = read_gf(archive, f"DMFT_results/{group}/Sigma_Refreq_{index}")
        assert stored.indices == list(shell)
        for name, function in shell.items():
            np.testing.assert_allclose(stored[name].data, function(Z), atol=1e-4)


def test_every_shell_is_stored_and_nothing_else_changes(archive):
    before = contents(archive)
    results = continue_solid_dmft(archive, **OPTIONS)
    assert_holds(archive, "last_iter", 12)
    assert {key: value for key, value in contents(archive).items() if "last_iter/Sigma_Refreq_" not in key} == before
    assert results[0]["up_0"].model is results[0]["down_0"].model is not results[0]["up_1"].model
    np.testing.assert_allclose(results[1].to_gf(**GRID)["ud_0"].data, shells(12)[1]["ud_0"](Z), atol=1e-4)


@pytest.mark.parametrize(
    ("count", "flags", "group", "shift"),
    [
        (12, ["--iteration", "5"], "it_5", 5),
        (12, ["--iteration", "12"], "last_iter", 12),
        (12, ["--average", "3"], "last_iter", 9),
        (12, ["--iteration", "10", "--average", "2"], "it_10", 7.5),
        (10, ["--average", "2"], "last_iter", 7.5),  # last_iter is it_10 again, and counts once
        (10, ["--iteration", "10"], "it_10", 10),
    ],
)
def test_iterations_stored_every_few_steps(tmp_path, count, flags, group, shift):
    archive = write_solid_dmft(tmp_path / "run.h5", count)
    assert main(["solid-dmft", str(archive), *FLAGS, *flags]) == 0
    assert_holds(archive, group, shift)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"iteration": 7}, "choose among 5, 10, 12"),
        ({"iteration": 1}, "not stored"),
        ({"average": 4}, "average fewer"),
        ({"average": 0}, "at least 1"),
        ({"window": (1, -1)}, "reversed"),
        ({"solver": "absent"}, "absent"),
    ],
)
def test_bad_choices_leave_the_archive_alone(archive, keywords, message):
    before = archive.read_bytes()
    with pytest.raises(InputError, match=message):
        continue_solid_dmft(archive, **keywords)
    assert archive.read_bytes() == before


def test_an_existing_output_needs_force_and_maxent_is_warned_of(archive, capsys):
    with h5py.File(archive, "a") as file:
        file["DMFT_results/last_iter/Sigma_Refreq_1"] = 0
        file["DMFT_results/last_iter/Sigma_maxent_1"] = 0
    before = archive.read_bytes()
    assert main(["solid-dmft", str(archive), *FLAGS]) == 2
    assert "--force" in capsys.readouterr().err and archive.read_bytes() == before
    with pytest.warns(ContinuationWarning, match="will read Sigma_maxent_1"):
        continue_solid_dmft(archive, overwrite=True, **OPTIONS)
    assert_holds(archive, "last_iter", 12)


def test_a_failed_block_is_nan_and_keeps_the_others(archive, capsys):
    with h5py.File(archive, "a") as file:
        file["DMFT_results/last_iter/Sigma_freq_0/up_1/data"][3] = np.nan
    assert main(["solid-dmft", str(archive), *FLAGS, "--workers", "2"]) == 1
    assert "up_1" in capsys.readouterr().err
    stored = read_gf(archive, "DMFT_results/last_iter/Sigma_Refreq_0")
    assert np.isnan(stored["up_1"].data).all()
    np.testing.assert_allclose(stored["up_0"].data, shells(12)[0]["up_0"](Z), atol=1e-4)


def test_other_archives_are_refused(tmp_path):
    h5py.File(tmp_path / "dft.h5", "w").close()
    with pytest.raises(InputError, match="no group DMFT_results"):
        continue_solid_dmft(tmp_path / "dft.h5")


def test_triqs_reads_the_output(archive):
    h5 = pytest.importorskip("h5")
    gf = pytest.importorskip("triqs.gf")
    continue_solid_dmft(archive, **OPTIONS)
    with h5.HDFArchive(str(archive), "r") as file:
        stored = file["DMFT_results"]["last_iter"]["Sigma_Refreq_1"]
    assert isinstance(stored, gf.BlockGf) and isinstance(stored.mesh, gf.MeshReFreq)
    np.testing.assert_allclose(stored["ud_0"].data, shells(12)[1]["ud_0"](Z), atol=1e-4)


def test_hubbard_one_archive_gives_its_own_real_axis_sigma(shared_data, tmp_path):
    key = "DMFT_results/last_iter/Sigma_Refreq_0"
    original, copy = shared_data / "dmft/solid_dmft_svo_hubbardI.h5", tmp_path / "svo.h5"
    copy.write_bytes(original.read_bytes())
    (result,) = continue_solid_dmft(
        copy, solver="molecule", window=(-10, 10), n_w=501, eta=0.05, overwrite=True
    ).values()
    assert len({block.model for block in result.values()}) == 1
    exact, found = read_gf(original, key), read_gf(copy, key)
    assert found.indices == exact.indices
    for name, block in exact:
        assert np.abs(found[name].data - block.data).max() < 1e-3 * np.abs(block.data).max()


def test_a_real_axis_run_is_refused(shared_data):
    with pytest.raises(InputError, match="real axis already"):
        continue_solid_dmft(shared_data / "dmft/solid_dmft_svo_bands.h5")


def test_the_picture_shows_every_shell(archive, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    before = contents(archive)
    assert main(["solid-dmft", str(archive), *FLAGS, "--plot", "sigma.doc"]) == 2 and contents(archive) == before
    assert main(["solid-dmft", str(archive), *FLAGS, "--plot", "sigma.svg"]) == 0
    lines = {line.get_label(): line.get_ydata() for line in pyplot.gcf().axes[0].lines}
    pyplot.close("all")
    np.testing.assert_allclose(lines["shell 1 ud_0 orbital 1"], shells(12)[1]["ud_0"](Z)[:, 1, 1].real, atol=1e-4)
    assert "shell 0 up_0 = shell 0 down_0" in lines and (tmp_path / "sigma.svg").stat().st_size


@pytest.mark.parametrize("keyword", ["error", "self_energy"])
def test_keywords_that_the_archive_decides_are_refused(archive, keyword):
    with pytest.raises(InputError, match=f"takes {keyword} from its files"):
        continue_solid_dmft(archive, **{keyword: True})


def test_a_result_that_a_restart_has_left_behind_is_warned_of(archive):
    continue_solid_dmft(archive, **OPTIONS)
    with h5py.File(archive, "a") as file:
        assert list(file["DMFT_results/last_iter/Sigma_Refreq_0"].attrs["triqs_prony_iterations"]) == [12]
        file["DMFT_results/iteration_count"][()] = 15
    stale = "came from iteration 12, but .* iteration 15; "
    with pytest.warns(ContinuationWarning, match=stale + "continue last_iter again"):
        continue_solid_dmft(archive, iteration=5, **OPTIONS)
    with pytest.warns(ContinuationWarning, match=stale + "it is being replaced"):
        continue_solid_dmft(archive, overwrite=True, **OPTIONS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ContinuationWarning)
        continue_solid_dmft(archive, iteration=10, **OPTIONS)


def test_another_output_gets_what_the_plotter_reads_and_the_archive_stays(archive, tmp_path):
    before, output = archive.read_bytes(), tmp_path / "real_axis.h5"
    assert main(["solid-dmft", str(archive), "-o", str(output), *FLAGS]) == 0
    assert archive.read_bytes() == before
    assert_holds(output, "last_iter", 12)
    source = load_result(output, "DMFT_results/last_iter/Sigma_Refreq_1_result").source
    assert (source.file, source.key) == (str(archive), "DMFT_results/last_iter/Sigma_freq_1")
    with h5py.File(output) as file:
        assert file["DMFT_results/last_iter/chemical_potential_post"][()] == pytest.approx(1.2)
        assert file["dft_input/n_inequiv_shells"][()] == 2
    with pytest.raises(InputError, match="holds a run of its own"):
        continue_solid_dmft(archive, write_solid_dmft(tmp_path / "other.h5"), **OPTIONS)


def test_a_band_is_stored_with_the_result(archive):
    assert main(["solid-dmft", str(archive), *FLAGS, "--uncertainty"]) == 0
    band = load_result(archive, "DMFT_results/last_iter/Sigma_Refreq_0_result")["up_1"].band
    np.testing.assert_allclose(band.upper, -shells(12)[0]["up_1"](Z).imag / np.pi, atol=1e-3)


def store_moments(archive, shift):
    """As solid_dmft stores cthyb's: a dict by block."""
    far = np.array([1e6j])
    with h5py.File(archive, "a") as file:
        for index, (shell, wrong) in enumerate(zip(shells(12), shells(12 + shift), strict=True)):
            constants = {name: function(1e8 * far)[0] for name, function in shell.items()}
            weights = {name: far * (function(far)[0] - constants[name]) for name, function in shell.items()}
            moments = {name: np.array([wrong[name](1e8 * far)[0], weights[name]]) for name in shell}
            put(file, f"DMFT_results/last_iter/Sigma_moments_{index}", moments)


def test_the_moments_in_the_archive_are_used(archive):
    store_moments(archive, 0)
    results = continue_solid_dmft(archive, **OPTIONS)
    assert {block.diagnostics["n_moments"] for shell in results.values() for block in shell.values()} == {2}
    assert_holds(archive, "last_iter", 12)


def test_moments_of_another_iteration_warn_and_do_no_harm(archive):
    store_moments(archive, 1)
    with pytest.warns(ContinuationWarning, match="the moments contradict the data"):
        continue_solid_dmft(archive, **OPTIONS)
    assert_holds(archive, "last_iter", 12)
