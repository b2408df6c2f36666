"""Bloch waves: bands, gaps and shapes."""
