"""Continue G(τ) of the Green code, for each spin and irreducible k-point."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, SolverError, warn
from ..gf.containers import Gf, assemble
from ..gf.item import Item
from ..gf.source import Source
from ..io.archive import check_writable, edit_archive, put
from ..io.atomic import PathLike
from ..io.gf_writer import gf_tree
from ..keywords import WorkflowKeywords
from ..numerics.core.arrays import Array, dagger
from ..numerics.core.data import Data
from ..numerics.core.occupation import occupation
from ..numerics.sampling.folding import matsubara_samples
from ..parallel.ranks import is_root, on_root, together
from ..records.failure import Failure
from ..records.fit import Fit
from ..records.outcomes import successes
from ..results.blocks import BlockResult
from ..validation import Window
from .common import Job, are_equal
from .green_files import IRGrid, Simulation, System, read_ir_grid, read_simulation, read_system

if TYPE_CHECKING:
    from typing_extensions import Unpack

OUTPUT_KEYS = ("g_w", "spectrum", "result")
# In an orthonormal basis -G(0) - G(β) is 1. A small IR grid misses that by less than this, a wrong overlap by more.
WRONG_OVERLAP = 0.02
# A count that is off by more than this for each orbital breaks the sum rule.
COUNT_TOLERANCE = 2e-3
# The size of an f shell with spin, up to which the solvers are tested and timed.
LARGE_MATRIX = 14


@dataclass(frozen=True, eq=False)
class GreenSpectra:
    """What `continue_green` returns. Energies are in Hartree, and counted from `mu`."""

    result: BlockResult
    """By spin and irreducible k-point, as in ``["up", "3"]``; with `diagonal`, ``["up", "3_0"]`` is its orbital 0."""
    k_points: Array
    """In units of the reciprocal vectors."""
    k_weights: Array
    """They sum to 1."""
    mu: float
    beta: float
    electrons: float
    """The number in one cell, from the spectrum and the Fermi function; NaN if an item failed."""
    electrons_from_tau: float
    total_weight: float
    """The number of states in one cell, from the spectrum."""
    total_weight_from_tau: float


def continue_green(
    sim: PathLike,
    input: PathLike,
    ir_grid: PathLike,
    output: PathLike | None = None,
    *,
    iteration: int | None = None,
    diagonal: bool = False,
    window: Window | None = None,
    n_w: int | None = None,
    eta: float | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **keywords: "Unpack[WorkflowKeywords]",
) -> GreenSpectra:
    """Continue S^½ G S^½, the Green's function in Löwdin's orthonormal orbitals.

    :param sim: Green's results, ``sim.h5``.
    :param input: the mean-field input of that run, ``input.h5``.
    :param ir_grid: its grid file, of the IR or the Chebyshev kind.
    :param output: an archive that gets ``g_w``, ``spectrum`` and ``result``.
    :param iteration: by default the last.
    :param diagonal: continue each diagonal element apart, which is much faster for many orbitals.
    :param window: with `n_w` and `eta`, the real-frequency grid of the output, as in `Result.to_gf`.
    :param overwrite: replace those keys if they exist.
    :param verbose: print what was read, found and written.
    :param keywords: those of `solve`, except `error`, `self_energy` and `moments`. With ``uncertainty=True`` the
        result and the output get a 90% band, which is drawn with `seed`.
    :raises SolverError: if there is an `output`, and the spectrum misses the electron count or the total weight of
        G(τ). The keys then go into a file beside it, ``NAME.rejected.h5``. Without an output this is a warning.

    >>> from triqs_prony.workflows import continue_green
    >>> spectra = continue_green("sim.h5", "input.h5", "grid.h5", solver="molecule")
    >>> print(f"{spectra.total_weight:.3f}")
    4.000
    """
    job = Job(window, n_w, eta, verbose, is_self_energy=False, **keywords)
    simulation = together(job.comm, lambda: read_simulation(sim, iteration))
    system = together(job.comm, lambda: read_system(input, simulation))
    grid = together(job.comm, lambda: read_ir_grid(ir_grid, simulation.tau))
    if output is not None:
        on_root(job.comm, lambda: _check_output(output, (sim, input, ir_grid), overwrite))
    g_tau = _orthogonalized(simulation.g_tau, system.overlap)
    _, n_spins, n_k, n_orbitals, _ = g_tau.shape
    job.say(
        f"read iteration {simulation.iteration} of {sim}: beta {simulation.tau[-1]:g}, mu {simulation.mu:.6g}; "
        f"spins {n_spins}, irreducible k-points {n_k}, orbitals {n_orbitals}"
    )
    if n_orbitals > LARGE_MATRIX and not diagonal:
        job.say("matrices this large are slow to continue; --diagonal is much faster")
    spins = ("up", "down") if n_spins == 2 else ("ud",) if system.has_spinors else ("up",)
    items = _items(g_tau, grid, spins, diagonal)
    result = job.solve(items, n_spins * n_k * n_orbitals ** (1 if diagonal else 2), scalar=diagonal)
    result.source = Source.of(sim, f"iter{simulation.iteration}/G_tau")
    spectra, broken_rules = _counted(result, simulation, system, g_tau)
    job.say(f"electrons {spectra.electrons:.6f} (from G(tau): {spectra.electrons_from_tau:.6f})")
    job.say(f"total weight {spectra.total_weight:.6f} (from G(tau): {spectra.total_weight_from_tau:.6f})")
    _add_doubts(result, broken_rules)
    for message in broken_rules if is_root(job.comm) else []:
        warn(message)
    if output is not None:
        target = Path(output).with_name(f"{Path(output).stem}.rejected.h5") if broken_rules else output
        on_root(job.comm, lambda: _write(target, job, spectra, g_tau.shape[1:4], overwrite or bool(broken_rules)))
        if broken_rules:
            raise SolverError(f"the spectrum breaks a sum rule, so {output} was not written; look at it in {target}")
    return spectra


def _check_output(output: PathLike, inputs: tuple[PathLike, ...], overwrite: bool) -> None:
    if os.path.realpath(output) in map(os.path.realpath, inputs):
        raise InputError(f"the output {output} is one of Green's own files; give another name")
    check_writable(output, OUTPUT_KEYS, overwrite)


def _orthogonalized(g_tau: Array, overlap: Array) -> Array:
    """G = ((iω + μ) S - F - Σ)⁻¹ takes S^½ on both sides, which needs no inverse of a nearly singular S."""
    if not np.isfinite(overlap).all():
        raise InputError("the overlap HF/S-k holds NaN or infinity; write the input file again")
    levels, vectors = np.linalg.eigh(overlap)
    root = (vectors * np.sqrt(np.maximum(levels, 0))[..., None, :]) @ dagger(vectors)
    g_tau = root @ g_tau @ root
    jump = -g_tau[0] - g_tau[-1]
    misses = np.abs(jump @ jump - jump)  # a projector, since dependent orbitals may have been left out
    if (misses > WRONG_OVERLAP).any():
        raise InputError(
            f"with this overlap, G(0) + G(β) misses -1 by {np.nanmax(misses):.2g}; give the input file of this run"
        )
    return g_tau


class _SparseItem(Item):
    """Its mesh is the IR grid's array of frequencies."""

    def samples(self) -> Data:
        return matsubara_samples(self.mesh, self.data)


