"""How many dips `peaks` proves, and how often its intervals and `bounds` hold the truth: peaks.py [KIND...]"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import pairwise

import numpy as np
from calibration import WINDOWS, diagonal
from many_body import X
from problems import Array, Problem
from suites import chosen_problems, ours, problem_parser, timed

from triqs_prony import Peak, Result

# A spectrum shows a dip where it falls below the maxima on both sides by this share of its highest point.
SHOWN_DEPTH = 0.03
# A dip of the truth may be shallower, as the data can prove any. This share of its own height excludes round-off.
TRUE_DEPTH = 0.01


def falls(spectrum: Array) -> Array:
    """How far each point lies below the highest on its left and the highest on its right."""
    return np.minimum(np.maximum.accumulate(spectrum), np.maximum.accumulate(spectrum[::-1])[::-1]) - spectrum


def has_dip(spectrum: Array, x: Array, low: float, high: float, before: float, after: float) -> bool:
    """Whether a dip lies between `low` and `high`, counting the maxima between `before` and `after` only."""
    inside = (before <= x) & (x <= after)
    is_dip = falls(spectrum[inside]) > TRUE_DEPTH * spectrum[inside] + 1e-9 * spectrum.max()
    return bool(np.any(is_dip & (low <= x[inside]) & (x[inside] <= high)))


def dip_scores(task: Problem, result: Result, orbital: int, peaks: list[Peak], scores: dict[str, list]) -> None:
    """Each dip that the fit shows is true or a ripple, and each listed one is true or false."""
    from scipy.signal import find_peaks

    x, true = task.line.real, np.abs(diagonal(task.exact)[:, orbital])
    shown = np.abs(diagonal(result.spectral_function(x, task.line[0].imag))[:, orbital])
    tops = find_peaks(shown, prominence=SHOWN_DEPTH * shown.max())[0]
    dips = [x[0], *(x[left + np.argmin(shown[left:right])] for left, right in pairwise(tops)), x[-1]]
    for (low, high), before, after in zip(pairwise(x[tops]), dips, dips[2:], strict=False):
        if not (task.boson and low < 0 < high):
            is_listed = any(low < peak.window[1] < high for peak in peaks[:-1])
            scores["true" if has_dip(true, x, low, high, before, after) else "ripple"].append(is_listed)
    sharp = np.abs(diagonal(task.green.weights)[:, orbital])
    for left, right in pairwise(peaks):
        ends = left.position.value, right.position.value, left.window[0], right.window[1]
        scores["false"].append(not has_dip(sharp, X, *ends))


def interval_scores(weights: Array, peaks: list[Peak], scores: dict[str, list]) -> None:
    for peak in peaks:
        inside = (peak.window[0] <= X) & (peak.window[1] >= X)
        x, own = X[inside], np.abs(weights[inside])
        distances = np.abs(x - x[np.searchsorted(np.cumsum(own), own.sum() / 2)])
        width = 2 * np.sort(distances)[np.searchsorted(np.cumsum(own[np.argsort(distances)]), own.sum() / 2)]
        for name, truth in (("position", x[own.argmax()]), ("weight", weights[inside].sum()), ("width", width)):
            _, lower, upper = getattr(peak, name)
            scores[name].append(lower <= truth <= upper)


def measure(task: Problem, scores: dict[str, list]) -> None:
    result = ours(task)
    found, seconds = timed(result.peaks)
    weights = diagonal(task.green.weights)
    scores["seconds"].append(seconds / weights.shape[1])
    for orbital, peaks in enumerate(found if weights.shape[1] > 1 else [found]):
        dip_scores(task, result, orbital, peaks, scores)
        interval_scores(weights[:, orbital], peaks, scores)
    for low, high in np.add(WINDOWS, (X[1] - X[0]) / 2):  # no end lies on a point of the truth
        (_, lower, upper), seconds = timed(partial(result.bounds, low, high))
        truth = weights[(low < X) & (high > X)].sum(axis=0)
        scores["bounds"] += list((lower <= truth) & (truth <= upper))
        scores["bounds' seconds"].append(seconds / weights.shape[1])


def print_row(title: str, scores: dict[str, list]) -> None:
    counts = "".join(f"{f'{sum(scores[name])} of {len(scores[name])}':>13}" for name in ("true", "ripple", "false"))
    held = "".join(f"{np.mean(scores[name]):9.0%}" for name in ("position", "weight", "width", "bounds"))
    times = "".join(
        f"{np.median(each):7.2f}{max(each):6.2f}" for each in (scores["seconds"], scores["bounds' seconds"])
    )
    print(f"{title:15}{counts}{held}{times}", flush=True)


def main() -> None:
    args, everything = problem_parser(__doc__).parse_args(), defaultdict(list)
    if args.suite not in ("many-body", "structured"):
        raise SystemExit("choose the many-body or the structured problems, whose truth is on a grid")
    print(f"{'':17}listed of the dips shown   false of  the truth is within                 median, worst seconds")
    print(f"{'kind':24}true      ripples   those listed position   weight    width   bounds   peaks        bounds")
    for kind, tasks in chosen_problems(args):
        scores: dict[str, list] = defaultdict(list)
        for task in tasks:
            measure(task, scores)
        for name, each in scores.items():
            everything[name] += each
        print_row(kind, scores)
    print_row("all", everything)


if __name__ == "__main__":
    main()
