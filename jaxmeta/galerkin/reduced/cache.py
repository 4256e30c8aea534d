"""Preparations are kept in memory, and on disk as plain arrays.

`JAXMETA_CACHE` names the folder, or is `off`. An entry is written under a temporary name and then
renamed, so processes can share the folder. Whatever cannot be read is prepared again.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import threading
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from jaxmeta.galerkin.assembly.local import HoleModes, Part, Role
from jaxmeta.galerkin.assembly.matrix import Block, Expansion, Post
from jaxmeta.galerkin.reduced.prepare import Prepared, Reduced, prepare
from jaxmeta.galerkin.request import Request

FORMAT_VERSION = 2
_MAX_FOLDER_BYTES = 2e9
_KINDS = {
    kind.__name__: kind
    for kind in (Prepared, Reduced, Expansion, Block, HoleModes, Part, Role, Post)
}
_ENTRY = re.compile(r"sheet-[0-9a-f]{40}\.(npz|\w{8}\.part)")
_lock = threading.RLock()


def prepared(request: Request) -> Prepared:
    with _lock:
        return _remembered(request)


@lru_cache(maxsize=48)
def _remembered(request: Request) -> Prepared:
    folder = cache_folder()
    if folder is None:
        return prepare(request)
    key = hashlib.sha256(repr((FORMAT_VERSION, _code_digest(), request)).encode()).hexdigest()
    path = folder / f"sheet-{key[:40]}.npz"
    # Damage can surface as almost any error from zip or NumPy.
    with contextlib.suppress(Exception):
        return _read(path, key)
    result = prepare(request)
    with contextlib.suppress(OSError):
        _write(path, key, result)
    return result


def cache_folder() -> Path | None:
    setting = os.environ.get("JAXMETA_CACHE", "").strip()
    if setting.lower() in ("off", "0", "false", "no", "none"):
        return None
    return Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxmeta")


@cache
def _code_digest() -> str:
    """Any change to the code that prepares a sheet makes older entries stale."""
    package = Path(__file__).parents[2]
    names = (
        "structure/**/*.py",
        "layers/*.py",
        "numerics/arrays.py",
        "galerkin/**/*.py",
    )
    files = sorted(path for name in names for path in package.glob(name))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _write(path: Path, key: str, result: Prepared) -> None:
    arrays: dict[str, Any] = {}

    def stored(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"a{len(arrays)}"] = value
            return name
        if (kind := type(value).__name__) in _KINDS:
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            return {kind: {field: stored(part) for field, part in fields.items()}}
        return [stored(part) for part in value] if isinstance(value, tuple) else value

    layout = json.dumps({"key": key, "content": stored(result)})
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f"{path.stem}.", suffix=".part")
    try:
        with open(handle, "wb") as file:
            np.savez(file, layout=layout, **arrays)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    _trim(path.parent)


def _read(path: Path, key: str) -> Prepared:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        layout = json.loads(str(archive["layout"]))
        if layout["key"] != key:
            raise KeyError(key)

        def loaded(value: Any) -> Any:
            if isinstance(value, dict):
                ((kind, fields),) = value.items()
                return _KINDS[kind](**{field: loaded(part) for field, part in fields.items()})
            if isinstance(value, list):
                return tuple(loaded(part) for part in value)
            return archive[value] if isinstance(value, str) else value

        return loaded(layout["content"])


def _trim(folder: Path) -> None:
    """Delete the oldest entries until the folder is within its limit. Other files are left alone."""
    ours = (path for path in folder.iterdir() if _ENTRY.fullmatch(path.name) and path.is_file())
    entries = sorted(((path.stat(), path) for path in ours), key=lambda e: -e[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MAX_FOLDER_BYTES:
            path.unlink(missing_ok=True)
