"""`jaxmeta.synthesize`: a design from its specification alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmeta import _checks, goals
from jaxmeta._errors import InputError, gathered_warnings, warn
from jaxmeta.design.documents.document import Design, Specification, load
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.objective import AMPLITUDE_UNIT, Objective, Priorities
from jaxmeta.design.optimizing.optimization import Optimum, with_uncertainties
from jaxmeta.design.optimizing.search import Confirmed, Estimate, Search
from jaxmeta.design.synthesis.bounds import require_consistent, rozanov_bound
from jaxmeta.design.synthesis.drafting import Draft, description_of, draft_of
from jaxmeta.design.synthesis.population import SAMPLES_AN_OCTAVE, Candidate, Population
from jaxmeta.files.progress import Progress, status_line
from jaxmeta.files.quantities import show
from jaxmeta.files.text import FilePath
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.structure.stack import Stack

# A margin of 0.02 in S covers the solver's error, and only beyond it does thickness count for much.
_PRIORITIES = Priorities(reserve=2.0, penalty=1.0, prefers_thin=True, in_amplitude=True)
_WHEN_THINNEST = Priorities(reserve=0.3, penalty=2.0, prefers_thin=True, in_amplitude=True)
# In each pass: the most that a circuit may fall short and still be tried in full wave, and how many are.
_PASSES = (-0.5, 2), (1.5, 1), (5.0, 1)
_GENERATIONS = 2  # In each pass.
_STEPS, _USUAL_STEPS, _RUNNERS_UP = 30, 400, 4


class RunnerUp(NamedTuple):
    """Another stack that was considered."""

    description: str
    thickness: float
    margin: float
    """At its tightest goal, as an error in S that it could bear. It is negative if that goal is missed."""
    is_full_wave: bool
    """Otherwise its margin is that of ideal sheets."""
    finish: Callable[..., Optimum]
    """Tunes it in full wave, which takes seconds, and returns its `Optimum`. It takes `progress`."""


@dataclass(frozen=True, eq=False)
class Synthesis(Optimum):
    """An `Optimum`, whose `save` writes the specification with a stack in place of its [build].

    Attributes:
        runners_up: The best stack of each other choice of sheets. Its `finish()` gives an
            `Optimum`.
    """

    description: str = ""
    """Its laminates and sheets, from the front."""
    runners_up: tuple[RunnerUp, ...] = ()
    rozanov_bound: float | None = None
    """For an absorber: the least thickness, in metres, that its masks allow."""

    @property
    def thickness(self) -> float:
        """That of the whole stack, in metres."""
        return _thickness(self.design.stack)


def synthesize(
    specification: Design | FilePath, *, seed: int = 0, progress: Progress = False
) -> Synthesis:
    """A `Synthesis`: a stack that meets a specification's goals, or else the nearest that was found.

    It prefers fewer sheets, and then a thinner stack. An interrupt keeps the best so far.

    Args:
        specification: A file with goals and a [build] table, or what `load` gives for one.
        seed: The same seed gives the same design.
        progress: As for `optimize`.
    """
    wanted = specification if isinstance(specification, Design) else load(specification)
    if not isinstance(wanted, Specification):
        raise InputError(
            "this design has a stack already. Give [build] in place of [lattice] and [[stack]], or "
            "use jaxmeta optimize."
        )
    bound = _checked_bound(wanted)
    with status_line("Synthesizing", _USUAL_STEPS, progress) as show_status, one_blas_thread():
        run = _Run(wanted, _checks.count("seed", seed, 0, 2**63), show_status)
        try:
            run.search()
        except KeyboardInterrupt:
            if not run.candidates:
                raise
            warn("Stopped early. This is the best design so far.")
        attempt, best = run.best()
    return Synthesis(
        **vars(run.optimum(attempt, best)),
        description=attempt.draft.description,
        runners_up=run.runners_up(attempt),
        rozanov_bound=bound,
    )


def _checked_bound(specification: Specification) -> float | None:
    """Rozanov's bound, once it is known that the goals are not beyond reach."""
    if all(isinstance(goal, goals.LeastThickness) for goal in specification.goals):
        raise InputError('there is no goal. Add a [[goal]] with type = "mask".')
    evaluation.check_goals(specification, specification.goals)
    for number, goal in enumerate(specification.goals, start=1):
        is_plain = (
            evaluation.is_on_curve(goal) and goal.quantity != "axial_ratio" and not goal.order
        )
        if not is_plain and not isinstance(goal, goals.LeastThickness):
            raise InputError(
                f"goal {number} is not one that a synthesis takes. Give masks, targets or widest bands on "
                "transmission, reflection or absorption. For others, draw a stack and use jaxmeta optimize."
            )
    require_consistent(specification)
    bound, limit = rozanov_bound(specification), specification.build.max_thickness
    if bound and bound > limit:
        raise InputError(
            f"no absorber this thin can meet the masks: Rozanov's bound is {show(bound, 'm', 3)}, and "
            f"max_thickness is {show(limit, 'm')}. Allow more, or raise the band's lower end or the limit."
        )
    return bound


