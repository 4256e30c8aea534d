"""Sums over every harmonic of products of two sets of currents, with the layers left out.

A harmonic contributes z_TE J*·J + (z_TM - z_TE) |k·J|² / k², with k = G + κ. The two kernels are
interpolated between nodes and fitted in κ. The factor |k·J|² stays exact: any error there would give
charge to closed loops of current, and swamp them at low frequency.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmeta.galerkin.assembly.matrix import monomial_powers
from jaxmeta.galerkin.currents.basis import DIVERGENCE, X, Y
from jaxmeta.galerkin.fill.unknowns import Currents, Unknowns, over_j, tail_between
from jaxmeta.galerkin.plan import Plan
from jaxmeta.numerics.devices import heavy_product
from jaxmeta.numerics.threads import computed_once

_FINEST_MIXED = 2e4  # Between metal and an aperture the kernel does not fall, so it is cut off.
_NEGLIGIBLE_TERM = 2e-4  # Of the fit in κ, relative to the kernel.

# Each product in J*·J and in |k·J|²: its monomial in κ, its two factors, and its sign.
_OF_CURRENT = [((0, 0), X, X, 1), ((0, 0), Y, Y, 1)]
_OF_CHARGE = [
    ((0, 0), DIVERGENCE, DIVERGENCE, 1),
    ((1, 0), X, DIVERGENCE, 1),
    ((1, 0), DIVERGENCE, X, -1),
    ((0, 1), Y, DIVERGENCE, 1),
    ((0, 1), DIVERGENCE, Y, -1),
    ((2, 0), X, X, 1),
    ((0, 2), Y, Y, 1),
    ((1, 1), X, Y, 1),
    ((1, 1), Y, X, 1),
]

NodeMatrices = Float[np.ndarray, "monomial polarization node p q"]


class _Product(NamedTuple):
    is_charge: int
    first: int  # X, Y or DIVERGENCE.
    second: int
    sign: int
    power: int  # Of the kernel.
    term: tuple[int, int]  # Of the kernel's fit in κ.


class PairSums:
    def __init__(self, first: Unknowns, second: Unknowns, within_range: bool, plan: Plan) -> None:
        self.first, self.plan, self.mirrors = first, plan, plan.mirrors
        self.mixed = first.role.magnetic != second.role.magnetic
        # For magnetic currents the two polarizations trade places.
        self.dual = first.role.magnetic and not self.mixed
        # The powers of k that the kernels of the current and of the charge follow at large k.
        self.powers = (0, 2) if self.mixed else (1, 1)
        self.tail = None
        if within_range and self.plan.box is None:
            self.tail = tail_between(first.basis, second.basis, self.plan.tail_start)
            self.tested = {own: first.tested(self.mixed, own) for own in (False, True)}

    def weights(self, power: int, degree: int) -> Float[np.ndarray, "monomial harmonic node"]:
        """Each node's kernel at the listed harmonics, less what the tail supplies there."""
        weights = _fit_in_shift(self.plan, power, degree).copy()
        if self.tail is not None:
            weights[0] -= _tail_fit(self.tail.kernels, self.plan, power)[1]
        return weights

    def potentials(
        self, power: int, sources: np.ndarray, is_symmetric: bool
    ) -> Float[np.ndarray, "node tested column"]:
        assert self.tail is not None
        mixes = _tail_fit(self.tail.kernels, self.plan, power)[0]
        return self.tail.potentials(mixes, sources, self.tested[is_symmetric][0])

    @computed_once
    def whole_tests(self) -> list[Any]:
        """From the potentials on the elements to the first's unknowns. Only head-on light is symmetric."""
        tested, copies = self.tested[not self.plan.oblique]
        elements = self.first.whole.elements(self.mixed)
        return [(sparse.diags_array(1.0 * copies) @ part[tested]).T for part in elements]

    def table(self, first: Currents, second: Currents, degree: int) -> NodeMatrices:
        """With the rings of near harmonics before the nodes, at normal incidence."""
        plan, degree = self.plan, degree * self.plan.oblique
        powers = monomial_powers(degree + 2 * plan.oblique)
        table = np.zeros((len(powers), 2, plan.node_count, first.size, second.size))
        weights = {power: self.weights(power, degree) for power in set(self.powers)}
        counts = plan.counts(by_mirrors=True)
        tests = [
            (signs, own, _Factor(self, first[own], counts)) for signs, own in _by_symmetry(first)
        ]
        for source_signs, columns in _by_symmetry(second):
            source = _Factor(self, second[columns], counts)
            for signs, rows, test in tests:
                # Under each mirror, a monomial must change sign as the two currents together do.
                wanted = [
                    index
                    for index, power in enumerate(powers)
                    if all(
                        (-1) ** power[axis] == a * b
                        for axis, a, b in zip(self.mirrors, signs, source_signs, strict=True)
                    )
                ]
                for index in wanted:
                    block = self._coefficient(powers[index], degree, weights, test, source)
                    table[index][..., rows[:, None], columns] = block
        return (
            table
            if plan.oblique
            else np.concatenate([ring_matrices(first, second)[None], table], axis=2)
        )

    def _coefficient(
        self,
        monomial: tuple[int, int],
        degree: int,
        weights: dict[int, np.ndarray],
        test: "_Factor",
        source: "_Factor",
    ) -> Float[np.ndarray, "polarization node p q"]:
        totals = np.zeros((2, self.plan.node_count, test.size, source.size))
        for is_charge, u, v, sign, power, term in self._products(monomial, degree):
            own = weights[power][monomial_powers(degree).index(term)]
            found = test.against(u, *source.weighted(v, own, power, term))
            if self.tail is not None and not any(term):
                found = found + test.through_tail(u, source.potentials(v, power))
            totals[is_charge] += sign * found
        current, charge = totals[0] * self._nodes, totals[1] / self._nodes
        both = np.stack([current - charge, charge])
        return both[::-1] if self.dual else both

    def pullback(
        self, first: Currents, second: Currents, degree: int, cotangent: NodeMatrices
    ) -> tuple[list[np.ndarray], Float[np.ndarray, "kernel 3 p 3 q"] | None]:
        """The slope of `cotangent · table`, less its rings, by each side's rows and by the tail's sums."""
        degree, counts = degree * self.plan.oblique, self.plan.counts(by_mirrors=False)
        sides = _Factor(self, first, counts), _Factor(self, second, counts)
        weights = {power: self.weights(power, degree) for power in set(self.powers)}
        by_rows = [np.zeros((3, *side.rows[0].shape)) for side in sides]
        by_node = {
            p: np.zeros((self.plan.node_count, 3, first.size, 3, second.size)) for p in weights
        }
        powers = monomial_powers(degree + 2 * self.plan.oblique)
        for monomial, both in zip(powers, cotangent, strict=True):
            across, along = both[::-1] if self.dual else both
            totals = across * self._nodes, (along - across) / self._nodes
            for is_charge, u, v, sign, power, term in self._products(monomial, degree):
                own = weights[power][monomial_powers(degree).index(term)]
                given = sign * totals[is_charge]
                for found, index, other, other_index, matrices in (
                    (by_rows[0], u, sides[1], v, given.mT),
                    (by_rows[1], v, sides[0], u, given * (-1) ** sum(term)),
                ):
                    chosen, weighted = other.weighted(other_index, own, power, term)
                    found[index, chosen] += np.tensordot(weighted, matrices, 2)
                if not any(term):
                    by_node[power][:, u, :, v] += given
        if self.tail is None:
            return by_rows, None
        mixes = {power: _tail_fit(self.tail.kernels, self.plan, power)[0] for power in weights}
        return by_rows, np.sum([np.tensordot(mixes[p], by_node[p], 1) for p in weights], axis=0)

    @property
    def _nodes(self) -> Any:
        return 1 if self.mixed else self.plan.nodes[:, None, None]

    def _products(self, monomial: tuple[int, int], degree: int) -> Iterator[_Product]:
        """Those in one monomial of κ. k·J = j div J + κ·J, odd monomials are stored over j, and j² = -1."""
        for is_charge, products in enumerate((_OF_CURRENT, _OF_CHARGE)):
            for (i, j), u, v, sign in products:
                if (term := (monomial[0] - i, monomial[1] - j)) in monomial_powers(degree):
                    flip = -1 if sum(term) % 2 and (i + j) % 2 else 1
                    yield _Product(is_charge, u, v, sign * flip, self.powers[is_charge], term)


