"""From a stack to its S-parameters, resonances and fields, for one point or many."""
