"""A circuit with several currents, which goes in a stack where a sheet goes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.compact.circuit import CompactModel
from jaxmeta.compact.matrix.terms import LINEAR_MONOMIALS, MONOMIALS, Coefficients, Terms
from jaxmeta.galerkin.model.matrix import Matrix, contract
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, known_value, library, with_fields
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.scatterer import Footprint, Responses, Scatterer, by_polarization
from jaxmeta.structure.stack import Stack

MOST_CURRENTS = 16
AXES = {"te": (1,), "tm": (0,), "both": (0, 1), "coupled": (0, 1)}
_ANGLE_SLACK = np.radians(1)


class MatrixCircuit(CompactModel):
    """The paper's circuit with matrices for its elements, and so with any number of resonances.

    It is passive and reciprocal whatever its coefficients are. `fit_matrix_circuit` and `load` make one.

    Args:
        terms: The wavenumbers at which it samples the layers.
        band: The freestanding frequencies over which it holds, in hertz.
    """

    coefficients: Coefficients
    inductance_scale: Array
    capacitance_scale: Array
    """Factors on all its inductances and all its capacitances, which are 1 unless it is calibrated."""
    terms: Terms = eqx.field(static=True)
    theta: tuple[float, float] = eqx.field(static=True)
    """The least and the greatest angle at which it holds, in radians."""
    phi: tuple[float, float] = eqx.field(static=True)
    """The same for the plane of incidence, which matters only if `theta` is not 0."""

    def __init__(
        self,
        terms: Terms,
        coefficients: Coefficients,
        polarization: str,
        band: Any = None,
        theta: Any = (0.0, 0.0),
        phi: Any = (0.0, 0.0),
    ) -> None:
        self.name, self.lattice, self.terms = None, terms.lattice, terms
        self.aperture, self.band = terms.aperture, self.checked_band(band)
        self.polarization = _checks.choice("polarization", polarization, AXES)
        self.theta, self.phi = _range("theta", theta), _range("phi", phi)
        currents = _checks.count("currents", coefficients.currents, 1, MOST_CURRENTS)
        shapes = Coefficients(
            (terms.term_count, currents, currents),
            (MONOMIALS if terms.harmonics else 1, 1 + (polarization == "coupled"), currents),
            (2, len(terms.harmonics), 2, LINEAR_MONOMIALS, currents),
        )
        for name, values, shape in zip(shapes._fields, coefficients, shapes, strict=True):
            if np.shape(_checks.real(name, values)) != shape:
                raise InputError(f"{name} must have the shape {shape}. Fit the model again.")
        self.coefficients = coefficients
        self.inductance_scale, self.capacitance_scale = np.ones(()), np.ones(())

    @property
    def currents(self) -> int:
        """The size of its matrices. If it treats both polarizations alike, each has this many."""
        return self.coefficients.currents

    @property
    def axes(self) -> tuple[int, ...]:
        return AXES[self.polarization]

    def frequencies(self, count: int) -> np.ndarray:
        """Evenly spaced over its band, or else up to the first grating lobe."""
        low, high = self.band or (0.0, self.lattice.cutoff_frequency)
        return np.linspace(low, high, count)

    def without_loss(self) -> "MatrixCircuit":
        lossy = [self.terms.lumped("resistance"), self.terms.lumped("skin")]
        kept = ~np.isin(np.arange(self.terms.term_count), lossy)[:, None, None]
        coefficients = self.coefficients._replace(factors=self.coefficients.factors * kept)
        return with_fields(self, coefficients=coefficients, band=None)

    def adjustable(self) -> dict[str, tuple[float, str]]:
        return {
            name: (float(getattr(self, name)), "")
            for name in ("inductance_scale", "capacitance_scale")
        }

    @property
    def scaled_coefficients(self) -> Coefficients:
        """With the factors on its inductances and capacitances taken in."""
        power, every = -0.5 if self.aperture else 0.5, np.arange(self.terms.term_count)
        scales = self.inductance_scale ** (power * np.isin(every, self.terms.te))
        scales = scales * self.capacitance_scale ** (-power * np.isin(every, self.terms.tm))
        return self.coefficients._replace(factors=self.coefficients.factors * scales[:, None, None])

    @property
    def tables(self) -> Array:
        """Each term's matrix, as (term, current, current)."""
        return self.scaled_coefficients.tables

    def band_index(self, points: Points, plane: int) -> np.ndarray:
        return self.terms.band_index(points, plane)

    def scatterer(
        self, stack: Stack, frequency: Array, theta: Array, faces: tuple[int, ...], phi: Array = 0.0
    ) -> Scatterer:
        self.check_band(stack, frequency, theta)
        if self.band:
            self._check_angles(known_value(theta), known_value(phi))
        return _MatrixSheet(with_fields(self, name=None, band=None), self.tables, faces)

    def matrix(self, points: Points, plane: int, tables: Array = None) -> tuple[Matrix, Array]:
        """Z among the currents without the fundamental, and their (axis, current, point) coupling to it."""
        coefficients, xp = self.coefficients, library(self, points)
        weights, following = self.terms.weights(points, plane)
        matrix = contract(self.tables if tables is None else tables, stored(weights))
        if not self.terms.harmonics:
            return matrix, coefficients.coupling[0, ..., None]
        monomials = self.terms.monomials(points)
        rows = coefficients.rows(monomials).reshape(-1, self.currents, len(points.wavenumber))
        weighted = rows * following.reshape(len(rows), 1, -1)
        coupling = xp.tensordot(coefficients.coupling, monomials, (0, 0))
        return matrix + linear.product(rows.conj().swapaxes(0, 1), weighted), coupling

    def _check_angles(self, theta: np.ndarray | None, phi: np.ndarray | None) -> None:
        if theta is None:
            return
        low, high = self.theta
        if (np.abs(theta) < low - _ANGLE_SLACK).any() or (
            np.abs(theta) > high + _ANGLE_SLACK
        ).any():
            fitted = f"for theta from {_degrees(self.theta)}" if high else "at normal incidence"
            warn(f"The compact model was fitted {fitted}, and is used at another angle.")
        elif phi is not None:
            # By reciprocity, half a turn of the plane of incidence is known too.
            beyond = (phi - self.phi[0] + _ANGLE_SLACK) % np.pi - 2 * _ANGLE_SLACK
            if ((beyond > self.phi[1] - self.phi[0]) & (np.abs(theta) > _ANGLE_SLACK)).any():
                warn(
                    f"The compact model was fitted for phi from {_degrees(self.phi)}, and is used in "
                    "another plane of incidence."
                )


