"""The default pool: the driver begins alone, and actors take over if the work lasts."""

import copy
import logging
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from deo_dist.errors import DeoError
from deo_dist.models.base import Model
from deo_dist.numerics.halting import Halted
from deo_dist.runtime.budget import Stop
from deo_dist.runtime.host import clock
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.tasks import Pool, Reply, Task

ALONE_SECONDS = 3.0
"""How long the driver simulates alone before it starts Ray, which takes a few seconds more."""
_SHARED_POLL = 0.005  # seconds of waiting for each pool, while both have tasks

OpenActors = Callable[[Callable[[], None]], AbstractContextManager[Pool]]
"""A function that opens the actors. Its argument is called while waiting for workers, and may raise."""

log = logging.getLogger("deo_dist")


_leaving: list[threading.Thread] = []
"""The threads of interrupted runs, which are still starting or stopping their Ray."""


def wait_for_earlier_ray() -> None:
    while _leaving:
        _leaving[-1].join()
        _leaving.pop()
        _restore_sigterm()


class _Starter:
    """Opens the actors on a thread, which must outlive them because Ray's processes end with it."""

    def __init__(self, open_actors: OpenActors, model: Model, check: Callable[[], None]) -> None:
        self.model, self._check = model, check
        self.pool: Pool | None = None
        self.error: Exception | None = None
        self.over, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._hold, args=(open_actors,), daemon=True)
        self._thread.start()

    def _hold(self, open_actors: OpenActors) -> None:
        try:
            with suppress(Halted), open_actors(self._still_wanted) as pool:
                pool.load(self.model)
                self.pool = pool
                self.over.set()
                self._closing.wait()
        except Exception as error:
            self.error = error
        finally:
            self.over.set()

    def _still_wanted(self) -> None:
        if self._closing.is_set():
            raise Halted
        if self.pool:  # the driver's own thread is calling
            self._check()

    def close(self) -> None:
        """Close the actors. After Ctrl-C, the wait for Ray is put off until the result is printed."""
        self._closing.set()
        _leaving.append(self._thread)
        try:
            self._check()
        except Stop:
            threading.Thread(target=self._thread.join).start()  # Python waits for this thread before it exits
        else:
            wait_for_earlier_ray()


def _restore_sigterm() -> None:
    """Restore the SIGTERM handler that Ray replaces. Only the main thread can do this."""
    handler = signal.getsignal(signal.SIGTERM)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


class DriverFirst(Pool):
    """A pool that simulates in the driver at first, and hands over to actors if the work lasts.

    A model that must not run in the driver, such as a user's code, gets its actors from the start.
    """

    def __init__(self, open_actors: OpenActors, check: Callable[[], None]) -> None:
        self._open_actors, self._check = open_actors, check
        self._driver = InProcess(check)
        self._starter: _Starter | None = None
        self._actors: Pool | None = None
        self._waited = 0.0

    def _load(self, model: Model) -> None:
        self._driver.abandon()
        if self._actors:
            self._actors.load(model)
        elif model.footprint.starts_in_driver:
            self._for_actors = copy.deepcopy(model)  # before the driver draws samples into it
            self._driver.load(model)
        else:
            self._for_actors = model
            self._starter = starter = self._starter or _Starter(self._open_actors, model, self._check)
            while not starter.over.wait(0.05):
                _restore_sigterm()
                self._check()
            if not starter.pool:
                raise starter.error or DeoError("Ray could not start. To run without Ray, use --workers 0.")
            self._look_for_actors()

    def _look_for_actors(self) -> None:
        if self._starter is None and self._waited >= ALONE_SECONDS:
            self._starter = _Starter(self._open_actors, self._for_actors, self._check)
        if not (starter := self._starter):
            return
        is_over = starter.over.is_set()
        _restore_sigterm()
        if is_over and starter.pool:
            self._actors = starter.pool
            if starter.model is not self._for_actors:
                self._actors.load(self._for_actors)
        elif is_over and (error := starter.error):
            starter.error = None
            if not isinstance(error, DeoError):
                raise error
            log.warning("Continuing without actors: %s", error)

    @property
    def _current(self) -> Pool:
        return self._actors or self._driver

    @property
    def size(self) -> int:
        return self._current.size

    @property
    def simulating(self) -> int:
        return self._current.simulating

    @property
    def processor_seconds(self) -> float:
        return self._current.processor_seconds

    def room(self) -> int:
        return self._current.room()

    def start(self, task: Task) -> None:
        self._current.start(task)

    def expect(self, tasks: int) -> None:
        self._current.expect(tasks)

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        if not self._actors:
            self._look_for_actors()
        if not self._actors:
            began = clock()
            done = self._driver.finished(timeout)
            self._waited += clock() - began
            return done
        if self._driver.room():
            return self._actors.finished(timeout)
        timeout = min(timeout, _SHARED_POLL)  # the driver is still on its last task
        return self._driver.finished(timeout) + self._actors.finished(timeout)

    def abandon(self) -> None:
        self._driver.abandon()
        self._current.abandon()

    def close(self) -> None:
        self._driver.close()
        if self._starter:
            self._starter.close()
