"""One rectangle, of metal or cut from it, in a layered stack: Galerkin's method as in a textbook.

The currents are Chebyshev functions with no incident phase in them, transformed at each harmonic's
own wavevector. Nothing is reduced or tabulated. The sum runs over 16,385² harmonics and is
extrapolated from there. To afford that, the layers' smooth kernel is interpolated between far orders.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Design:
    """In SI units. A layer is (thickness, complex permittivity), listed from front to back."""

    period: tuple[float, float]
    size: tuple[float, float]
    aperture: bool
    front: tuple[tuple[float, complex], ...]
    back: tuple[tuple[float, complex], ...]
    grounded: bool
    theta: float
    phi: float


def s_matrix(design, frequency, refinement=1.0, last=2**13, exact=24):
    """The 4 × 4 matrix. Orders up to `exact` have the kernel's own value, and `last` ends the sum."""
    k0 = 2 * np.pi * frequency / LIGHT
    along = np.array([np.cos(design.phi), np.sin(design.phi)])
    shift = k0 * np.sin(design.theta) * along
    x, y = (
        _Axis(design.period[i], design.size[i], shift[i], degree, last, exact)
        for i, degree in enumerate(_degrees(design, k0, refinement))
    )
    squared = np.maximum(x.nodes[:, None] ** 2 + y.nodes**2, 1e-12 * k0**2)
    te, tm = (sum(side[0] for side in _sides(design, k0, squared, p)) for p in (0, 1))
    # An aperture's unknown is z × E, for which the two polarizations trade places.
    across, parallel = (tm, te) if design.aperture else (1 / te, 1 / tm)
    matrix = _extrapolated(x, y, across, (parallel - across) / squared)

    fields = np.array([[-along[1], along[0]], along])
    if design.aperture:
        fields = fields @ np.array([[0, 1], [-1, 0]])
    jx, jy = np.outer(x.s, y.t).ravel(), np.outer(x.t, y.s).ravel()
    coupling = np.hstack([fields[:, :1] * jx, fields[:, 1:] * jy])
    reaction = coupling @ np.linalg.solve(matrix, coupling.conj().T)
    return _ports(design, k0, shift @ shift, reaction)


def _degrees(design, k0, refinement):
    period, size = np.array(design.period), np.array(design.size)
    finest = np.minimum(np.minimum(size.min(), period - size), 0.01 * period.max())
    index = np.sqrt(max(abs(eps) for d, eps in (*design.front, *design.back, (1, 1)) if d > 1e-12))
    return np.ceil(refinement * (4 + 2.6 * np.sqrt(size / finest) + k0 * index * size / 2)).astype(
        int
    )


