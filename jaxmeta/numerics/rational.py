"""A multiport's admittance as a sum of stable poles, each with a residue of rank one.

The poles come from the Loewner pencil of its samples (Mayo and Antoulas, 2007), which finds the least
order that serves. scikit-rf's vector fitting gives every entry every pole, and so far more branches.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from jaxmeta.numerics.sequences import spread

_FARTHEST = 12.0  # Of the highest frequency.
_PENCIL_POINTS = 96


class Poles(NamedTuple):
    """Y = Σ outputs inputsᵀ / (s - pole), plus the conjugate of each term whose pole is complex."""

    poles: Complex[np.ndarray, " pole"]
    inputs: Complex[np.ndarray, "pole port"]  # The largest entry of each is 1.
    outputs: Complex[np.ndarray, "pole port"]

    def at(self, omega: Float[np.ndarray, " point"]) -> Complex[np.ndarray, "point port port"]:
        residues, s = self.outputs[:, :, None] * self.inputs[:, None], 1j * omega[:, None]
        mirrored = (self.poles.imag != 0) / (s - self.poles.conj())
        return np.tensordot(1 / (s - self.poles), residues, 1) + np.tensordot(
            mirrored, residues.conj(), 1
        )


def fitted_poles(
    omega: Float[np.ndarray, " point"],
    bounded: Complex[np.ndarray, "point port port"],
    tolerance: float,
) -> Poles:
    """The fewest for which T = Y / (1 + Y) is within the tolerance of `bounded`, or else the nearest."""
    top, ports = omega.max(), bounded.shape[1]
    some = spread(len(omega), _PENCIL_POINTS)
    loewner, shifted, left, right = _pencil(omega[some] / top, bounded[some])
    rows, strengths, _ = np.linalg.svd(np.hstack([loewner, shifted]), full_matrices=False)
    columns = np.linalg.svd(np.vstack([loewner, shifted]), full_matrices=False)[2].T
    best = np.abs(bounded).max(), Poles(np.zeros(0, complex), *np.zeros((2, 0, ports), complex))
    for order in np.unique([(strengths > level).sum() for level in np.geomspace(3, 1e-7, 40)]):
        if best[0] <= tolerance or not order:
            continue
        u, v = rows[:, :order], columns[:, :order]
        # T = C (sE - A)⁻¹ B, and the feedback A + BC turns that into Y.
        e, b = -u.T @ loewner @ v, u.T @ left
        poles, modes = linalg.eig(-u.T @ shifted @ v + b @ right @ v, e, left=True, right=False)
        kept = np.isfinite(poles) & (np.abs(poles) < _FARTHEST) & (poles.imag >= 0)
        poles, inputs = poles[kept], modes[:, kept].conj().T @ b
        poles = 1j * poles.imag - np.maximum(np.abs(poles.real), 1e-8)
        inputs = inputs / inputs[np.arange(len(inputs)), np.abs(inputs).argmax(axis=1), None]
        # One far branch for each port stands for a capacitance and a conductance.
        extended = (
            np.append(poles, np.full(ports, _FARTHEST * (1j - 0.05))),
            np.vstack([inputs, np.eye(ports)]),
        )
        for trial_poles, trial_inputs in [(poles, inputs)] * bool(len(poles)) + [extended]:
            fit = _with_outputs(trial_poles, trial_inputs, omega / top, bounded)
            admittance = fit.at(omega / top)
            error = np.abs(np.linalg.solve(np.eye(ports) + admittance, admittance) - bounded).max()
            if error < 0.8 * best[0] and best[0] > tolerance:
                best = error, Poles(top * fit.poles, fit.inputs, top * fit.outputs)
    return best[1]


def _pencil(omega: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Loewner matrix, the shifted one, and the left and right data, all made real."""
    ports = values.shape[1]
    s = [np.stack([1j * omega[k::2], -1j * omega[k::2]], axis=1).ravel() for k in (0, 1)]
    left, right = (
        np.stack([values[k::2], values[k::2].conj()], axis=1).reshape(-1, ports, ports)
        for k in (0, 1)
    )
    mu, lam = s[0][:, None, None, None], s[1][:, None, None]
    pair = np.kron(np.array([[1, 1], [1j, -1j]]) / np.sqrt(2), np.eye(ports))
    before, after = (np.kron(np.eye(len(points) // 2), pair) for points in s)
    blocks = (left[:, None] - right) / (mu - lam), (mu * left[:, None] - lam * right) / (mu - lam)
    matrices = (
        (before @ b.swapaxes(1, 2).reshape(len(before), -1) @ after.conj().T).real for b in blocks
    )
    return (
        *matrices,
        (before @ np.vstack([*left])).real,
        (np.hstack([*right]) @ after.conj().T).real,
    )


def _with_outputs(
    poles: np.ndarray, inputs: np.ndarray, omega: np.ndarray, bounded: np.ndarray
) -> Poles:
    """By least squares on the error in T, which is (1 - T) (Y (1 - T) - T) to first order."""
    rest, s, is_pair = (
        np.eye(bounded.shape[1]) - bounded,
        1j * omega[:, None, None],
        poles.imag != 0,
    )
    direct = inputs / (s - poles[:, None])
    mirrored = is_pair[:, None] * inputs.conj() / (s - poles.conj()[:, None])
    terms = np.concatenate([direct + mirrored, 1j * (direct - mirrored)[:, is_pair]], axis=1) @ rest
    matrix = np.einsum("nai,ntb->nabti", rest, terms).reshape(rest.size, -1)
    target, sizes = (rest @ bounded).ravel(), np.linalg.norm(matrix, axis=0) + 1e-300
    matrix = np.vstack([matrix.real, matrix.imag]) / sizes
    solution = linalg.lstsq(
        matrix, np.append(target.real, target.imag), 1e-9, lapack_driver="gelsy"
    )[0]
    real, imaginary = np.split((solution / sizes).reshape(-1, rest.shape[1]), [len(poles)])
    outputs = real + 0j
    outputs[is_pair] += 1j * imaginary
    return Poles(poles, inputs + 0j, outputs)
