"""What each via lands on, and whether it can be solved."""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import shapely

from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.quantities import show
from jaxmeta.galerkin.assembly.matrix import Post
from jaxmeta.numerics.arrays import known_value
from jaxmeta.solver.description.cells import Cell
from jaxmeta.structure.accuracy import Accuracy
from jaxmeta.structure.meshing.periodic import cell_offset
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.routes import Route, routes_of
from jaxmeta.structure.stack import Stack, sheet_places

_WIDEST_DISC = 0.3  # In periods. A wider one is no smoother to any purpose.
_DISC_HARMONICS = 8.5  # Its radius times the last wavenumber, by which its spectrum has died away.
_SUMMED = 20.0, 40.0  # The fewest and the most harmonics in a period.
_PLAY = 0.05  # The share of its clearance by which a traced via may move without bounds.
_FATTEST, _FATTEST_PHASE = 0.3, 0.6  # Its diameter in periods, and its radius in radians.


def posts_of(
    stack: Stack,
    members: Sequence[int],
    cell: Cell,
    drawn: Sequence[Sequence[Pattern]],
    periods: np.ndarray,
    accuracy: Accuracy,
    wavelengths: float,
) -> tuple[tuple[Post, ...], float]:
    """A group's vias, and the harmonics in a period that they need. `drawn` are its extreme outlines."""
    routes = [route for route in routes_of(stack) if route.first in members]
    faces = np.cumsum([0, *(1 + bool(own.thickness) for own in drawn[0])]).tolist()
    posts = []
    for route in routes:
        with located(f"the via {route.name}"):
            crossed = range(route.first, min(route.last + 1, len(stack.sheets)))
            if not set(crossed) <= set(members) or any(cell.multiples):
                raise InputError("the sheets that it meets must be full-wave, and on one lattice.")
            x, y, diameter = (np.divide.outer(own, periods) for own in route.via.ranges)
            radius = diameter.max() / 2
            if 2 * radius > _FATTEST or 2 * np.pi * wavelengths * radius > _FATTEST_PHASE:
                raise InputError(
                    f"it is too fat for the method: {show(route.via.ranges[2][1], 'm')} is over "
                    f"{_FATTEST:g} of the period or a fifth of a wavelength. Use several thin ones."
                )
            places = np.array(list(product(*(np.linspace(v.min(), v.max(), 5) for v in (x, y)))))
            landings, pieces, clearance = [], [], _WIDEST_DISC
            for sheet in crossed:
                own = members.index(sheet)
                inside = np.concatenate([_clearance(each[own], places) for each in drawn])
                is_end = sheet in (route.first, route.last)
                if inside.min() < 0.999 * radius and (is_end or inside.max() > -1.001 * radius):
                    called = item_names(stack)[sheet_places(stack)[sheet]]
                    raise InputError(
                        f"it misses the metal of {called}, wholly or in part. Move it, or add a pad."
                        if is_end
                        else f"it cuts an edge of {called}. Give it a hole or a pad there."
                    )
                if drawn[0][own].thickness and not is_end:
                    raise InputError("it may end on thick metal, but not pass through it.")
                if inside.min() > 0:
                    landings.append(faces[own + 1] - 1 if sheet == route.first else faces[own])
                    clearance = min(clearance, inside.min())
                    pieces.append((sheet, _piece(drawn[0][own], places.mean(axis=0))))
            landings += [faces[-1]] * (route.last == len(stack.sheets))
            pieces += [(route.last, 0)] * (route.last == len(stack.sheets))
        step = 2 ** math.floor(math.log2(_PLAY * clearance))
        box = [
            (step * math.floor(v.min() / step - 0.5), step * math.ceil(v.max() / step + 0.5))
            for v in (x, y)
        ]
        disc = float(f"{(1 - 2 * _PLAY) * clearance:.2g}")
        radii = float(f"{0.4 * diameter.min():.1g}"), float(f"{1.2 * radius:.1g}")
        cosines = 2 + accuracy.edge_layers
        area, is_loaded = drawn[0][0].lattice.area, route.via.is_loaded
        posts.append(
            Post(
                tuple(landings),
                (box[0], box[1]),
                radii,
                disc,
                cosines,
                0.0,
                area,
                is_loaded,
                tuple(pieces),
            )
        )
    _require_apart(routes, cell)
    needed = _DISC_HARMONICS / (2 * np.pi * min(post.disc for post in posts))
    if needed > 1.5 * _SUMMED[1]:
        warn(
            "A via's pad is under 3% of the period in radius, which lowers the accuracy. Widen it."
        )
    return tuple(posts), float(np.clip(5 * math.ceil(needed / 5), *_SUMMED))


def _clearance(pattern: Pattern, places: np.ndarray) -> np.ndarray:
    """From the nearest edge of the metal, and negative off it."""
    metal: Any = pattern.metal - shapely.union_all(pattern.load_areas)
    points = shapely.points(places - cell_offset(places, pattern.lattice))
    return np.asarray(
        shapely.distance(metal.boundary, points) * np.where(shapely.contains(metal, points), 1, -1)
    )


def _piece(pattern: Pattern, place: np.ndarray) -> int:
    """Pieces that a load bridges count as one, since no charge gathers on it in the matrix."""
    point = shapely.Point(place - cell_offset(place, pattern.lattice))
    whole = pattern.metal if pattern.magnetic else pattern.region
    return int(np.argmin(shapely.distance(shapely.get_parts(whole), point)))


def _require_apart(routes: Sequence[Route], cell: Cell) -> None:
    for a, b in combinations(routes, 2):
        numbers = [
            known_value(v)
            for v in (a.via.x - b.via.x, a.via.y - b.via.y, a.via.diameter + b.via.diameter)
        ]
        if max(a.first, b.first) >= min(a.last, b.last) or any(own is None for own in numbers):
            continue
        x, y, both = np.broadcast_arrays(*numbers)  # type: ignore[arg-type]
        apart = np.stack([x, y], axis=-1)
        if (np.linalg.norm(apart - cell_offset(apart, cell.lattice), axis=-1) < both / 2).any():
            raise InputError(
                f"the vias {a.name} and {b.name} overlap. Move one, or make them one via."
            )
