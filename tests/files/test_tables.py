"""Every column is used or reported, and no word of a heading is skipped."""

import json
import warnings

import numpy as np
import pytest
import skrf
from support import ETA0, EXAMPLES, SHARED, assert_close, edited, needs_shared

import jaxmeta as jm

C0 = 299_792_458
FOLDER = SHARED / "more_files"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.is_dir() else {}


@pytest.fixture
def read(tmp_path):
    def read(headings, row, name="a.csv", **options):
        rows = (row.format(f=f, n=f + 1, mm=C0 / f / 1e6) for f in (1, 2, 3))
        (tmp_path / name).write_text("\n".join([headings, *rows]), encoding="utf-8")
        return jm.read_sparameters(tmp_path / name, **options)

    return read


@pytest.fixture
def material(tmp_path):
    def material(headings, row):
        text = "\n".join([headings, *(row.format(f=f, n=f + 1) for f in (1, 9))])
        (tmp_path / "m.csv").write_text(text, encoding="utf-8")
        (tmp_path / "d.toml").write_text(
            'frequency = { values = ["5 GHz"] }\n[[stack]]\ntype = "layer"\nthickness = "1 mm"\n'
            'material = { type = "table", file = "m.csv" }'
        )
        return jm.load(tmp_path / "d.toml").stack.layers[0].permittivity(5e9)

    return material


@pytest.mark.parametrize(
    ("headings", "row", "s21"),
    [
        ("Freq (GHz),s21dB,s21phs", "{f},-20,90", 0.1j),
        ("Freq (GHz),ReS21,ImS21", "{f},0.1,0.2", 0.1 + 0.2j),
        ("Freq (GHz),S21MagDB,S21PhaseDeg", "{f},-20,90", 0.1j),
        ("Freq (GHz),S11 mag,S21 mag,phase11 (deg),phase21 (deg)", "{f},0.3,0.1,10,90", 0.1j),
        ("Freq (GHz),S21", "{f},(0.1+0.2j)", 0.1 + 0.2j),
        ("Freq (GHz),S21", "{f},0.1 - 0.2i", 0.1 - 0.2j),
        ("Freq (GHz),S21 TM (dB),S21 TE (dB)", "{f},-6,-20", 0.1),
        ("Freq (GHz),S21 p-pol (dB),S21 s-pol (dB)", "{f},-6,-20", 0.1),
        ("Freq (GHz),Insertion Loss (dB)", "{f},20", 0.1),
        ("Freq (GHz),Transmittance", "{f},0.01", 0.1),
        ("Freq (GHz),|S21|²", "{f},0.01", 0.1),
        ("Freq (×10⁹ Hz),dB(S21)", "{f},-20", 0.1),
        ("Wavelength(mm),|S21|(Mag)", "{mm},0.1", 0.1),
        ("Freq (GHz),Wavelength (mm),dB(S21)", "{f},{mm},-20", 0.1),
        ("freq[GHz];db:Trc1_S33;db:Trc2_S43;", "{f};-3;-20;", 0.1),
        ("!PARAMETER:,S11,S21\nPNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,LOGMAG2", "{n},{f},-3,{f},-20", 0.1),
        ('Freq [GHz],"dB(S(B:1,T:1))","dB(S(T:1,T:1))"', "{f},-20,-3", 0.1),
        ('Freq [GHz],"dB(S(Top:1,Bottom:1))","dB(S(Bottom:1,Top:1))"', "{f},-3,-20", 0.1),
        ('Freq [GHz],"dB(S(Bottom:1,Top:1))","dB(S(Top:1,Bottom:1))"', "{f},-20,-3", 0.1),
        ("# GHz S RI R 50", "{f} 0.5 0 0.1 0.2 0.3 0 0.5 0", 0.1 + 0.2j),
    ],
)
def test_ordinary_headings(read, headings, row, s21):
    data = read(headings, row)
    assert_close(data.frequency, [1e9, 2e9, 3e9], 1e-3)
    assert_close(data.s[:, 1, 0], s21, 1e-12)


