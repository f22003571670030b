"""Many items: workers, failures, warnings, progress and Ctrl-C."""

import io
import multiprocessing
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from sample_gfs import band_energies, child_environment, lattice_gf, one_level
from threadpoolctl import threadpool_info, threadpool_limits

from triqs_prony import ContinuationWarning, SolverError, parallel, solve, write_gf

forking = pytest.mark.skipif(parallel.START_METHOD != "fork", reason="local solvers reach only forked workers")


def is_second_point(problem):
    return np.isclose(one_level(problem).poles[0], band_energies(lattice_gf().mesh[0])[2])


def test_workers_give_the_same_numbers():
    serial, shared = (solve(lattice_gf(), solver="molecule", workers=count) for count in (1, 2))
    assert np.array_equal(serial.to_gf().data, shared.to_gf().data)
    assert not multiprocessing.active_children()


def test_workers_that_are_not_forked_get_the_solver_too(solvers, monkeypatch):
    monkeypatch.setattr(parallel, "START_METHOD", "spawn")
    gf = lattice_gf((2, 1))
    result = solve(gf, solver="one_level", workers=2)
    np.testing.assert_allclose([result[k].poles[0] for k in result], band_energies(gf.mesh[0]))


@forking
@pytest.mark.parametrize("count", [1, 2])
def test_fits_run_on_one_blas_thread_in_as_many_processes_as_asked(solvers, count):
    def probing(problem):
        found = {"pid": os.getpid(), "threads": max(pool["num_threads"] for pool in threadpool_info())}
        return replace(one_level(problem), diagnostics=found)

    solvers("probing", probing)
    with threadpool_limits(2):
        before = threadpool_info()
        diagnostics = solve(lattice_gf(), solver="probing", workers=count).diagnostics.values()
        assert threadpool_info() == before
    assert {entry["threads"] for entry in diagnostics} == {1}
    assert len({entry["pid"] for entry in diagnostics}) == count


@forking
@pytest.mark.parametrize(
    ("count", "mishap", "reason"),
    [
        (1, lambda: 1 / 0, "division by zero"),
        (2, lambda: sys.exit("gave up"), "gave up"),
        (2, lambda: os.kill(os.getpid(), signal.SIGKILL), "died with status -9"),
    ],
)
def test_one_failure_loses_no_other_item(solvers, count, mishap, reason):
    solvers("fragile", lambda problem: mishap() if is_second_point(problem) else one_level(problem))
    with pytest.warns(ContinuationWarning, match=f"{reason}.*k-point 2"):
        result = solve(lattice_gf(), solver="fragile", workers=count)
    assert 2 in result.failures and reason in result.failures[2] and "k-point 2: failed" in str(result)
    data = result.to_gf().data
    assert np.isnan(data[2].real).all() and np.isnan(data[2].imag).all()
    assert np.isfinite(data[[0, 1]]).all()
    with pytest.raises(SolverError, match=reason):
        result[2]


def test_nothing_continued_is_an_error(solvers):
    solvers("broken", lambda problem: 1 / 0)
    with pytest.raises(SolverError, match="k-point 0.*division by zero"):
        solve(lattice_gf(), solver="broken")


def test_a_repeated_doubt_is_warned_of_once(solvers):
    solvers("doubting", lambda problem: replace(one_level(problem), doubts=(f"odd: {problem.values[0]}",)))
    with pytest.warns(ContinuationWarning) as caught:
        result = solve(lattice_gf((5, 3)), solver="doubting")
    assert len(caught) == 1 and "15 of 15" in str(caught[0].message)
    assert "with 15 k-points" in str(result) and len(str(result).splitlines()) < 16


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(solvers, monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "PROGRESS_DELAY_SECONDS", 0)
    solve(lattice_gf(), solver="one_level")
    assert "fit/s" in stream.getvalue() if terminal else not stream.getvalue()


STALLING_RUN = """
import os, sys, time
from triqs_prony import register_solver
from triqs_prony.cli.main import main
register_solver("stalling", lambda problem: (os.write(1, b"%d\\n" % os.getpid()), time.sleep(600)))
sys.exit(main(["run", "in.h5", "-o", "in.h5", "--solver", "stalling", "--workers", "2"]))
"""


@forking
@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_an_interrupt_leaves_no_worker_and_no_file(tmp_path, send, number):
    write_gf(tmp_path / "in.h5", "G", lattice_gf())
    before = (tmp_path / "in.h5").read_bytes()
    with subprocess.Popen(
        [sys.executable, "-c", STALLING_RUN],
        cwd=tmp_path,
        env=child_environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # a background job ignores it
    ) as run:
        children = [int(run.stdout.readline()) for _ in range(2)]
        send(run.pid, number)
        _, errors = run.communicate(timeout=60)
    assert run.returncode == 128 + number and "Traceback" not in errors
    for pid in children:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
    assert os.listdir(tmp_path) == ["in.h5"] and (tmp_path / "in.h5").read_bytes() == before
