"""Smooth spectra of either sign: a Gaussian process with no link, under an envelope that the evidence chooses.

Nothing is kept positive, so the fit is linear. With the design D, the prior covariance α² C and the data y,

    -2 log evidence = yᵀ (1 + α² D C Dᵀ)⁻¹ y + log det (1 + α² D C Dᵀ).

An off-diagonal element of a complex matrix has a complex spectrum, so some priors allow an imaginary part.
"""

from dataclasses import dataclass
from itertools import product, starmap
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.special import softmax

from ...core.arrays import Array
from ...core.causal import DETECTION_CHI2, GridFit
from ...core.least_squares import Ridge
from ...core.misfit import Misfit, spanning_grid
from ...core.model import PoleModel
from .basis import LORENTZIAN_SHARE, Basis
from .candidate import FreeShape
from .plain import TEMPERATURE, correlation

# The first search tries envelopes whose widths grow by this factor, with centres so many widths from zero.
WIDTH_RATIO = 1.5
CENTRES = (0, -0.7, 0.7, -1.5, 1.5, -3, 3, -6, 6)
# The envelope ends where it falls below this share of its top, 3.7 widths out.
ENVELOPE_END = 1e-3
# The priors about the best of those: the knee and the length of the `correlation`; the envelope's width and steepness;
# and the variance of the imaginary part relative to the real part's.
CORRELATIONS = tuple(product((0.05, 0.3, 3.0), (0.5, 1.5)))
ENVELOPES = tuple(product((0.7, 1.0, 1.4), (1, 2)))
IMAGINARY_SHARE = 0.3
# α is sought among so many values, from a prior that the noise hides to one far above the signal.
AMPLITUDES = 120


@dataclass(frozen=True, eq=False)
class LinearFit:
    weights: Array
    amplitude: float
    """α."""
    chi2: float
    cost: float
    freedom: float
    """How many directions the data determines."""


def linear_fit(design: Array, root: Array, target: Array) -> LinearFit:
    """For a design (r, K) and the root (K, K) of a prior covariance, whose size is that of greatest evidence."""
    ridge = Ridge.of(design @ root)
    inside = ridge.left.T @ target
    outside = float(np.sum((target - ridge.left @ inside) ** 2))
    dampings = ridge.singular[0] / np.geomspace(0.1, 1e4 * np.linalg.norm(target) + 1, AMPLITUDES)
    costs = np.add(*ridge.costs(inside**2, dampings)) + outside
    penalty = dampings[np.argmin(costs)] ** 2
    left_over = penalty / (ridge.singular**2 + penalty)
    chi2, weights = float(np.sum((inside * left_over) ** 2)) + outside, root @ ridge.solve(target, penalty)
    return LinearFit(weights, penalty**-0.5, chi2, float(costs.min()), float(np.sum(1 - left_over)))


def fit_envelope(misfit: Misfit) -> GridFit | None:
    """The Gaussian that best bounds the spectrum of a scalar misfit, as positive weights. None for noise alone."""
    x, target = spanning_grid(misfit.omega), misfit.target[:, 0]
    design, steps, first = misfit.levels(x), np.gradient(x), misfit.z[0].imag
    count = int(np.log(3 * misfit.omega[-1] / first) / np.log(WIDTH_RATIO))
    found = []
    for width, centre in product(first / 3 * WIDTH_RATIO ** np.arange(count + 1), CENTRES):
        envelope = np.exp(-((x / width - centre) ** 2) / 2) * steps
        used = envelope > np.finfo(float).eps * envelope.max()
        fit = linear_fit(design[:, used], np.diag(envelope[used] / np.sqrt(steps[used])), target)
        found.append((fit, x[used], envelope[used]))
    fit, positions, envelope = min(found, key=lambda each: each[0].cost)
    if target @ target < fit.cost + DETECTION_CHI2:
        return None
    weights = envelope * np.abs(fit.weights).sum() / envelope.sum()
    inside = weights > ENVELOPE_END * weights.max()
    return GridFit(positions[inside], weights[inside], fit.chi2, max(round(len(target) - fit.freedom), 1))


