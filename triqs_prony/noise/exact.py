"""Data that is causal to its last digit. Its Pick matrix shows that, and no further search for its noise is needed."""

from dataclasses import replace

import numpy as np

from ..core.data import Data
from ..core.misfit import SPANNING_REACH
from ..core.noise import Noise
from ..core.pick import is_exactly_causal, pick_levels
from .scatter import EXACT, noise_floor


def if_exactly_causal(data: Data, self_energy: bool) -> Data | None:
    """A fermion's data with round-off as its noise, if levels near its frequencies give all of it back."""
    is_plain = not (data.noise.is_given or data.noise.is_correlated or data.spread is not None)
    if not is_plain or data.statistic != "Fermion" or data.values.shape[1] > 1:
        return None
    if not is_exactly_causal(data.omega, data.values):
        return None
    levels = pick_levels(data.omega, data.values, self_energy)
    miss = (data.values - levels(1j * data.omega)).ravel()
    miss -= miss.real.mean() * self_energy
    signal = np.abs(data.values - data.values[-1]).max()
    # A constant or a slope would pass for a level far out.
    is_near = np.abs(levels.energies).max(initial=0) < SPANNING_REACH * data.omega[-1]
    if not is_near or not np.abs(miss).max() < 30 * EXACT * signal:
        return None
    return replace(data, noise=Noise(np.full(len(data.omega), noise_floor(data.values)), is_exact=True))
