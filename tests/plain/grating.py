"""Mode matching for perfect strips of any height in free space, lit across the strips.

The slit's field is a sum of parallel-plate modes. Even and odd drives give S11 and S21.
"""

import numpy as np


def reflection_and_transmission(period, slit, height, wavelength, theta, polarization, modes=80):
    k, is_te = 2 * np.pi / wavelength, polarization == "te"
    orders = np.arange(-6000, 6001)
    kx = k * np.sin(theta) + 2 * np.pi * orders / period
    across = np.arange(is_te, modes) * np.pi / slit

    def admittance(transverse):
        gamma = np.sqrt(transverse**2 - k**2 + 0j)
        return gamma, (gamma / (1j * k) if is_te else 1j * k / gamma)

    def integral(rate):
        return slit * np.exp(0.5j * rate * slit) * np.sinc(rate * slit / (2 * np.pi))

    up, down = integral(kx[:, None] + across), integral(kx[:, None] - across)
    overlap = (up - down) / 2j if is_te else (up + down) / 2
    overlap = overlap * np.sqrt(np.where(across > 0, 2, 1) / (slit * period))
    outside, (gamma, inside) = admittance(kx)[1], admittance(across)
    radiated, main = overlap.conj().T @ (outside[:, None] * overlap), overlap[orders == 0][0]
    even, odd = (
        main @ np.linalg.solve(radiated + np.diag(inside * end), 2 * outside[6000] * main.conj())
        - 1
        for end in (np.tanh(gamma * height / 2), 1 / np.tanh(gamma * height / 2))
    )
    return (even + odd) / 2, (even - odd) / 2
