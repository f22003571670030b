"""ABINIT's Self-omega in its old and new form, and the files that it reads back."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from triqs_prony import ContinuationWarning, InputError, solve_text
from triqs_prony.cli.main import main
from triqs_prony.io.text.reader import read_text
from triqs_prony.workflows import continue_abinit

OMEGA = np.pi * (2 * np.unique(np.r_[np.arange(30), np.geomspace(30, 3000, 30).astype(int)]) + 1) / 263
NAME = "xo_DS2_Self-omega_iatom0001_isppol1"
TITLE = "# DFT+DMFT self-energy for each frequency\n# Columns are ordered this way:\n# Frequency (Ha)  ((((Re(Sigma\n"


def flavour(z, level=0.1):
    return 0.055 + 0.003 / (z - level + 0.03j)


def coupled(size):
    """Σ(z), its constant and its weight. No two elements are alike."""
    rng = np.random.default_rng(1000)
    vectors, constant = rng.normal(size=(2, size, size, 2)) @ [1, 1j]
    weight, constant = 1e-3 * vectors @ vectors.conj().T, 0.01 * (constant + constant.conj().T)
    return lambda z: constant + weight / (z[:, None, None] - 0.1 + 0.03j), constant, weight


def numbers(values):
    return "".join(f"{part:25.17E}  " for value in values for part in (value.real, value.imag))


def self_omega(sigma, spinors=1, is_new=True, dc=None, moments=()):
    size, orbitals = sigma.shape[1], sigma.shape[1] // spinors
    loops = product(range(spinors), range(spinors), range(orbitals), range(orbitals))
    order = [(m + orbitals * s, m1 + orbitals * s1) for s1, s, m1, m in loops]
    dc = 0.04 * np.eye(size) + 0j if dc is None else dc
    lines = [TITLE * is_new + "# natom,nsppol,nspinor,ndim,nw,fermilevel"]
    lines.append(f"####{5:5}{1:5}{spinors:5}{orbitals:5}{len(OMEGA):{5 + is_new}}  {0.3:25.17E}")
    lines += [f"  {w:25.17E}  {numbers(row[at] for at in order)}" for w, row in zip(OMEGA, sigma, strict=True)]
    lines.append("#dc   " + numbers([dc[at] for at in order] if is_new else dc.diagonal()))
    lines += [f"#moments_{k}  {numbers(each.T.ravel())}" for k, each in enumerate(moments, 1)]
    return "\n".join(lines) + "\n"


def diagonal(levels):
    return np.array([flavour(1j * OMEGA, level) for level in levels]).T[:, :, None] * np.eye(len(levels))


@pytest.mark.parametrize(("spinors", "is_new"), list(product([1, 2], [False, True])))
def test_each_element_comes_to_its_place(tmp_path, spinors, is_new):
    sigma, constant, weight = coupled(3 * spinors)
    moments = [constant, weight, weight, weight] * is_new
    (path := tmp_path / "renamed").write_text(self_omega(sigma(1j * OMEGA), spinors, is_new, moments=moments))
    text = read_text(path)
    assert text.self_energy and "the double counting is 0.04, and is not subtracted" in text.notes
    assert_allclose(text.blocks["0"].data, sigma(1j * OMEGA), rtol=1e-14)
    assert_allclose(text.blocks["0"].moments, [constant, weight]) if is_new else None
    assert (text.blocks["0"].moments is not None) == is_new


def test_a_shell_with_uncorrelated_orbitals_is_one_matrix(tmp_path):
    (path := tmp_path / NAME).write_text(self_omega(diagonal([0.1, 0.1, 0, 0.1, 0]) * [1, 1, 0, 1, 0], is_new=False))
    result, z = solve_text(path, verbose=False), np.linspace(-0.3, 0.3, 31) + 0j
    assert_allclose(result(z), flavour(z)[:, None, None] * np.diag([1, 1, 0, 1, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: lines[:-9], r"announces \d+ frequencies"),
        (lambda lines: [*lines[:-1], lines[-1][:100]], "does not hold #dc"),
        (lambda lines: [line.replace("1    3", "1    5") for line in lines], "announces a 5×5 matrix"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    (path := tmp_path / NAME).write_text("\n".join(damage(self_omega(diagonal([0.1] * 3)).splitlines())) + "\n")
    with pytest.raises(InputError, match=message):
        read_text(path)


def read_back(path, grid, factor):
    """As ABINIT does: the frequencies come from a file of their own, and each flavour follows the last."""
    count, *omega = np.loadtxt(grid)
    rows = np.loadtxt(path).reshape(-1, int(count), 2)
    assert_allclose(rows[:, :, 0], np.broadcast_to(omega, rows.shape[:2]))
    return np.array(omega), -rows[:, :, 1] / factor


@pytest.mark.parametrize(("is_new", "flags", "factor"), [(True, [], 2), (False, ["--factor", "1"], 1)])
def test_the_way_back_is_in_the_basis_of_the_levels(tmp_path, capsys, is_new, flags, factor):
    name = NAME if is_new else NAME.replace("_Self", "Self")
    (tmp_path / name).write_text(self_omega(diagonal([0.1, -0.05, 0.02]), is_new=is_new))
    stem = "xo_DS2_Selfmxent0001_is1_iflav" if is_new else "xo_DS2Selfrotformaxent0001_isppol1_iflavor"
    for index, level in enumerate([-0.05, 0.02, 0.1], 1):
        values = flavour(1j * OMEGA, level)
        np.savetxt(tmp_path / f"{stem}{index:04}", np.c_[OMEGA, values.real, values.imag])
    assert main(["abinit", str(tmp_path / name), "-o", str(tmp_path / "xi_DS3"), *flags]) == 0
    assert f"holds {'-2 Im' if factor == 2 else '-Im'} Sigma of 3 flavours" in capsys.readouterr().out
    written = tmp_path / name.replace("xo_DS2", "xi_DS3").replace("Self-", "Self_ra-")
    grid = tmp_path / f"xi_DS3_spectralfunction_{'realgrid' if is_new else 'realfrequencygrid'}"
    omega, imaginary = read_back(written, grid, factor)
    assert_allclose(imaginary, [flavour(omega, level).imag for level in (-0.05, 0.02, 0.1)], atol=1e-5)
    assert main(["abinit", str(tmp_path / name), "-o", str(tmp_path / "xi_DS3"), *flags]) == 2


def test_equal_flavours_need_no_files_of_their_own_but_stale_ones_are_refused(tmp_path):
    (path := tmp_path / NAME).write_text(self_omega(diagonal([0.1]), is_new=False))
    assert continue_abinit(path).warnings == ()
    values = flavour(1j * OMEGA, -0.2)
    np.savetxt(tmp_path / "xo_DS2_Selfmxent0001_is1_iflav0001", np.c_[OMEGA, values.real, values.imag])
    with pytest.raises(InputError, match="do not add up to the trace"):
        continue_abinit(path, overwrite=True)


def test_unlike_flavours_without_their_own_files_warn_of_the_basis(tmp_path):
    (path := tmp_path / NAME).write_text(self_omega(diagonal([0.1, -0.05, 0.1]) * [1, 1, 0]))
    with pytest.warns(ContinuationWarning, match="basis assumed"):
        continue_abinit(path)
    files = [next(tmp_path.glob(pattern)) for pattern in ("*Self_ra*", "*realgrid")]
    omega, imaginary = read_back(*files, 2)
    assert_allclose(imaginary, [flavour(omega).imag, flavour(omega, -0.05).imag, 0 * omega], atol=1e-5)
