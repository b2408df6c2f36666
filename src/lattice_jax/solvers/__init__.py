"""Roots, inertia, searches and quadrature. Nothing here knows about rods."""
