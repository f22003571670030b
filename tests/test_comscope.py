"""ComCTQMC's params.obs.json and ComDMFT's sig.dat."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from text_files import BETA, OMEGA, POLES, green, rows, save, susceptibility

from triqs_prony import InputError, load_result, solve_text
from triqs_prony.cli.main import main
from triqs_prony.io.text.reader import read_text

G, CHI = green(), susceptibility()
MIXING = green(weights=np.array([0.1, -0.2, 0.1]))


def entry(values, **more):
    return {"function": {"real": values.real.tolist(), "imag": values.imag.tolist()}, **more}


def run(folder, matrix=(("a", ""), ("", "a"))):
    labels = {label for row in matrix for label in row} - {""}
    partition = {
        "green": {
            label: entry(MIXING, moments=[0]) if label == "x" else entry(G, moments=[1]) for label in sorted(labels)
        },
        "self-energy": {"a": entry(2 + 3 * G, moments=[2, 3])},
        "susceptibility": {"Sz": {"function": CHI.tolist(), "moment": [-0.6]}},
        "occupation-susceptibility-bulla": {name: {"function": CHI.tolist()} for name in ("0_0", "0_1", "1_1")},
        "sign": [1.0],
    }
    save(folder, json.dumps({"beta": BETA, "hybridisation": {"matrix": matrix}}), "params.json")
    return save(folder, json.dumps({"partition": partition}, indent=4), "params.obs.json")


def test_g_by_default_and_sigma_with_its_moments_on_request(tmp_path):
    path = run(tmp_path)
    result = solve_text(path, solver="molecule", verbose=False)
    assert result.warnings == ()
    assert_allclose(result.poles.real, POLES, atol=1e-7)
    assert_allclose(read_text(path, self_energy=True).blocks["a"].moments, [2, 3])
    output = str(tmp_path / "out.h5")
    assert main(["run", str(path), "--key", "partition/self-energy", "--solver", "molecule", "-o", output]) == 0
    assert load_result(output).constant == pytest.approx(2)


def test_labels_take_their_places_in_the_matrix(tmp_path):
    matrix = [["a", "", "x", ""], ["", "c", "", ""], ["x", "", "b", ""], ["", "", "", "c"]]
    blocks = read_text(run(tmp_path, matrix)).blocks
    assert list(blocks) == ["a_b", "c"]
    assert_allclose(blocks["a_b"].data, np.transpose([[G, MIXING], [MIXING, G]]))
    assert_allclose(blocks["c"].mesh.omega, OMEGA)


def test_susceptibilities_are_bosons(tmp_path):
    result = solve_text(run(tmp_path), key="susceptibility/Sz", solver="molecule", verbose=False)
    assert result.statistic == "Boson"
    assert_allclose(result.poles.real, [-0.8, 0.8], atol=1e-6)
    assert list(read_text(run(tmp_path), key="occupation-susceptibility-bulla").blocks) == ["0_0", "1_1"]


def test_without_its_parameters_it_needs_beta(tmp_path):
    path = run(tmp_path)
    with pytest.raises(InputError, match=r"gives β = 12\.5, not 10"):
        read_text(path, beta=10)
    (tmp_path / "params.json").unlink()
    with pytest.raises(InputError, match="give --beta"):
        read_text(path)
    assert_allclose(read_text(path, beta=BETA).blocks["a"].mesh.omega, OMEGA)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda text: text[:2000], {}, "cut off or damaged"),
        (lambda text: '{"a":' * 200_000, {}, "nested past the limit"),
        (lambda text: "[" * 200_000, {}, "nested past the limit"),
        (lambda text: '{"beta": 3}', {}, "no function under"),
        (lambda text: text.replace('"real": [', '"real": [NaN,', 1), {}, "no list of finite numbers"),
        (lambda text: text.replace('"a"', '"b"'), {}, "labels are not those"),
        (str, {"key": "sigma"}, "among green, self-energy, susceptibility"),
        (str, {"key": "green/b"}, "no label 'b'"),
    ],
)
def test_what_is_damaged_or_absent_is_named(tmp_path, change, keywords, message):
    path = run(tmp_path)
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        read_text(path, **keywords)


@pytest.mark.parametrize(("name", "constant"), [("sig.dat", 0), ("renamed.dat", 2), ("gimp.dat", 0)])
def test_comdmft_writes_sigma_and_g_under_one_header(tmp_path, name, constant):
    header = "# omega(eV)" + "".join(f"   {part} Sig_{{1,{index}}}(eV)" for index in (1, 2) for part in ("Re", "Im"))
    text = read_text(save(tmp_path, header + "\n" + rows(OMEGA, *[G.real + constant, G.imag] * 2), name))
    assert text.self_energy == (name != "gimp.dat")
    assert_allclose(text.blocks["1"].data, G + constant)
