"""From no pattern to one that meets the goals in a fresh solve.

Many starts on a coarse grid give a few candidates. Each is solved in full. The difference from the
pixel model is then added to that model, which goes on searching nearby on the finest grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxmeta import goals, shapes
from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.drawing import tabu
from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.design.optimizing.drawing.model import PixelModel, entries
from jaxmeta.design.optimizing.drawing.probes import Probes
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.design.variables import at_corners, read_space, spreads_of
from jaxmeta.files.progress import Progress, progress_bar
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.solve import solve
from jaxmeta.structure.parameters import with_values
from jaxmeta.structure.sheet import free_places, with_shape
from jaxmeta.structure.stack import Stack

_COARSE_ENTRIES, _FINE_ENTRIES = 1.7e6, 2.7e7  # Of all the matrices: about 40 MB and 800 MB.
_COARSEST, _COARSE = 8, 22  # Pixels across.
_PER_CORNER, _PER_FLIP = 1.2e-3, 1e-3
_SLACK = 0.025  # The coarse grid puts resonances this far off.
_WORTH_A_WALK = 0.003
_TRIED = 60  # Random patterns, of which the best is a start.
_EXCHANGES = 4  # Walks from one start, each with one more point than the last.
_BATCHES, _FIRST_FINE_BATCH = 5, 2  # Of starts, while no design meets the goals.
_FINE_START_ENTRIES = 7e6
_HOPELESS = 0.3  # A cost that is not worth a full solve while other starts remain.
_CORRECTIONS = 5  # Of one candidate.
_MOST_SOLVES = 16


@dataclass(frozen=True, eq=False)
class PixelDesign:
    """A pattern that was solved in full."""

    design: Design
    pattern: np.ndarray
    values: dict[str, float]
    margins: list[Margin]
    loss: float
    worst: tuple[int, float]  # A goal's index, and the frequency at which it does worst.

    @property
    def met(self) -> bool:
        return all(margin.met for margin in self.margins)


class Candidate(NamedTuple):
    cost: float
    pattern: np.ndarray
    values: dict[str, float]


class Drawing:
    def __init__(
        self,
        design: Design,
        seed: int,
        tune: Callable[[Design], dict[str, float]],
        progress: Progress,
    ) -> None:
        """`tune` gives the best values of the design's variables, for a pattern that is drawn."""
        self.design, self.tune, self.progress = design, tune, progress
        self.places, self.random = free_places(design.stack), np.random.default_rng(seed)
        self.sheets: list[Any] = [design.stack.items[place] for place in self.places]
        self.spreads = spreads_of(design.stack, design.tolerances)
        self.ranges, self.stocks = read_space(design.stack, design.variables)
        self._check()
        self.samples = stats.qmc.Halton(len(self.ranges) + len(self.stocks), seed=seed)
        self.probes = Probes(design, (), _SLACK)
        self.coarse, self.fine = self._grids()
        self.judged: list[PixelDesign] = []
        self.history: list[float] = []  # The pixel model's loss after each flip.
        self.marks: list[tuple[int, float]] = []  # When a full solve came, and its loss.
        self.solves, self._leader = 0, Candidate(np.inf, np.empty(0), {})

    @one_blas_thread()
    def run(self, starts: int, steps: int) -> PixelDesign:
        try:
            self._search(starts, steps)
        except KeyboardInterrupt:
            if not self.judged and np.isinf(self._leader.cost):
                raise
            warn("Stopped early. This is the best design so far.")
        if not self.judged:
            if np.isinf(self._leader.cost):
                raise InputError("no pattern that obeys the rules was found. Give more steps.")
            self.judge(self._leader.pattern, self._leader.values)
        return self.best

    @property
    def best(self) -> PixelDesign:
        return min(self.judged, key=lambda drawn: (not drawn.met, drawn.loss))

    def _search(self, starts: int, steps: int) -> None:
        waiting: list[Candidate] = []
        is_open_ended = self.probes.is_optional.any()
        for batch in range(_BATCHES):
            waiting = sorted([*waiting, *self._starts(batch, starts, steps)], key=lambda c: c.cost)
            if waiting[0].cost < (_HOPELESS if batch < _BATCHES - 1 else np.inf):
                self._corrected(waiting.pop(0), steps)
            is_done = self.judged and self.best.met and batch >= is_open_ended
            if is_done or len(self.judged) >= _MOST_SOLVES:
                return

    def _starts(self, batch: int, starts: int, steps: int) -> list[Candidate]:
        found: list[Candidate] = []
        dense, grid, judge = Probes(self.design, (), _SLACK, True), self.coarse, None
        # Each batch that fails lets the next draw more corners, and then finer pixels.
        walk, count = (
            tabu.Walk(steps, _PER_CORNER / len(self.places) / min(4, 3**batch)),
            2 * starts,
        )
        if batch >= _FIRST_FINE_BATCH and self._entries(self.fine.size) <= _FINE_START_ENTRIES:
            grid, count = self.fine, max(1, 3 * starts // 4)
        with progress_bar(f"Drawing (batch {batch + 1})", count, self.progress) as advance:
            for start in range(count):
                values = self._start_values(is_first=not (batch or start))
                stack = with_values(self.design.stack, values)
                if values or judge is None:
                    judge = PixelModel(stack, dense.incidence, grid)
                    usual = PixelModel(stack, self.probes.incidence, grid)
                tried = [grid.random_bits(self.random) for _ in range(_TRIED)]
                bits = min(tried, key=lambda bits: self.probes.loss(usual.s(bits)[None], True))
                probes, model, extra, own = self.probes, usual, [], []
                for _ in range(_EXCHANGES):
                    one = self._walked(model, grid, probes, 0, bits, walk, values)
                    bits = grid.bits(one.pattern)
                    # A walk can hide a narrow resonance between its points.
                    s = judge.s(bits)[None]
                    simplicity = walk.per_corner * grid.corners(bits)[0]
                    seen = probes.loss(model.s(bits)[None]) + simplicity
                    cost = float(dense.loss(s) + simplicity) if np.isfinite(one.cost) else np.inf
                    own.append(one._replace(cost=cost))
                    if seen > min(other.cost for other in [*found, *own]) - _WORTH_A_WALK:
                        break
                    extra.append(dense.worst(s))
                    probes = Probes(self.design, extra, _SLACK)
                    model = PixelModel(stack, probes.incidence, grid)
                found.append(min(own, key=lambda one: one.cost))
                self._leader = min(self._leader, found[-1], key=lambda one: one.cost)
                advance(1)
        return found

    def _corrected(self, candidate: Candidate, steps: int) -> None:
        """Close in on the goals from one candidate, for as long as that makes headway."""
        extra: list[tuple[int, float]] = []
        grid, per_flip, best, failures = self.fine, _PER_FLIP, None, 0
        for round_ in range(_CORRECTIONS + 1):
            with progress_bar(f"Full solve {len(self.judged) + 1}", 1, self.progress) as advance:
                drawn = self.judge(candidate.pattern, candidate.values)
                is_tuned = round_ in (0, _CORRECTIONS) and (self._wants_least or not drawn.met)
                if self.design.variables and is_tuned:
                    drawn = self.judge(drawn.pattern, self.tune(drawn.design))
                advance(1)
            if best is None or drawn.loss < best.loss:
                best = drawn
            else:
                per_flip, failures = 3 * per_flip, failures + 1
            is_done = drawn.met and not self.probes.is_optional.any()
            if is_done or failures > 1 or round_ == _CORRECTIONS:
                return
            extra = [*extra[-2:], drawn.worst]
            candidate = self._nearby(best, Probes(self.design, extra), steps, per_flip)
            if any(
                np.array_equal(grid.bits(candidate.pattern), grid.bits(d.pattern))
                for d in self.judged
            ):
                return

    def _nearby(self, drawn: PixelDesign, probes: Probes, steps: int, per_flip: float) -> Candidate:
        grid, bits = self.fine, self.fine.bits(drawn.pattern)
        model = PixelModel(with_values(self.design.stack, drawn.values), probes.incidence, grid)
        correction = self._s(drawn.design.stack, probes) - model.s(bits)
        walk = tabu.Walk(max(1, steps // 2), _PER_CORNER / len(self.places) / 4, per_flip)
        return self._walked(model, grid, probes, correction, bits, walk, drawn.values)

    def _walked(
        self,
        model: PixelModel,
        grid: PixelGrid,
        probes: Probes,
        correction: Any,
        bits: np.ndarray,
        walk: tabu.Walk,
        values: dict[str, float],
    ) -> Candidate:
        def report(loss: float) -> None:
            self.history.append(loss)
            self.solves += len(probes.incidence.frequency)

        def loss(s: np.ndarray) -> np.ndarray:
            return probes.loss(s[:, None] + correction, smooth=True)

        found = tabu.search(model, grid, loss, bits, walk, self.random, report)
        return Candidate(found.cost, grid.pattern(found.bits), values)

    def judge(self, pattern: np.ndarray, values: dict[str, float]) -> PixelDesign:
        design = replace(self.design, stack=self._stack(pattern, values))
        dense = Probes(design, is_dense=True)
        report = margins(at_corners(design.stack, self.spreads), design, design.goals)
        s = self._s(design.stack, dense)
        loss = float(np.nan_to_num(dense.loss(s), nan=np.inf))
        self.marks.append((len(self.history), loss))
        self.judged.append(PixelDesign(design, pattern, values, report, loss, dense.worst(s)))
        return self.judged[-1]

    def _s(self, stack: Stack, probes: Probes) -> np.ndarray:
        frequency, theta, phi = probes.incidence
        s = solve(at_corners(stack, self.spreads), frequency, theta=theta, phi=phi).s
        return np.asarray(s).reshape(-1, len(frequency), 4, 4)[..., :2]

    def _stack(self, pattern: np.ndarray, values: dict[str, float]) -> Stack:
        items = list(with_values(self.design.stack, values).items)
        for place, (mask, size, aperture) in self.outlines(pattern).items():
            items[place] = with_shape(items[place], shapes.pixels(mask, size=size), aperture)  # type: ignore[arg-type]
        return Stack(items)

    def outlines(self, pattern: np.ndarray) -> dict[int, tuple[np.ndarray, list[float], bool]]:
        """For each place in the stack: the mask, its pixel's sides, and whether it marks holes."""
        lattice = self.sheets[0].lattice
        size = [period / pattern.shape[-1] for period in (lattice.first, lattice.second)]
        # The lesser area is the quicker to solve, but an aperture's resonance is a peak.
        is_free = not any(isinstance(goal, goals.Resonance) for goal in self.design.goals)
        apertures = [pattern.mean() > 0.5 if is_free else sheet.aperture for sheet in self.sheets]
        return {
            place: ((metal ^ aperture).T[::-1], size, bool(aperture))
            for place, metal, aperture in zip(self.places, pattern, apertures, strict=True)
        }

    @property
    def _wants_least(self) -> bool:
        return any(isinstance(goal, goals.LeastThickness) for goal in self.design.goals)

    def _start_values(self, is_first: bool) -> dict[str, float]:
        if not self.design.variables:
            return {}
        sample = self.samples.random(1)[0]
        values = {
            own.parameter.name: float(
                own.value(own.position(own.parameter.value) if is_first else x)
            )
            for own, x in zip(self.ranges, sample, strict=False)
        }
        for stock, x in zip(self.stocks, sample[len(self.ranges) :], strict=True):
            row = stock.rows[int(x * len(stock.rows))].tolist()
            values |= {p.name: value for p, value in zip(stock.parameters, row, strict=True)}
        return values

    def _grids(self) -> tuple[PixelGrid, PixelGrid]:
        """The coarse one divides the fine one, and neither has pixels below the least feature."""
        first, forms = self.sheets[0], [sheet.free_form for sheet in self.sheets]
        symmetries = tuple(form.symmetry for form in forms)
        finest = min(form.finest_grid(first.lattice) for form in forms)

        def largest(most: int, budget: float) -> int:
            sizes = range(most, min(most, _COARSEST), -1)
            fitting = (n for n in sizes if self._entries(n) <= budget)
            return next(fitting, min(most, _COARSEST))

        fine = largest(finest, _FINE_ENTRIES)
        ratio = -(-fine // largest(min(fine, _COARSE), _COARSE_ENTRIES))
        coarse = max(fine // ratio, min(fine, 4))
        feature = max(form.min_feature or 0 for form in forms) ** 2 / first.lattice.area
        return tuple(  # type: ignore[return-value]
            PixelGrid(n, symmetries, max(feature, 1 / finest**2) * n**2)
            for n in (coarse, coarse * (fine // coarse))
        )

    def _entries(self, size: int) -> float:
        symmetries = tuple(sheet.free_form.symmetry for sheet in self.sheets)
        return entries(size, symmetries, self.probes.incidence, self.sheets[0].lattice_rotation)

    def _check(self) -> None:
        first = self.sheets[0]
        if not any(hasattr(goal, "theta") for goal in self.design.goals):
            raise InputError("a free-form pattern needs a goal for its response, such as a mask.")
        for sheet in self.sheets:
            if (sheet.lattice, sheet.lattice_rotation) != (first.lattice, first.lattice_rotation):
                raise InputError("all free-form sheets must share one lattice.")
        for own in self.ranges:
            if own.parameter.is_geometry and set(own.parameter.places) & set(self.places):
                raise InputError(
                    f"{own.parameter.name} cannot vary while that sheet's pattern is being drawn."
                )
