"""A program that was written against the release keeps working."""

import json

from public.surface import surface
from support import DATA

# The package makes these, from fields that were private.
RETURNED = {"jaxmeta.CurrentProfile", "jaxmeta.Optimum", "jaxmeta.shapes.Shape"}


def test_every_released_name_argument_and_flag_is_still_there():
    now, broken = surface(), []
    for name, arguments in json.loads((DATA / "released_surface.json").read_text()).items():
        if name not in now:
            broken.append(name)
            continue
        for argument, (place, default) in arguments.items():
            now_place, now_default = now[name].get(argument, (-1, None))
            if now_place == -1 or place not in (None, now_place):
                broken.append(f"{name}: {argument} is gone or has moved")
            elif default not in ("required", now_default) and now_default != "None":
                broken.append(f"{name}: {argument} has another default")
        new = (own for own, (_, default) in now[name].items() if default == "required")
        broken += [
            f"{name}: {own} is now required"
            for own in new
            if own not in arguments and name not in RETURNED
        ]
    assert not broken, "\n".join(broken)
