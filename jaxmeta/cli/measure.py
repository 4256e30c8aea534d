"""`jaxmeta extract`, `jaxmeta resonance` and `jaxmeta ltms`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxmeta as jm
from jaxmeta._errors import InputError, located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import (
    PLOT_SUFFIXES,
    Columns,
    DesignFile,
    Json,
    Plot,
    Polarization,
    TimeConvention,
    save_plot,
)
from jaxmeta.files.output import check_output, write_csv
from jaxmeta.files.quantities import quantity, show, shown_unit

Measurement = Annotated[
    Path, Argument(metavar="MEASUREMENT", help="A Touchstone, CITI, CSV or text file.")
]


def extract(
    path: DesignFile,
    measurement: Annotated[
        list[Path],
        Argument(
            metavar="MEASUREMENT...",
            help="Touchstone, CITI, dotTHz, CSV or text files, to fit together.",
        ),
    ],
    unknown: Annotated[
        list[str] | None, Option(help="A number to find: NAME, or NAME=LOW:HIGH.")
    ] = None,
    air_gap: Annotated[
        bool, Option("--air-gap", help="Also fit an air gap under the sample.")
    ] = False,
    delay: Annotated[
        bool, Option("--delay", help="Also fit the reference planes' offsets.")
    ] = False,
    amplitude: Annotated[
        bool, Option("--amplitude", help="Also fit a factor on the magnitudes.")
    ] = False,
    empty: Annotated[
        Path | None, Option(help="A measurement without the sample, to calibrate with.")
    ] = None,
    uncertainty: Annotated[
        list[str] | None, Option(help="Of a known number, as in sample.thickness=10um.")
    ] = None,
    magnitude_only: Annotated[
        bool, Option("--magnitude-only", help="Ignore the measured phase.")
    ] = False,
    reference_offset: Annotated[
        str, Option(help="Known offsets to remove: BOTH, or FRONT,BACK.")
    ] = "0",
    polarization: Annotated[str, Option(help="te or tm, or a list with one for each file.")] = "te",
    theta: Annotated[
        str | None, Option(help="In place of the design's, or a list with one for each file.")
    ] = None,
    phi: Annotated[str | None, Option(help="The same for phi.")] = None,
    band: Annotated[str | None, Option(help="Fit only these frequencies: LOW:HIGH.")] = None,
    entries: Annotated[str | None, Option(help="Fit only these, as in S11,S21.")] = None,
    thru: Annotated[
        list[Path] | None, Option(help="The bench with nothing in it, or the reference pulse.")
    ] = None,
    plate: Annotated[
        list[Path] | None, Option(help="The bench with a metal plate as thick as the stack.")
    ] = None,
    thru_without: Annotated[
        list[str] | None,
        Option(
            help="The thru had the stack, with air for this layer: an empty cell or a bare substrate."
        ),
    ] = None,
    plate_thickness: Annotated[
        str | None, Option(help="The plate's, if it is not the stack's. Their middles coincide.")
    ] = None,
    plate_flush: Annotated[
        str | None, Option(help="front or back, if those faces coincide instead.")
    ] = None,
    gate: Annotated[str | None, Option(help="A time gate: auto, or a width such as 2ns.")] = None,
    by_frequency: Annotated[
        bool, Option("--by-frequency", help="Find the unknowns at each frequency.")
    ] = False,
    out: Annotated[
        Path | None, Option(help="Write those to a .csv file, as a material table.")
    ] = None,
    variation: options.Variation = None,
    columns: Columns = None,
    time_convention: TimeConvention = "engineering",
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find a sample's permittivity, or any other numbers, from measured curves."""
    from jaxmeta.measurement.data import for_each, read_measurement
    from jaxmeta.measurement.table import material_table
    from jaxmeta.structure.parameters import find

    design = options.load(path)
    for output, suffixes in ((plot, PLOT_SUFFIXES), (out, (".csv",))):
        check_output(
            output, suffixes, [*measurement, *(thru or []), *(plate or []), *filter(None, [empty])]
        )
    if out and not by_frequency:
        raise InputError("--out writes the unknowns at each frequency. Add --by-frequency.")
    with located("--reference-offset"):
        offsets = options.values(reference_offset, "m")
    with located("--band"):
        limited = options.bounds(band, "Hz") if band else None
    with located("--plate-thickness"):
        plate_height = None if plate_thickness is None else quantity(plate_thickness, "m")
    with located("--gate"):
        width = gate and ("auto" if gate.strip().lower() == "auto" else quantity(gate, "s"))
    thetas = for_each(
        "theta", options.values(theta, "rad") if theta else design.theta, len(measurement)
    )
    polarizations = for_each("polarization", polarization.split(","), len(measurement))

    def read(file: Path, port: str, run: str | None = None) -> Any:
        data = read_measurement(
            file, polarization=port, columns=columns, time_convention=time_convention, variation=run
        )
        if magnitude_only and not isinstance(data, jm.SParameters):
            raise InputError("--magnitude-only is not for a pulse, whose delay is its phase.")
        return replace(data, has_phase=False) if magnitude_only else data  # type: ignore[type-var]

    def size(name: str, text: str) -> float:
        parameter = find(design.stack, name)
        return (
            quantity(text, "") * parameter.value
            if text.endswith("%")
            else quantity(text, parameter.unit)
        )

    def limits(name: str, text: str) -> Any:
        unit = find(design.stack, name).unit
        return options.bounds(text, unit) if text else None

    with located(str(path)):
        unknowns = options.assignments(
            "--unknown", [n if "=" in n else f"{n}=" for n in unknown or []], limits
        )
        stated = options.assignments("--uncertainty", uncertainty, size)
    measured = [read(*own, variation) for own in zip(measurement, polarizations, strict=True)]
    bare = empty and read(empty, polarizations[0])
    thrus, plates = (
        files and list(map(read, for_each(name, files, len(measurement)), polarizations))
        for name, files in (("thru", thru), ("plate", plate))
    )
    with located(f"{path} with {', '.join(map(str, measurement))}"):
        result = jm.extract(
            design,
            measured,
            unknowns,
            polarization=polarizations,
            theta=thetas,
            phi=options.values(phi, "rad") if phi else None,
            air_gap=air_gap,
            delay=delay,
            amplitude=amplitude,
            empty=bare,
            uncertainties=stated,
            band=limited,
            entries=entries,
            thru=thrus or None,
            plate=plates or None,
            thru_without=thru_without,
            plate_thickness=plate_height,
            plate_flush=plate_flush,
            gate=width,
            reference_offset=offsets,
            by_frequency=by_frequency,
        )
    if out:
        write_csv(out, *material_table(result, design.stack))
    save_plot(plot, lambda plots: plots.extraction(result))
    _print_extraction(result, as_json)


