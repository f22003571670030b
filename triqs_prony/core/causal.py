"""The closest causal function, as non-negative weights on a real grid. It starts each fit, and judges the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .arrays import Array, exceeds_noise
from .least_squares import fitted_weights
from .misfit import Misfit, spanning_grid

# Spacing in log|x|. Finer grids cost more, and the fits that start from this one move the poles anyway.
GRID_STEP = 0.08
# Levels on a refined grid follow any causal function to this share of its size. A smaller miss cannot be seen.
PRECISION = 1e-6
# Halving the step divides a level's miss by four. When χ² keeps this share instead, the grid is not the cause.
REFINEMENTS = 12
STALLED = 0.98
# The share of weight at either end that the moments leave out: a Lorentzian's tails have no variance.
TRIMMED = 0.005
# A shorter grid may cost this much χ², and its length is found to this factor.
COMPACT_SLACK = 12.0
# In last frequencies. Weight further out would be a constant in disguise.
COMPACT_REACH = 10.0
REACH_PRECISION = 1.6
# Positive weights gain less than this much χ² on noise alone: four standard deviations.
DETECTION_CHI2 = 16.0
# In spreads. Grid fits of Gaussians and bands end before this, at any noise.
TAIL_DISTANCE = 4.0


@dataclass(frozen=True, eq=False)
class GridFit:
    """The poles of positive weight in the fit of a scalar misfit."""

    positions: Array
    weights: Array
    chi2: float
    freedom: int
    """The degrees of freedom that it leaves."""

    def mean_and_spread(self) -> tuple[float, float]:
        below = np.concatenate([[0], np.cumsum(self.weights)]) / self.weights.sum()
        kept = np.diff(np.clip(below, TRIMMED, 1 - TRIMMED))
        mean = kept @ self.positions / kept.sum()
        return float(mean), float(np.sqrt(kept @ (self.positions - mean) ** 2 / kept.sum()))

    def is_narrower_than(self, share: float) -> bool:
        """Whether the spread is below this share of the distance from zero, so that a grid's spacing adds to it."""
        mean, spread = self.mean_and_spread() if len(self.weights) else (0.0, 0.0)
        return spread < share * abs(mean)

    def has_tails(self) -> bool:
        """Whether weight lies so far out that the spectrum decays as a power, as poles off the axis make it."""
        mean, spread = self.mean_and_spread()
        return bool(np.abs(self.positions - mean).max() > TAIL_DISTANCE * spread)


def fit_grid(misfit: Misfit, gap: float) -> GridFit:
    """The best levels on a fixed grid that leaves out (-gap, gap)."""
    grid = spanning_grid(misfit.omega, GRID_STEP)
    if gap:
        grid = np.concatenate([grid[grid < -gap], [-gap, gap], grid[grid > gap]])
    return _fit(grid, misfit.levels(grid), misfit.target[:, 0])


def causal_fit(misfit: Misfit, reach: float = np.inf) -> GridFit:
    """Does a causal function fit? The first levels within `reach` that meet the noise, or else the best there are."""
    previous = np.inf
    for step, fit in _refined(misfit, reach, (-1, 0, 1)):
        is_stalled, previous = fit.chi2 > STALLED * previous and step < GRID_STEP / 4, fit.chi2
        if is_stalled or not (exceeds_noise(fit.chi2, fit.freedom) or fit.is_narrower_than(2 * step)):
            break
    return fit


def causal_chi2(design: Array, target: Array) -> float:
    """The same for data in any basis: the least χ² of positive weights on the columns of `design`."""
    return _fit(np.zeros(design.shape[1]), design, target).chi2


def fit_best_levels(misfit: Misfit, reach: float = np.inf) -> GridFit:
    """The least χ² that any positive spectrum reaches, to about one unit, so that two such fits can be compared."""
    # Steps of several sizes let a pole move on after the grid around it has become fine.
    for (_, previous), (step, fit) in pairwise(_refined(misfit, reach, (-8, -3, -1, 0, 1, 3, 8))):
        is_stalled = fit.chi2 > STALLED * previous.chi2 - 1
        if is_stalled and (step < GRID_STEP / 4 or not exceeds_noise(fit.chi2, fit.freedom)):
            break
    return fit


def _refined(misfit: Misfit, reach: float, offsets: tuple[int, ...]) -> Iterator[tuple[float, GridFit]]:
    """Grid fits with ever finer points around their poles, and their steps: sharp levels lie between the points."""
    grid, unit = spanning_grid(misfit.omega, GRID_STEP), misfit.z[0].imag
    grid = grid[np.abs(grid) <= reach]
    design, target = misfit.levels(grid), misfit.target[:, 0]
    yield GRID_STEP, (fit := _fit(grid, design, target))
    for step in GRID_STEP / 2.0 ** np.arange(1, REFINEMENTS):
        finer = (unit * np.sinh(np.arcsinh(fit.positions / unit) + step * np.c_[list(offsets)])).ravel()
        finer = np.clip(finer, -reach, reach)
        points, order = np.unique(np.append(finer, grid), return_index=True)
        columns = np.hstack([misfit.levels(finer), design])[:, order]
        yield step, (fit := _fit(points, columns, target, 1.0 * (order < len(finer))))


def fit_compact_grid(misfit: Misfit, reach: float = np.inf) -> GridFit | None:
    """The grid fit on about the shortest grid that does as well as the longest, or None for noise alone."""
    grid = spanning_grid(misfit.omega, GRID_STEP)
    grid = grid[np.abs(grid) < min(reach, COMPACT_REACH * misfit.omega[-1])]
    design, target = misfit.levels(grid), misfit.target[:, 0]
    best = _fit(grid, design, target)
    if target @ target < best.chi2 + DETECTION_CHI2:
        return None
    allowed = best.chi2 + COMPACT_SLACK * max(1, best.chi2 / len(target))
    distances = np.abs(best.positions)
    short, long = (
        distances[np.argmax(best.weights * np.linalg.norm(misfit.levels(best.positions), axis=0))],
        distances.max(),
    )
    while long > REACH_PRECISION * short:
        middle = np.sqrt(short * long)
        inside = np.abs(grid) <= middle
        trial = _fit(grid[inside], design[:, inside], target)
        if trial.chi2 < allowed and len(trial.weights):
            best, long = trial, np.abs(trial.positions).max()
        else:
            short = middle
    is_coarse = exceeds_noise(best.chi2, best.freedom) or best.is_narrower_than(2 * GRID_STEP)
    return causal_fit(misfit, long) if is_coarse else best


def _fit(grid: Array, design: Array, target: Array, start: Array | None = None) -> GridFit:
    weights, chi2 = fitted_weights(design, target, start)
    used = weights > 0
    return GridFit(grid[used], weights[used], chi2, max(len(target) - int(used.sum()), 1))
