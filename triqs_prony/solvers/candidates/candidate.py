"""What every family of models returns: one causal function, with its evidence."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ...core.arrays import Array, from_channels, join_channels, stack_parts, trace
from ...core.misfit import Misfit
from ...core.model import PoleModel
from ..reduction import predicted_data, total_weight

# From points z (M,) to the channels (M, n²) of F(z).
Function: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """F(z) = poles(z) + smooth(z). Prony's step turns the smooth part into poles too."""

    cost: float
    """-2 log evidence."""
    poles: PoleModel | None = None
    smooth: Function | None = None
    points: Array = field(default_factory=lambda: np.zeros(0))
    """Real points that cover the smooth part."""
    n_peaks: int = 0
    """How many peaks a formula has."""
    precision: float = np.inf
    """The signal-to-noise ratio to which it follows the data, if that is lower than the other candidates'."""

    def __call__(self, z: Array) -> Array:
        """F(z), shape (M, n, n)."""
        smooth = join_channels(stack_parts(self.smooth(z))) if self.smooth else np.zeros(1)
        return smooth + (self.poles(z) if self.poles else 0)

    def heights(self, z: Array) -> Array:
        """-Im tr F(z)."""
        return -trace(self(z)).imag

    def left_over(self, misfit: Misfit) -> Array:
        """The rows of the misfit's target that this function does not explain."""
        rest = misfit.without(self.poles) if self.poles else misfit
        return rest.target - (predicted_data(rest, self.smooth) if self.smooth else 0)

    def constant(self, misfit: Misfit) -> Array:
        """The constant that goes with it."""
        rest = misfit.without(self.poles) if self.poles else misfit
        return from_channels(rest.data[-1] - ((rest.rows[-1] @ self.smooth(rest.z)).real if self.smooth else 0))

    def total_weight(self, misfit: Misfit) -> Array:
        """Shape (n, n)."""
        weight = from_channels(total_weight(misfit, self.smooth)) if self.smooth else np.zeros(1)
        return weight + (self.poles.total_weight() if self.poles else 0)

    def on_all_digits(self, exact: Misfit) -> PoleModel | None:
        """The poles, fitted again where the data is more precise than the candidates were told."""
        return self.poles


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeShape(Candidate):
    """A continuum. It also tells the formulas how much the data can say."""

    probes: Array
    """Points just above the real axis."""
    outline: Array
    """-Im tr F there, or its typical size if it may have either sign."""
    freedom: float
    """How many numbers of one channel the data determines."""
