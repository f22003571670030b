"""What a self-energy gives on its lattice: A(k, ω), the local spectrum, the Fermi surface and the filling."""

import math
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ..core.arrays import Array, antihermitian_part, trace
from ..core.data import beta_of
from ..errors import InputError, warn
from ..inputs.containers import make_blocks, make_gf
from ..inputs.meshes import MeshBrZone, MeshReFreq
from ..inputs.tight_binding import KPath, KPoints
from ..inputs.triqs import make_product
from ..io.atomic import PathLike, check_free, replacing
from ..uncertainty import with_bands
from ..validation import Window, check_output_size, checked_eta, checked_window
from .fitted import SCALAR, Fitted, Interval, Outcome, checked_points, chosen_beta, propagated, successes, values_of
from .grid import check_grid
from .shells import (
    Channel,
    Shell,
    block_size,
    checked_weights,
    entry_for,
    hamiltonian_of,
    hoppings_of,
    kept_apart,
    local_blocks,
    shells_by_channel,
    spin_of,
    trace_band,
)
from .tables import name_of

# The sums over two halves of a k mesh may differ by this share. The whole sum is then good to a few percent.
COARSE_MESH = 0.25
# Two routes to the local spectrum are compared at these shares of its width as the broadening, on so many points.
# They disagree if this share of the weight lies between their bands, or an orbital differs by as many electrons.
COMPARISON_ETAS = (0.01, 0.06)
COMPARISON_POINTS = 301
DISAGREEMENT = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class LatticeSpectra:
    """What `Result.on_lattice` returns. Energies are counted from `mu`.

    Spectra are shaped like `Result.spectral_function`, with a row and a column for each orbital of the lattice.
    For blocks each answer is a dict, by block or, where several blocks share one lattice, by spin.
    """

    channels: dict[Any, Channel]
    mu: float
    """The chemical potential."""
    beta: float | None
    is_scalar: bool
    library: str | None

    @classmethod
    def of(
        cls, outcomes: Sequence[Outcome], h: Any, mu: float, weights: Any, double_counting: Any, orbitals: Any,
        n_k: Any, library: str | None,
    ) -> "LatticeSpectra":  # fmt: skip
        """From the functions of a result and the arguments of `on_lattice`."""
        if not isinstance(mu, Real) or not np.isfinite(mu):
            raise InputError(f"mu is {reprlib.repr(mu)}; give the chemical potential as a number, and weights by name")
        blocks, channels = local_blocks(outcomes), {}
        first = hamiltonian_of(next(iter(h.values())) if isinstance(h, Mapping) and h else h, n_k)
        size = first[0].hamiltonian.shape[1]
        for name, shells in shells_by_channel(blocks, size, orbitals, double_counting).items():
            points, lattice = hamiltonian_of(entry_for("h", h, name), n_k) if isinstance(h, Mapping) else first
            if points.hamiltonian.shape != first[0].hamiltonian.shape:
                raise InputError(
                    "the Hamiltonians of the blocks differ in shape; give all the same k-points and orbitals"
                )
            channels[name] = Channel(points, lattice, checked_weights(weights, len(points.hamiltonian)), shells)
        one = next(iter(blocks.values()))
        return cls(channels, float(mu), beta_of(one.data), size == 1 and one.part == SCALAR, library)

    def local(self, omega: ArrayLike, eta: float = 0.0) -> Any:
        """The local spectrum, which is the weighted mean of A(k, ω + iη) over k.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 2 + 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> spectra = sigma.on_lattice(np.cos(np.linspace(0, np.pi, 500)), mu=2)
        >>> print(spectra.local([0.0, 2.0], eta=0.01).round(2), round(spectra.filling(), 3))
        [0.   0.32] 0.5
        """
        return self._spectra(self._local_green(omega, eta))

    def spectral_function(self, omega: ArrayLike, eta: float = 0.0) -> Any:
        """A(k, ω + iη), with k along the first axis; on a plane, along the first two.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(sigma.on_lattice([0.0, 3.0]).spectral_function(2.0, eta=0.1).round(2))
        [1.59 0.01]
        """
        return self._spectra(self._green(omega, eta))

    def along(self, path: KPath | None = None, n_k: int = 400) -> "LatticeSpectra":
        """The same on a path, as in `TightBinding.on_path`. An array of Hamiltonians is its own path.

        >>> import numpy as np
        >>> from triqs_prony import TightBinding, solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(sigma.on_lattice(TightBinding({(1,): -0.5, (-1,): -0.5})).along("G X", 2).k[:, 0])
        [0.   0.25 0.5 ]
        """
        if path is None and self._first.lattice is None:
            count = len(self._first.weights)
            listed: dict[str, Any] = {
                "zone": MeshBrZone(((1.0,),), (count,)),
                "distances": np.arange(count, dtype=float),
            }
            return self._on(lambda channel: replace(channel.points, **listed))
        return self._on(lambda channel: hoppings_of(channel).on_path(path, n_k))

    def fermi_surface(
        self, n_k: int = 200, centre: ArrayLike = (0, 0, 0), axes: ArrayLike = ((1, 0, 0), (0, 1, 0))
    ) -> "LatticeSpectra":
        """The same on a plane, as in `TightBinding.on_plane`. Its `spectral_function` at 0 is the Fermi surface.

        >>> import numpy as np
        >>> from triqs_prony import TightBinding, solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> plane = sigma.on_lattice(TightBinding({(1,): -0.5, (-1,): -0.5})).fermi_surface(50)
        >>> print(plane.spectral_function(0.0, eta=0.1).shape)
        (50, 50)
        """
        return self._on(lambda channel: hoppings_of(channel).on_plane(n_k, centre, axes))

    @property
    def k(self) -> Array | None:
        """The k-points in reciprocal lattice vectors, shape (n_k, 3); None if H was an array."""
        return self.points.k

    def occupations(self, beta: float | None = None) -> Any:
        """The electrons in each orbital. `beta` is needed only if Σ was not on Matsubara frequencies.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(sigma.on_lattice([np.diag([0.0, -3.0])], orbitals=[0]).occupations().round(3))
        [0.5 1. ]
        """
        return self._shaped({name: each[0] if self.is_scalar else each for name, each in self.electrons(beta).items()})

    def filling(self, beta: float | None = None) -> float:
        """The electrons in all orbitals of all blocks. A Σ without blocks stands for one spin.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(round(sigma.on_lattice([0.0], mu=3).filling(), 3))
        0.8
        """
        return float(sum(each.sum() for each in self.electrons(beta).values()))

    def with_filling(self, filling: float, beta: float | None = None) -> "LatticeSpectra":
        """The same at the chemical potential that gives this `filling`. Σ stays as it is.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(round(sigma.on_lattice([0.0]).with_filling(0.8).mu, 3))
        3.0
        """
        states = sum(channel.size for channel in self.channels.values())
        if not isinstance(filling, Real) or not 0 < filling < states:
            raise InputError(
                f"the filling is {filling!r}; give a number between 0 and the {states} states of all blocks"
            )

        def excess(mu: float) -> float:
            return replace(self, mu=mu).filling(beta) - filling

        low, high = self._extent(0.0)
        while excess(low) > 0 or excess(high) < 0:
            low, high = 2 * low - high, 2 * high - low
        return replace(self, mu=brentq(excess, low, high, xtol=1e-8 * (high - low)))

    def add(self, sigma: Any, orbitals: Any, double_counting: Any = 0.0) -> "LatticeSpectra":
        """With the self-energy of another correlated shell. The arguments are those of `Result.on_lattice`.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> dimer = sigma.on_lattice([[[0.0, 1.0], [1.0, 0.0]]], orbitals=[0]).add(sigma, orbitals=[1])
        >>> print(dimer.occupations().round(3))
        [0.5 0.5]
        """
        more = shells_by_channel(local_blocks(list(sigma.outcomes())), self._first.size, orbitals, double_counting)
        channels = {}
        for name, channel in self.channels.items():
            own = (
                more.get(None)
                or more.get(name)
                or entry_for("the added Σ", {spin_of(key): more[key] for key in more}, spin_of(name))
            )
            channels[name] = replace(channel, shells=kept_apart(channel.shells + own))
        return replace(self, channels=channels)

    @property
    def band(self) -> "LatticeBand | None":
        """The intervals that follow from the band of Σ, or None if that has none."""
        return LatticeBand(self) if any(shell.sigma.band for shell in self._shells) else None

    def compare(self, green: Any) -> float:
        """Hold the local spectrum against the continued G of the same run, and warn if their bands do not meet.

        :returns: the largest share of a block's weight by which the two differ beyond their error bands.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> green = solve_arrays(omega, 1 / (1j * omega - 4 / (1j * omega)), solver="molecule")
        >>> print(round(sigma.on_lattice([0.0]).compare(green), 3))
        0.0
        """
        omega, direct = self.default_grid(n_w=COMPARISON_POINTS)[0].values(), self.matching(green)
        names, ones, band = list(direct), with_bands(list(direct.values())), LatticeBand(self.with_bands())
        etas = np.ptp(omega) * np.array(COMPARISON_ETAS)
        ours = band.propagate(lambda one: np.array([list(map(one.of_shells(omega, eta).get, names)) for eta in etas]))
        theirs = np.array([[trace_band(one, omega, eta) for one in ones] for eta in etas])
        value, lower, upper = np.moveaxis(theirs, 2, 0)
        between = np.maximum(np.maximum(ours.lower - upper, lower - ours.upper), 0) / value.sum(axis=2, keepdims=True)
        worst = np.unravel_index(between.sum(axis=2).argmax(), between.shape[:2])
        if (share := float(between[worst].sum())) > DISAGREEMENT:
            where = "" if names[worst[1]] is None else f" in block {names[worst[1]]!r}"
            found = (
                f"by {share:.0%} of the weight{where} beyond their errors, "
                f"most near ω = {omega[between[worst].argmax()]:.3g}"
            )
        else:
            found = self._other_filling(direct)
        if found:
            warn(
                f"the two routes to the local spectrum disagree: they differ {found}; check mu, the double counting, "
                "the Hamiltonian, and that the run has converged"
            )
        return share

    def _other_filling(self, direct: dict[Any, Fitted]) -> str:
        """A small error of μ hides within the bands, but not in the number of electrons."""
        if self.beta is None:
            return ""
        electrons = self.electrons()
        for channel, shell in ((name, shell) for name, each in self.channels.items() for shell in each.shells):
            if shell.name in direct:
                ours, theirs = (
                    electrons[channel][shell.orbitals[0]],
                    values_of(direct[shell.name], self.beta)["occupation"],
                )
                if np.abs(ours - theirs).max() > DISAGREEMENT:
                    return f"in their electrons, {ours.sum():.3f} from Σ and {np.sum(theirs):.3f} from G"
        return ""

    def default_grid(
        self, window: Window | None = None, n_w: int | None = None, eta: float | None = None
    ) -> tuple[MeshReFreq, float]:
        """The mesh and the broadening of pictures and output. By default these hold all bands, with η one step.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> sigma.on_lattice([0.0]).default_grid(window=(-3, 3), n_w=13)
        (MeshReFreq(w_min=-3.0, w_max=3.0, n_w=13), 0.5)
        """
        check_grid(window, n_w, eta)
        mesh = MeshReFreq(*(self._extent(self.mu) if window is None else checked_window(window)), n_w or 1001)
        return mesh, (mesh.w_max - mesh.w_min) / (len(mesh) - 1) if eta is None else eta

    def to_gf(self, *, window: Window | None = None, n_w: int | None = None, eta: float | None = None) -> Any:
        """The local G(ω); on a path G(k, ω), whose k mesh only numbers the points; and on a plane G(k) at ω = 0.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(sigma.on_lattice([0.0]).to_gf(window=(-2, 2), n_w=3, eta=0.1).data.imag.round(2))
        [-5.   -0.02 -5.  ]
        """
        (mesh, eta), zone = self.default_grid(window, n_w, eta), self.points.zone
        meshes: Any
        if self.points.places is not None:
            meshes, values = (
                zone,
                {name: each.reshape(-1, *each.shape[2:]) for name, each in self._green(0.0, eta).items()},
            )
        elif self.points.distances is not None:
            meshes, values = make_product([zone, mesh], self.library), self._green(mesh.values(), eta)
        else:
            meshes, values = mesh, self._local_green(mesh.values(), eta)
        blocks = {
            name: make_gf(meshes, each[..., 0, 0] if self.is_scalar else each, self.library)
            for name, each in values.items()
        }
        return blocks[None] if None in blocks else make_blocks(blocks, self.library)

    def write_text(
        self, path: PathLike, *, window: Window | None = None, n_w: int | None = None, eta: float | None = None,
        overwrite: bool = False,
    ) -> None:  # fmt: skip
        """Write what `plot` draws as columns: k and ω, A in total and by orbital, and any band on the total.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> sigma.on_lattice([0.0]).write_text("local.dat")
        >>> print(np.genfromtxt("local.dat", names=True).dtype.names)
        ('omega', 'A', 'A_0')
        """
        check_free(path, overwrite)
        (mesh, eta), points = self.default_grid(window, n_w, eta), self.points
        omega = np.zeros(1) if points.places is not None else mesh.values()
        columns, spectra = (
            {"omega": np.tile(omega, len(self._first.weights) if self.is_cut else 1)},
            self.by_orbital(omega, eta),
        )
        if self.is_cut:
            where = {} if points.distances is None else {"distance": points.distances}
            where |= {} if points.k is None else dict(zip(("k1", "k2", "k3"), points.k.T, strict=True))
            columns = {name: np.repeat(each, len(omega)) for name, each in where.items()} | columns
        columns["A"] = np.ravel(sum(each.sum(axis=-1) for each in spectra.values()))
        for name, each in spectra.items():
            prefix = "A_" + ("" if name is None else re.sub(r"\s", "_", name_of(name)) + "_")
            columns |= {f"{prefix}{index}": each[..., index].ravel() for index in range(each.shape[-1])}
        if self.band and not self.is_cut:
            _, columns["A_lower"], columns["A_upper"] = np.array(self.band.total(omega, eta))
        with replacing(path) as draft:
            np.savetxt(draft, np.column_stack(list(columns.values())), "%.8g", header=" ".join(columns))

    def plot(self, ax: Any = None, **keywords: Any) -> Any:
        """Draw the local spectrum, or on a path A(k, ω), or on a plane the Fermi surface; see `plot_lattice`.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> sigma.on_lattice([0.0]).plot(eta=0.1).savefig("local.png")
        """
        from ..plotting.lattice import plot_lattice

        return plot_lattice(self, ax, **keywords)

    @property
    def points(self) -> KPoints:
        return self._first.points

    @property
    def is_cut(self) -> bool:
        """Whether the k-points are a path or a plane, and so do not fill the zone."""
        return self.points.distances is not None or self.points.places is not None

    def by_orbital(self, omega: ArrayLike, eta: float) -> dict[Any, Array]:
        """The diagonal of A for each channel: at each point of a cut, and else the local one."""
        green = (self._green if self.is_cut else self._local_green)(omega, eta, diagonal=True)
        return {name: -each.imag / np.pi for name, each in green.items()}

    def of_shells(self, omega: Array, eta: float) -> dict[Any, Array]:
        """The trace of the local spectrum over the orbitals of each block of Σ."""
        spectra = self.by_orbital(omega, eta)
        pairs = ((name, shell) for name, channel in self.channels.items() for shell in channel.shells)
        return {shell.name: spectra[name][:, shell.orbitals[0]].sum(axis=1) for name, shell in pairs}

    def matching(self, green: Any) -> dict[Any, Fitted]:
        """The blocks of a continued G, checked against those of Σ."""
        if not hasattr(green, "outcomes") or green.settings.self_energy:
            raise InputError("that is no continued Green's function; give the result of solve(G)")
        blocks = {place[0][1] if place else None: one for place, one in successes(green.outcomes())}
        sizes = {shell.name: len(shell.double_counting) for shell in self._shells}
        if not blocks or any(sizes.get(name) != block_size(one) for name, one in blocks.items()):
            raise InputError(
                f"G has the blocks {list(blocks)} and Σ {list(sizes)}, or their sizes differ; give those of one run"
            )
        return blocks

    def with_bands(self) -> "LatticeSpectra":
        """With a band for each Σ that lacks one."""
        banded = dict(zip(self._shells, with_bands([shell.sigma for shell in self._shells]), strict=True))
        return self._with_shells(lambda shell: replace(shell, sigma=banded[shell]))

    @property
    def _first(self) -> Channel:
        return next(iter(self.channels.values()))

    @property
    def _shells(self) -> list[Shell]:
        return [shell for channel in self.channels.values() for shell in channel.shells]

    def _with_shells(self, change: Callable[[Shell], Shell]) -> "LatticeSpectra":
        channels = {name: replace(each, shells=tuple(map(change, each.shells))) for name, each in self.channels.items()}
        for name, channel in channels.items():  # these do not depend on the member, and take long to find
            vars(channel).update(distinct=self.channels[name].distinct, extent=self.channels[name].extent)
        return replace(self, channels=channels)

    def _on(self, points_of: Callable[[Channel], KPoints]) -> "LatticeSpectra":
        channels = {}
        known: dict[KPoints, KPoints] = {}
        for name, channel in self.channels.items():
            points = known[channel.points] = known.get(channel.points) or points_of(channel)
            channels[name] = replace(channel, points=points, weights=checked_weights(None, len(points.hamiltonian)))
        return replace(self, channels=channels)

    def _extent(self, mu: float) -> tuple[float, float]:
        ends = np.array([channel.extent for channel in self.channels.values()]) - mu
        margin = np.ptp(ends) / 20 or self._first.reach
        return float(ends.min() - margin), float(ends.max() + margin)

    def _each(self, function: Callable[[Channel], Array]) -> dict[Any, Array]:
        """Channels that are equal, as the spins of a paramagnet, are computed once."""
        known: dict[Any, Array] = {}
        found = {}
        for name, channel in self.channels.items():
            shells = (
                (s.model, repr(s.sigma.part), s.orbitals.tobytes(), s.double_counting.tobytes()) for s in channel.shells
            )
            key = (channel.points, *shells)
            with np.errstate(divide="ignore", invalid="ignore"):  # a sharp level may lie on a frequency
                found[name] = known[key] = known[key].copy() if key in known else function(channel)
        return found

    def _line(self, omega: ArrayLike, eta: float) -> Array:
        z = checked_points("omega", omega, real=True) + 1j * checked_eta(eta)
        if not eta and not any(shell.model.poles.imag.any() for shell in self._shells):
            warn(
                "broadening: Σ has no lifetime, so the bands are sharp and do not show at eta = 0; give a positive eta"
            )
        return z

    def _green(self, omega: ArrayLike, eta: float, diagonal: bool = False) -> dict[Any, Array]:
        z, size, places = self._line(omega, eta), self._first.size, self.points.places
        shape = (len(self._first.weights), z.size, *(size,) * (2 - diagonal))
        check_output_size(z.size, math.prod(shape) // (z.size or 1) * len(self.channels))

        def at_each_k(channel: Channel) -> Array:
            values = np.empty(shape, complex)
            for part, green in channel.green(z.ravel(), self.mu, channel.points.hamiltonian):
                values[part] = np.einsum("iikw->kwi" if diagonal else "ijkw->kwij", green)
            return values.reshape(*(shape[:1] if places is None else places.shape[:2]), *z.shape, *shape[2:])

        return self._each(at_each_k)

    def _local_green(self, omega: ArrayLike, eta: float, diagonal: bool = False) -> dict[Any, Array]:
        self._check_whole_zone()
        z = self._line(omega, eta)
        check_output_size(z.size, self._first.size**2)
        halves = self._each(lambda channel: channel.halves(z.ravel(), self.mu))
        even, odd = trace(sum(halves.values())).imag  # type: ignore[arg-type]
        if self._first.distinct[1].any(axis=1).all() and np.nansum(np.abs(even - odd)) > COARSE_MESH * np.nansum(
            np.abs(even + odd)
        ):
            warn(
                "the k mesh is too coarse: the local spectrum has ripples from single k-points; "
                "raise n_k (--n-k) or eta"
            )
        green = {name: each.sum(axis=0).reshape(*z.shape, *each.shape[2:]) for name, each in halves.items()}
        return {name: np.einsum("...ii->...i", each) for name, each in green.items()} if diagonal else green

    def electrons(self, beta: float | None = None) -> dict[Any, Array]:
        """The occupations as an array for each channel."""
        self._check_whole_zone()
        if (chosen := chosen_beta(beta, self._shells[0].sigma)) is None:
            raise InputError(
                "β is unknown, as Σ was not on Matsubara frequencies; give beta, or inf for zero temperature"
            )
        return self._each(lambda channel: channel.occupations(self.mu, chosen))

    def _check_whole_zone(self) -> None:
        if self.is_cut:
            raise InputError(
                "a path or a plane does not fill the zone; ask the result of on_lattice itself for sums over k"
            )

    def _spectra(self, green: dict[Any, Array]) -> Any:
        spectra = {name: -antihermitian_part(each) / np.pi for name, each in green.items()}
        return self._shaped(
            {name: each[..., 0, 0].real[()] if self.is_scalar else each for name, each in spectra.items()}
        )

    def _shaped(self, found: dict[Any, Any]) -> Any:
        return found.get(None, found)

    def __repr__(self) -> str:
        return (
            f"<LatticeSpectra of {self._first.size} orbitals at {len(self._first.weights)} k-points, "
            f"mu = {self.mu:.6g}>"
        )


@dataclass(frozen=True)
class LatticeBand:
    """Intervals for a lattice, from the members of the band of Σ. The chemical potential is held fixed."""

    spectra: LatticeSpectra

    def propagate(self, function: Callable[[LatticeSpectra], Any]) -> Any:
        """As `Uncertainty.propagate`, for a function of the `LatticeSpectra` that one member gives.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> band = sigma.uncertainty(members=20)
        >>> print(np.round(sigma.on_lattice([0.0]).band.propagate(lambda member: member.with_filling(0.8).mu), 3))
        [3. 3. 3.]
        """
        return propagated(
            lambda drawn: function(self.spectra._with_shells(lambda shell: replace(shell, model=drawn(shell.sigma)))),
            [shell.sigma for shell in self.spectra._shells],
        )

    def local(self, omega: ArrayLike, eta: float = 0.0) -> Any:
        """An `Interval` on the local spectrum.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> band = sigma.uncertainty(members=20)
        >>> print(np.round(sigma.on_lattice([0.0]).band.local(2.0, eta=0.1), 2))
        [1.59 1.59 1.59]
        """
        return self.propagate(lambda member: member.local(omega, eta))

    def occupations(self, beta: float | None = None) -> Any:
        """An `Interval` on the electrons in each orbital.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> band = sigma.uncertainty(members=20)
        >>> print(np.round(sigma.on_lattice([0.0]).band.occupations(), 3))
        [0.5 0.5 0.5]
        """
        return self.propagate(lambda member: member.occupations(beta))

    def filling(self, beta: float | None = None) -> Interval:
        """An `Interval` on the number of electrons.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> band = sigma.uncertainty(members=20)
        >>> print(np.round(sigma.on_lattice([0.0]).band.filling(), 3))
        [0.5 0.5 0.5]
        """
        return self.propagate(lambda member: member.filling(beta))

    def total(self, omega: Array, eta: float) -> Interval:
        """An `Interval` on the local spectrum of all orbitals and blocks together."""
        return self.propagate(lambda member: sum(each.sum(axis=-1) for each in member.by_orbital(omega, eta).values()))
