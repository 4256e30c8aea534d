"""A candidate as an ordinary design file, with the variables and limits that finish it in full wave."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from jaxmeta._constants import ETA_0
from jaxmeta.design.documents.document import Design, Specification, design_of_text
from jaxmeta.design.optimizing.space import Limit
from jaxmeta.design.synthesis.families import KINDS, Family
from jaxmeta.design.synthesis.population import COPPER, Candidate
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import folded_key
from jaxmeta.goals import Mask

_FINEST_STEP = 8e-4  # Of frequency.
_ROOM = 1 + 1e-6  # So that rounding the result keeps it within the limits.


class Draft(NamedTuple):
    design: Design
    limits: list[Limit]
    description: str


def draft_of(candidate: Candidate, specification: Specification) -> Draft:
    build, stack, period = specification.build, candidate.stack, float(f"{candidate.period:.3g}")
    tables: list[dict[str, Any]] = []
    variables: dict[str, tuple[float, float]] = {}
    limits: list[Limit] = []
    # The free plies, each with the number of its copies, share what the stocked ones leave.
    copies: dict[str, float] = {}
    room, (gaps, plies) = build.max_thickness / _ROOM, candidate.laminates.shape
    names: dict[int, str] = {}
    for gap in range(gaps):
        for ply in np.flatnonzero(stack.thickness[0, gap]):
            place = gap * plies + ply
            place = min(place, gaps * plies - 1 - place) if candidate.is_mirrored else place
            name = names.setdefault(place, f"layer{len(names) + 1}")
            laminate, is_any_between = build.supplies[candidate.laminates[gap, ply]]
            thickness = stack.thickness[0, gap, ply] * candidate.period
            numbers = {"eps_r": laminate.eps_r, "tan_delta": laminate.tan_delta}
            tables.append(
                {
                    "type": "layer",
                    "name": name,
                    "thickness": show(thickness, "m", 9),
                    **numbers,
                    "#": laminate.name,
                }
            )
            if is_any_between and np.ptp(laminate.thicknesses):
                low, high = laminate.thicknesses
                variables[f"{name}.thickness"] = low, high
                copies[f"{name}.thickness"] = copies.get(f"{name}.thickness", 0) + 1
            else:
                room -= thickness
        if gap == gaps - 1:
            break
        kind, number = (
            KINDS[stack.kinds[0, gap]],
            min(gap, gaps - 2 - gap) if candidate.is_mirrored else gap,
        )
        name, features = f"sheet{number + 1}", stack.features[0, gap, : len(kind.family.widest)]
        features = np.maximum(features, _ROOM * build.min_feature / period)
        tables.append({"type": "sheet", "name": name} | _shape_keys(kind.family, features, period))
        tables[-1] |= {"aperture": True} if kind.aperture else {}
        if kind.is_resistive and build.sheet_resistance:
            tables[-1]["sheet_resistance"] = show(stack.resistance[0, gap] * ETA_0, "ohm", 9)
            if np.ptp(build.sheet_resistance):
                variables[f"{name}.sheet_resistance"] = build.sheet_resistance
        else:
            tables[-1]["conductivity"] = f"{COPPER:g} S/m"
        keys = [",".join(f"{name}.{n}" for n in tied.split(",")) for tied in kind.family.dimensions]
        variables |= dict.fromkeys(
            keys, (_ROOM * build.min_feature, period - _ROOM * build.min_feature)
        )
        limits += _feature_limits(kind.family, keys, period, _ROOM * build.min_feature)
    limits += [(copies, room)] * bool(copies and np.isfinite(room))
    text = _document(
        specification, period if gaps > 1 else None, tables + [{"type": "ground"}] * build.ground
    )
    design = design_of_text(text, specification)
    design = replace(design, variables=variables, goals=tuple(map(_densely, design.goals)))
    return Draft(design, limits, description_of(candidate, specification))


def description_of(candidate: Candidate, specification: Specification) -> str:
    """Its plies and sheets, from the front."""
    build, words = specification.build, []
    for gap, kind in zip(candidate.laminates, [*candidate.stack.kinds[0], None], strict=True):
        words += [build.supplies[index].laminate.name for index in gap if index >= 0]
        words += [] if kind is None else [f"[{KINDS[kind].name}]"]
    return ", ".join(words + ["ground"] * build.ground)


def _densely(goal: Any) -> Any:
    """At an angle, loops and crosses have sharp resonances of their own, which a mask must not miss."""
    if not isinstance(goal, Mask):
        return goal
    count = int(min(np.log(goal.band[1] / goal.band[0]) / _FINEST_STEP, 1000))
    return replace(goal, points=max(goal.points, count))


def _shape_keys(family: Family, features: np.ndarray, period: float) -> dict[str, Any]:
    outer: dict[str, Any] = {"shape": family.shape}
    inner = dict(outer)
    for tied, size in family.sizes(features).items():
        for name in tied.split(","):
            part, _, key = name.rpartition("_")
            (inner if part else outer)[key] = show(size * period, "m", 9)
    return outer | ({"add": [inner]} if len(inner) > 1 else {})


def _feature_limits(family: Family, keys: list[str], period: float, least: float) -> list[Limit]:
    """Every feature is at least `least` wide, and so is what the last one leaves of the outline."""
    factors = np.array(list(family.dimensions.values()), float)
    to_features = np.linalg.inv(factors[:, 1:])
    offsets = -to_features @ factors[:, 0] * period
    limits = [
        (dict(zip(keys, -row, strict=True)), offset - least)
        for row, offset in zip(to_features, offsets, strict=True)
    ]
    return limits + [({keys[-2]: -1.0, keys[-1]: 2.0}, -least)] if len(keys) > 1 else limits


def _document(
    specification: Specification, period: float | None, tables: list[dict[str, Any]]
) -> str:
    """The specification as it was written, with a stack in place of its [build]."""
    assert specification.source
    document = tomlkit.parse(specification.source.text)
    del document[next(key for key in document if folded_key(key) == "build")]
    added = tomlkit.document()
    if period:
        added["lattice"] = {"period": show(period, "m", 9)}
    added["stack"] = tomlkit.aot()
    for keys in tables:
        table = tomlkit.table()
        for key, value in keys.items():
            if key == "add":
                part = tomlkit.inline_table()
                part.update(value[0])
                value = tomlkit.array()
                value.append(part)
            if key != "#":
                table[key] = value
        if "#" in keys:
            table["name"].comment(" ".join(keys["#"].split()))  # type: ignore[union-attr]
        added["stack"].append(table)  # type: ignore[union-attr]
    return f"{tomlkit.dumps(document).rstrip()}\n\n{tomlkit.dumps(added)}"
