"""`jaxmeta optimize`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import jaxmeta as jm
from jaxmeta._errors import located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, save_plot
from jaxmeta.cli.surface import peak_entries, print_peaks
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import quantity, show


def optimize(
    path: DesignFile,
    vary: Annotated[
        list[str] | None,
        Option(help="NAME=LOW:HIGH. Tie numbers as A.thickness,B.thickness=LOW:HIGH."),
    ] = None,
    resonance: Annotated[str | None, Option(help='Put the resonance here, as in "10 GHz".')] = None,
    q: Annotated[float | None, Option("--q", help="Give the resonance this loaded Q.")] = None,
    polarization: Annotated[str, Option(help="Of --resonance and --q: te, tm or both.")] = "te",
    out: Annotated[Path | None, Option(help="Write the new design to a .toml file.")] = None,
    plot: Plot = None,
    starts: int = 8,
    steps: int = 150,
    seed: int = 0,
    as_json: Json = False,
) -> None:
    """Find values, or draw patterns, that meet the goals. Exits with 1 if a goal is not met."""
    from jaxmeta.solver.results.estimate import warn_if_doubtful
    from jaxmeta.structure.parameters import find

    design = options.load(path, (plot, PLOT_SUFFIXES))
    check_output(out, (".toml",), may_replace=path)
    goals: list[Any] = list(design.goals)
    with located(str(path)):
        varied = options.assignments(
            "--vary", vary, lambda name, text: options.bounds(text, find(design.stack, name).unit)
        )
        if resonance is not None or q is not None:
            with located("--resonance"):
                frequency = None if resonance is None else quantity(resonance, "Hz")
            goals = [goal for goal in goals if not isinstance(goal, jm.goals.Resonance)]
            goals.append(jm.goals.Resonance(frequency=frequency, q=q, polarization=polarization))
        result = jm.optimize(
            design,
            dict(design.variables) | varied,
            goals,
            starts=starts,
            steps=steps,
            seed=seed,
            progress=True,
        )
        warn_if_doubtful(result.assessment)
    if out:
        result.save(out)
    if radiation := result.radiation:
        save_plot(plot, lambda plots: plots.radiation(radiation, result.design))
    else:
        save_plot(plot, lambda plots: plots.optimum(result))
    if as_json:
        margins = [
            asdict(margin) | {"met": margin.met, "verdict": margin.verdict}
            for margin in result.margins
        ]
        terminal.print_json(
            {
                "met": result.met,
                "uncertain": result.uncertain,
                "values": result.values,
                "laminates": result.laminates,
                "goals": margins,
                "error_estimate": result.error_estimate,
            }
            | ({"peaks": peak_entries(radiation)} if radiation else {})
        )
    else:
        starting = {name: find(design.stack, name) for name in result.values}
        rows = [
            (n, show(p.value, p.unit), show(result.values[n], p.unit)) for n, p in starting.items()
        ]
        rows += [(name, "", laminate) for name, laminate in result.laminates.items()]
        if rows:
            terminal.table("Values", ("Name", "Before", "After"), rows)
        verdicts = [
            (
                m.goal,
                m.achieved,
                f"{m.margin:+.3g} {m.unit}" if m.margin else "",
                m.verdict,
            )
            for m in result.margins
        ]
        if radiation:
            print_peaks(radiation)
        terminal.table(
            "Goals" if radiation else "Goals, from a fresh solve",
            ("Goal", "Achieved", "Margin", ""),
            verdicts,
        )
        print(f"Estimated largest error in S: {result.error_estimate:.2g}")
    if not result.met:
        missed = "; ".join(margin.goal for margin in result.margins if not margin.met)
        terminal.complain(
            "not met", f"{missed}. Widen the bounds, vary more, or try more --starts."
        )
        raise Exit(1)
