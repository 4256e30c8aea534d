"""The basis of each sheet at each level of refinement."""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.discretize.basis import Basis
from jaxmeta.galerkin.discretize.chebyshev import ChebyshevBasis
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.discretize.sampled import SampledBasis
from jaxmeta.galerkin.problem import Problem
from jaxmeta.numerics.memo import remembered
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.accuracy import LEAN_SECOND_LEVEL, LEVELS, Grain, Level, Resolution
from jaxmeta.structure.meshing.mesh import MAX_UNKNOWNS, symmetric_mesh
from jaxmeta.structure.pattern import Pattern

_FILM_SCALE = 0.02  # Resolved near every edge of a rectangle, for the sake of thin films.
_LARGE = 1200  # Unknowns on the first level.
_CLOSE = (
    0.04  # In periods. The same on every level, or a finer mesh could lose what a coarser one had.
)


def bases_at(problem: Problem, resolution: Resolution) -> list[Basis]:
    """One for each sheet. A rectangle has Chebyshev functions, unless its tail reaches a mesh."""
    patterns, every = problem.patterns, range(len(problem.patterns))
    close = [
        pair
        for pair in combinations(every, 2)
        if problem.coupling_range(*pair) > problem.tail_start
    ]
    meshed = {sheet for sheet in every if not problem.symmetry.rectangles[sheet]}
    for pair in close * len(every):
        meshed |= set(pair) if meshed & set(pair) else set()

    fineness = fineness_at(problem, resolution.level)

    def basis_of(sheet: int) -> Basis:
        pattern = patterns[sheet]
        if pattern.samples is not None:
            return _sampled_basis(pattern)
        if pattern.single:
            return _chebyshev_basis(pattern, (0, 1), False)
        grain = _grain(problem, sheet, fineness)
        if sheet in meshed:
            grain = grain._replace(spacing_map=resolution.spacing_map(sheet))
            return _rwg_basis(pattern, grain, problem.basis_mirrors)
        # The charge on metal couples to the curl of an aperture's current.
        faces_metal = any(
            sheet in pair and not patterns[sum(pair) - sheet].magnetic for pair in close
        )
        degrees = _degrees(pattern, fineness.edge_order, _wavelengths(problem), grain)
        return _chebyshev_basis(pattern, degrees, pattern.magnetic and faces_metal)

    return in_parallel(basis_of, every)


def unknown_count(problem: Problem, level: int) -> int:
    """The number of basis functions on all the sheets."""
    return sum(basis.size for basis in bases_at(problem, Resolution(level)))


def fineness_at(problem: Problem, level: int) -> Level:
    """The level's mesh sizes and degrees, which are leaner on a large problem's second level."""
    is_large = level == 1 and unknown_count(problem, 0) > _LARGE
    return LEAN_SECOND_LEVEL if is_large else LEVELS[level]


def spacing_at_level(problem: Problem, level: int) -> float:
    """The longest side of a cell of any mesh, in periods."""
    return fineness_at(problem, level).grain(_wavelengths(problem)).spacing


def _wavelengths(problem: Problem) -> float:
    """The most oscillations in a period that a current makes, in steps that similar problems share."""
    waves = (problem.scope.wavenumber + problem.scope.transverse) / (2 * np.pi)
    return 1.5 ** math.ceil(math.log(max(waves, 1.5), 1.5))


def _grain(problem: Problem, sheet: int, level: Level) -> Grain:
    """A neighbour's edge has an image about as wide as their distance, which the basis must follow."""
    pattern, grain = problem.patterns[sheet], level.grain(_wavelengths(problem))
    neighbours: dict[Pattern, float] = {}
    for index, other in enumerate(problem.patterns):
        distance = problem.gap(sheet, index)
        if other.outline != pattern.outline and 0 < distance < _CLOSE:
            rounded = max(grain.spacing / 16, 2.0 ** math.floor(math.log2(distance)))
            neighbours[other] = min(rounded, neighbours.get(other, 1.0))
    discs = tuple((*np.mean(via.box, axis=1).tolist(), via.disc) for via in problem.vias)
    return grain._replace(
        neighbours=tuple(neighbours.items()), discs=discs * (not pattern.magnetic)
    )


def _degrees(
    pattern: Pattern, edge_order: float, wavelengths: float, grain: Grain
) -> tuple[int, int]:
    """Enough to follow the wave along each side, and the finest feature at its ends."""
    # A neighbour's image is followed about as well as a wave that is 12 times as long, and a via's
    # disc needs a half wave or so within its radius.
    of_images = (1 / (12 * distance) for _, distance in grain.neighbours)
    of_discs = (0.4 / radius for *_, radius in grain.discs)
    waves = max([wavelengths, *of_images, *of_discs])
    sizes = pattern.box[1] - pattern.box[0]
    gaps = np.array([pattern.lattice.first, pattern.lattice.second]) - sizes
    finest = np.minimum(np.minimum(sizes.min(), gaps), _FILM_SCALE)
    at_ends = edge_order * (1 + np.sqrt(np.minimum(sizes / finest, 400)))
    along = np.pi * sizes * waves
    x, y = np.ceil(np.maximum(at_ends + 0.6 * along, at_ends / 2 + along)).astype(int).tolist()
    if 2 * x * y > MAX_UNKNOWNS:
        raise InputError(
            f"the patch needs {2 * x * y:,} currents at this electrical size and accuracy, and the "
            f"limit is {MAX_UNKNOWNS:,}. Lower the frequency or the accuracy."
        )
    return x, y


_sampled_basis = lru_cache(maxsize=4)(SampledBasis)
_chebyshev_basis = lru_cache(maxsize=64)(ChebyshevBasis)


@remembered(lambda basis: 2000 * basis.size)
def _rwg_basis(pattern: Pattern, grain: Grain, mirrors: tuple[int, ...]) -> RWGBasis:
    return RWGBasis(symmetric_mesh(pattern, grain, mirrors), pattern.lattice)
