"""The affine operator of one symmetry block, which can be applied to currents or projected on them."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import call
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact

from jaxmeta._errors import InputError
from jaxmeta.galerkin.discretize.basis import Basis
from jaxmeta.galerkin.fill.coupling import Coupling
from jaxmeta.galerkin.fill.harmonics import Harmonics, harmonics_of, kept_orders, near_orders
from jaxmeta.galerkin.fill.holes import thick_kinds, thick_unknowns
from jaxmeta.galerkin.fill.interpolation import Interpolation
from jaxmeta.galerkin.fill.loads import load_terms
from jaxmeta.galerkin.fill.local_terms import LocalTerms
from jaxmeta.galerkin.fill.unknowns import BlockSymmetry, Currents, Region, Unknowns
from jaxmeta.galerkin.model import matrix
from jaxmeta.galerkin.model.local_weights import local_weights
from jaxmeta.galerkin.model.tables import (
    ReducedModel,
    SymmetryBlock,
    UnknownKind,
    UnknownSet,
    ViaBasis,
    pairs_among,
)
from jaxmeta.galerkin.problem import Axes, Problem
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import real_map
from jaxmeta.numerics.memo import remembered
from jaxmeta.numerics.threads import computed_once, in_parallel
from jaxmeta.structure.pattern import Pattern

MOST_BYTES = 8e9

Fields = Complex[np.ndarray, "2 sign harmonic point"]  # At the first few G, and at their opposites.


class Tables(NamedTuple):
    """Between two lists of currents."""

    pairs: dict[tuple[int, int], Inexact[np.ndarray, "term p q"]]
    local: list[Inexact[np.ndarray, "term p q"] | None]


class Operator:
    def __init__(
        self, problem: Problem, interpolation: Interpolation, bases: Sequence[Basis], axes: Axes
    ) -> None:
        self.problem, self.interpolation, self.axes = problem, interpolation, axes
        self.sets, self.harmonics = sets_of(problem), harmonics_of(problem)
        mirrors = problem.basis_mirrors
        symmetry = BlockSymmetry(
            mirrors, tuple(a for a in mirrors if a in problem.fixed_mirrors), axes
        )
        self.unknowns = [
            unknowns
            for pattern, basis in zip(problem.patterns, bases, strict=True)
            for unknowns in _unknowns_of(
                pattern, _kinds(problem, pattern), basis, self.harmonics, symmetry
            )
        ]
        self.couplings: dict[tuple[int, int], Coupling] = {}

    def fill(self) -> "Operator":
        """Itself, with the two costly integrals of the whole basis done side by side: tails and spectra."""
        tails = (partial(self.coupling, *pair) for pair in pairs_among(len(self.sets)))
        spectra = (partial(getattr, unknowns, "spectrum") for unknowns in self.unknowns)
        in_parallel(call, [*tails, *spectra])
        return self

    def coupling(self, test: int, source: int) -> Coupling:
        if (test, source) not in self.couplings:
            self.couplings[test, source] = self._coupling((test, source))
        return self.couplings[test, source]

    def projected(
        self,
        rows: Sequence[Currents],
        columns: Sequence[Currents],
        pairs: Sequence[tuple[int, int]],
    ) -> Tables:
        """Vᵀ M_j W for these pairs of sets."""

        def of_pair(pair: tuple[int, int]) -> np.ndarray:
            return self.coupling(*pair).table(rows[pair[0]], columns[pair[1]])

        def local(index: int) -> np.ndarray | None:
            sides = rows[index].vectors, columns[index].vectors, self.problem.directions
            tables = [terms.table(*sides) for terms in self.unknowns[index].local.values()]
            return np.concatenate(tables) if tables else None

        between = dict(zip(pairs, in_parallel(of_pair, pairs), strict=True))
        return Tables(between, in_parallel(local, range(len(self.sets))))

    def block(self, vectors: Sequence[np.ndarray], potentials: Sequence[Any]) -> SymmetryBlock:
        """The tables of these combinations of each set, filled from nothing."""
        currents = [u.currents(v, False) for u, v in zip(self.unknowns, vectors, strict=True)]
        tables = self.projected(currents, currents, pairs_among(len(self.sets)))
        return self.block_of(currents, tables, potentials)

    def block_of(
        self, currents: Sequence[Currents], tables: Tables, potentials: Sequence[Any] = ()
    ) -> SymmetryBlock:
        """Without `potentials`, thick holes are taken as at normal incidence."""
        spectra, hole_modes = [], []
        for index, (unknowns, reduced) in enumerate(zip(self.unknowns, currents, strict=True)):
            spectra.append(unknowns.as_field(self._kept_spectrum(index, reduced)))
            chosen = potentials[index] if potentials else None
            hole_modes.append(
                chosen and unknowns.hole_modes.tables(unknowns.embedding @ reduced.vectors, chosen)
            )
        return SymmetryBlock(
            tuple(tables.pairs[pair] for pair in pairs_among(len(self.sets))),
            tuple(spectra),
            tuple(tables.local),
            tuple(hole_modes),
            np.concatenate([1.0 * ~reduced.vectors.any(axis=0) for reduced in currents]),
            self.axes,
        )

    def model_of(self, blocks: Sequence[SymmetryBlock], cosines: int) -> ReducedModel:
        """`cosines` is the number of functions along a via in each layer."""
        problem, lattice = self.problem, self.problem.lattice
        vias = ViaBasis(problem.vias, cosines, self.harmonics.tail_start, lattice.area)
        return ReducedModel(
            self.interpolation.nodes,
            self.interpolation.follows_angle,
            problem.directions,
            self._kept_orders @ lattice.reciprocal,
            tuple(blocks),
            near=len(near_orders(problem)) - 1,
            sets=self.sets,
            is_twinned=problem.is_twinned,
            vias=vias if problem.vias else None,
        )

    def residuals(
        self,
        environment: Environment,
        currents: Sequence[Currents],
        solved: Sequence[Complex[np.ndarray, "p point"]],
        impressed: Sequence[Fields],
    ) -> list[Complex[np.ndarray, "coordinate point"]]:
        """b - Z x on each set's whole basis, where b tests the impressed fields and x = V · solved.

        The fundamental is not in Z here: what the currents radiate into it counts as impressed.
        """
        transverse, every = environment.transverse, range(len(self.sets))
        k = self.harmonics.wavevectors.T[:, None, :, None] * np.array([1, -1])[:, None, None]
        k = k + transverse[:, None, None]
        interpolated = self.interpolation.squared_nodes(transverse)
        exact = (k[:, :, : self._exact_count] ** 2).sum(axis=0).reshape(-1, len(environment))
        squared = np.concatenate([interpolated, exact])
        kernels = matrix.kernels_at(self.sets, environment, squared)
        vectors = [
            real_map(reduced.vectors.dot, x) for reduced, x in zip(currents, solved, strict=True)
        ]
        spectra = [_at_both_signs(reduced, x) for reduced, x in zip(currents, solved, strict=True)]

        def of_set(a: int) -> np.ndarray:
            test, fields = self.unknowns[a], np.zeros_like(spectra[a])
            count = impressed[a].shape[2]
            fields[:, :, :count] = (
                test.from_field(impressed[a]) * self.harmonics.pairs[:count, None]
            )
            total = -self._local_part(a, environment, vectors[a])
            for b in every:
                coupling = self.coupling(a, b)
                both = np.array(
                    matrix.potential_kernels(kernels[a][b], squared, self.sets[a], self.sets[b])
                )
                at_nodes, near = np.split(both, [len(interpolated)], axis=1)
                listed = self._on_list(coupling, at_nodes, near, transverse)
                fields[:, :, : coupling.count] -= _radiated(coupling, listed, spectra[b], k)
                if coupling.has_tail:
                    total -= coupling.through_tail(
                        vectors[b], (at_nodes[0], at_nodes[1]), transverse
                    )
            plus, minus = fields[:, 0], fields[:, 1]
            parts = np.stack([plus + minus, 1j * (minus - plus)], axis=2).reshape(
                -1, len(environment)
            )
            return total + real_map(test.spectrum.reshape(-1, test.size).T.dot, parts)

        return in_parallel(of_set, every)

    def listed_spectrum(self, index: int, vectors: np.ndarray) -> np.ndarray:
        """That of some combinations of one set, at every order that the model keeps."""
        unknowns, parts = (
            self.unknowns[index],
            np.array_split(self._kept_orders, min(2, len(self._kept_orders))),
        )
        coefficients = unknowns.embedding @ vectors
        spectra = in_parallel(lambda orders: unknowns.basis.spectrum(orders, coefficients), parts)
        return np.concatenate(spectra, axis=1)

    def require_room(self, sizes: Sequence[int]) -> None:
        """For the tables of so many currents on each set."""
        monomials = [1, 3, 6][len(self.problem.directions)]
        terms = len(self.interpolation.nodes) * (1 + monomials)
        require_bytes(4 * 16 * terms * sum(a * b for a, b in product(sizes, sizes)) / 2)

    def _coupling(self, pair: tuple[int, int]) -> Coupling:
        test, source = (self.unknowns[index] for index in pair)
        sheets = self.sets[pair[0]].sheet, self.sets[pair[1]].sheet
        return Coupling(self.problem, self.interpolation, test, source, sheets)

    @computed_once
    def _kept_orders(self) -> np.ndarray:
        return kept_orders(self.problem)

    @computed_once
    def _exact_count(self) -> int:
        """How many of the listed harmonics are not interpolated."""
        return int(np.argmax(np.append(self.interpolation.listed.any(axis=(0, 2)), True)))

    def _kept_spectrum(self, index: int, currents: Currents) -> np.ndarray:
        if self.problem.listed:
            return self.listed_spectrum(index, currents.vectors)
        if self.harmonics.is_mirrored:
            whole = _spectrum_at(self.unknowns[index], self._kept_orders.tobytes())
            return np.asarray(whole[0] @ currents.vectors + 1j * (whole[1] @ currents.vectors))
        parts = currents.spectrum[:, : len(self._kept_orders)]
        return parts[:, :, 0] + 1j * parts[:, :, 1]

    def _on_list(
        self, coupling: Coupling, at_nodes: np.ndarray, near: np.ndarray, transverse: np.ndarray
    ) -> Complex[np.ndarray, "current_or_charge sign harmonic point"]:
        """g_J and g_ρ along the list, each times the number of pairs that its harmonic stands for."""
        listed = np.array(
            [
                real_map(coupling.weights[power].listed.dot, kernel)[[0, -1]]
                for power, kernel in zip(coupling.powers, at_nodes, strict=True)
            ]
        )
        listed = np.where(matrix.sense_of(transverse) > 0, listed, listed[:, ::-1])
        count = self._exact_count
        exact = near.reshape(2, 2, count, -1) * self.harmonics.pairs[:count, None]
        listed[:, :, 1:count] += exact[:, :, 1:]
        return listed

    def _local_part(self, index: int, environment: Environment, currents: np.ndarray) -> np.ndarray:
        kind, sheet, _ = self.sets[index]
        weights = local_weights(kind, environment.sheets[sheet], environment.wavenumber)
        total = np.zeros_like(currents)
        for name, terms in self.unknowns[index].local.items():
            total += terms.applied(currents, environment.transverse, weights[name])
        return total


def sets_of(problem: Problem) -> tuple[UnknownSet, ...]:
    sets: list[UnknownSet] = []
    for sheet, pattern in enumerate(problem.patterns):
        face = len(sets)
        for kind in _kinds(problem, pattern):
            faces = ((face, 1), (face + 1, kind.parity)) if kind.parity else ((face, 1),)
            sets.append(UnknownSet(kind, sheet, faces))
    return tuple(sets)


def require_bytes(needed: float) -> None:
    if needed > MOST_BYTES:
        raise InputError(
            f"solving these sheets would take about {needed / 1e9:.0f} GB, and the limit is "
            f"{MOST_BYTES / 1e9:g} GB. Lower the accuracy, the frequency or the number of sheets."
        )


def _kinds(problem: Problem, pattern: Pattern) -> tuple[UnknownKind, ...]:
    if pattern.thickness:
        return thick_kinds(pattern, problem.scope.depth * problem.is_oblique)
    return (UnknownKind(pattern.magnetic, pattern.lossy, len(pattern.loads)),)


@remembered(
    lambda sets: sum(32 * unknowns.size * len(unknowns.harmonics.orders) for unknowns in sets)
)
def _unknowns_of(
    pattern: Pattern,
    kinds: tuple[UnknownKind, ...],
    basis: Any,
    harmonics: Harmonics,
    symmetry: BlockSymmetry,
) -> list[Unknowns]:
    if pattern.thickness:
        return thick_unknowns(pattern, kinds, basis, harmonics, symmetry)
    region = Region(symmetry.embeddings(basis, pattern.magnetic, np.ones(basis.size, bool)))
    unknowns = Unknowns(kinds[0], basis, harmonics, symmetry, [region])
    terms = ({"metal": [basis.overlap()]} if pattern.lossy else {}) | load_terms(pattern, basis)
    for name, matrices in terms.items():
        unknowns.local[name] = LocalTerms.of_matrices(unknowns.embedding, matrices)
    return [unknowns]


@remembered(lambda parts: parts.nbytes)
def _spectrum_at(unknowns: Unknowns, orders: bytes) -> np.ndarray:
    """The real and the imaginary part of the whole basis's spectrum, at orders given as bytes."""
    spectrum = unknowns.basis.spectrum(
        np.frombuffer(orders, int).reshape(-1, 2), unknowns.embedding
    )
    return np.stack([spectrum.real, spectrum.imag])


def _at_both_signs(currents: Currents, solved: np.ndarray) -> Fields:
    flat = currents.spectrum.reshape(int(np.prod(currents.spectrum.shape[:-1])), currents.size)
    parts = real_map(flat.dot, solved).reshape(2, -1, 2, solved.shape[-1])
    return np.stack([parts[:, :, 0] + sign * parts[:, :, 1] for sign in (1j, -1j)], axis=1)


def _radiated(coupling: Coupling, kernels: np.ndarray, spectra: Fields, k: np.ndarray) -> Fields:
    """g_J J̃ + k g_ρ (k·J̃). Between metal and an aperture that holds for E, and not for M."""
    spectra, k = spectra[:, :, : coupling.count], k[:, :, : coupling.count]
    if coupling.is_mixed:
        spectra = coupling.source.as_field(spectra)
    fields = kernels[0] * spectra + k * (kernels[1] * (k * spectra).sum(axis=0))
    return coupling.test.from_field(fields) if coupling.is_mixed else fields
