"""The slope of a weighted sum of the tables by any number of dimensions, for the cost of about two fills.

The sums over far harmonics and the tail are run backwards, once. What is left to work out for each
moved mesh is small: its near harmonics, its local terms, and where its nodes are.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import numpy as np

from jaxmeta.galerkin.assembly.matrix import Block
from jaxmeta.galerkin.currents.slopes import spectrum_probe, tail_probe
from jaxmeta.galerkin.fill import tables
from jaxmeta.galerkin.fill.sums import PairSums, ring_matrices
from jaxmeta.galerkin.fill.unknowns import Currents, over_j, tail_between
from jaxmeta.galerkin.reduced.prepare import Reduced
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import with_fields


def has_adjoint(request: Request) -> bool:
    """Rectangles fill too quickly to need one, and the tail between metal and an aperture has none."""
    is_mixed = len({pattern.magnetic for pattern in request.patterns}) > 1
    return not (request.form.rectangles or request.patterns[0].single or is_mixed or request.posts)


class Probe:
    """A quick function of moved bases, with the same slope as `cotangent · tables` has at these."""

    def __init__(
        self,
        request: Request,
        bases: Sequence[Any],
        reduced: Sequence[Sequence[Reduced]],
        cotangent: Sequence[Block],
    ) -> None:
        self.blocks = [
            _BlockProbe(request, bases, *own) for own in zip(reduced, cotangent, strict=True)
        ]
        factors = defaultdict(list)
        for block in self.blocks:
            for first, second, *pair in block.factors:
                factors[first, second].append(pair)
        self.tails = {}
        for (a, b), pairs in factors.items():
            tail: Any = tail_between(bases[a], bases[b], request.plan.tail_start)
            tests, sources = (np.concatenate(own, axis=-1) for own in zip(*pairs, strict=True))
            self.tails[a, b] = tail_probe(tail, tests, sources)

    def __call__(self, request: Request, bases: Sequence[Any]) -> float:
        return sum(block(request, bases) for block in self.blocks) + sum(
            probe(bases[a], bases[b]) for (a, b), probe in self.tails.items()
        )


class _BlockProbe:
    def __init__(
        self, request: Request, bases: Sequence[Any], kept: Sequence[Reduced], cotangent: Block
    ) -> None:
        self.kept, plan = kept, request.plan
        sheets = tables.sheets_of(request, bases, cotangent.axes)
        unknowns, parts = [one for sheet in sheets for one in sheet], tables.parts_of(sheets)
        currents = [one.combined(own.vectors) for one, own in zip(unknowns, kept, strict=True)]
        elements = [np.hstack(own.elements(False)) for own in currents]
        by_rows = [np.zeros((3, *own.spectrum.shape[1:])) for own in currents]
        self.by_elements = [np.zeros_like(own) for own in elements]
        self.factors: list[tuple] = []  # Two sheets, and what the tail between them is tested with.

        pairs = combinations_with_replacement(range(len(parts)), 2)
        for (a, b), table in zip(pairs, cotangent.matrices, strict=True):
            in_range = request.within_range(parts[a].sheet, parts[b].sheet)
            (left, right), mix = PairSums(unknowns[a], unknowns[b], in_range, plan).pullback(
                currents[a],
                currents[b],
                plan.accuracy.angle_degree,
                table[:, :, -plan.node_count :],
            )
            by_rows[a] += left
            by_rows[b] += right
            if mix is None:
                continue
            # The tail is the mean of its two ways.
            mix = mix.reshape(len(mix), elements[a].shape[1], -1) / 2
            for i, j, own in [(a, a, mix + mix.mT)] if a == b else [(a, b, mix), (b, a, mix.mT)]:
                first, second, sources = unknowns[i].basis, unknowns[j].basis, elements[j] @ own.mT
                self.factors.append((parts[i].sheet, parts[j].sheet, elements[i], sources))
                tail: Any = tail_between(first, second, plan.tail_start)
                for matrix, source, weights in zip(tail.one_way, sources, own, strict=True):
                    self.by_elements[i] += matrix @ source
                    self.by_elements[j] += matrix.T @ (elements[i] @ weights)

        self.near = slice(plan.near.stop)
        self.spectra = [self._spectrum_probe(*own) for own in zip(currents, by_rows, strict=True)]
        rings = tuple(table[:, :, : -plan.node_count] for table in cotangent.matrices)
        self.cotangent = with_fields(cotangent, matrices=rings)

    def __call__(self, request: Request, bases: Sequence[Any]) -> float:
        plan, axes = request.plan, self.cotangent.axes
        unknowns = [one for sheet in tables.sheets_of(request, bases, axes) for one in sheet]
        currents, local = [], []
        for one, own in zip(unknowns, self.kept, strict=True):
            currents.append(Currents.of(one, one.embedding @ own.vectors, own.signs, self.near))
            local.append(tables.local_table(one, own.vectors, own.vectors))
        rings = [
            np.empty(0) if plan.oblique else ring_matrices(*pair)
            for pair in combinations_with_replacement(currents, 2)
        ]
        block = tables.block_of(
            request, currents, rings, local, [own.potentials for own in self.kept], axes
        )
        total = sum(jax.tree.leaves(jax.tree.map(np.vdot, self.cotangent, block))).real
        for moved, probe, by_elements in zip(currents, self.spectra, self.by_elements, strict=True):
            total += probe(moved) + np.vdot(by_elements, np.hstack(moved.elements(False)))
        return float(total)

    def _spectrum_probe(self, currents: Currents, by_rows: np.ndarray) -> Callable[[Currents], Any]:
        basis: Any = currents.unknowns.basis
        plan, far = currents.unknowns.plan, slice(self.near.stop, None)
        by_spectrum = by_rows[:2] - plan.wavevectors.T[..., None, None] * over_j(by_rows[2])
        cotangent = by_spectrum[:, far, 0] + 1j * by_spectrum[:, far, 1]
        of_far = spectrum_probe(basis, plan.orders[far], currents.coefficients, cotangent)
        of_near = partial(np.vdot, by_spectrum[:, self.near])
        return lambda moved: of_near(moved.spectrum) + of_far(moved.unknowns.basis)  # type: ignore[arg-type]
