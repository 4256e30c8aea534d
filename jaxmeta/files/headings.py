"""What a column's heading says, in the spellings of HFSS, CST, COMSOL and network analysers.

A heading that names an S-parameter is understood whole or refused, since a guess would be a wrong number.
"""

import re
from typing import NamedTuple

from jaxmeta._errors import InputError
from jaxmeta.files.ports import Port, read_port

Entry = tuple[Port, Port]  # Going out, and coming in.
REMEDY = 'Name the columns, as in "GHz, re(S21), im(S21)".'

_PARTS = {
    "db": r"db|db20|logmag|logm|mlog|log",
    "db10": r"db10",
    "re": r"re|real",
    "im": r"im|imag|imaginary",
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?|°",
    "angle": r"c?ang|angle|arg|ph|phase|phas",
    "mag": r"mag|mg|magnitude|amplitude|abs|lin|linear|linmag|linm|mlin",
}
_UNITS = ("db", "rad", "deg")
_HARMLESS_CALLS = "unwrap|unwrapped|part|parameters?|trace|trc|tr|data|s"
_ANOTHER_QUANTITY = (
    r"delay|gdel|group|v?swr|loss|power|squared?|normali[sz]ed|conj\w*|neg\w*|minus|inverse|error|diff\w*"
    r"|delta|std|ratio|percent|mdeg|mrad|ohms?|[mnp]?s(?=\]|\))|active\w*|deriv\w*"
)
_MODE = r"(?:\s*:\s*\d+|\(\d+\))?"
_ENTRIES = (
    re.compile(rf"(?<![a-z])st?_?\s*[(\[]\s*([\w.]+{_MODE})\s*,\s*([\w.]+{_MODE})\s*[)\]]"),
    re.compile(
        rf"(?<![a-rt-z])s_?[(\[]?((?:\d|zmax|zmin){_MODE})\s*[,_]?\s*((?:\d|zmax|zmin){_MODE})(?!\d)"
    ),
)
_ASSIGNMENT = re.compile(r"""([$\w.]+)\s*=\s*('[^']*'|"[^"]*"|[^;,(){}\s]+)""")


class Heading(NamedTuple):
    entry: Entry | None
    part: str | None  # A key of _PARTS, or "power".
    sign: int
    parameters: dict[str, str]  # The run that the column belongs to.


def read_heading(text: str) -> Heading:
    """A heading that names no S-parameter and is no bare part, such as "Phi [deg]", has neither."""
    # HFSS appends a trace's parameter values after a dash, and CST puts them in brackets.
    tail = re.search(r"\s-\s+[$\w.]+\s*=.*$|\s\([$\w.]+\s*=[^()]*\)", text)
    name = (text.replace(tail[0], " ") if tail else text).lower().strip()[:400]
    name, parameters = re.sub(r"\s-\s+setup.*", "", name), assignments(tail[0]) if tail else {}
    entries = [found for pattern in _ENTRIES for found in pattern.finditer(name)]
    if not entries:
        words = re.findall(r"[a-z]+\d*|°", name)
        if not (words and _part_of(words[0])):
            return Heading(None, None, 1, parameters)
        return Heading(None, *_understood(name, text), parameters)
    first = entries[0]
    # CST numbers its runs, and COMSOL gives the unit 1, in brackets.
    rest = name[: first.start()] + "§" + re.sub(r"\s\(\d+\)", "", name[first.end() :])
    return Heading((read_port(first[1]), read_port(first[2])), *_understood(rest, text), parameters)


def entry_in(text: str) -> Entry | None:
    found = _ENTRIES[1].search(text.lower())
    return found and (read_port(found[1]), read_port(found[2]))


def assignments(text: str) -> dict[str, str]:
    return {name: value.strip("'\"") for name, value in _ASSIGNMENT.findall(text[:10_000])}


def _understood(rest: str, text: str) -> tuple[str | None, int]:
    refusal = InputError(
        f"the heading {text!r:.120} is not wholly understood, and is not guessed. {REMEDY}"
    )
    rest, negated = re.subn(r"^-\s*(?=[a-z|\d])", "", rest)
    rest, squared = re.subn(r"(?<=[)|])\s*(\^|\*\*)?\s*2(?![\d.])", "", rest)
    logarithm = re.match(r"([12])0\s*\*?\s*(log10|log|lg)", rest)
    rest = rest[logarithm.end() :] if logarithm else rest
    # "/" parts a name from its unit, and a dash between spaces parts one word from the next.
    if re.search(
        r"[-+*^%]|(?<![a-z\d])\d|§.*§",
        re.sub(r"(?<=[a-z])-(?=[a-z§])|\s-\s(?=[a-z§]|$)|\[(1|-)\]", " ", rest),
    ):
        raise refusal
    calls = re.findall(r"([a-z]+\d*)\((?=[^()]*(?:§|\([^()]*§))", rest)
    if (
        re.search(rf"(?<![a-z])({_ANOTHER_QUANTITY})(?![a-z])", rest)
        or any(pattern.search(rest) for pattern in _ENTRIES)
        or any(not _part_of(call) and not re.fullmatch(_HARMLESS_CALLS, call) for call in calls)
    ):
        raise refusal

    found = [part for word in re.findall(r"[a-z]+\d*|°", rest) if (part := _part_of(word))]
    found += ["mag"] * (rest.count("|") == 2)
    kinds = {
        "phase" if p in ("rad", "deg", "angle") else "size" if p in ("db", "db10", "mag") else p
        for p in found
    }
    # A unit that follows the name is the one that the numbers are in.
    part = (
        "db10"
        if "db10" in found
        else next((p for p in reversed(found) if p in _UNITS), found[0] if found else None)
    )
    if (
        len(kinds) > 1
        or ((squared or logarithm) and part not in ("mag", "db" if logarithm else "mag"))
        or squared > 1
    ):
        raise refusal
    if logarithm:
        part = {20: "db", 10: "db10"}.get(10 * int(logarithm[1]) * (1 + squared))
    elif squared:
        part = "power"
    if (negated and part in ("mag", "power", None)) or (logarithm and part is None):
        raise refusal
    return part, -1 if negated else 1


def _part_of(word: str) -> str | None:
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, word)), None)
