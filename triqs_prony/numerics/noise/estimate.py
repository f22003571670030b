"""The one account of the noise: which points to fit, and how far to trust each.

An error has a random part, which shows as scatter or is given, and a smooth, systematic part, which only causality
shows. Either may be absent. If a causal function fits all points within the random part, that is all there is.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...errors import Concern
from ..core.arrays import Array, trace
from ..core.data import Data
from ..core.noise import Noise
from .scatter import estimate_scatter, is_exact, noise_floor
from .spread import WRONG_FACTOR, covering_copies, error_to_use, whitened_in_frequency
from .trust import (
    FAINT_MISS,
    FAR_BEYOND,
    HEAD,
    Closest,
    Trust,
    closest_causal,
    finest_error,
    follow_outward,
    is_honest,
    stretches,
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
    """The random part of the error."""
    measured: int
    """How many leading points have no other."""
    acausal: float = 0.0
    """The share of the signal that no causal function follows, if that is more than noise can explain."""
    outliers: tuple[int, ...] = ()
    concerns: tuple[Concern, ...] = ()
    diagnostics: dict[str, float | int | bool | str] = field(default_factory=dict)
    end: float = np.inf
    """The frequency from which on points were left out."""
    closest: Closest | None = None
    """The fit that showed the random part to be all, if it is."""

    @property
    def judged(self) -> Data:
        """The data with the error by which to judge it and its fit. What is not causal is a fault, and no noise."""
        return self.data.with_error(self.scatter) if self.acausal else self.data


def estimate_noise(data: Data, self_energy: bool, signed: bool, by_causality: bool = True) -> Account:
    """The account of data in either sign convention. Without `by_causality`, only the random part is found."""
    if not by_causality and not data.noise.is_correlated:
        noise, _, concerns = _random_part(data, self_energy)
        return Account(replace(data, noise=noise, spread=None), noise.error, len(data.omega), concerns=concerns)
    sign = 1 if signed or data.statistic == "Fermion" else _leading_sign(data, self_energy)
    account = _in_triqs_convention(data.mapped(lambda each: sign * each), self_energy, signed or not by_causality)
    return replace(account, data=account.data.mapped(lambda each: sign * each))


def _leading_sign(data: Data, self_energy: bool) -> int:
    """-1 if the first points of a boson are those of a susceptibility. In TRIQS's convention Re G rises."""
    first = trace(data.without_zero_frequency().values[:HEAD]).real
    return -1 if np.sum((first - first[-1] * self_energy) ** 3) > 0 else 1


def _in_triqs_convention(data: Data, self_energy: bool, signed: bool) -> Account:
    if data.noise.is_correlated:
        return _with_correlations(data, signed)
    account = _without_outliers(data, self_energy, signed)
    if data.spread is None:
        return account
    if data.spread.kind == "copies":
        inliers = np.delete(np.arange(len(account.data.omega)), account.outliers)
        error, excess, concerns = covering_copies(account.data.at(inliers), self_energy)
        error = np.maximum(account.data.error, np.interp(account.data.omega, data.omega[inliers], error))
        return replace(
            account,
            data=replace(account.data.with_error(error), spread=None),
            scatter=account.scatter * error / account.data.error,
            concerns=account.concerns + concerns,
            diagnostics=account.diagnostics | ({"noise_excess": excess} if excess > 1 else {}),
        )
    # Known correlations explain a smooth error, unless a causal function still cannot follow the data.
    is_plain = account.closest is not None and not account.outliers
    correlated, concerns = whitened_in_frequency(data.at(np.arange(account.measured)) if is_plain else data)
    known = _with_correlations(correlated, signed)
    if is_plain or known.data is correlated:
        return replace(known, concerns=concerns + known.concerns, diagnostics=account.diagnostics if is_plain else {})
    return replace(account, data=replace(account.data, spread=None))


