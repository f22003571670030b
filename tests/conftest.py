import gc
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    """Or each full collection would walk through all modules and tests again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other codes' real output, which is no part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("../shared/data is absent")
    return SHARED_DATA


@pytest.fixture
def solvers(monkeypatch):
    """`register_solver` for one test only. The solver "one_level" is there already."""
    from sample_gfs import one_level

    from triqs_prony.solvers import interface, register_solver

    monkeypatch.setattr(interface, "_registered", dict(interface._registered))
    register_solver("one_level", one_level)
    return register_solver


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and gives its exit status, output and error output."""
    from triqs_prony.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def impatient(monkeypatch):
    """A locked archive is refused without the usual wait."""
    monkeypatch.setattr("triqs_prony.io.archive.LOCK_PATIENCE_SECONDS", 0.0)
