"""Text files of known functions, for the tests of the reader."""

import numpy as np
from scipy.special import spherical_in

from triqs_prony.io.text.reader import read_text

BETA = 12.5
POLES, WEIGHTS = np.array([-1.3, -0.2, 0.9]), np.array([0.2, 0.45, 0.35])
OMEGA = (2 * np.arange(60) + 1) * np.pi / BETA
NU = 2 * np.arange(60) * np.pi / BETA
TAU = np.linspace(0, BETA, 301)


def green(omega=OMEGA, poles=POLES, weights=WEIGHTS):
    return (weights / (1j * omega[:, None] - poles)).sum(axis=1)


def symmetric_green(omega=OMEGA):
    return (green(omega) - green(omega).conj()) / 2


def susceptibility(nu=NU):
    return 0.6 / (nu**2 + 0.8**2)


def green_tau(tau=TAU, poles=POLES, weights=WEIGHTS):
    return -(weights * np.exp(-tau[:, None] * poles) / (1 + np.exp(-BETA * poles))).sum(axis=1)


def susceptibility_tau(tau=TAU):
    return 0.6 / 1.6 * np.cosh(0.8 * (tau - BETA / 2)) / np.sinh(0.4 * BETA)


def green_legendre(count=30, poles=POLES, weights=WEIGHTS):
    """G_l = √(2l+1) ∫ P_l(2τ/β - 1) G(τ) dτ."""
    orders, half = np.arange(count)[:, None], BETA * poles / 2
    integrals = BETA * spherical_in(orders, np.abs(half)) * np.sign(-half) ** orders / (2 * np.cosh(half))
    return -(np.sqrt(2 * orders + 1) * integrals) @ weights


def rows(*columns, fmt="%.16e", separator=" "):
    table = np.column_stack(np.broadcast_arrays(*columns))
    return "".join(separator.join(fmt % value for value in row) + "\n" for row in table)


def read_samples(path, **keywords):
    """The one function of a file."""
    (item,) = read_text(path, **keywords).blocks.values()
    return item.to_data()


def save(folder, content, name="data.dat"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