class _Factor:
    """Currents of one symmetry, as one of the two factors in a sum."""

    def __init__(self, sums: PairSums, currents: Currents, counts: np.ndarray) -> None:
        """`counts` are how many harmonics each listed one stands for."""
        self.sums, self.size = sums, currents.size
        self.harmonics = np.flatnonzero(counts)
        self.counts, self.rows = counts[self.harmonics], currents.rows(sums.mixed, self.harmonics)
        self.elements = currents.elements(sums.mixed) if sums.tail else []
        self._weighted: dict[tuple, tuple[slice, np.ndarray]] = {}
        self._potentials: dict[tuple, np.ndarray] = {}

    def weighted(
        self, v: int, weights: np.ndarray, power: int, term: tuple[int, int]
    ) -> tuple[slice, Float[np.ndarray, "harmonic real_or_imaginary node p"]]:
        """The harmonics that matter, and the weighted spectrum there."""
        if (key := (v, power, term)) not in self._weighted:
            plan, degree = self.sums.plan, sum(term)
            # The higher terms in κ matter to the lower harmonics alone.
            last = 0.7 * plan.largest_shift / _NEGLIGIBLE_TERM ** (1 / degree) if degree else np.inf
            ends = [plan.near.stop if degree else 0, int(np.searchsorted(plan.wavenumbers, last))]
            chosen = slice(*np.searchsorted(self.harmonics, ends))
            counted = weights[self.harmonics] * self.counts[:, None]
            values = over_j(self.rows[v][chosen]) if degree % 2 else self.rows[v][chosen]
            self._weighted[key] = chosen, counted[chosen, None, :, None] * values[:, :, None]
        return self._weighted[key]

    def potentials(self, v: int, power: int) -> Float[np.ndarray, "node tested p"]:
        if (v, power) not in self._potentials:
            self._potentials[v, power] = self.sums.potentials(power, self.elements[v], True)
        return self._potentials[v, power]

    def against(self, u: int, chosen: slice, weighted: np.ndarray) -> Float[np.ndarray, "node p q"]:
        """Σ weight conj(u_p) v_q, and over j if the weight is odd in k."""
        count, _, nodes, columns = weighted.shape
        found = heavy_product(
            self.rows[u][chosen].reshape(2 * count, self.size).T,
            weighted.reshape(2 * count, nodes * columns),
        )
        return found.reshape(self.size, nodes, columns).swapaxes(0, 1)

    def through_tail(self, u: int, potentials: np.ndarray) -> Float[np.ndarray, "node p q"]:
        tested, copies = self.sums.tested[True]
        tests = self.elements[u][tested] * copies[:, None]
        used = np.flatnonzero(tests.any(axis=1))
        extent = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        return heavy_product(tests[extent].T, potentials[:, extent])


