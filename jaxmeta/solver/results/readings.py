"""Curves that are read off a response, by name: for tables, files and plots alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta.solver.evaluation import derived
from jaxmeta.solver.evaluation.response import Response
from jaxmeta.solver.fields.power import absorbed, power_balance
from jaxmeta.structure.stack import Stack, is_grounded

KINDS = ("circular", "axial_ratio", "absorption", "insertion_phase", "phase")
Readings = dict[str, dict[str, np.ndarray]]  # By the label of their axis, and then by their own.


def readings(
    stack: Stack,
    response: Response,
    theta: Any,
    phi: Any,
    kinds: Sequence[str],
    by_item: bool = False,
) -> Readings:
    """The response must be at the stack's faces for its insertion phase to mean that."""
    s, frequency = np.asarray(response.s), np.asarray(response.frequency)
    ports = [
        (name.upper(), p)
        for p, name in enumerate(_checks.POLARIZATIONS)
        if name not in response.unmodelled
    ]
    channels = [("reflection", 0), ("transmission", 2)][: 2 - is_grounded(stack)]
    curves: Readings = {}
    for kind in (_checks.choice("quantity", kind, KINDS) for kind in kinds):
        if kind == "circular":
            turned = _decibels(derived.circular(s))
            curves["Circular (dB)"] = {
                f"{channel} {derived.HANDS[into]} to {derived.HANDS[out]}": turned[
                    ..., first + out, into
                ]
                for channel, first in channels
                for into, out in np.ndindex(2, 2)
            }
        elif kind == "axial_ratio":
            waves = {
                name: derived.outgoing(s, derived.INCIDENT[name])
                for name in ("slant", "rhcp", "lhcp")
            }
            curves["Axial ratio (dB)"] = {
                f"{channel} of {name if name == 'slant' else name.upper()}": _decibels(
                    np.nan_to_num(
                        derived.axial_ratio(wave[..., first], wave[..., first + 1]), nan=np.inf
                    )
                )
                for channel, first in channels
                for name, wave in waves.items()
            }
        elif kind == "absorption":
            lost = np.asarray(absorbed(s, stack, frequency, theta, phi))
            curves["Absorption"] = {name: lost[..., port] for name, port in ports}
            if by_item:
                parts = power_balance(stack, frequency, theta=theta, phi=phi).absorbed_in
                lossy = {item: np.asarray(v) for item, v in parts.items() if np.max(v) > 1e-9}
                curves["Absorption by item"] = {
                    f"{name} in {item}": v[..., port]
                    for item, v in lossy.items()
                    for name, port in ports
                }
        elif kind == "insertion_phase":
            curves["Insertion phase (deg)"] = {
                name: np.degrees(
                    derived.insertion_phase(s[..., port + 2, port], stack, frequency, theta)
                )
                for name, port in ports
            }
        else:
            curves["Reflection phase (deg)"] = {
                name: np.angle(s[..., port, port], deg=True) for name, port in ports
            }
    return {axis: own for axis, own in curves.items() if own}


def _decibels(values: Any) -> np.ndarray:
    return 20 * np.log10(np.clip(np.abs(values), 1e-12, 1e12))