def _with_correlations(data: Data, signed: bool) -> Account:
    """Correlated noise keeps its shape, and grows until a causal function fits."""
    raised, factor, scatter = data, 1.0, data.error
    for _ in range(MAX_OUTLIERS):
        closest = closest_causal(raised.without_zero_frequency(), signed)
        if not closest.excess:
            break
        factor *= np.sqrt(closest.excess)
        raised = replace(data, noise=data.noise.scaled(factor))
    share = float(raised.error.min() / np.abs(data.values - data.values[-1]).max())
    if factor > FAR_BEYOND and share > FAINT_MISS:
        target = data.noise.residual(data.values, 0 * data.values)
        unexplained = np.linalg.norm(data.without_zero_frequency().residual(closest.model)) / np.linalg.norm(target)
        return Account(raised, scatter, len(scatter), acausal=float(unexplained))
    concerns = error_to_use(scatter, raised.error)[1] if data.noise.is_given else ()
    raised = replace(raised, noise=replace(raised.noise, is_given=False)) if concerns else raised
    return Account(raised, raised.error, len(scatter), concerns=concerns)


def _without_outliers(data: Data, self_energy: bool, signed: bool) -> Account:
    """An outlier keeps its place, with an error as large as the data. A boson's n = 0 may hold a static term."""
    points, outliers = np.flatnonzero(data.omega), list[int]()
    if not data.values[points].any():
        exact = np.maximum(data.error, noise_floor(data.values))
        return Account(data.with_error(exact), exact, len(exact))
    account = _account_of(data.at(points), self_energy, signed)
    while len(outliers) < MAX_OUTLIERS and (suspect := _suspect(account, signed)) is not None:
        others = _account_of(data.at(np.delete(points, suspect)), self_energy, signed)
        restored = _on_all_points(others, data.at(points))
        if suspect >= len(restored.data.omega) or _gain(restored.data, suspect, signed)[0] < OUTLIER_CHI2:
            break
        outliers.append(int(points[suspect]))
        points, account = np.delete(points, suspect), others
    account = _on_all_points(account, data)
    error, scatter = account.data.error.copy(), account.scatter.copy()
    error[outliers] = scatter[outliers] = np.abs(account.data.values).max()
    return replace(account, data=account.data.with_error(error), scatter=scatter, outliers=tuple(outliers))


def _on_all_points(account: Account, data: Data) -> Account:
    """The account of some of the points of `data`, with those between them filled in."""
    own = account.data
    data = data.at(np.flatnonzero(data.omega < account.end))
    error, scatter = (np.interp(data.omega, own.omega, each) for each in (own.error, account.scatter))
    measured = int(np.searchsorted(data.omega, np.append(own.omega, np.inf)[account.measured]))
    data = replace(data, noise=replace(own.noise, error=error))
    return replace(account, data=data, scatter=scatter, measured=measured)


def _suspect(account: Account, signed: bool) -> int | None:
    """The point without which a causal function fits far better, judged by the residuals of its neighbours."""
    data, ratios, is_plain = _floored(account.data), dict[int, float](), account.closest is not None
    # A conflict with one point may have been taken for an error of all later ones.
    for trial in [data] if is_plain else [data, _floored(replace(data, noise=Noise(account.scatter)))]:
        closest = account.closest or closest_causal(trial, signed)
        power = np.mean(closest.residual**2, axis=1)
        alone = 2 * power / _level_around(power, trial)
        suspects = {int(np.argmax(alone))} if alone.max() > OUTLIER_CHI2 / 3 else set()
        if not is_plain or alone[: FIRST_POINTS + 2].max() > np.sqrt(OUTLIER_CHI2):
            suspects |= set(range(FIRST_POINTS))
        for index in suspects:
            gain, level = _gain(trial, index, signed, closest)
            ratios[index] = max(ratios.get(index, 0), gain / level)
    best = max(ratios, key=ratios.__getitem__, default=None)
    return best if best is not None and ratios[best] > OUTLIER_CHI2 else None


