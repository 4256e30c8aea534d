"""A stack and its resonances, as tables."""

from typing import Any

import numpy as np

import jaxmeta as jm
from jaxmeta.cli import terminal
from jaxmeta.files.quantities import show


def print_resonances(found: list[tuple[str, "jm.Resonance"]]) -> None:
    if not found:
        print("No resonance inside the band.")
        return
    rows = []
    for name, one in found:
        numbers = f"{one.frequency / 1e9:#.5g} GHz", f"{one.q:.4g}", _level(one.level)
        rows.append((name.upper(), f"{one.channel} {one.kind}", *numbers))
    terminal.table("Resonances", ("Polarization", "Kind", "Frequency", "Loaded Q", "Level"), rows)


def print_stack(stack: "jm.Stack", frequency: float) -> None:
    from jaxmeta.structure.parameters import item_names

    rows = [
        (name, _described(item, frequency))
        for name, item in zip(item_names(stack), stack.items, strict=True)
    ]
    terminal.table("Stack, front to back", (), rows or [("free space", "")])


def _described(item: Any, frequency: float) -> str:
    if isinstance(item, jm.Ground):
        return "ground plane"
    if isinstance(item, jm.Layer | jm.HalfSpace):
        parts = [show(item.thickness, "m") if isinstance(item, jm.Layer) else "half-space"]
        if item.material is None:
            parts += [f"eps_r {item.eps_r:g}", *_optional(item, tan_delta="")]
        else:
            value = item.material.permittivity(frequency)
            parts.append(
                f"eps_r {value.real:.4g}, tan_delta {-value.imag / value.real:.3g} at {show(frequency, 'Hz')}"
            )
        return ", ".join(
            parts + _optional(item, conductivity="S/m") + [f"mu_r {item.mu_r:g}"] * (item.mu_r != 1)
        )
    periods = dict.fromkeys(show(size, "m") for size in (item.lattice.first, item.lattice.second))
    period = f"period {' by '.join(periods)}"
    if not isinstance(item, jm.Sheet):
        return f"compact model, {period}"
    shape = getattr(item._shape._maker, "__name__", "outline") + " aperture" * item.aperture
    sizes = [f"{name} {show(size, 'm')}" for name, size in item._shape._dimensions]
    return ", ".join(
        [shape, *sizes, period, *_optional(item, sheet_resistance="ohm", conductivity="S/m")]
    )


def _optional(item: Any, **units: str) -> list[str]:
    return [
        f"{name} {show(getattr(item, name), unit)}"
        for name, unit in units.items()
        if getattr(item, name)
    ]


def _level(amplitude: float) -> str:
    return (
        f"{round(20 * np.log10(amplitude), 2) + 0:.2f} dB" if amplitude > 1e-5 else "below -100 dB"
    )
