"""Blocks on a Dask cluster. Workers send results back, so they need no shared disk."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.sweeping.block import compute_block
from jaxmeta.sweeping.grid import Block, Grid

_BLOCKS_PER_THREAD = 2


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

    with client:
        running = distributed.as_completed(loop=client.loop)

        def top_up() -> None:
            room = _BLOCKS_PER_THREAD * max(1, sum(client.nthreads().values())) - running.count()
            for block in islice(blocks, max(0, room)):
                running.add(client.submit(compute_block, grid, block, pure=False))

        top_up()
        for future in running:
            yield future.result()
            top_up()
