"""Sweeps as lines or heat maps, and the spread under tolerances."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxmeta._errors import unknown_name
from jaxmeta.files.quantities import show, shown_unit
from jaxmeta.plots.canvas import canvas, decibels, label_frequency, plain
from jaxmeta.plots.goals import by_quantity, finish_panel, probes_of
from jaxmeta.structure.parameters import find
from jaxmeta.sweeping.grid import DERIVED
from jaxmeta.sweeping.yields import envelope

if TYPE_CHECKING:
    import xarray

    from jaxmeta.sweeping.tolerances import ToleranceResult

_MOST_LINES = 8
_MOST_DRAWN = 600
_ENVELOPE_POINTS, _ENVELOPE_SAMPLES = 121, 64


def sweep(dataset: "xarray.Dataset", variable: str | None = None) -> Figure:
    """A figure of one `variable` of a `dataset`, against the first and last of its axes that vary."""
    stored = sorted(map(str, dataset.data_vars))
    # NetCDF holds a complex variable as its two parts.
    in_parts = [name.removesuffix("_im") for name in stored if name.endswith("_im")]
    names = in_parts + stored
    grounded = '"type": "Ground"' in dataset.attrs.get("stack", "")
    preferred = ["resonance", *DERIVED, *["transmission"] * (not grounded), "reflection"]
    usual: list[str] = [name for name in preferred if name in names]
    variable = variable or (usual or sorted(names, key=len))[0]
    if variable not in names:
        raise unknown_name("variable", variable, names)
    array = dataset[f"{variable}_re" if variable in in_parts else variable]
    varying = [name for name in array.dims if array.sizes[name] > 1] or list(array.dims[-1:])
    drawn = list(dict.fromkeys(varying[:1] + varying[-1:]))
    held = {name: array.sizes[name] // 2 for name in array.dims if name not in drawn}
    cut = held | {name: slice(None, None, array.sizes[name] // _MOST_DRAWN + 1) for name in drawn}
    array = array.isel(cut)
    if variable in in_parts:
        array = array.copy(data=array.values + 1j * dataset[f"{variable}_im"].isel(cut).values)
    # Lines run along the longer axis, if the other has only a few values.
    if len(drawn) == 2 and array.sizes[drawn[1]] <= _MOST_LINES < array.sizes[drawn[0]]:
        drawn.reverse()
    array = array.sortby(drawn).transpose(*drawn)
    is_map = len(drawn) == 2 and len(array) > _MOST_LINES
    in_decibels = array.dtype.kind == "c" and not variable.startswith(("d(", "eps"))
    values, label = _scaled(array, variable)
    if variable == "reflection" and grounded and np.nanmedian(np.abs(values)) > 0.7:
        values, label = np.angle(array.values, deg=True), "Reflection phase (deg)"
        values = values if is_map else np.unwrap(values, period=360)
    elif variable == "axial_ratio":
        values, label = np.minimum(decibels(array.values), 12), "Axial ratio (dB)"
    elif in_decibels:
        values, label = np.maximum(decibels(array.values), -50), f"|{variable}| (dB)"
    elif array.dtype.kind == "c":
        values, label = values.real, f"Re {label}"

    figure, axes = canvas(7.5, 4.8)
    x, x_label = _scaled(array[drawn[-1]], drawn[-1])
    if is_map:
        y, y_label = _scaled(array[drawn[0]], drawn[0])
        axes.set(ylabel=y_label, yscale=_scale(y))
        figure.colorbar(
            axes.pcolormesh(x, y, values, shading="nearest", rasterized=True), label=label
        )
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    else:
        for index, line in enumerate(np.atleast_2d(values)):
            axes.plot(
                x, line, marker="o" if len(x) < 15 else None, label=_value(array[drawn[0]][index])
            )
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
        if len(drawn) == 2:
            axes.legend(title=plain(drawn[0]))
    axes.set(
        xlabel=x_label,
        xscale=_scale(x),
        title=", ".join(f"{plain(n)} = {_value(array[n])}" for n in held),
    )
    return figure


def tolerance(result: "ToleranceResult", limit: tuple[float, float] | None = None) -> Figure:
    """A figure of a `result`: the envelope under any masks, and the resonances against any `limit`."""
    of_goals, has_resonance = result.goals, bool(np.isfinite(result.nominal))
    panels = by_quantity(of_goals.design.goals, of_goals.design.stack) if of_goals else {}
    rows = len(panels) + has_resonance
    figure, grid = canvas(10, 0.6 + 3.4 * rows, rows, 2, width_ratios=(3, 2), squeeze=False)
    for row, ((curves, costs), (quantity, wanted)) in enumerate(
        zip(grid, panels.items(), strict=False)
    ):
        assert of_goals
        design, probes = of_goals.design, probes_of(quantity, wanted)
        frequency = np.linspace(
            np.min(design.frequency), np.max(design.frequency), _ENVELOPE_POINTS
        )
        exact = {name: np.full(1, find(design.stack, name).value) for name in result.samples}
        count = min(_ENVELOPE_SAMPLES, len(of_goals.passes))
        for samples, colour, label in (
            (result.samples, "#a9c9e8", f"{count} samples"),
            (exact, "C0", "as designed"),
        ):
            ends = envelope(of_goals, samples, probes, frequency, count)
            curves.fill_between(frequency / 1e9, *ends, color=colour, label=label)
        curves.set_title("Over all angles and polarizations", fontsize=10)
        finish_panel(curves, quantity, wanted, frequency)
        costs.barh(
            [plain(name) for name in of_goals.costs], 100 * np.array(list(of_goals.costs.values()))
        )
        costs.set(
            xlabel="More yield if it were exact (%)",
            xlim=(0, None),
            title=f"Yield {of_goals.overall:.1%}",
            visible=not row,
        )
    if not has_resonance:
        return figure
    spread, shares = grid[-1]
    spread.hist(result.resonances[np.isfinite(result.resonances)] / 1e9, bins=50)
    spread.axvline(result.nominal / 1e9, color="k", linewidth=1, label="nominal")
    if limit:
        spread.axvspan(
            limit[0] / 1e9, limit[1] / 1e9, color="C2", alpha=0.15, label="limit", zorder=0
        )
    spread.set(ylabel="Samples")
    label_frequency(spread.xaxis, "Resonance")
    spread.legend()
    shares.barh(
        [plain(name) for name in result.shares], 100 * np.array(list(result.shares.values()))
    )
    shares.set(xlabel="Share of the variance (%)", xlim=(0, 100))
    return figure


def _scaled(array: Any, name: object) -> tuple[np.ndarray, str]:
    size = np.abs(np.nan_to_num(array.values)).max()
    unit, factor = shown_unit(float(size), array.attrs.get("units", "1"))
    return array.values / factor, plain(name) + ("" if unit == "1" else f" ({unit})")


def _value(point: Any) -> str:
    return show(float(point), point.attrs.get("units", "1").strip("1"), 4)


def _scale(values: np.ndarray) -> str:
    geometric = (
        len(values) > 2
        and values[0] > 0
        and np.allclose(values[1:] / values[:-1], values[1] / values[0])
    )
    return "log" if geometric and values[-1] > 5 * values[0] else "linear"
