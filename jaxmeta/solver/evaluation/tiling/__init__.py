"""A grid of stacks, solved with work shared along its axes."""
