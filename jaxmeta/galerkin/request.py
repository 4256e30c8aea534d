"""Everything that determines a preparation, and the basis that follows from it.

A number here with no reason beside it was set by measurement: on the random rectangles of
`tests/plain/comparison.py`, on the references in `tests/data`, and on `benchmarks convergence`.
Run those after changing one.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations, permutations
from typing import Literal, NamedTuple

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Post
from jaxmeta.galerkin.currents.basis import Basis
from jaxmeta.galerkin.currents.rectangle import RectangleBasis, chebyshev_degrees
from jaxmeta.galerkin.currents.sampled import SampledBasis
from jaxmeta.galerkin.currents.triangles import TriangleBasis
from jaxmeta.galerkin.plan import Plan
from jaxmeta.structure.accuracy import Accuracy, Grain, Reach
from jaxmeta.structure.meshing.mesh import symmetric_mesh
from jaxmeta.structure.neighbourhood import Neighbourhood
from jaxmeta.structure.pattern import Pattern

_FLIPS = np.diag([-1.0, 1.0]), np.diag([1.0, -1.0])
_SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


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
    neighbourhood: Neighbourhood | None = None  # The stacks to learn on, if not any at all.
    posts: tuple[Post, ...] = ()
    is_bound: bool = False  # Whether it is for waves along the surface, beyond the light line.
    # Harmonics per period that are summed one by one. Fewer would widen the tail's integrals in space.
    least_summed: float = 20.0
    # Learning needs only rough kernels, and a check interpolates as little as it can.
    purpose: Literal["solving", "learning", "checking"] = "solving"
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
        if self.purpose == "learning":
            # With fewer, a thin film between two sheets is learned wrongly.
            return replace(plan, node_count=self.accuracy.nodes * 4 // 5)
        if not self.is_check:
            return plan
        # Exact out to ten harmonics, and interpolated only over the last two thirds of the sum.
        return replace(
            plan, node_count=nodes + 3, least_far=0.35 * plan.tail_start, least_near=65.0
        )

    @property
    def tolerance(self) -> float:
        """The error in S that the reduction may add on nine in ten of the stacks that it learns on.

        The factors are measured, and are not bounds: few stacks resonate, yet those set the error.
        """
        factor = 0.25 if any(pattern.is_reactive for pattern in self.patterns) else 1
        if self.neighbourhood:
            # Rectangles have a more exact basis, so the reduction may add less.
            factor *= 0.3 if self.form.rectangles and not self.posts else 1
            factor *= 0.15 if self.is_bound else 0.5 if self.grounded else 1
            return factor * self.accuracy.tolerance
        meshed = not self.form.rectangles
        factor *= 3 if meshed else 0.6 if self.oblique else 0.03 if self.is_thorough else 0.3
        # Over a ground plane resonances are sharp. Very close to it, so tight a cut would keep too much.
        sharpness = (6 if self.reach.ground > 0.01 else 1 if meshed else 3) if self.grounded else 1
        return self.accuracy.tolerance * factor / sharpness

    @property
    def is_check(self) -> bool:
        return self.purpose == "checking"

    @property
    def is_specific(self) -> bool:
        """Whether every layer that it learns on is near a known one."""
        near = self.neighbourhood
        return near is not None and all(None not in medium for medium in near.media)

    @property
    def is_thorough(self) -> bool:
        """A lone rectangle is cheap to learn well, and all but a thin one lit head-on can trap waves."""
        if self.neighbourhood or not self.form.rectangles:
            return False
        return self.oblique or self.grounded or not self.is_narrow

    @property
    def is_relative(self) -> bool:
        """Whether to judge a weak current by its relative error, as narrow shapes and slots need."""
        has_slots = any(own.thickness and own.metal_share > 0.6 for own in self.patterns)
        return bool(self.neighbourhood) or has_slots or (self.is_thorough and self.is_narrow)

    @property
    def is_narrow(self) -> bool:
        """Under 0.15 periods, a rectangle's current has one shape across it."""
        return bool(np.diff(self.patterns[0].box, axis=0).min() < 0.15)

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

    def within_range(self, first: int, second: int) -> bool:
        """Whether harmonics beyond those that are summed can reach from one sheet to another."""
        distance = max(abs(second - first) * self.reach.spacing, self._distance(first, second))
        # Those harmonics hold under a fifth of a sheet's energy.
        return bool(0.2 * np.exp(-distance * self.plan.tail_start) > self.accuracy.tolerance / 4)

    def _distance(self, first: int, second: int) -> float:
        """The least that is known to lie between two sheets, in periods."""
        if (near := self.neighbourhood) is None:
            return 0.0
        faces = np.cumsum([0, *(1 + bool(own.thickness) for own in self.patterns)])
        runs = (
            near.media[near.planes[faces[sheet] - 1] + 1 : near.planes[faces[sheet]] + 1]
            for sheet in range(min(first, second) + 1, max(first, second) + 1)
        )
        return sum(own.thickness[0] for run in runs for own in run if own.thickness)

    def _grain(self, pattern: Pattern) -> Grain:
        """A neighbour's edge has an image about as wide as their distance, which the basis must follow."""
        grain = self.accuracy.grain(self.reach)
        close: dict[Pattern, float] = {}
        for (a, own), (b, other) in permutations(enumerate(self.patterns), 2):
            distance = self._distance(a, b)
            if own == pattern and other.outline != own.outline and 0 < distance < grain.spacing:
                rounded = grain.spacing / min(8, 2 ** np.ceil(np.log2(grain.spacing / distance)))
                close[other] = min(float(rounded), close.get(other, 1.0))
        discs = tuple((*np.mean(own.box, axis=1).tolist(), own.disc) for own in self.posts)
        return grain._replace(neighbours=tuple(close.items()), discs=discs * (not pattern.magnetic))

    def bases(self) -> list[Basis]:
        with_curl = any(
            self.patterns[a].magnetic != self.patterns[b].magnetic and self.within_range(a, b)
            for a, b in combinations(range(len(self.patterns)), 2)
        )
        how = self.form.rectangles, self.mirrors, self.accuracy, self.plan.wavelengths
        made = {
            own: _basis(own, *how, self._grain(own), with_curl and own.magnetic)
            for own in dict.fromkeys(self.patterns)
        }
        return [made[pattern] for pattern in self.patterns]


@lru_cache(maxsize=8)
def _basis(
    pattern: Pattern,
    rectangles: bool,
    mirrors: tuple[int, ...],
    accuracy: Accuracy,
    wavelengths: float,
    grain: Grain,
    with_curl: bool,
) -> Basis:
    if pattern.samples is not None:
        return SampledBasis(pattern)
    if rectangles:
        # Such an image is followed about as well as a wave that is 12 times as long.
        waves = max([wavelengths, *(1 / (12 * distance) for _, distance in grain.neighbours)])
        # A via's disc needs a half wave or so within its radius.
        waves = max([waves, *(0.4 / radius for *_, radius in grain.discs)])
        degrees = (0, 1) if pattern.single else chebyshev_degrees(pattern, accuracy, waves)
        return RectangleBasis(pattern, degrees, with_curl)
    mesh = symmetric_mesh(pattern, grain, mirrors)
    return TriangleBasis(mesh, pattern.lattice, with_curl)
