"""Triangles for an outline on its lattice."""
