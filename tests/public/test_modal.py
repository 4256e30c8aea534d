"""The paper's single profile, against a plain sum that shares no code with the package."""

import numpy as np
import pytest
from scipy import special
from support import C0, ETA0, assert_close, dipole, layer, random_layers, s_of, truncated

import jaxmeta as jm
from jaxmeta.units import GHz, fF, mm

BAND = np.linspace(10, 20, 21) * GHz


def amplitudes(px, py, count=50):
    m, n = np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1)
    kx, ky = (2 * np.pi * order[(m != 0) | (n != 0)] / p for order, p in ((m, px), (n, py)))
    along = ky * 4.5 * mm + 1e-30
    power = (special.j0(kx * 0.125 * mm) * 2 * special.j1(along) / along) ** 2
    radius = np.hypot(kx, ky)
    return radius, power * (kx / radius) ** 2, power * (ky / radius) ** 2


def direct_reflection(front, back, frequency, px, py):
    k0 = 2 * np.pi * frequency / C0

    def line(eps, radius, tm):
        kz = -1j * np.sqrt(radius**2 - eps * k0**2 + 0j)
        return kz, k0 * eps / kz if tm else kz / k0

    def through(admittance, layers, radius, tm):
        for x in layers:
            kz, own = line(x.eps_r * (1 - 1j * x.tan_delta), radius, tm)
            tangent = 1j * np.tan(kz * x.thickness)
            admittance = own * (admittance + own * tangent) / (own + admittance * tangent)
        return admittance

    radius, *weights = amplitudes(px, py)
    impedance = sum(
        (
            weight
            / sum(through(line(1, radius, tm)[1], side, radius, tm) for side in (front, back[::-1]))
        ).sum()
        for tm, weight in enumerate(weights)
    )
    seen = through(through(1, back[::-1], 0, 0) + 1 / impedance, front[::-1], 0, 0)
    return (1 - seen) / (1 + seen)


@pytest.mark.parametrize("seed", range(12))
def test_the_fast_path_is_the_direct_sum(seed):
    random = np.random.default_rng(seed)
    front, back = random_layers(random, 1, True), random_layers(random, 2, True)
    periods = (10 * mm, 10 * mm) if seed % 2 else (7 * mm, 12 * mm)
    frequency = random.uniform(1, 32, 6) * GHz
    expected = [direct_reflection(front, back, f, *periods) for f in frequency]
    assert_close(s_of([*front, truncated(periods), *back], frequency)[:, 0, 0], expected, 1e-4)


@pytest.mark.parametrize(
    ("harmonics", "null", "tolerance"), [(50, 17.010, 5e-4), (None, 17.44, 5e-3)]
)
def test_the_null(harmonics, null, tolerance):
    stack = jm.Stack([dipole(current="single", harmonics=harmonics)])
    assert_close(jm.resonance(stack, BAND).frequency / GHz, null, tolerance)


def test_the_public_terms_add_up_to_z_eq():
    sheet, modal = truncated(), jm.modal
    found = modal.harmonics(sheet)
    radius, te, tm = amplitudes(10 * mm, 10 * mm)
    assert_close([found.te.sum(), found.tm @ found.wavenumber / (tm @ radius)], [te.sum(), 1], 1e-9)
    total = sum(
        a @ modal.modal_impedance(found.wavenumber, 12 * GHz, p)
        for a, p in ((found.te, "te"), (found.tm, "tm"))
    )
    assert_close(modal.equivalent_impedance(jm.Stack([sheet]), 12 * GHz), total / 2, 1e-5 * ETA0)
    inductance = found.te @ modal.modal_inductance(found.wavenumber) / 2
    capacitance = 2 / (found.tm @ (1 / modal.modal_capacitance(found.wavenumber)))
    assert_close(
        [
            modal.static_inductance(sheet) / inductance,
            modal.static_capacitance(sheet) / capacitance,
        ],
        1,
        1e-6,
    )
    assert_close(capacitance / fF, 11.110, 1e-3)


def test_a_current_from_a_function_samples_or_a_file(tmp_path):
    def profile(x, y):
        return 0, np.sqrt((1 - (y / (4.5 * mm)) ** 2) / (1 - (x / (0.125 * mm)) ** 2))

    def s_with(current):
        return s_of([jm.Sheet(current, period=10 * mm, harmonics=50), layer(1 * mm, 3.0)], BAND)

    expected = s_of([truncated(), layer(1 * mm, 3.0)], BAND)
    assert_close(
        s_with(jm.CurrentProfile.from_function(profile, length=9 * mm, width=0.25 * mm)),
        expected,
        1e-4,
    )

    x, y = (
        -np.cos(np.pi * (np.arange(n) + 0.5) / n) * half
        for n, half in ((40, 0.125 * mm), (300, 4.5 * mm))
    )
    jy = profile(x[:, None], y)[1] * np.exp(0.7j)
    assert_close(s_with(jm.CurrentProfile.from_samples(x, y, 0, jy)), expected, 0.01)
    rows = [
        part.ravel() for part in np.broadcast_arrays(x[:, None] / mm, y / mm, 0, jy.real, jy.imag)
    ]
    path = tmp_path / "current.csv"
    np.savetxt(path, np.transpose(rows), delimiter=",", header="x [mm],y [mm],Jx,re(Jy),im(Jy)")
    assert_close(s_with(jm.CurrentProfile.from_csv(path)), expected, 0.01)
