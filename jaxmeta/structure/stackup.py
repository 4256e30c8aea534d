"""A stack as a board shop sees it: numbered copper layers, laminates and coatings."""

import re
from typing import NamedTuple

import numpy as np

from jaxmeta.structure.sheet import Sheet, surface_impedance
from jaxmeta.structure.stack import AnySheet, Ground, Item, Layer, Medium, Stack

_FILM_RESISTANCE = 1.0  # Ohms a square. Copper stays under 0.3 up to 1 THz.


class CopperLayer(NamedTuple):
    number: int  # From 1 at the front.
    side: str  # As Gerber calls it: Top, Inr or Bot.
    place: int | None  # Among the stack's items. An empty outer layer has none.


def copper_layers(stack: Stack) -> list[CopperLayer]:
    """One for each sheet and the ground, and an empty one on each bare face of the laminate."""
    items = stack.items
    places: list[int | None] = [
        place for place, item in enumerate(items) if isinstance(item, AnySheet | Ground)
    ]
    first, last = places[0], places[-1]
    assert first is not None and last is not None
    if any(map(is_laminate, items[:first])):
        places.insert(0, None)
    if any(map(is_laminate, items[last + 1 :])) or len(places) == 1:
        places.append(None)
    sides = ["Top", *["Inr"] * (len(places) - 2), "Bot"]
    return [CopperLayer(index + 1, sides[index], place) for index, place in enumerate(places)]


def board_places(stack: Stack) -> range:
    """The items from the board's front face to its back face, without coatings or air outside."""
    solid = [
        place
        for place, item in enumerate(stack.items)
        if is_laminate(item) or isinstance(item, AnySheet | Ground)
    ]
    return range(solid[0], solid[-1] + 1)


def is_air(item: Item) -> bool:
    return (
        isinstance(item, Medium)
        and item.material is None
        and item.mu_material is None
        and item.eps_r == item.mu_r == 1
    )


def is_coating(item: Item) -> bool:
    """Whether a layer's name says that it is a solder mask, a coverlay or the like."""
    words = r"(?i)mask|coverlay|coat|resist\b"
    return isinstance(item, Layer) and bool(item.thickness and re.search(words, item.name or ""))


def is_laminate(item: Item) -> bool:
    """Whether it is a dielectric that buries the copper behind it."""
    has_depth = not isinstance(item, Layer) or bool(item.thickness)
    return isinstance(item, Medium) and has_depth and not is_air(item) and not is_coating(item)


def film_resistance(item: Item, frequency: np.ndarray) -> float | None:
    """A resistive film's ohms a square, or None for metal and for other items."""
    if not isinstance(item, Sheet) or not item.pattern.lossy:
        return None
    resistance = float(np.min(np.real(surface_impedance(item, frequency))))
    return resistance if resistance >= _FILM_RESISTANCE else None
