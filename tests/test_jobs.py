"""What a batch system does to a run: signals at the time limit, and tasks that MPI does not connect."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sample_gfs import child_environment, lattice_gf, scalar_gf

from triqs_prony import parallel, write_gf
from triqs_prony.cli.main import main

# The solver says that it has begun, and then never ends: only the signal can end the run.
ENDLESS_RUN = """
import os, sys, time
from contextlib import suppress
from sample_gfs import one_level
from triqs_prony import register_solver, solve, read_gf
from triqs_prony.cli.main import main

def endless(problem):
    if "--uncertainty" in sys.argv and problem.variant is None:
        return one_level(problem)
    os.write(1, b"begun\\n")
    while True:
        with suppress(*[BaseException] * (os.environ["SOLVER"] == "deaf")):
            time.sleep(1)

register_solver("endless", endless)
"""


def stopped(folder, script, arguments, number, solver="plain"):
    write_gf(folder / "in.h5", "G", lattice_gf())
    command = [sys.executable, "-c", ENDLESS_RUN + script, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=child_environment(SOLVER=solver), **pipes) as run:
        try:
            while (line := run.stdout.readline()) and "begun" not in line:
                pass
            run.send_signal(number)
            _, complaints = run.communicate(timeout=60)  # a worker that lived on would keep the pipes open
        finally:
            run.kill()
    finished_fits = ".resume." if "--uncertainty" in arguments else "none"
    assert [name for name in os.listdir(folder) if not name.startswith(finished_fits)] == ["in.h5"]
    return run.returncode, complaints


@pytest.mark.parametrize(
    ("flags", "number", "solver"),
    [
        ([], signal.SIGTERM, "plain"),
        (["--workers", "2"], signal.SIGTERM, "plain"),
        (["--uncertainty"], signal.SIGTERM, "plain"),
        ([], signal.SIGTERM, "deaf"),
        (["--workers", "2"], signal.SIGXCPU, "plain"),
    ],
)
def test_a_signal_ends_the_command_with_its_number_and_nothing_is_written(tmp_path, flags, number, solver):
    script = "sys.exit(main(['run', 'in.h5', '-o', 'out.h5', '--solver', 'endless', *sys.argv[1:]]))"
    status, complaints = stopped(tmp_path, script, flags, number, solver)
    assert status == 128 + number
    assert complaints.splitlines()[-1] == f"triqs-prony: error: stopped by {number.name}"


def test_a_script_s_own_handler_ends_the_script_and_not_just_one_block(tmp_path):
    script = "import signal\nsignal.signal(15, lambda *_: sys.exit(77))\nsolve(read_gf('in.h5'), 'endless')"
    assert stopped(tmp_path, script, [], signal.SIGTERM)[0] == 77


@pytest.mark.parametrize(
    ("variables", "status", "message"),
    [
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}, 0, "only the first rank works"),
        ({"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4"}, 2, "rank 3 cannot reach the other ranks"),
        ({"PMIX_RANK": "2"}, 2, "rank 2 cannot reach the other ranks"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, 0, ""),  # the batch script itself
        ({"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4", "TRIQS_PRONY_NO_MPI": "1"}, 0, ""),
    ],
)
def test_a_task_that_cannot_reach_the_others_does_not_pass_for_a_success(
    tmp_path, monkeypatch, capsys, variables, status, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    write_gf("in.h5", "G", scalar_gf())
    assert main(["run", "in.h5", "-o", "out.h5", "--solver", "molecule"]) == status
    complaints = capsys.readouterr().err
    assert message in complaints and bool(complaints) == bool(message)
    assert os.path.exists("out.h5") == (status == 0)


class ThreadRank:
    """One of several threads that stand for ranks. It notes the bytes of each exchange."""

    def __init__(self, rank, posts, barrier):
        self.rank, self.posts, self.barrier, self.sizes = rank, posts, barrier, []

    def Get_rank(self):
        return self.rank

    def Get_size(self):
        return len(self.posts)

    def allgather(self, value):
        self.posts[self.rank] = value
        self.barrier.wait(60)
        gathered = list(self.posts)
        self.barrier.wait(60)
        self.sizes.append(len(pickle.dumps(gathered)))
        return gathered


def test_no_exchange_outgrows_its_limit_even_for_one_large_result(monkeypatch):
    monkeypatch.setattr(parallel, "MESSAGE_BYTES", 10_000)
    values = [np.full(size, float(size)) for size in (5, 20_000, 0, 300, 7_000, 1, 2)]
    posts, barrier = [None] * 3, threading.Barrier(3)
    comms = [ThreadRank(rank, posts, barrier) for rank in range(3)]
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda comm: parallel.gather_shares(comm, values[comm.rank :: 3], len(values)), comms))
    for answer in answers:
        np.testing.assert_equal(answer, values)
    assert max(comms[0].sizes) < 10_100
