"""A stack at one angle as a network: a line for each layer and polarization, and branches for the rest.

The branches are fitted to what the lines leave out. That is the sheets, with their evanescent coupling, and
each layer's loss and dispersion.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Complex
from scipy.sparse.csgraph import connected_components

from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.files.spice import REFERENCE, Branch, Line, Subcircuit
from jaxmeta.layers.lines import line_constants, wave_admittances
from jaxmeta.numerics.rational import Poles, fitted_poles
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import Points, face_planes, transverse_index
from jaxmeta.solver.evaluation.evaluate import at_every_point, evaluate
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import responses
from jaxmeta.structure.parameters import item_names, require_single
from jaxmeta.structure.stack import Layer, Stack

_POINTS = 241
_TOLERANCE = 2e-4  # In T, for each part.
_LONGEST_SECTION = 1.5  # Radians. A line's admittance has a pole at π.
_THINNEST = 1e-7  # Radians.
_POOR = 0.01
_NAMES = "te", "tm"

Admittance = Complex[np.ndarray, "point port port"]


def subcircuit_of(
    stack: Stack, frequency: np.ndarray, theta: float, phi: float, name: str
) -> Subcircuit:
    """For the band that these frequencies span. Its notes give its error, from a nodal analysis."""
    require_single(stack)
    if stack.fixture:
        raise InputError("a subcircuit is of a stack in free space. Remove [fixture].")
    low, high = np.min(frequency), np.max(frequency)
    low, high = (low, high) if high > 1.01 * low else (0.995 * low, 1.005 * high)
    frequency = np.linspace(low, high, _POINTS)
    description = describe(stack, frequency, theta, phi)
    layout, points = layout_of(description), description.numbers.flattened()
    media, omega = points.media, 2 * np.pi * frequency
    if not (media.phase_thickness[:, -1] > _THINNEST).any() and media.grounded:
        raise InputError("a bare ground plane is a short circuit. Give the stack a layer.")
    network, titles = (
        _Network(omega, media.grounded, media.phase_thickness[:, -1] > _THINNEST),
        _titles(stack),
    )

    two_ports = _layer_constants(points)
    if layout.planes:
        bounded = at_every_point(responses, layout, description)
        is_aperture = np.repeat(layout.apertures, 2)[:, None]
        bounded = np.where(is_aperture, np.eye(len(is_aperture)) - bounded, bounded)
        nodes = [network.node(plane, port) for plane in layout.planes for port in (0, 1)]
        for layer in (index for index, title in enumerate(titles) if title is None):
            # Thick metal's response has taken away a placeholder layer, which is put back here.
            added = np.zeros_like(bounded)
            for port, face in (
                (0, 2 * layout.planes.index(layer)),
                (1, 2 * layout.planes.index(layer) + 1),
            ):
                added[:, face : face + 3 : 2, face : face + 3 : 2] = _of_line(
                    *two_ports[:, layer, port]
                )
            rest = np.eye(len(nodes)) - bounded
            bounded = (bounded + added @ rest) @ np.linalg.inv(np.eye(len(nodes)) + added @ rest)
        network.parts.append(("The sheets", network.branches([nodes], bounded)))
    for layer, title in enumerate(titles):
        if title is not None and media.phase_thickness[layer, -1] > _THINNEST:
            lines = [
                part
                for port in (0, 1)
                for part in network.layer(layer, port, *two_ports[:, layer, port])
            ]
            network.parts.append((f"Layer {title}", lines))
        elif (film := description.numbers.films.get(layer)) is not None:
            bounded = np.broadcast_to(1 / (1 + film), omega.shape)[:, None, None]
            sides = [[network.node(layer, port)] for port in (0, 1)]
            network.parts.append((f"Film {title}", network.branches(sides, bounded)))

    ports = wave_admittances(media, transverse_index(points)[None] ** 2)[
        :, :, 0, _POINTS // 2
    ].real.ravel()
    ports = ports[: 2 if media.grounded or ports[2:].min() <= 0 else 4]
    if len(ports) == 2 and not media.grounded:
        raise InputError("no wave leaves by the back at this angle, so the back has no port.")
    pins = network.pins(len(ports))
    exact = np.asarray(evaluate(layout, description)).reshape(-1, 4, 4)[
        :, : len(ports), : len(ports)
    ]
    error = np.abs(network.scattering(pins, ports) - exact).max()
    if not error < _POOR:
        warn(
            f"The subcircuit's S is off by up to {error:.2g}. Narrow the band, or end it below any lobe."
        )
    notes = [
        f"{name}: theta {np.degrees(theta):g} deg, phi {np.degrees(phi):g} deg, "
        f"{show(low, 'Hz')} to {show(high, 'Hz')}.",
        *(
            f"Port {n + 1}, {pin} to {REFERENCE}: {ETA_0 / y:.7g} ohm"
            for n, (pin, y) in enumerate(zip(pins, ports, strict=True))
        ),
        f"Its S is within {error:.2g} of the solver's in that band. Outside it, it may not be passive.",
    ]
    if description.neglected > _TOLERANCE:
        notes.append(
            f"Evanescent coupling between sheets of about {description.neglected:.2g} is left out of both."
        )
    return Subcircuit(name, pins, notes, network.parts)


def _titles(stack: Stack) -> list[str | None]:
    """For each layer of the solver's, its name. Thick metal's placeholder has none."""
    named = zip(item_names(stack), stack.items, strict=True)
    titles: list[str | None] = [name for name, item in named if isinstance(item, Layer)]
    for planes in face_planes(stack):
        titles[planes[0] : planes[0]] = [None] * (len(planes) - 1)
    return titles


def _layer_constants(points: Points) -> Complex[np.ndarray, "2 layer polarization point"]:
    """Each line's admittance, and γd."""
    media = points.media
    gamma, factor = line_constants(media, slice(1, -1), transverse_index(points)[None] ** 2)
    factor = factor[:, :, 0]
    gamma = np.broadcast_to(gamma[:, :, 0] if gamma.ndim == 4 else gamma, factor.shape)
    admittance = np.stack([gamma[:, 0] / factor[:, 0], factor[:, 1] / gamma[:, 1]], axis=1)
    return np.stack([admittance, gamma * media.phase_thickness[:, None]])


