"""Tabu search: always take the best flip, even uphill, and do not take it back for a while."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.design.optimizing.drawing.model import PixelModel

_PER_CONTACT = 12  # Corners that a corner contact counts as. The search may pass through them.
_PATIENCE, _GAIN = 6, 1e-3


class Found(NamedTuple):
    cost: float
    bits: np.ndarray


class Walk(NamedTuple):
    steps: int
    per_corner: float  # A simple outline is quick to solve and kind to etch.
    per_flip: float = 0.0  # The cost of each flip away from the start.


def search(
    model: PixelModel,
    grid: PixelGrid,
    loss: Callable[[np.ndarray], np.ndarray],
    bits: np.ndarray,
    walk: Walk,
    random: np.random.Generator,
    report: Callable[[float], None],
) -> Found:
    """The best legal pattern that it met. The cost is infinite if there was none."""
    start, bits, best = bits, bits.copy(), Found(np.inf, bits)
    model.start(bits)
    allowed_from, lowest = np.zeros(grid.count), np.inf
    longest = 3 + int(np.sqrt(grid.count))
    last_gain = 0
    for step in range(walk.steps):
        if not walk.per_flip and step - last_gain > _PATIENCE:
            # Single flips seldom add or cut a whole trace, so a stalled walk is given one.
            kicked = grid.with_a_bar(best.bits if np.isfinite(best.cost) else bits, random)
            for bit in np.flatnonzero(kicked != bits).tolist():
                model.flip(bit)
            bits, lowest, last_gain = kicked, np.inf, step
        losses = loss(model.after_flips())
        is_moved = bits != start
        corners = grid.corners_after_flips(bits)
        costs = losses + walk.per_corner * (corners @ [1, _PER_CONTACT])
        costs += walk.per_flip * (is_moved.sum() + 1 - 2 * is_moved)
        is_allowed = (allowed_from <= step) | (costs < lowest - 1e-6)
        bit = int(np.argmin(np.nan_to_num(costs, nan=1e6) + 1e3 * ~is_allowed))
        model.flip(bit)
        bits[bit] ^= True
        last_gain = step if costs[bit] < lowest - _GAIN else last_gain
        allowed_from[bit], lowest = step + random.integers(3, longest + 1), min(lowest, costs[bit])
        if costs[bit] < best.cost - 1e-6 and not corners[bit, 1]:
            best = min(best, _cleaned(model, grid, loss, bits, costs[bit]), key=lambda f: f.cost)
        report(float(losses[bit]))
    return best


def _cleaned(
    model: PixelModel,
    grid: PixelGrid,
    loss: Callable[[np.ndarray], np.ndarray],
    bits: np.ndarray,
    cost: float,
) -> Found:
    """Without its specks."""
    clean = bits ^ grid.specks(bits)
    if not grid.is_legal(clean):
        return Found(np.inf, clean)
    if (clean != bits).any():
        cost += np.diff(loss(np.array([model.s(bits), model.s(clean)])))[0]
    return Found(float(cost), clean)
