"""Tables as a piecewise polynomial in a few dimensions, held wholly in arrays."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmeta.galerkin.model.padding import Sizes, resized
from jaxmeta.galerkin.model.tables import ReducedModel, SymmetryBlock
from jaxmeta.numerics.arrays import Array, join, library, with_fields
from jaxmeta.numerics.polynomials import monomials, powers_up_to

Blocks = tuple[SymmetryBlock, ...]

_SLACK = 1.05  # Of a box's half-width.
_EVERYWHERE = 100.0  # In metres or radians.


class Pieces(eqx.Module):
    """Lagrange's form: the tables at a point are a weighted sum of those at its own box's nodes."""

    middles: Float[Array, "piece dimension"]
    halves: Float[Array, "piece dimension"]
    cardinal: Float[Array, "piece term node"]  # Each node's weight, as a polynomial on the box.
    at_nodes: ReducedModel  # Whose blocks have the node as a first axis.

    @staticmethod
    def through(
        middle: np.ndarray, half: np.ndarray, nodes: np.ndarray, at_nodes: ReducedModel
    ) -> "Pieces":
        """One piece. Its nodes lie from -1 to 1, and are as many as the terms of some degree."""
        cardinal = np.linalg.inv(monomials(nodes, powers_up_to(len(middle), len(nodes))))
        return Pieces(middle[None], half[None], cardinal[None], at_nodes)

    @staticmethod
    def linear(point: np.ndarray, tangent: ReducedModel) -> "Pieces":
        """From the tables at a point and their derivatives. It holds everywhere."""
        reach = np.full(len(point), _EVERYWHERE)
        return Pieces(point[None], reach[None], np.diag(np.append(1, reach))[None], tangent)

    @staticmethod
    def joined(pieces: Sequence["Pieces"], sizes: Sizes) -> "Pieces":
        """Of single pieces, with their tables at one size."""
        terms = max(piece.cardinal.shape[1] for piece in pieces)
        padded = (
            np.pad(piece.cardinal[0], ((0, terms - piece.cardinal.shape[1]), (0, 0)))
            for piece in pieces
        )
        blocks = (resized(piece.at_nodes.blocks, sizes) for piece in pieces)
        return Pieces(
            np.concatenate([piece.middles for piece in pieces]),
            np.concatenate([piece.halves for piece in pieces]),
            linalg.block_diag(*padded).reshape(len(pieces), terms, -1),
            with_fields(
                pieces[0].at_nodes, blocks=jax.tree.map(lambda *each: np.concatenate(each), *blocks)
            ),
        )

    def holds(self, values: Float[Array, "*outline dimension"]) -> Array:
        return abs(self._places(values)).max(axis=-1).min(axis=-1) <= _SLACK

    def at(self, values: Float[Array, " dimension"]) -> ReducedModel:
        """From the nearest box, or NaN outside them all."""
        xp, places = library(self, values), self._places(values)
        is_nearest = abs(places).max(axis=1).argmin() == np.arange(len(places))
        terms = (
            monomials(places, powers_up_to(len(values), self.cardinal.shape[1]))
            * is_nearest[:, None]
        )
        weights = xp.tensordot(terms, self.cardinal, 2) * xp.where(self.holds(values), 1, np.nan)
        return with_fields(self.at_nodes, blocks=mixed(weights, self.at_nodes.blocks))

    def with_derivatives(self, point: np.ndarray) -> Blocks:
        """Of one piece: the tables and then their derivative by each dimension, along a first axis."""
        (place,), powers = self._places(point), powers_up_to(len(point), self.cardinal.shape[1])
        derivatives = [
            monomials(place, np.maximum(powers - unit, 0)) * (powers @ unit) / half
            for unit, half in zip(np.eye(len(point), dtype=int), self.halves[0], strict=True)
        ]
        return mixed(
            np.array([monomials(place, powers), *derivatives]) @ self.cardinal[0],
            self.at_nodes.blocks,
        )

    def _places(self, values: Array) -> Float[Array, "*outline piece dimension"]:
        return (values[..., None, :] - self.middles) / self.halves


def stacked(tables: Sequence[Blocks]) -> Blocks:
    return jax.tree.map(lambda *each: np.stack(each), *tables)


def mixed(weights: Array, tables: Blocks) -> Blocks:
    """Σ weight × table, over the weights' last axis and the tables' first."""
    xp = library(weights, tables)

    def mix(table: Array) -> Array:
        if not np.iscomplexobj(table):
            return xp.tensordot(weights, table, 1)
        if xp is np:
            return np.tensordot(weights, np.ascontiguousarray(table).view(float), 1).view(complex)
        return join(mix(table.real), mix(table.imag))

    return jax.tree.map(mix, tables)
