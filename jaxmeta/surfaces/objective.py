"""A surface's goals, as levels in dB and as one smooth loss."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array, library, squared_magnitude
from jaxmeta.surfaces.aperture import SIDES, Aperture, cosine, sky, slant_of

Leaving = Complex[Array, "cell frequency side 2"]

_SHARPNESS = 3.0  # Per dB, of the smooth worst case.
_PENALTY = 1.0  # The dB of a beam that a dB beyond a limit is worth.
_RESERVE = 0.2  # Kept in hand on each limit, in dB.


class Aim(NamedTuple):
    """A beam or a focus at one frequency, whose field is Σ weights · wave."""

    goal: Any
    frequency: int
    side: int
    weights: Complex[np.ndarray, "cell 2 2"]  # To the incident state and to the opposite one.


class LimitedRegion(NamedTuple):
    goal: Any
    frequency: int
    side: int
    slant: np.ndarray


class Objective:
    def __init__(
        self, aperture: Aperture, wanted: Sequence[Any], most: int, density: float
    ) -> None:
        """Each goal takes up to `most` frequencies, and a limit so many directions in a beam's width."""
        self.aperture, self.aims, self.limits = aperture, [], []
        first = aperture.illumination.state
        self.states = np.array([first, first[::-1].conj() * [-1, 1]])
        self.co = 0  # Which of those the beams have.
        beams = [goal for goal in wanted if isinstance(goal, goals.Beam)]
        for goal in wanted:
            self._check(goal, bool(beams))
            side = SIDES.index(goal.side)
            for index in self._frequencies(goal, most):
                if isinstance(goal, goals.Beam):
                    weights = aperture.far_weights(index, slant_of(goal.theta, goal.phi))
                elif isinstance(goal, goals.Focus):
                    weights = aperture.near_weights(index, np.asarray(goal.at, float))[:, :2]
                else:
                    slant = self._directions(goal, index, beams, density)
                    self.limits.append(LimitedRegion(goal, index, side, slant))
                    continue
                self.aims.append(Aim(goal, index, side, self.states.conj() @ weights))

    def level(self, aim: Aim, waves: Leaving) -> Array:
        return _decibels((aim.weights[:, self.co] * waves[:, aim.frequency, aim.side]).sum())

    def levels(self, limit: LimitedRegion, waves: Leaving) -> Array:
        """In the unit of the goal's own limits."""
        goal, index, side, slant = limit
        field = self.aperture.far_field(waves[:, index, side], index, slant)
        if isinstance(goal, goals.RadarCrossSection):
            plate = self.aperture.far_weights(index, self.aperture.illumination.slant[0])
            specular = np.einsum("cab,cb->a", plate, self.aperture.illumination.field[index])
            return _decibels(field, 1) - goal.relative * _decibels(specular, 0)
        state = self.states[1 - self.co if isinstance(goal, goals.CrossPolarization) else self.co]
        found = _decibels(field @ state.conj())
        if not goal.relative:
            return found
        beam = next(aim.goal for aim in self.aims if isinstance(aim.goal, goals.Beam))
        weights = self.states.conj() @ self.aperture.far_weights(
            index, slant_of(beam.theta, beam.phi)
        )
        return found - self.level(Aim(beam, index, SIDES.index(beam.side), weights), waves)

    def excess(self, limit: LimitedRegion, waves: Leaving) -> Array:
        levels, goal = self.levels(limit, waves), limit.goal
        above = -np.inf if goal.above is None else goal.above
        return library(levels).maximum(
            above - levels, levels - (np.inf if goal.below is None else goal.below)
        )

    def loss(self, waves: Leaving) -> jax.Array:
        """The weakest beam, and the worst excess over a limit, both smoothed."""
        excess = [self.excess(limit, waves) for limit in self.limits]
        if not self.aims:
            return _worst(excess)
        stated = [aim.goal.above for aim in self.aims if aim.goal.above is not None]
        asked = [
            min(stated, default=0) if a.goal.above is None else a.goal.above for a in self.aims
        ]
        weakest = _worst(
            [level - self.level(a, waves) for a, level in zip(self.aims, asked, strict=True)]
        )
        if not excess:
            return weakest
        beyond = jax.nn.softplus(_SHARPNESS * (_worst(excess) + _RESERVE)) / _SHARPNESS
        return weakest + _PENALTY * beyond

    def _check(self, goal: Any, has_beam: bool) -> None:
        if not isinstance(goal, goals.SurfaceGoal):
            raise InputError(
                "a surface's goals are beam, focus, gain_mask, cross_polarization and "
                f"radar_cross_section, and {type(goal).__name__} is for an infinite array."
            )
        if isinstance(goal, goals.Focus):
            self.aperture.side_of(np.asarray(goal.at, float))
        if goal.side == "back" and self.aperture.grounded:
            raise InputError("a goal is on the back, behind the ground plane.")
        if isinstance(goal, goals.RadarCrossSection):
            if not self.aperture.illumination.is_plane:
                raise InputError("a radar cross-section is under a plane wave. Remove the feed.")
        elif getattr(goal, "relative", False) and not has_beam:
            raise InputError("a limit in dB is from a beam. Add a beam, or give the limit in dBi.")

    def _frequencies(self, goal: Any, most: int) -> list[int]:
        frequency = self.aperture.frequency
        low, high = goal.band or (0, np.inf)
        inside = np.flatnonzero((frequency >= low * (1 - 1e-9)) & (frequency <= high * (1 + 1e-9)))
        if not len(inside):
            raise InputError(
                f"the design has no frequency from {show(low, 'Hz')} to {show(high, 'Hz')}, where a "
                "goal is. List some."
            )
        inside = inside[np.argsort(frequency[inside])]
        return inside[np.unique(np.linspace(0, len(inside) - 1, most).round().astype(int))].tolist()

    def _directions(
        self, goal: Any, index: int, beams: Sequence[Any], density: float
    ) -> np.ndarray:
        width = 2 * np.pi / self.aperture.wavenumber[index] / self.aperture.sites.diameter
        step = min(width, 0.3) / density
        (low, high), (start, stop) = goal.theta, goal.phi
        grid = sky(step).reshape(-1, 2)
        sine, turn = np.hypot(*grid.T), (np.arctan2(grid[:, 1], grid[:, 0]) - start) % (2 * np.pi)
        inside = (sine >= np.sin(low)) & (sine <= np.sin(high)) & (turn <= stop - start)
        # The region's own rim, which may be all there is of it.
        along = np.linspace(low, high, int((high - low) / step) + 2)
        around = np.linspace(start, stop, int((stop - start) * np.sin(high) / step) + 2)
        rims = [slant_of(along, end) for end in goal.phi] + [
            slant_of(end, around) for end in goal.theta
        ]
        slant = np.vstack([grid[inside], *rims])
        for beam in beams if goal.below is not None and isinstance(goal, goals.GainMask) else ():
            own = slant_of(beam.theta, beam.phi)
            apart = np.arccos(np.minimum(slant @ own + cosine(slant) * cosine(own), 1))
            clearance = 1.8 * width / cosine(own) if goal.outside is None else goal.outside
            slant = slant[(apart >= clearance) | (beam.side != goal.side)]
        if not len(slant):
            raise InputError("a mask lies wholly inside a beam. Widen it, or set outside = 0.")
        return slant


def _worst(values: list[Array]) -> jax.Array:
    return (
        jax.nn.logsumexp(_SHARPNESS * jnp.concatenate([jnp.ravel(v) for v in values])) / _SHARPNESS
    )


def _decibels(field: Array, axis: int | None = None) -> Array:
    power = squared_magnitude(field)
    return 10 * library(power).log10((power if axis is None else power.sum(axis=axis)) + 1e-30)
