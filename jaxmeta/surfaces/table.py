"""A cell's S over its numbers and its angles, solved on a grid that is refined until it interpolates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.quantities import show
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library
from jaxmeta.numerics.interpolation import Stencil, combined, cubic_stencil, interpolate
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.parameters import find, find_all, with_values
from jaxmeta.structure.stack import Stack
from jaxmeta.surfaces.surface import PerCell

TOLERANCE = 0.003  # Of the interpolation, as a root mean square in S.
_FROM_FRONT = tuple((out, into) for out in range(4) for into in range(2))
_FEW_STATES = 8
_MOST_POINTS = 1_500_000
_ANGLE_STEP = 0.1  # In tan(θ / 2), so about 11 degrees at first.
_STEEPEST = math.tan(math.radians(85) / 2)


@dataclass(frozen=True, eq=False)
class Axis:
    """Some states, each of one or more numbers. Or the nodes of one number's range."""

    names: tuple[str, ...]
    nodes: Float[np.ndarray, "node name"]
    is_range: bool

    @staticmethod
    def over(name: str, low: float, high: float, count: int = 33) -> "Axis":
        """In even ratios, if the ends are far apart."""
        spacing = np.geomspace if 0 < 5 * low < high else np.linspace
        return Axis((name,), spacing(low, high, count)[:, None], True)

    def doubled(self) -> "Axis":
        return Axis.over(
            self.names[0], self.nodes[0, 0], self.nodes[-1, 0], 2 * len(self.nodes) - 1
        )

    def values(self, place: np.ndarray) -> dict[str, np.ndarray]:
        """A place counts nodes from zero."""
        if not self.is_range:
            return dict(zip(self.names, self.nodes[place.astype(int)].T, strict=True))
        low, high, share = self.nodes[0, 0], self.nodes[-1, 0], place / (len(self.nodes) - 1)
        value = low * (high / low) ** share if 0 < 5 * low < high else low + (high - low) * share
        return {self.names[0]: np.clip(value, low, high)}

    def place(self, cells: Mapping[str, Array]) -> Array:
        if not self.is_range:
            rows = np.stack([cells[name] for name in self.names], axis=1)[:, None]
            return (np.abs(rows - self.nodes) / (np.abs(rows) + 1e-30)).sum(axis=2).argmin(axis=1)
        value, low, high = cells[self.names[0]], self.nodes[0, 0], self.nodes[-1, 0]
        if 0 < 5 * low < high:
            value, low, high = library(value).log(value), math.log(low), math.log(high)
        return (value - low) / (high - low) * (len(self.nodes) - 1)

    def stencil(self, place: Array) -> Stencil:
        if self.is_range:
            return cubic_stencil(place, len(self.nodes))
        return Stencil(place.astype(int)[:, None], np.ones((len(place), 1)))


def axes_of_variables(stack: Stack, variables: Mapping[str, PerCell]) -> list[Axis]:
    axes = []
    for name, allowed in variables.items():
        if allowed.states is None:
            parameter = find(stack, name)
            axes.append(Axis.over(parameter.name, *parameter.checked_bounds(allowed.bounds, name)))
            continue
        states = [
            {f"{name}.{key}": v for key, v in own.items()}
            if isinstance(own, Mapping)
            else {name: own}
            for own in allowed.states
        ]
        if any(set(own) != set(states[0]) for own in states):
            raise InputError(f"each state of {name} must give the same numbers.")
        parameters = dict(zip(states[0], find_all(stack, states[0]), strict=True))
        rows = [[p.checked(own[key]) for key, p in parameters.items()] for own in states]
        axes.append(Axis(tuple(p.name for p in parameters.values()), np.array(rows), False))
    _require_one_lattice(stack, [name for axis in axes for name in axis.names])
    return axes


