"""Interpolation in several variables on the box from -1 to 1, at nodes that each degree adds to."""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_HIGHEST_DEGREE = 6
_CANDIDATES = 4000


class Polynomial(NamedTuple):
    powers: Int[np.ndarray, "term variable"]
    coefficients: Float[np.ndarray, "term entry"]

    @staticmethod
    def through(powers: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> "Polynomial":
        return Polynomial(powers, np.linalg.inv(_monomials(nodes, powers)) @ values)

    def __call__(self, points: Float[np.ndarray, "point variable"], slopes: bool) -> np.ndarray:
        """(point, the value and then any slopes, entry)."""
        rows = [_monomials(points, self.powers)]
        for unit in np.eye(points.shape[1], dtype=int) if slopes else ():
            rows.append(
                _monomials(points, np.maximum(self.powers - unit, 0)) * (self.powers @ unit)
            )
        weights = np.stack(rows, axis=1)
        return (weights.reshape(-1, len(self.powers)) @ self.coefficients).reshape(
            *weights.shape[:2], -1
        )


@cache
def nested_nodes(free: tuple[bool, ...], most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each total degree, its powers and as many nodes: Leja's, which start at the centre."""
    axes, random = np.flatnonzero(free), np.random.default_rng(0)
    candidates = (
        np.cos(np.pi * random.integers(0, 13, (_CANDIDATES, len(free))) / 12).round(12) * free
    )
    candidates[0] = 0
    powers: list[np.ndarray] = []
    chosen: list[int] = []
    eliminated: list[np.ndarray] = []
    found = []
    for degree in range(_HIGHEST_DEGREE + 1):
        terms = [
            np.bincount(own, minlength=len(free))
            for own in (np.array(c, int) for c in combinations_with_replacement(axes, degree))
        ]
        if degree > 2 and len(powers) + len(terms) > most:
            break
        for term in terms:
            column = _monomials(candidates, term[None])[:, 0]
            for pivot, earlier in zip(chosen, eliminated, strict=True):
                column = column - column[pivot] * earlier
            powers.append(term)
            chosen.append(int(np.abs(column).argmax()))
            eliminated.append(column / column[chosen[-1]])
        found.append((np.array(powers), candidates[chosen]))
    return found


def _monomials(points: np.ndarray, powers: np.ndarray) -> Float[np.ndarray, "point term"]:
    return np.prod(points[:, None] ** powers, axis=-1)
