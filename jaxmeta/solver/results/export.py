"""Writing S-parameters as Touchstone or CSV."""

import json
from pathlib import Path

import numpy as np

from jaxmeta._errors import InputError, warn
from jaxmeta._version import RELEASE
from jaxmeta.files.exports import TOUCHSTONE_VERSION, power_wave_phases
from jaxmeta.files.output import whole_file, write_csv
from jaxmeta.files.text import FilePath
from jaxmeta.solver.evaluation.response import PORT_NAMES, Response
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.stack import Stack

SUFFIXES = (".s4p", ".s2p", ".ts", ".csv")


def write_response(
    path: FilePath,
    response: Response,
    stack: Stack,
    port: int,
    extras: dict[str, np.ndarray],
    offsets: np.ndarray,
) -> None:
    """`port` is the polarization that a two-port file keeps, and `extras` are more columns for a CSV file."""
    frequency, s = np.asarray(response.frequency), np.asarray(response.s)
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        names = [f"{part}(S{i + 1}{j + 1})" for i, j in np.ndindex(4, 4) for part in ("re", "im")]
        columns = [frequency.ravel() / 1e9, np.array(s.reshape(-1, 16)).view(float)]
        columns += [np.broadcast_to(values, frequency.shape).ravel() for values in extras.values()]
        write_csv(path, ["frequency [GHz]", *names, *extras], np.column_stack(columns).tolist())
        return
    ports = slice(port, None, 2) if suffix == ".s2p" else slice(None)
    if suffix == ".s2p" and (turned := np.abs(s[:, 1 - port :: 2, ports]).max()) > 0.01:
        warn(
            f"A two-port file leaves out cross-polarization, which reaches {turned:.2f}. Use .s4p."
        )
    frequency, rising = np.unique(frequency, return_index=True)
    impedance = np.asarray(response.port_impedance)[rising][:, ports]
    planes = f"{offsets[0]:.9g} m and {offsets[1]:.9g} m outside" if offsets.any() else "on"
    lines = [
        f"! jaxmeta S-parameters, format {TOUCHSTONE_VERSION}",
        f"! Written by {RELEASE}",
        f"! Stack, front to back: {json.dumps(item_names(stack))}",
        "! In order: " + ", ".join(PORT_NAMES[ports]),
        f"! Normalized to power in each port's own wave impedance, {planes} the faces of the stack",
        *(_version_2_lines if suffix == ".ts" else _touchstone_lines)(
            frequency, s[rising][:, ports, ports] * power_wave_phases(impedance), impedance
        ),
    ]
    with whole_file(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="ascii")


def _touchstone_lines(frequency: np.ndarray, s: np.ndarray, impedance: np.ndarray) -> list[str]:
    """Version 1 states one reference impedance. Others follow each point, as HFSS writes them."""
    if np.allclose(impedance, impedance[0, 0].real, rtol=1e-9):
        return [f"# GHz S RI R {impedance[0, 0].real:.12g}", *map(_point, frequency, s)]
    lines = [
        "! R is nominal: data is not renormalized",
        "! S-parameter uses the power definition",
        "# GHz S RI R 50",
    ]
    for hertz, matrix, ohms in zip(frequency, s, impedance, strict=True):
        lines += [_point(hertz, matrix), f"! Port Impedance {_pairs(ohms)}"]
    return lines


def _version_2_lines(frequency: np.ndarray, s: np.ndarray, impedance: np.ndarray) -> list[str]:
    """Version 2 states a reference for each port, which must be real and the same at every point."""
    if not np.allclose(impedance, impedance[0].real, rtol=1e-9):
        raise InputError(
            "a .ts file gives each port one real impedance, and this stack's half-space is lossy, "
            "dispersive or past total reflection. Write a .s4p file, which lists them at each point."
        )
    return [
        "[Version] 2.0",
        f"# GHz S RI R {impedance[0, 0].real:.12g}",
        "[Number of Ports] 4",
        f"[Number of Frequencies] {len(frequency)}",
        "[Reference] " + " ".join(f"{z:.12g}" for z in impedance[0].real),
        "[Network Data]",
        *map(_point, frequency, s),
        "[End]",
    ]


def _point(hertz: float, matrix: np.ndarray) -> str:
    rows = [matrix.T.ravel()] if len(matrix) == 2 else matrix
    return f"{hertz / 1e9:.15g} " + "\n ".join(map(_pairs, rows))


def _pairs(values: np.ndarray) -> str:
    return " ".join(f"{z.real:.12g} {z.imag:.12g}" for z in values)
