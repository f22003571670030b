"""The saved format, which doc/saved_format.rst describes. Archives and pickles both go through it.

The tables here are its schema: each gives the keys of one group, and the attribute that each key holds. Keys never
change, whatever the attributes are called. A key whose value is None is left out, and an unknown one is ignored.
"""

import json
from collections.abc import Mapping
from operator import attrgetter
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ..errors import Concern, InputError, severity_of
from ..gf.meshes import MeshReFreq
from ..gf.source import Source
from ..numerics.core.data import Data
from ..numerics.core.model import PoleModel
from ..numerics.core.moments import Moments
from ..numerics.core.noise import noise_from
from ..old_pickles import Stored
from ..records.bands import Fitted, Uncertainty
from ..records.failure import Failure
from ..records.fit import Fit
from ..records.grid import Grid
from ..records.places import IndexPairs, Part
from ..records.settings import Settings
from ..version import FORMAT_VERSION, __version__
from .columns import from_columns, to_columns


def _named_alike(*names: str) -> dict[str, str]:
    return dict(zip(names, names, strict=True))


SETTINGS = _named_alike("self_energy", "n_iw", "max_poles", "refine", "gap", "symmetric", "static", "signed")
SOURCE = _named_alike("file", "key")
REAL_MESH = _named_alike("w_min", "w_max", "n_w")
K_MESH = _named_alike("units", "dims", "orbital_positions", "orbital_names")
MODEL = _named_alike("poles", "residues", "constant")
SAMPLES = _named_alike(
    "omega", "values", "statistic", "asymmetry", "mismatch", "jump", "jump_tolerance", "time_gap", "assumed_beta",
    "n_nodes", "point_error", "n_orders",
)  # fmt: skip
NOISE = {"error": "error", "error_given": "is_given"}
WHITENED = _named_alike("transform", "target", "in_frequency")
MOMENTS = _named_alike("values", "errors", "energy")
BAND = _named_alike("omega", "eta", "level", "lower", "upper", "seed", "n_drawn", "gaussian")


def keys_of(schema: Mapping[str, str], record: Any) -> dict[str, Any]:
    """The group that stores a record."""
    values = {key: attrgetter(name)(record) for key, name in schema.items()}
    return {key: _scalar(value, keep=(np.ndarray, tuple)) for key, value in values.items() if value is not None}


def attributes_of(schema: Mapping[str, str], tree: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `keys_of`, as keywords for the record's class."""
    return {name: tree[key] for key, name in schema.items() if key in tree}


def header_tree(settings: Settings, source: Source | None, grid: Grid | None) -> dict[str, Any]:
    """What every saved result starts with."""
    tree: dict[str, Any] = {"format_version": FORMAT_VERSION, "package_version": __version__}
    tree |= {"solver": settings.solver, "settings": keys_of(SETTINGS, settings)}
    if source is not None:
        tree["source"] = keys_of(SOURCE, source)
    if grid is not None:
        tree["grid"] = keys_of(REAL_MESH, grid.mesh) | {
            "eta": float(grid.eta),
            "has_given_window": grid.has_given_window,
        }
    return tree


def read_source(tree: Mapping[str, Any]) -> Source | None:
    return Source(**attributes_of(SOURCE, tree["source"])) if "source" in tree else None


def read_grid(tree: Mapping[str, Any]) -> Grid | None:
    if "grid" not in tree:
        return None
    grid = tree["grid"]
    return Grid(MeshReFreq(**attributes_of(REAL_MESH, grid)).values(), grid["eta"], bool(grid["has_given_window"]))


def read_settings(tree: Mapping[str, Any]) -> Settings:
    return Settings(tree["solver"], **attributes_of(SETTINGS, tree["settings"]))


def check_version(tree: Mapping[str, Any], key: str) -> None:
    version = tree.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"the saved result {key!r} has the format version {version!r}; continue the data again")
    if version > FORMAT_VERSION:
        raise InputError(
            f"the result {key!r} was saved in format {version} by triqs_prony {tree.get('package_version')}, which is "
            f"newer than the format {FORMAT_VERSION} that version {__version__} reads; upgrade triqs_prony"
        )


def failure_tree(failure: Failure) -> dict[str, Any]:
    return {"kind": "failure", "reason": failure.reason}


