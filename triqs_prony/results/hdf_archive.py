"""Let TRIQS's HDFArchive store and rebuild results, whichever is imported first, without importing TRIQS."""

import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from ..version import RESULT_TAG

REGISTRY_MODULE = "h5.formats"


class StoredResult:
    """What HDFArchive calls for a group with our tag."""

    @classmethod
    def __factory_from_dict__(cls, name: str, tree: dict[str, Any]) -> Any:
        from ..gf.libraries import triqs_library
        from .blocks import BlockResult

        library = None
        with suppress(ImportError):  # the h5 library also comes without TRIQS
            library = triqs_library()
        return BlockResult.from_tree(tree, library, name)


class _RegisterOnImport:
    """An import hook that acts on one module, and only adds our class once that has loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == REGISTRY_MODULE else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def register_with_triqs() -> None:
    if REGISTRY_MODULE in sys.modules:
        _register(sys.modules[REGISTRY_MODULE])
    else:
        sys.meta_path.insert(0, _RegisterOnImport())


def _register(formats: ModuleType) -> None:
    with suppress(AssertionError, AttributeError):  # registered already, or another package named h5
        formats.register_class(StoredResult, hdf5_format=RESULT_TAG)
