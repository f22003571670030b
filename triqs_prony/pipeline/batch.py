"""Fit many functions: equal ones once, and each so that its failure leaves the others standing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..gf.item import Item, with_partner
from ..gf.sampling import basis_of
from ..numerics.core.arrays import exceeds_noise
from ..numerics.core.data import Data, Spread
from ..numerics.core.misfit import compress
from ..numerics.noise.estimate import estimate_noise
from ..parallel.ranks import Communicator, together
from ..parallel.tasks import one_blas_thread, run_tasks
from ..records.digests import content_digest
from ..records.failure import Failure
from ..records.fit import Diagnostics, Fit
from ..records.settings import Settings
from ..solvers import Solver, get_solver
from ..validation import check_input_shape
from .continuation import continue_samples
from .diagnostics import HARMLESS_MISS


def fit_all(
    items: Sequence[Data | Item], settings: Settings, workers: int, comm: Communicator | None
) -> list[Fit | Failure]:
    """The fit of each `Data` or `Item`. Equal ones are fitted once."""
    solver = together(comm, partial(get_solver, settings.solver))
    if len(items) == 1 and comm is None:  # nothing else can be lost, so an error keeps its traceback
        with one_blas_thread():
            return [_fit(items[0], settings, solver)]
    digests = [content_digest([item]) for item in items]
    if comm is not None and len(set(comm.allgather(content_digest([settings, *digests])))) > 1:
        raise InputError(
            "the ranks were given different data or settings; broadcast them first, or let each work alone: "
            "without comm, or on the command line with TRIQS_PRONY_NO_MPI=1"
        )
    distinct = dict(zip(digests, items, strict=True))
    fits = run_tasks([partial(_fit, item, settings, solver) for item in distinct.values()], workers, comm)
    by_digest = dict(zip(distinct, fits, strict=True))
    return [by_digest[digest] for digest in digests]


def _fit(item: Data | Item, settings: Settings, solver: Solver) -> Fit:
    if isinstance(item, Data):
        return continue_samples(_within_limits(item), settings, solver)
    if settings.signed:
        item = _with_complex_spectrum(item, settings) or item
    samples = _within_limits(item.samples())
    try:
        fit = continue_samples(samples, settings, solver)
    except InputError as refusal:
        if item.convention:
            raise InputError(f"{refusal}; {item.convention}") from None
        raise
    if basis := basis_of(item.mesh):
        fit = replace(fit, diagnostics=fit.diagnostics | {"basis": basis, "n_points": len(item.data)})
    if (spread := item.spread) is None:
        return fit
    return replace(fit, diagnostics=fit.diagnostics | _origin_of(spread), doubts=spread.doubts + fit.doubts)


def _within_limits(samples: Data) -> Data:
    check_input_shape(len(samples.omega), samples.values.shape[1:])
    return samples


def _with_complex_spectrum(item: Item, settings: Settings) -> Item | None:
    """The matrix that holds an off-diagonal element beside its partner, if the two differ beyond their noise."""
    pair = with_partner(item)
    if pair is None or np.linalg.norm(pair[1].data) <= HARMLESS_MISS * np.linalg.norm(item.data):
        return None
    target = compress(estimate_noise(pair[1].samples(), settings.self_energy, signed=True).data).target
    return pair[0] if exceeds_noise(float(np.sum(target**2)), target.size) else None


def _origin_of(spread: Spread) -> Diagnostics:
    count = spread.deviations.shape[1]
    if spread.from_bins:
        return {"n_bins": count, "bins_merged": spread.merged}
    return {"n_equivalent": count} if spread.kind == "copies" else {"covariance_given": True}
