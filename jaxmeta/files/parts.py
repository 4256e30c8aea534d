"""A lumped part's impedance, from its maker's Touchstone file."""

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.text import FilePath
from jaxmeta.files.touchstone import read_network

_ALIKE = 0.1  # How far S may be from that of a lone element.


def read_impedance(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies and ohms, from one port, or two with the part in series or in shunt."""
    with located(str(path)):
        frequency, s, reference, _ = read_network(path)
        frequency, rising = np.unique(frequency, return_index=True)
        s, reference = s[rising], reference[rising]
        if (
            s.shape[1] > 2
            or len(frequency) < 2
            or not 0 < reference.real.min() == reference.real.max()
        ):
            raise InputError(
                "a part's file needs one or two ports, one reference impedance, and two or more "
                "frequencies."
            )
        with np.errstate(all="ignore"):
            impedance = reference[:, 0] * _normalized_impedance(s)
        kept = np.isfinite(impedance)
        if kept.sum() < 2 or (impedance.real < -0.05 * np.abs(impedance) - 0.05)[kept].any():
            raise InputError("the part is open or has gain. Give a passive part's file.")
    return frequency[kept], np.maximum(impedance.real[kept], 0) + 1j * impedance.imag[kept]


def _normalized_impedance(s: np.ndarray) -> np.ndarray:
    s11 = s[:, 0, 0]
    if s.shape[1] == 1:
        return (1 + s11) / (1 - s11)
    s21, s12, s22 = s[:, 1, 0], s[:, 0, 1], s[:, 1, 1]
    series, shunt = (np.median(np.abs(s21 + sign * s11 - 1)) for sign in (1, -1))
    if min(series, shunt) > _ALIKE:
        raise InputError("its two ports are not those of one part in series or in shunt.")
    # The series and shunt terms of the ABCD matrix, which leave out the pads.
    if series <= shunt:
        return ((1 + s11) * (1 + s22) - s12 * s21) / (2 * s21)
    return 2 * s21 / ((1 - s11) * (1 - s22) - s12 * s21)
