"""Where a sweep's blocks go: memory, or a Zarr folder that a later run can finish."""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore, WrapperStore

from jaxmeta._errors import InputError, warn
from jaxmeta._version import __version__
from jaxmeta.files.sections import require_version
from jaxmeta.solver.results.resonance import REASONS
from jaxmeta.structure.parameters import si_unit
from jaxmeta.sweeping.grid import SAMPLE, Block, Grid, Variable, label

FORMAT_VERSION = 1
_SOLVER = 2  # Results without this mark may be wrong at an angle, where gaps are narrow.
_MAX_MEMORY_BYTES = 2e9
READ_AT_ONCE = 2**26  # Bytes of a stored result. A larger one is read as it is needed.
_PAGE = 4096


def attributes(grid: Grid, design_file: str) -> dict[str, Any]:
    return {
        "format": "jaxmeta sweep",
        "version": FORMAT_VERSION,
        "jaxmeta": __version__,
        "solver": _SOLVER,
        "fingerprint": grid.fingerprint,
        "polarization": grid.polarization,
        "precision": grid.precision,
        "band": [float(grid.frequency.min()), float(grid.frequency.max())],
        "stack": grid.description,
        "design": design_file,
    }


def require_same(path: Path, found: Any, grid: Grid) -> None:
    if found.get("format") == "jaxmeta sweep":
        require_version(found.get("version"), FORMAT_VERSION)
    if found.get("fingerprint") != grid.fingerprint:
        raise InputError(
            f"{path} exists, and is not from this design and grid. Choose another name, or "
            "replace it with --overwrite."
        )
    if "solver" not in found and np.any(grid.varied.get("theta", grid.angles["theta"])):
        warn(
            f"{path} is from a release that was wrong at an angle for narrow gaps. Redo it with --overwrite."
        )


def require_space(folder: Path, needed: float) -> None:
    free = shutil.disk_usage(folder).free
    if needed > 0.98 * free:
        raise InputError(
            f"the sweep needs {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB free. "
            "Keep fewer quantities, use fewer points, or write elsewhere."
        )


class MemoryStore:
    def __init__(self, grid: Grid, about: dict[str, Any]) -> None:
        if grid.bytes > _MAX_MEMORY_BYTES:
            raise InputError(
                f"the result is {grid.bytes / 1e9:.3g} GB. Give an output file, such as r.zarr."
            )
        self.grid, self.about = grid, about
        self.arrays: dict[str, np.ndarray] = {
            v.name: np.empty(grid.shape_of(v), v.dtype) for v in grid.variables
        }

    def has(self, block: Block) -> bool:
        return False

    def write(self, block: Block, results: dict[str, np.ndarray]) -> None:
        for name, values in results.items():
            self.arrays[name][block[: values.ndim]] = values

    def finish(self, errors: dict[str, Any]) -> xr.Dataset:
        grid = self.grid
        return xr.Dataset(
            {
                v.name: (_dimensions(grid, v), self.arrays[v.name], _about(v))
                for v in grid.variables
            },
            _coordinates(grid),
            self.about | errors | {"complete": 1},
        )


