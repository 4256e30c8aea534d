"""The bonded dipole's null by RCWA."""

import fmmax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants, optimize

from jaxmeta._constants import ETA_0
from jaxmeta.units import GHz, mm

# RCWA has no thin perfect metal, so this is a conductor, in mm and ohms a square. A better one
# gives the truncated series resonances of its own, which hide the dipole's.
DEPTH, RESISTANCE = 0.02, 0.1


def expansion_to(order):
    """Harmonics in an ellipse along the dipole. In a circle, as many would bridge its end gaps."""
    m, n = np.mgrid[-order : order + 1, -order : order + 1].reshape(2, -1)
    radius = np.hypot(m / (order // 8 + 0.5), n / (order + 0.5))
    inside = np.argsort(radius, kind="stable")[: (radius <= 1).sum()]
    return fmmax.Expansion(basis_coefficients=np.stack([m[inside], n[inside]], axis=-1))


def null(bond, order):
    """The frequency of least transmission from 5 to 8 GHz, for a film's thickness in µm."""
    lattice = fmmax.LatticeVectors(u=10 * fmmax.X, v=10 * fmmax.Y)
    expansion = expansion_to(order)
    centres = (np.arange(400) - 199.5) / 40
    metal = (abs(centres[:, None]) < 0.125) & (abs(centres) < 4.5)
    beside = 2.9 if bond else 6.0

    @jax.jit
    def transmitted(frequency):
        wavelength = constants.c / frequency / mm
        conductor = 1j * ETA_0 / RESISTANCE * wavelength / (2 * np.pi * DEPTH)

        def layer(permittivity, formulation=fmmax.Formulation.FFT):
            return fmmax.eigensolve_isotropic_media(
                wavelength, jnp.zeros(2), lattice, permittivity, expansion, formulation
            )

        air, core, film = (layer(jnp.full((1, 1), eps + 0j)) for eps in (1.0, 6.0, beside))
        sheet = layer(jnp.where(metal, conductor, beside), fmmax.Formulation.POL)
        depths = map(jnp.asarray, (0.0, 3.0, DEPTH, max(bond / 1000 - DEPTH, 0.0), 3.0, 0.0))
        s = fmmax.stack_s_matrix([air, core, sheet, film, core, air], list(depths))
        return abs(s.s11[0, 0]) ** 2

    found = optimize.minimize_scalar(
        lambda f: float(transmitted(f * GHz)), bounds=(5, 8), options={"xatol": 0.01}
    )
    return found.x * GHz if 5.02 < found.x < 7.98 else np.nan
