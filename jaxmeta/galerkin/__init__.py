"""The modal expansion with several currents: its preparation, and the matrix that it gives."""
