"""The least greatest value of some smooth functions, from many starts side by side.

This is sequential quadratic programming in a trust region (Fletcher's Sl∞QP), with a damped BFGS model of
the Lagrangian. SciPy's SLSQP takes one start at a time, where one batch of all their trials costs little
more than a single trial.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

_FIRST_RADIUS = 0.2  # Of each start's box.
_DIFFERENCE = 1e-6  # Likewise.

Points = Float[np.ndarray, "start variable"]
Values = Float[np.ndarray, "start function"]
Jacobians = Float[np.ndarray, "start function variable"]


class Region(NamedTuple):
    """low ≤ x ≤ high, and limits · (x, 1) ≤ 0. A variable whose bounds are equal is fixed."""

    low: Float[np.ndarray, " variable"]
    high: Float[np.ndarray, " variable"]
    limits: Float[np.ndarray, "limit variable_and_one"]

    def holds(self, points: Points) -> np.ndarray:
        """Whether each point is within the linear limits."""
        return (points @ self.limits[:, :-1].T + self.limits[:, -1] <= 1e-9).all(axis=-1)


class Descent:
    """One start. `point` is the best that it has met, and `merit` the greatest value there."""

    _jacobian: np.ndarray  # At the point, by shares of the box.
    _step: np.ndarray  # From the point to the trial.
    _multipliers: np.ndarray
    _promised: float  # The gain that the linear model expects of the step.

    def __init__(self, point: np.ndarray, region: Region) -> None:
        self.point = self.trial = point
        self.region, self.merit, self.is_done = region, np.inf, False
        self.free = np.flatnonzero(region.high > region.low)
        self._widths, self._radius = (region.high - region.low)[self.free], _FIRST_RADIUS

    def advance(self, values: np.ndarray, jacobian: np.ndarray, tolerance: float) -> None:
        """Take the functions at `trial`, and choose the next trial."""
        jacobian = jacobian[:, self.free] * self._widths
        is_finite = np.isfinite(values).all() and np.isfinite(jacobian).all()
        if not np.isfinite(self.merit):
            if not is_finite:
                self.is_done = True
                return
            self._scale = np.abs(jacobian[values >= np.median(values)]).max(initial=0) or 1.0
            self._hessian = 0.1 * self._scale * np.eye(len(self.free))
        else:
            gain = (self.merit - values.max()) / self._promised if is_finite else -1.0
            length = np.abs(self._step).max()
            growth = 0.35 if gain < 0.15 else 2.5 if gain > 0.6 else 1.0
            self._radius = growth * length if growth < 1 else max(self._radius, growth * length)
            if is_finite:
                self._update_hessian(self._multipliers @ (jacobian - self._jacobian))
        if is_finite and values.max() < self.merit:
            self.point, self.merit = self.trial, float(values.max())
            self._values, self._jacobian = values, jacobian
        if not len(self.free):
            self.is_done = True
            return
        self._step, self._multipliers = self._quadratic_step()
        self._promised = self.merit - (self._values + self._jacobian @ self._step).max()
        self.is_done = not self._promised > max(tolerance, 1e-8 * self._scale)
        self.trial = self.point.copy()
        self.trial[self.free] += self._step * self._widths
        self.trial = np.clip(self.trial, self.region.low, self.region.high)

    def _update_hessian(self, change: np.ndarray) -> None:
        """BFGS, with Powell's damping to keep it positive definite."""
        pushed = self._hessian @ self._step
        expected, seen = self._step @ pushed, self._step @ change
        if seen < 0.2 * expected:
            share = 0.8 * expected / (expected - seen)
            change, seen = share * change + (1 - share) * pushed, 0.2 * expected
        self._hessian += np.outer(change, change) / seen - np.outer(pushed, pushed) / expected

    def _quadratic_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The p that makes t + pᵀBp / 2 least where f + J p ≤ t, and each function's multiplier.

        A slight cost on t² makes that a least-distance problem, whose dual is non-negative least
        squares (Lawson and Hanson).
        """
        (low, high, limits), count, point = self.region, len(self.free), self.point
        values, jacobian = (self._values - self.merit) / self._scale, self._jacobian / self._scale
        reach = self._radius * np.abs(jacobian).sum(axis=1)
        near = np.flatnonzero(values + reach >= (values - reach).max())
        rows = np.vstack(
            [jacobian[near], np.eye(count), -np.eye(count), limits[:, self.free] * self._widths]
        )
        room = np.concatenate(
            [
                -values[near],
                np.minimum(self._radius, (high - point)[self.free] / self._widths),
                np.minimum(self._radius, (point - low)[self.free] / self._widths),
                np.maximum(-(limits @ np.append(point, 1)), 0),
            ]
        )
        curvatures, axes = np.linalg.eigh(self._hessian / self._scale)
        whitening = axes / np.sqrt(np.maximum(curvatures, 1e-5))
        # With t = s z - s², the cost t + t² / 2s² is z² / 2 less a constant.
        is_function, softness = np.arange(len(rows)) < len(near), 3.0
        system = np.column_stack(
            [-rows @ whitening, softness * is_function, softness**2 * is_function - room]
        )
        norms = np.linalg.norm(system[:, :-1], axis=1) + 1e-12
        system, target = system.T / norms, np.eye(count + 2)[-1]
        weights = optimize.nnls(system, target, maxiter=50 * len(rows))[0]
        residual = system @ weights - target
        multipliers = np.zeros(len(values))
        multipliers[near] = (weights / norms)[: len(near)]
        step = whitening @ (residual[:count] / (-residual[-1] + 1e-300))
        return np.clip(step, -self._radius, self._radius), multipliers / (multipliers.sum() or 1)


Linearized = Callable[[Sequence[Descent]], tuple[Values, Jacobians]]


def descend(
    linearized: Linearized,
    descents: Sequence[Descent],
    steps: int,
    tolerance: float,
    halving: int = 5,
    survivors: int = 1,
) -> Iterator[Descent]:
    """Yields the best descent after each step, until none can gain `tolerance`.

    `linearized` gives the functions and their Jacobian at each descent's trial. Every `halving` steps
    the worse half are given up, down to so many `survivors`.
    """
    ranked = list(descents)
    for step in range(1, steps + 1):
        if not (running := [descent for descent in ranked if not descent.is_done]):
            return
        for descent, *functions in zip(running, *linearized(running), strict=True):
            descent.advance(*functions, tolerance)  # type: ignore[call-arg]
        ranked.sort(key=lambda descent: descent.merit)
        if step % halving == 0:
            ranked = ranked[: max(survivors, -(-len(ranked) // 2))]
        yield ranked[0]


def by_differences(function: Callable[[Points], Values]) -> Linearized:
    """Forward differences along each free variable, all in one call of the function."""

    def linearized(descents: Sequence[Descent]) -> tuple[Values, Jacobians]:
        points = np.array([descent.trial for descent in descents])
        low, high = (np.array([descent.region[end] for descent in descents]) for end in (0, 1))
        start, variable = np.nonzero(high > low)
        steps = (_DIFFERENCE * (high - low) * np.where(2 * points > low + high, -1, 1))[high > low]
        stepped = points[start]
        stepped[np.arange(len(start)), variable] += steps
        values, moved = np.split(function(np.vstack([points, stepped])), [len(points)])
        jacobians = np.zeros((*values.shape, points.shape[1]))
        jacobians[start, :, variable] = (moved - values[start]) / steps[:, None]
        return values, jacobians

    return linearized
