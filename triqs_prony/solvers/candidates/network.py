"""The learned prior: a small network that turns the plain fits into a default model, and says how far off that may be.

It sees the fits and never the data, so it need not know how that was measured. `training/` makes its weights.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from ...core.arrays import Array
from .plain import PlainFits

# The edges of the network's cells, in units of the root mean square energy. Data resolves most at zero.
EDGES = 0.12 * np.sinh(np.linspace(-1, 1, 193) * np.arcsinh(7 / 0.12))
CELLS, CELL_WIDTHS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
HALVINGS = 3
# The error of a density's root is at least this. Without a floor, the training would gain without end from empty cells.
LEAST_ERROR = 0.002
WEIGHTS_FILE = "network.npz"


@dataclass(frozen=True, eq=False)
class View:
    """What the network sees of the plain fits. It is in units of their own energy and weight."""

    curves: Array
    """Shape (C, cells). The first is the root of the mean density."""
    numbers: Array
    """What describes the whole problem."""
    to_cells: Array
    """The share of each bump that lies in each cell, shape (cells, K)."""

    @classmethod
    def of(cls, plain: PlainFits, is_self_energy: bool) -> "View":
        basis, misfit = plain.basis, plain.misfit
        to_cells = basis.shares_between(basis.energy * EDGES)
        masses = np.vstack([plain.mean, plain.weights]) @ to_cells.T / plain.mean.sum()
        roots = np.sqrt(masses / CELL_WIDTHS)
        on_basis = [
            *np.arcsinh(plain.fields),
            *np.log(np.maximum(plain.variance_left, 1e-6)) / 4,
            np.log(basis.refinement),
        ]
        curves = [
            roots[0],
            np.log(roots[0] + 1e-3) / 3,
            np.sqrt(30 * masses[0]),
            *np.arcsinh(4 * (roots[1:] - roots[0]) / unit_of(roots[0])),
            *(np.interp(basis.energy * CELLS, basis.points, each) for each in on_basis),
        ]
        numbers = [
            np.log(basis.energy / basis.first) / 3,
            np.log(np.linalg.norm(misfit.target)) / 8,
            np.log(basis.spread / basis.energy),
            plain.freedom / 10,
            np.sqrt(max(1 - masses[0].sum(), 0)),
            is_self_energy,
            misfit.boson,
            misfit.boson and misfit.omega[0] > 0,
            *np.arcsinh((plain.costs[:-1] - plain.costs[:-1].min()) / 5) / 2,
            *np.arcsinh(plain.misses / len(plain.rotation)) / 2,
        ]
        return cls(np.array(curves), np.array(numbers, float), to_cells)


def unit_of(root: Any) -> Any:
    """The size of a correction to the root of a density."""
    return root / 2 + 0.05


class Layers(Protocol):
    """The named layers, in numpy here and in PyTorch for the training."""

    def linear(self, name: str, x: Any) -> Any:
        """A convolution of (batch, channels, cells), or a dense layer of (batch, features)."""

    def activated(self, x: Any) -> Any: ...


def forward(layers: Layers, curves: Any, numbers: Any) -> tuple[Any, Any]:
    """A U-Net from a batch of views to the root of the density and the log of its mean error, in `unit_of`."""

    def layer(name: str, x: Any) -> Any:
        return layers.linear(name, layers.activated(x))

    def in_pairs(x: Any) -> Any:
        return x.reshape(*x.shape[:2], -1, 2)

    x = layers.linear("first", curves) + layers.linear("numbers", numbers)[:, :, None]
    skipped = []
    for depth in range(HALVINGS):
        x = x + layer(f"same{depth}", x)
        skipped.append(x)
        x = layers.linear(f"down{depth}", in_pairs(layers.activated(x)).mean(3))
    # A dense layer lets the far ends of the spectrum inform each other.
    context = layer("gather", layer("narrow", x).reshape(len(x), -1)) + layers.linear("context", numbers)
    x = x + layers.linear("widen", layer("scatter", context).reshape(len(x), -1, x.shape[2]))
    for depth in reversed(range(HALVINGS)):
        x = (in_pairs(skipped[depth]) + layer(f"up{depth}", x)[..., None]).reshape(skipped[depth].shape)
        x = x + layer(f"merge{depth}", x)
    x, root = layer("last", x), curves[:, 0]
    return root + unit_of(root) * x[:, 0], x[:, 1] - 2


def with_positions(curves: Array) -> Array:
    """A batch of curves with one more, which tells each cell where it is."""
    positions = np.broadcast_to(np.linspace(-1, 1, len(CELLS)), curves[:, :1].shape)
    return np.concatenate([curves, positions], axis=1, dtype=curves.dtype)


@dataclass(frozen=True, eq=False)
class Network:
    weights: dict[str, Array]

    def linear(self, name: str, x: Array) -> Array:
        matrix, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
        if matrix.ndim == 2:
            return x @ matrix.T + bias
        padded = np.zeros((*x.shape[:2], x.shape[2] + matrix.shape[2] - 1))
        padded[:, :, matrix.shape[2] // 2 :][:, :, : x.shape[2]] = x
        windows = sliding_window_view(padded, x.shape[2], axis=2).reshape(len(x), -1, x.shape[2])
        return matrix.reshape(len(matrix), -1) @ windows + bias[:, None]

    def activated(self, x: Array) -> Array:
        return x * expit(x)

    def __call__(self, view: View) -> tuple[Array, Array]:
        """The root of the density in each cell, and its mean error. Both are mirrored exactly if the view is."""
        both = with_positions(np.array([view.curves, view.curves[:, ::-1]]))
        roots, log_errors = forward(self, both, np.array([view.numbers] * 2))
        error = unit_of(view.curves[0]) * np.exp((log_errors[0] + log_errors[1, ::-1]) / 2) + LEAST_ERROR
        return np.maximum(roots[0] + roots[1, ::-1], 0) / 2, error

    def familiarity(self, view: View) -> float:
        """One within the range of problems that the training saw. A tenth of that range outside, it is 1/e."""
        low, high = self.weights["range"]
        outside = np.maximum(low - view.numbers, 0) + np.maximum(view.numbers - high, 0)
        return float(np.exp(-np.sum((10 * outside / (high - low)) ** 2)))


@cache
def trained_network() -> Network:
    with (files(__package__) / WEIGHTS_FILE).open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return Network({name: stored[name].astype(float) for name in stored.files})
