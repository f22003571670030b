"""The one account of the noise: which points to fit, and how far to trust each.

An error has a random part, which shows as scatter or is given, and a smooth, systematic part, which only causality
shows. Either may be absent. If a causal function fits all points within the random part, that is all there is.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.arrays import Array, trace
from ..core.data import Data
from ..core.noise import Noise
from ..errors import Concern
from .scatter import estimate_scatter, is_exact, noise_floor, was_computed
from .spread import WRONG_FACTOR, covering_copies, error_to_use, whitened_in_frequency
from .trust import (
    FAINT_MISS,
    FAR_BEYOND,
    HEAD,
    Closest,
    Trust,
    closest_causal,
    correlation_length,
    floored,
    follow_outward,
    is_honest,
)

# The χ² of an outlier against the other points: 8 standard errors, since their noise is known only roughly.
OUTLIER_CHI2 = 64.0
# More than this many are no outliers, but the noise.
MAX_OUTLIERS = 3
# A fit can pass through any one of so many first points, so that the residual is largest at another.
FIRST_POINTS = 6


@dataclass(frozen=True, eq=False)
class Account:
    """The points to fit with their whole error, and what the estimate has seen of them."""

    data: Data
    scatter: Array
    """The random part of the error, as far as the data shows it."""
    measured: int
    """How many leading points have no other."""
    acausal: float = 0.0
    """The share of the signal that no causal function follows, if that is more than noise can explain."""
    outliers: tuple[int, ...] = ()
    concerns: tuple[Concern, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    end: float = np.inf
    """The frequency from which on points were left out."""
    closest: Closest | None = None
    """The fit that showed the random part to be all, if it is."""

    @property
    def is_plain(self) -> bool:
        """Whether the data shows noise, and no systematic error."""
        return "n_trusted" not in self.diagnostics and not was_computed(self.data, self.scatter)

    @property
    def judged(self) -> Data:
        """The data with the error by which to judge it and its fit. What is not causal is a fault, and no noise."""
        return self.data.with_error(self.scatter) if self.acausal else self.data


def estimate_noise(data: Data, self_energy: bool, signed: bool, by_causality: bool = True) -> Account:
    """The account of data in either sign convention. Without `by_causality`, only the random part is found."""
    if not by_causality:
        account = Account(data, data.error, len(data.omega)) if data.noise.is_correlated else _random(data, self_energy)
        return replace(account, data=replace(account.data, spread=None))
    # In TRIQS's convention, a boson's Re G rises toward its limit.
    first = trace(data.without_zero_frequency().values[:HEAD]).real
    is_flipped = data.statistic == "Boson" and np.sum((first - first[-1] * self_energy) ** 3) > 0
    data = data.mapped(np.negative) if is_flipped else data
    if data.noise.is_correlated:
        account = _with_correlations(data, signed)
    else:
        account = _with_spread(_without_outliers(data, self_energy, signed), data, self_energy, signed)
    return replace(account, data=account.data.mapped(np.negative)) if is_flipped else account


def _random(data: Data, self_energy: bool) -> Account:
    """The scatter, or the user's error unless the scatter is clearly larger."""
    scatter = estimate_scatter(data.omega, data.values, self_energy)
    # Causality cannot check an error below its precision, so the last points count only so much more than the first.
    scatter = np.maximum(scatter, np.minimum(floored(data.with_error(0 * scatter)).error, scatter[0] / FAR_BEYOND**2))
    stated = np.maximum(data.error, noise_floor(data.values))
    is_visible = not is_exact(scatter, data.values)
    error, concerns = error_to_use(stated, scatter, is_visible) if data.noise.is_given else (scatter, ())
    return Account(replace(data, noise=Noise(error, error is stated)), scatter, len(error), concerns=concerns)


def _if_honest(data: Data, self_energy: bool, signed: bool) -> Account | None:
    """The account of data that has no systematic error, or None."""
    account = _random(data, self_energy)
    closest = closest_causal(floored(account.data), signed)
    judged, fit = floored(account.data), closest
    if account.data.noise.is_given and is_exact(account.scatter, data.values):  # a loose fit would look smooth
        judged = floored(data.with_error(account.scatter))
        fit = closest_causal(judged, signed)
    if not is_honest(judged, fit):
        return None
    noise = replace(account.data.noise, inflation=correlation_length(judged, fit))
    if noise.inflation > 1:
        account = replace(account, data=replace(data, noise=noise))
        closest = closest_causal(floored(account.data), signed)
    return replace(account, closest=closest)


