"""Sheets solved on their whole basis at the very points asked for, to hold a preparation against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmeta.galerkin import tables
from jaxmeta.galerkin.growth import Growth, Span
from jaxmeta.galerkin.matrix import Expansion, Setting
from jaxmeta.galerkin.prepare import Reduced
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.threads import in_parallel, one_blas_thread

_MOST_ROUNDS = 12
_COARSENING = 0.65


class Check:
    """Nothing is learned on other stacks or fitted in the angle, and fewer harmonics are interpolated."""

    @one_blas_thread()
    def __init__(self, request: Request, start: Sequence[Sequence[Reduced]] | None) -> None:
        self.request = request = replace(request, is_check=True, most_currents=None)
        self.growths = []
        for index, axes in enumerate(request.blocks):
            sheets = tables.sheets_of(request, request.bases(), axes)
            every = [unknowns for sheet in sheets for unknowns in sheet]
            known = [own.vectors for own in start[index]] if start else [None] * len(every)
            starts = dict(zip(every, known, strict=True))
            spans = dict(
                zip(starts, in_parallel(lambda own: Span(*own), starts.items()), strict=True)
            )
            self.growths.append(
                Growth(request, [[spans[one] for one in sheet] for sheet in sheets], axes)
            )

    @one_blas_thread()
    def expansion(self, setting: Setting) -> Expansion:
        """Grown until it is converged at these points."""
        tolerance = self.request.accuracy.tolerance / 2
        for growth in self.growths:
            for _ in range(_MOST_ROUNDS):
                if not np.max(growth.improve(setting, tolerance / 3), initial=0) > tolerance:
                    break
        found = [growth.expansion(with_guides=True) for growth in self.growths]
        return with_fields(found[0], blocks=tuple(one.blocks[0] for one in found))


def coarser(request: Request) -> Request:
    """With fewer functions in the basis, and its sum over harmonics handed to the tail sooner."""
    accuracy = request.accuracy
    accuracy = replace(
        accuracy,
        edge_order=accuracy.edge_order * _COARSENING,
        cells_per_period=accuracy.cells_per_period * _COARSENING,
        edge_layers=max(2, accuracy.edge_layers - 1),
    )
    posts = tuple(post._replace(cosines=post.cosines - 2) for post in request.posts)
    return replace(request, accuracy=accuracy, posts=posts, least_summed=0.8 * request.least_summed)
