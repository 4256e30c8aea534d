"""The second step of a solve: all the work on the sheets that the points share."""

import math
from typing import Any

import numpy as np

from jaxmeta._errors import warn
from jaxmeta.galerkin.assembly.matrix import Expansion
from jaxmeta.galerkin.geometry.family import Family, tables_of
from jaxmeta.galerkin.reduced import oblique
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.numerics.arrays import is_traced, library
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.description.describe import Description, Group
from jaxmeta.solver.evaluation.patterns import Limits, Patterns
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.varied import VariedPatterns
from jaxmeta.structure.accuracy import THICKNESS_HEADROOM, Reach
from jaxmeta.structure.parameters import si_unit
from jaxmeta.structure.sheet import Sheet

_UNSETTLED = 0.02
_FEW_OUTLINES = 12
_BOX_WIDTH = 0.06  # In periods, of the range that one polynomial typically serves.
_FEW_DIMENSIONS = 3
_MANY_OUTLINES = 200
_REPAYS_ONE_AZIMUTH = 64  # Points.


@one_blas_thread()
def prepare(description: Description) -> Layout:
    return layout_of(description, [_scatterer(description, group) for group in description.groups])


def layout_of(description: Description, of_groups: list[Any]) -> Layout:
    """These scatterers, and one for each compact model."""
    stack, apertures, models = description.stack, [], []
    for sheet, faces in zip(stack.sheets, description.faces, strict=True):
        apertures += [isinstance(sheet, Sheet) and sheet.pattern.magnetic] * len(faces)
        if not isinstance(sheet, Sheet):
            model: Any = sheet
            models.append(
                model.scatterer(stack, description.frequency, description.numbers.theta, faces)
            )
    return Layout((*of_groups, *models), description.planes, tuple(apertures))


def patterns_of(description: Description, group: Group, expansion: Expansion | Any) -> Patterns:
    reach, slack = group.request.reach, 2 * math.pi * 1.0001
    limits = Limits(
        np.asarray(slack * reach.size),
        np.asarray(slack * reach.transverse),
        np.asarray(reach.spacing / 1.0001) if reach.spacing > Reach.spacing else None,
        np.asarray(reach.ground / 1.0001)
        if reach.ground > Reach.ground and group.request.grounded
        else None,
        np.asarray(slack * reach.depth),
        tuple(
            p.thickness and np.asarray(THICKNESS_HEADROOM * p.thickness[1])
            for p in group.request.patterns
        ),
    )
    faces = sum((description.faces[member] for member in group.members), ())
    period, rotation = np.asarray(group.cell.lattice.scale), np.asarray(group.cell.rotation)
    return Patterns(expansion, period, rotation, limits, group.members, faces)


def _family_of(group: Group, azimuth: float | None) -> Family:
    variation = group.variation
    assert variation is not None
    names = [slots[0][1] for slots in variation.drawing.slots]
    scales = tuple(group.cell.lattice.scale if si_unit(name) == "m" else 2.0 for name in names)
    outlines = math.prod(np.broadcast_shapes(*map(np.shape, variation.values)))
    interpolated = len(names) <= _FEW_DIMENSIONS or outlines >= _MANY_OUTLINES
    return Family(
        group.request,
        variation.drawing,
        variation.low,
        variation.high,
        scales,
        interpolated,
        azimuth,
    )


def is_quicker_afresh(outlines: int, spans: Any) -> bool:
    """Whether to prepare each outline, or interpolate over dimensions that span so many periods."""
    boxes = np.prod(np.maximum(1, np.divide(spans, _BOX_WIDTH)))
    return bool(outlines <= max(_FEW_OUTLINES, boxes * 3.5 * len(spans)))


def _only_azimuth(description: Description, group: Group) -> float | None:
    """From the lattice's x axis, if all the light is oblique in one known plane."""
    phi, turn = description.numbers.phi, description.numbers.surfaces[group.members[0]].turn
    if group.request.posts or group.request.is_bound:
        return None
    if not group.request.oblique or is_traced(phi) or turn is not None or len(np.unique(phi)) != 1:
        return None
    return float(np.ravel(phi)[0]) - group.cell.rotation


def _scatterer(description: Description, group: Group) -> Patterns | VariedPatterns:
    variation, azimuth = group.variation, _only_azimuth(description, group)
    if (moved := prepared(group.request).unsettled) > _UNSETTLED:
        warn(
            f"The currents did not settle: the last that were added moved S by {moved:.2g}. Check "
            "the result with estimate_error."
        )
    if variation is None:
        if azimuth is not None and math.prod(description.shape) >= _REPAYS_ONE_AZIMUTH:
            return patterns_of(description, group, oblique.along(group.request, azimuth))
        return patterns_of(description, group, prepared(group.request).expansion)
    family = _family_of(group, azimuth)
    outlines = math.prod(np.broadcast_shapes(*map(np.shape, variation.values)))
    return VariedPatterns(
        patterns_of(description, group, tables_of(family).packing.template),
        variation.tangent_at and library(variation.tangent_at).stack(variation.tangent_at),
        family,
        None if variation.period is None else (variation.period, variation.own[variation.period]),
        is_quicker_afresh(outlines, np.subtract(family.high, family.low) / family.scales)
        and not variation.is_bounded,
    )
