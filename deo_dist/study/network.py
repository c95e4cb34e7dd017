"""The `[network]` table of a study; see docs/networks.md."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from deo_dist.errors import suggest
from deo_dist.inputs.section import Count, Name, NonNegative, Observations, Positive, Real, Section, Whole
from deo_dist.study.parts import (
    Arrivals,
    FailureMode,
    OptionalShare,
    Places,
    Range,
    Servers,
    Share,
    Speed,
    range_or_number,
)
from deo_dist.study.routes import (
    Route,
    Step,
    Visit,
    every_step,
    is_simple,
    last_stations,
    links,
    listed,
    visits,
)
from deo_dist.study.shifts import Shift
from deo_dist.study.times import Time

MOST_TABLES = 1000
"""The maximum number of sources, of stations and of resources, each counted separately."""
MOST_SHIFTS = 2016
"""The maximum total number of shifts, which allows one for every five minutes of a week."""
FIRST_SETUP = "start"
"""The key, in a table of set-ups, for a server that has not yet served any job."""


class CrewRange(Range):
    min: Annotated[Whole, Field(ge=0)] = 1


def _server_form(value: Any) -> str:
    return "<word>" if isinstance(value, str) else range_or_number(value)


def _setup_form(value: Any) -> str:
    is_table = isinstance(value, Mapping) and all(isinstance(row, Mapping) for row in value.values())
    return "<table>" if is_table else "<time>"


def _as_shares(to: Any) -> Any:
    return {to: 1} if isinstance(to, str) else to


AnyServers = Annotated[
    Annotated[Literal["unlimited"], Tag("<word>")]
    | Annotated[Whole, Field(ge=0), Tag("<number>")]
    | Annotated[CrewRange, Tag("<range>")],
    Discriminator(_server_form),
]
Setup = Annotated[
    Annotated[dict[str, dict[str, Time]], Tag("<table>")] | Annotated[Time, Tag("<time>")],
    Discriminator(_setup_form),
]


class Retry(Section):
    """How jobs that abandon a queue come back. Each attempt counts as a new arrival."""

    share: Annotated[Real, Field(ge=0, lt=1)]
    """The share of abandoning jobs that try again. It must be below 1, so that every run ends."""
    after: Time
    """The time from abandoning to the next attempt."""


class JobSource(Section):
    """A class of jobs in a network, with its arrivals and its route."""

    name: Name = "jobs"
    arrivals: Arrivals | None = None
    """The time between arrivals, or `Rates`. If it is omitted, a new job enters whenever the cap allows."""
    route: Route
    """A station's name, or a list of names and `Step`s. After the route, a job follows the station's `to`."""
    priority: Whole = 0
    """Jobs with a lower number are served first."""
    batch: Annotated[Count, Field(le=10**6)] = 1
    """The number of jobs in each arrival."""
    patience: Time | None = None
    """How long a job waits at one station before it abandons. By default jobs never abandon."""
    cap: Servers | None = None
    """The maximum number of this class's jobs in the network at once, or a `Range`."""
    retry: Retry | None = None
    """How jobs that abandon come back. This needs `arrivals` and `patience`."""

    @model_validator(mode="after")
    def _can_retry(self) -> Self:
        if self.retry and (self.patience is None or self.arrivals is None):
            raise ValueError(f"{self.name} has retry, which needs arrivals and a patience")
        return self

    def priority_at(self, step: Step | None) -> int:
        """Return the job's priority at `step`. A step of None means a station that is reached by `to`."""
        return self.priority if step is None or step.priority is None else step.priority


class Crew(Section):
    """A pool of servers, such as operators, repairers or beds, given as a number or as shifts."""

    name: Name
    servers: AnyServers | None = None
    """A number (the default is 1), a `Range`, or "unlimited". It cannot be combined with `shift`."""
    shift: tuple[Shift, ...] = ()
    """The shifts. Where they overlap, their servers add up."""
    shrinkage: Annotated[OptionalShare, Field(lt=1)] = None
    """The share of the scheduled servers that are absent."""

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

    @property
    def attendance(self) -> Fraction:
        """The share of scheduled servers that are on duty, as an exact fraction so that 70% of 20 is 14."""
        return 1 - Fraction(self.shrinkage or 0).limit_denominator(10**6)


class Breakdown(FailureMode):
    """A failure mode of a station in a network."""

    repairer: str | None = None
    """The name of a resource that each repair must wait for."""


