"""Setting JAX up for one run of the command line: compiler, cache, device and hosts."""

import contextlib
import functools
import ipaddress
import os
import socket
import sys
import tempfile
from pathlib import Path

import platformdirs

from lattice_jax.cli.lazy import jax
from lattice_jax.errors import InputError

CACHE_BYTES = 512 * 2**20


def prepare_xla() -> None:
    """Call before JAX is imported."""
    # XLA logs a false alarm about the processor's features on every hit of the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jaxlib.version

    # Its older CPU emitters compile these kernels in half the time, and they run as fast.
    flags = os.environ.get("XLA_FLAGS", "")
    # An unknown flag aborts the process, so only for the release line on which it has been run.
    if (
        jaxlib.version.__version__.startswith("0.10.")
        and "xla_cpu_use_fusion_emitters" not in flags
    ):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


def use_cache() -> None:
    folder = Path(
        os.environ.get("LATTICE_JAX_CACHE_DIR") or platformdirs.user_cache_dir("lattice_jax")
    )
    # A run without a cache is only slower.
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _bind_collectives_to(host: str) -> None:
    """JAX has no setting for this, and would listen on the machine's public address."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=host
    )


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With no arguments, JAX reads them from Slurm or Open MPI."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("--coordinator, --processes and --process-id go together")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}")
    # The collectives library greets on standard output, which is kept for the result.
    sys.stdout = open(os.dup(1), "w", encoding="utf-8")  # noqa: SIM115
    os.dup2(2, 1)
    try:
        if coordinator:
            host, _, port = coordinator.rpartition(":")
            if not host or not port.isdigit():
                raise InputError(f"--coordinator must be HOST:PORT, not '{coordinator}'")
            if ipaddress.ip_address(address := socket.gethostbyname(host)).is_loopback:
                _bind_collectives_to(address)
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None


def choose_device(device: str) -> None:
    """Call before anything touches a device; `check_device` then says whether it is there."""
    platforms = {"cpu": "cpu", "gpu": "cuda", "cuda": "cuda"}
    if device.lower() not in platforms:
        raise InputError(f"--device must be cpu or gpu, not '{device}'")
    jax.config.update("jax_platforms", platforms[device.lower()])


def check_device(device: str) -> None:
    try:
        jax.devices()
    except (RuntimeError, AssertionError):
        raise InputError(
            f"--device {device}: JAX finds no such device. A GPU needs an NVIDIA driver and the "
            '`cuda` extra (pip install ".[cuda]")'
        ) from None
