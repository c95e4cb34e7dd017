"""Decide which metrics of a network are provably monotone on a sample, and explain why others are not.

In a *plain* network a station cannot tell its jobs apart: all get the same service, go on by the same rule,
and wait their turn. With the i-th service time for its i-th start and the k-th routing draw for its k-th
finish, every start and departure is then a maximum of sums of earlier ones, so none is later with more
servers, places or cap. A job's own times need not be monotone, but their total is.

At a *front* station, which only new jobs come to, the i-th start is always the same job. There each job's own
wait is monotone too, as long as nothing further on can block it or end the run in a deadlock.

A higher speed shortens every term of those sums. After-work is one more term: the k-th goes with the k-th
departure.

Days, breaks and shrinkage only change the number on duty, which still never falls when a decision rises.

Each argument lists the keys that it covers. Nothing is proven for a study that uses any other key.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

from deo_dist.models.network.deadlock import deadlock_risk
from deo_dist.models.network.layout import Keys, Layout, keys_in_use, unlisted
from deo_dist.models.network.metrics import Metric
from deo_dist.study.metric_names import PERCENTILES
from deo_dist.study.network import Breakdown, Crew, JobSource, Network, Station
from deo_dist.study.parts import Rates, SpeedRange
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample
from deo_dist.study.shifts import Break, Shift

_BETTER = {"mean_system_time": -1, "mean_wait": -1, "throughput": 1, "service_level": 1, "wait_level": 1}

_ON_DUTY = {"name", "servers", "shift", "shrinkage"}
_IN_TURN: Keys = {
    Station: _ON_DUTY | {"service", "queue", "to", "failure", "after_work", "speed"},
    Breakdown: {"name", "uptime", "repair"},
    JobSource: {"name", "arrivals", "route", "batch", "cap"},
}
"""With only these keys, a station serves every job, in order of arrival."""
_FOR_RIVALS = {"priority", "preempt"}
"""The keys that have no effect where all jobs have the same priority."""
_FOR_WAITING = {"patience", "balk", *_FOR_RIVALS}
"""The keys that have no effect where servers are unlimited."""
_ELSEWHERE: Keys = {
    Network: {"cycle", "monotone", "cap", "source", "station", "resource"},
    JobSource: _IN_TURN[JobSource] | {"priority", "patience"},
    Rates: {"rates", "period", "busyness", "busyness_every"},
    Step: {"station", "service"},
    Station: _IN_TURN[Station] | {"uses", "preempt", "balk", "assemble"},
    Breakdown: _IN_TURN[Breakdown] | {"repairer"},
    Crew: _ON_DUTY,
    Shift: {"name", "start", "length", "servers", "days", "breaks"},
    Break: {"after", "length"},
}
"""The keys that, if used elsewhere, can affect a front station only through blocking or a deadlock."""

_EFFECTS = {
    "assemble": "{station} assembles",
    "uses": "{station} competes for a resource",
    "repairer": "{station} competes for a resource",
    "priority": "{station} serves by priority",
    "preempt": "{station} serves by priority",
    "patience": "{owner} can abandon the queue (patience)",
    "balk": "jobs can balk at {station}",
    "reduce": "reductions are proven only in a line of single machines, with no other decision and no `step`",
}
_UNKNOWN = "no proof covers the key `{key}`"
_OVERTAKEN = "single jobs can be overtaken, so only the totals over all jobs are monotone"


class Monotonicity:
    def __init__(self, layout: Layout, sample: Sample, unstaffed: Collection[str]) -> None:
        """Analyse a network.

        `unstaffed` names the stations that may never serve a job in the smallest design.
        """
        self._layout, self._network, self._stations = layout, layout.network, layout.stations
        self._warmed = bool(sample.warmup or sample.warmup_time)
        unknown = (
            _EFFECTS[key] if key == "reduce" else _UNKNOWN.format(key=key)
            for key in unlisted(self._network, _ELSEWHERE)
        )
        self._unknown = next(unknown, None)
        self.obstacle = self._unknown or next(self._obstacles(), None)
        """The reason why the network is not plain, if any."""
        self.stuck_with_more = self._why_stuck_with_more(unstaffed)
        """The reason why a design could get stuck although a smaller design does not, if any."""

    def _out_of_turn(self, station: Station) -> Iterator[str]:
        """Yield the reasons why the station does not simply serve every job in order of arrival."""
        visitors, idle = self._layout.visitors.get(station.name, {}).values(), set()
        if station.servers == "unlimited":
            idle = _FOR_WAITING
        elif len({source.priority for source in visitors}) < 2:
            idle = _FOR_RIVALS
        tables: list[Station | Breakdown | JobSource] = [station, *station.failure, *visitors]
        for table in tables:
            for key in keys_in_use(table):
                if key not in _IN_TURN[type(table)] | idle:
                    yield _EFFECTS.get(key, _UNKNOWN).format(station=station.name, owner=table.name, key=key)
        if isinstance(station.speed, SpeedRange) and (station.failure or station.shift):
            yield f"the speed of {station.name} decides which services its failures or shifts meet"
        if self._turns_away(station):
            yield f"jobs can be lost at {station.name}, whose queue has a limit"

    def _turns_away(self, station: Station) -> bool:
        limited = station.queue is not None and station.servers != "unlimited"
        return limited and None in self._layout.feeders[station.name] and not self._layout.is_line

    def _obstacles(self) -> Iterator[str]:
        for station in self._layout.visited:
            name = station.name
            yield from self._out_of_turn(station)
            if len(self._layout.treatments[name]) > 1:
                yield (
                    f"{name} is shared by classes or steps that differ in their service time or in where "
                    "they go next"
                )
            if station.queue is not None and len(self._layout.feeders[name]) > 1:
                yield f"streams merge at {name}, which can block them"
            if station.queue is not None and station.shift:
                yield f"the room at {name} changes with its shifts"
        if self._layout.capped and len(self._network.source) > 1:
            yield "a cap holds back some classes and not others"

    def _why_stuck_with_more(self, unstaffed: Collection[str]) -> str | None:
        """Return the reason why a larger design could get stuck, if any.

        An unstaffed station is harmless only if jobs reach it in every design or in none.
        """
        layout, sources = self._layout, self._network.source
        if risk := deadlock_risk(layout):
            return f"a deadlock is possible: {risk}"
        keeps_all = not any(source.patience is not None for source in sources) and not any(
            s.balk or s.assemble or (s.queue is not None and (s.preempt or self._turns_away(s)))
            for s in layout.visited
        )
        for name in unstaffed:
            in_front = layout.feeders[name] == {None} and not layout.capped
            on_only_route = len(sources) == 1 and any(step.station == name for step in sources[0].route)
            same_visits = keeps_all and (on_only_route or not layout.closed)
            if not (same_visits or (in_front and not any(self._out_of_turn(self._stations[name])))):
                return f"{name} may have nobody on duty, and whether a job comes to it depends on the design"
        return None

    def _not_front(self, name: str, kind: str) -> str | None:
        if reason := next(self._out_of_turn(self._stations[name]), None):
            return reason
        if self._layout.feeders[name] != {None} or self._layout.capped:
            return f"jobs can reach {name} sooner, or in another order, when other decisions are raised"
        if self._layout.can_be_blocked(name) and (self.obstacle or kind not in ("mean_wait", "wait_level")):
            return f"{name} can be blocked"
        return None

    def _only_at_front(self, sources: Collection[JobSource], kind: str) -> str | None:
        for source in sources:
            steps, reached = self._layout.routes[source.name]
            if reason := self._not_front(steps[0].station, kind):
                return reason
            if len(steps) > 1 or reached:
                return self.obstacle or _OVERTAKEN
        return None

    def _not_total(self, metric: Metric) -> str | None:
        """Return the reason why a system-wide metric is not monotone as a total over all jobs, if any."""
        if self.obstacle:
            return self.obstacle
        if metric.kind == "throughput":
            return "the warm-up ends sooner with more resources" if self._warmed else None
        if self._layout.closed:
            return "with more resources, jobs are let in sooner"
        if metric.probe.windows > 1 or metric.kind not in ("mean_system_time", "mean_wait"):
            return _OVERTAKEN
        if metric.kind == "mean_wait" and any(isinstance(s.speed, SpeedRange) for s in self._layout.visited):
            return "a faster station can make jobs wait longer at the next"
        if metric.kind == "mean_wait" and (self._warmed or any(s.queue is not None for s in self._fed())):
            return (
                "with a warm-up or blocking, only the whole time in the system is monotone, and not the wait"
            )
        return None

    def _fed(self) -> list[Station]:
        """Return the stations that receive jobs from a station."""
        return [station for name, station in self._stations.items() if self._layout.feeders[name] - {None}]

    def is_whole(self, metric: Metric) -> bool:
        """Return whether the metric covers all jobs in the whole system."""
        first_source, sources = len(self._stations), len(self._network.source)
        return metric.probe.scope == first_source + sources or (
            metric.probe.scope == first_source and sources == 1
        )

    def why_not(self, metric: Metric) -> str | None:
        """Return the reason why the metric is not known to be monotone, if any.

        A level is monotone only where each job's own time is, so a percentile is treated like its level.
        """
        metric = replace(metric, kind=PERCENTILES.get(metric.kind, metric.kind))
        return self._unknown or self._why_not_while_moving(metric) or self.stuck_with_more

    def _why_not_while_moving(self, metric: Metric) -> str | None:
        """Return the same as `why_not`, assuming that no run gets stuck."""
        scope, stations = metric.probe.scope, list(self._stations)
        if metric.kind not in _BETTER:
            return self.obstacle or f"{metric.kind} can rise or fall with more resources"
        if metric.kind == "throughput":
            if scope < len(stations) or self.is_whole(metric):
                return self._not_total(metric)
            return self.obstacle or "the classes can take each other's places"
        if scope < len(stations):
            return self._not_front(stations[scope], metric.kind)
        if not self.is_whole(metric):
            return self._only_at_front([self._network.source[scope - len(stations)]], metric.kind)
        return self._only_at_front(self._network.source, metric.kind) and self._not_total(metric)

    def trend(self, metric: Metric) -> int:
        return 0 if self.why_not(metric) else _BETTER.get(metric.kind, -1)

    @property
    def by_rank(self) -> bool:
        """Whether the time in the system needs its warm-up taken by rank to be monotone."""
        return not self.obstacle and bool(self._only_at_front(self._network.source, "mean_system_time"))
