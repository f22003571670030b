"""Before the fit: refuse data that no causal function can fit, and hold what the user says against it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .core.arrays import Array, trace
from .core.causal import DETECTION_CHI2, PRECISION, GridFit, causal_fit, fit_compact_grid
from .core.data import Data, Moments, Statistic
from .core.misfit import Misfit, compress
from .core.model import PoleModel
from .core.symmetry import asymmetry_in_errors, common_eigenbasis
from .errors import Concern, InputError
from .inputs.frequencies import is_round, matsubara_grid
from .noise.spread import WRONG_FACTOR
from .settings import Settings
from .solvers.candidates.either_sign import fit_envelope

# Fewer points cannot show their noise beside even two poles.
MIN_FREQUENCIES = 8
# Data is refused only for a miss above this share of its size: flaws of a run leave less.
REFUSAL_PRECISION = 1e-4
# A feature must stand this many standard errors above the noise to be a reason for refusal.
REFUSAL_SIGNIFICANCE = 6.0
# A smaller constant, relative to the largest value, is a flaw of the data rather than a Hartree term.
SMALLEST_CONSTANT = 2e-3
# Past the spectrum |Im G| falls as 1/ω. Where it keeps more than this share over an octave, the mesh ends too early.
FALLING_SHARE = 0.95
# Levels out to this many last frequencies can be told from a constant.
DEEP_LEVEL = 2.5
# Among a thousand points, noise rarely adds more than this many times its size to any.
CLEAR_OF_NOISE = 3.0
# With this relative error, a few times the weight that Im G shows is allowed, as deep levels need, but not ten times.
WEIGHT_ERROR = 0.5
# Flaws of a run leave a few percent of the signal unexplained. This share takes a spectrum that changes sign.
UNEXPLAINED_SHARE = 0.2
EITHER_SIGN = "for an off-diagonal element or an anomalous function, set signed=True (--signed)"


def check_amount(data: Data, is_whole: bool) -> None:
    """A whole DLR mesh determines its function, so each node counts, though mirrored ones fold to one frequency."""
    if is_whole and data.n_nodes is not None:
        if data.n_nodes < MIN_FREQUENCIES:
            raise InputError(
                f"too few points: the DLR mesh has {data.n_nodes} nodes; "
                f"lower its eps or raise its w_max until it has {MIN_FREQUENCIES}"
            )
    elif len(data.omega) < MIN_FREQUENCIES:
        raise InputError(
            f"too few points: the data has {len(data.omega)} non-negative frequencies; give at least {MIN_FREQUENCIES}"
        )
    if not np.any(data.values):
        raise InputError("the data is all zeros, so there is no spectrum; check the key, and that the run filled it")


def sign_convention(data: Data, self_energy: bool) -> int:
    """+1 for TRIQS's convention; -1 for a boson given as a susceptibility, with positive χ(0)."""
    values = trace(data.values) / np.sqrt(data.values.shape[1])
    weight = (data.error.min() / data.error) ** 2
    if data.statistic == "Boson":  # in TRIQS's convention Re G rises toward its limit
        limit = np.median(values.real[-3:]) if self_energy else 0.0
        return -1 if np.sum(weight * (values.real - limit) * np.abs(values.real - limit)) > 0 else 1
    positive, negative = (np.sum(np.maximum(sign * values.imag / data.error, 0) ** 2) for sign in (1, -1))
    if positive > REFUSAL_SIGNIFICANCE * len(values) + 10 * negative and positive > REFUSAL_SIGNIFICANCE**2:
        raise InputError(
            "the data has the opposite sign convention: Im G(iω) is positive for ω > 0, where TRIQS's is negative; "
            "give -G, or its complex conjugate if the frequencies' sign is what differs; " + EITHER_SIGN
        )
    return 1


def check_positive(share: float) -> None:
    """Refuse data of which no positive spectrum gives even the outline, as it misses this share of the signal."""
    if share > UNEXPLAINED_SHARE:
        raise InputError(f"no positive spectrum fits the data: the best one misses by {share:.0%}; {EITHER_SIGN}")


