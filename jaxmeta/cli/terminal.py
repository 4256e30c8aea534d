"""Results on standard output, and complaints on standard error. Users' text is never markup."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from jaxmeta.files.text import printable


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain aligned columns, which no terminal width cuts short."""
    lines = [[printable(cell) for cell in row] for row in (headings, *rows) if row]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(printable(title))
    for line in lines:
        print(
            "  "
            + "   ".join(
                cell.ljust(width) for cell, width in zip(line, widths, strict=True)
            ).rstrip()
        )
    print()


def print_json(document: Any) -> None:
    print(json.dumps(_jsonable(document), indent=2, allow_nan=False))


def _jsonable(value: Any) -> Any:
    """JSON has no NaN, so that becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _jsonable(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
