"""The two costly integrals on a mesh, run backwards: one pass gives their slope by every node.

Each function returns a probe. That is a quick function of moved bases, whose slope is the one asked for.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.galerkin.currents.short_range import (
    ShortRangeTail,
    line_moments,
    neighbours,
    samples_on,
)
from jaxmeta.galerkin.currents.triangles import TriangleBasis
from jaxmeta.structure.meshing import periodic

Factor = Float[np.ndarray, "... triangle column"]


def spectrum_probe(
    basis: TriangleBasis,
    orders: np.ndarray,
    combinations: np.ndarray,
    cotangent: Complex[np.ndarray, "2 harmonic p"],
) -> Callable[[TriangleBasis], float]:
    """For Re(conj(cotangent) · spectrum), at harmonics other than the fundamental."""
    jumps = np.array(basis.jumps(combinations))
    level_jumps = jumps[:3].reshape(-1, len(basis.edges)).T
    by_jumps, (by_middle, by_half) = np.zeros_like(jumps), np.zeros((2, len(basis.edges), 2))
    for chunk, k, phase, sinc, moment, argument in basis.edge_integrals(orders):
        (kx, ky), squared = k, (k**2).sum(axis=0)
        x, y = cotangent[:, chunk].conj().mT / np.sqrt(basis.lattice.area)
        along, across = (x * kx + y * ky) / squared**2, (y * kx - x * ky) / squared
        level = np.concatenate([along * kx, along * ky, -1j * across])
        by_jumps[:3] += _real_product(level, phase * sinc).reshape(3, *jumps.shape[1:])
        by_jumps[3] += _real_product(across, phase * moment)
        flat, sloped = (
            phase * (own @ np.ascontiguousarray(waves).view(float)).view(complex)
            for own, waves in ((level_jumps, level), (jumps[3].T, across))
        )
        bend = sinc - 2 * np.divide(
            moment, argument, out=np.full_like(sinc, 1 / 3), where=argument != 0
        )
        by_middle -= (flat.imag * sinc + sloped.imag * moment) @ k.T
        by_half += (sloped.real * bend - flat.real * moment) @ k.T
    by_ends = np.stack([by_middle - by_half, by_middle + by_half], axis=1) / 2
    return lambda moved: float(
        np.vdot(by_jumps, moved.jumps(combinations)) + np.vdot(by_ends, moved.edges)
    )


def tail_probe(
    tail: ShortRangeTail, tests: Factor, sources: Factor
) -> Callable[[TriangleBasis, TriangleBasis], float]:
    """For the sum over radii of `tests · one_way[radius] · sources[radius]`, with both held fixed."""
    tested, source = tail.first, tail.second
    points, weights = samples_on(tested)
    each = weights.shape[1]
    reactions = sum(
        (tests * (matrix @ own)).sum(axis=1)
        for matrix, own in zip(tail.one_way, sources, strict=True)
    )
    by_area = reactions / tested.areas

    # Mirror images move as their originals do, so their shares are gathered there.
    for axis in tested.mesh.mirrors:
        tests = np.concatenate([tests, tests[tested.images(axis)]], axis=-1)
        sources = np.concatenate([sources, sources[:, source.images(axis)]], axis=-1)
    on_edges = [(source.incidence @ own).T for own in sources]

    # An integral over a triangle changes by the kernel on its sides, times how far they move outwards.
    side_vectors = source.edges[:, 1] - source.edges[:, 0]
    normals = -periodic.left_of(side_vectors) / np.linalg.norm(side_vectors, axis=1, keepdims=True)
    by_points, by_ends = np.zeros((2, weights.size)), np.zeros((2, len(side_vectors)))
    for run, radius, point, edge, height, start, stop in neighbours(points, source, tail.radii):
        if not len(point):
            continue
        strength = (tests[run] @ on_edges[radius])[point // each - run.start, edge]
        strength *= weights.ravel()[point] / (2 * np.pi)
        whole, moment = line_moments(height, start, stop)
        at_stop = strength * (moment - start * whole) / (stop - start)
        whole *= strength
        for axis, share in enumerate((whole - at_stop, at_stop)):
            by_ends[axis] += np.bincount(edge, share, len(side_vectors))
            by_points[axis] -= np.bincount(point, whole * normals[edge, axis], weights.size)
    by_edges = by_ends.T[..., None] * normals[:, None]
    return lambda first, second: float(
        by_area @ first.areas
        + np.vdot(by_points.T, samples_on(first)[0])
        + np.vdot(by_edges, second.edges)
    )


def _real_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Re(first · secondᵀ), as one real product."""
    return np.ascontiguousarray(first.conj()).view(float) @ second.view(float).T
