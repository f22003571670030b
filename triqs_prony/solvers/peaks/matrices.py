"""Peaks with positive semidefinite weights, of the rank that the data shows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...core.arrays import Array, dagger, from_channels, to_channels
from ...core.least_squares import Ridge
from ...core.misfit import Misfit, spanning_grid
from ...core.model import PoleModel
from ..pencils import PositivePencil, sampled_pencil
from .fit import (
    CENTRE,
    DAMPING_FACTOR,
    Linearization,
    Peaks,
    at_bounds,
    bounded,
    minimize,
    peak_values,
    peaks_from,
    reach,
    scaled_derivatives,
)
from .search import PARAMETER_COST, segment_points

# Polish peaks whose matrix weights are sums of terms v v†, and so positive and of low rank by construction.
#
# χ² = |Y - Σ_t Φ_k(t)(θ) v_t v_t†|² for data Y (r, n²), peaks Φ (r, K) and vectors v (T, n): the paper's Eq. (9)
# for matrices, with the poles free too.


@dataclass(frozen=True, eq=False)
class Factors:
    """Peaks (K, 4) and vectors (T, n): term t adds vectors[t] vectors[t]† to the weight of peak owners[t]."""

    shapes: Array
    free: Array
    owners: Array
    vectors: Array
    chi2: float = np.inf

    @property
    def weights(self) -> Array:
        """Shape (K, n, n)."""
        terms = self.vectors[:, :, None] * self.vectors[:, None, :].conj()
        return np.tensordot(self.owners == np.arange(len(self.shapes))[:, None], terms, 1)

    def without(self, peak: int) -> "Factors":
        kept = self.owners != peak
        owners = self.owners[kept] - (self.owners[kept] > peak)
        return Factors(np.delete(self.shapes, peak, 0), np.delete(self.free, peak, 0), owners, self.vectors[kept])

    @property
    def parameters(self) -> int:
        n = self.vectors.shape[1]
        ranks = np.minimum(np.bincount(self.owners), n)
        return int(self.free.sum() + np.sum(ranks * (2 * n - ranks)))


def significant_factors(misfit: Misfit, fit: Peaks, significance: float) -> Factors:
    """The eigenvectors of a free fit's weights that stand `significance` standard errors above the noise."""
    errors = np.linalg.norm(np.linalg.pinv(misfit.project(fit.values), rcond=0), axis=1)
    levels, vectors = np.linalg.eigh(from_channels(fit.weights))
    keep = levels > significance * errors[:, None]
    keep[:, -1] = True
    owners, which = np.nonzero(keep)
    return Factors(fit.shapes, fit.free, owners, vectors[owners, :, which] * np.sqrt(levels[keep])[:, None])


def polish_factors(misfit: Misfit, start: Factors, gap: float = 0.0, must_reach: float = np.inf) -> Factors:
    """Minimize χ² over shapes and vectors together, or give up short of `must_reach`."""

    def linearize(point: _Point) -> Linearization[_Point]:
        fit, jacobian = point.fit, _Jacobian(misfit, point, gap)
        descent = jacobian.transposed(point.residual)

        def moved(step: Array) -> _Point:
            shifts, nudges = np.split(jacobian.units * step, [jacobian.moving.sum()])
            shapes, nudges = fit.shapes.copy(), nudges.reshape(len(fit.vectors), 2, -1)
            shapes[jacobian.moving] += shifts
            vectors = fit.vectors + nudges[:, 0] + 1j * nudges[:, 1]
            return _evaluated(misfit, Factors(bounded(shapes, gap), fit.free, fit.owners, vectors))

        return Linearization(descent, lambda damping: jacobian.solve(descent, damping), moved, jacobian.round_off)

    best = minimize(_evaluated(misfit, replace(start, shapes=bounded(start.shapes, gap))), linearize, must_reach)
    return replace(best.fit, chi2=best.chi2)


def position_errors(misfit: Misfit, fit: Factors) -> Array:
    """The standard error of each centre, from the diagonal of (JᵀJ)⁻¹, in units of the peak's `reach`; shape (K,)."""
    jacobian = _Jacobian(misfit, _evaluated(misfit, fit))
    centres = np.eye(len(jacobian.units))[:, np.flatnonzero(fit.free.nonzero()[1] == CENTRE)]
    return np.sqrt(np.sum(centres * jacobian.solve(centres, jacobian.round_off), axis=0))