class _Axis:
    """Along one side: t_n = T_n / √(1 - ξ²) from n = 0, and s_n, whose slope is t_n, from n = 1."""

    def __init__(self, period, size, shift, degree, last, exact):
        orders = np.arange(-last, last + 1)
        k = 2 * np.pi * orders / period + shift
        k = np.where(k == 0, 1e-9 / period, k)
        t = _bessel(degree, k * size / 2) * size / np.sqrt(period)
        s = t[:, 1:] / k[:, None]
        self.t, self.s, self.degree = t[last], s[last], degree
        far = np.unique(np.geomspace(exact, last, 8 * int(np.log2(last / exact) + 1)).round())
        nodes = np.concatenate([-far[:0:-1], np.arange(-exact, exact + 1), far[1:]])
        self.nodes = 2 * np.pi * nodes / period + shift
        shares = _cubic_shares(nodes, orders)
        # The tail falls as (a + b log M) / M, which these three cuts cancel.
        self.cuts = [(9, last // 16), (-72, last // 4), (144, last)]
        self.tt, self.ss = (
            [_products(f, shares, np.abs(orders) <= cut) for _, cut in self.cuts] for f in (t, s)
        )


def _extrapolated(x, y, current_kernel, charge_kernel):
    def total(along_x, kernel, along_y):
        weights = np.array([weight for weight, _ in x.cuts]) / 81
        right = np.concatenate(
            [w * np.tensordot(kernel, b, 1) for w, b in zip(weights, along_y, strict=True)]
        )
        return np.tensordot(np.concatenate(along_x), right, (0, 0)).transpose(0, 2, 1, 3)

    def flat(block):
        return block.reshape(block.shape[0] * block.shape[1], -1)

    charge = total(x.tt, charge_kernel, y.tt)
    xx = total(x.ss, current_kernel, y.tt) + charge[1:, :, 1:, :]
    yy = total(x.tt, current_kernel, y.ss) + charge[:, 1:, :, 1:]
    return np.block(
        [[flat(xx), flat(charge[1:, :, :, 1:])], [flat(charge[:, 1:, 1:, :]), flat(yy)]]
    )


def _products(functions, shares, included):
    """(node, a, b): Σ share(node, order) f_a f_b."""
    sums = []
    for row in range(shares.shape[0]):
        span = slice(*shares.indptr[row : row + 2])
        orders = shares.indices[span]
        values = functions[orders]
        sums.append((values.T * (shares.data[span] * included[orders])) @ values)
    return np.array(sums)


def _cubic_shares(nodes, points):
    first = np.clip(np.searchsorted(nodes, points) - 2, 0, len(nodes) - 4)
    rows = first + np.arange(4)[:, None]
    near = nodes[rows]
    shares = [
        np.prod([(points - near[j]) / (near[i] - near[j]) for j in range(4) if j != i], axis=0)
        for i in range(4)
    ]
    columns = np.tile(np.arange(len(points)), 4)
    return sparse.csr_array((np.ravel(shares), (rows.ravel(), columns)))


def _bessel(degree, x):
    values = [special.j0(x), special.j1(x)]
    with np.errstate(all="ignore"):
        for order in range(1, degree):
            values.append(2 * order / x * values[-1] - values[-2])
    values = np.column_stack(values)
    small = np.abs(x) < degree + 2
    values[small] = special.jv(np.arange(degree + 1), x[small, None])
    return values


def _line(k0, squared, eps, polarization):
    gamma = np.sqrt(squared - k0**2 * complex(eps) + 0j)
    gamma = np.where(gamma.real == 0, 1j * np.abs(gamma.imag), gamma)
    return gamma, 1j * k0 * eps / gamma if polarization else gamma / (1j * k0)


def _sides(design, k0, squared, polarization):
    """For the front and the back: the admittance that the sheet sees, and V(face) / V(sheet)."""
    found = []
    for layers, shorted in ((design.front, False), (design.back[::-1], design.grounded)):
        admittance, gain = _line(k0, squared, 1, polarization)[1], 1.0
        for thickness, eps in layers:
            gamma, own = _line(k0, squared, eps, polarization)
            mirror = -1 if shorted else (own - admittance) / (own + admittance)
            returned = mirror * np.exp(-2 * gamma * thickness)
            gain = gain * (1 + mirror) * np.exp(-gamma * thickness) / (1 + returned)
            admittance, shorted = own * (1 - returned) / (1 + returned), False
        found.append((admittance, gain))
    return found


def _ports(design, k0, squared, reaction):
    """Each port's wave with the sheet's plane shorted, and what the voltage there then radiates."""
    sides = [_sides(design, k0, squared, p) for p in (0, 1)]
    free = [_line(k0, squared, 1, p)[1] for p in (0, 1)]
    impedance = np.diag([1 / (front[0] + back[0]) for front, back in sides])
    voltage = reaction if design.aperture else impedance - impedance @ reaction @ impedance
    radiated, shorted = np.zeros((4, 2), complex), np.zeros(4, complex)
    for side, layers in enumerate((design.front, design.back[::-1])):
        for p in (0, 1):
            radiated[2 * side + p, p] = sides[p][side][1] * np.sqrt(free[p])
            seen = 0.0
            for thickness, eps in layers[::-1]:
                gamma, own = _line(k0, squared, eps, p)
                tangent = np.tanh(gamma * thickness)
                seen = (seen + tangent / own) / (1 + seen * own * tangent)
            shorted[2 * side + p] = (seen * free[p] - 1) / (seen * free[p] + 1)
    if design.grounded:
        shorted[2:] = -1
    return np.diag(shorted) + 2 * radiated @ voltage @ radiated.T
