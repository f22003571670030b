"""Damaged archives and slips in the call, none of which may pass in silence."""

import h5py
import numpy as np
import pytest
from sample_gfs import MESH, scalar_gf
from spectra import gaussians, matsubara, noisy, solved, trusted

from triqs_prony import (
    Bins,
    BlockGf,
    ContinuationWarning,
    Gf,
    InputError,
    load_result,
    read_gf,
    solve,
    solve_times,
    write_gf,
    write_text,
)

OMEGA, BANDS = matsubara(20, 100), gaussians([-1.5, 1.0], [0.5, 0.6], [0.4, 0.6])


@pytest.fixture
def saved(tmp_path):
    write_gf(path := tmp_path / "out.h5", "G", scalar_gf())
    solve(read_gf(path), "molecule").save(path)
    return path


def test_groups_nested_past_the_limit(command, saved):
    with h5py.File(saved, "a") as file:
        file.create_group("/".join("d" * 150))
    for arguments in ("ls", saved), ("show", saved), ("run", saved):
        status, _, errors = command(*arguments)
        assert status == 2 and errors.count("\n") == 1 and "limit of 100" in errors


def test_a_result_that_holds_itself(saved):
    with h5py.File(saved, "a") as file:
        file["result/diagnostics/again"] = file["result"]
    with pytest.raises(InputError, match="nested"):
        load_result(saved)


def test_a_result_that_lacks_any_one_key_is_shown_or_refused(command, saved):
    whole, keys, refused = saved.read_bytes(), [], set()
    with h5py.File(saved) as file:
        file["result"].visit(keys.append)
    for key in keys:
        saved.write_bytes(whole)
        with h5py.File(saved, "a") as file:
            del file["result"][key]
        status, printed, errors = command("show", saved)
        assert (status, errors.count("\n")) == (2, 1) or (status == 0 and "occupation" in printed), key
        refused |= {key} if status else set()
    assert {"poles", "samples/omega", "settings"} <= refused and "source/file" not in refused


@pytest.mark.parametrize("key", ["poles", "residues", "constant", "static", "samples/values"])
def test_a_result_with_nan(saved, key):
    with h5py.File(saved, "a") as file:
        file["result"][key][...] = np.nan
    with pytest.raises(InputError, match="damaged.*NaN"):
        load_result(saved)


@pytest.mark.parametrize("key", ["lower", "omega", "level"])
def test_a_band_with_nan(saved, key):
    result = load_result(saved)
    result.uncertainty(members=2, level=0.3)
    result.save(saved, overwrite=True)
    with h5py.File(saved, "a") as file:
        file["result/uncertainty"][key][...] = np.nan
    with pytest.raises(InputError, match="damaged.*NaN"):
        load_result(saved)


@pytest.mark.parametrize("wrap", [lambda values: values[0], Bins])
def test_too_many_orbitals_in_time(wrap):
    with pytest.raises(InputError, match="limit of 512"):
        solve_times(np.linspace(0, 10, 10), wrap(np.broadcast_to(-np.eye(600), (50, 10, 600, 600))), 10)


def test_column_names_stay_distinct(tmp_path):
    blocks = [Gf(mesh=MESH, data=1 / (MESH.values() - energy)) for energy in (-0.5, 0.5, 1)]
    write_text(
        tmp_path / "a.csv", solve(BlockGf(name_list=["a b", "a-b", "a,b"], block_list=blocks), "molecule").to_gf()
    )
    names = (tmp_path / "a.csv").read_text().splitlines()[0].split(",")
    assert len(set(names)) == len(names) == 10


def test_a_static_term_needs_its_point():
    nu = matsubara(10, 50, "Boson")[1:]
    with pytest.raises(InputError, match="needs the n = 0 point"):
        solved(nu, 2 / (nu**2 + 1), "Boson", static=True)


def test_a_raw_self_energy_without_a_constant_and_without_its_keyword():
    sigma = noisy(3 * BANDS(1j * OMEGA), 1e-5 * (1 + OMEGA**2))
    (warning,) = solved(OMEGA, sigma).warnings
    assert warning.startswith("this looks like a self-energy")
    trusted(OMEGA, sigma, moments=[0])
    trusted(OMEGA, noisy(3 * BANDS(1j * OMEGA), 1e-5))  # a hybridization function


def test_the_key_of_a_self_energy_without_its_keyword(tmp_path):
    write_gf(tmp_path / "in.h5", "it_3/Sigma_iw", Gf(mesh=MESH, data=4 / MESH.values()))
    with pytest.warns(ContinuationWarning, match="looks like a self-energy: its key"):
        solve(read_gf(tmp_path / "in.h5"), "molecule")


def test_a_green_s_function_with_the_keyword_of_a_self_energy():
    values = noisy(BANDS(1j * OMEGA), 1e-4)
    (warning,) = solved(OMEGA, values, self_energy=True).warnings
    assert warning.startswith("this looks like a Green's function")
    trusted(OMEGA, values, self_energy=True, moments=[0, 1])
    trusted(OMEGA, values + 1, self_energy=True)
