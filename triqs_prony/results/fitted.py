"""All that was found for one function: what reports, pictures and the saved format know of a `Result`."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

from ..audit import Audit
from ..core.arrays import Array
from ..core.arrays import trace as trace_of
from ..core.bounds import STATIC_RANGE, Allowed, reach_of
from ..core.causal import PRECISION
from ..core.data import Data, Origin, beta_of
from ..core.misfit import compress
from ..core.model import PoleModel
from ..core.noise import FAR_BEYOND
from ..errors import NOT_CHOSEN, ContinuationWarning, Failure, InputError, warn
from ..inputs.meshes import MeshDLRImFreq, MeshImFreq, MeshReFreq
from ..inputs.triqs import builtin_mesh, real_frequencies
from ..parallel import progress
from ..settings import Settings
from ..solvers.calling import signed_data
from ..solvers.interface import Assumption, Posterior
from ..validation import checked_eta
from .bands import band_within_range, level_errors, pointwise_band
from .observables import (
    Estimate,
    boson_estimates,
    continuum_estimates,
    equal_time,
    gap_estimate,
    level_estimates,
    occupation_estimate,
    self_energy_estimates,
    signed_green_estimates,
    signed_self_energy_estimates,
    unbounded,
    value_at,
)

# Where a function lies: among blocks and k-points, and within the matrix that was fitted.

BLOCK = "block"
K_POINT = "k-point"
# One of several results that are shown together, named by its key in an archive.
KEY = "key"
# Such as ((BLOCK, "up"), (K_POINT, 3)); empty for a function on its own.
Place: TypeAlias = tuple[tuple[str, Any], ...]

# The rows and columns of the fitted matrix that a result stands for. A block of a Block2Gf has a part of it.
Part: TypeAlias = tuple[int | slice, int | slice]
SCALAR: Part = (0, 0)
MATRIX: Part = (slice(None), slice(None))


class IndexPairs(tuple[int | slice, int | slice]):
    """A part that stands for a rank-4 target χ_abcd: its rows are (a, b) and its columns (d, c)."""


INDEX_PAIRS: Part = IndexPairs((slice(None), slice(None)))


def shape_of_part(whole: tuple[int, ...], part: Part) -> tuple[int, ...]:
    """The target shape of a part of a matrix."""
    shape = np.empty(whole, bool)[part].shape
    return (math.isqrt(shape[0]),) * 4 if isinstance(part, IndexPairs) else shape


def label_of(place: Place) -> str:
    """What messages call a place, such as "block 'up'"."""
    return ", ".join(f"{kind} {key!r}" for kind, key in place)


# The function and its band.

Diagnostics: TypeAlias = dict[str, Any]
# An open end of an energy window stands for this many times the farthest pole.
OPEN_END = 1e12


@dataclass(frozen=True)
class KeptPosterior:
    """The solver's posterior. It stays in the process that made it: a result that was saved or sent solves again."""

    draw: "Posterior | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptPosterior, ()


