"""One sweep over frequency in a file of S-parameters, and choosing among several."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, unknown_name
from jaxmeta.files.headings import Entry
from jaxmeta.files.notes import Note, left_out
from jaxmeta.files.ports import Port, arranged, missing_polarization
from jaxmeta.files.quantities import quantity

MAX_RUNS = 10_000
_MOST_LISTED = 6


class Run(NamedTuple):
    parameters: dict[str, str]  # As the file gives them, with any unit.
    frequency: np.ndarray
    entries: dict[Entry, np.ndarray]  # Complex, or real where only the magnitude is known.
    sigmas: dict[Entry, np.ndarray] = {}  # Of each real and imaginary part, or NaN if not stated.
    notes: tuple[Note, ...] = ()


def places_of(run: Run, polarization: int) -> dict[Port, tuple[int, int]]:
    """Each port's side and mode."""
    ports = list(dict.fromkeys(port for entry in run.entries for port in entry))
    lit = {coming.name for _, coming in run.entries}
    return dict(zip(ports, arranged(ports, lit, polarization), strict=True))


def without_repeats(run: Run) -> Run:
    """Where two segments of a sweep meet, an analyser measures one frequency twice in a row."""
    distinct, first, group = np.unique(run.frequency, return_index=True, return_inverse=True)
    repeats = len(group) - len(distinct)
    if not repeats:
        return run
    differ = any((values != values[first][group]).any() for values in run.entries.values())
    if (np.diff(group) == 0).sum() < repeats or (differ and repeats > len(distinct) / 4):
        raise InputError(
            "a frequency repeats, as when it holds several parameter values. Export each run with "
            "its parameter values, or one to a file."
        )
    note = left_out("the second reading of a frequency", "it was measured twice", not differ)
    entries, sigmas = ({e: v[first] for e, v in own.items()} for own in (run.entries, run.sigmas))
    return Run(run.parameters, distinct, entries, sigmas, (*run.notes, note))


def two_port(run: Run, polarization: int) -> tuple[np.ndarray, bool, float]:
    """S with NaN where unknown, whether all phases are known, and the most cross-polarization."""
    places = places_of(run, polarization)
    s, phases, crossed = np.full((len(run.frequency), 2, 2), np.nan, complex), [], 0.0
    for (going, coming), values in run.entries.items():
        (out, out_mode), (into, in_mode) = places[going], places[coming]
        if (out_mode, in_mode) == (1 - polarization, polarization):
            crossed = max(crossed, float(np.abs(values).max()))
        elif out_mode == in_mode == polarization:
            if not np.isnan(s[:, out, into]).all():
                raise InputError(f"S{out + 1}{into + 1} is given twice, under two names. Keep one.")
            s[:, out, into] = values
            phases.append(np.iscomplexobj(values))
    if not phases:
        raise missing_polarization((mode for _, mode in places.values()), polarization)
    return s, all(phases), crossed


def four_port(run: Run, polarization: int) -> np.ndarray:
    """S with NaN where it, or its phase, is unknown. A file of one mode is in this polarization."""
    ports = {
        port: 2 * side + mode
        for port, (side, mode) in places_of(run, polarization).items()
        if mode < 2
    }
    s = np.full((len(run.frequency), 4, 4), np.nan, complex)
    for (going, coming), values in run.entries.items():
        if going in ports and coming in ports and np.iscomplexobj(values):
            s[:, ports[going], ports[coming]] = values
    return s


def chosen_run(runs: Sequence[Run], variation: Any) -> Run:
    """By its index from 0, or by some of its parameters' values."""
    if isinstance(variation, str) and "=" in variation:
        pairs = (part.partition("=") for part in re.split("[,;]", variation))
        variation = {name.strip(): value.strip(" '\"") for name, _, value in pairs}
    if variation is not None and not isinstance(variation, Mapping):
        return runs[_checks.count("variation", quantity(variation, ""), 0, len(runs) - 1)]
    fitting = matching_runs(runs, variation or {})
    live = [run for run in fitting if not run.parameters.get("trace", "").startswith("mem")]
    if len(live) == 1 < len(fitting):
        note = left_out("a memory trace", "the live one is read unless a variation is given")
        return live[0]._replace(notes=(*live[0].notes, note))
    if len(fitting) == 1:
        return fitting[0]
    problem = (
        "holds runs for several parameter values" if fitting else "has no run with those values"
    )
    listed = [f"{index}: {label}" for index, label in enumerate(run_labels(runs)[:_MOST_LISTED])]
    raise InputError(
        f"it {problem}. Choose one with variation, by its index or its values, from "
        f"{'; '.join(listed)}{' and more' * (len(runs) > _MOST_LISTED)}."
    )


def matching_runs(runs: Sequence[Run], wanted: Mapping[str, Any]) -> list[Run]:
    names = {name: parameter_name(runs, name) for name in wanted}
    return [
        r for r in runs if all(_same(r.parameters.get(names[n], ""), v) for n, v in wanted.items())
    ]


def parameter_name(runs: Sequence[Run], name: str) -> str:
    """The file's own spelling, which may differ in case or by HFSS's $."""
    known = list(dict.fromkeys(own for run in runs for own in run.parameters))
    alike = [own for own in known if own.lstrip("$").casefold() == str(name).lstrip("$").casefold()]
    if name not in known and len(alike) != 1:
        raise unknown_name("parameter", str(name), known or ["none: it has one run"])
    return name if name in known else alike[0]


def varied_parameters(runs: Sequence[Run]) -> list[str]:
    names = dict.fromkeys(name for run in runs for name in run.parameters)
    return [name for name in names if len({run.parameters.get(name) for run in runs}) > 1]


def run_labels(runs: Sequence[Run]) -> list[str]:
    varied = varied_parameters(runs) or list(runs[0].parameters)
    return [", ".join(f"{name}={run.parameters.get(name, '?')}" for name in varied) for run in runs]


def _same(stored: str, wanted: Any) -> bool:
    """In SI if both have a unit, and otherwise by the bare number. A Python number may be either."""
    ours, theirs = _readings(stored), _readings(str(wanted))
    if not ours or not theirs:
        return stored.strip().casefold() == str(wanted).strip().casefold()
    if len(ours) == len(theirs) == 2:
        return math.isclose(ours[1], theirs[1], rel_tol=1e-9)
    return any(math.isclose(value, theirs[0], rel_tol=1e-9) for value in ours)


def _readings(text: str) -> list[float]:
    number = re.match(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", text, re.IGNORECASE)
    if not number:
        return []
    for unit in ("m", "rad", "Hz", "F", "H", "ohm") if text[number.end() :].strip() else ():
        try:
            return [float(number[0]), quantity(text, unit)]
        except InputError:
            continue
    return [float(number[0])]
