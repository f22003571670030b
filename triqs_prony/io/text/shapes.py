"""What the shape of a column shows about the function in it."""

from itertools import combinations

import numpy as np

from ...core.arrays import SIGNIFICANCE, Array

_SEGMENTS = 10
# Below this fraction of its largest value, noise or a fitted tail may hide how a function falls.
_TRUSTED_FRACTION = {1: 0.05, 2: 0.01}
# ω^p |G| never falls for a causal function; one that falls to this fraction is beyond any noise.
_CLEAR_FALL = 0.7
# The logarithm of any G(τ) is convex. It is judged where the values are this many times their noise.
_CLEAR_OF_NOISE = 10
_LEAST_BULGE = 0.02
# From half the highest frequency on, a decaying real part loses far more than to this fraction.
_FLAT = 0.9


def scatter(values: Array) -> float:
    """The size of the noise, from third differences, whose variance is 20 times as large."""
    return float(1.4826 * np.median(np.abs(np.diff(values, 3))) / np.sqrt(20))


def counts_rows(column: Array) -> bool:
    """Whether a column is an index: whole numbers from 0 or 1 without a gap, perhaps several times over."""
    distinct = np.unique(column)
    return bool(distinct[0] in (0, 1) and len(distinct) > 1 and np.all(np.diff(distinct) == 1))


def rises_at_end(axis: Array, values: Array) -> bool:
    """Whether |values| curves upward at the end of the axis, as G(τ) does toward β."""
    per_segment = max(len(axis) // _SEGMENTS, _SEGMENTS)
    even = np.linspace(axis[0], axis[-1], _SEGMENTS * per_segment)
    means = np.interp(even, axis, values * np.sign(values.sum())).reshape(_SEGMENTS, -1).mean(axis=1)
    earlier, last = np.diff(means[-3:])
    noise = scatter(values) * np.sqrt(2 * _SEGMENTS / max(len(axis), _SEGMENTS))
    return bool(last > max(SIGNIFICANCE * noise, earlier, 1e-9 * means.max()))


def rises_at_start(axis: Array, values: Array) -> bool:
    """`rises_at_end`, for the first points."""
    return rises_at_end(-axis[::-1], values[::-1])


def falls_faster_than(power: int, omega: Array, values: Array) -> bool:
    """Whether |values| falls faster than ω^-power, judged by medians over half octaves."""
    omega, size = omega[omega > 0], np.abs(values[omega > 0])
    if not len(omega):
        return False
    bins = np.floor(2 * np.log2(omega / omega[0]))
    groups = [bins == label for label in np.unique(bins)]
    level = np.array([np.median(size[group]) for group in groups])
    scaled = np.array([np.median(size[group] * omega[group] ** power) for group in groups])
    trusted = level >= _TRUSTED_FRACTION[power] * level.max()
    return bool(np.any(scaled[trusted] < _CLEAR_FALL * np.maximum.accumulate(scaled[trusted])))


def is_bosonic(omega: Array, values: Array) -> bool:
    """Whether falling values are Re G(iω) and no G(τ): they have a 1/ω² tail, or a logarithm that bends down."""
    if falls_faster_than(2, omega, values):
        return False
    noise = scatter(values[len(values) // 2 :] if len(values) > _SEGMENTS else values)
    # Both a static term and a half-width end bin set the first point apart.
    omega, size = omega[1:], values[1:] * np.sign(values[0])
    faint = size <= _CLEAR_OF_NOISE * noise
    count = int(np.argmax(faint)) if faint.any() else len(size)
    if count < 3:
        return False
    picked = np.unique(np.geomspace(1, count, 2 * _SEGMENTS).round().astype(int)) - 1
    x, y = omega[picked], np.log(size[picked])
    a, b, c = np.array(list(combinations(range(len(picked)), 3))).T
    bulge = y[b] - y[a] - (y[c] - y[a]) * (x[b] - x[a]) / (x[c] - x[a])
    if np.any(bulge > _LEAST_BULGE + 2 * SIGNIFICANCE * noise / size[picked][c]):
        return True
    ends = x[-1] / np.array([4, 2, 1])
    scaled = [_level_near(end, omega, size * omega**2) for end in ends]
    return bool(ends[0] >= omega[0] and min(scaled) > _CLEAR_FALL * max(scaled))


def peaks_at_zero(omega: Array, values: Array) -> bool:
    """Whether the values fall on both sides of ω = 0, as Re G(iω) of a boson does, up to the noise."""
    ordered = values[np.argsort(np.abs(omega), kind="stable")]
    ordered = ordered * np.sign(ordered[0])
    slack = 2 * SIGNIFICANCE * scatter(values) + _TRUSTED_FRACTION[1] * ordered[0]
    return bool(np.all(ordered <= np.minimum.accumulate(ordered) + slack) and ordered.min() > -slack)


def has_constant(omega: Array, values: Array) -> bool:
    """Whether Re stays level at the highest frequencies while a smaller Im falls off."""
    middle, end = (
        complex(*(_level_near(fraction * omega[-1], omega, part) for part in (values.real, values.imag)))
        for fraction in (0.5, 1.0)
    )
    return abs(end.real) > max(_FLAT * abs(middle.real), abs(end.imag)) and abs(end.imag) <= abs(middle.imag)


def _level_near(point: float, axis: Array, values: Array) -> float:
    """The median over the last tenth of the way to `point`."""
    return float(np.median(np.interp(np.linspace(0.9 * point, point, 2 * _SEGMENTS + 1), axis, values)))
