"""Thick metal: the fields on its two faces, joined through the waveguide modes of its holes.

No mode is ever found. The sum over them is a function of the hole's Laplacian, which is written as a
few terms 1 / (k_c² + σ²), and each of those is a sparse solve on the mesh.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxmeta.galerkin.discretize.basis import of_parity
from jaxmeta.galerkin.discretize.rwg import RWGBasis, diagonal
from jaxmeta.galerkin.fill.harmonics import Harmonics
from jaxmeta.galerkin.fill.loads import load_terms
from jaxmeta.galerkin.fill.local_terms import LocalTerms
from jaxmeta.galerkin.fill.unknowns import BlockSymmetry, Region, Unknowns
from jaxmeta.galerkin.model.padding import potential_count
from jaxmeta.galerkin.model.tables import HoleModes, UnknownKind
from jaxmeta.numerics.linear import principal_mixes, sparse_cholesky
from jaxmeta.structure.accuracy import THICKNESS_HEADROOM
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.pattern import Pattern

_DECAY_RATIO = 2.2
_FINEST_MODE = 1500.0
# Beyond each depth, in wavelengths of the fill, one more half wave through the metal feels the angle.
_CORRECTED_DEPTHS = (0.03, 0.12, 0.12)


def thick_kinds(pattern: Pattern, oblique_depth: float) -> tuple[UnknownKind, UnknownKind]:
    """The unknowns with the two faces alike, and those with them opposite."""
    assert pattern.thickness is not None
    lowest = 0.55 * np.pi / (THICKNESS_HEADROOM * pattern.thickness[1])
    count = 1 + int(np.log(max(3, _FINEST_MODE / lowest)) / np.log(_DECAY_RATIO) + 0.5)
    decays = tuple((lowest * _DECAY_RATIO ** np.arange(count)).tolist())
    half_waves = tuple(range(1, 1 + sum(oblique_depth > depth for depth in _CORRECTED_DEPTHS)))
    return (
        UnknownKind(True, pattern.lossy, len(pattern.loads), 1, decays, half_waves[::2]),
        UnknownKind(True, pattern.lossy, 0, -1, decays, half_waves[1::2]),
    )


def thick_unknowns(
    pattern: Pattern,
    kinds: tuple[UnknownKind, ...],
    basis: RWGBasis,
    harmonics: Harmonics,
    symmetry: BlockSymmetry,
) -> list[Unknowns]:
    """One set for each of the two kinds."""
    assert pattern.thickness is not None
    hole, nominal = _Hole(basis), pattern.thickness[1]
    in_hole, on_metal = symmetry.embeddings(basis, True, hole.inside), []
    if pattern.lossy:
        face = hole.metal_mass + nominal / 4 * hole.wall_mass
        on_metal = [_dominated(symmetry.embeddings(basis, True, ~hole.inside), face, "metal")]
    alike = Unknowns(kinds[0], basis, harmonics, symmetry, [Region(in_hole), *on_metal])

    # E_z in the holes is a potential v, whose gradient is part of the opposite field.
    nodal = sparse.hstack([hole.potentials(symmetry.mirrors, s) for s in symmetry.parities], "csr")
    fields = [_dominated(in_hole, hole.mass + nominal**2 / 12 * hole.charge, "axial"), *on_metal]
    stiffness = nodal.T @ (hole.nodal_mass + nominal / 40 * hole.stiffness) @ nodal
    axial = Region([hole.gradient @ nodal], (stiffness, "axial", 1))
    opposite = Unknowns(kinds[1], basis, harmonics, symmetry, [*fields, axial])

    modes = _Modes(hole, kinds[0].decays, sparse.hstack(in_hole, "csr"), nodal)
    for unknowns in (alike, opposite):
        unknowns.local |= modes.terms(unknowns.embedding)
        if unknowns is opposite:
            unknowns.local["axial"] = hole.axial(
                unknowns.embedding, unknowns.size - axial.size, nodal
            )
        matrices = {"metal": [hole.metal_mass, hole.wall_mass]} if pattern.lossy else {}
        for name, operators in (
            matrices | (load_terms(pattern, basis) if unknowns is alike else {})
        ).items():
            unknowns.local[name] = LocalTerms.of_matrices(unknowns.embedding, operators)
        if unknowns.kind.half_waves:
            unknowns.hole_modes = HoleModeBasis(hole, np.pi / nominal)
    return [alike, opposite]


def _dominated(embeddings: list[Any], matrix: Any, term: str) -> Region:
    embedding = sparse.hstack(embeddings, "csr")
    return Region([embedding], (embedding.T @ matrix @ embedding, term, 0))


class _Hole:
    """Finite-element matrices on the holes: for the field, and for piecewise linear potentials."""

    def __init__(self, basis: RWGBasis) -> None:
        self.basis, is_metal = basis, basis.mesh.is_metal
        self.areas = basis.areas * ~is_metal
        self.inside = abs(basis.outflow).T @ np.repeat(1.0 * is_metal, 3) == 0
        self.mass, self.metal_mass = basis.overlap(~is_metal), basis.overlap(is_metal)
        self.charge = basis.on_triangles[2].T @ diagonal(self.areas) @ basis.on_triangles[2]
        rim = periodic.rim_sides(basis.mesh.triangles, is_metal, basis.lattice) & np.repeat(
            ~is_metal, 3
        )
        side_vectors = np.diff(periodic.sides(basis.triangles), axis=1)[:, 0]
        self.wall_mass = (
            basis.outflow.T @ diagonal(rim / np.linalg.norm(side_vectors, axis=1)) @ basis.outflow
        )

        self.nodes = periodic.identify(basis.mesh.triangles.reshape(-1, 2), basis.lattice).reshape(
            -1, 3
        )
        start, stop = (_picking(self.nodes[:, order]) for order in ([1, 2, 0], [2, 0, 1]))
        self.wetted = np.isin(np.arange(self.nodes.max() + 1), self.nodes[~is_metal])
        self.free = self.wetted & ((start + stop).T @ (1.0 * rim) == 0)
        self.gradient = basis.outflow.T @ (stop - start) / 2  # The M whose z × M is the gradient.
        self.weights = diagonal(np.repeat(self.areas / 3, 3))
        self.values = (start + stop) / 2
        same_triangle = sparse.kron(
            sparse.eye_array(len(self.areas)), np.ones((3, 3)), format="csr"
        )
        gradients = periodic.left_of(side_vectors) / np.repeat(2 * basis.areas, 3)[:, None]
        self.gradients = [
            same_triangle @ diagonal(part) @ _picking(self.nodes) for part in gradients.T
        ]
        self.nodal_mass = self.values.T @ self.weights @ self.values
        self.stiffness = sum(gradient.T @ self.weights @ gradient for gradient in self.gradients)
        mx, my = basis.at_midpoints
        self.field = -my, mx

    def potentials(self, mirrors: tuple[int, ...], signs: tuple[int, ...]) -> Any:
        """Those that vanish on the walls and have this symmetry."""
        permutations = []
        for axis in mirrors:
            image = np.empty(len(self.free), int)
            image[self.nodes] = self.nodes[self.basis.images(axis)][:, [0, 2, 1]]
            permutations.append(_picking(image))
        return of_parity(permutations, signs, self.free)

    def axial(self, embedding: Any, first_potential: int, nodal: Any) -> LocalTerms:
        """‖E + jκv‖² over the whole cell, for the part E of the field that is no gradient of v, and ‖v‖²."""
        fields = embedding @ diagonal(1.0 * (np.arange(embedding.shape[1]) < first_potential))
        v = (
            self.values
            @ nodal
            @ sparse.eye_array(nodal.shape[1], embedding.shape[1], k=first_potential)
        )
        none = sparse.csr_array(v.shape)
        maps = [[*(part @ fields for part in self.field), v], [v, none, none], [none, v, none]]
        cell, hole = (np.repeat(areas / 3, 3) for areas in (self.basis.areas, self.areas))
        weights = np.block([[cell, cell, 0 * hole], [0 * cell, 0 * cell, hole]])[..., None]
        return LocalTerms([sparse.vstack(parts, "csr") for parts in maps], lambda x: weights * x)


class _Modes:
    """Σ over a hole's modes of a_m a_mᵀ / (k_c² + σ²), for each σ and then for a constant."""

    def __init__(self, hole: _Hole, decays: tuple[float, ...], interior: Any, nodal: Any) -> None:
        self.hole, self.decays, self.interior, self.nodal = hole, decays, interior, nodal
        self._within = np.flatnonzero(hole.areas)
        self._charges = (diagonal(hole.areas) @ hole.basis.on_triangles[2] @ interior)[self._within]
        self._curls = (hole.gradient @ nodal).T @ hole.mass

    @cached_property
    def _solvers(self) -> list[tuple[Callable, Callable]]:
        hole = self.hole
        te = [self.interior.T @ matrix @ self.interior for matrix in (hole.charge, hole.mass)]
        tm = [self.nodal.T @ matrix @ self.nodal for matrix in (hole.stiffness, hole.nodal_mass)]
        return [(_solver(te, decay), _solver(tm, decay)) for decay in self.decays]

    def terms(self, embedding: Any) -> dict[str, LocalTerms]:
        """The TE modes times k_c², and all the modes."""
        mx, my, divergence = (values[self._within] for values in self.hole.basis.on_triangles)

        def of_field(field: np.ndarray) -> Iterator[np.ndarray]:
            whole, curl = self.hole.mass @ field, self._curls @ field
            terms = zip(
                self.decays, self._solvers, self._of_charge(divergence @ field), strict=False
            )
            for decay, (_, tm), te in terms:
                yield (whole - divergence.T @ te - self._curls.T @ tm(curl)) / decay**2
            yield whole

        maps = [operator @ embedding for operator in (divergence, -mx, -my)]
        return {"te": LocalTerms(maps, self._of_charge), "field": LocalTerms([embedding], of_field)}

    def _of_charge(self, charge: np.ndarray) -> Iterator[np.ndarray]:
        whole, driven = self.hole.areas[self._within, None] * charge, self._charges.T @ charge
        for decay, (te, _) in zip(self.decays, self._solvers, strict=True):
            yield (whole - self._charges @ te(driven)) / decay**2
        yield whole