def _by_symmetry(currents: Currents) -> list[tuple[np.ndarray, np.ndarray]]:
    kinds, kind = np.unique(currents.signs, axis=0, return_inverse=True)
    return [(signs, np.flatnonzero(kind == index)) for index, signs in enumerate(kinds)]


def ring_matrices(first: Currents, second: Currents) -> Float[np.ndarray, "polarization ring p q"]:
    """The paper's amplitudes A_h, for pairs of currents."""
    plan = first.unknowns.plan
    radii, ring = plan.rings
    x, y = (plan.wavevectors[plan.near] / plan.wavenumbers[plan.near, None]).T[..., None]
    a, b = (
        np.stack([x * fy - y * fx, x * fx + y * fy])
        for fx, fy in (c.field(plan.near) for c in (first, second))
    )
    matrices = np.empty((2, len(radii), first.size, second.size))
    for index in range(len(radii)):
        matrices[:, index] = 2 * (a[:, ring == index].conj().mT @ b[:, ring == index]).real
    return matrices


def _kernel(plan: Plan, power: int, wavenumber: np.ndarray) -> np.ndarray:
    """Each node's share of a kernel that goes as this inverse power."""
    k = np.maximum(wavenumber, plan.far_start / 2)[..., None]
    return (
        plan.cardinal(wavenumber) / k**power / (1 if power == 1 else 1 + (k / _FINEST_MIXED) ** 4)
    )


@lru_cache(maxsize=32)
def _tail_fit(kernels: Callable, plan: Plan, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's kernel as a mix of short-range ones, and that mix at the listed harmonics."""
    samples = plan.tail_start * np.geomspace(0.98, 1e6 if power == 1 else 300, 500)
    # A harmonic's share of the sum falls with k.
    importance = samples[:, None] ** (power - 0.4)
    fit = np.linalg.pinv(importance * kernels(plan.tail_start, samples), 1e-9)
    mixes = fit @ (importance * _kernel(plan, power, samples))
    return mixes, kernels(plan.tail_start, plan.wavenumbers) @ mixes


@lru_cache(maxsize=32)
def _fit_in_shift(
    plan: Plan, power: int, degree: int
) -> Float[np.ndarray, "monomial harmonic node"]:
    """The kernel at |G + κ| as a polynomial in κ, and zero for near G."""
    shifts = np.zeros((1, 2))
    if degree:
        # Most uses are far inside the largest shift, so the samples crowd towards zero.
        radii = plan.largest_shift * np.array([0.05, 0.2, 0.4, 0.65, 0.9])
        ring = (radii[:, None] * np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
        shifts = np.column_stack([ring.real, ring.imag])
    design = np.column_stack(
        [shifts[:, 0] ** i * shifts[:, 1] ** j for i, j in monomial_powers(degree)]
    )
    emphasis = 1 / (np.linalg.norm(shifts, axis=1) + 0.5)
    fit = np.linalg.pinv(emphasis[:, None] * design) * emphasis
    weights = np.zeros((len(fit), len(plan.wavevectors), plan.node_count))
    far = slice(plan.near.stop, None)
    values = _kernel(plan, power, np.linalg.norm(plan.wavevectors[far] + shifts[:, None], axis=-1))
    weights[:, far] = np.tensordot(fit, values, 1)
    return weights
