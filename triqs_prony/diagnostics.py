"""After the fit: the numbers to report, and the reasons to warn."""

from dataclasses import replace

import numpy as np

from .checks import EITHER_SIGN
from .core.arrays import Array, antihermitian_part, from_channels, live_directions, split_channels, trace
from .core.bounds import ALLOWED_RISE, Allowed, reach_of
from .core.causal import PRECISION, causal_fit
from .core.data import Data
from .core.misfit import compress
from .core.model import PoleModel
from .errors import STATIC_OR_DRUDE, Concern, InputError
from .inputs.coverage import USUAL_WEIGHTS
from .noise.estimate import FIRST_POINTS, Account
from .noise.scatter import MAX_TRUST, NOISE_FLOOR, dyson_shape, was_computed
from .noise.spread import SLOW_NOISE
from .noise.trust import FAR_BEYOND, scatter_of_first_points, signal_of
from .results.fitted import Diagnostics
from .settings import Settings
from .solvers.candidates.questions import DECISIVE_LEAD

# Reduced χ² above this is a miss. The noise estimate alone moves it by up to a half on short meshes.
MISS_CHI2 = 3.0
# The same for averages of the residual over stretches of frequency, where a small smooth miss stands out.
STRUCTURE_CHI2 = 6.0
STRETCH_GROWTH = 1.5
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
# A G loses electrons to weight however far out. In any other function it counts less past this many last frequencies.
FADING_REACH = 2.0
# The fit of a G has a constant below this share of its noise.
NO_CONSTANT = 0.6
# Dyson's equation makes the noise of Σ grow by more than this factor from the first point to the last ones.
DYSON_GROWTH = 8.0
LOOKS_LIKE_SIGMA = "this looks like a self-energy"
SELF_ENERGY_OR_MOMENTS = "set self_energy=True (--self-energy), or confirm that it has no constant with moments=[0]"


def judge(
    account: Account, fitted: Data, model: PoleModel, settings: Settings
) -> tuple[Data, Diagnostics, list[Concern]]:
    """The data with the noise to report, the diagnostics and the warnings, for a model fitted to `fitted`."""
    skipped = len(account.data.omega) - len(fitted.omega)
    measured, scatter = slice(account.measured - skipped), account.scatter[skipped:]
    noise = float(fitted.error[0] if fitted.is_summary else np.median(fitted.error[measured]))
    chi2, structure = _chi2_and_structure(fitted, model, measured)
    misses = chi2 > MISS_CHI2 * fitted.noise.inflation or structure > STRUCTURE_CHI2 or bool(account.acausal)
    is_exact = was_computed(fitted, scatter)
    harmless = UNSEEN_ERROR if is_exact or fitted.is_summary and fitted.signal_to_noise > MAX_TRUST else PRECISION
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
        concerns or ([] if settings.signed else _wrong_sign(fitted)) or _first_points(fitted, model, scatter, settings)
    )
    if len(model.poles):
        concerns += _large_noise(fitted, model, measured)
        # The core levels of an exact Σ, as in GW, lie far out and do no harm.
        concerns += [] if is_exact and settings.self_energy else _far_weight(fitted, model, settings)
        concerns += _mistaken_kind(fitted, model, scatter, settings)
    elif not concerns:
        concerns += _no_spectrum(fitted, settings.self_energy or skipped > 0)
    return (
        fitted,
        diagnostics,
        concerns + _outliers(account.data, model, np.sort(account.outliers).astype(int)) + _asymmetry(fitted),
    )


def _chi2_and_structure(data: Data, model: PoleModel, measured: slice) -> tuple[float, float]:
    """The reduced χ² of the measured points, and that of the residual's means over stretches of growing length."""
    residual, channels = data.residual(model), len(live_directions(split_channels(data.values)))
    if data.noise.is_correlated:
        return float(np.sum(residual**2) / (len(residual) * channels)), 0.0
    chi2 = float(np.mean(np.sum(residual**2, axis=1).reshape(2, -1)[:, measured]) / channels)
    count = len(residual) // 2
    edges = np.unique((STRETCH_GROWTH ** np.arange(np.log(count) / np.log(STRETCH_GROWTH))).astype(int)) - 1
    sums, lengths = np.add.reduceat(residual.reshape(2, count, -1), edges, axis=1), np.diff(edges, append=count)
    variances = lengths * np.minimum(lengths, data.noise.inflation)
    return chi2, float(np.sum(sums**2 / variances[:, None]) / (2 * len(edges) * channels))


