"""The reduced model, and its matrix at any point. All of this runs in NumPy and in JAX alike."""
