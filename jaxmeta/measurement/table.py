"""A fit by frequency, as the table that a material reads."""

from typing import Any

import numpy as np

from jaxmeta.measurement.extraction import Extraction
from jaxmeta.structure.parameters import find, with_values
from jaxmeta.structure.stack import Medium, Stack


def material_table(result: Extraction, stack: Stack) -> tuple[list[str], list[list[float]]]:
    """The sample's whole ε and μ, known numbers and all, and then each unknown's uncertainty."""
    assert result.by_frequency
    frequency, values, sigmas = result.by_frequency
    place = find(stack, next(iter(values))).places[0]
    sample: Any = with_values(stack, values).items[place]
    columns, short = {"frequency [GHz]": frequency / 1e9}, {}
    if isinstance(sample, Medium):
        eps, mu = sample.permittivity(frequency), sample.permeability(frequency) + 0j
        columns |= {"eps_r": eps.real, "tan_delta": 0 - eps.imag / eps.real}
        if np.any(mu != 1):
            columns |= {"mu_r": mu.real, "tan_delta_m": 0 - mu.imag / mu.real}
        found = {name: find(stack, name) for name in values}
        short = {n: p.field for n, p in found.items() if place in p.places and p.field in columns}
    for name, own in values.items():
        unit = f" [{result.units[name]}]" * bool(result.units[name])
        columns |= {} if name in short else {name + unit: own}
        columns[f"u({short.get(name, name)}){unit}"] = sigmas[name]
    return list(columns), np.column_stack(np.broadcast_arrays(*columns.values())).tolist()
