"""Pixels that a symmetry ties together, and the rules of an etchable pattern.

Patterns are boolean arrays of (..., sheet, x, y), true for metal. They wrap around the cell's edge.
A pixel is never smaller than the least feature, so only corner contacts and specks can break a rule.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

_IMAGES = {
    "none": [],
    "rotation": [lambda a: a[::-1, ::-1]],
    "mirror": [lambda a: a[::-1], lambda a: a[:, ::-1], lambda a: a[::-1, ::-1]],
}
_SPECK = 4  # An island or a hole has at least the area of so many least features.


class PixelGrid:
    """Each bit stands for a pixel and all its images."""

    def __init__(self, size: int, symmetries: Sequence[str], least_area: float = 1.0) -> None:
        """`least_area` is that of the least feature's square, in pixels."""
        self.size, self.symmetries, self._speck = size, tuple(symmetries), _SPECK * least_area
        labels = [_orbits(size, name) + size**2 * i for i, name in enumerate(symmetries)]
        _, self._first, bit_of = np.unique(labels, return_index=True, return_inverse=True)
        self.bit_of, self.count = bit_of.reshape(-1, size, size), len(self._first)
        # Blocks of 2 × 2 pixels that are images of each other are looked at once.
        blocks = np.stack([np.roll(self.bit_of, s, (1, 2)).ravel() for s in _AROUND], axis=1)
        diagonals = np.sort(np.sort(blocks.reshape(-1, 2, 2), axis=2) @ [self.count, 1], axis=1)
        _, chosen, self._copies = np.unique(diagonals, True, False, True, axis=0)
        self._blocks = blocks[chosen]
        pairs = np.unique([(b, i) for i, own in enumerate(self._blocks) for b in own], axis=0)
        self._flipped_bit, self._met_block = pairs.T

    def pattern(self, bits: np.ndarray) -> np.ndarray:
        return bits[self.bit_of]

    def bits(self, pattern: np.ndarray) -> np.ndarray:
        """Of a pattern on this grid, or on one that it divides."""
        ratio = self.size // pattern.shape[-1]
        return pattern.repeat(ratio, 1).repeat(ratio, 2).ravel()[self._first]

    def random_bits(self, random: np.random.Generator) -> np.ndarray:
        """Blobs, or bands that follow a random measure of distance from the centre."""
        noise = random.normal(size=self.count)[self.bit_of]
        blur = self.size * random.uniform(0.04, 0.1)
        field = ndimage.gaussian_filter(noise, (0, blur, blur), mode="wrap")
        x, y = np.indices((self.size, self.size)) - (self.size - 1) / 2
        for own in field if random.random() < 0.7 else ():
            turn, narrowness = random.integers(4) * np.pi / 4, random.choice([1, 1, 2, 4])
            along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
            distance = np.maximum(np.abs(along), narrowness * np.abs(across))
            levels = ndimage.gaussian_filter1d(random.normal(size=4 * self.size), 0.7)
            own[...] = levels[distance.astype(int)]
        threshold = np.quantile(field, random.uniform(0.15, 0.85), axis=(1, 2), keepdims=True)
        return self.bits(field > threshold)

    def with_a_bar(self, bits: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """With a random thin rectangle, and its images, made all metal or all bare."""
        sides = random.permutation([random.integers(1, 3), random.integers(2, self.size // 2 + 2)])
        x, y = ((random.integers(self.size) + np.arange(side)) % self.size for side in sides)
        own, changed = self.bit_of[random.integers(len(self.bit_of)), x[:, None], y], bits.copy()
        changed[own] = bits[own].mean() < 0.5
        return changed

    def corners(self, bits: np.ndarray) -> np.ndarray:
        """How many corners and corner contacts there are."""
        return self._copies @ _kinds(bits[self._blocks])

    def corners_after_flips(self, bits: np.ndarray) -> np.ndarray:
        """The same after flipping each bit alone, as (bit, 2)."""
        blocks = self._blocks[self._met_block]
        change = _kinds(bits[blocks] ^ (blocks == self._flipped_bit[:, None])) - _kinds(
            bits[blocks]
        )
        change = change * self._copies[self._met_block, None]
        return self.corners(bits) + np.stack(
            [np.bincount(self._flipped_bit, own, self.count) for own in change.T], axis=1
        )

    def specks(self, bits: np.ndarray) -> np.ndarray:
        """Which bits lie in islands or holes too small to etch."""
        pattern, index = self.pattern(bits), np.arange(self.bit_of.size).reshape(self.bit_of.shape)
        same = [(pattern == np.roll(pattern, 1, axis), np.roll(index, 1, axis)) for axis in (1, 2)]
        ends = np.hstack([(index[joined], beside[joined]) for joined, beside in same])
        graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (index.size,) * 2)
        piece = connected_components(graph, directed=False)[1]
        return (np.bincount(piece)[piece] < self._speck - 1e-9)[self._first]

    def is_legal(self, bits: np.ndarray) -> bool:
        """A sheet that is all metal or all bare is no pattern."""
        shares = self.pattern(bits).mean(axis=(1, 2))
        is_drawn = ((shares > 0) & (shares < 1)).all()
        return bool(is_drawn and not self.corners(bits)[1] and not self.specks(bits).any())


_AROUND = (0, 0), (1, 1), (0, 1), (1, 0)  # One diagonal of a block, then the other.


def _kinds(blocks: np.ndarray) -> np.ndarray:
    a, b, c, d = blocks.T
    return np.stack([a ^ b ^ c ^ d, (a == b) & (c == d) & (a != c)], axis=1).astype(int)


def _orbits(size: int, symmetry: str) -> np.ndarray:
    """For each pixel, the lowest index among its images."""
    index = np.arange(size**2).reshape(size, size)
    images = _IMAGES["mirror" if symmetry == "square" else symmetry]
    lowest = np.min([index, *(image(index) for image in images)], axis=0)
    return np.minimum(lowest, lowest.T) if symmetry == "square" else lowest
