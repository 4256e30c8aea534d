"""Lists of tables that are edited in rows: masks and tolerances."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

from bokeh import models

from jaxmeta.design.documents.goal_keys import KEYS_BY_TYPE, TOLERANCE_KEYS
from jaxmeta.design.optimizing.margins import Margin
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import folded_key
from jaxmeta.page import forms
from jaxmeta.page.draft import Draft
from jaxmeta.page.forms import BAD, FAINT, GOOD, Complaint, button, escaped, text
from jaxmeta.page.session import Session

_MASK = {"quantity": 100, "band": 130, "above": 58, "below": 58, "theta": 96, "polarization": 56}
_TOLERANCE = {"name": 150, "sigma": 68, "within": 68}
_SHORT = {"polarization": "pol."}


class Rows:
    """`columns` has the width of each key's field, and `new` makes a row to add."""

    def __init__(
        self,
        session: Session,
        name: str,
        columns: Mapping[str, int],
        new: Callable[[], dict[str, Any]],
    ) -> None:
        self.session, self.name, self.columns = session, name, columns
        self.layout, self.notes = models.Column(css_classes=[name]), list[Any]()
        self.complaint = Complaint(sum(columns.values()))
        self.add = button(
            "+ Mask" if name == "goal" else "+ Tolerance",
            lambda: self._change(lambda d: d.append(name, new())),
            margin=(3, 8),
        )

    def show(self, draft: Draft) -> None:
        titles = [
            text(_SHORT.get(key, key), width=width, margin=(0, 3), styles={"color": FAINT})
            for key, width in self.columns.items()
        ]
        rows, self.notes = [], []
        for index, values in enumerate(draft.tables(self.name)):
            complaint = Complaint(sum(self.columns.values()))
            if (kind := folded_key(str(values.get("type", "mask")))) == "mask":
                edit = partial(self._set, index)
                fields = [
                    forms.field(key, values, edit, complaint, width=w)
                    for key, w in self.columns.items()
                ]
            else:
                about = ", ".join(
                    f"{key} {forms.spelled(value)}"
                    for key, value in values.items()
                    if key != "type"
                )
                fields = [
                    text(
                        escaped(f"{kind}: {about}"),
                        width=sum(self.columns.values()) + 30,
                        margin=(6, 3),
                    )
                ]
            self.notes.append(
                text(margin=(6, 3), styles={"white-space": "nowrap"}, css_classes=["margin"])
            )
            remove = button(
                "✕",
                partial(self._change, methodcaller("remove", self.name, index)),
                width=26,
                height=26,
                margin=(2, 3),
                stylesheets=[".bk-btn { padding: 0 }"],
                css_classes=["remove"],
            )
            rows += [
                models.Row(children=[*fields, remove, self.notes[-1]], margin=(0, 5)),
                complaint.layout,
            ]
        self.layout.children = [
            *[models.Row(children=titles, margin=(0, 5))] * bool(rows),
            *rows,
            self.complaint.layout,
            self.add,
        ]

    def show_margins(self, by_goal: Sequence[Sequence[Margin]]) -> None:
        for note, margins in zip(self.notes, [*by_goal, *[()] * len(self.notes)], strict=False):
            note.text = " ".join(
                f'<span style="color:{GOOD if m.met else BAD}">{m.margin:+.2f} {escaped(m.unit)} '
                f"{'met' if m.met else 'missed'}</span>"
                for m in margins
            )

    def _change(self, change: Callable[[Draft], Any]) -> None:
        self.session.edit(change, self.complaint, is_structural=True)

    def _set(self, index: int, key: str, value: Any, complaint: Complaint) -> None:
        changes = {key: value}
        if key == "quantity":
            # A limit in decibels means nothing for absorption, and the reverse.
            was = self.session.draft().table((self.name, index)).get(key)
            if "absorption" in (was, value):
                changes |= {"above": "90 %" if value == "absorption" else "-1 dB", "below": None}
        self.session.edit(
            lambda draft: draft.set((self.name, index), changes), complaint, len(changes) > 1
        )


def masks(session: Session) -> Rows:
    def new() -> dict[str, Any]:
        low, high = session.design.frequency.min(), session.design.frequency.max()
        band = [show(low + share * (high - low), "Hz", 3) for share in (0.35, 0.45)]
        return {
            "type": "mask",
            "quantity": "transmission",
            "band": band,
            "above": "-1 dB",
            "polarization": "both",
        }

    return Rows(
        session, "goal", {key: _MASK[key] for key in _MASK if key in KEYS_BY_TYPE["mask"]}, new
    )


def tolerances(session: Session) -> Rows:
    def new() -> dict[str, Any]:
        free = [name for name in session.usual_numbers() if name not in session.design.tolerances]
        return {"name": next(iter(free), ""), "sigma": "2 %"}

    return Rows(session, "tolerance", {key: _TOLERANCE.get(key, 68) for key in TOLERANCE_KEYS}, new)
