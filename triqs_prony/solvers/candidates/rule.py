"""The one rule that weighs the candidates: each by its evidence, and a sharp one only as the clear winner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array, from_channels, join_channels, stack_parts, trace
from ...core.misfit import Misfit
from ...core.model import PoleModel
from ..reduction import predicted_data

# From points z (M,) to the channels (M, n², S) of S functions F(z).
Functions: TypeAlias = Callable[[Array], Array]

# Weights fall by a factor e for this much cost. Bayes's rule has 2, but no prior here is the true one.
TEMPERATURE = 5.0
# A candidate with less than this weight changes the mean by less than the mean's own error.
NEGLIGIBLE_WEIGHT = 0.005
# A candidate that is somewhere r times as high as the smooth ones pays this times log² r for each channel.
SHARPNESS_COST = 15.0
# A spike counts only above this share of the weight, since tails may differ by any factor.
VISIBLE_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Draws:
    """D draws from posteriors. Each is the sum of a smooth part and poles."""

    smooth: Functions | None = None
    poles: Sequence[PoleModel] | None = None


@dataclass(frozen=True, eq=False)
class Candidates:
    """S causal models of one kind. Each is the sum of a smooth part of its own and the `poles` that they share."""

    name: str
    cost: Array
    """-2 log (evidence × prior odds), shape (S,)."""
    draw: Callable[[Array, Generator], Draws]
    """For indices (D,) of these models, a draw from the posterior of each."""
    smooth: Functions | None = None
    points: Array = field(default_factory=lambda: np.zeros(0))
    """Real points that cover the smooth parts."""
    poles: PoleModel | None = None
    polish: Callable[[Misfit], PoleModel] | None = None
    """The poles, fitted again to a more precise misfit."""
    gain: Callable[[Array], float] | None = None
    """By how much the best model's cost would fall, to first order, if the data were free along columns (r, P)."""
    sharpness: Array | float = 0.0
    """The log of how many times higher than the smooth candidates each model is at most."""

    def heights(self, z: Array) -> Array:
        """-Im tr F(z), shape (M, S)."""
        values = np.zeros((len(z), 1)) if self.poles is None else trace(self.poles(z))[:, None]
        if self.smooth is not None:
            channels = self.smooth(z)
            values = values + channels[:, :: round(channels.shape[1] ** 0.5) + 1].sum(axis=1)
        return -values.imag


@dataclass(frozen=True, eq=False)
class Interpolant:
    """F(z) = poles(z) + smooth(z): candidates, each with the weights of its models. The heaviest comes first."""

    parts: tuple[tuple[Candidates, Array], ...]

    @property
    def leader(self) -> Candidates:
        return self.parts[0][0]

    @property
    def name(self) -> str:
        return self.leader.name if all(each.name == self.leader.name for each, _ in self.parts) else "continuum"

    @property
    def points(self) -> Array:
        return max((each.points for each, _ in self.parts), key=len)

    def heights(self, z: Array) -> Array:
        return np.sum([each.heights(z) @ weights for each, weights in self.parts], axis=0)

    def left_over(self, misfit: Misfit) -> Array:
        """The rows of the misfit's target that this function does not explain."""
        rest = misfit.without(self.leader.poles) if self.leader.poles else misfit
        return rest.target - (predicted_data(rest, self.smooth) if self.leader.smooth else 0)

    def __call__(self, z: Array) -> Array:
        """F(z), shape (M, n, n)."""
        smooth = join_channels(stack_parts(self.smooth(z))) if self.leader.smooth else np.zeros(1)
        return smooth + (self.leader.poles(z) if self.leader.poles else 0)

    def constant(self, misfit: Misfit) -> Array:
        """The constant that goes with it."""
        rest = misfit.without(self.leader.poles) if self.leader.poles else misfit
        if self.leader.smooth is None:
            return from_channels(rest.data[-1])
        return from_channels(rest.data[-1] - (rest.rows[-1] @ self.smooth(rest.z)).real)

    def smooth(self, z: Array) -> Array:
        """Channels, shape (M, n²)."""
        return np.sum([each.smooth(z) @ weights for each, weights in self.parts if each.smooth], axis=0)


def weighted_mean(candidates: Sequence[Candidates]) -> Interpolant:
    """The mean of the candidates that are about as smooth as the best one. One with poles is taken whole or not at all.

    A tenth of a false spike is still a false spike.
    """
    best = min(candidates, key=lambda each: each.cost.min())
    limit = np.broadcast_to(best.sharpness, best.cost.shape)[np.argmin(best.cost)] + np.log(2)
    rivals = [best] if best.poles is not None else [each for each in candidates if each.poles is None]
    mixed = [replace(each, cost=np.where(each.sharpness > limit, np.inf, each.cost)) for each in rivals]
    parts = [(each, share) for each, share in zip(mixed, shares_of(mixed), strict=True) if share.any()]
    return Interpolant(tuple(sorted(parts, key=lambda part: -part[1].sum())))


def shares_of(candidates: Sequence[Candidates]) -> list[Array]:
    """w ∝ exp(-cost / TEMPERATURE) for each model of each, with negligible ones set to zero."""
    cost = np.concatenate([each.cost for each in candidates])
    weights = np.exp((cost.min() - cost) / TEMPERATURE)
    weights[weights < NEGLIGIBLE_WEIGHT * weights.sum()] = 0
    return np.split(weights / weights.sum(), np.cumsum([len(each.cost) for each in candidates])[:-1])


def lowest_cost(candidates: Sequence[Candidates]) -> float:
    """That of the best model; infinite if there is none."""
    return min((float(each.cost.min()) for each in candidates), default=np.inf)


def with_sharpness_cost(rival: Candidates, z: Array, smooth_heights: Array, channels: int) -> Candidates:
    """The prior that a feature is no sharper than the data demands. `smooth_heights` are -Im tr F at the points z."""
    allowed = smooth_heights + VISIBLE_WEIGHT * (smooth_heights @ np.gradient(z.real)) / z.imag
    excess = np.log(np.max(np.abs(rival.heights(z)) / allowed[:, None], axis=0, initial=1))
    cost = np.nan_to_num(rival.cost + SHARPNESS_COST * channels * excess**2, nan=np.inf)
    return replace(rival, cost=cost, sharpness=excess)


# Draws from the candidates' posteriors. They fit the data, but need not be positive.


def drawn_functions(candidates: Sequence[Candidates], count: int, rng: Generator) -> Callable[[Array], Array]:
    """`count` scalar functions in random order, from z (M,) to (M, count)."""
    groups, order = [draws for _, draws in draws_by_weight(candidates, count, rng)], rng.permutation(count)

    def of_group(draws: Draws, z: Array) -> Array:
        assert draws.smooth is not None
        return draws.smooth(z)[:, 0] + (np.hstack([each(z)[:, 0] for each in draws.poles]) if draws.poles else 0)

    return lambda z: np.hstack([of_group(draws, z) for draws in groups])[:, order]


def draws_by_weight(candidates: Sequence[Candidates], count: int, rng: Generator) -> list[tuple[Candidates, Draws]]:
    """Each model is drawn from as often as its weight says, to within one (systematic sampling)."""
    edges = np.cumsum(np.concatenate(shares_of(candidates)))
    chosen = np.searchsorted(edges, edges[-1] * (np.arange(count) + rng.random()) / count)
    starts = np.cumsum([0, *(len(each.cost) for each in candidates)])
    groups = np.split(chosen, np.searchsorted(chosen, starts[1:-1]))
    return [
        (each, each.draw(group - start, rng))
        for each, group, start in zip(candidates, groups, starts, strict=False)
        if len(group)
    ]
