"""The lattice, its presets and its materials."""
