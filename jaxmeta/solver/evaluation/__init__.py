"""From prepared sheets to S at every point."""
