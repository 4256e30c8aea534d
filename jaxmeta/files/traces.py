"""S-parameters from CSV or text, by what the headings of HFSS, CST and analysers say."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.columns import Block, read_blocks
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.text import FilePath

Entry = tuple[int, int, int, int]  # Side and polarization going out, then the same coming in.

_SEVERAL = "Export one set of parameter values to each file."
_PARTS = {
    "db": r"db|logmag|log mag",
    "re": r"re|real",
    "im": r"im|imag|imaginary",
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?|°",
    "angle": r"c?ang|angle|arg|ph|phase",
    "mag": r"mag|mg|magnitude|abs|lin|linear|linmag",
}
_PORT = r"(?:[a-z_ ]*port[_ ]?)?(\d|zmax|zmin)\s*(?:[:(]\s*(\d+)\)?)?"
_ENTRY = re.compile(rf"s_?[(\[]?\s*{_PORT}\s*,?\s*{_PORT}(?!\d)")


def read_traces(
    path: FilePath, polarization: int, columns: Sequence[str] | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Frequency, a (frequency, 2, 2) array with NaN where unknown, and whether phase is known."""
    found: dict[tuple[Entry, str], np.ndarray] = {}
    frequency = None
    for block in _joined(read_blocks(path)):
        headings = list(columns or block.headings)
        if len(headings) != block.values.shape[1]:
            raise InputError(
                f"its {block.values.shape[1]} columns have no headings to say what they hold, or "
                'in what unit. Name them, as in columns "GHz, re(S21), im(S21)".'
            )
        own, parts = _interpret(block._replace(headings=headings))
        if frequency is not None and not np.array_equal(own, frequency):
            raise InputError(f"its curves have different frequencies. {_SEVERAL}")
        frequency = own
        for key, values in parts:
            if key in found:
                raise InputError(
                    f"one S-parameter appears for several parameter values. {_SEVERAL}"
                )
            found[key] = values
    assert frequency is not None
    if len(np.unique(frequency)) < len(frequency):
        raise InputError(f"a frequency repeats, as for several parameter values. {_SEVERAL}")

    entries = _of_polarization({entry for entry, _ in found}, polarization)
    combined = {
        place: _combine({part: v for (e, part), v in found.items() if e == entry})
        for place, entry in entries.items()
    }
    has_phase = any(phase for _, phase in combined.values())
    s = np.full((len(frequency), 2, 2), np.nan, complex)
    for (row, column), (values, phase) in combined.items():
        if phase == has_phase:
            s[:, row, column] = values
    return frequency, s, has_phase


def _joined(blocks: list[Block]) -> list[Block]:
    """A heading that repeats, as on each page of a printout, continues the same table."""
    joined = blocks[:1]
    for block in blocks[1:]:
        if block.headings == joined[-1].headings:
            joined[-1] = joined[-1]._replace(values=np.vstack([joined[-1].values, block.values]))
        else:
            joined.append(block)
    return joined


def _interpret(block: Block) -> tuple[np.ndarray, list[tuple[tuple[Entry, str], np.ndarray]]]:
    mentioned = {
        m for line in block.preamble for m in re.findall(r"\bs[1-4],?[1-4]\b", line.lower())
    }
    entry = _entry(mentioned.pop()) if len(mentioned) == 1 else None
    frequency, parts = None, []
    for heading, values in zip(block.headings, block.values.T, strict=True):
        # HFSS appends each trace's parameter values after a dash.
        name = heading.lower().split(" - ")[0].strip()
        named = _entry(name)
        part = _part(name, bare=named is None)
        if named is None and frequency is None and re.search(r"freq|^f\b|stimulus|hz\b", name):
            unit = re.search(r"[kmgt]?hz", name)
            if unit is None:
                raise InputError(
                    f'the frequency has no unit. Head it "{heading} [GHz]", or name the columns.'
                )
            frequency = values * unit_factor(unit[0], "Hz")
        elif named or part:
            entry = named or entry
            if entry is None or part is None:
                raise InputError(
                    f"the heading {heading!r} does not say both which S-parameter it is and which "
                    'part. Name the columns, as in "GHz, re(S21), im(S21)".'
                )
            parts.append(((entry, part), values))
        elif np.ptp(values) > 0 and len(np.unique(values)) < len(values):
            raise InputError(f"{heading!r} takes several parameter values. {_SEVERAL}")
    if frequency is None or not parts:
        missing = "the frequency" if frequency is None else "an S-parameter"
        raise InputError(
            f'no heading names {missing}. Name the columns, as in "GHz, re(S21), im(S21)".'
        )
    return frequency, parts


def _entry(name: str) -> Entry | None:
    """Ports as (number, mode), with mode 0 where the heading gives none."""
    match = _ENTRY.search(re.sub(r"(?<=\d,\d)\s+\(\d+\)", "", name))
    if match is None:
        return None
    out, out_mode, into, in_mode = (
        int({"zmax": 1, "zmin": 2, None: 0}.get(g, g)) for g in match.groups()
    )  # type: ignore[arg-type]
    return out, out_mode, into, in_mode


def _part(name: str, bare: bool) -> str | None:
    """A `bare` heading names no S-parameter, and must be nothing but a part, unlike "Phi [deg]"."""
    words = re.findall(r"[a-z]+|°", _ENTRY.sub(" ", name))
    parts = [
        part for part, pattern in _PARTS.items() if any(re.fullmatch(pattern, w) for w in words)
    ]
    if bare and not (words and re.fullmatch("|".join(_PARTS.values()), words[0])):
        return None
    return parts[0] if parts else "mag" if name.count("|") == 2 else None


def _of_polarization(entries: set[Entry], polarization: int) -> dict[tuple[int, int], Entry]:
    """Four plain ports are front TE, front TM, back TE and back TM. Modes 1 and 2 are TE and TM."""
    four_port = any(max(out, into) > 2 for out, _, into, _ in entries)
    modes = {mode for entry in entries for mode in entry[1::2]}
    chosen = {}
    for entry in entries:
        out, out_mode, into, in_mode = entry
        if four_port:
            (out, out_mode), (into, in_mode) = (((p + 1) // 2, 2 - p % 2) for p in (out, into))
        wanted = out_mode == in_mode and (
            out_mode == polarization + 1 or (len(modes) == 1 and not four_port)
        )
        if wanted and {out, into} <= {1, 2}:
            chosen[out - 1, into - 1] = entry
    if not chosen:
        raise InputError("it has no co-polarized S-parameter in that polarization. Try the other.")
    return chosen


def _combine(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, bool]:
    if "re" in parts and "im" in parts:
        return parts["re"] + 1j * parts["im"], True
    magnitude = 10 ** (parts["db"] / 20) if "db" in parts else parts.get("mag")
    if magnitude is None:
        raise InputError(
            f"an S-parameter has only its {' and '.join(parts)} part. Export real and imaginary "
            "parts, or magnitude and phase."
        )
    if (magnitude < 0).any():
        raise InputError('a magnitude is negative. If it is in decibels, head it "dB(S21)".')
    if "angle" in parts and np.abs(parts["angle"]).max() <= 2 * np.pi:
        raise InputError('a phase has no unit. Head it "phase [deg]" or "phase [rad]".')
    phase = (
        np.radians(parts[key])
        if (key := "deg" if "deg" in parts else "angle") in parts
        else parts.get("rad")
    )
    return (magnitude + 0j, False) if phase is None else (magnitude * np.exp(1j * phase), True)
