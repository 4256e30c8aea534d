"""Compact models: effective permittivity, equivalent circuits, and their fitting."""

from jaxmeta.compact.circuit import Circuit
from jaxmeta.compact.effective import EffectiveMedium, effective_medium, effective_permittivity
from jaxmeta.compact.extraction import (
    capacitance_at_low_frequency,
    impedance_from_reflection,
    lc_from_slope,
)
from jaxmeta.compact.fit import CircuitFit, fit_circuit, fit_circuits
from jaxmeta.compact.matrix.circuit import MatrixCircuit
from jaxmeta.compact.matrix.fit import MatrixFit, fit_matrix_circuit
from jaxmeta.compact.matrix.resonances import SheetResonance, sheet_resonances
from jaxmeta.compact.permittivity import (
    PermittivityModel,
    input_permittivity,
    single_term_permittivity,
)
from jaxmeta.compact.static_fit import PermittivityFit, fit_permittivity, fit_single_term
from jaxmeta.compact.training import Simulation, TrainingSet, training_thicknesses

__all__ = [
    "Circuit",
    "CircuitFit",
    "EffectiveMedium",
    "MatrixCircuit",
    "MatrixFit",
    "PermittivityFit",
    "PermittivityModel",
    "SheetResonance",
    "Simulation",
    "TrainingSet",
    "capacitance_at_low_frequency",
    "effective_medium",
    "effective_permittivity",
    "fit_circuit",
    "fit_circuits",
    "fit_matrix_circuit",
    "fit_permittivity",
    "fit_single_term",
    "impedance_from_reflection",
    "input_permittivity",
    "lc_from_slope",
    "sheet_resonances",
    "single_term_permittivity",
    "training_thicknesses",
]
