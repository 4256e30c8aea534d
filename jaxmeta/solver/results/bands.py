"""The bound modes of a stack, counted so that none is missed and none is false.

Without loss Galerkin's matrix is jX, with X Hermitian and rising with frequency. An eigenvalue crosses
zero at each mode, and jumps back at each wave that the bare layers guide. So the positive eigenvalues plus
those waves count the modes below a frequency (Wittrick and Williams).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmeta import _checks
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.assembly.loops import Charges
from jaxmeta.galerkin.assembly.matrix import Setting, near_wavevectors
from jaxmeta.layers.guided import guided_modes
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, with_fields
from jaxmeta.numerics.threads import in_parallel, one_blas_thread
from jaxmeta.solver.description.cells import turned_vectors
from jaxmeta.solver.description.describe import describe_bound
from jaxmeta.solver.description.numbers import Points, batch_shape, numbers_of
from jaxmeta.solver.evaluation.prepare import prepare
from jaxmeta.solver.evaluation.varied import layout_at
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.stack import Stack, all_media, is_grounded

_PRECISION = 1e-10
_LIGHT_LINE = 1 - 1e-9
_AT_ONCE = 12
_STATIC = 1e-5  # Of the frequency: so low that only charge matters.
_MOST_MODES = 200


class Count(NamedTuple):
    modes: np.ndarray  # Below each point, apart from a constant.
    bare: np.ndarray  # The share of that which the layers guide alone.
    eigenvalues: Float[np.ndarray, "point unknown"]  # Of X, falling.


class Roots(NamedTuple):
    row: np.ndarray
    label: np.ndarray  # The count just above it, which is the same all along one band.
    frequency: np.ndarray
    is_bare: np.ndarray


def bands(stack: Stack, wavevector: Any, band: Any) -> jax.Array:
    """The frequencies of the bound modes within `band`, at a transverse `(kx, ky)` in rad/m.

    Wavevectors may have leading axes. The last axis of the result rises, and is padded with NaN. Losses
    are left out. It can be differentiated, but not compiled, since the number of modes is not known.
    """
    vectors, (low, high) = _checks.real("wavevector", wavevector), checked_band(band)
    if np.shape(vectors)[-1:] != (2,):
        raise InputError("wavevector needs kx and ky along its last axis.")
    plain_stack, plain = jax.tree.map(_known, (stack, vectors.reshape(-1, 2)))
    counter = ModeCounter(plain_stack, high)
    top = np.minimum(high, counter.light_line(plain, high))
    found = counter.roots(lambda rows, _: plain[rows], np.full(len(plain), low), top)
    frequency: Array = found.frequency
    if is_traced(stack, vectors) and len(frequency):
        traced = ModeCounter(stack, high)
        frequency = traced.with_slopes(found, vectors.reshape(-1, 2)[found.row])
    counts = np.bincount(found.row, minlength=len(plain))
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


def _known(value: Array) -> Array:
    if not is_traced(value):
        return value
    if (known := known_value(value)) is None:
        raise InputError(
            "bands cannot run under jit or vmap. It takes grad, and arrays of wavevectors."
        )
    return known


class ModeCounter:
    def __init__(self, stack: Stack, high: float) -> None:
        if batch_shape(stack) or stack.fixture:
            raise InputError("bands takes one stack in the open, with no arrays among its numbers.")
        self.own: Any = None
        self._slack: dict[bytes, np.ndarray] = {}
        self.stack, self.reciprocal = stack, np.zeros((2, 2))
        if stack.sheets:
            description = describe_bound(stack, high)
            layout, cell = prepare(description), description.groups[0].cell
            if dimensions := description.dimensions:
                layout = layout_at(layout, library(dimensions).stack(dimensions))
            self.own, self.planes = layout.scatterers[0], layout.planes
            still = self.own.setting(self.planes, _lossless(numbers_of(stack, high).flattened()))
            tilted = still._replace(shift=np.full((2, 1), 30 * _STATIC))
            expansion, elastance = jax.tree.map(
                _known, (self.own.expansion, self._elastance(tilted))
            )
            self.charges = Charges(expansion, elastance[0])
            self.turn = turned_vectors(Lattice(1.0, 1.0), cell.rotation)
            self.reciprocal = cell.lattice.reciprocal @ self.turn

    def folded(self, vectors: Array) -> Array:
        """Into the first Brillouin zone."""
        if self.own is None:
            return vectors
        plain = _known(vectors)
        near = (
            np.round(plain @ np.linalg.inv(self.reciprocal))[:, None]
            + np.mgrid[-1:2, -1:2].reshape(2, -1).T
        )
        shifts = near @ self.reciprocal
        nearest = np.linalg.norm(plain[:, None] - shifts, axis=-1).argmin(axis=1)
        return vectors - shifts[np.arange(len(plain)), nearest]

    def outer_index(self, frequency: Any) -> np.ndarray:
        media = all_media(self.stack)
        outer = media[:1] if is_grounded(self.stack) else [media[0], media[-1]]
        return np.sqrt(
            np.max(
                [(m.permittivity(frequency).real * m.permeability(frequency).real) for m in outer],
                axis=0,
            )
        )

    def light_line(self, vectors: np.ndarray, high: float) -> np.ndarray:
        """The frequency above which each wavevector radiates."""
        free = np.linalg.norm(self.folded(vectors), axis=1) / WAVENUMBER_PER_HERTZ
        return np.asarray(_LIGHT_LINE * free / self.outer_index(high))

    @one_blas_thread()
    def count(self, frequency: np.ndarray, vectors: np.ndarray) -> Count:
        def counted(start: int) -> Count:
            own = slice(start, start + _AT_ONCE)
            reactance, bare, _ = self._state(frequency[own], vectors[own])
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
        ends = [self.count(own[rows], vector_at(rows, own[rows])) for own in (low, high)]
        steps = ends[1].modes - ends[0].modes
        if steps.min() < 0 or steps.max() > _MOST_MODES:
            raise InputError(
                "the modes cannot be counted in this band. Narrow it, or leave out the resonance of any "
                "parallel load or material."
            )
        own = np.repeat(np.arange(len(rows)), steps)
        label = ends[0].modes[own] + 1 + np.arange(len(own)) - (np.cumsum(steps) - steps)[own]
        row, bracket = rows[own], np.array([low[rows[own]], high[rows[own]]])
        bare = np.array([end.bare[own] for end in ends])
        values = np.array([_crossing(Count(*(part[own] for part in end)), label) for end in ends])
        frequency, last_side, live = (
            bracket.mean(axis=0),
            np.full(len(own), -1),
            np.arange(len(own)),
        )
        for step in range(80):
            if not len(live):
                break
            (a, b), (below, above) = bracket[:, live], values[:, live]
            # Regula falsi, once no pole lies between the ends and they are close. Until then, halving.
            is_smooth = (bare[0, live] == bare[1, live]) & (b - a < 0.1 * b) & (step % 6 < 5)
            tried = a + (b - a) * np.where(is_smooth, -below / (above - below + 1e-300), 0.5)
            found = self.count(tried, vector_at(row[live], tried))
            side = (found.modes >= label[live]).astype(int)
            values[1 - side, live] /= np.where(side == last_side[live], 2, 1)
            bracket[side, live], bare[side, live] = tried, found.bare
            values[side, live], last_side[live] = _crossing(found, label[live]), side
            moved = np.where(is_smooth, 0.01 * np.abs(tried - frequency[live]), b - a)
            frequency[live] = tried
            live = live[moved > _PRECISION * tried]
        return Roots(row, label, frequency, bare[0] != bare[1])

    def with_slopes(self, found: Roots, vectors: Array) -> Array:
        """The frequencies, with the slopes that the implicit function theorem gives them."""
        jnp, every = jax.numpy, np.arange(len(found.row))
        reactance, _, residuals = jax.tree.map(_known, self._state(found.frequency, vectors))
        flat = np.abs(residuals).reshape(-1, len(every)).argmin(axis=0)
        values, modes = np.linalg.eigh(reactance)
        mode = modes[every, :, np.abs(values).argmin(axis=1)] if self.own else values

        def vanishing(frequency: Array) -> Array:
            reactance, _, residuals = self._state(frequency, vectors)
            energy = jnp.einsum("np,npq,nq->n", mode.conj(), reactance, mode).real
            return jnp.where(found.is_bare, residuals.reshape(-1, len(every))[flat, every], energy)

        value, rate = jax.jvp(vanishing, (found.frequency,), (np.ones(len(every)),))
        return found.frequency - (value - jax.lax.stop_gradient(value)) / jax.lax.stop_gradient(
            rate
        )

    def _state(self, frequency: Array, vectors: Array) -> tuple[Array, Array, Array]:
        """X as (point, p, p), and the bare layers' counts and residuals."""
        points, xp = (
            _lossless(numbers_of(self.stack, frequency).flattened()),
            library(self.stack, frequency, vectors),
        )
        if self.own is None:
            squared = (vectors**2).sum(axis=1)[None] / points.wavenumber**2
            return np.zeros((len(frequency), 0, 0)), *guided_modes(points.media, (), squared)
        own: Any = self.own
        shift = (self.folded(vectors) @ self.turn.T).T * own.period
        setting = own.setting(self.planes, points)._replace(shift=shift)
        expansion = own.expansion
        every = xp.concatenate([shift[:, None], near_wavevectors(expansion, shift)], axis=1)
        shorts = [
            plane
            for plane, is_open in zip(self.planes, expansion.apertures, strict=True)
            if is_open
        ]
        squared = (every**2).sum(axis=0) / setting.wavenumber**2
        reactance = (
            self._reactance(setting)
            + self._false_elastance(setting) / setting.wavenumber[:, None, None]
        )
        bare = guided_modes(points.media, shorts, squared)
        return reactance, *bare

    def _reactance(self, setting: Setting) -> Array:
        matrix = -1j * library(self.own, setting).moveaxis(self.own.closed_matrix(setting), -1, 0)
        return (matrix + matrix.conj().mT) / 2

    def _elastance(self, setting: Setting) -> Array:
        media = with_fields(setting.media, phase_thickness=_STATIC * setting.media.phase_thickness)
        slow = setting._replace(media=media, wavenumber=_STATIC * setting.wavenumber)
        return -self._reactance(slow) * slow.wavenumber[:, None, None]

    def _false_elastance(self, setting: Setting) -> Array:
        """E - E W (Wᴴ E W)⁻¹ Wᴴ E: what the static elastance E has beyond the charged currents W."""
        xp, shifts = library(self.own, setting), _known(setting.shift).T
        keys, is_plain = [own.tobytes() for own in shifts], not is_traced(self.own, setting)
        if is_plain and all(key in self._slack for key in keys):
            return np.array([self._slack[key] for key in keys])
        elastance, charged = (
            self._elastance(setting),
            np.array([self.charges.at(own) for own in shifts]),
        )
        felt = elastance @ charged
        own = charged.mT @ felt + 1e-12 * np.eye(charged.shape[2])
        found = elastance - felt @ xp.linalg.solve(own, felt.conj().mT)
        self._slack.update(zip(keys, found, strict=True) if is_plain else ())
        return found


def _lossless(points: Points) -> Points:
    media = points.media
    media = with_fields(
        media,
        permittivity=media.permittivity.real + 0j,
        permeability=media.permeability.real + 0j,
        anisotropy=None if media.anisotropy is None else media.anisotropy.real + 0j,
    )

    def reactive(impedance: Array) -> Array:
        return None if impedance is None else 1j * (impedance.imag + 1e-12)

    surfaces = tuple(
        own._replace(
            impedance=reactive(own.impedance),
            loads=tuple(map(reactive, own.loads)),
            posts=tuple(post._replace(impedance=reactive(post.impedance)) for post in own.posts),
        )
        for own in points.surfaces
    )
    return points._replace(media=media, surfaces=surfaces)


def _crossing(found: Count, label: np.ndarray) -> np.ndarray:
    """The eigenvalue whose sign takes the count to `label`."""
    padded = np.pad(found.eigenvalues, ((0, 0), (1, 1)), constant_values=((0, 0), (1, -1)))
    index = np.clip(label - found.bare, 0, padded.shape[1] - 1)
    return np.asarray(padded[np.arange(len(label)), index])
