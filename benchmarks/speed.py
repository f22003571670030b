"""Processor time and error beside mini_pole, ana_cont and adapol, on one thread: speed.py [peers] [exact] [growth]"""

from __future__ import annotations

import argparse
import tracemalloc
from functools import partial

import as_written
import many_body
import numpy as np
import peers
from problems import Problem, problem
from suites import FIRST_SEED, FLOOR, geometric_mean, ours, timed
from threadpoolctl import threadpool_limits

SMOOTH = ("gaussians", "bands", "mixtures", "irregular")
SCALAR = ("levels", "lorentzians", *SMOOTH, "self_energy", "boson")
MANY_BODY = ("metal", "mott", "polaron", "momentum", "self_energy", "susceptibility")
# Each peer runs once: at a loose, and so fast, tolerance of ten times the noise, or with a flat default model.
SETTINGS = {"mini_pole": 10.0, "adapol": 10.0, "ana_cont": 0.0}
# mini_pole is far faster still at this multiple of the noise.
FASTEST_MINI_POLE = 30.0
N_IW = 200


def formula_problems(kinds: tuple[str, ...], count: int, n_iw: int = N_IW, **shape: int) -> list[Problem]:
    return [problem(kind, FIRST_SEED["formula"] + seed, n_iw, **shape) for kind in kinds for seed in range(count)]


def many_body_problems(kinds: tuple[str, ...], count: int) -> list[Problem]:
    return [many_body.problem(kind, FIRST_SEED["many-body"] + seed) for kind in kinds for seed in range(count)]


def compare(title: str, peer: str, tasks: list[Problem], setting: float | None = None) -> None:
    rows, setting = [], setting or SETTINGS[peer]
    ours(tasks[0]), peers.run(peer, tasks[0], setting)  # imports are not timed
    for task in tasks:
        result, our_time = timed(partial(ours, task))
        green, peer_time = timed(partial(peers.run, peer, task, setting))
        if green is not None:
            errors = (np.clip(task.score(each)[0], FLOOR, 2) for each in (result, green))
            rows.append((our_time, peer_time, *errors))
    our_time, peer_time, our_error, peer_error = map(geometric_mean, np.array(rows).T)
    print(
        f"{title:18}{peer:10}{setting:3.0f}{1e3 * our_time:9.0f}{1e3 * peer_time:9.1f}{our_time / peer_time:8.2f}"
        f"{our_error:11.4f}{peer_error:12.4f}",
        flush=True,
    )


def beside_peers(count: int) -> None:
    print("problems          peer, setting   our ms  peer ms   ratio  our error  peer error")
    for title, kinds in (("many-body scalar", MANY_BODY), ("many-body matrix", ("orbitals",))):
        tasks = many_body_problems(kinds, count)
        compare(title, "mini_pole", tasks)
        compare(title, "mini_pole", tasks, FASTEST_MINI_POLE)
        compare(title, "ana_cont", tasks)
    compare("formula scalar", "mini_pole", formula_problems(SCALAR, count))
    compare("formula matrix", "mini_pole", formula_problems(("matrix_levels", "matrix_bands"), count))
    compare("formula smooth", "ana_cont", formula_problems(SMOOTH, count))
    compare("levels", "adapol", formula_problems(("levels",), count))
    compare("matrix levels", "adapol", formula_problems(("matrix_levels",), count))


def cost(tasks: list[Problem]) -> str:
    """Geometric means of the time and the error, the fits that warned, and the first one's peak of allocated memory."""
    results, seconds = zip(*(timed(partial(ours, task)) for task in tasks), strict=True)
    error = geometric_mean([task.score(result)[0] for task, result in zip(tasks, results, strict=True)])
    warned = sum(bool(result.warnings) for result in results)
    tracemalloc.start()
    ours(tasks[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{geometric_mean(seconds):9.3f} s{peak / 1e6:7.0f} MB   error {error:.4f}   {warned} of {len(tasks)} warned"


def growth(count: int) -> None:
    ours(problem("mixtures", 0))
    for kind in ("levels", "mixtures"):
        for n_iw in (100, 1000, 10_000, 100_000):
            print(f"{kind:14}{n_iw:7} frequencies", cost(formula_problems((kind,), count, n_iw)), flush=True)
    for kind in ("matrix_levels", "matrix_bands"):
        for size in (2, 4, 7):
            print(f"{kind:14}{size:7} orbitals   ", cost(formula_problems((kind,), count, size=size)), flush=True)
        for task in formula_problems((kind,), count, size=14):  # one by one, since the noise decides how they fare
            print(f"{kind:14}{14:7} orbitals   ", cost([task]), f"({task.description})", flush=True)


def exact(count: int) -> None:
    noisy = many_body_problems(MANY_BODY, count)
    ours(noisy[0])
    computed = [as_written.problem("exact", FIRST_SEED["many-body"] + seed) for seed in range(3 * count)]
    times = [geometric_mean([timed(partial(ours, task))[1] for task in tasks]) for tasks in (computed, noisy)]
    print(f"exact data {times[0]:.2f} s, noisy data {times[1]:.2f} s, ratio {times[0] / times[1]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "exact", "growth"])
    parser.add_argument("--count", type=int, default=4, help="problems of each kind")
    args = parser.parse_args()
    with threadpool_limits(1):
        for part in args.parts:
            {"peers": beside_peers, "exact": exact, "growth": growth}[part](args.count)


if __name__ == "__main__":
    main()
