"""Maps of the field, beyond their solve, and balances on random designs."""

import warnings

import numpy as np

import jaxmeta as jm
from benchmarks.designs import SEEDS, random_design
from benchmarks.timing import in_yardsticks, once
from jaxmeta.solver.fields.planes import plane_of

NORMALS = {"just before a sheet": None, "across the stack": (0, 1, 0), "at a slant": (1, 2, 3)}


def rows():
    warnings.simplefilter("ignore")
    times, growth, unbalanced, flux = {name: [] for name in NORMALS}, [], [], []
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
