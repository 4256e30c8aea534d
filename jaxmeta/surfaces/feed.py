"""What lights a surface: a horn, a feed's own pattern, or a plane wave."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta import _checks
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.far_fields import FeedPattern, read_far_field
from jaxmeta.files.quantities import show
from jaxmeta.files.text import FilePath

# On Ludwig's x and y, for a wave along +z.
POLARIZATIONS = {
    "x": np.array([1, 0j]),
    "y": np.array([0j, 1]),
    "rhcp": np.array([1, -1j]) / 2**0.5,
    "lhcp": np.array([1, 1j]) / 2**0.5,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Feed:
    """A point source in front of the surface, aimed at its centre.

    Args:
        at: Its phase centre. The front face is z = 0, so z is negative.
        q: Its field goes as cos^q of the angle from its axis.
        file: A .cut, .ffd or .ffs file in place of that, with the beam along its z.
        polarization: "x", "y", "rhcp" or "lhcp". By default it is the file's, or else x.
    """

    at: Any
    q: float | None = None
    file: FilePath | None = None
    polarization: str | None = None
    pattern: FeedPattern | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if np.shape(_checks.real("at", self.at)) != (3,):
            raise InputError("at needs x, y and z.")
        if self.at[2] >= 0:
            raise InputError(
                f"the feed is at z = {show(self.at[2], 'm')}, on or behind the surface and any "
                "ground. The front face is z = 0, so give a negative z."
            )
        if (self.q is None) == (self.file is None):
            raise InputError("a feed needs either q, for a cos^q horn, or a file.")
        wanted = self.polarization and _checks.choice(
            "polarization", self.polarization, POLARIZATIONS
        )
        if self.file is None:
            _checks.non_negative("q", self.q)
        else:
            with located(str(self.file)):
                pattern, wanted = _turned_to(read_far_field(self.file), wanted)
            object.__setattr__(self, "pattern", pattern)
        object.__setattr__(self, "polarization", wanted or "x")


class Illumination(NamedTuple):
    """At each cell's centre. |field|² is in (V/m)² for a plane wave, and gain over r² for a feed."""

    slant: Float[np.ndarray, "cell 2"]  # sin θ (cos φ, sin φ).
    field: Complex[np.ndarray, "frequency cell 2"]  # On Ludwig's x and y.
    state: np.ndarray  # The nominal polarization, on the same axes.
    is_plane: bool


def plane_wave(
    centres: np.ndarray, frequency: np.ndarray, theta: float, phi: float, polarization: str
) -> Illumination:
    along = np.array([np.cos(phi), np.sin(phi)])
    states = POLARIZATIONS | {"te": np.array([-along[1], along[0]]) + 0j, "tm": along + 0j}
    state, slant = (
        states[_checks.choice("polarization", polarization, states)],
        np.sin(theta) * along,
    )
    phase = np.exp(-1j * np.outer(frequency * WAVENUMBER_PER_HERTZ, centres @ slant))
    return Illumination(np.tile(slant, (len(centres), 1)), phase[..., None] * state, state, True)


def from_feed(
    feed: Feed, centres: np.ndarray, vectors: np.ndarray, frequency: np.ndarray
) -> Illumination:
    """The feed's wave on each cell. Together the cells never catch more than it radiates."""
    illumination = _at_points(feed, centres, frequency)
    sampled = _flux(illumination) * abs(np.linalg.det(vectors))
    caught, strongest = _integrated(feed, centres, vectors, frequency, illumination, sampled)
    field = illumination.field
    if (np.abs(sampled - caught).sum(axis=1) > 0.05 * caught.sum(axis=1)).any():
        warn(
            "The feed's spot is too narrow for the cells, which are each solved under a plane wave. "
            "They get their true power, but the pattern is rough. Move the feed back, or widen it."
        )
        level = np.sqrt(caught / abs(np.linalg.det(vectors)) / _normal_cosine(illumination.slant))
        field, sampled = strongest * level[..., None], caught
    excess = np.maximum(sampled.sum(axis=1) / (4 * np.pi), 1)
    return illumination._replace(field=field / np.sqrt(excess)[:, None, None])


