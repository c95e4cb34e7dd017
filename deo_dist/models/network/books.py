"""The check that ends every run of the kernel: no job has gone missing, and nobody has worked off duty."""

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.models.network.state import (
    AFTER_WORK,
    BLOCKED,
    BREAKING,
    CARRIED,
    FORKED,
    HOLDING,
    IN_BATCH,
    INTERRUPTED,
    JOINED,
    KITTED,
    NONE,
    UNUSED,
    WORKING,
    Run,
)
from deo_dist.numerics.arrays import Array
from deo_dist.words import counted


def audit(run: Run) -> None:
    """Raise an error unless a finished run's books balance, so that a faulty run never becomes a result."""
    if flaw := _flaw(run):
        raise DeoError(f"the network simulator's books do not balance: {flaw}. This is a fault in deo-dist")


def _flaw(run: Run) -> str | None:
    clock = run.clock[0]
    stations = run.stations[: clock["stations"]]
    if clock["off_duty_starts"]:
        return f"{counted(clock['off_duty_starts'], 'service')} began with nobody free on duty"
    by_class = run.cells[len(stations) : len(stations) + len(run.sources)]
    departed = int(by_class[:, : JOINED + 1].sum()) + clock["warm_departed"]
    roots, holding, waiting = _still_there(run.jobs)
    if departed + roots != clock["created"]:
        return f"{clock['created']:,} jobs came, but {departed:,} left and {roots:,} are still there"
    if (stations["busy"].sum(), stations["waiting"].sum()) != (holding, waiting):
        return (
            f"the stations do not count the {holding:,} jobs on their servers and the {waiting:,} that wait"
        )
    return None


def _still_there(table: Array) -> tuple[int, int, int]:
    """Return the numbers of jobs inside, of servers that are held, and of jobs that wait for a server."""
    slots = np.flatnonzero((table["phase"] != UNUSED) & (table["is_clock"] == 0))
    if not len(slots):
        return 0, 0, 0
    jobs = _found(table, slots)
    roots = ~np.isin(jobs["phase"], (HOLDING, AFTER_WORK)) & (jobs["parent"] == 0)
    is_paused = jobs["is_paused"] > 0  # by a failure whose repairer never came
    on_servers = np.isin(jobs["phase"], (BLOCKED, BREAKING, HOLDING)) & (jobs["station"] != NONE)
    holding = (on_servers | is_paused) & (jobs["server"] == 0)
    waiting = np.isin(jobs["phase"], (WORKING, INTERRUPTED)) & ~is_paused
    return int(roots.sum()), int(holding.sum()), int(waiting.sum())


def _found(jobs: Array, slots: Array) -> Array:
    """Return the rows that can be accounted for.

    No event is left, so every job must be in a list, be linked from another row, or be on a server that is
    down.
    """
    rows = jobs[slots]
    found = (jobs["after"][rows["before"]] == slots) & (jobs["before"][rows["after"]] == slots)
    for phases, link in (
        ((KITTED, CARRIED), "carries"),
        (FORKED, "parent"),
        (IN_BATCH, "next_in_batch"),
        (HOLDING, "server"),
    ):
        found = np.where(np.isin(rows["phase"], phases), np.isin(slots, rows[link]), found)
    return np.asarray(rows[found | (rows["is_paused"] > 0)])
