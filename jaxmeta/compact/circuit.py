"""The paper's equivalent circuits, which go in a stack where a sheet goes."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from os import PathLike
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0, ETA_0, MU_0
from jaxmeta._errors import InputError, located, warn
from jaxmeta.compact import permittivity as modes
from jaxmeta.compact.permittivity import PermittivityModel
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.layers.lines import Media, transfer_impedances
from jaxmeta.numerics.arrays import (
    Array,
    is_traced,
    known_value,
    library,
    reciprocal,
    scaled,
    with_fields,
)
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points, face_planes, numbers_of
from jaxmeta.solver.evaluation.scatterer import Footprint, Responses, Scatterer, by_polarization
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.stack import AnySheet, Stack, all_media

_AXES = {"te": (1,), "tm": (0,), "both": (0, 1)}
_NEARLY_NORMAL = math.radians(1)
_POINTS_CHECKED = 4096


class CompactModel(AnySheet):
    """A circuit that stands for a pattern, within the band that it was fitted over."""

    aperture: bool = eqx.field(static=True)
    polarization: str = eqx.field(static=True)
    band: tuple[float, float] | None = eqx.field(static=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model file."""
        from jaxmeta.compact.model_file import write_model

        write_model(path, self)

    @staticmethod
    def load(path: str | PathLike[str]) -> Any:
        """The `Circuit` or the `MatrixCircuit` that a model file holds."""
        from jaxmeta.compact.model_file import read_model

        with located(str(path)):
            return read_model(path)

    @property
    @abstractmethod
    def axes(self) -> tuple[int, ...]:
        """Those of the fields that it models."""

    @abstractmethod
    def without_loss(self) -> "CompactModel":
        """A copy with no resistance, and no band."""

    @abstractmethod
    def adjustable(self) -> dict[str, tuple[float, str]]:
        """The fields that an empty measurement may calibrate, each with its value and its unit."""

    @abstractmethod
    def band_index(self, points: Points, plane: int) -> np.ndarray:
        """The factor by which the layers lower its band, at each point."""

    @abstractmethod
    def scatterer(
        self, stack: Stack, frequency: Array, theta: Array, faces: tuple[int, ...], phi: Array = 0.0
    ) -> Scatterer:
        """The circuit as the solver takes it, after a warning if this is beyond what it was fitted to."""

    @staticmethod
    def checked_band(band: Any) -> tuple[float, float] | None:
        if band is None:
            return None
        limits = np.ravel(_checks.non_negative("band", band))
        if len(limits) != 2 or limits[0] >= limits[1]:
            raise InputError("band must be a lower and a higher frequency.")
        return float(limits[0]), float(limits[1])

    def check_band(self, stack: Stack, frequency: Array, theta: Array = 0.0) -> None:
        if not self.band or is_traced(stack, frequency, theta):
            return
        numbers = numbers_of(stack, frequency, theta)
        if not (count := math.prod(shape := numbers.shape)):
            return
        frequency = np.broadcast_to(frequency, shape or (1,))
        spread = np.linspace(0, count - 1, min(count, _POINTS_CHECKED)).astype(int)
        some = np.unravel_index([*spread, frequency.argmin(), frequency.argmax()], frequency.shape)
        numbers = jax.tree.map(lambda v: np.broadcast_to(v, frequency.shape)[some], numbers)
        (plane,) = face_planes(stack)[[sheet is self for sheet in stack.sheets].index(True)]
        low, high = np.array(self.band)[:, None] / self.band_index(numbers.flattened(), plane)
        outside = (frequency[some] < 0.98 * low) | (frequency[some] > 1.02 * high)
        if outside.any():
            first = outside.argmax()
            warn(
                f"The compact model is used outside its fitted band, which in this stack is about "
                f"{low[first] / 1e9:.3g} to {high[first] / 1e9:.3g} GHz."
            )


