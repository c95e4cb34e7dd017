"""All the guesses about one log, put together."""

import math
from dataclasses import dataclass, field

import numpy as np

from deo_dist.fitting.capacity import coincide, room_before, servers_of
from deo_dist.fitting.demand import arrivals_of, cycle_of, opening_hours
from deo_dist.fitting.durations import Guess, duration, patience
from deo_dist.fitting.routes import routing_of
from deo_dist.fitting.visits import EventLog, Visits


@dataclass
class StationDraft:
    name: str
    service: Guess
    servers: Guess
    queue: Guess | None
    to: dict[str, float]


@dataclass
class SourceDraft:
    name: str
    route: Guess
    arrivals: Guess | None
    """None for a line that never starves."""
    patience: Guess | None


@dataclass
class Draft:
    log: EventLog
    cycle: int | None
    """In hours."""
    is_line: bool = False
    blocking_idles: bool = False
    """See `Room.idles`."""
    sources: list[SourceDraft] = field(default_factory=list)
    stations: list[StationDraft] = field(default_factory=list)
    unknowns: list[str] = field(default_factory=list)
    """What the log cannot tell, or shows and the study leaves out."""


def draft_of(log: EventLog) -> Draft:
    visits, routing, draft = log.visits, routing_of(log), Draft(log, cycle_of(log))
    used = sorted({station for route in routing.routes for station in route})
    if routing.serial:
        used = list(next(iter(routing.routes)))
    elif routing.shares is not None:
        used = list(range(len(log.stations)))
    rooms = {station: room for station in used if (room := room_before(log, station))}
    blocked, draft.blocking_idles = (
        np.zeros(len(visits), np.bool_),
        any(room.idles for room in rooms.values()),
    )
    for room in rooms.values():
        blocked[room.stretched] = True
    for station in used:
        here = (visits.station == station) & visits.served
        service, servers = Guess(0.0, "nobody was served here"), Guess(1, "nobody was served here")
        if here.any():
            service = duration((visits.end - visits.start)[here], blocked[here])
            servers = servers_of(log, station, draft.cycle)
        if blocked[here].any():
            service = Guess(
                service.value,
                f"{service.why}; {blocked[here].sum():,} ended blocked, and count as upper bounds",
            )
        shares = [] if routing.shares is None else routing.shares[station].tolist()
        # Rounded down, so that they never add up to over 1.
        to = {
            log.stations[k]: math.floor(share * 1e4) / 1e4 for k, share in enumerate(shares) if share >= 1e-4
        }
        queue = rooms[station].places if station in rooms else None
        draft.stations.append(StationDraft(log.stations[station], service, servers, queue, to))

    patient = None
    if visits.abandoned.sum() >= 3:
        patient = patience(
            (visits.waited_until - visits.arrival)[~visits.lost], visits.abandoned[~visits.lost]
        )
    shifted = any(isinstance(station.servers.value, np.ndarray) for station in draft.stations)
    draft.is_line = routing.serial and not (patient or shifted or visits.lost.any())
    saturated = draft.is_line and _never_starves(draft, used)
    if saturated:
        draft.cycle = None
    for route, share in routing.routes.items():
        alike = sum(other for each, other in routing.routes.items() if each[0] == route[0])
        moments = visits.arrival[visits.first & (visits.station == route[0])]
        arrivals = None if saturated else arrivals_of(log, moments, draft.cycle, share / alike)
        name = "cases" if len(routing.routes) == 1 else f"route_{len(draft.sources) + 1}"
        while name in log.stations:
            name += "_"
        steps = Guess([log.stations[station] for station in route], routing.why)
        draft.sources.append(SourceDraft(name, steps, arrivals, patient))
    draft.unknowns = _unknowns(draft, saturated)
    return draft


def _never_starves(draft: Draft, route: list[int]) -> bool:
    """Whether the first station starts anew as soon as it can, in a log with no arrivals."""
    log, first = draft.log, draft.log.at(route[0])
    if log.has_arrivals:
        return False
    busy = (first.end - first.start).sum() / (first.end.max() - first.start.min())
    freed = np.append(first.end, log.at(route[1]).start) if draft.blocking_idles else first.end
    return bool(busy > 0.97 * draft.stations[0].servers.value or coincide(first.start, freed).mean() > 0.95)


def _overtaken(visits: Visits) -> float:
    """The share of those who waited and were passed by someone who came later."""
    served = visits.where(visits.served)
    starts = served.start[np.lexsort((served.start, served.arrival))]
    passed = starts[:-1] > np.minimum.accumulate(starts[::-1])[::-1][1:]
    return float(passed.sum() / max((served.start > served.arrival).sum(), 20))


def _unknowns(draft: Draft, saturated: bool) -> list[str]:
    log, visits = draft.log, draft.log.visits
    found = [
        "A log cannot tell work from a failure or a break inside a service, so the service times have these."
    ]
    if len(log.stations) > 1:
        found.append(
            "Blocking can hide in a service time too. It was taken out only where a full queue showed; "
            "any other queue has no limit in the study."
        )
    if saturated:
        found.append(
            "The first station was hardly ever idle unless blocked, so the line is taken never to starve."
        )
    elif not log.has_arrivals:
        found.append(
            "The log does not say when cases came (see --arrival), so the first wait is unknown. "
            "Starts stand in for arrivals, which makes them look smoother than they were."
        )
    if draft.cycle and (hours := opening_hours(log, draft.cycle)):
        found.append(hours)
    if draft.cycle:
        found.append("Days that are busier or better staffed than others are averaged, which shortens waits.")
    for station, name in enumerate(log.stations):
        if (share := _overtaken(log.at(station))) > 0.1:
            found.append(
                f"At {name}, {share:.0%} of those who waited were overtaken; the study serves in order."
            )
    pairs = np.unique((visits.resource * len(log.stations) + visits.station)[visits.resource >= 0])
    if shared := int((np.unique(pairs // len(log.stations), return_counts=True)[1] > 1).sum()):
        found.append(
            f"{shared} resource name(s) come at several stations; the study gives each its own servers."
        )
    if left_out := sorted(set(log.stations) - {station.name for station in draft.stations}):
        found.append(f"Hardly any case visits {', '.join(left_out)}, so the study leaves that out.")
    return found