@pytest.mark.parametrize(
    ("extra", "cell"),
    [
        ("1-mag(S11)^2", "0.5"),
        ("phase(S21) [deg]", ""),
        ("phase(S21) [grad]", "100"),
        ("S11 (dBm)", "-3"),
        ("|S11| (%)", "50"),
        ("Temperature", "{n}"),
        ("Polarization", "TM"),
        ("re:Mem2[Trc1]_S21,im:Mem2[Trc1]_S21", "0.7,0.7"),
    ],
)
def test_a_column_that_is_not_used_is_reported(read, extra, cell):
    with pytest.warns(jm.AccuracyWarning, match="left out"):
        data = read(f"Freq [GHz],re(S21),im(S21),{extra}", "{f},0.1,0.2," + cell)
    assert_close(data.s[:, 1, 0], 0.1 + 0.2j, 0)
    assert np.isnan(data.s[:, 0, 0]).all()


def test_a_strange_word_is_reported(read):
    with pytest.warns(jm.AccuracyWarning, match="'panel7'"):
        assert_close(read("Freq [GHz],S21 panel7 (dB)", "{f},-20").s[:, 1, 0], 0.1, 1e-12)


@pytest.mark.parametrize(
    ("headings", "row", "cause"),
    [
        ("Freq (GHz),S11 (dB),Freq (GHz),S21 (dB)", "{f},-3,{n},-20", "different frequencies"),
        ("S11 (dB),Freq (GHz),S21 (dB),Freq (GHz)", "-3,{f},-20,{n}", "differs"),
        ("Freq (GHz),Freq (MHz),S21 (dB)", "{f},{f},-20", "disagrees"),
        ("Angular frequency (GHz),S21 (dB)", "{f},-20", "not wholly understood"),
        ("Freq (Hz) x 1e-9,S21 (dB)", "{f},-20", "not wholly understood"),
        ("Freq (GHz),mag(S21) [mU]", "{f},100", "not wholly understood"),
        ("Freq (GHz),S11 mag,S21 mag,deg,deg", "{f},0.1,0.2,10,20", "which S-parameter"),
        ('Freq [GHz],"dB(S(P:1,Q:1))","dB(S(Q:1,P:1))"', "{f},-3,-20", "which of the ports"),
    ],
)
def test_what_is_ambiguous_names_its_cause(read, headings, row, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(headings, row)


def test_runs_known_by_their_numbers_or_by_a_column_of_text(read):
    both = "Frequency / GHz\tS2,1 (1)/abs,linear\tS2,1 (2)/abs,linear", "{f}\t0.1\t0.2"
    long = "Freq [GHz],case,mag(S21)", "{f},bare,0.1\n{f},wet,0.2"
    for table, variation in ((both, 1), (both, "run=2"), (long, "case=wet")):
        assert_close(read(*table, variation=variation).s[:, 1, 0], 0.2, 0)
    with pytest.raises(jm.InputError, match="run=1"):
        read(*both)


def test_the_point_where_two_segments_meet_counts_once(tmp_path):
    rows = "".join(f"{f} 0.{f} 0\n" for f in (1, 2, 3, 3, 4, 5))
    (tmp_path / "a.s1p").write_text("# GHz S RI R 50\n" + rows)
    assert_close(jm.read_sparameters(tmp_path / "a.s1p").s[:, 0, 0], np.arange(1, 6) / 10, 0)


def test_stated_uncertainties(read):
    headings = "%Frequency (GHz)\tS2,1 Mag\tS2,1 u(Mag)\tS2,1 Phase (°)\tS2,1 u(Phase) (°)"
    data = read(headings, "{f}\t0.5\t0.003\t90\t" + str(np.degrees(0.006)))
    assert_close([data.s[0, 1, 0], data.sigma[0, 1, 0]], [0.5j, 0.003], 1e-12)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("eps_r,tan_delta (%)", "4,2"),
        ("Dk,Df (x10^-3)", "4,20"),
        ("Dk,Df ×10⁻³", "4,20"),
        ("Dielectric constant,tanδ × 10^4", "4,200"),
        ("er,tan_delta (x1000)", "4,20"),
        ("Df,Dk", "0.02,4"),
        ("e',e''", "4,0.08"),
        ("ε′,ε″", "4,0.08"),
        ("eps',eps\"", "4,0.08"),
        ("Re(eps),Im(eps)", "4,-0.08"),
        ("eps_real,eps_imag,loss tangent", "4,0.08,0.02"),
        ("eps_r,Frequency (GHz),tan_delta", "4,{f},0.02"),
    ],
)
def test_material_tables(material, headings, row):
    assert_close(material(f"Frequency (GHz),{headings}", "{f}," + row), 4 - 0.08j, 1e-12)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("eps_r,Frequency (GHz),tan_delta", "4,{n},0.02"),
        ("eps_r (x10),tan_delta", "40,0.02"),
        ("eps_r (pF/m),tan_delta", "35,0.02"),
        ("eps_z,tan_delta", "4,0.02"),
        ("eps_r,tan_delta (dB)", "4,0.02"),
        ("e',e'',tan_delta", "4,0.08,0.05"),
    ],
)
def test_material_tables_in_doubt(material, headings, row):
    with pytest.raises(jm.InputError):
        material(f"Frequency (GHz),{headings}", "{f}," + row)