class Batch(Section):
    """Batch service: one server takes several waiting jobs together, for a single service time."""

    least: Annotated[Count, Field(le=10**6)] = 1
    """The number of jobs that must be waiting before a batch starts."""
    most: Annotated[Count, Field(le=10**6)]
    """The maximum number of jobs in a batch."""
    wait: NonNegative | None = None
    """A batch with fewer than `least` jobs starts once its oldest job has waited this long."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.least > self.most:
            raise ValueError(f"least ({self.least}) is above most ({self.most})")
        return self


_PAUSE = 'at_shift_end = "pause"'
_APART = {
    "preempt": ("batch", "setup", "after_work", "order", "serves", "per_server", "calendar"),
    _PAUSE: ("batch", "setup", "order", "serves", "per_server", "calendar", "uses", "repairer"),
    "batch": ("assemble", "setup"),
    "unlimited servers": ("setup", "per_server", "calendar"),
}
"""For each feature of a station, the features that cannot be combined with it."""
_NOT_FOR_SKILLS = ("preempt", "batch", "order", "uses", _PAUSE)


class Station(Crew):
    """A station of a network: a queue and its servers."""

    service: Time | None = None
    """The service time, for steps that do not give their own."""
    queue: Places | None = None
    """The number of waiting places, or a `Range`. By default there is no limit.

    When the queue is full, a job from outside is lost, and a job from another station blocks its server.
    """
    to: Annotated[dict[str, NonNegative], BeforeValidator(_as_shares)] = Field(default_factory=dict)
    """Where a job goes after the end of its route: a station's name, or shares by name. The rest leave."""
    to_estimated_from: Observations | None = None
    """The number of departures from which the shares in `to` were estimated."""
    uses: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    """The names of resources. A service holds one unit of each."""
    preempt: Literal["resume", "restart"] | None = None
    """Lets a job interrupt a service of lower priority, which later resumes or restarts."""
    balk: Annotated[tuple[Share, ...], Field(min_length=1)] | None = None
    """The probability that an arriving job leaves instead of waiting, with 0, 1, ... others in the queue.

    The last value also applies to all longer queues.
    """
    failure: tuple[Breakdown, ...] = ()
    """The failure modes of the station."""
    assemble: dict[str, Count] = Field(default_factory=dict)
    """The number of jobs of each class that make up one kit. The kit continues as the first class listed."""
    speed: Speed | None = None
    """A factor that divides service, set-up and after-work times.

    A table with `min`, `max` and `step` makes it a decision.
    """
    serves: Annotated[tuple[str, ...], BeforeValidator(listed)] | None = None
    """The classes in order of preference. This order takes precedence over their priorities."""
    order: Literal["arrival", "last", "shortest", "setup"] | None = None
    """The order within a priority: first in (the default), last in, shortest service or shortest set-up."""
    batch: Batch | None = None
    """Serves several jobs together."""
    setup: Setup | None = None
    """The extra time when a server changes class, or a table of such times by previous and next class."""
    after_work: Time | None = None
    """The time for which a server stays busy after its job has left."""
    scrap: OptionalShare = None
    """The share of the jobs that leave the network after their service here."""
    at_shift_end: Annotated[
        Literal["finish", "pause"] | None, AfterValidator(lambda rule: None if rule == "finish" else rule)
    ] = None
    """By default a service is finished after its shift ends. With "pause" it stops, and is resumed later."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (total := sum(self.to.values())) > 1 + 1e-9:
            raise ValueError(f"the shares in {self.name}.to add up to {total:g}, which is over 1")
        if self.to_estimated_from and not self.to:
            raise ValueError(f"{self.name} has to_estimated_from, but no shares in `to`")
        if self.preempt and (self.uses or any(failure.repairer for failure in self.failure)):
            raise ValueError(f"{self.name} cannot pre-empt a service that holds a resource or a repairer")
        if self.assemble and self.balk:
            raise ValueError(f"{self.name} assembles, so its parts cannot balk")
        _distinct([failure.name for failure in self.failure], f"{self.name} has the failure name")
        reduced = [failure.name for failure in self.failure if failure.reduce]
        taken = ["servers", "queue", "speed", *(shift.name for shift in self.shift)]
        _distinct([*set(taken), *reduced], f"{self.name} has the failure name")
        _distinct(self.uses, f"{self.name} uses")
        _distinct(self.serves or (), f"{self.name} serves")
        for key, others in _APART.items():
            if key in self.features and (other := next((k for k in others if k in self.features), None)):
                raise ValueError(f"{self.name} cannot have both {key} and {other}")
        if "calendar" in self.features and any(f.repairer and not f.calendar for f in self.failure):
            raise ValueError(
                f"{self.name} cannot have both calendar and a repairer for a failure that runs on working "
                "time"
            )
        if self.order == "setup" and self.setup is None:
            raise ValueError(f'{self.name} has order = "setup", but no `setup`')
        return self

    @property
    def features(self) -> set[str]:
        """The features in use at this station, among those that conflict with some other feature."""
        used = {
            "unlimited servers": self.servers == "unlimited",
            "order": self.order not in (None, "arrival"),
            "setup": self.setup is not None,
            "after_work": self.after_work is not None,
            "per_server": any(failure.per_server for failure in self.failure),
            "calendar": any(failure.calendar for failure in self.failure),
            "repairer": any(failure.repairer for failure in self.failure),
            _PAUSE: self.at_shift_end == "pause",
        }
        used |= {key: bool(getattr(self, key)) for key in ("preempt", "batch", "serves", "assemble", "uses")}
        return {key for key, is_used in used.items() if is_used}

    def preference(self, source: str) -> int:
        """Return the rank of a class in `serves`, where lower goes first. Unlisted classes come last."""
        serves = self.serves or ()
        return serves.index(source) if source in serves else len(serves)

    @property
    def onward(self) -> dict[str, float]:
        return {name: share for name, share in self.to.items() if share}

    def builds_in(self, source: str) -> bool:
        """Return whether jobs of this class end here by being assembled into a job of another class."""
        return source in self.assemble and source != next(iter(self.assemble))

    @property
    def lets_out(self) -> bool:
        return sum(self.to.values()) < 1 - 1e-9


class Network(Section):
    """A queueing network, in which classes of jobs move between stations."""

    cycle: Positive | None = None
    """The length of time after which shifts and windows repeat."""
    cap: Servers | None = None
    """The maximum number of jobs in the network at once, or a `Range`. Further jobs wait outside."""
    monotone: Literal["mean"] | None = None
    """"mean" declares that more of a decision never worsens the expected value of a target."""
    source: Annotated[tuple[JobSource, ...], Field(min_length=1, max_length=MOST_TABLES)]
    """The classes of jobs."""
    station: Annotated[tuple[Station, ...], Field(min_length=1, max_length=MOST_TABLES)]
    resource: Annotated[tuple[Crew, ...], Field(max_length=MOST_TABLES)] = ()
    """Shared resources, which stations use, repairs wait for, or routes take and free."""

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
        self._check_choices()
        return self

    @property
    def crews(self) -> tuple[Crew, ...]:
        return *self.station, *self.resource

    @property
    def stations(self) -> dict[str, Station]:
        return {station.name: station for station in self.station}

    def _check_names(self) -> None:
        stations, resources = self.stations, [resource.name for resource in self.resource]
        classes = [source.name for source in self.source]
        for source in self.source:
            for step in every_step(source.route):
                _known(step.stations, "station", stations, f"{source.name}.route")
                _known(
                    list(filter(None, (step.take, step.free))), "resource", resources, f"{source.name}.route"
                )
            if source.arrivals is None and source.cap is None and self.cap is None:
                raise ValueError(
                    f"{source.name} needs arrivals, or a cap that keeps a fixed number of jobs inside"
                )
        for name, station in stations.items():
            _known(station.to, "station", stations, f"{name}.to")
            _known(station.uses, "resource", resources, f"{name}.uses")
            _known(station.assemble, "source", classes, f"{name}.assemble")
            _known(station.serves or (), "source", classes, f"{name}.serves")
            for before, row in station.setup.items() if isinstance(station.setup, dict) else ():
                _known([before], "source", [*classes, FIRST_SETUP], f"{name}.setup")
                _known(row, "source", classes, f"{name}.setup.{before}")
            for failure in (failure for failure in station.failure if failure.repairer):
                _known([failure.repairer or ""], "resource", resources, f"{name}.{failure.name}.repairer")

    def _check_shifts(self) -> None:
        if (count := sum(shift.count for crew in self.crews for shift in crew.shift)) > MOST_SHIFTS:
            raise ValueError(f"the network has {count:,} shifts, and the limit is {MOST_SHIFTS:,}")
        for crew in self.crews:
            for shift in crew.shift:
                if self.cycle is None:
                    raise ValueError(f"{crew.name} has shifts, so give the `cycle` with which they repeat")
                if misfit := shift.misfit(self.cycle):
                    raise ValueError(f"{crew.name}.{shift.name} {misfit}")

    def written_out(self, unit: str | None) -> "Network":
        """Return the network with one shift for each alternative.

        With `unit`, their names show clock times.
        """
        tables: dict[str, list[Crew]] = {"station": [], "resource": []}
        for crew in self.crews:
            shifts = [each for shift in crew.shift for each in shift.alternatives(self.cycle or 1, unit)]
            reduced = [f.name for f in getattr(crew, "failure", ()) if f.reduce]
            _distinct([*(shift.name for shift in shifts), *reduced], f"{crew.name} has the shift name")
            table = tables["station" if isinstance(crew, Station) else "resource"]
            table.append(crew.model_copy(update={"shift": tuple(shifts)}))
        return self.model_copy(update={key: tuple(crews) for key, crews in tables.items()})

    @property
    def _sharing(self) -> list[str]:
        """The stations that share a queue with others."""
        steps = (step for source in self.source for step in every_step(source.route))
        return [name for step in steps if step.is_shared for name in step.stations]

    def could_pause(self, name: str) -> bool:
        """Return whether `name` is a station that could set at_shift_end = "pause", but does not."""
        if name not in self.stations or name in self._sharing:
            return False
        return not self.stations[name].features & {_PAUSE, *_APART[_PAUSE]}

    def _check_choices(self) -> None:
        steps = [step for source in self.source for step in every_step(source.route)]
        for name in self._sharing:
            if key := next((key for key in _NOT_FOR_SKILLS if key in self.stations[name].features), None):
                raise ValueError(f"{name} shares a queue with other stations, so it cannot have {key}")
        optional = {name for step in steps if len(step.stations) > 1 for name in step.stations}
        for crew in self.crews:
            if getattr(crew.servers, "min", crew.servers) == 0 and crew.name not in optional:
                raise ValueError(
                    f"{crew.name}.servers: should be at least 1, unless jobs have a choice of station"
                )

    @property
    def taken(self) -> list[str]:
        """The resources that some route takes."""
        names = {step.take for source in self.source for step in every_step(source.route)}
        return [resource.name for resource in self.resource if resource.name in names]

    def route_of(self, source: JobSource) -> tuple[list[Visit], list[str]]:
        """Return the visits on a source's route, and the stations that `to` can lead to afterwards.

        Both lists stop at a station where the job is assembled into another.
        """
        stations = self.stations
        paid = visits(source.route)
        for position, visit in enumerate(paid):
            if stations[visit.station].builds_in(source.name):
                return paid[: position + 1], []
        reached = list({to: None for name in last_stations(source.route) for to in stations[name].onward})
        seen = set(reached)
        for name in reached:
            if not stations[name].builds_in(source.name):
                reached += [following for following in stations[name].onward if following not in seen]
                seen.update(stations[name].onward)
        return paid, reached

    def links_of(self, source: JobSource) -> list[tuple[str | None, str]]:
        """Return each pair of stations that the source's jobs can move between. None means the outside."""
        stations, (paid, reached) = self.stations, self.route_of(source)
        found = links(source.route[: len(paid)] if is_simple(source.route) else source.route)
        for name in (*last_stations(source.route), *reached) if reached else ():
            found += [(name, to) for to in stations[name].onward]
        return list(dict.fromkeys(found))

    def _check_way(self, source: JobSource) -> None:
        stations, (steps, reached) = self.stations, self.route_of(source)
        for step in (*steps, *(Visit(name, None, 1.0) for name in reached)):
            station = stations[step.station]
            if station.assemble and not is_simple(source.route):
                raise ValueError(
                    f"{source.name} can come to {station.name}, which has assemble, so its route cannot have "
                    "a choice of station, take or fork"
                )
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
        """Yield the name, the value or range, and the path of every number that could be a decision."""
        for table, crews in (("station", self.station), ("resource", self.resource)):
            for k, crew in enumerate(crews):
                if not crew.shift and crew.servers != "unlimited":
                    yield (
                        f"{crew.name}.servers",
                        1 if crew.servers is None else crew.servers,
                        (table, k, "servers"),
                    )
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