class _MatrixSheet(eqx.Module):
    circuit: MatrixCircuit
    tables: Array
    faces: tuple[int, ...] = eqx.field(static=True)

    @property
    def footprint(self) -> Footprint:
        terms, currents = self.circuit.terms, self.circuit.currents
        following = 2 * len(terms.harmonics)
        return Footprint(currents * (currents + 2 * following), len(terms.radii) + following)

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        """T = C (Z + CᴴC)⁻¹ Cᴴ for metal, and 1 less that for an aperture."""
        circuit = self.circuit
        matrix, coupling = circuit.matrix(points, planes[self.faces[0]], self.tables)
        adjoint = coupling.conj().swapaxes(0, 1)
        loaded = stored(matrix + linear.product(adjoint, coupling))
        if circuit.terms.harmonics:
            response = linear.product(coupling, linear.solve(loaded, adjoint))
        else:
            response = linear.reaction(loaded, coupling[..., 0], True)
        if circuit.aperture:
            response = np.eye(len(response), dtype=bool)[..., None] - response
        if circuit.polarization == "coupled":
            entries = {(i, j): response[i, j] for i, j in np.ndindex(2, 2)}
        else:
            entries = {(axis, axis): response[0, 0] for axis in circuit.axes}
        return by_polarization(entries, 1, te_tm_directions(points.phi))


def _range(name: str, given: Any) -> tuple[float, float]:
    ends = np.ravel(_checks.real(name, given))
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a lower and a higher angle.")
    return float(ends[0]), float(ends[1])


def _degrees(ends: tuple[float, float]) -> str:
    return "{:.3g} to {:.3g} deg".format(*np.degrees(ends))