def log_volume(misfit: Misfit, fit: Factors) -> float:
    """Occam's factor log det(1 + JᵀJ): -2 log of the share that the data leaves of priors of the natural size.

    All free parameters count, also those on a bound.
    """
    # Formed from JᵀJ, round-off would give the free phases of the vectors a volume on precise data.
    singular = np.linalg.svd(_Jacobian(misfit, _evaluated(misfit, fit)).compact(), compute_uv=False)
    return float(np.log1p(singular**2).sum())


@dataclass(frozen=True, eq=False)
class _Point:
    fit: Factors
    values: Array
    residual: Array
    chi2: float


def _evaluated(misfit: Misfit, fit: Factors) -> _Point:
    values = peak_values(fit.shapes, misfit.z)
    terms = to_channels(fit.vectors[:, :, None] * fit.vectors[:, None, :].conj())
    residual = misfit.target - misfit.project(values)[:, fit.owners] @ terms
    return _Point(fit, values, residual, float(np.vdot(residual, residual)))


class _Jacobian:
    """Each of P parameters changes the model by (a function of frequency) ⊗ (a matrix): J is kept as these factors.

    The shapes' parameters come first, then the real and imaginary parts of each vector. Given a `gap`, those that
    a bound holds are left out.
    """

    def __init__(self, misfit: Misfit, point: _Point, gap: float | None = None) -> None:
        fit, n = point.fit, misfit.size
        units, slopes = scaled_derivatives(misfit, fit.shapes, fit.free, point.values)
        weights = to_channels(fit.weights)[fit.free.nonzero()[0]]
        self.moving = fit.free.copy()
        if gap is not None:
            descent = np.sum((slopes.real.T @ point.residual) * weights, axis=1)
            self.moving[fit.free] = at_bounds(fit.shapes, gap)[fit.free] * descent >= 0
        kept = self.moving[fit.free]
        nudges = np.concatenate([np.eye(n), 1j * np.eye(n)])[None, :, :, None] * fit.vectors[:, None, None, :].conj()
        # A vector's unit lies between its own length and the longest, so that weak peaks take no wild steps.
        lengths = np.linalg.norm(fit.vectors, axis=1)
        lengths = np.sqrt(lengths * lengths.max())
        columns = misfit.project(point.values)[:, fit.owners] * lengths
        self.units = np.concatenate([units[kept], np.repeat(lengths, 2 * n)])
        self._rows = np.hstack([slopes.real[:, kept], np.repeat(columns, 2 * n, axis=1)])
        self._channels = np.vstack([weights[kept], to_channels(nudges + dagger(nudges)).reshape(-1, n * n)])

    @cached_property
    def _gram(self) -> Array:
        return (self._rows.T @ self._rows) * (self._channels @ self._channels.T)

    @property
    def round_off(self) -> float:
        """The phase of each vector is free, so JᵀJ is singular, and needs at least this much damping."""
        return float(np.finfo(float).eps * np.trace(self._gram))

    def solve(self, vectors: Array, damping: float) -> Array:
        """(JᵀJ + λ)⁻¹ times vectors (P, ...), by Cholesky. JᵀJ is the Hadamard product of its factors' own."""
        factor, failed = lapack.dpotrf(self._gram + damping * np.eye(len(self._gram)), lower=True)
        if failed and 0 < damping < np.inf:
            return self.solve(vectors, DAMPING_FACTOR * damping)
        return lapack.dpotrs(factor, vectors, lower=True)[0]

    def transposed(self, residual: Array) -> Array:
        """Jᵀr for r of shape (r, n²); shape (P,)."""
        return np.sum((self._rows.T @ residual) * self._channels, axis=1)

    def compact(self) -> Array:
        """J up to a rotation of its rows, and so with its singular values; P columns."""
        rows, channels = np.linalg.qr(self._rows)[1], np.linalg.qr(self._channels.T)[1]
        return (rows[:, None] * channels).reshape(-1, len(self.units))


# Levels.

