"""Where a mesh has its error, by gradient recovery (Zienkiewicz and Zhu, 1987), and what would mend it.

A mesh holds the charge, and the current, nearly constant on each triangle. Smoothing them recovers the
slope that it misses. The sawtooth between the two has a wavenumber of about 2π / ℓ, for a triangle's longest
side ℓ, and stores the energy of the layers' kernel there. Over the stored energy, that is a shift in
frequency.

Smoothing also hides how the charge rises towards an edge. The level's rows of thin cells follow that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage, sparse

from jaxmeta.galerkin.discretize.levels import spacing_at_level
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.short_range import BARYCENTRIC, WEIGHTS
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.greedy import Greedy, State, weights_of, worst
from jaxmeta.numerics.arrays import real_map
from jaxmeta.structure.accuracy import LEVELS, Resolution
from jaxmeta.structure.meshing.spacing import pixels_of, with_spacings

_POINTS = 8  # For each set of unknowns.
_PIXELS_IN_A_CELL, _BLUR = 6, 2.0  # The Gaussian's deviation is in pixels.
# Shares of the allowed error: a mesh that would have more than the first is refined to the second.
_TOLERATED, _WANTED = 0.7, 0.55
_SHORTEST = 0.4  # The least share of a level's spacing to which it is refined.


class MeshError(NamedTuple):
    """Of one sheet, in shares of the error that the accuracy allows."""

    triangles: Float[np.ndarray, "triangle 3 2"]
    shares: Float[np.ndarray, "triangle case"]


class Refinement(NamedTuple):
    """The next resolution."""

    resolution: Resolution
    gain: float = 1.0  # How many times less error it should have than its level alone.


def mesh_errors(level: int, greedy: Greedy, sweep: State) -> dict[int, MeshError]:
    """Of each meshed sheet in one block, at the points where some sheet stores most: the resonances."""
    operator, problem = greedy.operator, greedy.operator.problem
    if not any(isinstance(unknowns.basis, RWGBasis) for unknowns in operator.unknowns):
        return {}
    peaks = [worst(of_set, -1, _POINTS) for of_set in np.nan_to_num(sweep.stored).max(axis=1)]
    state = greedy.state(np.unique(peaks))
    allowed = problem.accuracy.shift * state.stored.sum(axis=0).ravel() + problem.accuracy.error
    currents = greedy.on_whole_basis(state.solution.unknowns.reshape(-1, len(allowed)))
    kernels = weights_of(operator, problem.training[np.resize(state.points, len(allowed))])[1]
    spacing, errors = spacing_at_level(problem, level), dict[int, MeshError]()
    for (_, sheet, _), unknowns, x, g in zip(
        operator.sets, operator.unknowns, currents, kernels, strict=True
    ):
        if isinstance(basis := unknowns.basis, RWGBasis):
            of_x, of_y, of_charge = _missed(basis, unknowns.embedding @ x, spacing)
            energy = g.wavenumber * (g.current * (of_x + of_y) + g.charge * of_charge)
            of_other_face = errors[sheet].shares if sheet in errors else 0
            errors[sheet] = MeshError(
                basis.triangles, np.nan_to_num(energy / allowed) + of_other_face
            )
    return errors


def is_tolerated(blocks: Sequence[dict[int, MeshError]]) -> bool:
    """Whether these meshes may stay as they are."""
    totals = (sum(error.shares.sum(axis=0) for error in block.values()) for block in blocks)
    return all(np.max(total) <= _TOLERATED for total in totals)


def refined(
    problem: Problem, last: Resolution, blocks: Sequence[dict[int, MeshError]]
) -> Refinement:
    """The next level, with shorter cells wherever its own would leave too much error."""
    level, sheets = last.level + 1, list(blocks[0])
    if not sheets:
        return Refinement(Resolution(level))
    triangles = np.concatenate([blocks[0][sheet].triangles for sheet in sheets])
    owners = np.repeat(sheets, [len(blocks[0][sheet].triangles) for sheet in sheets])
    shares = np.block([[block[sheet].shares for block in blocks] for sheet in sheets])

    sides, spacing = _longest_sides(triangles), spacing_at_level(problem, level)
    shortest = max(_SHORTEST * spacing, spacing_at_level(problem, len(LEVELS) - 1) / 1.5)
    longest = np.minimum(sides, spacing)
    unrefined = (longest / sides) ** 2 @ shares
    wanted = longest
    for case in np.flatnonzero(unrefined > _TOLERATED):
        wanted = np.minimum(wanted, _equidistributed(shares[:, case], sides, shortest, longest))

    maps = []
    for sheet in range(len(problem.patterns)):
        chosen = (owners == sheet) & (wanted < 0.9 * longest)
        points = _with_images(problem, (BARYCENTRIC @ triangles[chosen]).reshape(-1, 2))
        spacings = np.resize(np.repeat(wanted[chosen], len(WEIGHTS)), len(points))
        maps.append(with_spacings(last.spacing_map(sheet), points, spacings, problem.lattice))
    if not any(maps):
        return Refinement(Resolution(level))
    gain = (unrefined.max() + 1e-12) / (((wanted / sides) ** 2 @ shares).max() + 1e-12)
    return Refinement(Resolution(level, tuple(maps)), float(gain))


def _equidistributed(
    shares: np.ndarray, sides: np.ndarray, shortest: float, longest: np.ndarray
) -> Float[np.ndarray, " triangle"]:
    """The fewest cells' sides that leave the wanted error. It goes as ℓ², and their number as 1 / ℓ.

    Those cells all have the same error, which is lowered until their sum is small enough.
    """
    for each in np.geomspace(1e-2, 1e-6, 32):
        tried = np.minimum(np.maximum(sides * np.cbrt(each / (shares + 1e-30)), shortest), longest)
        if shares @ (tried / sides) ** 2 <= _WANTED:
            break
    return tried


def _missed(
    basis: RWGBasis, coefficients: Complex[np.ndarray, "function case"], spacing: float
) -> Float[np.ndarray, "3 triangle case"]:
    """∫ |δu|² / k dS on each triangle, for u = Jx, Jy and the charge.

    That is A var(ū) (ℓ / 2π) χ (1 - ln χ), where ū is smoothed over the pattern alone, and χ is the share
    of the surroundings that the pattern covers. A narrow trace has the logarithmic kernel of a wire.
    """
    lattice, triangles = basis.lattice, basis.triangles
    shape = tuple(
        max(4, round(_PIXELS_IN_A_CELL * side / spacing))
        for side in (lattice.first, lattice.second)
    )
    pixels = pixels_of(BARYCENTRIC @ triangles, lattice, shape)
    places = pixels.ravel(), np.repeat(np.arange(len(triangles)), len(WEIGHTS))
    covered = np.outer(basis.areas, WEIGHTS).ravel() * np.prod(shape) / lattice.area
    to_pixels = sparse.csr_array((covered, places), (np.prod(shape), len(triangles)))

    def at_corners(values: np.ndarray) -> np.ndarray:
        raster = (to_pixels @ values).reshape(*shape, -1)
        blurred = ndimage.gaussian_filter(raster, _BLUR, mode="wrap", axes=(0, 1), truncate=3)
        return blurred.reshape(np.prod(shape), -1)[pixels_of(triangles, lattice, shape)]

    coverage = at_corners(np.ones((len(triangles), 1))) + 1e-12
    variances = [
        (real_map(at_corners, part @ coefficients) / coverage).var(axis=1) / 4
        for part in basis.on_triangles
    ]
    chi = np.minimum(coverage.mean(axis=(1, 2)), 1)
    scale = basis.areas * _longest_sides(triangles) / (2 * np.pi) * chi * (1 - np.log(chi))
    return np.array(variances) * scale[:, None]


def _longest_sides(triangles: np.ndarray) -> np.ndarray:
    return np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)


def _with_images(problem: Problem, points: np.ndarray) -> np.ndarray:
    """One wave drives a symmetric pattern unevenly, and its mesh must stay symmetric."""
    for axis in problem.symmetry.mirrors:
        points = np.vstack([points, points * (1 - 2 * np.eye(2)[axis])])
    return np.vstack([points, points[:, ::-1]]) if problem.symmetry.diagonal else points
