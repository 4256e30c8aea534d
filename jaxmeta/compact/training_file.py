"""Training files: a list of exported simulations, each with the stack that it was simulated in."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.files import runs
from jaxmeta.files.exports import read_runs
from jaxmeta.files.sections import Section, as_list, kind_of, read_toml, require_version
from jaxmeta.files.text import FilePath, beside
from jaxmeta.solver.evaluation.derived import at_planes, checked_offsets
from jaxmeta.solver.results.sparameters import UNMEASURED, from_run
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.parameters import si_unit
from jaxmeta.structure.reading import ITEM_TYPES, read_lattice, read_plain_item
from jaxmeta.structure.stack import FREE_SPACE, HalfSpace, Item, Stack

FORMAT_VERSION = 1
# Each may be given once for all, or for one simulation.
_OPTIONS = [
    "reference_offset",
    "time_convention",
    "columns",
    "renormalize_to",
    "unit",
    "theta",
    "phi",
]


def lists_simulations(path: FilePath) -> bool:
    with located(str(path)):
        return any(key.startswith("sim") for key in read_toml(path))


def read_training(path: FilePath, polarization: str | None) -> tuple[list[tuple], Lattice, str]:
    """The arguments of each `Simulation`, the lattice and the polarization."""
    with located(str(path)):
        top = Section(
            read_toml(path), ["lattice", "simulation", "polarization", "version", *_OPTIONS]
        )
        require_version(top.raw.get("version", 1), FORMAT_VERSION)
        lattice = top.get("lattice", read_lattice)
        polarization = polarization or kind_of(
            {"polarization": "te"} | top.raw, "polarization", ("te", "tm", "both")
        )
        shared = {key: top.raw[key] for key in _OPTIONS if key in top}
        port = "te" if polarization == "both" else polarization
        listed = top.each("simulation", lambda raw: list(_simulations(raw, shared, port, path)))
        return [one for own in listed for one in own], lattice, polarization


def _simulations(
    raw: Any, shared: dict[str, Any], polarization: str, owner: FilePath
) -> Iterator[tuple]:
    known = ["file", "stack", "polarization", "variation", "parameters", *_OPTIONS]
    section = Section(shared | Section(raw, known).raw, known)
    name = section.text("file")
    if "polarization" in section:
        polarization = kind_of(section.raw, "polarization", _checks.POLARIZATIONS)
    theta, phi = section.number("theta", "rad", 0.0), section.number("phi", "rad", 0.0)
    convention = section.text("time_convention", "engineering")
    path = beside(owner, name)
    columns = section.get(
        "columns", lambda names: [*map(str, names)] if isinstance(names, list) else str(names), None
    )
    with located(str(path)):
        found = read_runs(path, columns, section.number("renormalize_to", "ohm", None))
        chosen = _chosen(found, section.raw.get("variation"), section.raw.get("parameters"))
    for run, label in zip(chosen, runs.run_labels(chosen), strict=True):
        with located(str(path)):
            data = from_run(run, path, polarization, convention, keeps_both=True)
            whole = runs.four_port(run, _checks.polarization_index(polarization))
        if not data.has_phase:
            raise InputError(
                f"{name} has magnitudes without phase, which a fit needs. Export both."
            )
        front, back = _sides(_tables_of(section, run), owner)
        outer = [] if front and isinstance(front[0], HalfSpace) else [FREE_SPACE]
        stack, offsets = (
            Stack([*outer, *front, *back]),
            section.numbers("reference_offset", "m", [0.0]),
        )
        whole = whole[np.argsort(run.frequency, kind="stable")]
        whole = whole.conj() if convention.strip().lower() == "physics" else whole
        whole = at_planes(whole, stack, data.frequency, theta, -checked_offsets(offsets))
        # What an analyser did not measure it fills with zeros. Only cross-polarization may truly be zero.
        s = data.at_faces(stack, offsets, theta).s
        if np.isfinite(whole).sum() == np.isfinite(s).sum():
            port = _checks.polarization_index(polarization)
            whole[:, port::2, port::2] = np.where(np.abs(s).max(axis=0) > UNMEASURED, s, np.nan)
        title = f"{name} ({label})" if len(chosen) > 1 else name
        yield front, back, data.frequency, s, title, theta, phi, whole


def _chosen(found: list[runs.Run], variation: Any, parameters: Any) -> list[runs.Run]:
    """One run, or with `parameters` every run that the variation leaves."""
    if parameters is None or not isinstance(variation or {}, dict):
        return [runs.chosen_run(found, variation)]
    if not isinstance(parameters, dict):
        raise InputError('parameters must be a table, as in { h = "substrate.thickness" }.')
    chosen = runs.matching_runs(found, variation or {}) or [runs.chosen_run(found, variation)]
    mapped = {runs.parameter_name(found, name) for name in parameters}
    if loose := [name for name in runs.varied_parameters(chosen) if name not in mapped]:
        raise InputError(
            f"its runs also differ in {loose[0]}. Map it under parameters, or fix it with variation."
        )
    return chosen


def _tables_of(section: Section, run: runs.Run) -> Section:
    """The stack's tables, with the run's parameter values in the numbers that they are mapped to."""
    tables = copy.deepcopy(as_list(section.raw.get("stack", [])))
    for parameter, targets in section.raw.get("parameters", {}).items():
        value = run.parameters.get(runs.parameter_name([run], parameter), "")
        for target in ",".join(map(str, as_list(targets))).split(","):
            owner, _, field = target.strip().rpartition(".")
            named = [
                t
                for t in tables
                if isinstance(t, dict) and str(t.get("name", "")).casefold() == owner.casefold()
            ]
            if not owner or not named:
                raise InputError(
                    f"parameters: no item of the stack is named {owner!r}. Write NAME.NUMBER."
                )
            bare = si_unit(field) == "m" and value[-1:].isdigit()
            if bare and "unit" not in section:
                raise InputError(
                    f'the file gives {parameter} no unit. State it, as in unit = "mm".'
                )
            for table in named:
                table[field.lower()] = f"{value} {section.text('unit')}" if bare else value
    return Section({"stack": tables}, ["stack"])


def _sides(section: Section, owner: FilePath) -> tuple[list[Item], list[Item]]:
    def item(raw: Any) -> Any:
        if kind_of(raw, "type", ITEM_TYPES) != "sheet":
            return read_plain_item(raw, owner)
        Section(raw, ["type", "name"])
        return None

    items = section.each("stack", item)
    places = [place for place, found in enumerate(items) if found is None]
    if len(places) != 1:
        raise InputError('its stack needs exactly one { type = "sheet" }, to mark the pattern.')
    return items[: places[0]], items[places[0] + 1 :]
