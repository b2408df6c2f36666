"""Load paths: the state of a lattice as its load multiplier rises."""
