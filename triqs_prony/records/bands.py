"""Error bands and intervals, from an ensemble of models that fit the data equally well."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import InputError
from ..numerics.core.arrays import Array
from ..numerics.core.arrays import trace as trace_of
from ..numerics.core.bands import level_errors, pointwise_band
from ..numerics.core.model import PoleModel
from ..validation import checked_eta
from .fit import Fit
from .observables import chosen_beta, intervals_of
from .places import Part
from .settings import Settings

# An open end of an energy window stands for this many times the farthest pole.
OPEN_END = 1e12


class Fitted(Protocol):
    """One function that was continued: all that bands, reports and pictures know of a `Result`."""

    fit: Fit
    settings: Settings
    part: Part

    @property
    def band(self) -> "Uncertainty | None": ...

    def select(self, matrices: Array, hermitian: bool = False) -> Any:
        """This function's part of matrices (..., n, n) that are shaped like the fit's."""


class Interval(NamedTuple):
    """The best fit's value, and the range that holds the truth with the probability `Uncertainty.level`."""

    value: float | Array
    lower: float | Array
    upper: float | Array


class Level(NamedTuple):
    """The energy of a sharp level, and the trace of its residue."""

    energy: Interval
    weight: Interval


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A band on A(ω + iη), and intervals for weights and levels. For matrices, each element has its own."""

    omega: Array = field(repr=False)
    """The real frequencies of the band."""
    eta: float
    """Its broadening."""
    level: float
    """The nominal probability that it holds the truth at a point."""
    lower: Array = field(repr=False)
    """Its lower edge, shaped like `Result.spectral_function`. Real and imaginary parts are bounded apart."""
    upper: Array = field(repr=False)
    """Its upper edge."""
    seed: int
    n_drawn: int = field(repr=False)
    members: tuple[PoleModel, ...] = field(repr=False)
    result: Fitted = field(repr=False)
    gaussian: bool = field(default=False, repr=False)

    def weight(self, low: float, high: float, eta: float = 0.0, *, trace: bool = False) -> Interval:
        """The integral of A from `low` to `high`, which may be infinite; with `trace`, that of its trace.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> value, lower, upper = result.uncertainty(members=20).weight(0, np.inf)
        >>> print(f"{value:.3f} ({lower:.3f} to {upper:.3f})")
        1.000 (1.000 to 1.000)
        """
        if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
            raise InputError(f"the energy window is ({low!r}, {high!r}); give two energies, the lower one first")
        best, eta = self.result.fit.model, checked_eta(eta)
        scale = max(np.abs(best.poles).max(initial=0), self.result.fit.samples.omega[1], eta)
        low, high = np.clip([low, high], -OPEN_END * scale, OPEN_END * scale)

        def integral(model: PoleModel) -> Array:
            # A level right on an end of the window counts half.
            weight = self.result.select(model.weight_between(low, high, eta or scale / OPEN_END**2), hermitian=True)
            if not trace or not np.ndim(weight):
                return weight
            return (np.einsum("abba", weight) if np.ndim(weight) == 4 else trace_of(weight)).real

        lower, upper = pointwise_band(self.members, best, integral, self.level, self.gaussian)
        return Interval(integral(best), lower[()], upper[()])

    def observables(self, beta: float | None = None) -> dict[str, Interval]:
        """What `Result.observables` gives, with an `Interval` for each entry. The band's grid and `eta` play no part.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> value, lower, upper = result.uncertainty(members=20).observables()["lumo"]
        >>> print(f"{value:.3f} ({lower:.3f} to {upper:.3f})")
        0.500 (0.500 to 0.500)
        """
        return self.intervals_at(chosen_beta(beta, self.result.fit, self.result.settings))

    def intervals_at(self, beta: float | None) -> dict[str, Interval]:
        """`observables` without checks or warnings. None stands for an unknown β."""
        one = self.result
        found = intervals_of(one.fit, one.settings, one.part, beta, self.members, self.level, self.gaussian)
        return {name: Interval(*ends) for name, ends in found.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """A band is pickled as part of its result, in the saved format."""
        holder: Any = copy(self.result)
        holder.band = self
        return getattr, (holder, "band")

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """The errors on each pole, in the order of `Result.poles`; empty unless all poles are real."""
        best = self.result.fit.model
        if best.poles.imag.any():
            return ()
        energies, weights = level_errors(self.members, best, self.level)
        rows = np.array([best.poles.real, *energies, best.pole_weights(), *weights]).T.tolist()
        return tuple(Level(Interval(*row[:3]), Interval(*row[3:])) for row in rows)
