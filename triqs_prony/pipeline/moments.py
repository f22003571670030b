"""Hold the user's moments against the data, and decide how closely the fit must follow them."""

from dataclasses import replace

import numpy as np

from ..errors import Concern
from ..numerics.candidates.either_sign import fit_envelope
from ..numerics.core.arrays import Array
from ..numerics.core.blocks import common_eigenbasis
from ..numerics.core.causal_grid import DETECTION_CHI2, GridFit, fit_compact_grid, fit_refined_grid
from ..numerics.core.data import Data
from ..numerics.core.misfit import Misfit, compress
from ..numerics.core.moments import Moments
from ..records.settings import Settings

# Moments are measured too. They are trusted to the first of these shares of their natural size with which a spectrum
# fits both them and the data. Past the last they are wrong.
TOLERANCES = (1e-3, 3e-3, 1e-2)
# Moments may count weight that the data does not show, out to this many times as far as it shows any.
UNSEEN_REACH = 3.0
# Positive weights on a grid fit causal data to this precision.
GRID_SIGNAL_TO_NOISE = 1e6


def with_weighed_moments(samples: Data, settings: Settings) -> tuple[Data, list[Concern]]:
    """The samples with errors on their moments; or without the moments and with a warning, if they cannot hold."""
    if samples.moments is None:
        return samples, []
    given, plain = samples.moments.values, replace(samples, moments=None)
    softening = max(np.linalg.norm(_misfit(plain, settings).target) / GRID_SIGNAL_TO_NOISE, 1)

    def elements(moments: Moments | None) -> list[Misfit]:
        misfit = _misfit(replace(plain, moments=moments), settings, softening)
        return [misfit.along(vector) for vector in vectors]

    vectors = _directions(_misfit(plain, settings), given)
    grids = [(fit_envelope if settings.signed else fit_compact_grid)(each) for each in elements(None)]
    if not any(grids):
        return plain, []
    weight, energy, extent = np.max([_scales(grid, samples) for grid in grids if grid], axis=0)

    def chi2(moments: Moments | None) -> Array:
        reach = UNSEEN_REACH * extent
        fits = [fit_envelope(each) if settings.signed else fit_refined_grid(each, reach) for each in elements(moments)]
        return np.array([fit.chi2 if fit else 0.0 for fit in fits])

    alone = chi2(None)
    for tolerance in TOLERANCES:
        moments = Moments(given, tolerance * weight * energy ** (np.arange(len(given)) - 1.0), energy)
        if np.all((gain := chi2(moments) - alone) < DETECTION_CHI2 + alone):
            return replace(samples, moments=moments), []
    has_constant = (
        not settings.self_energy and moments.errors is not None and np.abs(given[0]).max() > moments.errors[0]
    )
    remedy = "set self_energy=True (--self-energy) for a constant" if has_constant else "check the block and the units"
    text = f"no spectrum fits both, so they were left out; moments[k] multiplies 1/z^k from k = 0 on; {remedy}"
    return plain, [Concern(f"the moments contradict the data: {text}", float(gain.max()))]


def _misfit(samples: Data, settings: Settings, softening: float = 1.0) -> Misfit:
    """A boson's n = 0 is left out, for its static term."""
    softened = replace(samples, noise=samples.noise.scaled(softening))
    return compress(softened.without_zero_frequency(), settings.self_energy)


def _directions(misfit: Misfit, given: Array) -> Array:
    """The v whose v† G v are compared: those that make the data diagonal, and those that make each moment so."""
    if misfit.size == 1:
        return np.ones((1, 1))
    mixed = [moment for moment in given if np.any(moment != moment[0, 0] * np.eye(misfit.size))]
    return np.hstack([common_eigenbasis(misfit.target), *(np.linalg.eigh(moment)[1] for moment in mixed[-1:])]).T


def _scales(grid: GridFit, samples: Data) -> tuple[float, float, float]:
    """The size of the 1/z coefficient, the typical energy, and the largest."""
    first = samples.omega[samples.omega > 0][0]
    energy = max(float(np.hypot(*grid.mean_and_spread())), first)
    weight = float(grid.weights.sum()) * (energy if samples.statistic == "Boson" else 1)
    return weight, energy, max(float(np.abs(grid.positions).max()), energy)
