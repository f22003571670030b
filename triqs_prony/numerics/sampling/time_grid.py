"""A grid of imaginary times, and what its points see of G when read as values or as bins."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import exprel

from ..core.arrays import Array
from ..core.data import Statistic
from .kernels import frequency_basis, time_kernel
from .measurement import Design

# exp(-40) is below round-off: a pole beyond this over the first time is seen at the end alone.
DECAY_LENGTHS = 40.0
# Neighbours are averaged over this share of their distance from the nearer end. G changes so little
# there that nothing is lost, and a million points become two thousand.
GROUP_WIDTH = 0.01
# Times within this share of a step from an even grid are one that was written with few digits.
EVEN_TOLERANCE = 0.1
# Least squares on L even points is stable up to a few √L Legendre orders.
ORDERS_PER_ROOT = 4.0
MOST_POLYNOMIAL_ORDERS = 140
CHUNK = 4096


class TimeGrid:
    """Ascending times t = τ/β in [0, 1]."""

    def __init__(self, t: Array, statistic: Statistic) -> None:
        even = np.linspace(0, 1, len(t))
        self.is_even = bool(np.abs(t - even).max() < EVEN_TOLERANCE * even[1])
        self.t = even if self.is_even else t
        self.distance = np.minimum(self.t, 1 - self.t)
        self.reach = DECAY_LENGTHS / self.distance[self.distance > 0].min()
        self.basis = frequency_basis(self.reach, statistic)
        self.starts = self._group_starts()
        self.sizes = np.diff(self.starts, append=len(t))
        self.is_end = self.distance[self.starts] == 0

    def grouped(self, values: Array) -> Array:
        """The mean of values (L, k) over each group."""
        return np.add.reduceat(values, self.starts) / self.sizes[:, None]

    @cached_property
    def points(self) -> Design:
        """For values of G at the times."""
        x, positions = np.unique(np.clip(self.basis.poles, -self.reach, self.reach), return_inverse=True)
        return Design.of(self.basis, self._grouped_rows(lambda t: time_kernel(t, x))[:, positions])

    @cached_property
    def bins(self) -> Design:
        """For a histogram on an even grid: means of G around the times, over half the width at the ends."""
        x, half = self.basis.poles, self.t[1] / 2
        low = np.maximum(self.t[self.starts] - half, 0)
        high = np.minimum(self.t[self.starts + self.sizes - 1] + half, 1)
        largest = np.where(x >= 0, time_kernel(low, x), time_kernel(high, x))
        return Design.of(self.basis, largest * exprel(-np.abs(x) * (high - low)[:, None]))

    @cached_property
    def to_legendre(self) -> Array:
        """The matrix from grouped values on an even grid to G_l / β."""
        count = min(int(ORDERS_PER_ROOT * np.sqrt(len(self.t))), len(self.t) // 2, MOST_POLYNOMIAL_ORDERS)
        rows = self._grouped_rows(lambda t: legvander(2 * t - 1, count - 1))
        return np.linalg.pinv(rows * np.sqrt(2 * np.arange(count) + 1))

    def _group_starts(self) -> Array:
        starts, last = [0], len(self.t) - 1
        while starts[-1] < last:
            first = starts[-1]
            beyond = int(np.searchsorted(self.t, self.t[first] + GROUP_WIDTH * self.distance[first]))
            starts.append(min(max(beyond - 1, first + 1), last))
        return np.array(starts)

    def _grouped_rows(self, rows_at: Callable[[Array], Array]) -> Array:
        group = np.repeat(np.arange(len(self.starts)), self.sizes)
        sums = np.zeros((len(self.starts), rows_at(self.t[:1]).shape[1]))
        for first in range(0, len(self.t), CHUNK):
            present, starts = np.unique(group[first : first + CHUNK], return_index=True)
            sums[present] += np.add.reduceat(rows_at(self.t[first : first + CHUNK]), starts)
        return sums / self.sizes[:, None]


def time_grid(t: Array, statistic: Statistic) -> TimeGrid:
    """The grid for these times, shared with earlier calls so that blocks and k-points set it up once."""
    return _shared_grid(t.tobytes(), statistic)


@lru_cache(maxsize=4)
def _shared_grid(times: bytes, statistic: Statistic) -> TimeGrid:
    return TimeGrid(np.frombuffer(times), statistic)
