"""What the first and last point of an even τ grid mean.

They may be values of G (computed, or set from the density), means over half a bin, or such means
with half the weight. Only they tell values from bins: inside, a bin merely rescales each pole.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import exprel

from ..core.arrays import Array
from ..noise.point_noise import DECISIVE
from ..noise.ridge import Covariance, RidgeFit
from .measurement import Design
from .time_grid import TimeGrid

ENDS = [0, -1]
# An end this many standard errors from what the other points imply is not believed.
OUTLIER = 4.0
# An even grid resolves the spectrum when its step times the bandwidth is below this.
RESOLVED = 1.0
# Positive weights on the fixed grid of poles fit data of size 1 to this.
GRID_ERROR = 5e-4


def with_ends(
    grid: TimeGrid, data: Array, traced: Array, inner: RidgeFit, given: Array | None
) -> tuple[Design, Callable[[Array], Array], Covariance]:
    """The reading of the ends that the inner points predict best.

    Returns the design of all points to believe, the map from data (L, k) to those points, and their noise.
    """
    beside = inner.noise.pointwise()[ENDS]
    smooth, times = inner.noise.smooth, grid.t[grid.starts]
    size = beside * np.sqrt(2 if smooth is None else 1)  # a histogram's ends have half the counts
    size = size if given is None else np.maximum(given[ENDS], beside)
    noise = Covariance(
        np.concatenate([size[:1], inner.noise.size, size[1:]]),
        None if inner.noise.memory is None else np.pad(inner.noise.memory, 1),
        smooth and replace(smooth, times=times),
    )
    half_step = np.abs(grid.points.poles) * grid.t[1] / 2
    as_bins = grid.bins.rows[ENDS] * np.exp(-half_step) / exprel(-2 * half_step)
    designs, end_rows = [grid.points, grid.bins, grid.bins], [grid.points.rows[ENDS], as_bins, as_bins]
    factors = [np.where(grid.is_end, factor, 1.0) for factor in (1, 1, 2)]
    ends = [data[ENDS] * factor[0] for factor in factors]

    misses = [
        np.sqrt(((end - inner.predict(rows)) ** 2).mean(axis=1)) / np.hypot(inner.deviation(rows), size)
        for end, rows in zip(ends, end_rows, strict=True)
    ]
    # χ², softened so that one broken end does not decide. Values are the usual reading.
    costs = OUTLIER**2 * np.log1p(np.square(misses) / OUTLIER**2).sum(axis=1) + [0, DECISIVE, DECISIVE]
    coarse = inner.bandwidth * grid.t[1] > RESOLVED
    if coarse:
        # The prediction is then vague, but an end that is too small is ruled out by causality.
        misfits = np.array(
            [_causal_misfit(design, traced * factor, noise) for design, factor in zip(designs, factors, strict=True)]
        )
        costs[misfits > 2 * misfits.min() + OUTLIER**2] = np.inf
    choice = int(np.argmin(costs))

    keep = np.ones(len(data), bool)
    keep[ENDS] = misses[choice] < OUTLIER
    if coarse:  # a larger end is the weight of poles that have decayed by the next point
        keep[ENDS] |= np.linalg.norm(ends[choice], axis=1) > np.linalg.norm(inner.predict(end_rows[choice]), axis=1)
    memory = None if noise.memory is None else noise.memory[keep]
    noise = Covariance(noise.size[keep], memory, smooth and replace(smooth, times=times[keep]))
    return designs[choice][keep], lambda values: (values * factors[choice][:, None])[keep], noise


def _causal_misfit(design: Design, traced: Array, noise: Covariance) -> float:
    """χ² of the best spectrum of one sign."""
    noise = Covariance(np.hypot(noise.size, GRID_ERROR), noise.memory)
    target = noise.whiten(traced[:, None])[:, 0] * -np.sign(traced.sum())
    try:
        return float(nnls(noise.whiten(design.rows), target, maxiter=30 * len(design.poles))[1] ** 2)
    except (RuntimeError, np.linalg.LinAlgError):
        return float(target @ target)
