"""The reasons to doubt what a boson's n = 0 point was taken for."""

import numpy as np

from ..errors import Concern
from ..numerics.core.arrays import Array, trace
from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel

# The extrapolation to n = 0 is good to this share of χ(0).
SMALL_SHARE = 0.02
# A central peak may be a static term in disguise when it holds this share of χ(0).
LARGE_SHARE = 0.15
# A lead in cost below this is no more than the prior odds against a sharp peak.
DECISIVE_LEAD = 15.0


def static_concerns(samples: Data, model: PoleModel, static: Array, lead: float) -> list[Concern]:
    """In TRIQS's sign convention. `lead` is by how much a static term lowered the cost."""
    size, highest = float(np.abs(samples.values).max()), float(np.linalg.eigvalsh(static)[-1])
    if highest > SMALL_SHARE * size:
        text = f"its n = 0 point holds a static term of the wrong sign ({highest:.3g}); check how n = 0 was measured"
        return [Concern(f"the input is not causal: {text}", highest / size)]
    if np.isinf(lead):  # the user has settled it
        return []
    moving, first = model.poles != 0, samples.omega[1]
    density = PoleModel.decaying(model.poles[moving], model.residues[moving] / model.poles[moving, None, None])
    inner, outer = (trace(density.weight_between(-reach, reach)).real for reach in (first / 3, first))
    fixed = -trace(static).real
    total = fixed + trace(density.total_weight()).real
    peak = inner - (outer - inner) / 2  # what stands above a flat A(ω)/ω
    # Beside a static term, even a light peak may be the flank of the same Drude peak.
    is_open = abs(lead) < DECISIVE_LEAD or min(fixed, peak) > SMALL_SHARE * total
    if not is_open or (fixed < SMALL_SHARE * total and peak < LARGE_SHARE * total):
        return []
    share, taken = (fixed + max(peak, 0)) / total, "a static term" if lead > 0 else "a peak"
    text = (
        f"{share:.0%} of χ(0) lies closer to ω = 0 than the data resolves, and was taken for {taken}; "
        "do not trust A(ω)/ω near zero, or measure with less noise or at a lower temperature"
    )
    return [Concern(f"a static term cannot be told from a Drude peak: {text}", share)]
