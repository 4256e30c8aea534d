"""What the user describes: layers, half-spaces, a ground plane, and their order."""

from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_traced
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.materials import Material

MAX_LAYERS = 1000
MAX_SHEETS = 16


class Item(eqx.Module):
    """Anything in a stack. Its name lets sweeps and flags refer to its numbers."""

    name: str | None = eqx.field(static=True)


class Medium(Item):
    """A uniform dielectric."""

    eps_r: Array
    tan_delta: Array
    conductivity: Array
    mu_r: Array
    material: Material | None

    def __init__(
        self,
        *,
        eps_r: Any = None,
        tan_delta: Any = 0.0,
        conductivity: Any = 0.0,
        mu_r: Any = 1.0,
        material: Material | None = None,
        name: str | None = None,
    ) -> None:
        if material is None:
            if eps_r is None:
                raise InputError("eps_r is missing. Give eps_r, or a material.")
            self.eps_r = _checks.positive("eps_r", eps_r)
            self.tan_delta = _checks.non_negative("tan_delta", tan_delta)
        elif not isinstance(material, Material):
            raise InputError("material must be a WidebandDebye or a MaterialTable.")
        elif eps_r is not None or is_traced(tan_delta) or np.any(tan_delta):
            raise InputError("a material sets eps_r and tan_delta itself. Give one or the other.")
        else:
            self.eps_r = self.tan_delta = None
        self.conductivity = _checks.non_negative("conductivity", conductivity)
        self.mu_r = _checks.positive("mu_r", mu_r)
        self.material = material
        self.name = name

    def permittivity(self, frequency: Array) -> Array:
        """The complex relative permittivity, for time dependence exp(+jωt)."""
        conduction = _conduction(self, frequency)
        if self.material is not None:
            return self.material.permittivity(frequency) - 1j * conduction
        return self.eps_r - 1j * (self.eps_r * self.tan_delta + conduction)


class HalfSpace(Medium):
    """The medium in front of a stack or behind it. Without one, that side is free space."""

    if TYPE_CHECKING:  # It has the constructor of a medium, and not that of a dataclass.

        def __init__(self, **properties: Any) -> None: ...


class Layer(Medium):
    """A dielectric slab. Any number may be an array or a traced value.

    `eps_z` and `tan_delta_z` hold along the stack's axis. By default they are those in its plane.
    """

    thickness: Array
    eps_z: Array
    tan_delta_z: Array

    def __init__(
        self,
        *,
        thickness: Any,
        eps_r: Any = None,
        tan_delta: Any = 0.0,
        conductivity: Any = 0.0,
        mu_r: Any = 1.0,
        material: Material | None = None,
        name: str | None = None,
        eps_z: Any = None,
        tan_delta_z: Any = None,
    ) -> None:
        self.thickness = _checks.non_negative("thickness", thickness)
        self.eps_z = None if eps_z is None else _checks.positive("eps_z", eps_z)
        self.tan_delta_z = (
            None if tan_delta_z is None else _checks.non_negative("tan_delta_z", tan_delta_z)
        )
        super().__init__(
            eps_r=eps_r,
            tan_delta=tan_delta,
            conductivity=conductivity,
            mu_r=mu_r,
            material=material,
            name=name,
        )


class Ground(Item):
    """A perfect conductor that ends the stack."""

    def __init__(self, *, name: str | None = None) -> None:
        self.name = name


class Surface(Item):
    """A periodic sheet: a pattern, or a compact model of one."""

    lattice: Lattice = eqx.field(static=True)


FREE_SPACE = HalfSpace(eps_r=1.0)


class Stack(eqx.Module):
    """Items in the order that the wave meets them. An immutable pytree."""

    items: tuple[Item, ...]

    def __init__(self, items: Iterable[Item]) -> None:
        if not isinstance(items, Iterable):
            raise InputError("a Stack takes a list, as in Stack([layer, sheet]).")
        self.items = tuple(items)
        _check_order(self.items)
        _groups_ofs(self)

    @property
    def layers(self) -> list[Layer]:
        return [item for item in self.items if isinstance(item, Layer)]

    @property
    def sheets(self) -> list[Surface]:
        return [item for item in self.items if isinstance(item, Surface)]


def axial_permittivity(medium: Medium, frequency: Array) -> Array | None:
    """Along the stack's axis, or None if the medium is isotropic."""
    if not isinstance(medium, Layer) or (medium.eps_z is None and medium.tan_delta_z is None):
        return None
    conduction = 1j * _conduction(medium, frequency)
    planar = medium.permittivity(frequency) + conduction
    eps_z = planar.real if medium.eps_z is None else medium.eps_z
    loss = -planar.imag / planar.real if medium.tan_delta_z is None else medium.tan_delta_z
    return eps_z * (1 - 1j * loss) - conduction


def _conduction(medium: Medium, frequency: Array) -> Array:
    return medium.conductivity / (2 * np.pi * EPSILON_0) / frequency


def is_grounded(stack: Stack) -> bool:
    return bool(stack.items) and isinstance(stack.items[-1], Ground)


def all_media(stack: Stack) -> list[Medium]:
    """The front medium, every layer, and the back medium (free space behind a ground plane)."""
    first = stack.items[0] if stack.items else None
    last = stack.items[-1] if len(stack.items) > 1 else None
    front, back = (end if isinstance(end, HalfSpace) else FREE_SPACE for end in (first, last))
    return [front, *stack.layers, back]


def sheet_places(stack: Stack) -> list[int]:
    """For each sheet, its index among the stack's items."""
    return [place for place, item in enumerate(stack.items) if isinstance(item, Surface)]


def sheet_planes(stack: Stack) -> tuple[int, ...]:
    """For each sheet, the number of layers in front of it."""
    planes, layers = [], 0
    for item in stack.items:
        layers += isinstance(item, Layer)
        if isinstance(item, Surface):
            planes.append(layers)
    return tuple(planes)


def _check_order(items: tuple[Item, ...]) -> None:
    for position, item in enumerate(items, start=1):
        if not isinstance(item, Item):
            raise InputError(
                f"item {position} is a {type(item).__name__}. "
                "A stack holds layers, sheets, half-spaces and a ground plane."
            )
        if isinstance(item, Ground) and position < len(items):
            raise InputError(
                f"item {position} is a ground plane, which hides all behind it. Put it last."
            )
        if isinstance(item, HalfSpace) and 1 < position < len(items):
            raise InputError(
                f"item {position} is a half-space in mid-stack. Put it first or last, "
                "or make it a layer."
            )
    for position, (item, following) in enumerate(pairwise(items), start=1):
        if isinstance(item, Surface) and isinstance(following, Surface):
            raise InputError(
                f"items {position} and {position + 1} are sheets with no layer between them. "
                "Add a layer, or combine their shapes in one sheet."
            )
        if isinstance(item, Surface) and isinstance(following, Ground):
            raise InputError(
                f"item {position} is a sheet lying on the ground plane, which shorts it. "
                "Add a layer between them."
            )


def _groups_ofs(stack: Stack) -> None:
    for what, found, limit in (
        ("layers", len(stack.layers), MAX_LAYERS),
        ("sheets", len(stack.sheets), MAX_SHEETS),
    ):
        if found > limit:
            raise InputError(f"the stack has {found:,} {what}, and the limit is {limit:,}.")
