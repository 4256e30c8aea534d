"""The last stage: S at every point."""

from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.numerics.arrays import Array, is_traced, library, with_fields
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.description.describe import Description
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation import chunks
from jaxmeta.solver.evaluation.chunks import Kernel
from jaxmeta.solver.evaluation.network import ALL_ENTRIES, Entries, scatter
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout


def evaluate(
    layout: Layout, description: Description, entries: Entries = ALL_ENTRIES, precision: int = 64
) -> Array:
    """Some entries of S, along a last axis."""
    layout = _only_driven(layout, description, {port % 2 for _, port in entries})
    return at_every_point(entries_kernel(entries, precision), layout, description)


@one_blas_thread()
def at_every_point(
    kernel: Kernel,
    layout: Layout,
    description: Description,
    may_compile: bool = True,
) -> Any:
    """Any kernel's results, with the description's shape in place of their last axis, and put first."""
    shape, dimensions = description.shape, description.dimensions
    if not dimensions:
        results = chunks.over_points(
            kernel, layout, description.numbers.flattened(shape), may_compile
        )
        return jax.tree.map(lambda values: values.reshape((*shape, *values.shape[1:])), results)

    # The axes along which the outline changes go first, so that each outline has a run of points.
    varying = np.broadcast_shapes((1,) * len(shape), *map(np.shape, dimensions))
    order = sorted(range(len(shape)), key=lambda axis: varying[axis] == 1)
    turned, xp = tuple(shape[axis] for axis in order), library(dimensions)
    numbers = jax.tree.map(
        lambda v: (
            library(v).reshape(v, (1,) * (len(shape) - np.ndim(v)) + np.shape(v)).transpose(order)
        ),
        description.numbers,
    )
    values = xp.stack([xp.broadcast_to(value, varying).reshape(-1) for value in dimensions], axis=1)
    results = chunks.over_outlines(kernel, layout, values, numbers.flattened(turned), may_compile)
    return jax.tree.map(
        lambda v: library(v).moveaxis(
            v.reshape((*turned, *v.shape[1:])), tuple(range(len(order))), order
        ),
        results,
    )


def _only_driven(layout: Layout, description: Description, polarizations: set[int]) -> Layout:
    """Without the currents along an axis that has no field, where the two axes never mix."""
    numbers, patterns = (
        description.numbers,
        [scatterer for scatterer in layout.scatterers if isinstance(scatterer, Patterns)],
    )
    if (
        len(polarizations) == 2
        or len(patterns) < len(layout.scatterers)
        or is_traced(
            numbers.theta, numbers.phi, [scatterer.placement.rotation for scatterer in patterns]
        )
        or any(
            scatterer.placement.rotation or len(block.axes) > 1
            for scatterer in patterns
            for block in scatterer.model.blocks
        )
        or any(surface.turn is not None for surface in numbers.surfaces)
    ):
        return layout
    driven = (np.abs(te_tm_directions(np.ravel(numbers.phi))[list(polarizations)]) > 1e-14).any(
        axis=(0, 2)
    )

    def trimmed(scatterer: Patterns) -> Patterns:
        blocks = tuple(
            b for b in scatterer.model.blocks if driven[b.axes[0]] or scatterer.model.is_twinned
        )
        return with_fields(
            scatterer, model=with_fields(scatterer.model, blocks=blocks or scatterer.model.blocks)
        )

    return with_fields(layout, scatterers=tuple(map(trimmed, patterns)))


@cache
def entries_kernel(entries: Entries, precision: int) -> Kernel:
    def kernel(layout: Layout, points: Points) -> Array:
        with chunks.in_precision(precision, (layout, points)) as inputs:
            s = scatter(*inputs).s
        return (
            s.reshape(16, -1)
            if entries == ALL_ENTRIES
            else library(s).stack([s[entry] for entry in entries])
        )

    return kernel
