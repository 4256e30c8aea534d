"""The numbers of a stack by name, such as "core.thickness"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import is_traced, known_value, with_fields
from jaxmeta.structure import sheet as sheets
from jaxmeta.structure import vias
from jaxmeta.structure.conductors import Graphene
from jaxmeta.structure.dimensions import as_scalars
from jaxmeta.structure.film import Film
from jaxmeta.structure.materials import Dispersion, WidebandDebye
from jaxmeta.structure.outlines import corners_of
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import (
    FREE_SPACE,
    AnySheet,
    Ground,
    HalfSpace,
    Item,
    Layer,
    Medium,
    Stack,
    has_mu_law,
)
from jaxmeta.structure.vias import Via

_UNITS = {
    r"eps_[rz]|tan_delta(_[zm])?|mu_r|at_infinity|strength|scale": "",
    "conductivity": "S/m",
    "resistance|reactance": "ohm",
    "inductance": "H",
    "capacitance": "F",
    "frequency|damping": "Hz",
    "theta|phi|rotation": "rad",
    "chemical_potential": "eV",
    "relaxation_time": "s",
    "temperature": "K",
}
_ANY_SIGN = "offset(_[xy])?|^[xy]|rotation|etch|points|reactance|chemical_potential"
_MAY_BE_ZERO = r"(?<!metal_)thickness|tan_delta(_[zm])?|strength|conductivity|[a-z]+ance|roughness"
_METAL = ("sheet_resistance", "sheet_reactance", "conductivity", "metal_thickness", "roughness")
_PARTS = ("resistance", "inductance", "capacitance")
_LAWS = ("material", "mu_material")
_ITSELF = -1


@dataclass(frozen=True, eq=False)
class Parameter:
    """One number, or several tied together: those of items that share a name, or "a.x,b.x"."""

    name: str
    slots: tuple[
        tuple[int, int, str], ...
    ]  # The item, which of its `parts_of` (or -1), and the field.
    value: Any
    is_geometry: bool

    @property
    def field(self) -> str:
        return self.slots[0][2]

    @property
    def places(self) -> tuple[int, ...]:
        return tuple(place for place, _, _ in self.slots)

    @property
    def unit(self) -> str:
        return si_unit(self.field)

    @property
    def may_be_negative(self) -> bool:
        return _ends_in(_ANY_SIGN, self.field)

    @property
    def may_be_zero(self) -> bool:
        return _ends_in(_MAY_BE_ZERO, self.field)

    def checked(self, value: Any) -> Any:
        if self.may_be_negative:
            return _checks.real(self.name, value)
        return (_checks.non_negative if self.may_be_zero else _checks.positive)(self.name, value)

    def checked_bounds(self, bounds: Any, called: str) -> tuple[float, float]:
        """`called` is the caller's own spelling of the name, for the message."""
        values = np.ravel(self.checked(bounds))
        if len(values) != 2 or values[0] >= values[1]:
            raise InputError(
                f"the bounds of {called} are reversed or empty. Give the lower, then the higher."
            )
        return float(values[0]), float(values[1])


def si_unit(name: str) -> str:
    field = name.strip().lower()
    return next((unit for ending, unit in _UNITS.items() if _ends_in(ending, field)), "m")


def item_names(stack: Stack) -> list[str]:
    """Unnamed items are front, back, ground, layer1, layer2, ... and sheet or sheet1, ..."""
    names, layers, surfaces = [], 0, 0
    is_several = sum(isinstance(item, AnySheet | Film) for item in stack.items) > 1
    for place, item in enumerate(stack.items):
        if isinstance(item, Layer) and not isinstance(item, Film):
            default = f"layer{(layers := layers + 1)}"
        elif isinstance(item, HalfSpace | Ground):
            default = "ground" if isinstance(item, Ground) else "back" if place else "front"
        else:
            default = f"sheet{(surfaces := surfaces + 1)}" if is_several else "sheet"
        names.append(item.name or default)
    return names


