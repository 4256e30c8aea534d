"""Commands keep JAX's compiled programs on disk. The library leaves that setting to its user."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmeta.galerkin.reduce.folder import COMPILED_BYTES, cache_folder

_WORTH_KEEPING = 0.2  # Seconds of compiling.


@contextmanager
def kept_on_disk() -> Iterator[None]:
    """In our own cache folder, unless that is off or read-only, or the user has given JAX another."""
    folder, settings = cache_folder(), {}
    if folder is not None and not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(OSError):
            (folder / "compiled").mkdir(parents=True, exist_ok=True)
        if os.access(folder / "compiled", os.W_OK):
            settings = {
                "jax_compilation_cache_dir": str(folder / "compiled"),
                "jax_compilation_cache_max_size": COMPILED_BYTES,
                "jax_persistent_cache_min_compile_time_secs": _WORTH_KEEPING,
            }
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
