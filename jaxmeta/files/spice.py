"""SPICE subcircuits, in R, L, C, T and linear controlled sources, which every simulator has."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta._version import RELEASE
from jaxmeta.files.output import whole_file
from jaxmeta.files.text import FilePath

FORMAT_VERSION = 1
REFERENCE = "ref"
_NEGLIGIBLE = 1e-7  # Of a branch's largest gain.


class Line(NamedTuple):
    nodes: tuple[str, str]
    impedance: float
    delay: float


class Branch(NamedTuple):
    """It draws outputs inputsᵀ V / (s - pole) from its nodes, with the conjugate if the pole is complex."""

    nodes: Sequence[str]
    pole: complex
    inputs: np.ndarray
    outputs: np.ndarray  # In siemens a second.


class Subcircuit(NamedTuple):
    name: str
    pins: Sequence[str]
    notes: Sequence[str]
    parts: Sequence[tuple[str, Sequence[Line | Branch]]]  # Each with its title.


def write_subcircuit(path: FilePath, subcircuit: Subcircuit) -> None:
    name = "stack_" + re.sub(r"[^a-z0-9]+", "_", subcircuit.name.lower())[:40].strip("_")
    lines = [f"* jaxmeta subcircuit {FORMAT_VERSION}", f"* Written by {RELEASE}"]
    lines += map(_comment, subcircuit.notes)
    lines.append(f".subckt {name} {' '.join(subcircuit.pins)} {REFERENCE}")
    count = 0
    for title, elements in subcircuit.parts:
        lines.append(_comment(title))
        for element in elements:
            count += 1
            lines += _line(count, element) if isinstance(element, Line) else _branch(count, element)
    with whole_file(path) as temporary:
        temporary.write_text("\n".join([*lines, f".ends {name}", ""]), encoding="ascii")


def _comment(text: str) -> str:
    """One line of ASCII, so that a user's name can never become a statement."""
    escaped = " ".join(text.split()).encode("ascii", "backslashreplace").decode()
    return "* " + re.sub(r"[^ -~]", "?", escaped).rstrip("\\ ")


def _line(number: int, line: Line) -> Iterator[str]:
    ends = " ".join(f"{node} {REFERENCE}" for node in line.nodes)
    yield f"T{number} {ends} Z0={line.impedance:.10g} TD={line.delay:.10g}"


def _branch(number: int, branch: Branch) -> Iterator[str]:
    """A series R, L and C. E and F sources make the ideal transformers that join it to its nodes.

    With z = L i - p* L C v, its equations are dz/dt = p z + e - p* L g, for a voltage e in its loop and
    a current g into its capacitor. So G sources serve where its gains are complex.
    """
    nodes, pole, inputs, outputs = branch
    is_pair, loop = pole.imag != 0, f"b{number}_"
    inductance = 1 / ((1 + is_pair) * np.abs(outputs).max())
    resistance, capacitance = (
        -(1 + is_pair) * pole.real * inductance,
        1 / (inductance * abs(pole) ** 2),
    )
    charging = inputs.imag / pole.imag if is_pair else 0 * inputs.real

    def gains(values: np.ndarray, unit: float = 1.0) -> list[tuple[int, str, str]]:
        kept = np.flatnonzero(np.abs(values) > _NEGLIGIBLE * unit).tolist()
        return [(port, nodes[port], f"{values[port]:.10g}") for port in kept]

    last = REFERENCE
    for port, node, gain in gains(inputs.real + pole.real * charging):
        yield f"E{number}_{port} {loop}{port} {last} {node} {REFERENCE} {gain}"
        last = f"{loop}{port}"
    yield f"V{number} {last} {loop}r 0"
    yield f"R{number} {loop}r {loop}l {resistance:.10g}"
    yield f"L{number} {loop}l {loop + 'c' if is_pair else REFERENCE} {inductance:.10g}"
    for port, node, gain in gains((1 + is_pair) * inductance * outputs.real):
        yield f"F{number}_{port} {node} {REFERENCE} V{number} {gain}"
    if is_pair:
        unit = abs(pole) * capacitance
        yield f"C{number} {loop}c {REFERENCE} {capacitance:.10g}"
        for port, node, gain in gains(charging / inductance, unit):
            yield f"Gi{number}_{port} {REFERENCE} {loop}c {node} {REFERENCE} {gain}"
        for port, node, gain in gains(
            -2 * (outputs * pole.conjugate()).real / abs(pole) ** 2, unit
        ):
            yield f"Go{number}_{port} {node} {REFERENCE} {loop}c {REFERENCE} {gain}"