def _gain(data: Data, index: int, signed: bool, closest: Closest | None = None) -> tuple[float, float]:
    """By how much the χ² of one element falls when a point is left free, and the mean square residual around it."""
    data = _floored(data)
    released = data.with_error(np.where(np.arange(len(data.omega)) == index, 1e3 * np.abs(data.values).max(), data.error))
    before, after = (
        np.mean(each.residual**2, axis=1)
        for each in (closest or closest_causal(data, signed), closest_causal(released, signed))
    )
    return 2 * float(np.sum(before - after)), float(_level_around(after, data)[index])


def _level_around(power: Array, data: Data) -> Array:
    """The mean power of the nearest points but each one itself."""
    width = min(HEAD + 1, len(power))
    sums = sliding_window_view(power, width).sum(axis=1)[np.clip(np.arange(len(power)) - HEAD // 2, 0, len(power) - width)]
    return np.maximum((sums - power) / (width - 1), (finest_error(data) / data.error) ** 2)


def _floored(data: Data) -> Data:
    return replace(data, noise=Noise(np.maximum(data.error * data.noise.growth, finest_error(data))))


def _random_part(data: Data, self_energy: bool) -> tuple[Noise, Array, tuple[Concern, ...]]:
    """The user's error unless the scatter is clearly larger, the scatter itself, and any warning."""
    scatter = estimate_scatter(data.omega, data.values, self_energy)
    if not data.noise.is_given:
        return Noise(scatter), scatter, ()
    stated = np.maximum(data.error, noise_floor(data.values))
    error, concerns = error_to_use(stated, scatter, not is_exact(scatter, data.values))
    return Noise(error, is_given=error is stated), scatter, concerns


def _by_scatter(data: Data, self_energy: bool, signed: bool) -> Account | None:
    """The account of data that has no systematic error, or None."""
    noise, scatter, concerns = _random_part(data, self_energy)
    data = replace(data, noise=noise)
    closest = closest_causal(_floored(data), signed)
    return Account(data, scatter, len(scatter), concerns=concerns, closest=closest) if is_honest(_floored(data), closest) else None


def _account_of(data: Data, self_energy: bool, signed: bool) -> Account:
    if account := _by_scatter(data, self_energy, signed):
        return account
    trust = follow_outward(data, self_energy, signed)
    count = len(trust.error)
    data, end = data.at(np.arange(count)), float(np.append(data.omega, np.inf)[count])
    is_drowned = end < np.inf and trust.smooth_from == count
    account = (_by_scatter(data, self_energy, signed) if is_drowned else None) or _by_trust(data, trust)
    if trust.is_spliced and trust.scatter_ends == account.measured:  # the points before a tail may have no other error
        before = _by_scatter(data.at(np.arange(account.measured)), self_energy, signed) or account
        error = np.append(before.data.error[: account.measured], account.data.error[account.measured :])
        error = np.maximum(error, account.data.error / WRONG_FACTOR)
        account = replace(account, data=account.data.with_error(error))
    return replace(account, end=end, diagnostics=account.diagnostics | ({"noise_start": end} if is_drowned else {}))


def _by_trust(data: Data, trust: Trust) -> Account:
    """The account of data with a systematic error."""
    tail, measured = trust.scatter_ends, max(trust.smooth_from, stretches(len(data.omega))[0].stop)
    measured = tail if tail and max(measured / 2, HEAD) < tail < 2 * measured else measured
    found, noise = trust.miss[:measured], Noise(trust.error, inflation=trust.inflation)
    concerns: tuple[Concern, ...] = ()
    if data.noise.is_given:
        found, concerns = error_to_use(data.error[:measured], found, visible=False)
    diagnostics: dict[str, float | int | bool | str] = {"n_trusted": measured, "noise": float(np.median(found))}
    if tail is not None and measured < len(data.omega):
        diagnostics["tail_start"] = float(data.omega[measured])
    noise = replace(noise.scaled(1 / noise.growth), is_given=data.noise.is_given and not concerns)
    return Account(replace(data, noise=noise), trust.scatter, measured, trust.unexplained(data), (), concerns, diagnostics)
