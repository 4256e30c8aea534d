import json

import jax
import numpy as np
import pytest
from support import C0, ETA0, SHARED, assert_close, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, deg, mm, um

PERIOD, shapes = 10 * mm, jm.shapes
OBLIQUE = {"theta": 30 * deg, "phi": 20 * deg}


def sheet(shape, **options):
    return jm.Sheet(shape, period=PERIOD, **options)


def lossy(thickness, eps_r, **options):
    return layer(thickness * mm, eps_r, 0.04, **options)


PATCH = shapes.patch(length=7 * mm, width=5 * mm)
RESISTOR = jm.Load(size=(1 * mm, 0.8 * mm), along="y", resistance=30.0, inductance=1e-9, name="r")
CHOKED = jm.Via(at=(1.5 * mm, 0.5 * mm), diameter=0.5 * mm, resistance=5.0, name="post")
STACKS = {
    "a turned split ring": (
        [
            lossy(0.4, 2.2),
            sheet(
                shapes.split_ring(diameter=7 * mm, width=1 * mm, gap=1 * mm), lattice_rotation=0.3
            ),
            lossy(1, 3.5),
            lossy(1, 2, eps_z=3.0, mu_r=1.5),
        ],
        OBLIQUE,
    ),
    "a resistive loop at normal incidence": (
        [
            sheet(shapes.square_loop(size=8 * mm, width=1 * mm), sheet_resistance=20.0),
            lossy(1, 3),
            lossy(2, 1.5),
            jm.Ground(),
        ],
        {"phi": 0.4},
    ),
    "a patch, a slot and a film": (
        [
            sheet(PATCH),
            lossy(1, 3),
            sheet(PATCH.rotated(90 * deg), aperture=True),
            lossy(1, 2),
            jm.Film(sheet_resistance=300.0),
            lossy(1, 4),
        ],
        {"theta": -25 * deg, "phi": 1.0},
    ),
    "a loaded dipole": (
        [
            lossy(1, 2),
            sheet(shapes.dipole(length=8 * mm, width=1 * mm), loads=[RESISTOR]),
            lossy(1, 3),
            lossy(1, 1.2),
        ],
        {"theta": 20 * deg},
    ),
    "a thick slot": (
        [
            lossy(1, 2),
            sheet(
                PATCH,
                aperture=True,
                thickness=0.5 * mm,
                fill={"eps_r": 2, "tan_delta": 0.05},
                conductivity=1e5,
            ),
            lossy(1, 3),
            lossy(1, 1.2),
        ],
        OBLIQUE,
    ),
    "a via through two layers": (
        [
            lossy(1, 2),
            sheet(PATCH, vias=[CHOKED]),
            lossy(1, 3),
            lossy(1.2, 2, eps_z=2.5),
            jm.Ground(),
        ],
        {"theta": -40 * deg, "phi": 0.5},
    ),
}
every_stack = pytest.mark.parametrize("name", STACKS)
near_a_via = pytest.mark.filterwarnings("ignore:Some points are within")


def cell_at(z, count=48, turn=0.0):
    steps = (np.arange(count) + 0.5) / count * PERIOD
    x, y = np.meshgrid(steps, steps, indexing="ij")
    x, y = x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)
    return np.stack(np.broadcast_arrays(x, y, np.reshape(z, (-1, 1, 1))), axis=-1)


def faces_of(stack):
    return np.cumsum([0, *(getattr(item, "thickness", None) or 0.0 for item in stack.items)])


def flux(stack, frequency, z, polarization, incidence, count=48):
    """As a share of the incident power."""
    points = cell_at(z, count, stack.sheets[0].lattice_rotation)
    field = jm.fields(stack, frequency, points, polarization=polarization, **incidence)
    along = np.cross(field.e, field.h.conj())[..., 2].real.mean(axis=(1, 2))
    return along * ETA0 / np.cos(incidence.get("theta", 0))


