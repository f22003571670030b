"""The user's choices for one continuation, and the keywords that hand them on."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .inputs.containers import GfLike
from .inputs.tight_binding import KPath
from .parallel import Communicator
from .validation import checked_count

Prior: TypeAlias = Literal["learned", "smooth"]


@dataclass(frozen=True)
class Settings:
    """The keywords of `solve`, checked and as plain Python values."""

    solver: str = "quasiparticle"
    self_energy: bool = False
    n_iw: int | None = None
    max_poles: int | None = None
    refine: bool = True
    gap: float | None = None
    symmetric: bool = False
    static: bool | None = None
    signed: bool = False
    prior: Prior = "learned"

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str):
            raise InputError(f"solver is {self.solver!r}; give the name of a registered solver")
        for name in ("self_energy", "refine", "symmetric", "signed", *["static"] * (self.static is not None)):
            value = getattr(self, name)
            if not isinstance(value, (Integral, np.bool_)) or value not in (0, 1):
                raise InputError(f"{name} is {value!r}; give True or False")
            object.__setattr__(self, name, bool(value))
        if not isinstance(self.prior, str) or self.prior not in get_args(Prior):
            raise InputError(f"prior is {self.prior!r}; give 'learned' or 'smooth'")
        object.__setattr__(self, "prior", str(self.prior))
        if self.signed and not self.refine:
            raise InputError("the paper's algorithm as printed keeps the spectrum positive; leave out refine=False")
        for name in ("n_iw", "max_poles"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_count(name, getattr(self, name)))
        if self.gap is not None:
            if not isinstance(self.gap, Real) or not 0 < float(self.gap) < math.inf:
                raise InputError(f"gap is {self.gap!r}; give a positive energy or leave it out")
            object.__setattr__(self, "gap", float(self.gap))


# The keywords that the public functions hand on to each other, as types.

StandardError: TypeAlias = ArrayLike | GfLike | Mapping[Any, ArrayLike | GfLike]
ByBlock: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Groups: TypeAlias = Literal["all"] | Iterable[Any]


class FitKeywords(TypedDict, total=False):
    n_iw: int | None
    max_poles: int | None
    refine: bool
    gap: float | None
    symmetric: bool
    static: bool | None
    signed: bool
    prior: Prior


class ArrayKeywords(FitKeywords, total=False):
    """Those of `solve_arrays` after the solver's name."""

    self_energy: bool
    error: ArrayLike | None
    covariance: ArrayLike | None
    moments: ArrayLike | None


class ParallelKeywords(TypedDict, total=False):
    workers: int
    comm: Communicator | None


class SolveKeywords(FitKeywords, ParallelKeywords, total=False):
    """Those of `solve` after the solver's name."""

    self_energy: bool
    error: StandardError | None
    covariance: ByBlock | None
    moments: ByBlock | None
    equivalent: Groups | None
    path: KPath | None
    k_points: ArrayLike | None


class TextKeywords(FitKeywords, total=False):
    solver: str


class WorkflowKeywords(TextKeywords, ParallelKeywords, total=False):
    """A workflow takes the error, the moments and the kind of function, from its files."""

    uncertainty: bool
    seed: int


class FillKeywords(SolveKeywords, total=False):
    solver: str
