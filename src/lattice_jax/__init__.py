"""Design how a periodic lattice of prestressed elastic rods becomes unstable.

Importing this package switches JAX to float64. The export list is `__init__.pyi`.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
