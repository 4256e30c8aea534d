"""Drawings as layout tools make them. Areas are in square millimetres."""

import ezdxf
import numpy as np
import pytest

import jaxmeta as jm


def box(half, x=0):
    return [(x - half, -half), (x + half, -half), (x + half, half), (x - half, half)]


@pytest.fixture
def drawing(tmp_path):
    document = ezdxf.new(units=ezdxf.units.MM)

    class Drawing:
        space, layers = document.modelspace(), document.layers

        def loop(self, points, **attributes):
            self.space.add_lwpolyline(points, close=True, dxfattribs=attributes)

        def area(self, **options):
            document.saveas(tmp_path / "d.dxf")
            return jm.shapes.from_dxf(tmp_path / "d.dxf", **options).area * 1e6

    return Drawing()


def test_the_copper_is_taken_and_not_the_board(drawing):
    drawing.loop(box(1), layer="F.Cu")
    drawing.loop(box(5), layer="Edge.Cuts")
    assert drawing.area() == pytest.approx(4)
    drawing.loop(box(2), layer="B.Cu")
    with pytest.raises(jm.InputError, match="F.Cu, Edge.Cuts, B.Cu"):
        drawing.area()
    assert drawing.area(layer="b.cu") == pytest.approx(16)


def test_what_is_hidden_or_is_a_note_is_no_metal(drawing):
    drawing.loop(box(1))
    drawing.loop(box(3), invisible=1)
    drawing.layers.add("old").freeze()
    drawing.loop(box(4), layer="old")
    drawing.space.add_text("2 mm")
    drawing.space.add_linear_dim((0, 3), (-1, 1), (1, 1)).render()
    assert drawing.area() == pytest.approx(4)


def test_fills_beside_a_polyline_count_and_a_fill_of_it_does_not_cancel(drawing):
    drawing.loop(box(1))
    for x in (0, 3):
        drawing.space.add_hatch().paths.add_polyline_path(box(1, x))
    drawing.space.add_3dface(box(0.5, -3))
    assert drawing.area() == pytest.approx(9)


def test_a_keyhole_and_a_polyline_with_a_width(drawing):
    drawing.loop([*box(3), (-3, 0), (-1, 0), *box(1)[::-1], (-1, 0), (-3, 0)])
    drawing.space.add_lwpolyline([(5, 0), (5, 4), (7, 4)], dxfattribs={"const_width": 0.5})
    assert drawing.area() == pytest.approx(32 + 3)


def test_shared_edges_small_gaps_and_arcs_drawn_twice(drawing):
    for points in (box(1), box(1, 2)):
        for start, end in zip(points, np.roll(points, 1, axis=0), strict=True):
            drawing.space.add_line(start, end)
    for _ in range(2):
        drawing.space.add_arc((8, 0), 1, 0, 179.99)
    drawing.space.add_line((7, 0), (9, 0))
    assert drawing.area() == pytest.approx(8 + np.pi / 2, rel=1e-3)


def test_entities_without_subclass_marks(tmp_path):
    corners = "".join(f"10\n{x}\n20\n{y}\n" for x, y in box(1))
    entity = f"0\nLWPOLYLINE\n8\nTOP\n90\n4\n70\n1\n{corners}"
    (tmp_path / "d.dxf").write_text(f"0\nSECTION\n2\nENTITIES\n{entity}0\nENDSEC\n0\nEOF\n")
    assert jm.shapes.from_dxf(tmp_path / "d.dxf", unit="mm").area == pytest.approx(4e-6)


@pytest.mark.parametrize("style", ["DASHED", "CENTER", "BYLAYER"])
def test_dashed_lines_are_guides(drawing, style):
    drawing.loop(box(1))
    if style == "BYLAYER":
        drawing.layers.add("guides", linetype="DASHDOT")
    attributes = {"layer": "guides"} if style == "BYLAYER" else {"linetype": style}
    drawing.loop(box(5), **attributes)
    drawing.space.add_line((-6, 0), (6, 0), dxfattribs=attributes)
    with pytest.warns(jm.AccuracyWarning, match="dashed|guides"):
        assert drawing.area() == pytest.approx(4)


@pytest.mark.parametrize("outlined", [False, True])
@pytest.mark.parametrize("height", [1, 5])
def test_a_frame_around_a_fill_marks_the_cell(drawing, outlined, height):
    metal = np.multiply(box(1), [1, height]).tolist()
    drawing.loop(box(5))
    drawing.space.add_hatch().paths.add_polyline_path(metal)
    if outlined:
        drawing.loop(metal)
    with pytest.warns(jm.AccuracyWarning, match="mark the cell"):
        assert drawing.area() == pytest.approx(4 * height)


def test_a_ring_around_a_filled_island_is_metal(drawing):
    drawing.loop(box(5))
    drawing.loop(box(4))
    drawing.space.add_hatch().paths.add_polyline_path(box(1))
    assert drawing.area() == pytest.approx(36 + 4)


def test_a_ground_layer_is_not_the_pattern(drawing):
    drawing.loop(box(5), layer="GND_copper")
    drawing.loop(box(3), layer="L1")
    with pytest.warns(jm.AccuracyWarning, match="GND_copper"):
        assert drawing.area() == pytest.approx(36)
    drawing.loop(box(5), layer="PEC")
    with pytest.raises(jm.InputError, match="which is the metal"):
        drawing.area()


def test_an_entity_that_is_not_read_is_reported(drawing):
    drawing.loop(box(1))
    drawing.space.add_mline([(3, 0), (5, 0)])
    with pytest.warns(jm.AccuracyWarning, match="MLINE"):
        assert drawing.area() == pytest.approx(4)


def test_inches_rounded_to_four_places(drawing):
    corners = np.array(box(0.1))
    for start, end in zip(corners, np.roll(corners, 1, axis=0) + 1e-4, strict=True):
        drawing.space.add_line(start, end)
    assert drawing.area(unit="in") == pytest.approx(5.08**2, rel=2e-3)
