import numpy as np
import pytest
import skrf
from support import ETA0, SHARED, assert_close, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm

S21 = np.array([0.6j, -0.1, 0.5])
HFSS = "S(FloquetPort2:1,FloquetPort1:1)"
TEXTS = {
    "hfss": f'"h [mm]","Freq [GHz]","re({HFSS}) []","im({HFSS}) []"\n3,1,0,0.6\n3,2,-0.1,0\n3,3,0.5,0',
    "hfss unquoted": f"Freq [MHz],mag({HFSS}) [],ang_deg({HFSS}) [deg]\n1000,0.6,90\n"
    "2000,0.1,180\n3000,0.5,0",
    "excel": "My run\n\nFrequency (GHz);S21 Real;S21 Imag;\n1,0;0;0,6;\n2,0;-0,1;0;\n\n3,0;0,5;0;\n;;;",
    "analyser": "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)\n3e9,-6.0206,0\n"
    "2e9,-20,180\n1e9,-4.43697,90\nEND",
    "cst": '#Parameters = {h=3}\n#"Frequency / GHz"\t"SZmin(1),Zmax(1) '
    '[Re]"\t"SZmin(1),Zmax(1) [Im]"\n#----\n1\t0\t0.6\n2\t-0.1\t0\n3\t0.5\t0',
    "cst blocks": "Frequency / GHz      S2,1/abs,linear\n-----\n1   0.6\n2   0.1\n3   0.5\n\n"
    "Frequency / GHz      S2,1/arg,degrees\n-----\n1   90\n2   180\n3   0",
    "remarks": "Run,7,of,9\n,f [GHz],re(S21),,im(S21),Notes\n,１,0,,0.6,\n,2,-0.1,,0,dip\n,3,0.5,,0,",
    "units row": "freq\tS21 re\tS21 im\nkHz\t-\t-\n1,000,000\t0\t0.6\n2,000,000\t−0.1\t0\n3,000,000\t0.5\t0",
}


def read(folder, text, name="data.csv", encoding="utf-8", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return jm.read_sparameters(folder / name, **options)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_exports(tmp_path, name, encoding):
    data = read(tmp_path, TEXTS[name].replace("\n", "\r\n"), encoding=encoding)
    assert_close(data.frequency / GHz, [1, 2, 3], 1e-12)
    assert_close(data.s[:, 1, 0], S21, 1e-5)
    assert data.has_phase and np.isnan(data.s[:, 0, 0]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Freq,re(S21),im(S21)\n1,0,1\n2,1,0", "no unit"),
        ("1 0 1\n2 1 0", "no headings"),
        ("h [mm],Freq [GHz],dB(S21)\n1,1,0\n1,2,0\n2,1,0\n2,2,0", "several parameter values"),
        (
            "Freq [GHz],dB(S21) [] - h='1mm',dB(S21) [] - h='2mm'\n1,0,0\n2,0,0",
            "several parameter values",
        ),
        ('Freq [GHz],re(S21),im(S21)\n"#DIV/0!",0,1\n2,1,0\n3,1,0', "line 2"),
        ("Freq [GHz],dB(S21)\nNaN,0\n2,-1\n3,-2", "line 2"),
        ("Freq [GHz],re(S21),im(S21)\n#DIV/0!,0,1\n2,1,0\n3,1,0", "line 2"),
        ("Freq [GHz],re(S21)\n1,0\n2,1", "only its re part"),
        ("Freq [GHz],re(S21),im(S21)\n1,0,1\n2,,0\n3,1,0", "line 3"),
        ("Freq [GHz],re(S21),im(S21)\n1,0,1\n2,1,0\n3,1", "line 4"),
        ("Freq [GHz];mag(S21)\n1,500;1\n2,500;1", "ambiguous"),
        ("Freq [GHz],mag(S21),phase(S21)\n1,1,0.1\n2,1,0.2", "phase has no unit"),
    ],
)
def test_what_is_missing_is_named(tmp_path, text, message):
    with pytest.raises(jm.InputError, match=message):
        read(tmp_path, text)


def test_magnitudes_alone_named_columns_and_the_other_time_convention(tmp_path):
    assert not read(tmp_path, "Freq [GHz],dB(S21)\n1,-3\n2,-4").has_phase
    data = read(
        tmp_path, "1 0 1\n2 1 0", columns="GHz, re(S11), im(S11)", time_convention="physics"
    )
    assert_close(data.s[:, 0, 0], [-1j, 1], 0)


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_touchstone_says_r_50_but_is_taken_as_it_stands(tmp_path, form, version):
    frequency = np.array([1, 2, 3]) * GHz
    s = s_of([layer(3 * mm, 4.0, 0.1), layer(1 * mm, 2.0)], frequency, theta=0.5) + 1e-9
    network = skrf.Network(
        frequency=skrf.Frequency.from_f(frequency / 1e6, unit="MHz"), s=s, name="a"
    )
    text = network.write_touchstone(return_string=True, form=form, version=version)
    data = read(tmp_path, text, "a.s4p" if version == "1.0" else "a.ts", polarization="tm")
    assert_close(data.frequency, frequency, 1e-3)
    assert_close(data.s, s[:, 1::2, 1::2], 1e-9)


def test_touchstone_that_truly_is_in_50_ohms(tmp_path):
    matched = (ETA0 - 50) / (ETA0 + 50)
    assert_close(
        read(tmp_path, f"# GHz S RI R 50\n1 {matched} 0", "a.s1p", renormalize_to=ETA0).s[0, 0, 0],
        0,
        1e-12,
    )


def test_touchstone_with_two_sweeps_is_not_cut_short(tmp_path):
    rows = "".join(f"{f} 0 0 1 0 1 0 0 0\n" for f in (1, 2, 1, 2))
    with pytest.raises(jm.InputError, match="several parameter values"):
        read(tmp_path, "# GHz S RI R 50\n" + rows, "a.s2p")


def test_reference_planes_move_to_the_faces():
    frequency, slab = np.array([5, 9]) * GHz, layer(3 * mm, 4.0)
    far = s_of([layer(2 * mm, 1.0), slab, layer(7 * mm, 1.0)], frequency, theta=0.4)[:, ::2, ::2]
    moved = jm.SParameters(frequency, far).at_faces(jm.Stack([slab]), [2 * mm, 7 * mm], 0.4)
    assert_close(moved.s, s_of([slab], frequency, theta=0.4)[:, ::2, ::2], 1e-12)


@needs_shared
@pytest.mark.filterwarnings("ignore:.*cross-polarization")
def test_files_from_real_tools():
    paths = sorted((SHARED / "instruments").glob("*.s?p"))
    assert len(paths) > 5
    for path in paths:
        expected, step = skrf.Network(path), int(path.suffix[2]) // 2
        assert_close(jm.read_sparameters(path).s, expected.s[:, ::step, ::step], 1e-12)
    with pytest.raises(jm.InputError, match="3 ports"):
        jm.read_sparameters(SHARED / "instruments" / "ansys.ts")
