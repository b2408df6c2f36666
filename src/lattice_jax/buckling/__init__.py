"""How a lattice first becomes unstable. `stability` is the name of a function, so not of this."""
