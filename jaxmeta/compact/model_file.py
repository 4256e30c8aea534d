"""Model files: a fitted circuit as JSON, in SI units."""

import json
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta._version import __version__
from jaxmeta.compact.circuit import Circuit
from jaxmeta.compact.matrix.circuit import MatrixCircuit
from jaxmeta.compact.matrix.terms import LINEAR_MONOMIALS, Coefficients, Terms
from jaxmeta.compact.permittivity import PermittivityModel
from jaxmeta.files.output import whole_file
from jaxmeta.files.quantities import quantity
from jaxmeta.files.sections import Section, require_version
from jaxmeta.files.text import FilePath, read_text
from jaxmeta.structure.lattice import Lattice

FORMAT = "jaxmeta circuit"
FORMAT_VERSION = 2  # The paper's circuit is still written as version 1, which older releases read.
_ABOUT = ("format", "version", "units", "period", "lattice_angle", "aperture", "polarization")
_NUMBERS = ("inductance", "capacitance", "resistance", "bypass", "redistribution")
_LISTS = ("mode_orders", "te_amplitudes", "tm_amplitudes")


_OF_MATRICES = ("theta", "phi", "radii", "harmonics", "factors", "coupling", "spectra")


def model_document(model: Any) -> dict[str, Any]:
    is_matrix = isinstance(model, MatrixCircuit)
    about = {
        "format": FORMAT,
        "version": FORMAT_VERSION if is_matrix else 1,
        "units": "SI",
        "period": [model.lattice.first, model.lattice.second],
        "lattice_angle": model.lattice.angle,
        "aperture": model.aperture,
        "polarization": model.polarization,
        "band": model.band,
    }
    if is_matrix:
        fields = vars(model) | model.terms._asdict() | model.scaled_coefficients._asdict()
        about["jaxmeta"] = (
            __version__  # Version 1 has no room for it: its readers refuse other keys.
        )
        return about | {key: np.asarray(fields[key]).tolist() for key in _OF_MATRICES}
    return about | {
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


def read_model(path: FilePath) -> Circuit | MatrixCircuit:
    try:
        raw = json.loads(read_text(path, 4))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}. Fit the model again.") from None
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise InputError("this is not a model file. Make one with jaxmeta fit.")
    require_version(raw.get("version"), FORMAT_VERSION)
    is_matrix = quantity(raw["version"], "") == 2
    keys = (*_OF_MATRICES, "jaxmeta") if is_matrix else (*_NUMBERS, *_LISTS, "orders", "weights")
    section = Section(raw, [*_ABOUT, "band", *keys])
    lattice = Lattice.checked(section.numbers("period"), section.number("lattice_angle"))
    band = None if raw.get("band") is None else section.numbers("band")
    if is_matrix:
        return _matrix_circuit(section, lattice, band)
    return Circuit(
        permittivity=PermittivityModel(
            section.numbers("weights"), section.numbers("orders"), period=lattice
        ),
        aperture=section.flag("aperture"),
        polarization=section.text("polarization"),
        band=band,
        **{key: section.number(key) for key in _NUMBERS},
        **{key: section.numbers(key) for key in _LISTS},
    )


def _matrix_circuit(section: Section, lattice: Lattice, band: Any) -> MatrixCircuit:
    harmonics, factors, coupling, spectra = (section.get(key, _array) for key in _OF_MATRICES[3:])
    if coupling.ndim != 3 or (harmonics.size and harmonics.shape[1:] != (2,)):
        raise InputError("its coupling or its harmonics have the wrong shape. Fit the model again.")
    radii = tuple(_checks.positive("radii", section.numbers("radii")).tolist())
    terms = Terms(lattice, radii, tuple(map(tuple, harmonics.tolist())), section.flag("aperture"))
    if not harmonics.size and not spectra.size:
        spectra = np.zeros((2, 0, 2, LINEAR_MONOMIALS, coupling.shape[-1]))
    angles = section.numbers("theta"), section.numbers("phi")
    coefficients = Coefficients(factors, coupling, spectra)
    return MatrixCircuit(terms, coefficients, section.text("polarization"), band, *angles)


def _array(raw: Any) -> np.ndarray:
    try:
        return np.array(raw, float)
    except (ValueError, TypeError, OverflowError):
        raise InputError("this must be an array of numbers. Fit the model again.") from None
