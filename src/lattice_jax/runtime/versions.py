"""The releases of JAX on which the code that reads JAX's own programs has been tested."""

from lattice_jax.runtime.lazy import jax

# To add a release, run tests/test_interpreter.py and tests/test_runtime.py on it.
TESTED = ("0.10.1", "0.12.1")


def why_untested() -> str:
    """Why the interpreter must not be used with the installed JAX. It is empty if it may."""
    if jax.__version__ in TESTED:
        return ""
    return f"JAX {jax.__version__} is not among the tested releases ({', '.join(TESTED)})"
