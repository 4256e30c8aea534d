"""The matrices that depend on geometry alone, and that the layers' impedances later multiply."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.matrix import Block, Expansion, monomial_powers
from jaxmeta.galerkin.plan import Plan
from jaxmeta.galerkin.sums import DIVERGENCE, Currents, PairSums, X, Y

_MAX_BYTES = 4e9


def tabulate(
    blocks: Sequence[tuple[tuple[int, ...], Sequence[Currents]]],
    lossy: Sequence[bool],
    angle_degree: int,
    tails: dict[Any, Any],
) -> Expansion:
    """Each block is the axes (x, y) that excite it, and its currents on every sheet."""
    sheets = blocks[0][1]
    plan = sheets[0].plan
    return Expansion(
        wavenumbers=plan.nodes if plan.oblique else np.concatenate([plan.rings[0], plan.nodes]),
        near_wavevectors=plan.wavevectors[plan.near],
        blocks=tuple(
            _block(axes, currents, lossy, angle_degree, tails) for axes, currents in blocks
        ),
        apertures=tuple(currents.magnetic for currents in sheets),
        shift_degree=angle_degree + 2 if plan.oblique else None,
    )


def _block(
    axes: tuple[int, ...],
    sheets: Sequence[Currents],
    lossy: Sequence[bool],
    angle_degree: int,
    tails: dict[Any, Any],
) -> Block:
    plan = sheets[0].plan
    pairs = list(combinations_with_replacement(sheets, 2))
    terms = len(monomial_powers(angle_degree + 2)) if plan.oblique else 1
    rows = 2 * terms * plan.node_count + (0 if plan.oblique else 2 * len(plan.rings[0]))
    if 8 * rows * sum(a.size * b.size for a, b in pairs) > _MAX_BYTES:
        raise InputError(
            f"preparing these sheets would pass the limit of {_MAX_BYTES / 1e9:g} GB. "
            "Lower the accuracy, the frequency or the number of sheets."
        )
    matrices = []
    for first, second in pairs:
        far = _far_matrices(PairSums(first, second, tails), angle_degree)
        if not plan.oblique:
            far = np.concatenate([_ring_matrices(first, second)[None], far], axis=2)
        matrices.append(far)
    return Block(
        matrices=tuple(matrices),
        fundamental=tuple(currents.field[list(axes), 0].real for currents in sheets),
        near=tuple(currents.field[:, plan.near] for currents in sheets),
        overlaps=tuple(c.overlap if loss else None for c, loss in zip(sheets, lossy, strict=True)),
        axes=axes,
    )


def _ring_matrices(first: Currents, second: Currents) -> np.ndarray:
    """(polarization, ring, p, q): the paper's amplitudes A_h, for pairs of currents."""
    plan = first.plan
    radii, ring = plan.rings
    x, y = (plan.wavevectors[plan.near] / plan.wavenumbers[plan.near, None]).T[..., None]
    matrices = np.empty((2, len(radii), first.size, second.size))
    for polarization, (along_x, along_y) in enumerate(((-y, x), (x, y))):
        a, b = (
            along_x * field[0, plan.near] + along_y * field[1, plan.near]
            for field in (first.field, second.field)
        )
        for index in range(len(radii)):
            matrices[polarization, index] = 2 * (a[ring == index].conj().T @ b[ring == index]).real
    return matrices


def _far_matrices(sums: PairSums, angle_degree: int) -> np.ndarray:
    """(monomial of the incident wavevector κ, polarization, node, p, q).

    A harmonic contributes z_TE J*·J + (z_TM - z_TE) |k·J|² / k², with k = G + κ. The two kernels are
    interpolated between nodes and fitted in κ. The factor |k·J|² stays exact: any error there
    would give charge to closed loops of current, and swamp them at low frequency.
    """
    plan = sums.plan
    degree = angle_degree if plan.oblique else 0
    powers = monomial_powers(degree + 2 if plan.oblique else 0)
    shape = (len(powers), plan.node_count, sums.first.size, sums.second.size)
    current, charge = np.zeros(shape), np.zeros(shape)

    def kernel(k: np.ndarray, power: int) -> np.ndarray:
        return plan.cardinal(k) / np.maximum(k, plan.far_start / 2)[..., None] ** power

    # The powers of k that each kernel follows at large k.
    current_power, charge_power = (0, 2) if sums.mixed else (1, 1)
    fitted = {p: _fit_in_shift(plan, kernel, p, degree) for p in {current_power, charge_power}}
    for node in range(plan.node_count):
        for term, (i, j) in enumerate(monomial_powers(degree)):
            odd = (i + j) % 2 == 1
            beyond = (lambda k, node=node: kernel(k, 1)[:, node]) if term == 0 else None
            totals = {p: sums.weighted(w[term, :, node], beyond, odd) for p, w in fitted.items()}
            total = totals[current_power]
            xx, yy = total(X, X), total(Y, Y)
            current[powers.index((i, j)), node] = xx + yy
            total = totals[charge_power]
            products = {(0, 0): total(DIVERGENCE, DIVERGENCE)}
            if plan.oblique:
                # k·J = j div J + κ·J. Odd monomials are stored over j, and j² = -1.
                sign = -1 if odd else 1
                products[1, 0] = sign * (total(X, DIVERGENCE) - total(DIVERGENCE, X))
                products[0, 1] = sign * (total(Y, DIVERGENCE) - total(DIVERGENCE, Y))
                products[2, 0] = total(X, X) if sums.mixed else xx
                products[0, 2] = total(Y, Y) if sums.mixed else yy
                products[1, 1] = total(X, Y) + total(Y, X)
            for (di, dj), product in products.items():
                charge[powers.index((i + di, j + dj)), node] += product

    if not sums.mixed:
        current *= plan.nodes[:, None, None]
        charge /= plan.nodes[:, None, None]
    current -= charge
    dual = sums.first.magnetic and not sums.mixed
    return np.stack([charge, current] if dual else [current, charge], axis=1)


def _fit_in_shift(plan: Plan, kernel: Any, power: int, degree: int) -> np.ndarray:
    """(monomial, harmonic, node): kernel(|G + κ|) as a polynomial in κ, and zero for near G."""
    shifts = np.zeros((1, 2))
    if degree:
        # Most uses are far inside the largest shift, so the samples crowd towards zero.
        radii = plan.largest_shift * np.array([0.05, 0.2, 0.4, 0.65, 0.9])
        ring = (radii[:, None] * np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
        shifts = np.column_stack([ring.real, ring.imag])
    design = np.column_stack(
        [shifts[:, 0] ** i * shifts[:, 1] ** j for i, j in monomial_powers(degree)]
    )
    emphasis = 1 / (np.linalg.norm(shifts, axis=1) + 0.5)
    fit = np.linalg.pinv(emphasis[:, None] * design) * emphasis
    weights = np.zeros((len(fit), len(plan.wavevectors), plan.node_count))
    far = slice(plan.near.stop, None)
    for share, shift in zip(fit.T, shifts, strict=True):
        values = kernel(np.linalg.norm(plan.wavevectors[far] + shift, axis=1), power)
        weights[:, far] += share[:, None, None] * values
    return weights
