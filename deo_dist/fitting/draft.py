"""Combine all the guesses about one log into a draft study. Stations are numbered as in the log."""

from dataclasses import dataclass, field, replace

import numpy as np

from deo_dist.fitting.capacity import handovers
from deo_dist.fitting.classes import priorities, services_differ
from deo_dist.fitting.crews import Crew, crews_of
from deo_dist.fitting.delays import Delay, delay_before
from deo_dist.fitting.demand import arrivals_of, group_size
from deo_dist.fitting.durations import Guess, duration, patience
from deo_dist.fitting.people import teams
from deo_dist.fitting.room import Room, room_before
from deo_dist.fitting.routes import Routing, routing_of
from deo_dist.fitting.visits import EventLog, coincide
from deo_dist.numerics.arrays import Floats
from deo_dist.words import counted


@dataclass
class SourceDraft:
    group: int | None
    """The source's class, or None if classes make no difference."""
    route: tuple[int, ...]
    why: str
    arrivals: Guess | None
    """None for a line that never starves."""
    batch: int = 1
    priority: int | None = None
    services: dict[int, Guess] = field(default_factory=dict)
    """The service times that are specific to this class, by station."""


@dataclass
class Draft:
    log: EventLog
    cycle: int | None
    """The length of the cycle, in hours."""
    services: dict[int, Guess] = field(default_factory=dict)
    """The service time of every station in the study."""
    teams: list[list[int]] = field(default_factory=list)
    crews: list[Crew] = field(default_factory=list)
    delays: dict[int, Delay] = field(default_factory=dict)
    rooms: dict[int, Room] = field(default_factory=dict)
    shares: Floats | None = None
    """See `Routing.shares`."""
    sources: list[SourceDraft] = field(default_factory=list)
    patience: Guess | None = None
    is_line: bool = False
    left_out: list[str] = field(default_factory=list)
    """The features of the log that the study lacks, each with the keys that would add it."""

    @property
    def hidden(self) -> set[int]:
        """The stations whose wait a delay hides."""
        return {station for station, delay in self.delays.items() if delay.hides_wait}

    @property
    def blocking_idles(self) -> bool:
        return any(room.idles for room in self.rooms.values())

    @property
    def never_starves(self) -> bool:
        return self.sources[0].arrivals is None

    def crews_at(self, station: int) -> list[Crew]:
        return [crew for crew in self.crews if station in crew.stations]

    def is_pool(self, crew: Crew) -> bool:
        """Return whether the crew is written as a resource, which several stations use."""
        is_alone = all(len(self.crews_at(station)) == 1 for station in crew.stations)
        return len(crew.stations) > 1 and is_alone and crew.after_work is None

    def pauses(self, crew: Crew) -> bool:
        """Whether the study pauses the crew's work at the end of a shift."""
        is_own = len(crew.stations) == 1 and not self.has_choice(crew.stations[0])
        return crew.staffing.pauses is not None and is_own and not crew.batch

    def has_choice(self, station: int) -> bool:
        """Return whether the study replaces the station with a choice of stations, one for each crew."""
        crews = self.crews_at(station)
        return len(crews) > 1 or (len(crews[0].stations) > 1 and not self.is_pool(crews[0]))


def draft_of(log: EventLog, cycle: int | None) -> Draft:
    draft = Draft(log, cycle, teams=teams(log))
    is_shared = any(len(team) > 1 for team in draft.teams)
    routing = routing_of(log, prefer_fixed=bool(log.forks or log.classes or is_shared))
    draft.shares = routing.shares
    used = list(dict.fromkeys(station for route in routing.routes for station in route))
    if routing.shares is not None:
        used = np.unique(log.visits.station).tolist()
    _add_servers(draft, used)
    _add_services(draft, used)
    visits = log.visits
    if visits.abandoned.sum() >= 3:
        kept = ~visits.lost
        draft.patience = patience((visits.waited_until - visits.arrival)[kept], visits.abandoned[kept])
    _add_sources(draft, routing)
    is_plain = not (draft.patience or draft.delays or log.forks or is_shared or visits.lost.any())
    is_plain &= not any(crew.staffing.varies or crew.after_work or crew.batch for crew in draft.crews)
    [source, *others] = draft.sources
    has_busyness = cycle and source.arrivals and "busyness" in source.arrivals.value
    draft.is_line = routing.serial and is_plain and not (others or has_busyness or source.batch > 1)
    if draft.is_line and _never_starves(draft, used):
        draft.cycle, source.arrivals = None, None
    for crew in (crew for crew in draft.crews if crew.staffing.pauses and not draft.pauses(crew)):
        draft.left_out.append(
            f"that work at {log.stations[crew.stations[0]]} is paused after hours, which cannot be combined "
            "with batches or shared people; give that work a station of its own"
        )
    if log.forks and routing.shares is not None:
        draft.left_out.append(
            "parallel steps, which occur on too many routes to list; write each `route` with a `fork`"
        )
    return draft


