"""Placing a band gap. Its edges jump from mode to mode, so the search takes no gradient."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.design.variables import read_space
from jaxmeta.structure.parameters import with_values

MOST_TRIALS = 30


def placed_gap(
    design: Design, advance: Callable[[int], None]
) -> tuple[dict[str, float], list[Margin]]:
    """The first values that meet every goal, or else those with the best worst margin."""
    from scipy import optimize

    ranges, stocks = read_space(design.stack, design.variables)
    if stocks or design.tolerances:
        raise InputError(
            "a band gap is placed by numbers within bounds, with no laminate or tolerance."
        )
    tried: list[tuple[float, dict[str, float], list[Margin]]] = []

    def shortfall(point: np.ndarray) -> float:
        pairs = zip(ranges, np.clip(point, 0, 1), strict=True)
        values = {own.parameter.name: float(f"{own.value(place):.6g}") for own, place in pairs}
        advance(1)
        try:
            changed = replace(design, stack=with_values(design.stack, values))
            report = margins(changed.stack, changed, design.goals)
        except InputError:
            if not tried:
                raise
            return tried[0][0] + 100
        tried.append((-min(own.margin for own in report), values, report))
        if tried[-1][0] <= 0:
            raise StopIteration
        return tried[-1][0]

    start = [own.position(own.parameter.value) for own in ranges]
    options = {"rhobeg": 0.25, "maxiter": MOST_TRIALS, "tol": 0.005}
    with suppress(StopIteration):
        optimize.minimize(
            shortfall, start, method="COBYLA", bounds=[(0, 1)] * len(start), options=options
        )
    return min(tried, key=lambda own: own[0])[1:]
