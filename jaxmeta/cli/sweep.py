"""`jaxmeta sweep` and `jaxmeta tolerance`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxmeta as jm
from jaxmeta._errors import located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, Polarization, save_plot
from jaxmeta.files.quantities import show


def sweep(
    path: DesignFile,
    out: Annotated[Path, Option(help="Write to a .zarr folder, or a .nc, .csv or .tep file.")],
    vary: Annotated[
        list[str] | None, Option(help="NAME=START:STOP:COUNT, the same with :log, or NAME=A,B,C.")
    ] = None,
    keep: Annotated[
        list[str] | None,
        Option(
            help="transmission and reflection (the default), s, s11 to s44, circular, "
            "axial_ratio, absorption, insertion_phase, resonance, eps_eff or mu_eff."
        ),
    ] = None,
    derivative: Annotated[
        list[str] | None, Option(help="Also keep derivatives by this number.")
    ] = None,
    polarization: Polarization = "te",
    plot: Plot = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace another sweep's result.")
    ] = False,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    precision: Annotated[int, Option(help="64, or 32 for spectra on a GPU.")] = 64,
    incident: Annotated[
        str, Option(help="For axial_ratio: te, tm, slant, rhcp or lhcp.")
    ] = "slant",
    reference_offset: options.ReferenceOffset = "0",
    sample: Annotated[
        int | None, Option(help="Draw this many points, from --vary NAME=LOW:HIGH.")
    ] = None,
    seed: Annotated[int, Option(help="Of --sample.")] = 0,
    as_json: Json = False,
) -> None:
    """Solve a grid of stacks. Run it again to resume."""
    from jaxmeta.structure.parameters import find, si_unit
    from jaxmeta.sweeping.grid import WAVE

    design = options.load(path, (plot, PLOT_SUFFIXES))

    def axis(name: str, text: str) -> Any:
        unit = si_unit(name) if name.lower() in WAVE else find(design.stack, name, WAVE).unit
        is_range = sample is not None and name.lower() != "frequency"
        return (options.bounds if is_range else options.values)(text, unit)

    with located(str(path)):
        dataset = jm.sweep(
            design,
            options.assignments("--vary", vary, axis),
            keep=",".join(keep or ["transmission", "reflection"]).split(","),
            derivatives=derivative or (),
            polarization=polarization,
            out=out,
            overwrite=overwrite,
            scheduler=scheduler,
            precision=precision,
            progress=True,
            incident=incident,
            reference_offset=options.values(reference_offset, "m"),
            sample=sample,
            seed=seed,
        )
    save_plot(plot, lambda plots: plots.sweep(dataset))
    error = dataset.attrs.get("error_estimate")
    if as_json:
        terminal.print_json(
            {
                "out": str(out),
                "axes": dict(dataset.sizes),
                "variables": list(dataset.data_vars),
                "error_estimate": error,
            }
        )
        return
    rows = [(name, f"{size:,} values") for name, size in dataset.sizes.items()]
    rows.append(("kept", ", ".join(map(str, dataset.data_vars))))
    if "drawable" in dataset and (count := int((dataset["drawable"] == 0).sum())):
        rows.append(("cannot be drawn", f"{count:,} samples, which hold NaN"))
    rows += [("estimated error in S", f"{error:.2g} at most, on a sample")] if error else []
    terminal.table(f"Wrote {math.prod(dataset.sizes.values()):,} points to {out}", (), rows)


def tolerance(
    path: DesignFile,
    sigma: Annotated[
        list[str] | None, Option(help="A normal spread, as in core.eps_r=0.05 or =2%.")
    ] = None,
    within: Annotated[
        list[str] | None, Option(help="A uniform spread, as in bond.thickness=10um.")
    ] = None,
    limit: Annotated[
        str | None, Option(help="The resonances that pass, as in 6.9GHz:7GHz.")
    ] = None,
    samples: int = 4096,
    seed: int = 0,
    polarization: Polarization = "te",
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find the yield against the design's goals, and how tolerances spread its resonance."""
    from jaxmeta.design.documents.goal_keys import read_tolerance
    from jaxmeta.structure.parameters import find

    design = options.load(path, (plot, PLOT_SUFFIXES))
    spreads = dict(design.tolerances)
    with located(str(path)):
        for kind, texts in (("sigma", sigma), ("within", within)):
            spreads |= options.assignments(
                f"--{kind}",
                texts,
                lambda name, size: read_tolerance(kind, size, find(design.stack, name).unit),  # noqa: B023
            )
        with located("--limit"):
            passing = options.bounds(limit, "Hz") if limit else None
        result = jm.tolerance(
            design, spreads, limit=passing, samples=samples, polarization=polarization, seed=seed
        )
    save_plot(plot, lambda plots: plots.tolerance(result, passing))
    figures = {name: getattr(result, name) for name in ("nominal", "mean", "sigma")}
    of_goals = result.goals
    if as_json:
        figures |= {"interval": result.interval, "yield": result.yield_, "shares": result.shares}
        if of_goals:
            figures |= {
                "goals": [{"goal": title, "yield": share} for title, share in of_goals.by_goal],
                "goal_yield": of_goals.overall,
                "yield_costs": of_goals.costs,
                "costliest": of_goals.costliest,
            }
        terminal.print_json(figures)
        return
    if of_goals:
        yields = [
            (title, f"{share:.1%}")
            for title, share in (*of_goals.by_goal, ("every goal", of_goals.overall))
        ]
        terminal.table(f"Yield of {samples:,} samples", (), yields)
        costs = sorted(of_goals.costs.items(), key=lambda pair: -pair[1])
        terminal.table(
            "More yield, if one number were exact",
            (),
            [
                (name, f"{cost:+.1%}", "costs the most" * (name == of_goals.costliest))
                for name, cost in costs
            ],
        )
    if math.isnan(result.nominal):
        return
    rows = [(name, show(value, "Hz")) for name, value in figures.items()]
    rows.append(("95% within", " to ".join(show(value, "Hz") for value in result.interval)))
    if passing and result.yield_ is not None:
        rows.append(("yield", f"{result.yield_:.1%}"))
    terminal.table(f"Resonance of {samples:,} samples", (), rows)
    terminal.table(
        "Share of the variance",
        (),
        [(name, f"{share:.1%}") for name, share in result.shares.items()],
    )
