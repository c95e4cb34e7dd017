"""The plain simulator's servers and resources: who is free, the work that they do, and their failures."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

from deo_dist.models.network.plain.calendar import FINISH, Calendar
from deo_dist.models.network.plain.draws import Draws
from deo_dist.models.network.plain.records import Job, Server, Stretch, Task, Use
from deo_dist.models.network.plain.sizes import Sizes
from deo_dist.study.network import FIRST_SETUP, Breakdown, Network, Station


class Servers(Calendar):
    def __init__(self, network: Network, sizes: Sizes, draws: Draws) -> None:
        super().__init__(network, sizes)
        self.draws, self.stations = draws, network.stations
        self.busy: dict[str, list[Server]] = defaultdict(list)
        """Each station's busy servers, in the order in which they started."""
        self.holders: dict[str, list[tuple[object, float]]] = defaultdict(list)
        """For each resource, who has a unit of it, and since when."""
        self.broken: dict[str, deque[Callable[[], None]]] = defaultdict(deque)
        """For each resource, how to begin each repair that waits for it."""
        self.numbered = {
            station.name: [Server(station.name) for _ in range(max(sizes.on_duty[station.name]))]
            for station in network.station
            if station.setup is not None or any(f.per_server or f.calendar for f in station.failure)
        }
        """The servers of the stations at which it matters which one a job gets."""
        self.uptimes: dict[tuple[str, str, Server | None], float] = {}
        self.uses: list[Use] = []
        self.numbers_busy: dict[str, list[tuple[float, int, int]]] = defaultdict(list)
        """For each crew with shifts, the moment of each event, and the numbers busy and on duty after it."""
        self.starts = self.at_work = 0

    def clocks_may_stop(self, quiet_failures: int) -> bool:
        raise NotImplementedError

    # Who is free

    def free_servers(self, station: Station) -> list[Server]:
        if len(self.busy[station.name]) >= self.on_duty(station.name):
            return []
        if station.name not in self.numbered:
            return [Server(station.name)]
        on_duty = self.numbered[station.name][: self.on_duty(station.name)]
        return [server for server in on_duty if not (server.in_use or server.stops)]

    def has_unit(self, resource: str) -> bool:
        return len(self.holders[resource]) < self.on_duty(resource)

    def can_serve(self, station: Station) -> bool:
        return bool(self.free_servers(station)) and all(map(self.has_unit, station.uses))

    def setup_name(self, station: Station, server: Server, job: Job) -> str | None:
        before, to = server.last_class, job.source.name
        if not isinstance(station.setup, dict):
            return None if station.setup is None or before in (None, to) else f"{station.name}.setup"
        if before is None and all(source.name != FIRST_SETUP for source in self.network.source):
            before = FIRST_SETUP
        return f"{station.name}.setup.{before}.{to}" if to in station.setup.get(before or "", {}) else None

    def mean_setup(self, station: Station, server: Server, job: Job) -> float:
        return self.draws.mean(name) if (name := self.setup_name(station, server, job)) else 0.0

    def server_for(self, station: Station, job: Job) -> Server:
        return min(self.free_servers(station), key=lambda s: (self.mean_setup(station, s, job), s.idle_since))

    def release(self, server: Server) -> None:
        self.busy[server.station].remove(server)
        server.in_use, server.idle_since, server.task = False, self.now, None
        self.to_look_at.append(self.stations[server.station])

    def give_back(self, resource: str, holder: object) -> None:
        entry = next(entry for entry in self.holders[resource] if entry[0] is holder)
        self.holders[resource].remove(entry)
        self.uses.append(Use(resource, entry[1], self.now))

    # Work

    def plan_stretch(self, server: Server, length: float, action: Callable[[], None]) -> None:
        assert server.task
        server.task.action = action
        self.plan(server.task, length, FINISH, action)

    def end_stretch(self, server: Server, length: float) -> None:
        """Record a stretch of work. Its repairs are spread evenly over `length`."""
        assert server.task
        self.uses.append(
            Use(server.station, server.task.since, self.now, 1 - server.task.down / length if length else 1)
        )
        self.at_work -= 1

    def work_on(self, job: Job, server: Server, then: Callable[[], None]) -> None:
        """Plan the end of the service, or else the next failure that needs a repairer."""
        station, task = self.stations[server.station], server.task
        assert task
        modes = [failure for failure in station.failure if not failure.calendar]
        clocks = [(station.name, failure.name, server if failure.per_server else None) for failure in modes]
        job.length, action = 0.0, then
        while True:
            uptimes = [self.uptimes[clock] for clock in clocks]
            stretch, fails = min([job.work, *uptimes]), min(uptimes, default=math.inf) < job.work
            job.length, job.work, self.steps = job.length + stretch, job.work - stretch, self.steps + fails
            for clock in clocks:
                self.uptimes[clock] -= stretch
            if not fails:
                break
            failure = modes[uptimes.index(stretch)]
            self.uptimes[clocks[uptimes.index(stretch)]] = self.draw_of(station, failure, "uptime")
            if failure.repairer:
                action = partial(self.await_repair, job, server, failure, then)
                break
            repair = self.draw_of(station, failure, "repair")
            job.length, task.down = job.length + repair, task.down + repair
        self.plan_stretch(server, job.length, action)

    # Failures

    def draw_of(self, station: Station, failure: Breakdown, time: str) -> float:
        mode = f"{station.name}.{failure.name}"
        drawn, reduce = self.draws.time(f"{mode}.{time}"), failure.reduce
        if time != "repair" or reduce is None:
            return drawn
        x, floor = (
            self.sizes.reductions[mode],
            self.draws.least(f"{mode}.repair") if reduce.floor is None else reduce.floor,
        )
        shift = floor if reduce.shift is None else reduce.shift
        saved = {"shift": x, "scale": x * (drawn - floor), "combination": x * (drawn - floor + shift)}
        return drawn - saved[reduce.kind]

    def await_repair(self, job: Job, server: Server, failure: Breakdown, then: Callable[[], None]) -> None:
        broke, task = self.now, server.task
        assert task

        def repaired() -> None:
            task.down += self.now - broke
            self.work_on(job, server, then)

        self.repair(self.stations[server.station], failure, task, repaired)

    def repair(self, station: Station, failure: Breakdown, task: Task, then: Callable[[], None]) -> None:
        def begin() -> None:
            if failure.repairer:
                self.holders[failure.repairer].append((task, self.now))
            self.plan(task, self.draw_of(station, failure, "repair"), FINISH, end)

        def end() -> None:
            if failure.repairer:
                self.give_back(failure.repairer, task)
            then()

        if failure.repairer:
            self.broken[failure.repairer].append(begin)
        else:
            begin()

    def start_clocks(self) -> None:
        for station in self.network.station:
            for failure in station.failure:
                servers = self.numbered.get(station.name, [])
                for group in [[server] for server in servers] if failure.per_server else [servers]:
                    if failure.calendar:
                        self.run_clock(station, failure, group)
                    else:
                        clock = station.name, failure.name, group[0] if failure.per_server else None
                        self.uptimes[clock] = self.draw_of(station, failure, "uptime")

    def run_clock(self, station: Station, failure: Breakdown, servers: list[Server]) -> None:
        """Run a calendar clock, which alternates between up and down until the run ends."""
        task, failures_by_starts = Task(), defaultdict[int, int](int)

        def fail() -> None:
            failures_by_starts[self.starts] += 1
            if not self.clocks_may_stop(failures_by_starts[self.starts]):
                for server in servers:
                    server.stops += 1
                    self.stop_work(server)
                self.repair(station, failure, task, come_up)

        def come_up() -> None:
            for server in servers:
                server.stops -= 1
                if not server.stops and server.task and server.task.stopped:
                    (since, left), server.task.stopped = server.task.stopped, None
                    server.task.down += self.now - since
                    self.plan_stretch(server, left, server.task.action)
            self.plan(task, self.draw_of(station, failure, "uptime"), FINISH, fail)
            self.to_look_at.append(station)

        self.plan(task, self.draw_of(station, failure, "uptime"), FINISH, fail)

    def stop_work(self, server: Server) -> None:
        if server.stops and server.task and server.task.ticket:
            server.task.stopped, server.task.ticket = (self.now, server.task.due - self.now), 0

    def after_work(self, server: Server, job: Job) -> None:
        """Start any after-work, and then release the server. `job` is the last job that left it."""
        station = self.stations[server.station]
        if station.after_work is None:
            self.release(server)
            return

        def done() -> None:
            self.end_stretch(server, self.now - task.since)
            self.release(server)

        task = server.task = Stretch(self.now)
        self.at_work += 1
        length = self.draws.time(f"{station.name}.after_work", job.visit) / self.sizes.speeds[station.name]
        self.plan_stretch(server, length, done)
        self.stop_work(server)
