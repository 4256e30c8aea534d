"""What simulations can and cannot determine of a matrix circuit."""

from itertools import groupby, product

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.compact.matrix.circuit import MOST_CURRENTS, MatrixCircuit
from jaxmeta.compact.matrix.descent import Unknowns, solved
from jaxmeta.compact.matrix.samples import Observation, Samples
from jaxmeta.compact.matrix.terms import Terms
from jaxmeta.files.quantities import show
from jaxmeta.solver.description.numbers import flat_points
from jaxmeta.structure.stack import Layer, Stack

_ALIKE = 0.04  # Two terms whose weights never differ by more than this share are one to the data.
_PRIOR = 0.1  # How far a coefficient may be off, if the data says nothing of it.


def most_currents(terms: Terms, samples: Samples, used: np.ndarray, asked: int | None) -> int:
    """The most for which the data has as many complex values as there are coefficients."""
    counts, values = np.arange(1, MOST_CURRENTS + 1), np.count_nonzero(samples.weight)
    needed = used.sum() * counts * (counts + 1) // 2 + counts * (2 + 12 * len(terms.harmonics))
    if needed[(asked or 1) - 1] > values:
        raise InputError(
            f"the data is too sparse for {asked or 1} currents: it has {values} values, and they need "
            f"{needed[(asked or 1) - 1]}. Export more frequencies, or ask for fewer currents."
        )
    return int((needed <= values).sum())


def most_typical(terms: Terms, samples: Samples) -> int:
    """A stack that is neither a near copy of another, nor far from them all."""
    owners, first = np.unique(samples.owner, return_index=True)
    free = samples.weights[first, terms.lumped("inductance" if terms.aperture else "elastance")]
    modal = np.log(np.abs(samples.weights[first][:, terms.tm] / free[:, None]))
    distances = np.abs(modal[:, None] - modal).max(axis=-1) + np.diag(np.full(len(owners), np.inf))
    return int(owners[np.argsort(distances.min(axis=1), kind="stable")[len(owners) // 3]])


def indistinct(terms: Terms, samples: Samples) -> tuple[tuple[str, ...], ...]:
    """Runs of neighbouring orders that every simulation weights alike."""
    groups = []
    for name, places in (("TM", terms.tm), ("TE", terms.te)):
        weights = samples.weights[:, places]
        is_alike = np.abs(weights[:, 1:] / weights[:, :-1] - 1).max(axis=0) < _ALIKE
        for alike, run in groupby(range(len(is_alike)), is_alike.__getitem__):
            if alike:
                first, *_, last = [*run] * 2
                groups.append(
                    tuple(f"{name} order {x:.3g}" for x in terms.orders[first : last + 2])
                )
    return tuple(groups)


def suggestion(model: MatrixCircuit, samples: Samples, used: np.ndarray, noise: float) -> str:
    """The stack, among some usual ones, in which the data leaves the circuit least certain."""
    unknowns = Unknowns(model.coefficients, samples, used)

    def jacobian(samples: Samples) -> np.ndarray:
        solution = solved(model.coefficients, samples)
        return np.hstack(
            [
                samples.weight[:, *entry]
                * unknowns.derivatives(model.coefficients, samples, solution, *entry)
                for entry in np.argwhere(samples.weight.any(axis=0))
            ]
        )

    known = jacobian(samples)
    information = (known @ known.conj().T).real / max(noise, 1e-3) ** 2
    covariance = np.linalg.inv(information + np.eye(len(known)) / _PRIOR**2)
    period, doubts = float(f"{model.lattice.scale:.1g}"), {}
    core = Layer(thickness=0.2 * period, eps_r=6.0)
    for share, bonded in product((0.001, 0.003, 0.01, 0.03, 0.1), (False, True)):
        film = Layer(thickness=share * period, eps_r=1.5 if bonded else 6.0)
        side = [core, film] if bonded else [film]
        stack = Stack([*side, model, *side[::-1]])
        index = model.band_index(flat_points(stack, 1e9, model.theta[1])[0], len(side))
        frequency = model.frequencies(41)[1:] / index
        points = flat_points(stack, frequency, model.theta[1])[0]._replace(
            phi=np.full(40, model.phi[0])
        )
        seen = Observation.of(points, len(side), np.zeros((40, 4, 4)))
        trial = jacobian(Samples.of(model.terms, model.polarization, seen, 0))
        name = " under ".join(f"{show(x.thickness, 'm')} of eps_r {x.eps_r:g}" for x in side[::-1])
        doubts[f"{name}, on both sides"] = np.sqrt(
            (trial.conj() * (covariance @ trial)).real.sum(0)
        ).mean()
    return max(doubts, key=doubts.__getitem__)
