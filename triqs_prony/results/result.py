"""The result of one function, and what it shares with those of blocks and of a k mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.causal import PRECISION
from ..core.data import Statistic, beta_of
from ..core.model import PoleModel, broadened_structure_factor
from ..core.quasiparticles import Quasiparticle
from ..errors import InputError, warn
from ..inputs.containers import Gf, Source, make_gf
from ..inputs.meshes import MeshBrZone, MeshReFreq, components_of
from ..inputs.triqs import library_of, real_frequencies
from ..io.atomic import PathLike
from ..io.saved import (
    check_version,
    header_tree,
    read_band,
    read_fitted,
    read_grid,
    read_settings,
    read_source,
    restored,
    single_tree,
)
from ..lattice.models import Mesh
from ..lattice.spectra import LatticeSpectra
from ..lattice.sums import Team
from ..parallel import Communicator, check_parallel, on_root
from ..settings import Settings
from ..uncertainty import DEFAULT_MEMBERS, estimate_bands
from ..validation import Window, check_output_size, checked_eta, content_digest
from ..version import RESULT_TAG
from .bands import DEFAULT_LEVEL
from .fitted import (
    Fitted,
    Interval,
    Observables,
    Outcome,
    Place,
    Points,
    RealPoints,
    Uncertainty,
    checked_frequencies,
    checked_points,
    chosen_beta,
    successes,
    values_of,
)
from .grid import Grid, default_eta, default_grid, grid_warnings, hidden_levels
from .outline import Outline
from .peaks import bounds_of, peaks_of
from .quasiparticles import quasiparticles_of
from .report import report_of, summarized_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plotting.figure import Canvas


# What all results can do.


# What `to_gf` and `uncertainty` return for a kind of result.
AsGf = TypeVar("AsGf", covariant=True)
AsBand = TypeVar("AsBand", covariant=True)


class Continued(ABC, Generic[AsGf, AsBand]):
    """What the result of one function, of blocks and of a k mesh have in common."""

    _hdf5_format_ = RESULT_TAG
    settings: Settings
    band: Any
    _library: str | None = None
    written_grid: Grid | None = None
    """Where a workflow or the command line wrote this result."""
    source: Source | None = None
    """The ``file`` and the ``key`` that the data was read from, or None if it came from no file."""

    @property
    def solver(self) -> str:
        """The name of the solver."""
        return self.settings.solver

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `solve` warned of, each kind once."""
        return summarized_warnings(list(self.outcomes()))

    def to_gf(
        self,
        mesh: MeshReFreq | None = None,
        eta: float | None = None,
        *,
        window: Window | None = None,
        n_w: int | None = None,
    ) -> AsGf:
        """G(ω + iη) as a Gf, BlockGf or Block2Gf, on a real-frequency `mesh` or on `n_w` points across `window`.

        The default window holds the spectrum, and the default `eta` is the least that the grid resolves. A warning
        says where the grid does not show the fit. The classes are TRIQS's if the input or the mesh was, and else the
        built-in ones.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> g_w = result.to_gf(window=(-1, 1), n_w=5, eta=0.5)
        >>> print(g_w.data.imag.round(3))
        [-0.2 -0.4 -1.  -2.  -1. ]
        """
        if mesh is None:
            mesh, eta = self.default_grid(window, n_w, eta)
        elif window is not None or n_w is not None:
            raise InputError("both a mesh and a window or n_w were given; give only one of the two")
        elif len(components_of(mesh)) > 1:
            raise InputError("a product mesh was given; give only its real-frequency part, as the k mesh is kept")
        return self._as_gf(mesh, self.values_on(real_frequencies(mesh), eta), library_of(mesh) or self._library)

    def save(
        self, path: PathLike, key: str = "result", *, overwrite: bool = False, comm: Communicator | None = None
    ) -> None:
        """Store the result in an archive for `load_result`. An existing key is replaced only with `overwrite`.

        With `comm`, every rank calls this and only the first writes.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> result.save("saved.h5", "real_axis/prony")
        """
        from ..io.archive import store

        on_root(comm, lambda: store(path, {key: self.to_tree()}, overwrite))

    @overload
    def plot(self, ax: None = None, **keywords: Any) -> "Figure": ...
    @overload
    def plot(self, ax: "Canvas", **keywords: Any) -> "Canvas": ...
    def plot(self, *args: Any, **keywords: Any) -> Any:
        """Draw the spectrum, the fit over its data, poles and residuals; see `triqs_prony.plotting.plot_result`.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> result.plot(eta=0.05).savefig("spectrum.png")
        """
        from ..plotting.figure import plot_result

        return plot_result(self, *args, **keywords)

    def uncertainty(
        self,
        omega: RealPoints | None = None,
        eta: float | None = None,
        *,
        window: Window | None = None,
        n_w: int | None = None,
        level: float = DEFAULT_LEVEL,
        members: int = DEFAULT_MEMBERS,
        seed: int = 0,
        workers: int = 1,
        comm: Communicator | None = None,
    ) -> AsBand:
        """Error bands, from `members` other models that fit the data as well.

        The band is on the frequencies `omega` (an array or a mesh), or on the grid that `to_gf` would choose. It
        is kept as ``result.band``, so it is saved and plotted with the result. Another call with the same `seed`
        reuses the models.

        :returns: an `Uncertainty`, or a dict of them with the keys of the result.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> band = result.uncertainty([0.0, 0.5], eta=0.1, members=20)
        >>> print(band.lower.round(3), band.upper.round(3))
        [0.122 3.183] [0.122 3.183]
        """
        if omega is None:
            omega, eta = self.default_grid(window, n_w, eta)
        elif window is not None or n_w is not None:
            raise InputError("both omega and a window or n_w were given; give only one of the two")
        omega = checked_frequencies(omega)
        eta = self._eta_for(omega, eta)
        bands = estimate_bands(self._fitted(), omega, eta, level, members, seed, workers, comm)
        self._keep_bands(iter(bands))
        assert self.band is not None
        return self.band

    def on_lattice(
        self,
        h: Any,
        mu: float = 0.0,
        weights: ArrayLike | None = None,
        double_counting: Any = 0.0,
        orbitals: Any = None,
        *,
        n_k: int | Sequence[int] | None = None,
        nambu: bool = False,
        workers: int = 1,
        comm: Communicator | None = None,
    ) -> LatticeSpectra:
        """Put this self-energy on a lattice; see :doc:`lattice`. One that depends on k stays on its own mesh.

        :param h: the Hamiltonian: energies (n_k,), matrices (n_k, n, n), a Gf on a k mesh, a `TightBinding` or TRIQS's
            ``TBLattice``; or a dict of these by block or spin.
        :param mu: the chemical potential.
        :param weights: those of the k-points, which are normalized. By default they are equal.
        :param double_counting: what to subtract from Σ: a number, a matrix, or a dict of these by block.
        :param orbitals: the indices of the orbitals that Σ acts on, or a dict of them by block. With several times as
            many as Σ has, it stands on each of those shells. If the two spins get different indices, one Hamiltonian
            holds both. A dict of such dicts gives each spin its own blocks.
        :param n_k: the points along each axis of the mesh of a `TightBinding`.
        :param nambu: Σ is that of a superconductor, with the electrons of one spin and then the holes of the other.
            `h` and `orbitals` are those of the electrons alone.
        :param workers: with `comm`, who shares the k-points of long sums, as in `solve`.

        >>> import numpy as np
        >>> from triqs_prony import TightBinding, solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 2 + 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> spectra = sigma.on_lattice(TightBinding({(1,): -0.5, (-1,): -0.5}), mu=2)
        >>> print(f"{spectra.filling():.3f}", spectra.along("G X", 50).spectral_function([0.0, 2.0], 0.1).shape)
        0.500 (51, 2)
        """
        check_parallel(workers, comm)
        choices = h, mu, weights, double_counting, orbitals, n_k, bool(nambu), Team(workers, comm)
        mesh = None if (zone := self.brillouin_zone()) is None else Mesh(zone, self.usual_path())
        return LatticeSpectra.of(list(self.outcomes()), *choices, self._library, mesh)

    def default_grid(
        self, window: Window | None = None, n_w: int | None = None, eta: float | None = None
    ) -> tuple[MeshReFreq, float]:
        """The mesh and broadening that `to_gf` uses for these arguments.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> result.default_grid(window=(-1, 1), n_w=5)
        (MeshReFreq(w_min=-1.0, w_max=1.0, n_w=5), 0.5)
        """
        return default_grid(list(self._outlines()), window, n_w, eta, self._width())

    def grid_to_draw(self, window: Window | None, n_w: int | None, eta: float | None) -> Grid:
        """That of `to_gf`. Without any choice, the grid that was written or that has a band comes first."""
        if window is None and n_w is None and eta is None:
            if self.written_grid is not None:
                return self.written_grid
            if (band := self._any_band()) is not None and len(band.omega) > 1:
                return Grid(np.sort(band.omega), band.eta, has_given_window=False)
        mesh, eta = self.default_grid(window, n_w, eta)
        return Grid(mesh.values(), eta, has_given_window=window is not None)

    def to_tree(self) -> Any:
        """The saved form: dicts, lists, strings, numbers and arrays."""
        from ..io.tree import Tagged

        return Tagged(RESULT_TAG, header_tree(self.settings, self.source, self.written_grid) | self._tree())

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any], library: str | None = None, key: str = "pickle") -> Any:
        """The inverse of `to_tree`. Messages call it by its `key`."""
        check_version(tree, key)
        try:
            result = cls._from_tree(tree, read_settings(tree), library, {})
            result.source, result.written_grid = read_source(tree), read_grid(tree)
            return result
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as problem:
            raise InputError(f"the saved result {key!r} is damaged ({problem!r}); continue the data again") from None

    def report(self, with_warnings: bool = True) -> str:
        """What ``print(result)`` shows."""
        return report_of(list(self.outcomes()), self.settings, self.source, with_warnings).text()

    def brillouin_zone(self) -> MeshBrZone | None:
        """The k mesh of the result or of its blocks, if there is one."""
        return None

    def usual_path(self) -> Any:
        """The path through that mesh which was continued, if only one was."""
        return None

    def values_on(self, omega: Array, eta: float | None) -> dict[Any, Array]:
        """The data of each block on a grid (a plain Gf is the block None), with a warning where the grid misleads."""
        eta = self._eta_for(omega, eta)
        for message in grid_warnings(self._outlines(), omega, eta, self._width()):
            warn(message)
        with np.errstate(divide="ignore", invalid="ignore"):  # a level on a grid point has just been warned of
            return self._gathered(lambda one: one.select(one.model(omega + 1j * eta)), len(omega))

    def band_edges(self) -> dict[str, dict[Any, Array]]:
        """Both edges of the band, laid out as `values_on` does; NaN for an item without one. Empty if all lack it."""
        band = self._any_band()
        if band is None:
            return {}

        def edge(name: str, result: Fitted) -> Array:
            return getattr(
                result.band, name, np.full((len(band.omega), *np.shape(result.select(result.static_term))), np.nan)
            )

        return {name: self._gathered(partial(edge, name), len(band.omega)) for name in ("lower", "upper")}

    @abstractmethod
    def outcomes(self) -> Iterator[Outcome]:
        """Each function's place in the whole, and its result or failure."""

    @abstractmethod
    def _gathered(self, values: Callable[[Fitted], Array], n_points: int) -> dict[Any, Array]:
        """The `values` of each function at `n_points` frequencies, as the data of each block. Failures are NaN."""

    @abstractmethod
    def _as_gf(self, mesh: Any, data: dict[Any, Array], library: str | None) -> Any: ...

    @abstractmethod
    def _shapes(self) -> list[tuple[int, ...]]:
        """The shape of each block's data at one frequency."""

    @abstractmethod
    def _tree(self) -> dict[str, Any]:
        """The saved form, less the header."""

    @classmethod
    @abstractmethod
    def _from_tree(cls, tree: Mapping[str, Any], settings: Settings, library: str | None, fits: dict[Any, Any]) -> Any:
        """The inverse of `_tree`. Items that shared one of the `fits` share it again, so its band is drawn once."""

    @abstractmethod
    def _keep_bands(self, bands: Iterator[Uncertainty | None]) -> None:
        """Take the next band for each function that did not fail, in the order of `outcomes`."""

    def _fitted(self) -> list[tuple[Place, Fitted]]:
        return successes(self.outcomes())

    def _any_band(self) -> Uncertainty | None:
        return next((result.band for _, result in self._fitted() if result.band is not None), None)

    def _outlines(self) -> dict[Outline, list[Place]]:
        """The outline of each distinct fit, and the functions that share it."""
        places: dict[PoleModel, tuple[Outline, list[Place]]] = {}
        for place, result in self._fitted():
            places.setdefault(result.model, (cast(Result, result).outline, []))[1].append(place)
        return dict(places.values())

    def _warn_of_hidden_levels(self, omega: Array) -> None:
        for message in hidden_levels(list(self._outlines()), omega):
            warn(message)

    def _width(self) -> int:
        return sum(map(math.prod, self._shapes()))

    def _eta_for(self, omega: Array, eta: float | None) -> float:
        check_output_size(len(omega), self._width())
        return default_eta(list(self._outlines()), omega) if eta is None else checked_eta(eta)

    def __str__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return report_of(list(self.outcomes()), self.settings, self.source, with_warnings=True).html()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the saved format too."""
        return type(self).from_tree, (self.__reduce_to_dict__(), self._library)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce_to_dict__(self) -> dict[str, Any]:
        """TRIQS's HDFArchive stores what this returns."""
        from ..io.tree import untagged

        return untagged(self.to_tree())


