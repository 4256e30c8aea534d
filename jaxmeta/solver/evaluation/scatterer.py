"""What a sheet gives the solver.

Every sheet reports its response T to V + I, the wave that a unit resistance would send it: I = T (V + I)
on metal, and V = T (V + I) in an aperture. Unlike an impedance or an admittance, T is finite at every
resonance and for every spacer.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Complex, Float

from jaxmeta.numerics.arrays import Array, library, scaled
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points

Responses = Complex[Array, "face_and_polarization face_and_polarization point"]


class Footprint(NamedTuple):
    """The arrays that one point needs, which set how many points are solved at once."""

    entries: int  # Of its matrices.
    harmonics: int  # That it follows through every layer.


class Scatterer(Protocol):
    """One or more sheets that couple to the rest through the fundamental harmonic alone. A pytree."""

    @property
    def faces(self) -> tuple[int, ...]:
        """Which of the stack's faces are its own."""

    @property
    def footprint(self) -> Footprint: ...

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        """T among its faces, or NaN where it does not hold. `planes` are those of the stack's faces."""


class Layout(eqx.Module):
    """A stack's sheets, prepared: what all points share."""

    scatterers: tuple[Scatterer, ...]
    planes: tuple[int, ...] = eqx.field(static=True)  # Of each face.
    apertures: tuple[bool, ...] = eqx.field(static=True)


def by_polarization(
    entries: dict[tuple[int, int], Array],
    faces: int,
    directions: Float[Array, "polarization axis point"],
) -> Responses:
    """T from its entries by face and axis."""
    xp, every, directions = library(entries, directions), range(2 * faces), stored(directions)
    zero = xp.zeros_like(next(iter(entries.values())))
    by_axis = xp.array([[entries.get((i, j), zero) for j in every] for i in every])
    return turned(turned(stored(by_axis), directions).swapaxes(0, 1), directions).swapaxes(0, 1)


def turned(rows: Array, rotation: Float[Array, "2 2 point"]) -> Array:
    """Each pair of rows in other directions."""
    pairs = rows.reshape(-1, 1, 2, *rows.shape[1:])
    both = scaled(pairs[:, :, 0], rotation[:, 0, None]) + scaled(
        pairs[:, :, 1], rotation[:, 1, None]
    )
    return stored(both.reshape(rows.shape))
