"""The noise of each element of a matrix, as far as a fit can honour it.

Orbitals that are not coupled are fitted apart, each with its own noise. Coupled ones share their poles, and a fit can
weight them only as D G D, since no other weighting keeps the spectrum positive.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.data import Data
from ..core.noise import FAR_BEYOND, WRONG_FACTOR
from ..core.symmetry import coupled_orbitals
from .closest import signal_of


def with_usable_sizes(data: Data) -> Data:
    """The data with the error of each element raised to what a fit of its coupled orbitals will assume."""
    if data.noise.sizes is None:
        return data
    sizes, signals = data.noise.sizes.copy(), _signals(data)
    for group in coupled_orbitals(data):
        block = np.ix_(np.arange(len(sizes)), group, group)
        shape = _shape_of_block(np.median(sizes[block], axis=0), signals[group])
        level = np.sqrt(np.mean((sizes[block] / shape) ** 2, axis=(1, 2), keepdims=True))
        sizes[block] = np.maximum(sizes[block], level * shape)
    return replace(data, noise=data.noise.with_sizes(sizes))


def has_weak_orbital(data: Data) -> bool:
    """Whether the signal of one orbital is far below that of another."""
    signals = _signals(data)
    return bool(FAR_BEYOND * signals.min() < signals.max())


def _signals(data: Data) -> Array:
    diagonal = np.einsum("kii->ik", data.values)
    return np.array([signal_of(replace(data, values=each[:, None, None])).max() for each in diagonal])


def _shape_of_block(sizes: Array, signals: Array) -> Array:
    """The relative errors (m, m) of D G D, for elements with these `sizes` and orbitals with these `signals`.

    An orbital is given less noise than the loudest only as far as it is weaker, and its couplings are quieter too.
    Equal weights are kept where they do no harm, since they keep any basis in which the matrix is diagonal.
    """
    own = sizes.diagonal()
    loudest = int(np.argmax(own))
    weakness = np.minimum(signals / (signals[loudest] or 1.0), 1)
    relative = np.minimum(np.maximum(weakness, (sizes[loudest] / own[loudest]) ** 2), 1)
    if WRONG_FACTOR * relative.min() > 1:
        return np.ones_like(sizes)
    return np.sqrt(np.outer(relative, relative))
