"""Continue the self-energy of a solid_dmft run, for its band plotter."""

import io
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ..core.arrays import Array
from ..errors import InputError, warn
from ..inputs.containers import BlockGf, Gf, Source, assemble
from ..inputs.item import mean_moments
from ..inputs.meshes import RealMesh
from ..inputs.splitting import moments_of
from ..io.archive import check_writable, holds_archive, open_archive, store_at_end
from ..io.atomic import PathLike, as_path
from ..io.gf_reader import gf_from_group, is_stored_gf
from ..io.gf_writer import gf_tree
from ..io.tree import read_tree
from ..parallel import is_root, on_root, resumable, together
from ..results.many import BlockResult
from ..settings import WorkflowKeywords
from ..validation import Window, checked_count
from ..version import RESULT_ENDING
from .job import Job

if TYPE_CHECKING:
    from typing_extensions import Unpack


# Find and read the Matsubara self-energies of a solid_dmft archive.

RESULTS = "DMFT_results"
LAST = "last_iter"
_SIGMA_KEY = re.compile(r"Sigma_(?:freq|iw)_(\d+)")  # the second is the name before solid_dmft 3
# The attribute of our Sigma_Refreq_N that lists the iterations it came from. It goes when another program replaces Σ.
ORIGIN = "triqs_prony_iterations"
# What the band plotter reads beside Σ: from the top of the archive, and from the group of the iteration.
_PLOTTER_READS = ("dft_input", "dft_symmcorr_input", "DMFT_input")
_PLOTTER_READS_OF_ITERATION = ("DC_pot", "chemical_potential_post")


@dataclass(frozen=True, eq=False)
class StoredSigma:
    shells: dict[int, BlockGf]
    """Σ(iω) of each inequivalent shell, averaged over `groups`."""
    groups: tuple[str, ...]
    """The iterations that were read, ascending. The last one gets the output."""
    iterations: tuple[int, ...]
    """Their numbers."""
    keys: dict[int, str]
    """That of each shell's Σ in the last of them."""
    moments: dict[tuple[int, str], Array | None]
    """Those of Σ by shell and block, where every one of these iterations holds them."""
    notes: tuple[str, ...]
    """Why moments that are stored cannot be used."""
    plotter_inputs: dict[str, h5py.HLObject]
    """Copies, by key, of all else that the band plotter reads. Empty unless they were asked for."""
    maxent_shells: tuple[int, ...]
    """The shells for which that last iteration holds `Sigma_maxent_N`."""


def read_sigma(
    path: PathLike, iteration: int | None = None, average: int = 1, with_inputs: bool = False
) -> StoredSigma:
    checked_count("average", average)
    with open_archive(path) as file:
        results = file.get(RESULTS)
        if not isinstance(results, h5py.Group):
            raise InputError(f"{path} has no group {RESULTS}; give the archive in solid_dmft's job folder")
        chosen = _chosen_groups(results, iteration, average)
        groups = tuple(chosen.values())
        iterations = [_read_shells(results[name]) for name in groups]
        maxent = tuple(shell for shell in iterations[-1] if f"Sigma_maxent_{shell}" in results[groups[-1]])
        if any(_structure(shells) != _structure(iterations[-1]) for shells in iterations):
            raise InputError(f"{', '.join(groups)} differ in their blocks or frequencies; average fewer iterations")
        shells = {shell: _mean([each[shell] for each in iterations]) for shell in iterations[-1]}
        moments, notes = _read_moments(file, groups, shells)
        inputs = _plotter_inputs(file, groups[-1]) if with_inputs else {}
        keys = {shell: f"{RESULTS}/{groups[-1]}/{name}" for shell, name in _sigma_keys(results[groups[-1]]).items()}
    return StoredSigma(shells, groups, tuple(chosen), keys, moments, notes, inputs, maxent)


def stale_results(path: PathLike) -> tuple[dict[str, int], int]:
    """Our keys in `last_iter` that solid_dmft has gone past, each with its iteration, and the present iteration."""
    with open_archive(path) as file:
        last, count = file[RESULTS].get(LAST, {}), _last_number(file[RESULTS])
        origins = {name: last[name].attrs.get(ORIGIN) for name in last if name.startswith("Sigma_Refreq_")}
    return {name: int(each[-1]) for name, each in origins.items() if each is not None and each[-1] != count}, count


def holds_a_run(path: PathLike) -> bool:
    if not holds_archive(path):
        return False
    with open_archive(path) as file:
        return isinstance(results := file.get(RESULTS), h5py.Group) and bool(_iteration_groups(results))


def _iteration_groups(results: h5py.Group) -> list[str]:
    return [name for name in results if re.fullmatch(rf"it_\d+|{LAST}", name) and _sigma_keys(results[name])]


def _last_number(results: h5py.Group) -> int:
    if "iteration_count" in results:
        return int(results["iteration_count"][()])
    return max((int(name[3:]) for name in _iteration_groups(results) if name != LAST), default=0) + 1


