"""A whole board for a shop: Gerber X2 copper and outline, Excellon drills, and a Gerber job file."""

import json
import re
import uuid
import zipfile
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxmeta._errors import InputError
from jaxmeta.files.artwork import Artwork, copper_gerber, profile_gerber
from jaxmeta.files.output import whole_file
from jaxmeta.files.views import seen_from

FORMAT_VERSION = 1


class Drills(NamedTuple):
    first: int  # The copper layers that they join, from 1 at the front.
    last: int
    holes: np.ndarray  # (hole, 3): x, y and diameter, in metres.


class Board(NamedTuple):
    name: str
    copper: Sequence[Artwork]
    drills: Sequence[Drills]
    stackup: list[dict[str, Any]]  # As the job file lists it.


def write_board(path: Path, board: Board) -> list[str]:
    """To a .zip file, or else a folder. Returns the names of its files."""
    files = _files(board._replace(name=re.sub(r"[^A-Za-z0-9_-]", "_", board.name)[:60]))
    if path.suffix.lower() == ".zip":
        with (
            whole_file(path) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            for name, text in files.items():
                archive.writestr(name, text)
        return list(files)
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder: {error.strerror}.") from None
    others = [
        own.name
        for own in path.iterdir()
        if own.suffix in (".gbr", ".drl") and own.name not in files
    ]
    if others:
        raise InputError(
            f"{path} holds {min(others)}, which is no part of this board. Name another folder."
        )
    for name, text in files.items():
        with whole_file(path / name) as temporary:
            temporary.write_text(text, encoding="ascii")
    return list(files)


def _files(board: Board) -> dict[str, str]:
    outline, count = board.copper[0].outline, len(board.copper)
    listed = []
    for own in board.copper:
        ending = {"Top": "F_Cu", "Bot": "B_Cu"}.get(own.side, f"In{own.layer - 1}_Cu")
        listed.append(
            (f"{ending}.gbr", f"Copper,L{own.layer},{own.side}", copper_gerber(own.as_seen()))
        )
    listed.append(("Edge_Cuts.gbr", "Profile,NP", profile_gerber(board.copper[0].as_seen())))
    for first, last, holes in board.drills:
        kind = ("Buried", "Blind", "PTH")[(first == 1) + (last == count)]
        function = f"Plated,{first},{last},{kind}"
        listed.append((f"{kind}-L{first}-L{last}.drl", function, _excellon(function, holes)))
    x, y = np.ptp(np.reshape(outline.bounds, (2, 2)), axis=0) * 1e3
    job = {
        "Header": {
            "GenerationSoftware": {
                "Vendor": "jaxmeta",
                "Application": "jaxmeta",
                "Version": version("jaxmeta"),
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
            "Size": {"X": round(x, 6), "Y": round(y, 6)},
            "LayerNumber": count,
            "BoardThickness": round(sum(own.get("Thickness", 0) for own in board.stackup), 6),
        },
        "FilesAttributes": [
            {"Path": f"{board.name}-{name}", "FileFunction": function}
            | ({"FileFormat": "XNC"} if name.endswith(".drl") else {"FilePolarity": "Positive"})
            for name, function, _ in listed
        ],
        "MaterialStackup": board.stackup,
    }
    files = {f"{board.name}-{name}": text for name, _, text in listed}
    return files | {f"{board.name}-job.gbrjob": json.dumps(job, indent=2) + "\n"}


def _excellon(function: str, holes: np.ndarray) -> str:
    """The XNC subset, in millimetres with decimal points."""
    places = shapely.get_coordinates(seen_from("front", shapely.multipoints(holes[:, :2]))) * 1e3
    sizes, tools = np.unique((holes[:, 2] * 1e3).round(4), return_inverse=True)
    lines = [
        "M48",
        f"; jaxmeta board {FORMAT_VERSION}",
        f"; #@! TF.FileFunction,{function}",
        "METRIC",
    ]
    for number, size in enumerate(sizes, start=1):
        lines += ["; #@! TA.AperFunction,Plated,PTH,ViaDrill", f"T{number:02}C{size:.4f}"]
    lines += ["%", "G05"]
    for tool in range(len(sizes)):
        lines += [
            f"T{tool + 1:02}",
            *(f"X{x:.4f}Y{y:.4f}" for x, y in places[tools == tool].round(4) + 0.0),
        ]
    return "\n".join([*lines, "M30", ""])