def axes_of_cells(stack: Stack, cells: Mapping[str, Array], declared: Sequence[Axis]) -> list[Axis]:
    """Few distinct cells are each solved. `declared` gives the range of any that are traced."""
    ranges = {axis.names[0]: axis for axis in declared if axis.is_range}
    _require_one_lattice(stack, list(cells))
    for name, values in cells.items():
        known, ends = (
            known_value(values),
            ranges[name].nodes[[0, -1], 0] if name in ranges else None,
        )
        if ends is None and is_traced(values):
            raise InputError(f"a traced {name} needs bounds. Make it a per_cell variable.")
        if ends is not None and known is not None:
            outside = np.flatnonzero(np.abs(known - ends.mean()) > np.ptp(ends) * (0.5 + 1e-6))
            if len(outside):
                unit = find(stack, name).unit
                raise InputError(
                    f"cell {outside[0] + 1} has {name} = {show(known[outside[0]], unit)}, outside its "
                    f"bounds, {show(ends[0], unit)} to {show(ends[1], unit)}. Widen them."
                )
    if is_traced(cells):
        return [ranges[n] if is_traced(v) else _own_axis(n, v) for n, v in cells.items()]
    if cells and len(rows := np.unique(np.stack(list(cells.values()), 1), axis=0)) <= _FEW_STATES:
        return [Axis(tuple(cells), rows, False)]
    return [_own_axis(name, values) for name, values in cells.items()]


def _own_axis(name: str, values: np.ndarray) -> Axis:
    distinct = np.unique(values)
    if len(distinct) <= _FEW_STATES // 2:
        return Axis((name,), distinct[:, None], False)
    return Axis.over(name, distinct[0], distinct[-1])


def _require_one_lattice(stack: Stack, names: list[str]) -> None:
    for parameter in find_all(stack, names):
        if parameter.field in ("period", "lattice_rotation", "thickness"):
            raise InputError(
                f"{parameter.name} cannot differ from cell to cell, since the cells share one "
                "lattice and flat faces."
            )


@dataclass(frozen=True, eq=False)
class CellTable:
    """S is on Ludwig's x and y, in which it is smooth through normal incidence."""

    axes: tuple[Axis, ...]
    corners: Float[np.ndarray, "2 2"]  # The least and the greatest `_tilt`.
    s: Complex[np.ndarray, "*node u v frequency out 2"]

    def angles(self, slant: np.ndarray) -> Stencil:
        counts, (low, high) = self.s.shape[-5:-3], self.corners
        places = (_tilt(slant) - low) / np.maximum(high - low, 1e-12) * np.subtract(counts, 1)
        first, second = map(cubic_stencil, places.T, counts)
        return combined(first, second, counts[1])

    def at(
        self, places: Sequence[Array], angles: Stencil
    ) -> Complex[Array, "cell frequency out 2"]:
        stencil, count = angles, math.prod(self.s.shape[-5:-3])
        for axis, place in zip(self.axes[::-1], places[::-1], strict=True):
            stencil, count = combined(axis.stencil(place), stencil, count), count * len(axis.nodes)
        return interpolate(self._flat, stencil).reshape(-1, *self.s.shape[-3:])

    @cached_property
    def _flat(self) -> np.ndarray:
        return np.ascontiguousarray(self.s).reshape(-1, math.prod(self.s.shape[-3:]))

    def keeping(self, frequencies: Any, outs: Any) -> "CellTable":
        return replace(self, s=self.s[..., frequencies, :, :][..., outs, :])


def tabulate(
    stack: Stack, axes: Sequence[Axis], slant: np.ndarray, frequency: np.ndarray
) -> CellTable:
    tilt, axes = _tilt(slant), list(axes)
    corners = np.array([tilt.min(axis=0), tilt.max(axis=0)])
    spans = np.ptp(corners, axis=0)
    counts = [
        1 if span < 1e-9 else 1 + 2 * max(2, math.ceil(span / _ANGLE_STEP / 2)) for span in spans
    ]
    # The grid's corners are steeper than any cell, and need only continue the rest smoothly.
    steepest = min(np.linalg.norm(tilt, axis=1).max() + 1.5 * _ANGLE_STEP, _STEEPEST)

    def size() -> int:
        return math.prod([*counts, len(frequency), *(len(axis.nodes) for axis in axes)])

    if size() > _MOST_POINTS:
        raise InputError(
            f"the cells need a table of {size():,} points, and the limit is {_MOST_POINTS:,}. Let "
            "fewer numbers differ, or list fewer frequencies."
        )
    coarser = None
    while True:
        grid = np.stack(np.meshgrid(*map(np.linspace, *corners, counts), indexing="ij"), axis=-1)
        radius = np.linalg.norm(grid, axis=-1)
        theta, phi = (
            2 * np.arctan(np.minimum(radius, steepest)),
            np.arctan2(grid[..., 1], grid[..., 0]),
        )
        s = _solved(stack, axes, theta, phi, frequency, coarser)
        is_used = (radius <= np.linalg.norm(tilt, axis=1).max() + 1e-9)[..., None, None, None]
        smooth = [axis.is_range for axis in axes] + [count > 1 for count in counts]
        errors = [_roughness(s, is_used, index) if own else 0.0 for index, own in enumerate(smooth)]
        if max(errors) < TOLERANCE or 2 * size() > _MOST_POINTS:
            break
        coarser = s
        for index in np.argsort(errors)[::-1]:
            if errors[index] < TOLERANCE or 2 * size() > _MOST_POINTS:
                break
            if index < len(axes):
                axes[index] = axes[index].doubled()
            else:
                counts[index - len(axes)] = 2 * counts[index - len(axes)] - 1
    if max(errors) > 5 * TOLERANCE:
        warn(
            f"The cells' response is too sharp to tabulate well: it is off by {max(errors):.2g} in S."
        )
    return CellTable(tuple(axes), corners, s)


