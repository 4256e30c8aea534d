"""Design files, and the search for values that meet their goals."""
