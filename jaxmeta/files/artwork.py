"""Metal as files for a field solver, a board shop, a mask shop or a drawing."""

import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely

from jaxmeta._errors import InputError
from jaxmeta._version import RELEASE
from jaxmeta.files.output import whole_file
from jaxmeta.files.text import FilePath, printable
from jaxmeta.files.views import checked_view, seen_from

SUFFIXES = (".dxf", ".gbr", ".gds", ".svg")
FORMAT_VERSION = 2  # Version 1 was seen from the back.
_LARGEST = 2.0  # Metres from the centre, beyond which GDSII's nanometres overflow.


class Repeated(NamedTuple):
    """One cell's metal, its copies along each lattice vector, and those vectors as rows."""

    metal: shapely.Geometry
    counts: tuple[int, int]
    vectors: np.ndarray


class Artwork(NamedTuple):
    """In metres, in the sheet's own x and y."""

    metal: shapely.Geometry
    outline: shapely.Polygon
    name: str
    function: str  # Gerber's file function, as in "Copper,L1,Top".
    view: str = "front"
    repeated: Repeated | None = None

    def as_seen(self) -> "Artwork":
        """In the x and y of its view."""
        view, cells = checked_view(self.view), self.repeated
        if cells:
            vectors = shapely.get_coordinates(seen_from(view, shapely.multipoints(cells.vectors)))
            cells = cells._replace(metal=seen_from(view, cells.metal), vectors=vectors)
        metal, outline = (seen_from(view, area) for area in (self.metal, self.outline))
        return self._replace(metal=metal, outline=outline, view=view, repeated=cells)

    @property
    def is_negative(self) -> bool:
        """Whether the image is of what is left out, as a solder mask's is."""
        return self.function.startswith("Soldermask")

    @property
    def label(self) -> str:
        return f"jaxmeta artwork {FORMAT_VERSION}, seen from the {self.view}"


def check_size(outline: shapely.Polygon) -> None:
    if np.abs(outline.bounds).max() > _LARGEST:
        raise InputError(f"the panel is over {2 * _LARGEST:g} m across. Repeat fewer cells.")


def write_artwork(path: FilePath, artwork: Artwork) -> None:
    write = {".dxf": _dxf, ".gbr": _gerber, ".gds": _gdsii, ".svg": _svg}[Path(path).suffix.lower()]
    view = checked_view(artwork.view)
    if write is _gerber and view != "front":
        raise InputError(
            "Gerber shows every layer from the top, which is the front. Remove --view."
        )
    with whole_file(path) as temporary:
        write(temporary, artwork.as_seen())


def _pieces(artwork: Artwork, unit: float) -> Iterator[list[np.ndarray]]:
    """Each piece's closed outline and then its holes. An island comes after the piece around it."""
    parts = [part for part in shapely.get_parts(artwork.metal) if part.area]
    for part in sorted(parts, key=lambda part: -shapely.Polygon(part.exterior).area):
        yield [shapely.get_coordinates(ring) / unit for ring in shapely.get_rings(part)]


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError('this format needs an extra: pip install "jaxmeta[export]".') from None


def _dxf(path: Path, artwork: Artwork) -> None:
    """The metal alone, since an importer would take an outline for more of it."""
    ezdxf = _library("ezdxf")
    document = ezdxf.new("R2000", units=ezdxf.units.MM)
    document.ezdxf_metadata()["FORMAT"] = artwork.label
    document.ezdxf_metadata()["VIEW"] = artwork.view
    document.ezdxf_metadata()["RELEASE"] = RELEASE
    document.layers.add("COPPER")
    for rings in _pieces(artwork, 1e-3):
        for ring in rings:
            document.modelspace().add_lwpolyline(
                ring[:-1], close=True, dxfattribs={"layer": "COPPER"}
            )
    document.saveas(path)


def _gerber(path: Path, artwork: Artwork) -> None:
    path.write_text(region_gerber(artwork), encoding="ascii")


def region_gerber(artwork: Artwork) -> str:
    writer = _library("gerber_writer")
    layer = writer.DataLayer(artwork.function, negative=artwork.is_negative)
    function = "Conductor" if artwork.function.startswith("Copper") else "Material"
    for rings in _pieces(artwork, 1e-3):
        for index, ring in enumerate(rings):
            layer.add_region(_contour(writer, ring), function, negative=index > 0)
    return _gerber_text(layer, artwork)


def profile_gerber(artwork: Artwork) -> str:
    writer = _library("gerber_writer")
    layer = writer.DataLayer("Profile,NP")
    for rings in _pieces(artwork._replace(metal=artwork.outline), 1e-3):
        for ring in rings:
            layer.add_traces_path(_contour(writer, ring), 0.05, "Profile")
    return _gerber_text(layer, artwork)


def _contour(writer: Any, ring: np.ndarray) -> Any:
    contour, (first, *others) = writer.Path(), map(tuple, ring.round(6).tolist())
    contour.moveto(first)
    for point in others:
        contour.lineto(point)
    return contour


def _gerber_text(layer: Any, artwork: Artwork) -> str:
    # The library writes attributes inside comments, for readers older than X2.
    text = re.sub(r"(?m)^G04 #@! (T[FAOD].*\*)$", r"%\1%", layer.dumps_gerber())
    return f"G04 {artwork.label}*\nG04 Written by {RELEASE}*\n{text}\n"


def _gdsii(path: Path, artwork: Artwork) -> None:
    gdstk = _library("gdstk")
    library = gdstk.Library(re.sub(r"\W+", "_", artwork.label), unit=1e-6, precision=1e-9)
    cell = library.new_cell(re.sub(r"[^A-Za-z0-9_]", "_", artwork.name)[:32])
    if (cells := artwork.repeated) and cells.counts != (1, 1):
        panel, cell = cell, library.new_cell(f"{cell.name[:27]}_cell")
        first, second = cells.vectors * 1e6
        array = gdstk.Reference(cell, tuple((1 - np.array(cells.counts)) / 2 @ [first, second]))
        array.repetition = gdstk.Repetition(*cells.counts, v1=tuple(first), v2=tuple(second))
        panel.add(array)
        artwork = artwork._replace(metal=cells.metal)
    # The format has no holes, so the library joins each to its outline by a cut of no width.
    for outer, *holes in _pieces(artwork, 1e-6):
        inner = [gdstk.Polygon(hole[:-1]) for hole in holes]
        cell.add(*gdstk.boolean(gdstk.Polygon(outer[:-1]), inner, "not", 1e-3, layer=1))
    library.write_gds(str(path), max_points=4000)


def _svg(path: Path, artwork: Artwork) -> None:
    left, bottom, right, top = np.array(artwork.outline.bounds) * 1e3
    width, height = f"{right - left:.9g}", f"{top - bottom:.9g}"
    root = ElementTree.Element(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        width=f"{width}mm",
        height=f"{height}mm",
        viewBox=f"{left:.9g} {-top:.9g} {width} {height}",
    )
    ElementTree.SubElement(root, "title").text = printable(artwork.name)
    ElementTree.SubElement(root, "desc").text = artwork.label
    ElementTree.SubElement(root, "metadata").text = f"Written by {RELEASE}"
    for rings in _pieces(artwork, 1e-3):
        loops = (" L ".join(f"{x:.9g} {-y:.9g}" for x, y in ring[:-1]) for ring in rings)
        outline = " ".join(f"M {loop} Z" for loop in loops)
        ElementTree.SubElement(root, "path", {"fill-rule": "evenodd"}, d=outline, fill="#b8692e")
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
