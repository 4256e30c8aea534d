"""Patterns whose dimensions vary. Under a trace, their tables come from the host and carry their slopes."""

from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmeta._errors import InputError
from jaxmeta.galerkin.assembly.matrix import (
    Block,
    Expansion,
    Matrix,
    Setting,
    higher_harmonic_matrices,
)
from jaxmeta.galerkin.geometry.adjoint import has_adjoint
from jaxmeta.galerkin.geometry.family import Family, tables_of
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, with_fields
from jaxmeta.numerics.devices import on_host
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout


class Linearized(Patterns):
    """Matrices that are linear in the dimensions.

    They are mixed after the tables have been summed, so that many outlines share one set of tables.
    """

    # Along a first axis: at one outline, and a step along each dimension.
    nearby: tuple[Block, ...]
    shares: Float[Array, " nearby"]

    @staticmethod
    def of(
        own: Patterns, nearby: Expansion, tangent_steps: Float[Array, " dimension"]
    ) -> "Linearized":
        shares = jnp.append(1 - tangent_steps.sum(), tangent_steps)

        def mixed(values: Any) -> Any:
            return jax.tree.map(lambda each: jnp.tensordot(shares, each, 1), values)

        blocks = tuple(
            Block(
                (),
                mixed(block.fundamental),
                mixed(block.near),
                (),
                (),
                block.axes,
                mixed(block.listed),
            )
            for block in nearby.blocks
        )
        fields: Any = vars(own) | {"expansion": with_fields(nearby, blocks=blocks)}
        return Linearized(**fields, nearby=nearby.blocks, shares=shares)

    def matrices(self, setting: Setting) -> list[Matrix]:
        def of(blocks: tuple[Block, ...]) -> list[Matrix]:
            return higher_harmonic_matrices(with_fields(self.expansion, blocks=blocks), setting)

        return [jnp.tensordot(self.shares, each, 1) for each in jax.vmap(of)(self.nearby)]


class VariedPatterns(eqx.Module):
    """Stands in a layout until `layout_at` gives it its dimensions."""

    own: Patterns
    tangent_at: Float[Array, " dimension"] | None
    family: Family = eqx.field(static=True)
    # Which dimension is the period, and its own value.
    period: tuple[int, float] | None = eqx.field(static=True)
    # Whether there are so few outlines that each is prepared.
    afresh: bool = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return self.own.entries

    @property
    def dimensions(self) -> int:
        return len(self.family.low)

    def at(self, values: Float[Array, "*outline dimension"]) -> Patterns:
        """With plain values, there may be many outlines along a first axis."""
        family_tables = tables_of(self.family)
        scale = 1.0 if self.period is None else values[..., self.period[0]] / self.period[1]
        own = with_fields(self.own, period=self.own.period * scale)
        if self.tangent_at is not None:
            nearby = family_tables.packing.expansion(
                _from_host(self.family, "tangent", self.tangent_at)
            )
            return Linearized.of(
                own, nearby, (values - self.tangent_at) / self.family.tangent_steps
            )
        flat: Array
        if is_traced(values):
            if (known := known_value(values)) is not None:
                self.family.draw(known)
            flat = _tables(self.family, values)
        else:
            points = np.reshape(values, (-1, values.shape[-1]))
            flat = (
                np.array([family_tables.fresh(p) for p in points])
                if self.afresh
                else family_tables.at(points, False)
            )
            flat = flat.reshape(*values.shape[:-1], -1)
        return with_fields(own, expansion=family_tables.packing.expansion(flat))


def layout_at(layout: Layout, values: Float[Array, "*outline dimension"]) -> Layout:
    scatterers: list[Any] = []
    for one in layout.scatterers:
        count = getattr(one, "dimensions", 0)
        scatterers.append(one.at(values[..., :count]) if count else one)  # type: ignore[attr-defined]
        values = values[..., count:]
    return with_fields(layout, scatterers=tuple(scatterers))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tables(family: Family, values: jax.Array) -> jax.Array:
    return _from_host(family, "value", values)[0]


@_tables.defjvp
def _tables_slope(family: Family, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (values,), (change,) = primals, tangents
    if family.interpolated or not has_adjoint(family.request):
        found = _from_host(family, "slopes", values)
        return found[0], change @ found[1:]
    tables = _from_host(family, "value", values)[0]
    spare = len(tables) - len(values)
    # JAX's one public way to give a linear map its own transpose is as a square system.
    return tables, jax.lax.custom_linear_solve(
        lambda padded: padded,
        jnp.pad(change, (0, spare)),
        solve=lambda _, padded: padded[: len(values)] @ _from_host(family, "slopes", values)[1:],
        transpose_solve=lambda _, given: jnp.pad(_pulled_back(family, values, given), (0, spare)),
    )


def _pulled_back(family: Family, values: jax.Array, cotangent: jax.Array) -> jax.Array:
    def slopes(points: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
        family_tables, shape = (
            tables_of(family),
            np.broadcast_shapes(points.shape[:-1], cotangents.shape[:-1]),
        )
        points, cotangents = (
            np.broadcast_to(v, (*shape, v.shape[-1])) for v in (points, cotangents)
        )
        found = np.full(points.shape, np.nan)
        for point in filter(
            family_tables.holds, np.unique(points.reshape(-1, len(family.low)), axis=0)
        ):
            own = (points == point).all(axis=-1)
            with suppress(InputError):
                found[own] = family_tables.pullback(point, cotangents[own])
        return found

    return on_host(slopes, values.shape, values, cotangent, batching="expand_dims")


def _from_host(family: Family, wanted: str, values: Array) -> Float[Array, "row entry"]:
    """The tables, and then any slopes. NaN for an outline that is out of bounds or invalid."""
    shape = 1 if wanted == "value" else 1 + len(family.low), tables_of(family).packing.size

    def tables(given: Any) -> np.ndarray:
        family_tables, points = (
            tables_of(family),
            np.reshape(np.asarray(given), (-1, len(family.low))),
        )
        found = np.full((len(points), *shape), np.nan)
        for index, point in enumerate(points):
            try:
                if wanted == "tangent":
                    found[index] = family_tables.tangent(tuple(point))
                elif family_tables.holds(point):
                    found[index] = family_tables.at(point[None], wanted == "slopes")[0]
            except InputError:
                continue
        return found.reshape(*given.shape[:-1], *shape)

    if library(values) is np:
        return tables(values)
    return on_host(tables, shape, values, batching="expand_dims")
