"""The bonded dipole's null by FDTD. Arguments: the film's thickness in mm, and cells a mm."""

import sys

import meep as mp
import numpy as np

bond, resolution = float(sys.argv[1]), int(sys.argv[2])
HERTZ = 299_792_458e3  # Meep's unit of frequency, for lengths in mm.
centre, width = 7e9 / HERTZ, 12e9 / HERTZ


def slab(start, stop, material, x=mp.inf, y=mp.inf):
    return mp.Block(
        mp.Vector3(x, y, stop - start), center=mp.Vector3(z=(start + stop) / 2), material=material
    )


def permittivity(point):
    """Averaged over a cell, so that a film thinner than the grid is still felt."""
    edges = np.array([-1e3, -3, 0, bond, 3 + bond, 1e3])
    shares = (
        np.diff(np.clip(edges, point.z - 0.5 / resolution, point.z + 0.5 / resolution)) * resolution
    )
    return float(shares @ [1, 6, 2.9, 6, 1])


step = 1 / resolution
# Whole cells on each side of the centre line. A coarse grid leaves a wire, and no stubs across it.
width_on_grid = 2 * step * int(0.125 * resolution) + 1e-6
layers = [
    slab(z - step / 4, z + step / 4, mp.Medium(epsilon=permittivity(mp.Vector3(z=z))))
    for z in np.arange(-3.5, 3.6, step / 2)
]
simulation = mp.Simulation(
    cell_size=mp.Vector3(10, 10, 20),
    resolution=resolution,
    geometry=[*layers, slab(-step / 8, step / 8, mp.metal, width_on_grid, 9.0)],
    eps_averaging=False,
    boundary_layers=[mp.PML(3, direction=mp.Z)],
    k_point=mp.Vector3(),
    symmetries=[mp.Mirror(mp.X), mp.Mirror(mp.Y, phase=-1)],
    sources=[
        mp.Source(
            mp.GaussianSource(centre, fwidth=width, cutoff=3),
            mp.Ey,
            center=mp.Vector3(z=-6.5),
            size=mp.Vector3(10, 10),
        )
    ],
)
mp.verbosity(0)
band = np.linspace(5e9, 8e9, 601) / HERTZ
probe = simulation.add_dft_fields([mp.Ey], band, center=mp.Vector3(z=6.5), size=mp.Vector3(10, 10))
simulation.run(until_after_sources=400)
field = [
    abs(simulation.get_dft_array(probe, mp.Ey, i)[1:-1, 1:-1].mean()) for i in range(len(band))
]
print("null", band[np.argmin(field)] * HERTZ)
