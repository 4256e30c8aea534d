"""A surface's cells as a table, and its far field in the formats of antenna tools."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta._version import __version__
from jaxmeta.files import far_fields
from jaxmeta.files.columns import read_table
from jaxmeta.files.notes import report
from jaxmeta.files.output import netcdf_library, whole_file, write_csv
from jaxmeta.files.quantities import shown_unit, unit_factor
from jaxmeta.files.sections import folded_key, require_version
from jaxmeta.files.text import FilePath
from jaxmeta.structure.parameters import find
from jaxmeta.structure.stack import Stack
from jaxmeta.surfaces.aperture import SIDES
from jaxmeta.surfaces.radiation import Radiation, circular_parts
from jaxmeta.surfaces.surface import Sites

FAR_FIELD_SUFFIXES = (".cut", ".ffd", ".csv", ".nc")
CELLS_VERSION = FAR_FIELD_VERSION = 1
_HEADING = re.compile(r"'?(.*?)\s*(?:[\[(]([^\[\]()]*)[\])])?")
_FINEST_STEP, _MOST_DIRECTIONS = 0.05, 4_000_000


def read_cells(path: FilePath, stack: Stack, sites: Sites) -> dict[str, np.ndarray]:
    with located(str(path)):
        table, found, notes = read_table(path), {}, []
        if stated := re.search(
            r"jaxmeta cells (\d+)", "\n".join([*table.preamble, *table.headings])
        ):
            require_version(stated[1], CELLS_VERSION)
        for column in table.columns:
            if column.is_remark or not column.is_numeric and "." not in column.heading:
                notes.append(column.left_out("it names no number"))
                continue
            parts = _HEADING.fullmatch(column.heading.strip())
            assert parts
            name, si = parts[1].lower(), "m"
            if name not in ("x", "y"):
                owner, dot, field = parts[1].rpartition(".")
                parameter = find(stack, owner + dot + folded_key(field))
                name, si = parameter.name, parameter.unit
            if name in found or not column.is_numeric:
                raise InputError(
                    f"the column {name} is given twice, or does not hold plain numbers."
                )
            if si and not parts[2]:
                example = shown_unit(1e-3, si)[0]
                raise InputError(
                    f'the column {name} has no unit. Head it as in "{name} [{example}]".'
                )
            plain = not si and (parts[2] or "1").strip() in ("1", "-")
            found[name] = column.whole().real * (1.0 if plain else unit_factor(parts[2], si))
        if not {"x", "y"} < set(found):
            raise InputError('it needs the columns "x [mm]" and "y [mm]", and one for each number.')
        rows = sites.rows_of(np.column_stack([found.pop("x"), found.pop("y")]))
    report(path, notes)
    return {name: values[rows] for name, values in found.items()}


def write_cells(
    path: FilePath,
    centres: np.ndarray,
    columns: Mapping[str, tuple[str, np.ndarray]],
    kind: str = "cells",
    may_replace: FilePath | None = None,
) -> Path:
    """Where the table was written. Each column is its SI unit and its values."""
    headings, values = ["x [mm]", "y [mm]"], list((centres.T * 1e3).round(9) + 0.0)
    for name, (si, own) in columns.items():
        unit, factor = shown_unit(float(np.abs(own).max()), si) if si else ("", 1.0)
        headings.append(f"{name} [{unit}]" if unit else name)
        values.append(own / factor)
    rows = ([float(f"{value:.10g}") for value in row] for row in np.transpose(values).tolist())
    return write_csv(path, headings, rows, f"jaxmeta {kind} {CELLS_VERSION}", may_replace)


def write_far_field(path: FilePath, found: Radiation) -> None:
    """On a grid with at least four steps in a beam's width."""
    aperture, suffix = found.aperture, Path(path).suffix.lower()
    width = np.degrees(2 * np.pi / aperture.wavenumber.max() / aperture.sites.diameter)
    step = next((s for s in (1, 0.5, 0.25, 0.1) if s <= width / 4), _FINEST_STEP)
    theta, turn = np.linspace(0, 90, round(90 / step) + 1), max(1, min(2, int(width / 2)))
    phi = np.arange(0, 360, turn)
    if len(theta) * len(phi) * len(found.frequency) > _MOST_DIRECTIONS:
        raise InputError(f"{path}: over {_MOST_DIRECTIONS:,} directions. List fewer frequencies.")
    if suffix == ".cut":
        text = _cuts(found, np.concatenate([-theta[:0:-1], theta]), phi[phi < 180])
    elif suffix == ".ffd":
        text = _sphere(found, np.radians(theta), np.radians(np.append(phi, 360) - 180))
    else:
        return (_table if suffix == ".csv" else _netcdf)(path, found, theta, phi)
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="ascii")
    return None