def _items(g_tau: Array, grid: IRGrid, spins: tuple[str, ...], diagonal: bool) -> dict[Any, Item]:
    """In the order of spin, k and orbital."""
    items: dict[Any, Item] = {}
    for spin, k in np.ndindex(g_tau.shape[1:3]):
        # Spins that differ by round-off alone get one fit, so that no splitting is made up.
        source = 0 if are_equal(g_tau[:, 0, k], g_tau[:, spin, k]) else spin
        values = np.tensordot(grid.from_tau, g_tau[1:-1, source, k], 1)
        parts = {f"{k}_{i}": values[:, i, i] for i in range(values.shape[-1])} if diagonal else {str(k): values}
        items |= {(spins[spin], name): _SparseItem(grid.omega, data, None) for name, data in parts.items()}
    return items


def _counted(
    result: BlockResult, simulation: Simulation, system: System, g_tau: Array
) -> tuple[GreenSpectra, list[str]]:
    """The spectra with their counts, and a message for each count that the items which did not fail get wrong."""
    beta, (n_spins, n_k) = float(simulation.tau[-1]), g_tau.shape[1:3]
    degeneracy = 2 if n_spins == 1 and not system.has_spinors else 1

    def per_cell(counts: Array) -> Array:
        """`counts` has a row of electrons and of total weight for each item."""
        return degeneracy * system.k_weights @ counts.reshape(n_spins, n_k, -1, 2).sum(axis=(0, 2))

    from_tau = -np.einsum("tskii->skit", np.array([g_tau[-1], g_tau[0] + g_tau[-1]])).real
    from_tau = from_tau.reshape(len(result), -1, 2).sum(axis=1)
    found = np.full_like(from_tau, np.nan)
    for index, key in enumerate(result):
        if not isinstance(entry := result.entries[key], Failure):
            found[index] = np.real([occupation(entry.fit.model, beta), entry.fit.model.pole_weights().sum()])
    counts, expected = per_cell(found).tolist(), per_cell(from_tau).tolist()
    spectra = GreenSpectra(
        result=result,
        k_points=system.k_points,
        k_weights=system.k_weights,
        mu=simulation.mu,
        beta=beta,
        electrons=counts[0],
        electrons_from_tau=expected[0],
        total_weight=counts[1],
        total_weight_from_tau=expected[1],
    )
    is_known = np.isfinite(found + from_tau)
    given, wanted = (per_cell(np.where(is_known, each, 0)) for each in (found, from_tau))
    return spectra, [
        f"{name}: the spectrum gives {given[i]:.5g} but G(τ) {wanted[i]:.5g}; check the grid, or the solver's options"
        for i, name in enumerate(("electron count", "total weight"))
        if abs(given[i] - wanted[i]) > COUNT_TOLERANCE * wanted[1]
    ]


