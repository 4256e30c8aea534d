"""The list of the stack's items, the chosen one's keys, and the lattice and the wave."""

import base64
from collections.abc import Callable
from functools import cache, partial
from operator import methodcaller
from typing import Any

import shapely
from bokeh import models

import jaxmeta as jm
from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import FREQUENCY_KEYS, INCIDENCE_KEYS
from jaxmeta.design.documents.items import item_keys
from jaxmeta.design.documents.outlines import SHAPES, usual_dimensions
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import folded_key
from jaxmeta.files.text import printable
from jaxmeta.files.views import drawing_kind
from jaxmeta.page import forms
from jaxmeta.page.draft import CONDUCTORS, Draft, Place, kind_of_item
from jaxmeta.page.forms import Complaint, button, form, heading, labelled
from jaxmeta.page.session import Session
from jaxmeta.structure.laminates import CATALOGUE
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.layout import METAL
from jaxmeta.structure.placing import place
from jaxmeta.structure.reading import LATTICE_KEYS

_USUAL = {
    "layer": ("laminate", "thickness", "eps_r", "tan_delta"),
    "halfspace": ("eps_r", "tan_delta"),
    "sheet": ("aperture",),
}
_ADDED = {"layer": "+ Layer", "sheet": "+ Sheet", "ground": "+ Ground", "halfspace": "+ Half-space"}
_ROW = ".bk-btn { justify-content: flex-start; text-align: left; overflow: hidden; padding: 0 8px; %s }"
_PICTURE = """.bk-btn, .bk-btn:hover { padding: 46px 0 2px; font-size: 10px; %s;
    background-image: url(data:image/svg+xml;base64,%s) !important; background-repeat: no-repeat !important;
    background-position: center 5px !important; background-size: 38px !important }"""
_CHOSEN = "background-color: #e3edfb !important; border-color: #3b78c9 !important"


