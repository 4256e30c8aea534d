"""The error of a sweep, estimated on a sample of its points."""

import json
from itertools import islice
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.solver.results.estimate import Assessment, assess, warn_if_doubtful
from jaxmeta.structure.parameters import with_values
from jaxmeta.sweeping.grid import SAMPLE, WAVE, Grid
from jaxmeta.sweeping.planning import prepared_stack

_MOST_FREQUENCIES = 128
_known: dict[str, tuple[list[dict[str, float]], list[Assessment]]] = {}


def sampled_errors(grid: Grid) -> dict[str, Any]:
    """Attributes for the result: the largest error, and as JSON each point that was checked with its own."""
    if grid.fingerprint not in _known:
        if len(_known) > 64:
            _known.clear()
        _known[grid.fingerprint] = _checked_points(grid)
    points, assessments = _known[grid.fingerprint]
    for found in assessments:
        warn_if_doubtful(found)
    largest = float(np.max([point["error"] for point in points]))
    return {"error_estimate": largest, "error_samples": json.dumps(points)}


def _checked_points(grid: Grid) -> tuple[list[dict[str, float]], list[Assessment]]:
    """Two opposite corners of the grid and a point between, each at its steepest frequencies."""
    if grid.samples:
        return _checked_samples(grid)
    random = np.random.default_rng(0)
    axes = {name: values for name, values in grid.axes.items() if name != "frequency"}
    chosen = {
        name: values[[0, -1, int(random.integers(len(values)))]] for name, values in axes.items()
    }
    frequency = np.unique(grid.frequency)
    frequency = frequency[
        np.unique(np.linspace(0, len(frequency) - 1, _MOST_FREQUENCIES).astype(int))
    ]
    points, assessments = [], []
    for rows in ([0], [1]) if grid.geometry else ([0, 1, 2] if axes else [0],):
        stack = prepared_stack(grid, {name: float(chosen[name][rows[0]]) for name in grid.geometry})
        columns = {
            name: values[rows, None] for name, values in chosen.items() if name not in grid.geometry
        }
        theta, phi = (
            columns.get(name, np.full((len(rows), 1), grid.angles[name]))
            for name in ("theta", "phi")
        )
        stack = with_values(
            stack, {name: values for name, values in columns.items() if name not in WAVE}
        )
        assessments.append(found := assess(stack, frequency, theta, phi))
        for index, error in zip(found.points, found.errors, strict=True):
            row, column = divmod(index, len(frequency))
            place = {name: float(values[rows[row]]) for name, values in chosen.items()}
            points.append(place | {"frequency": float(frequency[column]), "error": float(error)})
    return points, assessments


def _checked_samples(grid: Grid) -> tuple[list[dict[str, float]], list[Assessment]]:
    """The first three that can be drawn."""
    points: list[dict[str, float]] = []
    assessments: list[Assessment] = []
    for index, alone in islice(grid.drawable_samples(), 3):
        its_points, its_assessments = _checked_points(alone)
        points += [{SAMPLE: index} | point for point in its_points]
        assessments += its_assessments
    if not points:
        raise InputError(
            "none of the sampled outlines can be drawn. Check the ranges against the period."
        )
    return points, assessments
