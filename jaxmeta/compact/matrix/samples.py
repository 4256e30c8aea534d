"""S-parameters with their layers taken out, as a matrix circuit is fitted to them.

The quantity is K = C (Z + Cᴴ load C)⁻¹ Cᴴ: the sheet's current for a unit of the bare stack's field. S is
linear in it, and it has no pole on the axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmeta.compact.extraction import embedding
from jaxmeta.compact.matrix.terms import MONOMIALS, Terms
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.solver.description.numbers import Points

_ALIKE = 0.004  # In S.


class Observation(NamedTuple):
    """One or more stacks of one make, in TE and TM. Unknown entries have no weight."""

    points: Points
    plane: int
    load: Complex[np.ndarray, "point polarization"]
    response: Complex[np.ndarray, "point polarization polarization"]  # K.
    weight: Float[
        np.ndarray, "point polarization polarization"
    ]  # The rms change in S for a unit of K.
    misfit: Float[np.ndarray, " point"]  # The part of S that no thin sheet explains.

    @staticmethod
    def of(points: Points, plane: int, s: Complex[np.ndarray, "point 4 4"]) -> "Observation":
        bare, reach, load = embedding(points, plane)
        reach = reach.transpose(2, 0, 1)
        coupling = 2 * reach[:, :, :, None, None] * reach[:, None, None]
        change = np.einsum("abpn,pq->napbq", bare, np.eye(2)) - s.reshape(-1, 2, 2, 2, 2)
        known = np.isfinite(change) & (np.abs(coupling) > 0)
        change, coupling = np.where(known, change, 0), coupling * known
        strength = (np.abs(coupling) ** 2).sum(axis=(1, 3))
        response = (coupling.conj() * change).sum(axis=(1, 3)) / (strength + 1e-300)
        misfit = np.abs(change - coupling * response[:, None, :, None]).max(axis=(1, 2, 3, 4))
        weight = np.sqrt(strength / np.maximum(known.sum(axis=(1, 3)), 1))
        return Observation(points, plane, load.T, response, weight, misfit)


class Samples(NamedTuple):
    """Points from any stacks. A *port* is TE and TM, or the one of them that is modelled."""

    weights: Complex[np.ndarray, "point term"]
    following: Complex[np.ndarray, "point sign polarization harmonic"]
    monomials: Complex[np.ndarray, "point monomial"]
    directions: Float[np.ndarray, "point port axis"]
    load: Complex[np.ndarray, "point port"]
    response: Complex[np.ndarray, "point port port"]
    weight: Float[np.ndarray, "point port port"]
    size: Float[np.ndarray, " point"]  # The frequency, over that of the first cutoff in this stack.
    owner: Int[np.ndarray, " point"]  # Its stack.

    @staticmethod
    def of(
        terms: Terms, polarization: str, seen: Observation, owner: np.ndarray | int
    ) -> "Samples":
        points, plane, load, response, weight, _ = seen
        if terms.aperture:
            # The dual is the aperture's field for a unit of the shorted stack's current.
            both = load[:, :, None] * load[:, None]
            response = load[:, :, None] * np.eye(2) - both * response
            weight, load = weight / np.abs(both), 1 / load
        directions = te_tm_directions(points.phi).transpose(2, 0, 1)
        if polarization != "coupled":
            port = slice(1, 2) if polarization == "tm" else slice(0, 1)
            load, response, weight = load[:, port], response[:, port, port], weight[:, port, port]
            directions = np.ones_like(weight)
        elif not terms.harmonics:
            # At normal incidence K is symmetric, so its two crossed entries count as one.
            shares = weight**2
            total = shares + shares.mT
            response = (shares * response + (shares * response).mT) / (total + 1e-300)
            weight = np.triu(np.sqrt(total / (1 + np.eye(2))))
        weights, following = terms.weights(points, plane)
        size = points.wavenumber / terms.lattice.first_cutoff * terms.band_index(points, plane)
        return Samples(
            weights.T,
            np.moveaxis(following, -1, 0),
            terms.monomials(points)[: MONOMIALS if terms.harmonics else 1].T,
            directions,
            load,
            response,
            weight,
            size,
            np.broadcast_to(owner, size.shape),
        )

    @staticmethod
    def joined(parts: list["Samples"]) -> "Samples":
        return Samples._make(map(np.concatenate, zip(*parts, strict=True)))

    def at(self, points: np.ndarray) -> "Samples":
        return Samples._make(values[points] for values in self)

    def errors(self, response: np.ndarray) -> Float[np.ndarray, " point"]:
        """The greatest error in S at each point, if K were this."""
        return np.abs(self.weight * (response - self.response)).max(axis=(1, 2))

    def smoothing(self, width: float) -> Float[np.ndarray, "window point"]:
        """Means over windows of each stack's band. They broaden a resonance, and keep its strength."""
        windows = []
        for owner in np.unique(self.owner):
            size = self.size[members := np.flatnonzero(self.owner == owner)]
            centres = np.arange(size.min(), size.max() + width / 2, width)
            shares = np.zeros((len(centres), len(self.size)))
            spacing = np.abs(np.gradient(size)) + 1e-12 if len(size) > 1 else 1.0
            shares[:, members] = spacing / (1 + ((size - centres[:, None]) / width) ** 2) ** 2
            windows.append(shares / shares.sum(axis=1, keepdims=True))
        return np.concatenate(windows)


def polarization_of(seen: list[Observation], noise: float, stated: str = "te") -> str:
    """The least that a circuit must model: one axis, both alike, or the two coupled."""
    response, weight = (np.concatenate([one[field] for one in seen]) for field in (3, 4))
    is_oblique = any(one.points.theta.any() for one in seen)
    known = np.diagonal(weight.any(axis=0))
    if not known.all():
        if any(one.points.phi.any() for one in seen):
            return "coupled"
        return "both" if stated == "both" and not is_oblique else "te" if known[0] else "tm"
    together = np.minimum(weight[:, 0, 0], weight[:, 1, 1])
    unlike = together * np.abs(response[:, 0, 0] - response[:, 1, 1])
    unlike = np.maximum(unlike, np.abs(weight * response)[:, [0, 1], [1, 0]].max(axis=1))
    is_alike = together.all() and np.quantile(unlike, 0.95) < _ALIKE + 3 * noise
    return "both" if is_alike and not is_oblique else "coupled"
