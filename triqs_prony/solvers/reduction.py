"""Steps 2 to 4 for a causal interpolant: a few poles that reproduce it, along the real axis and on the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, split_channels, stack_parts
from ..core.misfit import Misfit, residue_columns
from ..core.model import PoleModel
from .pencils import CirclePencil
from .weights import causal_residues, residues_from

# Prony's first order keeps singular values above this share of the largest, or this many times the relative noise.
AXIS_TOLERANCE = 1e-4
NOISE_TOLERANCE = 30.0
# A relative change of this size along the real axis is traded against one unit of χ².
AXIS_UNIT = 1e-3
# The contour reaches this many times as far as the given points, where only the tail's leading powers are left.
CONTOUR_REACH = 8.0
ORDER_GROWTH = 1.25
MAX_POLES = 128
# Poles with less than this share of the weight are dropped, where that costs under half the χ² of the noise.
NEGLIGIBLE_RESIDUE = 2e-6
# Rounds of constraints, by the matrix size. They converge slowly on matrices, where more poles are the cheaper way.
ROUNDS_BY_SIZE = {1: 20, 2: 6, 3: 4}


@dataclass(frozen=True, eq=False)
class Reduction:
    density: PoleModel
    deviation: float
    """The χ² between the poles' prediction of the data and the interpolant's."""
    total: float
    """The same with the miss along the real axis."""


def reduce_to_poles(
    misfit: Misfit, interpolant: Callable[[Array], Array], x: Array, max_poles: int | None = None
) -> Reduction:
    """Causal poles for a function from z (M,) to channels (M, n²), whose spectrum lies within the real points x.

    The order grows until the poles predict the data as the interpolant does, within one unit of χ² a channel.
    """
    tolerance = min(AXIS_TOLERANCE, NOISE_TOLERANCE / float(np.linalg.norm(misfit.target)))
    unzipped, channels = _Unzipped(misfit, interpolant, x, tolerance, max_poles or MAX_POLES), misfit.size**2

    count = unzipped.order
    # Constraints are dear and can only add to the deviation, so they are left out until the order is high enough.
    while count < unzipped.max_order and unzipped.free_deviation(unzipped.poles(count)) > channels:
        count = min(int(ORDER_GROWTH * count) + 1, unzipped.max_order)
    best = unzipped.causal_fit(unzipped.poles(count))
    while best.deviation > channels and count < unzipped.max_order:
        count = min(int(ORDER_GROWTH * count) + 1, unzipped.max_order)
        best = min(best, unzipped.causal_fit(unzipped.poles(count)), key=lambda each: each.total)
    # A light pole that cannot simply be dropped is seldom there at a neighbouring order.
    order = len(best.density.poles)
    for count in [order, *(order + step for step in (1, -1, 2, -2) if 1 < order + step <= unzipped.max_order)]:
        trial = best if count == order else unzipped.causal_fit(unzipped.poles(count))
        while (negligible := _negligible(trial.density)).any():
            trial = unzipped.causal_fit(trial.density.poles[~negligible])
        if trial.deviation < best.deviation + misfit.target.size / 2:
            return trial
    return best


def _negligible(density: PoleModel) -> Array:
    sizes = np.linalg.norm(density.residues, axis=(1, 2))
    return sizes < NEGLIGIBLE_RESIDUE * np.sqrt(np.linalg.norm(density.total_weight()) * sizes.max())


def predicted_data(misfit: Misfit, function: Callable[[Array], Array]) -> Array:
    """The rows (r, K) that functions F(z) of shape (M, K) give."""
    return misfit.project(function(misfit.z), total_weight(misfit, function))


def total_weight(misfit: Misfit, function: Callable[[Array], Array]) -> Array:
    """The limit of z F(z), shape (K,)."""
    far = misfit.z[-1:] / np.finfo(float).eps
    return (far * function(far)[0]).real


class _Unzipped:
    """A function on the unzipped real axis (step 2), its pencil (step 3), and the least squares of step 4."""

    def __init__(
        self, misfit: Misfit, function: Callable[[Array], Array], x: Array, tolerance: float, max_poles: int
    ) -> None:
        beyond = np.ptp(x) / 2 * (np.geomspace(1, CONTOUR_REACH, 12)[1:] - 1)
        z, values = sample_contour(function, np.concatenate([x[0] - beyond[::-1], x, x[-1] + beyond]), misfit.z[0].imag)
        z, values = z[len(z) % 2 :], values[len(z) % 2 :]
        masses = np.linalg.norm(values.imag, axis=1) * np.gradient(z.real)
        centre = float(np.average(z.real, weights=masses))
        self._map = RealAxisMap(centre, 2 * float(np.average(np.abs(z - centre), weights=masses)))
        # Dividing out the decay gives the tails their say, where the spectrum must stay positive too.
        self._decay = centre - 1j * self._map.q
        self.max_order = min(max_poles, len(z) // 2 - 2)
        leading = _leading_channels(values * (z - self._decay)[:, None], tolerance)
        self._pencil = CirclePencil(self._map.to_t(z), leading, self.max_order)
        singular = self._pencil.singular
        self.order = min(int(np.count_nonzero(singular > tolerance * singular[0])) + 1, self.max_order)

        emphasis = np.sqrt(np.gradient(z.real))[:, None]
        self._emphasis = emphasis * np.sqrt(values.shape[1]) / (AXIS_UNIT * np.linalg.norm(values * emphasis))
        self.target = np.vstack([predicted_data(misfit, function), stack_parts(values * self._emphasis)])
        self._misfit, self._z = misfit, z

    def poles(self, order: int) -> Array:
        """One of them stands for the decay that was divided out. All have a width, which step 4 needs."""
        poles = np.append(self._map.to_z(self._pencil.poles(order - 1)), self._decay)
        return poles.real + 1j * np.minimum(poles.imag, -(CONTOUR_HEIGHT**3) * np.abs(poles - self._misfit.z[0]))

    def design(self, poles: Array) -> Array:
        on_data = self._misfit.complex_residues(1 / (self._misfit.z[:, None] - poles))
        return np.vstack([on_data, stack_parts(residue_columns(1 / (self._z[:, None] - poles)) * self._emphasis)])

    def free_unknowns(self, design: Array) -> Array:
        lengths = np.linalg.norm(design, axis=0)
        return np.linalg.lstsq(design / lengths, self.target, rcond=None)[0] / lengths[:, None]

    def free_deviation(self, poles: Array) -> float:
        design, rows = self.design(poles), len(self._misfit.target)
        return float(np.sum((design[:rows] @ self.free_unknowns(design) - self.target[:rows]) ** 2))

    def causal_fit(self, poles: Array) -> Reduction:
        design, rows = self.design(poles), len(self._misfit.target)
        if self._misfit.signed:
            residues = residues_from(self.free_unknowns(design))
        else:
            envelope = 1 / np.linalg.norm(design[:rows, : len(poles)], axis=0)
            residues, _ = causal_residues(
                poles, design, self.target, envelope, ROUNDS_BY_SIZE.get(self._misfit.size, 0)
            )
        squares = (design @ split_channels(residues)[:-1] - self.target) ** 2
        return Reduction(PoleModel.decaying(poles, residues), float(squares[:rows].sum()), float(squares.sum()))


def _leading_channels(values: Array, tolerance: float) -> Array:
    """The combinations of channels that matter to Prony's step. Many weak ones add up, hence the margin."""
    if values.shape[1] == 1:
        return values
    left, singular, _ = np.linalg.svd(values, full_matrices=False)
    return (left * singular)[:, singular > tolerance * singular[0] / np.sqrt(len(singular))]


