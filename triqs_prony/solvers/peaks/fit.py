"""Peaks of a few shapes, and how their positions and widths are fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.special import wofz

from ...core.arrays import Array
from ...core.misfit import Misfit

# Peaks of unit weight: levels, Lorentzians, Gaussians and semi-elliptic bands.

# A peak is a row of four parameters: its centre, a Lorentzian's half-width, a Gaussian's variance and a band's
# variance. At most one of the last two is not zero.
CENTRE, LIFETIME, VARIANCE, BAND = range(4)
# Past this many widths the recurrence for derivatives cancels, and the series in variance / u² is exact to 1e-10.
ASYMPTOTIC_DISTANCE = 30.0


def peaks_from(centres: Array, lifetimes: Array | float = 0.0, variances: Array | float = 0.0) -> Array:
    """The parameters (K, 4) of levels, Lorentzians or Gaussians."""
    peaks = np.zeros((len(centres), 4))
    peaks[:, CENTRE], peaks[:, LIFETIME], peaks[:, VARIANCE] = centres, lifetimes, variances
    return peaks


def widths_of(peaks: Array) -> Array:
    """The width of each peak, whatever its shape."""
    return peaks[:, LIFETIME] + np.sqrt(peaks[:, VARIANCE] + peaks[:, BAND])


def peak_values(peaks: Array, z: Array) -> Array:
    """Each peak's Green's function at each z with Im z ≥ 0, shape (len(z), len(peaks)).

    With u = z - centre + i lifetime and the variance v: 1/u for a level or Lorentzian, 2 / (u + √(u² - 4v)) for a
    band, and -i √(π / 2v) w(u / √(2v)) for a Gaussian, where w is Faddeeva's function.
    """
    u = z[:, None] - (peaks[:, CENTRE] - 1j * peaks[:, LIFETIME])
    blurred = peaks[:, VARIANCE] > 0
    count = np.count_nonzero(blurred)
    if count == len(peaks):
        return _gaussian(u, peaks[:, VARIANCE])
    if np.count_nonzero(peaks[:, BAND]):
        edge = 2 * np.sqrt(peaks[:, BAND])
        values = 2 / (u + np.sqrt(u - edge) * np.sqrt(u + edge))
    else:
        values = 1 / u
    if count:
        values[:, blurred] = _gaussian(u[:, blurred], peaks[blurred, VARIANCE])
    return values


def peak_derivatives(peaks: Array, z: Array, values: Array) -> Array:
    """The derivatives of `values` by each parameter, shape (len(z), len(peaks), 4)."""
    # A band obeys v g² - u g + 1 = 0, and a level or Lorentzian is a band with v = 0.
    by_position = -values * values
    if np.count_nonzero(peaks[:, BAND]):
        by_position = by_position / (1 + peaks[:, BAND] * by_position)
    by_variance = -by_position * values
    blurred = peaks[:, VARIANCE] > 0
    if np.count_nonzero(blurred):
        u, variance = z[:, None] - (peaks[:, CENTRE] - 1j * peaks[:, LIFETIME]), peaks[:, VARIANCE]
        inverse_square = 1 / (u * u)
        small = variance * inverse_square
        near = np.abs(small) > ASYMPTOTIC_DISTANCE**-2
        safe = np.where(blurred & near, variance, 1.0)
        first = np.where(
            near, (1 - u * values) / safe, -inverse_square * (1 + small * (3 + small * (15 + 105 * small)))
        )
        series = inverse_square / u * (1 + small * (6 + small * (45 + 420 * small)))
        by_variance = np.where(blurred, np.where(near, (values + u * first) / (-2 * safe), series), by_variance)
        by_position = np.where(blurred, first, by_position)
    derivatives = np.empty((*values.shape, 4), complex)
    derivatives[..., CENTRE], derivatives[..., LIFETIME] = -by_position, 1j * by_position
    derivatives[..., VARIANCE:] = by_variance[..., None]
    return derivatives


def _gaussian(u: Array, variance: Array) -> Array:
    inverse = 1 / np.sqrt(2 * variance)
    return wofz(u * inverse) * (-1j * np.sqrt(np.pi) * inverse)


# The Levenberg-Marquardt method, for every nonlinear fit of peaks.

# Bounds the cost of a fit. Fewer give up starts that would have won, since the pace is judged over the steps left.
POLISH_STEPS = 60
# A fit has converged when a step can gain less than this much χ², or this share of a χ² far above the noise.
NEGLIGIBLE_GAIN = 0.02
NEGLIGIBLE_GAIN_SHARE = 2e-3
# At first, a step of one natural unit must gain this share of the χ² above the noise. Starts are mostly good.
FIRST_DAMPING = 1e-2
# The damping falls by this factor after a step that gains, and rises by it after one that does not.
DAMPING_FACTOR = 8.0


class HasChi2(Protocol):
    @property
    def chi2(self) -> float: ...

    @property
    def residual(self) -> Array: ...


AnyFit = TypeVar("AnyFit", bound=HasChi2)


@dataclass(frozen=True, eq=False)
class Linearization(Generic[AnyFit]):
    """A problem about one fit, in any orthonormal basis of its P parameters in their natural units."""

    descent: Array
    """Jᵀr, shape (P,)."""
    step: Callable[[float], Array]
    """(JᵀJ + λ)⁻¹ Jᵀr for a damping λ, shape (P,)."""
    moved: Callable[[Array], AnyFit]
    """The fit after a step."""
    least_damping: float = 0.0
    """The round-off of JᵀJ, where that is formed."""


def negligible_gain(fit: HasChi2) -> float:
    """A fall of χ² that is not worth another step."""
    return NEGLIGIBLE_GAIN + NEGLIGIBLE_GAIN_SHARE * max(fit.chi2 - fit.residual.size, 0)


def minimize(
    fit: AnyFit, linearize: Callable[[AnyFit], Linearization[AnyFit] | None], must_reach: float = np.inf
) -> AnyFit:
    """Lower χ² = |r|² by steps δ = (JᵀJ + λ)⁻¹ Jᵀr, of which the linear model expects the gain δ (Jᵀr + λ δ).

    λ is in proportion to the χ² above the noise, so the steps do not depend on the data's precision.
    `linearize` gives None where nothing can move. A start is given up when its pace cannot take it to `must_reach`.
    """
    relative_damping = FIRST_DAMPING
    for steps_left in range(POLISH_STEPS, 0, -1):
        linear = linearize(fit)
        if linear is None:
            break
        excess = max(fit.chi2 - fit.residual.size, 1)
        relative_damping = max(relative_damping, linear.least_damping / excess)
        while True:
            damping = relative_damping * excess
            step = linear.step(damping)
            if not step @ (linear.descent + damping * step) > negligible_gain(fit):
                return fit
            trial = linear.moved(step)
            if trial.chi2 < fit.chi2:
                break
            relative_damping *= DAMPING_FACTOR
        relative_damping /= DAMPING_FACTOR
        pace, fit = trial.chi2 / fit.chi2, trial
        if fit.chi2 * pace**steps_left > must_reach:
            break
    return fit


# Polish peaks by variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 413 (1973)).
#
# With the K peaks as columns Φ(θ) (r, K) and the data Y (r, n²), the weights W = Φ⁺ Y are solved for at every step,
# which leaves χ²(θ) = |(1 - Φ Φ⁺) Y|² to minimize over the peaks' centres and widths θ.


@dataclass(frozen=True, eq=False)
class Peaks:
    """Peaks, their weights as channels, and how they fit."""

    shapes: Array
    free: Array
    """Which of each peak's parameters were fitted."""
    skewed: bool
    """Whether residues are complex, which skews the peaks and does not keep them positive."""
    weights: Array
    """Shape (K, n²); when skewed, (2K - 1, n²) as in `Misfit.complex_residues`."""
    residual: Array
    chi2: float
    values: Array
    basis: Array
    """Orthonormal columns that span the peaks."""

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def traces(self) -> Array:
        return _traces(self.weights[: len(self)])

    @property
    def parameters(self) -> int:
        return int(self.free.sum()) + self.weights.size


