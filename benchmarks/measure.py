"""Timing, in this process or a fresh one, and printing the results as Markdown tables."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parent.parent / "experiments"))

# A small go-between, since a child's peak memory counts what its parent held when it started.
_WATCH = """import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stderr=subprocess.DEVNULL).pid, 0)
megabytes = usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
print(time.perf_counter() - start, megabytes, os.waitstatus_to_exitcode(status))
"""


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best(function, budget=1.5):
    """The least time of at least three runs."""
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(function)[0])
    return min(times)


def compiled(function):
    """(compile time, warm time, result)"""
    first, result = once(function)
    warm = best(function)
    return max(first - warm, 0.0), warm, result


def process(*arguments, code=0, **env):
    """(seconds, peak megabytes, last line printed) of a fresh Python process."""
    command = [sys.executable, "-c", _WATCH, sys.executable, *map(str, arguments)]
    lines = [
        "",
        *subprocess.run(
            command, env=os.environ | env, capture_output=True, text=True, check=True
        ).stdout.splitlines(),
    ]
    seconds, megabytes, status = map(float, lines[-1].split())
    assert status == code, arguments
    return seconds, megabytes, lines[-2]


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