@pytest.mark.parametrize("polarization", ["te", "tm"])
def test_a_slab_on_a_ground_plane_against_its_closed_form(polarization):
    eps, height, k0, theta, phi = 3 - 0.6j, 4 * mm, 2 * np.pi * 12 * GHz / C0, 0.7, 2.0
    stack = jm.Stack([layer(height, 3.0, 0.2), jm.Ground()])
    points = np.random.default_rng(0).uniform(-9 * mm, 9 * mm, (60, 3))
    field = jm.fields(stack, 12 * GHz, points, polarization=polarization, theta=theta, phi=phi)

    u, z = np.array([np.cos(phi), np.sin(phi), 0]), np.array([0, 0, 1])
    v, outer, inner = np.cross(z, u), np.cos(theta), np.sqrt(eps - np.sin(theta) ** 2)
    ratio = inner / outer if polarization == "te" else eps * outer / inner
    back = -np.exp(-2j * k0 * inner * height)
    admittance = ratio * (1 - back) / (1 + back)
    reflected = (1 - admittance) / (1 + admittance)
    entering = (1 + reflected) / (1 + back)
    e, h = np.zeros((2, 60, 3), complex)
    in_front, inside = points[:, 2] < 0, (points[:, 2] > 0) & (points[:, 2] < height)
    for where, amplitude, normal in (
        (in_front, 1, outer), (in_front, reflected, -outer),
        (inside, entering, inner), (inside, entering * back, -inner),
    ):  # fmt: skip
        k = np.sin(theta) * u + normal * z
        vector = v if polarization == "te" else outer * (u - np.sin(theta) / normal * z)
        wave = (where * amplitude * np.exp(-1j * k0 * points @ k))[:, None] * vector
        e, h = e + wave, h + np.cross(k, wave)
    assert_close(field.e, e, 1e-12)
    assert_close(field.h * ETA0, h, 1e-10)


@needs_shared
def test_against_another_solver():
    design = jm.load(SHARED / "fields" / "dipole_oblique.toml")
    for case in json.loads((SHARED / "fields" / "dipole_oblique.fields.json").read_text()):
        incidence = {"polarization": case["polarization"], "theta": design.theta, "phi": design.phi}
        ours = jm.fields(design.stack, case["frequency_hz"], case["points_m"], **incidence)
        for name in "eh":
            theirs = np.array(case[f"{name}_real"]) + 1j * np.array(case[f"{name}_imag"])
            error = np.abs(getattr(ours, name) - theirs).max() / np.abs(theirs).max()
            assert error < 0.02


@every_stack
@near_a_via
@pytest.mark.parametrize("polarization", ["te", "tm"])
def test_the_flux_through_each_plane_is_what_is_left_of_the_power(name, polarization):
    (items, incidence), port = STACKS[name], ["te", "tm"].index(polarization)
    stack, frequency = jm.Stack(items), 11 * GHz
    balance = jm.power_balance(stack, frequency, **incidence)
    assert_close(sum(balance.absorbed_in.values()), balance.absorbed, 2e-4)

    # The last interface between two layers, and both outer media.
    back = faces_of(stack)[-1]
    last = [item for item in items if type(item) is jm.Layer][-1]
    planes = [-2 * mm, back - last.thickness + 1e-9, back + 2 * mm]
    beyond = balance.absorbed_in[f"layer{sum(type(item) is jm.Layer for item in items)}"][port]
    beyond += balance.absorbed_in["post"][port] if "via" in name else 0
    passed = balance.transmitted[port]
    expected = [1 - balance.reflected[port], passed + beyond, passed]
    assert_close(
        flux(stack, frequency, planes, polarization, incidence, 160),
        expected,
        4e-3 if "via" in name else 3e-4,
    )


