"""Meshes and Green's functions to and from those of TRIQS and dcorelib. Neither is imported before it is needed."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from importlib import import_module
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from . import meshes
from .frequencies import checked_statistic
from .meshes import Mesh, MeshBrZone, MeshImFreq, MeshProduct, components_of

DCORELIB = "dcorelib.triqs_compat.gf"


def triqs_library() -> str:
    """The module of TRIQS's Green's functions. From 4.0 on, the old name warns."""
    try:
        import_module("triqs")
    except ImportError as problem:
        raise ImportError("TRIQS is not installed; write_gf stores a function for TRIQS to read elsewhere") from problem
    try:
        import_module("triqs.gfs")
    except ImportError:
        return "triqs.gf"
    return "triqs.gfs"


def library_of(thing: object) -> str | None:
    """The module whose classes should answer this Gf or mesh; None for the built-in ones."""
    packages = {cls.__module__.partition(".")[0] for cls in type(thing).__mro__}
    if "dcorelib" in packages:
        return DCORELIB
    return triqs_library() if "triqs" in packages else None


# Meshes.


def builtin_mesh(mesh: Any, owner: Any = None) -> Any:
    """The same mesh as one of ours. Its `owner` is the Gf that it belongs to."""
    if isinstance(mesh, meshes.Mesh):
        return mesh
    kind = type(mesh).__name__
    if kind == "MeshProduct":
        return meshes.MeshProduct(*map(builtin_mesh, mesh.components))
    if kind == "MeshReFreq":
        points = real_frequencies(mesh)
        return meshes.MeshReFreq(points[0], points[-1], len(points))
    if kind in meshes.UNEVEN_MESHES:
        cls = meshes.UNEVEN_MESHES[kind]
        return cls(*(getattr(mesh, field.name) for field in fields(cls)))
    if kind == "MeshBrZone":
        return _builtin_zone(mesh)
    if kind not in meshes.THERMAL_NAMES:
        raise meshes.unsupported_mesh(kind)
    if hasattr(mesh, "statistic"):
        beta, statistic = mesh.beta, checked_statistic(mesh.statistic)
    else:  # dcorelib's Legendre mesh leaves both to its Gf
        beta, statistic = owner._beta, checked_statistic(owner._statistic)
    length = len(mesh) if hasattr(mesh, "__len__") else mesh.size
    if kind == "MeshImFreq":
        half = mesh.positive_only() if callable(mesh.positive_only) else mesh.positive_only
        return meshes.imfreq_of_length(beta, statistic, length, bool(half))
    if kind in ("MeshImTime", "MeshLegendre"):
        return getattr(meshes, kind)(beta, statistic, length)
    return _builtin_dlr(mesh, kind, (beta, statistic, mesh.w_max, mesh.eps))


def real_frequencies(mesh: Any) -> Array:
    """The points of any real-frequency mesh, the uneven ones of TRIQS 4.0 included."""
    if isinstance(mesh, meshes.RealMesh):
        return mesh.values()
    if not type(mesh).__name__.startswith("MeshReFreq"):
        raise InputError(f"got a {type(mesh).__name__} to evaluate on; give a MeshReFreq or window=, or use result(z)")
    return np.array([float(point) for point in mesh])


def _builtin_dlr(mesh: Any, kind: str, basis: tuple[Any, Any, float, float]) -> meshes.DLRBasis:
    # The two meshes of nodes do not show their basis. TRIQS 3.3 does not show the flag either, but its basis does.
    arguments = (*basis, mesh.symmetrize) if hasattr(mesh, "symmetrize") else (mesh,)
    coefficients = mesh if kind == "MeshDLR" else import_module(triqs_library()).MeshDLR(*arguments)
    dlr_freq = tuple(float(point) for point in coefficients)
    symmetrize = bool(getattr(mesh, "symmetrize", np.allclose(dlr_freq, np.negative(dlr_freq[::-1]))))
    if kind == "MeshDLR":
        return meshes.MeshDLR(*basis, dlr_freq, symmetrize=symmetrize)
    if kind == "MeshDLRImTime":
        return meshes.MeshDLRImTime(*basis, dlr_freq, tuple(float(point) for point in mesh), symmetrize=symmetrize)
    odd_or_even = (round(complex(point).imag * mesh.beta / np.pi) for point in mesh)
    return meshes.MeshDLRImFreq(*basis, dlr_freq, tuple(number // 2 for number in odd_or_even), symmetrize=symmetrize)


def _builtin_zone(mesh: Any) -> meshes.MeshBrZone:
    zone = mesh.bz if hasattr(mesh, "bz") else mesh.domain
    dims = mesh.dims if hasattr(mesh, "dims") else mesh.linear_dims
    lattice = zone.lattice
    size = getattr(lattice, "ndim", len(lattice.units))
    units = np.asarray(lattice.units)[:size, :size]
    return meshes.MeshBrZone(units.tolist(), tuple(dims), lattice.orbital_positions, lattice.orbital_names)


def make_product(components: list[Any], library: str | None) -> Any:
    """A product mesh of the library, or a built-in one for None."""
    if library is None:
        return meshes.MeshProduct(*components)
    return import_module(library).MeshProduct(*(live_mesh(component, library) for component in components))


def live_mesh(mesh: Any, library: str) -> Any:
    """Arguments go by position, since their names differ between versions."""
    if isinstance(mesh, meshes.MeshImTimeBins):
        raise mesh.not_in_triqs()
    module = import_module(library)
    if not isinstance(mesh, meshes.Mesh):
        return mesh
    if isinstance(mesh, meshes.MeshProduct):
        return make_product(list(mesh.components), library)
    if isinstance(mesh, meshes.MeshReFreq):
        return module.MeshReFreq(mesh.w_min, mesh.w_max, mesh.n_w)
    if isinstance(mesh, meshes.MeshBrZone):
        tools = import_module("triqs.lattice")
        positions = [np.array(position) for position in mesh.orbital_positions]
        lattice = tools.BravaisLattice(np.array(mesh.units), positions, list(mesh.orbital_names))
        return module.MeshBrZone(tools.BrillouinZone(lattice), mesh.dims)
    if (cls := getattr(module, type(mesh).__name__, None)) is None:
        raise InputError(f"{library} has no {type(mesh).__name__} in this version; take a newer one, or another mesh")
    if isinstance(mesh, meshes.DLRBasis):
        return _live_dlr(mesh, cls)
    if isinstance(mesh, meshes.UnevenMesh):
        return cls(*(np.asarray(getattr(mesh, field.name), float).tolist() for field in fields(mesh)))
    return cls(mesh.beta, mesh.statistic, mesh.n_iw if isinstance(mesh, meshes.MeshImFreq) else len(mesh))


def _live_dlr(mesh: Any, cls: Any) -> Any:
    """TRIQS 3.2 takes no flag and 4.0 sets it by default. A mesh that was built by hand may lack it."""
    for flag in ([mesh.symmetrize], [not mesh.symmetrize], []):
        with suppress(TypeError):
            live = cls(mesh.beta, mesh.statistic, mesh.w_max, mesh.eps, *flag)
            nodes = builtin_mesh(live).values()
            if nodes.shape == mesh.values().shape and np.allclose(nodes, mesh.values(), rtol=1e-10, atol=0):
                return live
    raise InputError("this TRIQS picks other DLR nodes than the data has; read the archive with HDFArchive")


# Green's functions.


def live_gf(mesh: Any, data: Array, library: str) -> Any:
    """A Gf of the library."""
    module = import_module(library)
    mesh, data = live_mesh(mesh, library), np.ascontiguousarray(data)
    if library == DCORELIB:  # it has no scalar targets
        return module.GfReFreq(mesh=mesh, data=data.reshape(-1, 1, 1) if data.ndim == 1 else data)
    return module.Gf(mesh=mesh, data=data)


def live_blocks(blocks: Mapping[Any, Any], library: str) -> Any:
    """A BlockGf or Block2Gf of the library."""
    module = import_module(library)
    return grouped(blocks, module.BlockGf, getattr(module, "Block2Gf", None))


def grouped(blocks: Mapping[Any, Any], block_gf: Callable[..., Any], block2_gf: Any) -> Any:
    """A `block_gf` from blocks keyed by name, or a `block2_gf` from blocks keyed by pairs of names."""
    if not all(isinstance(name, tuple) for name in blocks):
        return block_gf(name_list=list(blocks), block_list=list(blocks.values()))
    first, second = (list(dict.fromkeys(names)) for names in zip(*blocks, strict=True))
    return block2_gf(first, second, [[blocks[row, column] for column in second] for row in first])


def positive_half(mesh: Mesh, data: Array) -> tuple[Mesh, Array]:
    """The inverse of `whole_axis`."""
    components = list(components_of(mesh))
    for axis, part in enumerate(components):
        if isinstance(part, MeshImFreq) and not part.positive_only:
            components[axis] = replace(part, positive_only=True)
            data = data.take(range(len(part) - part.n_iw, len(part)), axis)
    return _with_components(mesh, components), data


def whole_axis(mesh: Mesh, data: Array, partner: Array | None = None) -> tuple[Mesh, Array]:
    """With G(-iω) = G(iω)† filled in. TRIQS makes no half-axis mesh, and unfolds a stored one without transposing.

    For a block off the diagonal of a matrix, `partner` is the data of the block across it.
    """
    components = list(components_of(mesh))
    axes = [axis for axis, part in enumerate(components) if isinstance(part, MeshImFreq) and part.positive_only]
    if not axes:
        return mesh, data
    (axis, *_), partner = axes, data if partner is None else partner
    half, rank = components[axis], data.ndim - len(components)
    # The conjugate of tprf's χ_abcd is χ_dcba.
    mirror = partner.transpose(*range(len(components)), *range(partner.ndim - 1, len(components) - 1, -1)).conj()
    if (
        rank not in (0, 2, 4)
        or mirror.shape != data.shape
        or sum(not isinstance(c, MeshBrZone) for c in components) > 1
    ):
        raise InputError(
            "TRIQS needs the negative frequencies too, and they follow from the positive ones only for a scalar or a "
            "square matrix of one frequency; give this function on a whole MeshImFreq"
        )
    mirror = np.flip(mirror, axis).take(range(half.n_iw - (half.statistic == "Boson")), axis)
    components[axis] = replace(half, positive_only=False)
    return _with_components(mesh, components), np.concatenate([mirror, data], axis)


def _with_components(mesh: Mesh, components: list[Any]) -> Mesh:
    return MeshProduct(*components) if isinstance(mesh, MeshProduct) else components[0]
