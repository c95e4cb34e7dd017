"""The machine that this process runs on, and clocks that leave out the time spent compiling."""

import logging
import os
import platform
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_MOST_COMPILATIONS = 50
_RECOMPILED = (
    "numba has compiled `%s` %d times, so from now on compiling counts as time spent on runs. "
    "To compile it only once, define it outside the simulator."
)

log = logging.getLogger("deo_dist")


@cache
def host() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if named := re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            processor = named[1]
    return {"name": platform.node(), "processor": processor}


def clock() -> float:
    """Return the seconds on a monotonic clock that stands still while numba is at work in this process.

    Numba's work includes compiling, loading machine code from the cache and being imported, on any thread.
    """
    return _WALL.read()


def processor_seconds() -> float:
    """Return the processor time of this process and its ended children, except while `clock` stood still."""
    times = os.times()
    return _PROCESSOR.read() + times.children_user + times.children_system


class _Stopwatch:
    """A timer that stands still for as long as any thread has paused it. Pauses may be nested."""

    def __init__(self, timer: Callable[[], float]) -> None:
        self._timer, self._skipped = timer, 0.0
        self.forget_threads()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.forget_threads)

    def forget_threads(self) -> None:
        self._lock, self._pauses, self._paused_at = threading.RLock(), Counter[int](), 0.0

    def read(self) -> float:
        with self._lock:
            return self._paused_at if self._pauses else self._timer() - self._skipped

    @property
    def depth(self) -> int:
        """The number of nested pauses that the calling thread is in."""
        return self._pauses[threading.get_ident()]

    def cancel_pauses(self) -> None:
        with self._lock:
            self._pauses.clear()

    def pause(self) -> None:
        with self._lock:
            self._paused_at = self.read()
            self._pauses[threading.get_ident()] += 1

    def resume(self) -> None:
        with self._lock:
            self._skipped = self._timer() - self.read()
            self._pauses -= Counter([threading.get_ident()])  # this drops the counts that reach zero


_WALL, _PROCESSOR = _Stopwatch(time.monotonic), _Stopwatch(time.process_time)


def _pause(*_: object) -> None:
    _WALL.pause()
    _PROCESSOR.pause()


def _resume(*_: object) -> None:
    _WALL.resume()
    _PROCESSOR.resume()


def _listen_to_numba() -> None:
    """Pause the clocks whenever numba holds its compiler lock, as it also does to load from its cache."""
    from numba.core import event

    def listen(kind: str, on_start: Callable[..., None], on_end: Callable[..., None]) -> Any:
        listener = type("Listener", (event.Listener,), {"on_start": on_start, "on_end": on_end})()
        event.register(kind, listener)
        return listener

    def count(_: object, compilation: Any) -> None:
        """Stop pausing for a simulator that compiles in every call, which would escape all time limits."""
        code = compilation.data["dispatcher"].py_func.__code__
        if _WALL.depth == 1:  # not one of numba's own functions, which it compiles inside others
            compilations[id(code), code] += 1
            if compilations[id(code), code] == _MOST_COMPILATIONS:
                event.unregister("numba:compiler_lock", pausing)
                _WALL.cancel_pauses()
                _PROCESSOR.cancel_pauses()
                log.warning(_RECOMPILED, code.co_name, _MOST_COMPILATIONS)

    compilations = Counter[tuple[int, object]]()
    pausing = listen("numba:compiler_lock", _pause, _resume)
    listen("numba:compile", count, lambda *_: None)


class _NumbaFinder:
    """An import hook that listens to numba once it is imported, so that other commands need not load it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "numba" else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def exec_module(module: Any) -> None:
                _pause()
                try:
                    execute(module)
                    _listen_to_numba()
                finally:
                    _resume()

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


if "numba" in sys.modules:
    _listen_to_numba()
else:
    sys.meta_path.insert(0, _NumbaFinder())
