"""Compiling on the other cores, while the caller's thread goes on tracing or computing."""

import atexit
import collections
import contextlib
import threading
from collections.abc import Callable

from lattice_jax.runtime.hardware import with_these_settings
from lattice_jax.runtime.threads import threads


class Workers:
    """Threads that do tasks in order. A task only saves time, so it may fail or be dropped.

    Unlike a `ThreadPoolExecutor`, they drop the tasks that still wait when the process ends. A task
    that has begun is always finished, since XLA cannot be interrupted.
    """

    def __init__(self) -> None:
        self._running = 0
        self._waiting: collections.deque[Callable[[], object]] = collections.deque()
        self._lock = threading.Lock()
        self._threads = list[threading.Thread]()
        atexit.register(self._close)

    def submit(self, task: Callable[[], object]) -> None:
        with self._lock:
            self._waiting.append(with_these_settings(task))
            if self._running < threads():
                self._running += 1
                thread = threading.Thread(target=self._work, daemon=True)
                self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
                thread.start()

    def _next(self) -> Callable[[], object] | None:
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._running -= 1
            return None

    def _work(self) -> None:
        while task := self._next():
            # Whoever needs the result does the task again, and then sees its error.
            with contextlib.suppress(Exception):
                task()

    def wait(self) -> None:
        """Block until every task is done."""
        with self._lock:
            started = self._threads
        # A thread that is still within JAX when Python shuts down would abort the process.
        for thread in started:
            thread.join()

    def _close(self) -> None:
        with self._lock:
            self._waiting.clear()
        self.wait()


COMPILERS = Workers()
