"""A surface's far field, one cell at a time in three dimensions, from its currents J and M."""

import numpy as np

C = 299_792_458.0


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def horn_field(at, q, state, points, k):
    """Rays, and E, from spherical components in the horn's own frame."""
    z = unit(-np.array(at))
    across = unit(np.cross([0, 0, 1], z) + [0, 1e-12, 0])
    tilt = np.arccos(z[2])

    def turned(v):
        return (
            v * np.cos(tilt)
            + np.cross(across, v) * np.sin(tilt)
            + across * (across @ v) * (1 - np.cos(tilt))
        )

    x, y = map(turned, np.eye(3)[:2])
    distance, rays = np.linalg.norm(points - at, axis=1)[:, None], unit(points - at)
    theta, phi = (
        np.arccos(np.minimum(rays @ z, 1))[:, None],
        np.arctan2(rays @ y, rays @ x)[:, None],
    )
    phi_hat = y * np.cos(phi) - x * np.sin(phi)
    theta_hat = np.cross(phi_hat, rays)
    field = state[0] * (theta_hat * np.cos(phi) - phi_hat * np.sin(phi))
    field = field + state[1] * (theta_hat * np.sin(phi) + phi_hat * np.cos(phi))
    return rays, field * (4 * q + 2) ** 0.5 * np.cos(theta) ** q * np.exp(
        -1j * k * distance
    ) / distance


def far_field(centres, area, frequency, horn, s_at, direction):
    """r E in a direction. `s_at(theta, phi)` gives every cell's S."""
    k, points = 2 * np.pi * frequency / C, np.c_[centres, np.zeros(len(centres))]
    rays, field = horn_field(*horn, points, k)
    theta, phi = np.arccos(rays[:, 2]), np.arctan2(rays[:, 1], rays[:, 0])
    te, side = np.c_[-np.sin(phi), np.cos(phi), 0 * phi], np.sign(direction[2])
    incident = np.c_[(field * te).sum(1), (field * np.cross(te, rays)).sum(1)]
    first, leaving = int(1 + side), rays * [1, 1, side]
    waves = np.einsum("cab,cb->ca", s_at(theta, phi)[:, first : first + 2, :2], incident)
    e = waves[:, :1] * te + waves[:, 1:] * side * np.cross(te, leaving)
    normal, phase = [0, 0, side], np.exp(1j * k * points @ direction)
    j, m = phase @ np.cross(normal, np.cross(leaving, e)), -phase @ np.cross(normal, e)
    return 1j * k * area / (4 * np.pi) * np.cross(direction, np.cross(direction, j) + m)
