"""The one error and the one warning that the package raises on purpose."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Our words, and what people who know other programs write for them.
_SYNONYMS = {
    "eps_r": "permittivity relative_permittivity dielectric_constant epsilon epsilon_r eps er e_r dk",
    "tan_delta": "loss_tangent loss tand tan_d tangent df dissipation_factor dielectric_loss",
    "mu_r": "permeability relative_permeability mu mur ur",
    "tan_delta_m": "magnetic_loss magnetic_loss_tangent",
    "at_infinity": "eps_inf mu_inf eps_infinity mu_infinity epsilon_inf infinity eps_r",
    "strength": "delta_eps delta_mu delta delta_epsilon eps_s eps_static",
    "damping": "gamma collision_frequency linewidth",
    "frequency": "tau f0 relaxation_frequency relaxation_time plasma_frequency resonance",
    "waveguide": "guide rectangular rectangular_waveguide",
    "coax": "coaxial airline coaxial_line",
    "conductivity": "sigma conductance",
    "thickness": "height h t d depth copper copper_weight weight",
    "metal_thickness": "copper copper_weight weight foil",
    "sheet_resistance": "resistance resistivity rs impedance surface_resistance",
    "patch": "rectangle rect square box",
    "disk": "circle disc circular_patch dot",
    "ring": "annulus circular_loop circular_ring loop",
    "square_loop": "square_ring frame",
    "split_ring": "srr",
    "strips": "strip grating wires lines",
    "dipole": "slot bar wire rod",
    "regular_polygon": "hexagon triangle octagon",
    "cross": "plus crossed_dipole grid mesh",
    "diameter": "radius size d r",
    "size": "side length outer_size",
    "length": "size side height l",
    "width": "trace line_width trace_width w",
    "points": "step steps count n num samples number npoints vertices corners",
    "start": "from min begin low fmin f_min",
    "stop": "to max end high fmax f_max",
    "values": "list frequencies",
    "period": "pitch spacing periodicity cell cell_size size p",
    "theta": "angle elevation incidence_angle",
    "phi": "azimuth",
    "rotation": "angle rotate",
    "offset": "position shift centre center at",
    "at": "position centre center offset",
    "aperture": "slot hole inverted complementary negative",
    "layer": "dielectric substrate slab spacer core board",
    "sheet": "pattern fss metal metasurface surface",
    "ground": "pec ground_plane gnd",
    "stack": "layers layer stackup stack_up",
    "lattice": "cell unit_cell",
    "incidence": "angle angles excitation wave",
    "bounds": "range limits",
    "file": "path filename",
}


class InputError(ValueError):
    """The input cannot be used. The message gives the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A result was computed, but under conditions that make it less trustworthy."""


_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """This thread's, in place of issuing them. Python's own filters are shared by all threads."""
    said: list[str] = []
    token = _gathered.set(said)
    try:
        yield said
    finally:
        _gathered.reset(token)


def warn(message: str) -> None:
    if (said := _gathered.get()) is not None:
        said.append(message)
        return
    warnings.warn(message, AccuracyWarning, stacklevel=4)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix any input error raised inside with the place that it came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _meant(name: str, choices: list[str]) -> list[str]:
    """Those that mean the same. In "core.permittivity", only the last part is translated."""
    owner, point, word = re.sub(r"[\s-]+", "_", name.strip().lower()).rpartition(".")
    meanings = [ours for ours, theirs in _SYNONYMS.items() if word in theirs.split()]
    return [c for ours in meanings for c in choices if c.lower() == f"{owner}{point}{ours}"]


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    choices = list(known)
    nearest = _meant(name, choices) or difflib.get_close_matches(name, choices, n=1, cutoff=0.7)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}.")
