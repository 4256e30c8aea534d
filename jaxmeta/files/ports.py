"""What the names of ports say: which side of the surface each is on, and which Floquet mode it is."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxmeta._errors import InputError

MODES = ("TE", "TM")
_ENDS = {"zmax": 0, "front": 0, "zmin": 1, "back": 1}


class Port(NamedTuple):
    name: str  # Without its mode. Those of the two ends are "0" and "1" once they are known.
    mode: int | None  # From 0, for TE.
    is_floquet: bool = False


def read_port(text: str) -> Port:
    """As in "FloquetPort2:1", "Zmin(2)", 'CST MWS port 1 ("") mode 2', "port1_T1" or "back TM"."""
    text = text.lower().strip()
    found = re.search(
        r"(?:\bmode\s*|[:(]\s*)(\d{1,4})\)?\s*$|[\s:(_](te|tm)(?:\(?0,?0\)?)?\)?\s*$", text
    )
    mode = found and (int(found[1]) - 1 if found[1] else MODES.index(found[2].upper()))
    name = re.sub(
        r'(?<=\d)_t1$|\s*\("[^"]*"\)', "", text[: found.start()] if found else text
    ).strip()
    end = re.search(r"z ?(max|min)|^front$|^back$", text if "zm" in text else name)
    return Port(end[0].replace(" ", "") if end else name, mode, bool(end) or "floquet" in name)


def sides_of(names: Iterable[str]) -> dict[str, int] | None:
    """0 for the front and 1 for the back, or None if there are more than two."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) > 2:
        return None
    if all(name in _ENDS for name in distinct):
        return {name: _ENDS[name] for name in distinct}
    numbers = [re.findall(r"\d+", name)[-1:] for name in distinct]
    if numbers == [["2"]]:
        return {distinct[0]: 1}
    if all(numbers):
        distinct.sort(key=lambda name: int(re.findall(r"\d+", name)[-1][:9]))
    return {name: side for side, name in enumerate(distinct)}


def arranged(ports: Sequence[Port], polarization: int) -> list[tuple[int, int]]:
    """Each port's side and mode. Ports 1 to 4 without modes are front TE, front TM, back TE and back TM."""
    sides = sides_of(port.name for port in ports)
    numbers = [re.sub(r"\D", "", port.name) for port in ports]
    plain = not any(port.mode for port in ports) and not any(port.is_floquet for port in ports)
    if plain and set(numbers) <= set("1234") and set(numbers) & set("34"):
        return [divmod(int(number) - 1, 2) for number in numbers]
    if sides is None:
        raise InputError(
            f"it has {len({port.name for port in ports})} ports, so it cannot be a metasurface's "
            "response, which has one or two with any number of modes, or four. Export the Floquet ports only."
        )
    # One mode that is no Floquet mode, or none at all, is whichever polarization the user says.
    return [(sides[p.name], polarization if plain or p.mode is None else p.mode) for p in ports]


def mode_name(mode: int) -> str:
    return MODES[mode] if 0 <= mode < 2 else f"Floquet mode {mode + 1}"


def missing_polarization(modes: Iterable[int], polarization: int) -> InputError:
    held = ", ".join(map(mode_name, sorted(set(modes))))
    return InputError(
        f"it has no co-polarized S-parameter in {MODES[polarization]}, and holds {held}. Try the other "
        "polarization, or export the first two Floquet modes."
    )
