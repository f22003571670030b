"""Continue one function: check it, weigh it, run a solver, and judge the answer."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..numerics.candidates.static_term import static_term, static_term_lead
from ..numerics.core.data import Data
from ..numerics.noise.estimate import Account, estimate_noise, with_outliers
from ..records.fit import Fit
from ..records.settings import Settings
from ..solvers import Solver, get_solver
from ..solvers.vetting import causality_warnings
from .checks import check_amount, check_decay, check_positive, sign_convention
from .diagnostics import judge
from .moments import with_weighed_moments
from .posing import as_posed, problem_of, run_solver, signed_model, signed_samples
from .static_warnings import static_concerns
from .sum_rules import check_statistic, check_symmetry, check_weight


def continue_samples(samples: Data, settings: Settings, solver: Solver | None = None) -> Fit:
    """The fit of one function. Prints nothing and warns of nothing: its doubts are in the result."""
    solver = solver or get_solver(settings.solver)
    account, sign = _weighed(samples, settings)

    used = account.data
    lead = _static_lead(used, settings)
    fitted = used.without_zero_frequency() if lead > 0 else used
    skipped = len(used.omega) - len(fitted.omega)
    scatter = None if account.is_plain else account.scatter[skipped:]
    solution, model = run_solver(solver, problem_of(fitted, settings, scatter), settings)
    if solution.error is not None:  # a solver marks an outlier as the account does
        freed = np.flatnonzero((solution.error != fitted.error) & (solution.error == np.abs(fitted.values).max()))
        account = with_outliers(account, (freed + skipped).tolist())
    noise = account.judged.error[skipped:] if solution.error is None else solution.error
    reported, diagnostics, concerns = judge(account, fitted.with_error(noise), model, settings)
    doubts = [*used.doubts, *account.concerns, *solution.doubts, *concerns]
    doubts += causality_warnings(model, used.statistic, settings.signed)
    doubts += check_weight(samples, signed_model(model, sign), settings)
    static = static_term(used, model) if skipped else np.zeros_like(model.constant)
    doubts += static_concerns(used, model, static, lead) if used.omega[0] == 0 and not settings.signed else []
    if skipped:
        reported = used.with_error(np.append(reported.error[0], reported.error))
    diagnostics = {**solution.diagnostics, **diagnostics, **account.diagnostics}
    diagnostics |= {} if samples.is_summary else {"n_given": len(samples.omega)}
    diagnostics["noise_inflation"] = used.noise.inflation
    if used.moments is not None:
        diagnostics["n_moments"] = len(used.moments.values)
    if used.statistic == "Boson":
        diagnostics.update(sign=sign, total_weight=sign * float(diagnostics["total_weight"]))
    return Fit(signed_model(model, sign), sign * static, signed_samples(reported, sign), diagnostics, tuple(doubts))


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
        account = replace(account, data=signed_samples(account.data, sign))
        if not settings.self_energy:
            check_decay(account.judged)
        check_positive(account.acausal)
    if settings.symmetric:
        concerns += check_symmetry(account.data, settings.self_energy)
    data, contradictions = with_weighed_moments(account.data, settings)
    return replace(account, data=data, concerns=(*account.concerns, *concerns, *contradictions)), sign


def _static_lead(samples: Data, settings: Settings) -> float:
    """Positive if a boson's n = 0 point is to hold a static term, and infinite if the user has decided."""
    if settings.static is not None and samples.statistic != "Boson":
        raise InputError("static settles the n = 0 point of a boson, and this is a fermion; leave it out")
    if samples.omega[0] > 0:
        return 0.0
    if settings.static is not None:
        return np.inf if settings.static else -np.inf
    return static_term_lead(as_posed(samples, settings), settings.self_energy, settings.signed)
