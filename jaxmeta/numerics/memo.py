"""One store for the costly arrays that depend on geometry alone, limited by their size in bytes."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import cachetools

Function = TypeVar("Function", bound=Callable)

_MOST_BYTES = 4e8
_LEAST_BYTES = 2e6  # Counted for any entry, which keeps its key alive too.
_store = cachetools.LRUCache[tuple, tuple[Any, float]](_MOST_BYTES, lambda entry: entry[1])
_under_way: dict[tuple, threading.Lock] = {}
_lock = threading.Lock()


def remembered(size_of: Callable[[Any], float]) -> Callable[[Function], Function]:
    """As `functools.lru_cache`, for a function whose results take `size_of(result)` bytes.

    A thread that asks for what another is computing waits for it.
    """

    def decorate(function: Any) -> Any:
        @wraps(function)
        def remembering(*arguments: Any) -> Any:
            key = function, *arguments
            with _lock:
                computing = _under_way.setdefault(key, threading.Lock())
            try:
                with computing:
                    with _lock:
                        if (entry := _store.get(key)) is not None:
                            return entry[0]
                    result = function(*arguments)
                    size = min(max(size_of(result), _LEAST_BYTES), _MOST_BYTES)
                    with _lock:
                        _store[key] = result, size
                    return result
            finally:
                with _lock:
                    _under_way.pop(key, None)

        return remembering

    return decorate


def forget() -> None:
    with _lock:
        _store.clear()
