"""Homogenization, ellipticity, buckling, dispersion and forced response."""