def _integrated(
    feed: Feed,
    centres: np.ndarray,
    vectors: np.ndarray,
    frequency: np.ndarray,
    illumination: Illumination,
    sampled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's ∫ gain dΩ by Gauss's rule, and its field of unit size with the centre's phase."""
    caught, field = sampled.copy(), illumination.field.copy()
    # A spot may fall between the centres: on the feed's axis, or straight under it.
    size = np.abs(vectors).sum()
    nearby = [np.linalg.norm(centres - at, axis=1) < size for at in ((0, 0), feed.at[:2])]
    cells = np.flatnonzero(nearby[0] | nearby[1] | (sampled > 0.01 * 4 * np.pi).any(axis=0))
    distance = np.linalg.norm(np.c_[centres, np.zeros(len(centres))] - feed.at, axis=1)
    for order in (4, 8, 16, 32, 64, 128):
        if not len(cells):
            break
        nodes, weights = np.polynomial.legendre.leggauss(order)
        offsets = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) / 2 @ vectors
        points = (centres[cells, None] + offsets).reshape(-1, 2)
        within = _at_points(feed, points, frequency, may_extend=True)
        flux = _flux(within).reshape(len(frequency), len(cells), -1)
        before = caught[:, cells].copy()
        caught[:, cells] = (
            flux @ np.outer(weights, weights).ravel() * abs(np.linalg.det(vectors)) / 4
        )
        brightest = np.arange(len(cells)) * len(offsets) + flux.sum(axis=0).argmax(axis=1)
        nearer = np.linalg.norm(np.c_[points[brightest], 0 * cells] - feed.at, axis=1)
        delay = np.outer(frequency * WAVENUMBER_PER_HERTZ, distance[cells] - nearer)
        field[:, cells] = within.field[:, brightest] * np.exp(-1j * delay)[..., None]
        total = caught.sum(axis=1, keepdims=True)
        if (np.abs(caught[:, cells] - before) < 1e-4 * total).all():
            break
    return caught, field / (np.linalg.norm(field, axis=-1, keepdims=True) + 1e-150)


def _flux(illumination: Illumination) -> np.ndarray:
    """(frequency, point): the gain times the solid angle of a unit area."""
    return np.asarray(
        (np.abs(illumination.field) ** 2).sum(axis=-1) * _normal_cosine(illumination.slant)
    )


def _normal_cosine(slant: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 - (slant**2).sum(axis=-1), 1e-16))


def _at_points(
    feed: Feed, centres: np.ndarray, frequency: np.ndarray, may_extend: bool = False
) -> Illumination:
    """With `may_extend`, a pattern that stops short keeps its last value."""
    at = np.asarray(feed.at, float)
    rays = np.c_[centres, np.zeros(len(centres))] - at
    distance = np.linalg.norm(rays, axis=1)
    rays /= distance[:, None]
    axis = -at / np.linalg.norm(at)
    frame = np.vstack([ludwig_axes(axis), axis])
    seen, state = rays @ frame.T, POLARIZATIONS[str(feed.polarization)]
    if feed.pattern is None:
        assert feed.q is not None
        level = np.sqrt(2 * (2 * feed.q + 1)) * np.maximum(seen[:, 2], 0) ** feed.q
        own = np.where(seen[:, 2] > 0, level, 0)[None, :, None] * state
    else:
        with located(str(feed.file)):
            theta = np.arccos(np.clip(seen[:, 2], -1, 1))
            theta = np.minimum(theta, feed.pattern.theta[-1]) if may_extend else theta
            own = feed.pattern.at(frequency, theta, np.arctan2(seen[:, 1], seen[:, 0]))
    to_surface = ludwig_axes(seen) @ frame @ ludwig_axes(rays).mT
    spreading = np.exp(-1j * np.outer(frequency * WAVENUMBER_PER_HERTZ, distance)) / distance
    field = np.einsum("fca,cab->fcb", own, to_surface) * spreading[..., None]
    return Illumination(rays[:, :2], field, state, False)


def ludwig_axes(direction: Float[np.ndarray, "*ray 3"]) -> Float[np.ndarray, "*ray 2 3"]:
    """x and y, carried to a direction by the shortest turn from z: Ludwig's third definition."""
    lifted = direction + [0, 0, 1]
    return (
        np.eye(3)[:2]
        - direction[..., :2, None] * (lifted / (lifted[..., 2:] + 1e-12))[..., None, :]
    )


def _turned_to(pattern: FeedPattern, wanted: str | None) -> tuple[FeedPattern, str]:
    forward = pattern.field[:, pattern.theta <= np.pi / 4]
    own = max(POLARIZATIONS, key=lambda n: np.linalg.norm(forward @ POLARIZATIONS[n].conj()))
    if wanted in (None, own):
        return pattern, own
    if {wanted, own} != {"x", "y"}:
        raise InputError(f"the pattern's polarization is {own}, and {wanted} is asked for.")
    turned = pattern.field[..., ::-1] * [-1, 1]
    return pattern._replace(phi=pattern.phi + np.pi / 2, field=turned), str(wanted)