@dataclass(eq=False, repr=False)
class Fitted:
    """One function that was continued. Functions that were fitted as one share their `model`."""

    model: PoleModel
    """In the sign convention of the data."""
    data: Data
    """The points used, with the noise that was given or found."""
    settings: Settings
    """The keywords of `solve`, as attributes."""
    static_term: Array
    """What a boson's G(iω = 0) holds beyond the model, shape (n, n)."""
    diagnostics: Diagnostics = field(default_factory=dict)
    """At least ``noise``, ``reduced_chi2``, ``total_weight``, ``n_poles`` and ``n_frequencies``."""
    doubts: tuple[str, ...] = ()
    sign: int = 1
    """-1 for a susceptibility, whose sign is not TRIQS's."""
    assumption: Assumption | None = None
    has_posterior: bool = False
    part: Part = field(default_factory=lambda: MATRIX)
    band: "Uncertainty | None" = None
    """What `uncertainty` last returned, or None."""
    origin: Origin = field(default_factory=Origin, kw_only=True)
    audit: Audit = field(default_factory=Audit, kw_only=True)
    has_unit_weight: bool = field(default=False, kw_only=True)
    """Whether the fit assumed that the total weight is 1."""
    has_free_zero: bool = field(default=False, kw_only=True)
    """Whether the static term takes up all of the n = 0 point."""
    is_static_open: bool = field(default=False, kw_only=True)
    """Whether the data cannot tell a static term from a Drude peak."""
    posterior: KeptPosterior = field(default=KeptPosterior(), kw_only=True)

    @property
    def solved(self) -> Data:
        """The data as the solver saw it: in TRIQS's sign convention, and without any point that a static term took."""
        data = signed_data(self.data, self.sign)
        return (
            data.without_zero_frequency() if self.has_free_zero else data.without_static(self.sign * self.static_term)
        )

    @property
    def is_screened_interaction(self) -> bool:
        """Whether this is a boson that rises to a positive constant, as W(iν) does to the bare interaction."""
        if self.data.statistic != "Boson" or not self.settings.self_energy or self.sign == -1:
            return False
        bare, screened = trace_of(np.array([self.model.constant, self.data.values[0]])).real
        return bool(bare > max(FAR_BEYOND * self.data.error[0], -screened))

    def select(self, matrices: Array, hermitian: bool = False) -> Any:
        """This function's part of matrices (..., n, n). A diagonal element of Hermitian ones is real."""
        if isinstance(self.part, IndexPairs):
            own = matrices[..., self.part[0], self.part[1]]
            return own.reshape(*own.shape[:-2], *[math.isqrt(own.shape[-1])] * 4).swapaxes(-1, -2)
        index: tuple[EllipsisType | int | slice, ...] = (..., *self.part)
        real = hermitian and isinstance(self.part[0], int) and self.part[0] == self.part[1]
        return (matrices.real if real else matrices)[index][()]

    def as_member(self, drawn: "Callable[[Fitted], PoleModel]") -> Any:
        """The same with the model that was `drawn` for it."""
        member = replace(self, model=drawn(self), band=None)
        vars(member)["_library"] = vars(self).get("_library")
        return member


class Interval(NamedTuple):
    """The best fit's value, and the range that holds the truth with the probability `Uncertainty.level`."""

    value: float | Array
    lower: float | Array
    upper: float | Array


