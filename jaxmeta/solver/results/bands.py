"""The bound modes of a stack, counted so that none is missed and none is false.

Without loss Galerkin's matrix is jX, with X Hermitian and rising with frequency. An eigenvalue crosses
zero at each mode, and jumps back at each wave that the bare layers guide. So the positive eigenvalues plus
those waves count the modes below a frequency (Wittrick and Williams). Each is then confirmed by its
residual on the whole basis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_traced, library, without_gradient
from jaxmeta.numerics.sequences import spread
from jaxmeta.numerics.threads import in_parallel, one_blas_thread
from jaxmeta.solver.results.reactance import Reactance, known
from jaxmeta.structure.stack import Stack

_PRECISION = 1e-9
_STEP = 1e-6  # Of a mode's frequency.
_AT_ONCE = 12
_FIRST_ROWS = 8
_MOST_ENRICHMENTS = 8
_MOST_MODES = 200


class Count(NamedTuple):
    modes: np.ndarray  # Below each point, apart from a constant.
    bare: np.ndarray  # The share of that which the layers guide alone.
    eigenvalues: Float[np.ndarray, "point unknown"]  # Of X, falling.


class Roots(NamedTuple):
    row: np.ndarray
    rank: np.ndarray  # Among those of its row, from 1 upwards.
    frequency: np.ndarray
    is_bare: np.ndarray

    def chosen(self, index: np.ndarray) -> "Roots":
        return Roots(*(part[index] for part in self))


def bands(stack: Stack, wavevector: Any, band: Any) -> jax.Array:
    """The frequencies of the bound modes within `band`, at a transverse `(kx, ky)` in rad/m.

    Wavevectors may have leading axes. The last axis of the result rises, and is padded with NaN. Losses
    are left out. It can be differentiated, but not compiled, since the number of modes is not known.

    Args:
        wavevector: `(..., 2)`, in rad/m.
    """
    vectors, (low, high) = _checks.real("wavevector", wavevector), checked_band(band)
    if np.shape(vectors)[-1:] != (2,):
        raise InputError("wavevector needs kx and ky along its last axis.")
    plain = known(vectors).reshape(-1, 2)
    counter = ModeCounter(stack, (low, high), plain)
    roots = counter.modes(lambda rows, _: plain[rows], counter.reactance.light_line(plain))
    frequency: Array = roots.frequency
    if is_traced(stack, vectors) and len(frequency):
        frequency = counter.with_derivatives(roots, stack, vectors.reshape(-1, 2)[roots.row])
    counts = np.bincount(roots.row, minlength=len(plain))
    index = np.arange(max(1, counts.max(initial=0)))
    chosen = np.where(
        index < counts[:, None], np.cumsum(counts)[:, None] - counts[:, None] + index, -1
    )
    return jax.numpy.append(frequency, np.nan)[chosen].reshape(*vectors.shape[:-1], len(index))


def checked_band(band: Any) -> tuple[float, float]:
    ends = np.ravel(_checks.non_negative("band", band))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(
            "the band is reversed or incomplete. Give the lower frequency, then the higher."
        )
    return max(float(ends[0]), 1e-3 * float(ends[1])), float(ends[1])


class ModeCounter:
    def __init__(
        self, stack: Stack, band: tuple[float, float], vectors: np.ndarray | None = None
    ) -> None:
        """Without wavevectors, it serves the whole Brillouin zone."""
        self.band, self.reactance = band, Reactance(stack, band, vectors)

    def modes(
        self, vector_at: Callable[[np.ndarray, np.ndarray], np.ndarray], tops: np.ndarray
    ) -> Roots:
        """Those in the band and under each row's top, once the whole basis has confirmed them all."""
        (low, high), highest = self.band, np.minimum(tops, self.reactance.highest)
        lows, rows = np.full(len(tops), low), np.flatnonzero(highest > low)
        parts = [self.roots(vector_at, lows, lows)]
        # A few rows go first, and teach the basis most of what the others need.
        first = rows[spread(len(rows), _FIRST_ROWS)]
        for waiting in (first, np.setdiff1d(rows, first)):
            for _ in range(_MOST_ENRICHMENTS):
                roots = self.roots(vector_at, lows, highest * np.isin(range(len(tops)), waiting))
                on_sheets = roots.chosen(~roots.is_bare)
                agrees = self.reactance.confirms(
                    on_sheets.frequency, vector_at(on_sheets.row, on_sheets.frequency)
                )
                waiting = on_sheets.row[~agrees]
                parts.append(roots.chosen(~np.isin(roots.row, waiting) & (roots.frequency <= high)))
                if not len(waiting):
                    break
            else:
                raise InputError("the modes do not settle. Narrow the band, or raise the accuracy.")
        roots = Roots(*map(np.concatenate, zip(*parts, strict=True)))
        return roots.chosen(np.lexsort((roots.rank, roots.row)))

    @one_blas_thread()
    def count(self, frequency: np.ndarray, vectors: np.ndarray) -> Count:
        def counted(start: int) -> Count:
            chunk = slice(start, start + _AT_ONCE)
            reactance, bare, _ = self.reactance.at(frequency[chunk], vectors[chunk])
            values, bare = np.linalg.eigvalsh(reactance)[:, ::-1], bare.sum(axis=(0, 1, 2))
            return Count((values > 0).sum(axis=1) + bare, bare, values)

        parts = in_parallel(counted, range(0, len(frequency), _AT_ONCE))
        return Count(*map(np.concatenate, zip(*parts, strict=True)))

    def roots(
        self,
        vector_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
        low: np.ndarray,
        high: np.ndarray,
    ) -> Roots:
        """Each step of the count between two frequencies. `vector_at` takes rows and their frequencies."""
        rows = np.flatnonzero(high > low)
        if not len(rows):
            return Roots(rows, rows, np.zeros(0), np.zeros(0, bool))
        ends = [self.count(end[rows], vector_at(rows, end[rows])) for end in (low, high)]
        steps = ends[1].modes - ends[0].modes
        if steps.min() < 0 or steps.max() > _MOST_MODES:
            raise InputError(
                "the modes cannot be counted in this band. Narrow it, or leave out the resonance of any "
                "parallel load or material."
            )
        owner = np.repeat(np.arange(len(rows)), steps)
        rank = 1 + np.arange(len(owner)) - (np.cumsum(steps) - steps)[owner]
        label = ends[0].modes[owner] + rank
        row, bracket = rows[owner], np.array([low[rows[owner]], high[rows[owner]]])
        bare = np.array([end.bare[owner] for end in ends])
        values = np.array([_crossing(Count(*(part[owner] for part in end)), label) for end in ends])
        frequency, last_side, live = (
            bracket.mean(axis=0),
            np.full(len(owner), -1),
            np.arange(len(owner)),
        )
        for step in range(80):
            if not len(live):
                break
            (a, b), (below, above) = bracket[:, live], values[:, live]
            # Regula falsi, once no pole lies between the ends and they are close. Until then, halving.
            is_smooth = (bare[0, live] == bare[1, live]) & (b - a < 0.1 * b) & (step % 6 < 5)
            tried = a + (b - a) * np.where(is_smooth, -below / (above - below + 1e-300), 0.5)
            count = self.count(tried, vector_at(row[live], tried))
            side = (count.modes >= label[live]).astype(int)
            values[1 - side, live] /= np.where(side == last_side[live], 2, 1)
            bracket[side, live], bare[side, live] = tried, count.bare
            values[side, live], last_side[live] = _crossing(count, label[live]), side
            moved = np.where(is_smooth, 0.01 * np.abs(tried - frequency[live]), b - a)
            frequency[live] = tried
            live = live[moved > _PRECISION * tried]
        return Roots(row, rank, frequency, bare[0] != bare[1])

    def with_derivatives(self, roots: Roots, stack: Stack, vectors: Array) -> Array:
        """The frequencies, with the derivatives that the implicit function theorem gives them."""
        vanishing, traced = self._vanishing(roots, known(vectors)), self.reactance.traced(stack)
        value, rate = jax.jvp(
            lambda frequency: vanishing(traced, frequency, vectors),
            (roots.frequency,),
            (np.ones(len(roots.row)),),
        )
        return roots.frequency - (value - without_gradient(value)) / without_gradient(rate)

    def shifts(
        self,
        roots: Roots,
        vector_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
        nearby: Sequence[Stack],
    ) -> Float[np.ndarray, "stack root"]:
        """The same theorem in NumPy: how far each mode moves, for stacks that differ very slightly."""
        frequency, step = roots.frequency, _STEP * roots.frequency
        vanishing = self._vanishing(roots, vectors := vector_at(roots.row, frequency))
        here, *moved = self.reactance.moved([self.reactance.stack, *nearby])
        value = vanishing(here, frequency, vectors)
        below = vanishing(here, frequency - step, vector_at(roots.row, frequency - step))
        changes = np.array([vanishing(twin, frequency, vectors) for twin in moved]) - value
        return np.asarray(changes * step / (below - value))

    def _vanishing(self, roots: Roots, vectors: np.ndarray) -> Callable[..., Array]:
        """What is zero at each mode: xᴴ X x with its currents x held, or a bare wave's residual."""
        every = np.arange(len(roots.row))
        reactance, _, residuals = self.reactance.at(roots.frequency, vectors)
        flat = np.abs(residuals).reshape(-1, len(every)).argmin(axis=0)
        values, modes = np.linalg.eigh(reactance)
        mode = modes[every, :, np.abs(values).argmin(axis=1)] if values.size else values

        def vanishing(of: Reactance, frequency: Array, vectors: Array) -> Array:
            reactance, _, residuals = of.at(frequency, vectors)
            xp = library(reactance, residuals)
            energy = xp.einsum("np,npq,nq->n", mode.conj(), reactance, mode).real
            return xp.where(roots.is_bare, residuals.reshape(-1, len(every))[flat, every], energy)

        return vanishing


def _crossing(count: Count, label: np.ndarray) -> np.ndarray:
    """The eigenvalue whose sign takes the count to `label`."""
    padded = np.pad(count.eigenvalues, ((0, 0), (1, 1)), constant_values=((0, 0), (1, -1)))
    index = np.clip(label - count.bare, 0, padded.shape[1] - 1)
    return np.asarray(padded[np.arange(len(label)), index])
