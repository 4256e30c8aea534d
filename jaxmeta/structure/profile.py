"""A current profile from another solver's samples, or from a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import shapely

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.files.samples import read_current
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.outlines import Shape
from jaxmeta.structure.pattern import Samples

_FUNCTION_POINTS = 640
_DEFAULT_HARMONICS = 200


@dataclass(frozen=True, eq=False)
class CurrentProfile:
    """One fixed surface current, to give a `Sheet` in place of a shape. Its scale is arbitrary.

    Args:
        x, y: The grid's coordinates, in metres.
        weighted: `(x, y, 2)`: the current times the area around each sample. `from_samples` makes it.
    """

    x: np.ndarray
    y: np.ndarray
    weighted: np.ndarray  # (x, y, component), times the area around each sample.

    @classmethod
    def from_samples(cls, x: Any, y: Any, jx: Any, jy: Any) -> "CurrentProfile":
        """From points in metres: one value each, or the axes of a grid with `jx[i, j]` at x[i], y[j].

        Points of the grid that are missing carry no current.
        """
        x, y = np.asarray(_checks.real("x", x)), np.asarray(_checks.real("y", y))
        try:
            jx, jy = np.broadcast_arrays(np.asarray(jx, complex), np.asarray(jy, complex))
            if jx.ndim == 2 and x.ndim == 1:
                x = x[:, None]
            x, y, jx, jy = (part.ravel() for part in np.broadcast_arrays(x, y, jx, jy))
        except ValueError:
            raise InputError("x, y, jx and jy must have one value for each sample.") from None
        (xs, column), (ys, row) = _grid_lines(x), _grid_lines(y)
        if min(len(xs), len(ys)) < 2:
            raise InputError("the current needs two or more samples along each of x and y.")
        if len(xs) * len(ys) > 50 * len(x) or len(np.unique(column * len(ys) + row)) < len(x):
            raise InputError(
                "the samples are not on a grid of x and y, with one at each point. "
                "Export the current on a rectangular grid, at one frequency."
            )
        values = np.zeros((len(xs), len(ys), 2), complex)
        values[column, row] = np.column_stack([jx, jy])
        return cls(
            xs, ys, _in_phase(values * np.outer(_cell_sizes(xs), _cell_sizes(ys))[..., None])
        )

    @classmethod
    def from_function(
        cls, current: Callable[[np.ndarray, np.ndarray], Any], *, length: float, width: float
    ) -> "CurrentProfile":
        """From `current(x, y) -> (jx, jy)` on a centred rectangle. Its edges may be singular."""
        angles = np.pi * (np.arange(_FUNCTION_POINTS) + 0.5) / _FUNCTION_POINTS
        x = -np.cos(angles) * _checks.dimension("width", width) / 2
        y = -np.cos(angles) * _checks.dimension("length", length) / 2
        grid = np.meshgrid(x, y, indexing="ij")
        values = np.stack(
            [np.broadcast_to(part, grid[0].shape) for part in current(*grid)], axis=-1
        )
        return cls(x, y, _in_phase(values * np.outer(np.sin(angles), np.sin(angles))[..., None]))

    @classmethod
    def from_csv(cls, path: str | PathLike[str], *, unit: float | None = None) -> "CurrentProfile":
        """From columns x, y, Jx, Jy. `unit` is in metres, for headings that do not give one."""
        return cls.from_samples(*read_current(path, unit))


def sampled_on(
    profile: CurrentProfile, lattice: Lattice, harmonics: int | None
) -> tuple[Shape, Samples, int]:
    """Its extent, its samples in units of the period, and the harmonics that their spacing resolves."""
    if not lattice.is_rectangular:
        raise InputError("a sampled current needs a rectangular lattice.")
    carrying = np.abs(profile.weighted).any(axis=-1)
    steps = (
        np.gradient(profile.x)[carrying.any(axis=1)].max() / lattice.first,
        np.gradient(profile.y)[carrying.any(axis=0)].max() / lattice.second,
    )
    resolved = int(0.5 / max(steps) + 1e-6)
    if resolved < (harmonics or 1):
        raise InputError(
            f"the samples resolve {resolved} harmonics, fewer than the {harmonics or 1} asked "
            "for. Sample the current more finely, or lower harmonics."
        )
    x, y = (tuple((axis / lattice.scale).tolist()) for axis in (profile.x, profile.y))
    extent = Shape(shapely.box(profile.x[0], profile.y[0], profile.x[-1], profile.y[-1]))
    samples = Samples(x, y, profile.weighted.tobytes())
    return extent, samples, harmonics or min(resolved, _DEFAULT_HARMONICS)


def _grid_lines(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = (values / (np.ptp(values) or 1)).round(7)
    _, first, line = np.unique(keys, return_index=True, return_inverse=True)
    return values[first], line


def _cell_sizes(lines: np.ndarray) -> np.ndarray:
    """The width that each grid line stands for. A lone wide step is a stretch without metal."""
    steps = np.diff(lines)
    before, after = np.append(steps[0], steps), np.append(steps, steps[-1])
    narrower = np.minimum(before, after)
    return np.where(np.maximum(before, after) > 4 * narrower, narrower, (before + after) / 2)


def _in_phase(values: np.ndarray) -> np.ndarray:
    """The real current closest to a complex one, whose overall phase is arbitrary."""
    if not np.isfinite(values).all() or not values.any():
        raise InputError("the current must be finite everywhere, and not zero throughout.")
    values = values / np.abs(values).max()
    values = values * np.exp(-0.5j * np.angle((values**2).sum()))
    stray = np.linalg.norm(values.imag) / np.linalg.norm(values)
    if stray > 0.1:
        warn(f"{stray:.0%} of the current is out of phase with the rest, and is left out.")
    return np.ascontiguousarray(values.real)
