"""`triqs-prony solid-dmft`, `dcore`, `green` and `abinit`: continue the run of another code."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from ..errors import SolverError
from .options import (
    add_band_options,
    add_force_option,
    add_grid_options,
    add_solver_options,
    grid_keywords,
    raise_for_failures,
    solver_keywords,
)
from .outputs import add_plot_option, check_picture, draw_picture


def add_solid_dmft(subparsers: Any) -> None:
    """Add the subcommand `solid-dmft`."""
    parser = subparsers.add_parser(
        "solid-dmft",
        help="continue the self-energy of a solid_dmft run",
        description="Continue Sigma_freq_N of every shell, and store Sigma_Refreq_N for solid_dmft's band plotter.",
    )
    parser.add_argument("archive", metavar="ARCHIVE", help="the archive in the job's folder")
    parser.add_argument(
        "-o", "--output", metavar="OUT.h5", help="leave the archive alone, and write one that the plotter can read"
    )
    parser.add_argument("--iteration", type=int, metavar="N", help="read and write it_N (default: last_iter)")
    parser.add_argument(
        "--average", type=int, default=1, metavar="K", help="take the mean of the K stored iterations up to that one"
    )
    add_workflow_options(parser)
    parser.set_defaults(handler=_run_solid_dmft)


def _run_solid_dmft(args: argparse.Namespace) -> int:
    from ..results.many import BlockResult
    from ..workflows.solid_dmft import continue_solid_dmft

    def workflow(**keywords: Any) -> BlockResult:
        shells = continue_solid_dmft(
            args.archive, args.output, iteration=args.iteration, average=args.average, **keywords
        )
        first = next(iter(shells.values()))
        if len(shells) == 1:
            return first
        places = {(f"shell {number}", name): (shell, name) for number, shell in shells.items() for name in shell}
        entries = {key: shell.entries[name] for key, (shell, name) in places.items()}
        shapes = {key: shell.target_shapes[name] for key, (shell, name) in places.items()}
        joined = BlockResult(entries, first.settings, shapes)
        joined.written_grid = first.written_grid
        return joined

    return run_workflow(args, workflow)


def add_dcore(subparsers: Any) -> None:
    """Add the subcommand `dcore`."""
    parser = subparsers.add_parser(
        "dcore",
        help="continue the self-energy of a DCore run",
        description="Continue SEED_sigma_iw.npz, and write the post/sigma_w.npz that dcore_spectrum reads.",
    )
    parser.add_argument(
        "source",
        nargs="*",
        default=".",
        metavar="SOURCE",
        help="DCore's .ini files, a seed name, SEED_sigma_iw.npz, or a folder with one such file (default: this one)",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write this file in place of post/sigma_w.npz")
    add_workflow_options(parser)
    parser.set_defaults(handler=_run_dcore)


def _run_dcore(args: argparse.Namespace) -> int:
    from ..workflows.dcore import continue_dcore

    return run_workflow(args, lambda **keywords: continue_dcore(args.source, args.output, **keywords))


def add_green(subparsers: Any) -> None:
    """Add the subcommand `green`."""
    parser = subparsers.add_parser(
        "green",
        help="continue G(tau) of a Green run",
        description="Orthogonalize G(tau) of the Green code, and continue it for each spin and irreducible k-point.",
    )
    parser.add_argument("sim", metavar="SIM.h5", help="the results of the run")
    parser.add_argument("input", metavar="INPUT.h5", help="its mean-field input")
    parser.add_argument("ir_grid", metavar="GRID.h5", help="its IR or Chebyshev grid")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT.h5", help="the archive that gets g_w, spectrum and result"
    )
    parser.add_argument("--iteration", type=int, metavar="N", help="the iteration to read (default: the last)")
    parser.add_argument(
        "--diagonal", action="store_true", help="continue each orbital apart, which is much faster for many of them"
    )
    add_workflow_options(parser)
    parser.set_defaults(handler=_run_green)


def _run_green(args: argparse.Namespace) -> int:
    from ..workflows.green import continue_green

    def workflow(**keywords: Any) -> Any:
        files = (args.sim, args.input, args.ir_grid, args.output)
        return continue_green(*files, iteration=args.iteration, diagonal=args.diagonal, **keywords).result

    return run_workflow(args, workflow)


def add_abinit(subparsers: Any) -> None:
    """Add the subcommand `abinit`."""
    parser = subparsers.add_parser(
        "abinit",
        help="continue the self-energy of an ABINIT run",
        description="Continue Self-omega, and write the Self_ra-omega and the grid that ABINIT reads back.",
    )
    parser.add_argument("source", nargs="+", metavar="FILE", help="the Self-omega file of each atom and spin")
    parser.add_argument("-o", "--output", metavar="PREFIX", help="the prefix of the new files (default: that of FILE)")
    parser.add_argument(
        "--factor", type=int, choices=(1, 2), default=2, help="write -2 Im Sigma (the default), or with 1 -Im Sigma"
    )
    add_workflow_options(parser)
    parser.set_defaults(handler=_run_abinit)


def _run_abinit(args: argparse.Namespace) -> int:
    from ..workflows.abinit import continue_abinit

    return run_workflow(args, partial(continue_abinit, args.source, args.output, factor=args.factor))


def add_workflow_options(parser: argparse.ArgumentParser) -> None:
    add_band_options(parser)
    add_plot_option(parser)
    add_force_option(parser)
    add_solver_options(parser, self_energy=False)
    add_grid_options(parser)


def run_workflow(args: argparse.Namespace, workflow: Callable[..., Any]) -> int:
    """`workflow` takes the keywords that all share, and returns one `BlockResult`."""
    from ..parallel import on_root

    on_root(args.comm, lambda: check_picture(args))
    keywords = solver_keywords(args) | grid_keywords(args)
    result = workflow(**keywords, uncertainty=args.uncertainty, seed=args.seed, overwrite=args.force, verbose=True)
    on_root(args.comm, lambda: draw_picture(args, result))
    raise_for_failures(result)
    if args.uncertainty and result.band is None:
        raise SolverError("the fit is written, but it has no band")
    return 0
