"""The sum over all harmonics between two sets of unknowns, with the layers left out.

For node j and two components u and v of the currents, the table is

    Σ_G u_j(G) (|G_j| / |G|)ᵖ conj(ũ(G)) ṽ(G),

taken harmonic by harmonic along the list, and through the tail beyond it.
"""

import math
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxmeta.galerkin.fill.interpolation import Interpolation, powers_between
from jaxmeta.galerkin.fill.short_range import AcrossGap, Quadrature
from jaxmeta.galerkin.fill.tail import Outer, Tail, tail_between, tail_fit
from jaxmeta.galerkin.fill.unknowns import Component, Currents, Unknowns, over_j
from jaxmeta.galerkin.model.matrix import by_monomial
from jaxmeta.galerkin.problem import Problem
from jaxmeta.numerics.arrays import real_map


class NodeWeights(NamedTuple):
    """Each node's share of a kernel."""

    listed: Float[np.ndarray, "sign harmonic node"]  # Less what the tail's mix adds there.
    mixes: Float[np.ndarray, "kernel node"]  # Of the tail's kernels.


class Coupling:
    def __init__(
        self,
        problem: Problem,
        interpolation: Interpolation,
        test: Unknowns,
        source: Unknowns,
        sheets: tuple[int, int],
    ) -> None:
        self.test, self.source, self.harmonics = test, source, test.harmonics
        self.is_mixed = test.kind.magnetic != source.kind.magnetic
        self.powers, self.directions = powers_between(test.kind, source.kind), problem.directions
        reach, scope = problem.coupling_range(*sheets), problem.scope
        self.gap = problem.gap(*sheets)
        last = max(
            math.hypot(reach, scope.wavenumber) + scope.transverse, 1.01 * problem.near_limit
        )
        self.has_tail = reach > self.harmonics.tail_start and not self.harmonics.box
        self.count = self.harmonics.count_below(math.inf if self.has_tail else last)

        # The charge is L_0 + j Σ κ_d L_d, for the divergence L_0 and each L_d = -d·J.
        x, y = self.directions[0] if problem.is_oblique else (1.0, 0.0)
        self.frame = self.directions if len(self.directions) == 2 else np.array([[x, y], [-y, x]])
        self.tests, self.sources = (
            [Component(unknowns, along, self.is_mixed) for along in (None, *-self.frame)]
            for unknowns in (test, source)
        )
        components = product(range(len(self.tests)), repeat=2) if self.has_tail else ()
        self.tails = {(u, v): self._tail(u, v) for u, v in components}
        self.weights = {power: self._weights(interpolation, power) for power in self.powers}

    def table(self, rows: Currents, columns: Currents) -> Inexact[np.ndarray, "term p q"]:
        """The terms are the nodes of g_J, those of g_ρ, and those of g_ρ times each monomial in κ."""
        tests = [component.spectrum(rows, self.count) for component in self.tests]

        @cache
        def weighted(power: int, v: int) -> list[np.ndarray]:
            spectrum, listed = (
                self.sources[v].spectrum(columns, self.count),
                self.weights[power].listed,
            )
            # G and -G add up to a real part with their even weight, and an imaginary one with the odd.
            parts = [(listed[0] + listed[-1], spectrum), (listed[0] - listed[-1], over_j(spectrum))]
            return [
                weight[:, None, :, None] * spectrum[:, :, None]
                for weight, spectrum in parts[: len(listed)]
            ]

        @cache
        def potentials(power: int, u: int, v: int) -> np.ndarray:
            return self._potentials(self.weights[power].mixes, u, v, columns.vectors)

        @cache
        def sums(power: int, u: int, v: int) -> np.ndarray:
            even, *odd = (
                np.tensordot(tests[u], sources, ((0, 1), (0, 1))) for sources in weighted(power, v)
            )
            total = even.swapaxes(0, 1)
            if self.has_tail:
                tested = self.tests[u].in_space.tests @ rows.vectors
                total = total + tested.T @ potentials(power, self._first_alike(u), v)
            return total + 1j * odd[0].swapaxes(0, 1) if odd else total

        def between_charges(u: int, v: int) -> np.ndarray:
            is_mirrored = u > v and rows is columns and self.test is self.source
            return sums(of_charge, v, u).conj().mT if is_mirrored else sums(of_charge, u, v)

        of_current, of_charge = self.powers
        charges = by_monomial(between_charges, len(self.directions))
        return np.concatenate([sums(of_current, 1, 1) + sums(of_current, 2, 2), *charges])

    def through_tail(
        self,
        currents: Complex[np.ndarray, "coordinate point"],
        kernels: tuple[np.ndarray, np.ndarray],
        transverse: Float[np.ndarray, "2 point"],
    ) -> Complex[np.ndarray, "coordinate point"]:
        """The tail's part of Z x, for g_J and g_ρ as (node, point)."""
        shares = [1 + 0 * transverse[0], *(1j * self.directions @ transverse)]  # In the charge.
        of_current, of_charge = (
            self.weights[power].mixes @ kernel
            for power, kernel in zip(self.powers, kernels, strict=True)
        )

        @cache
        def potentials(u: int, v: int) -> np.ndarray:
            each = np.eye(len(of_charge))
            return real_map(lambda columns: self._potentials(each, u, v, columns), currents)

        total: Any = 0
        for u, test in enumerate(self.tests):
            mixes = {
                v: np.conj(shares[u]) * by * of_charge
                for v, by in enumerate(shares)
                if u < len(shares)
            }
            if u:
                mixes[u] = mixes.get(u, 0) + of_current
            field: Any = sum(
                np.einsum("ktn,kn->tn", potentials(self._first_alike(u), v), mix)
                for v, mix in mixes.items()
            )
            total = total + real_map(test.in_space.tests.T.dot, field)
        return np.asarray(total)

    def _first_alike(self, u: int) -> int:
        """The first component that is tested on the same elements, and so needs the same potentials."""
        component = self.tests[u]
        return next(
            index
            for index, other in enumerate(self.tests)
            if other.is_curl == component.is_curl
            and np.array_equal(other.in_space.tested, component.in_space.tested)
        )

    def _tail(self, u: int, v: int) -> Tail:
        def outer(component: Component) -> Outer:
            """An aperture's curl, along its sides, all but cancels its field's term at low frequency.

            Both must therefore integrate the very same potential, that of the metal, over the aperture.
            """
            if not (self.is_mixed and component.unknowns.kind.magnetic):
                return None
            return Quadrature.on_sides if component.is_curl else AcrossGap(self.gap)

        bases, start = (self.test.basis, self.source.basis), self.harmonics.tail_start
        return tail_between(*bases, start, outer(self.tests[u]), outer(self.sources[v]))

    def _potentials(self, mixes: np.ndarray, u: int, v: int, vectors: np.ndarray) -> np.ndarray:
        sources = self.sources[v].in_space.elements @ vectors
        return self.tails[u, v].potentials(mixes, sources, self.tests[u].in_space.tested)

    def _weights(self, interpolation: Interpolation, power: int) -> NodeWeights:
        at_nodes, harmonics = np.hypot(*interpolation.nodes.T) ** power, self.harmonics
        radii = np.maximum(harmonics.wavenumbers[: self.count, None], 1e-9)
        listed, mixes = interpolation.listed[:, : self.count] * at_nodes / radii**power, np.empty(0)
        if self.has_tail:
            fit, on_list = tail_fit(self.tails[1, 1].kernels, harmonics, power)
            mixes = fit @ interpolation.tail * at_nodes
            listed = listed - on_list @ mixes
        return NodeWeights(listed * harmonics.pairs[: self.count, None], mixes)
