"""What a real board adds to a point, in random three-layer stacks"""

import jaxmeta as jm
from benchmarks.timing import LOSS, best, random_points, solver
from jaxmeta.units import mm, um

BAR = jm.shapes.dipole(length=9 * mm, width=0.5 * mm)
CROSS = jm.shapes.cross(length=8 * mm, width=1 * mm)


def cost(s, count=2**13):
    return best(s, *random_points(count), repeats=3) / count


def sheet(shape, **options):
    return solver(jm.Sheet(shape, period=10 * mm, **options))


def uniaxial(thickness, eps_r, frequency):
    a, b, c = (
        jm.Layer(thickness=d, eps_r=eps, eps_z=0.9 * eps, tan_delta=LOSS)
        for d, eps in zip(thickness, eps_r, strict=True)
    )
    return jm.solve(jm.Stack([a, jm.Sheet(BAR, period=10 * mm), b, c]), frequency).s


def rows():
    ratio = cost(uniaxial, 2**16) / cost(sheet(BAR), 2**16)
    yield "Uniaxial layers", f"{ratio:.2f}× isotropic ones", "1.5×"
    for name, shape in (("dipole", BAR), ("cross", CROSS)):
        for aperture in (False, True):
            thin = cost(sheet(shape, aperture=aperture))
            thick = cost(sheet(shape, aperture=aperture, thickness=35 * um))
            yield f"35 µm metal: {name}{' slot' * aperture}", f"{thick / thin:.1f}× thin", "4×"
    centred = jm.Load(size=(0.5 * mm, 0.5 * mm), along="y", capacitance=1e-12)
    yield (
        "A load: dipole",
        f"{cost(sheet(BAR, loads=[centred])) / cost(sheet(BAR)):.1f}× none",
        "2×",
    )
    loads = [
        jm.Load(size=(1 * mm, 0.5 * mm), at=(0, y * mm), along="y", resistance=100) for y in (2, -2)
    ]
    yield (
        "Two loads: cross",
        f"{cost(sheet(CROSS, loads=loads)) / cost(sheet(CROSS)):.1f}× none",
        "2×",
    )
