"""β and the statistic of a function of frequency, from its grid."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...gf.meshes import ThermalMesh
from ...numerics.core.arrays import Array
from ...numerics.core.data import Statistic
from ...numerics.sampling.folding import refuse_real_axis
from ...numerics.sampling.rounded_grids import matsubara_grid
from .curves import Curve
from .layouts import Given

# A β as typed may differ from the grid's by this fraction and still mean it.
BETA_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class FrequencyAxis:
    omega: Array
    statistic: Statistic
    notes: tuple[str, ...] = ()
    beta: float | None = None


def frequency_axis(curve: Curve, given: Given) -> FrequencyAxis:
    """Exact Matsubara frequencies where the rounded ones lie on a grid; else the frequencies as given."""
    beta, statistic = given.beta, given.statistic
    check_imaginary_axis(curve, given)
    # The coarsest grid decides: any grid is also a part of that of a multiple of its β, even of the other statistic.
    coarsest = matsubara_grid(curve.axis)
    if coarsest and beta and abs(coarsest.beta / beta - 1) > BETA_TOLERANCE:
        raise InputError(f"the frequencies are those of β = {coarsest.beta:.7g}, not {beta:g}; leave --beta out")
    grid = matsubara_grid(curve.axis, beta) or coarsest
    if grid is None:
        if statistic is None:
            raise InputError(
                "the frequencies are not (2n+1)π/β or 2nπ/β for one β, so they do not show the statistic; "
                "check that they are imaginary frequencies, and give --statistic"
            )
        return FrequencyAxis(curve.axis, statistic, ("the frequencies are on no Matsubara grid, and used as given",))
    if statistic not in (None, grid.statistic):
        raise InputError(f"the frequencies are those of a {grid.statistic}, not a {statistic}; leave --statistic out")
    kind = "fermionic" if grid.statistic == "Fermion" else "bosonic"
    note = f"β = {grid.beta:.7g} and {kind}, from the frequencies"
    return FrequencyAxis(grid.omega, grid.statistic, (note,), grid.beta)


def index_axis(curve: Curve, given: Given) -> FrequencyAxis:
    """The frequencies of a column of Matsubara indices n."""
    beta, statistic = given.beta, given.statistic
    if beta is None or statistic is None:
        raise InputError("Matsubara indices show neither β nor the statistic; give --beta and --statistic")
    if len(odd := np.flatnonzero(curve.axis != np.round(curve.axis))):
        raise InputError(f"line {curve.lines[odd[0]]} has no integer in the column n; check --columns")
    if statistic == "Fermion" and 0 not in curve.axis:
        raise InputError("the indices n do not hold 0, so they may count from 1; give n with ω = (2n+1)π/β, or omega")
    return FrequencyAxis(ThermalMesh(beta, statistic).matsubara(curve.axis), statistic, beta=beta)


def check_imaginary_axis(curve: Curve, given: Given) -> None:
    """Refuse real-axis data. Only a negative Im counts, since a positive column may be an error that was misnamed."""
    if "im" in curve.parts and not given.signed:
        refuse_real_axis(curve.axis, curve.parts.get("re", 0) + 1j * curve.parts["im"], signs=(-1,))
