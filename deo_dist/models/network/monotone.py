"""Which of a network's metrics more resources can never worsen on a sample, and what stands in the way.

In a *plain* network a station cannot tell its jobs apart: all get the same service, go on by the same rule,
and wait their turn. With the i-th service time for its i-th start and the k-th routing draw for its k-th
finish, every start and departure is then a maximum of sums of earlier ones, so none is later with more
servers, places or cap. A job's own times need not be monotone, but their total is.

At a *front* station, which only new jobs come to, the i-th start is always the same job. There each job's own
wait is monotone too, whatever happens further on, as long as that cannot block it.
"""

from collections import defaultdict
from collections.abc import Iterator

from deo_dist.models.network.metrics import Metric
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.schema import Sample

_BETTER = {"mean_system_time": -1, "mean_wait": -1, "throughput": 1, "service_level": 1, "wait_level": 1}


class Monotonicity:
    def __init__(self, network: Network, sample: Sample) -> None:
        self._network, self._warmed = network, bool(sample.warmup or sample.warmup_time)
        self._stations = stations = network.stations
        self.visitors: dict[str, list[JobSource]] = defaultdict(list)
        self._feeders: dict[str, set[str | None]] = defaultdict(set)  # None is the outside
        self._treatments: dict[str, set[object]] = defaultdict(set)
        for source in network.source:
            steps, reached = network.route_of(source)
            self._feeders[steps[0].station].add(None)
            for k, step in enumerate(steps):
                onward = {steps[k + 1].station: 1.0} if k + 1 < len(steps) else stations[step.station].onward
                self._visit(source, step.station, None if step.service is None else (source.name, k), onward)
            for name in reached:
                self._visit(source, name, None, stations[name].onward)
        self._capped = network.cap is not None or any(source.cap is not None for source in network.source)
        self.obstacle = next(self._obstacles(), None)
        """Why the network is not plain, if it is not."""

    def _visit(self, source: JobSource, station: str, own_service: object, onward: dict[str, float]) -> None:
        self.visitors[station].append(source)
        self._treatments[station].add((own_service, tuple(onward.items())))
        for following in onward:
            self._feeders[following].add(station)

    def _out_of_turn(self, station: Station) -> Iterator[str]:
        """What keeps the station from simply serving all who come, in order."""
        visitors, name = self.visitors[station.name], station.name
        if station.assemble:
            yield f"{name} assembles"
        if station.uses or any(failure.repairer for failure in station.failure):
            yield f"{name} competes for a resource"
        if station.servers == "unlimited":
            return  # nobody waits
        if len({source.priority for source in visitors}) > 1:
            yield f"{name} serves by priority"
        if impatient := [source.name for source in visitors if source.patience is not None]:
            yield f"{impatient[0]} can abandon the queue (patience)"
        if station.balk:
            yield f"jobs can balk at {name}"
        if station.queue is not None and None in self._feeders[name]:
            yield f"jobs can be lost at {name}, whose queue has a limit"

    def _obstacles(self) -> Iterator[str]:
        for name in self.visitors:
            station = self._stations[name]
            yield from self._out_of_turn(station)
            if len(self._treatments[name]) > 1:
                yield f"{name} is shared by classes or steps that differ in their service or their way on"
            if station.queue is not None and len(self._feeders[name]) > 1:
                yield f"streams merge at {name}, which can block them"
            if station.queue is not None and station.shift:
                yield f"the room at {name} changes with its shifts"
        if self._capped and len(self._network.source) > 1:
            yield "a cap holds back some classes and not others"

    def _can_block(self, name: str) -> bool:
        return any(s.queue is not None and name in self._feeders[n] for n, s in self._stations.items())

    def _not_front(self, name: str, kind: str) -> str | None:
        if reason := next(self._out_of_turn(self._stations[name]), None):
            return reason
        if self._feeders[name] != {None} or self._capped:
            return f"jobs can reach {name} sooner, or in another order, when there is more of something else"
        if self._can_block(name) and (self.obstacle or kind in ("mean_system_time", "service_level")):
            return f"{name} can be blocked"
        return None

    def _only_at_front(self, sources: list[JobSource], kind: str) -> str | None:
        for source in sources:
            steps, reached = self._network.route_of(source)
            if reason := self._not_front(steps[0].station, kind):
                return reason
            if len(steps) > 1 or reached:
                return (
                    self.obstacle
                    or "single jobs can be overtaken, so only the totals over all jobs are monotone"
                )
        return None

    def _not_total(self, metric: Metric) -> str | None:
        """Why a metric of the whole system is not monotone as a total over all jobs."""
        if self.obstacle:
            return self.obstacle
        if metric.kind == "throughput":
            return "the warm-up ends sooner with more resources" if self._warmed else None
        if any(source.arrivals is None for source in self._network.source):
            return "with more resources, jobs are let in sooner"
        if metric.probe.windows > 1 or metric.kind.endswith("_level"):
            return "single jobs can be overtaken, so only the totals over all jobs are monotone"
        if metric.kind == "mean_wait" and (self._warmed or any(map(self._can_block, self._stations))):
            return (
                "with a warm-up or blocking, only the whole time in the system is monotone, and not the wait"
            )
        return None

    def is_whole(self, metric: Metric) -> bool:
        """Whether it is about all jobs in the whole system."""
        first_source, sources = len(self._stations), len(self._network.source)
        return metric.probe.scope == first_source + sources or (
            metric.probe.scope == first_source and sources == 1
        )

    def why_not(self, metric: Metric) -> str | None:
        scope, stations = metric.probe.scope, list(self._stations)
        if metric.kind not in _BETTER:
            return self.obstacle or f"{metric.kind} can go either way"
        if metric.kind == "throughput":
            if scope < len(stations) or self.is_whole(metric):
                return self._not_total(metric)
            return self.obstacle or "the classes can take each other's places"
        if scope < len(stations):
            return self._not_front(stations[scope], metric.kind)
        if not self.is_whole(metric):
            return self._only_at_front([self._network.source[scope - len(stations)]], metric.kind)
        return self._only_at_front(list(self._network.source), metric.kind) and self._not_total(metric)

    def trend(self, metric: Metric) -> int:
        return 0 if self.why_not(metric) else _BETTER[metric.kind]

    @property
    def by_rank(self) -> bool:
        """Whether the time in the system needs its warm-up taken by rank to be monotone."""
        return not self.obstacle and bool(self._only_at_front(list(self._network.source), "mean_system_time"))
