"""Edits to a design's own TOML, which keep its comments. Nothing here knows the screen."""

import itertools
import re
from collections.abc import Mapping, MutableMapping
from typing import Any

import tomlkit

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import SPECIFIED
from jaxmeta.design.documents.items import item_keys
from jaxmeta.design.documents.outlines import usual_dimensions
from jaxmeta.design.documents.saving import listed_tables, spelled_key
from jaxmeta.files.quantities import quantity, show
from jaxmeta.files.sections import as_list, folded_key, parsed_toml
from jaxmeta.structure.conductors import METALS
from jaxmeta.structure.laminates import laminate

EMPTY = '[frequency]\nstart = "4 GHz"\nstop = "20 GHz"\npoints = 201\n'
USUAL_LIMITS = {"laminates": ["RO4003C"], "max_sheets": 3}
# What a sheet may be made of, as the keys that say so.
CONDUCTORS: dict[str, dict[str, Any]] = {
    "perfect": {},
    "copper foil": {"conductivity": "58 MS/m"},
    "resistive": {"sheet_resistance": "50 ohm"},
    "graphene": {
        "material": {
            "type": "graphene",
            "chemical_potential": "0.4 eV",
            "relaxation_time": "0.5 ps",
        }
    },
    **{f"thin {name}": {"material": name, "metal_thickness": "100 nm"} for name in METALS},
}
_CONDUCTOR_KEYS = "conductivity", "sheet_resistance", "material", "metal_thickness", "roughness"
_NEW_ITEMS: dict[str, dict[str, Any]] = {
    "layer": {"thickness": "1 mm", "eps_r": 3.0},
    "sheet": {},
    "ground": {},
    "halfspace": {"eps_r": 3.0},
}

Place = tuple[str] | tuple[str, int]  # A table, or one of a list of tables.


