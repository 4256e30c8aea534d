"""The response with its masks, the cell, and the stack from the side."""

from typing import Any

import numpy as np
import shapely
from bokeh import models
from bokeh.plotting import figure

import jaxmeta as jm
from jaxmeta.files.text import printable
from jaxmeta.page.work import VIEWS, Curves, Map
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
    def __init__(self) -> None:
        frequency = np.empty(0)
        self._framed: tuple = ()
        self.figure: Any = figure(
            sizing_mode="stretch_both",
            x_range=(0, 1),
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
        self.doubt = models.ColumnDataSource(_lines(frequency, {}), name="doubt")
        self.figure.patches("x", "y", source=self.doubt, color="colour", alpha=0.25, line_width=0)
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
        if is_old and self.doubt.data["x"]:
            self.doubt.data = _lines(np.empty(0), {})

    def show_doubt(self, frequency: np.ndarray, decibels: Curves, errors: np.ndarray) -> None:
        """A band around each curve of magnitude."""
        both = np.append(errors, -errors[::-1])
        edges = {name: 10 ** (np.append(y, y[::-1]) / 20) + both for name, y in decibels.items()}
        bands = {name: 20 * np.log10(np.clip(edge, 1e-9, 1)) for name, edge in edges.items()}
        self.doubt.data = _lines(np.append(frequency, frequency[::-1]), bands)

    def frame(self, view: str, design: jm.Design) -> None:
        """The axis of a view, and what the goals forbid in it."""
        first, last = np.min(design.frequency) / 1e9, np.max(design.frequency) / 1e9
        if self._framed != (view, first, last):
            self._framed, across = (
                (view, first, last),
                (first, last) if last > first else (0.9 * first, 1.1 * first),
            )
            for axis, (low, high) in (
                (self.figure.x_range, across),
                (self.figure.y_range, _RANGES[view]),
            ):
                axis.update(start=low, end=high, reset_start=low, reset_end=high)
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
        if not np.array_equal(columns, list(self.masks.data.values())):
            self.masks.data = dict(zip(self.masks.data, columns, strict=True))


class MapPair:
    """Two coloured maps, side by side."""

    def __init__(self) -> None:
        self.figures: list[Any] = []
        self.sources = [
            models.ColumnDataSource(
                {k: [] for k in ("image", "x", "y", "dw", "dh")}, name=f"map {n}"
            )
            for n in (0, 1)
        ]
        self._colours = [
            models.LinearColorMapper(palette="Inferno256", low=0, high=1) for _ in self.sources
        ]
        for source, colours in zip(self.sources, self._colours, strict=True):
            chart: Any = figure(
                sizing_mode="stretch_both",
                x_range=models.DataRange1d(range_padding=0),
                y_range=models.DataRange1d(range_padding=0),
                title=" ",
                tools="",
                toolbar_location=None,
            )
            chart.image(source=source, color_mapper=colours)
            chart.add_layout(models.ColorBar(color_mapper=colours, height=8, padding=2), "below")
            chart.axis.axis_label_text_font_style = chart.title.text_font_style = "normal"
            chart.grid.visible, chart.outline_line_color = False, None
            self.figures.append(chart)
        self.layout = models.Row(children=self.figures, sizing_mode="stretch_both", visible=False)

    def show(self, maps: list[Map]) -> None:
        for chart, source, colours, shown in zip(
            self.figures, self.sources, self._colours, maps, strict=True
        ):
            x, y = shown.x[[0, -1]].tolist(), shown.y[[0, -1]].tolist()
            source.data = {
                "image": [shown.values],
                "x": x[:1],
                "y": y[:1],
                "dw": [x[1] - x[0]],
                "dh": [y[1] - y[0]],
            }
            # From the front x runs to the left, and in a section the front is at the top.
            chart.x_range.flipped, chart.y_range.flipped = (
                shown.x_label[0] == "x",
                shown.y_label[0] == "z",
            )
            chart.match_aspect = shown.is_to_scale
            chart.title.text, chart.xaxis.axis_label, chart.yaxis.axis_label = shown[:3]
            colours.update(low=shown.limits[0], high=shown.limits[1])
        self.mark(is_old=False)

    def mark(self, is_old: bool) -> None:
        self.layout.styles = {"opacity": str(_OLD if is_old else 1)}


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
            x_range=(0.55, -2.3),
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
        self.labels = models.ColumnDataSource({"y": [], "text": [], "depth": []})
        self.side.segment(-0.52, "depth", -0.68, "y", source=self.labels, color="#98a2b3")
        self.side.text(
            -0.72, "y", "text", source=self.labels, text_baseline="middle", text_font_size="11px"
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
        blocks, labels = layout.side_view(stack) if stack.items else ([], [])
        self.blocks.data = {
            key: [getattr(block, key) for block in blocks] for key in self.blocks.data
        }
        self.labels.data = {
            # Evenly spaced, so that those of thin items do not overlap.
            "y": (np.arange(len(labels)) + 0.5) / max(1, len(labels)),
            "depth": [depth for depth, _ in labels],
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
