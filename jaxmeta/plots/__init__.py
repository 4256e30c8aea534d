"""Figures of results. Each function returns a Matplotlib figure, and opens no window."""

from jaxmeta.plots.bands import bands
from jaxmeta.plots.cell import current, unit_cell
from jaxmeta.plots.circuits import matrix_fit
from jaxmeta.plots.files import file_traces, outline
from jaxmeta.plots.fits import circuit_fit, extraction, ltms_map, optimum
from jaxmeta.plots.spectrum import response, scan
from jaxmeta.plots.surfaces import radiation
from jaxmeta.plots.sweeps import sweep, tolerance

__all__ = [
    "bands",
    "circuit_fit",
    "current",
    "extraction",
    "file_traces",
    "ltms_map",
    "matrix_fit",
    "optimum",
    "outline",
    "radiation",
    "response",
    "scan",
    "sweep",
    "tolerance",
    "unit_cell",
]
