"""Training files: a list of exported simulations, each with the stack that it was simulated in."""

from typing import Any

from jaxmeta._errors import InputError, located
from jaxmeta.compact.training import Simulation, TrainingSet
from jaxmeta.design.items import ITEM_TYPES, read_item, read_lattice
from jaxmeta.files.sections import Section, kind_of, read_toml, require_version
from jaxmeta.files.text import FilePath, beside
from jaxmeta.solver.sparameters import read_sparameters
from jaxmeta.structure.stack import FREE_SPACE, HalfSpace, Stack

FORMAT_VERSION = 1
# Each may be given once for all, or for one simulation.
_OPTIONS = ["reference_offset", "time_convention", "columns", "renormalize_to"]


def lists_simulations(path: FilePath) -> bool:
    with located(str(path)):
        return any(key.startswith("sim") for key in read_toml(path))


def read_training(path: FilePath, polarization: str | None = None) -> TrainingSet:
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
        return TrainingSet(
            top.each("simulation", lambda raw: _simulation(raw, shared, port, path)),
            lattice,
            polarization,
        )


def _simulation(raw: Any, shared: dict[str, Any], polarization: str, owner: FilePath) -> Simulation:
    known = ["file", "stack", *_OPTIONS]
    section = Section(shared | Section(raw, known).raw, known)

    def item(raw: Any) -> Any:
        if kind_of(raw, "type", ITEM_TYPES) != "sheet":
            return read_item(raw, None, owner)
        Section(raw, ["type", "name"])
        return None

    items = section.each("stack", item)
    places = [place for place, found in enumerate(items) if found is None]
    if len(places) != 1:
        raise InputError('its stack needs exactly one { type = "sheet" }, to mark the pattern.')
    front, back = items[: places[0]], items[places[0] + 1 :]
    outer = [] if front and isinstance(front[0], HalfSpace) else [FREE_SPACE]
    name = section.text("file")
    data = read_sparameters(
        beside(owner, name),
        polarization=polarization,
        columns=section.get(
            "columns",
            lambda names: [*map(str, names)] if isinstance(names, list) else str(names),
            None,
        ),
        time_convention=section.text("time_convention", "engineering"),
        renormalize_to=section.number("renormalize_to", "ohm", None),
    )
    if not data.has_phase:
        raise InputError(f"{name} has magnitudes without phase, which a fit needs. Export both.")
    data = data.at_faces(
        Stack([*outer, *front, *back]), section.numbers("reference_offset", "m", [0.0])
    )
    return Simulation(front, back, data.frequency, data.s, name)