class HoleModeBasis:
    """The TE and the TM potentials on which the angle's effect inside a hole is worked out."""

    def __init__(self, hole: _Hole, decay: float) -> None:
        self.hole, self.decay = hole, decay
        tested = hole.values.T @ hole.weights
        self.stiffness = [hole.stiffness, *(tested @ s - (tested @ s).T for s in hole.gradients)]
        means = tested @ sparse.kron(
            sparse.eye_array(len(hole.areas)), np.ones((3, 1)), format="csr"
        )
        mx, my, divergence = (means @ values for values in hole.basis.on_triangles)
        curl = sum(
            s.T @ hole.weights @ part for s, part in zip(hole.gradients, hole.field, strict=True)
        )
        self.sources = [divergence, -mx, -my], [curl, *(tested @ part for part in hole.field)]

    def potentials(self, coefficients: np.ndarray, transverse: float) -> tuple[np.ndarray, ...]:
        """What these fields drive, and how a κ of this size changes it."""
        potentials, mass, count = [], self.hole.nodal_mass, potential_count(coefficients.shape[1])
        for sources, among in zip(self.sources, (self.hole.wetted, self.hole.free), strict=True):
            chosen = sparse.eye_array(len(among), format="csc")[:, np.flatnonzero(among)]
            solve = _solver(
                [chosen.T @ m @ chosen for m in (self.hole.stiffness, mass)], self.decay
            )
            scales = 1, transverse, transverse
            driven = np.hstack(
                [scale * (s @ coefficients) for scale, s in zip(scales, sources, strict=True)]
            )
            every = []
            for _ in range(3):
                every.append(chosen @ solve(chosen.T @ driven))
                mixes, strengths = principal_mixes(every[-1], mass @ every[-1])
                vectors = every[-1] @ mixes
                leading = (vectors * strengths)[:, :count]
                changes = [transverse * (s @ leading) for s in self.stiffness[1:]]
                driven = np.hstack([*changes, self.decay**2 * (mass @ leading)])
            vectors = np.hstack(every)
            vectors = vectors @ principal_mixes(vectors, mass @ vectors)[0][:, :count]
            potentials.append(np.pad(vectors, ((0, 0), (0, count - vectors.shape[1]))))
        return tuple(potentials)

    def tables(
        self, coefficients: np.ndarray, potentials: Sequence[np.ndarray]
    ) -> tuple[HoleModes, ...]:
        return tuple(
            HoleModes(
                np.stack([u.T @ (source @ coefficients) for source in sources]),
                np.stack([u.T @ (matrix @ u) for matrix in self.stiffness]),
                u.T @ (self.hole.nodal_mass @ u) + np.diag(1.0 * ~u.any(axis=0)),
            )
            for sources, u in zip(self.sources, potentials, strict=True)
        )


def _solver(pair: list[Any], decay: float) -> Callable[[np.ndarray], np.ndarray]:
    matrix = sparse.csc_array(pair[0] + decay**2 * pair[1])
    if not matrix.shape[0]:
        return lambda sources: sources
    return sparse_cholesky(matrix).solve


def _picking(indices: np.ndarray) -> sparse.csr_array:
    flat = indices.ravel()
    return sparse.csr_array((np.ones(len(flat)), (np.arange(len(flat)), flat)))
