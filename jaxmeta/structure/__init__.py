"""What the user describes: materials, outlines, lattices, sheets and stacks."""
