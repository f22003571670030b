"""A run that was stopped goes on where it was, and ends with the numbers of an unbroken one."""

import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sample_gfs import child_environment, lattice_gf, one_level
from test_mpi import OPEN_MPI
from test_mpi import pytestmark as needs_mpi

from triqs_prony import load_result, solve, write_gf
from triqs_prony.solvers.molecule import solve_molecule

# The solver notes each fit. In the first run, its third fit in any process sends the signal to all.
RUN = """
import os, sys, time
from sample_gfs import one_level
from triqs_prony import register_solver
from triqs_prony.cli.main import main

done, parent = [], os.getpid()
def noting(problem):
    if len(done) == 2 and (number := int(os.environ["STOP"])):
        os.kill(parent, number)
        os.kill(os.getpid(), number)
        time.sleep(60)
    done.append(os.write(1, b"fit!"))
    return one_level(problem)

register_solver("noting", noting)
sys.exit(main(["run", "in.h5", "-o", "in.h5", "--solver", "noting", *sys.argv[1:]]))
"""


@pytest.mark.parametrize(
    ("launcher", "flags", "number"),
    [
        ([], [], signal.SIGTERM),
        pytest.param(
            [], ["--workers", "2"], signal.SIGKILL, marks=pytest.mark.skipif(sys.platform != "linux", reason="forks")
        ),
        pytest.param(["mpirun", "-n", "2"], [], signal.SIGKILL, marks=needs_mpi),
    ],
)
def test_the_same_command_goes_on_after_a_signal(tmp_path, solvers, launcher, flags, number):
    gf = lattice_gf((5, 3))
    write_gf(tmp_path / "in.h5", "G", gf)
    before = (tmp_path / "in.h5").read_bytes()

    def run(stop):
        command, environment = (
            [*launcher, sys.executable, "-c", RUN, *flags],
            child_environment(STOP=str(stop), **OPEN_MPI),
        )
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)

    assert run(int(number)).returncode and (tmp_path / "in.h5").read_bytes() == before
    second = run(0)
    assert second.returncode == 0 and second.stdout.count("resuming") == 1, second.stderr
    assert 0 < second.stdout.count("fit!") <= 9 - 2  # nine of the points differ
    assert_array_equal(load_result(tmp_path / "in.h5")(1j), solve(gf, "one_level")(1j))
    assert os.listdir(tmp_path) == ["in.h5"]


@pytest.fixture
def after_a_full_disk(command, solvers, tmp_path, monkeypatch):
    """Runs the command again, after a first run could not write. Gives what it printed, and its number of fits."""
    fits = []
    solvers("noting", lambda problem: fits.append(1) or one_level(problem))
    monkeypatch.chdir(tmp_path)
    write_gf("in.h5", "G", lattice_gf())
    arguments = "run", "in.h5", "-o", "out.h5", "--solver", "noting"

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert command(*arguments)[0] == 1 and not os.path.exists("out.h5")

    def again(*more):
        fits.clear()
        status, printed, _ = command(*arguments, *more)
        assert status == 0 and sorted(os.listdir()) == ["in.h5", "out.h5"]
        return printed, len(fits)

    return again


def test_a_full_disk_costs_no_fit(after_a_full_disk):
    printed, fits = after_a_full_disk("--eta", "0.1")
    assert "2 of 2 fits are done" in printed and fits == 0


@pytest.mark.parametrize("slip", ["--static", "--n-iw=0", "--key=absent"])
def test_a_command_that_is_refused_keeps_the_finished_fits(after_a_full_disk, command, slip):
    assert command("run", "in.h5", "-o", "out.h5", "--solver", "noting", slip)[0] == 2
    printed, fits = after_a_full_disk()
    assert "2 of 2 fits are done" in printed and "afresh" not in printed and fits == 0


def test_other_options_start_afresh(after_a_full_disk):
    printed, fits = after_a_full_disk("--n-iw", "30")
    assert "starts afresh" in printed and fits == 2


def test_other_input_starts_afresh(after_a_full_disk):
    write_gf("in.h5", "G", lattice_gf((2, 2)), overwrite=True)
    printed, fits = after_a_full_disk()
    assert "starts afresh" in printed and fits == 2


def test_a_record_that_was_cut_short_is_fitted_again(after_a_full_disk, tmp_path):
    (record,) = tmp_path.glob(".resume.*/*")
    record.write_bytes(record.read_bytes()[:-10])
    assert after_a_full_disk()[1] == 1


def test_a_stop_between_two_outputs(command, solvers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_gf("in.h5", "G", lattice_gf())
    arguments = "run", "in.h5", "-o", "out.h5", "--text", "out.dat", "--solver", "one_level"

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("triqs_prony.io.text.writer.write_columns", stop)
        assert command(*arguments)[0] == 130 and os.path.exists("out.h5")
    assert command(*arguments)[0] == 0 and sorted(os.listdir()) == ["in.h5", "out.dat", "out.h5"]
    assert command(*arguments)[0] == 2


def test_a_workflow_resumes(command, solvers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z = 1j * np.pi * np.arange(-99, 100, 2).reshape(-1, 1, 1) / 10
    np.savez("atom_sigma_iw.npz", beta=10.0, data0=2 + 4 / (z - 1), data1=2 + 4 / z)
    calls = []

    def stopping(problem):
        if calls.append(1) or len(calls) == 2:
            raise KeyboardInterrupt
        return solve_molecule(problem)

    solvers("stopping", stopping)
    assert command("dcore", "--solver", "stopping")[0] == 130
    assert command("dcore", "--solver", "stopping")[0] == 0 and len(calls) == 3
    assert sorted(os.listdir()) == ["atom_sigma_iw.npz", "post"]


def test_a_slip_in_the_command_keeps_the_fits(after_a_full_disk, command):
    assert command("run", "in.h5", "-o", "out.h5", "--key", "absent")[0] == 2
    assert after_a_full_disk()[1] == 0
