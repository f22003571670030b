"""From data to a result: find its noise, check it, run a solver, and audit the answer."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from .audit import audit
from .checks import check_amount, check_positive, check_statistic, sign_convention
from .core.arrays import exceeds_noise, trace
from .core.causal import PRECISION
from .core.data import Data, Origin
from .core.misfit import compress
from .core.symmetry import parity_of
from .diagnostics import spectrum_warnings
from .errors import Failure, InputError
from .inputs.item import Item, representatives, with_partner
from .moments import with_weighed_moments
from .noise.artefacts import with_artefacts
from .noise.estimate import estimate_noise
from .noise.exact import if_exactly_causal
from .parallel import Communicator, run_alone, run_tasks, together
from .results.fitted import Diagnostics, Fitted, KeptPosterior
from .settings import Settings
from .solvers.calling import causality_warnings, problem_of, run_solver, signed_data, signed_model
from .solvers.interface import Solution, Solver, get_solver
from .static import solve_beside_static, static_of_wrong_sign, static_or_drude
from .validation import check_input_shape, content_digest

SHARP_GAP_FUNCTION = "the gap is unsure: a sharp level near zero can pass for it; use the default solver"


def continue_data(given: Data, settings: Settings, solver: Solver, origin: Origin) -> Fitted:
    """Fit one function. This prints nothing and raises no warning: those are in the result."""
    data, sign = _prepared(given, settings)
    solution, static, lead = solve_beside_static(
        data, settings, lambda d: run_solver(solver, problem_of(d, settings), settings)
    )
    data, model, has_free_zero = _with_noise_of(solution, data), solution.model, lead > 0

    audited, findings, missed = audit(signed_data(given, sign), data, model, static, settings)
    if settings.n_iw is None and findings.n_trusted in (None, len(data.omega)) and len(data.omega) < len(given.omega):
        findings = replace(findings, noise_start=float(given.omega[len(data.omega)]))
    warnings = [*data.doubts, *solution.doubts, *missed, *causality_warnings(model, data.statistic, settings.signed)]
    warnings += spectrum_warnings(
        data.without_static(static), model, has_free_zero, settings, solution.assumption == "levels"
    )
    undecided = []
    if data.omega[0] == 0 and not settings.signed:
        wrong_sign = static_of_wrong_sign(data, static)
        undecided = [] if wrong_sign else static_or_drude(data, model, static, lead)
        warnings += wrong_sign + undecided
    if origin.gap_function and solution.assumption == "levels":
        warnings.append(SHARP_GAP_FUNCTION)

    fit = Fitted(
        signed_model(model, sign),
        signed_data(audited, sign),
        settings,
        sign * static,
        doubts=tuple(warnings),
        sign=sign,
        assumption=solution.assumption,
        has_posterior=solution.posterior is not None,
        origin=origin,
        audit=findings,
        has_unit_weight=solution.has_unit_weight,
        has_free_zero=has_free_zero,
        is_static_open=bool(undecided),
        # Where the audit raised the noise, a band must know of that.
        posterior=KeptPosterior(solution.posterior if findings.round_off is None else None),
    )
    return replace(fit, diagnostics={**solution.diagnostics, **_diagnostics_of(fit, len(data.omega) - has_free_zero)})


def _prepared(given: Data, settings: Settings) -> tuple[Data, int]:
    """The points to fit with all that is known of them, in TRIQS's sign convention; and the sign that brought them."""
    is_whole = (settings.n_iw or np.inf) >= len(given.omega)
    if given.is_summary and not is_whole:
        raise InputError("n_iw selects Matsubara frequencies, and this data was not measured on them; leave it out")
    chosen = given if is_whole else given.at(np.arange(len(given.omega))[: settings.n_iw])
    check_amount(chosen, is_whole)
    chosen = replace(chosen, points=None)
    exact = if_exactly_causal(chosen, settings.self_energy) if settings.refine and not settings.signed else None
    data = exact or estimate_noise(chosen, settings.self_energy, settings.signed, settings.refine)

    sign, warnings = 1, []
    if not settings.signed:  # these rest on a positive spectrum
        # What is not causal is a fault, and no noise that could hide one.
        judged = data.with_error(data.noise.random) if data.noise.acausal else data
        warnings = check_statistic(given, judged, settings.self_energy)
        sign = sign_convention(judged, settings.self_energy)
    data = exact or with_artefacts(signed_data(data, sign), settings.self_energy, settings.signed)
    if not settings.signed:
        check_positive(data.noise.acausal)
    data, contradictions = with_weighed_moments(data, settings)
    parity = parity_of(data, settings.self_energy, settings.signed) if settings.refine else 0
    return replace(data, parity=parity, doubts=(*data.doubts, *warnings, *contradictions)), sign


