"""`jaxmeta.optimize`: the values, and any free-form patterns, that meet a design's goals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.design.documents.saving import save_with_values
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.drawing.rounds import Drawing
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.design.optimizing.panels import PanelSearch, assess_cells
from jaxmeta.design.optimizing.search import Search
from jaxmeta.design.variables import Tolerance, at_corners, spreads_of
from jaxmeta.files.progress import Progress, status_line
from jaxmeta.files.quantities import show
from jaxmeta.files.text import FilePath
from jaxmeta.goals import BandGap, Mask, SurfaceGoal
from jaxmeta.solver.results.estimate import Assessment, assess
from jaxmeta.structure.parameters import require_single
from jaxmeta.structure.sheet import free_places
from jaxmeta.structure.stack import Stack
from jaxmeta.surfaces.radiation import Radiation, per_cell


class Drawn(NamedTuple):
    """How free-form patterns were found."""

    keys: dict[int, dict[str, Any]]  # For each place in the stack, its new keys in a design file.
    descent: np.ndarray  # The pixel model's smoothed loss after each flip.
    solved: np.ndarray  # For each full solve: after how many flips it came, and its loss.


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` found.

    Attributes:
        design: The best `Design`.
        values: Each variable's best value, in SI units.
        laminates: The choice for each layer that had one.
        start: The design that the search began with.
        drawn: How any free-form patterns were found.
    """

    design: Design
    values: dict[str, float]
    laminates: dict[str, str]
    margins: list[Margin]
    """From a fresh solve, on a finer grid than the descent used, and at the worst tolerances."""
    solves: int
    """Points solved while descending."""
    start: Design = field(repr=False)
    drawn: Drawn | None = field(default=None, repr=False)
    radiation: Radiation | None = field(default=None, repr=False)
    """Of a surface, whose cells' values are in `design.surface.cells`."""

    @property
    def met(self) -> bool:
        """Whether every goal is met."""
        return all(margin.met for margin in self.margins)

    @property
    def uncertain(self) -> bool:
        """Whether any goal is met by less than the solver's estimated error."""
        return any(margin.verdict == "uncertain" for margin in self.margins)

    @property
    def error_estimate(self) -> float:
        """The largest in S, over the design's frequencies and the goals' angles."""
        return self.assessment.error

    @cached_property
    def assessment(self) -> Assessment:
        design = self.design
        if self.radiation:
            return assess_cells(design, self.radiation)
        theta, phi = evaluation.every_angle(design)[..., None]
        return assess(design.stack, np.atleast_1d(design.frequency), theta, phi)

    def save(self, path: FilePath) -> None:
        """Write the design file that this started from, with the new values, and any cells beside it."""
        cells = self.design.surface.cells if self.radiation and self.design.surface else None
        save_with_values(path, self.start, self.values, self.drawn and self.drawn.keys, cells)


def optimize(
    design: Design,
    variables: Mapping[str, Any] | None = None,
    goals: Sequence[Any] | None = None,
    *,
    loss: Callable[[Stack], Any] | None = None,
    tolerances: Mapping[str, Tolerance] | None = None,
    starts: int = 8,
    steps: int = 150,
    seed: int = 0,
    progress: Progress = False,
) -> Optimum:
    """The `Optimum`: the values that best meet the goals. What is not given here comes from the design.

    A sheet whose shape is `free_form` is drawn too. An interrupt keeps the best so far.

    Args:
        variables: (low, high) for each named number, or a list of `Laminate` for a layer's name.
            Numbers that are named together, as "a.thickness,b.thickness", stay equal.
            On a surface, each is a `PerCell`.
        goals: From `jaxmeta.goals`.
        loss: Any JAX function of the stack, which is added to the goals' own.
        tolerances: The goals must hold at every corner of these.
        progress: Whether to show a bar, or a function of a title, the steps done and their total.
            It may raise an exception to stop.
        starts, steps: How many starting points are tried, and the most steps from each.
    """
    design = replace(
        design,
        variables=design.variables if variables is None else variables,
        goals=design.goals if goals is None else tuple(goals),
        tolerances=design.tolerances if tolerances is None else tolerances,
    )
    starts, steps = (
        _checks.count("starts", starts, 1, 4096),
        _checks.count("steps", steps, 1, 10**6),
    )
    if not design.variables and not free_places(design.stack):
        raise InputError('nothing may vary. Give bounds, as in --vary "core.thickness=0.5mm:5mm".')
    if not design.goals and loss is None:
        raise InputError('there is no goal. Give one, as in --resonance "10 GHz", or a [[goal]].')
    require_single(design.stack, design.theta, design.phi)
    if per_cell(design) or any(isinstance(goal, SurfaceGoal) for goal in design.goals):
        if loss is not None or design.tolerances:
            raise InputError("a surface is designed to its goals alone, with no loss or tolerance.")
        search = PanelSearch(design)
        best, report, radiation = search.best(design.goals, steps, progress)
        solves = search.table.s[..., 0, 0].size
        return Optimum(best, {}, {}, report, solves, design, radiation=radiation)
    evaluation.check_goals(design, design.goals)
    if any(isinstance(goal, BandGap) for goal in design.goals):
        has_choices = any(
            np.asarray(allowed).dtype == object for allowed in design.variables.values()
        )
        if loss is not None or design.tolerances or has_choices:
            raise InputError(
                "a band gap is placed by numbers within bounds, with no laminate, tolerance or loss."
            )
    find = _with_patterns if free_places(design.stack) else _tuned
    return with_uncertainties(find(design, loss, starts, steps, seed, progress))


