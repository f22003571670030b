"""The paper's 1/G as a candidate: F(z) = W / (z - ε - S(z)), where S is a smooth self-energy.

A quasi-particle or Drude peak is sharp in F and smooth in S. Since a first fit F₀ matches the data, the misfit is
linear in S, ε and W around it, with δF = F₀² (δS + δε) / W + F₀ δW / W. S is then fitted as any continuum is.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ...core.arrays import Array
from ...core.causal import fit_compact_grid
from ...core.misfit import Misfit
from ..reduction import total_weight
from .continuum import PRIORS, Basis, Continua
from .rule import Candidates, Draws

# The gentler priors of `continuum`: a rough S would put spikes in F.
GENTLE_PRIORS = PRIORS[(PRIORS[:, 1] > 1) & (PRIORS[:, 3] <= 5)]


def inverse_candidates(
    misfit: Misfit, first: Callable[[Array], Array], basis: Basis, to_beat: float
) -> Candidates | None:
    """For a scalar misfit and a `first` fit on that basis. None if S vanishes, as it does for a single level."""
    values, weight = first(misfit.z)[:, 0], float(total_weight(misfit, first)[0])
    rows, predicted = misfit.rows[:-1] * values**2 / weight, misfit.project(values[:, None], weight)[:, 0]
    target = misfit.target[:, 0] - predicted + (rows @ (misfit.z - weight / values)).real
    # W and ε are eliminated. Their priors are as wide as W and as the spectrum.
    axes, triangle = np.linalg.qr(np.column_stack([predicted, basis.spread * rows.real.sum(axis=1)]), mode="complete")
    if len(axes) <= 2:
        return None
    linear = misfit.of_rows(axes[:, 2:].T @ rows, axes[:, 2:].T @ target)
    # S lies within the spectrum of F. Further out, huge weights would stand in for a change of W.
    grid = fit_compact_grid(linear, float(np.abs(basis.points).max()))
    if grid is None:
        return None
    volume = float(np.log1p(triangle.diagonal() ** 2).sum())
    fit = Continua.on(linear, Basis.around(grid, linear), GENTLE_PRIORS).fitted(to_beat - volume)
    gaussians = fit.models.basis.values
    design = axes[:, :2].T @ (rows @ gaussians(misfit.z)).real
    change, level = np.linalg.solve(triangle[:2], (axes[:, :2].T @ target)[:, None] - design @ fit.weights.T)
    weights = weight * np.exp(np.clip(change, -1, 1))

    def smooth(z: Array) -> Array:
        return weights / (z[:, None, None] - basis.spread * level - fit.smooth(z))

    def draw(which: Array, rng: Generator) -> Draws:
        changes = fit.deviations(which, rng).T
        growth, shift = np.linalg.solve(triangle[:2], rng.normal(size=(2, len(which))) - design @ changes)

        def drawn(z: Array) -> Array:
            mode, moved = smooth(z)[:, 0, which], gaussians(z) @ changes + basis.spread * shift
            return (mode * (1 + growth + mode * moved / weights[which]))[:, None]

        return Draws(drawn)

    # The linear form holds only as far as the first fit did, so χ² is taken from the true one.
    chi2 = np.sum((misfit.project(smooth(misfit.z)[:, 0], weights) - misfit.target) ** 2, axis=0)
    return Candidates("continuum", fit.modes.cost - fit.modes.chi2 + chi2 + volume, draw, smooth, basis.points)
