"""Split a Green's function into the independent functions that it holds: blocks and k-points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.core.arrays import Array
from ..numerics.core.data import Spread
from ..validation import check_input_shape, check_input_size
from .containers import AnyGf, Block2Gf, Gf, is_matrix_of_blocks
from .item import Item, as_matrices, mean_of
from .knowledge import by_block, check_one_noise, equivalent_groups, error_array, moments_of, spreads_of
from .live import blocks_of
from .meshes import MeshBrZone, ThermalMesh, components_of, unsupported_mesh

TPRF_ORDER = "four indices are read in tprf's order, χ_abcd = ⟨(a†b)(τ) (c†d)(0)⟩, so transpose any other"


@dataclass(frozen=True, eq=False)
class Block:
    """One Gf with its error, as one item or one for each k-point."""

    items: list[Item]
    zone: MeshBrZone | None
    zone_axis: int
    target_shape: tuple[int, ...]
    """As it was given. The items of a rank-4 target hold matrices over index pairs."""


def split_blocks(
    gf: AnyGf, error: Any = None, covariance: Any = None, moments: Any = None, equivalent: Any = None
) -> dict[Any, Block]:
    """The blocks by name, checked as far as can be without a fit. A plain Gf is the one block None."""
    blocks = blocks_of(gf)
    check_one_noise(error=error, covariance=covariance)
    check_one_noise(covariance=covariance, equivalent=equivalent)
    errors, covariances = by_block("error", error, blocks), by_block("covariance", covariance, blocks)
    tails = by_block("moments", moments, blocks)
    check_input_size(sum(block.data.size for block in blocks.values()))
    split = {}
    for name, block in blocks.items():
        try:
            split[name] = _split(block, errors[name], covariances[name], tails[name], not isinstance(gf, Block2Gf))
        except InputError as problem:
            raise InputError(f"{'' if name is None else f'block {name!r}: '}{problem}") from None
    for group in equivalent_groups(equivalent, list(split)):
        if len({split[name].zone for name in group}) > 1:
            raise InputError("equivalent blocks differ in their k mesh; group only blocks that are one function")
        means = [mean_of(items) for items in zip(*(split[name].items for name in group), strict=True)]
        split |= {name: replace(split[name], items=means) for name in group}
    return split


def over_index_pairs(values: Array) -> Array:
    """χ_abcd (..., n, n, n, n) as the Hermitian matrix with rows (a, b) and columns (d, c), as tprf orders them."""
    return values.swapaxes(-1, -2).reshape(*values.shape[:-4], *[values.shape[-1] ** 2] * 2)


def join_blocks(gf: Block2Gf, blocks: Mapping[Any, Block]) -> tuple[Block, dict[Any, tuple[Any, Any]]] | None:
    """The blocks of a Block2Gf as one matrix, and where each lies in it; None if they do not form one."""
    names = gf.indices1
    if len(names) < 2 or not is_matrix_of_blocks(gf) or len({block.mesh for _, block in gf}) > 1:
        return None
    shapes = {name: block.items[0].data.shape[1:] for name, block in blocks.items()}
    spreads = [spread for block in blocks.values() if (spread := block.items[0].spread)]
    if len({len(block.target_shape) == 4 for block in blocks.values()}) > 1 or any(s.kind != "copies" for s in spreads):
        return None
    scalar = not any(shapes.values())
    sizes = {name: (shapes[name, name] or (1,))[0] for name in names}
    if not scalar and any(shape != (sizes[row], sizes[column]) for (row, column), shape in shapes.items()):
        return None
    bounds = pairwise(accumulate(sizes.values(), initial=0))
    place = {name: start if scalar else slice(start, end) for name, (start, end) in zip(names, bounds, strict=True)}
    first = blocks[names[0], names[0]]

    def matrix(index: int, field: str) -> Any:
        def piece(row: str, column: str) -> Array:
            values = np.asarray(getattr(blocks[row, column].items[index], field))
            values = as_matrices(np.atleast_1d(values))
            count = len(first.items[0].mesh) if field == "error" else len(getattr(first.items[0], field))
            return np.broadcast_to(values, (count, sizes[row], sizes[column]))

        if any(getattr(block.items[index], field) is None for block in blocks.values()):
            return None
        return np.block([[piece(row, column) for column in names] for row in names])

    def differences(index: int) -> Spread | None:
        """Those of equivalent blocks, with zeros for blocks that have fewer."""
        own = {name: spread.deviations for name, block in blocks.items() if (spread := block.items[index].spread)}
        if not own:
            return None
        count, size = max(each.shape[1] for each in own.values()), sum(sizes.values())
        joined = np.zeros((len(first.items[0].mesh), count, size, size), complex)
        for (row, column), each in own.items():
            joined[:, : each.shape[1], place[row], place[column]] = each[..., 0, 0] if scalar else each
        return Spread(joined, "copies")

    if len({len(known) for block in blocks.values() if (known := block.items[0].moments) is not None}) > 1:
        raise InputError("the blocks of one matrix have different numbers of moments; give each as many")
    items = [
        Item(item.mesh, matrix(index, "data"), matrix(index, "error"), differences(index), matrix(index, "moments"))
        for index, item in enumerate(first.items)
    ]
    whole = Block(items, first.zone, first.zone_axis, items[0].data.shape[1:])
    return whole, {(row, column): (place[row], place[column]) for row, column in blocks}


def frequency_axis(mesh: Any) -> int:
    """The one axis that is no Brillouin zone. `mesh` is built-in or live."""
    kinds = [type(component).__name__ for component in components_of(mesh)]
    others = [axis for axis, kind in enumerate(kinds) if kind != "MeshBrZone"]
    if len(others) != 1 or len(kinds) > 2:
        raise InputError(
            f"the function is on {' × '.join(kinds)}; give one of a single frequency or time, and at most one momentum"
        )
    return others[0]


def values_per_point(gf: AnyGf) -> int:
    """How many numbers the function has at one frequency."""
    blocks = blocks_of(gf).values()
    return max(1, sum(block.data.size // block.data.shape[frequency_axis(block.mesh)] for block in blocks))


def _split(gf: Gf, error: Any, covariance: Any, moments: Any, square: bool) -> Block:
    axis, components, target = frequency_axis(gf.mesh), components_of(gf.mesh), gf.target_shape
    mesh = components[axis]
    if not isinstance(mesh, ThermalMesh):
        raise unsupported_mesh(type(mesh).__name__)
    if len(target) not in (0, 2, 4) or ((square or len(target) == 4) and len(set(target)) > 1) or 0 in target:
        raise InputError(
            f"the target shape is {target}, but only scalars, square matrices and (n, n, n, n) have a spectrum; "
            "pick an element, or group the indices into a square matrix"
        )
    if gf.data.dtype.kind not in "iufc":
        raise InputError(f"the data holds {gf.data.dtype} entries; give numbers")
    zone = next((component for component in components if isinstance(component, MeshBrZone)), None)
    n_k = len(zone) if zone else 1
    check_input_shape(len(mesh), (target[0] ** 2,) * 2 if len(target) == 4 else target, n_k)
    if zone is None and not np.isfinite(gf.data).all():
        raise InputError(
            f"the data holds NaN or infinity, first at point {np.argwhere(~np.isfinite(gf.data))[0][0]}; "
            "check the run that made it"
        )

    def at_each_k(values: Array | None) -> list[Any]:
        if values is None or (values is not gf.data and values.ndim < 2):
            return [values] * n_k
        values = over_index_pairs(values) if values.ndim >= len(components) + 4 else values
        return [values] if zone is None else list(np.moveaxis(values, 1 - axis, 0))

    data, errors = at_each_k(gf.data), at_each_k(error_array(error, gf, len(mesh)))
    tails = [
        over_index_pairs(each) if each is not None and len(target) == 4 else each
        for each in moments_of(moments, target, n_k)
    ]
    parts = zip(data, errors, spreads_of(covariance, mesh, data), tails, strict=True)
    items = [Item(mesh, *each, convention=TPRF_ORDER if len(target) == 4 else "") for each in parts]
    return Block(items, zone, 1 - axis if zone else 0, target)
