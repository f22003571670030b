"""Linear least squares: with a ridge, with positive unknowns, and with positive matrices."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import SolverError
from .arrays import Array, channel_basis, from_channels, nearest_positive


class Ridge:
    """Minimizes |design x - y|² + λ |x|² for any y and λ: Bayes's mean for unit noise and the prior x ~ N(0, 1/λ)."""

    def __init__(self, svd: Sequence[Array]) -> None:
        self.left, self.singular, self.right = svd

    @classmethod
    def of(cls, design: Array) -> "Ridge":
        return cls(np.linalg.svd(design, full_matrices=False))

    def gain(self, penalty: float) -> Array:
        """The matrix that turns the components of y along `left` into x."""
        return self.right[: len(self.singular)].T * (self.singular / (self.singular**2 + penalty))

    def solve(self, target: Array, penalty: float) -> Array:
        return self.gain(penalty) @ (self.left.T @ target)

    def costs(self, powers: Array, dampings: Array) -> tuple[Array, Array]:
        """For each √λ, the two terms of -2 log evidence: χ² with the penalty, and Occam's factor.

        `powers` are the squares of y's components along `left`.
        """
        growth = 1 + (self.singular / dampings[:, None]) ** 2
        return (powers / growth).sum(axis=1), np.log(growth).sum(axis=1)


# SciPy's NNLS, checked, with cvxpy behind it.

# A solution is accepted when its optimality conditions hold to this share of the target's length.
OPTIMALITY_TOLERANCE = 1e-8
# SciPy's default of three iterations a column is too few for kernels this close to singular.
ITERATIONS_PER_COLUMN = 30
# Columns are exchanged until a round gains less than this share of χ², which takes about five of these.
ROUND_GAIN = 1e-3
COLUMN_ROUNDS = 40


def nonnegative_least_squares(design: Array, target: Array) -> Array:
    """Minimize |design x - target| under x ≥ 0."""
    x = _checked_nnls(design, target)
    if x is None:
        x = np.maximum(inequality_least_squares(design, target, np.eye(design.shape[1])), 0)
    return x


def fitted_weights(design: Array, target: Array, start: Array | None = None) -> tuple[Array, float]:
    """The same and its χ², to a share `ROUND_GAIN` of that, for many columns that change smoothly along the row.

    Each round keeps the columns in use, and adds those where χ² falls faster than at their neighbours. That is
    several times faster than trying all at once. The columns that the weights `start` use are tried first.
    """
    from scipy.optimize import nnls

    lengths = np.sqrt(np.einsum("rk,rk->k", design, design)) + np.finfo(float).tiny
    is_tried = np.arange(len(lengths)) % max(len(lengths) // len(target), 1) == 0 if start is None else start > 0
    chi2 = np.inf
    for _ in range(COLUMN_ROUNDS):
        is_tried[[0, -1]] = True
        tried = np.flatnonzero(is_tried)
        columns = design[:, tried] / lengths[tried]
        try:
            x = nnls(columns, target, maxiter=ITERATIONS_PER_COLUMN * max(columns.shape))[0]
        except RuntimeError:
            x = nonnegative_least_squares(columns, target)
        residual = target - columns @ x
        previous, chi2 = chi2, float(residual @ residual)
        if previous - chi2 <= ROUND_GAIN * chi2:
            break
        descent = residual @ design / lengths
        is_tried[1:-1] = (descent[1:-1] > 0) & (descent[1:-1] >= np.maximum(descent[2:], descent[:-2]))
        is_tried[tried[x > 0]] = True
    weights = np.zeros(len(lengths))
    weights[tried] = x / lengths[tried]
    return weights, chi2


def nearest_in_cone(point: Array, constraints: Array) -> Array:
    """The x closest to `point` with constraints x ≥ 0. Its dual is a non-negative least-squares problem."""
    rows = constraints / np.linalg.norm(constraints, axis=1, keepdims=True)
    multipliers = _checked_nnls(rows.T, -point)
    if multipliers is None:
        return inequality_least_squares(np.eye(len(point)), point, rows)
    return point + rows.T @ multipliers


def _checked_nnls(design: Array, target: Array) -> Array | None:
    from scipy.optimize import nnls

    lengths, size = np.linalg.norm(design, axis=0), np.linalg.norm(target)
    if size == 0 or not design.size:
        return np.zeros(design.shape[1])
    lengths[lengths == 0] = 1
    design, target = design / lengths, target / size
    try:
        x = nnls(design, target, maxiter=ITERATIONS_PER_COLUMN * max(design.shape))[0]
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    descent = (target - design @ x) @ design
    optimal = descent.max() <= OPTIMALITY_TOLERANCE and np.all(descent[x > 0] >= -OPTIMALITY_TOLERANCE)
    return x * size / lengths if optimal else None


# The constrained least-squares problems, stated in cvxpy: the reference, and the fallback of the fast paths.

# Tried in this order. The first is an interior-point method, and by far the more exact.
BACKENDS: tuple[tuple[str, dict[str, float]], ...] = (("CLARABEL", {}), ("SCS", {"eps_abs": 1e-9, "eps_rel": 1e-9}))


def inequality_least_squares(design: Array, target: Array, constraints: Array) -> Array:
    """Minimize |design x - target| under constraints x ≥ 0."""
    import cvxpy

    design, target, unit = _normalized(design, target)
    x = cvxpy.Variable(design.shape[1])
    rows = constraints * unit
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _minimize(design @ x - target, [rows @ x >= 0])
    return np.asarray(x.value) * unit


def semidefinite_least_squares(design: Array, target: Array) -> Array:
    """Minimize |design X - target| where each row of X holds the channels of a matrix W_j ⪰ 0. Returns W."""
    import cvxpy

    design, target, unit = _normalized(design, target)
    n = round(target.shape[1] ** 0.5)
    # A Hermitian matrix is positive exactly when this real image of it is.
    images = np.array([np.block([[e.real, -e.imag], [e.imag, e.real]]).ravel() for e in channel_basis(n)])
    x = cvxpy.Variable((design.shape[1], n * n))
    cones = [cvxpy.reshape(x[j] @ images, (2 * n, 2 * n), order="C") >> 0 for j in range(design.shape[1])]
    _minimize(cvxpy.vec(design @ x - target, order="C"), cones)
    return nearest_positive(from_channels(np.asarray(x.value) * unit[:, None]))


def _normalized(design: Array, target: Array) -> tuple[Array, Array, Array]:
    """An equivalent small problem of unit scale, and the unit of each unknown."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    size = np.linalg.norm(target) or 1.0
    basis, triangle = np.linalg.qr(design / lengths)
    return triangle, basis.T @ target / size, size / lengths


def _minimize(residual: Any, constraints: list[Any]) -> None:
    import cvxpy

    # The norm, not its square: the solver's tolerance then applies to the residual itself.
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(residual)), constraints)
    outcomes = []
    for backend, options in BACKENDS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the status below says the same
                problem.solve(solver=backend, **options)
        except cvxpy.SolverError:
            outcomes.append(f"{backend} failed")
            continue
        if problem.status == cvxpy.OPTIMAL:
            return
        outcomes.append(f"{backend} ended as {problem.status}")
    raise SolverError(f"the fit of the weights did not converge ({', '.join(outcomes)}); try a smaller max_poles")