class ZarrStore:
    """Each block is one chunk of each array, with a checksum that shows whether it is whole."""

    def __init__(self, path: Path, grid: Grid, about: dict[str, Any], overwrite: bool) -> None:
        self.path, self.grid = path, grid
        exists = path.exists() and (path.is_file() or any(path.iterdir()))
        found = stored_attributes(path) if exists else {}
        if exists and found.get("format") != "jaxmeta sweep":
            if not _is_damaged_result(path):
                raise InputError(
                    f"{path} is not a sweep's result, so it is not replaced, even with "
                    "--overwrite. Choose another name."
                )
            if not overwrite:
                raise self._damaged()
        elif exists and not overwrite:
            require_same(path, found, grid)
        written = sum(file.stat().st_size for file in path.rglob("*")) if exists else 0
        require_space(path.parent, grid.bytes - written)
        with self._reporting():
            if overwrite or not exists:
                self._create(about)
            try:
                self.group = zarr.open_group(path, mode="r+", use_consolidated=False)
                with zarr.config.set({"array.write_empty_chunks": True}):
                    self.arrays = {
                        v.name: zarr.open_array(path / v.name, mode="r+") for v in grid.variables
                    }
            except (ValueError, KeyError, TypeError, FileNotFoundError):
                raise self._damaged() from None
            chunks = (array.chunks for array in self.arrays.values())
            self.grid = replace(grid, stored_blocks=max(chunks, key=len))
            if exists and not overwrite:
                self._write_axes(self.group)

    def has(self, block: Block) -> bool:
        sizes = zip(block, self.grid.block_shape, strict=True)
        index = [str(part.start // size) for part, size in sizes]
        for variable in self.grid.variables_in(block):
            array = self.arrays[variable.name]
            chunk = self.path.joinpath(variable.name, "c", *index[: array.ndim])
            if not chunk.is_file():
                return False
            if not _is_whole(array, block[: array.ndim], chunk):
                chunk.unlink()  # Zarr would read it in order to fill a chunk at the grid's edge.
                return False
        return True

    def write(self, block: Block, results: dict[str, np.ndarray]) -> None:
        with self._reporting():
            for name, values in results.items():
                self.arrays[name][block[: values.ndim]] = values

    def finish(self, errors: dict[str, Any]) -> xr.Dataset:
        with self._reporting():
            for leftover in (*self.path.rglob("*.partial"), *self.path.glob(".*.nc")):
                leftover.unlink()
            self.group.attrs.update(errors | {"complete": 1})
            _consolidate(self.path)
        store = _UnlessReplaced(LocalStore(self.path.resolve(), read_only=True))
        store.fingerprint = self.grid.fingerprint
        dataset = xr.open_zarr(store, chunks=None, mask_and_scale=False)
        return dataset.load() if self.grid.bytes < READ_AT_ONCE else dataset

    def _create(self, about: dict[str, Any]) -> None:
        """Built under another name, so that a run killed now leaves nothing half made."""
        grid, draft = self.grid, self.path.with_name(f".{self.path.name}.new")
        group = zarr.open_group(draft, mode="w", zarr_format=3, attributes=about | {"complete": 0})
        self._write_axes(group)
        for variable in grid.variables:
            shape = grid.shape_of(variable)
            group.create_array(
                variable.name,
                shape=shape,
                chunks=grid.block_shape[: len(shape)],
                dtype=variable.dtype,
                fill_value=variable.missing,
                compressors=Crc32cCodec(),
                dimension_names=_dimensions(grid, variable),
                attributes=_about(variable) | sampled_coordinates(grid),
            )
        _consolidate(draft)
        shutil.rmtree(self.path, ignore_errors=True)
        draft.rename(self.path)

    def _write_axes(self, group: zarr.Group) -> None:
        for name, (axis, values, about) in _coordinates(self.grid).items():
            group.create_array(
                name, data=values, dimension_names=[axis], attributes=about, overwrite=True
            )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot write: {error.strerror or error}. Finished chunks are kept: "
                "free some space or mend the cause, and run the same sweep again."
            ) from None

    def _damaged(self) -> InputError:
        return InputError(f"{self.path}: its description is damaged. Replace it with --overwrite.")


class _UnlessReplaced(WrapperStore):
    """A large result is read as it is needed, and by then another sweep may have taken its place."""

    fingerprint: str

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        root = self._store.root / "zarr.json"
        if not root.is_file() or self.fingerprint.encode() not in root.read_bytes():
            raise InputError(
                f"{root.parent} has been removed, or replaced by another sweep. To keep a large "
                "result, call .load() on it first, or give each sweep its own name."
            )
        return found


def _is_whole(array: zarr.Array, block: Block, chunk: Path) -> bool:
    """A crash can leave a file cut short, or at its full size with pages of zeros in it."""
    try:
        array[block]
    except (ValueError, RuntimeError):
        return False
    if array.compressors or array.dtype == np.int8:
        return True
    # Without a checksum, true zeros too are solved again.
    content = chunk.read_bytes()
    return bytes(min(_PAGE, len(content))) not in content


def _is_damaged_result(path: Path) -> bool:
    """Whether the folder holds nothing but arrays, under a description that cannot be read."""
    if path.is_file() or stored_attributes(path) or not (path / "zarr.json").is_file():
        return False
    with suppress(ValueError):
        if json.loads((path / "zarr.json").read_bytes()):
            return False
    files = (file.relative_to(path).parts for file in path.rglob("*") if file.is_file())
    return all(parts[-1] == "zarr.json" or parts[1:2] == ("c",) for parts in files)


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(path)


def stored_attributes(path: Path) -> dict[str, Any]:
    try:
        return dict(zarr.open_group(path, mode="r", use_consolidated=False).attrs)
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _dimensions(grid: Grid, variable: Variable) -> list[str]:
    return [label(name) for name in grid.axes_of(variable)]


def _about(variable: Variable) -> dict[str, Any]:
    if variable.quantity == "resonance_status":
        meanings = " ".join(reason.replace(",", "").replace(" ", "_") for reason in REASONS)
        return {"flag_values": list(range(len(REASONS))), "flag_meanings": meanings}
    return {"units": variable.unit}


def _coordinates(grid: Grid) -> dict[str, tuple[str, np.ndarray, dict[str, Any]]]:
    """For each axis and each sampled number: the axis that it lies along, its values and its attributes."""
    return {
        label(name): (
            SAMPLE if name in grid.samples else label(name),
            values,
            {"units": name != SAMPLE and si_unit(name) or "1", "long_name": name},
        )
        for name, values in (grid.axes | grid.samples).items()
    }


def sampled_coordinates(grid: Grid) -> dict[str, str]:
    """The attribute by which readers of Zarr and NetCDF know the sampled numbers as coordinates."""
    names = " ".join(label(name) for name in grid.samples if " " not in name)
    return {"coordinates": names} if names else {}