class Draft:
    """A document that may hold a stack and the limits of a synthesis at once, and need not be valid."""

    def __init__(self, text: str) -> None:
        self._document: Any = tomlkit.parse(parsed_toml(text)[1])

    @property
    def text(self) -> str:
        return tomlkit.dumps(self._document)

    @property
    def plain(self) -> dict[str, Any]:
        """As the reader sees it."""
        return parsed_toml(self.text)[0]

    def tables(self, name: str) -> list[dict[str, Any]]:
        return [
            table if isinstance(table, dict) else {} for table in as_list(self.plain.get(name, []))
        ]

    def table(self, place: Place) -> dict[str, Any]:
        tables = self.tables(place[0])
        return tables[place[-1] if len(place) > 1 else 0] if tables else {}  # type: ignore[index]

    def as_design(self) -> str:
        """Its text without the limits."""
        twin = Draft(self.text)
        twin._document.pop(spelled_key(twin._document, "build"), None)
        twin._document.setdefault(spelled_key(twin._document, "stack"), [])
        return twin.text

    def as_specification(self) -> str:
        """Its text without the stack."""
        twin = Draft(self.text)
        for key in [key for key in twin._document if folded_key(key) not in SPECIFIED]:
            del twin._document[key]
        twin.set(("build",), USUAL_LIMITS | self.table(("build",)))
        return twin.text

    def set(self, place: Place, values: Mapping[str, Any]) -> None:
        """A value of None removes its key. Items that share a name change together."""
        if len(place) == 1:
            targets = [
                self._document.setdefault(spelled_key(self._document, place[0]), tomlkit.table())
            ]
        else:
            listed, plain = self._listed(place[0]), self.tables(place[0])
            name = (
                plain[place[1]].get("name")
                if place[0] == "stack" and "name" not in values
                else None
            )
            targets = [
                t
                for i, t in enumerate(listed)
                if i == place[1] or (name and plain[i].get("name") == name)
            ]
        for table, (key, value) in itertools.product(targets, values.items()):
            if value is None:
                table.pop(spelled_key(table, key), None)
            else:
                table[spelled_key(table, key)] = inline(value)

    def append(self, name: str, table: Mapping[str, Any], index: int | None = None) -> None:
        tables = self._listed(name)
        tables.insert(len(tables) if index is None else index, table)
        self._relist(name, tables)

    def remove(self, name: str, index: int) -> None:
        if name == "stack":
            self._name_every_item()
            self._retarget(index, None)
        tables = self._listed(name)
        del tables[index]
        self._relist(name, tables)

    def move_item(self, index: int, to: int) -> None:
        self._name_every_item()
        tables = self._listed("stack")
        tables.insert(to, tables.pop(index))
        self._relist("stack", tables)

    def add_item(self, kind: str, after: int) -> int:
        """Returns its place, which is behind that one but before whatever ends the stack."""
        self._name_every_item()
        items = self.tables("stack")
        ends = (
            len(items) > 0
            and kind_of_item(items[-1]) in ("ground", "halfspace")[: 1 + (len(items) > 1)]
        )
        index = len(items) if kind in ("ground", "halfspace") else min(after + 1, len(items) - ends)
        index = 0 if kind == "halfspace" and ends else index
        names = (
            f"{kind}{n}" if n or kind in ("layer", "sheet") else kind
            for n in itertools.count(kind in ("layer", "sheet"))
        )
        name = next(name for name in names if all(name != item.get("name") for item in items))
        self.append("stack", {"type": kind, "name": name, **_NEW_ITEMS[kind]}, index)
        if kind == "sheet":
            self.set_shape(index, "cross")
        return index

    def rename_item(self, index: int, name: str | None) -> None:
        self._name_every_item()
        if name:
            self._retarget(index, name)
            self.set(("stack", index), {"name": name})

    def set_shape(self, index: int, kind: str, keys: Mapping[str, Any] | None = None) -> None:
        """With sizes that suit the cell, unless its keys are given."""
        if kind != "film" and "period" not in self.table(("lattice",)):
            self.set(("lattice",), {"period": "8 mm"})
        old = self.table(("stack", index))
        if keys is None and kind == "film":
            keys = {} if old.keys() & set(_CONDUCTOR_KEYS) else {"sheet_resistance": "377 ohm"}
        elif keys is None:
            periods = as_list(old.get("period") or self.table(("lattice",))["period"])
            sizes = usual_dimensions(min(quantity(period, "m") for period in periods))[kind]
            keys = {
                key: size if key == "sides" else show(size, "m", 3) for key, size in sizes.items()
            }
        kept = item_keys({"type": "sheet", "shape": kind})
        dropped = [
            key
            for key in old
            if key not in kept or key not in item_keys({"type": "sheet", "shape": "polygon"})
        ]
        dropped += [
            key for key in ("add", "subtract", "unit", "current", "harmonics") if key in old
        ]
        self._name_every_item()
        self._retarget(index, None, [key for key in dropped if key not in keys])
        self.set(("stack", index), dict.fromkeys(dropped) | {"shape": kind, **keys})

    def set_laminate(self, index: int, name: str | None) -> None:
        """With the nearest thickness in stock. Without a name, the layer keeps the laminate's numbers."""
        old = self.table(("stack", index))
        if name is None:
            was = laminate(old["laminate"])
            keys = {
                "eps_r": old.get("eps_r", was.eps_r),
                "tan_delta": old.get("tan_delta", was.tan_delta),
            }
        else:
            wanted = quantity(old.get("thickness", "1 mm"), "m")
            nearest = min(laminate(name).thicknesses, key=lambda stocked: abs(stocked - wanted))
            keys = dict.fromkeys(("eps_r", "tan_delta", "material")) | {
                "thickness": show(nearest, "m", 6)
            }
        self.set(("stack", index), keys | {"laminate": name})

    def set_conductor(self, index: int, name: str) -> None:
        dropped = [key for key in _CONDUCTOR_KEYS if key not in CONDUCTORS[name]]
        self._retarget(index, None, dropped)
        self.set(("stack", index), dict.fromkeys(dropped) | CONDUCTORS[name])

    def item_names(self) -> list[str]:
        """As the solver numbers those that have none."""
        items, names = self.tables("stack"), list[str]()
        kinds = [kind_of_item(item) for item in items]
        for index, (item, kind) in enumerate(zip(items, kinds, strict=True)):
            number = kinds[: index + 1].count(kind)
            usual = {"layer": f"layer{number}", "halfspace": "back" if index else "front"}
            usual["sheet"] = f"sheet{number}" if kinds.count(kind) > 1 else "sheet"
            names.append(str(item.get("name", "")).strip() or usual.get(kind, kind))
        return names

    def _name_every_item(self) -> None:
        """Or a variable that names layer2 would follow another layer, once they have moved."""
        for table, name in zip(self._listed("stack"), self.item_names(), strict=True):
            table.setdefault(spelled_key(table, "name"), name)

    def _retarget(self, index: int, name: str | None, keys: list[str] | None = None) -> None:
        """Variables and tolerances follow an item to its new name, or go with it or with these keys."""
        names = self.item_names()
        if keys is None and names.count(names[index]) > 1:
            return
        ending = r"(?=\.|\s*,|\s*$)" if keys is None else rf"\.({'|'.join(keys) or '$^'})(?![a-z])"
        pattern = re.compile(rf"(^|(?<=,))\s*{re.escape(names[index])}{ending}", re.IGNORECASE)
        for kind in ("variable", "tolerance"):
            for number, table in reversed(list(enumerate(self.tables(kind)))):
                if pattern.search(old := str(table.get("name"))):
                    if name is None:
                        self.remove(kind, number)
                    else:
                        self.set((kind, number), {"name": pattern.sub(lambda _: name, old)})

    def _listed(self, name: str) -> list[Any]:
        tables = list(listed_tables(self._document.get(spelled_key(self._document, name), [])))
        if not all(isinstance(table, MutableMapping) for table in tables):
            raise InputError(f"{name} must be a list of tables.")
        return tables

    def _relist(self, name: str, tables: list[Any]) -> None:
        self._document.pop(spelled_key(self._document, name), None)
        listed = tomlkit.aot()
        for table in tables:
            fresh = table if isinstance(table, tomlkit.items.Table) else tomlkit.table()
            if fresh is not table:
                fresh.update({key: inline(value) for key, value in table.items()})
            listed.append(fresh)
        if tables:
            self._document[name] = listed
        self._document = tomlkit.parse(self.text)


def kind_of_item(item: Mapping[str, Any]) -> str:
    return folded_key(str(item.get("type"))).replace("half_space", "halfspace")


def inline(value: Any) -> Any:
    """The same value, to be written on one line."""
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(inline, value))
        return array
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: inline(part) for key, part in value.items()})
    return table
