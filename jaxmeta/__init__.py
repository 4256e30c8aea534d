"""A differentiable full-wave solver for metasurfaces in layered dielectrics.

Importing the package turns on JAX's 64-bit mode. The public names are listed in `__init__.pyi`,
and each is imported when it is first used.
"""

import jax
import lazy_loader

from jaxmeta._version import __version__ as __version__

jax.config.update("jax_enable_x64", True)
# Traced geometry calls back to the host, for which JAX wants its CPU backend. The first stays the default.
if jax.config.jax_platforms and "cpu" not in jax.config.jax_platforms.split(","):
    jax.config.update("jax_platforms", f"{jax.config.jax_platforms},cpu")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
