"""From a stack as it was written, to numbers and requests."""
