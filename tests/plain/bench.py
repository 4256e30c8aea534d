"""Slabs by their chain matrix, and a bench of two mismatched horns around them."""

import numpy as np

C = 299_792_458.0


def slab(frequency, thickness, eps, mu=1.0, cutoff=0.0):
    """In a line whose empty mode is TE with this cutoff frequency."""
    k0, kc = 2 * np.pi * frequency / C, 2 * np.pi * cutoff / C
    inside = np.sqrt(k0**2 * eps * mu - kc**2 + 0j)
    z = mu * np.sqrt(k0**2 - kc**2) / inside
    cos, sin = np.cos(inside * thickness), np.sin(inside * thickness)
    total = 2 * cos + 1j * sin * (z + 1 / z)
    return two_port(1j * sin * (z - 1 / z) / total, 2 / total)


def two_port(s11, s21, s22=None):
    parts = np.broadcast_arrays(s11, s21, s21, s11 if s22 is None else s22)
    return np.stack(parts, axis=-1).reshape(*parts[0].shape, 2, 2) + 0j


def cascade(first, *others):
    for second in others:
        loop = 1 - first[:, 1, 1] * second[:, 0, 0]
        first = two_port(
            first[:, 0, 0] + first[:, 1, 0] ** 2 * second[:, 0, 0] / loop,
            first[:, 1, 0] * second[:, 1, 0] / loop,
            second[:, 1, 1] + second[:, 1, 0] ** 2 * first[:, 1, 1] / loop,
        )
    return first


def raw_bench(random, frequency, s, height):
    """The sample, the thru and the plate, with echoes, drift, noise and a misplaced sample."""

    def air(length):
        return two_port(0, np.exp(-2j * np.pi * frequency * length / C))

    def horn():
        outer, inner = random.uniform(0.03, 0.2, 2) * np.exp(2j * np.pi * random.random(2))
        gain = random.uniform(0.5, 0.8) * (frequency / frequency[0]) ** random.uniform(-0.2, 0.2)
        return cascade(two_port(outer, gain, inner), air(random.uniform(0.25, 0.4)))

    front, back = horn(), horn()[:, ::-1, ::-1]

    def read(middle):
        drift = 1 + random.normal(0, 0.002, 2)
        cables = [two_port(0, gain) * air(random.normal(0, 5e-6)) for gain in drift]
        whole = cascade(cables[0], front, middle, back, cables[1])
        return whole + random.normal(0, 3e-4, (*whole.shape, 2)) @ [1, 1j]

    shift = random.normal(0, 1e-4)
    plate = two_port(-np.ones_like(frequency), 0)
    return read(cascade(air(shift), s, air(-shift))), read(air(height)), read(plate)
