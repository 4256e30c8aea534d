"""A patterned sheet, solved full-wave or with the paper's single current profile."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import shapely

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.numerics.arrays import Array, known_value, with_fields
from jaxmeta.structure import conductors, dimensions, placing
from jaxmeta.structure.accuracy import ACCURACIES, LEVELS, WITH_SKETCH, Reach, thickness_range
from jaxmeta.structure.conductors import unless_zero
from jaxmeta.structure.free_form import FreeForm
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.loads import MAX_LOADS, Load, check_loads, rectangle_of
from jaxmeta.structure.meshing.boundary import touches_at_a_corner
from jaxmeta.structure.meshing.mesh import MAX_UNKNOWNS, triangulate
from jaxmeta.structure.metal import foil_impedance
from jaxmeta.structure.outlines import Shape, corner_numbers, corners_of, redrawn
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.profile import CurrentProfile, sampled_on
from jaxmeta.structure.stack import AnySheet, HalfSpace, Medium, Stack
from jaxmeta.structure.vias import MAX_VIAS, Via

MAX_HARMONICS = 1000
_USUAL_FOIL = 35e-6


class Sheet(AnySheet):
    """A periodic pattern of metal.

    Args:
        shape: An outline from `jaxmeta.shapes`, or a `CurrentProfile`.
        period: One length, or two for the first and second lattice vectors.
        lattice_angle: From the first vector, which lies along x, to the second.
        lattice_rotation: Turns the lattice anticlockwise, and the pattern and its loads with it.
        aperture: Whether the shape is a hole in a metal sheet.
        thickness: The metal's height, which adds to the stack's.
        fill: What lies between thick metal, as in `{"eps_r": 3.0, "tan_delta": 0.004}`.
        etch: How far every edge of the metal has receded from the drawing.
        sheet_resistance, sheet_reactance: Of the metal, in ohms per square.
        conductivity: Of the metal in S/m, for skin-effect loss in a foil of `metal_thickness`.
        metal_thickness: For loss alone. By default it is `thickness`, or 35 µm without one.
        material: In place of a conductivity: `Graphene`; or with a thickness a metal's name, a bulk
            law or a table.
        roughness: The foil's RMS height. It needs a conductivity.
        loads: Lumped parts, each a `Load`.
        vias: Posts to a sheet behind or to the ground, each a `Via`.
        bounds: For named numbers of this sheet, the (low, high) within which they may be traced.
        accuracy: "draft", "default" or "fine".
        current: "full", or "single" for the paper's one fixed profile on a dipole.
        harmonics: Cuts a single profile's sum at |m|, |n| ≤ harmonics.
        reach: The largest period in wavelengths that a traced frequency must cover: one number for
            the densest medium, or a pair that adds the period times sin θ in the front medium.
    """

    sheet_resistance: Array
    conductivity: Array
    metal_thickness: Array
    sheet_reactance: Array
    roughness: Array
    material: Any
    thickness: Array
    fill: Medium | None
    loads: tuple[Load, ...]
    vias: tuple[Via, ...]
    # Dimensions that are arrays or traced. The pattern keeps the plain ones.
    varied: dict[str, Array]
    accuracy: str = eqx.field(static=True)
    lattice_rotation: float = eqx.field(static=True)
    etch: float = eqx.field(static=True)
    bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    pattern: Pattern = eqx.field(static=True, repr=False)
    shape: Shape = eqx.field(static=True, repr=False)
    tangent_at: ClassVar[None] = None  # Unused. It was released, and so it stays.
    free_form: FreeForm | None = eqx.field(static=True, repr=False)  # Until it is drawn.
    reach: Reach | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        shape: Shape | CurrentProfile | FreeForm,
        *,
        period: Any,
        aperture: bool = False,
        sheet_resistance: Any = 0.0,
        conductivity: Any = None,
        metal_thickness: Any = None,
        lattice_angle: float = math.pi / 2,
        accuracy: str = "default",
        current: str = "full",
        harmonics: int | None = None,
        reach: Any = None,
        name: str | None = None,
        thickness: Any = 0.0,
        fill: Any = None,
        etch: float = 0.0,
        sheet_reactance: Any = 0.0,
        roughness: Any = 0.0,
        lattice_rotation: float = 0.0,
        loads: Sequence[Load] = (),
        bounds: Mapping[str, Any] | None = None,
        vias: Sequence[Via] = (),
        material: Any = None,
    ) -> None:
        self.name, self.varied = name, {}
        self.lattice = Lattice.checked(period, lattice_angle)
        self.lattice_rotation = _checks.fixed("lattice_rotation", lattice_rotation)
        self.etch = _checks.fixed("etch", etch)
        self.accuracy = _checks.choice("accuracy", accuracy, ACCURACIES)
        self.reach, self.fill, self.loads = (
            _reach(reach),
            _fill(fill),
            _listed(loads, Load, MAX_LOADS),
        )
        self.vias = _listed(vias, Via, MAX_VIAS)
        self.thickness = unless_zero(_checks.non_negative("thickness", thickness))
        self.sheet_resistance = unless_zero(
            _checks.non_negative("sheet_resistance", sheet_resistance)
        )
        self.sheet_reactance = unless_zero(_checks.real("sheet_reactance", sheet_reactance))
        self.roughness = unless_zero(_checks.non_negative("roughness", roughness))
        self.conductivity = self.metal_thickness = None
        height = self.thickness if metal_thickness is None else metal_thickness
        self.material = conductors.checked_material(material, conductivity, height)
        if conductivity is not None:
            self.conductivity = _checks.positive("conductivity", conductivity)
            self.metal_thickness = _USUAL_FOIL if self.thickness is None else None
        elif self.roughness is not None:
            raise InputError(
                "roughness needs the metal's conductivity, such as 5.8e7 S/m for copper."
            )
        if metal_thickness is not None and (conductivity is not None or material is not None):
            self.metal_thickness = _checks.positive("metal_thickness", metal_thickness)
        if not isinstance(aperture, bool | np.bool_):
            raise InputError(f"aperture must be true or false, not {aperture!r}.")
        if harmonics is not None:
            harmonics = _checks.count("harmonics", harmonics, 1, MAX_HARMONICS)

        single = _checks.choice("current", current, ("full", "single")) == "single"
        samples, self.free_form = None, shape if isinstance(shape, FreeForm) else None
        if isinstance(shape, FreeForm):
            shape.check_against(self.lattice)
            if single or self.loads or self.vias:
                raise InputError("a free-form sheet takes no loads, no vias and no single profile.")
            # A stand-in, which nothing solves.
            half = np.array([self.lattice.first, self.lattice.second]) / 4
            shape = Shape(shapely.box(*-half, *half))
        if isinstance(shape, CurrentProfile):
            shape, samples, harmonics = sampled_on(shape, self.lattice, harmonics)
            single = True
        losses = self.sheet_resistance, self.sheet_reactance, self.conductivity, self.material
        lossy = any(value is not None for value in losses)
        blank = Pattern(
            b"", self.lattice.normalized(), bool(aperture), lossy, single, harmonics, samples
        )
        blank = replace(blank, kinetic=material is not None or self.sheet_reactance is not None)
        self.shape = shape
        drawn = _drawn(blank, shape, self.lattice, self.etch, self.loads)
        self.bounds = dimensions.checked_bounds(bounds, shape, self.lattice)
        self.pattern = replace(
            drawn, thickness=_thicknesses(self.thickness, self.bounds, self.lattice)
        )
        check_buildable(self)

    @property
    def aperture(self) -> bool:
        """Whether its shape is a hole in a metal sheet."""
        return self.pattern.aperture


def sheet_dimensions(sheet: Sheet) -> dict[str, float]:
    """Every plain number that the pattern is drawn from, but for a polygon's corners."""
    if sheet.pattern.samples is not None:
        return {}
    own = {"etch": sheet.etch, "lattice_rotation": sheet.lattice_rotation}
    return dimensions.of_shape(sheet.shape, sheet.lattice) | own


