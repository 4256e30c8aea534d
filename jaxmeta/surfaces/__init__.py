"""Finite surfaces, in which each cell answers as if it stood among its likes."""
