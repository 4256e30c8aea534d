"""From a raw bench to the stack's faces, by a thru and a metal plate or by a reference pulse."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.pulses import Pulse
from jaxmeta.files.quantities import show
from jaxmeta.solver.evaluation.derived import normal_wavenumbers, stack_height
from jaxmeta.solver.results.sparameters import SParameters
from jaxmeta.structure.stack import Stack

_THROUGH = ~np.eye(2, dtype=bool)
_MOST_GAIN = 2.0  # Over the thru. Echoes between two horns do not reach it.
_ABOVE_THE_FLOOR = 10.0  # Of a pulse's spectrum, where it is used if no band is given.
_MOST_SAMPLES = 2**16


def normalized(
    raw: SParameters,
    thru: SParameters | None,
    plate: SParameters | None,
    stack: Stack,
    theta: float,
) -> SParameters:
    """S21 over the thru's, and S11 over the plate's once the empty bench's own is taken from both.

    What remains is S times echoes, which come a round trip to a horn later.
    """
    empty, shorted = (_beside(raw, own, name) for own, name in ((thru, "thru"), (plate, "plate")))
    has_phase = all(own.has_phase for own in (raw, thru, plate) if own)
    own_echo = np.where(_THROUGH, 0, np.nan_to_num(empty)) * has_phase
    path = normal_wavenumbers(stack, raw.frequency, theta)[:, 0] * stack_height(stack)
    standard = np.where(_THROUGH, empty * np.exp(1j * path)[:, None, None], own_echo - shorted)
    known = np.isfinite(raw.s).reshape(-1, 2, 2).any(axis=0)
    usable = known & (np.abs(standard) > 0).any(axis=0)
    if thru and (known & _THROUGH).any() and not (usable & _THROUGH).any():
        raise InputError("the thru transmits nothing. Is it the plate's file, or a reflection's?")
    if not usable.any():
        raise InputError(
            "a transmission needs a thru, and a reflection a plate. Give the one that fits."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        s = np.where(usable, (raw.s - own_echo) / standard, np.nan)
        _check_thru(s[..., usable & _THROUGH], np.abs(shorted / empty)[:, usable & _THROUGH])
    if (known & ~_THROUGH & usable).any() and np.median(
        abs(s[..., usable & ~_THROUGH])
    ) > _MOST_GAIN:
        raise InputError("the plate reflects far less than the sample. Is it the right file?")
    if left := [f"S{out + 1}{into + 1}" for out, into in np.argwhere(known & ~usable)]:
        warn(f"{' and '.join(left)} are left out, for want of a {'plate' if thru else 'thru'}.")
    sigma = None if raw.sigma is None else raw.sigma / np.where(usable, np.abs(standard), np.nan)
    return replace(raw, s=s, has_phase=has_phase, sigma=sigma)


def _beside(raw: SParameters, standard: SParameters | None, name: str) -> np.ndarray:
    if standard is None:
        return np.full(raw.s.shape[-3:], np.nan, complex)
    ours, theirs = raw.frequency, standard.frequency
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
        spans = (
            f"{len(own):,} from {show(own[0], 'Hz')} to {show(own[-1], 'Hz')}"
            if len(own)
            else "none"
            for own in (theirs, ours)
        )
        raise InputError(
            "the frequencies do not match: the {} has {}, and the sample {}. ".format(name, *spans)
            + "Measure both with the same sweep."
        )
    if standard.s.ndim != 3:
        raise InputError(f"the {name} must be one measurement, and not a batch.")
    if np.array_equal(raw.s, standard.s, equal_nan=True):
        raise InputError(f"the {name} is the sample's own data. Give the {name}'s file.")
    return standard.s


def _check_thru(transmission: np.ndarray, leak: np.ndarray) -> None:
    if not transmission.size:
        return
    size = np.abs(transmission)
    if np.mean(~(size < _MOST_GAIN)) > 0.02 or np.median(size) > 1.2:
        raise InputError(
            "the thru is no thru: the sample transmits more than it does. Check that the files are "
            "not swapped, or narrow the band to where there is a signal."
        )
    if np.median(np.nan_to_num(leak)) > 0.5:
        raise InputError("the plate transmits nearly as much as the thru. Is it the right file?")


def spectra(sample: Pulse, reference: Pulse, band: Any) -> tuple[SParameters, SParameters]:
    """Each as an S21 at the same frequencies: in the band, or where both stand above their noise."""
    with located("the pulse"):
        sample = _checked(sample)
    with located("the reference pulse"):
        reference = _checked(reference)
    pulses = sample, reference
    coarsest = max(np.median(np.diff(pulse.time)) for pulse in pulses)
    # One clock's span, so that a thick sample's delay does not wrap round.
    span = np.ptp(np.concatenate([pulse.time for pulse in pulses]))
    frequency = np.arange(1, min(int(span / coarsest / 2), 4096)) / span
    ours, theirs = (_spectrum(pulse, frequency) for pulse in pulses)
    if band is None:
        weakest = np.min(
            [abs(own) / np.median(abs(own[-len(own) // 4 :])) for own in (ours, theirs)], 0
        )
        is_faint = (weakest < _ABOVE_THE_FLOOR) | (abs(theirs) < 0.01 * abs(theirs).max())
        stretch = np.cumsum(is_faint)
        kept = ~is_faint & (stretch == np.bincount(stretch).argmax())
        frequency, ours, theirs = frequency[kept], ours[kept], theirs[kept]
    only_s21 = np.array([[np.nan, np.nan], [1, np.nan]]) / abs(theirs).max(initial=1e-300)
    first, second = (
        SParameters(frequency, own[:, None, None] * only_s21) for own in (ours, theirs)
    )
    return first, second


def _checked(pulse: Pulse) -> Pulse:
    time, field = (np.ravel(_checks.real(name, own)) for name, own in pulse._asdict().items())
    _checks.count("the number of times", len(time), 32, _MOST_SAMPLES)
    if len(field) != len(time) or len(np.unique(time)) < len(time):
        raise InputError("it needs one field for each time, and no time twice.")
    return Pulse(np.sort(time), field[np.argsort(time)])


def _spectrum(pulse: Pulse, frequency: np.ndarray) -> np.ndarray:
    """A plain sum, since a delay line's steps need not be even."""
    weighted = (pulse.field - pulse.field.mean()) * np.gradient(pulse.time)
    step, phasor = np.exp(-2j * np.pi * frequency[0] * pulse.time), weighted + 0j
    return np.array([(phasor := phasor * step).sum() for _ in frequency])
