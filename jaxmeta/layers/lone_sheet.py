"""1 / (Y_left + Y_right) at one plane, with its derivatives in closed form.

This is most of the work of a solve, and automatic differentiation of it takes twice as long. For a
wave (a, b), the change W = a db - b da grows by a local term in each layer, and then decays by
exp(-2γd) through every layer between there and the sheet.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxmeta.layers import lines
from jaxmeta.layers.lines import IS_TM, Media, transfer_impedances
from jaxmeta.numerics.arrays import Array, library, reciprocal, scaled
from jaxmeta.numerics.fusion import stored


def impedance_at(media: Media, plane: int, transverse_squared: Array) -> Array:
    """(polarization, harmonic, point)."""
    deepest = max(plane, media.back_plane - plane)
    closed_form = media.anisotropy is None and deepest <= lines.MOST_UNROLLED
    if closed_form and library(media, transverse_squared) is jnp:
        return _impedance(plane, media, transverse_squared)
    return transfer_impedances(media, [plane], transverse_squared)[0][0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _impedance(plane: int, media: Media, transverse_squared: Array) -> Array:
    return transfer_impedances(media, [plane], transverse_squared)[0][0]


@partial(_impedance.defjvp, symbolic_zeros=True)
def _slope(plane: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (media, squared), (changes, squared_change) = primals, tangents
    gamma, factor = lines.line_constants(media, slice(None), squared)
    thickness = media.phase_thickness[:, None]
    decays = stored(lines.round_trip(gamma[1:-1], thickness))
    sigma = stored(lines.from_round_trip(gamma[1:-1], thickness, decays))
    sigma_slopes = lines.slope_in_gamma(gamma[1:-1], thickness, sigma, decays)
    inverse = stored(reciprocal(factor))
    sides = range(plane + 1), range(media.back_plane + 1, plane, -1)
    waves = [[wave] for wave in lines.outer_waves(media, gamma, factor)]
    for side, found in zip(sides, waves, strict=True):
        for m in side[1:]:
            found.append(
                stored(
                    lines.cross_layer(found[-1], (gamma[m], sigma[m - 1], factor[m], inverse[m]))
                )
            )
    left, right = waves[0][-1], waves[1][-1]
    shared = reciprocal(left[0] * right[1] + left[1] * right[0])
    reaching = stored([lines.voltage(other) * shared for other in (right, left)])
    value = stored(lines.voltage(left) * reaching[0])

    terms = []

    def add(coefficient: Array, change: Any, medium: Any = ...) -> None:
        if not isinstance(change, SymbolicZero):
            # Stored after broadcasting, so that a gradient's products and sums each vectorize.
            terms.append(coefficient * stored(jnp.broadcast_to(change[medium], value.shape)))

    by_squared = 0.0
    for side, found, root in zip(sides, waves, reaching, strict=True):
        weight = jnp.where(IS_TM, root * root, -root * root)
        for depth, m in reversed(list(enumerate(side))):
            g = gamma[m]
            if depth:
                s, (a, b), (next_a, next_b) = sigma[m - 1], found[depth - 1], found[depth]
                decay, own = decays[m - 1], g * inverse[m]
                by_sigma = stored(weight * (g * a - factor[m] * b) * (own * next_a + next_b))
                by_gamma = weight * s * (next_a * (2 * own * a - b) + a * next_b)
                by_gamma += by_sigma * sigma_slopes[m - 1]
                by_factor = -weight * s * (own * own * a * next_a + b * next_b)
                add(by_sigma * decay, changes.phase_thickness, m - 1)
                weight = stored(weight * decay)
            elif m and media.grounded:
                continue
            else:
                by_gamma, by_factor = weight * factor[m], -weight * g
            # γ² = k² - εμ, and the factor is jε for TM and jμ for TE.
            by_square = stored(by_gamma * scaled(reciprocal(g), 0.5))
            add(
                jnp.where(IS_TM, 1j * by_factor, 0) - scaled(by_square, media.permeability[m]),
                changes.permittivity,
                m,
            )
            add(
                jnp.where(IS_TM, 0, 1j * by_factor) - by_square * media.permittivity[m],
                changes.permeability,
                m,
            )
            by_squared = by_squared + by_square
    add(by_squared, squared_change)
    return value, sum(terms, start=jnp.zeros_like(value))
