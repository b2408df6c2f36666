"""How a lattice first becomes unstable: loads, modes, shear bands and their derivatives."""
