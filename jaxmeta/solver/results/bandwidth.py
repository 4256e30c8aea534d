"""The edges of a pass band or a notch, read off the curve where Q is read off its curvature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta.numerics.extremum import Curve
from jaxmeta.solver.results.resonance import Resonance

_OFFSETS = np.geomspace(0.05, 4, 14)  # Of the width that Q implies, sampled on each side.


class Edges(NamedTuple):
    """In hertz. An edge that lies outside the frequencies searched is NaN."""

    low: float
    high: float
    baseline: float
    """The |S| that a notch hangs from, or 0 for a peak."""

    @property
    def width(self) -> float:
        return self.high - self.low


def band_edges(curve: Curve, grid: np.ndarray, resonances: Sequence[Resonance]) -> list[Edges]:
    """For each resonance of one curve, where the power is half way to its baseline.

    For a peak, that is 3 dB below it. A notch's baseline is the lower of the maxima beside it.
    """
    if not resonances:
        return []
    near = [
        resonance.frequency * (1 + np.r_[0, _OFFSETS, -_OFFSETS] / resonance.q)
        for resonance in resonances
    ]
    frequency = np.unique(np.clip(np.concatenate([grid, *near]), grid[0], grid[-1]))
    power = np.abs(np.asarray(curve(frequency))) ** 2
    centres = np.searchsorted(frequency, [resonance.frequency for resonance in resonances])
    notches = [
        at for at, resonance in zip(centres, resonances, strict=True) if resonance.kind == "notch"
    ]
    edges = []
    for centre, resonance in zip(centres, resonances, strict=True):
        first, last, baseline = 0, len(power) - 1, 0.0
        if resonance.kind == "notch":
            first = max((at for at in notches if at < centre), default=first)
            last = min((at for at in notches if at > centre), default=last)
            baseline = _baseline(power[first : centre + 1], power[centre : last + 1])
        half = (resonance.level**2 + baseline) / 2
        low, high = (
            _crossing(frequency[side], power[side] - half)
            for side in (np.arange(centre, first - 1, -1), np.arange(centre, last + 1))
        )
        edges.append(Edges(low, high, baseline**0.5))
    return edges


def _baseline(before: np.ndarray, after: np.ndarray) -> float:
    """A side that is still rising at the band's end has not shown its maximum."""
    tops = before.max(), after.max()
    is_cut = before.argmax() == 0 or after.argmax() == len(after) - 1
    return float(max(tops) if is_cut else min(tops))


def _crossing(frequency: np.ndarray, excess: np.ndarray) -> float:
    """The first frequency at which `excess` changes sign, by a cubic through its neighbours."""
    changed = np.flatnonzero(np.sign(excess) != np.sign(excess[0]))
    if not len(changed):
        return np.nan
    at = changed[0]
    around = slice(max(0, at - 2), at + 2)
    position = (frequency[around] - frequency[at - 1]) / (frequency[at] - frequency[at - 1])
    roots = np.roots(np.polyfit(position, excess[around], len(position) - 1))
    share = np.clip(roots[np.abs(roots - 0.5).argmin()].real, 0, 1)
    return float(frequency[at - 1] + share * (frequency[at] - frequency[at - 1]))