@every_stack
@near_a_via
def test_maxwells_equations_and_the_interfaces(name):
    items, incidence = STACKS[name]
    stack, frequency, step = jm.Stack(items), 11 * GHz, 4 * um
    last = stack.layers[-1]
    face = faces_of(stack)[-1] - last.thickness
    across = np.random.default_rng(1).uniform(-4 * mm, 0.5 * mm, (6, 2))

    def at(z, offsets=(0, 0, 0)):
        points = np.column_stack([across, np.full(6, z)]) + offsets
        return jm.fields(stack, frequency, points, polarization="tm", **incidence)

    def tensor(medium):
        eps = medium.permittivity(frequency)
        return np.array([eps, eps, eps * (medium.eps_z or medium.eps_r) / medium.eps_r])

    middle = face + last.thickness / 2
    here, around = at(middle), at(middle, step * np.array([np.eye(3), -np.eye(3)])[:, :, None])
    omega = 2 * np.pi * frequency / C0
    for varying, other in (
        (around.e, -1j * omega * last.mu_r * ETA0 * here.h),
        (around.h, 1j * omega * tensor(last) / ETA0 * here.e),
    ):
        slopes = (varying[0] - varying[1]) / (2 * step)
        curl = sum(np.cross(axis, slope) for axis, slope in zip(np.eye(3), slopes, strict=True))
        # A via's current, cut off at the last harmonic, leaves a faint ripple everywhere.
        assert_close(curl, other, (0.3 if "via" in name else 2e-3) * np.abs(other).max())

    before, after, scale = at(face - 1e-10), at(face + 1e-10), np.abs(here.e).max()
    assert_close(before.e[:, :2], after.e[:, :2], 1e-4 * scale)
    if "film" not in name:
        first, second = tensor(stack.layers[-2])[2], tensor(last)[2]
        assert_close(first * before.e[:, 2], second * after.e[:, 2], 2e-2 * scale)


@pytest.mark.parametrize("name", list(STACKS)[:5])
def test_a_layers_loss_is_the_integral_of_its_field(name):
    items, incidence = STACKS[name]
    stack, (nodes, weights) = jm.Stack(items), np.polynomial.legendre.leggauss(10)
    last, k0 = stack.layers[-1], 2 * np.pi * 11 * GHz / C0
    z = faces_of(stack)[-1] - last.thickness * (1 + nodes) / 2
    e = jm.fields(stack, 11 * GHz, cell_at(z, 40, stack.sheets[0].lattice_rotation), **incidence).e
    loss = last.tan_delta * np.array([last.eps_r, last.eps_r, last.eps_z or last.eps_r])
    integral = weights @ (np.abs(e) ** 2 @ loss).mean(axis=(1, 2)) * last.thickness / 2
    lost = [
        v
        for k, v in jm.power_balance(stack, 11 * GHz, **incidence).absorbed_in.items()
        if "layer" in k
    ]
    assert lost[-1][0] == pytest.approx(k0 * integral / np.cos(incidence.get("theta", 0)), rel=0.01)


@pytest.mark.slow
def test_the_integral_of_the_field_is_the_derivative_by_permittivity():
    """Without loss, j(Sᴴ dS/dε) is k₀/2 times ∫|E|² for unit incident power."""

    def stack(eps_r):
        return jm.Stack([sheet(PATCH), layer(0.3 * mm, 2.0), layer(1 * mm, eps_r)])

    s, slope = jax.jvp(lambda eps_r: jm.solve(stack(eps_r), 14 * GHz).s, (3.0,), (1.0,))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    e = jm.fields(stack(3.0), 14 * GHz, cell_at((0.8 + nodes / 2) * mm, 64)).e
    integral = weights @ (np.abs(e) ** 2).sum(axis=-1).mean(axis=(1, 2)) * mm / 2
    assert (1j * s.conj().T @ slope)[0, 0].real == pytest.approx(
        np.pi * 14 * GHz / C0 * integral, rel=2e-3
    )


@pytest.mark.slow
@near_a_via
def test_metal_has_no_field_and_a_via_shorts_it():
    stack = jm.Stack(STACKS["a thick slot"][0])
    e = jm.fields(stack, 11 * GHz, np.array([[4, 0, 1.2], [14, 10, 1.2], [10, 0, 1.2]]) * mm).e
    assert not e[:2].any() and abs(e[2]).max() > 0.1
    items, incidence = STACKS["a via through two layers"]
    shorted = jm.with_values(jm.Stack(items), {"post.resistance": 0.0})
    offsets = np.array([0, 0.42, 3.5])
    points = (
        np.stack(np.broadcast_arrays(1.5 - offsets[:, None], 0.5, np.linspace(1.6, 3, 8)), -1) * mm
    )
    e_z = np.abs(jm.fields(shorted, 5 * GHz, points, polarization="tm", **incidence).e[..., 2])
    assert not e_z[0].any() and e_z[1].mean() < 0.3 * e_z[2].mean()
    assert not jm.fields(shorted, 5 * GHz, [0, 0, 4 * mm]).h.any()


