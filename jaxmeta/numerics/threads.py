"""Wheels of NumPy and SciPy each bring a BLAS, and the idle threads of one spin while the other works."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_pool() -> Iterator[None]:
    """SciPy's keeps to one thread, since the large products here are NumPy's."""
    with _own_to_scipy().limit(limits=1):
        yield


@cache
def _own_to_scipy() -> ThreadpoolController:
    every = ThreadpoolController()
    paths = [library.filepath for library in every.lib_controllers]
    own = [path for path in paths if {"scipy", "scipy.libs"} & set(Path(path).parts[-3:-1])]
    return every.select(filepath=own)
