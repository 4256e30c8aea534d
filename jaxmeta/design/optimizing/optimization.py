"""`jaxmeta.optimize`: gradient descent on a design's numbers, from many starts at once."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.design.documents.saving import save_with_values
from jaxmeta.design.optimizing import evaluation, gaps
from jaxmeta.design.optimizing.drawing.rounds import Drawing
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.design.optimizing.panels import PanelSearch, assess_cells
from jaxmeta.design.optimizing.search import Region, Search, Starts
from jaxmeta.design.variables import Tolerance, at_corners, spreads_of
from jaxmeta.files.progress import Progress, progress_bar
from jaxmeta.files.quantities import show
from jaxmeta.files.text import FilePath
from jaxmeta.goals import BandGap, SurfaceGoal
from jaxmeta.solver.results.estimate import Assessment, assess
from jaxmeta.structure.parameters import require_single, with_values
from jaxmeta.structure.sheet import free_places
from jaxmeta.structure.stack import Stack
from jaxmeta.surfaces.radiation import Radiation, per_cell

_MOST_ROUNDS = 14
_MOST_OUTLINES_SCREENED = 6
_OUTLINES_FOLLOWED = 2
_SETTLED = 0.003  # A change in the loss that is not worth another round.


class Drawn(NamedTuple):
    """How free-form patterns were found."""

    keys: dict[int, dict[str, Any]]  # For each place in the stack, its new keys in a design file.
    descent: np.ndarray  # The pixel model's smoothed loss after each flip.
    solved: np.ndarray  # For each full solve: after how many flips it came, and its loss.


@dataclass(frozen=True, eq=False)
class Optimum:
    design: Design
    values: dict[str, float]
    laminates: dict[str, str]
    margins: list[Margin]
    """From a fresh solve, on a finer grid than the descent used, and at the worst tolerances."""
    solves: int
    """Points solved while descending, each with its gradient."""
    start: Design = field(repr=False)
    drawn: Drawn | None = field(default=None, repr=False)
    radiation: Radiation | None = field(default=None, repr=False)
    """Of a surface, whose cells' values are in `design.surface.cells`."""

    @property
    def met(self) -> bool:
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
        theta, phi = np.hstack(
            [evaluation.angles(design, goal) for goal in design.goals or [None]]
        )[..., None]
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
    """The values that best meet the goals. What is not given here comes from the design.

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
        if loss is not None:
            raise InputError("a band gap is placed to goals alone, with no loss.")
        with progress_bar("Placing the gap", gaps.MOST_TRIALS, progress) as advance:
            values, report = gaps.placed_gap(design, advance)
        return Optimum(
            replace(design, stack=with_values(design.stack, values)), values, {}, report, 0, design
        )
    find = _with_patterns if free_places(design.stack) else _tuned
    return _judged(find(design, loss, starts, steps, seed, progress))


def _judged(found: Optimum) -> Optimum:
    """The same optimum, with each margin's uncertainty. It warns where that is the larger."""
    design = found.design
    if not design.stack.sheets:
        return found
    corners = at_corners(design.stack, spreads_of(design.stack, design.tolerances))
    report = margins(corners, design, design.goals, with_uncertainty=True)
    for margin in report:
        if margin.verdict == "uncertain":
            warn(
                f"It is uncertain that {margin.goal} is met: the margin is {margin.margin:.2g} "
                f"{margin.unit}, and the solver's error could take {margin.uncertainty:.2g}. "
                'For less error, set accuracy = "fine".'
            )
    return replace(found, margins=report)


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
    search = Search(design, loss)
    try:
        return _searched(search, starts, steps, seed, progress)
    except KeyboardInterrupt:
        # A drawing that tunes its layers keeps its own best.
        if search.best is None or not keeps_best:
            raise
        warn("Stopped early. This is the best design so far.")
        return _result(search, search.best.points[0], search.best.choices[0])


