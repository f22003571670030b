"""Peaks of unit weight: levels, Lorentzians, Gaussians and semi-elliptic bands."""

import numpy as np
from scipy.special import wofz

from ..core.arrays import Array

# A peak is a row of four parameters: its centre, a Lorentzian's half-width, a Gaussian's variance and a band's
# variance. At most one of the last two is not zero.
CENTRE, LIFETIME, VARIANCE, BAND = range(4)
# Past this many widths the recurrence for derivatives cancels, and the series in variance / u² is exact to 1e-10.
ASYMPTOTIC_DISTANCE = 30.0


def peaks_from(centres: Array, lifetimes: Array | float = 0.0, variances: Array | float = 0.0) -> Array:
    peaks = np.zeros((len(centres), 4))
    peaks[:, CENTRE], peaks[:, LIFETIME], peaks[:, VARIANCE] = centres, lifetimes, variances
    return peaks


def widths_of(peaks: Array) -> Array:
    return peaks[:, LIFETIME] + np.sqrt(peaks[:, VARIANCE] + peaks[:, BAND])


def peak_values(peaks: Array, z: Array) -> Array:
    """Each peak's Green's function at each z with Im z ≥ 0, shape (len(z), len(peaks)).

    With u = z - centre + i lifetime and the variance v: 1/u for a level or Lorentzian, 2 / (u + √(u² - 4v)) for a
    band, and -i √(π / 2v) w(u / √(2v)) for a Gaussian, where w is Faddeeva's function.
    """
    u = z[:, None] - (peaks[:, CENTRE] - 1j * peaks[:, LIFETIME])
    blurred = peaks[:, VARIANCE] > 0
    count = np.count_nonzero(blurred)
    if count == len(peaks):
        return _gaussian(u, peaks[:, VARIANCE])
    if np.count_nonzero(peaks[:, BAND]):
        edge = 2 * np.sqrt(peaks[:, BAND])
        values = 2 / (u + np.sqrt(u - edge) * np.sqrt(u + edge))
    else:
        values = 1 / u
    if count:
        values[:, blurred] = _gaussian(u[:, blurred], peaks[blurred, VARIANCE])
    return values


def peak_derivatives(peaks: Array, z: Array, values: Array) -> Array:
    """The derivatives of `values` by each parameter, shape (len(z), len(peaks), 4)."""
    # A band obeys v g² - u g + 1 = 0, and a level or Lorentzian is a band with v = 0.
    by_position = -values * values
    if np.count_nonzero(peaks[:, BAND]):
        by_position = by_position / (1 + peaks[:, BAND] * by_position)
    by_variance = -by_position * values
    blurred = peaks[:, VARIANCE] > 0
    if np.count_nonzero(blurred):
        u, variance = z[:, None] - (peaks[:, CENTRE] - 1j * peaks[:, LIFETIME]), peaks[:, VARIANCE]
        inverse_square = 1 / (u * u)
        small = variance * inverse_square
        near = np.abs(small) > ASYMPTOTIC_DISTANCE**-2
        safe = np.where(blurred & near, variance, 1.0)
        first = np.where(
            near, (1 - u * values) / safe, -inverse_square * (1 + small * (3 + small * (15 + 105 * small)))
        )
        series = inverse_square / u * (1 + small * (6 + small * (45 + 420 * small)))
        by_variance = np.where(blurred, np.where(near, (values + u * first) / (-2 * safe), series), by_variance)
        by_position = np.where(blurred, first, by_position)
    derivatives = np.empty((*values.shape, 4), complex)
    derivatives[..., CENTRE], derivatives[..., LIFETIME] = -by_position, 1j * by_position
    derivatives[..., VARIANCE:] = by_variance[..., None]
    return derivatives


def _gaussian(u: Array, variance: Array) -> Array:
    inverse = 1 / np.sqrt(2 * variance)
    return wofz(u * inverse) * (-1j * np.sqrt(np.pi) * inverse)
