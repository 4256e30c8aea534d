"""S-parameters from a file, for fitting and for extraction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import located, warn
from jaxmeta.files.exports import read_runs
from jaxmeta.files.notes import report
from jaxmeta.files.runs import Run, chosen_run, two_port
from jaxmeta.files.text import FilePath
from jaxmeta.files.touchstone import is_touchstone
from jaxmeta.solver.evaluation.derived import checked_offsets, port_delays
from jaxmeta.structure.stack import Stack

UNMEASURED = 1.1e-9  # Zero, or the -200 dB that stands for it.


@dataclass(frozen=True, eq=False)
class SParameters:
    """Front and back in one polarization, by rising frequency."""

    frequency: np.ndarray
    s: np.ndarray
    """`(..., frequency, 2, 2)`, indexed `[out, in]`, with NaN for entries that are not known."""
    has_phase: bool = True
    """False if any entry is known by its magnitude alone. Only magnitudes are then used."""
    sigma: np.ndarray | None = None
    """Like `s`: the standard uncertainty of each real and imaginary part, where the file states it."""

    def at_faces(self, stack: Stack, offsets: Any, theta: float = 0.0) -> "SParameters":
        """From reference planes that lie `offsets` (front, back) outside the stack."""
        offsets = checked_offsets(offsets)
        if not self.has_phase or not offsets.any():
            return self
        advance = port_delays(stack, self.frequency, theta, -offsets)
        return replace(self, s=self.s * advance[:, :, None] * advance[:, None, :])


def read_sparameters(
    path: FilePath,
    *,
    polarization: str = "te",
    columns: str | Sequence[str] | None = None,
    time_convention: str = "engineering",
    renormalize_to: Any = None,
    variation: int | str | Mapping[str, Any] | None = None,
) -> SParameters:
    """The `SParameters` of a Touchstone file, a CITIfile, or a CSV or text export.

    Floquet exports say `R 50` while their data is normalized to the wave impedance, so the values
    are taken as they stand.

    Args:
        columns: Headings for a text file that lacks them, as in "GHz, re(S21), im(S21)".
        time_convention: "engineering" for exp(+jωt), or "physics" for exp(-iωt).
        renormalize_to: The wave impedance in ohms, if a Touchstone file truly is normalized to the
            impedance that it states.
        variation: One run of a parameter sweep: its index from 0, or values such as `{"arm": "9mm"}`.
    """
    with located(str(path)):
        return from_run(
            chosen_run(read_runs(path, columns, renormalize_to), variation),
            path,
            polarization,
            time_convention,
        )


def from_run(
    run: Run, path: FilePath, polarization: str, time_convention: str, keeps_both: bool = False
) -> SParameters:
    """`keeps_both` says that the caller reads the other polarization too, so none is left out."""
    convention = _checks.choice("time_convention", time_convention, ("engineering", "physics"))
    port = _checks.polarization_index(polarization)
    s, has_phase, crossed = two_port(run, port)
    if crossed > 0.05 and is_touchstone(path) and not keeps_both:
        warn(
            f"{Path(path).name} has cross-polarization of {crossed:.2f}, which is left out. See how its "
            "ports are taken with jaxmeta inspect."
        )
    report(path, run.notes)
    order = np.argsort(run.frequency, kind="stable")
    sigma = None
    if run.sigmas:
        stated = {entry: run.sigmas.get(entry, np.nan * run.frequency) for entry in run.entries}
        sigma = two_port(run._replace(entries=stated), port)[0].real[order]
    s = s.conj() if convention == "physics" else s
    return SParameters(run.frequency[order], s[order], has_phase, sigma)


def without_unmeasured(s: np.ndarray, name: str) -> np.ndarray:
    """NaN for the entries that an analyser fills with zeros, because it did not measure them."""
    flat = np.abs(s).reshape(-1, 2, 2)
    is_zero = np.isfinite(flat).any(axis=0) & ~(flat > UNMEASURED).any(axis=0)
    names = [f"S{out + 1}{into + 1}" for out, into in np.argwhere(is_zero)]
    # Behind a ground plane both transmissions truly are zero, and tell nothing either.
    if names and names != ["S12", "S21"]:
        warn(f"In {name}, {' and '.join(names)} are only zeros, and are left out as not measured.")
    return np.where(is_zero, np.nan, s)
