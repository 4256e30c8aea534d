"""What a column's heading says, in the spellings of HFSS, CST, COMSOL and network analysers.

Every word of a heading is accounted for. One that is known to change a value, or that stands where a
function or a unit would, makes the heading `NotUnderstood`. Any other unknown word is reported.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxmeta._errors import InputError
from jaxmeta.files.notes import Note
from jaxmeta.files.ports import MODES, Port, read_port
from jaxmeta.files.quantities import unit_factor

Entry = tuple[Port, Port]  # Going out, and coming in.

REMEDY = 'Name the columns, as in "GHz, re(S21), im(S21)", or for a pulse "time [ps], field".'
_PARTS = {
    "db": r"db|db20|logmag|logm|mlog|log|decibels?",
    "db10": r"db10",
    "re": r"re|real",
    "im": r"im|imag|imaginary",
    "rad": r"rad|radians?",
    "deg": r"deg|degs|degrees?|°",
    "angle": r"c?ang|angle|arg|argument|ph|pha|phs|phase|phas",
    "mag": r"mag|mg|magn|magnitude|amp|ampl|amplitude|abs|mod|modulus|lin|linear|linmag|linm|mlin",
}
_UNITS = ("db", "rad", "deg")
_FILLER = (
    r"unwrap|unwrapped|wrapped|part|param|parameters?|(trace|trc|tr|ch|channel)\d*|data|s|of|in|the"
    r"|values?|formatted|coef\w*|complex|emw|ewfd|u|pol|polari[sz]ation|mode|axis|sweep|units?"
)
# These tell one curve from another.
_LABELS = r"mem\w*|meas\w*|sim\w*|sample|dut|raw|live|hfss|cst|comsol|vna|corrected|cal|calibrated"
_CHANGES_A_VALUE = (
    r"delay|gdel|group|v?swr|loss|atten\w*|power|squared?|sqrt|root|normali[sz]ed|norm|conj\w*|neg\w*"
    r"|minus|inver\w*|error|err|diff\w*|delta|std\w*|sigma|ratio|percent|pct|m(deg|rad|u)|ohms?|db[a-z]+"
    r"|np|nepers?|grads?|cycles?|turns?|active\w*|deriv\w*|cross\w*|x-?pol|scaled|offset|shift\w*"
    r"|angular|omega|ω|cutoff|log\d*|ln|milli|micro|kilo|limit|min|max|uncert\w*"
)
_MODE = r"(?:\s*:\s*\d+|\(\d+\))?"
_ENTRIES = (
    re.compile(rf"(?<![a-z])st?_?\s*[(\[]\s*([\w.]+{_MODE})\s*,\s*([\w.]+{_MODE})\s*[)\]]"),
    re.compile(
        rf"(?<![a-rt-z])s_?[(\[]?((?:\d|zmax|zmin){_MODE})\s*[,_]?\s*((?:\d|zmax|zmin){_MODE})(?!\d)"
    ),
)
_ANY_PART = "|".join(_PARTS.values())
# What people write in place of an entry, and how we would.
_ALIASES = {
    r"(?<![a-z])transmittance": "|s21|^2",
    r"(?<![a-z])reflectance": "|s11|^2",
    r"(?<![a-z])(transmission|insertion[ _]loss)(?![a-z])": "s21",
    r"(?<![a-z])(reflection|return[ _]loss)(?![a-z])": "s11",
    rf"(?<![a-z])({_ANY_PART})[ _]?([1-4]),?([1-4])(?!\d)": r"\1 s\2\3",
}
_ASSIGNMENT = re.compile(r"""([$\w.]+)\s*=\s*('[^']*'|"[^"]*"|[^;,(){}\s]+)""")
_WORD = r"[^\W\d_]+\d*|°"
POWER_OF_TEN = re.compile(
    r"[x×*·]?\s*(?<![\d.])(?:10\s*(?:\^|\*\*)\s*[({]?([+-]?\d{1,2})[)}]?|1(?:\.0)?e([+-]?\d{1,2}))"
    r"|(?:(?<![a-z])x|[×*·])\s*1(0{1,12})(?![\d.])"
)


class NotUnderstood(InputError):
    def __init__(self, heading: str) -> None:
        super().__init__(
            f"the heading {heading!r:.120} is not wholly understood, and is not guessed"
        )


class Heading(NamedTuple):
    entry: Entry | None = None
    part: str | None = None  # A key of _PARTS, or "power".
    sign: int = 1  # 0 for a loss, which people write with either.
    parameters: dict[str, str] = {}  # The run that the column belongs to.
    label: str = ""
    trace: int | None = None  # Its number on an analyser, as in LOGMAG2.
    is_uncertainty: bool = False
    notes: tuple[Note, ...] = ()


