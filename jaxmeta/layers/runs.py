"""Layers as transfer matrices, so that a run of them that never changes is crossed in one step.

Arrays end in the axes (polarization, harmonic, column). The first harmonic is the fundamental.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmeta.layers.lines import Wave, impedances_between, sinh_over_gamma
from jaxmeta.numerics.arrays import Array, exponential, reciprocal, scaled, squared_magnitude
from jaxmeta.numerics.fusion import stored


class LayerRun(NamedTuple):
    """[[a, b], [c, d]] takes a wave inwards, and times a factor that keeps it finite."""

    a: Array
    b: Array
    c: Array
    d: Array
    factor: Array  # For the fundamental alone, unless the section lies between two sheets.

    def inwards(self, wave: Wave) -> Wave:
        return self.a * wave[0] + self.b * wave[1], self.c * wave[0] + self.d * wave[1]

    def turned(self) -> "LayerRun":
        return self._replace(a=self.d, d=self.a)


def inwards(wave: Wave, sections: Sequence[LayerRun]) -> Wave:
    for section in sections:
        wave = section.inwards(wave)
    return wave


def turned(sections: Sequence[LayerRun]) -> list[LayerRun]:
    return [section.turned() for section in reversed(sections)]


def impedances(
    front: Wave, stretches: Sequence[Sequence[LayerRun]], back: Wave
) -> list[list[Array]]:
    """`[a][b]` among the planes that the stretches lie between, from the waves at the first and last."""
    left, right = [front], [back]
    for forwards, backwards in zip(stretches, reversed(stretches), strict=True):
        left.append(inwards(left[-1], forwards))
        right.insert(0, inwards(right[0], turned(backwards)))
    decays = [math.prod(section.factor for section in stretch) for stretch in stretches]
    return impedances_between(left, right, decays)


def single_layers(gamma: Array, factor: Array, thickness: Array, is_between: bool) -> LayerRun:
    """One section for each entry of a first axis, given as `line_constants` gives it."""
    gamma, thickness = (
        gamma if gamma.ndim == 4 else gamma[:, None],
        stored(thickness)[:, None, None],
    )
    sigma = stored(sinh_over_gamma(gamma, thickness))
    diagonal = 1 - sigma * gamma
    shunt = stored(gamma * gamma * reciprocal(factor))
    decay = exponential(scaled(gamma if is_between else gamma[..., :1, :], -thickness))
    return LayerRun(diagonal, sigma * factor, sigma * shunt, diagonal, stored(decay))


def joined(layers: LayerRun) -> LayerRun:
    """Single layers along the first axis as one section, the outermost first."""
    diagonal, harmonics = jnp.broadcast_to(layers.a, layers.b.shape), layers.factor.shape[-2]
    decay = jnp.broadcast_to(layers.factor, diagonal[..., :harmonics, :].shape)
    layers = stored(layers._replace(a=diagonal, d=diagonal, factor=decay))

    def extend(outer: LayerRun, layer: LayerRun) -> tuple[LayerRun, None]:
        (a, c), (b, d) = layer.inwards((outer.a, outer.c)), layer.inwards((outer.b, outer.d))
        # b and c have units, and each alone may be huge.
        size = sum(map(squared_magnitude, (a, d, b * c))) ** -0.5
        factor = scaled(outer.factor * layer.factor, size[..., :harmonics, :])
        a, b, c, d = (scaled(entry, size) for entry in (a, b, c, d))
        return LayerRun(a, b, c, d, factor), None

    first, rest = (jax.tree.map(lambda x, i=i: x[i], layers) for i in (0, slice(1, None)))
    return stored(jax.lax.scan(extend, first, rest)[0] if len(rest.a) else first)