def parameters(stack: Stack) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for name, slot, value, is_geometry in _every_number(stack):
        slots = (*found[name].slots, slot) if name in found else (slot,)
        found[name] = Parameter(name, slots, value, is_geometry)
    return found


def find(stack: Stack, name: str, also: Iterable[str] = (), scalar: bool = True) -> Parameter:
    """`also` lists other names that the caller accepts, for the message if this one is unknown."""
    return _find(parameters(stack), name, also, scalar)


def _find(known: dict[str, Parameter], name: str, also: Iterable[str], scalar: bool) -> Parameter:
    by_folded = {_folded(key): parameter for key, parameter in known.items()}
    tied = []
    for part in [name] if _folded(name) in by_folded else name.split(","):
        parameter = known.get(part.strip()) or by_folded.get(_folded(part))
        if parameter is None:
            raise unknown_name("number", part.strip(), [*known, *also])
        if scalar and parameter.field in ("offset", "points"):
            raise InputError(
                f"{parameter.name} is not one number. Use offset_x or offset_y, or in Python "
                "jaxmeta.with_values."
            )
        tied.append(parameter)
    if len({(p.unit, p.is_geometry or p.field) for p in tied}) > 1:
        raise InputError(f"{name!r} ties different kinds of number. Tie like to like.")
    slots = tuple(slot for parameter in tied for slot in parameter.slots)
    return Parameter(",".join(p.name for p in tied), slots, tied[0].value, tied[0].is_geometry)


def find_all(
    stack: Stack, names: Iterable[str], also: Iterable[str] = (), scalar: bool = True
) -> list[Parameter]:
    names = list(names)
    known = parameters(stack) if names else {}
    found = [_find(known, name, also, scalar) for name in names]
    taken = [slot for parameter in found for slot in parameter.slots]
    for parameter in found:
        if any(taken.count(slot) > 1 for slot in parameter.slots):
            raise InputError(f"{parameter.name} is given twice. Give it once.")
    return found


def with_values(stack: Stack, values: Mapping[str, Any]) -> Stack:
    """A copy of a stack with named numbers changed, as in `{"core.thickness": 2 * mm}`.

    Any of them may be an array or traced, a pattern's dimensions too. A traced dimension is good to
    15% either side of the stack's own, or within the sheet's `bounds`.

    Args:
        values: By name, each number in SI units. Arrays broadcast with one another.
    """
    items: list[Any] = list(stack.items)
    dimensions: dict[int, dict[str, Any]] = {}
    numbers = []
    for parameter, given in zip(
        find_all(stack, values, scalar=False), values.values(), strict=True
    ):
        value = parameter.checked(given)
        for place, load, field in parameter.slots:
            if parameter.is_geometry:
                scalars = as_scalars(field, value, items[place].shape)
                dimensions.setdefault(place, {}).update(scalars)
            else:
                numbers.append((place, load, field, value))
    for place, changes in dimensions.items():
        items[place] = _reshaped(items[place], changes)
    for place, load, field, value in numbers:
        items[place] = _with_number(items[place], load, field, value)
    return with_fields(stack, items=tuple(items))


def redrawn_with(stack: Stack, values: Mapping[Parameter, float]) -> Stack:
    """A copy with plain dimensions and vias changed, for drawing: nothing is checked for a solve."""
    items: list[Any] = list(stack.items)
    dimensions: dict[int, dict[str, float]] = {}
    for parameter, value in values.items():
        for place, part, field in parameter.slots:
            if parameter.is_geometry:
                dimensions.setdefault(place, {})[field] = value
            else:
                items[place] = _with_number(items[place], part, field, value)
    for place, changes in dimensions.items():
        items[place] = sheets.with_dimensions(items[place], changes)
    return with_fields(stack, items=tuple(items))