class Abscissa(NamedTuple):
    si: str  # "Hz", "m" for a wavelength in vacuum, or "s".
    factor: float | None  # If the heading gives a unit.
    notes: tuple[Note, ...]


def words_in(text: str) -> list[str]:
    return re.findall(_WORD, text)


def exponent_of(scale: re.Match[str]) -> int:
    return int(scale[1] or scale[2] or len(scale[3]))


def spare_words(words: Iterable[str], heading: str, has_unit: bool) -> tuple[str, tuple[Note, ...]]:
    """The label that words of no known meaning make up, with a note of any that are strange."""
    spare = [word for word in words if not re.fullmatch(_FILLER, word)]
    strange = [word for word in spare if not re.fullmatch(_LABELS, word)]
    for word in strange:
        as_unit = rf"[(\[/]\s*{re.escape(word)}\s*([)\]/]|$)"
        if re.fullmatch(_CHANGES_A_VALUE, word) or (
            word.isalpha() and not has_unit and re.search(as_unit, heading.lower())
        ):
            raise NotUnderstood(heading)
    note = f"{' '.join(strange)!r:.60} in the heading {heading!r:.80} is taken to be a mere name"
    return " ".join(spare), (Note(note),) * bool(strange)


def read_abscissa(text: str) -> Abscissa | None:
    """None unless the heading names a frequency, a wavelength or a time."""
    name = text.lower().split(" - ")[0][:400]
    scale = POWER_OF_TEN.search(name)
    bare = POWER_OF_TEN.sub(" ", name)
    words = [re.sub(r"\d+$", "", word) for word in words_in(bare)]
    kinds = (
        ("Hz", r"fr[eé]q\w*|stimulus|f|x", r"[kmgt]?hz"),
        ("m", r"wave|length|wavelength|lambda|λ|wl|vacuum", r"[mcnuμ]?m|microns?"),
        ("s", r"time(axis|delay)?|delay|t|abs|axis", r"[fpnuμ]?s|(femto|pico|nano)?sec(onds?)?"),
    )
    for si, names, units in kinds:
        named = [word for word in words if re.fullmatch(names, word)]
        stated = [word for word in words if re.fullmatch(units, word)]
        spare = [word for word in words if word not in named + stated]
        is_clear = re.search(
            r"fr[eé]q|stimulus|wave ?length|lambda|λ|^\W*(wl|time(axis|delay)?|f)(?![a-z])", name
        )
        is_bare = stated and not spare and (si == "Hz" or (si == "s" and named))
        if not ((named and is_clear) or is_bare) or entry_in(name):
            continue
        # A scale is clear only as a part of the unit, as in (10^9 Hz).
        is_prefix = not scale or re.match(rf"\s*({units})(?![a-z])", name[scale.end() :])
        if len(set(stated)) > 1 or not is_prefix or re.search(r"[*^+%π]|(?<![\w.])\d", bare):
            raise NotUnderstood(text)
        notes = spare_words(spare, text, bool(stated))[1]
        power = 10.0 ** exponent_of(scale) if scale else 1.0
        return Abscissa(si, unit_factor(stated[0], si) * power if stated else None, notes)
    return None


def read_heading(text: str) -> Heading:
    """A heading that names no S-parameter and is no bare part, such as "Phi [deg]", has neither."""
    # HFSS appends a trace's parameter values after a dash, and CST puts them in brackets.
    tail = re.search(r"\s-\s+[$\w.]+\s*=.*$|\s\([$\w.]+\s*=[^()]*\)", text)
    name = (text.replace(tail[0], " ") if tail else text).lower().strip()[:400]
    name, parameters = re.sub(r"\s-\s+setup.*", "", name), assignments(tail[0]) if tail else {}
    name = re.sub(rf"(?<![a-z])({_ANY_PART})(?=s\d)", r"\1 ", name)
    name = re.sub(r"s\[(\d+)\]\[(\d+)\]", r"s(\1,\2)", name)
    is_loss = bool(re.search(r"(insertion|return)[ _]loss", name))
    for alias, meaning in _ALIASES.items():
        is_named = any(pattern.search(name) for pattern in _ENTRIES)
        # Beside an entry, "transmission" only repeats what that says.
        if not is_named or meaning[0] == "s":
            name = re.sub(alias, " " if is_named else meaning, name, count=1)
    found = next(filter(None, (pattern.search(name) for pattern in _ENTRIES)), None)
    if not found:
        first = re.match(rf"\W*(u\W+)?({_ANY_PART})(?:(\d{{1,2}})|({_ANY_PART}))?(?![a-z\d])", name)
        if not first:
            return Heading(parameters=parameters)
        if first[3]:
            name = name[: first.start(3)] + name[first.end(3) :]
        trace = int(first[3]) if first[3] else None
        return _understood(name, text)._replace(parameters=parameters, trace=trace)
    # CST numbers its runs in brackets, where COMSOL gives the unit 1.
    run = re.search(r"\s\((\d+)\)", name[found.end() :])
    rest = name[: found.start()] + "§" + name[found.end() :].replace(run[0] if run else "§", "")
    entry = read_port(found[1]), read_port(found[2])
    modes = re.findall(r"(?<![a-z])(te|tm|[sp](?=[-_ ]?pol))", rest := rest.replace("-pol", " pol"))
    rest, count = re.subn(r"(?<![a-z])(te|tm|[sp][_ ]?pol\w*)(?![a-z])", " ", rest)
    if count:
        mode = MODES.index({"s": "TE", "p": "TM"}.get(modes[0], modes[0].upper()))
        if count > 1 or any(port.mode not in (None, mode) for port in entry):
            raise NotUnderstood(text)
        entry = Port(entry[0].name, mode, True), Port(entry[1].name, mode, True)
    heading = _understood(rest, text)
    if is_loss and heading.part != "db":
        raise NotUnderstood(text)
    return heading._replace(
        entry=entry,
        sign=0 if is_loss else heading.sign,
        parameters=parameters,
        label=f"{heading.label} {run[1] if run else ''}".strip(),
    )


