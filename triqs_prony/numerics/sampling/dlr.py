"""Coefficients of the discrete Lehmann representation as samples.

They are no spectrum: only the function that they sum to has a meaning. It is read at as many times
as there are coefficients, since more would repeat the same noise.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from ...errors import InputError
from ..core.arrays import Array
from ..core.data import Data, Spread, Statistic
from .imaginary_time import tau_samples
from .kernels import time_kernel
from .measurement import checked_data

# Times to choose from on each half of [0, β], for each coefficient.
CANDIDATES = 8


def dlr_samples(
    nodes: tuple[float, ...],
    eps: float,
    values: ArrayLike,
    beta: float,
    statistic: Statistic,
    error: ArrayLike | None,
    spread: Spread | None = None,
) -> Data:
    """Data from the coefficients of the poles βω = `nodes`, good to `eps`. `error` is that of G(τ), one number."""
    if error is not None and np.size(error) != 1:
        raise InputError(
            "errors of single DLR coefficients say nothing without their correlations; "
            "give one number for the error of G(τ), or leave it out"
        )
    coefficients, _ = checked_data(values, None, len(nodes), "DLR coefficients")
    t = _times(nodes)
    summed = np.tensordot(time_kernel(t, np.array(nodes)), coefficients, 1)
    cancellation = np.finfo(float).eps * float(np.abs(coefficients).sum(axis=0).max())
    accuracy = max(eps, cancellation / (float(np.abs(summed).max()) or 1.0))
    spread = spread and replace(spread, deviations=np.tensordot(time_kernel(t, np.array(nodes)), spread.deviations, 1))
    return tau_samples(beta * t, summed, beta, statistic, error, spread, accuracy=accuracy)


@lru_cache(maxsize=4)
def _times(nodes: tuple[float, ...]) -> Array:
    """The times that best determine the coefficients, by pivoted QR as in the DLR itself."""
    x = np.array(nodes)
    finest = 1 / max(np.abs(x).max(), 1)
    half = finest * np.sinh(np.linspace(0, np.arcsinh(0.5 / finest), CANDIDATES * len(x), endpoint=False))
    t = np.concatenate([half, 1 - half[::-1]])
    pivots = qr(time_kernel(t, x).T, mode="r", pivoting=True)[1]
    return np.sort(t[pivots[: len(x)]])
