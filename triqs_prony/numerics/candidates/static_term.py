"""A boson's static term: weight at ω = 0 exactly, which only the n = 0 point sees.

It is a candidate like any other. Its evidence is that of the best spectrum when the n = 0 point is left free, times
Occam's factor for one more number. Its rival is the best spectrum that must explain that point too.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, from_channels
from ..core.data import Data
from ..core.misfit import compress
from ..core.model import PoleModel
from .listing import MAX_SIGNAL_TO_NOISE, list_candidates
from .rule import Candidates, lowest_cost, weighted_mean

# -2 log of the prior odds against a static term: it takes a conserved quantity or a degenerate ground state.
STATIC_COST = 8.0
# A static term of the wrong sign is a fault of the data. It is assumed only where no spectrum comes near.
WRONG_SIGN_COST = 50.0
# A pole within this share of the first frequency is a static term by another name.
STATIC_RANGE = 0.03


def static_term_lead(samples: Data, with_constant: bool, signed: bool = False) -> float:
    """By how much a static term lowers the cost of the trace. It wins if this is positive."""
    whole = compress(samples, with_constant, symmetrize=True, signed=signed)
    if signed:  # the trace may vanish, so the strongest channel stands in for it
        whole = replace(whole, data=whole.data @ np.linalg.svd(whole.target, full_matrices=False)[2][:1].T)
    whole = whole.traced().softened(MAX_SIGNAL_TO_NOISE)
    column = whole.levels(np.zeros(1))
    free, (length,) = whole.freed(column)
    rivals = [each for each in list_candidates(whole) if not _is_static(each, samples.omega[1])]
    tied = min(lowest_cost(rivals), float(np.sum(whole.target**2)))
    candidates = list_candidates(free)
    untied = min(lowest_cost(candidates), float(np.sum(free.target**2)))
    if candidates and not signed and np.vdot(column, weighted_mean(candidates).left_over(whole)) < 0:
        untied += WRONG_SIGN_COST
    prior_range = np.abs(samples.values - samples.values[-1]).max() * np.sqrt(samples.values.shape[1])
    price = float(np.log1p((length * prior_range) ** 2)) + STATIC_COST
    lead = tied - untied - price
    if lead <= 1 or signed or not candidates:
        return lead
    # The search can miss a narrow Drude peak. If the narrowest that is no static term does better, the lead is unsure.
    weight = np.linalg.lstsq(column, weighted_mean(candidates).left_over(whole), rcond=None)[0]
    rest = whole.without(PoleModel.decaying(np.array([-1j * STATIC_RANGE * samples.omega[1]]), weight[None]))
    return 1.0 if lowest_cost(list_candidates(rest.freed(column)[0])) < untied else lead


def _is_static(candidate: Candidates, first_frequency: float) -> bool:
    return candidate.poles is not None and bool(np.any(np.abs(candidate.poles.poles) < STATIC_RANGE * first_frequency))


def static_term(samples: Data, model: PoleModel) -> Array:
    """What G(0) holds beyond the model."""
    column = samples.noise.whiten((samples.omega == 0)[:, None, None] + 0j)[:, 0]
    return from_channels(column @ samples.residual(model) / (column @ column))
