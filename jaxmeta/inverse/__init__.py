"""From a response back to a stack: `jaxmeta.optimize` and `jaxmeta.extract`."""
