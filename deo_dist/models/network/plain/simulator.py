"""The rules of a network, one method for each. Nothing here is made for speed."""

import heapq
import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from deo_dist.models.network.plain.draws import Draws
from deo_dist.models.network.plain.records import Job, Use, Visit
from deo_dist.study.line import Range
from deo_dist.study.network import Breakdown, Crew, JobSource, Network, Station
from deo_dist.study.schema import Sample

SHIFT, FINISH, RELEASE, ARRIVAL, ABANDON = range(5)  # the order of events at one instant
NO_LIMIT = 2**40
ROUNDING = 1 + 1e-14


def period_ends(network: Network) -> list[float]:
    """Of the periods of the cycle in which no shift begins or ends."""
    cycle, ends = network.cycle or 1.0, [0.0]
    shifts = [shift for crew in network.crews for shift in crew.shift]
    for moment in sorted([cycle, *(t % cycle for s in shifts for t in (s.start, s.start + s.length))]):
        if moment - ends[-1] > 1e-9 * cycle:
            ends.append(moment)
    return [*ends[1:-1], cycle]


@dataclass
class Sizes:
    on_duty: dict[str, list[int]]
    """For each station and resource, by period."""
    places: dict[str, int]
    caps: dict[str | None, int]
    """For each class, and under None for the network."""

    @classmethod
    def of(cls, network: Network, design: Mapping[str, int]) -> "Sizes":
        def size(name: str, given: int | Range | str | None) -> int:
            return design[name] if isinstance(given, Range) else given if isinstance(given, int) else NO_LIMIT

        def on_duty(crew: Crew, moment: float) -> int:
            if not crew.shift:
                return size(f"{crew.name}.servers", crew.servers or 1)
            working = [s for s in crew.shift if (moment - s.start) % (network.cycle or 1) < s.length]
            return sum(size(f"{crew.name}.{shift.name}", shift.servers) for shift in working)

        middles = [(start + end) / 2 for start, end in itertools.pairwise([0, *period_ends(network)])]
        return cls(
            {crew.name: [on_duty(crew, moment) for moment in middles] for crew in network.crews},
            {station.name: size(f"{station.name}.queue", station.queue) for station in network.station},
            {None: size("cap", network.cap)} | {s.name: size(f"{s.name}.cap", s.cap) for s in network.source},
        )


