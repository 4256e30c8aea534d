"""From a description to the scatterers that all its points share. This runs the middle three stages."""

from typing import Any

import numpy as np

from jaxmeta._errors import warn
from jaxmeta.galerkin.geometry.family import Family
from jaxmeta.galerkin.model.padding import in_few_sizes
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.numerics.arrays import is_traced, without_gradient
from jaxmeta.solver.description.describe import Description, Group, faces_of
from jaxmeta.solver.evaluation.patterns import Limits, Patterns
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.varied import VariedPatterns
from jaxmeta.structure.accuracy import THICKNESS_HEADROOM
from jaxmeta.structure.sheet import Sheet

_UNSETTLED = 30  # Times the tolerance.


def layout_of(description: Description, of_groups: tuple[Any, ...] | None = None) -> Layout:
    """A scatterer for each group, unless they are given, and one for each compact model."""
    stack, apertures, models = description.stack, [], []
    for sheet, faces in zip(stack.sheets, faces_of(stack), strict=True):
        apertures += [isinstance(sheet, Sheet) and sheet.pattern.magnetic] * len(faces)
        if not isinstance(sheet, Sheet):
            model: Any = sheet
            theta, phi = description.numbers.theta, description.numbers.phi
            models.append(model.scatterer(stack, description.frequency, theta, faces, phi))
    of_groups = scatterers_of(description) if of_groups is None else of_groups
    return Layout((*of_groups, *models), description.planes, tuple(apertures))


def scatterers_of(description: Description, is_pinned: bool = False) -> tuple[Any, ...]:
    """Those that are pinned serve other points than the description's too."""
    if description.scatterers is not None:
        return without_gradient(description.scatterers)
    is_once = not (is_pinned or is_traced(description.numbers, description.dimensions))
    return tuple(_scatterer(group, is_once) for group in description.groups)


def _scatterer(group: Group, is_once: bool) -> Patterns | VariedPatterns:
    problem, variation, limits = group.problem, group.variation, None
    if problem.is_guessed:
        thickest = (
            p.thickness and np.asarray(THICKNESS_HEADROOM * p.thickness[1])
            for p in problem.patterns
        )
        wavenumber, transverse = 1.0001 * np.array(problem.scope[:2])
        limits = Limits(np.asarray(wavenumber), np.asarray(transverse), tuple(thickest))
    if variation is None:
        return Patterns(in_few_sizes(_settled(problem)), group.placement, limits)
    family = Family(problem, variation.drawing, variation.range, variation.scales)
    return VariedPatterns(group.placement, limits, None, family, variation, is_once)


def _settled(problem: Problem) -> ReducedModel:
    fine = reduced(problem).fine
    if fine.residual > _UNSETTLED * problem.accuracy.tolerance:
        warn(
            f"The currents did not settle: up to {fine.residual:.2%} of their energy is missing. Check "
            "the result with estimate_error."
        )
    return fine.model
