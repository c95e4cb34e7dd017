"""Limiting the number of concurrent uploads to a server."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

MOST_AT_ONCE = 16
_SLOW_SECONDS = 3  # well under the timeout of a call


class Throttle:
    """A limit that grows while uploads are quick, halves when one is slow, and stays at 1 after a failure.

    A distant server benefits from concurrent uploads. A server that writes to SQLite on a slow disk handles
    them one at a time, so 16 concurrent uploads would all time out.
    """

    def __init__(self, most: int) -> None:
        self.at_once = 1
        self._most = most

    @contextmanager
    def watching(self) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        except Exception:
            self.at_once = self._most = 1
            raise
        if time.monotonic() - began > _SLOW_SECONDS:
            self.at_once = max(self.at_once // 2, 1)
        else:
            self.at_once = min(self.at_once + 1, self._most)
