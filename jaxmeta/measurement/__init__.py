"""A stack's unknown numbers from a measured curve."""
