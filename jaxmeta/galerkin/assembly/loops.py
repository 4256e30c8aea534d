"""Which currents hold charge, so that counting modes finds no false one.

A current is exp(-jκ·r) times a combination of the basis, and its charge is div J - jκ·J. A loop cannot
cancel the second term exactly, and would resonate with what is left. As in a mixed finite element, only
the part of a charge that the other currents can hold is therefore counted.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from jaxmeta.galerkin.assembly.matrix import Expansion

_CANCELLED = 2e-3  # The share of its sheets' and its vias' own energies that is left in a loop.


class Charges:
    def __init__(self, expansion: Expansion, elastance: Complex[np.ndarray, "p p"]) -> None:
        """The static elastance is at κ = 0, with any vias' unknowns last."""
        (block,) = expansion.blocks
        count, elastance = sum(block.sizes), elastance.real
        apart = linalg.block_diag(elastance[:count, :count], elastance[count:, count:])
        floor = 1e-4 * np.median(np.diag(elastance)[:count]) * np.eye(len(apart))
        shares, vectors = linalg.eigh(elastance, apart + floor)
        energies, currents = np.linalg.eigh(elastance[:count, :count])
        closed = currents[:, energies < _CANCELLED * floor[0, 0]]
        # Current that goes up one side of a via and down the other is a loop too.
        around = sum(2 * (len(post.landings) - 1) for post in expansion.posts)
        around += _cycles(expansion)
        self.charged = vectors[:, max(int((shares < _CANCELLED).sum()), closed.shape[1] + around) :]
        # On metal that runs from cell to cell, a loop along κ holds true charge.
        self.through, start = [], 0
        for part, mean in zip(expansion.parts, block.fundamental, strict=True):
            rows = closed[start : (start := start + mean.shape[1])]
            carried = (np.stack([mean[1], -mean[0]]) if part.role.magnetic else mean) @ rows
            strengths = np.linalg.svd(carried, compute_uv=False)
            if strengths.max(initial=0) > 0.05 * np.abs(mean).max():
                self.through.append(np.pad(closed @ carried.T, ((0, len(apart) - count), (0, 0))))

    def at(self, shift: Float[np.ndarray, " 2"]) -> Float[np.ndarray, "p charged"]:
        return np.column_stack([self.charged, *(own @ shift for own in self.through)])


def _cycles(expansion: Expansion) -> int:
    """The loops that go down one via and come back up another."""
    links = [link for post in expansion.posts for link in pairwise(post.pieces)]
    pieces = {piece for link in links for piece in link}
    incidence = [[(piece == a) - (piece == b) for piece in pieces] for a, b in links]
    return len(links) - int(np.linalg.matrix_rank(incidence)) if links else 0
