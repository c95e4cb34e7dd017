"""Turning Ctrl-C and SIGTERM into a request to stop, so that a run ends cleanly."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from deo_dist.runtime.budget import Reason, Stop


class Interruption:
    """A context in which the first signal sets `requested`, and a second raises KeyboardInterrupt."""

    def __init__(self) -> None:
        self.requested = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            # Windows ends a process without sending SIGTERM, so Ctrl-Break takes its place there.
            numbers = signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGTERM)
            self._previous = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        again, self.requested = self.requested, True
        if again:
            raise KeyboardInterrupt

    def is_requested(self) -> bool:
        return self.requested

    def check(self) -> None:
        if self.requested:
            raise Stop(Reason.INTERRUPTED)
