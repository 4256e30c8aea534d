"""A whole board for a shop: Gerber X2 layers, Excellon drills, and a Gerber job file."""

import json
import re
import uuid
import zipfile
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxmeta._errors import InputError
from jaxmeta._version import RELEASE, __version__
from jaxmeta.files.artwork import Artwork, check_size, profile_gerber, region_gerber
from jaxmeta.files.output import whole_file, whole_folder
from jaxmeta.files.views import seen_from

FORMAT_VERSION = 2  # Version 1 called its first sheet the top, wherever that lay.
_SUFFIXES = (".gbr", ".drl", ".gbrjob")


class Drills(NamedTuple):
    first: int  # The copper layers that they join, from 1 at the front.
    last: int
    holes: np.ndarray  # (hole, 3): x, y and diameter, in metres.


class Board(NamedTuple):
    name: str
    outline: shapely.Polygon
    layers: Sequence[Artwork]  # Copper from the front to the back, any films, and both masks.
    drills: Sequence[Drills]
    stackup: list[dict[str, Any]]  # As the job file lists it.
    notes: Sequence[str]

    @property
    def copper_count(self) -> int:
        return sum(layer.function.startswith("Copper") for layer in self.layers)


def write_board(path: Path, board: Board) -> list[str]:
    """The names of its files, once they are in a .zip file, or else in a folder."""
    check_size(board.outline)
    name = re.sub(r"[^A-Za-z0-9_-]", "_", board.name)[:60]
    files = _files(board._replace(name=name))
    if path.suffix.lower() == ".zip":
        with (
            whole_file(path) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            for file_name, text in files.items():
                archive.writestr(file_name, text)
    else:
        whole_folder(path, files, replaced=_earlier_export(path, name))
    return list(files)


def _earlier_export(folder: Path, name: str) -> list[Path]:
    """This board's files in a folder, with the job file first. Another board's are refused."""
    found = [path for path in folder.glob("*") if path.suffix in _SUFFIXES]
    found = [path for path in found if not path.name.startswith(".")]
    endings = r"(F|B|In\d+)_(Cu|Mask)|Film_L\d+|Edge_Cuts|(PTH|Blind|Buried)-L\d+-L\d+|job"
    for path in found:
        if not re.fullmatch(rf"{name}-({endings})", path.stem):
            raise InputError(
                f"{folder} holds {path.name}, which is no part of this board. Name another folder."
            )
    return sorted(found, key=lambda path: path.suffix != ".gbrjob")


def drill_kind(drills: Drills, copper_count: int) -> str:
    return ("Buried", "Blind", "PTH")[(drills.first == 1) + (drills.last == copper_count)]


def _files(board: Board) -> dict[str, str]:
    """Each file's text by its name, with the job file last."""
    files, attributes = {}, []

    def include(ending: str, text: str, function: str, **others: str) -> None:
        files[f"{board.name}-{ending}"] = text
        attributes.append({"Path": f"{board.name}-{ending}", "FileFunction": function, **others})

    for layer in board.layers:
        polarity = "Negative" if layer.is_negative else "Positive"
        text = region_gerber(layer.as_seen())
        include(f"{_ending(layer.function)}.gbr", text, layer.function, FilePolarity=polarity)
    profile = profile_gerber(board.layers[0].as_seen())
    include("Edge_Cuts.gbr", profile, "Profile,NP", FilePolarity="Positive")
    # Shops and their readers expect a drill file even of a board without holes.
    for drills in board.drills or [Drills(1, board.copper_count, np.zeros((0, 3)))]:
        kind = drill_kind(drills, board.copper_count)
        function = f"Plated,{drills.first},{drills.last},{kind}"
        text = _excellon(function, kind, drills.holes)
        include(f"{kind}-L{drills.first}-L{drills.last}.drl", text, function, FileFormat="XNC")
    return files | {
        f"{board.name}-job.gbrjob": json.dumps(_job(board, attributes), indent=2) + "\n"
    }


def _ending(function: str) -> str:
    """KiCad's name for a layer with this file function, since readers know those names."""
    if copper := re.fullmatch(r"Copper,L(\d+),(\w+)", function):
        return {"Top": "F_Cu", "Bot": "B_Cu"}.get(copper[2], f"In{int(copper[1]) - 1}_Cu")
    masks = {"Soldermask,Top": "F_Mask", "Soldermask,Bot": "B_Mask"}
    return masks.get(function) or f"Film_{function.split()[-1]}"


def _job(board: Board, attributes: list[dict[str, str]]) -> dict[str, Any]:
    width, height = np.ptp(np.reshape(board.outline.bounds, (2, 2)), axis=0) * 1e3
    return {
        "Header": {
            "GenerationSoftware": {
                "Vendor": "jaxmeta",
                "Application": "jaxmeta",
                "Version": __version__,
            },
            "CreationDate": datetime.now(UTC).isoformat(timespec="seconds"),
            "Comment": f"jaxmeta board {FORMAT_VERSION}, seen from the front",
        },
        "GeneralSpecs": {
            "ProjectId": {
                "Name": board.name,
                "GUID": str(uuid.uuid5(uuid.NAMESPACE_OID, board.name)),
                "Revision": "1",
            },
            "Size": {"X": round(width, 6), "Y": round(height, 6)},
            "LayerNumber": board.copper_count,
            "BoardThickness": round(sum(row.get("Thickness", 0) for row in board.stackup), 6),
            "Notes": " ".join(board.notes),
        },
        "FilesAttributes": attributes,
        "MaterialStackup": board.stackup,
    }


def _excellon(function: str, kind: str, holes: np.ndarray) -> str:
    """The XNC subset, in millimetres with decimal points."""
    places = shapely.get_coordinates(seen_from("front", shapely.points(holes[:, :2]))) * 1e3
    sizes, tools = np.unique((holes[:, 2] * 1e3).round(4), return_inverse=True)
    lines = [
        "M48",
        f"; jaxmeta board {FORMAT_VERSION}",
        f"; Written by {RELEASE}",
        f"; #@! TF.FileFunction,{function}",
        "METRIC",
    ]
    for number, size in enumerate(sizes, start=1):
        lines += [f"; #@! TA.AperFunction,Plated,{kind},ViaDrill", f"T{number:02}C{size:.4f}"]
    lines += ["%", "G05"]
    for tool in range(len(sizes)):
        lines += [
            f"T{tool + 1:02}",
            *(f"X{x:.4f}Y{y:.4f}" for x, y in places[tools == tool].round(4) + 0.0),
        ]
    return "\n".join([*lines, "M30", ""])
