"""The points on which a reduced model is trained: those that were asked for, or a sample of them.

A traced number stands for a range. If its value shows, as under `grad` alone, that is the half octave which
holds it, so that the steps of a descent share one model. Under `jit` or `vmap` it is the usual range of its
kind.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count as counting
from typing import Any

import jax
import numpy as np

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.model.matrix import sense_of
from jaxmeta.galerkin.model.tables import ViaSite
from jaxmeta.galerkin.problem import Scope
from jaxmeta.layers.kernels import OPEN_CIRCUIT, Environment, SheetNumbers, ViaNumbers
from jaxmeta.numerics.arrays import Array, is_hidden, is_traced, known_value, with_fields
from jaxmeta.numerics.sequences import evenly_spread
from jaxmeta.solver.description.numbers import Numbers, Placement, map_batch, numbers_of
from jaxmeta.solver.description.scope import ANGLE_STEP, densest_index, half_octave
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.stack import Stack

MOST_POINTS = 256
_FEWEST_DRAWS = 48
# The least and the greatest impedance of a sheet over η₀, and its greatest phase.
_OHMIC, _KINETIC = (1e-5, 10, 0.8), (1e-3, 100, 1.55)
_BOTH_WAYS = 32  # Up to so many points are each trained for κ and for -κ. More take turns.


class Sample:
    """Some of a batch's points. The extremes of each number are among them."""

    def __init__(self, numbers: Numbers, shape: tuple[int, ...]) -> None:
        total, self.shape = math.prod(shape), shape or (1,)
        if total <= MOST_POINTS:
            draws = MOST_POINTS if is_hidden(numbers) else _FEWEST_DRAWS * is_traced(numbers)
            flat = np.arange(max(total, draws)) * total // max(total, draws)
            self.index = np.unravel_index(flat, self.shape)
            return
        chosen = [*(evenly_spread(MOST_POINTS, len(shape)) * shape).astype(int)]
        for leaf in jax.tree.leaves(numbers):
            if np.size(leaf) > 1 and not is_traced(leaf):
                for place in (np.real(leaf).argmin(), np.real(leaf).argmax()):
                    extreme = np.unravel_index(place, (1,) * (len(shape) - leaf.ndim) + leaf.shape)
                    # Along the other axes it goes with the last, where a band has its top.
                    chosen.append(
                        np.where(
                            np.equal((1,) * (len(shape) - leaf.ndim) + leaf.shape, 1),
                            np.subtract(shape, 1),
                            extreme,
                        )
                    )
        self.index = tuple(np.unique(chosen, axis=0).T)

    def __len__(self) -> int:
        return len(self.index[0])

    def __call__(self, values: Array) -> Array:
        """At the sample's points. What is hidden by a trace stays as it is."""
        known = known_value(values)
        return values if known is None else np.broadcast_to(known, self.shape)[self.index]


def training_of(
    stack: Stack,
    numbers: Numbers,
    sample: Sample,
    placement: Placement,
    planes: Sequence[int],
    scope: Scope,
    patterns: Sequence[Pattern],
    sites: Sequence[ViaSite],
) -> Environment:
    """The placement's period may be an array over the sample."""
    drawn = _Draws(sample, placement, scope, patterns, sites).of(numbers)
    if is_hidden(numbers.wavenumber):
        # What only the frequency hid is known at the frequencies that were drawn, if its table reaches.
        with suppress(InputError):
            frequency, items = drawn.wavenumber / WAVENUMBER_PER_HERTZ, map_batch(sample, stack)
            again = Sample(drawn, (len(sample),))
            known = numbers_of(items, frequency, drawn.theta, drawn.phi)
            drawn = _Draws(again, placement, scope, patterns, sites).of(known)
    environment = placement.environment(planes, drawn.flattened((len(sample),)))
    is_covered = densest_index(drawn) * environment.wavenumber <= 1.001 * scope.wavenumber
    is_covered &= np.hypot(*environment.transverse) <= 1.001 * scope.transverse + 1e-9
    return both_ways(environment[np.flatnonzero(is_covered) if is_covered.any() else slice(None)])


def both_ways(environment: Environment) -> Environment:
    """With κ and -κ alike, whichever was asked for, so that the two share a model and are reciprocal."""
    if not environment.transverse.any():
        return with_fields(environment, transverse=np.zeros(environment.transverse.shape))
    if len(environment) <= _BOTH_WAYS:
        environment = environment[np.repeat(np.arange(len(environment)), 2)]
    senses = sense_of(environment.transverse) * (-1) ** np.arange(len(environment))
    return with_fields(environment, transverse=(senses * environment.transverse).round(11) + 0.0)