# Noise gives a Hermitian matrix eigenvalues up to 2√n standard errors; these many more make one significant.
RANK_MARGIN = 1.0
# A residue of higher rank may be several levels that shared poles failed to tell apart.
TRUSTED_RANK = 2


def factor_score(fit: Factors) -> float:
    """χ² with a price on each parameter. The many of a large matrix average out, and are cheaper."""
    n = fit.vectors.shape[1]
    return fit.chi2 + (1.5 + (PARAMETER_COST - 1.5) / np.sqrt(n)) * fit.parameters


def positive_version(misfit: Misfit, shared: Peaks, gap: float = 0.0) -> Factors:
    """The fit with positive weights that is closest to one with free Hermitian weights."""
    start = significant_factors(misfit, shared, 2 * np.sqrt(misfit.size) + RANK_MARGIN)
    # Giving up a parameter costs one in χ² on average, so a fit that loses twice their number is not the truth.
    return polish_factors(misfit, start, gap, shared.chi2 + 2 * shared.parameters)


def best_matrix_levels(misfit: Misfit, shared: Peaks, limit: int, gap: float = 0.0) -> Factors:
    """The better of `shared` made positive, and of rank-one levels from the block form of Prony's method.

    The block form tells close levels apart by their vectors, where shared poles cannot.
    """
    best = positive_version(misfit, shared, gap)
    if _explains(best, shared) and np.bincount(best.owners).max() <= TRUSTED_RANK:
        return _with_least_ranks(misfit, best, gap)
    interpolant = ridge_interpolant(misfit)
    pencil = PositivePencil(segment_points(misfit), interpolant.poles.real, interpolant.residues)
    fits: dict[int, Factors] = {}

    def of_order(order: int) -> Factors:
        if order not in fits:
            positions, vectors = pencil.terms(order)
            free = peaks_from(np.ones(order)) > 0
            start = Factors(peaks_from(positions), free, np.arange(order), vectors)
            fits[order] = polish_factors(misfit, start, gap, min(map(factor_score, fits.values()), default=np.inf))
        return fits[order]

    if not pencil.max_order:
        return best
    order = max(pencil.noise_order, 1)
    for step in (1, -1):
        while 0 < order + step <= pencil.max_order:
            if factor_score(of_order(order)) <= factor_score(of_order(order + step)):
                break
            order += step
    other = _merged(misfit, of_order(order), limit, gap)
    best = min(best, other, key=factor_score) if len(other.shapes) <= limit else best
    return polish_factors(misfit, best, gap)  # it may have been given up on the way


def _with_least_ranks(misfit: Misfit, fit: Factors, gap: float) -> Factors:
    """Lower each residue's rank where that pays: a needless term takes weight from a neighbour, and displaces it."""
    for level in np.flatnonzero(np.bincount(fit.owners) > 1):
        terms = np.flatnonzero(fit.owners == level)
        directions, lengths, _ = np.linalg.svd(fit.vectors[terms].T, full_matrices=False)
        kept = fit.owners != level
        vectors = np.vstack([fit.vectors[kept], (directions * lengths).T[:-1]])
        owners = np.append(fit.owners[kept], np.full(len(lengths) - 1, level))
        start = replace(fit, owners=owners, vectors=vectors)
        # Both scores hold the χ² of `fit`, so their difference is the price of the term.
        goal = fit.chi2 + factor_score(fit) - factor_score(start)
        fit = min(fit, polish_factors(misfit, start, gap, goal), key=factor_score)
    return fit


def _explains(fit: Factors, shared: Peaks) -> bool:
    """Whether χ² rose by no more than the parameters that were given up account for."""
    lost = max(shared.parameters - fit.parameters, 0)
    return fit.chi2 < shared.chi2 + lost + 3 * np.sqrt(2 * lost) + 1


def ridge_interpolant(misfit: Misfit) -> PoleModel:
    """Step 1 for the block pencils: the paper's Eq. (2) on the spanning grid, with Hermitian weights X (K, n, n).

    A ridge takes the place of its cutoff: X minimizes χ² + Σ_k |X_k|² / prior_k².
    """
    grid = spanning_grid(misfit.omega)
    design = misfit.levels(grid)
    prior = np.linalg.norm(misfit.target) / np.linalg.norm(design, axis=0) / np.sqrt(len(grid) * misfit.target.shape[1])
    prior /= 1 + (grid / misfit.omega[-1]) ** 2
    weights = prior[:, None] * Ridge.of(design * prior).solve(misfit.target, 1)
    return PoleModel.decaying(grid, from_channels(weights))


