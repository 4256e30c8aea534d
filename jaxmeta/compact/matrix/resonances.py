"""Each resonance of a sheet as an L, C and R, with the permittivity that its own current sees.

Without its fundamental harmonic a sheet's matrix is jX, and X rises with frequency. A resonance is where an
eigenvalue of X passes through zero. Its eigenvector is the current, and the matrix on it is one branch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError
from jaxmeta.compact.effective import frozen_at
from jaxmeta.compact.matrix.circuit import MatrixCircuit
from jaxmeta.compact.matrix.projection import galerkin_system
from jaxmeta.compact.matrix.terms import Terms
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.solver.description.describe import describe, tightened
from jaxmeta.solver.description.numbers import flat_points
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.structure.parameters import require_single
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, all_media

_SEARCH = np.linspace(0.02, 0.995, 160)  # Of the first cutoff in the layers.
_STATIC = 1e-3  # Of the first cutoff.
_HIGHEST_Q = 1e4  # A resonance that radiates less than this is dark.
_DEGENERATE = 2e-3

System = Callable[[Stack, np.ndarray], tuple[np.ndarray, np.ndarray]]


class SheetResonance(NamedTuple):
    """A branch of the sheet's Foster network at normal incidence, in SI units.

    Attributes:
        inductance, capacitance, is_parallel: Its L and C, and whether they are in parallel, as an
            aperture's are.
    """

    frequency: float
    inductance: float
    capacitance: float
    resistance: float
    """In series with L and C, or across them if they are in parallel."""
    is_parallel: bool
    polarization: float | None
    """The angle of its field from x, or None if every polarization drives it alike."""
    permittivity: complex
    """Its static capacitance in this stack, over that in free space."""
    weights: tuple[float, ...]
    """For a circuit: the share b_k of its electric energy at each of the circuit's orders."""


def sheet_resonances(stack: Stack) -> list[SheetResonance]:
    """A `SheetResonance` for each of the stack's one sheet, below the first grating lobe in its layers."""
    require_single(stack)
    plane, sheet = only_plane(stack), stack.sheets[0]
    if not isinstance(sheet, Sheet | MatrixCircuit) or getattr(sheet, "vias", None):
        raise InputError("this needs a pattern without vias, or a circuit with several currents.")
    cutoff = sheet.lattice.cutoff_frequency
    low, high = _known_band(stack)
    index = Terms.of(sheet.lattice, False).band_index(
        flat_points(stack, np.clip(cutoff / 2, low, high))[0], plane
    )
    top = min(cutoff, (getattr(sheet, "band", None) or (0, cutoff))[1])
    grid = np.unique(np.clip(_SEARCH * top / index, low, high))
    system = (
        partial(_of_circuit, sheet)
        if isinstance(sheet, MatrixCircuit)
        else _of_pattern(stack, grid)
    )

    def eigenvalue(frequency: float, which: int) -> float:
        return np.linalg.eigvalsh(system(stack, np.array([frequency]))[0][0].imag)[which]

    values, resonances = np.linalg.eigvalsh(system(stack, grid)[0].imag), []
    for step, which in np.argwhere((values[:-1] < 0) & (values[1:] >= 0)):
        frequency = optimize.brentq(eigenvalue, *grid[step : step + 2], args=(which,), rtol=1e-8)
        if resonance := _branch(stack, system, frequency, which):
            resonances.append(resonance)
    return _merged(sorted(resonances, key=lambda resonance: resonance.frequency))


def _known_band(stack: Stack) -> tuple[float, float]:
    """Within every table of a material, with room for a slope."""
    tables = [getattr(medium.material, "frequency", None) for medium in all_media(stack)]
    listed: list[Any] = [table for table in tables if np.ndim(table) == 1]  # type: ignore[arg-type]
    return 1.01 * max([0, *(t[0] for t in listed)]), 0.99 * min([np.inf, *(t[-1] for t in listed)])


def _of_circuit(
    circuit: MatrixCircuit, stack: Stack, frequency: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    matrix, coupling = circuit.matrix(flat_points(stack, frequency)[0], only_plane(stack))
    coupling = coupling[..., 0].real
    if circuit.polarization != "coupled":
        coupling = np.eye(2)[:, circuit.axes[:1]] @ coupling
    return matrix.transpose(2, 0, 1), coupling


def _of_pattern(stack: Stack, grid: np.ndarray) -> System:
    patterns: Any = layout_of(tightened(describe(stack, grid, 0.0, 0.0), 0.1)).scatterers[0]
    return lambda stack, frequency: galerkin_system(
        patterns, only_plane(stack), flat_points(stack, frequency)[0]
    )


def _branch(stack: Stack, system: System, frequency: float, which: int) -> SheetResonance | None:
    sheet: Any = stack.sheets[0]
    matrices, coupling = system(stack, frequency * np.array([1, 0.9999, 1.0001]))
    current = np.linalg.eigh(matrices[0].imag)[1][:, which]
    field = coupling @ current
    here, below, above = current @ matrices @ current
    energy, omega = (above - below).imag / 4e-4, 2 * np.pi * frequency
    if not 0 < energy < _HIGHEST_Q * (strength := field @ field):
        return None
    is_parallel = sheet.pattern.magnetic if isinstance(sheet, Sheet) else sheet.aperture
    unit = (1 / ETA_0 if is_parallel else ETA_0) / strength
    storing, loss = unit * energy / omega, unit * max(here.real, 0.0)
    other = 1 / (omega**2 * storing)

    def capacitance(stack: Stack) -> complex:
        """From the static limit of the branch, in which jωY = 1 / L - ω²C or jωZ = 1 / C."""
        multiples = np.array([1.0, 2.0, 3.0])
        matrices = system(stack, multiples * _STATIC * sheet.lattice.cutoff_frequency)[0]
        powers = np.linalg.solve(
            np.vander(multiples, increasing=True), multiples * (current @ matrices @ current)
        )
        return powers[2] if is_parallel else 1 / powers[0]

    frozen = Stack(frozen_at(item, frequency) for item in stack.items)
    weights: Any = ()
    if isinstance(sheet, MatrixCircuit):
        weights = current @ sheet.tables[sheet.terms.tm] @ current
        weights = tuple((weights / weights.sum()).tolist())
    return SheetResonance(
        frequency,
        *(
            (other, storing, 1 / loss if loss > 1e-14 else np.inf)
            if is_parallel
            else (storing, other, loss)
        ),
        is_parallel,
        None
        if getattr(sheet, "polarization", "") == "both"
        else float(np.arctan2(field[1], field[0]).round(9) % np.pi),
        complex(capacitance(frozen) / capacitance(Stack([sheet]))),
        weights,
    )


def _merged(resonances: list[SheetResonance]) -> list[SheetResonance]:
    """Two that are alike but for a quarter turn count as one, of any polarization."""
    merged: list[SheetResonance] = []
    for one in resonances:
        last = merged[-1] if merged else one._replace(frequency=0.0)
        is_twin = one.frequency < last.frequency * (1 + _DEGENERATE) and np.isclose(
            one.inductance, last.inductance, 0.05, 0
        )
        merged[len(merged) - is_twin :] = [last._replace(polarization=None) if is_twin else one]
    return merged
