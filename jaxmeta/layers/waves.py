"""The voltage and the current anywhere along each harmonic's line, for sources on its planes.

In a layer they are the sum of two waves: one that meets the back's condition, and is driven by the sources
in front of it, and its mirror image. Each is carried the way that it decays, so nothing overflows.

Units are those of `lines.py`. An array has the axes (drive, polarization, harmonic, point), after any axis
over planes or places. Medium 0 is the front, and plane q lies behind medium q.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmeta.layers.lines import (
    IS_TM,
    Media,
    Wave,
    cross_layer,
    line_constants,
    outer_waves,
    sinh_over_gamma,
    voltage,
)
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, exponential, library, squared_magnitude

Injected = Mapping[int, Array]  # The current that is fed in at each plane.
Axial = Mapping[tuple[int, int], Array]  # By layer and n: the amplitude of J_z = cos(nπs/d).


class Waves(NamedTuple):
    forward: Complex[Array, "medium drive 2 harmonic point"]  # At each medium's front end.
    backward: Complex[Array, "medium drive 2 harmonic point"]  # At its back end.
    axial: Axial


class Lines:
    """For harmonics whose transverse wavenumbers, over k₀, are `transverse`. That may have either sign."""

    def __init__(self, media: Media, transverse: Float[Array, "harmonic point"]) -> None:
        self.media, self.transverse, self.xp = media, transverse, library(media, transverse)
        xp, last = self.xp, media.back_plane
        gamma, factor = line_constants(media, slice(None), transverse**2)
        front, back = outer_waves(media, gamma, factor)
        self.gamma = gamma if gamma.ndim == 4 else gamma[:, None]
        self.factor, ends = factor, 0 * media.permittivity[:1].real
        self.thickness = xp.concatenate([ends, media.phase_thickness, ends])
        self.axial_permittivity = media.permittivity / (
            1 if media.anisotropy is None else media.anisotropy
        )

        def carried(wave: Wave, crossed: Sequence[int]) -> tuple[list[Wave], list[Array]]:
            waves, sizes = [wave], []
            for medium in crossed:
                first, second = self._across(waves[-1], medium, self.thickness[medium])
                sizes.append(xp.sqrt(squared_magnitude(first) + squared_magnitude(second)))
                waves.append((first / sizes[-1], second / sizes[-1]))
            return waves, sizes

        # At each plane: the waves that leave by the front and by the back, each scaled to unit size.
        self._left, self._left_sizes = carried(front, range(1, last + 1))
        self._right, self._right_sizes = (x[::-1] for x in carried(back, range(last, 0, -1)))
        self._decays = exponential(-self.gamma[1:-1] * self.thickness[1:-1, None, None])

    def driven(self, injected: Injected, held: Injected, axial: Axial) -> Waves:
        """The waves of these currents, where the planes in `held` are kept at the voltages given."""
        return self.waves(self.equivalent(injected, axial, held), axial)

    def equivalent(self, injected: Injected, axial: Axial, held: Injected) -> dict[int, Array]:
        """The currents on the planes that give the same voltages there, by Norton's theorem."""
        xp, total = library(self.gamma, injected, axial, held), dict(injected)
        for (layer, n), current in axial.items():
            shorted = self._shorted(layer, n, current)
            total[layer] = total.get(layer, 0) - shorted
            total[layer + 1] = total.get(layer + 1, 0) + (-1) ** n * shorted
        if not held:
            return total
        planes, wanted = list(held), xp.stack(xp.broadcast_arrays(*held.values()))
        if total:
            wanted = wanted - self._voltages(total, planes)
        units = {
            plane: row[:, None, None, None]
            for plane, row in zip(planes, np.eye(len(planes)), strict=True)
        }
        impedance = self._voltages(units, planes)
        wanted = xp.broadcast_to(wanted, (*wanted.shape[:2], *impedance.shape[2:]))
        flat = (values.reshape(*values.shape[:2], -1) for values in (impedance, wanted))
        for plane, current in zip(planes, linear.solve(*flat).reshape(wanted.shape), strict=True):
            total[plane] = total.get(plane, 0) + current
        return total

    def lit(self, injected: Injected, incident: Array, axial: Axial) -> Waves:
        """With a wave of this voltage from the front. `injected` has the current that stands for it."""
        waves, amplitude = self.waves(injected, axial), incident / voltage(self._left[0])
        in_front = (np.arange(len(waves.forward)) == 0)[:, None, None, None, None] * amplitude
        return Waves(waves.forward + in_front, waves.backward - in_front, axial)

    def at(
        self, waves: Waves, medium: Int[Array, " place"], depth: Float[Array, "place point"]
    ) -> tuple[Array, Array, Array]:
        """V, the current towards the back, and J_z. In the front medium the depth is negative."""
        xp, last = library(self.gamma, waves, medium, depth), self.media.back_plane
        is_front, is_back = (medium == 0)[:, None], (medium > last)[:, None]
        inside = ~is_front & ~is_back
        rest, gamma = xp.asarray(self.thickness)[medium] - depth, xp.asarray(self.gamma)[medium]
        parts = []
        for amplitudes, shapes, travelled, remaining in (
            (waves.forward, [self._left[0], *self._right[1:], self._right[-1]], depth, rest),
            (waves.backward, [self._left[0], *self._left], rest * ~is_back, depth),
        ):
            shape = tuple(xp.stack(part)[medium] for part in zip(*shapes, strict=True))
            wave = self._across(shape, medium, remaining * inside)
            # Only the incident wave has a negative way to go, and it hardly decays.
            exponent = -gamma * travelled[:, None, None]
            decay = exponential(xp.where(exponent.real > 300, 0, exponent))
            amplitude = xp.asarray(amplitudes)[medium] * decay[:, None]
            parts.append([amplitude * voltage(w)[:, None] for w in (wave, wave[::-1])])
        volts, amps, axial = parts[0][0] + parts[1][0], parts[0][1] - parts[1][1], 0.0
        for (layer, n), current in waves.axial.items():
            beta, shorted = self._beta(layer, n), self._shorted(layer, n, current)
            here = (medium == layer + 1)[:, None]
            cosine, sine = ((here * f(beta * depth))[:, None, None, None] for f in (xp.cos, xp.sin))
            amps, axial = amps + shorted * cosine, axial + current * cosine
            volts = volts + shorted * sine * beta / self.factor[layer + 1]
        return volts, amps, axial

    def at_the_faces(self, waves: Waves) -> tuple[Array, Array]:
        """V and I just inside each layer, as (front or back, layer, ...)."""
        layers, thickness = 1 + np.arange(self.media.back_plane), self.media.phase_thickness
        both = self.at(waves, np.tile(layers, 2), self.xp.concatenate([0 * thickness, thickness]))
        volts, amps = (part.reshape(2, len(layers), *part.shape[1:]) for part in both[:2])
        return volts, amps

    def absorbed(self, waves: Waves) -> Float[Array, "layer drive point"]:
        """By Poynting's theorem: the flux into each layer, less the work on its axial currents."""
        volts, amps = self.at_the_faces(waves)
        flux = (volts * amps.conj()).real
        lost, every = flux[0] - flux[1], np.arange(self.media.back_plane)
        for (layer, n), current in waves.axial.items():
            # ∫ E_z cos(βs) ds, where the line's own I obeys I″ = γ²I and I′ = -jεV.
            change = (-1) ** n * volts[1, layer] - volts[0, layer]
            whole = self.thickness[layer + 1] / (2 if n else 1)
            of_current = whole * self._shorted(layer, n, current) - (
                IS_TM * self.factor[layer + 1] * change / self._detuning(layer, n)
            )
            field = 1j * whole * current * IS_TM - self.transverse * of_current
            work = (field / self.axial_permittivity[layer + 1] * current.conj()).real
            lost = lost - (every == layer)[:, None, None, None, None] * work
        return lost.sum(axis=(2, 3))

    def waves(self, injected: Injected, axial: Axial) -> Waves:
        """Those of currents that `equivalent` gave."""
        xp, last = library(self.gamma, injected), self.media.back_plane
        zero = 0 * sum(injected.values()) * self._left[0][0]
        launched = {}
        for plane, current in injected.items():
            left, right = self._left[plane], self._right[plane]
            share = current / (left[0] * right[1] + left[1] * right[0])
            launched[plane] = share * voltage(left), share * voltage(right)
        forward, backward, ahead, behind = [zero], [zero], zero, zero
        for plane in range(last + 1):
            ahead = ahead + launched.get(plane, (0, 0))[0]
            forward.append(ahead / self._right_sizes[plane] if plane < last else ahead)
            ahead = forward[-1] * self._decays[plane] if plane < last else zero
        for plane in range(last, -1, -1):
            behind = behind + launched.get(plane, (0, 0))[1]
            backward.append(behind / self._left_sizes[plane - 1] if plane else behind)
            behind = backward[-1] * self._decays[plane - 1] if plane else zero
        return Waves(xp.stack(forward), xp.stack(backward[::-1]), axial)

    def _voltages(self, injected: Injected, planes: Sequence[int]) -> Array:
        media = 1 + np.array(planes)
        return self.at(self.waves(injected, {}), media, 0 * self.thickness[media])[0]

    def _across(self, wave: Wave, medium: Array, distance: Array) -> Wave:
        xp = library(self.gamma, medium, distance)
        gamma, factor = xp.asarray(self.gamma)[medium], xp.asarray(self.factor)[medium]
        sigma = sinh_over_gamma(gamma, distance[..., None, None, :])
        return cross_layer(wave, (gamma, sigma, factor, 1 / factor))

    def _beta(self, layer: int, n: int) -> Array:
        return n * np.pi / (self.thickness[layer + 1] + 1e-12)

    def _detuning(self, layer: int, n: int) -> Array:
        return self._beta(layer, n) ** 2 + self.gamma[layer + 1] ** 2 + 1e-13j

    def _shorted(self, layer: int, n: int, current: Array) -> Array:
        """The amplitude of I = cos(βs) that J_z drives in a layer whose faces are shorted."""
        ratio = self.media.permittivity[layer + 1] / self.axial_permittivity[layer + 1]
        return IS_TM * 1j * ratio * self.transverse * current / self._detuning(layer, n)
