"""Blocks on a Dask cluster. Workers send results back, so they need no shared disk."""

import asyncio
import logging
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import quantity
from jaxmeta.sweeping.block import compute_block
from jaxmeta.sweeping.grid import Block, Grid

_BLOCKS_PER_THREAD = 2
_PATIENCE = 60  # Seconds without a worker.
_SILENCE = 30  # Seconds without an answer from the scheduler.
_RESUMES = "Finished blocks of a .zarr or .nc result are kept, and the same sweep resumes."


def on_cluster(scheduler: str, grid: Grid, blocks: Iterator[Block]) -> Iterator[Any]:
    """Only a few blocks are out at once. Dask runs a dead worker's blocks again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs an extra: pip install "jaxmeta[cluster]".') from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from None

    patience = quantity(os.environ.get("JAXMETA_WORKER_SECONDS", _PATIENCE), "")
    running: dict[Any, None] = {}
    idle_since = None
    # Dask logs a traceback for each connection that it loses.
    with _quiet("distributed"), client:
        try:
            while True:
                threads = sum(
                    client.sync(client.scheduler.ncores, callback_timeout=_SILENCE).values()
                )
                if threads:
                    idle_since = None
                elif idle_since is None:
                    idle_since = time.monotonic()
                    print(
                        f"Waiting up to {patience:g} s for a worker at {scheduler}.",
                        file=sys.stderr,
                    )
                elif time.monotonic() - idle_since > patience:
                    raise InputError(
                        f"the scheduler at {scheduler} has had no worker for {patience:g} s. Start one "
                        f"with `dask worker {scheduler}`, or raise JAXMETA_WORKER_SECONDS. {_RESUMES}"
                    )
                # Even with no workers, since an adaptive cluster starts them only once it has work.
                room = _BLOCKS_PER_THREAD * max(1, threads) - len(running)
                for block in islice(blocks, max(0, room)):
                    running[client.submit(compute_block, grid, block, pure=False)] = None
                if not running:
                    return
                with suppress(TimeoutError), client.as_current():
                    distributed.wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    del running[future]
                    yield future.result()
        except distributed.KilledWorker:
            raise InputError(
                f"workers keep dying on one block. Give each more memory. {_RESUMES}"
            ) from None
        except ImportError as error:
            raise InputError(
                f"a worker lacks {error.name}. Install jaxmeta on each. {_RESUMES}"
            ) from None
        except (Exception, asyncio.CancelledError) as error:
            is_lost = isinstance(error, OSError | CancelledError | asyncio.CancelledError)
            if isinstance(error, InputError) or not (is_lost or client.status != "running"):
                raise
            raise InputError(f"the scheduler at {scheduler} was lost. {_RESUMES}") from None


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
