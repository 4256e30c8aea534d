"""Tables of a conductivity, and of n and k."""

import numpy as np
import pytest
from support import C0, assert_close

import jaxmeta as jm
from jaxmeta.files.material_tables import read_material

EPSILON_0 = 8.8541878188e-12
INDEX = (1.8 - 0.03j) ** 2
NK_ROWS = "200 1.79 0.036\n300 1.8 0.03\n600 1.82 0.021\n"


def permittivity(tmp_path, text, frequency, name="m.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return jm.MaterialTable(**read_material(tmp_path / name)).permittivity(frequency)


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("sigma (S/m)", 0.2),
        ("σ [mS/m]", 200),
        ("Conductivity / S/cm", 0.002),
        ("sigma_S_per_m", 0.2),
    ],
)
def test_a_conductivity_is_loss_between_the_rows_too(tmp_path, heading, value):
    text = f"frequency (GHz),eps_r,{heading}\n1,5,{value}\n10,5,{value}\n"
    assert_close(permittivity(tmp_path, text, 3e9), 5 - 0.2j / (2 * np.pi * 3e9 * EPSILON_0), 1e-5)


@pytest.mark.parametrize("heading", ["Conductor", "Test conducted by", "Conductive filler"])
def test_a_remark_is_no_conductivity(tmp_path, heading):
    text = f"f [GHz],eps_r,tan_delta,{heading}\n1,5,0.01,none\n10,5,0.01,none\n"
    with pytest.warns(jm.AccuracyWarning, match="holds text"):
        assert_close(permittivity(tmp_path, text, 3e9), 5 - 0.05j, 1e-12)


def test_a_loss_that_is_listed_twice_counts_once(tmp_path):
    text = "f [GHz],eps_r,tan_delta,sigma [S/m]\n1,5,0.7190,0.2\n10,5,0.0719,0.2\n"
    assert_close(permittivity(tmp_path, text, 1e9), 5 - 3.595j, 1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "f [GHz],eps_r,sigma\n1,5,0.2\n10,5,0.2\n",
        "f [GHz],eps_r,tan_delta,sigma [S/m]\n1,5,0.01,0.2\n10,5,0.01,0.2\n",
        "wavelength [um],n,absorbance\n200,1.8,0.2\n300,1.8,0.3\n",
        "f (GHz),eps_r,sigma (S/m)\n1,5,\n2,5,\n",
    ],
)
def test_a_loss_in_doubt_is_refused(tmp_path, text):
    with pytest.raises(jm.InputError):
        permittivity(tmp_path, text, 1e9)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.txt", "Wavelength (um) n k\n" + NK_ROWS),
        ("m.csv", "lambda [nm],Refractive index,Extinction coefficient\n3e5,1.8,0.03\n4e5,2,0\n"),
        ("m.csv", "f (THz),n,alpha (cm^-1)\n0.5,1.7,1\n0.99930819333,1.8,12.56637\n2,1.9,20\n"),
        ("m.csv", "wl,n\n200,1.79\n400,1.81\n\nwl,k\n100,0.01\n400,0.04\n"),
        (
            "m.yml",
            "DATA:\n  - type: tabulated nk\n    data: |\n      "
            + NK_ROWS.replace("\n", "\n      "),
        ),
    ],
)
def test_n_and_k(tmp_path, name, text):
    assert_close(permittivity(tmp_path, text, C0 / 300e-6, name), INDEX, 1e-6)


def test_sellmeiers_formula_for_silica(tmp_path):
    """Malitson's coefficients give 1.45846 at the helium d line."""
    text = (
        "DATA:\n  - type: formula 1\n    wavelength_range: 0.21 6.7\n"
        "    coefficients: 0 0.6961663 0.0684043 0.4079426 0.1162414 0.8974794 9.896161\n"
    )
    assert_close(permittivity(tmp_path, text, C0 / 587.56e-9, "m.yml") ** 0.5, 1.45846, 1e-5)


def test_a_metal_whose_permittivity_changes_sign(tmp_path):
    text = "wavelength [um],n,k\n0.2,1.5,1\n0.6,0.3,3\n"
    wavelength = np.linspace(0.21, 0.59, 500)
    index = np.interp(wavelength, [0.2, 0.6], [1.5 - 1j, 0.3 - 3j])
    assert_close(permittivity(tmp_path, text, C0 / wavelength * 1e6), index**2, 1e-4)


def test_palaces_table_of_orders(tmp_path):
    names = [
        f"S[P{port}({m};0){mode}][1]" for port in "12" for m in (-1, 0) for mode in ("TE", "TM")
    ]
    headings = [part for name in names for part in (f"|{name}| (dB)", f"arg({name}) (deg.)")]
    row = "+nan," * 4 + "-6.0206,90,-280,0," + "+nan," * 4 + "-20,180,-280,0"
    (path := tmp_path / "s.csv").write_text(f"f (GHz),{','.join(headings)}\n4,{row}\n5,{row}\n")
    assert_close(jm.read_sparameters(path).s[0, :, 0], [0.5j, -0.1], 1e-5)
    with pytest.raises(jm.InputError, match="TM"):
        jm.read_sparameters(path, polarization="tm")
