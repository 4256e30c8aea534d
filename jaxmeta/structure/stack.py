"""What the user describes: layers, half-spaces, a ground plane, and their order."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_traced, known_value
from jaxmeta.structure import laminates
from jaxmeta.structure.fixture import Fixture
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.materials import Material, MaterialTable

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
    tan_delta_m: Array | None  # None keeps μ real, which is quicker.
    mu_material: Material | None

    def __init__(
        self,
        *,
        eps_r: Any = None,
        tan_delta: Any = 0.0,
        conductivity: Any = 0.0,
        mu_r: Any = 1.0,
        material: Material | None = None,
        name: str | None = None,
        tan_delta_m: Any = 0.0,
        mu_material: Material | None = None,
    ) -> None:
        if not all(isinstance(own, Material | None) for own in (material, mu_material)):
            raise InputError(
                "a material is a WidebandDebye, Debye, Lorentz, Drude or MaterialTable."
            )
        if material is None:
            if eps_r is None:
                raise InputError("eps_r is missing. Give eps_r, or a material.")
            self.eps_r = _checks.positive("eps_r", eps_r)
            self.tan_delta = _checks.non_negative("tan_delta", tan_delta)
        elif eps_r is not None or is_traced(tan_delta) or np.any(tan_delta):
            raise InputError("a material sets eps_r and tan_delta itself. Give one or the other.")
        else:
            self.eps_r = self.tan_delta = None
        self.conductivity = _checks.non_negative("conductivity", conductivity)
        self.mu_r = _checks.positive("mu_r", mu_r)
        loss = _checks.non_negative("tan_delta_m", 0.0 if tan_delta_m is None else tan_delta_m)
        self.tan_delta_m = loss if is_traced(loss) or np.ndim(loss) or loss else None
        self.material, self.mu_material, self.name = material, mu_material, name
        is_plain = self.tan_delta_m is not None or is_traced(mu_r) or bool(np.any(self.mu_r != 1))
        if is_plain + (mu_material is not None) + _tabulates_mu(material) > 1:
            raise InputError(
                "the permeability is given twice. Keep one of mu_r and tan_delta_m, mu_material, "
                "or the table's own columns."
            )

    def permittivity(self, frequency: Array) -> Array:
        """The complex relative permittivity, for time dependence exp(+jωt)."""
        conduction = _conduction(self, frequency)
        if self.material is not None:
            return self.material.permittivity(frequency) - 1j * conduction
        return self.eps_r - 1j * (self.eps_r * self.tan_delta + conduction)

    def permeability(self, frequency: Array) -> Array:
        """The relative permeability, which is complex only if it has loss."""
        if _tabulates_mu(table := self.mu_material or self.material):
            return table.permeability(frequency)  # type: ignore[union-attr]
        if self.mu_material is not None:
            return self.mu_material.permittivity(frequency)
        return self.mu_r if self.tan_delta_m is None else self.mu_r * (1 - 1j * self.tan_delta_m)


def _tabulates_mu(material: Material | None) -> bool:
    return isinstance(material, MaterialTable) and material.mu_r is not None


def has_mu_law(medium: Medium) -> bool:
    """Whether a material sets μ, in place of `mu_r` and `tan_delta_m`."""
    return medium.mu_material is not None or _tabulates_mu(medium.material)


class HalfSpace(Medium):
    """The medium in front of a stack or behind it. Without one, that side is free space.

    Args:
        eps_r, tan_delta: The relative permittivity, and its loss tangent.
        conductivity: In S/m. It adds to the loss.
        mu_r, tan_delta_m: The relative permeability, and its loss tangent.
        material, mu_material: A law or a table, in place of those two pairs of numbers.
    """

    if TYPE_CHECKING:  # It has the constructor of a medium, and not that of a dataclass.

        def __init__(self, **properties: Any) -> None: ...


class Layer(Medium):
    """A dielectric slab. Any number may be an array or a traced value.

    `eps_z` and `tan_delta_z` hold along the stack's axis. By default they are those in its plane.
    `laminate` names one in the catalogue, whose `eps_r` and `tan_delta` then hold unless they are given.

    Args:
        thickness: In metres.
        eps_r, tan_delta: The relative permittivity, and its loss tangent.
        conductivity: In S/m. It adds to the loss.
        mu_r, tan_delta_m: The relative permeability, and its loss tangent.
        material, mu_material: A law or a table, in place of those two pairs of numbers.
    """

    thickness: Array
    eps_z: Array
    tan_delta_z: Array

    def __init__(
        self,
        *,
        thickness: Any,
        eps_r: Any = None,
        tan_delta: Any = None,
        conductivity: Any = 0.0,
        mu_r: Any = 1.0,
        material: Material | None = None,
        name: str | None = None,
        eps_z: Any = None,
        tan_delta_z: Any = None,
        tan_delta_m: Any = 0.0,
        mu_material: Material | None = None,
        laminate: str | None = None,
    ) -> None:
        if laminate is not None:
            if material is not None:
                raise InputError("a laminate sets the material itself. Give one or the other.")
            stocked = laminates.laminate(laminate)
            eps_r = stocked.eps_r if eps_r is None else eps_r
            tan_delta = stocked.tan_delta if tan_delta is None else tan_delta
        tan_delta = 0.0 if tan_delta is None else tan_delta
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
            tan_delta_m=tan_delta_m,
            mu_material=mu_material,
        )


class Ground(Item):
    """A perfect conductor that ends the stack."""

    def __init__(self, *, name: str | None = None) -> None:
        self.name = name


class AnySheet(Item):
    """A periodic sheet: a pattern, or a compact model of one."""

    lattice: Lattice = eqx.field(static=True)


FREE_SPACE = HalfSpace(eps_r=1.0)


class Stack(eqx.Module):
    """Items in the order that the wave meets them. An immutable pytree.

    Args:
        items: Layers, sheets and films, with any half-spaces or a ground plane at the ends.
    """

    items: tuple[Item, ...]
    fixture: Fixture | None = eqx.field(static=True)
    """By default, free space."""
    preparation: Any = eqx.field(repr=False)
    """The tables that `prepare` attached, or None."""

    def __init__(self, items: Iterable[Item], *, fixture: Fixture | None = None) -> None:
        if not isinstance(items, Iterable):
            raise InputError("a Stack takes a list, as in Stack([layer, sheet]).")
        self.items, self.fixture, self.preparation = tuple(items), fixture, None
        _check_order(self.items)
        _check_counts(self)
        if not isinstance(fixture, Fixture | None):
            raise InputError('a fixture is made as in Fixture.waveguide("WR-90").')
        if fixture and self.sheets:
            raise InputError(
                "a fixture holds bare layers: a patterned sheet is no endless array inside one. "
                "Remove the sheet or the fixture."
            )

    @property
    def layers(self) -> list[Layer]:
        """Its layers and its films, from the front."""
        return [item for item in self.items if isinstance(item, Layer)]

    @property
    def sheets(self) -> list[AnySheet]:
        """Its patterned sheets and its compact models, from the front."""
        return [item for item in self.items if isinstance(item, AnySheet)]


def wave_constants(stack: Stack, medium: Medium, frequency: Array) -> tuple[Array, Array]:
    """The ε and μ in which a plane wave travels as the stack's own wave does in this medium."""
    permittivity, permeability = medium.permittivity(frequency), medium.permeability(frequency)
    if stack.fixture and stack.fixture.cutoff:
        permittivity = stack.fixture.guided(permittivity, permeability, frequency)
    return permittivity, permeability