def every_dimension(sheet: Sheet) -> dict[str, Array]:
    """With a polygon's corners, and with those that are arrays or traced as they were given."""
    points = corners_of(sheet.shape)
    return (
        sheet_dimensions(sheet) | ({} if points is None else corner_numbers(points)) | sheet.varied
    )


def with_dimensions(sheet: Sheet, values: Mapping[str, float]) -> Sheet:
    """The same sheet, drawn afresh with some plain dimensions changed."""
    rest, lattice = dict(values), sheet.lattice
    if "period" in rest:
        first = rest.pop("period")
        lattice = Lattice.checked((first, first * lattice.second / lattice.first), lattice.angle)
    etch, turn = rest.pop("etch", sheet.etch), rest.pop("lattice_rotation", sheet.lattice_rotation)
    shape = redrawn(sheet.shape, rest)
    return with_fields(
        sheet,
        lattice=lattice,
        lattice_rotation=turn,
        etch=etch,
        shape=shape,
        pattern=_drawn(sheet.pattern, shape, lattice, etch, sheet.loads),
        varied={name: value for name, value in sheet.varied.items() if name not in values},
    )


def with_shape(sheet: Sheet, shape: Shape, aperture: bool) -> Sheet:
    """A free-form sheet, drawn."""
    blank = replace(sheet.pattern, aperture=aperture)
    pattern = _drawn(blank, shape, sheet.lattice, sheet.etch, ())
    return with_fields(sheet, shape=shape, pattern=pattern, free_form=None)


def free_places(stack: Stack) -> list[int]:
    return [place for place, item in enumerate(stack.items) if getattr(item, "free_form", None)]


def require_drawn(*items: Any) -> None:
    if any(getattr(item, "free_form", None) for item in items):
        raise InputError(
            "a free-form pattern has not been drawn yet. Run jaxmeta optimize on this design, and "
            "use the one that it writes."
        )