def _searched(search: Search, starts: int, steps: int, seed: int, progress: Progress) -> Optimum:
    found, screened = [], []
    for region in _regions(search, seed):
        screened.append((region, search.promising(region, starts, seed)))
        if search.is_well_met(screened[-1][1].losses[0]):
            break
    screened = sorted(
        (pair for pair in screened if np.isfinite(pair[1].losses[0])),
        key=lambda pair: pair[1].losses[0],
    )
    if not screened:
        raise InputError(
            "no values within the bounds give an outline that can be drawn and a resonance inside the "
            "design's frequency range. Widen either."
        )
    for region, best in screened[:_OUTLINES_FOLLOWED]:
        best = _descended(search, region, best, steps, progress)
        # The descent saw a coarser grid of frequencies.
        for point, choice in list(zip(best.points, best.choices, strict=True))[
            : 1 if search.shaped.any() else 4
        ]:
            found.append(_result(search, point, choice))
            if found[-1].met:
                return found[-1]
    return replace(
        max(found, key=_worst) if search.shaped.any() else found[0], solves=search.solves
    )


def _regions(search: Search, seed: int) -> Iterator[Region]:
    """Around the design's own outline, and around others if the bounds reach far beyond it."""
    own = search.region(search.own, 1.0)
    yield from [own] if own else []
    covered = np.prod((own.high - own.low)[search.shaped]) if own else 0
    wanted = 0 if covered > 0.7 else int(min(_MOST_OUTLINES_SCREENED, 1 / (covered + 1e-9) + 0.5))
    from scipy import stats  # Slow to import.

    samples = stats.qmc.Halton(len(search.own), seed=seed).random(20 * wanted)
    yield from itertools.islice(
        filter(None, (search.region(centre, 1.0) for centre in samples)), wanted
    )


def _descended(
    search: Search, region: Region, starts: Starts, steps: int, progress: Progress
) -> Starts:
    """Each round moves the outline as far as its linear model is trusted, and then solves it afresh."""
    scale, best, least = 1.0, starts, np.inf
    for round_ in range(_MOST_ROUNDS):
        count = max(1, steps // 3) if round_ else steps
        with progress_bar(
            f"Descending (round {round_ + 1})" if round_ else "Descending", count, progress
        ) as advance:
            tried = search.descend(region, best, count, advance)
        if not search.shaped.any():
            return tried
        if tried.losses[0] > least - _SETTLED:
            break
        moved = np.abs(tried.points[0] - region.centre)[search.shaped] / (
            (region.high - region.low)[search.shaped] / 2 + 1e-12
        )
        next_scale = min(1.0, scale * np.clip(2.5 * moved.max(), 0.2, 1.5))
        following = search.region(tried.points[0], next_scale)
        loss = search.true_loss(following, tried) if following else np.inf
        if following and loss < least:
            scale = next_scale
            settled = least - loss < _SETTLED or (
                abs(loss - tried.losses[0]) < _SETTLED and moved.max() < 0.7
            )
            best, least, region = tried, loss, following
            if settled:
                break
        else:
            scale /= 3
            region = search.region(region.centre, scale) or region
            if scale < 0.02:
                break
    return (
        best
        if np.isfinite(least)
        else best._replace(points=np.where(search.shaped, region.centre, best.points))
    )


def _result(search: Search, point: np.ndarray, choice: np.ndarray) -> Optimum:
    values = {name: float(f"{value:.9g}") for name, value in search.values(point, choice).items()}
    design = replace(search.design, stack=with_values(search.design.stack, values))
    laminates = {
        stock.owner: stock.laminates[row] for stock, row in zip(search.stocks, choice, strict=True)
    }
    report = margins(at_corners(design.stack, search.spreads), design, design.goals)
    return Optimum(design, values, laminates, report, search.solves, search.design)


def _worst(result: Optimum) -> float:
    return float(
        np.nan_to_num(np.min([m.margin for m in result.margins], initial=np.inf), nan=-np.inf)
    )