def _of_line(admittance: np.ndarray | float, exponent: np.ndarray) -> Admittance:
    own, mutual = admittance / np.tanh(exponent), -admittance / np.sinh(exponent)
    return np.array([[own, mutual], [mutual, own]]).transpose(2, 0, 1)


class _Network:
    """Admittances are over 1 / η₀ until they become parts."""

    def __init__(self, omega: np.ndarray, grounded: bool, has_thickness: np.ndarray) -> None:
        self._omega, self._grounded = omega, grounded
        self._places = np.append(
            0, np.cumsum(has_thickness)
        )  # A layer of no thickness joins its planes.
        self._stamps: list[tuple[Sequence[str], Admittance]] = []
        self.parts: list[tuple[str, Sequence[Line | Branch]]] = []

    def node(self, plane: int, port: int) -> str:
        place = self._places[plane]
        if place == self._places[-1] and place:
            return REFERENCE if self._grounded else f"back_{_NAMES[port]}"
        return f"{f'plane{place}' if place else 'front'}_{_NAMES[port]}"

    def pins(self, count: int) -> list[str]:
        """A sheet alone has one plane, so a line of no length leads to the back."""
        pins = [f"{side}_{name}" for side in ("front", "back") for name in _NAMES][:count]
        if not self._places[-1]:
            delay = _THINNEST / self._omega[-1]
            self.parts.append(
                (
                    "To the back",
                    [self._line(ends, 1.0, delay) for ends in zip(pins[:2], pins[2:], strict=True)],
                )
            )
        return pins

    def layer(
        self, layer: int, port: int, admittance: np.ndarray, exponent: np.ndarray
    ) -> Iterator[Line | Branch]:
        middle = len(self._omega) // 2
        ideal, delay = admittance[middle].real, exponent[middle].imag / self._omega[middle]
        is_ideal = np.allclose(exponent, 1j * delay * self._omega, 0, _TOLERANCE) and np.allclose(
            admittance, ideal
        )
        count = 1 if is_ideal else int(np.abs(exponent).max() / _LONGEST_SECTION) + 1
        inner = (f"layer{layer}_{section}_{_NAMES[port]}" for section in range(1, count))
        sections = list(pairwise([self.node(layer, port), *inner, self.node(layer + 1, port)]))
        rest = _of_line(admittance, exponent / count)
        if exponent[middle].imag > exponent[middle].real:
            yield from (self._line(ends, ideal, delay / count) for ends in sections)
            rest = rest - _of_line(ideal, 1j * self._omega * delay / count)
        if not is_ideal:
            yield from self.branches(sections, np.linalg.solve(np.eye(2) + rest, rest), count)

    def branches(
        self, copies: Sequence[Sequence[str]], bounded: Admittance, share: int = 1
    ) -> list[Branch]:
        """For T = Y / (1 + Y) among each list of nodes. Ports that do not couple are fitted apart."""
        groups, labels = connected_components(
            np.abs(bounded).max(axis=0) > _TOLERANCE / 4 / share, directed=False
        )
        branches = []
        for ports in (np.flatnonzero(labels == group).tolist() for group in range(groups)):
            fit: Poles = fitted_poles(
                self._omega, bounded[:, ports][:, :, ports], _TOLERANCE / share
            )
            for nodes in ([copy[port] for port in ports] for copy in copies):
                self._stamps.append((nodes, fit.at(self._omega)))
                branches += [
                    Branch(nodes, p, b, c / ETA_0) for p, b, c in zip(*fit, strict=True) if c.any()
                ]
        return branches

    def scattering(self, pins: list[str], ports: np.ndarray) -> Admittance:
        """S among the pins, for these port admittances."""
        names = list(
            dict.fromkeys(
                [
                    *pins,
                    *(node for nodes, _ in self._stamps for node in nodes if node != REFERENCE),
                    REFERENCE,
                ]
            )
        )
        matrix = np.zeros((len(self._omega), len(names), len(names)), complex)
        for nodes, admittance in [*self._stamps, (pins, np.diag(ports))]:
            places = np.array([names.index(node) for node in nodes])
            matrix[:, places[:, None], places] += admittance
        impedance = np.linalg.inv(matrix[:, :-1, :-1])[:, : len(pins), : len(pins)]
        return 2 * np.sqrt(np.outer(ports, ports)) * impedance - np.eye(len(pins))

    def _line(self, ends: tuple[str, str], admittance: float, delay: float) -> Line:
        self._stamps.append((ends, _of_line(admittance, 1j * self._omega * delay)))
        return Line(ends, ETA_0 / admittance, delay)
