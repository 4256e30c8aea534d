"""The waves that bare, lossless layers guide, counted by Sturm's theorem: each mode adds one zero."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.layers.lines import IS_TM, Media
from jaxmeta.numerics.arrays import Array, library


def guided_modes(
    media: Media, shorts: Sequence[int], transverse_squared: Array
) -> tuple[Int[Array, "section 2 harmonic point"], Float[Array, "section 2 harmonic point"]]:
    """For TE and TM: how many modes lie below each point's frequency, and a residual that is 0 at one.

    The planes in `shorts` part the stack into sections.
    In each layer (u′/p)′ = γ² u / p, where u and p are V and μ for TE, and I and ε for TM.
    """
    xp = library(media, transverse_squared)
    eps, mu = media.permittivity.real, media.permeability.real
    ratio = 1 + 0 * eps if media.anisotropy is None else media.anisotropy.real
    last = media.back_plane

    def constants(index: int) -> tuple[Array, Array, Array]:
        squared = xp.where(IS_TM, ratio[index], 1) * transverse_squared - eps[index] * mu[index]
        return squared < 0, xp.sqrt(abs(squared) + 1e-300), xp.where(IS_TM, eps[index], mu[index])

    counts, residuals = [], []
    for start, stop in pairwise([None, *shorts, last if media.grounded else None]):
        _, gamma, p = constants(0)
        u, slope = (
            (1 + 0 * gamma, gamma / p) if start is None else (IS_TM + 0 * gamma, ~IS_TM + 0 * gamma)
        )
        zeros: Array = 0
        for layer in range(start or 0, last if stop is None else stop):
            waves, gamma, p = constants(layer + 1)
            phase = gamma * media.phase_thickness[layer]
            even = xp.where(waves, xp.cos(phase), 1)
            odd = xp.where(waves, xp.sin(phase), xp.tanh(phase))
            angle = xp.arctan2(u * gamma, slope * p) % np.pi
            after = even * u + odd * p / gamma * slope
            slope = even * slope + xp.where(waves, -odd, odd) * gamma / p * u
            zeros = zeros + xp.where(waves, (angle + phase) // np.pi, after * u < 0).astype(int)
            size = xp.hypot(after, slope)
            u, slope = after / size, slope / size
        _, gamma, p = constants(-1)
        is_held = (stop is not None) & ~IS_TM
        residual = xp.where(is_held, u, slope + gamma / p * u * (stop is None))
        counts.append(zeros + (~is_held & (residual * u < 0)))
        residuals.append(residual)
    return xp.stack(counts), xp.stack(residuals)
