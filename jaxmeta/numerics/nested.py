"""Several sparse matrices of interactions in space, each of shorter range than the last.

Rows that lie close together meet nearly the same columns. So they are multiplied as small dense blocks,
at the speed of BLAS, which is over ten times that of a sparse product.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import sparse, spatial

from jaxmeta.numerics.devices import heavy_product, uses_device

_ROWS_TOGETHER = 48


class NestedMatrices:
    def __init__(
        self, matrices: Sequence[sparse.csr_array], places: Float[np.ndarray, "row 2"]
    ) -> None:
        self.size, self.blocks = len(places), []
        # An accelerator is quickest with one large product.
        halvings = 0 if uses_device() else int(np.log2(max(1, self.size / _ROWS_TOGETHER)))
        order = spatial.KDTree(places).indices
        matrices = [matrix[order] for matrix in matrices]
        for run in np.array_split(np.arange(self.size), 2**halvings):
            parts = [matrix[run[0] : run[-1] + 1] for matrix in matrices]
            depth = np.zeros(parts[0].shape[1], int)
            for index, part in enumerate(parts, start=1):
                depth[part.indices] = index
            columns = np.argsort(-depth, kind="stable")[: np.count_nonzero(depth)]
            widths = np.array([np.count_nonzero(depth > index) for index in range(len(parts))])
            # Those of about one width are stacked, since each call has a cost of its own.
            octaves = np.log2((widths[0] + 1) / (widths + 1)).astype(int)
            dense = [
                sparse.vstack([parts[i] for i in own], "csr")[
                    :, columns[: widths[own[0]]]
                ].toarray()
                for own in (np.flatnonzero(octaves == octave) for octave in np.unique(octaves))
            ]
            self.blocks.append((order[run], columns, dense))

    def mixed(
        self, mixes: Float[np.ndarray, "matrix mix"], sources: Float[np.ndarray, "column source"]
    ) -> Float[np.ndarray, "mix row source"]:
        """Σ_i mixes[i] · matrix_i @ sources."""
        found = np.empty((mixes.shape[1], self.size, sources.shape[1]))
        for rows, columns, dense in self.blocks:
            near = sources[columns]
            each = np.concatenate([heavy_product(block, near[: block.shape[1]]) for block in dense])
            together = heavy_product(mixes.T, each.reshape(len(mixes), -1))
            found[:, rows] = together.reshape(len(found), len(rows), -1)
        return found
