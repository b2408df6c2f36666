"""The releases of JAX on which the code that reads JAX's own programs has been tested."""

from lattice_jax.runtime.lazy import jax

# To add a release, run tests/test_interpreter.py and tests/test_runtime.py on it.
TESTED = ("0.10.1", "0.12.1", "0.12.2")


def is_tested() -> bool:
    """Whether the interpreter may be used with the installed JAX."""
    return jax.__version__ in TESTED
