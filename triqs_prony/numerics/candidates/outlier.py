"""One wrong point among the first frequencies, as a candidate.

A causal spectrum can often pass through such a point, so the account of the noise cannot see it. But that spectrum
is contorted, and has far less evidence than a plain one with the point left free.
"""

import numpy as np

from ..core.misfit import Misfit
from .listing import list_candidates
from .rule import lowest_cost

# The points that are tried. The very first cannot be told from structure at low energy; later ones show as scatter.
SUSPECTS = range(1, 5)
# -2 log of the prior odds against an outlier at one point. A point is tried if it gains half of this to first order.
OUTLIER_COST = 13.0
# The prior size of its error, relative to the largest value.
OUTLIER_SIZE = 0.01
# That must be this many times the noise, which at the first points is known only within a factor of a few.
LEAST_CONTRAST = 50.0


def find_outlier(misfit: Misfit, largest: float, max_poles: int | None) -> int | None:
    """The index into `misfit.z` of the outlier of a scalar, if it has one. `largest` is the data's largest value."""
    candidates = list_candidates(misfit, max_poles)
    gain = next((each.gain for each in candidates if each.gain), None)
    if gain is None or len(misfit.target) < 2 * len(SUSPECTS) or len(misfit.z) < SUSPECTS.stop:
        return None
    units = OUTLIER_SIZE * largest / (misfit.z if misfit.boson else np.ones(len(misfit.z)))
    columns = {n: (misfit.rows[:-1, [n]] * units[n] * [1, 1j]).real for n in SUSPECTS}

    def cost_without(n: int) -> float:
        rest, lengths = misfit.freed(columns[n])
        return lowest_cost(list_candidates(rest, max_poles)) + float(np.log1p(lengths**2).sum()) + OUTLIER_COST

    precise = [n for n in SUSPECTS if np.linalg.norm(columns[n]) > LEAST_CONTRAST]
    costs: dict[int | None, float] = {n: cost_without(n) for n in precise if gain(columns[n]) > OUTLIER_COST / 2}
    costs[None] = lowest_cost(candidates)
    return min(costs, key=costs.__getitem__)
