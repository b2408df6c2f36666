"""The field of a source, in the lattice and in its continuum."""
