"""Points that fill a cube evenly. SciPy's take longer to import than a whole fit takes."""

import numpy as np


def evenly_spread(count: int, dimensions: int) -> np.ndarray:
    """Roberts's Kronecker sequence in the unit cube, as (count, dimensions)."""
    root = 2.0  # Of x^(d + 1) = x + 1, which for one dimension is the golden ratio.
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimensions + 1))) % 1


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` of `count` indices, evenly apart, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
