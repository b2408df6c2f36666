"""The local page on which a cell is explored."""
