"""A circuit straight from the solver's reduced model.

The currents are the leading proper orthogonal modes of its solutions. Galerkin's matrix on those is then
matched by the circuit's terms, each with a positive semidefinite table.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import linalg

from jaxmeta.compact.matrix.samples import Samples
from jaxmeta.compact.matrix.terms import LINEAR_MONOMIALS, Coefficients
from jaxmeta.galerkin.model.matrix import higher_harmonic_matrices
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.patterns import Patterns

_SPLITTING_STEPS = 150


def galerkin_system(
    patterns: Patterns, plane: int, points: Points, axis: int | None = None
) -> tuple[Complex[np.ndarray, "point p p"], Float[np.ndarray, "axis p"]]:
    """One sheet's Z at normal incidence, and its coupling: to x and y, or to this axis alone."""
    model, environment = patterns.model, patterns.placement.environment((plane,), points)
    sign, rotation = -1 if model.apertures[0] else 1, float(patterns.placement.rotation)
    turned = np.array([[np.cos(rotation), -np.sin(rotation)], [np.sin(rotation), np.cos(rotation)]])
    matrices, couplings = [], []
    for block, matrix in zip(
        model.blocks, higher_harmonic_matrices(model, environment), strict=True
    ):
        kept = np.flatnonzero(block.is_padding == 0)
        for axes in [block.axes, (1,)] if model.is_twinned else [block.axes]:
            coupling = turned[:, axes] @ block.fundamental[0][:, kept]
            coupling = coupling if axis is None else coupling[axis : axis + 1]
            if np.abs(coupling).max(initial=0) > 1e-12:
                matrices.append(sign * matrix[kept][:, kept].transpose(2, 0, 1))
                couplings.append(coupling)
    ends = np.cumsum([0, *(coupling.shape[1] for coupling in couplings)])
    whole = np.zeros((len(points.wavenumber), ends[-1], ends[-1]), complex)
    for matrix, start, stop in zip(matrices, ends, ends[1:], strict=False):
        whole[:, start:stop, start:stop] = matrix
    return whole, np.hstack(couplings)


class Projection(NamedTuple):
    """Galerkin's system on modes of falling importance, each of unit stored energy."""

    matrix: Complex[np.ndarray, "point mode mode"]
    coupling: Float[np.ndarray, "axis mode"]
    samples: Samples

    @staticmethod
    def of(
        matrix: np.ndarray, coupling: np.ndarray, energy: np.ndarray, samples: Samples, most: int
    ) -> "Projection":
        ports = samples.directions @ coupling
        currents = np.linalg.solve(matrix + (ports.mT * samples.load[:, None]) @ ports, ports.mT)
        strengths, vectors = np.linalg.eigh(energy)
        root = vectors * np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]))
        snapshots = (
            currents * np.sqrt(samples.size[:, None] * np.abs(samples.load))[:, None]
        ).mT @ root
        # One point on a sharp resonance must not outweigh all the others.
        sizes = np.linalg.norm(snapshots, axis=-1, keepdims=True)
        snapshots = (snapshots / np.maximum(1, sizes / np.quantile(sizes, 0.9))).reshape(
            -1, len(root)
        )
        modes = np.linalg.eigh((snapshots.conj().T @ snapshots).real)[1][:, ::-1][:, :most]
        basis = linalg.solve(root.T, modes)
        return Projection(basis.T @ matrix @ basis, coupling @ basis, samples)

    def errors(self, currents: int) -> np.ndarray:
        """In S, at each point, with so many modes."""
        ports = self.samples.directions @ self.coupling[:, :currents]
        loaded = (
            self.matrix[:, :currents, :currents] + (ports.mT * self.samples.load[:, None]) @ ports
        )
        return self.samples.errors(ports @ np.linalg.solve(loaded, ports.mT))

    def circuit(self, currents: int, terms: Bool[np.ndarray, " term"]) -> Coefficients:
        weights = self.samples.weights[:, terms]
        scale = 1 / np.linalg.norm(weights, axis=1)
        matrix = self.matrix[:, :currents, :currents] * scale[:, None, None]
        factors = np.zeros((len(terms), currents, currents))
        tables = _semidefinite_least_squares(weights * scale[:, None], matrix)
        factors[terms] = np.linalg.cholesky(tables + 1e-7 * np.eye(currents)).mT
        spectra = np.zeros((2, 0, 2, LINEAR_MONOMIALS, currents))
        return Coefficients(factors, self.coupling[None, :, :currents], spectra)


def _semidefinite_least_squares(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The tables A ⪰ 0 for which Σ_t weights_t A_t is nearest to the matrices, by ADMM."""
    gram, target = (
        (weights.conj().T @ weights).real,
        np.tensordot(weights.conj(), matrices, (0, 0)).real,
    )
    penalty = 1e-4 * np.diag(gram)
    inverse = np.linalg.inv(gram + np.diag(penalty))
    tables, dual = np.zeros((2, *target.shape))
    for _ in range(_SPLITTING_STEPS):
        free = np.tensordot(inverse, target + penalty[:, None, None] * (tables - dual), 1) + dual
        values, vectors = np.linalg.eigh(free)
        tables = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        dual = free - tables
    return tables
