"""The unknowns at each frequency.

Splines with ever more knots lead from the fit of the whole band to each frequency's own branch. Each
frequency is then solved alone, except in a direction that it cannot see: where a sample is a multiple
of half a wave it reflects nothing, and only the product of ε and μ shows. There the spline holds.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from jaxmeta.measurement.bench import Bench, as_real
from jaxmeta.measurement.uncertainty import inverse
from jaxmeta.numerics.marquardt import least_squares

_INTERVALS = (1, 3, 8, 20)
_TREND = 1  # Of those, the spline whose residual is taken for the bench's error.
_STIFFNESS = 0.03  # Against bending, as a share of what the data between two knots tells.
_BLIND = 0.4  # A direction is hard to see below this share of its information at other frequencies.


class Curves(NamedTuple):
    """Positions of the knobs that vary, as (frequency, knob)."""

    frequency: np.ndarray
    position: np.ndarray
    sigma: np.ndarray
    predicted: np.ndarray


def by_frequency(
    bench: Bench,
    whole: np.ndarray,
    count: int,
    prior: np.ndarray,
    measured: np.ndarray,
    stated: np.ndarray | None,
) -> Curves:
    """The first `count` knobs vary, and the others keep their position in the fit of the `whole` band."""
    frequency, row = np.unique(bench.frequency, return_inverse=True)

    def linearized(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others = np.broadcast_to(whole[count:], (len(row), len(whole) - count))
        predicted, derivatives = bench.linearized(np.hstack([position[row], others])[None])
        return predicted[0], derivatives[0]

    def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of two (curve, point, entry), summed over each frequency's points."""
        total = np.zeros((len(frequency), len(first), len(second)))
        np.add.at(total, row, np.einsum("ape,bpe->pab", first.conj(), second).real)
        return total

    def around(values: np.ndarray, share: float) -> np.ndarray:
        return ndimage.uniform_filter1d(values, max(3, int(share * len(frequency))), axis=0)

    def size(residual: np.ndarray) -> np.ndarray:
        power = products(residual[None], residual[None])[:, 0, 0] / np.bincount(row)
        return np.sqrt(np.abs(around(power, 0.2)) / as_real(residual[:1]).size)

    def spline(position: np.ndarray, intervals: int) -> np.ndarray:
        inner = np.quantile(frequency, np.linspace(0, 1, intervals + 1))
        basis = interpolate.BSpline.design_matrix(frequency, np.pad(inner, 3, "edge"), 3).toarray()
        derivatives = linearized(position)[1][:count]
        sizes, axes = np.linalg.eigh(products(derivatives, derivatives).sum(axis=0) / intervals)
        root = axes * np.sqrt(_STIFFNESS * np.abs(sizes))
        bending = np.kron(np.diff(np.eye(intervals + 3), 3, axis=0).T, root)

        def residuals(points: np.ndarray, _: np.ndarray) -> tuple:
            predicted, derivatives = linearized(basis @ points.reshape(-1, count))
            by_knot = (basis.T[:, None, row, None] * derivatives[:count]).reshape(
                -1, *predicted.shape
            )
            residual = np.append(bench.compared(predicted - measured), points @ bending)
            return residual[None], np.hstack([bench.compared(by_knot), bending])[None], points

        start = np.clip(np.linalg.lstsq(basis, position)[0], 0, 1).reshape(1, -1)
        return basis @ least_squares(residuals, start, 0 * start, 0 * start + 1)[0].reshape(
            -1, count
        )

    smooth, levels = np.tile(whole[:count], (len(frequency), 1)), []
    for intervals in _INTERVALS:
        smooth = spline(smooth, max(1, min(intervals, len(frequency) // 8)))
        predicted, derivatives = linearized(smooth)
        levels.append(size(residual := bench.through_gate(measured - predicted)))
    target, position = predicted + residual, smooth
    usual = np.linalg.cholesky(
        inverse(around(products(derivatives[:count], derivatives[:count]), 0.5))
    )
    for _ in range(5):
        # In units in which the information at other frequencies is 1 in every direction.
        seen, axes = np.linalg.eigh(
            usual.mT @ products(derivatives[:count], derivatives[:count]) @ usual
        )
        seen, axes = np.maximum(seen, 1e-12), usual @ axes
        moved = np.einsum("kpe,pk->pe", derivatives[:count], (position - smooth)[row])
        pull = (axes.mT @ products(derivatives[:count], (target - predicted + moved)[None]))[..., 0]
        # The spline may hold only against a pull that the bench's errors could explain.
        excess = 1 - 3 * levels[-1][:, None] * np.sqrt(seen) / (np.abs(pull) + 1e-300)
        share = np.clip(np.maximum(seen / _BLIND, excess), 0, 1)
        position = np.clip(smooth + (axes @ (share * pull / seen)[..., None])[..., 0], 0, 1)
        predicted, derivatives = linearized(position)

    level = levels[_TREND] if stated is None else np.maximum(levels[_TREND], size(stated) * 2**0.5)
    unit = axes / np.maximum(seen, _BLIND)[:, None] @ axes.mT
    carried = unit @ products(derivatives[:count], derivatives[len(whole) - len(prior) :])
    covariance = level[:, None, None] ** 2 * unit + carried @ prior @ carried.mT
    return Curves(frequency, position, np.sqrt(np.einsum("pkk->pk", covariance)), predicted)
