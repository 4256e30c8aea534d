"""The circuit with several currents: its terms, and how it is fitted to a pattern or to data."""
