"""Judge a fit: the numbers to report, and the reasons to warn."""

from dataclasses import replace

import numpy as np

from ..errors import Concern
from ..numerics.core.arrays import Array, antihermitian_part, from_channels, live_directions, split_channels, trace
from ..numerics.core.causal_grid import fit_refined_grid
from ..numerics.core.data import Data
from ..numerics.core.misfit import compress
from ..numerics.core.model import PoleModel
from ..numerics.noise.estimate import FIRST_POINTS, Account
from ..numerics.noise.scatter import MAX_TRUST, NOISE_FLOOR, dyson_shape, was_computed
from ..numerics.noise.spread import SLOW_NOISE
from ..numerics.noise.trust import FAR_BEYOND, scatter_of_first_points, signal_of
from ..records.fit import Diagnostics
from ..records.settings import Settings
from .checks import EITHER_SIGN

# Reduced χ² above this is a miss. The noise estimate alone moves it by up to a half on short meshes.
MISS_CHI2 = 3.0
# The same for averages of the residual over stretches of frequency, where a small smooth miss stands out.
STRUCTURE_CHI2 = 6.0
STRETCH_GROWTH = 1.5
# No fit is asked to come closer than this share of the largest value: it is the precision of smooth input itself.
HARMLESS_MISS = 1e-6
# Computed data shows no noise, but may well have an error of this share.
UNSEEN_ERROR = 1e-4
# Above this share of the signal, noise leaves little but the total weight.
OVERWHELMING_NOISE = 0.1
# Whatever error they were given, the first points are missed if that is by this share and far beyond their scatter.
FIRST_MISS = 3e-3
# A signal stands clear when the mean of the first points is this many times the steps between them.
CLEAR_SIGNAL = 3.0
# The two halves of the axis may differ by this many times the noise.
ASYMMETRY_FACTOR = 5.0
# Poles past the last frequency look like a constant. They may hold this share of the signal or the weight.
# A raw self-energy is cut where its noise takes over, so its poles count from this many last frequencies.
FAR_SHARE = 0.03
FAR_POLE = 1.2
# Unless they lie within this many last frequencies, and their signal stands this far above the noise.
FIXED_REACH = 20.0
FIXING_PRECISION = 1e4


def judge(
    account: Account, fitted: Data, model: PoleModel, settings: Settings
) -> tuple[Data, Diagnostics, list[Concern]]:
    """The data with the noise to report, the diagnostics and the warnings, for a model fitted to `fitted`."""
    skipped = len(account.data.omega) - len(fitted.omega)
    measured, scatter = slice(account.measured - skipped), account.scatter[skipped:]
    noise = float(fitted.error[0] if fitted.is_summary else np.median(fitted.error[measured]))
    chi2, structure = _chi2_and_structure(fitted, model, measured)
    misses = chi2 > MISS_CHI2 * fitted.noise.inflation or structure > STRUCTURE_CHI2 or bool(account.acausal)
    harmless = (
        UNSEEN_ERROR
        if was_computed(fitted, scatter) or fitted.is_summary and fitted.signal_to_noise > MAX_TRUST
        else HARMLESS_MISS
    )
    if misses and (miss := _relative_miss(fitted, model)) < harmless:
        fitted, misses = _to_precision(fitted, 10 ** np.ceil(np.log10(max(miss, NOISE_FLOOR)))), False
        chi2, _ = _chi2_and_structure(fitted, model, measured)
    diagnostics: Diagnostics = {
        "noise": noise,
        "reduced_chi2": chi2,
        "total_weight": float(trace(model.total_weight()).real / len(model.constant)),
        "n_poles": len(model.poles),
        "n_frequencies": len(fitted.omega),
    }
    if fitted.asymmetry is not None:
        diagnostics["asymmetry"] = fitted.asymmetry
    concerns = [_explain_miss(fitted, model, settings, bool(account.acausal), chi2, structure)] if misses else []
    concerns = (
        concerns
        or ([] if settings.signed else _wrong_sign(fitted))
        or _first_points(fitted, model, scatter, settings.self_energy)
    )
    if len(model.poles):
        concerns += _large_noise(fitted, model, measured) + _far_weight(fitted, model, settings, scatter[-1])
    elif not concerns:
        concerns += _no_spectrum(fitted, settings.self_energy or skipped > 0)
    return (
        fitted,
        diagnostics,
        concerns + _outliers(account.data, model, np.sort(account.outliers).astype(int)) + _asymmetry(fitted),
    )