class Simulator:
    def __init__(self, network: Network, sample: Sample, sizes: Sizes, draws: Draws, most_jobs: int) -> None:
        self.network, self.sample, self.sizes, self.draws = network, sample, sizes, draws
        self.most_jobs, self.horizon = most_jobs, sample.horizon or math.inf
        self.stations, self.period_ends = network.stations, period_ends(network)
        self.now, self.period, self.quiet_periods, self.steps = 0.0, 0, 0, 0
        self.calendar: list[tuple[float, int, int, Callable[[], None]]] = []
        self.tickets = itertools.count(1)
        self.to_look_at: list[Station] = []

        self.jobs: list[Job] = []
        self.created, self.inside = Counter[str](), Counter[str | None]()
        self.outside: dict[str, deque[Job]] = defaultdict(deque)
        self.waiting: dict[str, dict[int, deque[Job]]] = defaultdict(lambda: defaultdict(deque))
        """By station, and then by priority."""
        self.serving: dict[str, list[Job]] = defaultdict(list)
        """Those that hold a server or a resource, in order of their starts."""
        self.blocked: dict[tuple[str, str | None], deque[Job]] = defaultdict(deque)
        self.loose_parts: dict[tuple[str, str], deque[Job]] = defaultdict(deque)
        self.broken: dict[str, deque[tuple[Job, Breakdown]]] = defaultdict(deque)
        self.uptime = {
            (s.name, f.name): draws.time(f"{s.name}.{f.name}.uptime")
            for s in network.station
            for f in s.failure
        }
        self.visits: list[Visit] = []
        self.uses: list[Use] = []
        self.passes: list[tuple[str | None, float, int]] = []
        """Who got through a station, a class or (None) the system: when, and after how many exits."""
        self.exits: list[Job] = []

    # The calendar

    def run(self, most_steps: float) -> bool:
        """False if it had to give up."""
        for order, source in enumerate(self.network.source):
            if source.arrivals is not None:
                moments = self.draws.arrivals(f"{source.name}.arrivals")
                self.plan_arrival(source, order, _repeated(moments, source.batch))
        self.plan_shift()
        while self.steps <= most_steps:
            self.steps += 1
            if not self.calendar or self.calendar[0][:2] > (self.now, RELEASE):
                if job := self.next_to_let_in():
                    self.quiet_periods = 0
                    self.move(job)
                    self.settle()
                    continue
                if not self.calendar:
                    return True
            self.now, _, _, action = heapq.heappop(self.calendar)
            action()
            self.settle()
        return False

    def plan(self, job: Job, delay: float, kind: int, action: Callable[[], None]) -> None:
        """A job's new event cancels its last."""
        ticket = job.ticket = next(self.tickets)

        def act() -> None:
            if job.ticket == ticket:
                self.quiet_periods = 0
                action()

        heapq.heappush(self.calendar, (self.now + delay, kind, ticket, act))

    def plan_shift(self) -> None:
        if len(self.period_ends) > 1 and (self.calendar or self.quiet_periods <= len(self.period_ends)):
            cycles, within = divmod(self.period, len(self.period_ends))
            moment = cycles * self.period_ends[-1] + self.period_ends[within]
            heapq.heappush(self.calendar, (moment, SHIFT, 0, self.change_shift))

    def change_shift(self) -> None:
        self.period += 1
        self.quiet_periods += 1
        self.to_look_at += [station for station in self.network.station if station.shift]
        self.plan_shift()

    def on_duty(self, crew: str) -> int:
        return self.sizes.on_duty[crew][self.period % len(self.period_ends)]

    def is_free(self, crew: str) -> bool:
        return len(self.serving[crew]) < self.on_duty(crew)

    # Coming and going

    def plan_arrival(self, source: JobSource, order: int, moments: Iterator[float]) -> None:
        def arrive() -> None:
            if len(self.jobs) < self.most_jobs:
                self.quiet_periods, job = 0, self.create(source)
                self.plan_arrival(source, order, moments)
                if self.is_capped(source):
                    self.outside[source.name].append(job)
                else:
                    self.move(job)

        if (moment := next(moments, None)) is not None and moment <= self.horizon * ROUNDING:
            heapq.heappush(self.calendar, (moment, ARRIVAL, order, arrive))

    def create(self, source: JobSource) -> Job:
        counted = len(self.jobs) >= self.sample.warmup and self.now >= (self.sample.warmup_time or 0)
        self.jobs.append(Job(source, self.created[source.name], self.now, counted, source.route[0].station))
        self.created[source.name] += 1
        return self.jobs[-1]

    def is_capped(self, source: JobSource) -> bool:
        return source.cap is not None or self.network.cap is not None

    def next_to_let_in(self) -> Job | None:
        claims = []
        for order, source in enumerate(self.network.source):
            line = self.outside[source.name]
            endless = source.arrivals is None and len(self.jobs) < self.most_jobs and self.now <= self.horizon
            allowed = (line or endless) and all(
                self.inside[k] < self.sizes.caps[k] for k in (source.name, None)
            )
            if allowed and self.admits(self.stations[source.route[0].station], source):
                came = line[0].came if line else self.now
                claims.append((source.priority, came, self.created[source.name], order))
        if not claims:
            return None
        source = self.network.source[min(claims)[-1]]
        job = self.outside[source.name].popleft() if self.outside[source.name] else self.create(source)
        job.waited = self.now - job.came
        self.inside.update([source.name, None])
        return job

    def depart(self, job: Job, outcome: str) -> None:
        for each in (job, *job.carried):
            each.outcome, each.left, each.ticket = outcome, self.now, 0
            if outcome in ("served", "joined"):
                self.passes.append((each.source.name, self.now, len(self.exits)))
            if outcome == "served":
                self.passes.append((None, self.now, len(self.exits)))
                self.exits.append(each)
            if self.is_capped(each.source):
                self.inside.subtract([each.source.name, None])

    # Visits

    def count_waiting(self, station: Station) -> int:
        return sum(map(len, self.waiting[station.name].values()))

    def has_room(self, station: Station, source: JobSource) -> bool:
        quantity, busy = station.assemble.get(source.name, 1), len(self.serving[station.name])
        present = (busy + self.count_waiting(station)) * quantity + len(
            self.loose_parts[station.name, source.name]
        )
        return present < self.sizes.places[station.name] + quantity * max(self.on_duty(station.name), busy)

    def victim(self, station: Station, source: JobSource) -> Job | None:
        """The job that one of this class would pre-empt."""
        serving = self.serving[station.name]
        if not station.preempt or len(serving) != self.on_duty(station.name):
            return None
        working = [job for job in serving if job.end is None]
        for priority in sorted({job.source.priority for job in working}, reverse=True):
            last = [job for job in working if job.source.priority == priority][-1]
            if priority > source.priority and last.due > self.now:
                return last
        return None

    def admits(self, station: Station, source: JobSource) -> bool:
        return self.has_room(station, source) or bool(not station.assemble and self.victim(station, source))

    def move(self, job: Job) -> None:
        if job.at:
            origin = self.stations[job.at]
            self.serving[origin.name].remove(job)
            self.passes.append((origin.name, self.now, len(self.exits)))
            self.end_visit(job, "served")
            self.to_look_at.append(origin)
            if job.target == origin.name:
                self.start_at(origin)
                self.start_with_resources()
        if job.target:
            self.enter(job, self.stations[job.target])
        else:
            self.depart(job, "served")

    def enter(self, job: Job, station: Station) -> None:
        job.at, job.entered, job.since, job.waited_here = station.name, self.now, self.now, 0.0
        job.start = job.end = None
        job.visits += 1
        self.to_look_at.append(station)
        if not self.admits(station, job.source) or self.balks(job, station):
            self.end_visit(job, "lost")
            self.depart(job, "lost")
            return
        if not self.has_room(station, job.source) and (victim := self.victim(station, job.source)):
            self.interrupt(victim, station)
            self.give_up(victim, "lost")
        if job.source.patience is not None:
            patience = self.draws.time(f"{job.source.name}.patience", _visit_of(job))
            self.plan(job, patience, ABANDON, partial(self.give_up, job, "abandoned"))
        if whole := self.add_to_kit(job, station) if station.assemble else job:
            self.waiting[station.name][whole.source.priority].append(whole)

    def balks(self, job: Job, station: Station) -> bool:
        others = self.count_waiting(station)
        must_wait = len(self.serving[station.name]) + others >= self.on_duty(station.name)
        if not (station.balk and must_wait) or (job.source.arrivals is None and job.visits == 1):
            return False
        chance = station.balk[min(others, len(station.balk) - 1)]
        return self.draws.uniform(f"{station.name}.balk", _visit_of(job)) < chance

    def add_to_kit(self, job: Job, station: Station) -> Job | None:
        self.loose_parts[station.name, job.source.name].append(job)
        if any(len(self.loose_parts[station.name, name]) < n for name, n in station.assemble.items()):
            return None
        lead, *parts = [
            self.loose_parts[station.name, name].popleft()
            for name, n in station.assemble.items()
            for _ in range(n)
        ]
        for part in parts:
            if part.source is lead.source:
                part.ticket = 0
                for each in (part, *part.carried):
                    each.entered = part.entered
                lead.parts.append(part)
                lead.carried[:0] = [part, *part.carried]
            else:
                part.waited_here = self.now - part.entered
                self.end_visit(part, "joined")
                self.depart(part, "joined")
        return lead

    def end_visit(self, job: Job, outcome: str) -> None:
        assert job.at
        newcomers = [each for part in job.parts for each in (part, *part.carried)]
        for each in (job, *job.carried):
            waited = job.waited_here - (each.entered - job.entered if each in newcomers else 0.0)
            each.waited += waited
            if each is job or each in job.parts:
                self.visits.append(
                    Visit(each, job.at, outcome, each.entered, job.start, job.end, self.now, waited)
                )
        job.parts = []

    def give_up(self, job: Job, outcome: str) -> None:
        assert job.at
        loose = self.loose_parts[job.at, job.source.name]
        (loose if job in loose else self.waiting[job.at][job.source.priority]).remove(job)
        job.waited_here += self.now - job.since
        self.to_look_at.append(self.stations[job.at])
        self.end_visit(job, outcome)
        self.depart(job, outcome)

    def settle(self) -> None:
        """Do all that an event has made possible, at the station that was touched last first."""
        while self.to_look_at:
            station = self.to_look_at.pop()
            self.start_at(station)
            for part in station.assemble or [None]:
                line = self.blocked[station.name, part]
                if line and self.has_room(station, line[0].source):
                    self.move(line.popleft())
                    break
        self.start_with_resources()

    # Service

    def next_in_line(self, station: Station) -> Job | None:
        return next((line[0] for _, line in sorted(self.waiting[station.name].items()) if line), None)

    def start_at(self, station: Station) -> None:
        while not station.uses and (job := self.next_in_line(station)):
            if victim := self.victim(station, job.source):
                self.interrupt(victim, station)
            if not self.is_free(station.name):
                return
            self.start(job, station)

    def start_with_resources(self) -> None:
        for resource in self.network.resource:
            while self.broken[resource.name] and self.is_free(resource.name):
                self.repair(*self.broken[resource.name].popleft(), resource.name)
        while self.network.resource:
            claims = [
                (job.source.priority, job.since, order, job)
                for order, station in enumerate(self.network.station)
                if station.uses and all(map(self.is_free, (station.name, *station.uses)))
                if (job := self.next_in_line(station))
            ]
            if not claims:
                return
            *_, order, job = min(claims)
            self.start(job, self.network.station[order])

    def start(self, job: Job, station: Station) -> None:
        self.waiting[station.name][job.source.priority].popleft()
        for crew in (station.name, *station.uses):
            self.serving[crew].append(job)
        job.waited_here += self.now - job.since
        job.since = self.now
        if job.start is None:
            route = job.source.route
            own = job.position < len(route) and route[job.position].service is not None
            name = f"{job.source.name}.route.{job.position + 1}" if own else station.name
            job.start, job.down, job.work = self.now, 0.0, self.draws.time(f"{name}.service", _visit_of(job))
            self.work_on(job, station)
        else:
            job.due = self.now + job.length
            self.plan(job, job.length, FINISH, partial(self.finish, job, station))

    def work_on(self, job: Job, station: Station) -> None:
        """Plan the end of the service, or else the next failure that needs a repairer."""
        job.length, action = 0.0, partial(self.finish, job, station)
        while True:
            uptimes = [self.uptime[station.name, failure.name] for failure in station.failure]
            stretch, fails = min([job.work, *uptimes]), min(uptimes, default=math.inf) < job.work
            job.length, job.work, self.steps = job.length + stretch, job.work - stretch, self.steps + fails
            for failure in station.failure:
                self.uptime[station.name, failure.name] -= stretch
            if not fails:
                break
            failure = station.failure[uptimes.index(stretch)]
            self.uptime[station.name, failure.name] = self.draws.time(f"{station.name}.{failure.name}.uptime")
            if failure.repairer:
                action = partial(self.broken[failure.repairer].append, (job, failure))
                break
            repair = self.draws.time(f"{station.name}.{failure.name}.repair")
            job.length, job.down = job.length + repair, job.down + repair
        job.due = self.now + job.length
        self.plan(job, job.length, FINISH, action)

    def repair(self, job: Job, failure: Breakdown, repairer: str) -> None:
        began = self.now

        def repaired() -> None:
            assert job.at
            self.serving[repairer].remove(job)
            self.uses.append(Use(repairer, began, self.now))
            job.down += self.now - job.due
            self.work_on(job, self.stations[job.at])

        self.serving[repairer].append(job)
        self.plan(job, self.draws.time(f"{job.at}.{failure.name}.repair"), FINISH, repaired)

    def interrupt(self, job: Job, station: Station) -> None:
        self.serving[station.name].remove(job)
        self.uses.append(Use(station.name, job.since, self.now, 1 - job.down / job.length))
        if station.preempt == "resume":
            job.down, job.length = job.down * (job.due - self.now) / job.length, job.due - self.now
        job.since, job.ticket = self.now, 0
        self.waiting[station.name][job.source.priority].appendleft(job)

    def finish(self, job: Job, station: Station) -> None:
        job.end, length = self.now, self.now - job.since
        self.uses.append(Use(station.name, job.since, self.now, 1 - job.down / length if length else 1))
        for resource in station.uses:
            self.serving[resource].remove(job)
            self.uses.append(Use(resource, job.since, self.now))
        job.position += 1
        route = job.source.route
        job.target = route[job.position].station if job.position < len(route) else self.way_on(job, station)
        if job.target and not self.admits(following := self.stations[job.target], job.source):
            self.blocked[job.target, job.source.name if following.assemble else None].append(job)
        else:
            self.move(job)

    def way_on(self, job: Job, station: Station) -> str | None:
        shares = station.onward
        last = None if station.lets_out else list(shares)[-1]
        if len(shares) + station.lets_out == 1:
            return last
        chance = self.draws.uniform(f"{station.name}.to", _visit_of(job))
        return next(
            (n for n, top in zip(shares, itertools.accumulate(shares.values()), strict=True) if chance < top),
            last,
        )


def _repeated(moments: Iterator[float], times: int) -> Iterator[float]:
    for moment in moments:
        yield from itertools.repeat(moment, times)


def _visit_of(job: Job) -> tuple[str, int, int]:
    return job.source.name, job.number, job.visits
