"""The `[network]` table of a study; see docs/networks.md."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from deo_dist.errors import suggest
from deo_dist.section import Count, Name, NonNegative, Positive, Real, Section, Whole
from deo_dist.study.line import Places, Range, Servers
from deo_dist.study.times import Time

Share = Annotated[Real, Field(ge=0, le=1)]
MOST_TABLES = 1000
"""Of sources, of stations, and of resources."""
MOST_SHIFTS = 2016
"""In all: one for every five minutes of a week."""


class Rates(Section):
    """Poisson arrivals, at each rate in turn for one period. The list repeats."""

    rates: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    period: Positive

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not any(self.rates):
            raise ValueError("every rate is zero, so nothing arrives")
        return self


def _arrival_form(value: Any) -> str:
    rates = isinstance(value, Rates) or (isinstance(value, Mapping) and "rates" in value)
    return "<rates>" if rates else "<time>"


def _server_form(value: Any) -> str:
    return "<word>" if isinstance(value, str) else "<count>"


def _as_shares(to: Any) -> Any:
    return {to: 1} if isinstance(to, str) else to


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Arrivals = Annotated[
    Annotated[Rates, Tag("<rates>")] | Annotated[Time, Tag("<time>")], Discriminator(_arrival_form)
]
AnyServers = Annotated[
    Annotated[Literal["unlimited"], Tag("<word>")] | Annotated[Servers, Tag("<count>")],
    Discriminator(_server_form),
]


class Step(Section):
    station: str
    service: Time | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, step: Any) -> Any:
        return {"station": step} if isinstance(step, str) else step


class JobSource(Section):
    """One class of jobs."""

    name: Name = "jobs"
    arrivals: Arrivals | None = None
    """Without any, a new job enters whenever the cap allows."""
    route: Annotated[tuple[Step, ...], BeforeValidator(_listed), Field(min_length=1)]
    priority: Whole = 0
    batch: Annotated[Count, Field(le=10**6)] = 1
    patience: Time | None = None
    cap: Servers | None = None
    """The most of its jobs inside at once."""


class Shift(Section):
    name: Name
    start: NonNegative
    length: Positive
    servers: Places = 1


class Crew(Section):
    """Servers, or the shifts that they work."""

    name: Name
    servers: AnyServers | None = None
    shift: tuple[Shift, ...] = ()

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.shift and self.servers is not None:
            raise ValueError(
                f"{self.name} has both servers and shifts; for people always on duty, add a shift"
            )
        _distinct(
            ["servers", "queue", *(shift.name for shift in self.shift)], f"{self.name} has the shift name"
        )
        return self


class Breakdown(Section):
    name: Name = "failure"
    uptime: Time
    repair: Time
    repairer: str | None = None
    """The resource that a repair must wait for."""


class Station(Crew):
    service: Time | None = None
    queue: Places | None = None
    to: Annotated[dict[str, NonNegative], BeforeValidator(_as_shares)] = Field(default_factory=dict)
    uses: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    """The resources of which a service holds one each."""
    preempt: Literal["resume", "restart"] | None = None
    balk: Annotated[tuple[Share, ...], Field(min_length=1)] | None = None
    """The chance that a job which must wait leaves at once, with 0, 1, ... others waiting."""
    failure: tuple[Breakdown, ...] = ()
    assemble: dict[str, Count] = Field(default_factory=dict)
    """How many jobs of each class make one. It goes on as the first."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (total := sum(self.to.values())) > 1 + 1e-9:
            raise ValueError(f"the shares in {self.name}.to add up to {total:g}, which is over 1")
        if self.preempt and (self.uses or any(failure.repairer for failure in self.failure)):
            raise ValueError(f"{self.name} cannot pre-empt a service that holds a resource or a repairer")
        if self.assemble and self.balk:
            raise ValueError(f"{self.name} assembles, so its parts cannot balk")
        _distinct([failure.name for failure in self.failure], f"{self.name} has the failure name")
        _distinct(self.uses, f"{self.name} uses")
        return self

    @property
    def onward(self) -> dict[str, float]:
        return {name: share for name, share in self.to.items() if share}

    def builds_in(self, source: str) -> bool:
        """Whether jobs of this class end here, as parts of another."""
        return source in self.assemble and source != next(iter(self.assemble))

    @property
    def lets_out(self) -> bool:
        return sum(self.to.values()) < 1 - 1e-9


