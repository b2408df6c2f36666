"""From members to the matrices of a cell: one sum, and one Bloch reduction."""