def with_bounds(stack: Stack, bounds: Mapping[str, tuple[float, float]]) -> Stack:
    """A copy whose sheets are prepared for these ranges. Other numbers need none, and are passed over."""
    items: list[Any] = list(stack.items)
    for parameter, (low, high) in zip(find_all(stack, bounds), bounds.values(), strict=True):
        for place, part, field in parameter.slots:
            sheet = items[place]
            if part != _ITSELF and field in vias.PLACING:
                wide = vias.with_number(parts_of(sheet)[part], field, np.array([low, high]))
                items[place] = _with_part(
                    sheet, part, with_fields(wide, **{field: parameter.value})
                )
            if isinstance(sheet, Sheet) and (parameter.is_geometry or field == "thickness"):
                _require_within(sheet, {field: np.array([low, high])})
                wider = dict(sheet.bounds) | {field: (float(low), float(high))}
                items[place] = with_fields(sheet, bounds=tuple(wider.items()))
                if field == "thickness":
                    items[place] = sheets.with_thickness(
                        items[place], max(parameter.value, low) or high
                    )
    return with_fields(stack, items=tuple(items))


def require_single(stack: Stack, *others: Any) -> None:
    """For jobs that vary numbers themselves, and so start from one stack."""
    values = [p.value for p in parameters(stack).values() if p.field not in ("offset", "points")]
    varied = any(isinstance(sheet, Sheet) and sheet.varied for sheet in stack.sheets)
    if varied or any(np.ndim(value) for value in (*values, *others)):
        raise InputError("this needs one stack at one angle, with no arrays among its numbers.")


def _every_number(stack: Stack) -> Iterator[tuple[str, tuple[int, int, str], Any, bool]]:
    part_names = (name for name, *_ in named_parts(stack))
    for place, (item, owner) in enumerate(zip(stack.items, item_names(stack), strict=True)):
        for numbers, is_geometry in ((_numbers(item), False), (_geometry(item), True)):
            for field, value in numbers.items():
                if value is not None:
                    yield f"{owner}.{field}", (place, _ITSELF, field), value, is_geometry
        for index, part in enumerate(parts_of(item)):
            name = next(part_names)
            for field in (*vias.PLACING, *_PARTS):
                if (value := getattr(part, field, None)) is not None:
                    yield f"{name}.{field}", (place, index, field), value, False


def _numbers(item: Item | None) -> dict[str, Any]:
    if isinstance(item, Film):
        return {field: getattr(item, field, None) for field in _METAL} | _of_laws(item)
    if isinstance(item, Sheet):
        numbers = {field: getattr(item, field) for field in _METAL} | _of_laws(item)
        zeros = {"roughness": item.conductivity is not None, "sheet_reactance": item.pattern.lossy}
        numbers |= {field: 0.0 for field, may in zeros.items() if may and numbers[field] is None}
        fill = _numbers(item.fill or FREE_SPACE)
        numbers |= {f"fill_{field}": fill[field] for field in ("eps_r", "tan_delta")}
        return numbers | {"thickness": 0.0 if item.thickness is None else item.thickness}
    if not isinstance(item, Medium):
        return {}
    source = item.material if isinstance(item.material, WidebandDebye) else item
    numbers = {"eps_r": source.eps_r, "tan_delta": source.tan_delta}
    if isinstance(item, Layer):
        numbers = {"thickness": item.thickness} | numbers
        numbers["eps_z"] = source.eps_r if item.eps_z is None else item.eps_z
        numbers["tan_delta_z"] = source.tan_delta if item.tan_delta_z is None else item.tan_delta_z
    numbers["conductivity"] = item.conductivity
    if not has_mu_law(item):
        loss = 0.0 if item.tan_delta_m is None else item.tan_delta_m
        numbers |= {"mu_r": item.mu_r, "tan_delta_m": loss}
    return numbers | _of_laws(item)


def _of_laws(item: Item) -> dict[str, Any]:
    laws = {key: getattr(item, key, None) for key in _LAWS}
    return {
        f"{key}_{field}": value
        for key, law in laws.items()
        if isinstance(law, Dispersion | Graphene)
        for field, value in vars(law).items()
    }


