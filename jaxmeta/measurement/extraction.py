"""`jaxmeta.extract`: a stack's unknown numbers from a measured curve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.compact.circuit import without_bands
from jaxmeta.design.documents.document import Design
from jaxmeta.files.quantities import show
from jaxmeta.measurement import bench as benches
from jaxmeta.measurement import uncertainty, verdict
from jaxmeta.measurement.bench import Bench, Knob, Wiring
from jaxmeta.measurement.calibration import surface_knobs
from jaxmeta.measurement.data import Measured, Setup, as_list, measured
from jaxmeta.measurement.estimation import Estimates, distinct, estimate, refined
from jaxmeta.measurement.gate import gated, recorded
from jaxmeta.measurement.pulses import energy_by_lap
from jaxmeta.measurement.standards import Standards
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.description.describe import at_accuracy
from jaxmeta.solver.evaluation.derived import normal_wavenumbers
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.sparameters import SParameters
from jaxmeta.structure.accuracy import ACCURACIES
from jaxmeta.structure.parameters import (
    find,
    find_all,
    parameters,
    require_single,
    with_values,
)
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import AnySheet, Layer, Stack

_MOST_PADDING = 16
_FAINT_ECHO = 1e-7  # Of a pulse's energy.


class ByFrequency(NamedTuple):
    """The unknowns, and their standard uncertainties, at each frequency."""

    frequency: np.ndarray
    values: dict[str, np.ndarray]
    sigmas: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Extraction:
    """What `extract` found. For a batch of measurements, each array starts with the batch's shape.

    Attributes:
        values, units: By name: each unknown in SI units, and that unit.
        residual, noise: The rms misfit in S, and the part of it that is white.
        calibration: What an empty measurement gave for the pattern's dimensions.
        warnings: Those that were raised.
        measured, fitted: The `SParameters` that were fitted, and the model's.
        by_frequency: The unknowns at each frequency, if they were asked for.
    """

    values: dict[str, Any]
    sigmas: dict[str, Any]
    """Standard uncertainties: from noise, smooth errors, stated uncertainties and the solver."""
    units: dict[str, str]
    correlation: np.ndarray
    """In the order of `values`."""
    fits: Any
    """False if a misfit puts the answer in doubt."""
    residual: Any
    noise: Any
    upper_bounds: dict[str, Any]
    """For each loss tangent, the least that this measurement can tell from zero."""
    calibration: dict[str, float]
    warnings: list[str]
    measured: SParameters
    fitted: SParameters
    at_bounds: dict[str, Any] = field(default_factory=dict)
    """Whether each value sits on an end of its range."""
    alternatives: list[dict[str, float]] = field(default_factory=list)
    """The values on other branches that fit about as well. A batch gets none."""
    gate: float | None = None
    """The time gate's width in seconds, or the length of a record that cuts a pulse's echoes off."""
    by_frequency: ByFrequency | None = None


@one_blas_thread()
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
    band: Any = None,
    entries: str | Sequence[str] | None = None,
    thru: Any = None,
    plate: Any = None,
    gate: float | str | None = None,
    reference_offset: Any = 0.0,
    by_frequency: bool = False,
    thru_without: str | Sequence[str] | None = None,
    plate_thickness: float | None = None,
    plate_flush: str | None = None,
) -> Extraction:
    """An `Extraction` of some named numbers, from a fit to the whole curve. No starting guess is needed.

    Args:
        measurement: A file, a `Pulse`, or `SParameters` whose leading axes are a batch. A list of
            those is fitted together, and `polarization`, the angles and the standards may be lists too.
        unknowns: Names, or a mapping from each name to (low, high) or None.
        air_gap: Also fit a gap under the layer of the first unknown.
        delay: Also fit how far out the reference planes lie.
        amplitude: Also fit a factor on every magnitude.
        empty: The surface measured without that layer, to calibrate out its etching error. One
            file is taken to be lit as the first measurement is.
        uncertainties: Standard uncertainties of numbers that are taken as known.
        solver_error: Whether the uncertainty includes the solver's, found by a second solve.
        band: The lowest and highest frequency to fit.
        entries: Those to fit, as in "S11,S21".
        thru: The same bench with nothing in it, or the reference pulse.
        plate: The same bench with a metal plate, as thick as the stack, in its place.
        thru_without: The thru had the stack in place, with air for this layer: an empty cell, or a
            bare substrate.
        plate_thickness: The plate's, if it is not the stack's. Their middles then coincide.
        plate_flush: "front" or "back", if those faces of the plate and the stack coincide instead.
        gate: The width in seconds of a time gate about the main arrival, or "auto".
        reference_offset: How far outside the faces the reference planes lie: both, or (front, back).
        by_frequency: Also find the unknowns at each frequency.
    """
    require_single(design.stack, design.theta, design.phi)
    angles = design.theta if theta is None else theta, design.phi if phi is None else phi
    standards = Standards.checked(design.stack, thru_without, plate_thickness, plate_flush)
    setup = Setup(band, entries, thru, plate, reference_offset, standards)

    def read(padding: int) -> Measured:
        incidence = *angles, polarization
        return measured(measurement, design.stack, incidence, setup._replace(padding=padding))

    data = read(1)
    stack, knobs = design.stack, benches.unknown_knobs(design.stack, unknowns)
    stated = dict(uncertainties or {})
    taken = find_all(stack, [*(knob.name for knob in knobs), *stated])[len(knobs) :]
    sigmas = np.array(
        [_checks.dimension(f"the uncertainty of {name}", s) for name, s in stated.items()]
    )
    known = [
        benches.layer_knob(p, p.value - s, p.value + s) for p, s in zip(taken, sigmas, strict=True)
    ]
    if by_frequency:
        _check_by_frequency(knobs, data)
    unknown_count, sample = len(knobs), find(stack, knobs[0].name)
    sample_name = sample.name.split(",")[0].rpartition(".")[0]
    if air_gap:
        stack, gap = benches.with_air_gap(stack, sample.places[0])
        knobs.append(gap)
    # In positions, where a stated uncertainty is half of its knob's range.
    prior, calibration, surface, lit = np.eye(len(known)) / 4, {}, [], [data]
    if empty is not None:
        incidence = [
            own if isinstance(empty, list | tuple) else np.ravel(own)[0]
            for own in (*angles, polarization)
        ]
        with located("the empty measurement"):
            first_only = setup._replace(thru=as_list(thru)[0], plate=as_list(plate)[0])
            own_setup = setup if isinstance(empty, list | tuple) else first_only
            bare, surface = measured(empty, stack, incidence, own_setup), surface_knobs(stack)
        lit.append(bare)
    banded = _prepared_for(stack, [*knobs, *known, *surface], lit, sample_name)
    stack = without_bands(banded)

    def fit(stack: Stack, data: Measured, own: list[Knob], fixed: list[Knob], moved: bool) -> _Fit:
        return _fitted(stack, design.stack, data, own, fixed, moved, amplitude, gate)

    messages = []
    if empty is not None:
        if bare.shape or not isinstance(design.stack.items[sample.places[0]], Layer):
            raise InputError(
                "a calibration needs one empty measurement, and a sample that is a layer."
            )
        # Taking the sample away also moves the face that the reference plane was set on.
        first = fit(with_values(stack, {f"{sample_name}.thickness": 0.0}), bare, surface, [], True)
        judged = _judged(first, np.zeros((0, 0)), None, False)
        own = slice(len(surface))
        calibration = {k.name: float(v) for k, v in zip(surface, judged.values[0], strict=False)}
        known += [knob._replace(start=calibration[knob.name]) for knob in surface]
        prior = linalg.block_diag(prior, judged.spread[0, own, own])
        if not judged.fits[0]:
            messages.append(
                f"The model does not fit the empty surface: the residual is {first.found.rms[0]:.2g}."
            )

    def fit_sample(data: Measured) -> _Fit:
        return fit(stack, data, knobs, known, delay)

    main = _with_the_ports_sign(fit_sample(data), fit_sample, messages)
    if all(data.records):
        main = _within_the_record(main, read, design.stack, gate)
    if not all(isinstance(sheet, Sheet) for sheet in banded.sheets):
        main.bench.with_stack(banded).predict(
            main.found.position[0]
        )  # Warns beyond a model's band.
    place = sample.places[0]
    may_lift = stack.sheets and not air_gap and not isinstance(stack.items[place], AnySheet)
    gapped = benches.with_air_gap(stack, place)[0] if may_lift else None
    judged = _judged(main, prior, gapped, solver_error and empty is None)
    result = _result(main, judged, calibration, messages)
    if by_frequency:
        result = _by_frequency(result, main, unknown_count, prior)
    for message in result.warnings:
        warn(message)
    return result


class _Fit(NamedTuple):
    bench: Bench
    knobs: list[Knob]  # The free ones, which come before the bench's fixed ones.
    data: Measured
    found: Estimates
    rivals: np.ndarray
    gate: float | None

    @property
    def free(self) -> np.ndarray:
        return np.arange(len(self.bench.low)) < len(self.knobs)


class _Judged(NamedTuple):
    values: np.ndarray
    sigmas: np.ndarray
    spread: np.ndarray  # The covariance of the positions.
    fits: np.ndarray
    shares: list[dict[str, float]]


def _fitted(
    stack: Stack,
    design: Stack,
    data: Measured,
    knobs: list[Knob],
    fixed: list[Knob],
    delay: bool,
    amplitude: bool,
    gate: float | str | None,
) -> _Fit:
    wavenumbers = normal_wavenumbers(stack, data.frequency, np.array(data.incidence)[:, 0])
    if data.has_phase and (delay or data.is_raw):
        offsets = benches.offset_knobs if delay else benches.displacement_knobs
        knobs = knobs + offsets(data.entries, wavenumbers)
    knobs = knobs + [Knob("amplitude", "bench", "", 1.0, 0.1, 2.0)] * amplitude
    every = knobs + fixed
    names = tuple((knob.name, knob.role) for knob in every)
    bench = _bench(stack, design, data, names, *np.array([[k.low, k.high] for k in every]).T)
    free = np.arange(len(every)) < len(knobs)
    (found, others), width = estimate(bench, every, free, data.values), None
    if gate is not None:
        bench, width = gated(bench, data, found.residual, gate)
        if others is None:
            found = refined(bench, found.position, free, data.values, len(data.values) > 32)
        else:
            starts = np.concatenate([found.position, others.position])
            if ("displacement", "bench") in names:  # An echo may have drawn it far from zero.
                centred = starts.copy()
                centred[:, names.index(("displacement", "bench"))] = 0.5
                starts = np.concatenate([starts, centred])
            both = distinct(refined(bench, starts, free, data.values.repeat(len(starts), axis=0)))
            found, others = both.take(np.arange(1)), both.take(np.arange(1, len(both.cost)))
    return _Fit(bench, knobs, data, found, verdict.rivals(found, others), width)


def _bench(
    stack: Stack, design: Stack, data: Measured, names: tuple, low: np.ndarray, high: np.ndarray
) -> Bench:
    wavenumbers = normal_wavenumbers(stack, data.frequency, np.array(data.incidence)[:, 0])
    wiring = Wiring(names, data.entries, data.incidence, data.has_phase, data.standards)
    weights = np.ones(data.values.shape[1:]) if data.sigma is None else 1 / data.sigma
    weights = weights / np.sqrt((weights**2).mean())
    bench = Bench(stack, data.frequency, wavenumbers, low, high, wiring, weights)
    return bench.with_standards(data.used, design)


def _with_the_ports_sign(fit: _Fit, refit: Callable[[Measured], _Fit], messages: list[str]) -> _Fit:
    """The fit, or a far better one with the sign of the transmission reversed."""
    data, found = fit.data, fit.found
    signs = np.array([1 if out == into else -1 for out, into in data.entries])
    is_good = found.is_white | (found.rms < 0.01)
    # A thru has the same ports, so their signs cancel.
    if not data.has_phase or data.used.any() or (signs > 0).all() or is_good.any():
        return fit
    reversed_data = data._replace(values=data.values * signs)
    trial = refit(reversed_data._replace(values=reversed_data.values[:1], shape=()))
    share = trial.found.rms[0] / found.rms[0]
    cause = "as when a solver's two ports have opposite mode fields"
    if share < 0.1 or (share < 0.5 and trial.found.is_white[0]):
        messages.append(
            f"The sign of S21 and S12 was reversed, {cause}. Only then does the model fit."
        )
        return refit(reversed_data) if data.shape else trial
    if share < 0.5:
        messages.append(
            f"The sign of S21 and S12 may be wrong, {cause}. With it reversed, the residual falls from "
            f"{found.rms[0]:.2g} to {trial.found.rms[0]:.2g}."
        )
    return fit


def _within_the_record(
    fit: _Fit, read: Callable[[int], Measured], design: Stack, gate: float | str | None
) -> _Fit:
    """The fit of pulses, repeated if the model rings on after their records end."""

    def bench_for(data: Measured) -> Bench:
        old = fit.bench
        return _bench(old.stack, design, data, old.wiring.names, old.low, old.high)

    dense = read(_MOST_PADDING)
    bench, laps = bench_for(dense), 0
    assert bench.nominal is not None
    ratio = bench.predict(fit.found.position[0])[:, 0] / bench.nominal[:, 0, 1]
    parts = np.split(np.arange(len(ratio)), np.cumsum(dense.counts)[:-1])
    for own, record in zip(parts, dense.records, strict=True):
        assert record
        energy = energy_by_lap(record, dense.frequency[own], ratio[own])
        laps = max(laps, int(np.flatnonzero(energy > _FAINT_ECHO).max(initial=0)))
    if not laps:
        return fit
    data = read(min(laps + 2, _MOST_PADDING))
    bench, width = bench_for(data), None
    starts = np.concatenate([fit.found.position, fit.rivals])
    if gate is None:
        bench = recorded(bench, data)
        width = min(record.end - record.start for record in data.records if record)
    else:
        bench, width = gated(bench, data, data.values - bench.predict(starts[:1]), gate)
    both = distinct(refined(bench, starts, fit.free, data.values.repeat(len(starts), axis=0)))
    found, others = both.take(np.arange(1)), both.take(np.arange(1, len(both.cost)))
    return _Fit(bench, fit.knobs, data, found, verdict.rivals(found, others), width)


def _judged(fit: _Fit, prior: np.ndarray, gapped: Stack | None, solver_error: bool) -> _Judged:
    """`gapped` is the stack with an air gap of no thickness, if it might have one."""
    bench, found, free, data = fit.bench, fit.found, fit.free, fit.data
    spread, position = uncertainty.white_covariance(found, free), found.position[:, free]
    shares: list[dict[str, float]] = [{} for _ in position]
    is_plain = found.is_white & (not data.is_raw and data.sigma is None and bench.gate is None)
    for row in np.flatnonzero(~is_plain):
        point, others = found.position[row], {}
        if gapped is not None:
            thin = {f"{benches.AIR_GAP}.thickness": 0.004 * gapped.sheets[0].lattice.scale}
            lifted = bench.with_stack(with_values(gapped, thin)).predict(point)
            others[benches.AIR_GAP] = (lifted - bench.predict(point))[None]
        shift, spread[row], shares[row] = uncertainty.budget(
            bench,
            point,
            free,
            data.values[row],
            others,
            is_raw=data.is_raw,
            stated=data.sigma,
        )
        # Drift is part of a raw bench's model. Elsewhere the answer stays that of least squares.
        likeliest = np.clip(position[row] + shift, 0, 1)
        if data.is_raw:
            position[row] = likeliest
        spread[row] += np.outer(likeliest - position[row], likeliest - position[row])
    spread = spread + uncertainty.carried_covariance(found, free, prior)
    if solver_error:
        bias = _solver_bias(bench, found, free)
        spread = spread + bias[:, :, None] * bias[:, None, :]
    span = (bench.high - bench.low)[free]
    values = bench.low[free] + position * span
    sigmas = np.sqrt(np.diagonal(spread, axis1=1, axis2=2)) * span + 1e-300
    fits = verdict.fits(fit.knobs, found, data.values, values, sigmas, shares)
    return _Judged(values, sigmas, spread, fits, shares)


def _prepared_for(stack: Stack, knobs: list[Knob], lit: list[Measured], sample: str) -> Stack:
    ranges: dict[str, Any] = {
        knob.name: (knob.low, knob.high) for knob in knobs if knob.role != "circuit"
    }
    if len(lit) > 1 and (name := f"{sample}.thickness") in parameters(stack):
        # The sample is taken away for an empty measurement.
        ranges[name] = 0.0, *ranges.get(name, [find(stack, name).value])
    theta, phi, _ = np.transpose([own for data in lit for own in data.incidence])
    return prepared_over(
        stack, np.concatenate([data.frequency for data in lit]), theta, phi, ranges
    )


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
        here, derivatives = (own[0] for own in bench.linearized(point[None]))
        change = bench.compared(other.predict(point) - here)
        bias[group] = np.linalg.lstsq(bench.compared(derivatives[free]).T, change, rcond=1e-6)[0]
    return bias if finer else bias / 2


def _result(
    fit: _Fit, judged: _Judged, calibration: dict[str, float], messages: list[str]
) -> Extraction:
    bench, knobs, data, found = fit[:4]
    values, sigmas, spread, fits, shares = judged
    messages = messages + verdict.doubts(bench, knobs, found, values, sigmas, fits, shares)
    names = [knob.name for knob in knobs]
    alternatives = [
        dict(zip(names, own.tolist(), strict=False)) for own in bench.values(fit.rivals)
    ]
    for other in alternatives:
        listed = ", ".join(f"{k.name} = {show(other[k.name], k.unit, 4)}" for k in knobs)
        messages.append(
            f"Another branch fits about as well: {listed}. There may be more. Choose with "
            "--unknown NAME=LOW:HIGH, or measure a wider band."
        )

    def shaped(array: np.ndarray) -> Any:
        return array.reshape(data.shape + array.shape[1:])[()]

    def named(columns: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, map(shaped, columns.T), strict=True))

    unresolved = named(verdict.RESOLVED * sigmas)
    return Extraction(
        named(values),
        named(sigmas),
        {knob.name: knob.unit for knob in knobs},
        shaped(verdict.correlations(spread)),
        shaped(fits),
        shaped(found.rms),
        shaped(found.noise),
        {knob.name: unresolved[knob.name] for knob in knobs if verdict.is_loss(knob)},
        calibration,
        messages,
        _as_sparameters(data, data.values - found.residual + bench.through_gate(found.residual)),
        _as_sparameters(data, data.values - found.residual),
        named(verdict.at_bounds(knobs, values)),
        alternatives,
        fit.gate,
    )


def _as_sparameters(data: Measured, entries: np.ndarray) -> SParameters:
    s = np.full((*entries.shape[:2], 2, 2), np.nan, complex)
    s[:, :, *np.transpose(data.entries)] = entries
    return SParameters(data.frequency, s.reshape(data.shape + s.shape[1:]), data.has_phase)


def _check_by_frequency(knobs: list[Knob], data: Measured) -> None:
    if data.shape or any(knob.role != "stack" for knob in knobs):
        raise InputError("a fit by frequency takes one measurement, and no dimension of a pattern.")
    known = len({tuple(sorted(e)) for e in data.entries}) * (1 + data.has_phase) * len(data.counts)
    if len(knobs) > known:
        raise InputError(
            f"each frequency gives {known} numbers, which cannot fix {len(knobs)} unknowns. For ε and "
            "μ, fit a reflection and a transmission, with their phases."
        )


def _by_frequency(result: Extraction, fit: _Fit, count: int, prior: np.ndarray) -> Extraction:
    from jaxmeta.measurement import dispersion  # Its splines are slow to import.

    bench, knobs, data, found = fit.bench, fit.knobs[:count], fit.data, fit.found
    curves = dispersion.by_frequency(
        bench, found.position[0], count, prior, data.values[0], data.sigma
    )
    span = (bench.high - bench.low)[:count]
    values, sigmas = bench.low[:count] + curves.position * span, curves.sigma * span
    # One value for the whole band is not expected to fit, and only its branch matters.
    messages = [
        m
        for m in result.warnings
        if m.startswith(("Another branch", "The model does not fit the empty", "The sign of"))
    ]
    pressed = (verdict.at_bounds(knobs, values) & (values != 0)).sum(axis=0)
    is_vague = np.median(sigmas, axis=0) > verdict.MOST_DOUBT * np.median(np.abs(values), axis=0)
    for knob, points, vague in zip(knobs, pressed, is_vague, strict=True):
        messages += [f"{knob.name} is at a bound of its range at {points} frequencies."] * bool(
            points
        )
        if vague and knob.low > 0:
            messages.append(f"{knob.name} is in doubt at most frequencies. See its uncertainty.")
    names = [knob.name for knob in knobs]
    columns = (dict(zip(names, own.T, strict=True)) for own in (values, sigmas))
    return replace(
        result,
        warnings=messages,
        fitted=_as_sparameters(data, curves.predicted[None]),
        by_frequency=ByFrequency(curves.frequency, *columns),
    )