def _chi2_and_structure(samples: Data, model: PoleModel, measured: slice) -> tuple[float, float]:
    """The reduced χ² of the measured points, and that of the residual's means over stretches of growing length."""
    residual, channels = samples.residual(model), len(live_directions(split_channels(samples.values)))
    if samples.noise.is_correlated:
        return float(np.sum(residual**2) / (len(residual) * channels)), 0.0
    chi2 = float(np.mean(np.sum(residual**2, axis=1).reshape(2, -1)[:, measured]) / channels)
    count = len(residual) // 2
    edges = np.unique((STRETCH_GROWTH ** np.arange(np.log(count) / np.log(STRETCH_GROWTH))).astype(int)) - 1
    sums, lengths = np.add.reduceat(residual.reshape(2, count, -1), edges, axis=1), np.diff(edges, append=count)
    variances = lengths * np.minimum(lengths, samples.noise.inflation)
    return chi2, float(np.sum(sums**2 / variances[:, None]) / (2 * len(edges) * channels))


def _relative_miss(samples: Data, model: PoleModel) -> float:
    if samples.noise.is_correlated:
        return float(np.linalg.norm(samples.residual(model)) / samples.signal_to_noise)
    miss = np.linalg.norm(samples.values - model(1j * samples.omega), axis=(1, 2)) / len(model.constant)
    return float(miss[miss > samples.error].max(initial=0) / np.abs(samples.values).max())


def _to_precision(samples: Data, share: float) -> Data:
    """With noise of at least this share of the signal."""
    if samples.noise.is_correlated:
        return samples.with_error(samples.error * max(share * samples.signal_to_noise, 1))
    return samples.with_error(np.maximum(samples.error, share * np.abs(samples.values).max()))


def _explain_miss(
    samples: Data, model: PoleModel, settings: Settings, is_acausal: bool, chi2: float, structure: float
) -> Concern:
    size = f"reduced χ² is {chi2:.3g}" + (f", and {structure:.3g} for averaged residuals" if structure > chi2 else "")
    may_hold_constant = not settings.self_energy and not samples.is_summary
    remedies = [
        (may_hold_constant, "if it holds a constant, set self_energy=True (--self-energy)"),
        (not samples.is_summary, "if its high frequencies are wrong, cut them with n_iw (--n-iw)"),
        (True, "if its error is smooth or systematic, give its size as error (--error)"),
        (not settings.signed, EITHER_SIGN),
    ]
    advice, severity = "; ".join(remedy for applies, remedy in remedies if applies), max(chi2, structure)
    if not settings.signed and (is_acausal or _wrong_sign(samples) or _defies_causality(samples, model, settings)):
        text = f"the input is not causal: no positive spectrum fits it within its noise ({size}); {advice}"
        return Concern(text, severity)
    suspects = [
        (not settings.refine, "the method as printed (refine=False) rarely reaches the noise"),
        (settings.max_poles is not None, f"max_poles={settings.max_poles} may be too small"),
        (settings.gap is not None, f"gap={settings.gap} may be too large"),
        (settings.symmetric, "the data may lack the symmetry that was imposed"),
        (settings.static is False, "n = 0 may hold the static term that was ruled out"),
        (samples.noise.is_given, "the given error may be too small"),
    ]
    causes = ", or ".join(cause for applies, cause in suspects if applies)
    kind = "the fit misses the data" if chi2 > MISS_CHI2 else "the residuals are structured"
    return Concern(f"{kind}: {size}; {causes or 'the data may be slightly non-causal; ' + advice}", severity)