class _Draws:
    def __init__(
        self,
        sample: Sample,
        placement: Placement,
        scope: Scope,
        patterns: Sequence[Pattern],
        sites: Sequence[ViaSite],
    ) -> None:
        self.sample, self.placement, self.scope, self.patterns = sample, placement, scope, patterns
        self.sites = iter(sites)
        self.shares: Iterator[np.ndarray] = (
            np.random.default_rng(seed).permutation(np.linspace(0, 1, len(sample)))
            for seed in counting()
        )

    def of(self, numbers: Numbers) -> Numbers:
        period, wavenumber = self.placement.period, self.number(numbers.wavenumber, lambda _: 0.0)
        # A hidden permittivity is no denser than the scope allows at its frequency.
        most = (self.scope.wavenumber / np.maximum(wavenumber * period, 1e-9)) ** 2
        drawn = with_fields(
            numbers,
            permittivity=[
                self.number(v, self.material(np.clip(most, 1, 100), 2))
                for v in numbers.permittivity
            ],
            permeability=[
                self.number(v, self.material(np.clip(most, 1, 10), 6)) for v in numbers.permeability
            ],
            anisotropy=numbers.anisotropy
            and [self.number(v, _between(0.7 + 0j, 1.4)) for v in numbers.anisotropy],
            thickness=[self.number(v, _between(5e-4 * period, period)) for v in numbers.thickness],
            films={
                at: self.number(z, self.impedance(1e-2, 30, 1.5)) for at, z in numbers.films.items()
            },
            theta=self.angle(numbers.theta, 0, 1.45),
            phi=self.angle(numbers.phi, -np.pi, np.pi),
        )
        if is_hidden(numbers.wavenumber):
            top = self.scope.wavenumber / (period * densest_index(drawn))
            wavenumber = top * (0.005 + 0.995 * next(self.shares) ** 1.5)
        surfaces = [SheetNumbers()] * len(numbers.surfaces)
        for member, pattern in zip(self.placement.members, self.patterns, strict=True):
            surfaces[member] = self.sheet(numbers.surfaces[member], pattern, wavenumber * period)
        return with_fields(drawn, wavenumber=wavenumber, surfaces=tuple(surfaces))

    def sheet(
        self, numbers: SheetNumbers, pattern: Pattern, wavenumber: np.ndarray
    ) -> SheetNumbers:
        thinnest, thickest = np.multiply.outer(pattern.thickness or (1, 1), wavenumber) * [
            [1 / 3],
            [2],
        ]
        return SheetNumbers(
            self.number(
                numbers.impedance, self.impedance(*_KINETIC if pattern.kinetic else _OHMIC)
            ),
            tuple(
                self.number(load, self.impedance(1e-3, OPEN_CIRCUIT / 10, 1.55))
                for load in numbers.loads
            ),
            self.number(numbers.thickness, _between(thinnest, thickest)),
            self.number(numbers.fill, self.material(6, 1)),
            self.angle(numbers.turn, -np.pi, np.pi),
            tuple(self.via(via, next(self.sites)) for via in numbers.vias),
        )

    def via(self, via: ViaNumbers, site: ViaSite) -> ViaNumbers:
        period = self.placement.period
        x, y = (
            period * (low + (high - low) * next(self.shares)) if is_traced(v) else self.sample(v)
            for v, (low, high) in zip(via, site.box, strict=False)
        )
        radius = self.number(
            via.radius, _between(0.03 * site.disc * period, min(site.disc, 0.1) * period)
        )
        return ViaNumbers(x, y, radius, self.number(via.impedance, self.impedance(1e-3, 100, 1.55)))

    def number(self, value: Array, usual: Callable[[np.ndarray], Any]) -> Any:
        if not is_traced(value):
            return None if value is None else self.sample(value)
        if is_hidden(value):
            return usual(next(self.shares)) + np.zeros(len(self.sample))
        known = self.sample(value)
        size = half_octave(np.abs(known), next(self.shares))
        if not np.iscomplexobj(known):
            return size
        phase = half_octave(np.abs(np.angle(known)), next(self.shares))
        return size * np.exp(
            1j
            * np.sign(np.angle(known))
            * np.minimum(phase, np.maximum(np.pi / 2, np.abs(np.angle(known))))
        )

    def angle(self, value: Array, low: float, high: float) -> Any:
        if not is_traced(value):
            return None if value is None else self.sample(value)
        if is_hidden(value):
            return low + (high - low) * next(self.shares)
        return ANGLE_STEP * (np.round(self.sample(value) / ANGLE_STEP) - 0.5 + next(self.shares))

    def material(self, most: Any, skew: float) -> Callable[[np.ndarray], np.ndarray]:
        """Mostly near 1 and of low loss, as materials are."""
        return lambda share: (
            most ** (share**skew) * np.exp(-1j * _between(1e-3, 1)(next(self.shares) ** skew))
        )

    def impedance(
        self, least: float, most: float, phase: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        return lambda share: (
            _between(least, most)(share) * np.exp(1j * phase * (2 * next(self.shares) - 1))
        )


def _between(low: Any, high: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda share: low * (high / low) ** share
