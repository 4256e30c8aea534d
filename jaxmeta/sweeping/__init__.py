"""Grids and random samples of stacks: `jaxmeta.sweep` and `jaxmeta.tolerance`."""
