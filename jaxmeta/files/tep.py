"""TICRA's table of a periodic cell's electrical properties, in the layout of TICRA Tools."""

import numpy as np
from jaxtyping import Complex

from jaxmeta._errors import InputError

_TE_REVERSED = np.array([-1, 1, -1, 1])  # Its TE is along (sin φ, -cos φ).


def check_angles(theta: np.ndarray, phi: np.ndarray) -> None:
    """TICRA's tools look up any direction in the table, so it must hold the normal and every φ."""
    for name, angles in (("theta", theta), ("phi", phi)):
        steps = np.diff(angles)
        is_even = len(steps) and (steps > 0).all() and np.allclose(steps, steps[0])
        if not is_even or abs(angles[0]) > 1e-9:
            raise InputError(
                f"a .tep file needs {name} in even, rising steps from 0. Vary both angles, as in "
                "theta=0deg:60deg:7 and phi=0deg:330deg:12."
            )
    if not np.isclose([phi[-1], phi[-1] + phi[1]], 2 * np.pi).any():
        raise InputError(
            "a .tep file needs phi over a whole turn, as in phi=0deg:330deg:12. Widen its range."
        )


def tep_text(
    frequency: np.ndarray,
    theta: np.ndarray,
    phi: np.ndarray,
    s: Complex[np.ndarray, "frequency phi theta 4 4"],
) -> str:
    """Each line has a side's reflection and then its transmission, column by column."""
    if np.isclose(phi[-1], 2 * np.pi):  # The table closes the turn by itself.
        phi, s = phi[:-1], s[:, :-1]
    spans = (f"{np.degrees(a[0]):.6f} {np.degrees(a[-1]):.6f} {len(a)}" for a in (theta, phi))
    lines = [
        "[Title] Electrical Properties of Periodic Unit Cell",
        "[Version] 1.0.0",
        "[Name] jaxmeta_tep_1",
        "[Class] periodic_unit_cell",
        f"[Frequencies] {len(frequency)}",
        "[ParameterSweeps] 0",
        f"[IncidenceAngles] {' '.join(spans)} [deg]",
    ]
    front, rear = slice(2), slice(2, 4)
    for number, (hertz, own) in enumerate(zip(frequency, s, strict=True), start=1):
        lines += ["", f"[Frequency] {number} {hertz / 1e9:.10g} [GHz]"]
        for matrix in own.reshape(-1, 4, 4) * np.outer(_TE_REVERSED, _TE_REVERSED):
            for name, lit, other in (("SFront", front, rear), ("SRear", rear, front)):
                entries = np.append(matrix[lit, lit].T, matrix[other, lit].T).view(float)
                lines.append(f"[{name}]" + "".join(f"{value:14.8f}" for value in entries))
    return "\n".join(lines) + "\n"
