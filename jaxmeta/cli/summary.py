"""A stack, and the features of its response, as tables."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta.cli import terminal
from jaxmeta.files.quantities import show, shown_unit

_POINTS_SEARCHED = (201, 2001)
_MOST_ANGLES_SEARCHED = 4
_NULL_POWER = 0.1
if TYPE_CHECKING:
    from jaxmeta.solver.results.bandwidth import Edges
    from jaxmeta.solver.results.estimate import Assessment

_METAL = (
    "thickness",
    "sheet_resistance",
    "sheet_reactance",
    "conductivity",
    "roughness",
    "etch",
    "lattice_rotation",
)


class Features(NamedTuple):
    """Each entry starts with its θ and its polarization."""

    resonances: list[tuple[float, str, "jm.Resonance"]]
    # Over a ground plane: a phase in degrees, and where.
    crossings: list[tuple[float, str, int, float]]
    edges: list["Edges"]  # For each resonance.


def features(
    stack: "jm.Stack",
    frequency: np.ndarray,
    angles: np.ndarray,
    phi: float,
    offsets: np.ndarray,
    unmodelled: tuple[str, ...],
) -> Features:
    from jaxmeta.solver.evaluation import derived
    from jaxmeta.structure.stack import is_grounded

    found = Features([], [], [])
    # A coarse list could step over a notch, and a long one is slow to search.
    band = np.linspace(frequency.min(), frequency.max(), np.clip(len(frequency), *_POINTS_SEARCHED))
    some = np.unique(np.linspace(0, len(angles) - 1, _MOST_ANGLES_SEARCHED).astype(int))
    for theta in angles[some].tolist() if np.ptp(frequency) else []:
        if is_grounded(stack):
            s = derived.at_planes(
                np.asarray(jm.solve(stack, band, theta=theta, phi=phi).s),
                stack,
                band,
                theta,
                offsets,
            )
        for port, name in enumerate(_checks.POLARIZATIONS):
            if name not in unmodelled:
                for resonance, edges in _resonances(stack, band, theta, phi, name):
                    found.resonances.append((theta, name, resonance))
                    found.edges.append(edges)
                crossed = (
                    derived.phase_crossings(band, s[:, port, port]) if is_grounded(stack) else []
                )
                found.crossings.extend((theta, name, *one) for one in crossed)
    return found


def _resonances(
    stack: "jm.Stack", band: np.ndarray, theta: float, phi: float, polarization: str
) -> list[tuple["jm.Resonance", "Edges"]]:
    """Those of the usual channel, and the nulls in reflection that transmission does not explain."""
    from jaxmeta.solver.results.bandwidth import band_edges
    from jaxmeta.solver.results.resonance import Sought

    incidence: dict[str, Any] = {"theta": theta, "phi": phi, "polarization": polarization}
    usual = Sought.of(stack, polarization, None, None)
    curve = usual.curve(stack, band, theta, phi)
    found = jm.resonances(stack, band, **incidence)
    listed = list(zip(found, band_edges(curve, band, found), strict=True))
    if usual.transmitted:
        reflection = Sought("notch", "reflection", usual.port).curve(stack, band, theta, phi)
        reflected, transmitted = (np.abs(own(band)) ** 2 for own in (reflection, curve))
        if ((reflected < _NULL_POWER * 4) & (transmitted < 0.5)).any():
            found = jm.resonances(stack, band, channel="reflection", **incidence)
            listed += [
                (one, edges)
                for one, edges in zip(found, band_edges(reflection, band, found), strict=True)
                if one.kind == "notch"
                and one.level**2 < _NULL_POWER
                and np.interp(one.frequency, band, transmitted) < 0.5
            ]
    return sorted(listed, key=lambda pair: pair[0].frequency)


def as_document(
    found: Features,
    doubt: "Assessment",
    curves: dict[str, dict[str, np.ndarray]],
    response: "jm.Response",
) -> dict[str, Any]:
    keys = "kind", "channel", "frequency", "q", "level"
    return {
        "resonances": [
            {"polarization": name, "theta": theta}
            | {key: getattr(one, key) for key in keys}
            | {"frequency_uncertainty": shift * one.frequency}
            | {"edges": edges[:2], "width": edges.width, "baseline": edges.baseline}
            for (theta, name, one), edges, shift in zip(
                found.resonances, found.edges, doubt.resonance_shifts, strict=True
            )
        ],
        "error_estimate": doubt.error,
        "shift_estimate": doubt.shift,
        "unexplained_error": doubt.unexplained,
        "phase_crossings": [
            dict(zip(("theta", "polarization", "phase", "frequency"), one, strict=True))
            for one in found.crossings
        ],
    } | ({"frequency": response.frequency, "curves": curves} if curves else {})


def print_error(doubt: "Assessment") -> None:
    print(
        f"Shifts in frequency of up to {100 * doubt.shift:.2g}% explain all but "
        f"{min(doubt.unexplained, doubt.error):.2g} of the error."
    )
    print(f"Estimated largest error in S: {doubt.error:.2g}")


def print_features(found: Features, doubt: "Assessment", with_angles: bool) -> None:
    def table(title: str, headings: tuple[str, ...], rows: list[tuple]) -> None:
        first = int(not with_angles)
        lines = [
            (show(theta, "rad", 4), name.upper(), *rest)[first:] for theta, name, *rest in rows
        ]
        terminal.table(title, ("Theta", "Polarization", *headings)[first:], lines)

    if found.resonances:
        rows = [
            (
                theta,
                name,
                f"{r.channel} {r.kind}",
                _frequency(r.frequency),
                f"{r.q:.4g}",
                _level(r.level),
                f"{100 * shift:.2g}%",
            )
            for (theta, name, r), shift in zip(
                found.resonances, doubt.resonance_shifts, strict=True
            )
        ]
        table("Resonances", ("Kind", "Frequency", "Loaded Q", "Level", "Frequency good to"), rows)
        widths = [
            (theta, name, _frequency(r.frequency), *_edges(r, edges))
            for (theta, name, r), edges in zip(found.resonances, found.edges, strict=True)
        ]
        table("Widths", ("Around", "From", "To", "Width", "Taken at"), widths)
    elif not found.crossings:
        print("No resonance inside the band.")
    if found.crossings:
        phases = [
            (theta, name, f"{phase:+d} deg".replace("+0", "0"), _frequency(at))
            for theta, name, phase, at in found.crossings
        ]
        table("Reflection phase", ("Crosses", "Frequency"), phases)


def print_readings(curves: dict[str, dict[str, np.ndarray]], response: "jm.Response") -> None:
    frequency = np.ravel(response.frequency)
    for title, own in curves.items():
        rows = [
            (
                name,
                *(
                    f"{values.flat[i]:.4g} at {show(frequency[i], 'Hz')}"
                    for i in (values.argmin(), values.argmax())
                ),
            )
            for name, values in own.items()
        ]
        terminal.table(title, ("", "Least", "Greatest"), rows)


def print_stack(stack: "jm.Stack", frequency: float) -> None:
    from jaxmeta.structure.parameters import item_names

    rows = [
        (name, ", ".join(_described(item, frequency)))
        for name, item in zip(item_names(stack), stack.items, strict=True)
    ]
    terminal.table("Stack, front to back", (), rows or [("free space", "")])


def _described(item: Any, frequency: float) -> list[str]:
    from jaxmeta.structure.outlines import kind_name
    from jaxmeta.structure.sheet import surface_impedance

    if isinstance(item, jm.Ground):
        return ["ground plane"]
    if isinstance(item, jm.Film):
        return ["film", _per_square(item.impedance(frequency), frequency)]
    if isinstance(item, jm.Layer | jm.HalfSpace):
        parts = [show(item.thickness, "m") if isinstance(item, jm.Layer) else "half-space"]
        if item.material is not None:
            value = item.material.permittivity(frequency)
            tangent = -value.imag / (value.real or 1)
            parts.append(
                f"eps_r {value.real:.4g}, tan_delta {tangent:.3g} at {show(frequency, 'Hz')}"
            )
        numbers = {
            name: getattr(item, name, None)
            for name in ("eps_r", "tan_delta", "eps_z", "tan_delta_z", "conductivity")
        }
        mu = complex(item.permeability(frequency))
        magnetic = {"mu_r": mu.real * (mu != 1), "tan_delta_m": -mu.imag / (mu.real or 1)}
        return parts + _present(numbers | magnetic)
    periods = dict.fromkeys(show(size, "m") for size in (item.lattice.first, item.lattice.second))
    period = f"period {' by '.join(periods)}"
    if not isinstance(item, jm.Sheet):
        return ["compact model", period]
    shape = item.shape
    return [
        kind_name(shape) + " aperture" * item.aperture,
        *_present(
            dict(shape.dimensions[:6])
            | {"rotation": shape.rotation, "scale": shape.scale * (shape.scale != 1)}
        ),
        period,
        *_present({name: getattr(item, name) for name in _METAL}),
        *([_per_square(surface_impedance(item, frequency), frequency)] if item.material else []),
        *(
            f"{len(parts)} {name}" + "s" * (len(parts) > 1)
            for name, parts in (("load", item.loads), ("via", item.vias))
            if parts
        ),
    ]


def _per_square(impedance: complex, frequency: float) -> str:
    reactance = f" {impedance.imag:+.4g}j" * bool(impedance.imag)
    return f"{impedance.real:.4g}{reactance} ohm a square at {show(frequency, 'Hz')}"


def _present(numbers: dict[str, Any]) -> list[str]:
    from jaxmeta.structure.parameters import si_unit

    return [f"{name} {show(value, si_unit(name), 6)}" for name, value in numbers.items() if value]


def _frequency(hertz: float) -> str:
    unit, factor = shown_unit(hertz, "Hz")
    return f"{hertz / factor:#.5g} {unit}"


def _edges(resonance: "jm.Resonance", edges: "Edges") -> tuple[str, ...]:
    ends = [_frequency(end) if np.isfinite(end) else "outside" for end in edges[:2]]
    width = f"{100 * edges.width / resonance.frequency:.3g}%" if np.isfinite(edges.width) else ""
    if resonance.kind == "peak":
        return *ends, width, "-3 dB from the peak"
    return *ends, width, f"half its depth from {_level(edges.baseline)}"


def _level(amplitude: float) -> str:
    return (
        f"{round(20 * np.log10(amplitude), 2) + 0:.2f} dB" if amplitude > 1e-5 else "below -100 dB"
    )


def print_margins(title: str, margins: Sequence[Any]) -> None:
    if margins:
        rows = [
            (m.goal, m.achieved, f"{m.margin:+.3g} {m.unit}" if m.margin else "", m.verdict)
            for m in margins
        ]
        terminal.table(title, ("Goal", "Achieved", "Margin", ""), rows)


def margin_entries(margins: Sequence[Any]) -> list[dict[str, Any]]:
    return [asdict(margin) | {"met": margin.met, "verdict": margin.verdict} for margin in margins]
