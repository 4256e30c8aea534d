"""The frequency and loaded Q of a stack's notches and peaks."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.numerics import extremum
from jaxmeta.numerics.arrays import Array, is_traced, library, without_gradient
from jaxmeta.solver.description.numbers import batch_shape
from jaxmeta.solver.evaluation.response import CHANNELS
from jaxmeta.solver.prepare import prepared_for
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.stack import Stack, is_grounded

KINDS = ("notch", "peak")
REASONS = ("found", "none inside the band", "a cusp, or too sharp to resolve", "not solved")
# Amplitudes this close to the strongest count as strong too, and the lowest frequency wins.
_AS_DEEP = 0.1
_AS_HIGH = 0.5
_NULL, _FAINT = 1e-4, 0.03  # A faint rise between two nulls is no peak.
_RIPPLE = 0.3  # A peak's amplitude times its Q. The fainter it is, the sharper it must be to count.
_LEAST_POINTS, _MOST_HALVINGS = 200, 3


class Resonance(eqx.Module):
    """An extremum of |S|². Where there is none the numbers are NaN, and `reason` says why.

    Attributes:
        frequency: In hertz.
        kind, channel: "notch" or "peak", and "transmission" or "reflection".
    """

    frequency: Array
    q: Array
    """Of the Lorentzian with the same level and curvature, so line delay cannot bias it."""
    level: Array
    """|S| at the extremum."""
    status: Array
    """0 if found; 1 if none is in the band; 2 for a cusp; 3 if the solve gave NaN."""
    kind: str = eqx.field(static=True)
    channel: str = eqx.field(static=True)

    @property
    def reason(self) -> Any:
        """The `status` in words."""
        return np.array(REASONS)[np.asarray(self.status)]


@dataclass(frozen=True)
class Sought:
    """What to look for, and in which entry of S."""

    kind: str
    channel: str
    port: int

    @classmethod
    def of(cls, stack: Stack, polarization: str, kind: str | None, channel: str | None) -> "Sought":
        channel = channel or ("reflection" if is_grounded(stack) else "transmission")
        channel = _checks.choice("channel", channel, CHANNELS)
        passes = channel == "transmission" and any(sheet.aperture for sheet in stack.sheets)  # type: ignore[attr-defined]
        kind = _checks.choice("kind", kind or ("peak" if passes else "notch"), KINDS)
        return cls(kind, channel, _checks.polarization_index(polarization))

    @property
    def notch(self) -> bool:
        return self.kind == "notch"

    @property
    def transmitted(self) -> bool:
        return self.channel == "transmission"

    def curve(self, stack: Stack, grid: Array, theta: Array, phi: Array) -> extremum.Curve:
        entry = ((self.port + 2 * self.transmitted, self.port),)

        def s(frequency: Array) -> Array:
            # A stencil may reach past the band, where a material's table could end.
            inside = library(frequency, grid).clip(frequency, grid[0], grid[-1])
            return s_entries(stack, inside, theta, phi, entry)[..., 0]

        return s

    def accepts(self, turning: extremum.Extremum, grid: Array) -> Array:
        ripple = (
            self.notch
            and self.transmitted
            and (turning.level > extremum.DEEP) & ~turning.phase_rises
        )
        inside = (turning.frequency > grid[0]) & (turning.frequency < grid[-1])
        return inside & library(turning).logical_not(ripple)


def resonance(
    stack: Stack,
    frequency: Any,
    *,
    theta: Any = 0.0,
    phi: Any = 0.0,
    polarization: str = "te",
    kind: str | None = None,
    channel: str | None = None,
    near: Any = None,
) -> Resonance:
    """The main `Resonance`: the lowest of the strongest, or the one closest to `near`, in hertz.

    `frequency` lists where to search; the result is refined between those points. It has the shape
    of the stack's arrays, and works under `jit`, `vmap` and `grad`. By default it is a notch in
    transmission, a peak for an aperture, and a notch in reflection over a ground plane.

    Args:
        kind: "notch" or "peak".
        channel: "transmission" or "reflection".
    """
    grid = search_grid(frequency)
    search = Sought.of(stack, polarization, kind, channel)
    theta, phi = _checks.real("theta", theta), _checks.real("phi", phi)
    column = grid.reshape(-1, *(1,) * len(batch_shape(stack, theta, phi, near)))
    stack = prepared_for(stack, column, theta, phi)
    steady = search.curve(*without_gradient((stack, grid, theta, phi)))
    samples = steady(without_gradient(column))
    xp = library(samples)

    candidate, level = extremum.grid_extrema(samples, search.notch, search.transmitted)
    if near is None:
        if search.notch:
            strong = level <= xp.where(candidate, level, 1).min(axis=0) + _AS_DEEP
        else:
            strong = level >= xp.where(candidate, level, 0).max(axis=0) * _AS_HIGH
        index = xp.argmax(candidate & strong, axis=0)
    else:
        distance = abs(column[1:-1] - _checks.positive("near", near))
        index = xp.argmin(xp.where(candidate, distance, np.inf), axis=0)
    exists = xp.broadcast_to(candidate.any(axis=0), index.shape)
    centre, step = _bracket(xp.asarray(without_gradient(grid)), index)
    turning = extremum.refine(steady, centre, step, search.notch, exists)

    status = xp.where(
        exists & ~turning.settled, 2, xp.where(exists & search.accepts(turning, grid), 0, 1)
    )
    status = xp.where(xp.isnan(samples).any(axis=0), 3, status)
    if is_traced(stack, theta, phi):
        curve = search.curve(stack, without_gradient(grid), theta, phi)
        turning = extremum.measure(curve, turning.frequency, turning.step, search.notch)
        xp = library(turning)
    frequency, q, level = (xp.where(status == 0, value, np.nan)[()] for value in turning[:3])
    return Resonance(frequency, q, level, status[()], search.kind, search.channel)


def resonances(
    stack: Stack,
    frequency: Any,
    *,
    theta: float = 0.0,
    phi: float = 0.0,
    polarization: str = "te",
    channel: str | None = None,
) -> list[Resonance]:
    """A `Resonance` for every notch and peak of one stack inside the listed frequencies, from low to high.

    Args:
        channel: "transmission" or "reflection".
    """
    grid = search_grid(frequency)
    if is_traced(stack, grid, theta, phi) or batch_shape(stack, theta, phi):
        raise InputError("resonances takes one stack of plain numbers. Use resonance for others.")
    stack = prepared_for(stack, grid, theta, phi)
    usual = Sought.of(stack, polarization, None, channel)
    curve = usual.curve(stack, grid, theta, phi)
    grid, samples = _resolved(curve, grid)
    every = []
    for kind in KINDS:
        search = Sought(kind, usual.channel, usual.port)
        candidate, _ = extremum.grid_extrema(samples, search.notch, search.transmitted)
        centre, step = _bracket(grid, np.flatnonzero(candidate))
        turning = extremum.refine(curve, centre, step, search.notch, np.ones(len(centre), bool))
        # The broad maximum between two notches is no resonance.
        is_clear = (turning.q >= 1) | (kind == usual.kind) | (turning.level < _NULL)
        is_clear &= search.notch | (turning.level * np.maximum(turning.q, 1) > _RIPPLE)
        kept = turning.settled & search.accepts(turning, grid) & is_clear
        for frequency, q, level in np.transpose(turning[:3])[kept].tolist():
            every.append(Resonance(frequency, q, level, 0, kind, search.channel))
    every.sort(key=lambda resonance: resonance.frequency)
    nulls = [
        False,
        *(resonance.kind == "notch" and resonance.level < _FAINT for resonance in every),
        False,
    ]
    return [
        resonance
        for resonance, before, after in zip(every, nulls, nulls[2:], strict=False)
        if not (resonance.kind == "peak" and resonance.level < _FAINT and before and after)
    ]


def _resolved(curve: extremum.Curve, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With points added until the phase turns gently between them, since a null reverses it."""
    gaps = np.maximum(1, np.floor(np.diff(grid) / np.ptp(grid) * _LEAST_POINTS + 0.5)).astype(int)
    steps = [np.linspace(a, b, n, False) for a, b, n in zip(grid, grid[1:], gaps, strict=False)]
    grid = np.concatenate([*steps, grid[-1:]])
    samples = np.asarray(curve(grid))
    for _ in range(_MOST_HALVINGS):
        quick = np.flatnonzero(np.abs(np.angle(samples[1:] * samples[:-1].conj())) > 1)
        if not 0 < len(quick) < _LEAST_POINTS:
            break
        middles = (grid[quick] + grid[quick + 1]) / 2
        grid, samples = (
            np.insert(grid, quick + 1, middles),
            np.insert(samples, quick + 1, curve(middles)),
        )
    return grid, samples


def search_grid(frequency: Any) -> Array:
    grid = _checks.positive("frequency", frequency)
    if np.ndim(grid) == 1 and not is_traced(grid):
        grid = np.unique(grid)
    if np.ndim(grid) != 1 or len(grid) < 3:
        raise InputError("a resonance is sought among three or more frequencies. Give a list.")
    return grid


def _bracket(grid: Array, index: Array) -> tuple[Array, Array]:
    """A stencil that spans the two neighbours of an inner grid point."""
    return (grid[index + 2] + grid[index]) / 2, (grid[index + 2] - grid[index]) / 4
