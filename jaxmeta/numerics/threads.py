"""Threads on the host.

BLAS is kept to one, since its idle threads spin, and beside any other busy process they stall each
product. The cores are shared among whole jobs instead.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be found too.
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")
_lock, _limit, _users = threading.Lock(), ExitStack(), 0
_busy = 1  # Threads at work.
_helping = threading.local()  # Its `interrupted` is set once the thread's work is no longer wanted.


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


@contextmanager
def interrupt_held() -> Iterator[None]:
    """Ctrl-C is raised when the block ends, or at its second press.

    Raised inside compiled code's call to the host, it would come out as an error of XLA's.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = threading.Event()

    def hold(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed.is_set():
            raise KeyboardInterrupt from None


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(job: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
    """For NumPy code, which lets other threads run during its longer steps.

    The caller works too, and takes helpers only while cores are idle. More threads than that would
    queue for the interpreter, and each would keep a heap of its own.
    """
    waiting = deque(enumerate(items))
    helpers: list[Future] = []
    results: dict[int, Value] = {}
    interrupted = getattr(_helping, "interrupted", None) or threading.Event()

    # It must not name itself: that cycle would keep every result until the garbage collector came.
    def work(helper_task: Callable[[None], None] | None) -> None:
        if not helper_task:
            _helping.interrupted = interrupted
        try:
            while True:
                if interrupted.is_set():
                    raise KeyboardInterrupt
                with _lock:
                    if not waiting:
                        return
                    index, item = waiting.popleft()
                if helper_task:
                    idle = _take_cores(len(waiting))
                    helpers.extend(pool.submit(helper_task, None) for _ in range(idle))
                results[index] = job(item)
        finally:
            with _lock:
                waiting.clear()
            _count_busy(-1)

    pool = ThreadPoolExecutor(usable_cores())
    try:
        work(work)
        pool.shutdown()
    except KeyboardInterrupt:
        interrupted.set()  # A helper's job may be a long list of its own.
        raise
    finally:
        pool.shutdown(wait=False)  # After an error, a helper ends its job unwaited.
        _count_busy(1)
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(results))]


def has_idle_core() -> bool:
    return _busy < usable_cores()


def keep_to_one() -> None:
    """For a worker process, whose siblings have the other cores."""
    _count_busy(usable_cores())


def exit_with(parent: int) -> None:
    """End this process once its parent has gone, as after a kill."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _take_cores(wanted: int) -> int:
    global _busy
    with _lock:
        taken = max(0, min(wanted, usable_cores() - _busy))
        _busy += taken
    return taken


def _count_busy(change: int) -> None:
    global _busy
    with _lock:
        _busy += change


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