def _with_noise_of(solution: Solution, data: Data) -> Data:
    """The data with any outliers and any better error that the solver declares."""
    seen = data.omega if solution.error is None else data.omega[-len(solution.error) :]
    if solution.error is not None:
        data = data.with_error(np.interp(data.omega, seen, solution.error))
    outliers = tuple(sorted({*data.noise.outliers, *np.flatnonzero(np.isin(data.omega, solution.outliers)).tolist()}))
    return replace(data, noise=replace(data.noise, outliers=outliers))


def _diagnostics_of(fit: Fitted, n_frequencies: int) -> Diagnostics:
    """The named facts of a fit, as the flat keys that the manual lists."""
    data = fit.data
    facts = {
        **asdict(fit.audit),
        **asdict(fit.origin),
        "total_weight": float(trace(fit.model.total_weight()).real / len(fit.static_term)),
        "n_poles": len(fit.model.poles),
        "n_frequencies": n_frequencies,
        "n_moments": None if data.moments is None else len(data.moments.values),
        "asymmetry": data.asymmetry,
        "noise_inflation": data.noise.inflation,
        "noise_excess": data.noise.excess if data.noise.excess > 1 else None,
        "parity": data.parity or None,
        "unit_weight": fit.has_unit_weight or None,
        "sign": fit.sign if data.statistic == "Boson" else None,
    }
    return {name: value for name, value in facts.items() if value is not None}


# Fit many functions: equal ones once, and each so that its failure leaves the others standing.


def fit_all(
    items: Sequence[Data | Item], settings: Settings, workers: int, comm: Communicator | None
) -> list[Fitted | Failure]:
    """The fit of each `Data` or `Item`. Those that are equal, far within their noise, are fitted once."""
    solver = together(comm, partial(get_solver, settings.solver))
    if len(items) == 1 and comm is None:  # nothing else can be lost, so an error keeps its traceback
        return [run_alone(partial(_fit, items[0], settings, solver), [settings, items[0]])]
    owners = representatives(items)
    distinct = sorted(set(owners))
    identity = content_digest([settings, np.array(owners), *(items[index] for index in distinct)])
    if comm is not None and len(set(comm.allgather(identity))) > 1:
        raise InputError(
            "the ranks were given different data or settings; broadcast them first, or let each work alone: "
            "without comm, or on the command line with TRIQS_PRONY_NO_MPI=1"
        )
    fits = run_tasks([partial(_fit, items[index], settings, solver) for index in distinct], workers, comm, [identity])
    by_owner = dict(zip(distinct, fits, strict=True))
    return [by_owner[owner] for owner in owners]


def _fit(item: Data | Item, settings: Settings, solver: Solver) -> Fitted:
    if isinstance(item, Data):
        return continue_data(_within_limits(item), settings, solver, Origin())
    if settings.signed:
        item = _with_complex_spectrum(item, settings) or item
    data = _within_limits(item.to_data())
    try:
        return continue_data(data, settings, solver, item.origin)
    except InputError as refusal:
        if item.convention:
            raise InputError(f"{refusal}; {item.convention}") from None
        raise


def _within_limits(data: Data) -> Data:
    check_input_shape(len(data.omega), data.values.shape[1:])
    return data


def _with_complex_spectrum(item: Item, settings: Settings) -> Item | None:
    """The matrix that holds an off-diagonal element beside its partner, if the two differ beyond their noise."""
    pair = with_partner(item)
    if pair is None or np.linalg.norm(pair[1].data) <= PRECISION * np.linalg.norm(item.data):
        return None
    target = compress(estimate_noise(pair[1].to_data(), settings.self_energy, signed=True)).target
    return pair[0] if exceeds_noise(float(np.sum(target**2)), target.size) else None
