"""Least squares on a bench model, for many measurements and many starts at once."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import fft

from jaxmeta.measurement import search
from jaxmeta.measurement.bench import Bench, Knob, as_real
from jaxmeta.measurement.roughness import noise_from
from jaxmeta.numerics.marquardt import least_squares

_WORTH_COMPILING = 32  # Measurements.
_AT_ONCE = 256
_STARTS = {"bare": 12, "sheets": 4}
_MOST_RIVALS = 3
_SMOOTHEST = 8  # Cosines over the band, in which a smooth error shows first.
# The solver's own error, below which a residual says nothing against the model.
MODEL_FLOOR = 5e-4


class Estimates(NamedTuple):
    """Every array starts with the measurement."""

    position: np.ndarray
    cost: np.ndarray  # Of the residual, once weighted and gated.
    curvature: np.ndarray
    converged: np.ndarray
    residual: np.ndarray  # (frequency, entry).

    @property
    def observations(self) -> int:
        return as_real(self.residual[:1]).shape[-1]

    @property
    def rms(self) -> np.ndarray:
        return np.sqrt(self.cost / self.observations)

    @property
    def noise(self) -> np.ndarray:
        return noise_from(as_real(np.diff(self.residual, 2, axis=-2)))

    @property
    def is_white(self) -> np.ndarray:
        """Whether the residual is plain noise: no larger than its roughness, and with no trend."""
        smooth = as_real(fft.dct(self.residual, axis=-2, norm="ortho")[:, :_SMOOTHEST])
        variance, modes = self.cost / self.observations + 1e-18, smooth.shape[-1]
        margin = 1.1 + 6 / np.sqrt(self.observations)
        return (self.rms <= margin * self.noise + 1e-9) & (
            (smooth**2).sum(axis=1) < variance * (modes + 6 * np.sqrt(2 * modes))
        )

    def take(self, index: np.ndarray) -> "Estimates":
        return Estimates(*(values[index] for values in self))


def estimate(
    bench: Bench, knobs: Sequence[Knob], free: np.ndarray, measured: np.ndarray
) -> tuple[Estimates, Estimates | None]:
    """The best fit of each measurement, and for a lone one the other minima that were found."""
    most = _STARTS["sheets" if bench.stack.sheets else "bare"]
    if len(measured) == 1 and not bench.needs_tracing:
        starts = search.starts(bench, knobs, free, measured, most)[0]
        return _from_every_start(bench, starts, free, measured)
    parts = []
    for part in np.array_split(measured, -(-len(measured) // (4 * _AT_ONCE))):
        starts = search.starts(bench, knobs, free, part, most)
        parts.append(_until_white(bench, starts, free, part, len(measured) > _WORTH_COMPILING))
    return jax.tree.map(lambda *own: np.concatenate(own), *parts), None


def refined(
    bench: Bench, starts: np.ndarray, free: np.ndarray, measured: np.ndarray, compiled: bool = False
) -> Estimates:
    def descended(part: np.ndarray) -> Estimates:
        data = measured[part]

        def linearized(position: np.ndarray, rows: np.ndarray) -> tuple:
            predicted, derivatives = bench.linearized(position, compiled)
            return (
                bench.compared(predicted - data[rows]),
                bench.compared(derivatives),
                data[rows] - predicted,
            )

        low, high = np.where(free, 0, starts[part]), np.where(free, 1, starts[part])
        return Estimates(*least_squares(linearized, starts[part], low, high))

    parts = np.array_split(np.arange(len(starts)), -(-len(starts) // _AT_ONCE))
    return jax.tree.map(lambda *own: np.concatenate(own), *map(descended, parts))


def _from_every_start(
    bench: Bench, starts: np.ndarray, free: np.ndarray, measured: np.ndarray
) -> tuple[Estimates, Estimates]:
    """First on a few frequencies, and then on all for the best minima."""
    copies = np.broadcast_to(measured, (len(starts), *measured.shape[1:]))
    coarse, some = bench.thinned(2 * search.FREQUENCIES_COMPARED)
    found = refined(coarse, search.with_offsets(bench, starts, copies), free, copies[:, some])
    found = distinct(found)
    best = found.position[found.cost < 4 * found.cost[0] + 1e-12][:_MOST_RIVALS]
    found = distinct(refined(bench, best, free, copies[: len(best)]))
    return found.take(np.arange(1)), found.take(np.arange(1, len(found.cost)))


def distinct(found: Estimates) -> Estimates:
    """Best first, and without those that lie in the valley of a better one."""
    kept: list[int] = []
    for index in np.argsort(found.cost):
        steps = found.position[index] - found.position[kept]
        rise = np.einsum("ki,kij,kj->k", steps, found.curvature[kept], steps)
        if (rise > 4 * found.cost[index] + 1e-9).all():
            kept.append(int(index))
    return found.take(np.array(kept))


def _until_white(
    bench: Bench, starts: np.ndarray, free: np.ndarray, measured: np.ndarray, compiled: bool
) -> Estimates:
    """From each measurement's next start, for as long as its fit leaves more than noise."""

    def attempt(number: int, rows: np.ndarray) -> Estimates:
        first = search.with_offsets(bench, starts[rows, number], measured[rows])
        return refined(bench, first, free, measured[rows], compiled)

    best = attempt(0, np.arange(len(measured)))
    for number in range(1, starts.shape[1]):
        if not len(rows := np.flatnonzero(~best.is_white & (best.rms > MODEL_FLOOR))):
            break
        found = attempt(number, rows)
        better = found.cost < best.cost[rows]
        for kept, new in zip(best, found, strict=True):
            kept[rows[better]] = new[better]
    return best