def _relative_miss(data: Data, model: PoleModel) -> float:
    if data.noise.is_correlated:
        return float(np.linalg.norm(data.residual(model)) / data.signal_to_noise)
    miss = np.linalg.norm(data.values - model(1j * data.omega), axis=(1, 2)) / len(model.constant)
    return float(miss[miss > data.error].max(initial=0) / np.abs(data.values).max())


def _to_precision(data: Data, share: float) -> Data:
    """With noise of at least this share of the signal."""
    if data.noise.is_correlated:
        return data.with_error(data.error * max(share * data.signal_to_noise, 1))
    return data.with_error(np.maximum(data.error, share * np.abs(data.values).max()))


def _explain_miss(
    data: Data, model: PoleModel, settings: Settings, is_acausal: bool, chi2: float, structure: float
) -> Concern:
    size = f"reduced χ² is {chi2:.3g}" + (f", and {structure:.3g} for averaged residuals" if structure > chi2 else "")
    may_hold_constant = not settings.self_energy and not data.is_summary
    remedies = [
        (may_hold_constant, "if it holds a constant, set self_energy=True (--self-energy)"),
        (not data.is_summary, "if its high frequencies are wrong, cut them with n_iw (--n-iw)"),
        (True, "if its error is smooth or systematic, give its size as error (--error)"),
        (not settings.signed, EITHER_SIGN),
    ]
    advice, severity = "; ".join(remedy for applies, remedy in remedies if applies), max(chi2, structure)
    if not settings.signed and (is_acausal or _wrong_sign(data) or _defies_causality(data, model, settings)):
        text = f"the input is not causal: no positive spectrum fits it within its noise ({size}); {advice}"
        return Concern(text, severity)
    suspects = [
        (not settings.refine, "the method as printed (refine=False) rarely reaches the noise"),
        (settings.max_poles is not None, f"max_poles={settings.max_poles} may be too small"),
        (settings.gap is not None, f"gap={settings.gap} may be too large"),
        (settings.symmetric, "the data may lack the symmetry that was imposed"),
        (settings.static is False, "n = 0 may hold the static term that was ruled out"),
        (data.noise.is_given, "the given error may be too small"),
    ]
    causes = ", or ".join(cause for applies, cause in suspects if applies)
    kind = "the fit misses the data" if chi2 > MISS_CHI2 else "the residuals are structured"
    return Concern(f"{kind}: {size}; {causes or 'the data may be slightly non-causal; ' + advice}", severity)


def _defies_causality(data: Data, model: PoleModel, settings: Settings) -> bool:
    """Whether even levels, which can stand for any positive spectrum, miss v† G v where the residual is largest."""
    misfit = compress(data, settings.self_energy).softened(1 / PRECISION)
    leading = from_channels(np.linalg.svd(data.residual(model), full_matrices=False)[2][0])
    vectors = np.linalg.eigh(leading)[1].T[:: max(misfit.size - 1, 1)]
    allowed = MISS_CHI2 * STRUCTURE_CHI2 * len(misfit.target)
    return any(causal_fit(misfit.along(vector)).chi2 > allowed for vector in vectors)


def _wrong_sign(data: Data) -> list[Concern]:
    """A positive eigenvalue of a fermion's Im G(iω) that noise cannot explain."""
    if data.statistic == "Boson" or data.is_summary:
        return []
    highest = np.linalg.eigvalsh(antihermitian_part(data.values))[:, -1]
    allowed = (6 + 2 * np.sqrt(data.values.shape[1])) * data.error + PRECISION * np.abs(data.values).max()
    if np.all(highest <= allowed):
        return []
    text = (
        f"the input is not causal: its spectral part has the wrong sign at ω = "
        f"{data.omega[np.argmax(highest > allowed)]:.4g}, beyond the noise; check the convergence of the run"
    )
    return [Concern(text, float(np.max(highest / allowed)))]


