"""Everything that determines a preparation, and the basis that follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxmeta.galerkin.currents.basis import Basis
from jaxmeta.galerkin.currents.rectangle import RectangleBasis, chebyshev_degrees
from jaxmeta.galerkin.currents.sampled import SampledBasis
from jaxmeta.galerkin.currents.triangles import TriangleBasis
from jaxmeta.galerkin.plan import Plan
from jaxmeta.structure.accuracy import Accuracy, Reach
from jaxmeta.structure.meshing.mesh import symmetric_mesh
from jaxmeta.structure.pattern import Pattern

_FLIPS = np.diag([-1.0, 1.0]), np.diag([1.0, -1.0])
_SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
_DIED_AWAY = 8.0  # A harmonic that decays by this exponent between two sheets no longer joins them.


class Form(NamedTuple):
    """What all the sheets of a group have in common."""

    rectangles: bool  # So that Chebyshev functions serve, which converge fastest.
    mirrors: tuple[int, ...]  # The axes that may be reversed.
    diagonal: bool  # Whether x and y may be swapped as well.

    @staticmethod
    @lru_cache(maxsize=256)
    def of(patterns: tuple[Pattern, ...]) -> "Form":
        def symmetric(reflection: np.ndarray) -> bool:
            return all(not p.single and p.is_symmetric(reflection) for p in patterns)

        mirrors = tuple(axis for axis in (0, 1) if symmetric(_FLIPS[axis]))
        return Form(all(p.rectangle for p in patterns), mirrors, bool(mirrors) and symmetric(_SWAP))


@dataclass(frozen=True)
class Request:
    patterns: tuple[Pattern, ...]
    form: Form
    accuracy: Accuracy
    reach: Reach
    oblique: bool = False
    grounded: bool = False
    least_summed: float = 20.0  # Harmonics per period that are summed one by one.
    is_check: bool = False  # Whether to interpolate as little as possible.
    most_currents: tuple[tuple[int, ...], ...] | None = None  # [block][part].

    @cached_property
    def plan(self) -> Plan:
        first = self.patterns[0]
        # One current costs little, and close metal depends on small differences between kernels.
        close = len(self.patterns) > 1 or self.grounded or first.thickness
        nodes = self.accuracy.nodes + (6 if first.single else 4 if close else 0)
        plan = Plan(
            first.lattice,
            self.accuracy,
            self.reach,
            self.oblique,
            nodes,
            first.harmonics,
            self.least_summed,
            self.mirrors,
        )
        if not self.is_check:
            return plan
        near = np.inf if self.oblique else 65.0
        return replace(
            plan, node_count=nodes + 3, least_far=0.35 * plan.tail_start, least_near=near
        )

    @property
    def tolerance(self) -> float:
        """Where a basis is large, a looser cut saves much and is still small beside the mesh's error."""
        large = not self.form.rectangles or len(self.patterns) > 1
        usual = 3 if large else 0.6 if self.oblique else 0.03 if self.is_thorough else 0.3
        # Over a ground plane resonances are sharp. Very close to it, so tight a cut would keep too much.
        sharpness = (6 if self.reach.ground > 0.01 else 1 if large else 3) if self.grounded else 1
        is_reactive = any(pattern.is_reactive for pattern in self.patterns)
        return self.accuracy.tolerance * usual / sharpness / (4 if is_reactive else 1)

    @property
    def is_thorough(self) -> bool:
        """A lone rectangle is cheap to learn well, and all but a thin one lit head-on can trap waves."""
        first = self.patterns[0]
        if len(self.patterns) > 1 or not self.form.rectangles or first.thickness:
            return False
        return self.oblique or self.grounded or not self.is_narrow

    @property
    def is_relative(self) -> bool:
        """Whether to judge a weak current by its relative error, as narrow shapes and slots need."""
        has_slots = any(own.thickness and own.metal_share > 0.6 for own in self.patterns)
        # Rectangles that face a ground plane or a screen resonate sharply.
        is_screened = self.grounded or any(pattern.magnetic for pattern in self.patterns)
        is_enclosed = len(self.patterns) > 1 and is_screened
        is_sharp = self.is_thorough or (self.form.rectangles and is_enclosed)
        return has_slots or (is_sharp and self.is_narrow)

    @property
    def is_narrow(self) -> bool:
        """Of any of the rectangles."""
        return any(np.diff(pattern.box, axis=0).min() < 0.15 for pattern in self.patterns)

    @property
    def mirrors(self) -> tuple[int, ...]:
        """Those that the basis has too."""
        return self.form.mirrors if self.patterns[0].lattice.is_rectangular else ()

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """For each set of currents that is prepared apart, the axes of the fields that drive it."""
        if self.oblique or not self.form.mirrors:
            return ((0, 1),)
        return ((0,),) if self.form.diagonal else ((0,), (1,))

    @property
    def is_mixed(self) -> bool:
        return len({pattern.magnetic for pattern in self.patterns}) > 1

    def within_range(self, sheets_apart: int) -> bool:
        """Whether harmonics beyond those that are summed can reach from one sheet to another."""
        return sheets_apart * self.reach.spacing * self.plan.tail_start < _DIED_AWAY

    def bases(self) -> list[Basis]:
        with_curl = self.is_mixed and self.within_range(1)
        how = self.form.rectangles, self.mirrors, self.accuracy, self.reach, self.plan.wavelengths
        made = {p: _basis(p, *how, with_curl and p.magnetic) for p in dict.fromkeys(self.patterns)}
        return [made[pattern] for pattern in self.patterns]


@lru_cache(maxsize=8)
def _basis(
    pattern: Pattern,
    rectangles: bool,
    mirrors: tuple[int, ...],
    accuracy: Accuracy,
    reach: Reach,
    wavelengths: float,
    with_curl: bool,
) -> Basis:
    if pattern.samples is not None:
        return SampledBasis(pattern)
    if rectangles:
        degrees = (0, 1) if pattern.single else chebyshev_degrees(pattern, accuracy, wavelengths)
        return RectangleBasis(pattern, degrees, with_curl)
    mesh = symmetric_mesh(pattern, accuracy.grain(reach), mirrors)
    return TriangleBasis(mesh, pattern.lattice, with_curl)
