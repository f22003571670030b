"""`triqs-prony lattice`: put a self-energy on its lattice, for A(k, ω), the local spectrum and the Fermi surface."""

import argparse
import os
from typing import Any

from ..errors import InputError
from .options import add_band_options, add_force_option, add_grid_options, corners_of, grid_keywords
from .outputs import add_plot_option, check_picture, save_picture


def add_lattice(subparsers: Any) -> None:
    """Add the subcommand `lattice`."""
    parser = subparsers.add_parser(
        "lattice",
        help="put a self-energy on its lattice",
        description="Give A(k, w) along a path, the local spectrum, the Fermi surface and the filling.",
    )
    parser.add_argument("input", metavar="ARCHIVE", help="holds a continued self-energy, or one to continue first")
    parser.add_argument("--key", help="its key; not needed if the archive holds one candidate")
    group = parser.add_argument_group("the lattice")
    group.add_argument("--hr", required=True, metavar="FILE", help="the hoppings, as Wannier90's seedname_hr.dat")
    group.add_argument("--units", type=float, nargs=9, metavar="X", help="the three lattice vectors (default: cubic)")
    level = group.add_mutually_exclusive_group(required=True)
    level.add_argument("--mu", type=float, help="the chemical potential")
    level.add_argument("--filling", type=float, metavar="N", help="find the chemical potential for so many electrons")
    group.add_argument("--double-counting", type=float, default=0.0, metavar="E", help="subtract this from Sigma")
    group.add_argument("--orbitals", type=int, nargs="+", metavar="I", help="the correlated orbitals, counted from 0")
    group.add_argument("--n-k", type=int, metavar="N", help="the k-points along each axis, for sums over the zone")
    group.add_argument("--path", nargs="+", metavar="POINT", help="corners such as G X M G, or K=0.333,0.333,0")
    group.add_argument("--kz", type=float, default=0.0, help="the plane of the Fermi surface, in reciprocal vectors")
    group.add_argument(
        "--green", nargs="+", metavar="WORD", help="[FILE] KEY: the run's G, to check the local spectrum"
    )
    parser.add_argument("-o", "--output", metavar="OUT.h5", help="the archive that gets g_local, g_path and g_plane")
    parser.add_argument("--text", metavar="FILE", help="write columns, with _local, _path or _plane before the suffix")
    add_plot_option(parser)
    add_force_option(parser)
    add_band_options(parser)
    add_grid_options(parser)
    parser.set_defaults(handler=_lattice_command)


def _lattice_command(args: argparse.Namespace) -> int:
    from ..parallel import on_root

    on_root(args.comm, lambda: _on_lattice(args))
    return 0


def _on_lattice(args: argparse.Namespace) -> None:
    from ..inputs.tight_binding import TightBinding
    from ..io.archive import check_writable, store_at_end
    from ..io.atomic import check_free
    from ..io.gf_writer import gf_tree
    from ..results.grid import check_grid

    grid, path = grid_keywords(args), corners_of(args.path)
    check_grid(**grid)
    lattice = TightBinding.from_wannier90(args.hr, args.units and [args.units[row : row + 3] for row in (0, 3, 6)])
    lattice.on_path(path, 2)
    names = ["path", "local", "plane"][: 3 if lattice.vectors[:, :2].any(axis=0).all() else 2]
    texts = {name: f"_{name}".join(os.path.splitext(args.text)) for name in names if args.text}
    check_picture(args)
    for file in texts.values():
        check_free(file, args.force)
    if args.output is not None:
        check_writable(args.output, [f"g_{name}" for name in names], args.force)
    if args.green and len(args.green) > 2:
        raise InputError("--green takes a key, or a file and a key")

    sigma = _result(args, args.input, args.key, self_energy=True)
    green = args.green and _result(args, [args.input, *args.green][-2], args.green[-1], self_energy=False)
    spectra = sigma.on_lattice(lattice, args.mu or 0.0, None, args.double_counting, args.orbitals, n_k=args.n_k)
    spectra = spectra if args.filling is None else spectra.with_filling(args.filling)
    _report(spectra, green)
    cuts = {"path": spectra.along(path), "local": spectra}
    cuts |= {"plane": spectra.fermi_surface(centre=(0, 0, args.kz))} if "plane" in names else {}
    if args.output is not None:
        store_at_end(args.output, {f"g_{name}": gf_tree(cut.to_gf(**grid)) for name, cut in cuts.items()}, args.force)
        print(f"wrote {', '.join(f'g_{name}' for name in cuts)} to {args.output}")
    for name, file in texts.items():
        cuts[name].write_text(file, **grid, overwrite=args.force)
        print(f"wrote {file}")
    if args.plot:
        save_picture(args.plot, lambda: _figure(cuts, green, unit=args.unit, **grid))
    elif not (texts or args.output):
        print("nothing was written; --plot FILE draws the spectra, and -o OUT.h5 or --text FILE saves them")


def _result(args: argparse.Namespace, file: str, key: str | None, self_energy: bool) -> Any:
    """The saved result under a key, or the continuation of the function there."""
    from ..api import solve
    from ..io.archive import open_archive
    from ..io.gf_reader import read_companions, read_gf
    from ..results.loading import find_results, load_result

    with open_archive(file) as archive:
        saved = [name for name, _ in find_results(archive) if key is None or name == key.strip("/")]
    if len(saved) > 1:
        raise InputError(f"{file} holds {len(saved)} saved results; choose with --key among {', '.join(saved)}")
    if saved:
        result = load_result(file, saved[0])
    else:
        chosen: dict[str, Any] = {"self_energy": self_energy}
        result = solve(read_gf(file, key), **chosen | read_companions(file, key).missing_from(chosen))
    if args.uncertainty and result.band is None:
        result.uncertainty(seed=args.seed)
    print(result.report(with_warnings=bool(saved)), end="\n\n")
    return result


def _report(spectra: Any, green: Any) -> None:
    import numpy as np

    from ..results.fitted import Interval
    from ..results.tables import name_of, number, with_error

    def counts(member: Any) -> dict[Any, Any]:
        found = member.electrons()
        return {**found, "total": sum(each.sum() for each in found.values())}

    print(
        f"lattice: {spectra.points.hamiltonian.shape[1]} orbitals on {len(spectra.k)} k-points, mu = {spectra.mu:.6g}"
    )
    if spectra.beta is not None:
        found = spectra.band.propagate(counts) if spectra.band else counts(spectra)
        total = found.pop("total")
        print(
            f"filling: {with_error(total) if spectra.band else number(total, 4)}" + ", for one spin" * (None in found)
        )
        for name, own in found.items():
            rows = np.transpose(own)
            cells = (with_error(Interval(*each)) if spectra.band else number(each, 4) for each in rows)
            print(f"  {'' if name is None else name_of(name) + ' '}by orbital: {', '.join(cells)}")
    if green is not None:
        print(
            f"check:   {spectra.compare(green):.1%} of the local weight differs between Sigma and G beyond their errors"
        )


def _figure(cuts: dict[str, Any], green: Any, **keywords: Any) -> Any:
    from matplotlib import pyplot

    from ..plotting.lattice import PANEL_SIZE

    figure, axes = pyplot.subplots(
        1, len(cuts), figsize=(len(cuts) * PANEL_SIZE[0], PANEL_SIZE[1]), layout="constrained"
    )
    for ax, cut in zip(axes, cuts.values(), strict=True):
        cut.plot(ax, green=green, **keywords)
    return figure
