"""The temperature that a set of frequencies shows."""

import numpy as np

from ..core.data import Data

# So many of the lowest frequencies are tested. Rounding makes a test of very high ones empty.
TESTED = 12
# Frequencies in a text file may be rounded by this share.
ROUNDING = 1e-3
# The lowest frequencies may have been left out, but no more than these.
MOST_LEFT_OUT = 3


def beta_of(samples: Data) -> float | None:
    """The β whose Matsubara frequencies the samples are on; None if there is none."""
    omega, offset = samples.omega[samples.omega > 0][:TESTED], 1 if samples.statistic == "Fermion" else 2
    for left_out in range(MOST_LEFT_OUT + 1):
        found = omega / omega[0] * (2 * left_out + offset)
        multiples = 2 * np.round((found - offset) / 2) + offset
        if np.allclose(found, multiples, rtol=ROUNDING, atol=0):
            return float(np.pi * multiples.sum() / omega.sum())
    return None
