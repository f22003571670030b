"""Plain fits of a scalar: Gaussian processes about a Gaussian default model, kept positive by a link.

    F(z) = Σ_k w_k g_k(z),   w_k = b h_k softplus(m_k + f_k),   f ~ N(0, K)

The g_k are the bumps of a `Basis` with the spacings h_k, m is such that f = 0 gives the default model, and f has
Matérn's covariance. Well below the density b the link is exp, which suits peaks and tails. Above b it is linear, which
suits bands with edges.

No smooth process draws a sharp peak. So a quick sketch by maximum entropy first finds where the data demands one, and
the basis is made finer there. The processes live on the axis that this stretches, where the peak is an ordinary bump.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

from ...core.arrays import Array, exceeds_noise
from ...core.causal import GridFit
from ...core.misfit import Misfit
from .basis import Basis
from .entropy import EntropyFit, maximize_entropy
from .laplace import most_probable

# Fits are made at no more than this signal-to-noise ratio: Newton's method squares the condition number.
MAX_SIGNAL_TO_NOISE = 1e7
# One prior for peaks and tails, one for gaps and structure near zero, and one for bands. The columns are the knee and
# the length of `correlation`, the density b, and the density's spread. The last two are in units of the default's top.
PRIORS = np.array([(1.5, 1.2, 5, 3), (0.05, 2, 2, 20), (0.3, 1.3, 0.3, 1.5)])
# The basis is refined, in at most so many rounds, where the second difference of the weights is this share of them all.
ROUGHNESS = 0.005
REFINING_ROUNDS = 5
# The sketch is not smooth on the scale of πT, so it is left out within this many πT of zero.
SKETCH_CORE = 5.0
# A direction is silent when it moves by less than this much noise, though each bump took this share of the weight.
SILENT_ROW = 0.1
TAIL_WEIGHT = 1e-4
# Fits are mixed with weights that fall by a factor e for this much cost. Bayes's rule has 2, but no prior is the truth.
TEMPERATURE = 5.0


@dataclass(frozen=True, eq=False)
class Design:
    """A misfit on a basis, in those of its directions that a spectrum can move: χ² = |columns w - target|² + rest."""

    rotation: Array
    columns: Array
    target: Array
    rest: float

    @classmethod
    def of(cls, misfit: Misfit, basis: Basis, weights: Array) -> "Design":
        """For a spectrum with about these `weights` (K,)."""
        columns, total = misfit.project(basis.values(misfit.z)), weights.sum()
        sizes = np.sqrt(total * np.maximum(weights, TAIL_WEIGHT * total))
        left, singular, _ = np.linalg.svd(columns * sizes, full_matrices=False)
        rotation = left[:, : max(np.count_nonzero(singular > SILENT_ROW), 1)].T
        target = rotation @ misfit.target
        return cls(rotation, rotation @ columns, target, float(np.sum((misfit.target - rotation.T @ target) ** 2)))


def sketch(misfit: Misfit, grid: GridFit) -> tuple[Basis, Design, EntropyFit]:
    """A basis that resolves what the data demands, and the flattest spectrum on it that comes near the grid fit."""
    basis, allowed = Basis.around(grid, misfit), ROUGHNESS
    for is_last in np.arange(REFINING_ROUNDS, -1, -1) == 0:
        default = basis.gaussian
        design = Design.of(misfit, basis, default)
        rows, least = len(design.target), max(grid.chi2 - design.rest, 0)
        # Beside a sharp level the grid fit may itself fall short of the noise.
        enough = min(least, rows) + 1.5 * rows
        fit = maximize_entropy(design.columns, design.target, np.log(default)[:, None, None], enough)
        weights = fit.weights[:, 0]
        if misses := exceeds_noise(fit.chi2 - least, rows):
            allowed /= 4
        roughness = np.abs(np.diff(weights, 2)) / (allowed * weights.sum())
        if is_last or roughness.max() < (0 if misses else 2):
            break
        is_rough = np.pad(roughness > 1, 1)
        basis = basis.refined(basis.points[is_rough], basis.steps[is_rough] / np.cbrt(roughness[roughness > 1]))
    return basis, design, fit


def correlation(basis: Basis, knee: float, length: float) -> Array:
    """Matérn's kernel of order 3/2, shape (K, K), in u = asinh(ω / ω₀), stretched where the basis was refined.

    ω₀ is `knee` times the spectrum's root mean square energy, and `length` is in units of its spread in u.
    """
    u, shares = np.arcsinh(basis.points / (knee * basis.energy)), basis.envelope * basis.steps
    shares = shares / shares.sum()
    unit = length * np.sqrt(shares @ (u - shares @ u) ** 2 / 3)
    spacings = np.gradient(u) * basis.refinement / unit
    stretched = np.cumsum(spacings) - spacings / 2
    distance = np.abs(stretched[:, None] - stretched)
    return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True, eq=False)
class Processes:
    """The model of the data under each of the S priors."""

    columns: Array
    links: Array
    """b h, shape (S, K)."""
    mean: Array
    covariance: Array

    @classmethod
    def on(cls, basis: Basis, design: Design) -> "Processes":
        steps = basis.flat * basis.refinement
        link, spread = PRIORS.T[2:, :, None]
        default, variances = basis.envelope / link, (spread / link / np.expm1(-1 / link)) ** 2
        covariance = variances[:, :, None] * np.array([correlation(basis, *prior[:2]) for prior in PRIORS])
        links = link * basis.weight * steps / (steps @ basis.envelope)
        return cls(design.columns, links, default + np.log(-np.expm1(-default)), covariance)

    def weights(self, latent: Array, which: Array | slice = slice(None)) -> Array:
        return self.links[which] * np.logaddexp(0, self.mean[which] + latent)

    def predict(self, latent: Array, which: Array | slice) -> Array:
        return self.weights(latent, which) @ self.columns.T

    def jacobian(self, latent: Array, which: Array | slice = slice(None)) -> Array:
        return self.columns * (self.links[which] * expit(self.mean[which] + latent))[:, None, :]


@dataclass(frozen=True, eq=False)
class PlainFits:
    """The sketch of a scalar misfit, and its most probable spectrum under each of the S priors."""

    misfit: Misfit
    basis: Basis
    weights: Array
    """Of each process and then of the sketch, shape (S + 1, K)."""
    misses: Array
    """The χ² of each, in the rows that a spectrum can move."""
    unreached: float
    """The χ² in the other rows."""
    costs: Array
    """-2 log evidence of each, without that."""
    fields: Array
    """m + f in units of the prior's spread, shape (S, K)."""
    variance_left: Array
    """The share of the prior's variance that the data leaves, shape (S, K)."""
    freedom: float
    """How many directions the data determines, rather than the prior."""
    rotation: Array
    """The combinations of the misfit's rows that a spectrum can move."""
    gram: Array
    """The covariance J C Jᵀ + 1 of those under the best process, in the linear model about its mode."""
    linear_target: Array
    """The data in that linear model."""

    @classmethod
    def of(cls, misfit: Misfit, grid: GridFit) -> "PlainFits":
        basis, design, rough = sketch(misfit, grid)
        processes, target = Processes.on(basis, design), design.target[:, 0]
        modes = most_probable(processes, processes.covariance, target)
        weights, jacobians = processes.weights(modes.latent), processes.jacobian(modes.latent)
        variances, best = np.einsum("skk->sk", processes.covariance), np.argmin(modes.cost)
        seen = jacobians @ processes.covariance
        grams = seen @ jacobians.transpose(0, 2, 1) + np.eye(len(target))
        return cls(
            misfit,
            basis,
            weights=np.vstack([weights, rough.weights.T]),
            misses=np.append(modes.chi2, rough.chi2),
            unreached=design.rest,
            costs=np.append(modes.cost, rough.cost),
            fields=(processes.mean + modes.latent) / np.sqrt(variances),
            variance_left=1 - np.sum(seen * np.linalg.solve(grams, seen), axis=1) / variances,
            freedom=float(np.sum(1 - 1 / np.maximum(np.linalg.eigvalsh(grams), 1), axis=1).max()),
            rotation=design.rotation,
            gram=grams[best],
            linear_target=target - design.columns @ weights[best] + jacobians[best] @ modes.latent[best],
        )

    @cached_property
    def mean(self) -> Array:
        """The weights (K,) in which the processes count by their evidence, and the sketch as one of them."""
        return (len(PRIORS) * self._of_processes + self.weights[-1]) / len(self.weights)

    @property
    def smoothest(self) -> Array:
        """The same without the sketch near zero, where it draws spikes; or the sketch, if it alone follows the data."""
        nearness = 1 / (1 + (self.basis.points / (SKETCH_CORE * self.basis.first)) ** 4)
        return self.weights[-1] if self.has_stalled else self.mean + nearness * (self._of_processes - self.mean)

    @property
    def has_stalled(self) -> bool:
        """Whether every process misses what the sketch reaches."""
        return exceeds_noise(float(self.misses[:-1].min() - self.misses[-1]), len(self.rotation))

    @property
    def _of_processes(self) -> Array:
        return softmax(-self.costs[:-1] / TEMPERATURE) @ self.weights[:-1]

    @property
    def chi2(self) -> float:
        """The least that any of the fits reaches."""
        return float(self.misses.min()) + self.unreached

    @property
    def cost(self) -> float:
        """-2 log evidence of a continuum."""
        # A peak on a basis r times finer had r times as many widths. Away from zero it had as many more places too.
        x = (self.basis.points[1:] + self.basis.points[:-1]) / 2
        choices = 1 + np.abs(x) / np.hypot(x, self.basis.first)
        sharpening = 2 * choices @ np.abs(np.diff(np.log(self.basis.refinement)))
        return float(self.costs.min() + sharpening) + self.unreached

    def gain(self, columns: Array) -> float:
        """By how much the cost would fall, to first order, if the data were free along these columns (r, P)."""
        columns = self.rotation @ columns
        weighted = np.linalg.solve(self.gram, columns).T
        pull = weighted @ self.linear_target
        return float(pull @ np.linalg.pinv(weighted @ columns) @ pull)
