"""The spacing of a mesh as a function of place: a raster over the cell, in a few whole steps."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxmeta.structure.accuracy import Grain, SpacingMap
from jaxmeta.structure.lattice import Lattice

_SIDE = 31  # Pixels. An odd number keeps the cell's mirror lines off their borders.
_RATIO = 2 ** (-1 / 3)  # Between two steps. Whole steps let similar problems share a mesh.


def spacing_at(points: Float[np.ndarray, "*point 2"], grain: Grain, lattice: Lattice) -> np.ndarray:
    """The longest side that a cell may have at each point, in periods."""
    if not grain.spacing_map:
        return np.full(points.shape[:-1], grain.spacing)
    steps = np.array(grain.spacing_map)[pixels_of(points, lattice, (_SIDE, _SIDE))]
    return np.minimum(grain.spacing, _RATIO**steps)


def spacings_in(grain: Grain) -> np.ndarray:
    """Every spacing that the grain asks for, from the finest."""
    return np.unique(np.minimum(grain.spacing, _RATIO ** np.array([0, *grain.spacing_map])))


def with_spacings(
    known: SpacingMap, points: Float[np.ndarray, "point 2"], spacings: np.ndarray, lattice: Lattice
) -> SpacingMap:
    """A map that asks for these spacings at these points, and for all that a known one does."""
    if not len(points):
        return known
    steps = np.zeros(_SIDE**2, int)
    wanted = np.ceil(np.log(spacings) / np.log(_RATIO)).astype(int)
    np.maximum.at(steps, pixels_of(points, lattice, (_SIDE, _SIDE)), wanted)
    # Cells grow gradually away from the finest.
    around = ndimage.maximum_filter(steps.reshape(_SIDE, _SIDE), 3, mode="wrap").ravel() - 1
    return tuple(np.maximum(np.maximum(steps, around), known or 0).tolist())


def pixels_of(
    points: Float[np.ndarray, "*point 2"], lattice: Lattice, shape: tuple[int, ...]
) -> Int[np.ndarray, " *point"]:
    """Flat indices into a raster over the cell, whose first pixel is centred on the origin."""
    indices = np.round(lattice.fractions(points) * shape).astype(int)
    return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), shape, mode="wrap")
