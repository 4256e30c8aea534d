"""One current profile, known by its samples on a grid."""

from typing import Any

import numpy as np

from jaxmeta.structure.pattern import Pattern


class SampledBasis:
    size = 1
    elements = ()

    def __init__(self, pattern: Pattern) -> None:
        assert pattern.samples is not None
        self.x, self.y = np.array(pattern.samples.x), np.array(pattern.samples.y)
        values = np.frombuffer(pattern.samples.values).reshape(len(self.x), len(self.y), 2)
        self.lattice = pattern.lattice
        self.values = values / np.sqrt(pattern.lattice.area)

    def spectrum(self, orders: np.ndarray, coefficients: Any) -> np.ndarray:
        wavevectors = orders @ self.lattice.reciprocal
        (kx, column), (ky, row) = (np.unique(k, return_inverse=True) for k in wavevectors.T)
        along_x, along_y = np.exp(1j * np.outer(kx, self.x)), np.exp(1j * np.outer(self.y, ky))
        return (along_x @ self.values.transpose(2, 0, 1) @ along_y)[
            :, column, row, None
        ] * coefficients.sum()

    def mirror(self, axis: int) -> Any:
        raise NotImplementedError("samples are never taken as symmetric")

    def picture(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.empty((0, 3, 2)), np.empty((0, 1)), np.empty((0, 1))