def single_tree(fit: Fit, part: Part, band: Uncertainty | None) -> dict[str, Any]:
    tree = {"kind": "single", **keys_of(MODEL, fit.model), "static": fit.static, "samples": _data_tree(fit.samples)}
    tree["part"] = json.dumps([index if isinstance(index, int) else [index.start, index.stop] for index in part])
    tree |= {"index_pairs": True} if isinstance(part, IndexPairs) else {}
    tree["diagnostics"] = {_escaped(name): _scalar(value) for name, value in fit.diagnostics.items()}
    tree["warnings"] = list(map(str, fit.doubts))
    if any(map(severity_of, fit.doubts)):
        tree["severities"] = np.array([severity_of(doubt) for doubt in fit.doubts])
    if band is not None:
        members = to_columns([keys_of(MODEL, member) for member in band.members])
        tree["uncertainty"] = keys_of(BAND, band) | {"n_members": len(band.members), "members": members}
    return tree


def _data_tree(data: Data) -> dict[str, Any]:
    tree = keys_of(SAMPLES, data) | keys_of(NOISE, data.noise)
    tree["doubts"] = tuple(map(str, data.doubts))  # HDFArchive takes no subclass of str
    tree |= {"whitened": keys_of(WHITENED, data.noise)} if data.noise.is_correlated else {}
    return tree | ({"moments": keys_of(MOMENTS, data.moments)} if data.moments else {})


def read_data(tree: Mapping[str, Any], diagnostics: Mapping[str, Any]) -> Data:
    """From the group ``samples``. The format keeps the inflation of the noise among the diagnostics."""
    known = attributes_of(NOISE, tree) | attributes_of(WHITENED, tree.get("whitened", {}))
    noise = noise_from(inflation=float(diagnostics.get("noise_inflation", 1)), **known)
    moments = Moments(**attributes_of(MOMENTS, tree["moments"])) if "moments" in tree else None
    return Data(noise=noise, moments=moments, doubts=tuple(tree.get("doubts", ())), **attributes_of(SAMPLES, tree))


def restored(fit: Fit) -> Fit:
    """A fit that an earlier release pickled, with its data read as the saved format is. Shared fits stay shared."""
    stored: Any = fit.samples
    if isinstance(stored, Stored):
        moments = vars(stored).get("moments")
        tree = stored.as_tree() | ({"moments": keys_of(MOMENTS, moments)} if moments else {})
        object.__setattr__(fit, "samples", read_data(tree, fit.diagnostics))
    return fit


def read_fit(tree: Mapping[str, Any]) -> Fit:
    diagnostics = {unquote(name): value for name, value in tree["diagnostics"].items()}
    doubts = tuple(tree["warnings"])
    if "severities" in tree:
        doubts = tuple(Concern(*pair) for pair in zip(doubts, tree["severities"], strict=True))
    return Fit(_model(tree), tree["static"], read_data(tree["samples"], diagnostics), diagnostics, doubts)


def read_part(tree: Mapping[str, Any]) -> Part:
    rows, columns = (index if isinstance(index, int) else slice(*index) for index in json.loads(tree["part"]))
    return IndexPairs((rows, columns)) if tree.get("index_pairs") else (rows, columns)


def read_band(tree: Mapping[str, Any], result: Fitted) -> Uncertainty | None:
    if "uncertainty" not in tree:
        return None
    band = tree["uncertainty"]
    members = tuple(map(_model, from_columns(band["members"], band["n_members"])))
    return Uncertainty(members=members, result=result, **attributes_of(BAND, band))


def _model(tree: Mapping[str, Any]) -> PoleModel:
    model = PoleModel(**{name: np.asarray(tree[key], complex) for key, name in MODEL.items()})
    if model.constant.ndim != 2 or model.residues.shape != (*model.poles.shape, *model.constant.shape):
        raise ValueError("the shapes of poles, residues and constant do not match")
    return model


def _scalar(value: Any, keep: tuple[type, ...] = ()) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, (bool, int, float, str, *keep)) else str(value)


def _escaped(name: str) -> str:
    """A plugin's diagnostics may have names such as "chi2/dof", which HDF5 would take for a path."""
    return quote(str(name), safe=" ^()")
