"""Let results that an earlier release pickled load, although their classes have moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType


class Stored:
    """A record of an earlier release. Its fields have the names of the saved format's keys."""

    def as_tree(self) -> dict[str, object]:
        present = {key: value for key, value in vars(self).items() if value is not None}
        return {key: value.as_tree() if isinstance(value, Stored) else value for key, value in present.items()}


RECORDS = dict.fromkeys(("Samples", "Whitened"), "")
# The module that a pickle names, and where each of its classes is now.
MOVED = {
    "continuation": {"Fit": "records.fit"},
    "numerics.model": {"PoleModel": "numerics.core.model"},
    "numerics.samples": RECORDS,
    "numerics.core.samples": RECORDS,
    "parallel": {"Failure": "records.failure"},
    "result": {"Result": "results.single"},
    "results": {"BlockResult": "results.blocks", "LatticeResult": "results.blocks"},
    "settings": {"Settings": "records.settings"},
}
PREFIX = f"{__package__}."


def moved_classes(module: str) -> Callable[[str], type]:
    """A ``__getattr__`` for an old module, or for the folder that has taken its name."""
    homes = MOVED[module.removeprefix(PREFIX)]

    def find(name: str) -> type:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(PREFIX + homes[name]), name) if homes[name] else Stored

    return find


class _OldModules(Loader):
    """An import hook that stands in for the modules that are gone."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_classes(module.__name__)


def serve_old_modules() -> None:
    sys.meta_path.append(_OldModules())  # last, so that it never hides a real module
