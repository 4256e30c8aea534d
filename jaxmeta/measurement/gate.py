"""A time gate, which the residual goes through, so that it cuts the model as it cuts the data.

The gate projects onto the Slepian sequences whose delays lie all but wholly inside it. These are
orthonormal, so white noise stays white, and nothing is made up at the band's edges.
"""

from typing import Any

import numpy as np
from scipy import linalg

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.measurement.bench import Bench
from jaxmeta.measurement.data import Measured
from jaxmeta.numerics.arrays import with_fields

_LEAK = 1e-5  # The share of a sequence's energy that may lie outside the gate.
_FINE = 8  # Delays tried in each cell of resolution, which is 1 / bandwidth.
_NARROWEST = 5  # Cells from the middle to the edge. A narrower gate keeps too few sequences.
_FAINTEST_ECHO = 0.03  # Of the strongest.
_MOST_SEQUENCES = 600


def gated(bench: Bench, data: Measured, residual: np.ndarray, width: Any) -> tuple[Bench, float]:
    """The bench with a gate about each entry's main arrival, and the gate's width in seconds.

    `residual` is that of a fit with no gate. With `width="auto"` it shows where the echoes lie.
    """
    if not data.has_phase:
        raise InputError("a time gate needs the phase, and the data has only magnitudes.")
    blocks, centrings, widths = [], [], []
    for own in np.split(np.arange(len(data.frequency)), np.cumsum(data.counts)[:-1]):
        frequency, count = data.frequency[own], len(own)
        step = np.ptp(frequency) / (count - 1)
        if np.abs(np.diff(frequency) / step - 1).max() > 1e-3:
            raise InputError("a time gate needs evenly spaced frequencies. Use a linear sweep.")
        # By the model, since an echo may be stronger than a faint reflection.
        arrival = _in_time((data.values - residual)[:, own]).argmax(axis=0) / (_FINE * count)
        centring = np.exp(2j * np.pi * np.outer(np.arange(count), arrival))
        if isinstance(width, str):
            _checks.choice("gate", width, ["auto"])
            cells = _clear_of_echoes(_in_time(residual[:, own] * centring), count)
        else:
            cells = _checks.dimension("gate", width) * step * count / 2
        if cells >= count / 2:
            raise InputError(
                f"the gate is wider than the alias-free range, {show(1 / step, 's', 3)} for steps of "
                f"{show(step, 'Hz', 3)}. Narrow it, or measure more frequencies."
            )
        blocks.append(_sequences(count, cells, step))
        centrings.append(centring)
        widths.append(2 * cells / count / step)
    weights = np.concatenate(centrings)
    return with_fields(bench, weights=weights, gate=linalg.block_diag(*blocks)), min(widths)


def recorded(bench: Bench, data: Measured) -> Bench:
    """The bench with a gate as long as each pulse's record, so that later echoes do not count."""
    blocks, weights = [], []
    parts = np.split(np.arange(len(data.frequency)), np.cumsum(data.counts)[:-1])
    for own, record in zip(parts, data.records, strict=True):
        assert record and bench.nominal is not None
        frequency = data.frequency[own]
        step, resolution = frequency[1] - frequency[0], 1 / np.ptp(frequency)
        # Nothing comes before the record, so the gate's soft edge can lie there.
        start = record.start - _NARROWEST * resolution
        cells = (record.end - start) * step * len(own) / 2
        blocks.append(_sequences(len(own), cells, step, 8 * _MOST_SEQUENCES))
        centring = np.exp(1j * np.pi * frequency * (start + record.end))
        # These weights turn a ratio back into the sample's pulse, whose noise is white.
        weight = (record.reference * centring)[:, None] / bench.nominal[own, :, 1]
        weights.append(weight / np.sqrt((np.abs(weight) ** 2).mean()))
    return with_fields(bench, weights=np.concatenate(weights), gate=linalg.block_diag(*blocks))


def _in_time(values: np.ndarray) -> np.ndarray:
    """The size of (measurement, frequency, entry) as (delay, entry), over one alias-free range."""
    count = values.shape[1]
    tapered = values[:64] * np.kaiser(count, 7)[:, None]
    return np.abs(np.fft.ifft(tapered, _FINE * count, axis=1)).mean(axis=0)


def _clear_of_echoes(residual: np.ndarray, count: int) -> float:
    """The cells from the main arrival to just short of the nearest echo, before it or after."""
    size = residual.max(axis=1)
    cells = np.abs(np.fft.fftfreq(len(size))) * count
    is_peak = (size > np.roll(size, 1)) & (size >= np.roll(size, -1)) & (cells > _NARROWEST)
    least = max(_FAINTEST_ECHO * size.max(), 4 * np.quantile(size, 0.25), 1e-7)
    nearest = cells[is_peak & (size > least)].min(initial=count / 2)
    if nearest < _NARROWEST + 1:
        warn("An echo lies too near the main arrival for a gate to part them. Widen the band.")
    return float(min(max(nearest - 1.5, _NARROWEST), 0.4 * count, _MOST_SEQUENCES / 2))


def _sequences(count: int, cells: float, step: float, most: int = _MOST_SEQUENCES) -> np.ndarray:
    from scipy.signal.windows import dpss

    _checks.count("the gate's width times the bandwidth", round(2 * cells), 0, most)
    sequences, inside = dpss(count, cells, max(1, int(2 * cells)), return_ratios=True)
    if (inside > 1 - _LEAK).sum() < 2:
        raise InputError(
            "the gate is too narrow for this band, which resolves no less than "
            f"{show(7 / count / step, 's', 2)}. Widen the gate or the band."
        )
    return sequences[inside > 1 - _LEAK]
