"""Who works where, and what they do between two services."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from deo_dist.fitting.capacity import named_people, usual_peak
from deo_dist.fitting.durations import Guess, between_bounds
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.numerics.arrays import Array, Floats

_ENOUGH = 10
_A_SKILL = 0.02  # the share of a person's services that counts as a skill
Skills = dict[tuple[int, ...], list[int]]
"""For each set of stations, the people who work at exactly those stations."""


def skills_in(served: Visits, kinds: Array) -> Skills:
    """Group people by the kinds of work that they do. `kinds` numbers each visit, as by its station."""
    named = served.resource >= 0
    width = int(kinds.max()) + 1
    pairs, counts = np.unique(served.resource[named] * width + kinds[named], return_counts=True)
    people, own = np.divmod(pairs, width)
    kept = counts >= _A_SKILL * np.bincount(people, counts)[people]
    found: Skills = {}
    for person in np.unique(people[kept]).tolist():
        found.setdefault(tuple(own[kept & (people == person)].tolist()), []).append(person)
    return dict(sorted(found.items(), key=lambda item: (len(item[0]), item[0])))


def _by_person(served: Visits) -> tuple[Visits, Array, Array]:
    """Return the services sorted by person, the sort order, and which are followed by the same person."""
    order = np.lexsort((served.end, served.start, served.resource))
    own = served.where(order)
    return own, order, np.append(np.diff(own.resource) == 0, False) & (own.resource >= 0)


def teams(log: EventLog) -> list[list[int]]:
    """Return the stations in groups that have people in common."""
    count, served = len(log.stations), log.visits.where(log.visits.served)
    linked = np.eye(count, dtype=np.bool_)
    if (served.resource >= 0).any():
        for stations in skills_in(served, served.station):
            linked[np.ix_(stations, stations)] = True
    number, labels = connected_components(linked, directed=False)
    found = []
    for stations in (np.flatnonzero(labels == label).tolist() for label in range(number)):
        own, _, followed = _by_person(served.where(np.isin(served.station, stations)))
        # A name that is at two stations at once belongs to two servers, such as machine 1 of each.
        at_once = followed & (np.roll(own.start, -1) < own.end - log.tick)
        at_once &= np.roll(own.station, -1) != own.station
        is_shared = len(stations) > 1 and named_people(own) and at_once.mean() < 0.02
        found += [stations] if is_shared else [[station] for station in stations]
    return found


def after_work(log: EventLog, visits: Visits, waited: Array) -> tuple[Guess | None, Visits]:
    """Return the after-work time, if any, and the visits with their ends extended by it.

    If a person's next job had waited, the gap before that job is exactly the after-work. Otherwise the
    after-work ended within the gap, but not while anybody waited. `waited` marks the served visits that have
    a logged wait.
    """
    served = visits.where(visits.served)
    if not named_people(served):
        if usual_peak(served) > 1:
            return None, visits
        served = replace(served, resource=np.zeros(len(served), np.int64))
    own, order, followed = _by_person(served)
    gaps: Floats = np.where(followed, np.roll(own.start, -1) - own.end, np.inf).clip(0)
    service = float((own.end - own.start).mean())
    exact = followed & np.roll(waited[order], -1)
    if exact.sum() < _ENOUGH or np.quantile(gaps[exact], 0.25) < max(1.5 * log.tick, 0.002 * service):
        return None, visits
    exact &= gaps < 20 * np.median(gaps[exact])  # longer gaps are nights or breaks
    bounded, queue_ends = followed & ~exact, np.append(-np.inf, np.sort(served.start[waited]))
    last_wait = queue_ends[np.searchsorted(queue_ends, np.roll(own.start, -1)[bounded]) - 1]
    guess = between_bounds(gaps[exact], last_wait - own.end[bounded], gaps[bounded])
    assert guess.seen is not None
    ends = np.empty(len(own))
    ends[order] = np.where(exact, np.roll(own.start, -1), own.end + np.minimum(gaps, guess.seen.mean()))
    end = visits.end.copy()
    end[visits.served] = np.minimum(ends, served.end + gaps[np.argsort(order)] * (1 - 1e-9))
    why = f"from the gaps between a person's services while a job was waiting: {guess.why}"
    return replace(guess, why=why), replace(visits, end=end)


def batches(log: EventLog, visits: Visits) -> tuple[Guess | None, Visits]:
    """Return the batch size, if jobs are served in batches, and the visits with one row for each batch."""
    served = visits.where(visits.served)
    own = served.where(np.lexsort((served.arrival, served.resource, served.end, served.start)))
    is_first = np.any([np.diff(each, prepend=-2) != 0 for each in (own.start, own.end, own.resource)], axis=0)
    sizes = np.diff(np.flatnonzero(is_first), append=len(own))
    if sizes[sizes > 1].sum() < 0.2 * len(own) or (own.end - own.start).mean() < 10 * log.tick:
        return None, visits
    least, most = int(np.quantile(sizes, 0.02, method="higher")), int(sizes.max())
    why = (
        f"{len(sizes):,} batches of services began and ended together, with {sizes.mean():.3g} jobs on "
        "average"
    )
    why += f", and {(sizes == most).mean():.0%} of them had {most}"
    # A batch is ready once its least number has come.
    return Guess({"least": least, "most": most}, why), own.where(
        np.flatnonzero(is_first) + np.minimum(least, sizes) - 1
    )
