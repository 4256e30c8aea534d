"""Basis functions for the current on a sheet, in units where the longer period is 1.

All are real and periodic. At oblique incidence the incident wave's phase multiplies them.
"""
