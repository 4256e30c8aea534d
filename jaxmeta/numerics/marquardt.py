"""Levenberg-Marquardt within bounds, on the host, for many small problems side by side.

SciPy's takes one problem at a time. optimistix's has no bounds, and its batched LAPACK solves can deadlock
XLA's thread pool.
"""

from collections.abc import Callable

import numpy as np

_LEFT_TO_GAIN = 1e-7  # Of the cost.


def least_squares(
    linearized: Callable[[np.ndarray, np.ndarray], tuple],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    steps: int = 60,
    least_damped: float = 1e-12,
    enough: float = 0.0,
) -> tuple[np.ndarray, ...]:
    """The point, the cost, JᵀJ, whether it converged, and the extra there, each by problem.

    `linearized(points, rows)` gives, for those problems, the residuals (row, residual), their derivatives
    (row, number, residual), and any extra array. Each number is damped by its own curvature, plus
    the share `least_damped` of the greatest. A step that gains under `enough` of the cost is the last.
    """

    def known(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        residual, derivatives, extra = linearized(points, rows)
        cost = np.nan_to_num((residual**2).sum(axis=1), nan=np.inf)
        derivatives, residual = np.nan_to_num(derivatives), np.nan_to_num(residual)
        return [
            points,
            cost,
            (derivatives @ residual[..., None])[..., 0],
            derivatives @ derivatives.mT,
            extra,
        ]

    rows, damping = np.arange(len(start)), np.full(len(start), 1e-2)
    point, cost, gradient, curvature, extra = best = known(start.copy(), rows)

    def step(damping: np.ndarray) -> np.ndarray:
        pressed = point[rows] <= low[rows], point[rows] >= high[rows]
        return _bounded_step(gradient[rows], curvature[rows], damping, least_damped, *pressed)

    for _ in range(steps):
        gain = -(gradient[rows] * step(np.full(len(rows), 1e-10))).sum(axis=1)
        rows = rows[(gain > _LEFT_TO_GAIN * cost[rows] + 1e-20) & (damping[rows] < 1e5)]
        if not len(rows):
            break
        trial = known(np.clip(point[rows] + step(damping[rows]), low[rows], high[rows]), rows)
        better = trial[1] < cost[rows]
        is_last = better & (trial[1] > (1 - enough) * cost[rows])
        for kept, new in zip(best, trial, strict=True):
            kept[rows[better]] = new[better]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.15, 10.0), 1e-12)
        if not len(rows := rows[~is_last]):
            break
    return point, cost, curvature, np.isfinite(cost) & ~np.isin(np.arange(len(cost)), rows), extra


def _bounded_step(
    gradient: np.ndarray,
    curvature: np.ndarray,
    damping: np.ndarray,
    least_damped: float,
    at_low: np.ndarray,
    at_high: np.ndarray,
) -> np.ndarray:
    """A damped Gauss-Newton step, in which numbers pressed against a bound stay put."""
    diagonal, move = np.diagonal(curvature, axis1=1, axis2=2), -gradient
    free = ~(at_low & at_high)
    for _ in range(2):
        free &= ~((at_low & (move < 0)) | (at_high & (move > 0)))
        ridge = (
            damping[:, None] * (diagonal + least_damped * diagonal.max(axis=1, keepdims=True))
            + 1e-30
        )
        matrix = curvature * free[:, None] * free[..., None]
        matrix = matrix + (ridge + ~free)[..., None] * np.eye(free.shape[1])
        move = -np.linalg.solve(matrix, (gradient * free)[..., None])[..., 0]
    return move
