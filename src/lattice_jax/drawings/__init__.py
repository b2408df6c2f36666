"""Cells from the centre lines of other programs' files."""
