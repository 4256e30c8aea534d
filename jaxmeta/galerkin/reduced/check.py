"""Sheets solved on their whole basis at the very points asked for, to hold a preparation against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Expansion, Setting
from jaxmeta.galerkin.fill import tables
from jaxmeta.galerkin.reduced.enrichment import Enrichment, ReducedBasis
from jaxmeta.galerkin.reduced.prepare import Reduced
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.threads import in_parallel, one_blas_thread

_MOST_ROUNDS = 12
_COARSENING = 0.65


class Check:
    """Nothing is learned on other stacks or fitted in the angle, and fewer harmonics are interpolated."""

    @one_blas_thread()
    def __init__(self, request: Request, start: Sequence[Sequence[Reduced]] | None) -> None:
        self.request = request = replace(request, purpose="checking", most_currents=None)
        self.enrichments = []
        for index, axes in enumerate(request.blocks):
            sheets = tables.sheets_of(request, request.bases(), axes)
            every = [unknowns for sheet in sheets for unknowns in sheet]
            known = [own.vectors for own in start[index]] if start else [None] * len(every)
            starts = dict(zip(every, known, strict=True))
            reduced_bases = dict(
                zip(
                    starts, in_parallel(lambda own: ReducedBasis(*own), starts.items()), strict=True
                )
            )
            self.enrichments.append(
                Enrichment(
                    request, [[reduced_bases[one] for one in sheet] for sheet in sheets], axes
                )
            )

    @one_blas_thread()
    def expansion(self, setting: Setting) -> Expansion:
        """Grown until it is converged at these points."""
        tolerance = self.request.accuracy.tolerance
        for enrichment in self.enrichments:
            for _ in range(_MOST_ROUNDS):
                if (
                    not np.max(enrichment.improve(setting, tolerance / 6), initial=0)
                    > 2 * tolerance
                ):
                    break
        found = [enrichment.expansion(with_hole_modes=True) for enrichment in self.enrichments]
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
