"""`jaxmeta fields` and `jaxmeta sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Polarization
from jaxmeta.files import field_maps
from jaxmeta.files.quantities import quantity, show


def fields(
    path: DesignFile,
    frequency: Annotated[
        str | None, Option(help="As in 7GHz. By default, the main resonance.")
    ] = None,
    plane: Annotated[
        str | None,
        Option(help="As in z=0.5mm, x=0 or y=0. By default, just before the first sheet."),
    ] = None,
    origin: Annotated[str | None, Option(help="The middle of any plane, as in 0,0,1mm.")] = None,
    normal: Annotated[str | None, Option(help="The normal of any plane, as in 1,1,0.")] = None,
    size: Annotated[str | None, Option(help="The plane's width, or WIDTH,HEIGHT.")] = None,
    points: Annotated[int, Option(help="Along each side.")] = 200,
    show_: Annotated[
        str, Option("--show", help="e, h, a component such as ez or hx, arrows, or loss.")
    ] = "e",
    power: Annotated[
        str | None,
        Option(help="The incident power density, as in 1W/cm2. By default the field is 1 V/m."),
    ] = None,
    polarization: Polarization = "te",
    plot: Annotated[
        Path | None, Option(help="Draw to a .png, .pdf or .svg file, or animate to a .gif.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the fields to a .nc or .vtk file.")] = None,
    as_json: Json = False,
) -> None:
    """Compute E and H on a plane, and print the peak field and where the power goes."""
    from jaxmeta.plots import fields as figures
    from jaxmeta.solver.fields import planes

    design = options.load(path, (out, field_maps.SUFFIXES), (plot, (*PLOT_SUFFIXES, ".gif")))
    stack, port = design.stack, _checks.polarization_index(polarization)
    angles: dict[str, Any] = {"theta": design.theta, "phi": design.phi}
    with located("--show"):
        shown = _checks.choice("quantity", show_.strip("| "), figures.QUANTITIES)
    with located("--frequency"):
        hertz = (
            _checks.dimension("frequency", quantity(frequency, "Hz"))
            if frequency
            else _main(design, polarization)
        )
    with located("--power"):
        density = _checks.dimension("power", quantity(power, "W/m2")) if power else None
    with located("--plane" if plane else "the plane"):
        sides = options.values(size, "m")[:2] if size else None
        chosen = planes.plane_of(stack, hertz, *_placed(plane, origin, normal), sides, points)
    with located(str(path)):
        found = planes.field_map(stack, hertz, chosen, density, polarization=polarization, **angles)
        balance = jm.power_balance(stack, hertz, **angles)
    if out:
        about = {
            "frequency": hertz,
            "polarization": polarization.lower(),
            "incident": found.incident,
        }
        field_maps.write_field_map(out, chosen.points, found.e, found.h, found.loss, about | angles)
    if plot and plot.suffix.lower() == ".gif":
        figures.animate(stack, found, shown, plot)
    else:
        options.save_plot(plot, lambda _: figures.field(stack, found, shown))

    strength = np.linalg.norm(found.e, axis=-1)
    on_stack = found.incident**2 / 2 * planes.wave_admittance(stack, hertz) * np.cos(design.theta)
    shares = {name: float(share[port]) for name, share in balance.absorbed_in.items()}
    areas = _cell_areas(stack)
    loads = {
        name: {
            "voltage": float(volts[port]) * on_stack**0.5,
            "power": shares[name] * on_stack * areas[name],
        }
        for name, volts in balance.voltages.items()
    }
    document: dict[str, Any] = {
        "frequency": hertz,
        "incident_field": found.incident,
        "peak_field": strength.max(),
        "peak_at": chosen.points.reshape(-1, 3)[strength.argmax()],
        "peak_magnetic_field": np.linalg.norm(found.h, axis=-1).max(),
        **{
            name: float(getattr(balance, name)[port])
            for name in ("reflected", "transmitted", "scattered")
        },
        "absorbed_in": shares,
        "loads": loads,
    }
    terminal.print_json(document) if as_json else _print(document)


def _main(design: "jm.Design", polarization: str) -> float:
    lit: dict[str, Any] = {"theta": design.theta, "phi": design.phi, "polarization": polarization}
    found = (
        np.nan
        if len(design.frequency) < 3
        else jm.resonance(design.stack, design.frequency, **lit).frequency
    )
    if np.isnan(found):
        raise InputError("the design has no resonance in its band, so give a frequency.")
    return float(found)


def _placed(plane: str | None, origin: str | None, normal: str | None) -> tuple[Any, Any]:
    if plane is None:
        return origin and options.values(origin, "m"), normal and options.values(normal, "")
    axis, _, place = plane.lower().replace(" ", "").partition("=")
    axis = {"xy": "z", "xz": "y", "yz": "x"}.get(axis, axis)
    if origin or normal or axis not in ("x", "y", "z"):
        raise InputError("write it as x=0, y=0 or z=1mm, or give --origin and --normal instead.")
    direction = np.eye(3)["xyz".index(axis)]
    if axis == "z" and not place:
        return None, None
    return np.where(direction, quantity(place or "0", "m"), np.nan), direction


def _cell_areas(stack: "jm.Stack") -> dict[str, float]:
    from jaxmeta.structure.parameters import named_parts

    return {name: sheet.lattice.area for name, sheet, _ in named_parts(stack)}


def _print(document: dict[str, Any]) -> None:
    peak, incident = document["peak_field"], document["incident_field"]
    place = ", ".join(show(round(x, 15), "m", 4) for x in document["peak_at"])
    rows = [
        ("incident |E|", f"{incident:.4g} V/m"),
        ("peak |E|", f"{peak:.4g} V/m, {peak / incident:.3g} times the incident, at ({place})"),
        ("peak |H|", f"{document['peak_magnetic_field']:.4g} A/m"),
    ]
    terminal.table(f"On the plane, at {show(document['frequency'], 'Hz')}", (), rows)
    shares = {name: document[name] for name in ("reflected", "transmitted", "scattered")}
    shares |= {f"absorbed in {name}": share for name, share in document["absorbed_in"].items()}
    terminal.table(
        "Where the power goes", (), [(n, f"{v:.2%}") for n, v in shares.items() if v > 5e-5]
    )
    if loads := document["loads"]:
        rows = [
            (name, f"{x['voltage']:.4g} V peak, {x['power']:.4g} W") for name, x in loads.items()
        ]
        terminal.table("Loads: the greatest voltage, and the power in each cell", (), rows)


def sensitivity(
    path: DesignFile,
    layer: Annotated[str, Option(help="The name of the layer that is sensed.")],
    polarization: Polarization = "te",
    as_json: Json = False,
) -> None:
    """Print how far each resonance moves with a layer's refractive index and thickness."""
    design = options.load(path)
    with located(str(path)):
        found = jm.sensitivity(
            design.stack,
            design.frequency,
            layer,
            theta=design.theta,
            phi=design.phi,
            polarization=polarization,
        )
    if as_json:
        terminal.print_json({"layer": layer, "resonances": [one._asdict() for one in found]})
        return

    def known(value: float, unit: str, per: str = "") -> str:
        return "" if np.isnan(value) else show(value, unit, 4) + per

    rows = [
        (
            f"{one.kind} at {show(one.frequency, 'Hz')}",
            known(one.by_index, "Hz", "/RIU"),
            known(one.by_thickness * 1e-6, "Hz", "/um"),
            known(one.width, "Hz"),
            f"{one.figure_of_merit:.3g}",
            known(one.saturation_depth, "m"),
        )
        for one in found
    ]
    headings = (
        "resonance",
        "by index",
        "by thickness",
        "width",
        "figure of merit",
        "90% saturated at",
    )
    terminal.table(
        f"Sensitivity to {layer}",
        headings if rows else (),
        rows or [("No resonance in the band.",)],
    )
