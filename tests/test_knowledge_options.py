"""The flags for what the user knows: moments, equivalent blocks, symmetry, a static term, and either sign."""

import h5py
import numpy as np
import pytest
from sample_gfs import MESH, levels, matrix_gf, scalar_gf

from triqs_prony import Block2Gf, BlockGf, Gf, MeshImFreq, load_result, write_gf
from triqs_prony.io.tree import write_tree

Z = MESH.values()
FIT = "--solver molecule -o out.h5"


def store(key, tree):
    parent, _, name = key.rpartition("/")
    with h5py.File("in.h5", "a") as file:
        write_tree(file.require_group(parent or "/"), name, tree)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = [scalar_gf(shift, noise=1e-4, seed=seed) for seed, shift in enumerate((0, 0, 0.3, 0.3))]
    write_gf("in.h5", "G", BlockGf(name_list=["up", "dn", "a", "b"], block_list=blocks))


@pytest.fixture
def result_of_run(command):
    def run(line, key="result"):
        status, _, err = command("run", *f"{line} {FIT}".split())
        assert status == 0, err
        return load_result("out.h5", key)

    return run


@pytest.fixture
def keywords_of_run(command, monkeypatch):
    """What `solve` is given, without the cost of a fit."""

    class Called(Exception):
        pass

    def solve(_, **keywords):
        raise Called(keywords)

    def run(line):
        monkeypatch.setattr("triqs_prony.api.solve", solve)
        with pytest.raises(Called) as called:
            command("run", *line.split())
        return called.value.args[0]

    return run


@pytest.mark.parametrize(
    ("words", "groups"),
    [
        ("in.h5 --equivalent", "all"),
        ("in.h5 --equivalent all", "all"),
        ("--equivalent in.h5", "all"),
        ("--equivalent --key G in.h5", "all"),
        ("--key G G --equivalent up dn in.h5", [["up", "dn"]]),
        ("--equivalent up dn --key G in.h5", [["up", "dn"]]),
        ("in.h5 --equivalent up,dn a,b", [["up", "dn"], ["a", "b"]]),
        ("in.h5 --equivalent up dn --equivalent a b", [["up", "dn"], ["a", "b"]]),
    ],
)
def test_the_ways_to_group_blocks(keywords_of_run, words, groups):
    assert keywords_of_run(words)["equivalent"] == groups


def test_equivalent_blocks_share_a_fit(result_of_run):
    result = result_of_run("in.h5 --equivalent up,dn a,b")
    assert result["up"].model is result["dn"].model and result["a"].diagnostics["n_equivalent"] == 2
    assert np.allclose(np.sort(result["b"].poles), [-0.7, 0.8], atol=0.01)


def test_blocks_with_two_names_are_called_as_in_the_archive(keywords_of_run):
    write_gf("in.h5", "G2", Block2Gf(["up", "dn"], ["x"], [[scalar_gf()], [scalar_gf()]]))
    store("tail", {"up_x": np.array([0, 1.0]), "dn_x": np.array([0, 1.0])})
    keywords = keywords_of_run("in.h5 --key G2 --equivalent up_x dn_x --moments tail")
    assert keywords["equivalent"] == [[("up", "x"), ("dn", "x")]] and set(keywords["moments"]) == {
        ("up", "x"),
        ("dn", "x"),
    }


def test_complex_moments_by_block_reach_the_fit(result_of_run):
    constant = np.array([[2, 0.5j], [-0.5j, 1]])
    sigma = Gf(mesh=MESH, data=constant + matrix_gf().data + np.random.default_rng(0).normal(0, 1e-4, (len(Z), 2, 2)))
    write_gf("in.h5", "Sigma", BlockGf(name_list=["ud"], block_list=[sigma]))
    store("Sigma_moments", {"ud": np.array([constant, np.eye(2)])})
    result = result_of_run("in.h5 --key Sigma --self-energy --moments Sigma_moments")
    assert np.array_equal(result["ud"].data.moments.values, [constant, np.eye(2)]) and not result.warnings


def test_each_iteration_takes_the_moments_beside_it(result_of_run):
    for group, constant in (("it_1", 2.0), ("it_2", 3.0)):
        write_gf("in.h5", f"{group}/Sigma", Gf(mesh=MESH, data=constant + scalar_gf(noise=1e-4).data))
        store(f"{group}/tail", [constant, 1.0])
    first = result_of_run("in.h5 --key it_1/Sigma it_2/Sigma --self-energy --moments tail", "result/it_1/Sigma")
    both = first, load_result("out.h5", "result/it_2/Sigma")
    assert [one.data.moments.values.ravel().tolist() for one in both] == [[2, 1], [3, 1]]


def test_symmetric_gives_an_even_spectrum(result_of_run):
    noise = np.random.default_rng(0).normal(0, 1e-4, len(Z))
    write_gf("in.h5", "even", Gf(mesh=MESH, data=levels(Z, np.array([-1, 1]), [0.5, 0.5]) + noise))
    result = result_of_run("in.h5 --key even --symmetric")
    assert result.spectral_function(0.9, 0.1) == pytest.approx(result.spectral_function(-0.9, 0.1), rel=1e-10)


@pytest.mark.parametrize(("flag", "static"), [("--static", True), ("--no-static", False)])
def test_static_is_the_users_choice(result_of_run, flag, static):
    mesh = MeshImFreq(10.0, "Boson", 40)
    noise = np.random.default_rng(0).normal(0, 1e-5, len(mesh))
    write_gf("in.h5", "chi", Gf(mesh=mesh, data=2 / (1 - mesh.values() ** 2) + noise))
    result = result_of_run(f"in.h5 --key chi {flag}")
    assert result.settings.static is static and bool(result.static) is static


def test_signed_continues_an_anomalous_function(result_of_run):
    write_gf("in.h5", "F", Gf(mesh=MESH, data=levels(Z, np.array([-1, 1]), [-0.3, 0.3])))
    result = result_of_run("in.h5 --key F --signed")
    assert np.allclose(result.residues[np.argsort(result.poles)], [-0.3, 0.3], atol=1e-4)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.h5 --moments nothing", "no key 'nothing'; give that of an array or a dict of arrays by block, such as"),
        ("in.h5 --moments G", "no moments under the key 'G'"),
        ("in.h5 --moments note", "no moments under the key"),
        ("in.h5 --moments G_moments", "given for the blocks ['up']"),
        ("in.h5 --moments square", "moments has shape (2, 3, 3)"),
        ("in.h5 --moments ragged", "moments"),
        ("g.dat --moments G_moments", "is a text file"),
        ("in.h5 --equivalent up", "without two blocks"),
        ("in.h5 --equivalent up, dn", "without two blocks"),
        ("in.h5 --equivalent up,dn a", "without two blocks"),
        ("in.h5 --equivalent up down", "the block 'down', which does not exist"),
        ("in.h5 --key G/up --equivalent", "has no two"),
        ("in.h5 --static", "this is a fermion"),
        ("in.h5 --signed --no-refine", "keeps the spectrum positive"),
    ],
)
def test_bad_knowledge_is_refused(command, tmp_path, words, cause):
    trees = {"note": "text", "G_moments": {"up": np.ones(2)}, "square": np.ones((2, 3, 3)), "ragged": [1, np.ones(2)]}
    for key, tree in trees.items():
        store(key, tree)
    np.savetxt("g.dat", np.c_[Z.imag, levels(Z).real, levels(Z).imag])
    status, _, err = command("run", *f"{words} {FIT}".split())
    assert status == 2 and cause in err and not (tmp_path / "out.h5").exists()