class Circuit(CompactModel):
    """Z = Σ A_h Z_h + 1 / (jωC ε_eff) + jωL + R: the paper's higher-order circuit.

    Without dispersive modes it is the series LC model. For an aperture it is the dual: the same
    terms add as admittances, and `resistance` is a conductance. Its coefficients can be
    differentiated, and batched with `vmap`.

    Args:
        inductance: L, in henries. C is in farads and R in ohms.
        permittivity: Scales the capacitance, and carries the period.
        mode_orders: The harmonic radius of each ring of dispersive modes.
        te_amplitudes, tm_amplitudes: A_h for each ring, counting a ± pair of harmonics as one.
        bypass: Stands for all higher resonances: farads across the branch, or for an aperture
            henries in series with it.
        redistribution: From 0 to 1: how far charge moves towards the modes that see the higher
            permittivity, so that they add in parallel and not in series. For an aperture, the reverse.
        polarization: What it models at φ = 0: "te" (along y), "tm" (along x) or "both".
        band: Where it holds when freestanding, in hertz. In a stack that falls as 1 / √ε_eff.
    """

    inductance: Array
    capacitance: Array
    permittivity: PermittivityModel
    resistance: Array
    bypass: Array
    redistribution: Array
    mode_orders: Array
    te_amplitudes: Array
    tm_amplitudes: Array

    def __init__(
        self,
        *,
        inductance: Any,
        capacitance: Any,
        permittivity: PermittivityModel,
        resistance: Any = 0.0,
        bypass: Any = 0.0,
        redistribution: Any = 0.0,
        mode_orders: Any = (),
        te_amplitudes: Any = (),
        tm_amplitudes: Any = (),
        aperture: bool = False,
        polarization: str = "te",
        band: tuple[float, float] | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(permittivity, PermittivityModel):
            raise InputError("permittivity must be a PermittivityModel.")
        self.name, self.lattice, self.permittivity = name, permittivity.lattice, permittivity
        self.inductance = _checks.non_negative("inductance", inductance)
        self.capacitance = _checks.positive("capacitance", capacitance)
        self.resistance = _checks.non_negative("resistance", resistance)
        self.bypass = _checks.non_negative("bypass", bypass)
        self.redistribution = _checks.non_negative("redistribution", redistribution)
        _checks.non_negative("1 less the redistribution", 1 - self.redistribution)
        elements = self.inductance, self.capacitance, self.resistance, self.bypass
        if any(map(np.ndim, (*elements, self.redistribution))):
            raise InputError("a circuit's elements are single numbers. Batch them with jax.vmap.")
        if aperture:
            _checks.positive("an aperture's inductance", self.inductance)
        self.mode_orders = _checks.positive("mode_orders", mode_orders)
        self.te_amplitudes = _checks.non_negative("te_amplitudes", te_amplitudes)
        self.tm_amplitudes = _checks.non_negative("tm_amplitudes", tm_amplitudes)
        shapes = {np.shape(x) for x in (self.mode_orders, self.te_amplitudes, self.tm_amplitudes)}
        if len(shapes) > 1 or np.ndim(self.mode_orders) != 1:
            raise InputError("give a list of mode_orders, and a TE and a TM amplitude for each.")
        self.aperture = bool(aperture)
        self.polarization = _checks.choice("polarization", polarization, _AXES)
        self.band = self.checked_band(band)

    @property
    def axes(self) -> tuple[int, ...]:
        return _AXES[self.polarization]

    def without_loss(self) -> "Circuit":
        return with_fields(self, band=None, resistance=0.0)

    def adjustable(self) -> dict[str, tuple[float, str]]:
        return {
            "inductance": (float(self.inductance), "H"),
            "capacitance": (float(self.capacitance), "F"),
        }

    def band_index(self, points: Points, plane: int) -> np.ndarray:
        rates = self.permittivity.decay_rates(points.wavenumber)
        modal = modes.mean_permittivity(points.media, plane, rates)
        return np.abs(self.permittivity.weights @ (1 / modal)) ** -0.5

    def scatterer(
        self, stack: Stack, frequency: Array, theta: Array, faces: tuple[int, ...], phi: Array = 0.0
    ) -> Scatterer:
        permeabilities = [
            known_value(medium.permeability(frequency)) for medium in all_media(stack)
        ]
        if any(mu is not None and (mu != 1).any() for mu in permeabilities):
            warn("The compact model was not fitted with magnetic layers, and only estimates them.")
        angle = known_value(theta)
        if angle is not None and (np.abs(angle) > _NEARLY_NORMAL).any():
            warn("The compact model was fitted at normal incidence, and is used at another angle.")
        self.check_band(stack, frequency)
        magnetic = any(mu is None or (mu != 1).any() for mu in permeabilities)
        return _CircuitSheet(with_fields(self, name=None, band=None), faces, magnetic)


class _CircuitSheet(eqx.Module):
    circuit: Circuit
    faces: tuple[int, ...] = eqx.field(static=True)
    magnetic_layers: bool = eqx.field(static=True)

    @property
    def footprint(self) -> Footprint:
        return Footprint(0, len(self.circuit.mode_orders) + len(self.circuit.permittivity.weights))

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        response = reciprocal(
            1 + self._impedance(points.media, planes[self.faces[0]], points.wavenumber)
        )
        return by_polarization(
            {(axis, axis): response for axis in self.circuit.axes}, 1, te_tm_directions(points.phi)
        )

    def _impedance(self, media: Media, plane: int, wavenumber: Array) -> Array:
        """Over η₀."""
        circuit = self.circuit
        electric = 1j * wavenumber * (circuit.capacitance / EPSILON_0)
        magnetic = 1j * wavenumber * (circuit.inductance / MU_0)
        rates, weights = circuit.permittivity.decay_rates(wavenumber), circuit.permittivity.weights
        if self.magnetic_layers:
            reluctivity = modes.mean_reluctivity(media, plane, rates)
            magnetic = magnetic * _permeability(reluctivity, weights, circuit.aperture)
        modal = modes.mean_permittivity(media, plane, rates)
        parallel, series = (
            _weighted(modal, weights),
            reciprocal(_weighted(reciprocal(modal), weights)),
        )
        if circuit.aperture:
            effective = parallel + scaled(series - parallel, circuit.redistribution)
            branch = electric * effective + reciprocal(magnetic) + circuit.resistance * ETA_0
            bypass = 1j * wavenumber * (circuit.bypass / MU_0)
        else:
            elastance = scaled(reciprocal(series), 1 - circuit.redistribution) + scaled(
                reciprocal(parallel), circuit.redistribution
            )
            branch = elastance * reciprocal(electric) + magnetic + circuit.resistance / ETA_0
            bypass = 1j * wavenumber * (circuit.bypass / EPSILON_0) * reciprocal(elastance)
        if len(circuit.mode_orders):
            te, tm = dispersive_modes(
                media, plane, wavenumber, circuit.mode_orders, circuit.lattice, circuit.aperture
            )
            branch = (
                branch + _weighted(te, circuit.te_amplitudes) + _weighted(tm, circuit.tm_amplitudes)
            )
        total = stored(reciprocal(stored(branch)) + bypass)
        return total if circuit.aperture else reciprocal(total)


def without_bands(stack: Stack) -> Stack:
    """For a search, whose trial stacks may stray from where the result will lie."""
    items = (with_fields(x, band=None) if isinstance(x, CompactModel) else x for x in stack.items)
    return with_fields(stack, items=tuple(items))


def dispersive_modes(
    media: Media, plane: int, wavenumber: Array, orders: Array, lattice: Lattice, aperture: bool
) -> Array:
    """2 / (Y_left + Y_right), or its inverse for an aperture: (polarization, ring, point)."""
    squared = stored(modes.decay_rates(orders, lattice, wavenumber) ** 2)
    impedance = scaled(transfer_impedances(media, [plane], squared)[0][0], 2.0)
    return reciprocal(impedance) if aperture else impedance


def _permeability(reluctivity: Array, weights: Array, aperture: bool) -> Array:
    if aperture:
        return reciprocal(_weighted(reluctivity, weights))
    return _weighted(reciprocal(reluctivity), weights)


def _weighted(values: Array, weights: Array) -> Array:
    if library(values, weights) is np or len(weights) > 32:
        return weights @ values
    values = stored(values)
    return sum(scaled(values[k], weights[k]) for k in range(len(weights)))
