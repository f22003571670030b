"""Check what the user knows beside the values, and share it out among blocks and k-points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.core.arrays import Array
from ..numerics.core.data import Spread
from ..numerics.core.moments import MOST_MOMENTS
from ..numerics.sampling.bins import covariance_spread
from ..numerics.sampling.input_arrays import checked_numbers
from .containers import Gf
from .live import as_builtin, blocks_of, is_gf
from .meshes import MeshDLR, components_of, without_unpaired_point
from .sampling import frequencies_of


def by_block(name: str, given: Any, blocks: Mapping[Any, Any]) -> dict[Any, Any]:
    """The keyword `name` for each block: from a dict, from a BlockGf, or one value for all."""
    if is_gf(given):
        given = blocks_of(as_builtin(given))
        given = given.get(None, given)
    if not isinstance(given, Mapping):
        return dict.fromkeys(blocks, given)
    if set(given) != set(blocks):
        wanted = "a Gf has none; give a number or an array" if None in blocks else f"give it for {list(blocks)}"
        raise InputError(f"{name} is given for the blocks {list(given)}; {wanted}")
    return dict(given)


def error_array(error: Any, gf: Gf, n_points: int) -> Array | None:
    if error is None:
        return None
    if is_gf(error):
        error = as_builtin(error)
        if error.mesh != gf.mesh:
            raise InputError(f"error is on {error.mesh}, but the data on {gf.mesh}; give both on one mesh")
        error = error.data
    try:
        array = np.asarray(error)
    except ValueError:
        raise InputError("error is a ragged list; give a number or an array") from None
    if array.ndim >= len(components_of(gf.mesh)):
        array = without_unpaired_point(array, gf.mesh)
    shapes = dict.fromkeys([(n_points,), gf.data.shape[: len(components_of(gf.mesh))], gf.data.shape])
    if array.dtype.kind not in "iufc" or (array.ndim and array.shape not in shapes):
        raise InputError(
            f"error has shape {array.shape} and type {array.dtype}; "
            f"give a number, or numbers of shape {' or '.join(map(str, shapes))}"
        )
    return array


def check_one_noise(**given: object) -> None:
    named = [name for name, value in given.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"both {named[0]} and {named[1]} describe the noise; give only one of the two")


def spreads_of(covariance: Any, mesh: Any, data: Sequence[Array]) -> list[Spread | None]:
    """For the data at each k-point, from one covariance for all or one for each along a first axis."""
    if covariance is None:
        return [None] * len(data)
    if isinstance(mesh, MeshDLR):
        raise InputError("a covariance of DLR coefficients is not taken; give G and its covariance on the DLR's times")
    array, in_frequency = checked_numbers("covariance", covariance), frequencies_of(mesh) is not None
    if array.ndim == 3 and len(array) == len(data) > 1:
        return [covariance_spread(*pair, in_frequency) for pair in zip(array, data, strict=True)]
    return [
        covariance_spread(array, max(data, key=lambda each: np.abs(each.real * each.imag).max()), in_frequency)
    ] * len(data)


def moments_of(given: Any, target: tuple[int, ...], n_k: int = 1) -> list[Array | None]:
    """Arrays (K, *target) for each k-point, from one for all or one for each along a first axis."""
    if given is None:
        return [None] * n_k
    array = checked_numbers("moments", given)
    is_scalar = np.prod(target) == 1
    if array.ndim == 1 and not is_scalar and len(target) == 2:
        array = array[:, None, None] * np.eye(*target)
    if is_scalar:
        array = array.reshape(array.shape[:-2] if array.ndim > 2 and array.shape[-2:] == (1, 1) else array.shape)
        array = array.reshape(array.shape + target)
    leading = array.shape[: array.ndim - len(target)]
    if array.shape[len(leading) :] != target or not leading or 0 in leading or leading[:-1] not in ((), (n_k,)):
        shape = ", ".join(map(str, ("K", *target)))
        raise InputError(
            f"moments has shape {np.shape(given)}; give shape ({shape}), where moments[k] multiplies 1/z^k"
        )
    return [each[:MOST_MOMENTS] for each in np.broadcast_to(array, (n_k, leading[-1], *target))]


def equivalent_groups(given: Any, names: Sequence[Any]) -> list[list[Any]]:
    """From "all", one list of block names, or several such lists."""
    if given is None:
        return []
    if len(names) < 2:
        raise InputError("equivalent groups the blocks of a function, and this one has no two; leave it out")
    if isinstance(given, str) and given == "all":
        return [list(names)]
    if isinstance(given, (str, Mapping)) or not np.iterable(given):
        raise InputError(f'equivalent is {given!r}; give "all", or groups of block names such as [{list(names[:2])}]')
    given = list(given)
    is_flat = all(isinstance(each, str) or not np.iterable(each) or each in names for each in given)
    groups = (
        [given] if is_flat else [list(each) if np.iterable(each) and each not in names else [each] for each in given]
    )
    members = [name for group in groups for name in group]
    for name in members:
        if name not in names:
            raise InputError(f"equivalent names the block {name!r}, which does not exist; choose among {list(names)}")
        if members.count(name) > 1:
            raise InputError(f"equivalent names the block {name!r} twice; put each block in one group")
    return [group for group in groups if len(group) > 1]
