"""Fitting a bench model to many measurements at once, with no starting guess."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxmeta.measurement.bench import Bench, Knob, as_real
from jaxmeta.measurement.roughness import noise_from
from jaxmeta.numerics import descent
from jaxmeta.numerics.arrays import with_fields

_MOST_STEPS = 40
_BATCH = 8
_FREQUENCIES_COMPARED = 48
_MOST_STARTS = 4
# The solver's own error, below which a residual says nothing against the model.
MODEL_FLOOR = 5e-4


class Estimates(NamedTuple):
    """Every array starts with the measurement."""

    position: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    converged: np.ndarray
    residual: np.ndarray  # (frequency, entry).
    gradient: np.ndarray

    @property
    def rms(self) -> np.ndarray:
        return np.sqrt(self.cost / as_real(self.residual).shape[-1])

    @property
    def noise(self) -> np.ndarray:
        return noise_from(as_real(np.diff(self.residual, 2, axis=-2)))

    @property
    def fits(self) -> np.ndarray:
        margin = 1.1 + 6 / np.sqrt(as_real(self.residual).shape[-1])
        return self.rms <= np.hypot(margin * self.noise, MODEL_FLOOR)


def estimate(
    bench: Bench, knobs: Sequence[Knob], free: np.ndarray, measured: np.ndarray, prior: np.ndarray
) -> Estimates:
    """Descend from the closest of many trial stacks, and from the next ones if that fits badly."""
    trials = _trials(knobs, free)
    ranked = _ranked(bench, trials, measured)
    best: Estimates | None = None
    for attempt in range(min(_MOST_STARTS, len(trials))):
        open_ = np.arange(len(measured)) if best is None else np.flatnonzero(~best.fits)
        if not len(open_):
            break
        starts = _with_offsets(bench, trials[ranked[open_, attempt]], measured[open_])
        found = _in_batches(
            bench, starts, free, measured[open_], 1 if len(measured) == 1 else _BATCH
        )
        found = _less_what_is_explained(found, prior)
        if best is None:
            best = found
        better = found.cost < best.cost[open_]
        for kept, new in zip(best, found, strict=True):
            kept[open_[better]] = new[better]
    assert best is not None
    return best


def _less_what_is_explained(found: Estimates, prior: np.ndarray) -> Estimates:
    """A residual that the fixed numbers' own uncertainty could cause is no misfit."""
    if not len(prior):
        return found
    curvature = found.curvature * (1 + 1e-9 * np.eye(found.position.shape[1])) + 1e-20 * np.eye(
        found.position.shape[1]
    )
    variance = np.maximum(found.noise, MODEL_FLOOR)[:, None, None] ** 2
    curvature[:, -len(prior) :, -len(prior) :] += variance * np.linalg.inv(prior)
    # A free number that is pressed against its bound can explain nothing more.
    gradient = found.gradient * (
        np.arange(found.position.shape[1]) >= found.position.shape[1] - len(prior)
    )
    explained = (gradient * np.linalg.solve(curvature, gradient[..., None])[..., 0]).sum(axis=1)
    return found._replace(cost=np.maximum(found.cost - explained, 0))


def _trials(knobs: Sequence[Knob], free: np.ndarray) -> np.ndarray:
    """Spread evenly in the logarithm of each unknown of the stack."""
    searched = [i for i, knob in enumerate(knobs) if free[i] and knob.role == "stack"]
    count = min(2048, 64 * 2 ** len(searched)) if searched else 1
    values = np.tile([knob.start for knob in knobs], (count, 1))
    if searched:
        for i, spread in zip(
            searched, stats.qmc.Halton(len(searched), seed=0).random(count - 1).T, strict=True
        ):
            least = max(knobs[i].low, 3e-3 * knobs[i].high)
            if knobs[i].low < 0:
                values[1:, i] = knobs[i].low + (knobs[i].high - knobs[i].low) * spread
            else:
                values[1:, i] = least * (knobs[i].high / least) ** spread
    low, high = np.array([[knob.low, knob.high] for knob in knobs]).T
    return (values - low) / (high - low)


