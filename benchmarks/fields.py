"""Maps of the field, beyond their solve, and balances on random designs."""

import warnings

import numpy as np

import jaxmeta as jm
from benchmarks.designs import SEEDS, random_design
from benchmarks.timing import in_yardsticks, once
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta.solver.fields.planes import plane_of

NORMALS = {"just before a sheet": None, "across the stack": (0, 1, 0), "at a slant": (1, 2, 3)}


def continuity_and_derivative_errors(stack, frequency, incidence):
    """Two relative errors, with two layers added in front of the stack.

    The first is the jump in tangential E and normal D between them. The second is the outer one's in
    |dS/dε| = k₀ |∫E(κ)·E(-κ)| / 2 cos θ, which without loss is the integral of |E|².
    """
    lattice, theta = stack.sheets[0].lattice, incidence.get("theta", 0.0)
    depth, phi = 0.05 * lattice.scale, incidence.get("phi", 0.0)
    cover = jm.Layer(thickness=depth, eps_r=2.5, name="added")
    stack = jm.Stack([cover, jm.Layer(thickness=depth, eps_r=1.5), *stack.items])
    band, ranges = frequency * np.array([0.999, 1.001]), {"added.eps_r": (2.49, 2.51)}
    stack = jm.prepare(stack, band, theta=theta, phi=phi, ranges=ranges)
    across = np.mgrid[:32, :32].reshape(2, -1).T / 32 @ lattice.vectors

    def field(z, phi=phi):
        points = np.stack(np.broadcast_arrays(*across.T, np.reshape(z, (-1, 1))), axis=-1)
        return jm.fields(stack, frequency, points, theta=theta, phi=phi).e

    before, after = field(depth * (1 + np.array([-1e-7, 1e-7])))
    jump = np.abs(before * [1, 1, 2.5] - after * [1, 1, 1.5]).max() / np.abs(before).max()
    nodes, weights = np.polynomial.legendre.leggauss(8)
    z = depth * (1 + nodes) / 2
    integral = weights @ (field(z) * field(z, phi + np.pi)).sum(axis=-1).mean(axis=1) * depth / 2
    both = jm.with_values(stack, {"added.eps_r": np.array([2.499, 2.501])})
    derivative = np.diff(jm.solve(both, frequency, theta=theta, phi=phi).s[:, 0, 0])[0] / 0.002
    from_field = WAVENUMBER_PER_HERTZ * frequency * integral / (2 * np.cos(theta))
    return jump, abs(abs(from_field / derivative) - 1)


def rows():
    warnings.simplefilter("ignore")
    times, growth, unbalanced, flux = {name: [] for name in NORMALS}, [], [], []
    covered = []
    for seed in SEEDS:
        _, stack, band, incidence = random_design(seed)
        frequency = band[len(band) // 2]
        for name, normal in NORMALS.items():
            # A new frequency each time, so that the spectra of its currents are not known yet.
            frequency *= 1.001
            jm.solve(stack, frequency, **incidence)

            def mapped(count, frequency=frequency, normal=normal, stack=stack, incidence=incidence):
                points = plane_of(stack, frequency, None, normal, None, count).points
                return once(lambda: jm.fields(stack, frequency, points, **incidence))

            times[name].append(mapped(200))
        growth += [mapped(632) / mapped(200)] if seed < 6 else []

        covered.append(continuity_and_derivative_errors(stack, frequency, incidence))
        balance = jm.power_balance(stack, band[::10], **incidence)
        unbalanced.append(np.abs(sum(balance.absorbed_in.values()) - balance.absorbed).max())
        sheet, steps = stack.sheets[0], np.mgrid[:48, :48].reshape(2, -1).T / 48
        cell = np.column_stack(
            [steps @ sheet.lattice.vectors, np.full(len(steps), -0.1 * sheet.lattice.scale)]
        )
        field = jm.fields(stack, band[0], cell, **incidence)
        entering = np.cross(field.e, field.h.conj())[:, 2].real.mean() * 376.730313412
        s = np.asarray(jm.solve(stack, band[0], **incidence).s)
        flux.append(
            abs(entering / np.cos(incidence.get("theta", 0)) - 1 + (abs(s[:2, 0]) ** 2).sum())
        )
    for name, seconds in times.items():
        measured = f"{in_yardsticks(np.median(seconds))}; {in_yardsticks(max(seconds))}"
        yield f"200 × 200 points {name}: median; worst", measured, "0.5 R"
    yield "Ten times the points, at worst", f"{max(growth):.1f}×", "12×"
    yield "The losses less the absorption, at worst", f"{max(unbalanced):.1g}", "0.001"
    yield "The flux less what S gives, at worst", f"{max(flux):.1g}", "0.001"
    jump, mismatch = np.max(covered, axis=0)
    yield "The jump in tangential E and normal D, at worst", f"{jump:.1g}", "0"
    yield "The field's integral against the derivative by ε, at worst", f"{mismatch:.2%}", "1%"
