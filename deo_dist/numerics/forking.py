"""Prevent the use of a library in a forked child, where it would hang or crash without its threads."""

import os

from deo_dist.errors import DeoError

_started_by: dict[str, int] = {}


def is_inherited(library: str) -> bool:
    """Whether this process was forked from one that had already used the library."""
    return _started_by.get(library, os.getpid()) != os.getpid()


def claim(library: str, purpose: str) -> None:
    """Record that this process uses the library, or raise a DeoError if it cannot after a fork."""
    if is_inherited(library):
        raise DeoError(
            f"cannot {purpose}, because this process was forked from one that had used {library}, which "
            'does not survive a fork; start the process with multiprocessing.get_context("spawn")'
        )
    _started_by[library] = os.getpid()
