"""The transmission lines that each Floquet harmonic sees."""
