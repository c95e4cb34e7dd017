"""Refusing a sample that would not fit in memory, before the system has to kill a process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from deo_dist.errors import InputError

_PROGRAM = 2**28  # bytes that an actor holds without any sample
# For each cgroup version: the folder, the files of the limit and the usage, and the key of the cached part.
_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def container_room(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes left under each memory limit that a container or Slurm job puts on this process."""
    groups = {}
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups = {kind: path for _, kind, path in (line.split(":", 2) for line in lines)}
    for kind, limit, use, cache in _FILES:
        own = Path(groups.get(kind, "/").lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / kind / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):  # there is no such group, or its limit is "max"
                figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                used = int((folder / use).read_text()) - int(figures[cache])
                yield int((folder / limit).read_text()) - used


def _held_by_neighbours() -> int:
    """Return the bytes of samples held by this node's other actors, which share a parent process."""
    held, own = 0, psutil.Process()
    for process in parent.children() if (parent := own.parent()) else []:
        with suppress(psutil.Error):
            if process != own and process.name().startswith(("ray::Worker", "ray::Runner")):
                held += max((usage := process.memory_info()).rss - getattr(usage, "shared", 0) - _PROGRAM, 0)
    return held


def _address_space() -> float:
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return math.inf
    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if most == resource.RLIM_INFINITY else most


def require_room(needed: int, copies: int) -> None:
    """Raise unless there is memory for a sample of `needed` bytes in each of `copies` workers."""
    if needed > (left := _address_space() - psutil.Process().memory_info().vms):
        raise InputError(
            f"sample.jobs: the sample needs {needed / 2**30:,.1f} GiB, and `ulimit -v` leaves "
            f"{left / 2**30:,.1f} GiB; lower sample.jobs or sample.replicates"
        )
    free = min([psutil.virtual_memory().available, *container_room()])
    if needed * copies > free and (needed > free or needed * copies > free + _held_by_neighbours()):
        raise InputError(
            f"sample.jobs: the sample needs {needed / 2**30:,.1f} GiB "
            f"{f'in each of {copies} workers' if copies > 1 else 'in one worker'}, and {free / 2**30:,.1f} "
            "GiB are free; lower sample.jobs, sample.replicates or --workers"
        )
