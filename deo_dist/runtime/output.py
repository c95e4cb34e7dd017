"""Keeping what a user's code prints out of standard output, and bringing it back from other processes.

The redirection works on file descriptors, so it covers compiled code and child processes too.
"""

import ctypes
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache

from deo_dist.runtime.processes import read_from

_RAYS_OWN = re.compile(r"^:(job_id|task_name|actor_name|task_attempt_\w+):.*\n", re.MULTILINE)
_WARNING = "deo-dist warning: "


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    with suppress(OSError, TypeError):  # without a C library to flush, compiled code's output may come late
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    _flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(kept, 1)
        os.close(kept)


class Capture:
    """Captures everything that this process prints from now on. Nobody sees an actor's own logs."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (it lasts as long as the process)
        self._fetched = 0
        _flush()
        logging.getLogger("deo_dist").addHandler(warnings := logging.StreamHandler())
        warnings.setFormatter(logging.Formatter(f"{_WARNING}%(message)s"))
        for descriptor in (1, 2):
            os.dup2(self._file.fileno(), descriptor)

    def fetch(self) -> str:
        """Return the output since the last call."""
        _flush()
        new = read_from(self._file, self._fetched)
        self._fetched += len(new)
        return _RAYS_OWN.sub("", new.decode(errors="replace"))


def echo(output: str) -> None:
    """Print a worker's output. A warning that several workers give is logged once."""
    for line in output.splitlines(keepends=True):
        if line.startswith(_WARNING):
            _warn_once(line.removeprefix(_WARNING).rstrip())
        else:
            print(line, end="", file=sys.stderr, flush=True)


@cache
def _warn_once(warning: str) -> None:
    logging.getLogger("deo_dist").warning(warning)
