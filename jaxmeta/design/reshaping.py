"""A stack whose pattern dimensions can be traced, within a box of prepared sheets."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta.galerkin.blend import Blend, stacked
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.trees import with_fields
from jaxmeta.solver.problem import pose, with_fixed_reach
from jaxmeta.structure.stack import Stack, sheet_places


class Family(eqx.Module):
    """A quadratic in the dimensions, through just enough prepared sheets to fix it."""

    blends: dict[int, Blend]  # By the place in the stack of each group's first sheet.

    @classmethod
    def prepare(
        cls, draw: Callable[[np.ndarray], Stack], dimensions: int, frequency: float, theta: float
    ) -> "Family":
        """`draw` makes the electrically largest stack at offsets from -1 to 1."""
        stacks = [draw(offsets) for offsets in _nodes(dimensions)]
        largest = max(stacks, key=lambda stack: sum(sheet.lattice.scale for sheet in stack.sheets))
        problems = [
            pose(with_fixed_reach(s, frequency, theta, largest), frequency, theta, 0.0)
            for s in stacks
        ]
        places = sheet_places(largest)
        blends = {}
        for groups in zip(*(problem.layout.groups for problem in problems), strict=True):
            expansions = [group.expansion for group in groups if group.expansion is not None]
            periods = np.array([group.period for group in groups])
            if len({id(expansion) for expansion in expansions}) > 1 or np.ptp(periods):
                blends[places[groups[0].members[0]]] = Blend(stacked(expansions), periods, None)
        return cls(blends)

    def apply(self, stack: Stack, offsets: Array) -> Stack:
        at_nodes = np.array([_monomials(node) for node in _nodes(len(offsets))])
        weights = _monomials(offsets) @ np.linalg.inv(at_nodes)
        items: list[Any] = list(stack.items)
        for place, blend in self.blends.items():
            items[place] = with_fields(items[place], _blend=with_fields(blend, weights=weights))
        return Stack(items)


def _nodes(dimensions: int) -> np.ndarray:
    """The box's middle, that of each face, and points between faces. Its corners may not be drawable."""
    faces = np.eye(dimensions)
    return np.vstack(
        [np.zeros(dimensions), faces, -faces, *((a + b) / 2 for a, b in combinations(faces, 2))]
    )


def _monomials(offsets: Array) -> Array:
    extended = library(offsets).append(1.0, offsets)
    return (extended[:, None] * extended)[np.triu_indices(len(extended))]
