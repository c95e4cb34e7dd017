"""An `[events]` table at one design, as the arrays that the kernel reads."""

from dataclasses import dataclass

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.events import kernel
from deo_dist.models.events.kernel import TO_THE_END, UNLIMITED, UNTIL_CLOSING
from deo_dist.models.events.structure import Structure, structure
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.study.conditions import ONE, Linear, inequalities, linear
from deo_dist.study.events import Events, Metric
from deo_dist.study.sampling import DEFAULT_JOBS, Source
from deo_dist.study.schema import Study

# A run waits for a rare event until the busiest event has executed ten times `jobs`, but at least this often.
_LONGEST = 250_000


@dataclass(frozen=True)
class System:
    changes: Ints
    """[event, state]"""
    effects: Ints
    """[event, condition]: what an execution adds to the slack."""
    net: kernel.Net
    plan: kernel.Plan


def _matrix(rows: list[Linear], names: list[str]) -> Ints:
    return np.array([[row.get(name, 0) for name in names] for row in rows], np.int64).reshape(-1, len(names))


class Systems:
    """Builds the `System` of any design. States, changes and slacks are all linear in (1, decisions)."""

    def __init__(self, events: Events, study: Study, delays: dict[int, Source]) -> None:
        self._events, self._sample, self._delays = events, study.sample, delays
        self.names, self.states = [event.name for event in events.event], list(events.state)
        inputs, size = [ONE, *study.decisions], len(self.names)
        self._initial = _matrix([linear(value, study.decisions) for value in events.state.values()], inputs)
        amounts = [linear(e.change.get(s, 0), study.decisions) for e in events.event for s in self.states]
        self._changes = _matrix(amounts, inputs).reshape(size, len(self.states), len(inputs))
        conditions = [
            (e, text, row)
            for e, event in enumerate(events.event)
            for text, row in inequalities(event.when, [*self.states, *study.decisions])
        ]
        self.conditions = [text for _, text, _ in conditions]
        self._owners = np.array([e for e, *_ in conditions], np.int64)
        self._in_states = _matrix([row for *_, row in conditions], [ONE, *self.states])[:, 1:]
        self.slacks = _matrix([row for *_, row in conditions], inputs) + self._in_states @ self._initial
        """[condition, 1 + decision]: the initial slack, as a linear function of the decisions."""
        self.decided_changes = self._changes[:, :, 1:].any(axis=(0, 1))
        """Whether each decision is in some `change`."""
        self._after = np.array([self.names.index(e.after) if e.after else size for e in events.event])
        self._sources = np.array([event.arrives for event in events.event])
        self._rows = np.array([(delays[e].rows if e in delays else None) or UNLIMITED for e in range(size)])
        self._known: dict[bytes, System] = {}
        smallest = np.array([1, *(each.min for each in study.decisions.values())])
        self.jobs = self._job_count(self._structure(self._changes @ smallest))
        self.at(smallest[1:])  # so that a mistake shows before any run

    def initial(self, design: Floats) -> Ints:
        return self._initial @ np.append(1, design).astype(np.int64)

    def slack(self, design: Floats) -> Ints:
        return self.slacks @ np.append(1, design).astype(np.int64)

    def at(self, design: Array) -> System:
        changes = self._changes @ np.append(1, design).astype(np.int64)
        if (key := changes.tobytes()) not in self._known:
            self._known[key] = self._system(changes)
        return self._known[key]

    def _structure(self, changes: Ints) -> Structure:
        return structure(changes[:, self._in_states.any(axis=0)], self._after, self._sources)

    def _job_count(self, found: Structure) -> int:
        """Return `sample.jobs`, or else the rows of replayed data in the group of events that has most."""
        if self._sample.jobs:
            return self._sample.jobs
        counts = [event.count for event in self._events.event]
        by_job = self._rows[np.array([count == "jobs" for count in counts])]
        if by_job.min(initial=UNLIMITED) < UNLIMITED:
            return int(by_job.min())
        replayed = (self._rows < UNLIMITED) & np.array([count is None for count in counts])
        by_group = [self._rows[replayed & (found.group == group)].min() for group in found.group[replayed]]
        return int(max(by_group, default=DEFAULT_JOBS))

    def _counts(self, found: Structure) -> tuple[Ints, Ints]:
        """Return the counts that the study gives, and how often each event can be scheduled."""
        listed = [self.jobs if e.count == "jobs" else e.count or UNLIMITED for e in self._events.event]
        given = np.array([min(int(count), UNLIMITED) for count in listed])
        needed = given.copy()
        # Where every event happens once for each arrival, `jobs` arrive and the system runs empty.
        plain = (
            self._sources.sum() == 1 and (found.group == found.group[0]).all() and given.min() == UNLIMITED
        )
        if plain and not self._sample.horizon:
            needed[self._sources] = self.jobs
        for e, delays in self._delays.items():
            if needed[e] < UNLIMITED:
                delays.require(needed[e])
        # Replayed arrivals end with their data. Other data may only end once it has served `jobs`.
        may_end = self._sources | (self._rows >= (UNLIMITED if self._sample.horizon else self.jobs))
        return given, np.where(may_end, np.minimum(needed, self._rows), needed)

    def _quota(self, found: Structure, given: Ints, counts: Ints) -> Ints:
        if self._sample.horizon:
            return given
        quota = given.copy()
        for e in np.flatnonzero(given == UNLIMITED):
            group = found.group == found.group[e]
            jobs = self.jobs if self._sample.jobs or given[group].min() == UNLIMITED else UNLIMITED
            quota[e] = min(jobs, counts[group].min())
        return quota

    def _system(self, changes: Ints) -> System:
        events, sample, found = self._events.event, self._sample, self._structure(changes)
        effects = changes @ self._in_states.T
        movers, touched = np.nonzero(effects)
        given, counts = self._counts(found)
        net = kernel.Net(
            timed=np.array(list(self._delays), np.int64),
            immediate=np.flatnonzero([event.immediate for event in events]),
            after=self._after,
            parallel=np.array([min(e.parallel or (UNLIMITED if e.after else 1), UNLIMITED) for e in events]),
            counts=counts,
            owners=self._owners,
            first=np.searchsorted(movers, np.arange(len(events) + 1)),
            touched=touched.copy(),
            amounts=effects[movers, touched],
        )
        quota = self._quota(found, given, counts)
        watched, pairs = np.zeros(len(events), np.int64), set()
        for name, metric in self._events.metrics.items():
            for e in map(self.names.index, metric.events):
                watched[e] = max(watched[e], UNTIL_CLOSING if metric.rate else TO_THE_END)
                if quota[e] <= sample.warmup:
                    raise InputError(f"sample.warmup leaves no execution of {self.names[e]!r} to measure")
            pairs |= self._pairs(name, metric, found)
        plan = kernel.Plan(
            quota=quota,
            watched=watched,
            required=(given < UNLIMITED) & (sample.horizon is None),
            sources=self._sources,
            group=found.group,
            fed=found.fed,
            draining=found.fed & ~np.isin(found.group, found.group[self._sources]),
            pairs=np.array(sorted(pairs), np.int64).reshape(-1, 2),
            warmup=sample.warmup,
            warmup_time=sample.warmup_time or 0.0,
            horizon=sample.horizon or np.inf,
            longest=UNLIMITED if sample.horizon else max(10 * self.jobs, _LONGEST),
            patience=10**6 + len(events) * self.jobs,
        )
        return System(changes, effects, net, plan)

    def _pairs(self, name: str, metric: Metric, found: Structure) -> set[tuple[int, int]]:
        """Return the pairs, in both orders, of a source and an event whose mean times a metric subtracts.

        The mean of differences is the difference of means only if the i-th executions are of the same jobs.
        """
        weights = np.array([metric.mean.get(event, 0.0) for event in self.names])
        unmatched = np.bincount(found.group, weights, len(weights))[found.group] * (weights != 0)
        unmatched[np.abs(unmatched) < 1e-9 * np.abs(weights).max()] = 0
        pairs = set()
        for later in np.flatnonzero(weights > 0).tolist():
            for earlier in np.flatnonzero(weights < 0).tolist():
                if found.part[later] == found.part[earlier] and unmatched[later] > 0 > unmatched[earlier]:
                    raise InputError(
                        f"events.metrics.{name}: {self.names[later]} does not happen once for each "
                        f"{self.names[earlier]}, so their mean times are not of the same jobs. Measure from "
                        "an event without delay that takes in one job at a time, after any batch, loss or "
                        "branch"
                    )
                if found.group[later] == found.group[earlier] and self._sources[[later, earlier]].any():
                    pairs |= {(later, earlier), (earlier, later)}
        return pairs
