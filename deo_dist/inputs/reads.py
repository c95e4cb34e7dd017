"""Detect when a simulator reads a file of the user's project that the study does not declare.

Only reads through Python's own `open` are detected, not reads by compiled libraries or other programs.
"""

import hashlib
import importlib.util
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.inputs.imports import is_installed, tidy
from deo_dist.inputs.loading import pins

DECLARE = "list it under `files` in [simulator], and open it relative to the module's __file__"
_MOST_WARNINGS, _MOST_RECORDED = 3, 100

Reads = dict[str, str | None]
"""The digest of each undeclared file that a simulator has read, or None if it also writes the file."""

log = logging.getLogger("deo_dist")

off_limits: list[Path] = []
"""The driver's project folders, which a worker on another host must not read."""
written: set[Path] = set()
"""The declared files that the simulator has opened for writing, such as a log."""
at_import: dict[Path, Reads] = {}
"""The files that each user module read when this process last imported it."""
_watch, _warned = threading.local(), set[Path]()


@contextmanager
def watching_reads(
    roots: Sequence[Path], declared: Container[Path], since: float = 0.0, found: Reads | None = None
) -> Iterator[None]:
    """Watch what this thread opens under `roots`, and add each undeclared file to `found`.

    Files that were modified after `since` count as the simulator's own output, and are ignored.
    """
    _install()
    before, _watch.now = (
        getattr(_watch, "now", None),
        (roots, declared, since or time.time(), {} if found is None else found),
    )
    try:
        yield
    finally:
        _watch.now = before


@cache
def _install() -> None:
    tempfile.gettempdir()  # its first call opens a file
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not (now := getattr(_watch, "now", None)):
        return
    (name, _, flags), (roots, declared, since, found) = arguments, now
    if isinstance(name, int):
        return
    path = tidy(os.fsdecode(name))
    if flags & (os.O_WRONLY | os.O_RDWR):
        written.update([path] if path in declared else [])
        found.update({str(path): None} if str(path) in found else {})
        return
    with suppress(ValueError):
        path = Path(importlib.util.source_from_cache(path)) if path.suffix == ".pyc" else path
    if path in declared or path in pins.sources or path.suffix in (".nbi", ".nbc") or is_installed(path):
        return
    with suppress(OSError):
        if not path.is_file() or path.stat().st_mtime > since:
            return
        if _is_under(path, off_limits):
            raise InputError(f"the simulator read this host's own {path}, not the driver's; {DECLARE}")
        is_users = path.suffix == ".py" or _is_under(path, [*roots, Path.cwd()])
        if is_users and found.get(str(path), len(found) < _MOST_RECORDED):
            found[str(path)] = _digest(path, path.stat().st_mtime_ns)
        if is_users and path not in _warned and len(_warned) < _MOST_WARNINGS:
            _warned.add(path)
            log.warning(
                "The simulator reads %s, which the study does not declare, so the run keeps no copy of "
                "it, and other hosts do not get it. List it under `files` in [simulator].",
                path,
            )


@lru_cache(_MOST_RECORDED)
def _digest(path: Path, modified: int) -> str:
    now, _watch.now = _watch.now, None  # this read is not the simulator's
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    finally:
        _watch.now = now


def _is_under(path: Path, roots: Sequence[Path]) -> bool:
    """Return whether `path` is a project file under one of `roots`.

    Hidden folders are excluded, because they hold library settings. For a root that contains the temporary
    folder, only the files directly in it count.
    """
    return any(
        path.is_relative_to(root)
        and not any(part[0] == "." for part in path.relative_to(root).parts)
        and (path.parent == root or not Path(tempfile.gettempdir()).is_relative_to(root))
        for root in roots
    )
