"""Tell signal from noise in any linear measurement of G, by ridge regression on real poles of either sign.

The data is y = K a + noise. The prior gives each coefficient a_j the variance α², for all poles up to a bandwidth.
The bandwidth, α and the size of the noise are those of greatest evidence (MacKay, Neural Comput. 4, 415 (1992)):

    -2 log p(y) = yᵀ (C + α² K Kᵀ)⁻¹ y + log det (C + α² K Kᵀ),  where C is the covariance of the noise.

This needs no more points than poles: the noise shows as the level at which the data's components stop falling.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular, svd

from ..core.arrays import VARIANCE_MARGIN, Array
from ..core.least_squares import Ridge

# Relative to the largest value: what the map from frequencies is good for.
ROUND_OFF = 1e-13
# Bandwidths βW to try. The evidence is flat on this scale.
FIRST_BANDWIDTH = 8.0
BANDWIDTH_RATIO = 2.5
# Wider priors are not tried once the log evidence has fallen this far, and what they could add is noise.
EVIDENCE_FALL = 8.0
# Log evidences this close are not told apart.
INDIFFERENCE = 1.0
# Noise over prior size, relative to the largest singular value.
DAMPINGS = np.geomspace(1e-16, 10, 120)


@dataclass(frozen=True, eq=False)
class SmoothCorrelation:
    """exp(-(t - t')² / 2 length²) between the `times`, but for a share of the standard deviation that is white."""

    times: Array
    length: float
    white: float

    @cached_property
    def root(self) -> Array:
        smooth = np.exp(-(((self.times[:, None] - self.times) / self.length) ** 2) / 2)
        return np.linalg.cholesky((1 - self.white**2) * smooth + self.white**2 * np.eye(len(self.times)))


@dataclass(frozen=True, eq=False)
class Covariance:
    """Independent noise of the given `size` at each of L points, or noise with one of two kinds of correlation."""

    size: Array
    """The standard deviation of each point's own part, shape (L,)."""
    memory: Array | None = None
    """The noise at point i is ``memory[i]`` times that of point i - 1, plus its own part."""
    smooth: SmoothCorrelation | None = None
    """With this, `size` is the whole standard deviation."""

    def whiten(self, rows: Array) -> Array:
        """Rows (L, k) in coordinates whose noise is independent and of size 1."""
        if self.memory is not None:
            rows = rows - self.memory[:, None] * np.roll(rows, 1, axis=0)
        rows = rows / self.size[:, None]
        return rows if self.smooth is None else solve_triangular(self.smooth.root, rows, lower=True, check_finite=False)

    def log_volume(self) -> float:
        """Half the log of the determinant."""
        return float(np.log(self.size * (1 if self.smooth is None else self.smooth.root.diagonal())).sum())

    def pointwise(self) -> Array:
        """The standard deviation at each point."""
        if self.memory is None:
            return self.size
        variance = self.size**2
        for i in range(1, len(variance)):
            variance[i] += self.memory[i] ** 2 * variance[i - 1]
        return np.sqrt(variance)

    def at(self, is_kept: Array) -> "Covariance":
        """Without some points, which must not be remembered by later ones."""
        smooth = self.smooth and replace(self.smooth, times=self.smooth.times[is_kept])
        return Covariance(self.size[is_kept], None if self.memory is None else self.memory[is_kept], smooth)

    def resized(self, pointwise: Array) -> "Covariance":
        """The same correlation, with this standard deviation at each point."""
        factor = pointwise / self.pointwise()
        memory = None if self.memory is None else self.memory * factor / np.roll(factor, 1)
        return replace(self, size=self.size * factor, memory=memory)


@dataclass(frozen=True, eq=False)
class Prior:
    """Which columns of the kernel may carry signal, and how much."""

    columns: Array
    """Indices into the grid of poles, by rising energy."""
    energies: Array
    """β|x| of each."""
    largest: float = np.inf
    """A bound on α."""

    @classmethod
    def on(cls, poles: Array, stride: int = 1, largest: float = np.inf) -> "Prior":
        columns = np.arange(len(poles) // 2 % stride, len(poles), stride)
        columns = columns[np.argsort(np.abs(poles[columns]), kind="stable")]
        return cls(columns, np.abs(poles[columns]), largest)


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """The posterior over the coefficients of the poles."""

    noise: Covariance
    evidence: float
    """The log probability of one channel of the data, up to a constant."""
    bandwidth: float
    at_floor: bool
    """Whether the data shows no noise above the least that was allowed."""
    columns: Array
    """The poles in the prior, as indices into the grid."""
    coefficients: Array
    """The posterior mean, shape (len(columns), channels)."""
    spread: Array
    """A square root of the posterior covariance."""
    frame: Array
    modes: Array
    """``frame @ modes`` are the whitened data's directions, each scaled by the root of its share of signal."""

    def predict(self, rows: Array) -> Array:
        return rows[:, self.columns] @ self.coefficients

    def deviation(self, rows: Array) -> Array:
        return np.linalg.norm(rows[:, self.columns] @ self.spread, axis=1)

    @cached_property
    def freedom(self) -> Array:
        """The share of each point's noise that stays in the residuals."""
        return np.maximum(1 - ((self.frame @ self.modes) ** 2).sum(axis=1), 0)


def ridge_fit(
    rows: Array, prior: Prior, data: Array, shape: Covariance, floor: float = 0.0, rescale: bool = True
) -> RidgeFit:
    """Fit data (L, channels) measured by rows (L, poles).

    The noise is the best multiple of `shape` that is typically at least `floor`, or `shape` itself.
    """
    # Sorted by energy, each bandwidth is a leading block of one factorization.
    frame, triangle = np.linalg.qr(shape.whiten(rows[:, prior.columns]))
    white = shape.whiten(data)
    least = floor / float(np.median(shape.size)) if rescale else None
    fits: list[RidgeFit] = []
    beyond_all = float(((white - frame @ (frame.T @ white)) ** 2).mean(axis=1).sum())
    least_variance = max(beyond_all / max(len(white) - frame.shape[1], 1), (least or 0) ** 2)
    bandwidth, count = FIRST_BANDWIDTH, 0
    while count < len(prior.columns):
        count = int(np.count_nonzero(prior.energies <= bandwidth))
        part = frame[:, :count]
        ridge = Ridge(_decomposed(triangle[:count, :count]))
        left, singular, right = ridge.left, ridge.singular, ridge.right
        inside = part.T @ white
        outside = float(((white - part @ inside) ** 2).mean(axis=1).sum())
        components = left.T @ inside
        damping, scale, evidence = _most_probable(ridge, components, outside, len(data), least, prior.largest)
        signal = singular**2 / (singular**2 + damping**2)
        all_singular = np.pad(singular, (0, count - len(singular)))
        fits.append(
            RidgeFit(
                noise=replace(shape, size=scale * shape.size),
                evidence=evidence - shape.log_volume(),
                bandwidth=bandwidth,
                at_floor=least is not None and scale <= least,
                columns=prior.columns[:count],
                coefficients=ridge.gain(damping**2) @ components,
                spread=right.T * (scale / np.hypot(all_singular, damping)),
                frame=part,
                modes=left * np.sqrt(signal),
            )
        )
        # Levels far out, beyond a gap, show only after the evidence has fallen. Until then they pass for noise.
        has_fallen = fits[-1].evidence < max(fit.evidence for fit in fits) - EVIDENCE_FALL
        if has_fallen and (least is None or scale**2 < VARIANCE_MARGIN * least_variance):
            break
        bandwidth *= BANDWIDTH_RATIO
    return max(fits, key=lambda fit: fit.evidence)


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """The faster of LAPACK's two methods does not always converge on a kernel this singular."""
    try:
        return svd(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        return svd(matrix, lapack_driver="gesvd", check_finite=False)


def loudness(rows: Array, prior: Prior, data: Array, shape: Covariance, orbitals: Array) -> Array:
    """How much noisier each element (n, n) of data (L, n²) is than the noise of its two `orbitals` (n,) implies."""
    balanced = data / np.sqrt(np.outer(orbitals, orbitals)).ravel()
    fit = ridge_fit(rows, prior, balanced, shape, ROUND_OFF * float(np.abs(balanced).max()))
    power = np.mean(fit.noise.whiten(balanced - fit.predict(rows)) ** 2, axis=0).reshape(len(orbitals), -1)
    louder = np.sqrt(power / (power.diagonal().max() or 1.0))
    return np.ones_like(louder) if fit.at_floor else np.maximum(louder, np.eye(len(orbitals)))


def _most_probable(
    ridge: Ridge, components: Array, outside: float, count: int, least: float | None, largest: float
) -> tuple[float, float, float]:
    """The damping, the scale of the noise and their log evidence. Without a `least` scale, it is 1."""
    dampings = DAMPINGS * ridge.singular[0]
    misfit, volume = ridge.costs((components**2).mean(axis=1), dampings)
    misfit += outside
    if least is None:
        scale, allowed = np.ones(len(dampings)), 1 / dampings <= max(largest, 1 / dampings[-1])
    else:
        scale = np.maximum(np.minimum(np.sqrt(misfit / count), largest * dampings), least)
        allowed = least / dampings <= max(largest, least / dampings[-1])
    evidence = -(volume + misfit / scale**2) / 2 - count * np.log(scale)
    evidence = np.where(allowed, evidence, -np.inf)
    # Few points cannot rule out noise below their last component, and too little noise does more harm than too much.
    best = np.flatnonzero(evidence >= evidence.max() - INDIFFERENCE)[-1]
    return float(dampings[best]), float(scale[best]), float(evidence.max())