def check_decay(data: Data) -> None:
    """Refuse a constant at high frequency, in data that was not declared a self-energy.

    Levels just past the last frequency, such as semicore states, also give a flat end. So does a mesh that ends
    inside the spectrum, where Im G has not begun to fall. Where the last points are noisy, as in a raw self-energy,
    such levels can mimic any constant, but only with far more weight than Im G shows.
    """
    if data.is_summary:
        return
    data = data.without_zero_frequency()
    without, reach = _misfit_near_shown_weight(data, False), DEEP_LEVEL * data.omega[-1]
    decaying = causal_fit(without, reach)
    if decaying.chi2 < REFUSAL_SIGNIFICANCE * len(without.target):
        return
    with_constant = _misfit_near_shown_weight(data, True)
    best = causal_fit(with_constant, reach)
    if decaying.chi2 < REFUSAL_SIGNIFICANCE * best.chi2:
        return
    model = with_constant.green_function(PoleModel.decaying(best.positions, best.weights[:, None, None]))
    constant = abs(model.constant.item()) / np.sqrt(data.values.shape[1])
    last, before = (-trace(model(1j * share * data.omega[-1])).imag for share in (1.0, 0.5))
    past_the_spectrum = data.statistic == "Boson" or last <= FALLING_SHARE * before
    if past_the_spectrum and constant > SMALLEST_CONSTANT * np.abs(data.values).max():
        raise InputError(
            f"the data does not decay: it tends to a constant of size {constant:.3g}; "
            "for a self-energy set self_energy=True (--self-energy); " + EITHER_SIGN
        )


def _misfit_near_shown_weight(data: Data, with_constant: bool) -> Misfit:
    """The misfit of tr G, for weights in units of the one that Im G shows.

    A fermion's -ω Im G(iω) rises toward its total weight. The largest value that is clear of the noise counts as one
    more measurement of that weight.
    """
    misfit = compress(data, with_constant).traced().softened(1 / REFUSAL_PRECISION)
    if data.statistic == "Boson":
        return misfit
    spectral = -trace(data.values).imag / np.sqrt(data.values.shape[1])
    clear, faintest = data.omega * (spectral - CLEAR_OF_NOISE * data.error), data.omega * data.error
    unit = float(max(clear.max(), faintest.min()))
    return replace(misfit, rows=unit * misfit.rows, offset=unit * misfit.offset).with_unit_weight(WEIGHT_ERROR)


# The statistic and the symmetry.

# One statistic is ruled out when its best χ² is this many times the other's, or than that of noise.
DECISIVE_RATIO = 10.0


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


def check_symmetry(data: Data, self_energy: bool) -> list[Concern]:
    """Warn of data that lacks the particle-hole symmetry that is imposed on it."""
    ratio = asymmetry_in_errors(data, self_energy)
    text = (
        f"it breaks the symmetry by {ratio:.2g} times its noise, and that part was left out; leave out symmetric"
        + ", which holds only if every element of the matrix has it by itself" * (data.values.shape[1] > 1)
    )
    return [Concern(f"the data is not particle-hole symmetric: {text}", ratio)] if ratio > WRONG_FACTOR else []


def _fits_only(other: Data, declared: Data, self_energy: bool) -> bool:
    return _causal_chi2(declared, self_energy)[0] > DECISIVE_RATIO * sum(_causal_chi2(other, self_energy))


def _causal_chi2(data: Data, self_energy: bool) -> tuple[float, int]:
    """χ² of the best spectrum in either sign convention, and what noise alone would give."""
    misfit = compress(data, self_energy).traced()
    if not misfit.target.any():
        return 0.0, len(misfit.target)
    misfit = misfit.softened(1 / REFUSAL_PRECISION)
    return min(causal_fit(replace(misfit, data=sign * misfit.data)).chi2 for sign in (1, -1)), len(misfit.target)


# Hold the user's moments against the data, and decide how closely the fit must follow them.

# Moments are measured too. They are trusted to the first of these shares of their natural size with which a spectrum
# fits both them and the data. Past the last they are wrong.
TOLERANCES = (1e-3, 3e-3, 1e-2)
# A moment that is left out gets this many times its natural size as its error.
FREE_MOMENT = 1e3
# The data prefers one form of the moments to another by this much χ².
CLEAR_CHOICE = 9.0
# Moments may count weight that the data does not show, out to this many times as far as it shows any.
UNSEEN_REACH = 3.0


