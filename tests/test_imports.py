"""Imports point one way, folders stay small, and heavy or foreign packages load only on use."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from sample_gfs import run_python

import triqs_prony

PACKAGE = Path(triqs_prony.__file__).parent
# The numerical core, in which each part imports only those before it. All else is held only by the test for cycles.
CORE = ["errors", "core", "noise"]
MOST_MODULES = 15
NO_FILES_OR_PICTURES = {"h5py", "matplotlib", "triqs", "h5", "dcorelib", "mpi4py"}
# These may import by name: the lazy public names, old pickles, and TRIQS or dcorelib.
IMPORT_BY_NAME = {"", "compatibility", "inputs.triqs"}


def modules_of(package):
    """The files by dotted name within the package. A folder's name stands for its __init__.py."""
    names = {path: path.relative_to(package).with_suffix("").parts for path in package.rglob("*.py")}
    return {".".join(parts[:-1] if parts[-1] == "__init__" else parts): path for path, parts in names.items()}


def imports_of(path, package):
    """The full name of all that a file imports, at its top, in a function or for types alone."""
    folder = ".".join(path.relative_to(package.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), folder)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def prefixes(name):
    """For "a.b": "a.b", "a" and ""."""
    parts = name.split(".") if name else []
    return [".".join(parts[:count]) for count in range(len(parts), -1, -1)]


def import_graph(package):
    """What each module imports of its package, with the __init__.py of each other folder that is entered for it."""
    modules = modules_of(package)
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for root, _, inner in (imported.partition(".") for imported in imports_of(path, package)):
            if root == package.name:
                target, *folders = (prefix for prefix in prefixes(inner) if prefix in modules)
                graph[name] |= {target} | set(folders) - set(prefixes(name))
    return graph


def find_cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as found:
        return found.args[1]
    return None


def test_there_is_no_import_cycle():
    graph = import_graph(PACKAGE)
    assert "results.fitted" in graph["results.result"]
    assert find_cycle(graph) is None


@pytest.mark.parametrize(
    "closing",
    [
        "from ..a import thing",
        "from .. import a",
        "import planted.a",
        "def late():\n    from ..a import thing",
        "if TYPE_CHECKING:\n    from planted.a import Thing",
    ],
)
@pytest.mark.parametrize("place", ["folder/b.py", "folder/__init__.py"])
def test_a_planted_cycle_is_found(tmp_path, closing, place):
    package = tmp_path / "planted"
    (package / "folder").mkdir(parents=True)
    for name, text in {"__init__": "", "a": "from .folder.b import x", "folder/__init__": "", "folder/b": ""}.items():
        (package / f"{name}.py").write_text(text)
    assert find_cycle(import_graph(package)) is None
    (package / place).write_text(closing)
    assert "a" in find_cycle(import_graph(package))


def test_the_numerical_core_knows_nothing_of_the_rest():
    for name, targets in import_graph(PACKAGE).items():
        if (top := name.partition(".")[0]) in CORE:
            assert {target.partition(".")[0] for target in targets} <= set(CORE[: CORE.index(top) + 1]), name


def test_each_constant_stands_once():
    assignments = (
        node
        for path in modules_of(PACKAGE).values()
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
    )
    counts = Counter(node.targets[0].id for node in assignments if node.targets[0].id.isupper())
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []


def test_no_import_hides_in_a_string():
    modules = modules_of(PACKAGE).items()
    assert {name for name, path in modules if "importlib.import_module" in imports_of(path, PACKAGE)} <= IMPORT_BY_NAME


def test_the_lower_layers_know_no_files_or_pictures():
    for name, path in modules_of(PACKAGE).items():
        if name.partition(".")[0] in (
            "core",
            "noise",
            "solvers",
            "inputs",
            "pipeline",
            "checks",
            "audit",
            "diagnostics",
        ):
            assert not {found.partition(".")[0] for found in imports_of(path, PACKAGE)} & NO_FILES_OR_PICTURES, name


def test_each_folder_is_small_and_says_in_a_line_what_belongs_there():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}
    for folder in {*counts, *(path.parent for path in PACKAGE.rglob("__init__.py"))}:
        text = ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))) or ""
        summary = text.partition("\n\n")[0]
        assert summary.endswith(".") and "\n" not in summary, folder


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from triqs_prony.cli.main import build_parser; build_parser().format_help()", {"numpy", "h5py"}),
        ("from triqs_prony import solve", {"h5py", "cvxpy"}),
        ("from triqs_prony import *", {"cvxpy"}),
    ],
)
def test_heavy_packages_load_only_on_use(code, unwanted):
    loaded = set(run_python(f"{code}; import sys; print(*sys.modules)", check=True).stdout.split())
    assert "triqs_prony" in loaded
    assert not loaded & (unwanted | {"matplotlib", "triqs", "h5", "dcorelib", "mpi4py", "tqdm"})
