"""The calling process as the only worker."""

import ctypes
import math
import queue
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from deo_dist.errors import SimulationError
from deo_dist.models.base import Model
from deo_dist.numerics.arrays import Ints
from deo_dist.numerics.halting import Halted, halt_flag
from deo_dist.runtime.tasks import Pool, Reply, Task, label, perform, prepare, task_timeout, with_host

LONGEST_FIRST = 3600
"""The timeout in seconds for a watched pool's first task, which is not retried."""


class _Thread:
    """A thread that makes one call at a time, so that its caller can watch the clock and the signals."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, args=(self._calls, self._results), daemon=True)
        self._thread.start()
        weakref.finalize(self, self._calls.put, None)
        self.begin(halt_flag)
        self._flag: Ints = self.result(None)

    @staticmethod
    def _serve(calls: queue.SimpleQueue[Any], results: queue.SimpleQueue[Any]) -> None:
        with suppress(Halted):
            while call := calls.get():
                try:
                    results.put((call(), None))
                except BaseException as error:
                    results.put((None, error))

    def begin(self, call: Callable[[], Any]) -> None:
        self._calls.put(call)

    def result(self, timeout: float | None) -> Any:
        """Return the call's result, or raise queue.Empty if it does not finish within `timeout`."""
        value, error = self._results.get(timeout=timeout)
        if error:
            raise error
        return value

    def halt(self) -> None:
        """End the call. Our kernels watch the flag; Python code gets an exception at its next line."""
        self._flag[0] = 1
        self._calls.put(None)
        identity = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(Halted))
        self._thread.join(0.1)


class InProcess(Pool):
    """A pool in the calling process. It works only while its caller waits, so a run uses one core."""

    def __init__(
        self, check: Callable[[], None] = lambda: None, *, watched: bool = False, copies: int = 1
    ) -> None:
        """`check` is called while a model loads, and may raise.

        If `watched` is true, a simulation that hangs raises an error. `copies` is the number of such pools on
        this machine.
        """
        self._check, self._watched, self._copies = check, watched, copies
        self._timeout = task_timeout() if watched else None
        self._longest = self._began = 0.0
        self._thread: _Thread | None = None
        self._waiting: deque[Task] = deque()
        self._busy = False

    def _load(self, model: Model) -> None:
        self.abandon()
        self._model, self._longest = model, 0.0
        self._begin(partial(prepare, model, self._copies))
        while self._busy:
            self._check()
            with suppress(queue.Empty):
                self._result(0.1)

    def _begin(self, call: Callable[[], Any]) -> None:
        self._thread = self._thread or _Thread()
        self._thread.begin(call)
        self._busy, self._began = True, time.monotonic()

    def _result(self, timeout: float) -> Any:
        assert self._thread
        value = self._thread.result(timeout)
        self._busy = False
        return value

    def room(self) -> int:
        return 1 - len(self._waiting)

    def start(self, task: Task) -> None:
        self._waiting.append(task)

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        if not (self._waiting and timeout):
            return []
        if self._model.footprint.light and self._waiting[0].is_plain:
            reply = perform(self._model, self._waiting[0])
        else:
            if not self._busy:
                self._begin(partial(perform, self._model, self._waiting[0]))
            try:
                reply = self._result(timeout)
            except queue.Empty:
                return self._if_hung()
        self._longest = max(self._longest, reply.seconds)
        return [(self._waiting.popleft(), reply)]

    def patience(self, task: Task, lately: float = 0.0) -> float:
        """Return the seconds after which `task` counts as hung, given that recent tasks took `lately`."""
        if self._timeout or task.request.is_long:
            return self._timeout or math.inf
        longest = max(self._longest, lately)
        return 120 + 100 * longest if longest else LONGEST_FIRST

    def _if_hung(self) -> list[tuple[Task, Reply]]:
        patience = self.patience(task := self._waiting[0])
        if not self._watched or time.monotonic() - self._began < patience:
            return []
        self.abandon()
        cause = f"gave no answer in {patience:.0f} s (see DEO_TASK_TIMEOUT)"
        return [
            (
                task,
                Reply(
                    None,
                    0.0,
                    SimulationError(with_host(f"the simulation of {label(self._model, task)} {cause}")),
                ),
            )
        ]

    def abandon(self) -> None:
        if self._busy and self._thread:
            self._thread.halt()
            self._thread, self._busy = None, False
        self._waiting.clear()
