"""What no stack can do: goals that contradict each other, and Rozanov's bound on an absorber."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from jaxmeta import goals
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Specification
from jaxmeta.design.optimizing import evaluation
from jaxmeta.files.quantities import show

_POWERS = "transmission", "reflection", "absorption"

Masks = list[tuple[int, goals.Mask]]  # Each with its number among the goals.


def require_consistent(specification: Specification) -> None:
    """Refuse masks that leave the power of some wave nowhere to go, or ask for more than there is."""
    for (theta, port), masks in _masks_by_wave(specification).items():
        for frequency in np.unique([mask.band for _, mask in masks]):
            here = [(n, mask) for n, mask in masks if mask.band[0] <= frequency <= mask.band[1]]
            for count in range(1, 4):
                for some in combinations(here, count):
                    if cause := _contradiction(
                        [mask for _, mask in some], specification.build.ground
                    ):
                        numbers = " and ".join(str(number) for number, _ in some)
                        raise InputError(
                            f"goal{'s' * (count > 1)} {numbers} cannot be met at "
                            f"{show(frequency, 'Hz')}, for "
                            f"{('TE', 'TM')[port]} at {show(theta, 'rad')}: {cause}. Move a band or a limit."
                        )


def rozanov_bound(specification: Specification) -> float | None:
    """The least thickness, in metres, at which non-magnetic layers on a ground plane can meet the masks.

    It is |∫ ln |Γ| dλ| / 2π² (Rozanov, 2000), over cos θ for TE and times it for TM. None if no mask limits
    the reflection of a grounded stack.
    """
    bound = 0.0
    for (theta, port), masks in _masks_by_wave(specification).items():
        ends = np.unique([mask.band for _, mask in masks])
        nepers = np.zeros(len(ends) - 1)
        for _, mask in masks:
            least, most = _power_limits(mask)
            reflected = {"reflection": most, "absorption": 1 - least}.get(mask.quantity, 1.0)
            inside = (ends[:-1] >= mask.band[0]) & (ends[1:] <= mask.band[1])
            nepers[inside] = np.maximum(nepers[inside], -np.log(np.clip(reflected, 1e-30, 1)) / 2)
        wavelengths = -np.diff(2 * np.pi / (ends * WAVENUMBER_PER_HERTZ))
        bound = max(bound, nepers @ wavelengths / (2 * np.pi**2) * np.cos(theta) ** (2 * port - 1))
    return float(bound) if specification.build.ground and bound else None


def _masks_by_wave(specification: Specification) -> dict[tuple[float, int], Masks]:
    """By θ and polarization. At normal incidence a square cell has only one."""
    by_wave = defaultdict(list)
    for number, goal in enumerate(specification.goals, start=1):
        if isinstance(goal, goals.Mask):
            thetas = np.abs(evaluation.angles(specification, goal)[0]).round(9).tolist()
            for wave in {
                (theta, port * bool(theta)) for theta in thetas for port in evaluation.ports(goal)
            }:
                by_wave[wave].append((number, goal))
    return dict(sorted(by_wave.items()))


def _power_limits(mask: goals.Mask) -> tuple[float, float]:
    """The least and the most of the incident power."""
    least, most = (
        default if limit is None else limit if mask.quantity == "absorption" else 10 ** (limit / 10)
        for limit, default in ((mask.above, 0.0), (mask.below, 1.0))
    )
    return least, most


def _contradiction(masks: list[goals.Mask], is_grounded: bool) -> str | None:
    least, most = dict.fromkeys(_POWERS, 0.0), dict.fromkeys(_POWERS, 1.0)
    for mask in masks:
        low, high = _power_limits(mask)
        least[mask.quantity], most[mask.quantity] = (
            max(least[mask.quantity], low),
            min(most[mask.quantity], high),
        )
    if is_grounded and least["transmission"]:
        return "nothing passes the ground plane of the [build]"
    if sum(least.values()) > 1:
        return f"that asks for {sum(least.values()):.0%} of the incident power"
    if crossed := [name for name in _POWERS if least[name] > most[name]]:
        return f"the {crossed[0]} must be above one limit, and below a lower one"
    if sum(most.values()) - is_grounded * most["transmission"] < 1:
        return "some of the incident power has nowhere to go"
    return None
