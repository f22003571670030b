"""The version stands the same everywhere, and is shown as TRIQS applications show theirs."""

import re
import subprocess

from sample_gfs import TESTS

import triqs_prony
from triqs_prony.version import show_git_hash, show_version, version


def test_the_version_is_new_and_the_citation_has_it(capsys):
    show_version()
    assert f"triqs_prony version {triqs_prony.__version__}\n" in capsys.readouterr().out
    assert tuple(map(int, version.split("."))) > (0, 2, 0)
    assert re.search(r"^version: (.*)", (TESTS.parent / "CITATION.cff").read_text(), re.MULTILINE)[1] == version


def test_the_hash_is_that_of_the_checkout(capsys):
    show_git_hash()
    found = subprocess.run(["git", "rev-parse", "HEAD"], cwd=TESTS, capture_output=True, text=True).stdout.strip()
    assert capsys.readouterr().out.split()[-1] == (found if (TESTS.parent / ".git").exists() and found else "unknown")
