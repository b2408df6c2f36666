"""The state of a lattice at a multiplier."""
