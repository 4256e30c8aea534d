"""The impedance of real metal: skin effect in a foil, and its roughness."""

import numpy as np

from jaxmeta._constants import MU_0
from jaxmeta.numerics.arrays import Array, library


def foil_impedance(
    frequency: Array, conductivity: Array, thickness: Array, roughness: Array | None
) -> Array:
    """In ohms per square. A foil conducts on both of its faces."""
    xp = library(frequency, conductivity, thickness, roughness)
    inverse_depth = xp.sqrt(np.pi * frequency * MU_0 * conductivity)
    one_face = (1 + 1j) * inverse_depth / conductivity
    through = xp.exp(-(1 + 1j) * inverse_depth * thickness)
    smooth = (1 + through) / (1 - through)
    rough = 0 if roughness is None else roughness_excess(roughness * inverse_depth)
    return one_face / 2 * (smooth + rough)


def roughness_excess(height_in_skin_depths: Array) -> Array:
    """What roughness adds to a surface's impedance, over that of the smooth surface.

    This is the causal form of Hammerstad's factor, by Dmitriev-Zdorov, Simonovich and Kochikov
    (DesignCon 2018). Its loss is Hammerstad's own, (2/π) atan(1.4 Δ²/δ²), and it adds inductance too.
    """
    xp = library(height_in_skin_depths)
    root = np.sqrt(1.4j) * height_in_skin_depths
    return 2 / np.pi * (xp.log(1 + root) - xp.log(1 + root**2) / 2 + xp.arctan(root))
