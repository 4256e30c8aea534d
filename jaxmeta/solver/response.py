"""The S-parameters that a solve returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.numerics.arrays import safe_sqrt, squared_magnitude

if TYPE_CHECKING:
    import skrf

PORT_NAMES = ("front TE", "front TM", "back TE", "back TM")
CHANNELS = ("transmission", "reflection")


class Response(eqx.Module):
    """Ports are front TE, front TM, back TE and back TM, with reference planes on the faces."""

    s: jax.Array
    """`(..., 4, 4)`, indexed `[out, in]` and normalized to power."""
    frequency: jax.Array
    """`(...)`, in hertz."""
    port_impedance: jax.Array
    """`(..., 4)`: the wave impedance of each port, in ohms."""
    _unmodelled: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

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
        # Columns are right and left, rows TE and TM, for a wave along +z and then along -z.
        forward = np.array([[-1j, 1j], [1, 1]]) / np.sqrt(2)
        zero = np.zeros((2, 2))
        incoming = np.block([[forward, zero], [zero, forward.conj()]])
        return incoming.T @ self.s @ incoming

    def axial_ratio(self, te: complex, tm: complex, *, channel: str = "transmission") -> jax.Array:
        """Major over minor axis of the outgoing wave, for incident amplitudes `te` and `tm`."""
        first = 2 if _checks.choice("channel", channel, CHANNELS) == "transmission" else 0
        a, b = (self.s[..., row, 0] * te + self.s[..., row, 1] * tm for row in (first, first + 1))
        right, left = (safe_sqrt(squared_magnitude(b + sign * a)) for sign in (1j, -1j))
        return (right + left) / jnp.abs(right - left)

    def to_network(self) -> "skrf.Network":
        """A four-port scikit-rf network, whose `z0` is the ports' wave impedance."""
        import skrf

        frequency = np.atleast_1d(self.frequency)
        if frequency.ndim != 1 or len(np.unique(frequency)) < len(frequency):
            raise InputError(
                "a network has one stack and one angle, at a list of distinct frequencies. "
                "Solve those alone."
            )
        order = np.argsort(frequency)
        network = skrf.Network(
            frequency=skrf.Frequency.from_f(frequency[order], unit="Hz"),
            s=np.asarray(self.s).reshape(-1, 4, 4)[order],
            z0=np.asarray(self.port_impedance).reshape(-1, 4)[order],
            s_def="power",
        )
        network.port_names = list(PORT_NAMES)
        return network

    def _port(self, polarization: str) -> int:
        port = _checks.polarization_index(polarization)
        warn_if_unmodelled(self._unmodelled, port)
        return port


def warn_if_unmodelled(unmodelled: tuple[str, ...], port: int) -> None:
    if (polarization := _checks.POLARIZATIONS[port]) in unmodelled:
        warn(
            f"The compact model was not fitted for this polarization ({polarization.upper()} at "
            "this phi), and is taken as transparent to it."
        )