class _Attempt(NamedTuple):
    """A candidate in full wave."""

    candidate: Candidate
    draft: Draft
    search: Search


class _Run:
    def __init__(
        self, specification: Specification, seed: int, show_status: Callable[[str], None]
    ) -> None:
        self.specification, self._show_status = specification, show_status
        wants_thinnest = any(isinstance(goal, goals.LeastThickness) for goal in specification.goals)
        has_edges = any(isinstance(goal, goals.WidestBand) for goal in specification.goals)
        self._priorities = (
            _WHEN_THINNEST if wants_thinnest or has_edges else _PRIORITIES
        )._replace(prefers_thin=wants_thinnest or not has_edges)
        # Where something is to be least, more sheets may do better. Otherwise the first that do are best.
        self._takes_first = not (wants_thinnest or has_edges)
        objective, build = Objective(specification, self._priorities), specification.build
        self._populations = [
            Population(objective, build, n, seed) for n in range(build.max_sheets + 1)
        ]
        self.candidates: dict[tuple, Candidate] = {}  # The best of each make.
        self._attempts: dict[tuple, _Attempt] = {}
        self._estimates: dict[tuple, Estimate] = {}
        self._results: dict[tuple, Confirmed] = {}

    def search(self) -> None:
        """Passes of rising effort, each from the fewest sheets to the most, until a design is met."""
        for allowed, count in _PASSES:
            for population in self._populations:
                self._evolve(population)
                if self._takes_first and self._finish_some(allowed, count, population.sheets):
                    return
            if self._finish_some(allowed, count * (not self._takes_first)):
                return
        if not self.candidates:
            raise InputError(
                "the [build] allows no stack. Raise max_thickness, or list thinner laminates."
            )
        self._finish_some(np.inf, 2 - min(1, len(self._attempts)))

    def best(self) -> tuple[_Attempt, Confirmed]:
        """A design that is met, or else the nearest."""
        if met := [make for make, result in self._results.items() if result.met]:
            return self._attempts[met[0]], self._results[met[0]]
        if self._estimates:
            make = min(self._estimates, key=lambda make: self._estimates[make].worst)
        else:
            make = min(self.candidates, key=lambda make: self.candidates[make].merit)
        attempt = self._attempts.get(make) or self._attempt(self.candidates[make])
        return attempt, attempt.search.best()

    def runners_up(self, chosen: _Attempt) -> tuple[RunnerUp, ...]:
        """The best stack of each other choice of sheets."""
        by_kinds: dict[tuple, RunnerUp] = {}
        for make, candidate in sorted(self.candidates.items(), key=lambda pair: pair[1].merit):
            thickness, worst = (
                float(candidate.stack.thickness.sum() * candidate.period),
                candidate.worst,
            )
            if estimate := self._estimates.get(make):
                candidate, _, search = self._attempts[make]
                thickness, worst = float(search.thickness(estimate.point[None])[0]), estimate.worst
            description = description_of(candidate, self.specification)
            by_kinds.setdefault(
                make[0],
                RunnerUp(
                    description,
                    thickness,
                    -AMPLITUDE_UNIT * worst,
                    bool(estimate),
                    partial(self._finished, candidate),
                ),
            )
        by_kinds.pop(chosen.candidate.make[0])
        return tuple(by_kinds.values())[:_RUNNERS_UP]

    def optimum(self, attempt: _Attempt, best: Confirmed) -> Optimum:
        found = Optimum(
            best.design, best.values, {}, best.margins, attempt.search.solves, attempt.draft.design
        )
        design = replace(best.design, variables={}, goals=self.specification.goals)
        return replace(with_uncertainties(found), design=design)

    def _finished(self, candidate: Candidate, progress: Progress = False) -> Optimum:
        with (
            status_line("Finishing", _USUAL_STEPS // 4, progress) as self._show_status,
            one_blas_thread(),
        ):
            if candidate.make not in self._estimates:
                self._finish(candidate)
            attempt = self._attempts[candidate.make]
            return self.optimum(attempt, self._results.get(candidate.make) or attempt.search.best())

    def _evolve(self, population: Population) -> None:
        stage = f"circuits of {population.sheets} sheet{'s' * (population.sheets != 1)}"
        for _ in range(_GENERATIONS):
            for candidate in population.evolve(lambda: self._report(stage)):
                if candidate.merit < getattr(self.candidates.get(candidate.make), "merit", np.inf):
                    self.candidates[candidate.make] = candidate

    def _finish_some(self, allowed: float, count: int, sheets: int | None = None) -> bool:
        """Whether any of the best untried candidates meets the goals in full wave."""
        for _ in range(count):
            tried = [make[0] for make in self._attempts]
            waiting = [
                # Sheets that have failed once are likely to fail again between other layers.
                (candidate.merit + tried.count(make[0]), make)
                for make, candidate in self.candidates.items()
                if make not in self._attempts
                and candidate.worst + candidate.doubt < allowed
                and sheets in (None, len(make[0]))
            ]
            if waiting and self._finish(self.candidates[min(waiting)[1]]):
                return True
        return False

    def _finish(self, candidate: Candidate) -> bool:
        search, make = self._attempt(candidate).search, candidate.make
        self._report(f"stack {len(self._attempts)} in full wave")
        enough = -0.75 * self._priorities.reserve if self._takes_first else -np.inf
        self._estimates[make] = estimate = search.refined(
            search.estimate(search.space.start), enough
        )
        if estimate.worst < 0:
            with gathered_warnings():
                self._results[make] = search.corrected(estimate, until_met=self._takes_first)
        return make in self._results and self._results[make].met

    def _attempt(self, candidate: Candidate) -> _Attempt:
        draft = draft_of(candidate, self.specification)

        def report(margin: float | None) -> None:
            self._report(f"stack {len(self._attempts)} in full wave", margin)

        search = Search(
            draft.design, _STEPS, report, None, self._priorities, draft.limits, SAMPLES_AN_OCTAVE
        )
        self._attempts[candidate.make] = _Attempt(candidate, draft, search)
        return self._attempts[candidate.make]

    def _report(self, stage: str, margin: float | None = None) -> None:
        if margin is None and self.candidates:
            margin = -min(candidate.worst for candidate in self.candidates.values())
        self._show_status(
            stage if margin is None else f"{stage}, best margin {AMPLITUDE_UNIT * margin:+.3f} in S"
        )


def _thickness(stack: Stack) -> float:
    return float(sum(layer.thickness for layer in stack.layers))