def _account_of(data: Data, self_energy: bool, signed: bool) -> Account:
    if account := _if_honest(data, self_energy, signed):
        return account
    trust = follow_outward(data, self_energy, signed)
    count = len(trust.error)
    data, end = data.at(np.arange(count)), float(np.append(data.omega, np.inf)[count])
    ends_in_noise = end < np.inf and trust.smooth_from == count
    account = (_if_honest(data, self_energy, signed) if ends_in_noise else None) or _by_trust(data, trust)
    measured = account.measured
    if trust.is_spliced and trust.scatter_ends == measured:  # the points before a tail need no margin
        before = _if_honest(data.at(np.arange(measured)), self_energy, signed) or account
        error = np.append(before.data.error[:measured], account.data.error[measured:])
        account = replace(account, data=account.data.with_error(np.maximum(error, account.data.error / WRONG_FACTOR)))
    return replace(account, end=end, diagnostics=account.diagnostics | ({"noise_start": end} if ends_in_noise else {}))


def _by_trust(data: Data, trust: Trust) -> Account:
    """The account of data with a systematic error."""
    tail, measured = trust.scatter_ends, min(max(trust.smooth_from, HEAD), len(data.omega))
    measured = tail if tail and max(measured / 2, HEAD) < tail < 2 * measured else measured
    measured = int(np.flatnonzero(trust.error[1:] > FAR_BEYOND * trust.error[:-1]).min(initial=measured - 1)) + 1
    found, noise, is_given = trust.miss[:measured], Noise(trust.error, inflation=trust.inflation), data.noise.is_given
    found, concerns = error_to_use(data.error[:measured], found, visible=False) if is_given else (found, ())
    diagnostics = {"n_trusted": measured, "noise": float(np.median(found))}
    if tail is not None and measured < len(data.omega):
        diagnostics["tail_start"] = float(data.omega[measured])
    noise = replace(noise.scaled(1 / noise.growth), is_given=is_given and not concerns)
    acausal = trust.unexplained(data)
    return Account(replace(data, noise=noise), trust.scatter, measured, acausal, (), concerns, diagnostics)


def _with_spread(account: Account, data: Data, self_energy: bool, signed: bool) -> Account:
    """The `account` of the data alone, with what bins, a covariance or equivalent blocks add to it."""
    if data.spread is None:
        return account
    alone = replace(account.data, spread=None)
    if data.spread.kind == "copies":
        inliers = np.delete(np.arange(len(alone.omega)), account.outliers)
        error, excess, concerns = covering_copies(account.data.at(inliers), self_energy)
        error = np.maximum(alone.error, np.interp(alone.omega, alone.omega[inliers], error))
        diagnostics = account.diagnostics | ({"noise_excess": excess} if excess > 1 else {})
        account = replace(account, concerns=account.concerns + concerns, diagnostics=diagnostics)
        return replace(account, data=alone.with_error(error), scatter=account.scatter * error / alone.error)
    # Known correlations explain a smooth error, unless a causal function still cannot follow the data.
    is_random = account.closest is not None and not account.outliers
    correlated, concerns = whitened_in_frequency(data.at(np.arange(account.measured)) if is_random else data)
    known = _with_correlations(correlated, signed)
    if is_random or known.data is correlated:
        return replace(known, concerns=concerns + known.concerns, diagnostics=account.diagnostics if is_random else {})
    return replace(account, data=alone)


def _with_correlations(data: Data, signed: bool) -> Account:
    """Correlated noise keeps its shape, and grows until a causal function fits."""
    raised, factor, count = data, 1.0, len(data.omega)
    while (closest := closest_causal(raised.without_zero_frequency(), signed)).excess:
        # Noise below the precision of that fit did not count in it.
        factor *= np.sqrt(closest.excess) * closest.softening
        raised = replace(data, noise=data.noise.scaled(factor))
    if factor > FAR_BEYOND and raised.error.min() > FAINT_MISS * np.abs(data.values - data.values[-1]).max():
        unexplained = np.linalg.norm(data.without_zero_frequency().residual(closest.model)) / data.signal_to_noise
        return Account(raised, data.error, count, acausal=float(unexplained))
    concerns = error_to_use(data.error, raised.error)[1] if data.noise.is_given else ()
    raised = replace(raised, noise=replace(raised.noise, is_given=False)) if concerns else raised
    return Account(raised, raised.error, count, concerns=concerns)


