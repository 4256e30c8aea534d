"""A differentiable full-wave solver for metasurfaces in layered dielectrics.

Importing the package turns on JAX's 64-bit mode. The public names are listed in `__init__.pyi`,
and each is imported when it is first used.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