def _add_servers(draft: Draft, used: list[int]) -> None:
    log = draft.log
    served = set(np.unique(log.visits.station[log.visits.served]).tolist())
    draft.teams = [kept for team in draft.teams if (kept := [s for s in team if s in used and s in served])]
    for team in list(draft.teams):
        draft.delays |= {station: found for station in team if (found := delay_before(log, station, team))}
        crews = crews_of(log, team, draft.cycle, draft.hidden)
        needs_steps = len(crews) > 1 or (len(team) > 1 and crews[0].after_work)
        if len(team) > 1 and (
            any(c.batch for c in crews) or (needs_steps and (draft.shares is not None or log.forks))
        ):
            names = ", ".join(log.stations[station] for station in team)
            draft.left_out.append(
                f"that people are shared between {names}, with batches, forks or routes that vary; "
                "give each group a station, and each step a choice of `station`"
            )
            draft.teams.remove(team)
            draft.teams += [[station] for station in team]
            crews = [crew for station in team for crew in crews_of(log, [station], draft.cycle, draft.hidden)]
        draft.crews += crews
    draft.crews += [Crew.idle(log, station) for station in used if not draft.crews_at(station)]


def _add_services(draft: Draft, used: list[int]) -> None:
    log, visits = draft.log, draft.log.visits
    for station in used:
        [crew, *others] = draft.crews_at(station)
        is_plain = not (others or crew.batch or len(crew.stations) > 1 or station in draft.delays)
        if is_plain and (room := room_before(log, station)):
            draft.rooms[station] = room
    blocked = np.zeros(len(visits), np.bool_)
    for room in draft.rooms.values():
        blocked[room.stretched] = True
    for station in used:
        here = (visits.station == station) & visits.served
        if draft.crews_at(station)[0].batch:  # each batch counts once
            rows = np.flatnonzero(here)
            here[rows] = False
            here[rows[np.unique(visits.start[rows] + 1j * visits.end[rows], return_index=True)[1]]] = True
        service = Guess(0.0, "nobody was served here")
        if here.any():
            service = duration(log.work(visits)[here], blocked[here])
        if count := blocked[here].sum():
            service = replace(
                service,
                why=f"{service.why}; {counted(count, 'service')} ended blocked, and such times count as "
                "upper bounds",
            )
        draft.services[station] = service


def _add_sources(draft: Draft, routing: Routing) -> None:
    log = draft.log
    ranks = priorities(
        log, [crew.stations for crew in draft.crews if len(draft.crews_at(crew.stations[0])) == 1]
    )
    own_times = [s for s in draft.services if log.classes and services_differ(log, log.at(s))]
    if own_times and routing.shares is not None:
        draft.left_out.append(
            "classes with service times of their own; give each a `route` with its `service`"
        )
        own_times = []
    if not (any(ranks) or own_times):
        draft.sources = _sources(draft, log, routing, None)
        return
    for group in np.unique(log.visits.group[log.visits.first]).tolist():
        own = log.of_cases(log.visits.group[log.visits.first] == group)
        routes = routing_of(own, prefer_fixed=True)
        is_usable = (
            routing.shares is None and routes.shares is None and routes.routes.keys() <= routing.routes.keys()
        )
        times = {
            station: duration(log.work(served))
            for station in own_times
            if len(served := own.visits.where(own.visits.served & (own.visits.station == station)))
        }
        for source in _sources(draft, own, routes if is_usable else routing, group):
            draft.sources.append(
                replace(source, priority=ranks[group] if any(ranks) else None, services=times)
            )


def _sources(draft: Draft, cases: EventLog, routing: Routing, group: int | None) -> list[SourceDraft]:
    log, visits, found = draft.log, cases.visits, []
    for route, share in routing.routes.items():
        alike = sum(other for each, other in routing.routes.items() if each[0] == route[0])
        if not len(moments := visits.came[visits.station[visits.first] == route[0]]):
            continue
        size = group_size(moments) if log.has_arrivals and share == alike else 1
        # Starts that follow a wait are more even than the arrivals were.
        first = log.visits.where(log.visits.served & (log.visits.station == route[0]))
        queued = not log.has_arrivals and len(first) > 0 and handovers(log, first).mean() > 0.05
        moments = np.sort(moments)[::size]
        arrivals = arrivals_of(log, moments, draft.cycle, share / alike, poisson=bool(queued))
        found.append(SourceDraft(group, route, routing.why, arrivals, size))
    return found


def _never_starves(draft: Draft, route: list[int]) -> bool:
    """Return whether the first station always restarts as soon as it can, in a log with no arrivals."""
    log, first = draft.log, draft.log.at(route[0])
    if log.has_arrivals:
        return False
    busy = (first.end - first.start).sum() / (first.end.max() - first.start.min() or 1.0)
    freed = np.append(first.end, log.at(route[1]).start) if draft.blocking_idles else first.end
    servers = draft.crews_at(route[0])[0].staffing.levels[0]
    return bool(busy > 0.97 * servers or coincide(first.start, freed).mean() > 0.95)
