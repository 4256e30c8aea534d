"""The derivatives of S in NumPy, by the adjoint, for jobs too small to repay compiling.

The currents x and their adjoints y are solved once. The stationary form of the reaction, with both held,
then changes by dT = -yᵀ dZ x. Z has no resonances, so its own change is taken as a forward difference.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Complex

from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.threads import in_parallel, one_blas_thread
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import scatter
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.varied import layout_at
from jaxmeta.solver.prepare import linearized, prepared_over
from jaxmeta.structure.parameters import find, with_values
from jaxmeta.structure.stack import Stack

ANGLES = ("theta", "phi")
_STEP, _RANGE = 1e-7, 1e-3  # Of a number's scale.

Scattering = Complex[np.ndarray, "frequency 4 4"]


@one_blas_thread()
def with_derivatives(
    stack: Stack, frequency: np.ndarray, theta: float, phi: float, scales: Mapping[str, float]
) -> tuple[Scattering, dict[str, Scattering]]:
    """S, and its derivative by each named number or angle. A scale is a change that would matter greatly."""
    values = {name: find(stack, name).value for name in scales if name not in ANGLES}
    values |= {"theta": theta, "phi": phi}
    ranges = {
        name: value + np.array([0, _RANGE]) * scales.get(name, 0) for name, value in values.items()
    }
    stack = prepared_over(
        with_fields(stack, preparation=None),
        frequency,
        ranges.pop("theta"),
        ranges.pop("phi"),
        ranges,
        is_differentiated=True,
    )
    stack = linearized(stack, {name: values[name] for name in ranges})

    def posed(moved: str | None) -> tuple[Layout, Points]:
        stepped_values = values | ({moved: values[moved] + _STEP * scales[moved]} if moved else {})
        changed = with_values(stack, {name: np.full(1, stepped_values[name]) for name in ranges})
        description = describe(changed, frequency, stepped_values["theta"], stepped_values["phi"])
        points = description.numbers.flattened(description.shape)
        return layout_at(layout_of(description), np.ravel(description.dimensions), points), points

    layout, points = posed(None)
    held = [
        isinstance(scatterer, Patterns) and scatterer.currents(layout.planes, points)
        for scatterer in layout.scatterers
    ]

    def solved(moved: str | None) -> Scattering:
        layout, points = posed(moved)
        pairs = zip(layout.scatterers, held, strict=True)
        scatterers = tuple(
            with_fields(scatterer, held=currents) if currents else scatterer
            for scatterer, currents in pairs
        )
        return np.moveaxis(scatter(with_fields(layout, scatterers=scatterers), points).s, -1, 0)

    s, *stepped = in_parallel(solved, [None, *scales])
    return s, {
        name: (moved_s - s) / (_STEP * scales[name])
        for name, moved_s in zip(scales, stepped, strict=True)
    }
