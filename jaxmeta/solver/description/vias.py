"""What each via lands on, and whether it can be solved."""

import math
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.quantities import show
from jaxmeta.galerkin.model.tables import ViaSite
from jaxmeta.galerkin.problem import MOST_VIA_ORDERS, via_orders
from jaxmeta.numerics.arrays import known_value
from jaxmeta.solver.description.cells import Cell
from jaxmeta.structure.meshing.periodic import cell_offset
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.routes import Route, check_landing, routes_of
from jaxmeta.structure.routes import clearance as metal_clearance
from jaxmeta.structure.stack import Stack, sheet_places

_WIDEST_DISC = 0.3  # In periods. A wider one is no smoother to any purpose.
_PLAY = 0.05  # The share of its clearance by which a traced via may move without bounds.
FATTEST, FATTEST_PHASE = 0.3, 0.6  # Its diameter in periods, and its radius in radians.


def via_sites(
    stack: Stack,
    members: Sequence[int],
    cell: Cell,
    drawn: Sequence[Sequence[Pattern]],
    periods: np.ndarray,
    wavenumber: float,
) -> tuple[ViaSite, ...]:
    """A group's vias. `drawn` are its extreme outlines."""
    routes = [route for route in routes_of(stack) if route.first in members]
    faces = np.cumsum([0, *(1 + bool(pattern.thickness) for pattern in drawn[0])]).tolist()
    sites = []
    for route in routes:
        with located(f"the via {route.name}"):
            crossed = range(route.first, min(route.last + 1, len(stack.sheets)))
            if not set(crossed) <= set(members) or any(cell.multiples):
                raise InputError("the sheets that it meets must be full-wave, and on one lattice.")
            x, y, diameter = (np.divide.outer(limits, periods) for limits in route.via.ranges)
            radius = diameter.max() / 2
            if 2 * radius > FATTEST or wavenumber * radius > FATTEST_PHASE:
                raise InputError(
                    f"it is too fat for the method: {show(route.via.ranges[2][1], 'm')} is over "
                    f"{FATTEST:g} of the period or a fifth of a wavelength. Use several thin ones."
                )
            places = np.array(list(product(*(np.linspace(v.min(), v.max(), 5) for v in (x, y)))))
            landings, clearance = [], _WIDEST_DISC
            for sheet in crossed:
                member = members.index(sheet)
                inside = np.concatenate([metal_clearance(each[member], places) for each in drawn])
                is_end = sheet in (route.first, route.last)
                check_landing(inside, radius, is_end, item_names(stack)[sheet_places(stack)[sheet]])
                if drawn[0][member].thickness and not is_end:
                    raise InputError("it may end on thick metal, but not pass through it.")
                if inside.min() > 0:
                    landings.append(
                        faces[member + 1] - 1 if sheet == route.first else faces[member]
                    )
                    clearance = min(clearance, inside.min())
            landings += [faces[-1]] * (route.last == len(stack.sheets))
        step = 2 ** math.floor(math.log2(_PLAY * clearance))
        box = [
            (step * math.floor(v.min() / step - 0.5), step * math.ceil(v.max() / step + 0.5))
            for v in (x, y)
        ]
        disc = float(f"{(1 - 2 * _PLAY) * clearance:.2g}")
        sites.append(ViaSite(tuple(landings), (box[0], box[1]), disc))
    _require_apart(routes, cell)
    if any(via_orders(site.disc) > 1.5 * MOST_VIA_ORDERS for site in sites):
        warn(
            "A via's pad is under 3% of the period in radius, which lowers the accuracy. Widen it."
        )
    return tuple(sites)


def _require_apart(routes: Sequence[Route], cell: Cell) -> None:
    for a, b in combinations(routes, 2):
        numbers = [
            known_value(v)
            for v in (a.via.x - b.via.x, a.via.y - b.via.y, a.via.diameter + b.via.diameter)
        ]
        if max(a.first, b.first) >= min(a.last, b.last) or any(
            number is None for number in numbers
        ):
            continue
        x, y, both = np.broadcast_arrays(*numbers)  # type: ignore[arg-type]
        apart = np.stack([x, y], axis=-1)
        if (np.linalg.norm(apart - cell_offset(apart, cell.lattice), axis=-1) < both / 2).any():
            raise InputError(
                f"the vias {a.name} and {b.name} overlap. Move one, or make them one via."
            )
