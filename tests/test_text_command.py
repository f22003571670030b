"""Text in and text out, through the command line and Python."""

import numpy as np
import pytest
from text_files import OMEGA, POLES, TAU, WEIGHTS, green, green_tau, rows, save

from triqs_prony import (
    Block2Gf,
    BlockGf,
    Gf,
    InputError,
    MeshBrZone,
    MeshProduct,
    MeshReFreq,
    load_result,
    solve_text,
    write_text,
)
from triqs_prony.cli.main import build_parser, main
from triqs_prony.io.text.codes import FORMAT_NAMES
from triqs_prony.io.text.columns import ROLES

G = green()
MESH = MeshReFreq(-4, 4, 41)
EXACT = (WEIGHTS / (MESH.values()[:, None] + 0.1j - POLES)).sum(axis=1)
FLAGS = ["--solver", "molecule", "--window", "-4", "4", "--n-w", "41", "--eta", "0.1"]


@pytest.mark.parametrize("content", [rows(OMEGA, G.real, G.imag), rows(TAU, -green_tau())], ids=["omega", "tau"])
def test_columns_in_and_out(tmp_path, capsys, content):
    output = tmp_path / "spectrum.dat"
    assert main(["run", str(save(tmp_path, content)), "-o", str(output), *FLAGS]) == 0
    assert "β = 12.5" in capsys.readouterr().out
    expected = np.column_stack([MESH.values(), -EXACT.imag / np.pi, EXACT.real, EXACT.imag])
    np.testing.assert_allclose(np.loadtxt(output), expected, atol=1e-4)
    assert main(["run", str(output), "-o", str(tmp_path / "again.h5")]) == 2
    assert "real axis" in capsys.readouterr().err


def test_edmft_self_energies_need_no_flag(tmp_path):
    path = save(tmp_path, "# s_oo= [25.5, -1.0]\n" + rows(OMEGA, G.real, G.imag, 2 * G.real, 2 * G.imag))
    archive, text = tmp_path / "out.h5", tmp_path / "out.csv"
    assert main(["run", str(path), "-o", str(archive), "--text", str(text), *FLAGS]) == 0
    assert load_result(archive)["0"].constant == pytest.approx(25.5, abs=1e-6)
    np.testing.assert_allclose(np.genfromtxt(text, delimiter=",", names=True)["Re_1"], 2 * EXACT.real - 1, atol=1e-4)


def test_a_given_error_replaces_that_of_the_file(tmp_path):
    noisy = G + 1e-4 * np.random.default_rng(1).normal(size=(len(G), 2)) @ [1, 1j]
    path = save(tmp_path, rows(OMEGA, noisy.real, noisy.imag, 1e-9))
    result = solve_text(path, solver="molecule", error=1.4e-4, verbose=False)
    assert result.diagnostics["noise"] == pytest.approx(1.4e-4)


@pytest.mark.parametrize("flags", [["--key", "G"], ["--format", "iqist"], ["--beta", "3"]])
def test_a_refusal_is_one_line_and_writes_nothing(tmp_path, capsys, flags):
    assert main(["run", str(save(tmp_path, rows(OMEGA, G.real, G.imag))), "-o", str(tmp_path / "out.h5"), *flags]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1 and not (tmp_path / "out.h5").exists()


def test_help_lists_every_format_and_role(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["run", "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(words) >= {*FORMAT_NAMES, *ROLES}


def test_matrices_blocks_and_momenta_are_written_whole(tmp_path):
    data = np.random.default_rng(0).normal(size=(3, 41, 2, 2, 2)) @ [1, 1j]
    mesh = MeshProduct(MeshBrZone(((1.0,),), (3,)), MESH)
    g_w = BlockGf(name_list=["up", "dn"], block_list=[Gf(mesh=mesh, data=data), Gf(mesh=mesh, data=data[..., 0, 0])])
    write_text(tmp_path / "akw.dat", g_w)
    table = np.genfromtxt(tmp_path / "akw.dat", names=True).reshape(3, 41)
    assert len(table.dtype.names) == 2 + 3 * 3 + 2 * 2
    np.testing.assert_allclose(table["k"][:, 0], range(3))
    np.testing.assert_allclose(table["A_up_1_1"], -data[..., 1, 1].imag / np.pi)
    np.testing.assert_allclose(table["Re_up_0_1"] + 1j * table["Im_up_0_1"], data[..., 0, 1])
    np.testing.assert_allclose(table["Im_dn"], data[..., 0, 0].imag)
    with pytest.raises(InputError, match="--force"):
        write_text(tmp_path / "akw.dat", g_w)


def test_frequency_may_come_before_momentum(tmp_path):
    data = EXACT[:, None] * np.arange(1, 4)
    write_text(tmp_path / "akw.dat", Gf(mesh=MeshProduct(MESH, MeshBrZone(((1.0,),), (3,))), data=data))
    table = np.genfromtxt(tmp_path / "akw.dat", names=True).reshape(3, 41)
    np.testing.assert_allclose(table["Re"] + 1j * table["Im"], data.T)


def test_blocks_off_the_diagonal_get_no_spectrum(tmp_path):
    data = np.random.default_rng(0).normal(size=(41, 3, 3, 2)) @ [1, 1j]
    parts = (slice(0, 1), slice(1, 3))
    blocks = [[Gf(mesh=MESH, data=data[:, row, column]) for column in parts] for row in parts]
    write_text(tmp_path / "g.dat", Block2Gf("sp", "sp", blocks))
    table = np.genfromtxt(tmp_path / "g.dat", names=True)
    assert [name for name in table.dtype.names if name[0] == "A"] == ["A_s_s", "A_p_p_0_0", "A_p_p_1_1"]
    np.testing.assert_allclose(table["Re_s_p_0_1"] + 1j * table["Im_s_p_0_1"], data[:, 0, 2])
