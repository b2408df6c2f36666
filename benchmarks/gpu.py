"""Check each analysis on a GPU against the CPU, and time both. See docs/benchmarks.md.

Without a GPU, the CPU stands in for one on small problems, which tests the code and not its speed.
It needs no network and reads no cell file, so it runs wherever JAX and optax are installed.
"""

import itertools
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import lattice_jax as lj
from lattice_jax.runtime.compiler import prepare_xla

prepare_xla()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from measure import duration, heading, once, row  # noqa: E402

from lattice_jax.runtime.hardware import on_the_cpu  # noqa: E402
from lattice_jax.runtime.threads import threads  # noqa: E402

HAS_GPU = jax.default_backend() != "cpu"
# No compilation begins after the first of these many seconds, and no job after the second.
COMPILE_UNTIL, RUN_UNTIL = 300, 510
AT_ONCE = 4  # Jobs that compile side by side. More could exhaust the GPU's memory.


class Job(NamedTuple):
    name: str
    run: Callable[[], object]  # It returns the numbers to compare.
    tolerance: float = 1e-7


def sized(on_gpu, on_cpu):
    return on_gpu if HAS_GPU else on_cpu


def grid(values):
    return lj.rhombic_grid(**{"kappa": 0.2} | values)


def honeycomb(values):
    cell = lj.honeycomb(values["slenderness"])
    return lj.apply_stress(cell, -1e-5 * np.diag([0.3, 1.0]), deform=True)


def octet(values):
    bar = lj.tube(1.0, values["radius"])
    cells = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (0, 1, -1), (-1, 0, 1)]
    rods = [lj.Rod("A", "A", bar, cell) for cell in cells]
    cell = lj.make_lattice((1 - np.eye(3)) / 2, {"A": (0, 0, 0)}, rods, joints="rigid")
    return lj.apply_stress(cell, -1e-6 * np.diag([0.2, 0.5, 1.0]), deform=False)


def scan_job(name, lattice, points, quantity):
    size = "×".join([str(points)] * len(lattice.basis))
    return Job(f"{name}, {size}", lambda: lj.scan(lattice, points, quantity).values)


def sweep_job(name, build, parameter, low, high, count):
    def run():
        found = lj.sweep(build, {parameter: np.linspace(low, high, count)})
        assert not found.errors, found.errors
        return found.critical, found.macro, found.short_wave

    return Job(f"Sweep of {count:,} {name}", run)


def scatter_job(samples):
    def run():
        return lj.scatter(grid({}), 0.05, 0, sized(2, 1), samples, grid=sized(32, 64)).critical

    return Job(f"Scatter of {samples:,} blocks", run)


def design_job(starts):
    def run():
        goals = [lj.maximize("critical"), lj.require("shear_modulus", max=0.1)]
        start, bounds = {"kappa": 0.0625, "p2": -0.5}, {"kappa": (0, 0.125), "p2": (-2, 0)}
        found = lj.optimize(grid, start, bounds, goals, starts=starts, steps=sized(30, 4))
        assert found.met
        screened = found.history.stage == "screen"
        first_step = found.history.step == 2  # It is where the first gradients lead.
        return (
            found.verified.critical.multiplier,
            found.history.objective[screened],
            found.history.parameters[first_step],
        )

    return Job(f"Design from {starts} starts", run, 1e-5)


def gradient_job(count):
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def loads(kappa):
        cell = grid({"kappa": kappa, "angle_deg": 60, "p2": -3})
        return lj.ellipticity_loss(cell).multiplier

    return Job(f"{count:,} gradients under `vmap`", lambda: loads(np.linspace(0, 0.1, count)))


def green_job(side):
    points = np.moveaxis(np.mgrid[:side, :side], 0, -1) + 0.5

    def run():
        return lj.continuum_green(lj.homogenize(grid({})), points, 0.1)

    return Job(f"Homogenization and Green's function, {side}×{side}", run)


def response_job(side):
    cells = np.moveaxis(np.mgrid[:side, :side], 0, -1)

    def run():
        return lj.lattice_response(grid({}), [0, 1, 0], cells, 0.1, 0.1)

    return Job(f"Forced response, {side}×{side}", run)