def _defies_causality(samples: Data, model: PoleModel, settings: Settings) -> bool:
    """Whether even levels, which can stand for any positive spectrum, miss v† G v where the residual is largest."""
    misfit = compress(samples, settings.self_energy).softened(1 / HARMLESS_MISS)
    leading = from_channels(np.linalg.svd(samples.residual(model), full_matrices=False)[2][0])
    vectors = np.linalg.eigh(leading)[1].T[:: max(misfit.size - 1, 1)]
    allowed = MISS_CHI2 * STRUCTURE_CHI2 * len(misfit.target)
    return any(fit_refined_grid(misfit.along(vector)).chi2 > allowed for vector in vectors)


def _wrong_sign(samples: Data) -> list[Concern]:
    """A positive eigenvalue of a fermion's Im G(iω) that noise cannot explain."""
    if samples.statistic == "Boson" or samples.is_summary:
        return []
    highest = np.linalg.eigvalsh(antihermitian_part(samples.values))[:, -1]
    allowed = (6 + 2 * np.sqrt(samples.values.shape[1])) * samples.error + HARMLESS_MISS * np.abs(samples.values).max()
    if np.all(highest <= allowed):
        return []
    text = (
        f"the input is not causal: its spectral part has the wrong sign at ω = "
        f"{samples.omega[np.argmax(highest > allowed)]:.4g}, beyond the noise; check the convergence of the run"
    )
    return [Concern(text, float(np.max(highest / allowed)))]


