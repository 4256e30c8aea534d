"""Cheap models of a design's goals, each of which holds in one region of its variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta import goals
from jaxmeta.design.optimizing.evaluation import every_angle
from jaxmeta.design.optimizing.margins import gap_diagram, nearest_gap
from jaxmeta.design.optimizing.objective import Objective, Samples, Shortfalls
from jaxmeta.design.optimizing.space import Space
from jaxmeta.design.variables import at_corners
from jaxmeta.numerics.arrays import Array, with_fields
from jaxmeta.numerics.minimax import Region
from jaxmeta.numerics.threads import in_parallel, interrupt_held
from jaxmeta.solver.description.describe import sketched
from jaxmeta.solver.prepare import linearized, prepared_over
from jaxmeta.structure.parameters import find, redrawn_with, with_bounds, with_values
from jaxmeta.structure.stack import Stack

_TRAINING_POINTS = 64
_GAP_STEP = 1e-5  # Of a variable's range.


class Surrogate:
    """The solver on its coarsest basis, with tables that are linear in the dimensions about a centre.

    Layers and loads stay exact. The edges of a band gap are linear in every variable.
    """

    def __init__(
        self, space: Space, objective: Objective, centre: np.ndarray, region: Region
    ) -> None:
        self.space, self.objective, self.centre, self.region = space, objective, centre, region
        self.stack = sketched(space.drawn(centre))
        self._gaps = self._linear_gaps()
        if len(self._gaps) < len(objective.goals):
            theta, phi = every_angle(objective.design)
            ready = prepared_over(
                self.stack, objective.band, theta, phi, space.extremes(region), _TRAINING_POINTS
            )
            self.stack = linearized(ready)

    def shortfalls(self, points: np.ndarray, samples: Samples) -> Shortfalls:
        """Points that share an outline are solved together."""
        space, is_geometry = self.space, self.space.is_geometry
        outlines, outline = np.unique(points * is_geometry, axis=0, return_inverse=True)

        def of_outline(index: int) -> Shortfalls:
            rows = points[outline == index]
            values = space.values(rows[:, None, None])
            dimensions = {name: values[name][:1] for name in space.dimensions(rows[0])}
            stack = at_corners(with_values(self.stack, values | dimensions), space.spreads)
            return self.objective.shortfalls(
                stack,
                rows if len(dimensions) < len(values) or self.objective.edge_count else rows[:1],
                samples,
            )

        parts = in_parallel(of_outline, range(len(outlines)))
        by_goal = []
        for index, of_goal in enumerate(zip(*parts, strict=True)):
            shortfall = np.empty((len(points), *of_goal[0].shape[1:]))
            for number, part in enumerate(of_goal):
                shortfall[outline == number] = part
            if index in self._gaps:
                value, jacobian = self._gaps[index]
                shortfall = (value + (points - self.centre) @ jacobian)[..., None]
            by_goal.append(shortfall)
        return by_goal

    def _linear_gaps(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each band gap among the goals: the shortfalls of its two edges, and their Jacobian."""
        wanted = {i: g for i, g in enumerate(self.objective.goals) if isinstance(g, goals.BandGap)}
        if not wanted:
            return {}
        steps = _GAP_STEP * np.where(self.centre > 0.5, -1, 1)[: len(self.space.ranges)]
        stepped = self.centre + np.eye(len(steps), len(self.centre)) * steps[:, None]
        here, *nearby = (
            redrawn_with(
                self.stack,
                {find(self.stack, n): float(v) for n, v in self.space.values(point).items()},
            )
            for point in (self.centre, *stepped)
        )
        diagram, models = gap_diagram(here, self.objective.design), {}
        for index, goal in wanted.items():
            jacobian, signs = np.zeros((len(self.centre), 2)), np.array([100, -100])
            edges = np.array(nearest_gap(diagram, goal) or (np.nan, np.nan))
            jacobian[: len(steps)] = signs * diagram.shifts(edges, nearby) / edges / steps[:, None]
            models[index] = signs * np.log(edges / goal.band), jacobian
        return models


class Loss:
    """A user's JAX function of the stack, at the design's own accuracy.

    It is compiled once. The tables, which are linear in the dimensions about a centre, are its arguments.
    """

    def __init__(
        self, space: Space, objective: Objective, function: Callable[[Stack], Any]
    ) -> None:
        design, extremes = objective.design, space.extremes(space.whole)
        theta, phi = every_angle(design)
        ready = prepared_over(design.stack, design.frequency, theta, phi, extremes)
        # The function may solve beyond those points, and then prepares for itself within these bounds.
        bounds = {name: tuple(ends) for name, ends in extremes.items() if ends[0] < ends[1]}
        self._stack = with_fields(with_bounds(design.stack, bounds), preparation=ready.preparation)
        self._space, self._centre, self._tables = space, b"", None

        def of_point(point: Array, tables: Any) -> Array:
            preparation = tables and with_fields(ready.preparation, scatterers=tables)
            stack = with_fields(self._stack, preparation=preparation)
            return jnp.sum(function(with_values(stack, space.values(point))))

        self._compiled = jax.jit(jax.value_and_grad(of_point))

    def __call__(self, points: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value and its gradient at each point."""
        if (key := (centre * self._space.is_geometry).tobytes()) != self._centre:
            tangent = linearized(self._stack, self._space.dimensions(centre), in_one_size=True)
            self._centre, self._tables = key, getattr(tangent.preparation, "scatterers", None)
        with interrupt_held():
            values, gradients = zip(*(self._compiled(p, self._tables) for p in points), strict=True)
            return np.array(values), np.array(gradients)
