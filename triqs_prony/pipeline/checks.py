"""Refuse data that no causal function of the kind asked for can fit, and say why."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..numerics.core.arrays import trace
from ..numerics.core.causal_grid import fit_grid
from ..numerics.core.data import Data
from ..numerics.core.misfit import Misfit, compress
from ..numerics.core.model import PoleModel

# Fewer points cannot show their noise beside even two poles.
MIN_FREQUENCIES = 8
# A feature must stand this many standard errors above the noise to be a reason for refusal.
SIGNIFICANCE = 6.0
# A smaller constant, relative to the largest value, is a flaw of the data rather than a Hartree term.
SMALLEST_CONSTANT = 2e-3
# Past the spectrum |Im G| falls as 1/ω. Where it keeps more than this share over an octave, the mesh ends too early.
FALLING_SHARE = 0.95
# Levels out to this many last frequencies can be told from a constant, by a grid fit that is good to this precision.
DEEP_LEVEL = 2.5
GRID_SIGNAL_TO_NOISE = 1e4
# Among a thousand points, noise rarely adds more than this many times its size to any.
CLEAR_OF_NOISE = 3.0
# With this relative error, a few times the weight that Im G shows is allowed, as deep levels need, but not ten times.
WEIGHT_ERROR = 0.5
# Flaws of a run leave a few percent of the signal unexplained. This share takes a spectrum that changes sign.
UNEXPLAINED_SHARE = 0.2
EITHER_SIGN = "for an off-diagonal element or an anomalous function, set signed=True (--signed)"


def check_amount(samples: Data, is_whole: bool) -> None:
    """A whole DLR mesh determines its function, so each node counts, though mirrored ones fold to one frequency."""
    if is_whole and samples.n_nodes is not None:
        if samples.n_nodes < MIN_FREQUENCIES:
            raise InputError(
                f"too few points: the DLR mesh has {samples.n_nodes} nodes; "
                f"lower its eps or raise its w_max until it has {MIN_FREQUENCIES}"
            )
    elif len(samples.omega) < MIN_FREQUENCIES:
        raise InputError(
            f"too few points: the data has {len(samples.omega)} non-negative frequencies; "
            f"give at least {MIN_FREQUENCIES}"
        )
    if not np.any(samples.values):
        raise InputError("the data is all zeros, so there is no spectrum; check the key, and that the run filled it")


def sign_convention(samples: Data, self_energy: bool) -> int:
    """+1 for TRIQS's convention; -1 for a boson given as a susceptibility, with positive χ(0)."""
    values = trace(samples.values) / np.sqrt(samples.values.shape[1])
    weight = (samples.error.min() / samples.error) ** 2
    if samples.statistic == "Boson":  # in TRIQS's convention Re G rises toward its limit
        limit = np.median(values.real[-3:]) if self_energy else 0.0
        return -1 if np.sum(weight * (values.real - limit) * np.abs(values.real - limit)) > 0 else 1
    positive, negative = (np.sum(np.maximum(sign * values.imag / samples.error, 0) ** 2) for sign in (1, -1))
    if positive > SIGNIFICANCE * len(values) + 10 * negative and positive > SIGNIFICANCE**2:
        raise InputError(
            "the data has the opposite sign convention: Im G(iω) is positive for ω > 0, where TRIQS's is negative; "
            "give -G, or its complex conjugate if the frequencies' sign is what differs; " + EITHER_SIGN
        )
    return 1


def check_positive(share: float) -> None:
    """Refuse data of which no positive spectrum gives even the outline, as it misses this share of the signal."""
    if share > UNEXPLAINED_SHARE:
        raise InputError(f"no positive spectrum fits the data: the best one misses by {share:.0%}; {EITHER_SIGN}")


def check_decay(samples: Data) -> None:
    """Refuse a constant at high frequency, in data that was not declared a self-energy.

    Levels just past the last frequency, such as semicore states, also give a flat end. So does a mesh that ends
    inside the spectrum, where Im G has not begun to fall. Where the last points are noisy, as in a raw self-energy,
    such levels can mimic any constant, but only with far more weight than Im G shows.
    """
    if samples.is_summary:
        return
    samples = samples.without_zero_frequency()
    without, reach = _misfit_near_shown_weight(samples, False), DEEP_LEVEL * samples.omega[-1]
    decaying = fit_grid(without, reach=reach)
    if decaying.chi2 < SIGNIFICANCE * len(without.target):
        return
    with_constant = _misfit_near_shown_weight(samples, True)
    best = fit_grid(with_constant, reach=reach)
    if decaying.chi2 < SIGNIFICANCE * best.chi2:
        return
    model = with_constant.green_function(PoleModel.decaying(best.positions, best.weights[:, None, None]))
    constant = abs(model.constant.item()) / np.sqrt(samples.values.shape[1])
    last, before = (-trace(model(1j * share * samples.omega[-1])).imag for share in (1.0, 0.5))
    past_the_spectrum = samples.statistic == "Boson" or last <= FALLING_SHARE * before
    if past_the_spectrum and constant > SMALLEST_CONSTANT * np.abs(samples.values).max():
        raise InputError(
            f"the data does not decay: it tends to a constant of size {constant:.3g}; "
            "for a self-energy set self_energy=True (--self-energy); " + EITHER_SIGN
        )


def _misfit_near_shown_weight(samples: Data, with_constant: bool) -> Misfit:
    """The misfit of tr G, for weights in units of the one that Im G shows.

    A fermion's -ω Im G(iω) rises toward its total weight. The largest value that is clear of the noise counts as one
    more measurement of that weight.
    """
    misfit = compress(samples, with_constant).traced().softened(GRID_SIGNAL_TO_NOISE)
    if samples.statistic == "Boson":
        return misfit
    spectral = -trace(samples.values).imag / np.sqrt(samples.values.shape[1])
    clear, faintest = samples.omega * (spectral - CLEAR_OF_NOISE * samples.error), samples.omega * samples.error
    unit = float(max(clear.max(), faintest.min()))
    return replace(misfit, rows=unit * misfit.rows, offset=unit * misfit.offset).with_unit_weight(WEIGHT_ERROR)
