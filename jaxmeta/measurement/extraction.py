"""`jaxmeta.extract`: a stack's unknown numbers from a measured curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.compact.circuit import without_bands
from jaxmeta.design.document import Design
from jaxmeta.measurement import bench as benches
from jaxmeta.measurement import verdict
from jaxmeta.measurement.bench import Bench, Knob, Wiring, as_real
from jaxmeta.measurement.calibration import surface_knobs
from jaxmeta.measurement.data import Measured, measured
from jaxmeta.measurement.estimation import Estimates, estimate
from jaxmeta.solver.derived import normal_wavenumbers
from jaxmeta.solver.describe import at_accuracy, with_fixed_reach
from jaxmeta.solver.sparameters import SParameters
from jaxmeta.structure.accuracy import ACCURACIES
from jaxmeta.structure.parameters import find, find_all, require_single, with_bounds, with_values
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Layer, Stack


@dataclass(frozen=True, eq=False)
class Extraction:
    """For a batch of measurements, each array starts with the batch's shape."""

    values: dict[str, Any]
    sigmas: dict[str, Any]
    """Standard uncertainties: from the noise, the stated uncertainties and the solver's own error."""
    units: dict[str, str]
    correlation: np.ndarray
    """In the order of `values`."""
    fits: Any
    """Whether the residual is no more than noise."""
    residual: Any
    noise: Any
    upper_bounds: dict[str, Any]
    """For each loss tangent, the least that this measurement can tell from zero."""
    calibration: dict[str, float]
    warnings: list[str]
    measured: SParameters
    fitted: SParameters


def extract(
    design: Design,
    measurement: SParameters | Any,
    unknowns: Sequence[str] | Mapping[str, Any],
    *,
    polarization: str | Sequence[str] = "te",
    air_gap: bool = False,
    delay: bool = False,
    amplitude: bool = False,
    empty: SParameters | Any = None,
    uncertainties: Mapping[str, float] | None = None,
    solver_error: bool = True,
    theta: Any = None,
    phi: Any = None,
) -> Extraction:
    """Fit the whole curve. No starting guess is needed.

    Args:
        measurement: A file, or `SParameters` whose leading axes are a batch. A list of those is fitted
            together, and `polarization`, `theta` and `phi` may then be lists too.
        unknowns: Names, or a mapping from each name to (low, high) or None.
        air_gap: Also fit a gap under the layer of the first unknown.
        delay: Also fit how far out the reference planes lie.
        amplitude: Also fit a factor on every magnitude.
        empty: The surface measured without that layer, to calibrate out its etching error. One
            file is taken to be lit as the first measurement is.
        uncertainties: Standard uncertainties of numbers that are taken as known.
        solver_error: Whether the uncertainty includes the solver's, found by a second solve.
    """
    require_single(design.stack, design.theta, design.phi)
    angles = design.theta if theta is None else theta, design.phi if phi is None else phi
    data = measured(measurement, *angles, polarization)
    stack, knobs = design.stack, benches.unknown_knobs(design.stack, unknowns)
    stated = dict(uncertainties or {})
    taken = find_all(stack, [*(knob.name for knob in knobs), *stated])[len(knobs) :]
    sigmas = np.array(
        [_checks.dimension(f"the uncertainty of {name}", s) for name, s in stated.items()]
    )
    known = [
        benches.layer_knob(p, p.value - s, p.value + s) for p, s in zip(taken, sigmas, strict=True)
    ]
    sample = find(stack, knobs[0].name)
    sample_name = sample.name.split(",")[0].rpartition(".")[0]
    if air_gap:
        stack, gap = benches.with_air_gap(stack, sample.places[0])
        knobs.append(gap)
    # In positions, where a stated uncertainty is half of its knob's range.
    prior, calibration, surface, lit = np.eye(len(known)) / 4, {}, [], [data]
    if empty is not None:
        light = [
            own if isinstance(empty, list | tuple) else np.ravel(own)[0]
            for own in (*angles, polarization)
        ]
        with located("the empty measurement"):
            bare, surface = measured(empty, *light), surface_knobs(stack)
        lit.append(bare)
    banded = _prepared_for(stack, [*knobs, *known, *surface], lit)
    stack = without_bands(banded)

    def set_up(
        stack: Stack, data: Measured, free: list[Knob], fixed: list[Knob], emptied: bool = False
    ) -> tuple[Bench, list[Knob], np.ndarray]:
        wavenumbers = normal_wavenumbers(stack, data.frequency, np.array(data.light)[:, 0])
        # Taking the sample away also moves the face that the reference plane was set on.
        if (delay or emptied) and data.has_phase:
            free = free + benches.offset_knobs(data.entries, wavenumbers)
        if amplitude:
            free = [*free, Knob("amplitude", "bench", "", 1.0, 0.1, 2.0)]
        every = free + fixed
        names = tuple((knob.name, knob.role) for knob in every)
        wiring = Wiring(names, data.entries, data.light, data.has_phase)
        low, high = np.array([[knob.low, knob.high] for knob in every]).T
        return (
            Bench(stack, data.frequency, wavenumbers, low, high, wiring),
            every,
            np.arange(len(every)) < len(free),
        )

    messages = []
    if empty is not None:
        if bare.shape or not isinstance(design.stack.items[sample.places[0]], Layer):
            raise InputError(
                "a calibration needs one empty measurement, and a sample that is a layer."
            )
        bench, every, free = set_up(
            with_values(stack, {f"{sample_name}.thickness": 0.0}), bare, surface, [], emptied=True
        )
        found = estimate(bench, every, free, bare.values, np.zeros((0, 0)))
        own = slice(len(surface))
        fitted = bench.values(found.position[0])[own].tolist()
        calibration = {knob.name: value for knob, value in zip(surface, fitted, strict=True)}
        known += [knob._replace(start=calibration[knob.name]) for knob in surface]
        prior = np.pad(prior, (0, len(surface)))
        prior[-len(surface) :, -len(surface) :] = verdict.covariance(found, free, np.zeros((0, 0)))[
            0, own, own
        ]
        if not found.fits[0]:
            messages.append(
                f"The model does not fit the empty surface: the residual is {found.rms[0]:.2g}."
            )

    bench, every, free = set_up(stack, data, knobs, known)
    found = estimate(bench, every, free, data.values, prior)
    if not all(isinstance(sheet, Sheet) for sheet in banded.sheets):
        bench.with_stack(banded).predict(found.position[0])  # Warns if it leaves a model's band.
    spread = verdict.covariance(found, free, prior)
    if solver_error and empty is None:
        bias = _solver_bias(bench, found, free)
        spread = spread + bias[:, :, None] * bias[:, None, :]
    return _result(bench, every[: free.sum()], found, spread, data, calibration, messages)