def _merged(misfit: Misfit, fit: Factors, limit: int, gap: float) -> Factors:
    """Give neighbouring levels one position, closest first, for as long as that pays."""
    while len(fit.shapes) > 1:
        order = np.argsort(fit.shapes[:, CENTRE])
        distance: Array = np.diff(fit.shapes[order, CENTRE]) / reach(misfit, fit.shapes)[order[1:]]
        pair = order[np.argmin(distance) + np.arange(2)]
        shapes, strength = fit.shapes.copy(), np.trace(fit.weights[pair], axis1=1, axis2=2).real
        shapes[pair] = np.average(shapes[pair], axis=0, weights=strength)
        kept, owners = np.unique(np.where(fit.owners == pair[1], pair[0], fit.owners), return_inverse=True)
        start = replace(fit, shapes=shapes[kept], free=fit.free[kept], owners=owners)
        trial = polish_factors(misfit, start, gap, factor_score(fit))
        if factor_score(trial) >= factor_score(fit) and len(fit.shapes) <= limit:
            break
        fit = trial
    return fit


# Lorentzians with weights of rank one, more of them than one matrix element could tell apart.

# Beyond this many peaks an orbital, rank-one Lorentzians could mimic a continuum.
MAX_PEAKS_PER_ORBITAL = 3
# The singular values must fall by this factor after the last peak.
CLEAR_GAP = 4.0


def rank_one_lorentzians(misfit: Misfit, must_reach: float) -> Factors | None:
    """G(z) = Σ_j v_j v_j† / (z - ξ_j), with vectors (K, n) and Im ξ ≤ 0, if it reaches a χ² of `must_reach`.

    Starts from the block Loewner pencil, whose singular values must show K clearly.
    """
    n = misfit.size
    # Between the first Matsubara points no interpolant is accurate enough, so each point moves to the next node.
    nodes = np.searchsorted(misfit.z.imag, segment_points(misfit).imag)
    z = misfit.z[np.unique(np.minimum(nodes, len(misfit.z) - 1))]
    pencil = sampled_pencil(z, ridge_interpolant(misfit)(z))
    singular = pencil.singular[: min(MAX_PEAKS_PER_ORBITAL * n, pencil.max_order) + 1]
    clear = np.flatnonzero((singular[:-1] > CLEAR_GAP * singular[1:])[n - 1 :])
    if not len(clear):
        return None
    order = n + int(clear[-1])
    poles, vectors = pencil.terms(order)
    free = peaks_from(np.ones(order), 1.0) > 0
    start = Factors(peaks_from(poles.real, np.abs(poles.imag)), free, np.arange(order), vectors)
    fit = polish_factors(misfit, start, must_reach=must_reach)
    return fit if fit.chi2 < must_reach else None


# Levels whose position the data does not fix.
#
# Far from the frequencies, a level enters only as weight / position. It can then soak up a flaw of the data, such as
# one in the last bin of a histogram in τ, at any position and with any weight.


def without_undetermined(misfit: Misfit, fit: Factors, allowance: float, gap: float = 0.0) -> tuple[Factors, Array]:
    """Drop levels whose standard error exceeds their reach, the worst first, for at most `allowance` in χ² in all.

    Also returns the `position_errors` (K,) of what is left. Those above one belong to levels that the data needs.
    """
    allowed, errors = fit.chi2 + allowance, position_errors(misfit, fit)
    queue = [level for level in np.argsort(-errors) if errors[level] > 1]
    while queue and len(errors) > 1:
        level = queue.pop(0)
        trial = polish_factors(misfit, fit.without(level), gap, allowed)
        if trial.chi2 < allowed and (errors[level] > 1 or factor_score(trial) < factor_score(fit)):
            fit, errors = trial, position_errors(misfit, trial)
            # Any other level may have paid for itself only beside the one that is gone.
            queue = list(np.argsort(-errors))
    return fit, errors
