import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta import shapes
from jaxmeta.structure.accuracy import Grain
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.mesh import triangulate
from jaxmeta.structure.sheet import Sheet
from jaxmeta.units import deg, mm

# Each with its area in mm², worked out by hand.
SHAPES = {
    "cross": (shapes.cross(length=7 * mm, width=0.15 * mm), 2 * 7 * 0.15 - 0.15**2),
    "loop": (shapes.square_loop(size=7.85 * mm, width=0.15 * mm), 7.85**2 - 7.55**2),
    "ring": (shapes.ring(diameter=6 * mm, width=1 * mm), np.pi * 5),
    "split ring": (
        shapes.split_ring(diameter=6 * mm, width=1 * mm, gap=0.15 * mm, gap_offset=1 * mm),
        np.pi * 5 - 0.164,
    ),
    "hexagon": (shapes.hexagonal_loop(size=6 * mm, width=0.5 * mm), np.sqrt(3) / 2 * 11),
    "tripole": (shapes.tripole(length=3 * mm, width=1 * mm), 9 - np.sqrt(3) / 4),
    "jerusalem": (
        shapes.jerusalem_cross(length=7 * mm, width=0.5 * mm, cap_length=3 * mm),
        6.75 + 4 * 2.5 * 0.5,
    ),
    "pixels": (shapes.pixels([[1, 0, 1], [0, 1, 1], [1, 1, 0]], size=2 * mm), 24),
    "strips": (shapes.strips(width=2 * mm).rotated(45 * deg), 16 * np.sqrt(2)),
    "slanted": (
        shapes.dipole(length=9 * mm, width=0.5 * mm).rotated(40 * deg).shifted(3 * mm),
        4.5,
    ),
}


@pytest.mark.filterwarnings("ignore:Metal touches only at a corner")
@pytest.mark.parametrize("name", SHAPES)
def test_the_mesh_covers_the_shape(name):
    shape, area = SHAPES[name]
    pattern = Sheet(shape, period=8 * mm).pattern
    assert pattern.area.area * 64 == pytest.approx(area, rel=1e-3)
    areas = periodic.areas(triangulate(pattern, Grain(1 / 30, 3, 0.6)).triangles)
    assert areas.min() > 0 and areas.sum() * 64 == pytest.approx(area, rel=0.01)


@pytest.fixture
def drawing():
    drawing = pytest.importorskip("ezdxf").new(units=4)
    drawing.modelspace().add_lwpolyline([(10, 10), (16, 10), (16, 16), (10, 16)], close=True)
    return drawing


def read(drawing, folder, **options):
    drawing.saveas(folder / "cell.dxf")
    return shapes.from_dxf(folder / "cell.dxf", **options).geometry


def test_dxf_holes_and_joined_lines(drawing, tmp_path):
    corners = [(11, 11), (15, 11), (15, 15), (11, 15), (11, 11)]
    for ends in zip(corners, corners[1:], strict=False):
        drawing.modelspace().add_line(*ends)
    drawing.modelspace().add_circle((13, 13), 1)
    area = read(drawing, tmp_path)
    assert area.area == pytest.approx((20 + np.pi) * mm**2, rel=1e-3)
    assert area.bounds == pytest.approx(np.array([-3, -3, 3, 3]) * mm)


def test_dxf_with_an_open_outline(drawing, tmp_path):
    drawing.modelspace().add_line((11, 11), (12, 12))
    with pytest.raises(jm.InputError, match="open at"):
        read(drawing, tmp_path)


def test_dxf_without_a_unit(drawing, tmp_path):
    drawing.units = 0
    with pytest.raises(jm.InputError, match="no unit"):
        read(drawing, tmp_path)
    assert read(drawing, tmp_path, unit=mm).area == pytest.approx(36 * mm**2)
