"""One or more measurements of a stack, checked and joined into one list of points."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.files.pulses import Pulse, Pulses, read_pulses
from jaxmeta.files.quantities import show
from jaxmeta.measurement import standards
from jaxmeta.measurement.pulses import Record, spectra
from jaxmeta.measurement.roughness import noise_from, prominences
from jaxmeta.measurement.standards import Standards
from jaxmeta.solver.evaluation.derived import normal_wavenumbers
from jaxmeta.solver.results.sparameters import SParameters, read_sparameters, without_unmeasured
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.stack import Stack, check_fixture

_MAX_FREQUENCIES = 20_001
Entry = tuple[int, int]


class Measured(NamedTuple):
    frequency: np.ndarray
    values: np.ndarray  # (measurement, frequency, entry).
    entries: tuple[Entry, ...]
    has_phase: bool
    shape: tuple[int, ...]
    incidence: tuple[tuple[float, float, int], ...]  # θ, φ and the polarization, at each frequency.
    sigma: np.ndarray | None  # (frequency, entry), if the files state it.
    counts: tuple[int, ...]  # The frequencies of each file.
    is_raw: bool  # From an analyser, by way of a thru or a plate.
    standards: Standards
    used: np.ndarray  # (frequency, 2): whether a thru was used, and whether a plate was.
    records: tuple[Record | None, ...]  # For each file that is a pulse.


class Setup(NamedTuple):
    """What is done to a file before it is fitted."""

    band: Any = None
    entries: Any = None
    thru: Any = None
    plate: Any = None
    reference_offset: Any = 0.0
    standards: Standards = Standards()
    padding: int = 1  # How many times longer than its record a pulse is taken to last.


def read_measurement(source: Any, **options: Any) -> SParameters | Pulses | None:
    """What a file holds. Data that was read already is passed on."""
    if isinstance(source, SParameters | Pulses | Pulse | None):
        return Pulses(source) if isinstance(source, Pulse) else source
    pulses = read_pulses(source, options.get("columns"), options.get("variation"))
    return pulses or read_sparameters(source, **options)


def as_list(sources: Any) -> list[Any]:
    is_several = isinstance(sources, list | tuple) and not isinstance(sources, Pulse | Pulses)
    return list(sources) if is_several else [sources]


def measured(sources: Any, stack: Stack, incidence: Sequence[Any], setup: Setup) -> Measured:
    """θ, φ, the polarization, the thru and the plate are each one for all sources, or one for each."""
    listed = as_list(sources)
    given = dict(zip(("theta", "phi", "polarization"), incidence, strict=True))
    given |= {"thru": setup.thru, "plate": setup.plate}
    each = [
        _one(source, stack, (theta, phi, polarization), setup._replace(thru=thru, plate=plate))
        for source, theta, phi, polarization, thru, plate in zip(
            listed, *(for_each(*own, len(listed)) for own in given.items()), strict=True
        )
    ]
    entries = tuple(entry for entry in each[0].entries if all(entry in one.entries for one in each))
    if not entries or len({one.shape for one in each}) > 1:
        raise InputError(
            "the measurements have no S-parameter in common, or are batches of different shapes."
        )
    has_phase = all(one.has_phase for one in each)
    common = [[one.entries.index(entry) for entry in entries] for one in each]
    values = [one.values[..., own] for one, own in zip(each, common, strict=True)]
    if stack.sheets:
        _require_resonance(values, entries)
    joined = np.concatenate(values, axis=1)
    stated = [o.sigma[:, own] for o, own in zip(each, common, strict=True) if o.sigma is not None]
    return Measured(
        np.concatenate([one.frequency for one in each]),
        joined if has_phase else np.abs(joined),
        entries,
        has_phase,
        each[0].shape,
        sum((one.incidence for one in each), ()),
        np.concatenate(stated) if len(stated) == len(each) else None,
        sum((one.counts for one in each), ()),
        any(one.is_raw for one in each),
        setup.standards,
        np.concatenate([one.used for one in each]),
        sum((one.records for one in each), ()),
    )


def for_each(name: str, value: Any, count: int) -> Sequence[Any]:
    values = np.ravel(value).tolist() if hasattr(value, "ndim") else as_list(value)
    if not count or len(values) not in (1, count):
        raise InputError(
            f"give one {name} for all the measurements, or one for each of the {count}."
        )
    return values * (count // len(values))


def entry_name(entry: Sequence[int]) -> str:
    return f"S{entry[0] + 1}{entry[1] + 1}"


def _one(source: Any, stack: Stack, incidence: tuple, setup: Setup) -> Measured:
    theta, phi = _checks.fixed("theta", incidence[0]), _checks.fixed("phi", incidence[1])
    data, thru, plate = (
        read_measurement(own, polarization=incidence[2])
        for own in (source, setup.thru, setup.plate)
    )
    record = None
    if is_pulse := any(isinstance(own, Pulses) for own in (data, thru, plate)):
        data, thru, record = spectra(*_pair(data, thru, plate), setup.band, setup.padding)
    if (setup.standards.without and not thru) or (
        setup.standards.plate_thickness is not None and not plate
    ):
        raise InputError(
            "--thru-without describes a thru, and --plate-thickness a plate. Give that file too."
        )
    if not isinstance(data, SParameters):
        raise InputError("a measurement is a file, SParameters or a Pulse.")
    data = _chosen(_in_band(data, setup.band), setup.entries)
    _checks.count("the number of measured frequencies", len(data.frequency), 8, _MAX_FREQUENCIES)
    check_fixture(stack, data.frequency, theta)
    given = np.isfinite(data.s).reshape(-1, 2, 2).any(axis=0)
    if thru or plate:
        thru, plate = (own and _in_band(own, setup.band) for own in (thru, plate))
        data = standards.normalized(data, thru, plate)
    data = data.at_faces(stack, setup.reference_offset, theta)
    flat = data.s.reshape(-1, *data.s.shape[-3:])
    present = np.isfinite(flat).any(axis=(0, 1))
    values = flat[:, :, present]
    if not present.any() or not np.isfinite(values).all():
        raise InputError("the measurement has gaps or no data. Each entry must be whole or absent.")
    sigma = None if data.sigma is None else data.sigma[:, present]
    entries = tuple((int(out), int(into)) for out, into in np.argwhere(present))
    port, used = (
        _checks.polarization_index(incidence[2]),
        np.tile([bool(thru), bool(plate)], (len(data.frequency), 1)),
    )
    if thru or plate:
        four_port = tuple((2 * out + port, 2 * into + port) for out, into in entries)
        subtracted, divisor = setup.standards.ratios(
            stack,
            lambda other: s_entries(other, data.frequency, theta, phi, four_port),
            normal_wavenumbers(stack, data.frequency, theta)[:, 0],
            entries,
            used[:, 0],
        )
        values = np.asarray(values * divisor + subtracted)
        sigma = None if sigma is None else sigma * np.abs(divisor)
        standards.check_passive(values, entries)
        if left := list(map(entry_name, np.argwhere(given & ~present).tolist())):
            warn(f"{' and '.join(left)} are left out, for want of a {'plate' if thru else 'thru'}.")
    return Measured(
        data.frequency,
        values + 0j if data.has_phase else np.abs(values),
        entries,
        data.has_phase,
        data.s.shape[:-3],
        ((theta, phi, port),) * len(data.frequency),
        sigma if sigma is not None and (sigma > 0).all() else None,
        (len(data.frequency),),
        bool(thru or plate) and not is_pulse,
        setup.standards,
        used,
        (record,),
    )


def _pair(data: Any, thru: Any, plate: Any) -> tuple[Pulse, Pulse]:
    """The sample's pulse and its reference, which may both be in the sample's file."""
    if isinstance(data, Pulses) and isinstance(thru, Pulses | None) and not plate:
        reference = (thru.reference or thru.sample) if thru else data.reference
        if data.sample and reference:
            return data.sample, reference
    raise InputError(
        "a pulse in time is fitted against its reference pulse, and nothing else. Give that as the "
        "thru, and no plate."
    )


def _in_band(data: Any, band: Any) -> SParameters:
    """By rising frequency, and without the point at zero."""
    frequency = np.atleast_1d(_checks.non_negative("frequency", data.frequency))
    s = np.asarray(data.s)
    if s.shape[-3:] != (len(frequency), 2, 2) or not s.size:
        raise InputError("s must have the shape (..., frequency, 2, 2), with NaN where unknown.")
    kept = np.argsort(frequency)[(frequency == 0).sum() :]
    if band is not None:
        ends = np.ravel(_checks.non_negative("band", band))
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError("a band is two frequencies: the lower, then the higher.")
        kept = kept[
            (frequency[kept] >= ends[0] * (1 - 1e-9)) & (frequency[kept] <= ends[1] * (1 + 1e-9))
        ]
        if len(kept) < 8:
            raise InputError(
                f"the band holds {len(kept)} of the measured frequencies, which run from "
                f"{show(frequency.min(), 'Hz')} to {show(frequency.max(), 'Hz')}. Eight are needed."
            )
    sigma = None if data.sigma is None else np.broadcast_to(data.sigma, s.shape[-3:])[kept]
    return SParameters(frequency[kept], s[..., kept, :, :], data.has_phase, sigma)


def _chosen(data: SParameters, entries: Any) -> SParameters:
    if entries is None:
        return replace(data, s=without_unmeasured(data.s, "the measurement"))
    wanted = np.zeros((2, 2), bool)
    for name in re.split(r"[\s,;]+", " ".join(as_list(entries)).strip().upper()):
        if not re.fullmatch("S[12][12]", name):
            raise InputError(f"{name!r} is no entry. Choose from S11, S21, S12 and S22.")
        out, into = int(name[1]) - 1, int(name[2]) - 1
        if not np.nan_to_num(data.s[..., out, into]).any():
            raise InputError(f"{name} was not measured: it is absent, or only zeros. Leave it out.")
        wanted[out, into] = True
    return replace(data, s=np.where(wanted, data.s, np.nan))


def _require_resonance(files: Sequence[np.ndarray], entries: Sequence[Entry]) -> None:
    """A sheet's measurement needs, in one of its files, a notch or a peak clear of the noise."""
    flat = np.all([_is_flat(values, entries) for values in files], axis=0)
    if flat.any():
        which = f"measurement {flat.argmax()} of the batch" if len(flat) > 1 else "the measurement"
        raise InputError(
            f"{which} has no resonance in its band. Measure over a band that holds the notch or peak."
        )


def _is_flat(values: np.ndarray, entries: Sequence[Entry]) -> np.ndarray:
    transmitted = [i for i, (out, into) in enumerate(entries) if out != into]
    # Behind a ground plane, transmission is only noise.
    strong = transmitted and np.abs(values[:, :, transmitted]).max() > 0.02
    curves = np.abs(values[:, :, transmitted] if strong else values)
    noise = noise_from(np.diff(curves, 2, axis=1), axis=1)
    prominence = np.maximum(prominences(curves, axis=1), prominences(-curves, axis=1)).max(axis=1)
    # Without loss over a ground plane, a resonance shows in the phase alone.
    turning = np.abs(np.unwrap(np.angle(values), axis=1)[:, -1] - np.angle(values[:, 0])) * (
        curves.min() > 0.7
    )
    return ~(
        (prominence > np.clip(8 * noise, 0.01, 0.3)).any(axis=1)
        | ((turning > np.pi / 2).any(axis=1) & (not strong))
    )