class Level(NamedTuple):
    """The energy of a sharp level, and the trace of its residue."""

    energy: Interval
    weight: Interval


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A band on A(ω + iη), and intervals for weights and levels. For matrices, each element has its own."""

    omega: Array = field(repr=False)
    """The real frequencies of the band."""
    eta: float
    """Its broadening."""
    level: float
    """The nominal probability that it holds the truth at a point."""
    lower: Array = field(repr=False)
    """Its lower edge, shaped like `Result.spectral_function`. Real and imaginary parts are bounded apart."""
    upper: Array = field(repr=False)
    """Its upper edge."""
    seed: int
    n_drawn: int = field(repr=False)
    members: tuple[PoleModel, ...] = field(repr=False)
    result: Fitted = field(repr=False)
    gaussian: bool = field(default=False, repr=False)
    causal: bool = field(default=False, repr=False)
    """False for the draws from a posterior that an earlier release stored."""

    def weight(self, low: float, high: float, eta: float = 0.0, *, trace: bool = False) -> Interval:
        """The integral of A from `low` to `high`, which may be infinite; with `trace`, that of its trace.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> value, lower, upper = result.uncertainty(members=20).weight(0, np.inf)
        >>> print(f"{value:.3f} ({lower:.3f} to {upper:.3f})")
        1.000 (1.000 to 1.000)
        """
        checked_energies(low, high)
        best, eta = self.result.model, checked_eta(eta)
        scale = max(np.abs(best.poles).max(initial=0), self.result.data.omega[1], eta)
        low, high = np.clip([low, high], -OPEN_END * scale, OPEN_END * scale)

        def integral(model: PoleModel) -> Array:
            # A level right on an end of the window counts half.
            weight = self.result.select(model.weight_between(low, high, eta or scale / OPEN_END**2), hermitian=True)
            if not trace or not np.ndim(weight):
                return weight
            return (np.einsum("abba", weight) if np.ndim(weight) == 4 else trace_of(weight)).real

        lower, upper = pointwise_band(self.members, best, integral, self.level, self.gaussian)
        return Interval(integral(best), lower[()], upper[()])

    def propagate(self, function: Callable[[Any], Any]) -> Any:
        """An `Interval` on anything that follows from the function.

        `function` is called with each member of the band, and returns a number, an array, or a dict of them.
        A member is a causal result like the best one: ``member(z)`` gives its values, and it has the other methods.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> band = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule").uncertainty(members=20)
        >>> value, lower, upper = band.propagate(lambda member: abs(member(0.0)))
        >>> print(f"{value:.3f} ({lower:.3f} to {upper:.3f})")
        2.000 (2.000 to 2.000)
        """
        own = copy(self.result)
        own.band = self
        return propagated(lambda drawn: function(own.as_member(drawn)), [own])

    def observables(self, beta: float | None = None) -> dict[str, Interval]:
        """What `Result.observables` gives, with an `Interval` for each entry. The band's grid and `eta` play no part.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> result = solve_arrays(omega, 1 / (1j * omega - 0.5), solver="molecule")
        >>> value, lower, upper = result.uncertainty(members=20).observables()["lumo"]
        >>> print(f"{value:.3f} ({lower:.3f} to {upper:.3f})")
        0.500 (0.500 to 0.500)
        """
        return self.intervals_at(chosen_beta(beta, self.result))

    def quasiparticles(self, h: ArrayLike, overlap: ArrayLike | None = None, window: Any = None) -> list[Any]:
        """What `Result.quasiparticles` gives, with an `Interval` for each energy, weight and width.

        >>> import numpy as np
        >>> from triqs_prony import solve_arrays
        >>> omega = np.pi * np.arange(1, 100, 2) / 10
        >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
        >>> print(np.round(sigma.uncertainty(members=20).quasiparticles(3.0)[0].energy, 3))
        [4. 4. 4.]
        """
        own: Any = copy(self.result)
        own.band = self
        return own.solve_dyson(h, overlap, window, with_band=True)

    def intervals_at(self, beta: float | None) -> dict[str, Interval]:
        """`observables` without checks or warnings. None stands for an unknown β."""
        part, found = self.result.part, {}
        best, *members = (_own_model(model, part) for model in (self.result.model, *self.members))
        with np.errstate(all="ignore"):
            for name, each in _estimates(self.result, beta).items():
                ends = each.interval(members, best, self.level, self.gaussian)
                found[name] = Interval(*(shaped(values, part) for values in (each.value, *ends)))
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """A band is pickled as part of its result, in the saved format."""
        holder: Any = copy(self.result)
        holder.band = self
        return getattr, (holder, "band")

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """The errors on each pole, in the order of `Result.poles`; empty unless all poles are real."""
        best = self.result.model
        if best.poles.imag.any():
            return ()
        energies, weights = level_errors(self.members, best, self.level)
        rows = np.array([best.poles.real, *energies, best.pole_weights(), *weights]).T.tolist()
        return tuple(Level(Interval(*row[:3]), Interval(*row[3:])) for row in rows)


Outcome: TypeAlias = tuple[Place, Fitted | Failure]
Success: TypeAlias = tuple[Place, Fitted]


def chosen_outcomes(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Without the k-points that the user left out."""
    return [each for each in outcomes if each[1] != NOT_CHOSEN]


def successes(outcomes: Iterable[Outcome]) -> list[Success]:
    """The functions that did not fail, with their places."""
    return [(place, outcome) for place, outcome in outcomes if not isinstance(outcome, Failure)]