def _first_points(samples: Data, model: PoleModel, scatter: Array, self_energy: bool) -> list[Concern]:
    """A miss of the first points far beyond their own scatter, which no account of the noise excuses."""
    first, signal = slice(FIRST_POINTS // 2), signal_of(replace(samples, values=model(1j * samples.omega))).max()
    predicted = model(1j * samples.omega[first]) - model.constant * samples.is_summary
    miss = np.linalg.norm(samples.values[first] - predicted, axis=(1, 2)) / len(model.constant)
    if miss.max() > FIRST_MISS * signal and not samples.noise.is_correlated:
        own = np.minimum(scatter, SLOW_NOISE * scatter_of_first_points(samples, self_energy))
        scatter = np.where(scatter == np.abs(samples.values).max(), scatter, own)  # an outlier has its own warning
    # An insulator's G is small at the first points, so that its Σ is that much less precise there.
    inverse_green = np.sqrt(dyson_shape(samples.omega, samples.values)) if self_energy else np.ones(len(scatter))
    ratios = miss / np.maximum(FAR_BEYOND * scatter, FIRST_MISS * signal * inverse_green / inverse_green.min())[first]
    if ratios.max() <= 1:
        return []
    worst = int(np.argmax(ratios))
    text = (
        f"by {miss[worst]:.2g} at ω = {samples.omega[worst]:.4g}, where they scatter by {scatter[worst]:.2g}; "
        "check any error that you gave, or cut wrong high frequencies with n_iw (--n-iw)"
    )
    return [Concern(f"the fit misses the first points: {text}", float(ratios.max()))]


def _no_spectrum(samples: Data, may_be_empty: bool) -> list[Concern]:
    """The test for a signal uses no estimate of the noise, since a wrong one is what would lose the spectrum."""
    values = trace(samples.values)
    first = (values.imag if samples.statistic == "Fermion" else values.real - values.real[-1])[:FIRST_POINTS]
    steps = np.median(np.abs(np.diff(first))) + HARMLESS_MISS * np.abs(values).max()
    if not samples.is_summary and abs(np.median(first)) > CLEAR_SIGNAL * steps:
        text = "the first frequencies show a signal, but the fit lost it in the noise; keep fewer with n_iw (--n-iw)"
        return [Concern(f"no spectrum was found: {text}", 1.0)]
    text = "nothing in the data stands above its noise; check the key or the columns, or measure for longer"
    return [] if may_be_empty else [Concern(f"no spectrum was found: {text}", 0.0)]


def _large_noise(samples: Data, model: PoleModel, measured: slice) -> list[Concern]:
    if samples.is_summary:  # its errors by frequency also hold what the grid does not see
        share = float(np.sqrt(len(model.constant)) / samples.signal_to_noise)
    else:
        share = float(np.median(samples.error[measured][:FIRST_POINTS]) / np.abs(model(1j * samples.omega)).max())
    if share <= OVERWHELMING_NOISE:
        return []
    text = f"{share:.0%} of the signal, which leaves the spectrum undetermined; measure for longer"
    return [Concern(f"the noise is large: {text}, and check that this is imaginary-axis data", share)]


def _far_weight(samples: Data, model: PoleModel, settings: Settings, last_scatter: float) -> list[Concern]:
    last, self_energy = 1j * samples.omega[-1], settings.self_energy
    far = np.abs(model.poles.real) > (FAR_POLE if self_energy else 1) * samples.omega[-1]
    if not far.any():
        return []
    beyond = PoleModel.decaying(model.poles[far], model.residues[far])
    signal = np.linalg.norm(beyond(last)) / np.linalg.norm(model(last) - model.constant)
    cancels = settings.signed or samples.statistic == "Boson"
    weight = 0 if cancels else abs(beyond.pole_weights().sum()) / abs(model.pole_weights().sum())
    # Precise data does fix weight some way past its end, as it does a core level in GW.
    precision = np.linalg.norm(beyond(last)) / last_scatter
    remote = np.abs(beyond.poles.real) > FIXED_REACH * samples.omega[-1]
    unfixed = np.linalg.norm(PoleModel.decaying(beyond.poles[remote], beyond.residues[remote])(last))
    is_fixed = precision > FIXING_PRECISION and unfixed < FAR_SHARE * np.linalg.norm(model(last) - model.constant)
    if max(signal, weight) < FAR_SHARE or is_fixed:
        return []
    remedy = "" if self_energy else ", or for a self-energy set self_energy=True (--self-energy)"
    remedy = f"give more frequencies, or measure for longer if noise drowns them{remedy}"
    text = f"weight lies beyond the last usable frequency, {samples.omega[-1]:.4g}; {remedy}"
    return [Concern(f"the spectrum reaches past the data: {text}", float(max(signal, weight)))]


def _outliers(samples: Data, model: PoleModel, points: Array) -> list[Concern]:
    largest = np.abs(samples.values).max()
    if not len(points):
        return []
    omega, values = samples.omega[points], samples.values[points]
    sizes = np.linalg.norm(model(1j * omega), axis=(1, 2)) + NOISE_FLOOR * largest
    misses = np.linalg.norm(values - model(1j * omega), axis=(1, 2)) / sizes
    if misses.max() < HARMLESS_MISS:
        return []
    places = ", ".join(
        f"n = {n} (ω = {at:.4g}) by {100 * miss:.2g}%" for n, at, miss in zip(points, omega, misses, strict=True)
    )
    text = f"the data departs from all other points at {places}; the fit ignores that, but check the run"
    return [Concern(f"outlier: {text}", float(misses.max()))]


def _asymmetry(samples: Data) -> list[Concern]:
    if samples.mismatch is None or samples.asymmetry is None or samples.asymmetry < HARMLESS_MISS:
        return []
    ratio = float(np.sqrt(np.mean((samples.mismatch / samples.error) ** 2)) / samples.values.shape[1])
    if ratio < ASYMMETRY_FACTOR:
        return []
    text = (
        f"the two signs differ by {samples.asymmetry:.2g} of its size, and their mean was continued; "
        "check how the negative frequencies were filled, or give the positive ones alone"
    )
    return [Concern(f"the data breaks G(-iω) = G(iω)†: {text}", ratio)]