class Network(Section):
    cycle: Positive | None = None
    cap: Servers | None = None
    """The most jobs inside at once."""
    monotone: Literal["mean"] | None = None
    """The user's word that more of a decision never worsens a target's expected value."""
    source: Annotated[tuple[JobSource, ...], Field(min_length=1, max_length=MOST_TABLES)]
    station: Annotated[tuple[Station, ...], Field(min_length=1, max_length=MOST_TABLES)]
    resource: Annotated[tuple[Crew, ...], Field(max_length=MOST_TABLES)] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _distinct(
            [source.name for source in self.source] + [crew.name for crew in self.crews],
            "sources, stations and resources have the name",
        )
        self._check_names()
        self._check_shifts()
        for source in self.source:
            self._check_way(source)
        return self

    @property
    def crews(self) -> tuple[Crew, ...]:
        return *self.station, *self.resource

    @property
    def stations(self) -> dict[str, Station]:
        return {station.name: station for station in self.station}

    def _check_names(self) -> None:
        stations, resources = self.stations, [resource.name for resource in self.resource]
        for source in self.source:
            _known([step.station for step in source.route], "station", stations, f"{source.name}.route")
            if source.arrivals is None and source.cap is None and self.cap is None:
                raise ValueError(f"{source.name} needs arrivals; or a cap, to keep that many jobs inside")
        for name, station in stations.items():
            _known(station.to, "station", stations, f"{name}.to")
            _known(station.uses, "resource", resources, f"{name}.uses")
            _known(station.assemble, "source", [source.name for source in self.source], f"{name}.assemble")
            for failure in (failure for failure in station.failure if failure.repairer):
                _known([failure.repairer or ""], "resource", resources, f"{name}.{failure.name}.repairer")

    def _check_shifts(self) -> None:
        if (count := sum(len(crew.shift) for crew in self.crews)) > MOST_SHIFTS:
            raise ValueError(f"it has {count:,} shifts, and the limit is {MOST_SHIFTS:,}")
        for crew in self.crews:
            for shift in crew.shift:
                if self.cycle is None:
                    raise ValueError(f"{crew.name} has shifts, so give the `cycle` with which they repeat")
                if shift.length > self.cycle or shift.start > self.cycle:
                    raise ValueError(f"{crew.name}.{shift.name} does not fit in the cycle of {self.cycle:g}")

    def route_of(self, source: JobSource) -> tuple[tuple[Step, ...], list[str]]:
        """The steps that its jobs take, and the stations that `to` can bring them to afterwards.

        Both end where the job is built into another.
        """
        stations = self.stations
        for position, step in enumerate(source.route):
            if stations[step.station].builds_in(source.name):
                return source.route[: position + 1], []
        reached = list(stations[source.route[-1].station].onward)
        seen = set(reached)
        for name in reached:
            if not stations[name].builds_in(source.name):
                reached += [following for following in stations[name].onward if following not in seen]
                seen.update(stations[name].onward)
        return source.route, reached

    def _check_way(self, source: JobSource) -> None:
        stations, (steps, reached) = self.stations, self.route_of(source)
        for step in (*steps, *(Step(station=name) for name in reached)):
            station = stations[step.station]
            if station.assemble and source.name not in station.assemble:
                raise ValueError(
                    f"{source.name} can come to {station.name}, whose `assemble` does not list it"
                )
            if step.service is None and station.service is None and not station.builds_in(source.name):
                raise ValueError(f"{station.name} has no service time for {source.name}; give it a `service`")
        feeders = defaultdict(list)
        for name in reached:
            for following in stations[name].onward:
                feeders[following].append(name)
        waiting = [n for n in reached if stations[n].lets_out or stations[n].builds_in(source.name)]
        leaving = set(waiting)
        while waiting:
            more = set(feeders[waiting.pop()]) - leaving
            leaving |= more
            waiting += more
        if trapped := [name for name in reached if name not in leaving]:
            raise ValueError(
                f"nobody leaves the loop through {', '.join(trapped)}: let the shares in some `to` add up "
                "to less than 1"
            )

    def sizes(self) -> Iterator[tuple[str, int | Range, tuple[str | int, ...]]]:
        """Every number that a decision could stand for: its name, its value or range, and its place here."""
        for table, crews in (("station", self.station), ("resource", self.resource)):
            for k, crew in enumerate(crews):
                if not crew.shift and crew.servers != "unlimited":
                    yield f"{crew.name}.servers", crew.servers or 1, (table, k, "servers")
                for position, shift in enumerate(crew.shift):
                    yield f"{crew.name}.{shift.name}", shift.servers, (table, k, "shift", position, "servers")
                if isinstance(crew, Station) and crew.queue is not None:
                    yield f"{crew.name}.queue", crew.queue, (table, k, "queue")
        for k, source in enumerate(self.source):
            if source.cap is not None:
                yield f"{source.name}.cap", source.cap, ("source", k, "cap")
        if self.cap is not None:
            yield "cap", self.cap, ("cap",)


def _distinct(names: Collection[str], whose: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{whose} {name!r} twice, or that name is taken")


def _known(used: Collection[str], kind: str, known: Collection[str], place: str) -> None:
    for name in used:
        if name not in known:
            raise ValueError(f"{place}: there is no {kind} {name!r}; {suggest(name, known)}")
