"""Reduced models are kept in memory, and on disk as plain arrays.

An entry is written under a temporary name and then renamed, so processes can share the folder. Whatever
cannot be read is prepared again.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
from collections import deque
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.fill.interpolation import Interpolation
from jaxmeta.galerkin.model import tables
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.folder import MODEL_BYTES, cache_folder
from jaxmeta.galerkin.reduce.greedy import ReducedBasis
from jaxmeta.galerkin.reduce.refinement import (
    Discretization,
    Kept,
    Reduction,
    reduce,
    with_listed_spectra,
)
from jaxmeta.numerics.memo import remembered
from jaxmeta.structure.accuracy import Resolution

FORMAT_VERSION = 4
_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Reduction, Discretization, Kept, ReducedBasis, Interpolation, Resolution),
        *(tables.ReducedModel, tables.SymmetryBlock, tables.HoleModes),
        *(tables.UnknownSet, tables.UnknownKind, tables.ViaBasis, tables.ViaSite),
    )
}
_ENTRY = re.compile(r"sheet-[0-9a-f]{40}\.(npz|\w{8}\.part)")


_latest: deque[Problem] = deque(maxlen=16)


def reduced(problem: Problem) -> Reduction:
    reduction = _stored(problem)
    _latest.append(problem)
    return reduction


def covering(problem: Problem) -> Reduction:
    """That of a recent problem which was trained on these points and more, or else the problem's own.

    Its mesh and basis were chosen for the other points too, so it serves an estimate and never an answer.
    """
    usual = Resolution(problem.accuracy.usual_level)
    for other in reversed(_latest.copy()):
        if other.includes(problem) and bases_at(other, usual) == bases_at(problem, usual):
            return _stored(other)
    return _stored(problem)


@remembered(lambda reduction: sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(reduction)))
def _stored(problem: Problem) -> Reduction:
    if problem.listed:
        return with_listed_spectra(problem, _stored(replace(problem, listed=0.0)))
    folder = cache_folder()
    if folder is None:
        return reduce(problem)
    key = hashlib.sha256(repr((FORMAT_VERSION, _code_digest(), problem.key)).encode()).hexdigest()
    path = folder / f"sheet-{key[:40]}.npz"
    # Damage can surface as almost any error from zip or NumPy.
    with contextlib.suppress(Exception):
        return _read(path, key)
    result = reduce(problem)
    with contextlib.suppress(OSError):
        _write(path, key, result)
    return result


@cache
def _code_digest() -> str:
    """Any change to the code that prepares a sheet makes older entries stale."""
    package = Path(__file__).parents[2]
    names = (
        "structure/**/*.py",
        "layers/*.py",
        "numerics/*.py",
        "galerkin/**/*.py",
    )
    files = sorted(path for name in names for path in package.glob(name))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _write(path: Path, key: str, result: Reduction) -> None:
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


def _read(path: Path, key: str) -> Reduction:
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
        if total > MODEL_BYTES:
            path.unlink(missing_ok=True)
