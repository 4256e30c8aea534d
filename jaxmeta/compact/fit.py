"""Fitting a circuit to simulations, over the band in which a circuit can follow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.compact import diagnosis, regression
from jaxmeta.compact.circuit import Circuit
from jaxmeta.compact.permittivity import PAPER_ORDERS
from jaxmeta.compact.regression import RegressionTable
from jaxmeta.compact.terms import Terms
from jaxmeta.compact.training import Observed, TrainingSet, observe

# Trial bands end at these multiples of each simulation's own resonance.
_BAND_ENDS = np.array([3.0, 1.8, 1.5, 1.3, 1.15])
_POINTS_EACH = 64
_STATIC_EMPHASIS = 20
_GOOD_RESIDUAL = 0.001
_POOR_RESIDUAL = 0.02
_USELESS_RESIDUAL = 0.08


@dataclass(frozen=True)
class CircuitFit:
    """A fitted `Circuit`, as `model`, with its `worst` error in S and whether it `converged`."""

    model: Circuit
    residual: float
    """The root-mean-square error in S over the fitted band."""
    worst: float
    converged: bool
    indistinct: tuple[tuple[str, ...], ...]
    """Groups of coefficients that the data cannot tell apart."""
    fitted_up_to: tuple[float, ...]
    """For each simulation, the highest frequency used."""


class _Posed(NamedTuple):
    terms: Terms
    data: list[Observed]
    table: RegressionTable
    weights: np.ndarray  # (band, point).
    owners: np.ndarray  # The simulation of each point.
    frequency: np.ndarray


def fit_circuit(training: TrainingSet, **options: Any) -> CircuitFit:
    """The `CircuitFit` of one pattern's `training` set. See `fit_circuits` for the options."""
    return fit_circuits([training], **options)[0]


def fit_circuits(
    trainings: Sequence[TrainingSet],
    *,
    modes: int = 3,
    orders: Any = PAPER_ORDERS,
    extended: bool = True,
    pinned: bool = False,
    band: tuple[float, float] | None = None,
    starts: int = 3,
) -> list[CircuitFit]:
    """A `CircuitFit` for each set in `trainings`, all fitted at once from so many `starts`.

    Args:
        modes: Rings of TE and of TM modes kept dispersive: 1 in the paper, and 0 for plain LC.
        orders: The approximating orders of the permittivity model.
        extended: Whether to add the two terms beyond the paper, bypass and redistribution.
        pinned: As in the paper, take C_ho from 0.01 of cutoff and L_ho from 0.98 of it. This
            leaves out those two terms and the resistance.
        band: The frequencies to fit. Without it, the widest band that fits well is found.
    """
    modes, starts = _checks.count("modes", modes, 0, 20), _checks.count("starts", starts, 1, 256)
    orders = tuple(np.ravel(_checks.positive("orders", orders)).tolist())
    if not orders or not trainings:
        raise InputError("give one or more training sets, and one or more orders.")
    posed = [_pose(t, modes, orders, extended and not pinned, pinned, band) for t in trainings]
    size = _POINTS_EACH * max(len(p.data) for p in posed)

    def padded(values: np.ndarray, mode: Any) -> np.ndarray:
        return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1), mode)

    tables = [
        RegressionTable._make([*(padded(v, "edge") for v in p.table[:3]), *p.table[3:]])
        for p in posed
    ]
    weights = np.stack([padded((p.weights * _emphasis(p, pinned)).T, "constant").T for p in posed])
    guesses = np.array(
        [[_linear_guess(p.table, w * _emphasis(p, pinned)) for w in p.weights] for p in posed]
    )
    # Wide bands have false minima, so all but the first start come from the narrowest band.
    scatter = np.random.default_rng(0).normal(0, 0.2, (starts, guesses.shape[-1]))
    scatter[:2] = 0
    first = np.arange(starts)[:, None] == 0
    guesses = np.where(first, guesses[:, :, None], guesses[:, -1:, None]) * np.exp(scatter)
    guesses[..., 1:, 0] = 0.25 * np.exp(scatter[1:, 0])
    stacked = jax.tree.map(lambda *values: np.stack(values), *tables)
    found = regression.solve_all(stacked, weights, guesses, len(orders), pinned)
    return [
        _report(one, points, converged, pinned)
        for one, points, converged in zip(posed, *map(np.asarray, found), strict=True)
    ]


def _pose(
    training: TrainingSet,
    modes: int,
    orders: tuple[float, ...],
    extended: bool,
    pinned: bool,
    band: tuple[float, float] | None,
) -> _Posed:
    data = [observe(simulation, n) for n, simulation in enumerate(training.simulations, start=1)]
    diagnosis.require_enough(data, len(orders))
    aperture = diagnosis.is_aperture(data)
    terms = Terms(training.lattice, orders, modes, aperture, training.polarization)
    diagnosis.require_variety(terms, data)
    cutoff = training.lattice.cutoff_frequency
    low, high = (0.0, 0.99 * cutoff) if band is None else _checks.non_negative("band", band)
    resonances = diagnosis.resonances(data, aperture, low, high)
    rows: list[tuple[np.ndarray, ...]] = []
    for owner, (one, resonance) in enumerate(zip(data, resonances, strict=True)):
        ends = np.minimum(high, (_BAND_ENDS if band is None else np.array([np.inf])) * resonance)
        inside = np.flatnonzero((one.frequency >= low) & (one.frequency <= ends[0]))
        kept = inside[_spread(one.share[inside])]
        load, share = (1 / one.load, 1 - one.share) if aperture else (one.load, one.share)
        weights = one.sensitivity[:, None] * (one.frequency[:, None] <= ends)
        columns = terms.curves(one), load, share, weights, np.full(len(load), owner), one.frequency
        rows.append(tuple(column[kept] for column in columns))
    curves, load, share, weights, owners, frequency = map(np.concatenate, zip(*rows, strict=True))

    # A unit of each coefficient then moves the reactance at resonance by about its own size.
    at_resonance = np.abs(share) ** 2 * weights[:, -1]
    sizes = np.append(1, at_resonance @ np.abs(curves[:, 1:]) / at_resonance.sum())
    table = RegressionTable(
        curves, load, share, 1 / sizes, *_pins(terms, data, cutoff, pinned), np.array(aperture)
    )
    scales = table.scales * _linear_guess(table, weights[:, -1]).sum() / 2
    scales[0] = extended
    scales[-1] = extended * 0.1 / (sizes[-1] * (at_resonance @ np.abs(load) / at_resonance.sum()))
    return _Posed(terms, data, table._replace(scales=scales), weights.T, owners, frequency)


