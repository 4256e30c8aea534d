"""Slow, plain calculations to hold the package against. The solvers here import none of it."""