def _first_points(data: Data, model: PoleModel, scatter: Array, settings: Settings) -> list[Concern]:
    """A miss of the first points far beyond their own scatter, which no account of the noise excuses."""
    first, fitted, self_energy = slice(FIRST_POINTS // 2), model(1j * data.omega), settings.self_energy
    # A function of either sign may be real, as a gap function is.
    signal = (np.abs(fitted - model.constant) if settings.signed else signal_of(replace(data, values=fitted))).max()
    predicted = model(1j * data.omega[first]) - model.constant * data.is_summary
    miss = np.linalg.norm(data.values[first] - predicted, axis=(1, 2)) / len(model.constant)
    if miss.max() > FIRST_MISS * signal and not data.noise.is_correlated:
        own = np.minimum(scatter, SLOW_NOISE * scatter_of_first_points(data, self_energy))
        scatter = np.where(scatter == np.abs(data.values).max(), scatter, own)  # an outlier has its own warning
    # An insulator's G is small at the first points, so that its Σ is that much less precise there.
    inverse_green = np.sqrt(dyson_shape(data.omega, data.values)) if self_energy else np.ones(len(scatter))
    ratios = miss / np.maximum(FAR_BEYOND * scatter, FIRST_MISS * signal * inverse_green / inverse_green.min())[first]
    if ratios.max() <= 1:
        return []
    worst = int(np.argmax(ratios))
    text = (
        f"by {miss[worst]:.2g} at ω = {data.omega[worst]:.4g}, where they scatter by {scatter[worst]:.2g}; "
        "check any error that you gave, or cut wrong high frequencies with n_iw (--n-iw)"
    )
    return [Concern(f"the fit misses the first points: {text}", float(ratios.max()))]


def _no_spectrum(data: Data, may_be_empty: bool) -> list[Concern]:
    """The test for a signal uses no estimate of the noise, since a wrong one is what would lose the spectrum."""
    values = trace(data.values)
    first = (values.imag if data.statistic == "Fermion" else values.real - values.real[-1])[:FIRST_POINTS]
    steps = np.median(np.abs(np.diff(first))) + PRECISION * np.abs(values).max()
    if not data.is_summary and abs(np.median(first)) > CLEAR_SIGNAL * steps:
        text = "the first frequencies show a signal, but the fit lost it in the noise; keep fewer with n_iw (--n-iw)"
        return [Concern(f"no spectrum was found: {text}", 1.0)]
    text = "nothing in the data stands above its noise; check the key or the columns, or measure for longer"
    return [] if may_be_empty else [Concern(f"no spectrum was found: {text}", 0.0)]


def _large_noise(data: Data, model: PoleModel, measured: slice) -> list[Concern]:
    if data.is_summary:  # its errors by frequency also hold what the grid does not see
        share = float(np.sqrt(len(model.constant)) / data.signal_to_noise)
    else:
        share = float(np.median(data.error[measured][:FIRST_POINTS]) / np.abs(model(1j * data.omega)).max())
    if share <= OVERWHELMING_NOISE:
        return []
    text = f"{share:.0%} of the signal, which leaves the spectrum undetermined; measure for longer"
    return [Concern(f"the noise is large: {text}, and check that this is imaginary-axis data", share)]


def _mistaken_kind(data: Data, model: PoleModel, scatter: Array, settings: Settings) -> list[Concern]:
    """A Σ without a constant has the form of a G. Only its weight and its noise tell the two apart."""
    if data.statistic == "Boson" or settings.signed or data.moments:
        return []
    weights = np.linalg.eigvalsh(model.total_weight())
    misses = np.abs(weights[:, None] / USUAL_WEIGHTS - 1).max(axis=0)
    last = slice(-max(FIRST_POINTS, len(scatter) // 4), None)
    # The estimate may take Dyson's shape for granted, and differences hold the function's own curvature.
    late_noise = min(np.median(scatter[last]), np.median(np.abs(np.diff(data.values[last], 2, axis=0))))
    grows = late_noise > DYSON_GROWTH * scatter[0]
    grows &= not (data.is_summary or was_computed(data, scatter))
    if settings.self_energy:
        unseen = NO_CONSTANT * np.median(data.error) + PRECISION * np.abs(data.values).max()
        is_mistaken = misses[0] < WEIGHT_TOLERANCE and np.abs(model.constant).max() < unseen and not grows
        text = (
            "this looks like a Green's function: it has the weight 1 and no constant; leave out self_energy=True "
            "(--self-energy), or confirm a self-energy with moments=[0, 1]"
        )
    else:
        is_mistaken = misses.min() > WEIGHT_TOLERANCE and grows
        text = (
            f"{LOOKS_LIKE_SIGMA}: it has the weight {weights.mean():.3g}, and its noise grows with the frequency; "
            f"{SELF_ENERGY_OR_MOMENTS}"
        )
    return [Concern(text, 1.0)] if is_mistaken else []


def _far_weight(data: Data, model: PoleModel, settings: Settings) -> list[Concern]:
    """Poles past the last frequency are a fault if causality leaves their weight open."""
    last, self_energy = data.omega[-1], settings.self_energy
    far = np.abs(model.poles.real) > (FAR_POLE if self_energy else 1) * last
    if not far.any():
        return []
    beyond = PoleModel.decaying(model.poles[far], model.residues[far])
    share = float(np.linalg.norm(beyond(1j * last)) / np.linalg.norm(model(1j * last) - model.constant))
    if not settings.signed:
        allowed = Allowed.of(compress(data, self_energy).traced()).within(reach_of(model, data.omega))
        is_heavy = max(share, abs(beyond.pole_weights().sum()) / np.abs(model.pole_weights()).sum()) > FAR_SHARE
        if not is_heavy and allowed.within(last).best[1] < allowed.best[1] + ALLOWED_RISE:
            return []
        fading = FADING_REACH * last if self_energy or data.statistic == "Boson" else np.inf
        lower, upper = allowed.bounds(lambda x: x**2 / (x**2 + last**2) / (1 + (x / fading) ** 4))
        share = (upper - lower) / (allowed.best[0] @ (1 / (1 + (allowed.points / last) ** 2)) + upper)
    if not share > FAR_SHARE:
        return []
    remedy = "" if self_energy else ", or for a self-energy set self_energy=True (--self-energy)"
    remedy = f"give more frequencies, or measure for longer if noise hides them{remedy}"
    text = f"the data leaves open how much weight lies beyond the last usable frequency, {last:.4g}; {remedy}"
    return [Concern(f"the spectrum reaches past the data: {text}", share)]


def _outliers(data: Data, model: PoleModel, points: Array) -> list[Concern]:
    largest = np.abs(data.values).max()
    if not len(points):
        return []
    omega, values = data.omega[points], data.values[points]
    sizes = np.linalg.norm(model(1j * omega), axis=(1, 2)) + NOISE_FLOOR * largest
    misses = np.linalg.norm(values - model(1j * omega), axis=(1, 2)) / sizes
    if misses.max() < PRECISION:
        return []
    places = ", ".join(
        f"n = {n} (ω = {at:.4g}) by {100 * miss:.2g}%" for n, at, miss in zip(points, omega, misses, strict=True)
    )
    text = f"the data departs from all other points at {places}; the fit ignores that, but check the run"
    return [Concern(f"outlier: {text}", float(misses.max()))]


def _asymmetry(data: Data) -> list[Concern]:
    if data.mismatch is None or data.asymmetry is None or data.asymmetry < PRECISION:
        return []
    ratio = float(np.sqrt(np.mean((data.mismatch / data.error) ** 2)) / data.values.shape[1])
    if ratio < ASYMMETRY_FACTOR:
        return []
    text = (
        f"the two signs differ by {data.asymmetry:.2g} of its size, and their mean was continued; "
        "check how the negative frequencies were filled, or give the positive ones alone"
    )
    return [Concern(f"the data breaks G(-iω) = G(iω)†: {text}", ratio)]


# The total weight, against what the input itself says.

# Tails that the data barely sees, such as a Lorentzian's, move a good fit's weight by up to this share.
WEIGHT_TOLERANCE = 0.05
# A weight that is off by this many times all that the data shows was made up in a gap of the times.
INVENTED_WEIGHT = 2.0
# The smooth estimate of G(iω) from τ is trusted to this many of its standard errors.
ESTIMATE_ERRORS = 10.0


def check_weight(data: Data, model: PoleModel, settings: Settings) -> list[Concern]:
    """Refuse, or warn of, a model whose weight contradicts the input. Both have the sign that the user gave."""
    has_usual_weight = not (settings.self_energy or settings.signed or data.moments)
    cancels = settings.signed or data.statistic == "Boson"
    return _against_jump(data, model, cancels) + (_against_unit_weight(data, model) if has_usual_weight else [])


def _against_jump(data: Data, model: PoleModel, cancels: bool) -> list[Concern]:
    if data.jump is None or data.jump_tolerance is None:
        return []
    weight = model.total_weight()
    # Weights of both signs cancel in the jump, and each is uncertain. ω |G(iω)| measures them uncancelled.
    size = max(float(np.linalg.norm(data.jump, 2)), _uncancelled_weight(data) if cancels else 0)
    levels, vectors = np.linalg.eigh(weight - data.jump)
    worst = vectors[:, np.argmax(np.abs(levels))]
    excess = np.abs(levels).max() - data.jump_tolerance
    if excess <= WEIGHT_TOLERANCE * size:
        return []
    fitted, shown = ((worst.conj() @ matrix @ worst).real for matrix in (weight, data.jump))
    formula = "-G(0) - G(β)" if data.statistic == "Fermion" else "G(β) - G(0)"
    found = f"the weight contradicts the data: the spectrum has {fitted:.3g}, where {formula} shows {shown:.3g}"
    if data.time_gap is not None and excess > INVENTED_WEIGHT * size:
        raise InputError(
            f"{found}; the times leave out {data.time_gap:.1%} of β, so check --beta and give them from 0 to β"
        )
    remedy = "check the statistic and that the times run from 0 to β, and leave out max_poles, gap and refine=False"
    return [Concern(f"{found}; {remedy}", excess / (size + excess))]


def _uncancelled_weight(data: Data) -> float:
    size = np.linalg.norm(data.values, 2, axis=(1, 2)) - ESTIMATE_ERRORS * data.error
    return float(np.max(data.omega * size))


def _against_unit_weight(data: Data, model: PoleModel) -> list[Concern]:
    """A β that nothing in the input confirms scales all energies, and with them the weight of the 1/ω tail."""
    if data.assumed_beta is None or data.statistic == "Boson":
        return []
    weight = float(trace(model.total_weight()).real) / len(model.constant)
    miss = float(np.abs(weight / USUAL_WEIGHTS - 1).min())
    if miss <= WEIGHT_TOLERANCE:
        return []
    text = (
        f"β looks wrong: with β = {data.assumed_beta:.6g} the 1/ω tail has the weight {weight:.3g}; for a Green's "
        f"function give --beta near {data.assumed_beta * weight:.3g}, and for any other, frequencies in place of n"
    )
    return [Concern(text, miss)]


# The reasons to doubt what a boson's n = 0 point was taken for.

# The extrapolation to n = 0 is good to this share of χ(0).
SMALL_SHARE = 0.02
# A central peak may be a static term in disguise when it holds this share of χ(0).
LARGE_SHARE = 0.15


def static_concerns(data: Data, model: PoleModel, static: Array, lead: float) -> list[Concern]:
    """In TRIQS's sign convention. `lead` is by how much a static term lowered the cost."""
    size, highest = float(np.abs(data.values).max()), float(np.linalg.eigvalsh(static)[-1])
    if highest > SMALL_SHARE * size:
        text = f"its n = 0 point holds a static term of the wrong sign ({highest:.3g}); check how n = 0 was measured"
        return [Concern(f"the input is not causal: {text}", highest / size)]
    if np.isinf(lead):  # the user has settled it
        return []
    moving, first = model.poles != 0, data.omega[1]
    density = PoleModel.decaying(model.poles[moving], model.residues[moving] / model.poles[moving, None, None])
    inner, outer = (trace(density.weight_between(-reach, reach)).real for reach in (first / 3, first))
    fixed = -trace(static).real
    total = fixed + trace(density.total_weight()).real
    peak = inner - (outer - inner) / 2  # what stands above a flat A(ω)/ω
    # Beside a static term, even a light peak may be the flank of the same Drude peak.
    is_open = abs(lead) < DECISIVE_LEAD or min(fixed, peak) > SMALL_SHARE * total
    if not is_open or (fixed < SMALL_SHARE * total and peak < LARGE_SHARE * total):
        return []
    share, taken = (fixed + max(peak, 0)) / total, "a static term" if lead > 0 else "a peak"
    text = (
        f"{share:.0%} of χ(0) lies closer to ω = 0 than the data resolves, and was taken for {taken}; "
        "if nothing is conserved or degenerate there, set static=False (--no-static), and else static=True; "
        "until then do not trust A(ω)/ω near zero"
    )
    return [Concern(f"{STATIC_OR_DRUDE}: {text}", share)]
