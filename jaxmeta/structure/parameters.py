"""The numbers of a stack by name, such as "core.thickness"."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.numerics.trees import with_fields
from jaxmeta.structure.materials import WidebandDebye
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Ground, HalfSpace, Item, Layer, Medium, Stack

_UNITS = {
    "eps_r": "",
    "tan_delta": "",
    "mu_r": "",
    "conductivity": "S/m",
    "sheet_resistance": "ohm",
    "frequency": "Hz",
    "theta": "rad",
    "phi": "rad",
}
_MAY_BE_ZERO = ("thickness", "tan_delta", "conductivity", "sheet_resistance")


@dataclass(frozen=True)
class Parameter:
    """One number, or several tied together: those of items that share a name, or "a.x,b.x"."""

    name: str
    field: str
    places: tuple[int, ...]
    value: Any
    is_geometry: bool

    @property
    def unit(self) -> str:
        return si_unit(self.field)

    def checked(self, value: Any) -> Any:
        if self.field == "gap_offset":
            return _checks.real(self.name, value)
        check = _checks.non_negative if self.field in _MAY_BE_ZERO else _checks.positive
        return check(self.name, value)

    def checked_bounds(self, bounds: Any, called: str) -> tuple[float, float]:
        """`called` is the caller's own spelling of the name, for the message."""
        values = np.ravel(self.checked(bounds))
        if len(values) != 2 or values[0] >= values[1]:
            raise InputError(
                f"the bounds of {called} are reversed or empty. Give the lower, then the higher."
            )
        return float(values[0]), float(values[1])


def si_unit(name: str) -> str:
    return _UNITS.get(name.rpartition(".")[2].strip().lower(), "m")


def item_names(stack: Stack) -> list[str]:
    """Unnamed items are front, back, ground, layer1, layer2, ... and sheet or sheet1, ..."""
    names, layers, sheets = [], 0, 0
    for place, item in enumerate(stack.items):
        if isinstance(item, Layer):
            default = f"layer{(layers := layers + 1)}"
        elif isinstance(item, HalfSpace | Ground):
            default = "ground" if isinstance(item, Ground) else "back" if place else "front"
        else:
            default = f"sheet{(sheets := sheets + 1)}" if len(stack.sheets) > 1 else "sheet"
        names.append(item.name or default)
    return names


def parameters(stack: Stack) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for place, (item, owner) in enumerate(zip(stack.items, item_names(stack), strict=True)):
        geometry = _geometry(item)
        for field, value in (_numbers(item) | geometry).items():
            name = f"{owner}.{field}"
            places = (*found[name].places, place) if name in found else (place,)
            found[name] = Parameter(name, field, places, value, field in geometry)
    return found


def find(stack: Stack, name: str, also: Iterable[str] = ()) -> Parameter:
    """`also` lists other names that the caller accepts, for the message if this one is unknown."""
    known = parameters(stack)
    by_folded = {key.casefold(): parameter for key, parameter in known.items()}
    tied = []
    for part in [name] if name.strip().casefold() in by_folded else name.split(","):
        parameter = known.get(part.strip()) or by_folded.get(part.strip().casefold())
        if parameter is None:
            raise unknown_name("number", part.strip(), [*known, *also])
        tied.append(parameter)
    if len({parameter.field for parameter in tied}) > 1:
        raise InputError(f"{name!r} ties different kinds of number. Tie like to like.")
    places = tuple(place for parameter in tied for place in parameter.places)
    first = tied[0]
    return Parameter(
        ",".join(p.name for p in tied), first.field, places, first.value, first.is_geometry
    )


def find_all(stack: Stack, names: Iterable[str], also: Iterable[str] = ()) -> list[Parameter]:
    found = [find(stack, name, also) for name in names]
    taken = [(place, parameter.field) for parameter in found for place in parameter.places]
    for parameter in found:
        if any(taken.count((place, parameter.field)) > 1 for place in parameter.places):
            raise InputError(f"{parameter.name} is given twice. Give it once.")
    return found


def with_values(stack: Stack, values: Mapping[str, Any]) -> Stack:
    """A copy of a stack with named numbers changed, as in `{"core.thickness": 2 * mm}`.

    Layer numbers may be arrays or traced. A sheet's dimensions must be plain numbers.
    """
    numbers: dict[int, dict[str, Any]] = {}
    dimensions: dict[int, dict[str, float]] = {}
    for parameter, value in zip(find_all(stack, values), values.values(), strict=True):
        for place in parameter.places:
            changes = dimensions if parameter.is_geometry else numbers
            changes.setdefault(place, {})[parameter.field] = parameter.checked(value)
    items: list[Any] = list(stack.items)
    for place, sizes in dimensions.items():
        fixed = {field: _checks.fixed(field, size) for field, size in sizes.items()}
        with located(", ".join(f"{field} = {size * 1e3:g} mm" for field, size in fixed.items())):
            items[place] = items[place]._redrawn(fixed)
    for place, fields in numbers.items():
        if material := getattr(items[place], "material", None):
            own = {key: fields.pop(key) for key in ("eps_r", "tan_delta") if key in fields}
            fields["material"] = with_fields(material, **own)
        items[place] = with_fields(items[place], **fields)
    return Stack(items)


def require_single(stack: Stack, *others: Any) -> None:
    """For jobs that vary numbers themselves, and so start from one stack."""
    values = [parameter.value for parameter in parameters(stack).values()]
    if any(np.ndim(value) for value in (*values, *others)):
        raise InputError("this needs one stack at one angle, with no arrays among its numbers.")


def _numbers(item: Item) -> dict[str, Any]:
    if isinstance(item, Medium):
        source = item.material if isinstance(item.material, WidebandDebye) else item
        numbers = {
            "thickness": getattr(item, "thickness", None),
            "eps_r": source.eps_r,
            "tan_delta": source.tan_delta,
            "conductivity": item.conductivity,
            "mu_r": item.mu_r,
        }
    elif isinstance(item, Sheet):
        numbers = {"sheet_resistance": item.sheet_resistance, "conductivity": item.conductivity}
    else:
        return {}
    return {field: value for field, value in numbers.items() if value is not None}


def _geometry(item: Item) -> dict[str, float]:
    if not isinstance(item, Sheet) or item._pattern.samples is not None:
        return {}
    return dict(item._shape._dimensions) | {"period": item.lattice.first}
