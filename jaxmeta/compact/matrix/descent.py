"""A circuit's coefficients, by damped Gauss-Newton descent on its error in S.

With x = M⁻¹ Cᴴ and the adjoint y = C M⁻¹, where M = Z + Cᴴ load C, the derivative of K = C x is

    dK = -y dZ x + (1 - K load) dC x + y dCᴴ (1 - load K).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from jaxmeta.compact.matrix.samples import Samples
from jaxmeta.compact.matrix.terms import Coefficients
from jaxmeta.numerics.marquardt import least_squares

_OUTLIER = 0.02  # An error in S beyond this counts as its size, and not as its square.
_LEAST_DAMPED = 0.02


class Solution(NamedTuple):
    response: Complex[np.ndarray, "point port port"]
    currents: Complex[np.ndarray, "point current port"]
    adjoint: Complex[np.ndarray, "point port current"]
    rows: Complex[np.ndarray, "point sign polarization harmonic current"]


def solved(coefficients: Coefficients, samples: Samples) -> Solution:
    count, currents = len(samples.size), coefficients.currents
    coupling = samples.directions @ np.tensordot(samples.monomials, coefficients.coupling, 1)
    matrix = np.tensordot(samples.weights, coefficients.tables + 0j, 1)
    matrix += (coupling.conj().mT * samples.load[:, None]) @ coupling
    rows = np.zeros((*samples.following.shape, currents), complex)
    if is_oblique := bool(rows.size):
        rows = np.moveaxis(coefficients.rows(samples.monomials.T), -1, 0)
        flat = rows.reshape(count, -1, currents)
        matrix += (flat.conj().mT * samples.following.reshape(count, 1, -1)) @ flat
    x = np.linalg.solve(matrix, coupling.conj().mT)
    y = np.linalg.solve(matrix.mT, coupling.mT) if is_oblique else x
    return Solution(coupling @ x, x, y.mT, rows)


def errors_of(coefficients: Coefficients, samples: Samples) -> np.ndarray:
    """The greatest error in S at each point."""
    return samples.errors(solved(coefficients, samples).response)


class Unknowns:
    """The coefficients that are fitted, as one vector: upper triangles, and what the angles reach."""

    def __init__(
        self, start: Coefficients, samples: Samples, terms: Bool[np.ndarray, " term"]
    ) -> None:
        self._start, self._terms = start, terms
        self._monomials = np.abs(samples.monomials).max(axis=0) > 1e-9
        self._linear = np.zeros(start.spectra.shape[3], bool)
        self._linear[: len(self._monomials)] = self._monomials[: len(self._linear)]
        upper = np.triu(np.ones(start.factors.shape[1:], bool))
        masks = terms[:, None, None] & upper, self._monomials[:, None, None], self._linear[:, None]
        self._masks = [np.broadcast_to(m, v.shape) for m, v in zip(masks, start, strict=True)]

    def vector(self, coefficients: Coefficients) -> np.ndarray:
        return np.concatenate([v[mask] for v, mask in zip(coefficients, self._masks, strict=True)])

    def coefficients(self, vector: np.ndarray) -> Coefficients:
        arrays = [values.copy() for values in self._start]
        parts = np.split(vector, np.cumsum([mask.sum() for mask in self._masks])[:-1])
        for values, mask, part in zip(arrays, self._masks, parts, strict=True):
            values[mask] = part
        return Coefficients(*arrays)

    def derivatives(
        self, coefficients: Coefficients, samples: Samples, solution: Solution, out: int, into: int
    ) -> Complex[np.ndarray, "unknown point"]:
        """Of one entry of K. Single precision steers as well, in half the time."""
        x, y = (
            np.ascontiguousarray(values.T, np.complex64)
            for values in (solution.currents[:, :, into], solution.adjoint[:, out])
        )
        factors, weights = coefficients.factors[self._terms], -samples.weights.T[self._terms, None]
        of_x, of_y = ((weights * (factors @ v)).astype(np.complex64) for v in (x, y))
        row, column = np.triu_indices(coefficients.currents)
        by_factors = of_x[:, row] * y[column] + of_y[:, row] * x[column]

        identity, response, load = np.eye(len(samples.load.T)), solution.response, samples.load
        left = np.einsum("nb,nba->an", identity[out] - response[:, out] * load, samples.directions)
        right = np.einsum(
            "nb,nba->an", identity[into] - load * response[..., into], samples.directions
        )
        monomials = samples.monomials.T[self._monomials, None, None]
        by_coupling = monomials * left[:, None] * x + monomials.conj() * right[:, None] * y

        parts = [by_factors, by_coupling]
        if solution.rows.size:
            rows, weights = (
                np.moveaxis(solution.rows, 0, -1),
                -np.moveaxis(samples.following, 0, -1),
            )
            of_x, of_y = weights * (rows * x).sum(axis=-2), weights * (rows.conj() * y).sum(axis=-2)
            by_part = np.array([[1, 1j], [1, -1j]])  # Of a row by its coefficient: (sign, part).
            of_x = np.einsum("sehn,sr->ehrn", of_x, by_part.conj())[..., None, None, :]
            of_y = np.einsum("sehn,sr->ehrn", of_y, by_part)[..., None, None, :]
            monomials = samples.monomials.T[: len(self._linear)][self._linear, None]
            parts.append(of_x * (monomials.conj() * y) + of_y * (monomials * x))
        return np.concatenate([part.reshape(-1, x.shape[1]) for part in parts], dtype=np.complex64)


class Descent(NamedTuple):
    coefficients: Coefficients
    cost: float
    converged: bool


def descended(
    start: Coefficients,
    samples: Samples,
    terms: Bool[np.ndarray, " term"],
    steps: int,
    smoothing: float = 0.0,
    restraint: float = 0.0,
) -> Descent:
    """After at most so many steps on these terms.

    Args:
        smoothing: The width of the windows over which the error is averaged first, if any.
        restraint: The error in S that is as bad as a unit change in one coefficient.
    """
    unknowns = Unknowns(start, samples, terms)
    first, entries = unknowns.vector(start), np.argwhere(samples.weight.any(axis=0))
    windows = samples.smoothing(smoothing).T.astype(np.complex64) if smoothing else None

    def linearized(vectors: np.ndarray, _: np.ndarray) -> tuple:
        coefficients = unknowns.coefficients(vectors[0])
        solution, residuals, jacobians = solved(coefficients, samples), [], []
        for out, into in entries:
            weight = samples.weight[:, out, into]
            error = weight * (solution.response - samples.response)[:, out, into]
            jacobian = unknowns.derivatives(coefficients, samples, solution, out, into)
            if windows is None:
                # The cost is |r|² / √(1 + u), and this scaling keeps its gradient exact.
                u = np.abs(error / _OUTLIER) ** 2
                error = error * (1 + u) ** -0.25
                jacobian *= (weight * (1 + u / 2) * (1 + u) ** -1.25).astype(np.float32)
            else:
                error = error @ windows
                jacobian = (jacobian * weight.astype(np.float32)) @ windows
            residuals.append(error.view(float))
            jacobians.append(jacobian.view(np.float32))
        if restraint:
            residuals.append(restraint * (vectors[0] - first))
            jacobians.append(np.eye(len(first), dtype=np.float32) * np.float32(restraint))
        return np.concatenate(residuals)[None], np.hstack(jacobians)[None], np.zeros(1)

    free = np.full((1, len(first)), np.inf)
    vector, cost, _, converged, _ = least_squares(
        linearized, first[None], -free, free, steps, _LEAST_DAMPED, enough=0.003
    )
    return Descent(unknowns.coefficients(vector[0]), float(cost[0]), bool(converged[0]))
