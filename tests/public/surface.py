"""The names, arguments and flags that programs can rely on. Run it to print those of this release."""

import inspect
import json

import typer

import jaxmeta as jm
from jaxmeta.cli import app


def _arguments(function):
    """For each: its place if it can be given by place, and its default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        own.name: [
            place if own.kind is own.POSITIONAL_OR_KEYWORD else None,
            "required" if own.default is own.empty else repr(own.default),
        ]
        for place, own in enumerate(listed)
        if not own.name.startswith("_") and own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
    }


def _names(owner, prefix):
    listed = getattr(owner, "__all__", None) or {
        *dir(owner),
        *getattr(owner, "__dataclass_fields__", ()),
    }
    for name in sorted(name for name in listed if not name.startswith("_")):
        value = getattr(owner, name, None)
        yield f"{prefix}.{name}", _arguments(value) if callable(value) else {}
        is_holder = inspect.ismodule(owner) and (inspect.isclass(value) or inspect.ismodule(value))
        if is_holder and getattr(value, "__module__", value.__name__).startswith("jaxmeta"):
            yield from _names(value, f"{prefix}.{name}")


def surface():
    found = dict(_names(jm, "jaxmeta"))
    for name, command in typer.main.get_command(app).commands.items():
        own = [p for p in command.params if p.param_type_name == "argument"]
        found[f"jaxmeta {name}"] = {
            flag: [None, "required" if p.required else repr(p.default)]
            for p in command.params
            if p not in own
            for flag in (*p.opts, *p.secondary_opts)
        } | {f"argument {i}": [i, "required" if p.required else "None"] for i, p in enumerate(own)}
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
