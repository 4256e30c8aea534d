"""Which sheets are solved together, and how much is lost between those that are not."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.galerkin.fill.short_range import LEAST_GAP
from jaxmeta.numerics.arrays import Array, known_value, library
from jaxmeta.solver.description.cells import common_cell
from jaxmeta.structure.film import Film
from jaxmeta.structure.lattice import turned_vectors
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, all_media, sheet_planes

_NEGLIGIBLE_COUPLING = 0.01
_WORTH_A_LARGER_CELL = 0.004
_CLOSEST_FILM = 0.999e-4  # In periods.
_CLOSEST_MIXED = 3e-4  # In periods, between metal and an aperture.


def coupled_groups(stack: Stack) -> list[tuple[int, ...]]:
    """Full-wave sheets that share a cell go together. Anything else stands alone."""
    sheets: list[Any] = stack.sheets
    groups: list[tuple[int, ...]] = [(index,) for index in range(len(sheets))]
    for a, b in combinations(range(len(sheets)), 2):
        first, second = (next(group for group in groups if index in group) for index in (a, b))
        both = tuple(sorted(first + second))
        if (
            first != second
            and _may_join(stack, a, b)
            and common_cell([sheets[index] for index in both])
        ):
            groups = sorted({*groups, both} - {first, second})
    return groups


def spacing_between(stack: Stack, a: int, b: int) -> np.ndarray | None:
    """The back of the stack counts as a sheet after the last."""
    planes = (*sheet_planes(stack), len(stack.layers))
    return known_value(sum(layer.thickness for layer in stack.layers[planes[a] : planes[b]]))


def neglected_coupling(
    stack: Stack, frequency: Array, theta: Array, groups: Sequence[tuple[int, ...]]
) -> float:
    """How strong the harmonics that are left out still are when they reach another sheet. Warns if strong."""
    sheets: list[Any] = stack.sheets
    planes, worst = sheet_planes(stack), 0.0
    _check_films(stack)
    for a, b in combinations(range(len(sheets)), 2):
        if (spacing := spacing_between(stack, a, b)) is None or not spacing.size:
            continue
        if np.any(spacing == 0):
            raise InputError(
                f"sheets {a + 1} and {b + 1} have no layer between them, only zero thickness. "
                "Give the spacer a thickness, or combine their shapes in one sheet."
            )
        if group := next((group for group in groups if a in group and b in group), None):
            mixed = sheets[a].pattern.magnetic != sheets[b].pattern.magnetic
            if mixed:
                _warn_if_gap_is_unresolved(sheets, group, a, b, spacing.min())
            closeness = _CLOSEST_MIXED * sheets[a].lattice.scale / spacing.min()
            error = mixed * (closeness > 1) * min(1, 0.02 * closeness)
            advice = "are metal and an aperture, whose finest coupling is cut off"
        else:
            cutoff = _coupling_wavenumber(sheets[a], sheets[b])
            layers = stack.layers[planes[a] : planes[b]]
            decay = sum(
                _decay_rate(stack, x, frequency, theta, cutoff) * known_value(x.thickness)
                for x in layers
            )
            error = float(np.max(np.exp(-decay)))
            advice = (
                "couple through the fundamental harmonic only, being compact models, single profiles "
                "or on lattices with no small cell in common"
            )
        if error > _NEGLIGIBLE_COUPLING:
            warn(
                f"Sheets {a + 1} and {b + 1} {advice}. They are too close for that: "
                f"expect an error in S of about {error:.2g}, and more at a sharp resonance."
            )
        worst = max(worst, error)
    return worst


def _warn_if_gap_is_unresolved(
    sheets: Sequence[Sheet], group: tuple[int, ...], a: int, b: int, spacing: float
) -> None:
    """Between metal and an aperture, on their group's cell. Two rectangles need no quadrature."""
    cell: Any = common_cell([sheets[index] for index in group])
    least = LEAST_GAP * cell.lattice.scale
    patterns = (cell.pattern(group.index(index), sheets[index].pattern) for index in (a, b))
    if spacing < 0.999 * least and not all(pattern.rectangle for pattern in patterns):
        warn(
            f"Sheets {a + 1} and {b + 1} are metal and an aperture less than {show(least, 'm', 2)} "
            "apart. If their edges cross, some resonances may be false. Check the error estimate."
        )


def _check_films(stack: Stack) -> None:
    """Current would cross from the metal's edges into a film that touched it, and no basis has that."""
    films = [index for index, layer in enumerate(stack.layers) if isinstance(layer, Film)]
    for film, (sheet, plane) in product(films, zip(stack.sheets, sheet_planes(stack), strict=True)):
        between = stack.layers[min(film, plane) : max(film, plane)]
        spacing = known_value(sum(x.thickness for x in between if not isinstance(x, Film)) + 0.0)
        if spacing is not None and np.any(spacing < (least := _CLOSEST_FILM * sheet.lattice.scale)):
            raise InputError(
                "a film that touches a patterned sheet is not modelled. Part them by a layer of "
                f"{show(least, 'm', 2)} or more, which insulates them."
            )


def _may_join(stack: Stack, a: int, b: int) -> bool:
    pair: list[Any] = [stack.sheets[a], stack.sheets[b]]
    if not all(
        isinstance(s, Sheet) and not s.pattern.single and "lattice_rotation" not in s.varied
        for s in pair
    ):
        return False
    cell = common_cell(pair)
    if cell is None or ("period" in pair[0].varied) != ("period" in pair[1].varied):
        return False
    if cell.lattice.area < 1.5 * min(sheet.lattice.area for sheet in pair):
        return True
    spacing = spacing_between(stack, a, b)
    return spacing is None or bool(
        (np.exp(-_coupling_wavenumber(*pair) * spacing) > _WORTH_A_LARGER_CELL).any()
    )


def _coupling_wavenumber(first: Any, second: Any) -> float:
    """The lowest that two sheets share, or twice the lowest of either, which must go there and back."""
    lowest = min(first.lattice.first_cutoff, second.lattice.first_cutoff)
    if not (
        isinstance(first, Sheet) and isinstance(second, Sheet) and common_cell([first, second])
    ):
        return lowest
    ours, theirs = (
        turned_vectors(sheet.lattice, sheet.lattice_rotation) for sheet in (first, second)
    )
    harmonics = first.lattice.orders(box=3)[1:] @ np.linalg.inv(ours).T
    orders = harmonics @ theirs.T
    shared = harmonics[np.abs(orders - orders.round()).max(axis=1) < 0.01]
    return float(2 * np.pi * np.linalg.norm(shared, axis=1).min(initial=lowest / np.pi))


def _decay_rate(stack: Stack, layer: Any, frequency: Array, theta: Array, cutoff: float) -> Array:
    front = all_media(stack)[0]
    values = [
        known_value(value)
        for value in (
            frequency * WAVENUMBER_PER_HERTZ,
            (layer.permittivity(frequency) * layer.permeability(frequency)).real,
            (front.permittivity(frequency) * front.permeability(frequency)).real
            * library(theta).sin(theta) ** 2,
        )
    ]
    wavenumber, density, tilt = (0.0 if value is None else value for value in values)
    transverse = np.maximum(cutoff - wavenumber * np.sqrt(tilt), 0)
    return np.sqrt(np.maximum(transverse**2 - wavenumber**2 * density, 0))
