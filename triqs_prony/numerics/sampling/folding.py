"""Check frequencies and values as users give them, and fold them onto the upper imaginary axis."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..core.arrays import Array, dagger, trace
from ..core.data import Data, Spread, Statistic
from ..core.noise import Noise
from ..noise.spread import frequency_errors
from .input_arrays import checked_error, checked_numbers

# Frequencies this close, relatively, are the same one. Files often keep only six digits.
MIRROR_TOLERANCE = 1e-5
REPEAT_TOLERANCE = 1e-12
# Im G has one sign on a half axis when this share of it does, and it is more than round-off.
SAME_SIGN_SHARE = 0.99
ROUND_OFF = 1e-12


def matsubara_samples(
    omega: ArrayLike,
    values: ArrayLike,
    statistic: str = "Fermion",
    error: ArrayLike | None = None,
    spread: Spread | None = None,
) -> Data:
    """Data from frequencies of any order and sign, with values (N,) or (N, n, n).

    `error` is a number, one per frequency, or one per value; a complex error holds those of the
    real and imaginary parts. A frequency given with both signs is averaged. The input is not changed.
    """
    kind = checked_statistic(statistic)
    omega = _checked_frequencies(omega, kind)
    values = _checked_values(values, omega)
    sigma = None if error is None else checked_error(error, values.shape)
    if kind == "Fermion":
        refuse_real_axis(omega, trace(values))
    order = np.argsort(np.abs(omega), kind="stable")
    omega, negative = np.abs(omega)[order], omega[order] < 0
    first = _mirror_pairs(omega, negative)

    def folded(given: Array) -> tuple[Array, Array]:
        upper = given[order].astype(complex)
        upper[negative] = dagger(upper[negative])
        difference = upper[first] - upper[first + 1]
        upper[first] = (upper[first] + upper[first + 1]) / 2
        return upper, difference

    values, difference = folded(values)
    noise = Noise(np.zeros(len(omega))) if sigma is None else Noise(sigma[order], is_given=True)
    samples = Data(
        omega, values, noise, kind, spread=spread and replace(spread, deviations=folded(spread.deviations)[0])
    )
    if len(first):
        mismatch, sigma = np.zeros(len(omega)), noise.error
        mismatch[first] = np.linalg.norm(difference, axis=(1, 2))
        sigma[first] = np.hypot(sigma[first], sigma[first + 1]) / np.sqrt(2)
        # Averaging helps only where the two halves were measured apart, not copied.
        if noise.is_given and np.mean(np.abs(difference) ** 2 / sigma[first, None, None] ** 2) > 1:
            sigma[first] /= np.sqrt(2)
        samples = replace(samples, mismatch=mismatch).at(np.delete(np.arange(len(omega)), first + 1))
    if samples.spread is not None and samples.spread.kind != "copies":
        return replace(samples, noise=Noise(frequency_errors(samples.spread), is_given=True))
    return samples


def partners(given: ArrayLike, statistic: str) -> tuple[Array, Array]:
    """The indices of the non-negative frequencies whose negative is given too, and the indices of those."""
    omega = _checked_frequencies(given, checked_statistic(statistic))
    order = np.argsort(np.abs(omega), kind="stable")
    first = _mirror_pairs(np.abs(omega)[order], omega[order] < 0)
    lower, zero = omega[order[first]] < 0, np.flatnonzero(omega == 0) if len(first) else first
    return np.append(zero, order[first + lower]), np.append(zero, order[first + ~lower])


def checked_statistic(statistic: object) -> Statistic:
    name = str(statistic).lower()
    if name in ("fermion", "f"):
        return "Fermion"
    if name in ("boson", "b"):
        return "Boson"
    raise InputError(f"statistic is {statistic!r}; give 'Fermion' or 'Boson'")


def _checked_frequencies(given: ArrayLike, statistic: Statistic) -> Array:
    omega = checked_numbers("omega", given)
    if omega.ndim != 1 or not len(omega):
        raise InputError(f"omega has shape {omega.shape}; give a one-dimensional array of frequencies")
    if np.any(omega.imag != 0):
        raise InputError("omega is complex; give the real frequencies ω_n, not iω_n (use omega.imag)")
    omega = omega.real.astype(float)
    ordered = np.sort(omega)
    repeated = np.diff(ordered) <= REPEAT_TOLERANCE * np.abs(ordered[1:])
    if repeated.any():
        raise InputError(f"the frequency {ordered[1:][repeated][0]:g} is repeated; give each frequency once")
    if statistic == "Fermion" and (omega == 0).any():
        raise InputError(
            "omega holds 0, which is no fermionic Matsubara frequency; set the statistic to 'Boson', "
            "or drop that point. Data on the real axis needs no continuation"
        )
    return omega


def _checked_values(given: ArrayLike, omega: Array) -> Array:
    values = checked_numbers("the data", given)
    square = values.ndim == 3 and values.shape[1] == values.shape[2] > 0
    if not (values.ndim == 1 or square) or len(values) != len(omega):
        raise InputError(
            f"the values have shape {values.shape} for {len(omega)} frequencies; "
            f"give shape ({len(omega)},) or ({len(omega)}, n, n)"
        )
    return (values[:, None, None] if values.ndim == 1 else values).astype(complex)


def refuse_real_axis(omega: Array, traced: Array, signs: tuple[int, ...] = (1, -1)) -> None:
    """On the imaginary axis Im G changes sign with ω. On the real axis it keeps one of the `signs`."""
    sides = [traced.imag[omega < 0], traced.imag[omega > 0]]
    if min(map(len, sides)) < 2 or np.abs(traced.imag).max() <= ROUND_OFF * np.abs(traced).max():
        return
    if any(all(sign * side.sum() > SAME_SIGN_SHARE * np.abs(side).sum() for side in sides) for sign in signs):
        raise InputError(
            "the data seems to be on the real axis already: Im G has one sign for both signs of ω; "
            "give values at imaginary frequencies, or signed=True (--signed) if this is an off-diagonal element"
        )


def _mirror_pairs(magnitude: Array, negative: Array) -> Array:
    """The index of the first of each two neighbours that are one frequency with both signs."""
    gaps = np.diff(magnitude)
    close = (gaps <= MIRROR_TOLERANCE * magnitude[1:]) & (negative[1:] != negative[:-1])
    # On a long mesh the next frequency is close too: the partner is the nearer one.
    around = np.concatenate([[np.inf], gaps, [np.inf]])
    return np.flatnonzero(close & (2 * gaps < np.minimum(around[:-2], around[2:])))
