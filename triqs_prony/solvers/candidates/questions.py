"""Yes-or-no questions that the evidence of the candidates settles: a static term, an outlier, and unit weight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, exceeds_noise, from_channels, trace
from ...core.bounds import STATIC_RANGE
from ...core.data import Data
from ...core.misfit import Misfit, compress
from ...core.model import PoleModel
from ..reduction import total_weight
from .listing import MAX_SIGNAL_TO_NOISE, list_candidates, plain_continua
from .rational import interpolants
from .rule import Candidates, lowest_cost, weighted_mean

# A boson's static term: weight at ω = 0 exactly, which only the n = 0 point sees.
#
# It is a candidate like any other. Its evidence is that of the best spectrum when the n = 0 point is left free, times
# Occam's factor for one more number. Its rival is the best spectrum that must explain that point too.

# -2 log of the prior odds against a static term: it takes a conserved quantity or a degenerate ground state.
STATIC_COST = 8.0
# But if n = 1 has less than this share of n = 0, G(τ) is a constant with a ripple, as a density correlator is with its
# disconnected part. The odds are then reversed, since a Drude peak would have to be narrower than the temperature.
NEARLY_CONSTANT = 0.01
# A static term of the wrong sign is a fault of the data. It is assumed only where no spectrum comes near.
WRONG_SIGN_COST = 50.0
# A lead in cost below this is no more than the prior odds against a sharp peak.
DECISIVE_LEAD = 15.0
# The lead of a static term that wins, but hardly.
UNSURE_LEAD = 1.0
# The plain continua are asked first, at this signal-to-noise ratio, which they usually reach.
SCREENING_PRECISION = 1e5
# The interpolants of exact data share most points, and so err by up to this many times the range between them.
FORETOLD_RANGES = 2.0


def static_term_lead(data: Data, with_constant: bool, signed: bool = False) -> float:
    """By how much a static term lowers the cost of the trace. It wins if this is positive."""
    if not (signed or data.is_summary) and data.noise.is_exact and _extrapolates_to_zero(data):
        return -UNSURE_LEAD
    whole = compress(data, with_constant, symmetrize=True, signed=signed)
    if signed:  # the trace may vanish, so the strongest channel stands in for it
        whole = replace(whole, data=whole.data @ np.linalg.svd(whole.target, full_matrices=False)[2][:1].T)
    whole = whole.traced().softened(MAX_SIGNAL_TO_NOISE)
    prior_range = np.abs(data.values - data.values[-1]).max() * np.sqrt(data.values.shape[1])
    zero, first = np.abs(trace(data.values[:2] - with_constant * data.values[-1]))
    odds = STATIC_COST if first > NEARLY_CONSTANT * zero else -STATIC_COST
    if (lead := _plain_lead(whole.softened(SCREENING_PRECISION), prior_range) - odds) < -DECISIVE_LEAD:
        return lead
    column, free, price = _freed_at_zero(whole, prior_range)
    rivals = [each for each in list_candidates(whole) if not has_static_pole(each.poles, data.omega[1])]
    tied = min(lowest_cost(rivals), float(np.sum(whole.target**2)))
    candidates = list_candidates(free)
    untied = min(lowest_cost(candidates), float(np.sum(free.target**2)))
    if candidates and not signed and np.vdot(column, weighted_mean(candidates).left_over(whole)) < 0:
        untied += WRONG_SIGN_COST
    lead = tied - untied - price - odds
    if lead <= UNSURE_LEAD or signed or not candidates:
        return lead
    # The search can miss a narrow Drude peak. If the narrowest that is no static term does better, the lead is unsure.
    weight = np.linalg.lstsq(column, weighted_mean(candidates).left_over(whole), rcond=None)[0]
    rest = whole.without(PoleModel.decaying(np.array([-1j * STATIC_RANGE * data.omega[1]]), weight[None]))
    return UNSURE_LEAD if lowest_cost(list_candidates(rest.freed(column)[0])) < untied else lead


def _freed_at_zero(whole: Misfit, prior_range: float) -> tuple[Array, Misfit, float]:
    """The column of a static term, the misfit with that left free, and the cost of that freedom."""
    column = whole.levels(np.zeros(1))
    free, (length,) = whole.freed(column)
    return column, free, float(np.log1p((length * prior_range) ** 2))


def _extrapolates_to_zero(data: Data) -> bool:
    """Whether the rational interpolants of exact data foretell its n = 0 point, as well as they agree on it."""
    values = trace(data.values)
    foretold = [each(0j).real for each in interpolants(data.omega, values)]
    return bool(abs(values[0].real - np.median(foretold)) < FORETOLD_RANGES * np.ptp(foretold) + data.error[0])


def _plain_lead(whole: Misfit, prior_range: float) -> float:
    """The same among the plain continua; infinite if they cannot tell, as where they miss the data."""
    tied = plain_continua(whole)
    if not tied or exceeds_noise(float(np.sum(weighted_mean(tied).left_over(whole) ** 2)), len(whole.target)):
        return np.inf
    _, free, price = _freed_at_zero(whole, prior_range)
    untied = min(lowest_cost(plain_continua(free)), float(np.sum(free.target**2)))
    return lowest_cost(tied) - untied - price


def has_static_pole(model: PoleModel | None, first_frequency: float) -> bool:
    """Whether a pole lies so near to zero that it is a static term by another name."""
    return model is not None and bool(np.any(np.abs(model.poles) < STATIC_RANGE * first_frequency))


def static_term(data: Data, model: PoleModel) -> Array:
    """What G(0) holds beyond the model."""
    column = data.noise.whiten((data.omega == 0)[:, None, None] + 0j)[:, 0]
    return from_channels(column @ (data.residual(model) * data.noise.channel_sizes) / (column @ column))


# One wrong point among the first frequencies, as a candidate.
#
# A causal spectrum can often pass through such a point, so the account of the noise cannot see it. But that spectrum
# is contorted, and has far less evidence than a plain one with the point left free.

# The points that are tried. The very first cannot be told from structure at low energy; later ones show as scatter.
SUSPECTS = range(1, 5)
# -2 log of the prior odds against an outlier at one point. A point is tried if it gains half of this to first order.
OUTLIER_COST = 13.0
# The prior size of its error, relative to the largest value.
OUTLIER_SIZE = 0.01
# That must be this many times the noise, which at the first points is known only within a factor of a few.
LEAST_CONTRAST = 50.0
# All candidates are listed again only if the plain continua leave less than this cost against the outlier.
SCREENING_MARGIN = 5.0


def find_outlier(misfit: Misfit, candidates: Sequence[Candidates], largest: float, max_poles: int | None) -> int | None:
    """The index into `misfit.z` of the outlier of a scalar, if it has one. `largest` is the data's largest value."""
    gain = next((each.gain for each in candidates if each.gain), None)
    if gain is None or len(misfit.target) < 2 * len(SUSPECTS) or len(misfit.z) < SUSPECTS.stop:
        return None
    units = OUTLIER_SIZE * largest / (misfit.z if misfit.boson else np.ones(len(misfit.z)))
    columns = {n: (misfit.rows[:-1, [n]] * units[n] * [1, 1j]).real for n in SUSPECTS}

    def cost_without(n: int) -> float:
        rest, lengths = misfit.freed(columns[n])
        price = float(np.log1p(lengths**2).sum()) + OUTLIER_COST
        if lowest_cost(plain_continua(rest)) + price > lowest_cost(candidates[:1]) + SCREENING_MARGIN:
            return np.inf
        return lowest_cost(list_candidates(rest, max_poles)) + price

    precise = [n for n in SUSPECTS if np.linalg.norm(columns[n]) > LEAST_CONTRAST]
    costs: dict[int | None, float] = {n: cost_without(n) for n in precise if gain(columns[n]) > OUTLIER_COST / 2}
    costs[None] = lowest_cost(candidates)
    return min(costs, key=costs.__getitem__)


