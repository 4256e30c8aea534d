"""Outlines from Gerber and GDSII files."""

import gdstk
import numpy as np
import pytest
import shapely

import jaxmeta as jm

MM = "%FSLAX46Y46*%\n%MOMM*%\n"
PI = 36 * np.sin(np.pi / 36)  # Of a circle with 72 sides.
GERBERS = {
    "a flash with a hole": (MM + "%ADD10C,4X2*%\nD10*\nX0Y0D03*\n", 3 * PI),
    "a round stroke": (MM + "%ADD10C,1*%\nD10*\nG01*\nX0Y0D02*\nX5000000Y0D01*\n", 5 + PI / 4),
    "a square stroke": (MM + "%ADD10R,1X1*%\nD10*\nG01*\nX0Y0D02*\nX5000000Y0D01*\n", 6),
    "a whole arc": (
        MM + "%ADD10C,1*%\nD10*\nG75*\nX3000000Y0D02*\nG03*\nX3000000Y0I-3000000J0D01*\n",
        6 * PI,
    ),
    "a quarter disk, clockwise": (
        MM + "G75*\nG36*\nX0Y0D02*\nG01*\nX0Y2000000D01*\nG02*\nX2000000Y0I0J-2000000D01*\n"
        "G01*\nX0Y0D01*\nG37*\n",
        PI,
    ),
    "inches, cleared": (
        "%FSLAX24Y24*%\n%MOIN*%\n%ADD10R,0.2X0.1*%\n%ADD11R,0.1X0.05*%\nD10*\nX0Y0D03*\n"
        "%LPC*%\nD11*\nX0Y0D03*\n",
        0.015 * 25.4**2,
    ),
    "a macro": (MM + "%AMBAR*21,1,4,1,0,0,30*%\n%ADD10BAR*%\nD10*\nX0Y0D03*\n", 4),
}


@pytest.mark.parametrize("case", GERBERS)
def test_the_area_of_a_gerber_file(tmp_path, case):
    text, area = GERBERS[case]
    (tmp_path / "a.gbr").write_text(text + "M02*\n")
    assert jm.shapes.from_gerber(tmp_path / "a.gbr").area * 1e6 == pytest.approx(area, rel=1e-3)


def test_a_macro_turns_anticlockwise(tmp_path):
    (tmp_path / "a.gbr").write_text(GERBERS["a macro"][0] + "M02*\n")
    bar = jm.shapes.patch(length=1e-3, width=4e-3).rotated(np.pi / 6)
    assert (jm.shapes.from_gerber(tmp_path / "a.gbr").geometry ^ bar.geometry).area < 1e-10


@pytest.mark.parametrize(
    "ending", ["", "%SRX2Y2I5J5*%\nM02*\n", "%IFother.gbr*%\nM02*\n", "Q7*\nM02*"]
)
def test_a_gerber_file_that_would_be_misread_is_refused(tmp_path, ending):
    (tmp_path / "a.gbr").write_text(GERBERS["a round stroke"][0] + ending)
    with pytest.raises(jm.InputError, match="Export"):
        jm.shapes.from_gerber(tmp_path / "a.gbr")


@pytest.mark.parametrize(("suffix", "kind"), [("gbr", "gerber"), ("gds", "gds")])
def test_our_own_artwork_reads_back_with_its_hand(run, tmp_path, suffix, kind):
    head = 'frequency.values = ["5 GHz"]\nlattice.period = "10 mm"\n[[stack]]\ntype = "sheet"\n'
    (tmp_path / "a.toml").write_text(
        head + 'shape = "square_loop"\nsize = "6 mm"\nwidth = "1 mm"\nrotation = "20 deg"\n'
    )
    (tmp_path / "b.toml").write_text(head + f'shape = "{kind}"\nfile = "a.{suffix}"\n')
    run("export", tmp_path / "a.toml", "--out", tmp_path / f"a.{suffix}")
    first, second = (jm.load(tmp_path / f"{n}.toml").stack.sheets[0].shape for n in "ab")
    assert (first.geometry ^ second.geometry).area < 1e-5 * first.area
    assert "20 mm²" in run("inspect", tmp_path / f"a.{suffix}")[1]


def test_a_gdsii_layer_with_references_and_paths(tmp_path):
    library = gdstk.Library(unit=1e-6)
    dot, top = library.new_cell("dot"), library.new_cell("top")
    dot.add(gdstk.rectangle((0, 0), (2, 3), layer=5))
    top.add(
        gdstk.Reference(dot, columns=2, rows=1, spacing=(10, 0)), gdstk.rectangle((0, 0), (40, 40))
    )
    top.add(gdstk.FlexPath([(0, 10), (12, 10)], 1, layer=5, simple_path=True))
    library.write_gds(path := tmp_path / "a.gds")
    shape = jm.shapes.from_gds(path, layer=5)
    assert shape.area == pytest.approx(24e-12) and len(shapely.get_parts(shape.geometry)) == 3
    with pytest.raises(jm.InputError, match="0/0, 5/0"):
        jm.shapes.from_gds(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(jm.InputError, match="no whole GDSII"):
        jm.shapes.from_gds(path, layer=5)
