"""What a solver is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from numpy.random import Generator

from ..numerics.core.arrays import Array
from ..numerics.core.data import Data, Statistic
from ..numerics.core.model import PoleModel
from ..numerics.core.moments import Moments
from ..numerics.core.noise import CorrelatedNoise, noise_from


@dataclass(frozen=True, eq=False)
class Problem:
    """One checked function on the imaginary axis in TRIQS's sign convention, and the user's settings. Read-only."""

    omega: Array
    """Real frequencies, shape (N,): ascending, distinct, positive or (bosons only) zero."""
    values: Array
    """G(iω), shape (N, n, n); a scalar function has n = 1."""
    error: Array
    """The standard error of one complex element at each frequency, given or estimated; shape (N,)."""
    statistic: Statistic = "Fermion"
    self_energy: bool = False
    """Whether to fit a Hermitian constant too."""
    max_poles: int | None = None
    refine: bool = True
    gap: float | None = None
    whitened: CorrelatedNoise | None = None
    """The correlations of the noise, for data from τ, Legendre or bins. A solver may ignore them."""
    error_given: bool = False
    """Whether `error` came from the user."""
    inflation: float = 1.0
    """How much more the noise varies a smooth average than it would if frequencies were independent."""
    variant: int | None = None
    """Set for uncertainty estimates: a seed with which to pick among equally good models."""
    best: "Solution | None" = None
    """With `variant`, the fit to the unperturbed data."""
    moments: Moments | None = None
    """The known coefficients of 1/z^k as ``moments.values``, with ``moments.errors``. A solver may ignore them."""
    signed: bool = False
    """Whether the spectrum may change sign."""
    scatter: Array | None = None
    """The scatter that the data shows, shape (N,), if it is exact or has a systematic error."""

    @property
    def samples(self) -> Data:
        known = self.whitened and (self.whitened.transform, self.whitened.target, self.whitened.in_frequency)
        noise = noise_from(self.error, self.error_given, self.inflation, *known or ())
        return Data(self.omega, self.values, noise, self.statistic, moments=self.moments)

    def about(self, data: Data) -> "Problem":
        """The same settings for other data on these frequencies."""
        noise, whitened = data.noise, data.noise if isinstance(data.noise, CorrelatedNoise) else None
        return replace(
            self, values=data.values.copy(), error=noise.error.copy(), whitened=whitened, moments=data.moments,
            error_given=noise.is_given, inflation=noise.inflation,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Solution:
    """G(z) = constant + Σ_j residues[j] / (z - poles[j]) for Im z ≥ 0."""

    poles: Array
    """Shape (d,), on or below the real axis."""
    residues: Array
    """Shape (d, n, n); (d,) will do when n = 1."""
    constant: Array | float = 0.0
    """Shape (n, n), or a number that multiplies the identity."""
    diagnostics: Mapping[str, float | int | bool | str] = field(default_factory=dict)
    """Anything to add to `Result.diagnostics`."""
    doubts: tuple[str, ...] = ()
    """Each becomes a `ContinuationWarning`."""
    error: Array | None = None
    """The solver's own estimate of `Problem.error`, if it has a better one."""
    posterior: Callable[[int, Generator], list[PoleModel]] | None = field(default=None, repr=False, kw_only=True)
    """For the built-in solvers only: draws so many models for a band."""


class Solver(Protocol):
    """Any callable that turns a `Problem` into a `Solution`."""

    def __call__(self, problem: Problem, /) -> Solution: ...
