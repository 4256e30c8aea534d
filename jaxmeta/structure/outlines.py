"""An outline, and how it was made, so that it can be drawn again with other dimensions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError

MAX_PARTS = 200
_OPERATIONS = {"add": shapely.union, "subtract": shapely.difference, "clip": shapely.intersection}


class Made(NamedTuple):
    """By a function of `jaxmeta.shapes`, from the dimensions and these other arguments."""

    maker: Callable[..., "Shape"]
    options: Mapping[str, Any]


class Combined(NamedTuple):
    """The first shape's dimensions keep their names, and the second's are "add1_length" and so on."""

    first: "Shape"
    second: "Shape"
    operations: tuple[str, ...]  # All that led here, with this one last.

    @property
    def prefix(self) -> str:
        return f"{self.operations[-1]}{self.operations.count(self.operations[-1])}_"


@dataclass(frozen=True)
class Shape:
    """An outline. Make one with the functions of `jaxmeta.shapes`."""

    geometry: shapely.Geometry
    # Each endless strip is its centre line, drawn as long as the strip is wide.
    strips: tuple[shapely.LineString, ...] = ()
    dimensions: tuple[tuple[str, float], ...] = ()
    rotation: float = 0.0
    offset: tuple[float, float] = (0.0, 0.0)
    origin: Made | Combined | None = field(default=None, compare=False, repr=False)
    scale: float = 1.0

    @property
    def area(self) -> float:
        """In square metres. That of endless strips is infinite."""
        return math.inf if self.strips else self.geometry.area

    def rotated(self, angle: float) -> "Shape":
        """Turned anticlockwise about the centre of the cell."""
        return self._moved(_checks.fixed("angle", angle), 0.0, 0.0)

    def shifted(self, x: float = 0.0, y: float = 0.0) -> "Shape":
        """The same outline, moved by these lengths in metres."""
        return self._moved(0.0, _checks.fixed("x", x), _checks.fixed("y", y))

    def scaled(self, factor: float) -> "Shape":
        """With every dimension multiplied, about its own centre."""
        factor = _checks.dimension("scale", factor)

        def grown(area: Any) -> Any:
            return affinity.scale(area, factor, factor, origin=self.offset)

        geometry, strips = grown(self.geometry), tuple(map(grown, self.strips))
        return replace(self, geometry=geometry, strips=strips, scale=self.scale * factor)

    def __or__(self, other: "Shape") -> "Shape":
        return _combined(self, other, "add")

    def __sub__(self, other: "Shape") -> "Shape":
        return _combined(self, other, "subtract")

    def __and__(self, other: "Shape") -> "Shape":
        return _combined(self, other, "clip")

    def _moved(self, angle: float, x: float, y: float) -> "Shape":
        cosine, sine = math.cos(angle), math.sin(angle)
        matrix, (u, v) = [cosine, -sine, sine, cosine, x, y], self.offset
        return replace(
            self,
            geometry=affinity.affine_transform(self.geometry, matrix),
            strips=tuple(affinity.affine_transform(strip, matrix) for strip in self.strips),
            rotation=self.rotation + angle,
            offset=(cosine * u - sine * v + x, sine * u + cosine * v + y),
        )


def corners_of(shape: Shape) -> np.ndarray | None:
    """A polygon's points, as they were given."""
    return shape.origin.options.get("points") if isinstance(shape.origin, Made) else None


def kind_name(shape: Shape) -> str:
    return shape.origin.maker.__name__ if isinstance(shape.origin, Made) else "outline"


def form_of(shape: Shape) -> Any:
    """What tells it from other shapes, and stays the same when it is redrawn."""
    if isinstance(shape.origin, Combined):
        return form_of(shape.origin.first), form_of(shape.origin.second), shape.origin.operations
    if shape.origin is None:
        return f"{shape.geometry.length / shape.scale:.7g}"
    options = {name: value for name, value in shape.origin.options.items() if name != "points"}
    return kind_name(shape), repr(options)


def placement(shape: Shape) -> dict[str, float]:
    x, y = shape.offset
    return {"rotation": shape.rotation, "offset_x": x, "offset_y": y, "scale": shape.scale}


def corner_numbers(points: Any) -> dict[str, Any]:
    """(..., corner, 2) as the numbers x0, y0, x1 and so on."""
    return {
        f"{axis}{corner}": points[..., corner, index]
        for corner in range(points.shape[-2])
        for index, axis in enumerate("xy")
    }


def redrawn(shape: Shape, values: Mapping[str, float]) -> Shape:
    """With new dimensions, corners or placement."""
    place = {name: values.get(name, own) for name, own in placement(shape).items()}
    sizes = {name: value for name, value in values.items() if name not in place}
    if not values:
        return shape
    if not sizes or shape.origin is None:
        plain = shape.shifted(-shape.offset[0], -shape.offset[1]).rotated(-shape.rotation)
    elif isinstance(shape.origin, Combined):
        first, second, operations = shape.origin
        prefix = shape.origin.prefix
        theirs = {n.removeprefix(prefix): v for n, v in sizes.items() if n.startswith(prefix)}
        ours = {name: value for name, value in sizes.items() if not name.startswith(prefix)}
        plain = _combined(redrawn(first, ours), redrawn(second, theirs), operations[-1])
    elif (points := corners_of(shape)) is not None:
        moved = np.reshape(list((corner_numbers(points) | sizes).values()), (-1, 2))
        plain = shape.origin.maker(**{**shape.origin.options, "points": moved})
    else:
        plain = shape.origin.maker(**shape.origin.options, **dict(shape.dimensions) | sizes)
    if place["scale"] != plain.scale:
        plain = replace(plain.scaled(place["scale"] / plain.scale), scale=place["scale"])
    return plain.rotated(place["rotation"]).shifted(place["offset_x"], place["offset_y"])


def _combined(first: Shape, second: Shape, operation: str) -> Shape:
    if operation != "add" and (first.strips or second.strips):
        raise InputError("endless strips cannot be cut. Use a patch as long as the period.")
    earlier = first.origin.operations if isinstance(first.origin, Combined) else ()
    # A power of ten far below the shapes' size, to which edges meant to coincide are snapped.
    size = max(first.geometry.length, second.geometry.length) or 1.0
    grid = 10.0 ** (math.floor(math.log10(size)) - 12)
    geometry = _OPERATIONS[operation](first.geometry, second.geometry, grid_size=grid)
    if len(earlier) >= MAX_PARTS or (first.origin is None and second.origin is None):
        return Shape(geometry, first.strips + second.strips)
    origin = Combined(first, second, (*earlier, operation))
    sizes = first.dimensions + tuple((origin.prefix + n, v) for n, v in second.dimensions)
    return Shape(geometry, first.strips + second.strips, sizes, origin=origin)
