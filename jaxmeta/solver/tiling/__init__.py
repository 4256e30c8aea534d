"""A grid of stacks with one sheet at normal incidence, solved with work shared along its axes."""
