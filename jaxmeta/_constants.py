"""Constants of free space, in SI units (CODATA 2022)."""

import math

SPEED_OF_LIGHT = 299_792_458.0
MU_0 = 1.25663706127e-6
EPSILON_0 = 1 / (MU_0 * SPEED_OF_LIGHT**2)
ETA_0 = MU_0 * SPEED_OF_LIGHT
WAVENUMBER_PER_HERTZ = 2 * math.pi / SPEED_OF_LIGHT
