"""Step 4: the residues of given poles that fit best while the spectrum stays positive."""

from functools import lru_cache

import numpy as np

from ..core.arrays import Array, antihermitian_part, from_channels, to_channels
from ..core.least_squares import nearest_in_cone
from ..core.misfit import residue_columns

# Each round adds a constraint at every dip and makes the dips about four times shallower.
MAX_ROUNDS = 60
# The rounds end when filling the remaining dips would cost less than this much χ².
HARMLESS_LIFT = 0.05
# Combinations of residues that the data sees this much more weakly than the strongest are held near zero.
RIDGE = 1e-13


def residues_from(unknowns: Array) -> Array:
    """Complex residues (d, n, n) from the real unknowns of `residue_columns`."""
    hermitian, rest = np.split(from_channels(unknowns), [(len(unknowns) + 1) // 2])
    return hermitian + 1j * np.concatenate([rest, -rest.sum(axis=0, keepdims=True)])


def causal_residues(
    poles: Array, design: Array, target: Array, envelope: Array, max_rounds: int = MAX_ROUNDS
) -> tuple[Array, bool]:
    """Minimize |design x - target| under A(x) ⪰ 0 for every real x, by adding a constraint at each dip.

    This is the paper's Eq. (14), by cutting planes. `design` (r, 2d - 1) has the columns of `residue_columns`, and
    `target` is (r, n²). What dips remain at the end are filled with the Lorentzians of weights `envelope` (d,), so
    the residues (d, n, n) are always causal. Also returns whether that filling was harmless.
    """
    lengths = np.linalg.norm(design, axis=0)
    left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
    damped = np.hypot(singular, RIDGE * singular[0])
    # In these coordinates χ² is the squared distance from `free`.
    to_unknowns, free = right.T / damped / lengths[:, None], (left.T @ target) * (singular / damped)[:, None]
    lift_cost = np.sum((design[:, : len(poles)] @ envelope) ** 2) * target.shape[1] ** 0.5

    point, cuts = free, np.empty((0, free.size))
    for remaining in range(max_rounds, -1, -1):
        residues = residues_from(to_unknowns @ point)
        place, depth = dips(poles, residues, envelope)
        distance, lift = float(np.linalg.norm(point - free)), -depth.min(initial=0) * np.sqrt(lift_cost)
        harmless = lift * (lift + 2 * distance) < HARMLESS_LIFT * max(1, distance**2 / free.size)
        if harmless or not remaining:
            break
        place = place[depth < 0]
        levels, vectors = np.linalg.eigh(relative_spectrum(poles, residues, envelope, place))
        where, which = np.nonzero(levels < 0)
        directions = vectors[where, :, which]
        along = -residue_columns(spectral_kernel(poles, place[where])).imag @ to_unknowns
        across = to_channels(directions[:, :, None] * directions[:, None, :].conj())
        cuts = np.vstack([cuts, (along[:, :, None] * across[:, None, :]).reshape(len(where), -1)])
        point = nearest_in_cone(free.ravel(), cuts).reshape(free.shape)
        if len(cuts) > 4 * free.size:  # drop the slackest, or the problem grows without end
            cuts = cuts[np.argsort(cuts @ point.ravel() / np.linalg.norm(cuts, axis=1))[: 3 * free.size]]
    return lifted(residues, envelope, depth), bool(harmless)


# Find where a spectrum of complex poles is negative, over the whole real axis, and repair it.
#
# This is the constraint of the paper's Eq. (14), A(x) = -Im Σ_j R_j / (x - ξ_j) / π ⪰ 0, for poles ξ (d,) and
# residues R (d, n, n).

# Points laid over each pole's Lorentzian. A sum of d poles has under 2d zeros, so each dip gets several.
POINTS_PER_POLE = 24
# Each zoom divides the interval around a minimum by four, and so the error of its depth by sixteen.
ZOOMS = 5
ZOOM_POINTS = np.linspace(0, 1, 9)
# The probes reach this many times past the poles, where only the 1/x² tail is left.
PROBE_REACH = 1e5
# Lifts exceed the deepest dip found by this factor, to cover what the zooms leave.
LIFT_MARGIN = 1.01


def probe_points(poles: Array) -> Array:
    """Real points whose spacing follows the distance to the nearest pole, out into both tails."""
    widths = -poles.imag
    centre = poles.real.mean()
    extent = np.abs(poles - centre).max()
    # A sinh grid is even across the peak and geometric beyond it, out to the other poles.
    reach = np.arcsinh(2 * extent / widths)
    steps = np.linspace(-1, 1, max(POINTS_PER_POLE, 8 * int(reach.max())))
    near = poles.real[:, None] + widths[:, None] * np.sinh(reach[:, None] * steps)
    far = extent * np.geomspace(1, PROBE_REACH, 2 * POINTS_PER_POLE)
    return np.unique(np.concatenate([near.ravel(), centre + far, centre - far]))


def spectral_kernel(poles: Array, x: Array) -> Array:
    """K with A(x) = -Im (K @ residues) / π, for residues whose sum is Hermitian; shape x.shape + (d,).

    A causal sum must be Hermitian, or one tail would go as -1/|x|. So a real function of x can be
    subtracted from every column, and this one removes the cancellation in the tails.
    """
    centre = poles.real.mean()
    extent = np.abs(poles - centre).max()
    u, p = x[..., None] - centre, poles - centre
    return (extent**2 + u * p) / ((u - p) * (u**2 + extent**2))


def relative_spectrum(poles: Array, residues: Array, envelope: Array, x: Array) -> Array:
    """A(x) over the positive spectrum of the same poles with the real weights `envelope` (d,); (len(x), n, n)."""
    return _relative(spectral_kernel(poles, x), residues, envelope)


def _relative(kernel: Array, residues: Array, envelope: Array) -> Array:
    return antihermitian_part(np.tensordot(kernel, residues, 1)) / (kernel.imag @ envelope)[..., None, None]


@lru_cache(maxsize=1)  # every round of constraints probes the same poles
def _probes(poles: bytes) -> tuple[Array, Array]:
    x = probe_points(np.frombuffer(poles, complex))
    return x, spectral_kernel(np.frombuffer(poles, complex), x)


def dips(poles: Array, residues: Array, envelope: Array) -> tuple[Array, Array]:
    """Each local minimum of the relative spectrum's lowest eigenvalue that could be negative: place, value."""

    def lowest(kernel: Array) -> Array:
        spectrum = _relative(kernel, residues, envelope)
        return spectrum[..., 0, 0].real if spectrum.shape[-1] == 1 else np.linalg.eigvalsh(spectrum)[..., 0]

    x, kernel = _probes(poles.astype(complex).tobytes())
    values = lowest(kernel)
    padded = np.concatenate([values[:1], values, values[-1:]])
    minima = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    before, after = np.maximum(minima - 2, 0), np.minimum(minima + 2, len(x) - 1)
    # A minimum cannot hide a dip much deeper than the rise to its neighbours.
    rise = np.maximum(values[before], values[after]) - values[minima]
    minima = minima[values[minima] < rise]
    low, high = x[np.maximum(minima - 1, 0)], x[np.minimum(minima + 1, len(x) - 1)]
    place, depth, each = x[minima], values[minima], np.arange(len(minima))
    for _ in range(ZOOMS if len(minima) else 0):
        trial = low[:, None] + (high - low)[:, None] * ZOOM_POINTS
        found = lowest(spectral_kernel(poles, trial))
        best = found.argmin(axis=1)
        deeper = found[each, best] < depth
        place, depth = np.where(deeper, trial[each, best], place), np.minimum(found[each, best], depth)
        low, high = trial[each, np.maximum(best - 1, 0)], trial[each, np.minimum(best + 1, len(ZOOM_POINTS) - 1)]
    return place, depth


def lifted(residues: Array, envelope: Array, depth: Array) -> Array:
    """R_j + c envelope_j, shape (d, n, n), with c just large enough to fill dips of the given depths."""
    lift = -LIFT_MARGIN * depth.min(initial=0)
    return residues + lift * envelope[:, None, None] * np.eye(residues.shape[-1])