def _prepared_for(stack: Stack, knobs: list[Knob], lit: list[Measured]) -> Stack:
    ranges = {knob.name: (knob.low, knob.high) for knob in knobs if knob.role != "circuit"}
    stack = with_bounds(stack, ranges)
    thinnest, largest = (
        with_values(stack, {n: np.array([ends[end]]) for n, ends in ranges.items()})
        for end in (0, 1)
    )
    highest, steepest = (
        max(data.frequency.max() for data in lit),
        max(abs(own[0]) for data in lit for own in data.light),
    )
    # The sample is taken away for an empty measurement, so how close the sheets come is not known.
    return with_fixed_reach(stack, highest, steepest, largest, thinnest if len(lit) == 1 else None)


def _solver_bias(bench: Bench, found: Estimates, free: np.ndarray) -> np.ndarray:
    """How far the estimate would move at the neighbouring accuracy, for a few typical results."""
    sheets = [sheet for sheet in bench.stack.sheets if isinstance(sheet, Sheet)]
    if not sheets:
        return np.zeros((len(found.position), free.sum()))
    levels = list(ACCURACIES)
    level = max(levels.index(sheet.accuracy) for sheet in sheets)
    # A finer mesh is slow to prepare. The coarser one overstates the error, about threefold.
    finer = level == 0 or (level == 1 and len(sheets) == 1 and bool(sheets[0].pattern.rectangle))
    other = bench.with_stack(at_accuracy(bench.stack, levels[level + (1 if finer else -1)]))
    order = np.argsort(found.position[:, 0])
    bias = np.zeros((len(order), free.sum()))
    for group in np.array_split(order, min(len(order), 8)):
        point = found.position[group[len(group) // 2]]
        here = bench.predict(point)
        steps = 1e-6 * np.eye(len(point))[free]
        jacobian = np.array(
            [as_real(bench.predict(point + step) - here) / 1e-6 for step in steps]
        ).T
        bias[group] = np.linalg.lstsq(jacobian, as_real(other.predict(point) - here), rcond=1e-6)[0]
    return bias if finer else bias / 2


def _result(
    bench: Bench,
    knobs: list[Knob],
    found: Estimates,
    spread: np.ndarray,
    data: Measured,
    calibration: dict[str, float],
    messages: list[str],
) -> Extraction:
    deviation = np.sqrt(np.diagonal(spread, axis1=1, axis2=2)) + 1e-300
    values = bench.values(found.position)[:, : len(knobs)]
    sigmas = deviation * (bench.high - bench.low)[: len(knobs)]
    messages = messages + verdict.doubts(knobs, found, values, sigmas)
    for message in messages:
        warn(message)

    def shaped(array: np.ndarray) -> Any:
        return array.reshape(data.shape + array.shape[1:])[()]

    def as_sparameters(entries: np.ndarray) -> SParameters:
        s = np.full((*entries.shape[:2], 2, 2), np.nan, complex)
        s[:, :, *np.transpose(data.entries)] = entries
        return SParameters(data.frequency, shaped(s), data.has_phase)

    return Extraction(
        {knob.name: shaped(values[:, i]) for i, knob in enumerate(knobs)},
        {knob.name: shaped(sigmas[:, i]) for i, knob in enumerate(knobs)},
        {knob.name: knob.unit for knob in knobs},
        shaped(verdict.correlations(spread)),
        shaped(found.fits),
        shaped(found.rms),
        shaped(found.noise),
        {
            k.name: shaped(verdict.RESOLVED * sigmas[:, i])
            for i, k in enumerate(knobs)
            if "tan_delta" in k.name.rpartition(".")[2]
        },
        calibration,
        messages,
        as_sparameters(data.values),
        as_sparameters(data.values - found.residual),
    )
