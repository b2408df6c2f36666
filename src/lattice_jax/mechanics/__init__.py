"""Rod matrices, assembly and Bloch reduction: the only layer that knows a node's unknowns."""