class Shape(NamedTuple):
    """One prior."""

    kernel: tuple[float, float]
    envelope: tuple[float, float]
    is_complex: bool

    def root(self, basis: Basis, kernel_root: Array) -> Array:
        """L, with the covariance L Lᵀ of the weights' real parts, and then of any imaginary parts."""
        width, steepness = self.envelope
        distance = ((basis.points - basis.centre) / (width * basis.spread)) ** 2
        sizes = (np.exp(-((distance / 2) ** steepness)) + LORENTZIAN_SHARE / (1 + distance)) * basis.flat
        real = sizes[:, None] * kernel_root
        if not self.is_complex:
            return real
        # The imaginary part has no net weight, since the tail of a G in the upper half plane alone fixes none.
        total = real.sum(axis=0) / np.linalg.norm(real.sum(axis=0))
        return block_diag(real, np.sqrt(IMAGINARY_SHARE) * (real - np.outer(real @ total, total)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SignedContinuum(FreeShape):
    """The mean of linear fits, by their evidence."""

    misfit: Misfit
    basis: Basis
    design: Array
    fits: dict[Shape, LinearFit]
    shares: Array


def fit_either_sign(misfit: Misfit, envelope: GridFit) -> SignedContinuum:
    basis = Basis.around(envelope, misfit)
    values, count = basis.values(misfit.z), len(basis.points)
    design = np.hstack([misfit.project(values), misfit.project(1j * values, 0.0)])
    kernel_roots, fits = {each: _kernel_root(basis, each) for each in CORRELATIONS}, {}
    for shape in starmap(Shape, product(CORRELATIONS, ENVELOPES, (False,) if misfit.boson else (False, True))):
        root = shape.root(basis, kernel_roots[shape.kernel])
        fits[shape] = linear_fit(design[:, : len(root)], root, misfit.target[:, 0])

    shares, probes = softmax([-each.cost / TEMPERATURE for each in fits.values()]), basis.probes()
    mean = shares @ np.array([_as_complex(each.weights, count) for each in fits.values()])
    shape, best = min(fits.items(), key=lambda item: item[1].cost)
    sizes = best.amplitude * np.linalg.norm(shape.root(basis, kernel_roots[shape.kernel])[:count], axis=1)
    return SignedContinuum(
        cost=best.cost,
        smooth=lambda z: basis.values(z) @ mean[:, None],
        points=basis.points,
        probes=probes,
        outline=-basis.values(probes).imag @ sizes,
        freedom=best.freedom,
        misfit=misfit,
        basis=basis,
        design=design,
        fits=fits,
        shares=shares,
    )


def sample_either_sign(continuum: SignedContinuum, count: int, rng: Generator) -> list[PoleModel]:
    """Each is a draw from one of the priors, fitted to the data with fresh noise. For a linear fit that is exact."""
    basis, which = continuum.basis, rng.choice(len(continuum.fits), count, p=continuum.shares)
    noises, drawn = continuum.misfit.fresh_noise(count, rng)[:, :, 0], []
    for index in np.unique(which):
        shape, fit = list(continuum.fits.items())[index]
        root = fit.amplitude * shape.root(basis, _kernel_root(basis, shape.kernel))
        design = continuum.design[:, : len(root)] @ root
        ridge = Ridge.of(design)
        for noise in noises[which == index]:
            white = rng.normal(size=len(root))
            weights = fit.weights + root @ (white + ridge.solve(noise - design @ white, 1.0))
            drawn.append(basis.model(_as_complex(weights, len(basis.points))[:, None]))
    return drawn


def _kernel_root(basis: Basis, kernel: tuple[float, float]) -> Array:
    """The symmetric one, which does not change with round-off as the eigenvectors do."""
    levels, vectors = np.linalg.eigh(correlation(basis, *kernel))
    return vectors * np.sqrt(np.maximum(levels, 0)) @ vectors.T


def _as_complex(unknowns: Array, count: int) -> Array:
    return unknowns[:count] + 1j * (unknowns[count:] if len(unknowns) > count else 0)
