"""The metal of a GDSII file."""

import re
import struct
import warnings
from typing import Any

import shapely

from jaxmeta._errors import InputError, unknown_name
from jaxmeta.files.text import FilePath, read_bytes
from jaxmeta.files.views import Drawing, stated_view

_MAX_MEGABYTES = 32
_MAX_POLYGONS = 50_000
_DEEPEST_REFERENCE = 16
_END_OF_LIBRARY = 4


def read_gdsii(path: FilePath, layer: str | int | None, cell: str | None) -> Drawing:
    """One layer of one cell, with the cells that it refers to. A layer is written 1, or 1/0."""
    try:
        import gdstk
    except ImportError:
        raise InputError('reading GDSII needs an extra: pip install "jaxmeta[export]".') from None
    _check_records(read_bytes(path, _MAX_MEGABYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            library = gdstk.read_gds(str(path))
    except (OSError, RuntimeError, UnicodeError) as error:
        raise InputError(f"not a readable GDSII file ({error!s:.100}). Export it again.") from None
    top = _chosen_cell(library, cell)
    if _polygon_count(top, 0) > _MAX_POLYGONS:
        raise InputError(f"it has over {_MAX_POLYGONS:,} polygons. Export one cell of the array.")
    layers: dict[str, list[Any]] = {}
    for polygon in top.get_polygons():
        layers.setdefault(f"{polygon.layer}/{polygon.datatype}", []).append(polygon.points)
    outlines = [
        shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)
        for name in _chosen_layers(sorted(layers), layer)
        for points in layers[name]
        if len(points) > 2
    ]
    area = shapely.union_all(outlines, grid_size=library.precision / library.unit)
    return Drawing(area, library.unit, stated_view(library.name), [])


def _check_records(content: bytes) -> None:
    """The library trusts each record's length, so a damaged file must not reach it."""
    at = 0
    while content.startswith(b"\x00\x06\x00\x02") and at + 4 <= len(content):
        length, kind = struct.unpack_from(">HB", content, at)
        if kind == _END_OF_LIBRARY:
            return
        if length < 4:
            break
        at += length
    raise InputError("it is no whole GDSII file. Export it again.")


def _chosen_cell(library: Any, wanted: str | None) -> Any:
    cells = {cell.name: cell for cell in library.cells}
    if wanted is not None:
        if wanted not in cells:
            raise unknown_name("cell", wanted, cells)
        return cells[wanted]
    # Layout editors keep their own notes in cells whose names start so.
    tops = [cell for cell in library.top_level() if not cell.name.startswith("$$$")]
    if len(tops) != 1:
        names = ", ".join(sorted(cell.name for cell in tops)[:20]) or "none"
        raise InputError(f'its top cells are: {names}. Say which to read, as in cell = "NAME".')
    return tops[0]


def _polygon_count(cell: Any, depth: int) -> int:
    if isinstance(cell, str) or depth > _DEEPEST_REFERENCE:
        raise InputError("a cell that it refers to is missing, or nested too deeply. Flatten it.")
    total = len(cell.polygons) + len(cell.paths)
    for reference in cell.references:
        total += max(1, reference.repetition.size) * (1 + _polygon_count(reference.cell, depth + 1))
        if total > _MAX_POLYGONS:
            break
    return total


def _chosen_layers(known: list[str], wanted: str | int | None) -> list[str]:
    if wanted is None:
        if len(known) > 1:
            raise InputError(
                f"it has several layers: {', '.join(known[:20])}. Say which is the metal, as in "
                f'layer = "{known[0]}".'
            )
        return known
    chosen = []
    for part in re.sub(r"\s", "", str(wanted)).split(","):
        matching = [name for name in known if part in (name, name.partition("/")[0])]
        if not matching:
            raise unknown_name("layer", part, known)
        chosen += matching
    return chosen
