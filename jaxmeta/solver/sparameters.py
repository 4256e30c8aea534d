"""The one reader of S-parameter files, for fitting and for extraction."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.files.columns import MAX_MEGABYTES
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text
from jaxmeta.files.traces import read_traces
from jaxmeta.layers.lines import wave_admittances
from jaxmeta.solver.network import transverse_index
from jaxmeta.solver.numbers import flat_points
from jaxmeta.structure.constants import WAVENUMBER_PER_HERTZ
from jaxmeta.structure.stack import Stack


@dataclass(frozen=True, eq=False)
class SParameters:
    """Front and back in one polarization, by rising frequency."""

    frequency: np.ndarray
    s: np.ndarray
    """`(..., frequency, 2, 2)`, indexed `[out, in]`, with NaN for entries that are not known."""
    has_phase: bool = True

    def at_faces(self, stack: Stack, offsets: Any, theta: float = 0.0) -> "SParameters":
        """From reference planes that lie `offsets` (front, back) outside the stack."""
        offsets = np.ravel(_checks.real("the reference offset", offsets))
        if len(offsets) not in (1, 2):
            raise InputError("give one reference offset for both faces, or two: front and back.")
        if not self.has_phase or not offsets.any():
            return self
        delay = np.exp(1j * normal_wavenumbers(stack, self.frequency, theta).real * offsets)
        return replace(self, s=self.s * delay[:, :, None] * delay[:, None, :])


def normal_wavenumbers(stack: Stack, frequency: np.ndarray, theta: float) -> np.ndarray:
    """k_z in the (frequency, front or back) outer media."""
    points = flat_points(stack, np.maximum(frequency, 1e-3), theta)[0]
    admittance = wave_admittances(points.media, transverse_index(points)[None] ** 2)[:, 0, 0]
    return (admittance * points.media.permeability[[0, -1]] * frequency * WAVENUMBER_PER_HERTZ).T


def read_sparameters(
    path: FilePath,
    *,
    polarization: str = "te",
    columns: str | Sequence[str] | None = None,
    time_convention: str = "engineering",
    renormalize_to: Any = None,
) -> SParameters:
    """A Touchstone file of 1, 2 or 4 ports, or a CSV or text export.

    Floquet exports say `R 50` while their data is normalized to the wave impedance, so the values
    are taken as they stand.

    Args:
        columns: Headings for a text file that lacks them, as in "GHz, re(S21), im(S21)".
        time_convention: "engineering" for exp(+jωt), or "physics" for exp(-iωt).
        renormalize_to: The wave impedance in ohms, if a Touchstone file truly is normalized to the
            impedance that it states.
    """
    port = _checks.polarization_index(polarization)
    convention = _checks.choice("time_convention", time_convention, ("engineering", "physics"))
    with located(str(path)):
        if re.fullmatch(r"\.(s\d+p|ts)", Path(path).suffix, re.IGNORECASE):
            frequency, s = _touchstone(path, port, renormalize_to)
            has_phase = bool(np.nanmax(np.abs(s.imag)) > 0 or np.nanmin(s.real) < 0)
        elif renormalize_to is not None:
            raise InputError("only a Touchstone file states an impedance to renormalize from.")
        else:
            if isinstance(columns, str):
                columns = re.split(r"[,;](?![^(]*\))", columns)
            frequency, s, has_phase = read_traces(path, port, columns)
        if not np.isfinite(frequency).all() or (frequency < 0).any() or np.isinf(s).any():
            raise InputError("it holds a negative frequency or an infinite value. Export it again.")
    order = np.argsort(frequency, kind="stable")
    return SParameters(
        frequency[order], (s.conj() if convention == "physics" else s)[order], has_phase
    )


def _touchstone(path: FilePath, port: int, wave_impedance: Any) -> tuple[np.ndarray, np.ndarray]:
    import skrf

    text = _plain_touchstone(read_text(path, MAX_MEGABYTES))
    source = io.StringIO(text)
    source.name = Path(path).name.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = skrf.io.Touchstone(source)
            frequency, s = file.get_sparameter_arrays()
    except Exception as error:  # The parser fails in many ways on a damaged file.
        raise InputError(
            f"not a readable Touchstone file ({error!s:.100}). Check that it is complete, and that "
            "its extension gives its number of ports."
        ) from None
    if not len(frequency) or np.isnan(s).any():
        raise InputError("it holds no data, or values that are not numbers. Export it again.")
    if s.shape[1] not in (1, 2, 4):
        raise InputError(
            f"it has {s.shape[1]} ports, so it cannot be a metasurface's response, which has 1, 2 "
            "or 4. Export the fundamental Floquet modes only."
        )
    if len(np.unique(frequency)) < len(frequency) or (
        file.noise is not None and file.noise.shape[1] != 5
    ):
        raise InputError(
            "its frequencies repeat or fall, as when it holds several parameter values. "
            "Export one rising sweep to each file."
        )
    if wave_impedance is not None:
        s = skrf.network.renormalize_s(
            s, file.z0, _checks.positive("renormalize_to", wave_impedance)
        )
    if s.shape[1] == 4:
        if (turned := np.abs(s[:, 1 - port :: 2, port::2]).max()) > 0.05:
            warn(
                f"{Path(path).name} has cross-polarization of {turned:.2f}, which is left out. Its "
                "ports are taken as front TE, front TM, back TE and back TM."
            )
        return frequency, s[:, port::2, port::2]
    return frequency, np.pad(s, [(0, 0), *[(0, 2 - s.shape[1])] * 2], constant_values=np.nan)


def _plain_touchstone(text: str) -> str:
    """With decimal points, and without any title above the option line."""
    lines = [line.strip() for line in text.translate(LOOKALIKES).split("\n")]
    options = next((n for n, line in enumerate(lines) if line.startswith("#")), None)
    if options is None:
        raise InputError(
            'it has no option line to give its unit and format. Add one, like "# GHz S RI R 50".'
        )
    header = [line for line in lines[:options] if line.startswith(("!", "["))]
    if any(re.match(r"[\d.]+\s+[-+\d.]+\s+[-+\d.]", line) for line in lines[:options]):
        raise InputError(
            "it has data above its option line. Put the line that starts with # first."
        )

    def with_points(line: str) -> str:
        data, mark, comment = line.partition("!")
        return (data if "." in data else re.sub(r"(?<=\d),(?=\d)", ".", data)) + mark + comment

    return "\n".join([*header, *map(with_points, lines[options:])]) + "\n"