def _chosen_groups(results: h5py.Group, iteration: int | None, average: int) -> dict[int, str]:
    """Only every few iterations has a group of its own, and the last may be in `last_iter` alone."""
    names, count = _iteration_groups(results), _last_number(results)
    stored = {int(name[3:]): name for name in names if name != LAST}
    if LAST in names and (iteration is None or count not in stored):
        stored[count] = LAST
    if not stored:
        raise InputError(f"no iteration in {RESULTS} holds Sigma_freq_0; let solid_dmft finish an iteration first")
    numbers = sorted(stored)
    listed = ", ".join(map(str, numbers))
    if iteration is None:
        iteration = count if LAST in names else numbers[-1]
    if checked_count("iteration", iteration, 0) not in stored:
        raise InputError(f"iteration {iteration} is not stored; choose among {listed}")
    earlier = numbers[: numbers.index(iteration) + 1]
    if average > len(earlier):
        raise InputError(f"cannot average {average} iterations up to {iteration}: stored are {listed}; average fewer")
    return {number: stored[number] for number in earlier[-average:]}


def _sigma_keys(group: h5py.Group) -> dict[int, str]:
    matches = (_SIGMA_KEY.fullmatch(name) for name in sorted(group, reverse=True))  # so that the newer name wins
    return dict(sorted({int(match[1]): match[0] for match in matches if match}.items()))


def _read_shells(group: h5py.Group) -> dict[int, BlockGf]:
    shells = {}
    for shell, key in _sigma_keys(group).items():
        sigma = gf_from_group(group[key]) if is_stored_gf(group[key]) else None
        if not isinstance(sigma, BlockGf):
            raise InputError(f"{group.name}/{key} is not a BlockGf; give an archive that solid_dmft wrote")
        if isinstance(sigma.mesh, RealMesh):
            raise InputError(
                f"{group.name}/{key} is on the real axis already; solid_dmft's band plotter reads it as it is"
            )
        shells[shell] = sigma
    return shells


def _read_moments(
    file: h5py.File, groups: tuple[str, ...], shells: dict[int, BlockGf]
) -> tuple[dict[tuple[int, str], Array | None], tuple[str, ...]]:
    """A shell that solid_dmft copied with its spins exchanged holds the moments of the original, not exchanged."""
    copies = read_tree(file["DMFT_input/afm_mapping"]) if "DMFT_input/afm_mapping" in file else []
    flipped = {
        shell: int(source) for shell, (is_copy, source, is_flipped) in enumerate(copies) if is_copy and is_flipped
    }
    moments, notes = {}, []
    for shell, sigma in shells.items():
        nodes = [file.get(f"{RESULTS}/{group}/Sigma_moments_{flipped.get(shell, shell)}") for group in groups]
        if any(node is None for node in nodes):
            continue
        stored = [read_tree(node) for node in nodes]
        for name, gf in sigma:
            block = _other_spin(name) if shell in flipped else name
            try:
                moments[shell, name] = mean_moments([moments_of(each[block], gf.target_shape)[0] for each in stored])
            except (InputError, LookupError, TypeError):
                notes.append(f"unusable moments: {nodes[-1].name} does not fit the block {name}, and is left out there")
    return moments, tuple(notes)


def _other_spin(block: str) -> str:
    return block.replace("up", "down") if "up" in block else block.replace("down", "up")


def _plotter_inputs(file: h5py.File, group: str) -> dict[str, h5py.HLObject]:
    """They are kept in memory, so that they belong to the Σ that was read even if the run goes on."""
    keys = [*_PLOTTER_READS, *(f"{RESULTS}/{group}/{name}" for name in _PLOTTER_READS_OF_ITERATION)]
    memory = h5py.File(io.BytesIO(), "w")
    for key in filter(file.__contains__, keys):
        memory.copy(file[key], key)
    return {key: memory[key] for key in keys if key in memory}


def _structure(shells: dict[int, BlockGf]) -> list[object]:
    return [(shell, name, gf.mesh, gf.data.shape) for shell, sigma in shells.items() for name, gf in sigma]


def _mean(sigmas: list[BlockGf]) -> BlockGf:
    blocks = [Gf(mesh=gf.mesh, data=np.mean([each[name].data for each in sigmas], axis=0)) for name, gf in sigmas[0]]
    return BlockGf(name_list=sigmas[0].indices, block_list=blocks)


# The workflow.


