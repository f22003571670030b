"""The numbers that describe a function near ω = 0, each with the way in which its interval follows from an ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma, ndtri

from ..core.arrays import Array
from ..core.model import PoleModel, occupations
from .bands import pointwise_band


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number for each orbital, and how its interval follows from an ensemble."""

    fitted: Array
    """Shape (n,). It is NaN where the quantity has no meaning."""
    probe: Callable[[PoleModel], Array] | None = None
    """A quantity that varies between the members of an ensemble as much as `value` is uncertain."""
    error: Array | float = 0.0
    """A further standard error, which the members do not show."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    centre: Array | None = None
    """What the members vary around, if that is another estimate than `value`."""
    also: Callable[[Sequence[PoleModel], float], Array] | None = None
    """From the members and the probability to values (K, n) that the interval must hold too."""

    @property
    def value(self) -> Array:
        """Within the limits, which a fit may cross by its round-off."""
        return self.fitted if self.fitted.dtype == bool else np.clip(self.fitted, *self.limits)

    def interval(
        self, members: Sequence[PoleModel], best: PoleModel, level: float, gaussian: bool
    ) -> tuple[Array, Array]:
        """The range that holds the truth with the probability `level`. A flag has no range."""
        if self.value.dtype == bool or np.isnan(self.value).all():
            return self.value, self.value
        below = above = np.zeros(len(self.value))
        if (probe := self.probe) is not None:
            central = probe(best)
            below, above = pointwise_band(
                members, best, lambda model: np.nan_to_num(probe(model) - central), level, gaussian
            )
        further = ndtri((1 + level) / 2) * self.error
        centre = self.value if self.centre is None else self.centre
        held = [centre - np.hypot(below, further), centre + np.hypot(above, further), self.value]
        held += list(self.also(members, level)) if self.also else []
        lower, upper = np.where(
            np.isnan(self.value), np.nan, np.clip([np.fmin.reduce(held), np.fmax.reduce(held)], *self.limits)
        )
        return lower, upper


# The diagonal elements of a pole model. The last axis of each array runs over the orbitals.


def orbital_weights(model: PoleModel) -> Array:
    """The integral of A."""
    return model.diagonal_residues().sum(axis=0).real


def value_at(model: PoleModel, height: float) -> Array:
    """G(i height), without the constant."""
    return _sum_over(model, 1j * height - model.poles)


def derivative_at(model: PoleModel, height: float) -> Array:
    """G′(i height)."""
    return -_sum_over(model, (1j * height - model.poles) ** 2)


def _sum_over(model: PoleModel, denominators: Array) -> Array:
    """A pole of one orbital adds nothing to another, even where it is hit exactly."""
    residues = model.diagonal_residues()
    return np.divide(residues, denominators[:, None], out=np.zeros_like(residues), where=residues != 0).sum(axis=0)


def weight_up_to(model: PoleModel, energies: Array) -> Array:
    """The integral of A from zero to `energies` (..., n), which is negative for a negative energy."""

    def antiderivative(at: Array) -> Array:
        # abs keeps a real pole off the branch cut's far side.
        logs = np.log(at[..., None] - model.poles.real + 1j * np.abs(model.poles.imag))
        return -(logs * model.diagonal_residues().T).sum(axis=-1).imag / np.pi

    return antiderivative(energies) - antiderivative(np.full(1, np.finfo(float).tiny))


# The occupation of a fermion's G, its value at the Fermi level, and its gap.

# An edge is where this share of an orbital's weight has gathered, counted from zero. Lighter tails are not measurable.
EDGE_SHARE = 0.01
# There is a gap if A around zero is below this share of its mean out to where the next share has gathered.
GAP_DEPTH = 0.1
# Up to this share the fit has a dip that may be a gap, which is then given as zero, with an interval.
DOUBTFUL_DEPTH = 0.6
# The interval starts from zero if the members reach this share. Their ripples alone can double it.
CLOSED_DEPTH = 0.25
BAND_SHARE = 0.1
# An edge is bracketed on so many points, and the bracket is then divided as finely so many times more.
SEARCH_POINTS = 32
EDGE_REFINEMENTS = 3
# Members are compared this many πT above the real axis. Nearer to it they have ripples, which temperature forbids.
GREEN_PROBE = 0.15
# All members are smooth, so all round off a peak or an edge alike. On many-body spectra that adds this relative error.
GREEN_ROUNDING = 0.022


def occupation_estimate(best: PoleModel, beta: float | None) -> Estimate:
    """The electrons in each orbital; NaN without β."""
    if beta is None:
        return Estimate(np.full(len(best.constant), np.nan))
    count = partial(occupations, beta=beta) if np.isfinite(beta) else _weight_below_zero
    return Estimate(count(best), count, limits=(0, np.inf))


def height_estimate(best: PoleModel, first: float) -> Estimate:
    """A(0)."""

    def height(model: PoleModel, above: float = GREEN_PROBE * first) -> Array:
        return -value_at(model, above).imag / np.pi

    return Estimate(height(best, 0), height, GREEN_ROUNDING * height(best, 0), (0, np.inf))


def continuum_estimates(best: PoleModel, first: float) -> dict[str, Estimate]:
    """`first` is πT, or else the lowest frequency."""
    lower, upper = (partial(_edge, side=side, first=first) for side in (-1, 1))
    depth = _depth_at_zero(best, first)

    def closed(members: Sequence[PoleModel], level: float) -> Array:
        is_open = np.mean([_depth_at_zero(member, first) < CLOSED_DEPTH for member in members], axis=0)
        return np.where(is_open < (1 + level) / 2, 0, np.nan)[None]

    def edge_estimate(edge: Callable[[PoleModel], Array], limits: tuple[float, float]) -> Estimate:
        own = np.where(depth < DOUBTFUL_DEPTH, edge(best) if (depth < DOUBTFUL_DEPTH).any() else 0, np.nan)
        return Estimate(own * (depth < GAP_DEPTH) + 0, edge, GREEN_ROUNDING * own, limits, own, closed)

    return {
        "a_0": height_estimate(best, first),
        "gap_lower": edge_estimate(lower, (-np.inf, 0)),
        "gap_upper": edge_estimate(upper, (0, np.inf)),
    }


def level_estimates(best: PoleModel, first: float) -> dict[str, Estimate]:
    """The highest filled and the lowest empty level."""
    lower, upper = (partial(_edge, side=side, first=first) for side in (-1, 1))
    return {"homo": Estimate(lower(best), lower), "lumo": Estimate(upper(best), upper)}


def _weight_below_zero(model: PoleModel) -> Array:
    far = np.abs(model.poles).max(initial=np.finfo(float).tiny) / np.finfo(float).eps
    return -weight_up_to(model, np.full(len(model.constant), -far))


def _depth_at_zero(model: PoleModel, first: float) -> Array:
    """A over its mean in the adjoining bands. It is averaged over ±T, so that a sharp level at zero closes the gap."""
    temperature = first / np.pi
    below, above = weight_up_to(model, np.outer([-1, 1], np.full(len(model.constant), temperature)))
    distances = np.abs([_edge(model, side, first, BAND_SHARE) for side in (-1, 1)])  # a full orbital has only one
    mean_height = (
        BAND_SHARE * orbital_weights(model) * np.isfinite(distances).sum(axis=0) / np.nansum(distances, axis=0)
    )
    return (above - below) / 2 / np.minimum(mean_height * temperature, orbital_weights(model) * BAND_SHARE)


def _edge(model: PoleModel, side: int, first: float, share: float = EDGE_SHARE) -> Array:
    """The first energy on one side of zero by which a share of the weight has gathered; NaN if it never does."""
    wanted, orbitals = share * orbital_weights(model), np.arange(len(model.constant))
    if not model.poles.imag.any():
        order = np.argsort(side * model.poles.real)
        order = order[(model.poles.real[order] > 0) == (side > 0)]
        reached = np.cumsum(model.diagonal_residues()[order].real, axis=0) > wanted
        return np.append(model.poles.real[order], np.nan)[np.count_nonzero(~reached, axis=0)]
    reach = np.geomspace(EDGE_SHARE * first, (np.abs(model.poles).max() + first) / EDGE_SHARE, SEARCH_POINTS)
    trials = side * np.outer(np.append(0, reach), np.ones(len(orbitals)))
    for _ in range(EDGE_REFINEMENTS + 1):
        reached = side * weight_up_to(model, trials) > wanted
        past = np.maximum(reached.argmax(axis=0), 1)
        trials = np.linspace(trials[past - 1, orbitals], trials[past, orbitals], SEARCH_POINTS)
        trials[:, ~reached.any(axis=0)] = np.nan
    return trials.mean(axis=0)


# The quasi-particle weight, the scattering rate and the shift of a fermion's self-energy.
#
# The slope of a fit at ω = 0 is an extrapolation. In a clean Fermi liquid the first Matsubara point gives it better,
# since the terms in ω² and (πT)² cancel there (Chubukov and Maslov's first-Matsubara-frequency rule). Any other
# scattering spoils that rule. So it is followed where the fit departs from it by no more than the fit's own error.
# Agreement does not prove the rule, so the intervals always hold all that the fit's own slope and rate allow.

# The fit's slope, times πT, may be off by this share of the scattering rate and this many times the noise.
SLOPE_DOUBT = 0.5
NOISE_DOUBT = 10.0
# The fit takes over from the rule with this power of their difference, in units of that doubt.
HANDOVER_POWER = 8
# Fits that agree on the Matsubara points trade slope for rate: a unit of slope costs this many πT.
RATE_PER_SLOPE = 0.45
# All members share the fit's prior, and so a standard error of the slope, times πT, of this share of the rate.
SLOPE_BIAS = 0.2
# The rate is about this many πT times as uncertain as the slope.
RATE_ERROR = 0.8
# Members are compared this many πT above the real axis. Nearer to it they have ripples, which temperature forbids.
SIGMA_PROBE = 0.5
# Their values at zero are extrapolated from further up, since the tangent brings the ripples back.
TANGENT_HEIGHT = 0.85
# If Σ grows by more than this factor from iπT down to zero, it has a pole there that the data does not resolve.
DIVERGENCE = 2.0
# A Mott pole holds this share of the weight of Σ. The next share of it lies within the third share of its energy.
POLE_SHARE = 0.5
POLE_CORE = 0.6
POLE_WIDTH = 0.3
# A doped insulator keeps that pole, but scatters: its rate is over this share of -Im Σ(iπT).
INSULATOR_RATE = 0.3


def self_energy_estimates(best: PoleModel, first: float, noise: float, is_thermal: bool) -> dict[str, Estimate]:
    """`first` is πT if `is_thermal`, and else the lowest frequency. `noise` is the error of the data there."""
    at_zero, at_first = value_at(best, 0), value_at(best, first)
    fitted_rate, fitted_slope = np.maximum(-at_zero.imag, 0), -derivative_at(best, 0).real
    excess = -at_first.imag / first - fitted_slope
    doubt = (SLOPE_DOUBT * fitted_rate + NOISE_DOUBT * noise) / first
    trust = np.nan_to_num(1 / (1 + (excess / doubt) ** HANDOVER_POWER))  # in the rule

    diverges = ~(np.abs(at_zero) <= DIVERGENCE * np.abs(at_first))
    falls_toward_zero = (at_first.imag >= value_at(best, 3 * first).imag) & (fitted_slope >= 0)
    is_insulator = _has_mott_pole(best, at_zero.real, fitted_slope) & (fitted_rate < INSULATOR_RATE * -at_first.imag)
    is_liquid = falls_toward_zero & ~diverges & ~is_insulator
    trust = np.where(is_liquid & is_thermal, trust, 0)

    z = 1 / (1 + fitted_slope + trust * excess)
    rate = fitted_rate - RATE_PER_SLOPE * np.clip(first * trust * excess, -fitted_rate, fitted_rate)

    def slope_error(members: Sequence[PoleModel], level: float) -> Array:
        """To both sides alike, shape (2, n): positivity skews the members away from a gap that the truth may have."""
        slopes = np.array([derivative_at(each, SIGMA_PROBE * first).real for each in (best, *members)])
        spread = np.sqrt(
            np.mean((slopes[1:] - slopes[0]) ** 2, axis=0) + (noise**2 + (SLOPE_BIAS * fitted_rate) ** 2) / first**2
        )
        return ndtri((1 + level) / 2) * spread * np.c_[[-1, 1]]

    def z_range(members: Sequence[PoleModel], level: float) -> Array:
        return 1 / (1 + np.maximum(fitted_slope + slope_error(members, level), 0))

    def rate_range(members: Sequence[PoleModel], level: float) -> Array:
        return fitted_rate + RATE_ERROR * first * slope_error(members, level)

    return {
        "z": Estimate(np.where(is_liquid, z, np.nan), limits=(0, 1), also=z_range),
        "scattering_rate": Estimate(np.where(diverges, np.nan, rate), limits=(0, np.inf), also=rate_range),
        "re_sigma_0": Estimate(
            np.where(diverges, np.nan, (at_zero + best.constant.diagonal()).real),
            lambda model: extrapolated_to_zero(model, TANGENT_HEIGHT * first).real,
        ),
        "fermi_liquid": Estimate(is_liquid),
        "z_from_first_point": Estimate(trust > 1 / 2),
    }


def extrapolated_to_zero(model: PoleModel, height: float) -> Array:
    """Σ(0), along the tangent at Σ(i height)."""
    return value_at(model, height) - 1j * height * derivative_at(model, height) + model.constant.diagonal()


def _has_mott_pole(model: PoleModel, shift: Array, slope: Array) -> Array:
    """Whether one heavy, narrow peak gives Σ both its shift and its slope at zero.

    That is a Mott insulator whose chemical potential is off the middle of the gap. Its slope looks like a metal's.
    """
    energy, weight = -shift / slope, shift**2 / slope
    inner, outer = weight_up_to(model, np.outer([1 - POLE_WIDTH, 1 + POLE_WIDTH], energy))
    return (weight > POLE_SHARE * orbital_weights(model)) & (np.abs(outer - inner) > POLE_CORE * weight)


# The static value of a boson, and the slope of its spectrum at zero.

# Members are compared this many first frequencies above the real axis. Nearer to it they have ripples.
BOSON_PROBE = 0.03
# All members are smooth, so all round off the peak of A(ω)/ω alike. On many-body spectra that adds this relative error.
BOSON_ROUNDING = 0.05


def equal_time(model: PoleModel, static: Array, beta: float) -> Array:
    """∫ S(ω) dω with the elastic line, from each pole's Matsubara sum. The model has TRIQS's sign."""
    sums = digamma(1 + 0.5j * beta * model.poles / np.pi) @ model.diagonal_residues()
    return orbital_weights(model) / 2 - (value_at(model, 0).real + static) / beta + sums.imag / np.pi


def boson_estimates(best: PoleModel, static: Array, sign: int, first: float, noise: float) -> dict[str, Estimate]:
    """`sign` is -1 for a susceptibility. `first` is the lowest positive frequency, and `noise` the error at zero."""

    def at_zero(model: PoleModel) -> Array:
        return (value_at(model, 0) + model.constant.diagonal()).real

    def slope(model: PoleModel, height: float = BOSON_PROBE * first) -> Array:
        return -sign * derivative_at(model, height).imag / np.pi

    total = at_zero(best) + static
    return {
        # A static term takes up whatever the poles leave of the n = 0 point, so the sum has that point's error.
        "chi_0": Estimate(total, error=noise) if static.any() else Estimate(total, at_zero),
        "a_over_omega": Estimate(slope(best, 0), slope, BOSON_ROUNDING * slope(best, 0), (0, np.inf)),
        "static": Estimate(static, (lambda model: -at_zero(model)) if static.any() else None, noise * static.any()),
    }


# The observables of a spectrum of either sign: those that are linear in it. It has neither a Z nor a gap.


def signed_green_estimates(best: PoleModel, first: float, beta: float | None) -> dict[str, Estimate]:
    """The occupation and A(0), without limits."""
    return unbounded({"occupation": occupation_estimate(best, beta), "a_0": height_estimate(best, first)})


def signed_self_energy_estimates(best: PoleModel, first: float) -> dict[str, Estimate]:
    """Both parts of Σ(0)."""
    at_zero, height = extrapolated_to_zero(best, 0), TANGENT_HEIGHT * first
    return {
        "scattering_rate": Estimate(-at_zero.imag, lambda model: -extrapolated_to_zero(model, height).imag),
        "re_sigma_0": Estimate(at_zero.real, lambda model: extrapolated_to_zero(model, height).real),
    }


def gap_estimate(best: PoleModel, reach: float) -> Estimate:
    """The gap of a superconductor: the lowest ω at which the gap function's |Re Δ(ω)| has fallen to ω."""

    def gap(model: PoleModel) -> Array:
        trials = np.geomspace(np.finfo(float).eps * reach, reach, SEARCH_POINTS**2)
        for _ in range(EDGE_REFINEMENTS + 1):
            if not (past := int(np.argmax(np.abs(model(trials + 0j)[:, 0, 0].real) < trials))):
                return np.full(1, np.nan)
            trials = np.linspace(trials[past - 1], trials[past], SEARCH_POINTS)
        return trials.mean(keepdims=True)

    return Estimate(gap(best), gap, limits=(0, np.inf))


def unbounded(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """The same without the limits that a positive spectrum sets."""
    return {name: replace(each, limits=(-np.inf, np.inf)) for name, each in estimates.items()}