def weighted(misfit: Misfit, shapes: Array, free: Array, skewed: bool = False) -> Peaks:
    """W = Φ⁺ Y for shapes (K, 4), by QR. Peaks whose weight would be negative are dropped, unless they may be."""
    values = peak_values(shapes, misfit.z)
    while len(shapes):
        design = misfit.complex_residues(values) if skewed else misfit.project(values)
        worst = len(shapes) - 1
        if design.shape[1] <= len(design):
            factors, reflectors, _, _ = lapack.dgeqrf(design)
            pivots = factors.diagonal() ** 2 / (design * design).sum(axis=0)
            worst = int(pivots.argmin())
            if pivots[worst] > (len(design) * np.finfo(float).eps) ** 2:  # or else two peaks have merged
                basis = lapack.dorgqr(factors, reflectors)[0]
                inside = basis.T @ misfit.target
                weights = lapack.dtrtrs(factors[: len(inside)], inside)[0]
                traces = _traces(weights)
                worst = int(traces.argmin())
                if skewed or misfit.signed or traces[worst] > 0:
                    residual = misfit.target - basis @ inside
                    return Peaks(
                        shapes, free, skewed, weights, residual, float(np.vdot(residual, residual)), values, basis
                    )
        keep = np.arange(len(shapes)) != worst % len(shapes)
        shapes, free, values = shapes[keep], free[keep], values[:, keep]
    target = misfit.target
    return Peaks(shapes, free, skewed, target[:0], target, float(np.vdot(target, target)), values, target[:, :0])


