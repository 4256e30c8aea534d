from . import goals, ltms, modal, models, plots, shapes, units
from ._errors import AccuracyWarning, InputError
from ._fields import PowerBalance, SurfaceCurrent, power_balance, surface_current
from ._materials import MaterialTable, WidebandDebye
from ._parameters import with_values
from ._profile import CurrentProfile
from ._resonance import Resonance, resonance, resonances
from ._response import Response
from ._sheet import Sheet
from ._solve import estimate_error, solve
from ._stack import Ground, HalfSpace, Layer, Stack
from .files.design import Design, load
from .files.sparameters import SParameters, read_sparameters
from .inverse.extraction import Extraction, extract
from .inverse.optimization import Optimum, optimize
from .inverse.variables import Laminate, Tolerance
from .sweeping.run import sweep
from .sweeping.tolerances import ToleranceResult, tolerance

__all__ = [
    "AccuracyWarning",
    "CurrentProfile",
    "Design",
    "Extraction",
    "Ground",
    "HalfSpace",
    "InputError",
    "Laminate",
    "Layer",
    "MaterialTable",
    "Optimum",
    "PowerBalance",
    "Resonance",
    "Response",
    "SParameters",
    "Sheet",
    "Stack",
    "SurfaceCurrent",
    "Tolerance",
    "ToleranceResult",
    "WidebandDebye",
    "estimate_error",
    "extract",
    "goals",
    "load",
    "ltms",
    "modal",
    "models",
    "optimize",
    "plots",
    "power_balance",
    "read_sparameters",
    "resonance",
    "resonances",
    "shapes",
    "solve",
    "surface_current",
    "sweep",
    "tolerance",
    "units",
    "with_values",
]
