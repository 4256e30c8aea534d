"""A pulse and its reference as spectra, and the time beyond which they say nothing."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.files.pulses import Pulse
from jaxmeta.solver.results.sparameters import SParameters

_ABOVE_THE_FLOOR = 10.0  # Of a pulse's spectrum, where it is used if no band is given.
_MOST_SAMPLES = 2**16
_MOST_FREQUENCIES = 20_000


class Record(NamedTuple):
    """The sample's pulse is known from `start` to `end`. The reference sets what should be in it."""

    start: float
    end: float
    reference: np.ndarray  # Its spectrum, at the measurement's frequencies.


def spectra(
    sample: Pulse, reference: Pulse, band: Any, padding: int
) -> tuple[SParameters, SParameters, Record]:
    """Each as an S21 at the same frequencies: in the band, or where both stand above their noise.

    The frequencies are `padding` times as dense as the records' length resolves.
    """
    with located("the pulse"):
        sample = _evenly_sampled(sample)
    with located("the reference pulse"):
        reference = _evenly_sampled(reference)
    pulses = sample, reference
    coarsest = max(pulse.time[1] - pulse.time[0] for pulse in pulses)
    # One clock's span, so that a thick sample's delay does not wrap round.
    span = np.ptp(np.concatenate([pulse.time for pulse in pulses]))
    count = _checks.count(
        "the records' span in steps", int(span / coarsest), 16, 16 * _MOST_SAMPLES
    )
    frequency = np.arange(1, count // 2) / span
    if band is None:
        low, high = _clear_band(frequency, *(_spectrum(pulse, frequency) for pulse in pulses))
    else:
        low, high = np.clip(
            np.ravel(_checks.non_negative("band", band))[[0, -1]], *frequency[[0, -1]]
        )
    step = max(1 / span / padding, (high - low) / _MOST_FREQUENCIES)
    # A band with too few frequencies is refused later, by the usual check.
    if high - low > 8 * step:
        frequency = step * np.arange(np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6) + 1)
    ours, theirs = (_spectrum(pulse, frequency) for pulse in pulses)
    only_s21 = np.array([[np.nan, np.nan], [1, np.nan]]) / abs(theirs).max(initial=1e-300)
    first, second = (
        SParameters(frequency, spectrum[:, None, None] * only_s21) for spectrum in (ours, theirs)
    )
    return first, second, Record(sample.time[0], sample.time[-1], theirs)


def _clear_band(frequency: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The ends of the longest stretch in which both spectra stand above their noise."""
    above_noise = [
        abs(own) / (np.median(abs(own[-len(own) // 4 :])) + 1e-300) for own in (ours, theirs)
    ]
    is_faint = (np.min(above_noise, 0) < _ABOVE_THE_FLOOR) | (
        abs(theirs) < 0.01 * abs(theirs).max()
    )
    stretch = np.cumsum(is_faint)
    kept = frequency[~is_faint & (stretch == np.bincount(stretch).argmax())]
    if len(kept) < 10:
        raise InputError(
            "the pulses hardly stand above their noise at any frequency. Average more scans, or give "
            "the band to fit."
        )
    return kept[0], kept[-1]


def _evenly_sampled(pulse: Pulse) -> Pulse:
    """Checked, and by rising time in even steps, which those of a delay line need not be."""
    from scipy.interpolate import CubicSpline

    time, field = (np.ravel(_checks.real(name, own)) for name, own in pulse._asdict().items())
    _checks.count("the number of times", len(time), 32, _MOST_SAMPLES)
    if len(field) != len(time) or len(np.unique(time)) < len(time):
        raise InputError("it needs one field for each time, and no time twice.")
    order = np.argsort(time)
    steps = min(round(np.ptp(time) / np.median(np.diff(time[order]))), 4 * _MOST_SAMPLES)
    even = np.linspace(time.min(), time.max(), steps + 1)
    return Pulse(even, CubicSpline(time[order], field[order])(even))


def _spectrum(pulse: Pulse, frequency: np.ndarray) -> np.ndarray:
    """∫ field exp(-jωt) dt at even frequencies, by the chirp z-transform."""
    from scipy.signal import zoom_fft

    step = pulse.time[1] - pulse.time[0]
    sums = zoom_fft(
        pulse.field - pulse.field.mean(),
        frequency[[0, -1]],
        len(frequency),
        fs=1 / step,
        endpoint=True,
    )
    return np.asarray(sums * step * np.exp(-2j * np.pi * frequency * pulse.time[0]))


def energy_by_lap(record: Record, frequency: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The share of a predicted pulse's energy in the record, in as long a time after it, and so on.

    `ratio` is its spectrum over the reference's, at frequencies that are dense enough for all laps.
    """
    from_start = np.exp(2j * np.pi * frequency * record.start)
    tapered = ratio * record.reference * from_start * np.kaiser(len(frequency), 9)
    energy = np.abs(fft.ifft(tapered)) ** 2
    delay = np.arange(len(energy)) / len(energy) / (frequency[1] - frequency[0])
    laps = np.bincount((delay / (record.end - record.start)).astype(int), energy)
    # The last lap holds what the taper spreads to before the start.
    return np.asarray(laps[:-1] / energy.sum())
