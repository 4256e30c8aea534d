"""Which of a reduced basis's currents hold charge, so that counting modes finds no false one.

A current is exp(-jκ·r) times a combination of the basis, and its charge is div J - jκ·J. A loop cannot
cancel the second term exactly, and would resonate with what is left. As in a mixed finite element, only the
part of a charge that the charged currents can hold is therefore counted.

Those are the vectors of the charged subspace, the vias' modes that leave charge along their length, and
whatever brings a net charge to a piece of the pattern: a via that lands on it, or a loop through its
neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import linalg, sparse

from jaxmeta.galerkin.discretize.chebyshev import ChebyshevBasis
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.unknowns import Unknowns
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.model.vias import uniform_currents
from jaxmeta.galerkin.reduce.greedy import ReducedBasis
from jaxmeta.layers.kernels import Environment
from jaxmeta.structure.meshing import periodic

_LOOPS = 1  # Their place among a thin sheet's subspaces.
_NEGLIGIBLE = 1e-7


class Pieces(NamedTuple):
    """The connected parts of one sheet's pattern."""

    owners: Int[np.ndarray, " cell"]
    centres: Float[
        np.ndarray, "cell 2"
    ]  # Moved by whole periods, so that each piece hangs together.
    along: Float[
        np.ndarray, "piece 2 2"
    ]  # Projects on the directions in which it runs from cell to cell.


class Charges:
    def __init__(
        self,
        model: ReducedModel,
        unknowns: Sequence[Unknowns],
        bases: Sequence[ReducedBasis],
        environment: Environment,
    ) -> None:
        is_loop = np.concatenate([basis.owners == _LOOPS for basis in bases])
        uniform, ends = (
            uniform_currents(model, environment) if model.vias else (np.zeros((0, 0)), [])
        )
        self.always = linalg.block_diag(
            np.eye(len(is_loop))[:, ~is_loop], linalg.null_space(uniform.T)
        )

        # The net charge of each piece is -jκ · flows for loops, and a sum of exp(-jκ·r) for vias.
        pieces = [pieces_of(of_set.basis) for of_set in unknowns]
        first = np.cumsum([0, *(len(piece.along) for piece in pieces)])
        flows = np.array(list(map(linalg.block_diag, *map(_flows, unknowns, bases, pieces))))
        self.flows = np.pad(flows, ((0, 0), (0, 0), (0, len(uniform))))
        self.landings = []
        for current, (via, faces) in zip(uniform.T, ends, strict=False):
            place = np.array([environment.vias[via].x[0], environment.vias[via].y[0]])
            for face, sign in zip(faces, (-1, 1), strict=True):
                if face < len(pieces) and not model.apertures[face]:
                    offsets = periodic.cell_offset(
                        pieces[face].centres - place, unknowns[face].harmonics.lattice
                    )
                    cell = np.linalg.norm(pieces[face].centres - offsets - place, axis=1).argmin()
                    piece, row = (
                        first[face] + pieces[face].owners[cell],
                        np.pad(current, (len(is_loop), 0)),
                    )
                    self.landings.append((piece, place + offsets[cell], sign * row))

    def at(self, transverse: Float[np.ndarray, " 2"]) -> Complex[np.ndarray, "p charged"]:
        """Columns that span the charged currents. Some may be zero."""
        net = np.tensordot(-1j * transverse, self.flows, 1)
        for piece, place, row in self.landings:
            net[piece] += np.exp(-1j * transverse @ place) * row
        _, strengths, directions = np.linalg.svd(net, full_matrices=False)
        return np.hstack([self.always, directions.conj().T * (strengths > _NEGLIGIBLE)])


def pieces_of(basis: object) -> Pieces:
    if isinstance(basis, ChebyshevBasis):
        return Pieces(
            np.zeros(1, int), np.array([[side.centre for side in basis.sides]]), np.zeros((1, 2, 2))
        )
    assert isinstance(basis, RWGBasis)
    sides = sparse.csc_array(basis.outflow).indices.reshape(-1, 2)
    middles, links = periodic.sides(basis.triangles).mean(axis=1), sides // 3
    jumps = (
        middles[sides[:, 0]] - middles[sides[:, 1]]
    )  # What takes the second triangle to the first.
    owners, shifts = (
        periodic.components(links, len(basis.triangles)),
        np.zeros((len(basis.triangles), 2)),
    )
    known = {
        (a, b): jump
        for (a, b), jump in zip(links.tolist(), jumps, strict=True)
        if jump @ jump > 1e-6
    }
    graph = sparse.coo_array(
        (np.ones(len(links)), tuple(links.T)), shape=(len(owners),) * 2
    ).tocsr()
    for root in np.unique(owners, return_index=True)[1]:
        order, parents = sparse.csgraph.breadth_first_order(graph, root, directed=False)
        for child, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            shifts[child] = (
                shifts[parent] + known.get((parent, child), 0) - known.get((child, parent), 0)
            )
    # A link that the spanning tree cannot close goes once round the lattice.
    windings = (shifts[links[:, 0]] + jumps - shifts[links[:, 1]]).round(6)
    spans = (
        linalg.orth(windings[owners[links[:, 0]] == piece].T, 1e-4)
        for piece in range(owners.max() + 1)
    )
    return Pieces(
        owners, basis.triangles.mean(axis=1) + shifts, np.array([span @ span.T for span in spans])
    )


def _flows(
    unknowns: Unknowns, reduced: ReducedBasis, pieces: Pieces
) -> Float[np.ndarray, "2 piece p"]:
    """∫ J dS of each loop over each piece. Only one that runs from cell to cell has any."""
    basis = unknowns.basis
    if not isinstance(basis, RWGBasis):
        return np.zeros((2, 1, len(reduced.owners)))
    loops = unknowns.embedding @ (reduced.vectors * (reduced.owners == _LOOPS))
    over_pieces = sparse.csr_array((basis.areas, (pieces.owners, np.arange(len(basis.areas)))))
    flows = np.array([over_pieces @ (basis.on_triangles[axis] @ loops) for axis in (0, 1)])
    return np.einsum("nab,bnp->anp", pieces.along, flows)