def with_thickness(sheet: Sheet, thickness: Array) -> Sheet:
    """A traced thickness keeps the range that the sheet was prepared for."""
    thickness, covered = unless_zero(thickness), sheet.pattern.thickness
    if thickness is None or covered is None or known_value(thickness) is not None:
        covered = _thicknesses(thickness, sheet.bounds, sheet.lattice)
    changed = with_fields(
        sheet, thickness=thickness, pattern=replace(sheet.pattern, thickness=covered)
    )
    _check_single(changed.pattern)
    return changed


def surface_impedance(sheet: Sheet, frequency: Array) -> Array:
    """In ohms per square, or None for perfect metal."""
    if not sheet.pattern.lossy:
        return None
    total = conductors.stated_impedance(sheet, frequency)
    if (bulk := conductors.bulk_conductivity(sheet, frequency)) is None:
        return total
    foil = next(t for t in (sheet.metal_thickness, sheet.thickness, _USUAL_FOIL) if t is not None)
    return total + foil_impedance(frequency, bulk, foil + 1e-30, sheet.roughness)


def check_buildable(sheet: Sheet) -> None:
    """Refuse what cannot be solved, and warn of what was probably not meant."""
    pattern = sheet.pattern
    _check_single(pattern)
    check_loads(sheet.loads, pattern)
    if placing.is_parted(sheet.shape, sheet.lattice):
        warn(
            "The rotation or offset parts metal that was joined across the cell's edge. To turn the "
            "whole array, use lattice_rotation."
        )
    if pattern.single or pattern.rectangle:
        return
    # Any solve starts on the first level, and only a large mesh can outgrow the limit on the next.
    accuracy = WITH_SKETCH[sheet.accuracy]
    mesh = triangulate(pattern, LEVELS[accuracy.levels[0]].grain())
    if len(mesh.triangles) > MAX_UNKNOWNS / 6:
        mesh = triangulate(pattern, LEVELS[accuracy.usual_level].grain())
    if touches_at_a_corner(pattern):
        warn(
            "Metal touches only at a corner, where a made board may or may not conduct. It is solved as "
            + ("joined." if pattern.magnetic else "not joined.")
            + " Overlap the corners or part them."
        )
    if mesh.is_coarse:
        warn(
            "The outline has too many edges for a mesh that is refined along each, so a coarse one is "
            "used. Expect resonances a few percent off, and see the error estimate."
        )


def _drawn(
    pattern: Pattern, shape: Shape, lattice: Lattice, etch: float, loads: Sequence[Load]
) -> Pattern:
    areas = (placing.frozen(placing.in_periods(rectangle_of(load), lattice)) for load in loads)
    outline = placing.place(shape, lattice, etch if pattern.aperture else -etch)
    return replace(pattern, outline=outline, loads=tuple(areas))


def _thicknesses(thickness: Array, bounds: Any, lattice: Lattice) -> tuple[float, float] | None:
    if thickness is None:
        return None
    known = dict(bounds).get("thickness", known_value(thickness))
    return thickness_range(None if known is None else np.divide(known, lattice.scale))


def _fill(fill: Any) -> Medium | None:
    if fill is None or isinstance(fill, HalfSpace):
        return fill
    with located("fill"):
        if not isinstance(fill, Mapping):
            return HalfSpace(eps_r=fill)
        for key in fill:
            _checks.choice("key", key, ("eps_r", "tan_delta", "conductivity", "material"))
        return HalfSpace(**fill)


def _listed(given: Any, kind: Any, most: int) -> tuple[Any, ...]:
    listed = [given] if isinstance(given, kind | Mapping) else list(given)
    listed = [kind(**own) if isinstance(own, Mapping) else own for own in listed]
    if len(listed) > most or not all(isinstance(own, kind) for own in listed):
        name = kind.__name__
        raise InputError(f"{name.lower()}s must be a list of up to {most} of jaxmeta.{name}.")
    return tuple(listed)


def _reach(reach: Any) -> Reach | None:
    if reach is None:
        return None
    sizes = [_checks.dimension("reach", size) for size in np.atleast_1d(reach)]
    if len(sizes) not in (1, 2):
        raise InputError("reach must be one number or two.")
    return Reach(sizes[0], sizes[1] if len(sizes) == 2 else sizes[0] / 3)


def _check_single(pattern: Pattern) -> None:
    if pattern.harmonics and not pattern.single:
        raise InputError('harmonics cuts the sum of a single profile. Add current = "single".')
    if pattern.single and (pattern.lossy or pattern.magnetic or pattern.loads):
        raise InputError(
            'a single profile is for thin, perfect metal. Remove current = "single" to solve an '
            "aperture, or a lossy, thick or loaded sheet."
        )
    if pattern.single and pattern.samples is None and pattern.rectangle is None:
        raise InputError(
            'current = "single" is the profile of a separate dipole along y on a rectangular '
            "lattice. Remove it, or give a sampled current."
        )
