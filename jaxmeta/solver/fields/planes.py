"""The fields on a rectangle of any orientation."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0, ETA_0, MU_0, SPEED_OF_LIGHT
from jaxmeta._errors import InputError
from jaxmeta.solver.fields.expansion import MOST_POINTS, NEAREST, fields
from jaxmeta.structure.layout import item_depths
from jaxmeta.structure.parameters import require_single
from jaxmeta.structure.stack import (
    Layer,
    Stack,
    all_media,
    axial_permittivity,
    is_grounded,
    sheet_places,
)

_FARTHEST = 1e3  # In wavelengths, plus the stack's height.


class Plane(NamedTuple):
    origin: Float[np.ndarray, " 3"]  # Its middle.
    axes: Float[np.ndarray, "2 3"]  # Unit vectors: across the picture, and along it.
    size: Float[np.ndarray, " 2"]
    samples: int  # Along each side.

    @property
    def steps(self) -> Float[np.ndarray, "2 count"]:
        return np.outer(self.size, np.linspace(-0.5, 0.5, self.samples))

    @property
    def points(self) -> Float[np.ndarray, "along across 3"]:
        across, along = self.steps[..., None] * self.axes[:, None]
        return self.origin + across + along[:, None]


class FieldMap(NamedTuple):
    plane: Plane
    frequency: float
    incident: float  # The incident wave's |E|, in V/m.
    e: Complex[np.ndarray, "along across 3"]
    h: Complex[np.ndarray, "along across 3"]
    loss: Float[np.ndarray, "along across"]  # In the media, in W/m³.


def plane_of(
    stack: Stack,
    frequency: float,
    origin: Any = None,
    normal: Any = None,
    size: Any = None,
    count: int = 200,
) -> Plane:
    """By default, a little more than one cell, as close in front of the first sheet as the field holds.

    A coordinate of `origin` that is NaN is that of the middle of the stack.
    """
    depths, wavelength = item_depths(stack), SPEED_OF_LIGHT / frequency
    period = max((sheet.lattice.scale for sheet in stack.sheets), default=wavelength)
    if origin is None and normal is None and stack.sheets:
        origin = [0, 0, depths[sheet_places(stack)[0]] - 1.01 * NEAREST * period]
    normal = np.asarray(
        (0, 0, 1)
        if normal is None and origin is not None
        else (0, 1, 0)
        if normal is None
        else normal,
        float,
    )
    origin = np.full(3, np.nan) if origin is None else np.asarray(origin, float)
    if origin.shape != (3,) or normal.shape != (3,) or not normal.any():
        raise InputError("a plane's origin and its normal each need three numbers, x,y,z.")
    behind = 0.05 * period if is_grounded(stack) else 0.4 * period
    origin, normal = (
        np.where(np.isnan(origin), [0, 0, (depths[-1] + behind - 0.4 * period) / 2], origin),
        normal / np.linalg.norm(normal),
    )
    is_level = np.hypot(*normal[:2]) < 1e-9
    across = np.cross([0, 1, 0] if is_level else [0, 0, 1], normal)
    across = across / np.linalg.norm(across) * np.sign(across[np.abs(across).argmax()])
    along = np.cross(normal, across)
    along = along * np.sign(along[1 if is_level else 2])
    usual = 1.2 * period, 1.2 * period if is_level else depths[-1] + behind + 0.4 * period
    size = np.broadcast_to(usual if size is None else _checks.positive("size", size), 2)
    if np.abs(origin).max() + size.max() > _FARTHEST * wavelength + depths[-1]:
        raise InputError(
            "the plane reaches over a thousand wavelengths from the stack. Check its units."
        )
    count = _checks.count("the number of points along a side", count, 2, int(MOST_POINTS**0.5))
    return Plane(origin, np.stack([across, along]) + 0.0, size, count)


def field_map(
    stack: Stack, frequency: float, plane: Plane, power: float | None = None, **incidence: Any
) -> FieldMap:
    """For an incident wave of this power density in W/m², or else of 1 V/m."""
    require_single(stack, frequency)
    points = plane.points
    field, incident = fields(stack, frequency, points, **incidence), 1.0
    if power is not None:
        incident = (2 * power / wave_admittance(stack, frequency)) ** 0.5
    e, h = np.asarray(field.e) * incident, np.asarray(field.h) * incident

    media, depths = all_media(stack), item_depths(stack)
    tops = [
        depth for depth, item in zip(depths, stack.items, strict=False) if isinstance(item, Layer)
    ]
    bottoms = np.array(
        [
            0.0,
            *(top + layer.thickness for top, layer in zip(tops, stack.layers, strict=True)),
            np.inf,
        ]
    )
    which = np.searchsorted(bottoms, points[..., 2])
    planar = [medium.permittivity(frequency) for medium in media]
    axial = [axial_permittivity(m, frequency) or eps for m, eps in zip(media, planar, strict=True)]
    electric = -EPSILON_0 * np.imag([planar, planar, axial]).T[which] * np.abs(e) ** 2
    magnetic = (
        -MU_0 * np.imag([m.permeability(frequency) for m in media])[which, None] * np.abs(h) ** 2
    )
    # Between the faces of thick metal there is no layer.
    is_in_one = points[..., 2] >= np.array([-np.inf, *tops, depths[-1]])[which]
    loss = np.pi * frequency * (electric + magnetic).sum(axis=-1) * is_in_one
    return FieldMap(plane, frequency, incident, e, h, loss + 0.0)


def wave_admittance(stack: Stack, frequency: float) -> float:
    """The real part of the front medium's, in siemens."""
    front = all_media(stack)[0]
    return float(
        np.sqrt(front.permittivity(frequency) / front.permeability(frequency) + 0j).real / ETA_0
    )
