"""A reduced model carried to other outlines: as a polynomial in a few dimensions, or afresh for many."""
