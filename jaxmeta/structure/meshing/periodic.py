"""Points and segments on a lattice, where a point and its translates are one and the same."""

import numpy as np
from scipy import sparse

from jaxmeta.structure.lattice import Lattice

# Cells are cut at odd fractions, so that no vertex of a regular drawing lies on the cut.
_CORNER = np.array([-0.500137, -0.500291])


def cell_offset(points: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The translation from the cell at the origin to each point's cell."""
    return np.floor(lattice.fractions(points) - _CORNER) @ lattice.vectors


def in_cell(points: np.ndarray, lattice: Lattice) -> np.ndarray:
    return np.asarray(~cell_offset(points, lattice).any(axis=-1))


def identify(points: np.ndarray, lattice: Lattice, tolerance: float = 1e-9) -> np.ndarray:
    """Labels from 0 upwards, shared by points that coincide on the lattice."""
    labels = np.zeros(len(points), int)
    # Points are parted by the gaps in x, and then each part by those in y.
    for values in (points - cell_offset(points, lattice)).T:
        order = np.lexsort((values, labels))
        is_apart = (np.diff(values[order]) > tolerance) | (np.diff(labels[order]) > 0)
        labels[order] = np.append(0, np.cumsum(is_apart))[: len(order)]
    # Numbered as they first occur, which rounding cannot change.
    return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]


def components(links: np.ndarray, size: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def tiled(figures: np.ndarray, lattice: Lattice, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Copies of (figure, corner, 2) that come within `margin` of the cell, and whose they are."""
    centres = figures.mean(axis=1)
    margin += np.linalg.norm(figures - centres[:, None], axis=-1).max()
    moves = lattice.shifts(margin)[:, None] - cell_offset(centres, lattice)
    spans = np.linalg.norm(lattice.reciprocal, axis=1) * margin / (2 * np.pi)
    near = (np.abs(lattice.fractions(centres + moves)) < 0.501 + spans).all(axis=-1)
    owners = np.nonzero(near)[1]
    return figures[owners] + moves[near][:, None], owners


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def left_of(vectors: np.ndarray) -> np.ndarray:
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def areas(triangles: np.ndarray) -> np.ndarray:
    """Positive for corners in anticlockwise order."""
    return cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2


def sides(triangles: np.ndarray) -> np.ndarray:
    """(3 · triangle, end, 2). Side i of a triangle faces its corner i."""
    return triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2, 2)


def rim_sides(triangles: np.ndarray, tags: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Which of the `sides` have no triangle of the same tag beyond them."""
    keys = 2 * identify(sides(triangles).mean(axis=1), lattice) + np.repeat(tags, 3)
    return np.bincount(keys)[keys] == 1
