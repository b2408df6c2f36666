"""Room for compiled code among the memory maps that Linux allows a process.

A compiled search takes about 1,000 maps, and the usual limit is 65,530. XLA crashes when they run
out, so compiled code is freed before that, and is loaded or compiled again when it is needed.
"""

import threading
import time
from collections.abc import Callable
from pathlib import Path

_MAPS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_CROWDED, _FULL = 0.6, 0.9  # Shares of the limit.
_MOST_OF_THE_TIME = 0.02  # Counting the maps takes at most this share of the time.


def used_share() -> float:
    """The share of the allowed maps that is in use, or zero on a system without such a limit."""
    try:
        return _MAPS.read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except (OSError, ValueError):
        return 0.0


class MapGuard:
    """Calls `unload` whenever the maps have become crowded."""

    def __init__(self, unload: Callable[[], None]) -> None:
        self._unload = unload
        self._lock = threading.Lock()
        self._next_look, self._left_in_use = 0.0, 0.0

    def make_room(self) -> None:
        """Call this before anything that may compile."""
        if time.monotonic() < self._next_look or not self._lock.acquire(blocking=False):
            return
        try:
            began, share = time.thread_time(), used_share()
            self._next_look = time.monotonic() + (time.thread_time() - began) / _MOST_OF_THE_TIME
            # Maps that are not ours to free would otherwise cause an unloading at every look.
            if share > max(_CROWDED, min((self._left_in_use + _FULL) / 2, _FULL)):
                self._unload()
                self._left_in_use = used_share()
                if self._left_in_use > _FULL:
                    raise MemoryError(
                        "this process has nearly all the memory maps that Linux allows, and could "
                        "crash while compiling. Drop compiled functions that you no longer need, "
                        "or raise the setting vm.max_map_count"
                    )
        finally:
            self._lock.release()