def with_uncertainties(optimum: Optimum) -> Optimum:
    """The same optimum, with each margin's uncertainty. It warns where that is the larger."""
    design = optimum.design
    if not design.stack.sheets or any(isinstance(goal, BandGap) for goal in design.goals):
        return optimum
    corners = at_corners(design.stack, spreads_of(design.stack, design.tolerances))
    report = margins(corners, design, design.goals, with_uncertainty=True)
    for margin in report:
        if margin.verdict == "uncertain":
            warn(
                f"It is uncertain that {margin.goal} is met: the margin is {margin.margin:.2g} "
                f"{margin.unit}, and the solver's error could take {margin.uncertainty:.2g}. "
                'For less error, set accuracy = "fine".'
            )
    return replace(optimum, margins=report)


def _with_patterns(
    design: Design, loss: Any, starts: int, steps: int, seed: int, progress: Progress
) -> Optimum:
    if any(getattr(goal, "order", None) for goal in design.goals):
        raise InputError(
            "a free-form pattern is not drawn to an order's power. Vary a named shape."
        )
    if loss is not None:
        raise InputError("a free-form pattern is drawn to goals. Tune it to a loss afterwards.")

    def tune(drawn: Design) -> dict[str, float]:
        return _tuned(drawn, None, 2, max(1, steps // 3), seed, False, keeps_best=False).values

    drawing = Drawing(design, seed, tune, progress)
    best, keys = drawing.run(starts, steps), {}
    for place, (mask, size, aperture) in drawing.outlines(best.pattern).items():
        sides = [show(side, "m", 15) for side in size]
        keys[place] = dict.fromkeys(("pixels", "symmetry", "min_feature")) | {
            "shape": "pixels",
            "aperture": aperture,
            "size": sides[0] if sides[0] == sides[1] else sides,
            "mask": ["".join(map(str, row)) for row in mask.astype(int)],
        }
    laminates = {
        stock.owner: stock.laminates[stock.nearest([best.values[p.name] for p in stock.parameters])]
        for stock in drawing.stocks
    }
    drawn = Drawn(keys, np.array(drawing.history), np.array(drawing.marks))
    return Optimum(best.design, best.values, laminates, best.margins, drawing.solves, design, drawn)


def _tuned(
    design: Design,
    loss: Any,
    starts: int,
    steps: int,
    seed: int,
    progress: Progress,
    keeps_best: bool = True,
) -> Optimum:
    in_decibels = all(isinstance(g, Mask) and g.quantity != "absorption" for g in design.goals)
    with status_line("Searching", steps, progress) as show_status:

        def report(margin: float | None) -> None:
            show_status("" if margin is None else f"best margin {margin:+.2f}{' dB' * in_decibels}")

        search = Search(design, steps, report, loss)
        try:
            best = search.from_many_starts(starts, seed)
        except KeyboardInterrupt:
            # A drawing that tunes its layers keeps its own best.
            if not keeps_best:
                raise
            warn("Stopped early. This is the best design so far.")
            best = search.best()
    return Optimum(best.design, best.values, best.laminates, best.margins, search.solves, design)