def _without_outliers(data: Data, self_energy: bool, signed: bool) -> Account:
    """An outlier keeps its place, with an error as large as the data. A boson's n = 0 may hold a static term."""
    points, outliers = np.flatnonzero(data.omega), list[int]()
    if not data.values[points].any():
        exact = np.maximum(data.error, noise_floor(data.values))
        return Account(data.with_error(exact), exact, len(exact))
    account = _account_of(data.at(points), self_energy, signed)
    while len(outliers) < MAX_OUTLIERS and (suspect := _suspect(account, signed)) is not None:
        # A suspect raises the noise that is found, so it is judged by the account of the others.
        others = _account_of(data.at(np.delete(points, suspect)), self_energy, signed)
        restored = floored(_on_all_points(others, data.at(points)).data)
        if suspect >= len(restored.omega):
            break
        least = OUTLIER_CHI2 if others.closest else FAR_BEYOND * OUTLIER_CHI2  # a smooth error is known less well
        if _gain(restored, closest_causal(restored, signed), suspect, signed)[0] < least:
            break
        outliers.append(int(points[suspect]))
        points, account = np.delete(points, suspect), others
    return with_outliers(_on_all_points(account, data), outliers)


def with_outliers(account: Account, points: list[int]) -> Account:
    """The account with these points left free."""
    error, scatter = account.data.error.copy(), account.scatter.copy()
    points = [n for n in points if n < len(error)]
    error[points] = scatter[points] = np.abs(account.data.values).max()
    data = account.data.with_error(error) if points else account.data
    return replace(account, data=data, scatter=scatter, outliers=(*account.outliers, *points))


def _on_all_points(account: Account, data: Data) -> Account:
    """The account of some of the points of `data`, with those between them filled in."""
    own, data = account.data, data.at(np.flatnonzero(data.omega < account.end))
    error, scatter = (np.interp(data.omega, own.omega, each) for each in (own.error, account.scatter))
    measured = int(np.searchsorted(data.omega, np.append(own.omega, np.inf)[account.measured]))
    diagnostics = account.diagnostics | ({"n_trusted": measured} if "n_trusted" in account.diagnostics else {})
    data = replace(data, noise=replace(own.noise, error=error))
    return replace(account, data=data, scatter=scatter, measured=measured, diagnostics=diagnostics)


def _suspect(account: Account, signed: bool) -> int | None:
    """The point without which a causal function fits far better, judged by the residuals of its neighbours."""
    ratios: dict[int, float] = {}
    # A conflict with one point may have been taken for an error of all later ones.
    trials = [account.data] if account.closest else [account.data, replace(account.data, noise=Noise(account.scatter))]
    for trial in map(floored, trials):
        closest = account.closest or closest_causal(trial, signed)
        power = np.mean(closest.residual**2, axis=1)
        alone = 2 * power / _level_around(power, trial)
        suspects = {int(np.argmax(alone))} if alone.max() > OUTLIER_CHI2 / 3 else set()
        if not account.closest or alone[: HEAD // 2].max() > np.sqrt(OUTLIER_CHI2):
            suspects |= set(range(FIRST_POINTS))
        for index in suspects:
            ratios[index] = max(ratios.get(index, 0), np.divide(*_gain(trial, closest, index, signed)))
    best = max(ratios, key=ratios.__getitem__, default=None)
    return best if best is not None and ratios[best] > OUTLIER_CHI2 else None


def _gain(data: Data, closest: Closest, index: int, signed: bool) -> tuple[float, float]:
    """By how much the χ² of one element falls when a point is left free, and the mean square residual around it."""
    free = np.where(np.arange(len(data.omega)) == index, FAR_BEYOND * np.abs(data.values).max(), data.error)
    before, after = (
        np.mean(fit.residual**2, axis=1) for fit in (closest, closest_causal(data.with_error(free), signed))
    )
    return 2 * float(np.sum(before - after)), float(_level_around(after, data)[index])


def _level_around(power: Array, data: Data) -> Array:
    """The mean power of the nearest points but each one itself, and at least what a causal fit can resolve."""
    width = min(HEAD + 1, len(power))
    starts = np.clip(np.arange(len(power)) - HEAD // 2, 0, len(power) - width)
    others = (sliding_window_view(power, width).sum(axis=1)[starts] - power) / (width - 1)
    return np.maximum(others, (floored(data.with_error(0 * data.error)).error / data.error) ** 2)
