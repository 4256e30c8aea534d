"""A finished sweep as NetCDF, CSV or TEP. None holds complex numbers, so those become two parts."""

import filecmp
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxmeta._errors import InputError
from jaxmeta.files import tep
from jaxmeta.files.output import netcdf_library, whole_file, write_csv
from jaxmeta.solver.results.resonance import REASONS
from jaxmeta.structure.stack import HalfSpace, Stack
from jaxmeta.sweeping.grid import WAVE, Grid
from jaxmeta.sweeping.store import sampled_coordinates

MAX_CSV_ROWS = 1_000_000


def write_netcdf(path: Path, dataset: xr.Dataset, grid: Grid, scratch: Path) -> None:
    """Written in `scratch` first, so that a killed run leaves nothing else behind."""
    with (
        whole_file(path, folder=scratch) as temporary,
        netcdf_library().File(temporary, "w") as file,
    ):
        file.attrs.update(dataset.attrs)
        file.dimensions = dict(dataset.sizes)
        for name, axis in dataset.coords.items():
            file.create_variable(name, axis.dims, data=axis.values).attrs.update(axis.attrs)
        for name, array in dataset.data_vars.items():
            for suffix, part in _parts(array):
                stored = file.create_variable(
                    f"{name}{suffix}", array.dims, part(np.zeros(1, array.dtype)).dtype
                )
                stored.attrs.update(array.attrs | sampled_coordinates(grid))
                for block in grid.blocks():
                    stored[block[: array.ndim]] = part(array[block[: array.ndim]].values)


def write_table(path: Path, dataset: xr.Dataset, overwrite: bool) -> None:
    order = max((array.dims for array in dataset.data_vars.values()), key=len)
    headings, columns = [], []
    for name in dict.fromkeys((*order, *dataset.coords, *dataset.data_vars)):
        array = dataset[name]
        values = array.variable.set_dims({d: dataset.sizes[d] for d in order}).values.ravel()
        unit = "" if array.attrs.get("units", "1") == "1" else f" [{array.attrs['units']}]"
        for suffix, part in _parts(array):
            headings.append(f"{array.attrs.get('long_name', name)}{suffix}{unit}")
            columns.append(
                np.array(REASONS)[values] if name == "resonance_status" else part(values)
            )
    with whole_file(path) as temporary:
        write_csv(temporary, headings, zip(*(column.tolist() for column in columns), strict=True))
        _refuse_other_results(path, temporary, overwrite)


def check_tep(stack: Stack, grid: Grid) -> None:
    if others := set(grid.axes) - set(WAVE):
        raise InputError(f"a .tep file is of one cell, and {min(others)} is varied. Fix its value.")
    tep.check_angles(*(np.atleast_1d(grid.axes.get(n, grid.angles[n])) for n in ("theta", "phi")))
    if any(isinstance(item, HalfSpace) and item.eps_r != 1 for item in stack.items):
        raise InputError("a .tep file is of a cell in free space. Remove the half-spaces.")


def write_tep(path: Path, dataset: xr.Dataset, grid: Grid, overwrite: bool) -> None:
    axes = {
        n: np.atleast_1d(grid.axes.get(n, grid.angles.get(n, 0.0)))
        for n in ("frequency", "phi", "theta")
    }
    entries = [dataset[f"s{out + 1}{into + 1}"] for out, into in np.ndindex(4, 4)]
    s = xr.concat(entries, "entry").expand_dims([name for name in axes if name not in dataset.dims])
    values = s.transpose(*axes, "entry").values
    text = tep.tep_text(**axes, s=values.reshape(*values.shape[:3], 4, 4))
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="ascii")
        _refuse_other_results(path, temporary, overwrite)


def _refuse_other_results(path: Path, new: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite and not filecmp.cmp(path, new, shallow=False):
        raise InputError(
            f"{path} holds other results. Choose another name, or replace it with --overwrite."
        )


def _parts(array: xr.DataArray) -> Iterator[tuple[str, Any]]:
    yield from (
        (("_re", np.real), ("_im", np.imag)) if array.dtype.kind == "c" else (("", np.asarray),)
    )
