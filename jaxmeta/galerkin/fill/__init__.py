"""The tables: sums over harmonics that depend on geometry alone."""
