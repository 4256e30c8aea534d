"""The second stage: basis functions for the current on each sheet.

Metal carries an electric current J, and an aperture a magnetic current M, with E = z × M. All functions
are real and periodic. At oblique incidence exp(-jκ·r) multiplies them.
"""
