"""One block's whole system, with the fundamental harmonic in it, for currents that are driven directly."""

from typing import NamedTuple

import numpy as np

from jaxmeta.galerkin.model.matrix import (
    Matrix,
    fundamental_dyads,
    fundamental_matrix,
    higher_harmonic_matrices,
)
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.model.vias import ViaTerms, bordered, via_terms
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import Array, library


class System(NamedTuple):
    matrix: Matrix  # With any vias' unknowns last.
    dyads: list[list[Array]]  # Of the fundamental.
    vias: ViaTerms | None


def system_of(model: ReducedModel, environment: Environment) -> System:
    (block,), (higher,) = model.blocks, higher_harmonic_matrices(model, environment)
    dyads, padding = fundamental_dyads(model, environment), library(block).diag(block.is_padding)
    matrix = higher + fundamental_matrix(block, dyads) + 1j * padding[..., None]
    if not model.vias:
        return System(matrix, dyads, None)
    terms = via_terms(model, environment, with_fundamental=True)
    return System(bordered(model, matrix, terms), dyads, terms)


def row_signs(model: ReducedModel, size: int) -> np.ndarray:
    """-1 for an aperture's rows, which the matrix holds negated."""
    signs = np.repeat(np.where(model.apertures, -1, 1), model.blocks[0].sizes)
    return np.pad(signs, (0, size - len(signs)), constant_values=1)
