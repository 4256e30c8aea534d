"""Model files: a fitted circuit as JSON, in SI units."""

import json
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.compact.permittivity import PermittivityModel
from jaxmeta.files.output import whole_file
from jaxmeta.files.sections import Section, require_version
from jaxmeta.files.text import FilePath, read_text
from jaxmeta.structure.lattice import Lattice

FORMAT = "jaxmeta circuit"
FORMAT_VERSION = 1
_ABOUT = ("format", "version", "units", "period", "lattice_angle", "aperture", "polarization")
_NUMBERS = ("inductance", "capacitance", "resistance", "bypass", "redistribution")
_LISTS = ("mode_orders", "te_amplitudes", "tm_amplitudes")


def model_document(model: Any) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "units": "SI",
        "period": [model.lattice.first, model.lattice.second],
        "lattice_angle": model.lattice.angle,
        "aperture": model.aperture,
        "polarization": model.polarization,
        "band": model.band,
        **{key: np.asarray(getattr(model, key)).tolist() for key in (*_NUMBERS, *_LISTS)},
        "orders": np.asarray(model.permittivity.orders).tolist(),
        "weights": np.asarray(model.permittivity.weights).tolist(),
    }


def write_model(path: FilePath, model: Any) -> None:
    lines = [
        f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in model_document(model).items()
    ]
    with whole_file(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")


def read_model(path: FilePath) -> dict[str, Any]:
    """The arguments of a `Circuit`."""
    try:
        raw = json.loads(read_text(path, 4))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}. Fit the model again.") from None
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise InputError("this is not a model file. Make one with jaxmeta fit.")
    require_version(raw.get("version"), FORMAT_VERSION)
    section = Section(raw, [*_ABOUT, "band", *_NUMBERS, *_LISTS, "orders", "weights"])
    lattice = Lattice.checked(section.numbers("period"), section.number("lattice_angle"))
    return {
        "permittivity": PermittivityModel(
            section.numbers("weights"), section.numbers("orders"), period=lattice
        ),
        "aperture": section.flag("aperture"),
        "polarization": section.text("polarization"),
        "band": None if raw.get("band") is None else section.numbers("band"),
        **{key: section.number(key) for key in _NUMBERS},
        **{key: section.numbers(key) for key in _LISTS},
    }
