"""Figures from results. Each function draws on the axes `ax`, or on new ones, and returns them."""

from lattice_jax.plot.cells import buckled, cell, deformed, shear_bands
from lattice_jax.plot.charts import acoustic_polar, convergence, sensitivity
from lattice_jax.plot.fields import response_map, transform
from lattice_jax.plot.regions import domain, phase_map
from lattice_jax.plot.style import panels, save
from lattice_jax.plot.waves import band_diagram, dispersion_surfaces, slowness, zone_map

__all__ = [
    "acoustic_polar",
    "band_diagram",
    "buckled",
    "cell",
    "convergence",
    "deformed",
    "dispersion_surfaces",
    "domain",
    "panels",
    "phase_map",
    "response_map",
    "save",
    "sensitivity",
    "shear_bands",
    "slowness",
    "transform",
    "zone_map",
]
