"""A differentiable full-wave solver for metasurfaces in layered dielectrics.

Importing the package turns on JAX's 64-bit mode.
"""

import jax

from jaxmeta import shapes, units
from jaxmeta._errors import AccuracyWarning, InputError
from jaxmeta._materials import MaterialTable, WidebandDebye
from jaxmeta._profile import CurrentProfile
from jaxmeta._response import Response
from jaxmeta._sheet import Sheet
from jaxmeta._solve import estimate_error, solve
from jaxmeta._stack import Ground, HalfSpace, Layer, Stack

jax.config.update("jax_enable_x64", True)
