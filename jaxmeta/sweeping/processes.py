"""Blocks in processes on this machine, for outlines that are each meshed and solved afresh.

That work is mostly short steps of Python, which threads would take in turn.
"""

import os
import signal
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from loky import ProcessPoolExecutor

from jaxmeta.numerics import memo, threads
from jaxmeta.sweeping.block import compute_block
from jaxmeta.sweeping.grid import Block, Grid

WORTHWHILE_OUTLINES = 16  # For each process, which takes a few seconds to start.


def in_processes(grid: Grid, blocks: Iterator[Block], count: int) -> Iterator[Any]:
    """What `compute_block` returns for each block, in order."""
    # No outline comes twice, and a GPU is the caller's.
    environment = {"JAXMETA_CACHE": "off", "JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    pool = ProcessPoolExecutor(count, initializer=_start, initargs=(os.getpid(),), env=environment)
    running: deque[Future] = deque()
    try:
        for block in blocks:
            running.append(pool.submit(_computed, grid, block))
            if len(running) > 3 * count:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    finally:
        pool.shutdown(kill_workers=True)


def _start(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent takes Ctrl-C, and ends its workers.
    threads.keep_to_one()
    threads.exit_with(parent)


def _computed(grid: Grid, block: Block) -> Any:
    try:
        return compute_block(grid, block)
    finally:
        memo.forget()