class Result(Fitted, Continued[Gf[MeshReFreq], Uncertainty]):
    """G(z) = constant + Σ_j residues[j] / (z - poles[j]) for Im z ≥ 0, and G(z*) = G(z)†.

    Values are numbers if the input was scalar, and else n × n matrices. ``print(result)`` gives a short report.
    """

    @property
    def poles(self) -> Array:
        """Complex, shape (d,), on or below the real axis."""
        return self.model.poles.copy()

    @property
    def residues(self) -> Array:
        """Complex, shape (d,) or (d, n, n)."""
        return self.select(self.model.residues.copy())

    @property
    def constant(self) -> Array:
        """The Hermitian limit at large frequency; zero unless `self_energy` was set."""
        return self.select(self.model.constant.copy())

    @property
    def static(self) -> Array:
        """For bosons, what G(iω = 0) holds beyond the poles; else zero."""
        return self.select(self.static_term.copy())

    @property
    def statistic(self) -> Statistic:
        """``"Fermion"`` or ``"Boson"``."""
        return self.data.statistic

    @cached_property
    def outline(self) -> Outline:
        """It is kept, since a k mesh has thousands and each grid asks them all."""
        return Outline(self)

    def __call__(self, z: Points) -> Array:
        """G at any complex points or on a frequency mesh, without a boson's static term.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> print(f"{result(0.5 + 0.1j).imag:.3f}")
        -10.000
        """
        return self.select(self.model(checked_points("z", z)))

    def spectral_function(self, omega: RealPoints, eta: float | None = None) -> Array:
        """A = i (G - G†) / 2π at ω + iη: real numbers, or Hermitian matrices. Sharp levels need a positive `eta`.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> print(result.spectral_function([0.0, 0.5], eta=0.1).round(3))
        [0.122 3.183]
        """
        omega = checked_points("omega", omega, real=True)
        if eta is None:
            self._warn_of_hidden_levels(omega)
        return self.select(self.model.spectrum(omega, 0.0 if eta is None else checked_eta(eta)), hermitian=True)

    def im_chi(self, omega: RealPoints, eta: float | None = None) -> Array:
        """A boson's Im χ(ω + iη), which is positive for ω > 0 in either sign convention. It is ±π times A.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> nu = np.pi * np.arange(0, 100, 2) / 10
        >>> chi = solve_arrays(nu, 2 / (nu**2 + 1), "Boson", "molecule")
        >>> print(chi.im_chi([-1.0, 1.0], eta=0.1).round(1))
        [-10.  10.]
        """
        self._check_boson()
        return self.sign * np.pi * self.spectral_function(omega, eta)

    def _check_boson(self) -> None:
        if self.statistic != "Boson":
            raise InputError(
                "Im χ and the structure factor belong to a boson, and this is a fermion; use spectral_function"
            )

    def structure_factor(self, omega: RealPoints, eta: float | None = None) -> Array:
        """A boson's S(ω) = Im χ(ω) / π (1 - exp(-βω)), without the elastic line of a static term.

        With that line, its integral is ``observables()["equal_time"]``, which is χ(τ = 0). `eta` broadens S itself.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> nu = np.pi * np.arange(0, 100, 2) / 10
        >>> chi = solve_arrays(nu, 2 / (nu**2 + 1), "Boson", "molecule")
        >>> print(chi.structure_factor([-1.0, 1.0], eta=0.1).round(2))
        [0.01 3.18]
        """
        omega, beta = checked_points("omega", omega, real=True), beta_of(self.data)
        if beta is None:
            raise InputError("the structure factor needs β, and the data is not on Matsubara frequencies; use im_chi")
        self._check_boson()
        if eta is None:
            self._warn_of_hidden_levels(omega)
        elif eta := checked_eta(eta):
            broadened = broadened_structure_factor(self.model, omega + 1j * eta, beta)
            return self.sign * self.select(broadened, hermitian=True)
        omega = np.where(np.abs(beta * omega) < PRECISION, PRECISION / beta, omega)  # the limit at zero
        absorbed = self.im_chi(omega, 0.0) - np.nan_to_num(self.im_chi(0.0, 0.0))
        with np.errstate(over="ignore"):
            return (np.transpose(absorbed) / (-np.pi * np.expm1(-beta * omega.T))).T

    def observables(self, beta: float | None = None) -> Observables:
        """The numbers that describe the function near ω = 0, such as ``z`` or ``occupation``; see :doc:`observables`.

        Each is a number, or for a matrix an array by orbital, and is NaN where it has no meaning. `beta` is needed
        only if the data was not on Matsubara frequencies.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> found = solve_arrays(omega, 1 / (1j * omega - 0.1), solver="molecule").observables()
        >>> print(f"{found['occupation']:.3f} {found['lumo']:.3f}")
        0.269 0.100
        """
        return values_of(self, chosen_beta(beta, self))

    def peaks(self) -> Any:
        """The peaks that the data demands, as a list of `Peak` in ascending order; see :doc:`peaks`.

        Between any two of them, every causal spectrum that fits has a dip. A matrix gives one list for each orbital.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 0.3 / (1j * omega + 1) + 0.7 / (1j * omega - 0.5), solver="molecule")
        >>> print([(round(peak.position.value, 3), round(peak.weight.value, 3)) for peak in result.peaks()])
        [(-1.0, 0.3), (0.5, 0.7)]
        """
        return peaks_of(self)

    def bounds(self, low: float, high: float) -> Interval:
        """The fit's weight from `low` to `high`, with the least and the greatest of all causal spectra that fit.

        The ends may be infinite. A matrix gives arrays by orbital. See :doc:`peaks`.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 0.3 / (1j * omega + 1) + 0.7 / (1j * omega - 0.5), solver="molecule")
        >>> print(np.round(result.bounds(0, 1), 2))
        [0.7 0.7 0.7]
        """
        return bounds_of(self, low, high)

    def quasiparticles(
        self, h: ArrayLike, overlap: ArrayLike | None = None, window: Window | None = None
    ) -> list[Quasiparticle]:
        """All solutions of Dyson's equation det [E S - h - Σ(E)] = 0, the heaviest first; see :doc:`molecules`.

        It warns if a heavy one lies further from μ than the data resolves.

        :param h: the static Hamiltonian less μ S, in the basis of Σ: a number, a diagonal or a matrix.
        :param overlap: S, if the basis is not orthonormal. The vectors then have unit length in that metric.
        :param window: give only those between two energies.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print([(round(each.energy, 3), round(each.weight, 3)) for each in sigma.quasiparticles(3.0)])
        [(4.0, 0.8), (-1.0, 0.2)]
        """
        return self.solve_dyson(h, overlap, window, with_band=False)

    solve_dyson = quasiparticles_of

    def outcomes(self) -> Iterator[tuple[Place, "Result"]]:
        yield (), self

    def _gathered(self, values: Callable[[Fitted], Array], n_points: int) -> dict[Any, Array]:
        return {None: np.ascontiguousarray(values(self))}

    def _as_gf(self, mesh: Any, data: dict[Any, Array], library: str | None) -> Any:
        return make_gf(mesh, data[None], library)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.constant)]

    def _tree(self) -> dict[str, Any]:
        return single_tree(self)

    @classmethod
    def of(cls, fitted: Fitted, library: str | None = None, **changes: Any) -> "Result":
        """The result that answers in the classes of a `library`."""
        values: dict[str, Any] = vars(fitted) | {"diagnostics": dict(fitted.diagnostics)} | changes
        result = cls(**values)
        result._library = library
        return result

    @classmethod
    def _from_tree(cls, tree: Mapping[str, Any], settings: Settings, library: str | None, fits: dict[Any, Any]) -> Any:
        one = read_fitted(tree, settings)
        first = fits.setdefault(content_digest([one.model, one.data]), one)
        result = cls.of(one, library, model=first.model, data=first.data)
        result.band = read_band(tree, result)
        return result

    def _keep_bands(self, bands: Iterator[Uncertainty | None]) -> None:
        self.band = next(bands)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only the pickles of earlier releases hold attributes."""
        state = dict(state)
        one = restored(state.pop("fit"), state["settings"])
        self.__dict__.update(vars(one), band=state.pop("_band", None), **state)

    def __repr__(self) -> str:
        return f"<Result of the {self.solver} solver with {len(self.poles)} poles>"
