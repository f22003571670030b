"""`triqs-prony run`: continue Green's functions from an archive or a text file."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, SolverError, naming
from .options import (
    TEXT_OPTIONS,
    add_band_options,
    add_bounds_option,
    add_file_and_keys,
    add_grid_options,
    add_knowledge_options,
    add_solver_options,
    add_text_options,
    check_bounds,
    equivalent_option,
    file_and_keys,
    grid_keywords,
    print_bounds,
    raise_for_failures,
    refuse_text_options,
    settings_keywords,
    solver_keywords,
)
from .outputs import Keys, add_output_options, check_outputs, planned_keys, write_outputs, writes_nothing

ARCHIVE_SUFFIXES = (".h5", ".hdf5", ".hdf")


def add_run(subparsers: Any) -> None:
    """Add the subcommand `run`."""
    parser = subparsers.add_parser(
        "run",
        help="continue a Green's function or self-energy",
        description="Continue a Green's function or self-energy to real frequencies.",
    )
    key_help = "what to read from the archive; not needed if it holds one candidate. Several keys share one plot"
    add_file_and_keys(parser, "INPUT", "a TRIQS archive, a file of w2dynamics, or a text file", key_help)
    add_output_options(parser)
    parser.add_argument(
        "--error", metavar="SIGMA", help="the standard error: a number, or the key of a Gf like the input"
    )
    parser.add_argument(
        "--ignore-errors", action="store_true", help="estimate the noise from the values, though INPUT holds errors"
    )
    add_band_options(parser)
    add_bounds_option(parser)
    add_solver_options(parser)
    add_knowledge_options(parser)
    add_grid_options(parser)
    add_text_options(parser)
    parser.set_defaults(handler=_run_command)


def _run_command(args: argparse.Namespace) -> int:
    from ..parallel import on_root
    from ..workflows.job import Job

    args.input, keys = file_and_keys(args)
    usual = {key: Keys(member=key) for key in keys} if len(keys) > 1 else {"".join(keys): Keys()}
    plan = planned_keys(args, usual)
    choices = settings_keywords(args) | {
        name: getattr(args, name) for name in ("uncertainty", "seed", "workers", "comm")
    }
    job = Job(**grid_keywords(args), verbose=True, is_self_energy=choices.pop("self_energy"), **choices)
    on_root(args.comm, lambda: _check_before_fitting(args, plan))
    results, problems = _solve_all(args, plan)
    problems += map(SolverError, job.finish(results, is_named=len(plan) > 1))
    on_root(args.comm, lambda: print_bounds(args, results))
    if writes_nothing(args):
        print("nothing was written; -o OUT.h5 saves the result, and --plot FILE draws it")
    else:
        on_root(args.comm, lambda: write_outputs(args, results, plan))
    for name, result in results.items():
        with _noting(problems, SolverError, name, plan):
            raise_for_failures(result, args.output or "the output")
    if problems:
        raise SolverError(". ".join(map(str, problems)))
    return 0


def _solve_all(args: argparse.Namespace, plan: Mapping[str, Keys]) -> tuple[dict[str, Any], list[Exception]]:
    """The results, and why the other keys have none. One bad iteration should not cost the fits of the rest."""
    results: dict[str, Any] = {}
    problems: list[Exception] = []
    for key in plan:
        with _noting(problems, (InputError, SolverError), key, plan):
            results[key] = _solve(args, key or None)
    if not results:
        raise problems[0]
    return results, problems


@contextmanager
def _noting(problems: list[Exception], kinds: Any, name: str, plan: Mapping[str, Keys]) -> Iterator[None]:
    """Keep an error of these kinds for the end. Of several keys, errors and warnings name theirs."""
    try:
        with naming(name, len(plan) > 1):
            yield
    except kinds as problem:
        problems.append(type(problem)(f"{name}: {problem}") if len(plan) > 1 else problem)


def _check_before_fitting(args: argparse.Namespace, plan: Mapping[str, Keys]) -> None:
    from ..io.archive import check_readable

    equivalent_option(args)
    check_bounds(args)
    check_readable(args.input)
    check_outputs(args, args.input, plan)
    if len(plan) > 1 and not _holds_text(args.input):
        _check_keys(args, list(plan))


def _check_keys(args: argparse.Namespace, keys: list[str]) -> None:
    """A slip in the last key should not show only after the others are fitted."""
    from ..inputs.meshes import MeshBrZone, components_of
    from ..io.gf_reader import read_gf
    from ..results.many import check_alike

    zones = {}
    for key in keys:
        gf = read_gf(args.input, key)
        _knowledge_of(gf, args)
        zones[key] = [mesh for mesh in components_of(gf.mesh) if isinstance(mesh, MeshBrZone)]
    if args.plot:
        check_alike({key: (args.self_energy, zones[key]) for key in keys})


def _solve(args: argparse.Namespace, key: str | None) -> Any:
    """Read and continue one key, or the only function of the input."""
    from ..api import solve
    from ..inputs.splitting import values_per_point
    from ..io.gf_reader import read_gf
    from ..parallel import together
    from ..results.grid import check_grid

    error_key, number = _error_option(args.error)
    if together(args.comm, lambda: _holds_text(args.input)):
        if error_key is not None:
            raise InputError(f"--error is {error_key!r}; give a number, since a text file has no keys")
        if args.moments is not None:
            raise InputError(f"--moments names a key of an archive, and {args.input} is a text file; leave it out")
        return solve_input(args, number)
    refuse_text_options(args)
    gf = together(args.comm, lambda: read_gf(args.input, key))
    error = number if error_key is None else together(args.comm, lambda: read_gf(args.input, error_key))
    check_grid(**grid_keywords(args), width=values_per_point(gf))
    knowledge = together(args.comm, lambda: _knowledge_of(gf, args))
    chosen = {"error": error, **solver_keywords(args)} | knowledge
    return solve(gf, **chosen | _from_the_file(args, key, chosen))


def _from_the_file(args: argparse.Namespace, key: str | None, chosen: dict[str, Any]) -> dict[str, Any]:
    """What the file holds beside the function, where the user has not chosen otherwise."""
    from ..io.gf_reader import read_companions
    from ..parallel import together

    found = together(args.comm, lambda: read_companions(args.input, key)).missing_from(chosen)
    if args.ignore_errors:
        found.pop("error", None)
    if used := [word for name, word in (("error", "errors"), ("moments", "moments")) if name in found]:
        print(f"{key or args.input}: the file's {' and '.join(used)} are used")
    return found


def _knowledge_of(gf: Any, args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `solve` that name keys or blocks of the archive."""
    from ..io.gf_reader import block_named, read_moments

    keywords = {} if args.moments is None else {"moments": read_moments(args.input, args.moments, gf)}
    if isinstance(groups := equivalent_option(args), list):
        keywords["equivalent"] = [[block_named(name, gf) for name in group] for group in groups]
    return keywords


def _holds_text(path: str) -> bool:
    from ..io.archive import is_archive
    from ..io.text.table import is_text

    return Path(path).suffix.lower() not in ARCHIVE_SUFFIXES and not is_archive(path) and is_text(path)


def _error_option(text: str | None) -> tuple[str | None, float | None]:
    """--error as either a key or a number."""
    try:
        return None, None if text is None else float(text)
    except ValueError:
        return text, None


def solve_input(args: argparse.Namespace, error: float | None) -> Any:
    from ..workflows.text import solve_text

    if args.key is not None:
        raise InputError(f"{args.input} is a text file, which has no keys; leave --key out")
    given = {name: getattr(args, name) for name in (*TEXT_OPTIONS, "ignore_errors")}
    return solve_text(args.input, error=error, **given, **solver_keywords(args))