def _ranked(bench: Bench, trials: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """By magnitude alone, which an unknown delay leaves unchanged."""
    files = 1 + int((np.diff(bench.frequency) < 0).sum())
    some = np.unique(
        np.linspace(0, len(bench.frequency) - 1, _FREQUENCIES_COMPARED * files).astype(int)
    )
    wiring = replace(bench.wiring, light=tuple(bench.wiring.light[index] for index in some))
    coarse = with_fields(
        bench,
        frequency=bench.frequency[some],
        normal_wavenumbers=bench.normal_wavenumbers[some],
        wiring=wiring,
    )
    # In slices small enough to need no compile.
    slices = np.array_split(trials, -(-len(trials) // 512))
    predicted = np.concatenate(
        [np.abs(coarse.predict(part)).reshape(len(part), -1) for part in slices]
    )
    seen = np.abs(measured[:, some]).reshape(len(measured), -1)
    overlap, size = seen @ predicted.T, (predicted**2).sum(axis=1)
    rescaled = ("amplitude", "bench") in bench.wiring.names
    return np.argsort(-(overlap**2) / size if rescaled else size - 2 * overlap, axis=1)


def _with_offsets(bench: Bench, starts: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Scan for the offsets that best line up the phases. Descent alone would slip a cycle."""
    names = [name for name, _ in bench.wiring.names]
    sides = [
        (side, names.index(n))
        for side, n in enumerate(("front_offset", "back_offset"))
        if n in names
    ]
    if not sides:
        return starts
    starts, entries = starts.copy(), np.array(bench.wiring.entries)
    distinct, which = np.unique(starts, axis=0, return_inverse=True)
    turned = (
        measured
        * np.concatenate([bench.predict(start[None]) for start in distinct]).conj()[which.ravel()]
    )
    wavenumbers = bench.normal_wavenumbers
    positions = np.linspace(
        0, 1, min(8001, 24 * int(wavenumbers.max() * bench.high[sides[0][1]]) + 1)
    )
    # A side's own reflection tells its offset; transmission tells it only once the other is known.
    sides.sort(key=lambda pair: not (entries == pair[0]).all(axis=1).any())
    for order, (side, knob) in enumerate(sides):
        crossings = (entries == side).sum(axis=1)
        offsets = bench.low[knob] + positions * (bench.high[knob] - bench.low[knob])
        agreement = sum(
            (
                turned[:, :, entry] @ np.exp(1j * count * np.outer(wavenumbers[:, side], offsets))
            ).real
            for entry, count in enumerate(crossings)
            if count == 2 or (count and order == len(sides) - 1)
        )
        best = np.argmax(agreement, axis=1)
        starts[:, knob] = positions[best]
        turned = turned * np.exp(
            1j * (offsets[best, None] * wavenumbers[:, side])[..., None] * crossings
        )
    return starts


def _in_batches(
    bench: Bench, starts: np.ndarray, free: np.ndarray, measured: np.ndarray, batch: int
) -> Estimates:
    on_device, parts = jax.device_put(bench), []
    for first in range(0, len(starts), batch):
        chosen = np.minimum(np.arange(first, first + batch), len(starts) - 1)
        parts.append(_fit(on_device, starts[chosen], free, measured[chosen]))
    found = jax.tree.map(lambda *values: np.concatenate(values)[: len(starts)], *parts)
    residual = found.residuals
    if np.iscomplexobj(measured):
        real, imaginary = np.split(residual, 2, axis=1)
        residual = real + 1j * imaginary
    return Estimates(
        found.point,
        found.cost,
        found.curvature,
        found.converged,
        residual.reshape(measured.shape),
        found.gradient,
    )


@jax.jit
def _fit(bench: Bench, starts: jax.Array, free: jax.Array, measured: jax.Array) -> descent.Solution:
    def one(start: jax.Array, data: jax.Array) -> descent.Solution:
        low, high = jnp.where(free, 0, start), jnp.where(free, 1, start)
        return descent.least_squares(
            lambda x: as_real(data - bench.predict(x)), start, low, high, _MOST_STEPS
        )

    return jax.vmap(one)(starts, measured)
