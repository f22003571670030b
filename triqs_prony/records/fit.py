"""What the continuation of one function leaves."""

from dataclasses import dataclass
from typing import TypeAlias

from ..numerics.core.arrays import Array
from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel

Diagnostics: TypeAlias = dict[str, float | int | bool | str]


@dataclass(frozen=True, eq=False)
class Fit:
    model: PoleModel
    """In the sign convention of the data."""
    static: Array
    """What a boson's G(iω = 0) holds beyond the model, shape (n, n)."""
    samples: Data
    """The points used, with the noise that was given or found."""
    diagnostics: Diagnostics
    doubts: tuple[str, ...]
