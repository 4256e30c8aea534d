"""Telling a measured curve's peaks from its noise."""

import numpy as np

# The median size of the second difference of white noise, in its standard deviations.
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * np.sqrt(6)


def noise_from(second_differences: np.ndarray, axis: int = -1) -> np.ndarray:
    """The standard deviation of white noise. Second differences have taken out all that is smooth."""
    return np.median(np.abs(second_differences), axis) / _MEDIAN_SECOND_DIFFERENCE


def prominences(heights: np.ndarray, axis: int = -1) -> np.ndarray:
    """How far each point stands above the lowest before it, or after it if that is less."""
    before = np.minimum.accumulate(heights, axis)
    after = np.flip(np.minimum.accumulate(np.flip(heights, axis), axis), axis)
    return heights - np.maximum(before, after)
