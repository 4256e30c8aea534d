"""What the names of ports say: which side of the surface each is on, and which Floquet mode it is."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxmeta._errors import InputError

MODES = ("TE", "TM")
_ENDS = {"zmax": 0, "front": 0, "zmin": 1, "back": 1}
_SIDE_WORDS = (
    r"top|upper|above|front|source|incident|left|(?<![a-z])(in|input|tx|a)(?![a-z])",
    r"bot|lower|below|back|rear|load|right|(?<![a-z])(out|output|rx|b)(?![a-z])",
)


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


def sides_of(names: Iterable[str], lit: Collection[str] = ()) -> dict[str, int] | None:
    """0 for the front and 1 for the back, or None if that is in doubt. Their order does not matter."""
    distinct = sorted(set(names))
    if len(distinct) > 2:
        return None
    if all(name in _ENDS for name in distinct):
        return {name: _ENDS[name] for name in distinct}
    numbers = [re.findall(r"\d{1,9}", name)[-1:] for name in distinct]
    if len(distinct) == 1:
        return {distinct[0]: int(numbers == [["2"]])}
    if all(numbers) and numbers[0] != numbers[1]:
        is_front = [
            int(numbers[0][0]) < int(numbers[1][0]),
            int(numbers[1][0]) < int(numbers[0][0]),
        ]
    elif len(lit) == 1:
        is_front = [name in lit for name in distinct]
    else:
        fronts, backs = ([bool(re.search(own, name)) for name in distinct] for own in _SIDE_WORDS)
        is_front = [fronts[0] or backs[1], fronts[1] or backs[0]]
    if is_front[0] == is_front[1]:
        return None
    return {name: int(not front) for name, front in zip(distinct, is_front, strict=True)}


def arranged(
    ports: Sequence[Port], lit: Collection[str], polarization: int
) -> list[tuple[int, int]]:
    """Each port's side and mode. Ports 1 to 4 without modes are front TE, front TM, back TE and back TM.

    Ports 3 and 4 alone are two horns on a four-port analyser.
    """
    sides = sides_of((port.name for port in ports), lit)
    numbers = [re.sub(r"\D", "", port.name) for port in ports]
    plain = not any(port.mode for port in ports) and not any(port.is_floquet for port in ports)
    if plain and set("34") != set(numbers) <= set("1234") and set(numbers) & set("34"):
        return [divmod(int(number) - 1, 2) for number in numbers]
    names = sorted({port.name for port in ports})
    if sides is None and len(names) == 2:
        raise InputError(
            f"it is not clear which of the ports {names[0]!r:.40} and {names[1]!r:.40} is the front. "
            'Name the columns, as in "GHz, dB(S11), dB(S21)", with port 1 at the front.'
        )
    if sides is None:
        raise InputError(
            f"it has {len(names)} ports, so it cannot be a metasurface's response, which has one or "
            "two with any number of modes, or four. Export the Floquet ports only."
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