def _add_doubts(result: BlockResult, doubts: list[str]) -> None:
    """So that a saved result still warns. Items that shared a fit go on sharing one."""
    doubted: dict[Fit, Fit] = {}
    for _, item in successes(result.outcomes()) if doubts else []:
        item.fit = doubted.setdefault(item.fit, replace(item.fit, doubts=(*item.fit.doubts, *doubts)))


def _write(output: PathLike, job: Job, spectra: GreenSpectra, shape: tuple[int, ...], overwrite: bool) -> None:
    """`shape` counts the spins, k-points and orbitals."""
    mesh, values = job.on_real_axis(spectra.result)

    def diagonals(items: dict[Any, Array]) -> Array:
        rows = [data if data.ndim == 1 else np.einsum("wii->iw", data) for data in items.values()]
        return np.reshape(rows, (*shape, len(mesh)))

    spectrum = {
        "omega": mesh.values(),
        "A": -diagonals(values).imag / np.pi,
        **{f"A_{name}": diagonals(edge).real for name, edge in spectra.result.band_edges().items()},
        **{field.name: getattr(spectra, field.name) for field in fields(spectra) if field.name != "result"},
    }
    g_w = assemble({key: Gf(mesh=mesh, data=data) for key, data in values.items()})
    with edit_archive(output) as file:
        for key, tree in zip(OUTPUT_KEYS, (gf_tree(g_w), spectrum, spectra.result.to_tree()), strict=True):
            put(file, key, tree, overwrite)
    job.say(f"wrote {', '.join(OUTPUT_KEYS)} to {output}")
