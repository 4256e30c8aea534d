"""The numbers that a pattern is drawn from, and the range in which each may be traced."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, unknown_name
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.outlines import Shape, corner_numbers, corners_of, placement

Bounds = tuple[tuple[str, tuple[float, float]], ...]

_USUAL_RANGE = 0.15
_MOST_ETCH = 0.02  # Of the period.
_MOST_TRACED_CORNERS = 200


def of_shape(shape: Shape, lattice: Lattice) -> dict[str, float]:
    return dict(shape.dimensions) | {"period": lattice.first} | placement(shape)


def as_scalars(field: str, value: Any, shape: Shape) -> dict[str, Any]:
    """An offset, (..., 2), or a polygon's points, (..., corner, 2), as one array for each number."""
    if field == "offset":
        if np.shape(value)[-1:] != (2,):
            raise InputError("offset needs x and y along its last axis.")
        return {"offset_x": value[..., 0], "offset_y": value[..., 1]}
    if field != "points":
        return {field: value}
    own = np.asarray(corners_of(shape)).shape
    if np.shape(value)[-2:] != own or own[0] > _MOST_TRACED_CORNERS:
        raise InputError(
            f"points must end in the shape {own}, with {_MOST_TRACED_CORNERS} corners at most. "
            "For other corners, make a new polygon."
        )
    return corner_numbers(value)


def checked_bounds(bounds: Mapping[str, Any] | None, shape: Shape, lattice: Lattice) -> Bounds:
    known = [*of_shape(shape, lattice), "offset", "etch", "lattice_rotation", "thickness"]
    known += ["points"] * (corners_of(shape) is not None)
    found = {}
    for field, pair in (bounds or {}).items():
        if field not in known:
            raise unknown_name("bound", field, known)
        ends = np.asarray(_checks.real(f"the bounds of {field}", pair))
        if ends.shape == (2,) and field in ("offset", "points"):
            each = (2,) if field == "offset" else np.asarray(corners_of(shape)).shape
            ends = np.multiply.outer(ends, np.ones(each))
        for name, values in as_scalars(field, ends, shape).items():
            if values.shape != (2,) or values[0] >= values[1]:
                raise InputError(
                    f"the bounds of {field} are reversed or empty. Give the lower, then the higher."
                )
            found[name] = float(values[0]), float(values[1])
    return tuple(found.items())


def usual_range(name: str, own: float, shape: Shape, lattice: Lattice) -> tuple[float, float]:
    """15% either way. A number that may well be zero goes by another scale."""
    points = corners_of(shape)
    if name.endswith("rotation"):
        half = math.pi
    elif name.startswith("offset"):
        half = lattice.scale / 2
    elif name == "etch":
        half = _MOST_ETCH * lattice.scale
    elif name.endswith("gap_offset"):
        half = _USUAL_RANGE * max(abs(own), dict(shape.dimensions)[name.removesuffix("_offset")])
    elif points is not None and name != "period":
        half = _USUAL_RANGE * float(np.abs(points).max())
    else:
        half = _USUAL_RANGE * abs(own)
    return own - half, own + half
