"""The exact grid behind a column of rounded frequencies or times."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.data import Statistic

# Some codes build their grids in single precision, whatever they print.
_SINGLE_PRECISION = 3e-7
_MAX_DIGITS = 8
# Six printed digits give β this well, and one other grid in about 500 comes as close to a round number.
_ROUND_TOLERANCE = 1e-6
# The lowest frequency of a sparse grid is taken to be at most this multiple of π/β.
_MAX_LOWEST_MULTIPLE = 9
# So many frequencies must be sharp enough to miss the grid before they count as being on it.
_MIN_WITNESSES = 3
# Times further than this fraction of a step from an even grid were meant to be uneven.
_MAX_SHIFT = 0.1


@dataclass(frozen=True, eq=False)
class MatsubaraGrid:
    beta: float
    statistic: Statistic
    omega: Array
    """The frequencies as given, without their rounding."""

    @property
    def has_round_temperature(self) -> bool:
        """Whether β or T is a number as people type one. Then the spacing holds a π, which no other grid does."""
        return is_round(self.beta) or is_round(1 / self.beta)


def is_round(number: float) -> bool:
    """Whether a positive number has at most three digits."""
    return bool(abs(float(f"{number:.3g}") / number - 1) < _ROUND_TOLERANCE)


def rounding(values: Array) -> Array:
    """A bound on what printing changed, whether the column has fixed decimals or fixed significant digits."""
    size = np.abs(values)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size.max() or 1.0)))
    bound = _SINGLE_PRECISION * size
    for scale in (np.ones_like(size), decade):
        for digits in range(_MAX_DIGITS + 1):
            step = scale / 10.0**digits
            if np.allclose(np.round(size / step) * step, size, rtol=1e-13, atol=0):
                bound = np.maximum(bound, np.where(size > 0, step, 0))
                break
    return bound


def matsubara_grid(omega: Array, beta: float | None = None) -> MatsubaraGrid | None:
    """The grid of this β, or else the coarsest one, that holds all frequencies: dense or sparse, in any order."""
    size, first = np.unique(np.abs(omega), return_index=True)
    slack = rounding(omega)[first][size > 0]
    size = size[size > 0]
    if len(size) < _MIN_WITNESSES:
        return None
    if beta is None:
        dense = round(2 * size[0] / np.median(np.diff(size)))
        units = [size[0] / multiple for multiple in (*range(1, _MAX_LOWEST_MULTIPLE + 1), max(dense, 1))]
    else:
        units = [np.pi / beta]
    for unit in units:
        unit = unit if beta else _refined_unit(size, slack, unit)
        sharp = slack < unit / 4
        multiples = np.round(size / unit)
        on_grid = np.all(np.abs(size - multiples * unit) <= slack)
        parities = set(multiples[sharp] % 2) | ({0} if (omega == 0).any() else set())
        if on_grid and sharp.sum() >= _MIN_WITNESSES and len(parities) == 1:
            odd = parities.pop()
            exact = (2 * np.round((omega / unit - odd) / 2) + odd) * unit
            distinct = len(np.unique(exact)) == len(np.unique(omega))
            return MatsubaraGrid(float(np.pi / unit), "Fermion" if odd else "Boson", exact if distinct else omega)
    return None


def evenly_spaced(tau: Array) -> Array | None:
    """Ascending times without their rounding, if they are evenly spaced."""
    exact = np.linspace(tau[0], tau[-1], len(tau))
    slack = rounding(tau)
    slack = np.minimum(slack + np.linspace(0, slack[-1], len(tau)), _MAX_SHIFT * (exact[1] - exact[0]))
    return exact if np.all(np.abs(tau - exact) <= slack) else None


def _refined_unit(size: Array, slack: Array, unit: float) -> float:
    """π/β by least squares, over ever more frequencies so that none is counted wrong."""
    count = 1
    while count < len(size):
        count = max(count + 1, int(np.searchsorted(size, 2 * size[count - 1])))
        multiples = np.maximum(np.round(size[:count] / unit), 1)
        weights = multiples * (slack[0] / slack[:count]) ** 2
        unit = float(weights @ size[:count] / (weights @ multiples))
    return unit