# Step 2: the real axis is unzipped, and sampled just above it as densely as the interpolant varies.

# The contour's height over the axis, relative to the distance from the first Matsubara point. It keeps levels finite.
CONTOUR_HEIGHT = 1e-3
# An interval is halved while a straight line across it misses this share of the weight.
# That puts points about a third of a peak's width apart.
MISSED_WEIGHT = 1e-3


def on_contour(x: Array, first_frequency: float) -> Array:
    return x + 1j * CONTOUR_HEIGHT * np.hypot(x, first_frequency)


def sample_contour(function: Callable[[Array], Array], x: Array, first_frequency: float) -> tuple[Array, Array]:
    """Points z (m,) over the ascending real points x and between them, and the channels (m, n²) of F there."""
    values = function(on_contour(x, first_frequency))
    far = np.array([1j * np.ptp(x) / np.finfo(float).eps])  # there z F(z) is the total weight
    heights = np.linalg.norm(values.imag, axis=1) / np.pi
    uncancelled = np.minimum(heights[1:], heights[:-1]) @ np.diff(x)  # weights of both signs may add up to nothing
    allowed = MISSED_WEIGHT * max(np.linalg.norm(far * function(far)), uncancelled)
    rough = np.ones(len(x) - 1, bool)
    while rough.any():
        (left,) = np.nonzero(rough)
        middle, length = (x[left] + x[left + 1]) / 2, x[left + 1] - x[left]
        z = on_contour(middle, first_frequency)
        found = function(z)
        miss = np.linalg.norm(found - (values[left] + values[left + 1]) / 2, axis=1) * length
        rough[left] = split = (miss > allowed) & (length > z.imag / 2)
        at = left[split] + 1
        x, values = np.insert(x, at, middle[split]), np.insert(values, at, found[split], axis=0)
        rough = np.insert(rough, at, True)
    return on_contour(x, first_frequency), values


@dataclass(frozen=True)
class RealAxisMap:
    """The Möbius step alone, about any centre: it bends the real axis into the circle, with the poles outside.

    t = (z - c - qi) / (z - c + qi), element by element: the w of the paper's Eq. (12), shifted by c.
    """

    centre: float
    q: float

    def to_z(self, t: Array) -> Array:
        return self.centre - 1j * self.q * (t + 1) / (t - 1)

    def to_t(self, z: Array) -> Array:
        return (z - self.centre - 1j * self.q) / (z - self.centre + 1j * self.q)
