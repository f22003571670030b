"""The steps that all workflows share: check the options, fit, report, and evaluate on one grid."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..api import solve_many
from ..errors import InputError, SolverError, warn
from ..gf.containers import Gf
from ..gf.item import Item, are_equal, mean_moments
from ..gf.meshes import MeshReFreq
from ..numerics.core.arrays import Array
from ..numerics.core.data import Data
from ..parallel.ranks import Communicator, is_root, together
from ..parallel.tasks import check_parallel
from ..records.grid import Grid
from ..records.settings import Settings
from ..results.blocks import BlockResult
from ..results.real_axis import check_grid
from ..results.report.compose import grid_line
from ..results.report.excuse import report_or_excuse
from ..solvers import get_solver
from ..validation import Window, checked_count


class Job:
    """The user's options for one workflow, checked before anything is read."""

    def __init__(
        self,
        window: Window | None,
        n_w: int | None,
        eta: float | None,
        verbose: bool,
        is_self_energy: bool,
        *,
        uncertainty: bool = False,
        seed: int = 0,
        workers: int = 1,
        comm: Communicator | None = None,
        **keywords: Any,
    ) -> None:
        check_parallel(workers, comm)
        check_grid(window, n_w, eta)
        for name in ("error", "self_energy", "moments"):
            if name in keywords:
                raise InputError(f"a workflow takes {name} from its files; leave it out, or use solve")
        self.settings = Settings(self_energy=is_self_energy, **keywords)
        together(comm, lambda: get_solver(self.settings.solver))
        self.grid, self.verbose, self.workers, self.comm = (window, n_w, eta), verbose, workers, comm
        self.uncertainty, self.seed = uncertainty, checked_count("seed", seed, 0)
        self._chosen_grid: tuple[MeshReFreq, float] | None = None

    def say(self, text: str) -> None:
        if self.verbose and is_root(self.comm):
            with suppress(OSError, ValueError):  # a closed output, or one that lacks ω, must not cost the result
                print(text, flush=True)

    def solve(self, items: Mapping[Any, Data | Item], width: int, scalar: bool = False) -> BlockResult:
        """`width` is the number of values that the output holds at each frequency."""
        check_grid(*self.grid, width=width)
        result = solve_many(items, self.settings, scalar=scalar, workers=self.workers, comm=self.comm)
        if self.uncertainty:
            self._add_band(result)
        if self.verbose:
            self.say(report_or_excuse(result, with_warnings=False))
        return result

    def solve_blocks(self, blocks: Mapping[Any, Gf], moments: Mapping[Any, Any] | None = None) -> BlockResult:
        """Equal blocks are continued once, so that they stay equal. Their `moments` are averaged, as their data was."""
        groups: dict[Any, list[Any]] = {}
        for key, gf in blocks.items():
            equal = (one for one in groups if blocks[one].mesh == gf.mesh and are_equal(blocks[one].data, gf.data))
            groups.setdefault(next(equal, key), []).append(key)
        items: dict[Any, Item] = {}
        for first, keys in groups.items():
            known = mean_moments([moments[key] for key in keys if moments and key in moments])
            items |= dict.fromkeys(keys, Item(blocks[first].mesh, blocks[first].data, moments=known))
        return self.solve({key: items[key] for key in blocks}, sum(gf.data[0].size for gf in blocks.values()))

    def on_real_axis(self, result: BlockResult) -> tuple[MeshReFreq, dict[Any, Array]]:
        """The one mesh of all items, and their values on it; NaN for any that failed."""
        mesh, eta = self._grid_of(result)
        self.say(grid_line(mesh, eta))
        return mesh, result.values_on(mesh.values(), eta)

    def _add_band(self, result: BlockResult) -> None:
        try:
            result.uncertainty(*self._grid_of(result), seed=self.seed, workers=self.workers, comm=self.comm)
        except SolverError as problem:  # the fit itself is still worth writing
            if is_root(self.comm):
                warn(str(problem))

    def _grid_of(self, result: BlockResult) -> tuple[MeshReFreq, float]:
        """It is chosen once, for the band and the output alike."""
        if self._chosen_grid is None:
            window, n_w, eta = self.grid
            if window is None and self.settings.self_energy:
                window = _window_for_bands(result, eta)
            self._chosen_grid = mesh, eta = result.default_grid(window, n_w, eta)
            result.written_grid = Grid(mesh.values(), eta, has_given_window=self.grid[0] is not None)
        return self._chosen_grid


def _window_for_bands(result: BlockResult, eta: float | None) -> tuple[float, float]:
    """Σ pushes the spectrum of G beyond its own, by up to the root of its weight; this leaves twice that."""
    mesh, _ = result.default_grid(eta=eta)
    weight = max(abs(diagnostics["total_weight"]) for diagnostics in result.diagnostics.values())
    reach = max(-mesh.w_min, mesh.w_max) + 2 * weight**0.5
    if not weight:  # the size of a static Σ is then the only hint at the scale of the bands
        reach = max(reach, *(2 * float(np.abs(result[key].constant).max()) for key in result.diagnostics))
    return -reach, reach