def entry_in(text: str) -> Entry | None:
    found = _ENTRIES[1].search(text.lower())
    return found and (read_port(found[1]), read_port(found[2]))


def assignments(text: str) -> dict[str, str]:
    return {name: value.strip("'\"") for name, value in _ASSIGNMENT.findall(text[:10_000])}


def _understood(rest: str, text: str) -> Heading:
    """`rest` is the heading with § in place of its entry."""
    rest, uncertain = re.subn(r"(?<![a-z])u\s*(?=\()", " ", rest)
    rest, negated = re.subn(r"^-\s*(?=[a-z|\d])", "", rest)
    rest, squared = re.subn(r"(?<=[)|])\s*(\^|\*\*)?\s*2(?![\d.])", "", rest)
    logarithm = re.match(r"([12])0\s*\*?\s*(log10|log|lg)", rest)
    rest = rest[logarithm.end() :] if logarithm else rest
    # "/" parts a name from its unit, and a dash between spaces parts one word from the next.
    plain = re.sub(r"(?<=[a-z])-(?=[a-z§])|\s-\s(?=[a-z§]|$)|\[(1|-)\]", " ", rest)
    calls = re.findall(r"([a-z]+\d*)\((?=[^()]*(?:§|\([^()]*§))", rest)
    if (
        re.search(r"[-+*^%×√∠‰]|(?<![a-z\d])\d|(?<![a-z])x\d|§.*§", plain)
        or any(pattern.search(rest) for pattern in _ENTRIES)
        or any(not _parts_of(call) and not re.fullmatch(_FILLER, call) for call in calls)
    ):
        raise NotUnderstood(text)
    words = words_in(rest)
    found = [part for word in words for part in _parts_of(word)] + ["mag"] * (rest.count("|") == 2)
    units = [part for part in found if part in _UNITS]
    label, notes = spare_words((word for word in words if not _parts_of(word)), text, bool(units))
    kinds = {
        "phase" if p in ("rad", "deg", "angle") else "size" if p in ("db", "db10", "mag") else p
        for p in found
    }
    # A unit that follows the name is the one that the numbers are in.
    part = "db10" if "db10" in found else units[-1] if units else found[0] if found else None
    if len(kinds) > 1 or squared > 1 or ((squared or logarithm) and part not in ("mag", "db")):
        raise NotUnderstood(text)
    if logarithm:
        part = {20: "db", 10: "db10"}.get(10 * int(logarithm[1]) * (1 + squared))
    elif squared:
        # Decibels of the power are those of the amplitude, but dB(...)^2 is neither.
        part = "power" if part == "mag" else None if "db" in calls else "db"
    if (negated and part in ("mag", "power", None)) or ((logarithm or squared) and part is None):
        raise NotUnderstood(text)
    sign = -1 if negated else 1
    return Heading(None, part, sign, label=label, is_uncertainty=bool(uncertain), notes=notes)


def _parts_of(word: str) -> list[str]:
    """Two may be run together, as in MagDB."""
    both = re.fullmatch(f"({_ANY_PART})", word) or re.fullmatch(f"({_ANY_PART})({_ANY_PART})", word)
    return [
        next(part for part, pattern in _PARTS.items() if re.fullmatch(pattern, own))
        for own in (both.groups() if both else ())
    ]