# Unit weight as one more piece of prior knowledge about a fermionic Green's function.
#
# Weight far out is barely seen, so noise can put some there. For the same reason no data rules out missing weight,
# so a fit with less than one is left as it is.

# Unit weight is tried where the fit exceeds it by an amount in this range. Less is harmless, and more is no accident.
EXCESS_WEIGHT = (0.005, 0.6)


def of_unit_weight(
    misfit: Misfit, free: Sequence[Candidates], max_poles: int | None
) -> tuple[Misfit, tuple[Candidates, ...]] | None:
    """The misfit and the candidates for unit weight, if they have more evidence than the `free` ones."""
    mean = weighted_mean(free)
    weight = 0 if mean.leader.poles is None else mean.leader.poles.total_weight()
    weight = weight + (0 if mean.leader.smooth is None else from_channels(total_weight(misfit, mean.smooth)))
    excess, error = np.linalg.eigvalsh(np.asarray(weight)) - 1, EXCESS_WEIGHT[0] / 5
    if misfit.boson or excess[0] < -EXCESS_WEIGHT[0] or not EXCESS_WEIGHT[0] < excess[-1] < EXCESS_WEIGHT[1]:
        return None
    normalized = misfit.with_unit_weight(error)
    candidates = list_candidates(normalized, max_poles)
    # The added measurement is a prior: it costs no Occam's factor for narrowing a range of one down to its error.
    cost = lowest_cost(candidates) + 2 * misfit.size**2 * np.log(error)
    return (normalized, candidates) if cost < lowest_cost(free) else None