def _print_extraction(result: "jm.Extraction", as_json: bool) -> None:
    names, curves = list(result.values), result.by_frequency
    if as_json:
        found = {
            n: {"value": result.values[n], "sigma": result.sigmas[n], "unit": result.units[n]}
            for n in names
        }
        rest = (
            "correlation",
            "fits",
            "residual",
            "noise",
            "upper_bounds",
            "calibration",
            "warnings",
            "at_bounds",
            "alternatives",
            "gate",
        )
        document = {"unknowns": found} | {key: getattr(result, key) for key in rest}
        if curves:
            document["by_frequency"] = {"frequency_hz": curves.frequency} | {
                n: {"value": own, "sigma": curves.sigmas[n]} for n, own in curves.values.items()
            }
        terminal.print_json(document)
        return
    if curves:
        some = np.unique(np.linspace(0, len(curves.frequency) - 1, 9).astype(int))
        columns = [[show(hertz, "Hz", 4) for hertz in curves.frequency[some]]] + [
            [_with_sigma(own[i], curves.sigmas[n][i], result.units[n]) for i in some]
            for n, own in curves.values.items()
        ]
        terminal.table(
            "By frequency", ("Frequency", *curves.values), list(zip(*columns, strict=True))
        )
        return
    rows = []
    for name, correlations in zip(names, result.correlation, strict=True):
        value = _with_sigma(result.values[name], result.sigmas[name], result.units[name])
        value += " (at a bound)" * bool(result.at_bounds[name])
        rows.append((name, value, " ".join(f"{c:+.2f}" for c in correlations)))
    terminal.table("Unknowns", ("Name", "Value ± standard uncertainty", "Correlations"), rows)
    if result.calibration:
        terminal.table(
            "Calibration, in SI units", (), [(n, f"{v:.5g}") for n, v in result.calibration.items()]
        )
    if result.gate:
        print(
            f"Residual in S: {result.residual:.2g} rms, in a gate of {show(result.gate, 's', 3)}."
        )
    else:
        print(f"Residual in S: {result.residual:.2g} rms, against noise of {result.noise:.2g}.")