def check_fixture(stack: Stack, frequency: Array, theta: Array) -> None:
    if stack.fixture is None:
        return
    if is_traced(theta) or np.any(theta):
        raise InputError(
            "a fixture sets the wave's direction. Leave theta at 0, or remove the fixture."
        )
    squared = known_value(math.prod(wave_constants(stack, all_media(stack)[0], frequency)))
    if stack.fixture.cutoff and squared is not None and (squared.real <= 0).any():
        raise InputError(
            f"the band reaches below the waveguide's cutoff, {stack.fixture.cutoff / 1e9:.4g} GHz when "
            "empty. Check the guide's size, or keep to a higher band."
        )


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
    if not (is_traced(medium.conductivity) or np.ndim(medium.conductivity) or medium.conductivity):
        return 0.0  # So that a traced frequency does not hide the permittivity.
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
    return [place for place, item in enumerate(stack.items) if isinstance(item, AnySheet)]


def sheet_planes(stack: Stack) -> tuple[int, ...]:
    """For each sheet, the number of layers in front of it."""
    planes, layers = [], 0
    for item in stack.items:
        layers += isinstance(item, Layer)
        if isinstance(item, AnySheet):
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
        if isinstance(item, AnySheet) and isinstance(following, AnySheet):
            raise InputError(
                f"items {position} and {position + 1} are sheets with no layer between them. "
                "Add a layer, or combine their shapes in one sheet."
            )
        if isinstance(item, AnySheet) and isinstance(following, Ground):
            raise InputError(
                f"item {position} is a sheet lying on the ground plane, which shorts it. "
                "Add a layer between them."
            )


def _check_counts(stack: Stack) -> None:
    for what, found, limit in (
        ("layers", len(stack.layers), MAX_LAYERS),
        ("sheets", len(stack.sheets), MAX_SHEETS),
    ):
        if found > limit:
            raise InputError(f"the stack has {found:,} {what}, and the limit is {limit:,}.")
