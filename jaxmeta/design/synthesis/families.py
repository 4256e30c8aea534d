"""The outlines that a synthesis chooses among. Each is square, so that it treats TE and TM alike.

A family's *features* are its gaps and widths, in periods. The first is the gap to the next cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta import shapes

FINEST = 0.015  # Of any feature.
MOST_FEATURES = 4


class Family(NamedTuple):
    names: tuple[str, str]  # As metal, and as an aperture.
    shape: str  # Its name in a design file.
    # The most that each feature may be, given those before it.
    widest: tuple[Callable[..., Any], ...]
    # Each named number of the sheet is the period times its first entry, plus the features times the rest.
    dimensions: dict[str, tuple[int, ...]]
    narrowest: float  # The least that any `widest`, or any hole, can be.
    resonances: int
    moments: int  # The size of the Krylov space that they are found in.
    # Its magnetic polarizability along the normal, over its electric one in the plane.
    loop_share: float

    def features(self, shares: Float[np.ndarray, "row share"], finest: Any = FINEST) -> np.ndarray:
        """(row, feature), by ratio from `finest` at a share of 0 to the widest at 1."""
        features: list[np.ndarray] = []
        for widest, share in zip(self.widest, shares.T, strict=False):
            features.append(finest * (widest(*features) / finest) ** share)
        return np.column_stack(features)

    def shares(self, features: Float[np.ndarray, "row feature"]) -> np.ndarray:
        """The inverse of `features`."""
        widest = [limit(*features.T[:index]) for index, limit in enumerate(self.widest)]
        return np.log(features / FINEST) / np.log(
            np.column_stack(np.broadcast_arrays(*widest)) / FINEST
        )

    def sizes(self, features: np.ndarray) -> dict[str, float]:
        """The named numbers of one outline, in periods."""
        terms = np.append(1, features)
        return {name: float(terms @ factors) for name, factors in self.dimensions.items()}

    def outline(self, features: np.ndarray) -> shapes.Shape:
        """For a period of 1."""
        parts: dict[str, dict[str, float]] = {}
        for names, size in self.sizes(features).items():
            for name in names.split(","):
                part, _, key = name.rpartition("_")
                parts.setdefault(part, {})[key] = size
        first, *added = (getattr(shapes, self.shape)(**sizes) for sizes in parts.values())
        return first | added[0] if added else first


PATCH = Family(
    ("patches", "grid"),
    "patch",
    (lambda: 0.7,),
    {"length,width": (1, -1)},
    narrowest=0.3,
    resonances=1,
    moments=1,
    loop_share=0.5,
)
LOOP = Family(
    ("loops", "loop slots"),
    "square_loop",
    (lambda: 0.5, lambda gap: 0.4 * (1 - gap)),
    {"size": (1, -1, 0), "width": (0, 0, 1)},
    narrowest=0.1,
    resonances=1,
    moments=2,
    loop_share=0.5,
)
CROSS = Family(
    ("crosses", "cross slots"),
    "cross",
    (lambda: 0.45, lambda gap: 0.5 * (1 - gap)),
    {"length": (1, -1, 0), "width": (0, 0, 1)},
    narrowest=0.13,
    resonances=1,
    moments=2,
    loop_share=0.0,
)
TWO_LOOPS = Family(
    ("double loops", "double loop slots"),
    "square_loop",
    (
        lambda: 0.25,
        lambda gap: 0.1,
        lambda gap, outer: 0.28 * (1 - gap - 2 * outer),
        lambda gap, outer, between: 0.3 * (1 - gap - 2 * outer - 2 * between),
    ),
    {
        "size": (1, -1, 0, 0, 0),
        "width": (0, 0, 1, 0, 0),
        "add1_size": (1, -1, -2, -2, 0),
        "add1_width": (0, 0, 0, 0, 1),
    },
    narrowest=0.07,
    resonances=2,
    moments=3,
    loop_share=0.5,
)
FAMILIES = PATCH, LOOP, CROSS, TWO_LOOPS


class Kind(NamedTuple):
    """Of a sheet."""

    family: Family
    aperture: bool = False
    is_resistive: bool = False

    @property
    def name(self) -> str:
        return "resistive " * self.is_resistive + self.family.names[self.aperture]


KINDS = (
    *(Kind(family, aperture) for family in FAMILIES for aperture in (False, True)),
    *(Kind(family, is_resistive=True) for family in (PATCH, LOOP, CROSS)),
)
