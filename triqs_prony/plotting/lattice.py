"""Pictures of a lattice: A(k, ω) along a path, the local spectrum, and the Fermi surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from ..core.arrays import Array
from ..errors import InputError
from ..results.shells import checked_orbitals, trace_band
from ..validation import Window
from .curves import DASHES, check_unit
from .maps import Route, color_scale, draw_map, merged_rows
from .real_axis import BAND_ALPHA, BAND_HEADROOM, FAINT, view_of

# A column of a journal is about this wide, in inches.
PANEL_SIZE = (4.6, 3.6)
# More curves than this hide the total.
MOST_ORBITAL_CURVES = 8
# A(k, 0) below this many times the mean of A(k, ω) over the whole window is no Fermi surface.
FAINTEST_SURFACE = 0.5


def plot_lattice(
    spectra: Any,
    ax: Axes | None = None,
    *,
    window: Window | None = None,
    n_w: int | None = None,
    eta: float | None = None,
    unit: str | None = None,
    orbitals: Sequence[int] | None = None,
    green: Any = None,
    **style: Any,
) -> Any:
    """Draw the local spectrum with its band, or on a path A(k, ω), or on a plane the Fermi surface.

    This is ``spectra.plot``. All blocks are summed.

    :param window: with `n_w` and `eta`, the grid as in `LatticeSpectra.default_grid`.
    :param unit: the name of the unit of energy, for the labels.
    :param orbitals: sum over these orbitals only.
    :param green: the continued G of the same run, to lay over the local spectrum.
    :param style: passed to ``Axes.plot`` for the total, or to ``Axes.pcolormesh`` for a map.
    :returns: `ax`, or the new ``Figure``.

    >>> import numpy as np
    >>> from triqs_prony import TightBinding, solve_arrays
    >>> omega = np.pi * np.arange(1, 100, 2) / 10
    >>> sigma = solve_arrays(omega, 4 / (1j * omega), solver="molecule", self_energy=True)
    >>> from triqs_prony.plotting import plot_lattice
    >>> spectra = sigma.on_lattice(TightBinding({(1,): -0.5, (-1,): -0.5}))
    >>> plot_lattice(spectra.along("G X"), eta=0.1).savefig("bands.png")
    """
    check_unit(unit)
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is {ax!r}; give one Axes. To write a file, call spectra.plot().savefig(name)")
    (mesh, eta), points = spectra.default_grid(window, n_w, eta), spectra.points
    chosen, omega = checked_orbitals(orbitals, points.hamiltonian.shape[1]), mesh.values()
    axes = ax or pyplot.figure(figsize=PANEL_SIZE, layout="compressed").add_subplot()
    energy, per_energy = (f" ({unit})", f" (1/{unit})") if unit else ("", "")

    def total(member: Any, at: Any) -> Array:
        return np.sum([each[..., chosen].sum(axis=-1) for each in member.by_orbital(at, eta).values()], axis=0)

    if points.places is not None:
        values, places = (np.fft.fftshift(each, (0, 1)) for each in (total(spectra, 0.0), points.places))
        scale: dict[str, Any] = {"cmap": "magma", "rasterized": True, "shading": "gouraud"} | (
            {} if "norm" in style else {"vmin": 0}
        )
        # In an insulator the brightest point is a faint tail, which must not look like a Fermi surface.
        floor = FAINTEST_SURFACE * len(spectra.channels) / np.ptp(omega)
        if values.max() < floor and not {"norm", "vmax"} & set(style):
            scale["vmax"] = floor
            axes.text(0.5, 0.5, "no Fermi surface", color="white", ha="center", transform=axes.transAxes)
        image = axes.pcolormesh(*places.transpose(2, 0, 1), values, **scale | style)
        axes.set(xlabel=r"$k_1$ ($\pi/a$)", ylabel=r"$k_2$ ($\pi/a$)", aspect="equal")
        axes.locator_params(nbins=5)
        axes.figure.colorbar(image, ax=axes, label=r"$A(k, 0)$" + per_energy)
    elif points.distances is not None:
        route = Route(np.arange(len(points.distances)), points.distances, list(points.ticks))
        values = total(spectra, omega)
        view = view_of(omega, values) if window is None else (omega[0], omega[-1])
        scale = color_scale(values, style)
        image = draw_map(axes, route, *merged_rows(omega, values, view), scale | style)
        axes.set(xlabel="", ylabel=r"$\omega$" + energy, ylim=view)
        axes.figure.colorbar(image, ax=axes, label=r"$A(k, \omega)$" + per_energy, extend="max")
    else:
        _draw_local(axes, spectra, omega, eta, chosen, style)
        if spectra.band:
            _, lower, upper = spectra.band.propagate(lambda member: total(member, omega))
            axes.fill_between(omega, lower, upper, color=axes.lines[-1].get_color(), alpha=BAND_ALPHA, linewidth=0)
        if green is not None:
            _draw_green(axes, spectra, green, omega, eta)
        view = view_of(omega, np.array([axes.lines[-1].get_ydata()])) if window is None else (omega[0], omega[-1])
        summed = ", all blocks" * (len(spectra.channels) > 1)
        top = min(axes.get_ylim()[1], BAND_HEADROOM * total(spectra, omega).max())
        axes.set(xlabel=r"$\omega$" + energy, ylabel=r"$A(\omega)$" + per_energy + summed, xlim=view, ylim=(0, top))
        axes.axvline(0, **FAINT)
        if len(axes.get_legend_handles_labels()[0]) > 1:
            axes.legend(frameon=False, fontsize="small")
    return ax or axes.figure


def _draw_local(ax: Axes, spectra: Any, omega: Array, eta: float, chosen: Array, style: dict[str, Any]) -> None:
    """Each orbital, and last their total."""
    orbitals = np.sum(list(spectra.by_orbital(omega, eta).values()), axis=0)[:, chosen]
    for number, index in enumerate(chosen if 1 < len(chosen) <= MOST_ORBITAL_CURVES else ()):
        ax.plot(
            omega,
            orbitals[:, number],
            linestyle=DASHES[number],
            color=f"C{number + 1}",
            linewidth=1,
            label=f"orbital {index}",
        )
    line: dict[str, Any] = {"color": "C0", "linewidth": 1.6, "label": r"total, from $\Sigma$"} | normalize_kwargs(
        style, Line2D
    )
    ax.plot(omega, orbitals.sum(axis=1), **line)


def _draw_green(ax: Axes, spectra: Any, green: Any, omega: Array, eta: float) -> None:
    """Each block counts as often as its shell stands on the lattice."""
    copies = {shell.name: len(shell.orbitals) for channel in spectra.channels.values() for shell in channel.shells}
    blocks = spectra.matching(green)
    value, lower, upper = np.sum(
        [copies[name] * np.array(trace_band(one, omega, eta)) for name, one in blocks.items()], axis=0
    )
    ax.fill_between(omega, lower, upper, color="0.2", alpha=BAND_ALPHA / 2, linewidth=0)
    ax.plot(omega, value, "--", color="0.2", linewidth=1.2, label="from $G$")
