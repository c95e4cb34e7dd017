"""Find evidence in a log against a draft without simulating it, and note what the log cannot show."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from deo_dist.fitting.capacity import (
    busy_at_starts,
    idle_while_waiting,
    named_people,
    unsteadiness,
    usual_peak,
)
from deo_dist.fitting.classes import overtaking
from deo_dist.fitting.crews import Crew
from deo_dist.fitting.demand import coverage, opening_hours, trend
from deo_dist.fitting.draft import Draft
from deo_dist.fitting.ordering import by_time, overlaps
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.models.notes import Detail
from deo_dist.numerics.arrays import Ints
from deo_dist.words import counted

_MATERIAL_TREND = 0.1
_UNSTEADY = 0.75  # servers


def contradictions(draft: Draft) -> list[str]:
    """Return the ways in which the log contradicts the draft, each with the flag or key that would fix it."""
    found = [*draft.log.doubts, *_repeated_visits(draft)]
    for crew in draft.crews:
        if crew.work.served.any():
            found += _against(draft, crew)
    found += [f"the study leaves out {each}" for each in draft.left_out]
    if (rise := trend(draft.log, draft.cycle)) and abs(rise) > _MATERIAL_TREND:
        found.append(f"{_trend(rise)}; fit only its last part with --where, or change the `arrivals`")
    return found


def _trend(rise: float) -> str:
    return f"demand {'rose' if rise > 0 else 'fell'} by {abs(rise):.0%} of its mean over the log"


def _place(draft: Draft, crew: Crew) -> str:
    return " and ".join(draft.log.stations[station] for station in crew.stations)


def _repeated_visits(draft: Draft) -> Iterator[str]:
    log, visits = draft.log, draft.log.visits
    at_once = overlaps(by_time(visits), len(log.stations)).diagonal()
    for station in draft.services:
        here = visits.station == station
        each = here.sum() / len(np.unique(visits.case[here]))
        again = (here & np.roll(here, 1) & ~visits.first).sum() / here.sum()
        is_odd = again > 0.02 or each > (2.5 if draft.shares is None else 1.5)
        if at_once[station] > 0.02 * here.sum() or (is_odd and not log.case_is_named):
            yield (
                f"a case has {each:.3g} rows at {log.stations[station]} on average, so that column may name "
                "a customer or an order; use --case to name the column that identifies one job, even if it "
                "is the same column"
            )


def load_of(draft: Draft, crew: Crew) -> float:
    """Return the crew's work divided by its time on duty, over the period in which cases arrived."""
    log, levels = draft.log, crew.staffing.levels
    served = crew.work.where(crew.work.served)
    on_duty = levels[0] * log.length
    if crew.staffing.varies and log.hour:
        on_duty = levels @ coverage(log, len(levels)) * log.hour
    return float(log.work(served).sum() / on_duty) if on_duty else 0.0


def is_overloaded(draft: Draft, crew: Crew) -> bool:
    return draft.log.has_arrivals and not (crew.batch or draft.patience) and load_of(draft, crew) > 1


def _only_crowds_wait(log: EventLog, served: Visits, busy: Ints) -> bool:
    """Return whether waits occur mainly at busy times, which points to capacity and not to a logging lag."""
    waited = served.start - served.arrival > 2 * log.tick
    return bool(5 <= waited.sum() < len(served) / 2 and np.median(busy[waited]) > np.median(busy))