def propagated(function: Callable[[Callable[[Fitted], PoleModel]], Any], fits: Sequence[Fitted]) -> Any:
    """The interval of a `function` of one draw for each of the `fits`, or a dict of them if it gives a dict.

    Functions that were fitted as one share their draws, and the others are paired at random.
    """
    bands = {one.model: one.band for one in fits if one.band is not None}
    first = next(iter(bands.values()))
    if any(band.gaussian and not band.causal and not band.result.settings.signed for band in bands.values()):
        warn(
            "uncertainty: an earlier release stored this band, and its members are not causal; call uncertainty() again"
        )
    rng, count = np.random.default_rng(first.seed), max(len(band.members) for band in bands.values())
    orders = {model: np.resize(rng.permutation(len(band.members)), count) for model, band in bands.items()}

    def of_member(index: int) -> Any:
        return function(
            lambda one: bands[one.model].members[orders[one.model][index]] if one.model in bands else one.model
        )

    def interval(best: Any, values: list[Any]) -> Any:
        if isinstance(best, Mapping):
            return {key: interval(best[key], [each[key] for each in values]) for key in best}
        try:
            is_array = np.array([best, *values]).dtype.kind in "iufcb"
        except ValueError:
            is_array = False
        if not is_array:
            raise InputError(
                f"the function gave a {type(best).__name__} that is no array of numbers with one shape for all "
                f"members; "
                "give several quantities as a dict"
            )
        return Interval(
            best, *band_within_range(np.array(values) + 0.0, np.asarray(best) + 0.0, first.level, first.gaussian)
        )

    best, values = function(lambda one: one.model), []
    with warnings.catch_warnings(), progress(count, "member") as show:
        warnings.simplefilter("ignore", ContinuationWarning)  # the best fit has said it all
        for index in range(count):
            values.append(of_member(index))
            show((index + 1) / count)
    return interval(best, values)


# Which observables a fit has, for the orbitals that a result stands for.

# A number for a scalar function, and else an array with an entry for each orbital.
Values: TypeAlias = float | Array
Observables: TypeAlias = dict[str, Values]
# A given β may differ by this share from that of the frequencies, as a rounded one does.
BETA_TOLERANCE = 0.01


def chosen_beta(beta: float | None, fit: Fitted) -> float | None:
    """The user's β or that of the frequencies, with a warning if they differ or the occupation has neither."""
    found = beta_of(fit.data)
    if beta is None:
        if found is None and fit.data.statistic == "Fermion" and not fit.settings.self_energy:
            warn(
                "β is unknown: the data is not on Matsubara frequencies, so the occupation is NaN; "
                "call observables(beta=...), with beta=float('inf') for zero temperature"
            )
        return found
    if not isinstance(beta, Real) or not beta > 0:
        raise InputError(f"beta is {beta!r}; give a positive inverse temperature, or leave it out")
    if found is not None and abs(beta / found - 1) > BETA_TOLERANCE:
        warn(f"β looks wrong: {beta:g} was given and is used, but the frequencies are those of {found:g}")
    return float(beta)


def values_of(fit: Fitted, beta: float | None) -> Observables:
    """Each observable by name. What has no meaning, such as a slope on top of a pole, is NaN."""
    with np.errstate(all="ignore"):
        return {name: shaped(each.value, fit.part) for name, each in _estimates(fit, beta).items()}


def is_off_diagonal(part: Part) -> bool:
    return part[0] != part[1]


