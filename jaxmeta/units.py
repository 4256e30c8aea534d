"""Multipliers to SI units and radians: `3 * mm`, `10 * GHz`, `45 * deg`."""

import math

Hz = 1.0
kHz = 1e3
MHz = 1e6
GHz = 1e9
THz = 1e12

m = 1.0
cm = 1e-2
mm = 1e-3
um = 1e-6
nm = 1e-9
inch = 25.4e-3
mil = 25.4e-6

rad = 1.0
deg = math.pi / 180

eV = 1.0  # A chemical potential is given in electronvolts.
ps = 1e-12
fs = 1e-15

pF = 1e-12
fF = 1e-15
nH = 1e-9