def _with_sigma(value: float, sigma: float, si: str) -> str:
    unit, factor = shown_unit(value, si)
    return f"{value / factor:.5g} ± {sigma / factor:.2g} {unit}".rstrip()


def resonance(
    measurement: Measurement,
    kind: Annotated[str, Option(help="notch or peak.")] = "notch",
    reflection: Annotated[
        bool, Option("--reflection", help="Use S11, even if the file has S21.")
    ] = False,
    uncalibrated: Annotated[
        bool, Option("--uncalibrated", help="A through connection is not 1.")
    ] = False,
    baseline: Annotated[
        str | None, Option(help="The level of a through connection, as in -3dB.")
    ] = None,
    polarization: Polarization = "te",
    variation: options.Variation = None,
    columns: Columns = None,
    time_convention: TimeConvention = "engineering",
    as_json: Json = False,
) -> None:
    """Print the frequency and loaded Q of a measured trace."""
    data = jm.read_sparameters(
        measurement,
        polarization=polarization,
        columns=columns,
        time_convention=time_convention,
        variation=variation,
    )
    entries = [(0, 0), (1, 1)] if reflection else [(1, 0), (0, 1), (0, 0), (1, 1)]
    with located(str(measurement)):
        known = [entry for entry in entries if np.nan_to_num(data.s[:, *entry]).any()]
        if not known:
            raise InputError("it holds no such trace. Leave out --reflection, or export S11.")
        out, into = known[0]
        found = jm.ltms.measured_resonance(
            data.frequency,
            data.s[:, out, into],
            kind=kind,
            calibrated=not uncalibrated,
            baseline=None if baseline is None else 10 ** (quantity(baseline, "dB") / 20),
        )
    if as_json:
        terminal.print_json(found._asdict())
    else:
        rows = [("frequency", show(found.frequency, "Hz", 7)), ("loaded Q", f"{found.q:.5g}")]
        terminal.table(f"S{out + 1}{into + 1} {kind}", (), rows)


def ltms(
    path: DesignFile,
    sample: Annotated[str, Option(help="The sample layer's name.")] = "sample",
    ratios: Annotated[
        tuple[float, float] | None, Option(help="Measured f1/f0 and Q1/Q0, to invert.")
    ] = None,
    thickness: Annotated[
        str | None, Option(help="Sample thicknesses to map, as in 3mm,6mm.")
    ] = None,
    eps_r: Annotated[str, Option(help="The map's permittivities.")] = "1:6:11",
    tan_delta: Annotated[str, Option(help="The map's loss tangents.")] = "0.003:0.3:9:log",
    polarization: Polarization = "te",
    out: Annotated[Path | None, Option(help="Write the map to a .csv file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Map a sample's permittivity and loss to the shift in resonance and Q, or invert that map."""
    design = options.load(path, (out, (".csv",)), (plot, PLOT_SUFFIXES))
    with located(str(path)):
        thicknesses = options.values(thickness, "m") if thickness else None
        if ratios:
            if thicknesses is not None:
                design = replace(
                    design,
                    stack=jm.with_values(
                        design.stack, {f"{sample}.thickness": thicknesses.squeeze()}
                    ),
                )
            found = jm.ltms.invert(design, *ratios, sample=sample, polarization=polarization)
            _print_rows("Sample", ["eps_r", "tan_delta"], [list(found)], as_json)
        if out or plot or not ratios:
            axes = options.values(eps_r, ""), options.values(tan_delta, ""), thicknesses
            dataset = jm.ltms.ratio_map(design, *axes, sample=sample, polarization=polarization)
            rows = dataset.to_dataframe().reset_index().to_numpy().tolist()
            headings = ["thickness [m]", "eps_r", "tan_delta", "frequency_ratio", "q_ratio"]
            if out:
                write_csv(out, headings, rows)
            elif not ratios:
                _print_rows("Map (nan: outside the design's band)", headings, rows, as_json)
            save_plot(plot, lambda plots: plots.ltms_map(dataset))


def _print_rows(title: str, headings: list[str], rows: list[list[float]], as_json: bool) -> None:
    if as_json:
        terminal.print_json([dict(zip(headings, row, strict=True)) for row in rows])
    else:
        terminal.table(title, headings, [[f"{value:.5g}" for value in row] for row in rows])