def _against(draft: Draft, crew: Crew) -> Iterator[str]:
    log, work, place = draft.log, crew.work, _place(draft, crew)
    served = work.where(work.served)
    times, busy = log.work(served), busy_at_starts(served)
    if 0 < (people := named_people(served)) < (peak := usual_peak(served)):
        yield (
            f"{place} has {peak} services at once, but the number of named people is only {people}; if its "
            "times include the wait, name the true --start, and if the names are of teams, skip that "
            "column with --ignore"
        )
    if is_overloaded(draft, crew):
        yield (
            f"the load at {place} is {load_of(draft, crew):.3g} times its servers, so its queue grew all "
            "through the log; the study's `horizon` is the log's length, and its results do not hold for "
            "longer runs"
        )
    is_held_up = bool(draft.rooms) and not all(
        station == draft.sources[0].route[-1] for station in crew.stations
    )
    if (
        crew.shows_waits
        and len(draft.crews_at(crew.stations[0])) == 1
        and not (is_held_up and draft.blocking_idles)
    ):
        idle, waits = idle_while_waiting(log, work, crew.staffing), (work.waited_until - work.arrival).sum()
        is_material = idle > max(0.02 * times.sum(), log.tick * len(work))
        if idle > 0.2 * waits and (is_material or _only_crowds_wait(log, served, busy)):
            flag = "" if people else "name the people with --resource, or "
            yield (
                f"for {idle / waits:.0%} of the waiting at {place}, a server was free; {flag}give the "
                "station the `after_work`, `shift` or `failure` that explains it"
            )
    if not (is_held_up or crew.after_work or len(crew.stations) > 1) and np.ptp(busy):
        link = stats.spearmanr(busy, times) if np.ptp(times) and len(times) > 30 else None
        if link is not None and link.statistic > 0.15 and link.pvalue < 1e-4:
            yield (
                f"services at {place} are longer when more are under way, as if waits were counted in them; "
                "name the moment at which work begins with --start, and the one before with --arrival"
            )


def unidentified(draft: Draft) -> list[str]:
    places = ", ".join(_place(draft, crew) for crew in draft.crews if not crew.staffing.is_identified)
    return [
        f"hardly anybody waits at {places}, so the log cannot identify the servers, nor show that the "
        "service times exclude waiting; name the people with --resource, or set the `servers`"
    ] * bool(places)


def limits_of(draft: Draft) -> list[str]:
    """Return notes on what the log cannot show, and on what it shows but the study leaves out."""
    log = draft.log
    found: list[str] = [
        Detail(
            "A log cannot tell work from a failure or a break inside a service, so the service times "
            "include both."
        )
    ]
    for station, name in enumerate(log.stations):
        if name in log.pauses and len(served := log.at(station).where(log.at(station).served)):
            count = (served.end - served.start - log.work(served) > log.tick).sum()
            found.append(
                f"At {name}, {counted(count, 'service spans', 'services span')} hours in which no service "
                "there ever starts or ends. Those hours were subtracted from the service times, and the "
                "study pauses work at the end of a shift."
            )
    for crew in draft.crews:
        if (spread := unsteadiness(log, crew.work, crew.staffing)) > _UNSTEADY:
            found.append(
                f"At {_place(draft, crew)}, the number of servers at work while jobs wait varies by about "
                f"{spread:.1f} within one hour of the cycle. The study has a fixed number for each hour, so "
                "its waits may be too short. Model the absences as `breaks`, or as a `failure` by server."
            )
    if len(log.stations) > 1:
        found.append(
            Detail(
                "Service times can also include blocking. It was removed only where the log shows a full "
                "queue; every other queue has no limit in the study."
            )
        )
    if draft.never_starves:
        found.append(
            "The first station was hardly ever idle unless blocked, so the line is taken never to starve."
        )
    elif not log.has_arrivals:
        found.append(
            "The log does not say when cases came (see --arrival), so the first wait is unknown. If cases "
            "appear to queue for their first service, arrivals are assumed to be Poisson."
        )
    if draft.cycle and (hours := opening_hours(log, draft.cycle)):
        found.append(hours)
    if (rise := trend(log, draft.cycle)) and abs(rise) <= _MATERIAL_TREND:
        found.append(f"{_trend(rise).capitalize()}; the study uses the mean.")
    for station in draft.services.keys() - draft.hidden:
        if (share := overtaking(log.at(station))) > 0.1:
            found.append(
                f"At {log.stations[station]}, {share:.0%} of the jobs that waited overtook another of their "
                "class; the study serves each class in order of arrival."
            )
    if left_out := [name for station, name in enumerate(log.stations) if station not in draft.services]:
        found.append(f"Hardly any case visits {', '.join(left_out)}, so the study leaves that out.")
    return found