@near_a_via
@pytest.mark.parametrize(
    "options", [{}, {"aperture": True}, {"aperture": True, "thickness": 0.3 * mm}]
)
def test_the_tangential_field_vanishes_on_metal(options):
    stack = jm.Stack([sheet(PATCH, **options), layer(1 * mm, 3.0)])
    inside, outside = jm.fields(
        stack, 11 * GHz, np.array([[0.5, 1, 0], [4, 1, 0]]) * mm, **OBLIQUE
    ).e[:, :2]
    metal, gap = (outside, inside) if options else (inside, outside)
    assert np.abs(metal).max() < 0.02 * np.abs(gap).max()


def test_a_loads_voltage_drives_its_power():
    items, incidence = STACKS["a loaded dipole"]
    balance = jm.power_balance(jm.Stack(items), 11 * GHz, **incidence)
    current = balance.voltages["r"][0] / abs(RESISTOR.impedance(11 * GHz))
    assert current**2 * 30 / 2 == pytest.approx(balance.absorbed_in["r"][0] * PERIOD**2, rel=0.03)


@pytest.mark.parametrize("frequency", [11 * GHz, 40 * GHz])
def test_the_transform_agrees_with_the_plain_sum(frequency):
    stack = jm.Stack(
        [
            lossy(1, 2),
            jm.Sheet(
                shapes.cross(length=7 * mm, width=1 * mm), period=PERIOD, lattice_angle=60 * deg
            ),
            lossy(2, 3),
        ]
    )
    points = np.random.default_rng(2).uniform(-1, 1, (3000, 3)) * [30 * mm, 30 * mm, 8 * mm]
    points = points[abs(points[:, 2] - 1 * mm) > 0.2 * mm]
    nearest = np.argsort(abs(points[:, 2] - 1 * mm))[[0, 5, 50, 200, 600, 1500, 2900]]
    every, few = (jm.fields(stack, frequency, p, **OBLIQUE).e for p in (points, points[nearest]))
    assert_close(every[nearest], few, 1e-4 * np.abs(few).max())


@pytest.mark.slow
def test_fields_are_differentiated():
    def strength(numbers):
        eps_r, thickness, z, length = numbers
        stack = jm.Stack([layer(thickness * mm, eps_r), sheet(PATCH)])
        points = jax.numpy.array([[1, 3, z], [0, 2, -1.0]]) * mm
        return (
            abs(jm.fields(jm.with_values(stack, {"sheet.length": length * mm}), 12 * GHz, points).e)
            ** 2
        ).sum()

    start, steps = np.array([3.0, 1.0, 0.4, 7.0]), 0.01 * np.eye(4)
    expected = [(strength(start + step) - strength(start - step)) / 0.02 for step in steps]
    assert np.asarray(jax.jit(jax.grad(strength))(start)) == pytest.approx(expected, rel=0.02)


def test_a_batch_and_what_is_refused():
    stack, point = jm.Stack([sheet(PATCH), layer(1 * mm, 3.0)]), [1 * mm, 2 * mm, -1 * mm]
    both = jm.fields(stack, np.array([[8], [12]]) * GHz, [point], theta=np.array([0.1, 0.5]))
    assert both.e.shape == (2, 2, 1, 3)
    assert_close(both.e[1, 0, 0], jm.fields(stack, 12 * GHz, point, theta=0.1).e, 5e-3)
    far = jm.fields(stack, 12 * GHz, [0, 0, 3.0]).e
    assert abs(far[1]) == pytest.approx(abs(s_of(stack, 12 * GHz)[2, 0]), rel=1e-9)
    with pytest.warns(jm.AccuracyWarning, match="150 um of a sheet"):
        jm.fields(stack, 12 * GHz, [0, 0, -20 * um])
    for points, cause in (
        ([0, 0], "shape"),
        ([0, 0, 1e6], "wavelengths away"),
        (np.broadcast_to(1.0, (3 * 10**7, 3)), "memory"),
    ):
        with pytest.raises(jm.InputError, match=cause):
            jm.fields(stack, 12 * GHz, points)
