"""Fitting a matrix circuit to a pattern, or to simulations of one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.compact.matrix import diagnosis, growth
from jaxmeta.compact.matrix.circuit import MOST_CURRENTS, MatrixCircuit
from jaxmeta.compact.matrix.descent import Descent, descended, errors_of, solved
from jaxmeta.compact.matrix.exports import Exports
from jaxmeta.compact.matrix.samples import Samples
from jaxmeta.compact.matrix.teacher import Teacher
from jaxmeta.compact.matrix.terms import Coefficients, Terms
from jaxmeta.compact.training import TrainingSet
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.structure.sheet import Sheet

TOLERANCE = 0.004
_SHARE = 0.95  # Of the points, that must be within the tolerance.
_WORTHWHILE = 0.85  # A current must bring the error under this share of what it was.
_POLISHING_GAIN = 8  # The most by which a descent improves on a projection.
_POOR, _USELESS = 0.03, 0.1


class Errors(NamedTuple):
    """Of the greatest error among the entries of S at each point."""

    median: float
    within_95: float
    """Which 95% of the points are within."""
    worst: float

    @staticmethod
    def of(errors: np.ndarray) -> "Errors":
        return Errors(*np.quantile(errors, [0.5, _SHARE, 1]).tolist())


@dataclass(frozen=True)
class MatrixFit:
    """A fitted `MatrixCircuit`, as `model`, with its `worst` error in S and whether it `converged`.

    Attributes:
        unseen_stacks: What the unseen stacks were, in words.
        training: The simulations that it was fitted to, if any.
    """

    model: MatrixCircuit
    residual: float
    """The root-mean-square error in S on the stacks that it was fitted to."""
    worst: float
    converged: bool
    fitted_up_to: tuple[float, ...]
    """For each stack, the highest frequency used."""
    unseen: Errors | None
    """On stacks that took no part in the fit. For simulations, on one that was held out until the end."""
    unseen_stacks: str
    indistinct: tuple[tuple[str, ...], ...] = ()
    """Groups of terms that the simulations cannot tell apart."""
    suggestion: str = ""
    """The further simulation that would help most."""
    unseen_shift: tuple[float, float] | None = None
    """For a sheet: the median and the worst relative error of its first resonance, on other stacks."""
    training: TrainingSet | None = field(default=None, repr=False)


@one_blas_thread()
def fit_matrix_circuit(
    source: Sheet | TrainingSet,
    *,
    currents: int | None = None,
    tolerance: float = TOLERANCE,
    band: Any = None,
    theta: Any = 0.0,
    phi: Any = 0.0,
) -> MatrixFit:
    """A `MatrixFit`: the circuit of a pattern that holds in any layers, with its errors.

    Args:
        source: A sheet, which our solver then simulates, or another solver's simulations.
        currents: The size of its matrices. By default, the fewest that meet the tolerance.
        tolerance: The error in S that 95% of the points must be within.
        band: The frequencies to fit, in hertz. By default, all up to the first grating lobe.
        theta, phi: For a sheet, an angle or a range of them in radians. Simulations bring their own.
    """
    tolerance = _checks.dimension("tolerance", tolerance)
    if currents is not None:
        currents = _checks.count("currents", currents, 1, MOST_CURRENTS)
    band = MatrixCircuit.checked_band(band)
    if isinstance(source, TrainingSet):
        if np.any(theta) or np.any(phi):
            raise InputError("simulations have their own angles. State those in the list of them.")
        return _from_exports(Exports(source, band), currents, tolerance)
    return _from_teacher(Teacher(source, band, theta, phi), currents, tolerance)


def _from_teacher(teacher: Teacher, currents: int | None, tolerance: float) -> MatrixFit:
    lesson = teacher.normal_lesson()
    projection, used = teacher.projection(lesson), teacher.used_terms

    def polished(counts: Iterable[int]) -> Iterator[Descent]:
        for count in counts:
            yield descended(projection.circuit(count, used), lesson.fitted, used, 20)

    available = projection.coupling.shape[1]
    if currents is None or teacher.is_oblique:
        counts = range(1, min(available, currents or available) + 1)
        near = (n for n in counts if _error(projection.errors(n)) < _POLISHING_GAIN * tolerance)
        best = _fewest(polished(counts[next(near, counts[-1]) - 1 :]), lesson.fitted, tolerance)
    else:
        (best,) = polished([min(currents, available)])
    if teacher.is_oblique:
        lesson = teacher.oblique_lesson()
        start = growth.at_an_angle(best.coefficients, lesson.terms)
        best = growth.settled(start, lesson.fitted, used)
        best = _grown(best, lesson.terms, lesson.fitted, used, currents, tolerance)
    model = MatrixCircuit(
        lesson.terms,
        best.coefficients,
        lesson.polarization,
        teacher.band,
        teacher.theta,
        teacher.phi,
    )
    unseen = Errors.of(errors_of(best.coefficients, lesson.unseen))
    stacks = f"{len(np.unique(lesson.unseen.owner))} random stacks"
    return MatrixFit(
        model,
        *_judged(best, lesson.terms, lesson.fitted, 0.0),
        unseen,
        stacks,
        unseen_shift=_shifts(best.coefficients, lesson.unseen),
    )


def _from_exports(exports: Exports, currents: int | None, tolerance: float) -> MatrixFit:
    terms, samples, used = exports.terms, exports.samples, exports.used_terms
    empty = growth.without_currents(terms, samples.directions.shape[2])
    most = diagnosis.most_currents(terms, samples, used, currents)
    held_out = diagnosis.most_typical(terms, samples) if len(exports.names) > 4 else -1
    kept = samples.at(samples.owner != held_out)
    tolerance = float(np.hypot(tolerance, 2 * exports.noise))
    best = _grown(
        growth.grown(empty, terms, kept, used), terms, kept, used, currents, tolerance, most
    )
    unseen = None
    if held_out >= 0:
        unseen = Errors.of(errors_of(best.coefficients, samples.at(samples.owner == held_out)))
        best = growth.settled(best.coefficients, samples, used, (0.01,))
    model = MatrixCircuit(terms, best.coefficients, exports.polarization, *exports.ranges)
    return MatrixFit(
        model,
        *_judged(best, terms, samples, exports.noise),
        unseen,
        f"{exports.names[held_out]}, while it was held out" * (held_out >= 0),
        diagnosis.indistinct(terms, samples),
        diagnosis.suggestion(model, samples, used, exports.noise),
        training=exports.training,
    )


def _grown(
    first: Descent,
    terms: Terms,
    samples: Samples,
    used: np.ndarray,
    currents: int | None,
    tolerance: float,
    most: int = MOST_CURRENTS,
) -> Descent:
    def growing() -> Iterator[Descent]:
        yield (latest := first)
        while latest.coefficients.currents < (currents or most):
            yield (latest := growth.grown(latest.coefficients, terms, samples, used))

    return _fewest(growing(), samples, tolerance) if currents is None else [*growing()][-1]


def _fewest(descents: Iterable[Descent], samples: Samples, tolerance: float) -> Descent:
    """The first that meets the tolerance, or else the last that was worth its currents."""
    history: list[tuple[float, Descent]] = []
    patience = samples.directions.shape[2] + 1
    for descent in descents:
        errors = errors_of(descent.coefficients, samples)
        if _error(errors) <= tolerance:
            return descent
        if not history or errors.mean() < _WORTHWHILE * history[-1][0]:
            history.append((errors.mean(), descent))
        elif descent.coefficients.currents >= history[-1][1].coefficients.currents + patience:
            break
    return history[-1][1]


def _error(errors: Sequence[float] | np.ndarray) -> float:
    return float(np.quantile(errors, _SHARE))


def _judged(
    descent: Descent, terms: Terms, samples: Samples, noise: float
) -> tuple[float, float, bool, tuple[float, ...]]:
    """The rms error, the worst, whether it converged, and each stack's top. A poor circuit is refused."""
    coefficients = descent.coefficients
    errors = errors_of(coefficients, samples)
    if not (error := _error(errors)) < _POOR + 3 * noise:
        message = (
            f"circuit does not follow the data: with {coefficients.currents} currents, a twentieth "
            f"of the points are off by over {error:.2g} in S. Allow more currents or narrow the band. "
            "For exports, check each stack, the period and the reference planes."
        )
        if not np.median(errors) < _POOR or not error < 3 * _USELESS:
            raise InputError(f"the {message}")
        warn(f"The {message}")
    frequency = samples.weights[:, terms.lumped("inductance")].imag * terms.lattice.cutoff_frequency
    tops = tuple(
        float(frequency[samples.owner == owner].max()) for owner in np.unique(samples.owner)
    )
    return float(np.sqrt(np.mean(errors**2))), float(errors.max()), descent.converged, tops


def _shifts(coefficients: Coefficients, samples: Samples) -> tuple[float, float] | None:
    """The median and the worst relative shift of each stack's first resonance."""
    crossings = []
    for response in (solved(coefficients, samples).response, samples.response):
        # The sheet's share of the load falls through the real axis there.
        share = np.einsum("npp,np->n", response, samples.load.real).imag
        falls = np.flatnonzero((share[:-1] > 0) & (share[1:] <= 0) & (np.diff(samples.owner) == 0))
        places = (
            samples.size[falls] - share[falls] * (np.diff(samples.size) / np.diff(share))[falls]
        )
        crossings.append(dict(zip(samples.owner[falls][::-1], places[::-1], strict=True)))
    shifts = [
        abs(crossings[0].get(owner, 0) / place - 1)
        for owner, place in crossings[1].items()
        if owner in crossings[0]
    ]
    return (float(np.median(shifts)), float(max(shifts))) if shifts else None
