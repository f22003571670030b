"""The continuation of one function."""

import math
from collections.abc import Callable, Iterator, Mapping
from types import EllipsisType
from typing import Any

import numpy as np

from ..gf.containers import Gf
from ..gf.live import make_gf
from ..gf.meshes import MeshReFreq
from ..io.saved_records import read_band, read_fit, read_part, restored, single_tree
from ..numerics.core.arrays import Array
from ..numerics.core.data import Statistic
from ..records.bands import Fitted, Uncertainty
from ..records.digests import content_digest
from ..records.fit import Fit
from ..records.observables import Observables, chosen_beta, values_of
from ..records.places import MATRIX, IndexPairs, Part, Place
from ..records.settings import Settings
from ..validation import checked_eta
from .base import Continued
from .points import Points, RealPoints, checked_points


class Result(Continued[Gf[MeshReFreq], Uncertainty]):
    """G(z) = constant + Σ_j residues[j] / (z - poles[j]) for Im z ≥ 0, and G(z*) = G(z)†.

    Values are numbers if the input was scalar, and else n × n matrices. ``print(result)`` gives a short report.
    """

    def __init__(self, fit: Fit, settings: Settings, part: Part = MATRIX, library: str | None = None) -> None:
        super().__init__(settings, library)
        self.fit = fit
        self.part = part
        self._band: Uncertainty | None = None

    @property
    def poles(self) -> Array:
        """Complex, shape (d,), on or below the real axis."""
        return self.fit.model.poles.copy()

    @property
    def residues(self) -> Array:
        """Complex, shape (d,) or (d, n, n)."""
        return self.select(self.fit.model.residues.copy())

    @property
    def constant(self) -> Array:
        """The Hermitian limit at large frequency; zero unless `self_energy` was set."""
        return self.select(self.fit.model.constant.copy())

    @property
    def static(self) -> Array:
        """For bosons, what G(iω = 0) holds beyond the poles; else zero."""
        return self.select(self.fit.static.copy())

    @property
    def statistic(self) -> Statistic:
        """``"Fermion"`` or ``"Boson"``."""
        return self.fit.samples.statistic

    @property
    def diagnostics(self) -> dict[str, Any]:
        """At least ``noise``, ``reduced_chi2``, ``total_weight``, ``n_poles`` and ``n_frequencies``."""
        return dict(self.fit.diagnostics)

    @property
    def band(self) -> Uncertainty | None:
        """What `uncertainty` last returned, or None."""
        return self._band

    @band.setter
    def band(self, band: Uncertainty | None) -> None:
        self._band = band

    def __call__(self, z: Points) -> Array:
        """G at any complex points or on a frequency mesh, without a boson's static term.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> print(f"{result(0.5 + 0.1j).imag:.3f}")
        -10.000
        """
        return self.select(self.fit.model(checked_points("z", z)))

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
        return self.select(self.fit.model.spectrum(omega, 0.0 if eta is None else checked_eta(eta)), hermitian=True)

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
        return values_of(self.fit, self.settings, self.part, chosen_beta(beta, self.fit, self.settings))

    def select(self, matrices: Array, hermitian: bool = False) -> Any:
        """This result's part of matrices (..., n, n). A diagonal element of Hermitian ones is real."""
        if isinstance(self.part, IndexPairs):
            own = matrices[..., self.part[0], self.part[1]]
            return own.reshape(*own.shape[:-2], *[math.isqrt(own.shape[-1])] * 4).swapaxes(-1, -2)
        index: tuple[EllipsisType | int | slice, ...] = (..., *self.part)
        real = hermitian and isinstance(self.part[0], int) and self.part[0] == self.part[1]
        return (matrices.real if real else matrices)[index][()]

    def outcomes(self) -> Iterator[tuple[Place, "Result"]]:
        yield (), self

    def _gathered(self, values: Callable[[Fitted], Array], n_points: int) -> dict[Any, Array]:
        return {None: np.ascontiguousarray(values(self))}

    def _as_gf(self, mesh: Any, data: dict[Any, Array], library: str | None) -> Any:
        return make_gf(mesh, data[None], library)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.constant)]

    def _tree(self) -> dict[str, Any]:
        return single_tree(self.fit, self.part, self.band)

    @classmethod
    def _from_tree(cls, tree: Mapping[str, Any], settings: Settings, library: str | None, fits: dict[Any, Any]) -> Any:
        fit = read_fit(tree)
        result = cls(fits.setdefault(content_digest([fit]), fit), settings, read_part(tree), library)
        result.band = read_band(tree, result)
        return result

    def _keep_bands(self, bands: Iterator[Uncertainty | None]) -> None:
        self.band = next(bands)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only the pickles of earlier releases hold attributes."""
        vars(self).update(state, fit=restored(state["fit"]))

    def __repr__(self) -> str:
        return f"<Result of the {self.solver} solver with {len(self.poles)} poles>"
