from . import goals, ltms, modal, models, plots, shapes, units
from ._errors import AccuracyWarning, InputError
from .design.documents.document import Design, load
from .design.optimizing.optimization import Optimum, optimize
from .design.synthesis.synthesis import Synthesis, synthesize
from .design.variables import Tolerance
from .files.pulses import Pulse
from .measurement.extraction import Extraction, extract
from .solver.evaluation.response import Response
from .solver.fields.currents import SurfaceCurrent, surface_current
from .solver.fields.expansion import Fields, fields
from .solver.fields.power import PowerBalance, power_balance
from .solver.prepare import prepare as prepare
from .solver.results.bands import bands
from .solver.results.diffraction import Diffraction, diffraction
from .solver.results.estimate import estimate_error
from .solver.results.resonance import Resonance, resonance, resonances
from .solver.results.sensitivity import Sensitivity, sensitivity
from .solver.results.sparameters import SParameters, read_sparameters
from .solver.solve import solve
from .structure.conductors import Graphene, metal
from .structure.film import Film
from .structure.fixture import Fixture
from .structure.laminates import Laminate, laminate
from .structure.loads import Load
from .structure.materials import Debye, Drude, Lorentz, MaterialTable, WidebandDebye
from .structure.parameters import with_values
from .structure.profile import CurrentProfile
from .structure.sheet import Sheet
from .structure.stack import Ground, HalfSpace, Layer, Stack
from .structure.vias import Via
from .surfaces.feed import Feed
from .surfaces.radiation import Radiation, radiate
from .surfaces.surface import PerCell, Surface
from .sweeping.run import sweep
from .sweeping.tolerances import ToleranceResult, tolerance
from .tuning import tune

__version__: str

__all__ = [
    "AccuracyWarning",
    "CurrentProfile",
    "Debye",
    "Design",
    "Diffraction",
    "Drude",
    "Extraction",
    "Feed",
    "Fields",
    "Film",
    "Fixture",
    "Graphene",
    "Ground",
    "HalfSpace",
    "InputError",
    "Laminate",
    "Layer",
    "Load",
    "Lorentz",
    "MaterialTable",
    "Optimum",
    "PerCell",
    "PowerBalance",
    "Pulse",
    "Radiation",
    "Resonance",
    "Response",
    "SParameters",
    "Sensitivity",
    "Sheet",
    "Stack",
    "Surface",
    "SurfaceCurrent",
    "Synthesis",
    "Tolerance",
    "ToleranceResult",
    "Via",
    "WidebandDebye",
    "bands",
    "diffraction",
    "estimate_error",
    "extract",
    "fields",
    "goals",
    "laminate",
    "load",
    "ltms",
    "metal",
    "modal",
    "models",
    "optimize",
    "plots",
    "power_balance",
    "radiate",
    "read_sparameters",
    "resonance",
    "resonances",
    "sensitivity",
    "shapes",
    "solve",
    "surface_current",
    "sweep",
    "synthesize",
    "tolerance",
    "tune",
    "units",
    "with_values",
]