def specimen_job(side):
    def run():
        post = lj.rectangle(2300.0, 0.8, depth=10.0, poisson=0.35)
        rods = [lj.Rod("A", "A", post, (0, 1)), lj.Rod("A", "A", post, (1, 0))]
        cell = lj.make_lattice([[10, 4], [0, 10]], {"A": (0, 0)}, rods, joints="rigid")
        specimen = lj.Specimen(size=[10 * side, 10 * side], origin=[0, 1], strain=0.02)
        return lj.compress(cell, specimen, 20).stress

    return Job(f"Specimen of {side}×{side} cells, on the CPU either way", run)


def jobs():
    large = lj.supercell(lj.honeycomb(), 4, 4)
    return [
        scan_job("Buckling surface", grid({}), sized(4096, 64), "buckling"),
        sweep_job("grids", grid, "kappa", 0, 0.4, sized(2048, 6)),
        scan_job("Six bands", grid({}), sized(1024, 8), "bands"),
        sweep_job("honeycombs that deform", honeycomb, "slenderness", 15, 60, sized(512, 2)),
        sweep_job("octets", octet, "radius", 0.01, 0.03, sized(512, 2)),
        scatter_job(sized(255, 7)),
        design_job(sized(64, 2)),
        scan_job("Six bands of 32 nodes", large, sized(64, 4), "bands"),
        gradient_job(sized(1024, 2)),
        specimen_job(sized(12, 2)),
        green_job(sized(256, 2)),
        response_job(sized(128, 2)),
    ]


def difference(found, expected):
    """The greatest difference, relative to the greatest finite entry of each array."""
    worst = 0.0
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        a, b = np.atleast_1d(a, b)
        is_finite = np.isfinite(b)
        if np.isnan(b).any() or not np.array_equal(np.isfinite(a), is_finite):
            return np.inf
        if is_finite.any():
            worst = max(worst, abs(a[is_finite] - b[is_finite]).max() / abs(b[is_finite]).max())
    return worst


def on_host(job):
    with on_the_cpu():
        return job.run()


def compile_all(chosen):
    """Run each job once on both devices. A failure shows again when the job is timed."""
    with ThreadPoolExecutor(sized(AT_ONCE, 1)) as pool:
        runs = [(pool.submit(job.run), pool.submit(on_host, job)) for job in chosen]
        wait(itertools.chain(*runs), timeout=sized(COMPILE_UNTIL, None))
        pool.shutdown(cancel_futures=True)


def timed(function):
    """The better of two runs, unless one takes long."""
    seconds, result = once(function)
    if HAS_GPU and seconds < 5:
        seconds = min(seconds, once(function)[0])
    return seconds, result


def measure(job):
    """Print the job's row, and tell whether both devices agree."""
    try:
        ours, found = timed(job.run)
        host, expected = timed(lambda: on_host(job))
    except Exception as error:  # The other jobs are still worth their time on the GPU.
        row(job.name, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
        return False
    apart = difference(found, expected)
    verdict = "" if apart <= job.tolerance else " WRONG"
    row(job.name, f"{apart:.0e}{verdict}", duration(ours), duration(host), f"**{host / ours:.1f}**")
    return not verdict


def main(words):
    """Run the jobs whose names hold any of the `words`, or all."""
    began = time.monotonic()
    warnings.simplefilter("ignore", lj.LatticeWarning)
    if not HAS_GPU:
        os.environ.setdefault("LATTICE_JAX_GPU_GB", "1")
        print("JAX finds no GPU, so the CPU stands in for one. The times mean nothing.")
    if "LATTICE_JAX_CACHE_DIR" in os.environ:
        lj.use_cache()
    chosen = [job for job in jobs() if not words or any(word in job.name for word in words)]
    compile_all(chosen)
    heading("GPU", "Job", "Difference", "GPU", "All cores of its host", "Ratio")
    passed = 0
    for job in chosen:
        if HAS_GPU and time.monotonic() - began > RUN_UNTIL:
            row(job.name, "not run, for lack of time")
        else:
            passed += measure(job)
    with on_the_cpu():
        cores = threads()
    print(
        f"\n{passed} of {len(chosen)} jobs agree, in {time.monotonic() - began:.0f} s. JAX "
        f"{jax.__version__} on {jax.devices()[0].device_kind}, beside {cores} cores "
        f"({platform.machine()})."
    )
    return 0 if 0 < passed == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
