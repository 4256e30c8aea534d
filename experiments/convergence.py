"""Convergence in harmonics and in basis functions, which shows where the paper's method holds."""

import numpy as np

import jaxmeta as jm
from experiments.common import DIPOLE, Row, full, one_sided, panels, single
from jaxmeta.units import GHz, mm

BAND = np.linspace(8, 22, 29) * GHz


def null(stack):
    return jm.resonance(stack, BAND).frequency / GHz


def run():
    figure, (cut, basis, shift) = panels(1, 3, height=3.9)
    counts = [5, 10, 20, 50, 100, 200, 400]
    uncut, exact = null(jm.Stack([single(harmonics=None)])), null(jm.Stack([full()]))
    cut.semilogx(
        counts,
        [null(jm.Stack([single(harmonics=n)])) for n in counts],
        "o-",
        label="single profile",
    )
    cut.axhline(uncut, color="C0", linestyle="--", label="its limit")
    cut.axhline(exact, color="C1", label="full-wave")
    cut.set(xlabel="Harmonics kept, N", ylabel="Freestanding null (GHz)", title="In harmonics")
    cut.legend(fontsize=8)

    thickness = np.geomspace(1e-3, 3, 30) * mm
    sheets = {
        name: jm.Sheet(DIPOLE, period=10 * mm, accuracy=name)
        for name in ("draft", "default", "fine")
    }
    sheets |= {"single profile": single(harmonics=None), "single profile, N = 50": single()}
    nulls = {
        name: null(one_sided(sheet, np.append(0, thickness))) for name, sheet in sheets.items()
    }
    finest = nulls.pop("fine")
    for name, values in nulls.items():
        basis.loglog(thickness / mm, 100 * abs(values / finest - 1)[1:], label=name)
        shift.semilogx(
            thickness / mm, 100 * (values / values[0] / (finest / finest[0]) - 1)[1:], label=name
        )
    basis.set(ylabel="Error of the null (%)", title='In basis functions, against accuracy "fine"')
    shift.set(
        ylabel="Error of the null over its free value (%)", title="Shifts hold better than nulls"
    )
    for axes in (basis, shift):
        axes.set_xlabel(r"Thickness of one substrate, $\varepsilon_r$ = 3 (mm)")
    shift.legend(fontsize=8)
    return {"convergence": figure}, [
        Row(
            "Freestanding null with the sum uncut (GHz)",
            "",
            uncut,
            exact,
            "The sum converges as ln N / N",
        )
    ]
