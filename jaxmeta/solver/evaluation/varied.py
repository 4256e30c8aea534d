"""Patterns whose dimensions vary.

A prepared stack holds their tables as a polynomial. Without one, a trace asks the host for the tables and
their derivatives, and plain outlines get whichever is quicker: polynomials, or a solve each.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmeta._errors import InputError
from jaxmeta.galerkin.geometry.family import Family
from jaxmeta.galerkin.geometry.pieces import Blocks, Pieces, mixed
from jaxmeta.galerkin.model.padding import in_few_sizes, largest_sizes, resized, with_room
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem, Symmetry
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.numerics.arrays import Array, is_traced, known_value, with_fields
from jaxmeta.numerics.devices import on_host
from jaxmeta.numerics.sequences import spread
from jaxmeta.solver.description.numbers import Placement, Points
from jaxmeta.solver.description.training import MOST_POINTS, both_ways
from jaxmeta.solver.description.variation import Variation
from jaxmeta.solver.evaluation.patterns import Limits, Patterns
from jaxmeta.solver.evaluation.scatterer import Layout


class VariedPatterns(eqx.Module):
    """Stands in a layout until `layout_at` gives it its dimensions."""

    placement: Placement
    limits: Limits | None
    pieces: Pieces | None
    family: Family = eqx.field(static=True)
    variation: Variation = eqx.field(static=True)
    is_once: bool = eqx.field(
        static=True
    )  # Whether the outlines at hand are all that it will serve.

    @property
    def dimensions(self) -> int:
        return len(self.family.scales)

    def at(
        self, values: Float[Array, " dimension"], planes: Sequence[int], points: Points
    ) -> Patterns:
        """The points are those that this outline is about to be solved at."""
        placement = self.placed(values)
        if self.pieces is not None:
            return Patterns(self.pieces.at(values), placement, self.limits)
        if not is_traced(values):
            model = reduced(self.problem_at(values, planes, points)).fine.model
            return Patterns(in_few_sizes(model), placement, self.limits)
        if (known := known_value(values)) is not None:
            self.family.draw(known)
        model = with_fields(_template(self.family), blocks=_tables(self.family, values))
        return Patterns(model, placement, self.limits)

    def placed(self, values: Float[Array, " dimension"]) -> Placement:
        if self.variation.period is None:
            return self.placement
        return with_fields(self.placement, period=self.variation.scale(list(values)))

    def problem_at(self, values: np.ndarray, planes: Sequence[int], points: Points) -> Problem:
        """That of one outline, solved by itself."""
        patterns, problem = self.family.draw(values), self.family.problem
        problem = replace(problem, patterns=patterns, symmetry=Symmetry.of(patterns))
        if not self.is_once or not len(points.wavenumber):
            return problem
        environment = self.placed(values).environment(planes, points)
        training = both_ways(environment[spread(len(environment), MOST_POINTS)])
        return replace(problem, training=training)

    def by_piece(
        self, values: Float[np.ndarray, "outline dimension"]
    ) -> Iterator[tuple["VariedPatterns", np.ndarray]]:
        """Itself with each polynomial that plain outlines need, or with none, and those outlines' indices."""
        rest = np.arange(len(values))
        if self.pieces is not None:
            is_held = self.pieces.holds(values)
            yield from [(self, rest[is_held])] * bool(is_held.any())
            rest = rest[~is_held]
        lots = list(self.family.pieces_for(values[rest], self.is_once)) if len(rest) else []
        sizes = largest_sizes([piece.at_nodes for piece, _ in lots if piece is not None])
        for piece, inside in lots:
            yield with_fields(self, pieces=piece and Pieces.joined([piece], sizes)), rest[inside]

    def with_every_piece(self) -> "VariedPatterns":
        if not self.family.has_few_dimensions:
            return self
        pieces = self.family.every_piece()
        return with_fields(
            self, pieces=Pieces.joined(pieces, largest_sizes([p.at_nodes for p in pieces]))
        )

    def linearized(self, point: np.ndarray, in_one_size: bool) -> "VariedPatterns":
        """With tables that are linear about one outline."""
        family, tangent = self.family, self.family.tangent(point)
        model = _template(family) if in_one_size else family.model_at(tuple(point)).model
        tangent = resized(tangent, [block.sizes for block in model.blocks])
        return with_fields(self, pieces=Pieces.linear(point, with_fields(model, blocks=tangent)))


def varied_in(layout: Layout) -> Iterator[tuple[int, VariedPatterns, slice]]:
    """Each scatterer that varies: its index, itself, and its place among all the dimensions."""
    start = 0
    for index, scatterer in enumerate(layout.scatterers):
        if isinstance(scatterer, VariedPatterns):
            yield index, scatterer, slice(start, start := start + scatterer.dimensions)


def with_scatterer(layout: Layout, index: int, scatterer: Any) -> Layout:
    return with_fields(
        layout, scatterers=(*layout.scatterers[:index], scatterer, *layout.scatterers[index + 1 :])
    )


def layout_at(layout: Layout, values: Float[Array, " dimension"], points: Points) -> Layout:
    for index, varied, columns in list(varied_in(layout)):
        layout = with_scatterer(layout, index, varied.at(values[columns], layout.planes, points))
    return layout


def by_pieces(
    layout: Layout, values: Float[np.ndarray, "outline dimension"]
) -> list[tuple[Layout, np.ndarray]]:
    """Plain outlines in lots that share their polynomials, or that have none."""
    lots = [(layout, np.arange(len(values)))]
    for index, varied, columns in varied_in(layout):
        by_piece = list(varied.by_piece(values[:, columns]))
        lots = [
            (with_scatterer(lot, index, scatterer), both)
            for lot, outlines in lots
            for scatterer, inside in by_piece
            if len(both := np.intersect1d(outlines, inside))
        ]
    return lots


def _template(family: Family) -> ReducedModel:
    """A model with room for the vectors of any outline, since a trace needs to know their number."""
    return with_room(reduced(family.problem).fine.model)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tables(family: Family, values: jax.Array) -> Blocks:
    return jax.tree.map(lambda rows: rows[0], _from_host(family, values, with_derivatives=False))


@_tables.defjvp
def _tables_and_derivative(
    family: Family, primals: tuple, tangents: tuple
) -> tuple[Blocks, Blocks]:
    tables = _from_host(family, primals[0], with_derivatives=True)
    derivatives = jax.tree.map(lambda rows: rows[1:], tables)
    return jax.tree.map(lambda rows: rows[0], tables), mixed(tangents[0], derivatives)


def _from_host(family: Family, values: jax.Array, with_derivatives: bool) -> Blocks:
    """The tables, and then any derivatives. NaN for an outline that is out of bounds or cannot be drawn."""
    blocks, rows = _template(family).blocks, 1 + with_derivatives * len(values)
    missing = jax.tree.map(
        lambda table: np.broadcast_to(np.nan * table, (rows, *table.shape)), blocks
    )

    def tables(point: np.ndarray) -> Blocks:
        with suppress(InputError):
            if family.holds(point):
                return resized(
                    family.at(point, with_derivatives), [block.sizes for block in blocks]
                )
        return missing

    return on_host(tables, missing, values)
