"""Fields on a grid of points, as NetCDF or as legacy VTK for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta._version import RELEASE, __version__
from jaxmeta.files.output import netcdf_library, whole_file

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".vtk")
_UNITS = {"e": "V/m", "h": "A/m", "loss": "W/m^3"}


def write_field_map(
    path: Path,
    points: np.ndarray,
    e: np.ndarray,
    h: np.ndarray,
    loss: np.ndarray,
    about: Mapping[str, Any],
) -> None:
    """Each array starts with the axes (along, across), and all are in SI units."""
    arrays = {"e_re": e.real, "e_im": e.imag, "h_re": h.real, "h_im": h.imag}
    arrays |= {
        "e_abs": np.linalg.norm(e, axis=-1),
        "h_abs": np.linalg.norm(h, axis=-1),
        "loss": loss,
    }
    with whole_file(path) as temporary:
        (_vtk if path.suffix.lower() == ".vtk" else _netcdf)(temporary, points, arrays, about)


def _netcdf(
    path: Path, points: np.ndarray, arrays: Mapping[str, np.ndarray], about: Mapping[str, Any]
) -> None:
    import xarray as xr

    netcdf_library()
    axes = "along", "across", "component"
    xr.Dataset(
        {
            name: (axes[: v.ndim], v, {"units": _UNITS[name.partition("_")[0]]})
            for name, v in arrays.items()
        },
        {name: (axes[:2], points[..., i], {"units": "m"}) for i, name in enumerate("xyz")}
        | {"component": [*"xyz"]},
        {"format": "jaxmeta fields", "version": FORMAT_VERSION, "jaxmeta": __version__, **about},
    ).to_netcdf(path, engine="h5netcdf")


def _vtk(
    path: Path, points: np.ndarray, arrays: Mapping[str, np.ndarray], about: Mapping[str, Any]
) -> None:
    along, across = points.shape[:2]
    title = ", ".join(
        [f"jaxmeta fields {FORMAT_VERSION}", RELEASE, *(f"{k} {v}" for k, v in about.items())]
    )
    start = f"# vtk DataFile Version 3.0\n{title[:255]}\nBINARY\nDATASET STRUCTURED_GRID\n"
    blocks = [(f"{start}DIMENSIONS {across} {along} 1\nPOINTS {along * across} double\n", points)]
    lead = f"POINT_DATA {along * across}\nFIELD fields {len(arrays)}\n"
    for name, values in arrays.items():
        blocks.append((f"{lead}{name} {values[0, 0].size} {along * across} double\n", values))
        lead = ""
    with open(path, "wb") as file:
        for heading, values in blocks:
            file.write(heading.encode("ascii") + values.astype(">f8").tobytes() + b"\n")
