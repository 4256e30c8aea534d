"""How many made parts meet a design's goals, and which tolerance fails the most."""

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.margins import margins
from jaxmeta.design.optimizing.objective import Objective, Priorities
from jaxmeta.structure.parameters import find, with_values
from jaxmeta.structure.stack import Stack

_SAMPLES_AN_OCTAVE = 7
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class GoalYield:
    """Each figure is a fraction of the samples."""

    overall: float
    """That meet every goal."""
    by_goal: list[tuple[str, float]]
    costs: dict[str, float]
    """For each number, how many more would pass if it were exact."""
    passes: np.ndarray = field(repr=False)
    """Whether each sample meets every goal."""
    design: Design = field(repr=False)
    """With the goals that were judged, and a stack that is prepared for the samples."""

    @property
    def costliest(self) -> str | None:
        """The number that costs the most yield, or None if none costs any."""
        name = max(self.costs, key=self.costs.__getitem__)
        return name if self.costs[name] > 0 else None


def judged_goals(design: Design) -> tuple:
    """Those that a part either meets or misses, by its response to plane waves."""
    return tuple(
        g for g in design.goals if isinstance(g, goals.Mask | goals.Target | goals.Resonance)
    )


def goal_yield(design: Design, prepared: Stack, samples: dict[str, np.ndarray]) -> GoalYield:
    """At each mask's own points, at seven more in each octave, and wherever the design is tightest."""
    design = replace(design, stack=prepared, goals=judged_goals(design))
    objective, no_edges = Objective(design, Priorities()), np.zeros((1, 0))
    both = zip(objective.first_samples(), objective.first_samples(_SAMPLES_AN_OCTAVE), strict=True)
    nominal = objective.shortfalls(prepared, no_edges, objective.dense)
    frequencies = objective.with_peaks(
        [np.union1d(*pair) for pair in both], objective.dense, nominal
    )

    def of_rows(rows: np.ndarray) -> list[np.ndarray]:
        stack = with_values(prepared, {name: x[rows, None, None] for name, x in samples.items()})
        by_goal = objective.shortfalls(stack, np.zeros((len(rows), 0)), frequencies)
        return [shortfall.reshape(len(rows), -1) for shortfall in by_goal]

    every = np.arange(len(next(iter(samples.values()))))
    parts = map(of_rows, np.array_split(every, -(-len(every) // _ROWS_AT_ONCE)))
    by_goal = [np.concatenate(of_goal) for of_goal in zip(*parts, strict=True)]
    shortfalls = np.hstack(by_goal)
    passes = np.asarray((shortfalls <= 0).all(axis=1))
    titles = [margins(prepared, design, [goal])[0].goal for goal in design.goals]
    deviations = np.column_stack([x - find(prepared, name).value for name, x in samples.items()])
    return GoalYield(
        float(passes.mean()),
        [
            (title, float((part <= 0).all(axis=1).mean()))
            for title, part in zip(titles, by_goal, strict=True)
        ],
        dict(
            zip(
                samples,
                (_yields_if_exact(deviations, shortfalls) - passes.mean()).tolist(),
                strict=True,
            )
        ),
        passes,
        design,
    )


def envelope(
    result: GoalYield,
    samples: dict[str, np.ndarray],
    probes: list,
    frequency: np.ndarray,
    count: int,
) -> Float[np.ndarray, "least_or_most frequency"]:
    """Of one quantity, over the first few samples and all the probes' angles and polarizations."""
    stack = with_values(result.design.stack, {name: x[:count, None] for name, x in samples.items()})
    curves = evaluation.curves(stack, result.design, probes, [frequency] * len(probes))
    values = np.concatenate([curve.values.reshape(-1, len(frequency)) for curve in curves])
    return np.array([values.min(axis=0), values.max(axis=0)])


def _yields_if_exact(
    deviations: Float[np.ndarray, "sample number"], shortfalls: Float[np.ndarray, "sample limit"]
) -> Float[np.ndarray, " number"]:
    """With each number's part in every shortfall taken away, as a quadratic in them all gives it."""
    scores, count = deviations / (deviations.std(axis=0) + 1e-300), deviations.shape[1]
    terms = [
        factors
        for degree in range(3)
        for factors in combinations_with_replacement(range(count), degree)
    ]
    columns = np.column_stack([scores[:, list(factors)].prod(axis=1) for factors in terms])
    known = np.isfinite(shortfalls).all(axis=1)
    coefficients = np.linalg.lstsq(columns[known], shortfalls[known])[0]
    involved = (np.array([number in factors for factors in terms]) for number in range(count))
    return np.array(
        [(shortfalls <= columns[:, its] @ coefficients[its]).all(axis=1).mean() for its in involved]
    )
