"""TOML as people type it, read through sections that name the key in every complaint.

pydantic is not used: a table's keys depend on its type and shape, and its messages give no remedy.
"""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files.quantities import quantity
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

_MAX_MEGABYTES = 4
_DEEPEST_KEY = 16
_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:[^\\]|\\.)*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?|#[^\n]*|'''
    r"'''.*?(?:'''|\Z)|'[^'\n]*+'?",
    re.DOTALL,
)
_REQUIRED: Any = object()


def read_toml(path: FilePath) -> dict[str, Any]:
    return toml_and_text(path)[0]


def toml_and_text(path: FilePath) -> tuple[dict[str, Any], str]:
    """With its keys in one spelling, and the text that it was parsed from."""
    return parsed_toml(read_text(path, _MAX_MEGABYTES))


def parsed_toml(text: str) -> tuple[dict[str, Any], str]:
    """The same, from a file's text."""
    # The parser's time and memory grow as the square of a key's depth.
    bare = (
        _STRINGS_AND_COMMENTS.sub("", text.translate(LOOKALIKES)),
        _STRINGS_AND_COMMENTS.sub("", text),
    )
    if any(
        part.count(".") > _DEEPEST_KEY for own in bare for part in re.split(r"[=,\[\]{}\n]", own)
    ):
        raise InputError(f"a key has more dotted parts than the limit of {_DEEPEST_KEY}.")
    try:
        document, text = _parsed(text)
        return _folded(document), text
    except RecursionError:
        raise InputError("the file's brackets are nested too deeply.") from None


def require_version(found: Any, newest: int) -> None:
    if _checks.count("version", quantity(found, ""), 1, 10**9) > newest:
        raise InputError(
            f"the file has format version {found}, newer than the {newest} that this release "
            "reads. Upgrade jaxmeta."
        )


class Section:
    """A table whose keys must all be known."""

    def __init__(self, raw: Any, known: Iterable[str]) -> None:
        if not isinstance(raw, dict):
            raise InputError(f"expected a table of keys, and found {raw!r:.60}.")
        known = list(known)
        for key in raw:
            if key not in known:
                raise unknown_name("key", key, known)
        self.raw = raw

    def __contains__(self, key: str) -> bool:
        return key in self.raw

    def get(self, key: str, convert: Callable[[Any], Any], default: Any = _REQUIRED) -> Any:
        if key in self.raw:
            with located(key):
                return convert(self.raw[key])
        if default is _REQUIRED:
            raise InputError(f"{key} is missing. Add it.")
        return default

    def number(self, key: str, si: str = "", default: Any = _REQUIRED) -> Any:
        return self.get(key, lambda value: quantity(value, si), default)

    def numbers(self, key: str, si: str = "", default: Any = _REQUIRED) -> Any:
        """A list, which one number may stand for."""
        return self.get(key, lambda value: [quantity(v, si) for v in as_list(value)], default)

    def given(self, **units: str) -> dict[str, float]:
        """Those of these numbers that are present, as keyword arguments."""
        return {key: self.number(key, si) for key, si in units.items() if key in self}

    def text(self, key: str, default: Any = _REQUIRED) -> Any:
        return self.get(key, _text, default)

    def flag(self, key: str) -> bool:
        return self.get(key, _flag, False)

    def each(self, key: str, convert: Callable[[Any], Any], most: int = 2000) -> list[Any]:
        """An array of tables, which may be absent."""
        if (count := len(as_list(self.raw.get(key, [])))) > most:
            raise InputError(f"{key} has {count:,} items, and the limit is {most:,}.")
        results = []
        for number, raw in enumerate(as_list(self.raw.get(key, [])), start=1):
            name = raw.get("name") if isinstance(raw, dict) else None
            with located(f"{key} item {number}" + (f" ({name!r:.40})" if name else "")):
                results.append(convert(raw))
        return results


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def kind_of(raw: Any, key: str, kinds: Iterable[str]) -> str:
    """The word that decides which other keys a table may have."""
    if not isinstance(raw, dict) or key not in raw:
        near = (
            [name for name in raw if sorted(name) == sorted(key) or name[:3] == key[:3]]
            if isinstance(raw, dict)
            else []
        )
        hint = f" (is {near[0]!r} meant for it?)" if near else ""
        raise InputError(f"{key} is missing{hint}. Give one of: {', '.join(kinds)}.")
    word = folded_key(str(raw[key]))
    return _checks.choice(key, "halfspace" if word == "half_space" else word, kinds)


def _parsed(text: str) -> tuple[dict[str, Any], str]:
    try:
        return tomllib.loads(text), text
    except ValueError:
        pass
    try:
        return tomllib.loads(text.translate(LOOKALIKES)), text.translate(LOOKALIKES)
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        remedy = 'Put text, and any number with a unit, in quotes, as in "3 mm".'
        if re.search(r"=\s*\d+,\d", line):
            remedy = "A decimal comma is ambiguous: use a point."
        elif "\\" in line:
            remedy = "Write paths with / or in single quotes."
        elif "overwrite" in str(error) or "twice" in str(error):
            remedy = "Give each key once, and start each item of a list with [[double brackets]]."
        raise InputError(f"not valid TOML: {error}: {line!r:.80}. {remedy}") from None


def folded_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", key).strip().lower())


def _folded(value: Any) -> Any:
    if isinstance(value, list):
        return [_folded(part) for part in value]
    if not isinstance(value, dict):
        return value
    folded: dict[str, Any] = {}
    for key, part in value.items():
        if folded_key(key) in folded:
            raise InputError(
                f"{key!r} is given twice, in different letter cases. Spell it one way."
            )
        folded[folded_key(key)] = _folded(part)
    return folded


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"expected text in quotes, and found {value!r:.60}.")
    return str(value)


def _flag(value: Any) -> bool:
    word = _checks.choice("value", value, ("true", "false", "yes", "no", "1", "0"))
    return word in ("true", "yes", "1")
