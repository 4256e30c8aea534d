"""Galerkin's matrix at each point, from the tables."""
