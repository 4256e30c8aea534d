"""Everything that determines the reduced model of some coupled sheets."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxmeta.galerkin.model.matrix import sense_of
from jaxmeta.galerkin.model.tables import ViaSite
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.structure.accuracy import Accuracy
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.pattern import Pattern

MOST_VIA_ORDERS = 40
_CUTOFF_MARGIN = 1.2  # Far harmonics stay this far beyond cutoff in the densest medium.
# Fewer would widen a mesh's tail integrals by more than they save. The tail also leaves κ out of its
# kernel, so it must start far beyond κ.
_FEWEST_ORDERS = 20
_DISC_BANDWIDTH = 8.5  # k times the radius of a via's disc, by which its spectrum has died away.
_REFLECTIONS = np.diag([-1.0, 1.0]), np.diag([1.0, -1.0])
_DIAGONAL = np.array([[0.0, 1.0], [1.0, 0.0]])

Axes = tuple[int, ...]


class Symmetry(NamedTuple):
    """What all the sheets keep, through every outline that they may take."""

    mirrors: Axes  # The axes that may be reversed.
    diagonal: bool  # Whether x and y may be swapped as well.
    rectangles: tuple[bool, ...]  # Whether each sheet stays a rectangle along the lattice.

    @staticmethod
    @lru_cache(maxsize=256)
    def of(*outlines: tuple[Pattern, ...]) -> "Symmetry":
        """Each argument has one pattern for every sheet."""

        def is_kept(reflection: np.ndarray) -> bool:
            every = (pattern for patterns in outlines for pattern in patterns)
            return all(not pattern.single and pattern.is_symmetric(reflection) for pattern in every)

        mirrors = tuple(axis for axis in (0, 1) if is_kept(_REFLECTIONS[axis]))
        rectangles = (all(p.rectangle for p in sheet) for sheet in zip(*outlines, strict=True))
        return Symmetry(mirrors, bool(mirrors) and is_kept(_DIAGONAL), tuple(rectangles))


class Scope(NamedTuple):
    """Bounds that hold at every point which the model must serve, sampled or not."""

    wavenumber: float  # The greatest in any medium.
    transverse: float  # The greatest |κ|.
    directions: tuple[
        tuple[float, float], ...
    ]  # Orthonormal, and spanning every κ: none, one or two.
    gaps: tuple[float, ...]  # The least distance from each sheet to the next.
    depth: float  # The greatest height of thick metal, in wavelengths of its fill.


@dataclass(frozen=True, eq=False)
class Problem:
    patterns: tuple[Pattern, ...]
    symmetry: Symmetry
    accuracy: Accuracy
    scope: Scope
    vias: tuple[ViaSite, ...]
    training: Environment = field(repr=False)
    is_guessed: (
        bool  # Whether a trace hid numbers, so that the training points are only usual ones.
    )
    is_bound: bool = False  # Whether it is for the surface's own modes, with no incident wave.
    is_differentiated: bool = False  # Whether by numbers that its training points do not vary.
    is_judged: bool = True  # Unless outlines like it have shown that the usual level is enough.
    listed: float = 0.0  # The |G| up to which the model lists its currents' spectra, for fields.

    @cached_property
    def key(self) -> str:
        """A digest of the whole problem, the same in every process."""
        leaves, structure = jax.tree.flatten(self.training)
        digest = hashlib.sha256(f"{self!r}{structure}".encode())
        for leaf in leaves:
            digest.update(np.ascontiguousarray(leaf).data)
        return digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.key == other.key

    def includes(self, other: "Problem") -> bool:
        """Whether it has the same sheets, and all of the other's training points, as κ or as -κ."""

        def form(problem: Problem) -> tuple:
            sheets = (
                problem.patterns,
                problem.symmetry,
                problem.accuracy,
                problem.vias,
                problem.is_bound,
            )
            return sheets, problem.scope.directions, jax.tree.structure(problem.training)

        return form(self) == form(other) and other.points <= self.points

    @cached_property
    def points(self) -> set[bytes]:
        transverse = sense_of(self.training.transverse) * self.training.transverse + 0.0
        leaves = jax.tree.leaves(with_fields(self.training, transverse=transverse))
        return {point.tobytes() for point in np.vstack(leaves).T}

    @property
    def lattice(self) -> Lattice:
        return self.patterns[0].lattice

    @property
    def is_oblique(self) -> bool:
        return bool(self.scope.directions)

    @property
    def directions(self) -> np.ndarray:
        return np.reshape(self.scope.directions, (-1, 2))

    @property
    def basis_mirrors(self) -> Axes:
        """The mirrors that the basis has too, and that sort its functions by parity."""
        return self.symmetry.mirrors if self.lattice.is_rectangular else ()

    @property
    def fixed_mirrors(self) -> Axes:
        """The mirrors that leave the incident wave and any vias as they are, and so decouple x from y."""
        if self.vias or self.is_bound:
            return ()
        return tuple(axis for axis in self.symmetry.mirrors if not self.directions[:, axis].any())

    @property
    def blocks(self) -> tuple[Axes, ...]:
        """For each symmetry block, the axes of the incident fields that drive it."""
        if not self.fixed_mirrors:
            return ((0, 1),)
        return ((0,),) if self.is_twinned else ((0,), (1,))

    @property
    def is_twinned(self) -> bool:
        """Whether the block for x serves for y too, by the diagonal mirror."""
        return self.symmetry.diagonal and len(self.fixed_mirrors) == 2

    @property
    def near_limit(self) -> float:
        """The |G| below which a harmonic is near, and keeps its exact kernel."""
        return _CUTOFF_MARGIN * self.scope.wavenumber + self.scope.transverse

    @property
    def tail_start(self) -> float:
        """The |G| at which the list ends. In steps of four orders, so that similar problems share it."""
        of_vias = [min(MOST_VIA_ORDERS, via_orders(via.disc)) for via in self.vias]
        orders = max([_FEWEST_ORDERS, 2.5 * self.near_limit / (2 * np.pi), *of_vias])
        return 2 * np.pi * 4 * math.ceil(orders / 4)

    def tightened(self, share: float) -> "Problem":
        """With its reduced basis and its interpolation held to a share of their tolerances."""
        accuracy = self.accuracy
        limits = {
            "tolerance": share * accuracy.tolerance,
            "interpolation": share * accuracy.interpolation,
        }
        return replace(self, accuracy=replace(accuracy, **limits))  # type: ignore[arg-type]

    def gap(self, first: int, second: int) -> float:
        """The least distance between two of the sheets."""
        return sum(self.scope.gaps[min(first, second) : max(first, second)])

    def coupling_range(self, first: int, second: int) -> float:
        """The wavenumber beyond which harmonics die away between two of the sheets."""
        gap = self.gap(first, second)
        return -math.log(self.accuracy.coupling) / gap if gap else math.inf


def via_orders(disc: float) -> float:
    """The orders that resolve a via's disc of this radius."""
    return _DISC_BANDWIDTH / (2 * np.pi * disc)
