"""Design how a periodic lattice of prestressed elastic rods becomes unstable.

Importing this package switches JAX to float64. The export list is `__init__.pyi`.
"""

import os
import sys

import lazy_loader

from lattice_jax.runtime import source  # noqa: F401  (it notes which source is being imported)

# Importing JAX takes most of a second, which `lattice-jax --help` should not pay.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
