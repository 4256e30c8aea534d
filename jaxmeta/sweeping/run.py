"""`jaxmeta.sweep`: a grid of stacks, in bounded memory."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

from jaxmeta._errors import InputError, warn
from jaxmeta.design.document import Design, as_design, design_text
from jaxmeta.files.output import check_output
from jaxmeta.files.progress import progress_bar
from jaxmeta.files.text import FilePath
from jaxmeta.sweeping import export, store
from jaxmeta.sweeping.block import compute_block
from jaxmeta.sweeping.cluster import on_cluster
from jaxmeta.sweeping.grid import plan_grid

SUFFIXES = (".zarr", ".nc", ".csv")


def sweep(
    design: Design | Any,
    vary: Mapping[str, Any],
    *,
    keep: Sequence[str] = ("transmission", "reflection"),
    derivatives: Sequence[str] = (),
    polarization: str = "te",
    out: FilePath | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    precision: int = 64,
    progress: bool = False,
) -> xr.Dataset:
    """Solve every combination of the values in `vary`, and label the results.

    Args:
        design: A `Design`, or a `Stack` if `vary` gives the frequency.
        vary: Values for named numbers, such as "core.thickness", "theta" or "sheet.length".
        keep: Any of transmission, reflection, s11 to s44, s, resonance, eps_eff and mu_eff.
        derivatives: Numbers by which all that is kept is differentiated too.
        out: A .zarr folder, a .nc file or a .csv file. A killed run resumes when run again.
        scheduler: The address of a Dask scheduler.
    """
    design = as_design(design, vary.get("frequency"))
    grid = plan_grid(design, vary, keep, derivatives, polarization, precision)
    check_output(out, SUFFIXES)
    about = store.attributes(grid, design_text(design))
    path = Path(out or "")
    suffix = path.suffix.lower()
    if suffix == ".zarr":
        return _filled(store.ZarrStore(path, grid, about, overwrite), scheduler, progress)
    if suffix == ".nc":
        export.netcdf_library()
        if path.exists() and not overwrite:
            store.require_same(path, _netcdf_attributes(path), grid)
        else:
            draft = path.with_name(f"{path.name}.unfinished.zarr")
            store.require_space(path.parent, grid.bytes * (1 if draft.exists() else 2))
            dataset = _filled(store.ZarrStore(draft, grid, about, overwrite), scheduler, progress)
            export.write_netcdf(path, dataset, grid)
            shutil.rmtree(draft)
        return xr.open_dataset(path, engine="h5netcdf")
    if suffix == ".csv" and math.prod(grid.shape) > export.MAX_CSV_ROWS:
        raise InputError(
            f"{path}: CSV is limited to {export.MAX_CSV_ROWS:,} rows. Use .zarr or .nc."
        )
    dataset = _filled(store.MemoryStore(grid, about), scheduler, progress)
    if suffix == ".csv":
        export.write_table(path, dataset, overwrite)
    return dataset


def _filled(
    target: store.MemoryStore | store.ZarrStore, scheduler: str | None, progress: bool
) -> xr.Dataset:
    grid = target.grid
    total = math.prod(grid.block_counts)
    done = sum(map(target.has, grid.blocks()))
    missing = (block for block in grid.blocks() if not target.has(block))
    computed: Iterator[Any] = (compute_block(grid, block) for block in missing)
    if scheduler and done < total:
        computed = on_cluster(scheduler, grid, missing)
    said: set[str] = set()
    # One block is written while the next is computed.
    with (
        progress_bar("Sweeping", total, progress, done) as advance,
        ThreadPoolExecutor(1) as writer,
    ):
        writing: Future[None] = writer.submit(lambda: None)
        for block, results, messages in computed:
            writing.result()
            writing = writer.submit(target.write, block, results)
            for message in messages:
                if message[:40] not in said:
                    said.add(message[:40])
                    warn(message)
            advance(1)
        writing.result()
    return target.finish()


def _netcdf_attributes(path: Path) -> dict[str, Any]:
    try:
        with export.netcdf_library().File(path, "r") as file:
            return {key: str(value) for key, value in file.attrs.items()}
    except OSError:
        return {}
