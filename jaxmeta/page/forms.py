"""Fields for the keys of a table, made from the lists that the reader checks against."""

import html
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tomlkit
from bokeh import models

from jaxmeta._errors import InputError
from jaxmeta.files.text import printable
from jaxmeta.goals import QUANTITIES
from jaxmeta.page.draft import inline
from jaxmeta.structure.accuracy import ACCURACIES
from jaxmeta.structure.laminates import CATALOGUE
from jaxmeta.structure.parameters import si_unit

GOOD, BAD, BUSY, FAINT = "#1b7a4b", "#b3261e", "#9a6700", "#667085"
WIDTH = 372
_CHOICES = {
    "accuracy": ["", *ACCURACIES],
    "current": ["", "single"],
    "laminate": ["", *CATALOGUE],
    "polarization": ["te", "tm", "both"],
    "quantity": list(QUANTITIES),
    "view": ["", "front", "back"],
}
_FLAGS = "aperture", "ground"
_WORDS = "name", "file", "model", "layer", "cell", "unit", "symmetry", "mask"
# The unit of a bare number, where its name does not tell.
_BARE = {"m": "mm", "Hz": "GHz", "rad": "deg"}
_UNITS = dict.fromkeys(("start", "stop", "values", "band"), "GHz") | {
    "angle": "deg",
    "above": "dB",
    "below": "dB",
}
_UNITS |= dict.fromkeys(
    ("points", "sides", "harmonics", "pixels", "max_sheets", "sigma", "within"), ""
)
_DEFAULTS = {
    "theta": "0 deg",
    "phi": "0 deg",
    "angle": "90 deg",
    "tan_delta": "0",
    "min_feature": "0.15 mm",
}
_COMPACT = """.bk-input { min-height: 26px; padding: 0 6px; font-size: 12px }
select.bk-input { padding-right: 18px !important }"""

Edit = Callable[[str, Any, "Complaint"], None]


def text(content: str = "", **options: Any) -> models.Div:
    """For markup in which users' words have been `escaped`."""
    return models.Div(text=content, disable_math=True, **options)


def escaped(words: object) -> str:
    return html.escape(printable(words))


def heading(words: str) -> models.Div:
    return text(f"<b>{words}</b>", margin=(10, 6, 2, 8))


def button(label: str, clicked: Callable[[], Any], **options: Any) -> models.Button:
    made = models.Button(label=label, **({"height": 28, "margin": (3, 3)} | options))
    made.on_click(lambda: clicked())
    return made


def file_button(label: str, role: str, multiple: bool = False) -> models.FileInput:
    """A file picker that looks like the other buttons, whatever the browser would make of it."""
    style = f"""
    input {{ position: absolute; inset: 0; width: 100%; height: 100%; opacity: 0; cursor: pointer }}
    :host {{ border: 1px solid #ccc; border-radius: 4px; background: white; box-sizing: border-box }}
    :host::before {{
        content: "{label}"; position: absolute; inset: 0; line-height: 27px; text-align: center
    }}"""
    size = {"width": 24 + 6 * len(label), "height": 29, "margin": (7, 3)}
    return models.FileInput(multiple=multiple, css_classes=[role], stylesheets=[style], **size)


def select(
    options: Sequence[Any], value: str, chosen: Callable[[str], Any], **more: Any
) -> models.Select:
    made = models.Select(
        options=list(options), value=value, stylesheets=[_COMPACT], **({"margin": (2, 3)} | more)
    )
    made.on_change("value", lambda _, old, new: chosen(new))
    return made


def entry(**options: Any) -> models.TextInput:
    return models.TextInput(stylesheets=[_COMPACT], **({"margin": (2, 3)} | options))


def labelled(label: str, *widgets: Any) -> models.Row:
    return models.Row(children=[text(escaped(label), width=112, margin=(6, 0, 0, 8)), *widgets])


