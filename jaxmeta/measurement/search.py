"""Where to start a fit, with no guess from the user."""

from collections.abc import Sequence

import numpy as np

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta.measurement.bench import Bench, Knob
from jaxmeta.numerics.sequences import evenly_spread

FREQUENCIES_COMPARED = 48
_TRIALS_A_BRANCH = 24
_MOST_TRIALS = 16_384


def starts(
    bench: Bench, knobs: Sequence[Knob], free: np.ndarray, measured: np.ndarray, most: int
) -> np.ndarray:
    """(measurement, start, knob): the closest trial on each branch, and then the next closest."""
    searched = [i for i, knob in enumerate(knobs) if free[i] and knob.role == "stack"]
    trials = _trials(knobs, searched, min(2048, 64 * 2 ** len(searched)) if searched else 1)
    wanted = _TRIALS_A_BRANCH * 2 ** max(0, len(searched) - 1) * np.ptp(_branches(bench, trials))
    if wanted > len(trials):
        trials = _trials(knobs, searched, min(int(wanted), _MOST_TRIALS))
    coarse, some = bench.thinned(FREQUENCIES_COMPARED)
    branches, chosen = _branches(bench, trials), []
    for ranked in _ranked(coarse, trials, measured[:, some]):
        is_repeat = np.ones(len(ranked), bool)
        is_repeat[np.unique(branches[ranked], return_index=True)[1]] = False
        chosen.append(ranked[np.argsort(is_repeat, kind="stable")[:most]])
    return trials[np.array(chosen)]


def _trials(knobs: Sequence[Knob], searched: list[int], count: int) -> np.ndarray:
    """The design's own values, and then others spread evenly in the logarithm of each unknown."""
    values = np.tile([knob.start for knob in knobs], (count, 1))
    spreads = evenly_spread(count - 1, len(searched)).T
    for i, spread in zip(searched, spreads, strict=False):
        low, high = knobs[i].low, knobs[i].high
        least = low if low > 0 else 1e-3 * high
        values[1:, i] = low + (high - low) * spread if low < 0 else least * (high / least) ** spread
    lows, highs = np.array([[knob.low, knob.high] for knob in knobs]).T
    return (values - lows) / (highs - lows)


def _branches(bench: Bench, trials: np.ndarray) -> np.ndarray:
    """How many half waves thick each trial stack is, at the highest frequency."""
    top, phase = bench.frequency.max(), np.zeros((len(trials), 1))
    for layer in bench.stack_at(bench.values(trials)[:, None]).layers:
        index = np.sqrt(np.abs((layer.permittivity(top) * layer.permeability(top)).real))
        phase = phase + top * WAVENUMBER_PER_HERTZ * index * layer.thickness
    return (phase[:, 0] // np.pi).astype(int)


def _ranked(bench: Bench, trials: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """An entry whose phase an unknown offset would turn is compared by its magnitude."""
    is_loose = sum(map(np.abs, bench.paths().values()), np.zeros(measured.shape[1:])).any(axis=0)
    slices = np.array_split(trials, -(-len(trials) // 512))  # Small enough to need no compile.
    predicted, seen = (
        np.where(is_loose, np.abs(own), own).reshape(len(own), -1)
        for own in (np.concatenate([bench.predict(part) for part in slices]), measured)
    )
    overlap, size = (seen @ predicted.conj().T).real, (np.abs(predicted) ** 2).sum(axis=1)
    rescaled = ("amplitude", "bench") in bench.wiring.names
    return np.argsort(-overlap / size**0.5 if rescaled else size - 2 * overlap, axis=1)


def with_offsets(bench: Bench, starts: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Scan for the offsets that best line up the phases. Descent alone would slip a cycle."""
    bench, some = bench.thinned(2 * FREQUENCIES_COMPARED)
    if not (paths := bench.paths()):
        return starts
    starts = starts.copy()
    distinct, which = np.unique(starts, axis=0, return_inverse=True)
    predicted = np.concatenate([bench.predict(start[None]) for start in distinct])
    turned = measured[:, some] * predicted.conj()[which.ravel()]

    def own_entries(knob: int) -> np.ndarray:
        others = sum((np.abs(paths[other]) for other in paths if other != knob), 0 * paths[knob])
        return np.flatnonzero(paths[knob].any(axis=0) & ~others.any(axis=0))

    while paths:
        # A side's own reflection tells its offset. Transmission tells it once the other is known.
        knob = max(paths, key=lambda own: len(own_entries(own)))
        low, high, path = bench.low[knob], bench.high[knob], paths[knob]
        positions = np.linspace(0, 1, int(2 * np.abs(path).max() * (high - low)) + 65)
        offsets = low + positions * (high - low)
        agreement = sum(
            (turned[:, :, entry] @ np.exp(1j * np.outer(path[:, entry], offsets))).real
            for entry in own_entries(knob)
        )
        best = np.argmax(agreement, axis=1)
        starts[:, knob] = positions[best]
        turned = turned * np.exp(1j * offsets[best, None, None] * paths.pop(knob))
    return starts
