"""Which jobs can come to each station of a network, from where, and which keys its study uses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from deo_dist.inputs.section import Section
from deo_dist.study.network import Batch, Breakdown, Crew, JobSource, Network, Retry, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.shifts import Break, Shift

Keys = Mapping[type[Section], set[str]]
"""For each kind of table in a `[network]`, some of its keys."""

_TABLES = (Network, JobSource, Rates, Step, Crew, Shift, Break, Breakdown, Batch, Retry)


def keys_in_use(table: Section) -> list[str]:
    """Return the keys that do not have their default, except those that only say how much data there was."""
    used = []
    for key, field in type(table).model_fields.items():
        if key.endswith("estimated_from"):
            continue
        value, default = getattr(table, key), field.get_default(call_default_factory=True)
        if type(value) is not type(default) or value != default:
            used.append(
                "station = [...]"
                if key == "station" and isinstance(table, Step) and len(table.stations) > 1
                else key
            )
    return used


def unlisted(table: Section, allowed: Keys) -> Iterator[str]:
    """Yield the keys that are in use but not `allowed`, in `table` and in the tables inside it."""
    for key in keys_in_use(table):
        if key not in allowed.get(type(table), ()):
            yield key
        value = getattr(table, key, None)  # a choice of stations has a name of its own
        for inner in value if isinstance(value, tuple) else [value]:
            for part in inner if isinstance(inner, tuple) else [inner]:  # a fork has a list of lists
                if isinstance(part, _TABLES):
                    yield from unlisted(part, allowed)


class Layout:
    def __init__(self, network: Network, *, is_line: bool = False) -> None:
        self.is_line = is_line
        """Whether the network represents a `[line]`, which never turns a job away."""
        self.network, self.stations = network, network.stations
        self.routes = {source.name: network.route_of(source) for source in network.source}
        self.visitors: dict[str, dict[str, JobSource]] = {}
        """For each reachable station, the classes that can reach it."""
        self.feeders: dict[str, set[str | None]] = defaultdict(set)
        """For each station, where its jobs come from. None is the outside."""
        self.treatments: dict[str, set[object]] = defaultdict(set)
        """For each station, the distinct (service, onward route) pairs of its jobs.

        Valid for simple routes.
        """
        ways_on = {name: tuple(station.onward.items()) for name, station in self.stations.items()}
        for source in network.source:
            steps, reached = self.routes[source.name]
            for origin, name in network.links_of(source):
                self.feeders[name].add(origin)
            for k, step in enumerate(steps):
                onward = ((steps[k + 1].station, 1.0),) if k + 1 < len(steps) else ways_on[step.station]
                self._visit(source, step.station, None if step.service is None else (source.name, k), onward)
            for name in reached:
                self._visit(source, name, None, ways_on[name])
        self.capped = network.cap is not None or any(source.cap is not None for source in network.source)
        self.closed = any(source.arrivals is None for source in network.source)

    def _visit(
        self, source: JobSource, station: str, own_service: object, onward: tuple[tuple[str, float], ...]
    ) -> None:
        self.visitors.setdefault(station, {})[source.name] = source
        self.treatments[station].add((own_service, onward))

    @property
    def visited(self) -> list[Station]:
        return [self.stations[name] for name in self.visitors]

    def can_be_blocked(self, name: str) -> bool:
        return any(s.queue is not None and name in self.feeders[n] for n, s in self.stations.items())

    def upstream(self, name: str) -> set[str]:
        """Return the stations from which a job can reach `name`, directly or indirectly."""
        found, waiting = set[str](), [name]
        while waiting:
            new = {feeder for feeder in self.feeders[waiting.pop()] if feeder} - found
            found |= new
            waiting += new
        return found