def table(rows: Sequence[Sequence[str]]) -> str:
    cells = (
        "".join(f'<td style="padding-right:12px">{escaped(cell)}</td>' for cell in row)
        for row in rows
    )
    return (
        f"<table style='border-spacing:0'><tr>{'</tr><tr>'.join(cells)}</tr></table>"
        if rows
        else ""
    )


class Complaint:
    """An error beside a field."""

    def __init__(self, width: int = WIDTH - 40) -> None:
        self.layout = text(
            width=width, visible=False, styles={"color": BAD}, css_classes=["error"], margin=(2, 8)
        )

    def __call__(self, message: object) -> None:
        self.layout.update(text=escaped(message), visible=bool(message))


def field(
    key: str, values: Mapping[str, Any], edit: Edit, complaint: Complaint, **options: Any
) -> Any:
    """The widget for one key. `edit` gets its new value, which is None if it was emptied."""
    value, options = values.get(key), {"css_classes": [f"key-{key}"], "width": 220} | options
    if key in _FLAGS:
        is_set = str(value).lower() in ("true", "yes", "1")
        box = models.Checkbox(active=is_set, margin=(7, 3), css_classes=options["css_classes"])
        box.on_change("active", lambda _, old, new: edit(key, new or None, complaint))
        return box
    if key in _CHOICES:
        now = _CHOICES[key][0] if value is None else str(value)
        choices = dict.fromkeys([*_CHOICES[key], now])
        return select(list(choices), now, lambda new: edit(key, new or None, complaint), **options)

    def changed(_: str, old: str, new: str) -> None:
        is_fraction = key in ("above", "below") and values.get("quantity") == "absorption"
        try:
            given = typed(key, new, "" if is_fraction else _unit(key, old))
        except InputError as error:
            return complaint(error)
        if (tidy := spelled(given)) != new:
            box.value = tidy  # Which comes back here.
        else:
            edit(key, given, complaint)

    stocked = CATALOGUE.get(str(values.get("laminate")))
    usual = getattr(stocked, key, None) if key in ("eps_r", "tan_delta") else None
    box = entry(value=spelled(value), placeholder=str(usual or _DEFAULTS.get(key, "")), **options)
    box.on_change("value", changed)
    return box


def form(keys: Sequence[str], values: Mapping[str, Any], edit: Edit) -> list[Any]:
    """A labelled field for each key, with room for its error."""
    rows = []
    for key in keys:
        complaint = Complaint()
        rows += [labelled(key, field(key, values, edit, complaint)), complaint.layout]
    return rows


def spelled(value: Any) -> str:
    parts = value if isinstance(value, list) else [value]
    if any(isinstance(part, list | dict) for part in parts):
        return str(inline(value).as_string())
    return "" if value is None else ", ".join(map(str, parts))


def typed(key: str, words: str, unit: str) -> Any:
    """A value as a design file would hold it. A list has commas, and a table is written as in TOML."""
    words = words.strip()
    if not words or key in _WORDS[:-1]:
        return words or None
    if words[0] in "{[":
        try:
            return tomlkit.value(words).unwrap()
        except ValueError as error:
            raise InputError(
                f'not valid TOML: {error}. Write it like {{ type = "graphene", … }}.'
            ) from None
    # A comma between two digits is left for the reader to refuse, since it may be a decimal one.
    parts = [part.strip() for part in re.split(r";|(?<!\d),|,(?!\d)", words) if part.strip()]
    values = parts if key in _WORDS else [_with_unit(part, unit) for part in parts]
    return values[0] if len(values) == 1 else values


def _with_unit(words: str, unit: str) -> Any:
    if not re.fullmatch(r"[+-]?(\d{1,15}\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", words):
        return words
    return f"{words} {unit}" if unit else int(words) if words.isdigit() else float(words)


def _unit(key: str, old: str) -> str:
    """That of the field's last value, or else the usual one."""
    usual = _UNITS[key] if key in _UNITS else _BARE.get(si_unit(key), "")
    last = re.search(r"\d\s*([a-zA-Zµ]+)$", old)
    return last[1] if usual and last else usual
