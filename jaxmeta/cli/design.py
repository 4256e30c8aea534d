"""`jaxmeta optimize` and `jaxmeta synthesize`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import jaxmeta as jm
from jaxmeta._errors import located
from jaxmeta.cli import options, summary, terminal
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
        terminal.print_json(
            {
                "met": result.met,
                "uncertain": result.uncertain,
                "values": result.values,
                "laminates": result.laminates,
                "goals": summary.margin_entries(result.margins),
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
        if radiation:
            print_peaks(radiation)
        summary.print_margins("Goals" if radiation else "Goals, from a fresh solve", result.margins)
        print(f"Estimated largest error in S: {result.error_estimate:.2g}")
    if not result.met:
        missed = "; ".join(margin.goal for margin in result.margins if not margin.met)
        terminal.complain(
            "not met", f"{missed}. Widen the bounds, vary more, or try more --starts."
        )
        raise Exit(1)


def synthesize(
    path: Annotated[Path, Argument(metavar="SPEC", help="A file with goals and a [build] table.")],
    out: Annotated[Path | None, Option(help="Write the design to a .toml file.")] = None,
    plot: Plot = None,
    seed: int = 0,
    as_json: Json = False,
) -> None:
    """Design a whole stack from its goals. Exits with 1 if only a near miss is found."""
    specification = options.load(path, (out, (".toml",)), (plot, PLOT_SUFFIXES), needs_stack=False)
    with located(str(path)):
        result = jm.synthesize(specification, seed=seed, progress=True)
    if out:
        result.save(out)
    save_plot(plot, lambda plots: plots.optimum(result))
    if as_json:
        names = "met", "uncertain", "description", "thickness", "rozanov_bound", "values"
        terminal.print_json(
            {name: getattr(result, name) for name in names}
            | {"goals": summary.margin_entries(result.margins)}
            | {
                "runners_up": [
                    dict(zip(o._fields[:-1], o, strict=False)) for o in result.runners_up
                ]
            }
        )
    else:
        _print_synthesis(result)
    if not result.met:
        worst = min((m for m in result.margins if not m.met), key=lambda m: m.margin)
        terminal.complain(
            "not met",
            f"this is the nearest design. The goal that binds is {worst.goal}, which it misses by "
            f"{f'{-worst.margin:.3g} {worst.unit}'.strip()}. Ease it, or allow more sheets or thickness.",
        )
        raise Exit(1)


def _print_synthesis(result: "jm.Synthesis") -> None:
    stack = result.design.stack
    rows = [("stack", result.description), ("thickness", show(result.thickness, "m", 4))]
    if result.rozanov_bound:
        rows.append(("Rozanov's bound", show(result.rozanov_bound, "m", 3)))
    rows += [("period", show(sheet.lattice.first, "m")) for sheet in stack.sheets[:1]]
    terminal.table("Design", (), rows)
    summary.print_stack(stack, result.design.frequency.mean())
    summary.print_margins("Goals, from a fresh solve", result.margins)
    others = [
        (
            o.description,
            show(o.thickness, "m", 3),
            f"{o.margin:+.3f}",
            "full wave" if o.is_full_wave else "ideal sheets",
        )
        for o in result.runners_up
    ]
    if others:
        terminal.table("Runners-up", ("Stack", "Thickness", "Margin in S", "From"), others)