def on_ludwig_axes(s: Complex[Array, "... out 2"], phi: np.ndarray) -> Complex[Array, "... out 2"]:
    """From TE and TM. The azimuth broadcasts with the leading axes."""
    turn = np.moveaxis(te_tm_directions(phi), (0, 1), (-2, -1))
    return np.concatenate([turn.mT @ half @ turn for half in np.split(s, 2, axis=-2)], axis=-2)


def _solved(
    stack: Stack,
    axes: Sequence[Axis],
    theta: np.ndarray,
    phi: np.ndarray,
    frequency: np.ndarray,
    coarser: np.ndarray | None = None,
) -> np.ndarray:
    """If only one range has been doubled since the `coarser` table, its new nodes alone are solved."""
    ends = {a.names[0]: (a.nodes[0, 0], a.nodes[-1, 0]) for a in axes if a.is_range}
    sizes = [*(len(axis.nodes) for axis in axes), *theta.shape]
    changed = (
        [] if coarser is None else np.flatnonzero(np.array(sizes) != coarser.shape[:-3]).tolist()
    )
    if is_partial := len(changed) == 1 and changed[0] < len(axes):
        axes = [
            replace(a, nodes=a.nodes[1::2]) if [i] == changed else a for i, a in enumerate(axes)
        ]
    ranges, states = ([axis for axis in axes if axis.is_range == kind] for kind in (True, False))
    grids = np.ix_(*(axis.nodes[:, 0] for axis in ranges), *np.zeros((3, 1)))
    nodes = {axis.names[0]: grid for axis, grid in zip(ranges, grids, strict=False)}
    found = []
    for rows in product(*(axis.nodes for axis in states)):
        chosen = zip(states, rows, strict=True)
        values = {n: v for axis, row in chosen for n, v in zip(axis.names, row, strict=True)}
        with located("the cells"):
            own = with_values(stack, values)
            for end in (1, 0) if len(ends) == 1 else ():
                with_values(
                    own, {name: pair[end] for name, pair in ends.items()}
                )  # Must be drawable.
            own = with_values(own, nodes)
            found.append(s_entries(own, frequency, theta[..., None], phi[..., None], _FROM_FRONT))
    shape = [len(axis.nodes) for axis in (*states, *ranges)]
    s = np.reshape(found, (*shape, *theta.shape, len(frequency), 4, 2))
    if not np.isfinite(s).all():
        raise InputError("some cells could not be solved. Narrow their bounds.")
    order = [axes.index(axis) for axis in (*states, *ranges)]
    s = on_ludwig_axes(np.moveaxis(s, range(len(order)), order), phi[..., None])
    if coarser is None or not is_partial:
        return s
    return np.insert(coarser, np.arange(1, coarser.shape[changed[0]]), s, axis=changed[0])


def _roughness(s: np.ndarray, is_used: np.ndarray, axis: int) -> float:
    """A cubic is off by 3/128 of the fourth difference, midway between its nodes."""
    used = np.moveaxis(np.broadcast_to(is_used, s.shape), axis, 0)[2:-2]
    fourth = np.moveaxis(np.abs(np.diff(s, 4, axis)), axis, 0)
    return float(3 / 128 * np.sqrt(4 * (fourth**2 * used).sum() / max(1, used.sum())))


def _tilt(slant: np.ndarray) -> np.ndarray:
    """tan(θ / 2) (cos φ, sin φ)."""
    return np.asarray(slant / (1 + np.sqrt(1 - (slant**2).sum(axis=-1, keepdims=True))))