def with_weighed_moments(data: Data, settings: Settings) -> tuple[Data, list[Concern]]:
    """The data with errors on its moments. Those that cannot hold are left out, with a warning."""
    if data.moments is None:
        return data, []
    given, plain = data.moments.values, replace(data, moments=None)
    softening = max(np.linalg.norm(_moments_misfit(plain, settings).target) * PRECISION, 1)

    def elements(moments: Moments | None) -> list[Misfit]:
        misfit = _moments_misfit(replace(plain, moments=moments), settings, softening)
        return [misfit.along(vector) for vector in vectors]

    forms = _forms_of(given, settings)
    vectors = _directions(_moments_misfit(plain, settings), [*given[-1:], *(form[1] - given[1] for form in forms[1:])])
    grids = [(fit_envelope if settings.signed else fit_compact_grid)(each) for each in elements(None)]
    if not any(grids):
        return plain, []
    weight, energy, extent = np.max([_scales(grid, data) for grid in grids if grid], axis=0)

    def chi2(moments: Moments | None) -> Array:
        reach = UNSEEN_REACH * extent
        fits = [fit_envelope(each) if settings.signed else causal_fit(each, reach) for each in elements(moments)]
        return np.array([fit.chi2 if fit else 0.0 for fit in fits])

    alone, natural = chi2(None), weight * energy ** (np.arange(len(given)) - 1.0)
    if not settings.self_energy and np.abs(given[0]).max() > TOLERANCES[-1] * natural[0]:
        text = "moments[0] is a constant, so they were left out; set self_energy=True (--self-energy), or give it as 0"
        return plain, [Concern(f"the moments contradict the data: {text}", 1.0)]
    for tolerance in TOLERANCES:
        gains = [chi2(Moments(form, tolerance * natural, energy)) - alone for form in forms]
        if any(fits := [np.all(gain < DETECTION_CHI2 + alone) for gain in gains]):
            # Where the data cannot choose, the moments are as uncertain as their forms differ.
            least = min(gain.sum() for gain, fit in zip(gains, fits, strict=True) if fit)
            allowed = [
                form
                for form, gain, fit in zip(forms, gains, fits, strict=True)
                if fit and gain.sum() < least + CLEAR_CHOICE
            ]
            errors = np.maximum(tolerance * natural, np.abs(allowed[0] - allowed[-1]).max(axis=(1, 2)))
            return replace(data, moments=Moments(np.mean(allowed, axis=0), errors, energy)), []
    severity, free = float(gains[0].max()), np.append(FREE_MOMENT, np.full(len(given) - 1, TOLERANCES[-1])) * natural
    if settings.self_energy and not data.is_summary:
        rest = [Moments(form, free, energy) for form in forms if len(form) > 1]
        rest = [each for each in rest if np.all(chi2(each) - alone < DETECTION_CHI2 + alone)]
        if rest or len(given) == 1:
            text = (
                "Σ does not tend to the Hartree term moments[0], so that was left out; "
                "in a magnet, check that it was made "
                "from the occupation of the other spin, which solid_dmft's interface to ctseg gets wrong"
            )
            return replace(data, moments=next(iter(rest), None)), [
                Concern(f"the moments contradict the data: {text}", severity)
            ]
    text = (
        "no spectrum fits both, so they were left out; moments[k] multiplies 1/z^k from k = 0 on; "
        "check the block and the units"
    )
    return plain, [Concern(f"the moments contradict the data: {text}", severity)]


def _forms_of(given: Array, settings: Settings) -> list[Array]:
    """The moments as given, and those of a Σ as cthyb 3.3 meant them, which squares matrices element by element."""
    if not settings.self_energy or len(given) < 2 or np.allclose(given[0] ** 2, given[0] @ given[0]):
        return [given]
    mended = given.copy()
    mended[1] += given[0] ** 2 - given[0] @ given[0]
    return [given, mended]


def _moments_misfit(data: Data, settings: Settings, softening: float = 1.0) -> Misfit:
    """A boson's n = 0 is left out, for its static term."""
    softened = replace(data, noise=data.noise.scaled(softening))
    return compress(softened.without_zero_frequency(), settings.self_energy)


def _directions(misfit: Misfit, given: Sequence[Array]) -> Array:
    """The v whose v† G v are compared: those that make the data diagonal, and those that make each moment so."""
    if misfit.size == 1:
        return np.ones((1, 1))
    mixed = [moment for moment in given if np.any(moment != moment[0, 0] * np.eye(misfit.size))]
    return np.hstack([common_eigenbasis(misfit.target), *(np.linalg.eigh(moment)[1] for moment in mixed)]).T


def _scales(grid: GridFit, data: Data) -> tuple[float, float, float]:
    """The size of the 1/z coefficient, the typical energy, and the largest."""
    first = data.omega[data.omega > 0][0]
    energy = max(float(np.hypot(*grid.mean_and_spread())), first)
    weight = float(grid.weights.sum()) * (energy if data.statistic == "Boson" else 1)
    return weight, energy, max(float(np.abs(grid.positions).max()), energy)
