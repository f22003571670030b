"""Sharp peaks on a continuum, such as a bound state or the pole of a Mott insulator's self-energy.

F(z) = Σ_k w_k g_k(z) + Σ_j a_j / (z - ε_j + iγ_j)
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import exceeds_noise
from ...core.model import PoleModel
from .continuum import ContinuumFit
from .rule import lowest_cost, with_sharpness_cost

# -2 log of the prior odds against each peak: with its free shape, it would otherwise stand in for any bump.
PEAK_COST = 15.0
# The prior spread of a new peak's position, in spacings of the basis, of its log weight and of its log width.
PEAK_PRIOR = np.array([5.0, 1.0, 2.0])
# Unless the continuum misses, a peak is tried only where it falls by this share within two spacings.
STEEP = 0.35


def fit_peaks_on(fit: ContinuumFit, most: int, to_beat: float) -> tuple[ContinuumFit, PoleModel, float] | None:
    """Add up to `most` peaks while that lowers the cost: the fits, the best one's peaks, and its cost."""
    found, cost, probes, heights = None, float(fit.modes.cost.min()), fit.models.basis.subdivided(2), None
    for count in range(1, most + 1):
        trial = _with_another_peak(fit, to_beat - count * PEAK_COST)
        if trial is None:
            break
        poles, weights = trial.models.peaks(trial.modes.latent)
        peaks = PoleModel.decaying(poles[trial.best], weights[trial.best, :, None, None])
        rival = replace(trial.as_candidates(), cost=trial.modes.cost + count * PEAK_COST, poles=peaks)
        # The rule charges for the sharpest peak alone, so each further one pays here, against the fit without it.
        if not lowest_cost([rival if heights is None else with_sharpness_cost(rival, probes, heights, 1)]) < cost:
            break
        fit, cost, heights = trial, lowest_cost([rival]), rival.heights(probes)[:, trial.best]
        found = fit, peaks, cost
    return found


def cost_of_peaks(fit: ContinuumFit) -> float:
    """What the best model's peaks would cost if the continuum were known, which is an upper bound."""
    count, best = fit.weights.shape[1], np.array([fit.best])
    jacobian = fit.models.jacobian(fit.modes.latent[best], best)[0, :, count:]
    singular = np.linalg.svd(jacobian * np.sqrt(fit.models.covariance[fit.best].diagonal()[count:]), compute_uv=False)
    return float(np.log1p(singular**2).sum()) + PEAK_COST * jacobian.shape[1] / 3


def _with_another_peak(fit: ContinuumFit, to_beat: float) -> ContinuumFit | None:
    """A level and a Lorentzian where the best continuum bulges most, under each of the three best priors."""
    weights, basis = fit.weights[fit.best], fit.models.basis
    bulge = np.convolve(weights, [-0.5, 0, 1, 0, -0.5], "same")
    at = int(np.argmax(bulge))
    if bulge[at] <= (0 if exceeds_noise(fit.chi2, len(fit.models.design)) else STEEP * weights[at]):
        return None
    models, count = fit.models.subset(np.repeat(np.argsort(fit.modes.cost)[:3], 2)), len(weights)
    mean = models.mean.copy()
    mean[:, count:] = fit.models.mean[fit.best, count:] + fit.modes.latent[fit.best, count:]
    start = np.tile([basis.points[at], np.log(2 * bulge[at]), np.log(basis.steps[at])], (len(mean), 1))
    start[::2, 2] = -np.inf
    prior = np.diag((PEAK_PRIOR * [basis.steps[at], 1, 1]) ** 2)
    covariance = np.array([block_diag(each, prior) for each in models.covariance])
    return replace(models, mean=np.hstack([mean, start]), covariance=covariance).fitted(to_beat)
