"""Resonances of many similar stacks, each found from a guess and not by a search of the band."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxmeta.numerics import extremum
from jaxmeta.solver.results.resonance import Sought, resonance
from jaxmeta.structure.parameters import with_values
from jaxmeta.structure.stack import Stack

_POINTS_AT_ONCE = 2**18
_SEARCHED_EVERY = 8
_SIMILAR = 0.04  # Searches whose frequencies differ by less are taken to share one resonance.


class Tracker:
    """Results are arrays whose first axis is frequency, Q and status."""

    def __init__(
        self, stack: Stack, grid: np.ndarray, polarization: str, near: float | None = None
    ) -> None:
        self.stack, self.grid, self.polarization, self.near = stack, grid, polarization, near
        self.search = Sought.of(stack, polarization, None, None)

    def searched(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        def search(stack: Stack, theta: Any, phi: Any, _: slice) -> list[np.ndarray]:
            found = resonance(
                stack,
                self.grid,
                theta=theta,
                phi=phi,
                polarization=self.polarization,
                near=self.near,
            )
            return [found.frequency, found.q, found.status]

        return self._in_slices(search, values, _POINTS_AT_ONCE // len(self.grid) + 1)

    def followed(
        self, values: Mapping[str, np.ndarray], guess: np.ndarray, rounds: int = 2
    ) -> np.ndarray:
        """From guesses of frequency and Q. Where those are NaN or lead nowhere, by a search."""
        result = np.array([guess[0], extremum.suited_step(*guess[:2]), np.ones_like(guess[0])])

        def measure(stack: Stack, theta: Any, phi: Any, part: slice) -> list[Any]:
            curve = self.search.curve(stack, self.grid, theta, phi)
            found = extremum.measure(curve, start[0, part], start[1, part], self.search.notch)
            good: np.ndarray = found.settled & self.search.accepts(found, self.grid)
            return [found.frequency, np.where(good, found.q, found.step), 1.0 * ~good]

        for _ in range(rounds):
            open_ = (result[2] > 0) & np.isfinite(result[0])
            start = result[:, open_]
            result[:, open_] = self._in_slices(
                measure, _chosen(values, open_), _POINTS_AT_ONCE // 5
            )
        result[:, result[2] > 0] = self.searched(_chosen(values, result[2] > 0))
        return result

    def on_grid(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Search at every few points along the long axes, and follow in between."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        full = {name: np.broadcast_to(value, shape) for name, value in values.items()}
        searched_at = [
            np.unique(np.append(np.arange(0, size, _SEARCHED_EVERY), size - 1))
            if size > 3 * _SEARCHED_EVERY and _is_ordered(full, axis)
            else np.arange(size)
            for axis, size in enumerate(shape)
        ]
        found = self.searched(
            {name: value[np.ix_(*searched_at)].ravel() for name, value in full.items()}
        )
        guess = found.reshape(3, *map(len, searched_at))
        if guess.shape[1:] == shape:
            return guess
        for axis, (known, size) in enumerate(zip(searched_at, shape, strict=True), start=1):
            position = np.interp(np.arange(size), known, np.arange(len(known)))
            below, above = (guess.take(f(position).astype(int), axis) for f in (np.floor, np.ceil))
            share = (position % 1).reshape(-1, *(1,) * (len(shape) - axis))
            similar = abs(above[0] / below[0] - 1) < _SIMILAR
            guess = np.where(similar, below + share * (above - below), np.nan)
        flat = {name: value.ravel() for name, value in full.items()}
        return self.followed(flat, guess.reshape(3, -1)).reshape(3, *shape)

    def _in_slices(self, job: Callable, values: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        count = len(values["theta"])
        result = np.empty((3, count))
        for start in range(0, count, size):
            part = slice(start, start + size)
            numbers = _chosen(values, part)
            theta, phi = numbers.pop("theta"), numbers.pop("phi")
            with np.errstate(all="ignore"):
                result[:, part] = job(with_values(self.stack, numbers), theta, phi, part)
        return result


def _chosen(values: Mapping[str, np.ndarray], which: Any) -> dict[str, np.ndarray]:
    return {name: value[which] for name, value in values.items()}


def _is_ordered(values: Mapping[str, np.ndarray], axis: int) -> bool:
    steps = [
        np.diff(np.moveaxis(value, axis, 0).reshape(value.shape[axis], -1)[:, 0])
        for value in values.values()
    ]
    return all((step >= 0).all() or (step <= 0).all() for step in steps)
