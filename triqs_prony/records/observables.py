"""Which observables a fit has, for the orbitals that a result stands for."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from ..errors import InputError, warn
from ..numerics.core.arrays import Array
from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel
from ..numerics.observables.boson import boson_estimates
from ..numerics.observables.estimate import Estimate
from ..numerics.observables.green import continuum_estimates, level_estimates, occupation_estimate
from ..numerics.observables.self_energy import self_energy_estimates
from ..numerics.observables.signed import signed_green_estimates, signed_self_energy_estimates, unbounded
from ..numerics.observables.temperature import beta_of
from .fit import Fit
from .places import IndexPairs, Part
from .settings import Settings

# A number for a scalar function, and else an array with an entry for each orbital.
Values: TypeAlias = float | Array
Observables: TypeAlias = dict[str, Values]
# A given β may differ by this share from that of the frequencies, as a rounded one does.
BETA_TOLERANCE = 0.01


def chosen_beta(beta: float | None, fit: Fit, settings: Settings) -> float | None:
    """The user's β or that of the frequencies, with a warning if they differ or the occupation has neither."""
    found = beta_of(fit.samples)
    if beta is None:
        if found is None and fit.samples.statistic == "Fermion" and not settings.self_energy:
            warn(
                "β is unknown: the data is not on Matsubara frequencies, so the occupation is NaN; "
                "call observables(beta=...), with beta=float('inf') for zero temperature"
            )
        return found
    if not isinstance(beta, Real) or not beta > 0:
        raise InputError(f"beta is {beta!r}; give a positive inverse temperature, or leave it out")
    if found is not None and abs(beta / found - 1) > BETA_TOLERANCE:
        warn(f"β looks wrong: {beta:g} was given and is used, but the frequencies are those of {found:g}")
    return float(beta)


def values_of(fit: Fit, settings: Settings, part: Part, beta: float | None) -> Observables:
    with np.errstate(all="ignore"):  # what has no meaning, such as a slope on top of a pole, ends as NaN
        return {name: _shaped(each.value, part) for name, each in _estimates(fit, settings, part, beta).items()}


def intervals_of(
    fit: Fit,
    settings: Settings,
    part: Part,
    beta: float | None,
    members: Sequence[PoleModel],
    level: float,
    gaussian: bool,
) -> dict[str, list[Values]]:
    """The value of each observable, and the two ends of its interval."""
    best, members = _own_model(fit.model, part), [_own_model(member, part) for member in members]
    with np.errstate(all="ignore"):
        return {
            name: [_shaped(values, part) for values in (each.value, *each.interval(members, best, level, gaussian))]
            for name, each in _estimates(fit, settings, part, beta).items()
        }


def is_off_diagonal(part: Part) -> bool:
    return part[0] != part[1]


def shape_of_values(target_shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of each observable: one entry for each element on the diagonal, and for a rank-4 target each χ_abba."""
    return (min(target_shape),) if len(target_shape) == 2 else target_shape[:2]


def by_orbital(matrix: Array, part: Part) -> Values:
    """What a part holds of a Hermitian matrix, in the shape of its observables."""
    return _shaped(_own(matrix, part).real, part)


def _estimates(fit: Fit, settings: Settings, part: Part, beta: float | None) -> dict[str, Estimate]:
    best, samples = _own_model(fit.model, part), fit.samples
    first, noise = float(samples.omega[samples.omega > 0][0]), _first_error(samples)
    is_signed = settings.signed or is_off_diagonal(part)
    if samples.statistic == "Boson":
        sign = int(fit.diagnostics.get("sign", 1))
        estimates = boson_estimates(best, _own(fit.static, part).real, sign, first, noise)
        return unbounded(estimates) if is_signed else estimates
    is_thermal = beta is not None and beta < np.inf
    first = np.pi / beta if beta and is_thermal else first
    if is_signed and settings.self_energy:
        return signed_self_energy_estimates(best, first)
    if is_signed:
        return signed_green_estimates(best, first, beta)
    if settings.self_energy:
        return self_energy_estimates(best, first, noise, is_thermal)
    near_zero = level_estimates if settings.solver == "molecule" else continuum_estimates
    return {"occupation": occupation_estimate(best, beta), **near_zero(best, first)}


def _first_error(samples: Data) -> float:
    """The error of the first point: of its real part for a boson, and of its imaginary part for a fermion."""
    unit = np.eye(len(samples.omega), 1)[:, :, None] * (1 if samples.statistic == "Boson" else 1j)
    return float(1 / np.linalg.norm(samples.noise.whiten(unit)))


def _own_model(model: PoleModel, part: Part) -> PoleModel:
    """A diagonal model, whose orbitals are the functions of `_own`."""
    residues, constant = _own(model.residues, part), _own(model.constant, part)
    return PoleModel(model.poles, residues[:, :, None] * np.eye(len(constant)), np.diag(constant))


def _own(matrices: Array, part: Part) -> Array:
    """The diagonal of a part of matrices (..., n, n), as functions with real spectra.

    An off-diagonal G₁₂ makes two: (G₁₂ + G₂₁) / 2 has the real part of its spectrum, and (G₁₂ - G₂₁) / 2i the other.
    """
    rows, columns = (np.atleast_1d(np.arange(matrices.shape[-1])[index]) for index in part)
    rows, columns = rows[: len(columns)], columns[: len(rows)]
    own, partner = matrices[..., rows, columns], matrices[..., columns, rows]
    return np.concatenate([(own + partner) / 2, (own - partner) / 2j], axis=-1) if is_off_diagonal(part) else own


def _shaped(values: Array, part: Part) -> Values:
    if is_off_diagonal(part):
        real, imaginary = np.split(values, 2)
        values = real + 1j * imaginary
    if isinstance(part, IndexPairs):
        return values.reshape(math.isqrt(len(values)), -1).copy()
    return values.copy() if isinstance(part[0], slice) else values.item()
