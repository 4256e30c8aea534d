"""Which points lie in thick metal or in a via, where there is no field."""

from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_hidden, known_value, library
from jaxmeta.solver.description.describe import Group
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.fields.harmonic_sum import Places
from jaxmeta.structure.layout import is_on_metal
from jaxmeta.structure.sheet import Sheet, with_dimensions


def plain_sheet(sheet: Any, shape: tuple[int, ...], index: int) -> Sheet | None:
    """One sheet of a batch, or None if a trace hides its outline."""
    if is_hidden(sheet.varied):
        return None
    known: dict[str, Any] = {name: known_value(value) for name, value in sheet.varied.items()}
    values = {name: float(np.broadcast_to(v, shape).flat[index]) for name, v in known.items()}
    return with_dimensions(sheet, values) if values else sheet


def within_metal(sheet: Sheet | None, across: Array, is_level: Array) -> Array:
    """`is_level` says which points lie between the sheet's two faces."""
    level, known = known_value(is_level), known_value(across)
    if level is not None and not level.any():
        return is_level
    if sheet is None or known is None:
        raise InputError(
            "under jit or vmap it is not known which points lie in thick metal. Keep the points' x and y "
            "and the outline plain."
        )
    return is_level & is_on_metal(sheet, known)


def via_clearance(
    group: Group,
    period: Array,
    turn: Array,
    one: Points,
    spans: list[tuple[int, int]],
    places: Places,
) -> Array:
    """Each place's distance from the wall of the nearest via beside it, in periods. Negative inside."""
    xp, lattice = library(period, turn, one, places), group.problem.lattice
    clearance = xp.full(len(places.depth), np.inf)
    vias = [via for member in group.members for via in one.surfaces[member].vias]
    for via, (first, last) in zip(vias, spans, strict=True):
        cosine, sine = xp.cos(turn), xp.sin(turn)
        own = places.across @ xp.array([[cosine, -sine], [sine, cosine]]) / one.wavenumber[0]
        fractions = (own - xp.concatenate([via.x, via.y])) / period @ np.linalg.inv(lattice.vectors)
        apart = xp.linalg.norm((fractions - xp.round(fractions)) @ lattice.vectors, axis=1)
        is_beside = (first < places.medium) & (places.medium <= last)
        clearance = xp.where(
            is_beside, xp.minimum(clearance, apart - via.radius / period), clearance
        )
    return clearance
