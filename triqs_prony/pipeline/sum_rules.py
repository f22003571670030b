"""Hold the statistic, the symmetry and the fitted weight against what the input itself says."""

from dataclasses import replace

import numpy as np

from ..errors import Concern, InputError
from ..numerics.core.arrays import trace
from ..numerics.core.causal_grid import fit_grid
from ..numerics.core.data import Data, Statistic
from ..numerics.core.misfit import compress
from ..numerics.core.model import PoleModel
from ..numerics.core.symmetry import asymmetry_in_errors
from ..numerics.noise.spread import WRONG_FACTOR
from ..numerics.sampling.coverage import USUAL_WEIGHTS
from ..numerics.sampling.rounded_grids import is_round, matsubara_grid
from ..records.settings import Settings

# Tails that the data barely sees, such as a Lorentzian's, move a good fit's weight by up to this share.
WEIGHT_TOLERANCE = 0.05
# A weight that is off by this many times all that the data shows was made up in a gap of the times.
INVENTED_WEIGHT = 2.0
# Positive weights on a fixed grid fit causal data to this precision.
GRID_SIGNAL_TO_NOISE = 1e3
# One statistic is ruled out when its best χ² is this many times the other's, or than that of noise.
DECISIVE_RATIO = 10.0
# The smooth estimate of G(iω) from τ is trusted to this many of its standard errors.
ESTIMATE_ERRORS = 10.0


def check_statistic(given: Data, weighted: Data, self_energy: bool) -> list[Concern]:
    """Refuse, or warn of, Matsubara frequencies or indices that belong to the other statistic.

    Any function may be given on any frequencies, so these alone are no fault. They are one if only the other
    statistic fits the values, which `weighted` holds with their error.
    """
    other: Statistic = "Boson" if given.statistic == "Fermion" else "Fermion"
    if given.assumed_beta is not None:
        step = np.pi / given.assumed_beta
        omega = step * (np.round(weighted.omega / step) + (1 if other == "Fermion" else -1))
        if _fits_only(replace(weighted, statistic=other, omega=omega), weighted, self_energy):
            raise InputError(
                f"at these indices n, the values fit a {other} but no {given.statistic}; give --statistic {other}"
            )
        return []
    grid = None if given.is_summary else matsubara_grid(given.omega)
    if grid is None or grid.statistic != other:
        return []
    formula = "(2n+1)π/β" if other == "Fermion" else "2nπ/β"
    found = f"the frequencies are {formula} with β = {grid.beta:.6g}, those of a {other}"
    remedy = f"give statistic={other!r}"
    if _fits_only(replace(weighted, statistic=other), weighted, self_energy):
        raise InputError(f"{found}, and the values fit that statistic but no {given.statistic}; {remedy}")
    # Every even grid from 0 is bosonic for some β. One that ends at a round number was chosen for that number.
    if is_round(given.omega[-1]) and not grid.has_round_temperature:
        return []
    text = f"{found}, but a {given.statistic} was continued; unless that is meant, {remedy}"
    return [Concern(f"the statistic looks wrong: {text}", 1.0)]


def check_weight(samples: Data, model: PoleModel, settings: Settings) -> list[Concern]:
    """Refuse, or warn of, a model whose weight contradicts the input. Both have the sign that the user gave."""
    has_usual_weight = not (settings.self_energy or settings.signed or samples.moments)
    cancels = settings.signed or samples.statistic == "Boson"
    return _against_jump(samples, model, cancels) + (_against_unit_weight(samples, model) if has_usual_weight else [])


def check_symmetry(samples: Data, self_energy: bool) -> list[Concern]:
    """Warn of data that lacks the particle-hole symmetry that is imposed on it."""
    ratio = asymmetry_in_errors(samples, self_energy)
    text = (
        f"it breaks the symmetry by {ratio:.2g} times its noise, and that part was left out; leave out symmetric"
        + ", which holds only if every element of the matrix has it by itself" * (samples.values.shape[1] > 1)
    )
    return [Concern(f"the data is not particle-hole symmetric: {text}", ratio)] if ratio > WRONG_FACTOR else []


def _fits_only(other: Data, declared: Data, self_energy: bool) -> bool:
    return _causal_chi2(declared, self_energy)[0] > DECISIVE_RATIO * sum(_causal_chi2(other, self_energy))


def _causal_chi2(samples: Data, self_energy: bool) -> tuple[float, int]:
    """χ² of the best spectrum in either sign convention, and what noise alone would give."""
    misfit = compress(samples, self_energy).traced()
    if not misfit.target.any():
        return 0.0, len(misfit.target)
    misfit = misfit.softened(GRID_SIGNAL_TO_NOISE)
    return min(fit_grid(replace(misfit, data=sign * misfit.data)).chi2 for sign in (1, -1)), len(misfit.target)


def _against_jump(samples: Data, model: PoleModel, cancels: bool) -> list[Concern]:
    if samples.jump is None or samples.jump_tolerance is None:
        return []
    weight = model.total_weight()
    # Weights of both signs cancel in the jump, and each is uncertain. ω |G(iω)| measures them uncancelled.
    size = max(float(np.linalg.norm(samples.jump, 2)), _uncancelled_weight(samples) if cancels else 0)
    levels, vectors = np.linalg.eigh(weight - samples.jump)
    worst = vectors[:, np.argmax(np.abs(levels))]
    excess = np.abs(levels).max() - samples.jump_tolerance
    if excess <= WEIGHT_TOLERANCE * size:
        return []
    fitted, shown = ((worst.conj() @ matrix @ worst).real for matrix in (weight, samples.jump))
    formula = "-G(0) - G(β)" if samples.statistic == "Fermion" else "G(β) - G(0)"
    found = f"the weight contradicts the data: the spectrum has {fitted:.3g}, where {formula} shows {shown:.3g}"
    if samples.time_gap is not None and excess > INVENTED_WEIGHT * size:
        raise InputError(
            f"{found}; the times leave out {samples.time_gap:.1%} of β, so check --beta and give them from 0 to β"
        )
    remedy = "check the statistic and that the times run from 0 to β, and leave out max_poles, gap and refine=False"
    return [Concern(f"{found}; {remedy}", excess / (size + excess))]


def _uncancelled_weight(samples: Data) -> float:
    size = np.linalg.norm(samples.values, 2, axis=(1, 2)) - ESTIMATE_ERRORS * samples.error
    return float(np.max(samples.omega * size))


def _against_unit_weight(samples: Data, model: PoleModel) -> list[Concern]:
    """A β that nothing in the input confirms scales all energies, and with them the weight of the 1/ω tail."""
    if samples.assumed_beta is None or samples.statistic == "Boson":
        return []
    weight = float(trace(model.total_weight()).real) / len(model.constant)
    miss = float(np.abs(weight / USUAL_WEIGHTS - 1).min())
    if miss <= WEIGHT_TOLERANCE:
        return []
    text = (
        f"β looks wrong: with β = {samples.assumed_beta:.6g} the 1/ω tail has the weight {weight:.3g}; for a Green's "
        f"function give --beta near {samples.assumed_beta * weight:.3g}, and for any other, frequencies in place of n"
    )
    return [Concern(text, miss)]