class StackTab:
    def __init__(self, session: Session) -> None:
        self.session, self.chosen, self.shows_all, self.shows_gallery = session, 0, False, False
        self.complaint, self._list = Complaint(), models.Column()
        self._item, self._rest = models.Column(), models.Column()
        adding = [
            button(label, partial(self._add, kind), width=79) for kind, label in _ADDED.items()
        ]
        self.layout = [
            self._list,
            models.Row(children=adding, margin=(2, 5)),
            self.complaint.layout,
            self._item,
            self._rest,
        ]

    def show(self, draft: Draft) -> None:
        """Make every field afresh."""
        self.chosen = max(0, min(self.chosen, len(draft.tables("stack")) - 1))
        self.show_list(draft)
        self._show_item(draft)
        frequency = [
            key
            for key in FREQUENCY_KEYS
            if (key == "values") == ("values" in draft.table(("frequency",)))
        ]
        self._rest.children = [
            part
            for title, name, keys in (
                ("Lattice", "lattice", LATTICE_KEYS),
                ("Band", "frequency", frequency),
                ("Incidence", "incidence", INCIDENCE_KEYS[:2]),
            )
            for part in (
                heading(title),
                *form(keys, draft.table((name,)), partial(self._set, (name,))),
            )
        ]

    def show_list(self, draft: Draft) -> None:
        items, rows = draft.tables("stack"), []
        for index, (item, name) in enumerate(zip(items, draft.item_names(), strict=True)):
            facts = (item.get(key) for key in ("shape", "model", "laminate", "thickness"))
            about = ", ".join(map(str, filter(None, [*facts, item.get("aperture") and "aperture"])))
            row = button(
                printable(f"{name}  ·  {about or kind_of_item(item)}"),
                partial(self._choose, index),
                width=236,
                css_classes=["item"],
                stylesheets=[_ROW % (_CHOSEN * (index == self.chosen))],
            )
            tools = [
                button(
                    label,
                    action,
                    width=28,
                    margin=(3, 1),
                    disabled=is_off,
                    css_classes=[role],
                    stylesheets=[".bk-btn { padding: 0 }"],
                )
                for label, role, action, is_off in (
                    ("↑", "up", partial(self._move, index, index - 1), not index),
                    ("↓", "down", partial(self._move, index, index + 1), index == len(items) - 1),
                    (
                        "✕",
                        "remove",
                        partial(self._restructure, methodcaller("remove", "stack", index)),
                        False,
                    ),
                )
            ]
            rows.append(models.Row(children=[row, *tools], margin=(0, 5)))
        hint = (
            "The wave meets them from the top."
            if items
            else "The stack is empty. Add to it, or give masks and synthesize it."
        )
        self._list.children = [
            forms.text(hint, styles={"color": forms.FAINT}, margin=(8, 8, 2, 8)),
            *rows,
        ]

    def _show_item(self, draft: Draft) -> None:
        if not draft.tables("stack"):
            self._item.children = []
            return
        item = draft.table(("stack", self.chosen)) | {"name": draft.item_names()[self.chosen]}
        kind, shape = kind_of_item(item), folded_key(str(item.get("shape")))
        try:
            keys = [key for key in item_keys(item) if key not in ("type", "shape")]
        except InputError:
            keys = ["name"]
        usual = {*_USUAL.get(kind, ()), *SHAPES.get(shape, ())}
        keys = [key for key in dict.fromkeys([*keys, *item]) if key not in ("type", "shape")]
        shown = form(
            [key for key in keys if self.shows_all or key in usual or key in item],
            item,
            self._set_item,
        )
        if kind == "sheet":
            shown[2:2] = self._of_a_sheet(item, shape)
        elif stocked := CATALOGUE.get(item.get("laminate", "")):
            sizes = [show(thickness, "m", 6) for thickness in stocked.thicknesses]
            stock = forms.select(
                ["", *sizes],
                item["thickness"] if item.get("thickness") in sizes else "",
                self._stocked,
                width=220,
                css_classes=["stock"],
            )
            shown[4:4] = [labelled("in stock", stock)]
        more = button(
            "Fewer keys" if self.shows_all else "More keys",
            partial(self._toggle, "shows_all"),
            margin=(3, 123),
        )
        self._item.children = [heading(kind.capitalize()), *shown, *[more] * (kind != "ground")]

    def _of_a_sheet(self, item: dict[str, Any], shape: str) -> list[Any]:
        opener = button(
            f"{shape if 'shape' in item else 'model'}  ▾",
            partial(self._toggle, "shows_gallery"),
            width=220,
            css_classes=["shape"],
        )
        made_of = next(
            (name for name, keys in reversed(CONDUCTORS.items()) if _has(item, keys)), "other"
        )
        metal = forms.select(
            [*CONDUCTORS, *["other"] * (made_of == "other")],
            made_of,
            self._set_metal,
            width=220,
            css_classes=["metal"],
        )
        return [
            labelled("shape", opener),
            *(self._gallery(shape) if self.shows_gallery else []),
            labelled("metal", metal),
        ]

    def _gallery(self, shape: str) -> list[Any]:
        tiles = [
            button(
                kind.replace("_", " "),
                partial(self._set_shape, kind, None),
                width=82,
                height=62,
                margin=(1, 1),
                css_classes=[f"shape-{kind}"],
                stylesheets=[
                    _PICTURE
                    % (_CHOSEN * (kind == shape), base64.b64encode(picture.encode()).decode())
                ],
            )
            for kind, picture in _pictures().items()
        ]
        upload = forms.file_button("Upload DXF, Gerber or GDSII…", "drawing")
        upload.on_change("value", lambda _, old, new: self.session.later(self._upload, upload))
        rows = [
            models.Row(children=tiles[at : at + 4], margin=(0, 7)) for at in range(0, len(tiles), 4)
        ]
        return [*rows, labelled("or", upload)]

    def _restructure(self, change: Callable[[Draft], Any]) -> None:
        self.session.edit(change, self.complaint, is_structural=True)

    def _choose(self, index: int) -> None:
        self.chosen, self.shows_gallery = index, False
        self.show_list(draft := self.session.draft())
        self._show_item(draft)

    def _toggle(self, flag: str) -> None:
        setattr(self, flag, not getattr(self, flag))
        self._show_item(self.session.draft())

    def _add(self, kind: str) -> None:
        self.shows_gallery = kind == "sheet"
        self._restructure(lambda draft: setattr(self, "chosen", draft.add_item(kind, self.chosen)))

    def _move(self, index: int, to: int) -> None:
        self.chosen = to
        self._restructure(lambda draft: draft.move_item(index, to))

    def _set(self, table: Place, key: str, value: Any, complaint: Complaint) -> None:
        self.session.edit(lambda draft: draft.set(table, {key: value}), complaint)

    def _set_item(self, key: str, value: Any, complaint: Complaint) -> None:
        if key == "laminate":
            self._restructure(lambda draft: draft.set_laminate(self.chosen, value))
        elif key == "name":
            self.session.edit(lambda draft: draft.rename_item(self.chosen, value), complaint)
        else:
            self._set(("stack", self.chosen), key, value, complaint)

    def _stocked(self, thickness: str) -> None:
        if thickness:
            self._restructure(
                lambda draft: draft.set(("stack", self.chosen), {"thickness": thickness})
            )

    def _set_metal(self, name: str) -> None:
        if name in CONDUCTORS:
            self._restructure(lambda draft: draft.set_conductor(self.chosen, name))

    def _set_shape(self, kind: str, keys: dict[str, Any] | None, *files: Any) -> None:
        self.shows_gallery = False
        self.session.edit(
            lambda draft: draft.set_shape(self.chosen, kind, keys), self.complaint, True, files
        )

    def _upload(self, picker: Any) -> None:
        path = self.session.workspace.store(picker.filename, base64.b64decode(picker.value))
        if kind := drawing_kind(path):
            self._set_shape(kind, {"file": path.name}, path)
        else:
            self.complaint("A drawing is a DXF, Gerber or GDSII file.")


def _has(item: dict[str, Any], keys: dict[str, Any]) -> bool:
    """Whether the item is made of this kind of conductor, whatever its numbers are."""
    material, wanted = item.get("material"), keys.get("material")
    if isinstance(material, dict) and isinstance(wanted, dict):
        return material.get("type") == wanted["type"]
    return material == wanted and keys.keys() <= item.keys()


@cache
def _pictures() -> dict[str, str]:
    """An SVG picture of each named shape, drawn by the shape itself."""
    cell = shapely.box(-0.5, -0.5, 0.5, 0.5)
    areas = {
        kind: shapely.from_wkb(place(getattr(jm.shapes, kind)(**sizes), Lattice(1.0, 1.0), 0.0))
        & cell
        for kind, sizes in usual_dimensions(1.0).items()
    }
    pictures = {}
    for kind, area in (areas | {"film": cell}).items():
        rings = (
            shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(area))
        )
        path = "".join(
            "M" + "L".join(f"{-x:.3f} {-y:.3f}" for x, y in ring) + "Z" for ring in rings
        )
        pictures[kind] = (
            '<svg xmlns="http://www.w3.org/2000/svg" viewBox="-.5 -.5 1 1">'
            f'<path d="{path}" fill="{METAL}" fill-rule="evenodd"/></svg>'
        )
    return pictures
