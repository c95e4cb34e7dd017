"""The rules of a network, one method for each. Nothing here is made for speed."""

import heapq
import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from functools import partial

from deo_dist.models.network.plain.calendar import ABANDON, ARRIVAL, BATCH_DUE, RELEASE, RETRY
from deo_dist.models.network.plain.draws import Draws
from deo_dist.models.network.plain.records import Job, Server, Stretch, Task, Visit, Wait
from deo_dist.models.network.plain.servers import Servers
from deo_dist.models.network.plain.sizes import Sizes
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.routes import Step, every_step
from deo_dist.study.schema import Sample

ROUNDING = 1 + 1e-14


class Simulator(Servers):
    def __init__(self, network: Network, sample: Sample, sizes: Sizes, draws: Draws, most_jobs: int) -> None:
        super().__init__(network, sizes, draws)
        self.sample, self.most_jobs, self.horizon = sample, most_jobs, sample.horizon or math.inf
        self.numbers = {
            (source.name, id(step)): number
            for source in network.source
            for number, step in enumerate((s for s in every_step(source.route) if s.stations or s.take), 1)
        }
        steps = [(source, step) for source in network.source for step in every_step(source.route)]
        self.sharing = {
            name: {
                other
                for _, step in steps
                if step.is_shared and name in step.stations
                for other in step.stations
            }
            - {name}
            for name in self.stations
        }
        priorities = {source.priority_at(step) for source, step in steps} | {
            s.priority for s in network.source
        }
        self.in_turn = {s.name: len(priorities) == 1 and not (s.serves or s.order) for s in network.station}
        self.jobs: list[Job] = []
        self.created, self.inside, self.present = Counter[str](), Counter[str | None](), Counter[str]()
        self.arriving = self.departed = 0
        self.outside: dict[str, deque[Job]] = defaultdict(deque)
        self.ready: deque[Job] = deque()
        self.waiting: dict[str, list[Job]] = defaultdict(list)
        """The waiting jobs, keyed by the station where they queue or by the resource that they want."""
        self.turns = itertools.count(1)
        self.blocked: dict[tuple[str, str | None], deque[Job]] = defaultdict(deque)
        self.loose_parts: dict[tuple[str, str], deque[Job]] = defaultdict(deque)
        self.visits: list[Visit] = []
        self.waits: list[Wait] = []
        self.passes: list[tuple[str | None, float, int]] = []
        """Each pass through a station, a class or the system (None), its time, and the exits before it."""
        self.exits: list[Job] = []

    def run(self, most_steps: float) -> bool:
        """Simulate the run. Return False if it needs more than `most_steps` steps."""
        self.start_clocks()
        for order, source in enumerate(self.network.source):
            if source.arrivals is not None:
                moments = self.draws.arrivals(
                    f"{source.name}.arrivals", getattr(source.arrivals, "busyness_every", None)
                )
                self.plan_arrival(source, order, _repeated(moments, source.batch))
        self.plan_shift()
        with_shifts = [crew for crew in self.network.crews if crew.shift]
        while self.steps <= most_steps:
            self.steps += 1
            if self.none_left_before(RELEASE) and (job := self.next_to_let_in()):
                self.ready.append(job)
            elif self.none_left_before(ABANDON) and (station := self.next_to_choose()):
                self.start(station)
            elif self.events:
                heapq.heappop(self.events)[-1]()
            else:
                return True
            self.settle()
            for crew in with_shifts:
                busy = len(self.busy[crew.name]) + len(self.holders[crew.name])
                self.numbers_busy[crew.name].append((self.now, busy, self.on_duty(crew.name)))
        return False

    def settle(self) -> None:
        """Do all that an event has made possible: moves first, then starts at the last station touched."""
        while True:
            if self.ready:
                self.move(self.ready.popleft())
            elif self.to_look_at:
                station = self.to_look_at.pop()
                self.to_look_at = [other for other in self.to_look_at if other is not station]
                self.start_at(station)
                for part in station.assemble or [None]:
                    line = self.blocked[station.name, part]
                    if line and self.has_room(station, line[0].source):
                        self.ready.append(line.popleft())
                        break
            else:
                self.share_resources()
                if not self.ready:
                    return

    def clocks_may_stop(self, quiet_failures: int) -> bool:
        if self.arriving or self.now <= self.horizon < math.inf:
            return False
        closed = any(source.arrivals is None for source in self.network.source)
        more_to_come = closed and len(self.jobs) < self.most_jobs and self.horizon == math.inf
        return quiet_failures > 100 or not (more_to_come or self.departed < len(self.jobs))

    # Coming and going

    def plan_arrival(self, source: JobSource, order: int, moments: Iterator[float]) -> None:
        def arrive(moment: float) -> None:
            self.now, self.quiet_periods, self.arriving = moment, 0, self.arriving - 1
            if len(self.jobs) < self.most_jobs:
                job = self.create(source)
                self.plan_arrival(source, order, moments)
                (self.outside[source.name] if self.is_capped(source) else self.ready).append(job)

        if (moment := next(moments, None)) is not None and moment <= self.horizon * ROUNDING:
            self.arriving += 1
            act: Callable[[], None] = partial(arrive, moment)
            heapq.heappush(self.events, (moment, ARRIVAL, order, act))

    def create(self, source: JobSource, earlier: Job | None = None) -> Job:
        """Return a new job, or the next attempt of an `earlier` one."""
        counted = len(self.jobs) >= self.sample.warmup and self.now >= (self.sample.warmup_time or 0)
        number, attempt = (earlier.number, earlier.attempt + 1) if earlier else (self.created[source.name], 0)
        self.jobs.append(Job(source, number, self.now, counted, source.route, attempt, since=self.now))
        self.created[source.name] += not earlier
        return self.jobs[-1]

    def plan_retry(self, job: Job) -> None:
        def come_back() -> None:
            self.arriving -= 1
            if len(self.jobs) < self.most_jobs:
                (self.outside[name] if self.is_capped(job.source) else self.ready).append(
                    self.create(job.source, job)
                )

        name, retry = job.source.name, job.source.retry
        visit = name, job.number, job.attempt, 0
        if retry and self.draws.uniform(f"{name}.retry", visit) < retry.share:
            delay = self.draws.time(f"{name}.retry.after", visit)
            if self.now + delay <= self.horizon * ROUNDING:
                self.arriving += 1
                self.plan(Task(), delay, RETRY, come_back)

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
            if allowed and self.can_enter(source.route[0], source):
                came = line[0].came if line else self.now
                claims.append((source.priority, came, self.created[source.name], order))
        if not claims:
            return None
        source = self.network.source[min(claims)[-1]]
        job = self.outside[source.name].popleft() if self.outside[source.name] else self.create(source)
        job.waited = self.end_wait(job, None)
        self.inside.update([source.name, None])
        return job

    def depart(self, job: Job, outcome: str) -> None:
        job.ticket = 0
        if parent := job.parent:
            parent.branches -= 1
            parent.fate = outcome if parent.fate == "served" else parent.fate
            if not parent.branches:
                parent.waited += job.waited
                parent.position = parent.position + 1 if parent.fate == "served" else len(parent.steps)
                self.ready.append(parent)
            return
        for resource in self.network.resource:
            while job.held[resource.name]:
                self.free(job, resource.name)
        for each in (job, *job.carried):
            each.outcome, each.left, each.ticket = outcome, self.now, 0
            self.departed += 1
            if outcome in ("served", "joined"):
                self.passes.append((each.source.name, self.now, len(self.exits)))
            if outcome == "served":
                self.passes.append((None, self.now, len(self.exits)))
                self.exits.append(each)
            if self.is_capped(each.source):
                self.inside.subtract([each.source.name, None])
            if outcome == "abandoned":
                self.plan_retry(each)

    # Room, and the choice of a station

    def has_room(self, station: Station, source: JobSource) -> bool:
        quantity = station.assemble.get(source.name, 1)
        idle = max(self.on_duty(station.name) - len(self.busy[station.name]), 0)
        queued = len(self.waiting[station.name]) * quantity + len(self.loose_parts[station.name, source.name])
        return queued < self.sizes.places[station.name] + quantity * idle * (
            station.batch.most if station.batch else 1
        )

    def victim(self, station: Station, priority: int) -> Job | None:
        """Return the job that a job of this priority would pre-empt, if any."""
        busy = self.busy[station.name]
        if not station.preempt or len(busy) != self.on_duty(station.name):
            return None
        working = [(server.jobs[0], server.task) for server in busy if server.jobs[0].end is None]
        for lowest in sorted({job.priority for job, _ in working}, reverse=True):
            last, task = [pair for pair in working if pair[0].priority == lowest][-1]
            if lowest > priority and task and task.due > self.now:
                return last
        return None

    def admits(self, station: Station, step: Step, source: JobSource) -> bool:
        if self.has_room(station, source):
            return True
        return bool(not station.assemble and self.victim(station, source.priority_at(step)))

    def choose(self, step: Step, source: JobSource) -> Station:
        def drawbacks(station: Station) -> tuple[int, ...]:
            if not self.admits(station, step, source):
                return (1,)
            if step.is_shared:
                return 0, not self.free_servers(station)
            return 0, not self.on_duty(station.name), self.present[station.name]

        return min((self.stations[name] for name in step.stations), key=drawbacks)

    def can_enter(self, step: Step, source: JobSource) -> bool:
        return not step.stations or self.admits(self.choose(step, source), step, source)

    def blocks(self, job: Job) -> bool:
        if job.step is None or self.can_enter(job.step, job.source):
            return False
        first, job.since, job.is_blocked = self.stations[job.step.stations[0]], self.now, True
        self.blocked[first.name, job.source.name if first.assemble else None].append(job)
        return True

    # Steps

    def move(self, job: Job) -> None:
        was_blocked, job.is_blocked = job.is_blocked, False
        if job.server and not was_blocked:
            self.find_way_on(job)
            if self.blocks(job):
                return
        self.quiet_periods = 0
        needs_room = not job.server and (job.parent or job.position > 0 or job.by_to)
        if job.server:
            origin = self.stations[job.server.station]
            self.leave(job, job.server)
            comes_back = job.step and job.step.stations == (origin.name,)
            if comes_back and job.source.priority_at(job.step) == job.priority:
                self.start_at(origin)
                self.share_resources()
        elif was_blocked:
            job.waited += self.end_wait(job, None)
        while job.step and job.step.free:
            for _ in range(job.step.units or 1):
                self.free(job, job.step.free)
            job.position, needs_room = job.position + 1, True
        if (step := job.step) is None:
            self.depart(job, job.fate)
        elif step.take:
            self.begin_wait(job, step, step.take)
            self.plan_abandoning(job)
            self.join_queue(job, step.take)
        elif step.fork:
            job.branches = len(step.fork)
            self.ready += [
                Job(job.source, job.number, job.came, job.counted, steps, job.attempt, parent=job)
                for steps in step.fork
            ]
        elif not (needs_room and self.blocks(job)):
            self.enter(job, step, self.choose(step, job.source))

    def find_way_on(self, job: Job) -> None:
        assert job.at
        job.position += 1
        station = self.stations[job.at]
        if station.scrap and self.draws.uniform(f"{station.name}.scrap", job.visit) < station.scrap:
            job.fate, job.position = "scrapped", len(job.steps)
            return
        if job.step or job.parent:
            return
        shares = station.onward
        following = None if station.lets_out else list(shares)[-1]
        if len(shares) + station.lets_out > 1:
            chance = self.draws.uniform(f"{station.name}.to", job.visit)
            tops = zip(shares, itertools.accumulate(shares.values()), strict=True)
            following = next((name for name, top in tops if chance < top), following)
        if following:
            job.steps, job.position, job.by_to = (Step.model_construct(station=following),), 0, True

    def begin_wait(self, job: Job, step: Step, place: str) -> None:
        job.at, job.entered, job.since, job.waited_here = place, self.now, self.now, 0.0
        job.start = job.end = None
        job.priority = job.source.priority_at(step)
        job.visits = job.visits + 1 if job.by_to else self.numbers[job.source.name, id(step)]

    def plan_abandoning(self, job: Job) -> None:
        if job.source.patience is not None:
            patience = self.draws.time(f"{job.source.name}.patience", job.visit)
            self.plan(job, patience, ABANDON, partial(self.give_up, job, "abandoned"))

    def join_queue(self, job: Job, place: str) -> None:
        job.turn, job.queued_at = next(self.turns), self.now
        self.waiting[place].append(job)

    def end_wait(self, job: Job, place: str | None) -> float:
        self.waits.append(Wait(job, place, job.since, self.now))
        return self.now - job.since

    def take(self, job: Job, resource: str) -> None:
        self.waiting[resource].remove(job)
        self.holders[resource] += [(job.root, self.now)] * _units(job)
        job.root.held[resource] += _units(job)
        job.waited_here, job.start, job.end, job.ticket = self.end_wait(job, resource), self.now, self.now, 0
        self.end_visit(job, "taken")
        job.position += 1
        self.ready.append(job)

    def free(self, job: Job, resource: str) -> None:
        job.root.held[resource] -= 1
        self.give_back(resource, job.root)
        self.visits.append(Visit(job, resource, "freed", self.now, self.now, self.now, self.now, 0.0))

    # Visits

    def enter(self, job: Job, step: Step, station: Station) -> None:
        self.begin_wait(job, step, station.name)
        self.present[station.name] += 1
        self.to_look_at += [*(self.stations[name] for name in step.stations if step.is_shared), station]
        if not self.admits(station, step, job.source) or self.balks(job, station):
            self.end_visit(job, "lost")
            self.depart(job, "lost")
            return
        if not self.has_room(station, job.source) and (victim := self.victim(station, job.priority)):
            self.interrupt(victim, station, resumes=False)
            self.give_up(victim, "lost")
        self.plan_abandoning(job)
        if whole := self.add_to_kit(job, station) if station.assemble else job:
            if station.order == "shortest":
                whole.work = self.draw_service(whole, station)
            self.join_queue(whole, station.name)
            if station.batch and station.batch.wait is not None:
                self.plan(Task(), station.batch.wait, BATCH_DUE, lambda: None)

    def balks(self, job: Job, station: Station) -> bool:
        others = len(self.waiting[station.name])
        idle = max(self.on_duty(station.name) - len(self.busy[station.name]), 0)
        about_to_start = idle * (station.batch.most if station.batch else 1)
        if not station.balk or others < about_to_start or (job.source.arrivals is None and job.visits == 1):
            return False
        others -= about_to_start * _chooses(station)
        chance = station.balk[min(others, len(station.balk) - 1)]
        return self.draws.uniform(f"{station.name}.balk", job.visit) < chance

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
            part.waited_here = self.end_wait(part, station.name)
            if part.source is lead.source:
                part.ticket = 0
                for each in (part, *part.carried):
                    each.entered = part.entered
                lead.parts.append(part)
                lead.carried[:0] = [part, *part.carried]
            else:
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
                self.present[job.at] -= 1
                self.visits.append(
                    Visit(each, job.at, outcome, each.entered, job.start, job.end, self.now, waited)
                )
        job.parts = []

    def give_up(self, job: Job, outcome: str) -> None:
        assert job.at
        loose = self.loose_parts[job.at, job.source.name]
        (loose if job in loose else self.waiting[job.at]).remove(job)
        job.waited_here += self.end_wait(job, job.at)
        if job.at in self.stations:
            self.to_look_at.append(self.stations[job.at])
        self.end_visit(job, outcome)
        self.depart(job, outcome)

    def leave(self, job: Job, server: Server) -> None:
        if job.fate == "served":
            self.passes.append((server.station, self.now, len(self.exits)))
        self.end_visit(job, job.fate)
        server.jobs.remove(job)
        job.server = None
        if not server.jobs:
            self.after_work(server, job)

    # Who is served next

    def next_in_line(self, station: Station) -> Job | None:
        def place_in_line(job: Job) -> tuple[float, ...]:
            key = 0.0
            if station.order == "last":
                key = -job.turn
            elif station.order == "shortest":
                key = job.work
            elif station.order == "setup":
                key = self.mean_setup(station, self.server_for(station, job), job)
            return station.preference(job.source.name), job.priority, key, job.turn

        own = self.waiting[station.name]
        others = [job for place in self.sharing[station.name] for job in self.waiting[place]]
        shared = [
            job for job in others if job.step and job.step.is_shared and station.name in job.step.stations
        ]
        # With one priority and no other rule, the first in line is the first in the list.
        return min(
            [*(own[:1] if self.in_turn[station.name] else own), *shared], key=place_in_line, default=None
        )

    def start_at(self, station: Station) -> None:
        while not (station.uses or _chooses(station)) and (job := self.next_in_line(station)):
            if victim := self.victim(station, job.priority):
                self.interrupt(victim, station, resumes=station.preempt == "resume")
            if not self.free_servers(station):
                return
            assert job.step
            named = [self.stations[name] for name in job.step.stations] if job.step.is_shared else [station]
            self.start(next(each for each in named if self.free_servers(each)))

    def next_to_choose(self) -> Station | None:
        for station in filter(_chooses, self.network.station):
            line, batch = self.waiting[station.name], station.batch
            if batch and batch.wait is not None:
                is_due = any(job.queued_at + batch.wait <= self.now for job in line)
            else:
                is_due = not (self.arriving or self.at_work)
            if len(line) >= (batch.least if batch and not is_due else 1) and self.can_serve(station):
                return station
        return None

    def share_resources(self) -> None:
        for resource in self.network.resource:
            while self.broken[resource.name] and self.has_unit(resource.name):
                self.broken[resource.name].popleft()()
        while self.network.resource:
            claims = []
            for order, crew in enumerate(self.network.crews):
                job = None
                if not isinstance(crew, Station):
                    job = min(self.waiting[crew.name], key=lambda job: (job.priority, job.turn), default=None)
                    if job and len(self.holders[crew.name]) + _units(job) > self.on_duty(crew.name):
                        job = None
                elif crew.uses and not _chooses(crew) and self.can_serve(crew):
                    job = self.next_in_line(crew)
                claims += [(job.priority, job.since, order, job)] if job else []
            if not claims:
                return
            *_, order, job = min(claims)
            if isinstance(crew := self.network.crews[order], Station):
                self.start(crew)
            else:
                self.take(job, crew.name)

    # Service

    def call(self, station: Station, server: Server) -> Job:
        """Take the next job in line out of its queue, which may be at another station, and return it."""
        job = self.next_in_line(station)
        assert job and job.at
        self.waiting[job.at].remove(job)
        if job.at != station.name:
            self.present.update({job.at: -1, station.name: 1})
            self.to_look_at.append(self.stations[job.at])
        job.waited_here += self.end_wait(job, station.name)
        job.at, job.since, job.ticket, job.server = station.name, self.now, 0, server
        server.jobs.append(job)
        return job

    def draw_service(self, job: Job, station: Station) -> float:
        own = job.step is not None and job.step.service is not None
        name = f"{job.source.name}.route.{job.visits}" if own else station.name
        return self.draws.time(f"{name}.service", job.visit)

    def start(self, station: Station) -> None:
        first = self.next_in_line(station)
        assert first
        server = self.server_for(station, first)
        job = self.call(station, server)
        while station.batch and len(server.jobs) < station.batch.most and self.waiting[station.name]:
            self.call(station, server).start = self.now
        self.busy[station.name].append(server)
        server.in_use, server.task = True, Stretch(self.now)
        self.starts, self.at_work = self.starts + 1, self.at_work + 1
        for resource in station.uses:
            self.holders[resource].append((server, self.now))
        if job.start is not None:  # it has been pre-empted
            server.task.down = job.down
            self.plan_stretch(server, job.length, partial(self.finish, server))
            return
        work = job.work if station.order == "shortest" else self.draw_service(job, station)
        if setup := self.setup_name(station, server, job):
            work += self.draws.time(setup, job.visit)
        job.start, job.work, server.last_class = (
            self.now,
            work / self.sizes.speeds[station.name],
            job.source.name,
        )
        self.work_on(job, server, partial(self.finish, server))

    def interrupt(self, job: Job, station: Station, *, resumes: bool) -> None:
        server = job.server
        assert server and server.task
        task = server.task
        self.busy[station.name].remove(server)
        self.end_stretch(server, job.length)
        job.down = task.down
        if resumes:
            job.down, job.length = job.down * (task.due - self.now) / job.length, task.due - self.now
        job.since, job.server, task.ticket = self.now, None, 0
        job.turn = -next(self.turns)  # ahead of all others of its priority
        self.waiting[station.name].insert(0, job)

    def send_home(self) -> None:
        """Interrupt the services for which nobody is on duty any more, at the stations that pause."""
        for station in (station for station in self.network.station if station.at_shift_end):
            busy = self.busy[station.name]
            serving = [(s.jobs[0], s.task) for s in busy if s.jobs and s.jobs[0].end is None]
            going_on = [job for job, task in serving if task and task.due > self.now * (1 + 1e-12)]
            surplus = len(busy) - (len(serving) - len(going_on)) - self.on_duty(station.name)
            for job in sorted(going_on, key=lambda job: job.priority)[::-1][: max(surplus, 0)]:
                self.interrupt(job, station, resumes=True)
                self.quiet_periods = 0

    def finish(self, server: Server) -> None:
        assert server.task
        self.end_stretch(server, self.now - server.task.since)
        for resource in self.stations[server.station].uses:
            self.give_back(resource, server)
        for job in server.jobs:
            job.end = self.now
        self.ready += server.jobs


def _units(job: Job) -> int:
    """Return the number of units that the job is waiting to take."""
    return (job.step and job.step.units) or 1


def _chooses(station: Station) -> bool:
    """Return whether the station waits for all arrivals of an instant before it picks a job."""
    return bool(station.batch) or station.order not in (None, "arrival")


def _repeated(moments: Iterator[float], times: int) -> Iterator[float]:
    for moment in moments:
        yield from itertools.repeat(moment, times)
