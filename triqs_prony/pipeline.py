"""From data to a result: check it, weigh it, run a solver, and judge the answer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .checks import (
    check_amount,
    check_decay,
    check_positive,
    check_statistic,
    check_symmetry,
    sign_convention,
    with_weighed_moments,
)
from .core.arrays import exceeds_noise
from .core.causal import PRECISION
from .core.data import Data, Spread
from .core.misfit import compress
from .diagnostics import check_weight, judge, static_concerns
from .errors import Failure, InputError
from .inputs.item import Item, basis_of, representatives, with_partner
from .noise.estimate import Account, estimate_noise, with_outliers
from .parallel import Communicator, run_alone, run_tasks, together
from .results.fitted import Diagnostics, Fitted
from .settings import Settings
from .solvers.calling import as_posed, causality_warnings, problem_of, run_solver, signed_data, signed_model
from .solvers.candidates.questions import UNSURE_LEAD, has_static_pole, static_term, static_term_lead
from .solvers.interface import Solution, Solver, get_solver
from .validation import check_input_shape, content_digest

SHARP_GAP_FUNCTION = "the gap is unsure: a sharp level near zero can pass for it; use the default solver"


def continue_data(data: Data, settings: Settings, solver: Solver) -> Fitted:
    """The fit of one function. Prints nothing and warns of nothing: its doubts are in the result."""
    account, sign = _weighed(data, settings)

    used = account.data
    lead = _static_lead(used, settings)
    solution = _solved(account, lead > 0, settings, solver)
    # Among sharp levels, one at zero cannot mean a Drude peak. Without n = 0 the others must stay sharp.
    is_hidden = -np.inf < lead <= 0 and not solution.poles.imag.any() and has_static_pole(solution.model, used.omega[1])
    if is_hidden and not (again := _solved(account, True, settings, solver)).poles.imag.any():
        lead, solution = UNSURE_LEAD, again
    skipped, model = int(lead > 0), solution.model
    fitted = used.without_zero_frequency() if skipped else used
    if solution.error is not None:  # a solver marks an outlier as the account does
        freed = np.flatnonzero((solution.error != fitted.error) & (solution.error == np.abs(fitted.values).max()))
        account = with_outliers(account, (freed + skipped).tolist())
    noise = account.judged.error[skipped:] if solution.error is None else solution.error
    reported, diagnostics, concerns = judge(account, fitted.with_error(noise), model, settings)
    doubts = [*used.doubts, *account.concerns, *solution.doubts, *concerns]
    doubts += causality_warnings(model, used.statistic, settings.signed)
    doubts += check_weight(data, signed_model(model, sign), settings)
    static = static_term(used, model) if skipped else np.zeros_like(model.constant)
    doubts += static_concerns(used, model, static, lead) if used.omega[0] == 0 and not settings.signed else []
    if skipped:
        reported = used.with_error(np.append(reported.error[0], reported.error))
    diagnostics = {**solution.diagnostics, **diagnostics, **account.diagnostics}
    diagnostics |= {} if data.is_summary else {"n_given": len(data.omega)}
    diagnostics["noise_inflation"] = used.noise.inflation
    if used.moments is not None:
        diagnostics["n_moments"] = len(used.moments.values)
    if used.statistic == "Boson":
        diagnostics.update(sign=sign, total_weight=sign * float(diagnostics["total_weight"]))
    found = signed_model(model, sign), signed_data(reported, sign), settings, sign * static, diagnostics, tuple(doubts)
    return Fitted(*found, sign, solution.assumption, has_posterior=solution.posterior is not None)


def _solved(account: Account, is_static: bool, settings: Settings, solver: Solver) -> Solution:
    """A static term takes up the n = 0 point, which the solver then does not see."""
    fitted = account.data.without_zero_frequency() if is_static else account.data
    scatter = None if account.is_plain else account.scatter[int(is_static) :]
    return run_solver(solver, problem_of(fitted, settings, scatter), settings)


def _weighed(given: Data, settings: Settings) -> tuple[Account, int]:
    """The points with their noise, in TRIQS's sign convention, and the sign that brought them to it."""
    is_whole = (settings.n_iw or np.inf) >= len(given.omega)
    if given.is_summary and not is_whole:
        raise InputError("n_iw selects Matsubara frequencies, and this data was not measured on them; leave it out")
    chosen = given if is_whole else given.at(np.arange(len(given.omega))[: settings.n_iw])
    check_amount(chosen, is_whole)
    account, sign, concerns = estimate_noise(chosen, settings.self_energy, settings.signed, settings.refine), 1, []
    if not settings.signed:  # all that follows rests on a positive spectrum
        concerns = check_statistic(given, account.judged, settings.self_energy)
        sign = sign_convention(account.judged, settings.self_energy)
        account = replace(account, data=signed_data(account.data, sign))
        if not settings.self_energy:
            check_decay(account.judged)
        check_positive(account.acausal)
    if settings.symmetric:
        concerns += check_symmetry(account.data, settings.self_energy)
    data, contradictions = with_weighed_moments(account.data, settings)
    return replace(account, data=data, concerns=(*account.concerns, *concerns, *contradictions)), sign


def _static_lead(data: Data, settings: Settings) -> float:
    """Positive if a boson's n = 0 point is to hold a static term, and infinite if the user has decided."""
    if settings.static is not None and data.statistic != "Boson":
        raise InputError("static settles the n = 0 point of a boson, and this is a fermion; leave it out")
    if settings.static and data.omega[0] > 0:
        raise InputError("static=True (--static) needs the n = 0 point, which alone shows that term; give that point")
    if data.omega[0] > 0 or data.statistic != "Boson":
        return -np.inf
    if settings.static is not None:
        return np.inf if settings.static else -np.inf
    return static_term_lead(as_posed(data, settings), settings.self_energy, settings.signed)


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
        return continue_data(_within_limits(item), settings, solver)
    if settings.signed:
        item = _with_complex_spectrum(item, settings) or item
    data = _within_limits(item.to_data())
    try:
        fit = continue_data(data, settings, solver)
    except InputError as refusal:
        if item.convention:
            raise InputError(f"{refusal}; {item.convention}") from None
        raise
    if basis := basis_of(item.mesh):
        fit = replace(fit, diagnostics=fit.diagnostics | {"basis": basis, "n_points": len(item.data)})
    if item.is_gap_function:
        doubts = fit.doubts + (SHARP_GAP_FUNCTION,) * (fit.assumption == "levels")
        fit = replace(fit, diagnostics=fit.diagnostics | {"gap_function": True}, doubts=doubts)
    if (spread := item.spread) is None:
        return fit
    return replace(fit, diagnostics=fit.diagnostics | _origin_of(spread), doubts=spread.doubts + fit.doubts)


def _within_limits(data: Data) -> Data:
    check_input_shape(len(data.omega), data.values.shape[1:])
    return data


def _with_complex_spectrum(item: Item, settings: Settings) -> Item | None:
    """The matrix that holds an off-diagonal element beside its partner, if the two differ beyond their noise."""
    pair = with_partner(item)
    if pair is None or np.linalg.norm(pair[1].data) <= PRECISION * np.linalg.norm(item.data):
        return None
    target = compress(estimate_noise(pair[1].to_data(), settings.self_energy, signed=True).data).target
    return pair[0] if exceeds_noise(float(np.sum(target**2)), target.size) else None


def _origin_of(spread: Spread) -> Diagnostics:
    count = spread.deviations.shape[1]
    if spread.from_bins:
        return {"n_bins": count, "bins_merged": spread.merged}
    return {"n_equivalent": count} if spread.kind == "copies" else {"covariance_given": True}
