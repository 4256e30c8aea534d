"""The last step of a solve, and the S-parameters that it returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError, warn
from jaxmeta.files.exports import power_wave_phases
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.layers.lines import wave_admittances
from jaxmeta.numerics.arrays import (
    Array,
    known_value,
    library,
    reciprocal,
    scaled,
    with_fields,
)
from jaxmeta.solver.description.describe import Description
from jaxmeta.solver.description.numbers import transverse_index
from jaxmeta.solver.evaluation import derived

if TYPE_CHECKING:
    import skrf

PORT_NAMES = ("front TE", "front TM", "back TE", "back TM")
CHANNELS = ("transmission", "reflection")


class Response(eqx.Module):
    """The S-parameters of a stack, with reference planes on its faces.

    The ports are front TE, front TM, back TE and back TM.

    Attributes:
        unmodelled: The polarizations that a compact model was not fitted for.
    """

    s: jax.Array
    """`(..., 4, 4)`, indexed `[out, in]` and normalized to power."""
    frequency: jax.Array
    """`(...)`, in hertz."""
    port_impedance: jax.Array
    """`(..., 4)`: the wave impedance of each port, in ohms."""
    unmodelled: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    def reflection(self, polarization: str) -> jax.Array:
        """Co-polarized, lit from the front."""
        port = self._port(polarization)
        return self.s[..., port, port]

    def transmission(self, polarization: str) -> jax.Array:
        """Co-polarized, lit from the front."""
        port = self._port(polarization)
        return self.s[..., port + 2, port]

    def circular(self) -> jax.Array:
        """S between the ports front RHCP, front LHCP, back RHCP and back LHCP (IEEE sense)."""
        for polarization in _checks.POLARIZATIONS:
            self._port(polarization)
        return derived.circular(self.s)

    def axial_ratio(self, te: complex, tm: complex, *, channel: str = "transmission") -> jax.Array:
        """Major over minor axis of the outgoing wave, for incident amplitudes `te` and `tm`."""
        first = 2 if _checks.choice("channel", channel, CHANNELS) == "transmission" else 0
        wave = derived.outgoing(self.s, (te, tm))
        return derived.axial_ratio(wave[..., first], wave[..., first + 1])

    def to_network(self) -> "skrf.Network":
        """A four-port scikit-rf network, in power waves, whose `z0` is the ports' wave impedance."""
        import skrf

        frequency = np.atleast_1d(self.frequency)
        if frequency.ndim != 1 or len(np.unique(frequency)) < len(frequency):
            raise InputError(
                "a network has one stack and one angle, at a list of distinct frequencies. "
                "Solve those alone."
            )
        order = np.argsort(frequency)
        impedance = np.asarray(self.port_impedance).reshape(-1, 4)[order]
        network = skrf.Network(
            frequency=skrf.Frequency.from_f(frequency[order], unit="Hz"),
            s=np.asarray(self.s).reshape(-1, 4, 4)[order] * power_wave_phases(impedance),
            z0=impedance,
            s_def="power",
        )
        network.port_names = list(PORT_NAMES)
        return network

    def _port(self, polarization: str) -> int:
        port = _checks.polarization_index(polarization)
        warn_if_unmodelled(self.unmodelled, port)
        return port


def respond(entries: Array, description: Description) -> Response:
    shape, numbers = description.shape, description.numbers
    outer = with_fields(
        numbers,
        permittivity=numbers.permittivity[:: len(numbers.thickness) + 1],
        permeability=numbers.permeability[:: len(numbers.thickness) + 1],
        anisotropy=None,
        thickness=[],
        phi=0.0,
        surfaces=(),
        films={},
    )
    points = outer.flattened()
    admittance = wave_admittances(points.media, transverse_index(points)[None] ** 2)
    ohms = fixture.impedance if (fixture := description.stack.fixture) else ETA_0
    impedance = scaled(reciprocal(admittance.reshape(4, -1)), ohms).T.reshape(*outer.shape, 4)
    arrays = (
        entries.reshape(*shape, 4, 4),
        library(description.frequency).broadcast_to(description.frequency, shape),
        library(impedance).broadcast_to(impedance.astype(entries.dtype), (*shape, 4)),
    )
    s, frequency, impedance = (v if isinstance(v, jax.Array) else jax.device_put(v) for v in arrays)
    return Response(s, frequency, impedance, unmodelled(description))


def unmodelled(description: Description) -> tuple[str, ...]:
    """The polarizations whose field is not along the axis that every compact model was fitted on."""
    fitted = [getattr(sheet, "axes", (0, 1)) for sheet in description.stack.sheets]
    axes = {only[0] for only in fitted if len(only) == 1}
    angle = known_value(description.numbers.phi) if axes else None
    if angle is None:
        return ()
    fields = zip(_checks.POLARIZATIONS, np.abs(te_tm_directions(angle)), strict=True)
    return tuple(
        name for name, field in fields if any(np.any(field[1 - axis] > 1e-3) for axis in axes)
    )


def warn_if_unmodelled(unmodelled: tuple[str, ...], port: int) -> None:
    if (polarization := _checks.POLARIZATIONS[port]) in unmodelled:
        warn(
            f"The compact model was not fitted for this polarization ({polarization.upper()} at "
            "this phi), and is taken as transparent to it."
        )