def shape_of_values(target_shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of each observable: one entry for each element on the diagonal, and for a rank-4 target each χ_abba."""
    return (min(target_shape),) if len(target_shape) == 2 else target_shape[:2]


def by_orbital(matrix: Array, part: Part) -> Values:
    """What a part holds of a Hermitian matrix, in the shape of its observables."""
    return shaped(_own(matrix, part).real, part)


def _estimates(fit: Fitted, beta: float | None) -> dict[str, Estimate]:
    settings, part = fit.settings, fit.part
    best, data = _own_model(fit.model, part), fit.data
    first, noise = float(data.omega[data.omega > 0][0]), _first_error(data)
    is_signed = settings.signed or is_off_diagonal(part)
    constant = {"constant": Estimate(_constant(best), _constant)} if settings.self_energy else {}
    if data.statistic == "Boson":
        static = _own(fit.static_term, part).real
        estimates = boson_estimates(best, static, fit.sign, noise) | constant
        if beta and beta < np.inf and not settings.self_energy:

            def integral(model: PoleModel) -> Array:
                own = static + (value_at(best, 0) - value_at(model, 0)).real * static.any()  # n = 0 fixes their sum
                return fit.sign * equal_time(model, own, beta)

            estimates["equal_time"] = Estimate(integral(best), integral, noise / beta * static.any())
        return unbounded(estimates) if is_signed else _with_open_static(fit, estimates)
    first = np.pi / beta if beta and beta < np.inf else first
    if fit.origin.gap_function:
        return {"gap": gap_estimate(best, float(data.omega[-1]))} | constant
    if is_signed and settings.self_energy:
        return signed_self_energy_estimates(best) | constant
    if is_signed:
        return signed_green_estimates(best, beta)
    if settings.self_energy:
        return self_energy_estimates(best, first) | constant
    near_zero = level_estimates if fit.assumption == "levels" else continuum_estimates
    occupation = replace(occupation_estimate(best, beta), also=lambda _, level: _occupation_bounds(fit, beta, level))
    return {"occupation": occupation, **near_zero(best, first)}


def _constant(model: PoleModel) -> Array:
    return model.constant.diagonal().real


# The best causal spectrum follows the noise too, so the truth lies further above it in χ² than one parameter would.
OCCUPATION_RISE = 2.0


def _occupation_bounds(fit: Fitted, beta: Any, level: float) -> Array:
    """Faint tails and far levels, which no member has, count in the occupation. Causality bounds them."""
    reach, rise = reach_of(fit.model, fit.data.omega), OCCUPATION_RISE * ndtri((1 + level) / 2) ** 2
    allowed = (each.within(reach).including(np.array([-1, 1]) * PRECISION * reach) for each in allowed_spectra(fit))
    return np.transpose([each.bounds(lambda x: expit(-beta * x), rise) for each in allowed])


def _with_open_static(fit: Fitted, estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """A static term may hold all that causality allows so close to zero, whichever reading the fit chose."""
    if fit.settings.static is False or fit.data.omega[0] > 0 or np.any(fit.sign * estimates["static"].value > 0):
        return estimates
    near = STATIC_RANGE * fit.data.omega[1]

    def static_bounds(_: Sequence[PoleModel], level: float) -> Array:
        points, rise = near * np.array([-1, 0, 1]), ndtri((1 + level) / 2) ** 2
        allowed = (each.including(points) for each in allowed_spectra(fit))
        return -fit.sign * np.transpose([each.bounds(lambda x: 1.0 * (np.abs(x) < near), rise) for each in allowed])

    changed = {"static": replace(estimates["static"], also=static_bounds)}
    if fit.is_static_open:
        anything = np.outer([0, np.inf], np.ones(len(orbitals_of(fit))))
        changed["a_over_omega"] = replace(estimates["a_over_omega"], also=lambda *_: anything)
    return estimates | changed


def _first_error(data: Data) -> float:
    """The error of the first point: of its real part for a boson, and of its imaginary part for a fermion."""
    unit = np.eye(len(data.omega), 1)[:, :, None] * (1 if data.statistic == "Boson" else 1j)
    return float(1 / np.linalg.norm(data.noise.whiten(unit)))


def _own_model(model: PoleModel, part: Part) -> PoleModel:
    """A diagonal model, whose orbitals are the functions of `_own`."""
    residues, constant = _own(model.residues, part), _own(model.constant, part)
    return PoleModel(model.poles, residues[:, :, None] * np.eye(len(constant)), np.diag(constant))


def _own(matrices: Array, part: Part) -> Array:
    """The diagonal of a part of matrices (..., n, n), as functions with real spectra.

    An off-diagonal G₁₂ makes two: (G₁₂ + G₂₁) / 2 has the real part of its spectrum, and (G₁₂ - G₂₁) / 2i the other.
    """
    rows, columns = (np.atleast_1d(np.arange(matrices.shape[-1])[index]) for index in part)
    rows, columns = rows[: len(columns)], columns[: len(rows)]
    own, partner = matrices[..., rows, columns], matrices[..., columns, rows]
    return np.concatenate([(own + partner) / 2, (own - partner) / 2j], axis=-1) if is_off_diagonal(part) else own


def shaped(values: Array, part: Part) -> Values:
    """One value for each function of `_own`, in the shape of the observables."""
    if is_off_diagonal(part):
        real, imaginary = np.split(values, 2)
        values = real + 1j * imaginary
    if isinstance(part, IndexPairs):
        return values.reshape(math.isqrt(len(values)), -1).copy()
    return values.copy() if isinstance(part[0], slice) else values.item()


def orbitals_of(fit: Fitted) -> Array:
    """The indices of the diagonal elements that a result stands for."""
    return np.atleast_1d(np.arange(len(fit.static_term))[fit.part[0]])


def allowed_spectra(fit: Fitted) -> list[Allowed]:
    """For each of its orbitals, the causal spectra that fit.

    A static term is their weight at zero, if it has their sign.
    """
    if fit.settings.signed or is_off_diagonal(fit.part):
        what = "with signed=True the spectrum" if fit.settings.signed else "an off-diagonal element"
        raise InputError(
            f"peaks and bounds follow from a positive spectrum, and {what} may have either sign, so that the data "
            "bounds no weight; use the band of uncertainty()"
        )
    data = fit.solved if np.any(fit.sign * fit.static_term.diagonal().real > 0) else signed_data(fit.data, fit.sign)
    axes = np.eye(len(fit.static_term))
    misfits = (compress(data.in_frame(axes[:, [orbital]]), fit.settings.self_energy) for orbital in orbitals_of(fit))
    return [Allowed.of(misfit, fit.settings.symmetric) for misfit in misfits]


# The points at which a user asks for values.

RealPoints: TypeAlias = ArrayLike | MeshReFreq
Points: TypeAlias = RealPoints | MeshImFreq | MeshDLRImFreq


def checked_points(name: str, points: Any, real: bool = False) -> Array:
    """Numbers, or the points of a frequency mesh, as an array."""
    mesh_name = type(points).__name__
    if mesh_name.startswith("MeshReFreq"):
        return real_frequencies(points)
    array = np.asarray(builtin_mesh(points).values() if mesh_name in ("MeshImFreq", "MeshDLRImFreq") else points)
    if array.dtype == object:  # TRIQS's mesh points
        with suppress(TypeError, ValueError):
            array = np.reshape([(float if real else complex)(point) for point in array.flat], array.shape)
    if array.dtype.kind not in ("iuf" if real else "iufc"):
        kind = "real frequencies, and the broadening as eta" if real else "numbers"
        raise InputError(f"{name} holds {array.dtype} entries; give {kind}")
    return array


def checked_energies(low: float, high: float) -> None:
    """Refuse what is no window of energies. Its ends may be infinite."""
    if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
        raise InputError(f"the energy window is ({low!r}, {high!r}); give two energies, the lower one first")


def checked_frequencies(given: Any) -> Array:
    """The points of a real-frequency mesh or of an array."""
    omega = np.atleast_1d(checked_points("omega", given, real=True))
    if omega.ndim != 1 or not len(omega) or not np.isfinite(omega).all():
        raise InputError(f"omega has shape {omega.shape} or is not finite; give a list of real frequencies")
    return omega.astype(float)