def _geometry(item: Item) -> dict[str, Any]:
    if not isinstance(item, Sheet) or not (plain := sheets.sheet_dimensions(item)):
        return {}
    return (
        plain
        | {name: item.varied[name] for name in plain if name in item.varied}
        | {"offset": np.array(item.shape.offset), "points": corners_of(item.shape)}
    )


def parts_of(item: Any) -> list[Any]:
    """A sheet's loads, and then its vias."""
    return [*item.loads, *item.vias] if isinstance(item, Sheet) else []


def named_parts(stack: Stack) -> Iterator[tuple[str, Sheet, Any]]:
    """Each load and via with its name, such as load1 or via2 by default, and its sheet."""
    counts: Counter[str] = Counter()
    for sheet in stack.sheets:
        for part in parts_of(sheet):
            counts[kind := type(part).__name__.lower()] += 1
            yield part.name or f"{kind}{counts[kind]}", sheet, part  # type: ignore[misc]


def _with_part(sheet: Sheet, index: int, part: Any) -> Sheet:
    parts, count = parts_of(sheet), len(sheet.loads)
    parts[index] = part
    return with_fields(sheet, loads=tuple(parts[:count]), vias=tuple(parts[count:]))


def _with_number(item: Any, load: int, field: str, value: Any) -> Any:
    if load != _ITSELF:
        own = parts_of(item)[load]
        if isinstance(own, Via):
            return _with_part(item, load, vias.with_number(own, field, value))
        return _with_part(item, load, with_fields(own, **{field: value}))
    if field.startswith("fill_"):
        fill = _with_number(item.fill or FREE_SPACE, load, field.removeprefix("fill_"), value)
        return with_fields(item, fill=fill)
    for key in _LAWS:
        if field.startswith(f"{key}_"):
            law = with_fields(getattr(item, key), **{field.removeprefix(f"{key}_"): value})
            return with_fields(item, **{key: law})
    if isinstance(item, Sheet) and field == "thickness":
        _require_within(item, {field: value})
        return sheets.with_thickness(item, value)
    if getattr(item, "material", None) and field in ("eps_r", "tan_delta"):
        return with_fields(item, material=with_fields(item.material, **{field: value}))
    return with_fields(item, **{field: value})


def _reshaped(sheet: Sheet, values: dict[str, Any]) -> Sheet:
    """Plain numbers draw the sheet afresh. Others are left for the solver to follow."""
    _require_within(sheet, values)
    plain = {n: float(v) for n, v in values.items() if not (is_traced(v) or np.ndim(v))}
    if plain:
        with located(
            ", ".join(f"{n} = {show(v, si_unit(n), 6)}" for n, v in list(plain.items())[:6])
        ):
            sheet = sheets.with_dimensions(sheet, plain)
            sheets.check_buildable(sheet)
    others = {name: value for name, value in values.items() if name not in plain}
    return with_fields(sheet, varied=sheet.varied | others)


def _require_within(sheet: Sheet, values: Mapping[str, Any]) -> None:
    for name, (low, high) in sheet.bounds:
        known, slack = known_value(values.get(name)), 1e-9 * (high - low)
        if known is not None and ((known < low - slack) | (known > high + slack)).any():
            limits = " to ".join(show(end, si_unit(name)) for end in (low, high))
            raise InputError(f"{name} is outside the sheet's bounds, {limits}. Widen them.")


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    """A part's numbers may be written with a point too, as in "sheet.fill.eps_r"."""
    return re.sub(
        r"\.(fill|(?:mu_)?material|add\d+|subtract\d+)\.", r".\1_", name.strip().casefold()
    )


@lru_cache(maxsize=4096)
def _ends_in(ending: str, field: str) -> bool:
    return bool(re.search(rf"(^|[._])({ending})$", field))