def polish(misfit: Misfit, fit: Peaks, gap: float = 0.0, must_reach: float = np.inf) -> Peaks:
    """Minimize χ² over the free parameters, with widths ≥ 0 and |centre| ≥ gap, or give up short of `must_reach`."""

    def linearize(fit: Peaks) -> Linearization[Peaks] | None:
        if not len(fit):
            return None
        units, jacobian, residual, moving = linearized(misfit, fit, gap)
        if not len(units):
            return None
        # JᵀJ would square a condition number that exact data takes to the limit of precision.
        left, singular, right, _ = lapack.dgesdd(jacobian, full_matrices=False)

        def moved(step: Array) -> Peaks:
            shapes = fit.shapes.copy()
            shapes[moving] += units * (step @ right)
            return weighted(misfit, bounded(shapes, gap), fit.free, fit.skewed)

        descent = singular * (residual @ left)
        return Linearization(descent, lambda damping: descent / (singular**2 + damping), moved)

    return minimize(fit, linearize, must_reach)


def bounded(shapes: Array, gap: float) -> Array:
    """The nearest shapes with no negative width, and no centre in the gap."""
    shapes = shapes.copy()
    np.maximum(shapes[:, LIFETIME:], 0, out=shapes[:, LIFETIME:])
    if gap:
        shapes[:, CENTRE] = np.copysign(np.maximum(np.abs(shapes[:, CENTRE]), gap), shapes[:, CENTRE])
    return shapes


def reach(misfit: Misfit, shapes: Array) -> Array:
    """Each peak's distance from the first Matsubara point, shape (K,): the natural unit of its parameters."""
    return np.hypot(shapes[:, CENTRE], misfit.z[0].imag + widths_of(shapes))


def scaled_derivatives(misfit: Misfit, shapes: Array, free: Array, values: Array) -> tuple[Array, Array]:
    """The natural units (P,) of the free parameters, and the rows (r, P) of each peak's complex slope in them."""
    peak, kind = free.nonzero()
    units = reach(misfit, shapes)[peak] ** (1 + (kind >= VARIANCE))
    return units, misfit.rows[:-1] @ (peak_derivatives(shapes, misfit.z, values)[:, peak, kind] * units)


def at_bounds(shapes: Array, gap: float) -> Array:
    """The direction, +1 or -1, in which each parameter can leave its bound, or 0 if it is on none; shape (K, 4)."""
    inward = (shapes <= 0).astype(float)
    inward[:, CENTRE] = np.sign(shapes[:, CENTRE]) * (np.abs(shapes[:, CENTRE]) <= gap)
    return inward


def linearized(misfit: Misfit, fit: Peaks, gap: float = 0.0) -> tuple[Array, Array, Array, Array]:
    """Kaufman's Jacobian J = (1 - Φ Φ⁺) (∂Φ/∂θ) W, for the P parameters that no bound holds.

    Returns their natural units (P,), J in these (r c, P), the residual (r c,) and their mask (K, 4).
    Only the c = min(K, n²) channels that the weights span can move.
    """
    peak = fit.free.nonzero()[0]
    units, slopes = scaled_derivatives(misfit, fit.shapes, fit.free, fit.values)
    weights, residual = fit.weights, fit.residual
    if weights.shape[1] > len(weights):
        span, triangle = np.linalg.qr(weights.T)
        weights, residual = triangle.T, residual @ span
    jacobian = slopes.real[:, None, :] * weights[peak].T
    if fit.skewed:
        imaginary = np.vstack([weights[len(fit) :], -weights[len(fit) :].sum(axis=0)])
        jacobian -= slopes.imag[:, None, :] * imaginary[peak].T
    jacobian = jacobian.reshape(len(slopes), -1)
    jacobian = (jacobian - fit.basis @ (fit.basis.T @ jacobian)).reshape(-1, len(peak))
    residual = residual.ravel()
    held = at_bounds(fit.shapes, gap)[fit.free] * (residual @ jacobian) < 0
    moving = fit.free.copy()
    moving[fit.free] = ~held
    return units[~held], jacobian[:, ~held], residual, moving


def _traces(weights: Array) -> Array:
    if weights.shape[1] == 1:
        return weights[:, 0]
    return weights[:, :: round(weights.shape[1] ** 0.5) + 1].sum(axis=1)
