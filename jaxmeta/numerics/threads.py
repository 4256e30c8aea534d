"""Threads on the host.

BLAS is kept to one, since its idle threads spin, and beside any other busy process they stall each
product. The cores are shared among whole jobs instead.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be found too.
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave lifts it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(job: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
    """For NumPy code, which lets other threads run during its longer steps."""
    items = list(items)
    if len(items) < 2 or usable_cores() < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(min(usable_cores(), len(items))) as pool:
        return list(pool.map(job, items))


class computed_once(Generic[Value]):  # noqa: N801
    """As `functools.cached_property`, whose lock in Python 3.11 makes all instances wait for one."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name = compute, compute.__name__

    def __get__(self, owner: Any, _: type | None = None) -> Value:
        known = vars(owner)
        with known.setdefault(f"{self.name} lock", threading.Lock()):
            if self.name not in known:
                known[self.name] = self.compute(owner)
        return known[self.name]