def continue_solid_dmft(
    archive: PathLike,
    output: PathLike | None = None,
    *,
    iteration: int | None = None,
    average: int = 1,
    window: Window | None = None,
    n_w: int | None = None,
    eta: float | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **keywords: "Unpack[WorkflowKeywords]",
) -> dict[int, BlockResult]:
    """Continue ``Sigma_freq_N`` of every shell, and store ``Sigma_Refreq_N`` beside it. Nothing else is changed.

    The fit uses ``Sigma_moments_N`` where the archive holds it. With an `output` or a band, the result is stored too,
    as ``Sigma_Refreq_N_result``.

    :param output: another archive to write to. It also gets all else that solid_dmft's band plotter reads.
    :param iteration: the one to read and write; by default ``last_iter``.
    :param average: take the mean of so many stored iterations, ending with that one.
    :param window: with `n_w` and `eta`, the real-frequency grid of all shells, as in `Result.to_gf`.
    :param overwrite: replace an existing ``Sigma_Refreq_N``.
    :param verbose: print what was read, found and written.
    :param keywords: those of `solve`, except `error`, `self_energy` and `moments`. With ``uncertainty=True`` the
        result and the output get a 90% band, which is drawn with `seed`.
    :returns: the result of each shell, by its number N.

    >>> from triqs_prony.workflows import continue_solid_dmft
    >>> shells = continue_solid_dmft("svo.h5", window=(-10, 10), solver="molecule")
    >>> print(sorted(shells), sorted(shells[0]))
    [0, 1] ['down_0', 'up_0', 'up_1']
    """
    job = Job(window, n_w, eta, verbose, is_self_energy=True, **keywords)
    target = archive if output is None else as_path(output)
    in_place = os.path.realpath(target) == os.path.realpath(as_path(archive))
    stored = together(job.comm, lambda: read_sigma(archive, iteration, average, is_root(job.comm) and not in_place))
    keys = {shell: f"{RESULTS}/{stored.groups[-1]}/Sigma_Refreq_{shell}" for shell in stored.shells}

    def check() -> list[int]:
        """It gives the shells whose result is to be stored. One that is there must not outlast its Σ."""
        _warn_of_stale(archive, is_replaced=overwrite and in_place and stored.groups[-1] == LAST)
        for note in stored.notes:
            warn(note)
        if not in_place and holds_a_run(target):
            raise InputError(f"the output {target} holds a run of its own; give a new file, or continue that one")
        with open_archive(archive) as file:
            saved = [shell for shell in keys if job.uncertainty or not in_place or keys[shell] + RESULT_ENDING in file]
        results = (keys[shell] + RESULT_ENDING for shell in saved)
        check_writable(target, [*keys.values(), *results, *stored.plotter_inputs], overwrite)
        return saved

    saved = on_root(job.comm, check)
    job.say(f"read {'the mean of ' * (average > 1)}{', '.join(stored.groups)} from {archive}")
    if stored.moments:
        names = dict.fromkeys(f"Sigma_moments_{shell}" for shell, _ in stored.moments)
        job.say(f"read the moments of Σ from {', '.join(names)}")
    blocks = {(shell, name): gf for shell, sigma in stored.shells.items() for name, gf in sigma}
    with resumable(target, job.comm, job.say):
        result = job.solve_blocks(blocks, stored.moments)

        def write() -> None:
            mesh, values = job.on_real_axis(result)
            shells = _by_shell(result, stored, archive)
            trees: dict[str, Any] = {}
            for shell, sigma in stored.shells.items():
                sigma_w = {
                    name: Gf(mesh=mesh, data=values[shell, name].reshape(-1, *gf.target_shape)) for name, gf in sigma
                }
                trees[keys[shell]] = gf_tree(assemble(sigma_w))
                trees[keys[shell]].notes[ORIGIN] = stored.iterations
                if shell in saved:
                    trees[keys[shell] + RESULT_ENDING] = shells[shell].to_tree()
            store_at_end(target, trees | stored.plotter_inputs, overwrite)
            job.say(f"wrote {', '.join(trees)} to {target}, from iteration {stored.iterations[-1]}")
            if in_place:
                _warn_of_maxent(stored)
            if in_place and stored.groups[-1] == LAST:
                with suppress(InputError):  # a running job may have the archive open by now
                    _warn_of_stale(archive, is_replaced=False)  # it may have finished an iteration during the fit

        on_root(job.comm, write)
        return _by_shell(result, stored, archive)


def _warn_of_stale(archive: PathLike, is_replaced: bool) -> None:
    origins, count = stale_results(archive)
    if origins:
        remedy = "it is being replaced" if is_replaced else f"continue {LAST} again with --force (overwrite=True)"
        warn(
            f"stale result: {', '.join(origins)} in {RESULTS}/{LAST} came from iteration {min(origins.values())}, but "
            f"solid_dmft's band plotter pairs it with the chemical potential of iteration {count}; {remedy}"
        )


def _by_shell(result: BlockResult, stored: StoredSigma, archive: PathLike) -> dict[int, BlockResult]:
    shells = {}
    for shell, sigma in stored.shells.items():
        entries = {name: result.entries[shell, name] for name in sigma.indices}
        shapes = {name: result.target_shapes[shell, name] for name in sigma.indices}
        shells[shell] = own = BlockResult(entries, result.settings, shapes)
        own.written_grid, own.source = result.written_grid, Source.of(archive, stored.keys[shell])
    return shells


def _warn_of_maxent(stored: StoredSigma) -> None:
    if stored.maxent_shells:
        names = ", ".join(f"Sigma_maxent_{shell}" for shell in stored.maxent_shells)
        warn(
            f"older result: solid_dmft's band plotter will read {names} in {RESULTS}/{stored.groups[-1]}, "
            "not the new Sigma_Refreq; delete or rename that to plot this continuation"
        )
