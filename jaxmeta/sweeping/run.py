"""`jaxmeta.sweep`: a grid of stacks, in bounded memory."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import compress
from pathlib import Path
from typing import Any

import xarray as xr

from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design, as_design
from jaxmeta.files.output import check_output, netcdf_library
from jaxmeta.files.progress import progress_bar
from jaxmeta.files.text import FilePath
from jaxmeta.numerics.threads import usable_cores
from jaxmeta.sweeping import export, store
from jaxmeta.sweeping.block import compute_block
from jaxmeta.sweeping.cluster import on_cluster
from jaxmeta.sweeping.errors import sampled_errors
from jaxmeta.sweeping.grid import SAMPLE
from jaxmeta.sweeping.planning import plan_grid
from jaxmeta.sweeping.processes import WORTHWHILE_OUTLINES, in_processes

SUFFIXES = (".zarr", ".nc", ".csv", ".tep")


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
    incident: str = "slant",
    reference_offset: Any = 0.0,
    sample: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """An xarray dataset of every combination of the values in `vary`, with one labelled axis for each.

    Args:
        design: A `Design`, or a `Stack` if `vary` gives the frequency.
        vary: Values for named numbers, such as "core.thickness", "theta" or "sheet.length".
        keep: Any of transmission, reflection, s11 to s44, s, circular, axial_ratio, absorption,
            insertion_phase, resonance, eps_eff and mu_eff.
        derivatives: Numbers by which all that is kept is differentiated too.
        out: A .zarr folder, or a .nc, .csv or .tep file. A killed run resumes when run again.
        scheduler: The address of a Dask scheduler.
        incident: The wave whose axial ratio is kept: te, tm, slant (midway between them), rhcp or lhcp.
        reference_offset: How far outside the faces the reference planes lie: one length, or two.
        sample: Draws so many points, as a Latin hypercube along one axis named `sample`. Each number in
            `vary` but the frequency is then (low, high). Where an outline cannot be drawn, `drawable`
            is 0 and the results are NaN.
        overwrite: Whether another sweep's result may be replaced.
        precision: 64 or 32, as for `solve`.

    The attribute `error_estimate` is the largest estimated error in S on a sample of the points.
    """
    design = as_design(design, vary.get("frequency"))
    if Path(out or "").suffix.lower() == ".tep":
        keep = ("s",)
    grid = plan_grid(
        design,
        vary,
        keep,
        derivatives,
        polarization,
        precision,
        incident,
        reference_offset,
        sample,
        seed,
    )
    check_output(out, SUFFIXES, design.source.inputs if design.source else ())
    about = store.attributes(grid, design.source.text if design.source else "")
    path = Path(out or "")
    suffix = path.suffix.lower()
    if suffix == ".zarr":
        return _filled(store.ZarrStore(path, grid, about, overwrite), scheduler, progress)
    if suffix == ".nc":
        netcdf_library()
        draft = path.with_name(f"{path.name}.unfinished.zarr")
        if path.exists() and not overwrite:
            store.require_same(path, _netcdf_attributes(path), grid)
        else:
            store.require_space(path.parent, grid.bytes * (1 if draft.exists() else 2))
            dataset = _filled(store.ZarrStore(draft, grid, about, overwrite), scheduler, progress)
            export.write_netcdf(path, dataset, grid, draft)
        if store.stored_attributes(draft).get("fingerprint") == grid.fingerprint:
            shutil.rmtree(draft)
        if grid.bytes < store.READ_AT_ONCE:
            return xr.load_dataset(path, engine="h5netcdf")
        # An open file keeps its contents when another takes its name.
        return xr.open_dataset(path.open("rb"), engine="h5netcdf")
    if suffix == ".csv" and math.prod(grid.shape) > export.MAX_CSV_ROWS:
        raise InputError(
            f"{path}: CSV is limited to {export.MAX_CSV_ROWS:,} rows. Use .zarr or .nc."
        )
    if suffix == ".tep":
        export.check_tep(design.stack, grid)
    dataset = _filled(store.MemoryStore(grid, about), scheduler, progress)
    if suffix == ".tep":
        export.write_tep(path, dataset, grid, overwrite)
    if suffix == ".csv":
        export.write_table(path, dataset, overwrite)
    return dataset


def _filled(
    target: store.MemoryStore | store.ZarrStore, scheduler: str | None, progress: bool
) -> xr.Dataset:
    grid = target.grid
    total = math.prod(grid.block_counts)
    is_missing = bytes(not target.has(block) for block in grid.blocks())
    done, missing = is_missing.count(0), compress(grid.blocks(), is_missing)
    computed: Iterator[Any] = (compute_block(grid, block) for block in missing)
    if scheduler and done < total:
        computed = on_cluster(scheduler, grid, missing)
    elif grid.samples and grid.geometry:
        outlines = len(grid.axes[SAMPLE]) * (total - done) // total
        if (count := min(usable_cores(), outlines // WORTHWHILE_OUTLINES)) > 1:
            computed = in_processes(grid, missing, count)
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
    return target.finish(sampled_errors(grid))


def _netcdf_attributes(path: Path) -> dict[str, Any]:
    try:
        with netcdf_library().File(path, "r") as file:
            return {key: str(value) for key, value in file.attrs.items()}
    except OSError:
        return {}