def _emphasis(posed: _Posed, pinned: bool) -> np.ndarray:
    """The paper takes its weights b_k from each stack's capacitance at the lowest frequency."""
    lowest = np.diff(posed.owners, prepend=-1) > 0
    strength = np.abs(posed.table.share)
    return np.where(pinned & lowest & (strength < 0.05), _STATIC_EMPHASIS / strength, 1)


def _spread(share: np.ndarray) -> np.ndarray:
    """A bounded number of points, closer together where the response moves fastest."""
    if len(share) <= _POINTS_EACH:
        return np.arange(len(share))
    path = np.cumsum(np.append(0, np.abs(np.diff(share))) + 1 / len(share))
    return np.unique(np.searchsorted(path, np.linspace(path[0], path[-1], _POINTS_EACH)))


def _pins(
    terms: Terms, data: list[Observed], cutoff: float, pinned: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not pinned:
        return np.zeros((2, len(terms.names))), np.zeros(2)
    for one in data:
        ends = np.abs(one.frequency[:, None] / cutoff - [0.01, 0.98]).argmin(axis=0)
        low, high = one.frequency[ends] / cutoff
        if np.allclose(terms.permittivities(one), 1) and low < 0.05 and 0.9 < high < 1:
            values = one.impedance[ends]
            return terms.curves(one)[ends].imag, (1 / values if terms.aperture else values).imag
    raise InputError(
        f"a pinned fit needs a freestanding simulation from {0.01 * cutoff / 1e9:.3g} to "
        f"{0.98 * cutoff / 1e9:.3g} GHz. Add one, or fit freely."
    )


def _linear_guess(table: RegressionTable, weights: np.ndarray) -> np.ndarray:
    """Without its two extra terms the circuit is linear in its coefficients, which gives a start."""
    slope = weights * table.share / table.load
    matrix = (slope * table.share)[:, None] * (table.curves * table.scales)[:, :-1]
    target = slope * table.load * (1 - table.share)
    real = np.vstack([matrix.real, matrix.imag]), np.concatenate([target.real, target.imag])
    return np.append(optimize.nnls(*real, maxiter=10_000)[0], 0.0)


def _report(posed: _Posed, points: np.ndarray, converged: np.ndarray, pinned: bool) -> CircuitFit:
    terms, data, table, weights, owners, frequency = posed
    orders = len(terms.orders)
    values = [regression.coefficients(table, point, orders, pinned) for point in points]
    errors = weights * np.abs(
        [regression.predicted_share(table, v, orders) - table.share for v in values]
    )
    typical = np.sqrt((errors**2).sum(axis=1) / (weights > 0).sum(axis=1))
    chosen = int(np.argmax(typical <= max(_GOOD_RESIDUAL, 1.5 * np.nanmin(typical))))
    used = weights[chosen] > 0
    tops = [float(frequency[used & (owners == n)].max(initial=0)) for n in range(len(data))]
    misfits = np.concatenate(
        [one.misfit[one.frequency <= top] for one, top in zip(data, tops, strict=True)]
    )
    residual = float(np.hypot(typical[chosen], np.sqrt(np.mean(misfits**2))))
    if not residual < _POOR_RESIDUAL or (values[chosen] < -1e-9).any():
        message = (
            f"the circuit does not follow the data (rms error in S {residual:.2g}). Check each "
            "stack, the period, the reference planes and the time convention, or keep more modes."
        )
        if not residual < _USELESS_RESIDUAL or (values[chosen] < -1e-9).any():
            raise InputError(message)
        warn(message[0].upper() + message[1:])
    if not converged[chosen] and residual > _GOOD_RESIDUAL:
        warn("The fit was still improving when it stopped. Try more starts, or fewer coefficients.")

    band = diagnosis.freestanding_band(terms, data, values[chosen], frequency[used], owners[used])
    indistinct = diagnosis.indistinct(
        lambda point: regression.residuals(table, weights[chosen], orders, False, point),
        values[chosen] / np.where(table.scales > 0, table.scales, 1),
        [name if scale else "" for name, scale in zip(terms.names, table.scales, strict=True)],
        max(residual, 1e-3),
    )
    model = terms.circuit(np.maximum(values[chosen], 0), band)
    worst = float(max(errors[chosen].max(), misfits.max()))
    return CircuitFit(model, residual, worst, bool(converged[chosen]), indistinct, tuple(tops))
