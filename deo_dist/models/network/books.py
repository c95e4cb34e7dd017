"""The check that ends every run of the kernel: no job has gone missing, and nobody has worked off duty."""

import numpy as np

from deo_dist.arrays import Array
from deo_dist.errors import DeoError
from deo_dist.models.network.state import (
    BLOCKED,
    BREAKING,
    CARRIED,
    INTERRUPTED,
    JOINED,
    KITTED,
    UNUSED,
    WORKING,
    Run,
)


def audit(run: Run) -> None:
    """Raise unless the books of a finished run balance. A run that fails is an error, never a result."""
    if flaw := _flaw(run):
        raise DeoError(f"the network simulator's books do not balance: {flaw}. This is a fault in deo-dist")


def _flaw(run: Run) -> str | None:
    clock = run.clock[0]
    stations = run.stations[: clock["stations"]]
    if clock["off_duty_starts"]:
        return f"{clock['off_duty_starts']:,} service(s) began with nobody free on duty"
    by_class = run.cells[len(stations) : len(stations) + len(run.sources)]
    departed = int(by_class[:, : JOINED + 1].sum()) + clock["warm_departed"]
    found = holding = waiting = 0
    if clock["present"]:
        phases = _phases_of_those_found(run.jobs)
        found, holding = len(phases), np.isin(phases, (BLOCKED, BREAKING)).sum()
        waiting = np.isin(phases, (WORKING, INTERRUPTED)).sum()
    if departed + found != clock["created"]:
        return f"{clock['created']:,} jobs came, but {departed:,} left and {found:,} are still there"
    if (stations["busy"].sum(), stations["waiting"].sum()) != (holding, waiting):
        return (
            f"the stations do not count the {holding:,} jobs on their servers and the {waiting:,} that wait"
        )
    return None


def _phases_of_those_found(jobs: Array) -> Array:
    """No event is left, so every job must be in a list, or be carried by another."""
    slots = np.flatnonzero(jobs["phase"] != UNUSED)
    phases, before, after = (jobs[field][slots] for field in ("phase", "before", "after"))
    listed = (jobs["after"][before] == slots) & (jobs["before"][after] == slots)
    carried = np.isin(slots, jobs["carries"][slots])
    return np.asarray(phases[np.where(np.isin(phases, (KITTED, CARRIED)), carried, listed)])
