"""Settings of XLA and the choice of device, both of which must precede any computation."""

import contextlib
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from lattice_jax.errors import InputError
from lattice_jax.runtime.lazy import jax

TESTED_JAX = "0.12.2"  # Named to a user whose JAX lacks a private function that we need.
_EMITTERS = "xla_cpu_use_fusion_emitters"
_OPTIMIZATION = "xla_backend_optimization_level"
_LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_IS_UNOPTIMIZED = ContextVar("unoptimized", default=False)


@contextlib.contextmanager
def unoptimized() -> Iterator[None]:
    """A block whose programs do so little work that optimizing their code would not repay."""
    token = _IS_UNOPTIMIZED.set(_OPTIMIZATION not in os.environ.get("XLA_FLAGS", ""))
    try:
        yield
    finally:
        _IS_UNOPTIMIZED.reset(token)


def is_unoptimized() -> bool:
    return _IS_UNOPTIMIZED.get()


def compiler_options(is_unoptimized: bool = False) -> dict[str, Any]:
    """The options that make XLA's CPU compiler quickest for this package.

    The older CPU emitters compile these kernels in half the time, and the kernels run as fast. An
    unknown flag aborts the process, so the flag is set only for the release line of jaxlib on which
    it has been tested.
    """
    import jaxlib.version

    options: dict[str, Any] = {}
    is_chosen = _EMITTERS in os.environ.get("XLA_FLAGS", "")
    if jaxlib.version.__version__.startswith("0.10.") and not is_chosen:
        options[_EMITTERS] = False
    if is_unoptimized:
        options[_OPTIMIZATION] = 0
    return options


def quiet_xla() -> None:
    """Silence XLA, which logs a false alarm about the processor on every hit of the cache."""
    if "jax" not in sys.modules:
        os.environ.setdefault(_LOG_LEVEL, "3")
    elif os.environ.get(_LOG_LEVEL) == "1" and jax.config.jax_logging_level in (None, "NOTSET"):
        # JAX has set and read its own default. Its logging level reaches XLA, which keeps that
        # level when the one of Python's loggers is put back.
        usual = jax.config.jax_logging_level
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", usual)


def prepare_xla() -> None:
    """Put the compiler options into `XLA_FLAGS`. Call this before JAX is imported."""
    quiet_xla()
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = flags and not flags.startswith("--")
    if compiler_options() and not names_a_file:
        os.environ["XLA_FLAGS"] = f"{flags} --{_EMITTERS}=false".strip()


def choose_device(device: str) -> None:
    """Call before anything touches a device; `check_device` then says whether it is there."""
    # The CPU stays beside a GPU, for the work that `on_the_cpu` keeps there.
    platforms = {"cpu": "cpu", "gpu": "cuda,cpu", "cuda": "cuda,cpu"}
    if device.lower() not in platforms:
        raise InputError(f"--device must be cpu or gpu, not '{device}'")
    jax.config.update("jax_platforms", platforms[device.lower()])


def check_device(device: str) -> None:
    try:
        is_there = device.lower() == "cpu" or jax.default_backend() != "cpu"
    except (RuntimeError, AssertionError):
        is_there = False
    if not is_there:
        raise InputError(
            f"--device {device}: JAX finds no such device. A GPU needs an NVIDIA driver and the "
            '`cuda` extra (pip install ".[cuda]")'
        )