def _cuts(found: Radiation, theta: np.ndarray, phis: np.ndarray) -> str:
    fields = found.far_field(np.radians(theta), np.radians(phis)[:, None])
    circular = bool(abs(found.aperture.illumination.state.imag).max() > 0.1)
    return "".join(
        far_fields.cut_text(
            f"jaxmeta far field {FAR_FIELD_VERSION}: {found.side}, {frequency / 1e9:.9g} GHz, {found.unit}",
            theta,
            phi,
            circular_parts(field, found.side) if circular else field,
            circular,
        )
        for frequency, own in zip(found.frequency, fields, strict=True)
        for phi, field in zip(phis, own, strict=True)
    )


def _sphere(found: Radiation, theta: np.ndarray, phi: np.ndarray) -> str:
    """In the stack's own axes, where the front is beyond θ = 90 deg and its θ̂ points the other way."""
    front, back = (
        far_fields.to_ludwig(found.far_field(theta[:, None], phi, s), -phi) for s in SIDES
    )
    back = (
        back
        * np.exp(1j * np.outer(found.aperture.wavenumber, found.aperture.depth * np.cos(theta)))[
            ..., None, None
        ]
    )
    # The format holds rE in volts: for a feed's 1 W, or for a plane wave of 1 V/m.
    volts = (
        (4 * np.pi) ** -0.5
        if found.aperture.illumination.is_plane
        else far_fields.VOLTS_AT_UNIT_GAIN
    )
    sphere = np.concatenate([back[:, :-1], front[:, ::-1] * [-1, 1]], 1)
    return far_fields.ffd_text(found.frequency, volts * sphere)


def _columns(found: Radiation, theta: np.ndarray, phi: np.ndarray) -> dict[str, np.ndarray]:
    angles = np.radians(theta)[:, None], np.radians(phi)
    levels, field = found.gain(*angles), found.far_field(*angles)
    parts = {
        f"{a}_{n}": part(field[..., i])
        for i, a in enumerate("xy")
        for n, part in (("re", np.real), ("im", np.imag))
    }
    return {"co": levels[..., 0], "cross": levels[..., 1]} | parts


def _table(path: FilePath, found: Radiation, theta: np.ndarray, phi: np.ndarray) -> None:
    columns = _columns(found, theta, phi)
    headings = ["frequency [GHz]", "theta [deg]", "phi [deg]"]
    headings += [f"{name} [{found.unit}]" if "_" not in name else name for name in columns]
    grid = np.meshgrid(found.frequency / 1e9, theta.round(9), phi, indexing="ij")
    rows = np.stack([*grid, *columns.values()], axis=-1).reshape(-1, len(headings))
    title = f"jaxmeta far field {FAR_FIELD_VERSION}: {found.side}"
    write_csv(path, headings, ([float(f"{v:.8g}") for v in row] for row in rows.tolist()), title)


def _netcdf(path: FilePath, found: Radiation, theta: np.ndarray, phi: np.ndarray) -> None:
    import xarray as xr

    netcdf_library()
    axes = {"frequency": (found.frequency, "Hz"), "theta": (theta, "deg"), "phi": (phi, "deg")}
    dataset = xr.Dataset(
        {
            name: (tuple(axes), values, {"units": "1" if "_" in name else found.unit})
            for name, values in _columns(found, theta, phi).items()
        },
        {name: (name, values, {"units": unit}) for name, (values, unit) in axes.items()},
        {
            "format": "jaxmeta far field",
            "version": FAR_FIELD_VERSION,
            "jaxmeta": __version__,
            "side": found.side,
        },
    )
    with whole_file(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf")
