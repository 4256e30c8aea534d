"""The one reader of S-parameter files, whatever wrote them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.files.citi import is_citi, read_citi
from jaxmeta.files.columns import MAX_MEGABYTES
from jaxmeta.files.notes import left_out
from jaxmeta.files.ports import Port, read_port, sides_of
from jaxmeta.files.runs import Run, without_repeats
from jaxmeta.files.sections import require_version
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text
from jaxmeta.files.touchstone import Network, is_touchstone, read_network
from jaxmeta.files.traces import read_traces

TOUCHSTONE_VERSION = 2  # Of the files that we write. Version 1 held `Response.s` as it is.


def read_runs(
    path: FilePath, columns: str | Sequence[str] | None = None, renormalize_to: Any = None
) -> list[Run]:
    text = read_text(path, MAX_MEGABYTES)
    if is_touchstone(path, text):
        runs = [_from_network(read_network(path), renormalize_to)]
    elif renormalize_to is not None:
        raise InputError("only a Touchstone file states an impedance to renormalize from.")
    elif is_citi(text):
        runs = read_citi(text.translate(LOOKALIKES))
    else:
        runs = read_traces(
            path, re.split(r"[,;](?![^(]*\))", columns) if isinstance(columns, str) else columns
        )
    for run in runs:
        numbers = run.frequency, *run.entries.values()
        if not all(np.isfinite(values).all() for values in numbers) or run.frequency.min() < 0:
            raise InputError("it holds a negative frequency or an infinite value. Export it again.")
    return [without_repeats(run) for run in runs]


def power_wave_phases(impedance: np.ndarray) -> np.ndarray:
    """What turns the solver's S into Kurokawa's power waves, entry by entry. It is 1 in lossless media."""
    turn = np.exp(-1j * np.angle(impedance))
    return turn[..., None] * turn[..., None, :]


def _from_network(network: Network, wave_impedance: Any) -> Run:
    frequency, s, reference, comments = network
    ours = next(
        filter(None, (re.match(r"jaxmeta S-parameters, format (\d+)", c) for c in comments)), None
    )
    if ours:
        require_version(ours[1], TOUCHSTONE_VERSION)
    if wave_impedance is not None:
        import skrf

        if not (reference.real > 0).all():
            raise InputError(
                "its reference impedance is not above zero, so there is nothing to renormalize from."
            )
        try:
            s = skrf.network.renormalize_s(
                s, reference + 0j, _checks.positive("renormalize_to", wave_impedance)
            )
        except np.linalg.LinAlgError:
            raise InputError(
                "its S-parameters cannot be renormalized. Check that they are passive."
            ) from None
    elif ours and ours[1] != "1":
        s = s / power_wave_phases(reference)
    has_phase = np.abs(s.imag).max() > 0 or s.real.min() < 0
    ports = _ports(comments, s.shape[1])
    kept = [(index, port) for index, port in enumerate(ports) if (port.mode or 0) < 2] or list(
        enumerate(ports)
    )
    entries = {
        (a, b): s[:, i, j] if has_phase else s[:, i, j].real for i, a in kept for j, b in kept
    }
    higher = [left_out("each higher Floquet mode", "two are modelled", True)] * (
        len(kept) < len(ports)
    )
    return Run({}, frequency, entries, notes=tuple(higher))


def _ports(comments: list[str], count: int) -> list[Port]:
    """As the comments name them, where that tells more than their order does."""
    names: dict[int, str] = {}
    for comment in comments:
        if found := re.match(
            r"(?:touchstone\s+)?port\s*\[?\s*(\d{1,4})\s*\]?\s*[=:]\s*(.+)", comment, re.IGNORECASE
        ):
            names.setdefault(int(found[1]), found[2])
        elif found := re.match(r"(?:In order|Ports): (.*)", comment):
            names = {
                n: re.sub(r"^\d+ ", "", name.strip())
                for n, name in enumerate(found[1].split(","), start=1)
            }
    ports = [read_port(names[number]) for number in range(1, count + 1) if number in names]
    named = list(dict.fromkeys(port.name for port in ports))
    sides = sides_of(named)
    if sides is None and len(named) == 2:
        # Names that tell no side leave it to the file's own numbering.
        ports = [port._replace(name=("front", "back")[named.index(port.name)]) for port in ports]
        sides = {"front": 0, "back": 1}
    if len(set(ports)) == count and sides:
        # A file with one port is lit from that port.
        return ports if len(sides) == 2 else [port._replace(name="front") for port in ports]
    if count not in (1, 2, 4):
        raise InputError(
            f"it has {count} ports, so it cannot be a metasurface's response, which has 1, 2 or 4 unless "
            "its comments name the Floquet modes. Export the fundamental modes only."
        )
    return [Port(str(number), None) for number in range(1, count + 1)]
