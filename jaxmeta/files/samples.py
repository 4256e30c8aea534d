"""Sampled currents and material tables, from CSV or text with named columns."""

import re
from typing import Any

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.columns import Block, read_table
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.text import FilePath


def read_current(path: FilePath, unit: float | None) -> tuple[np.ndarray, ...]:
    """x and y in metres, then Jx and Jy, which may each have a real and an imaginary column."""
    with located(str(path)):
        table = read_table(path)
        if not table.headings and table.values.shape[1] == 4:
            table = table._replace(headings=["x", "y", "Jx", "Jy"])
        positions = [_scaled(table, axis, rf"^{axis}(\b|_)", "m", unit) for axis in "xy"]
        currents: list[Any] = []
        for axis in "xy":
            parts = _matching(table, rf"j_?{axis}")
            imaginary = [i for i in parts if re.search("im", table.headings[i], re.IGNORECASE)]
            polar = any(
                re.search("mag|abs|ang|phase", table.headings[i], re.IGNORECASE) for i in parts
            )
            if polar or len(parts) - len(imaginary) != 1:
                raise InputError(f"give one column J{axis}, or two: re(J{axis}) and im(J{axis}).")
            currents.append(sum(table.values[:, i] * (1j if i in imaginary else 1) for i in parts))
        return (*positions, *currents)


def read_material(path: FilePath) -> dict[str, Any]:
    """The arguments of a `MaterialTable`."""
    table = read_table(path)
    frequency = _scaled(table, "frequency", r"freq|^f\b|hz", "Hz", None)
    eps_r, loss = (
        _matching(table, r"eps|ε|^er\b|^dk\b|permittivity"),
        _matching(table, r"tan|^df\b"),
    )
    if len(eps_r) != 1 or len(loss) + 2 != len(table.headings) or len(loss) > 1:
        raise InputError('name the columns "frequency [GHz]", "eps_r" and "tan_delta".')
    tan_delta: Any = table.values[:, loss[0]] if loss else 0.0
    return {"frequency": frequency, "eps_r": table.values[:, eps_r[0]], "tan_delta": tan_delta}


def _matching(table: Block, pattern: str) -> list[int]:
    return [i for i, name in enumerate(table.headings) if re.search(pattern, name, re.IGNORECASE)]


def _scaled(table: Block, name: str, pattern: str, si: str, unit: float | None) -> np.ndarray:
    example = f'"{name} [{"mm" if si == "m" else "GHz"}]"'
    found = _matching(table, pattern)
    if len(found) != 1:
        raise InputError(f"one column must have a heading like {example}.")
    stated = re.search(r"[\[(/_ ]\s*([^\W\d_]+)\s*[\])]?$", table.headings[found[0]])
    factor = unit_factor(stated[1], si) if stated else unit
    if factor is None:
        raise InputError(f"the column {name} has no unit. Head it like {example}.")
    return table.values[:, found[0]] * factor
