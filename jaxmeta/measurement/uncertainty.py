"""The uncertainty of a fit whose residual is smooth, as a real bench's is.

Such errors do not average out, and the part of them that mimics an unknown leaves no residual at
all. So the errors are taken to be a sum of kinds, each a random mix of known curves. What the
residual shows of a kind gives its size, by MacKay's evidence rule, and so the part that it hides.
"""

from typing import NamedTuple

import numpy as np

from jaxmeta.measurement.bench import Bench
from jaxmeta.measurement.estimation import Estimates

_RIPPLES = 20  # Cosines over the band. Faster errors count as noise.
_USUAL_DRIFT = 0.003  # Of S, between a standard and the sample. Data that shows more overrules it.
_MOST_HIDDEN = 4.0  # The power of a bench's error over what shows. An air gap may hide far more.
_WIDE = 10.0  # The prior on an unknown, in widths of its range.
_ROUNDS = 25


class Budget(NamedTuple):
    shift: np.ndarray  # From the least-squares position to the likeliest.
    covariance: np.ndarray  # About the likeliest.
    shares: dict[str, float]  # For each kind, its part of the smooth error's power.


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of positive matrices whose rows differ widely in size."""
    sizes = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-15
    scale = sizes[..., None] * sizes[..., None, :]
    return np.linalg.inv(matrix / scale + 1e-13 * np.eye(sizes.shape[-1])) / scale


def white_covariance(found: Estimates, free: np.ndarray) -> np.ndarray:
    """Of the free positions, from white noise."""
    count = free.sum()
    variance = found.cost / max(1, found.observations - count) + 1e-20
    return variance[:, None, None] * inverse(found.curvature[:, :count, :count])


def carried_covariance(found: Estimates, free: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Of the free positions, from the covariance of the fixed ones."""
    count = free.sum()
    carried = inverse(found.curvature[:, :count, :count]) @ found.curvature[:, :count, count:]
    return carried @ prior @ carried.mT


def budget(
    bench: Bench,
    position: np.ndarray,
    free: np.ndarray,
    measured: np.ndarray,
    others: dict[str, np.ndarray],
    *,
    is_raw: bool,
    stated: np.ndarray | None,
) -> Budget:
    """For one measurement. `others` are more kinds of error, each as (curve, frequency, entry)."""
    predicted, derivatives = (own[0] for own in bench.linearized(position[None]))
    residual, derivatives = bench.compared(measured - predicted), bench.compared(derivatives)
    kinds = {k: bench.compared(v) for k, v in (_kinds(bench, predicted) | others).items()}
    kinds = {name: v / size for name, v in kinds.items() if (size := np.linalg.norm(v)) > 0}
    known = [_WIDE * derivatives[free]]
    if stated is not None:
        known.append(bench.compared(_ripples(bench, 3) * stated) / 3**0.5)
    curves = np.concatenate([*known, *kinds.values()])
    sizes = [sum(map(len, known)), *map(len, kinds.values())]
    kind = np.repeat(np.arange(len(sizes)), sizes)

    # Before the residual is consulted, each kind is expected to be as large as all that it shows.
    gram, overlap = curves @ curves.T, curves @ residual
    seen = max(residual @ residual, 1e-24)
    drift = is_raw * (_USUAL_DRIFT * np.linalg.norm(bench.compared(predicted))) ** 2
    expected = np.array([1, *(max(seen, drift * (name == "drift")) for name in kinds)])
    most = np.array([1, *(np.inf if name in others else _MOST_HIDDEN for name in kinds)])
    variances, noise = expected, seen / len(residual)
    for _ in range(_ROUNDS):
        spread = inverse(gram / noise + np.diag(1 / variances[kind]))
        mix = spread @ overlap / noise
        pinned = np.bincount(kind, 1 - np.diag(spread) / variances[kind])
        left = residual - mix @ curves
        noise = max(left @ left / max(1, len(left) - pinned.sum()), 1e-8 * seen / len(left))
        expected[1:] = np.maximum(seen - noise * (len(left) - pinned[0]), noise)
        expected[1] = max(expected[1], drift)
        variances = np.append(1, ((np.bincount(kind, mix**2) + expected) / (pinned + 1))[1:])
        variances = np.minimum(variances, expected * most)

    own = slice(free.sum())
    # Each kind is judged by the part of it that no unknown can mimic.
    basis = np.linalg.qr(known[0].T)[0]
    parts = np.array(
        [mix[kind == number] @ curves[kind == number] for number in range(1, len(sizes))]
    )
    power = ((parts - parts @ basis @ basis.T) ** 2).sum(axis=1)
    shares = dict(zip(kinds, (power / max(power.sum(), seen)).tolist(), strict=True))
    return Budget(_WIDE * mix[own], _WIDE**2 * spread[own, own], shares)


def _kinds(bench: Bench, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Drift comes first."""
    ripples, level = _ripples(bench, _RIPPLES), _ripples(bench, 1)
    rising = (bench.frequency / bench.frequency.max())[:, None]
    drift = [level.real] if not bench.wiring.has_phase else [level, 1j * level.real * rising]
    kinds = {
        "drift": np.concatenate(drift) * predicted,
        "gain": ripples * predicted,
        "echo": ripples,
    }
    if bench.wiring.has_phase and not bench.paths():
        kinds["offset"] = (
            -1j * predicted * np.array([bench.path("front_offset"), bench.path("back_offset")])
        )
    return kinds


def _ripples(bench: Bench, count: int) -> np.ndarray:
    """Cosines over each file that fade as they quicken. S21 and S12 share theirs."""
    pairs = np.sort(bench.wiring.entries, axis=1)
    groups = (np.unique(pairs, axis=0)[:, None] == pairs).all(axis=-1)
    file = np.cumsum(np.diff(bench.frequency, prepend=np.inf) < 0)
    order, curves = np.arange(count)[:, None], []
    for own in file == np.unique(file)[:, None]:
        place = (np.cumsum(own) - 0.5) / own.sum()
        cosines = np.cos(np.pi * order * place) * own / np.hypot(1, order / 3)
        curves += [cosines[..., None] * group for group in groups]
    real = np.concatenate(curves)
    return np.concatenate([real, 1j * real]) if bench.wiring.has_phase else real
