"""The response with its masks, the cell, and the stack from the side."""

from typing import Any

import numpy as np
import shapely
from bokeh import models
from bokeh.plotting import figure

import jaxmeta as jm
from jaxmeta.files.text import printable
from jaxmeta.page.work import VIEWS, Curves
from jaxmeta.structure import layout

_COLOURS = ("#5b9fd9", "#f0a05a", "#12395c", "#8c2d19")
_LOAD, _OLD = "#27496d", 0.3
_MASKED = {
    "transmission": VIEWS[0],
    "reflection": VIEWS[0],
    "absorption": VIEWS[2],
    "axial_ratio": VIEWS[3],
}
_RANGES = dict(zip(VIEWS, [(-45, 2), (-190, 190), (-0.02, 1.02), (0, 20)], strict=True))


class ResponseChart:
    def __init__(self, frequency: np.ndarray) -> None:
        low, high = frequency.min() / 1e9, frequency.max() / 1e9
        self.figure: Any = figure(
            sizing_mode="stretch_both",
            x_range=(low, high) if high > low else (0.9 * low, 1.1 * low),
            y_range=_RANGES[VIEWS[0]],
            x_axis_label="Frequency (GHz)",
            tools="pan,box_zoom,wheel_zoom,reset",
            toolbar_location="above",
        )
        self.figure.toolbar.logo, self.figure.axis.axis_label_text_font_style = None, "normal"
        self.masks = models.ColumnDataSource(
            {key: [] for key in ("left", "right", "bottom", "top")}
        )
        self.figure.quad(source=self.masks, color="#b3261e", fill_alpha=0.1, line_alpha=0.5)
        self.pinned, self.measured, self.current = (
            models.ColumnDataSource(_lines(frequency, {}), name=name)
            for name in ("pinned", "measured", "current")
        )
        self.figure.multi_line(
            "x", "y", source=self.pinned, color="colour", line_dash="dashed", alpha=0.7
        )
        self.figure.multi_line("x", "y", source=self.measured, color="#222222", line_width=1)
        self.lines = self.figure.multi_line(
            "x", "y", source=self.current, color="colour", line_width="width", legend_field="label"
        )
        self.figure.legend.update(
            orientation="horizontal", border_line_color=None, padding=2, spacing=12
        )
        self.figure.add_layout(self.figure.legend[0], "below")
        tips = [("", "@label"), ("GHz", "$snap_x{0.0000}"), ("value", "$snap_y{0.000}")]
        self.figure.add_tools(
            models.HoverTool(renderers=[self.lines], tooltips=tips, visible=False)
        )

    def show(self, source: Any, frequency: np.ndarray, curves: Curves) -> None:
        source.data = _lines(frequency, curves)

    def mark(self, is_old: bool) -> None:
        self.lines.glyph.line_alpha = _OLD if is_old else 1.0

    def frame(self, view: str, design: jm.Design) -> None:
        """The axis of a view, and what the goals forbid in it."""
        low, high = _RANGES[view]
        self.figure.y_range.update(start=low, end=high, reset_start=low, reset_end=high)
        self.figure.yaxis.axis_label = view
        boxes = []
        for goal in design.goals:
            if isinstance(goal, jm.goals.Resonance) and goal.frequency:
                boxes.append(
                    (*goal.frequency * (1 + goal.tolerance * np.array([-1, 1])), -999, 999)
                )
            elif _MASKED.get(getattr(goal, "quantity", "")) != view or goal.order:
                continue
            elif isinstance(goal, jm.goals.Target):
                boxes += [
                    (f, f, v - goal.tolerance, v + goal.tolerance)
                    for f, v in zip(goal.frequency, goal.values, strict=True)
                ]
            else:
                band = getattr(goal, "band", (np.min(design.frequency), np.max(design.frequency)))
                boxes += [(*band, -999, goal.above)] * (goal.above is not None)
                boxes += [(*band, goal.below, 999)] * (goal.below is not None)
        columns = np.reshape(np.array(boxes, float), (-1, 4)).T / [[1e9], [1e9], [1], [1]]
        self.masks.data = dict(zip(self.masks.data, columns, strict=True))


class Pictures:
    def __init__(self, width: int) -> None:
        plain: Any = {"width": width, "toolbar_location": None, "tools": "", "min_border": 4}
        self.cell: Any = figure(
            height=width + 22,
            title="The cell, from the front",
            x_range=(1, -1),
            y_range=(-1, 1),
            **plain,
        )
        self.side: Any = figure(
            sizing_mode="stretch_height",
            title="The stack, front at the top",
            x_range=(0.55, -1.45),
            **plain,
        )
        self.side.y_range.flipped = True
        for chart in (self.cell, self.side):
            chart.axis.visible = chart.grid.visible = False
            chart.outline_line_color, chart.title.text_font_style = None, "normal"
        self.areas = models.ColumnDataSource({"x": [], "y": [], "colour": [], "alpha": []})
        self.cell.multi_polygons(
            "x", "y", source=self.areas, color="colour", alpha="alpha", line_width=0
        )
        self.edge = models.ColumnDataSource({"x": [], "y": []})
        self.cell.line("x", "y", source=self.edge, color="#333333", line_dash="dashed")
        self.blocks = models.ColumnDataSource(
            {k: [] for k in ("left", "right", "top", "bottom", "colour")}
        )
        self.side.quad(source=self.blocks, color="colour", line_width=0)
        self.labels = models.ColumnDataSource({"y": [], "text": []})
        self.side.text(
            -0.55, "y", "text", source=self.labels, text_baseline="middle", text_font_size="11px"
        )

    def show(self, stack: jm.Stack) -> None:
        sheets = [sheet for sheet in stack.sheets if isinstance(sheet, jm.Sheet)]
        scale = 0.8 * max((sheet.lattice.scale for sheet in sheets), default=1.0)
        areas = [
            (part, colour, 1.0 if sheet is sheets[0] else 0.3)
            for sheet in sheets[:3][::-1]
            for area, colour in (
                (layout.panel_metal(sheet, (3, 3)), layout.METAL),
                (layout.panel_parts(sheet, (3, 3)), _LOAD),
            )
            for part in shapely.get_parts(area)
            if part.area
        ]
        rings = [
            [shapely.get_coordinates(r) / scale for r in shapely.get_rings(part)]
            for part, *_ in areas
        ]
        self.areas.data = {
            "x": [[[ring[:, 0].tolist() for ring in own]] for own in rings],
            "y": [[[ring[:, 1].tolist() for ring in own]] for own in rings],
            "colour": [colour for _, colour, _ in areas],
            "alpha": [alpha for *_, alpha in areas],
        }
        corners = shapely.get_coordinates([layout.panel_outline(own) for own in sheets[:1]]) / scale
        self.edge.data = {"x": corners[:, 0], "y": corners[:, 1]}
        blocks, labels = layout.side_view(stack)
        self.blocks.data = {
            key: [getattr(block, key) for block in blocks] for key in self.blocks.data
        }
        self.labels.data = {
            "y": [y for y, _ in labels],
            "text": [printable(own)[:30] for _, own in labels],
        }


def _lines(frequency: np.ndarray, curves: Curves) -> dict[str, Any]:
    return {
        "x": [frequency / 1e9] * len(curves),
        "y": list(curves.values()),
        "label": list(curves),
        "colour": [_COLOURS[2 * n.startswith("TM") + ("reflection" in n)] for n in curves],
        # TM is thinner, so that TE shows beneath it where the two agree.
        "width": [1.4 if name.startswith("TM") else 3.2 for name in curves],
    }
