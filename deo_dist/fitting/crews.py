"""The servers of a log: those of one station, a pool that several share, or groups with different skills."""

from dataclasses import dataclass

import numpy as np

from deo_dist.fitting.capacity import Staffing, handovers, staffing_of
from deo_dist.fitting.durations import Guess
from deo_dist.fitting.people import after_work, batches, skills_in
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.numerics.arrays import Array


@dataclass(frozen=True)
class Crew:
    """Servers who all work at the same stations."""

    stations: list[int]
    staffing: Staffing
    work: Visits
    """One visit for each service, which ends when the server is free again."""
    after_work: Guess | None
    batch: Guess | None
    shows_waits: bool
    """Whether the log has every wait at these stations."""

    @classmethod
    def idle(cls, log: EventLog, station: int) -> "Crew":
        return cls(
            [station], Staffing(np.array([1]), "nobody was served here"), log.at(station), None, None, True
        )


def crews_of(log: EventLog, team: list[int], cycle: int | None, hidden: set[int]) -> list[Crew]:
    """Return the crews that work at the stations of `team`. At `hidden` stations, a delay hides the wait."""
    visits = log.at(*team)
    served = visits.where(visits.served)
    if len(team) == 1 or len(skills := skills_in(served, served.station)) == 1:
        return [_crew(log, team, visits, cycle, hidden)]
    return [
        _crew(log, list(stations), served.where(np.isin(served.resource, people)), cycle, hidden)
        for stations, people in skills.items()
    ]


def wait_is_logged(log: EventLog, visits: Visits, hidden: set[int]) -> Array:
    opens = visits.ready == log.visits.came[np.searchsorted(log.visits.case[log.visits.first], visits.case)]
    return np.asarray(np.where(opens, log.has_arrivals, ~np.isin(visits.station, list(hidden))))


def _crew(log: EventLog, stations: list[int], visits: Visits, cycle: int | None, hidden: set[int]) -> Crew:
    batch, visits = batches(log, visits)
    served = visits.where(visits.served)
    logged = wait_is_logged(log, served, hidden)
    waited = logged & (served.start > served.arrival + log.tick / 2)
    extra, work = after_work(log, visits, waited)
    if not logged.all():
        waited |= ~logged & handovers(log, served)
    return Crew(stations, staffing_of(log, work, cycle, waited), work, extra, batch, bool(logged.all()))
