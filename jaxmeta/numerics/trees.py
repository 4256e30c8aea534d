"""Copying an immutable module with some fields changed."""

from typing import Any, TypeVar

Module = TypeVar("Module")


def with_fields(module: Module, **changes: Any) -> Module:
    """A copy with new values for some fields, static ones included. Nothing is checked again."""
    copy = object.__new__(type(module))
    for name, value in (vars(module) | changes).items():
        object.__setattr__(copy, name, value)
    return copy
