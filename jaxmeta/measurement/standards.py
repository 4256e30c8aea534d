"""From a raw bench to the stack's faces, by a thru and a metal plate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, unknown_name
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array, library, with_fields
from jaxmeta.solver.evaluation.derived import stack_height
from jaxmeta.solver.results.sparameters import SParameters
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.stack import AnySheet, Layer, Stack

_THROUGH = ~np.eye(2, dtype=bool)
_MOST_GAIN = 2.0  # Over the thru. Echoes between two horns do not reach it.


class Standards(NamedTuple):
    """What stood in the bench for the thru and the plate, if that was not the usual."""

    without: tuple[str, ...] = ()  # The thru had the stack, less these items.
    plate_thickness: float | None = None
    plate_flush: str | None = None

    @staticmethod
    def checked(stack: Stack, without: Any, plate_thickness: Any, plate_flush: Any) -> "Standards":
        names = [without] if isinstance(without, str) else list(without or ())
        names = [
            part.strip()
            for name in names
            for part in ([name] if name in item_names(stack) else name.split(","))
        ]
        removable = [
            name
            for name, item in zip(item_names(stack), stack.items, strict=True)
            if isinstance(item, Layer | AnySheet)
        ]
        for name in names:
            if name not in removable:
                raise unknown_name("layer that the thru lacks", name, removable)
        if plate_thickness is None and plate_flush is not None:
            raise InputError("a plate is flush with one face only if its thickness is given too.")
        return Standards(
            tuple(names),
            None
            if plate_thickness is None
            else _checks.non_negative(
                "plate_thickness", _checks.fixed("plate_thickness", plate_thickness)
            ),
            plate_flush and _checks.choice("plate_flush", plate_flush, ("front", "back")),
        )

    def thru_stack(self, stack: Stack) -> Stack:
        """The stack with air in place of the layers that the thru lacked, and without such sheets."""
        items = [
            Layer(thickness=item.thickness, eps_r=1.0) if name in self.without else item  # type: ignore[attr-defined]
            for name, item in zip(item_names(stack), stack.items, strict=True)
            if name not in self.without or isinstance(item, Layer)
        ]
        return with_fields(stack, items=tuple(items))

    def ratios(
        self,
        stack: Stack,
        solve: Callable[[Stack], Array],
        wavenumber: Array,
        entries: Sequence[tuple[int, int]],
        has_thru: Array,
    ) -> tuple[Array, Array]:
        """(a, b), each (..., frequency, entry), such that the normalized data is (S - a) / b.

        `solve` gives a stack's entries of S, and `wavenumber` is k_z in the empty bench.
        """
        height = stack_height(stack)
        xp = library(height, wavenumber)
        spare = 0 * height if self.plate_thickness is None else height - self.plate_thickness
        in_front = {None: 0.5, "front": 0.0, "back": 1.0}[self.plate_flush]
        # Each entry's path in air: through the stack's place, or to the plate and back.
        paths = [
            height if out != into else 2 * spare * abs(out - in_front) for out, into in entries
        ]
        delays = xp.stack([xp.exp(-1j * wavenumber * path) for path in paths], axis=-1)
        if not self.without:
            return 0 * delays, delays
        is_through = np.array([out != into for out, into in entries])
        thru = solve(self.thru_stack(stack)) * has_thru[:, None]
        return thru * ~is_through, xp.where(is_through, thru, thru + delays)


def normalized(
    raw: SParameters, thru: SParameters | None, plate: SParameters | None
) -> SParameters:
    """S21 over the thru's, and S11 over the plate's once the thru's own is taken from both.

    What remains is S, as `Standards.ratios` has it, times echoes that come a round trip to a horn later.
    """
    empty, shorted = (_beside(raw, own, name) for own, name in ((thru, "thru"), (plate, "plate")))
    has_phase = all(own.has_phase for own in (raw, thru, plate) if own)
    own_echo = np.where(_THROUGH, 0, np.nan_to_num(empty)) * has_phase
    standard = np.where(_THROUGH, empty, own_echo - shorted)
    known = np.isfinite(raw.s).reshape(-1, 2, 2).any(axis=0)
    usable = known & (np.abs(standard) > 0).any(axis=0)
    if thru and (known & _THROUGH).any() and not (usable & _THROUGH).any():
        raise InputError("the thru transmits nothing. Is it the plate's file, or a reflection's?")
    if not usable.any():
        raise InputError(
            "a transmission needs a thru, and a reflection a plate. Give the one that fits."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        s = np.where(usable, (raw.s - own_echo) / standard, np.nan)
        leak = np.abs(shorted / empty)[:, usable & _THROUGH]
    if leak.size and np.median(np.nan_to_num(leak)) > 0.5:
        raise InputError("the plate transmits nearly as much as the thru. Is it the right file?")
    sigma = None if raw.sigma is None else raw.sigma / np.where(usable, np.abs(standard), np.nan)
    return replace(raw, s=s, has_phase=has_phase, sigma=sigma)


def _beside(raw: SParameters, standard: SParameters | None, name: str) -> np.ndarray:
    if standard is None:
        return np.full(raw.s.shape[-3:], np.nan, complex)
    ours, theirs = raw.frequency, standard.frequency
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
        spans = (
            f"{len(own):,} from {show(own[0], 'Hz')} to {show(own[-1], 'Hz')}"
            if len(own)
            else "none"
            for own in (theirs, ours)
        )
        raise InputError(
            "the frequencies do not match: the {} has {}, and the sample {}. ".format(name, *spans)
            + "Measure both with the same sweep."
        )
    if standard.s.ndim != 3:
        raise InputError(f"the {name} must be one measurement, and not a batch.")
    if np.array_equal(raw.s, standard.s, equal_nan=True):
        raise InputError(f"the {name} is the sample's own data. Give the {name}'s file.")
    return standard.s


def check_passive(values: np.ndarray, entries: Sequence[tuple[int, int]]) -> None:
    """Refuse S at the faces, as (..., entry), that only a wrong standard could have given."""
    is_through = np.array([out != into for out, into in entries])
    through, reflected = np.abs(values[..., is_through]), np.abs(values[..., ~is_through])
    if through.size and (np.mean(~(through < _MOST_GAIN)) > 0.02 or np.median(through) > 1.2):
        raise InputError(
            "the thru is no thru: the sample transmits more than it does. Check that the files are "
            "not swapped, or narrow the band to where there is a signal. For an empty cell or a bare "
            "substrate, name the missing layer with --thru-without."
        )
    if reflected.size and np.median(reflected) > _MOST_GAIN:
        raise InputError("the plate reflects far less than the sample. Is it the right file?")
