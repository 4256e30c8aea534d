"""Layers as transfer matrices, so that a run of them that never changes is crossed in one step.

Arrays end in the axes (polarization, harmonic, column). The first harmonic is the fundamental.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmeta.layers.lines import Wave, sinh_over_gamma
from jaxmeta.numerics.arrays import Array, exponential, reciprocal, scaled, squared_magnitude
from jaxmeta.numerics.fusion import stored


class Section(NamedTuple):
    """[[a, b], [c, d]] takes a wave inwards, and times a factor that keeps it finite."""

    a: Array
    b: Array
    c: Array
    d: Array
    factor: Array  # For the fundamental alone, as (..., column).

    def inwards(self, wave: Wave) -> Wave:
        return self.a * wave[0] + self.b * wave[1], self.c * wave[0] + self.d * wave[1]

    def outwards(self, wave: Wave) -> Wave:
        return self.d * wave[0] + self.b * wave[1], self.c * wave[0] + self.a * wave[1]

    def for_fundamental(self) -> "Section":
        a, b, c, d = map(fundamental, self[:4])
        return Section(a, b, c, d, self.factor)


def fundamental(values: Array) -> Array:
    """At normal incidence both polarizations see one line, and TE's pair is (V, I)."""
    return values[..., 0, 0, :]


def single_layers(gamma: Array, factor: Array, thickness: Array) -> Section:
    """One section for each entry of a first axis, given as `line_constants` gives it."""
    gamma, thickness = (
        gamma if gamma.ndim == 4 else gamma[:, None],
        stored(thickness)[:, None, None],
    )
    sigma = stored(sinh_over_gamma(gamma, thickness))
    diagonal = 1 - sigma * gamma
    shunt = stored(gamma * gamma * reciprocal(factor))
    decay = exponential(scaled(fundamental(gamma), -fundamental(thickness)))
    return Section(diagonal, sigma * factor, sigma * shunt, diagonal, stored(decay))


def joined(layers: Section) -> Section:
    """Single layers along the first axis as one section, the outermost first."""
    diagonal = jnp.broadcast_to(layers.a, layers.b.shape)
    layers = stored(layers._replace(a=diagonal, d=diagonal))

    def extend(outer: Section, layer: Section) -> tuple[Section, None]:
        (a, c), (b, d) = layer.inwards((outer.a, outer.c)), layer.inwards((outer.b, outer.d))
        # b and c have units, and each alone may be huge.
        size = sum(map(squared_magnitude, (a, d, b * c))) ** -0.5
        factor = scaled(outer.factor * layer.factor, fundamental(size))
        a, b, c, d = (scaled(entry, size) for entry in (a, b, c, d))
        return Section(a, b, c, d, factor), None

    first, rest = (jax.tree.map(lambda x, i=i: x[i], layers) for i in (0, slice(1, None)))
    return stored(jax.lax.scan(extend, first, rest)[0] if len(rest.a) else first)
