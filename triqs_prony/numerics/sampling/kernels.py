"""What one real pole looks like in τ, in Legendre orders and in frequency, and the map between them.

Everything is dimensionless: a pole lies at x = βω and times are t = τ/β. A pole's coefficient is
its residue for fermions and its residue over tanh(x/2) for bosons, so both share the kernel in time.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lstsq
from scipy.special import ive

from ..core.arrays import Array, stack_parts
from ..core.data import Statistic

# Poles are evenly spaced in asinh(x/2). Half this density already spans the kernels to round-off.
POLE_STEP = 1 / 12
# Frequencies grow by this factor: enough of them to fix a causal function to round-off.
FREQUENCY_RATIO = 1.16
# Frequencies reach this far past the cutoff, to tell the poles below it from the tails above.
FREQUENCY_REACH = 8.0
# Even a coarse measurement gets this cutoff: its end points count the weight of deep levels.
LEAST_CUTOFF = 2e4
# Past this the frequencies would grow many, for poles that no measurement places.
LARGEST_CUTOFF = 1e8
# A Lorentzian has less than round-off of its weight this far past the cutoff.
TAIL_REACH = 1e12
RANK_CUTOFF = 1e-15
# SciPy's Bessel functions give up near 1e9. Past this, their first two asymptotic terms are exact.
BESSEL_REACH = 1e8


def time_kernel(t: Array, x: Array) -> Array:
    """G(τ = βt), shape (len(t), len(x))."""
    distance = np.where(x >= 0, t[:, None], 1 - t[:, None])
    return -np.exp(-distance * np.abs(x)) / (1 + np.exp(-np.abs(x)))


def legendre_kernel(n_orders: int, x: Array) -> Array:
    """G_l / β, shape (n_orders, len(x))."""
    order = np.arange(n_orders)[:, None]
    size = np.maximum(np.abs(x), np.finfo(float).eps)
    bessel = np.where(
        size < BESSEL_REACH,
        np.sqrt(np.pi / size) * ive(order + 0.5, np.minimum(size, BESSEL_REACH) / 2),
        np.exp(-order * (order + 1) / size) / size,
    )
    return -np.sqrt(2 * order + 1) * np.where(x > 0, -1, 1) ** order * bessel / (1 + np.exp(-size))


def frequency_kernel(frequencies: Array, x: Array, statistic: Statistic) -> Array:
    """G(iω) / β at the frequencies βω, shape (len(frequencies), len(x))."""
    difference = 1j * frequencies[:, None] - x
    if statistic == "Fermion":
        return 1 / difference
    static = difference == 0
    return np.where(static, -0.5, np.tanh(x / 2) / np.where(static, 1, difference))


def pole_grid(reach: float) -> Array:
    count = int(np.arcsinh(reach / 2) / POLE_STEP)
    return 2 * np.sinh(POLE_STEP * np.arange(-count, count + 1))


@dataclass(frozen=True, eq=False)
class FrequencyBasis:
    """A few Matsubara frequencies that determine any decaying causal function."""

    statistic: Statistic
    cutoff: float
    """The largest |x| that the measurement resolves."""
    frequencies: Array
    """βω, shape (N,)."""
    poles: Array

    def kernel(self, x: Array) -> Array:
        """The real, then the imaginary parts of G(iω) / β, shape (2N, len(x))."""
        return stack_parts(frequency_kernel(self.frequencies, x, self.statistic))

    def transfer(self, measured: Array) -> Array:
        """The matrix T with ``T @ kernel(poles) = measured``.

        G(0), G(β) and Legendre coefficients count weight at any energy, which finitely many
        frequencies cannot. Their rows are right for poles up to the cutoff, and for tails beyond it
        that fall as 1/x² or 1/x³, like a Lorentzian's. All other rows are right for any pole.
        """
        x, kernel = self.poles, self.kernel(self.poles)
        inside = np.abs(x) <= self.cutoff
        endless = np.abs(measured[:, ~inside]).max(axis=1) > RANK_CUTOFF
        decay = (self.cutoff / np.maximum(np.abs(x), self.cutoff)) ** np.c_[[1, 2]]
        tails = np.concatenate([decay * (x > self.cutoff), decay * (x < -self.cutoff)]).T
        columns = np.hstack([np.eye(len(x))[:, inside], tails])
        transfer = np.empty((len(measured), len(kernel)))
        if endless.any():
            transfer[endless] = self._solve(kernel @ columns, measured[endless] @ columns)
        if not endless.all():
            transfer[~endless] = self._solve(kernel, measured[~endless])
        return transfer

    def _solve(self, known: Array, wanted: Array) -> Array:
        scale = np.tile(np.maximum(self.frequencies, 1), 2)  # G falls as 1/ω, and is known to relative accuracy
        return lstsq(known.T * scale, wanted.T, cond=RANK_CUTOFF, lapack_driver="gelsy")[0].T * scale


@lru_cache(maxsize=8)
def frequency_basis(cutoff: float, statistic: Statistic) -> FrequencyBasis:
    cutoff = min(max(cutoff, LEAST_CUTOFF), LARGEST_CUTOFF)
    indices = [0]
    while 2 * np.pi * indices[-1] < FREQUENCY_REACH * cutoff:
        indices.append(max(indices[-1] + 1, round(indices[-1] * FREQUENCY_RATIO)))
    frequencies = (2 * np.array(indices, float) + (statistic == "Fermion")) * np.pi
    return FrequencyBasis(statistic, cutoff, frequencies, pole_grid(TAIL_REACH * cutoff))
