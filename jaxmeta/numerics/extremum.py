"""Locating a notch or a peak of |S|² between grid points, and its loaded Q.

A library's root finder would compile for every search. This runs in NumPy too, and gives Q
from the same samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmeta.numerics import stencil
from jaxmeta.numerics.arrays import Array, library, repeat_while, safe_sqrt, squared_magnitude

Curve = Callable[[Array], Array]

DEEP = 0.2  # A notch down to this amplitude is a resonance, whatever its phase does.
_STEP_PER_WIDTH = 0.004
_MOST_ROUNDS = 14


class Extremum(NamedTuple):
    frequency: Array
    q: Array
    level: Array  # |S|.
    step: Array  # A stencil's spacing that suits its width.
    settled: Array
    phase_rises: Array


def loaded_q(frequency: Array, power: Array, curvature: Array, notch: bool) -> Array:
    """The Q of the Lorentzian with this level and curvature, on a baseline of 1 or of 0."""
    xp = library(frequency, power, curvature)
    height = xp.maximum(1 - power if notch else power, 1e-30)
    return frequency / 2 * safe_sqrt((curvature if notch else -curvature) / (2 * height))


def suited_step(frequency: Array, q: Array) -> Array:
    return _STEP_PER_WIDTH * frequency / library(q).maximum(q, 1)


def measure(curve: Curve, centre: Array, step: Array, notch: bool) -> Extremum:
    """The extremum within one stencil.

    Once it has settled, these Newton steps are the implicit function theorem: they leave the value
    as it is, and give it the right derivatives.
    """
    samples = curve(stencil.around(centre, step))
    xp, sign = library(samples), 1 if notch else -1
    coefficients = stencil.polynomial(samples)
    start = xp.argmin(sign * squared_magnitude(samples), axis=0) - 2.0
    offset = start
    for _ in range(5):
        value, derivative, bend = stencil.value_and_derivatives(coefficients, offset)
        power_derivative = 2 * (value.conj() * derivative).real
        curvature = 2 * (squared_magnitude(derivative) + (value.conj() * bend).real)
        move = -power_derivative / xp.where(sign * curvature > 0, curvature, sign * 1e-9)
        offset = xp.clip(offset + move, start - 1, start + 1)

    frequency, power = centre + step * offset, squared_magnitude(value)
    q = loaded_q(frequency, power, curvature / step**2, notch)
    suited = suited_step(frequency, q)
    # A cusp, as where a grating lobe starts, looks narrower at every step and never settles.
    smooth = abs(coefficients[3]) + abs(coefficients[4]) < 0.02 * (abs(derivative) + abs(bend))
    inside = (abs(offset) < 1.5) & (abs(move) < 1e-4) & (q > 0)
    following = xp.where(smooth, xp.minimum(suited, step), step / 2.5)
    return Extremum(
        frequency,
        q,
        safe_sqrt(power),
        xp.where(abs(offset) < 2, following, step),
        inside & smooth & (step < 2 * suited),
        (value.conj() * derivative).imag > 0,
    )


def refine(curve: Curve, centre: Array, step: Array, notch: bool, wanted: Array) -> Extremum:
    """Close in until each wanted point has settled. The curve must carry no gradient."""
    xp = library(centre, step)

    def unsettled(state: tuple[int, Extremum]) -> Array:
        return (state[0] < _MOST_ROUNDS) & (wanted & ~state[1].settled).any()

    def close_in(state: tuple[int, Extremum]) -> tuple[int, Extremum]:
        rounds, old = state
        new = measure(curve, old.frequency, old.step, notch)
        kept = old.settled | ~wanted | xp.isnan(new.frequency)
        return rounds + 1, Extremum(*(xp.where(kept, a, b) for a, b in zip(old, new, strict=True)))

    no = xp.zeros_like(centre, dtype=bool)
    with np.errstate(all="ignore"):
        start = Extremum(centre, 0 * centre, 0 * centre, step, no, no)
        return repeat_while(unsettled, close_in, (0, start))[1]


def grid_extrema(samples: Array, notch: bool, transmission: bool) -> tuple[Array, Array]:
    """Which inner samples are extrema, and the amplitude that each is likely to reach."""
    xp = library(samples)
    before, middle, after = samples[:-2], samples[1:-1], samples[2:]
    height = abs(samples) * (-1 if notch else 1)
    rise, fall = height[1:-1] - height[:-2], height[1:-1] - height[2:]
    is_extremum = (rise > 0) & (fall >= 0) & (rise + fall > 1e-10)
    reached = _extreme_on_circle(before, middle, after, notch)
    if not notch:
        return is_extremum, xp.minimum(xp.fmax(abs(middle), reached), 1)
    level = xp.fmin(abs(middle), reached)
    if transmission:
        # A slab's ripple is shallow and delays the wave. A resonant notch advances its phase.
        is_extremum &= (level < 2 * DEEP) | ((after * before.conj()).imag > 0)
    return is_extremum, level


def _extreme_on_circle(before: Array, middle: Array, after: Array, notch: bool) -> Array:
    """A resonance traces a circle, (a + bt) / (1 + ct), however coarsely it is sampled."""
    with np.errstate(all="ignore"):
        c = (2 * middle - after - before) / (after - before)
        b = after * (1 + c) - middle
        t = library(b).clip((-middle / b if notch else -1 / c).real, -1, 1)
        return abs((middle + b * t) / (1 + c * t))
