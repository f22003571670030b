"""A fit against its data: both on the Matsubara frequencies, and their difference in units of the noise."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Array, stack_parts
from .curves import Labels, Trace
from .real_axis import FAINT

# Further points only blacken a panel: each of data and of residuals gets about this many, shared among its curves.
MOST_DATA = 400
MOST_RESIDUALS = 1500
# A point that misses the fit by this many standard errors is never thinned out or left outside the view.
STRAY = 4.0
# Nor may points whose error exceeds this share of the fit's range flatten the fit, as those of a raw Σ would.
NOISY = 0.2
# Residuals are drawn on a linear scale up to this many standard errors.
LINEAR_RESIDUALS = 5.0
# The summary of data from τ or Legendre orders runs on for decades past what was measured, as a bare 1/ω tail. It is
# shown until it has fallen to this share of its peak, or to this many times its own error.
SUMMARY_TAIL = 0.02
SUMMARY_ERRORS = 3.0
# A part that varies by less than this share of the function's size is flat, however its round-off is magnified.
FLAT = 1e-2
AXIS_MARGIN = 0.08


def draw_data(real_ax: Axes, imaginary_ax: Axes, curves: Sequence[Trace], labels: Labels) -> None:
    """The points that were fitted, with their errors, and the fit as a line. Both parts may go on the same axes."""
    curves = [curve for curve in curves if not curve.imaginary]
    shared = real_ax is imaginary_ax
    drawn = [_compared(curve, MOST_DATA // len(curves)) for curve in curves]
    for ax, part, marker in ((real_ax, np.real, "o"), (imaginary_ax, np.imag, "x" if shared else "o")):
        for curve, (omega, data, error, fitted) in zip(curves, drawn, strict=True):
            ax.vlines(omega, part(data) - error, part(data) + error, color=curve.color, alpha=0.3, linewidth=0.7)
            ax.scatter(omega, part(data), s=14, marker=marker, color=curve.color, alpha=0.45, linewidths=0.7)
            ax.plot(omega, part(fitted), color=curve.color, linestyle=curve.dash, linewidth=1.1, zorder=3)
    omega, data, error, fitted = map(np.concatenate, zip(*drawn, strict=True))
    span = max(np.ptp(fitted.real), np.ptp(fitted.imag))
    in_view = np.append(fitted, data[(error < NOISY * span) | _is_stray(data - fitted, error)])
    parts = {real_ax: ("Re", in_view.real), imaginary_ax: ("Im", in_view.imag)}
    for ax, (name, values) in ({real_ax: ("", stack_parts(in_view))} if shared else parts).items():
        _set_frequency_axis(ax, omega)
        margin = AXIS_MARGIN * max(np.ptp(values), FLAT * np.abs(in_view).max()) or 1.0
        ax.set_ylim(values.min() - margin, values.max() + margin)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_ylabel(labels.function(name, r"i\omega_n"))
    imaginary_ax.set_xlabel(_frequency_label(labels, shared))
    smoothed = any(curve.result.data.noise.is_correlated for curve in curves)
    title = "Data, transformed and smoothed (points),\nand fit (lines)" if smoothed else "Data (points) and fit (lines)"
    real_ax.set_title(title, fontsize="medium")


def _compared(curve: Trace, budget: int) -> tuple[Array, Array, Array, Array]:
    """The frequencies to show, the data, the error of its real or imaginary part, and the fit."""
    fit, count = curve.result, _meaningful_count(curve)
    omega, data = fit.data.omega[:count], curve.of(fit.data.values[:count])
    fitted = curve.of(fit.model(1j * omega)) + curve.of(fit.static_term) * (omega == 0)
    error = _error(curve)[:count] / np.sqrt(2)
    shown = _thinned(_is_stray(data - fitted, error), budget)
    return omega[shown], data[shown], error[shown], fitted[shown]


def _is_stray(misfit: Array, error: Array) -> Array:
    return np.maximum(np.abs(misfit.real), np.abs(misfit.imag)) > STRAY * error


def _error(curve: Trace) -> Array:
    data = curve.result.data
    sizes = np.ones((1, *data.values.shape[1:])) if data.noise.sizes is None else data.noise.sizes
    return data.error * np.linalg.norm([sizes[:, i, j] for i, j in curve.elements], axis=0)


def _meaningful_count(curve: Trace) -> int:
    data = curve.result.data
    if not data.noise.is_correlated:
        return len(data.omega)
    size = np.abs(curve.of(data.values))
    # A boson's n = 0 may hold a static term of any size.
    least = np.maximum(SUMMARY_TAIL * size[data.omega > 0].max(), SUMMARY_ERRORS * _error(curve))
    return int(np.flatnonzero(size > least).max(initial=1)) + 1


def _thinned(is_stray: Array, budget: int) -> Array:
    """The indices of all points or, if those are too many, of the stray ones and some that fill a logarithmic axis."""
    count = len(is_stray)
    if count <= budget:
        return np.arange(count)
    stray = np.flatnonzero(is_stray)
    return np.union1d(np.geomspace(1, count, max(budget, 2)).astype(int) - 1, stray[:: 1 + len(stray) // (budget + 1)])


def _set_frequency_axis(ax: Axes, omega: Array) -> None:
    if omega.min() > 0:
        ax.set_xscale("log")
    else:
        first = omega[omega > 0].min()
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(first)), linscale=0.7)
        ax.set_xlim(-first / 2, 1.3 * omega.max())


def _frequency_label(labels: Labels, has_both_parts: bool) -> str:
    return labels.energy(r"\omega_n") + r"    ($\bullet$ Re, $\times$ Im)" * has_both_parts


def draw_residuals(ax: Axes, curves: Sequence[Trace], labels: Labels) -> None:
    """The misfit of the elements that are drawn. That of a good fit fills the grey band and shows no pattern."""
    by_number = any(curve.result.data.noise.is_correlated for curve in curves)
    budget = MOST_RESIDUALS // sum(len(curve.elements) for curve in curves)
    largest = 0.0
    for curve in curves:
        parts = _residuals(curve)
        x = np.arange(1, len(parts[0]) + 1) if by_number else curve.result.data.omega
        shown = _thinned(np.abs(parts).max(axis=(0, 2)) > STRAY, budget)
        for part, marker in zip(parts, "ox", strict=False):
            points = np.repeat(x[shown], part.shape[1]), part[shown].ravel()
            ax.scatter(*points, s=9, marker=marker, color=curve.color, alpha=0.6, linewidths=0.7 * (marker == "x"))
            largest = max(largest, float(np.abs(part).max()))
    ax.axhspan(-2, 2, color="0.92", zorder=0)
    ax.axhline(0, **FAINT)
    if largest > 3 * LINEAR_RESIDUALS:
        decades = np.log10(largest / LINEAR_RESIDUALS)
        ax.set_yscale("symlog", linthresh=LINEAR_RESIDUALS, linscale=max(1, decades / 2))
        ticks = np.array([2, *10 ** np.arange(1, decades + 1, np.ceil(decades / 3))])[int(decades > 2) :]
        ax.set_yticks([*-ticks, 0, *ticks], [f"{tick:g}".replace("-", "−") for tick in (*-ticks, 0, *ticks)])
    reach = max(1.15 * largest, LINEAR_RESIDUALS)
    ax.set(ylim=(-reach, reach), ylabel="(data − fit) / noise")
    if by_number:
        ax.set_xlabel("independent component of the data")
    else:
        _set_frequency_axis(ax, np.concatenate([curve.result.data.omega for curve in curves]))
        ax.set_xlabel(_frequency_label(labels, has_both_parts=True))
    ax.set_title(f"Residuals{_chi2_note(curves)}", fontsize="medium")


def _residuals(curve: Trace) -> list[Array]:
    """The real and the imaginary parts, or the independent components of data from another basis."""
    fit = curve.result
    data, n = fit.data, len(fit.static_term)
    residual = data.without_static(fit.static_term).residual(fit.model)
    # An element off the diagonal and its mirror image share two channels, of which each part's curve takes one.
    residual = residual[:, [j * n + i if curve.imaginary else i * n + j for i, j in curve.elements]]
    return [residual] if data.noise.is_correlated else np.split(residual, 2)


def _chi2_note(curves: Sequence[Trace]) -> str:
    found = [curve.result.audit.reduced_chi2 for curve in curves]
    if np.isnan(found).any():
        return ""
    ends = dict.fromkeys(f"{value:.2f}" if value < 10 else f"{value:.3g}" for value in (min(found), max(found)))
    return r", reduced $\chi^2$ = " + " to ".join(ends)
