"""Smooth spectra of either sign: a Gaussian process with no link, under an envelope that the evidence chooses.

Nothing is kept positive, so the fit is linear. With the design D, the prior covariance α² C and the data y,

    -2 log evidence = yᵀ (1 + α² D C Dᵀ)⁻¹ y + log det (1 + α² D C Dᵀ).

An off-diagonal element of a complex matrix has a complex spectrum, so some priors allow an imaginary part.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array
from ...core.causal import DETECTION_CHI2, GridFit
from ...core.least_squares import Ridge
from ...core.misfit import Misfit, spanning_grid
from .continuum import KNEES, LORENTZIAN_SHARE, Basis
from .laplace import posterior_draws
from .rule import Candidates, Draws

# The first search tries envelopes whose widths grow by this factor, with centres so many widths from zero.
WIDTH_RATIO = 1.5
CENTRES = (0, -0.7, 0.7, -1.5, 1.5, -3, 3, -6, 6)
# The envelope ends where it falls below this share of its top, 3.7 widths out.
ENVELOPE_END = 1e-3
# The priors about the best of those: the envelope's width and steepness, the correlation length of `Basis`, and the
# variance of the imaginary part relative to the real part's.
WIDTHS = (0.7, 1.0, 1.4)
STEEPNESS = (1, 2)
LENGTHS = (0.5, 1.5)
IMAGINARY_SHARES = (0, 0.3)
# α is sought among so many values, from a prior that the noise hides to one far above the signal.
AMPLITUDES = 120


@dataclass(frozen=True, eq=False)
class LinearFit:
    weights: Array
    covariance: Array
    """The prior's, with its amplitude."""
    chi2: float
    cost: float
    freedom: float
    """How many directions the data determines."""


def linear_fit(design: Array, shape: Array, target: Array) -> LinearFit:
    """For a design (r, K) and a prior covariance (K, K) whose size is that of greatest evidence."""
    levels, vectors = np.linalg.eigh(shape)
    root = vectors * np.sqrt(np.maximum(levels, 0))
    ridge = Ridge.of(design @ root)
    inside = ridge.left.T @ target
    outside = float(np.sum((target - ridge.left @ inside) ** 2))
    dampings = ridge.singular[0] / np.geomspace(0.1, 1e4 * np.linalg.norm(target) + 1, AMPLITUDES)
    costs = np.add(*ridge.costs(inside**2, dampings)) + outside
    penalty = dampings[np.argmin(costs)] ** 2
    left_over = penalty / (ridge.singular**2 + penalty)
    chi2, weights = float(np.sum((inside * left_over) ** 2)) + outside, root @ ridge.solve(target, penalty)
    return LinearFit(weights, shape / penalty, chi2, float(costs.min()), float(np.sum(1 - left_over)))


def fit_envelope(misfit: Misfit) -> GridFit | None:
    """The Gaussian that best bounds the spectrum of a scalar misfit, as positive weights. None for noise alone."""
    x, target = spanning_grid(misfit.omega), misfit.target[:, 0]
    design, steps, first = misfit.levels(x), np.gradient(x), misfit.z[0].imag
    count = int(np.log(3 * misfit.omega[-1] / first) / np.log(WIDTH_RATIO))
    found = []
    for width, centre in product(first / 3 * WIDTH_RATIO ** np.arange(count + 1), CENTRES):
        envelope = np.exp(-((x / width - centre) ** 2) / 2) * steps
        used = envelope > np.finfo(float).eps * envelope.max()
        fit = linear_fit(design[:, used], np.diag(envelope[used] ** 2 / steps[used]), target)
        found.append((fit, x[used], envelope[used]))
    fit, positions, envelope = min(found, key=lambda each: each[0].cost)
    if target @ target < fit.cost + DETECTION_CHI2:
        return None
    weights = envelope * np.abs(fit.weights).sum() / envelope.sum()
    inside = weights > ENVELOPE_END * weights.max()
    return GridFit(positions[inside], weights[inside], fit.chi2, max(round(len(target) - fit.freedom), 1))


def signed_continua(misfit: Misfit, basis: Basis) -> tuple[Candidates, Array, float]:
    """The candidates; the size of the best one's weights, for positive heights; and its degrees of freedom."""
    values, count = basis.values(misfit.z), len(basis.points)
    design = np.hstack([misfit.project(values), misfit.project(1j * values, 0.0)])
    fits = []
    for knee, length in product(KNEES, LENGTHS):
        correlation = basis.correlation(knee, length)
        for width, steepness, share in product(WIDTHS, STEEPNESS, IMAGINARY_SHARES[: 1 if misfit.boson else None]):
            distance = ((basis.points - basis.centre) / (width * basis.spread)) ** 2
            envelope = (np.exp(-((distance / 2) ** steepness)) + LORENTZIAN_SHARE / (1 + distance)) * basis.steps
            real = correlation * np.outer(envelope, envelope)
            # The imaginary part has no net weight, since the tail of a G in the upper half plane alone fixes none.
            total = real.sum(axis=0)
            imaginary = share * (real - np.outer(total, total) / total.sum())
            shape = np.block([[real, 0 * real], [0 * real, imaginary]]) if share else real
            fits.append(linear_fit(design[:, : len(shape)], shape, misfit.target[:, 0]))

    def as_complex(weights: Array) -> Array:
        return weights[..., :count] + 1j * (weights[..., count:] if weights.shape[-1] > count else 0)

    means = np.array([as_complex(fit.weights) for fit in fits])

    def draw(which: Array, rng: Generator) -> Draws:
        weights = means[which]
        for index in np.unique(which):
            covariance, chosen = fits[index].covariance, which == index
            steps = posterior_draws(design[:, : len(covariance)], covariance, int(chosen.sum()), rng)
            weights[chosen] += as_complex(steps)
        return Draws(lambda z: (basis.values(z) @ weights.T)[:, None])

    costs = np.array([fit.cost for fit in fits])
    best = fits[int(np.argmin(costs))]
    smooth = Candidates("continuum", costs, draw, lambda z: (basis.values(z) @ means.T)[:, None], basis.points)
    return smooth, np.sqrt(best.covariance.diagonal()[:count]), best.freedom