def test_the_zeros_of_a_one_path_analyser_are_no_data():
    frequency = np.linspace(0.3e9, 29e9, 60)
    omega = 2 * np.pi * frequency
    reflected = -ETA0 / (2 * (1j * omega * 4e-9 + 1 / (1j * omega * 3e-14)) + ETA0)
    s = np.zeros((60, 2, 2), complex)
    s[:, 0, 0], s[:, 1, 0] = reflected, 1 + reflected
    training = jm.models.TrainingSet([jm.models.Simulation([], [], frequency, s)], 0.01)
    with pytest.warns(jm.AccuracyWarning, match="S12 and S22"):
        model = jm.models.fit_circuit(training, modes=0, orders=[1.0], extended=False).model
    assert_close([model.inductance / 4e-9, model.capacitance / 3e-14], 1, 1e-4)


def test_touchstone_2_states_each_ports_impedance(run, tmp_path):
    design, out = EXAMPLES / "bond_layer.toml", tmp_path / "r.ts"
    for name in (out, tmp_path / "r.s4p"):
        assert run("simulate", design, "--theta", "50deg", "--out", name)[0] == 0
    network, cosine = skrf.Network(out), np.cos(np.radians(50))
    assert_close(network.z0, ETA0 * np.array([1 / cosine, cosine] * 2), 1e-6)
    assert_close(network.s, skrf.Network(tmp_path / "r.s4p").s, 1e-11)
    assert_close(jm.read_sparameters(out, polarization="tm").s, network.s[:, 1::2, 1::2], 1e-11)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("eps_r", "permittivity", "eps_r"),
        ('shape = "dipole"', 'shape = "rectangle"', "patch"),
        ("points", "step", "points"),
        ("thickness", "thicknes", "thickness"),
    ],
)
def test_hints_go_by_meaning(tmp_path, old, new, hint):
    with pytest.raises(jm.InputError, match=f"Did you mean '{hint}'"):
        jm.load(edited(EXAMPLES / "bond_layer.toml", tmp_path, old, new))


@pytest.mark.parametrize(
    ("weight", "metres"), [("1 oz", 35e-6), ("1/2 oz", 17.5e-6), ("2oz/ft²", 7e-5)]
)
def test_copper_by_weight(tmp_path, weight, metres):
    keys = f'shape = "dipole"\nconductivity = 5.8e7\nmetal_thickness = "{weight}"'
    design = jm.load(edited(EXAMPLES / "bond_layer.toml", tmp_path, 'shape = "dipole"', keys))
    assert design.stack.sheets[0].metal_thickness == pytest.approx(metres)


@needs_shared
@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"own_frequencies.csv"}))
def test_more_files_from_other_tools(name):
    expected, path = EXPECTED[name], FOLDER / name
    with warnings.catch_warnings(action="ignore"):
        if "area_mm2" in expected:
            assert jm.shapes.from_dxf(path).area * 1e6 == pytest.approx(
                expected["area_mm2"], rel=5e-4
            )
            return
        data = jm.read_sparameters(path, variation=expected.get("variation") and 0)
    out, into = (int(port) - 1 for port in expected["entry"][1:])
    assert len(data.frequency) == expected["points"]
    assert data.has_phase != expected.get("magnitude_only", False)
    assert_close(data.s[0, out, into], complex(*expected["value"]), 2e-6)
