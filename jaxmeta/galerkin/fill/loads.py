"""A lumped part as an impedance over its rectangle, with no resonance of its own.

A current there has three parts that share no energy: loops, a flow that leaves charge behind, and the flow
from terminal to terminal. A capacitive sheet would ring with the first, and an inductive one with the
second. So only the third sees the reactance itself; `model/local_weights.py` has the weights.
"""

from typing import Any

import numpy as np
import shapely
from scipy import linalg, sparse

from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.pattern import Pattern, tiled


def load_terms(pattern: Pattern, basis: RWGBasis) -> dict[str, list[Any]]:
    """Three for each load: ∫ J_p · J_q dS for all the current, for its through part, and for its loops."""
    terms = []
    for load in pattern.load_areas:
        shares = _shares(load, pattern, basis)
        terms += [basis.overlap(shares), *_parted(basis, shares * (shares > shares.max() / 2))]
    return {"loads": terms} if terms else {}


def _shares(load: shapely.Geometry, pattern: Pattern, basis: RWGBasis) -> np.ndarray:
    """How much of each triangle lies in the load."""
    centres = basis.triangles.mean(axis=1)
    cells = shapely.polygons(
        basis.triangles - periodic.cell_offset(centres, pattern.lattice)[:, None]
    )
    area, shares = tiled(load, pattern.lattice, 1e-9), np.zeros(len(cells))
    met = shapely.intersects(cells, area)
    # A mesh stands a little proud of its outline, and that rim belongs to the load too.
    inside, meshed = (
        shapely.area(shapely.intersection(cells[met], a)) for a in (area, pattern.region)
    )
    shares[met] = inside / np.maximum(meshed, 1e-30)
    shares *= ~basis.mesh.is_metal
    # The rim widens the path too, which must not lower the part's impedance.
    return shares * (shares @ basis.areas / load.area)


def _parted(basis: RWGBasis, shares: np.ndarray) -> list[sparse.csr_array]:
    """Helmholtz's decomposition, in coordinates where the overlap is the identity."""
    touches = abs(basis.outflow).T
    is_free = touches @ np.repeat(basis.mesh.is_metal, 3) == 0
    used = np.flatnonzero(is_free & (touches @ np.repeat(shares, 3) > 0))
    factor = linalg.cholesky(basis.overlap(shares)[used][:, used].toarray())
    divergence = basis.on_triangles[2][np.flatnonzero(shares)][:, used].toarray()
    circles = basis.loops()[used]
    loops, charge = (
        linalg.orth(overlap / np.linalg.norm(overlap, axis=0))
        for overlap in (
            factor @ circles[:, np.unique(circles.indices)].toarray(),
            linalg.solve_triangular(factor, divergence[divergence.any(axis=1)].T, trans="T"),
        )
    )
    through = linalg.null_space(np.hstack([loops, charge]).T)
    spread = sparse.eye_array(basis.size, format="csr")[used]
    return [
        spread.T @ sparse.csr_array(rows.T @ rows) @ spread
        for rows in (through.T @ factor, loops.T @ factor)
    ]
