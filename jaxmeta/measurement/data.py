"""One or more measurements of a stack, checked and joined into one list of points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.measurement import verdict
from jaxmeta.solver.sparameters import SParameters, read_sparameters

_MAX_FREQUENCIES = 20_001


class Measured(NamedTuple):
    frequency: np.ndarray
    values: np.ndarray  # (measurement, frequency, entry).
    entries: tuple[tuple[int, int], ...]
    has_phase: bool
    shape: tuple[int, ...]
    light: tuple[tuple[float, float, int], ...]  # θ, φ and the polarization, at each frequency.


def measured(sources: Any, theta: Any, phi: Any, polarization: Any) -> Measured:
    """Each of the last three is one value for all the sources, or one for each."""
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    lights = [
        for_each(name, value, len(listed))
        for name, value in (("theta", theta), ("phi", phi), ("polarization", polarization))
    ]
    each = [_one(source, *light) for source, *light in zip(listed, *lights, strict=True)]
    entries = tuple(entry for entry in each[0].entries if all(entry in one.entries for one in each))
    if not entries or len({one.shape for one in each}) > 1:
        raise InputError(
            "the measurements have no S-parameter in common, or are batches of different shapes."
        )
    has_phase = all(one.has_phase for one in each)
    values = [one.values[..., [one.entries.index(entry) for entry in entries]] for one in each]
    verdict.require_resonance(values, entries)
    joined = np.concatenate(values, axis=1)
    frequency, light = (
        np.concatenate([one.frequency for one in each]),
        sum((one.light for one in each), ()),
    )
    return Measured(
        frequency, joined if has_phase else np.abs(joined), entries, has_phase, each[0].shape, light
    )


def for_each(name: str, value: Any, count: int) -> Sequence[Any]:
    values = np.ravel(value).tolist()
    if not count or len(values) not in (1, count):
        raise InputError(
            f"give one {name} for all the measurements, or one for each of the {count}."
        )
    return values * (count // len(values))


def _one(source: Any, theta: float, phi: float, polarization: str) -> Measured:
    data = (
        source
        if isinstance(source, SParameters)
        else read_sparameters(source, polarization=polarization)
    )
    frequency, s = (
        np.atleast_1d(_checks.non_negative("frequency", data.frequency)),
        np.asarray(data.s),
    )
    if s.shape[-3:] != (len(frequency), 2, 2) or not s.size:
        raise InputError("s must have the shape (..., frequency, 2, 2), with NaN where unknown.")
    rising = np.argsort(frequency)[(frequency == 0).sum() :]
    _checks.count("the number of measured frequencies", len(rising), 8, _MAX_FREQUENCIES)
    flat = s.reshape(-1, *s.shape[-3:])[:, rising]
    # Analysers write zeros for the entries that they did not measure.
    present = np.isfinite(flat).any(axis=(0, 1)) & (np.nan_to_num(np.abs(flat)) > 1e-9).any(
        axis=(0, 1)
    )
    values = flat[:, :, present]
    if not present.any() or not np.isfinite(values).all():
        raise InputError("the measurement has gaps or no data. Each entry must be whole or absent.")
    entries = tuple((int(out), int(into)) for out, into in np.argwhere(present))
    light = (
        _checks.fixed("theta", theta),
        _checks.fixed("phi", phi),
        _checks.polarization_index(polarization),
    )
    return Measured(
        frequency[rising],
        values + 0j if data.has_phase else np.abs(values),
        entries,
        data.has_phase,
        s.shape[:-3],
        (light,) * len(rising),
    )
