"""A `[network]` table as the kernel's tables, ready to be copied for each run."""

from typing import Any

import numpy as np

from deo_dist.arrays import Array, Floats
from deo_dist.data.profile import Profile
from deo_dist.errors import DeoError, InputError
from deo_dist.halting import Halted, halt_flag
from deo_dist.models.network import kernel, state
from deo_dist.models.network.books import audit
from deo_dist.models.network.metrics import Probes
from deo_dist.models.network.parts import SUBJECT
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import NONE, UNLIMITED, Run
from deo_dist.models.network.times import Times, key_of
from deo_dist.study.network import JobSource, Network, Rates, Station
from deo_dist.study.sampling import DEFAULT_JOBS, Source, source
from deo_dist.study.schema import Study
from deo_dist.study.times import Time

_FIRST_JOBS = 256  # rows for jobs; they are doubled as needed
_MOST_JOBS = min(SUBJECT, 2**24)  # some 3 GB
MOST_EVENTS = 1e10
"""In one run: about ten minutes."""


class OverflowingError(DeoError):
    """So many jobs are inside at once that the run was cut short."""

    def __init__(self, run: Run) -> None:
        present, now = run.clock[0][["present", "now"]].tolist()
        super().__init__(
            f"{present:,} jobs are inside at time {now:.6g}, which is the most that a run can hold"
        )
        self.run = run


def _table(dtype: np.dtype[np.void], rows: list[dict[str, Any]]) -> Array:
    table = np.zeros(len(rows), dtype)
    for k, row in enumerate(rows):
        for name, value in row.items():
            table[name][k] = value
    return table


class Blueprint:
    def __init__(self, network: Network, study: Study, staffing: Staffing, *, by_job: bool) -> None:
        """With `by_job`, each job has its own random numbers. Or else each start at a station has."""
        self._network, self._study, self._staffing = network, study, staffing
        self.times = Times()
        self._index = {crew.name: k for k, crew in enumerate(network.crews)}
        self._ranks = sorted({each.priority for each in network.source})
        self._lists = 1
        self._rows: dict[str, list[Any]] = {
            name: [] for name in ("inlets", "exits", "uses", "modes", "steps")
        }
        self._inlet_of = np.zeros((len(network.station), len(network.source)), np.uint32)
        stations = [self._station(k, station) for k, station in enumerate(network.station)]
        stations += [
            {"waiting_lists": self._new_lists(1), "shifted": bool(r.shift)} for r in network.resource
        ]
        self.sources = _table(state.SOURCE, [self._source(each) for each in network.source])
        self.stations, self.steps = _table(state.STATION, stations), _table(state.STEP, self._rows["steps"])
        self.modes = _table(state.MODE, self._rows["modes"])
        self._inlets, self._exits = (
            _table(state.INLET, self._rows["inlets"]),
            _table(state.EXIT, self._rows["exits"]),
        )
        self._uses = np.array(self._rows.pop("uses"), np.uint32)
        self._times, self._values = self.times.tables()
        self.jobs = self._jobs()
        """The most arrivals in a run."""
        self.periods = len(staffing.edges)
        self._clock = _table(state.CLOCK, [self._first_clock() | {"by_job": by_job}])
        self._drawn: tuple[int, Array, Floats, Array] | None = None

    def _new_lists(self, count: int) -> int:
        self._lists += count
        return self._lists - count

    def _time(self, name: str, time: Time | None, **kind: bool) -> int:
        return NONE if time is None else self.times.add(source(name, time, self._study, **kind))

    def _extend(self, table: str, rows: list[Any]) -> tuple[int, int]:
        self._rows[table] += rows
        return len(self._rows[table]) - len(rows), len(self._rows[table])

    def _station(self, index: int, station: Station) -> dict[str, Any]:
        name, sources = station.name, [each.name for each in self._network.source]
        service = self._time(f"{name}.service", station.service, shared=True)
        self._rows["steps"].append({"station": index, "service": service, "following": NONE})
        self._inlet_of[index] = len(self._rows["inlets"])
        inlets = []
        for k, (part, quantity) in enumerate((station.assemble or {"": 1}).items()):
            inlets.append({"station": index, "quantity": quantity, "blocked_list": self._new_lists(1)})
            if station.assemble:
                inlets[-1]["kit_list"] = self._new_lists(1)
                self._inlet_of[index, sources.index(part)] += k
        below = np.cumsum(list(station.onward.values()))
        if not station.lets_out:
            below[-1] = 2
        exits = [
            {"station": self._index[to], "below": edge}
            for to, edge in zip(station.onward, below, strict=True)
        ]
        modes = []
        for failure in station.failure:
            uptime = self._time(f"{name}.{failure.name}.uptime", failure.uptime)
            if not self.times.sources[uptime].moment(1):
                raise InputError(f"{name}.{failure.name}.uptime: is zero, so no work is ever done")
            repair = self._time(f"{name}.{failure.name}.repair", failure.repair)
            modes.append(
                {
                    "uptime": uptime,
                    "repair": repair,
                    "repairer": self._index.get(failure.repairer or "", NONE),
                }
            )
        row: dict[str, Any] = {
            "waiting_lists": self._new_lists(len(self._ranks)),
            "serving_lists": self._new_lists(len(self._ranks)),
            "route_time": self._time(f"{name}.to", 0.0),
            "balk_time": self._time(f"{name}.balk", 0.0),
            "preempt": {None: state.NEVER, "resume": state.RESUME, "restart": state.RESTART}[station.preempt],
            "shifted": bool(station.shift),
            "first_balk": self.times.store(np.array(station.balk or [])),
        }
        row["end_balk"] = row["first_balk"] + len(station.balk or [])
        row["first_inlet"], row["end_inlet"] = self._extend("inlets", inlets)
        row["first_exit"], row["end_exit"] = self._extend("exits", exits)
        row["first_use"], row["end_use"] = self._extend("uses", [self._index[used] for used in station.uses])
        row["first_mode"], row["end_mode"] = self._extend("modes", modes)
        return row

    def _source(self, given: JobSource) -> dict[str, Any]:
        steps, first = self._rows["steps"], len(self._rows["steps"])
        for position, step in enumerate(given.route, 1):
            station = self._index[step.station]
            own = self._time(f"{given.name}.route.{position}.service", step.service, shared=True)
            service = steps[station]["service"] if own == NONE else own
            following = first + position if position < len(given.route) else NONE
            steps.append({"station": station, "service": service, "following": following})
        name, arrivals = f"{given.name}.arrivals", given.arrivals
        if isinstance(arrivals, Rates):
            lengths = np.full(len(arrivals.rates), arrivals.period)
            profile = Profile(lengths, lengths * arrivals.rates)
            gap = self.times.add(Source(name, profile, shared=self._study.sample.streams == "shared"))
        else:
            gap = self._time(name, arrivals, shared=True, arrivals=True)
        row = {
            "gap": gap,
            "patience": self._time(f"{given.name}.patience", given.patience),
            "first_step": first,
            "rank": self._ranks.index(given.priority),
            "outside_list": self._new_lists(1),
            "batch": given.batch,
        }
        if gap != NONE and isinstance(rates := self.times.sources[gap].time, Profile):
            row["profile"] = self.times.store(np.append(rates.lengths, rates.expected))
            row["periods"] = len(rates.lengths)
        return row

    def gaps(self) -> list[Source | None]:
        """Each source's arrivals."""
        return [None if gap == NONE else self.times.sources[gap] for gap in self.sources["gap"]]

    def services(self) -> list[Source]:
        return [self.times.sources[time] for time in np.unique(self.steps["service"]) if time != NONE]

    def _jobs(self) -> int:
        sample, gaps, jobs = self._study.sample, self.gaps(), UNLIMITED
        replayed = [
            (gap.rows or 0) * batch if gap else 0
            for gap, batch in zip(gaps, self.sources["batch"], strict=True)
        ]
        if sample.horizon:
            return jobs
        if all(replayed):
            jobs = sample.jobs or sum(replayed)
            if jobs > sum(replayed):
                raise InputError(f"sample.jobs: the data has only {sum(replayed):,} arrivals; see `resample`")
        else:
            jobs = sample.jobs or min(
                (time.rows for time in self.services() if time.rows), default=DEFAULT_JOBS
            )
        if sample.warmup >= jobs:
            raise InputError(f"sample.warmup ({sample.warmup:,}) leaves none of the {jobs:,} jobs to measure")
        return jobs

    def _first_clock(self) -> dict[str, Any]:
        sample = self._study.sample
        return {
            "stations": len(self._network.station),
            "ranks": len(self._ranks),
            "dry": NONE,
            "most_created": min(self.jobs, UNLIMITED),
            "horizon": sample.horizon or np.inf,
            "warmup": min(sample.warmup, UNLIMITED),
            "warmup_time": sample.warmup_time or 0.0,
            "counted_since": np.inf if sample.warmup else sample.warmup_time or 0.0,
            "warm_until": sample.warmup_time or 0.0,
            "cycle": self._staffing.edges[-1],
        }

    def _drawn_for(self, replicate: int) -> tuple[Array, Floats, Array]:
        """The times with their keys, their values, and each source's key."""
        if self._drawn is None or self._drawn[0] != replicate:
            sample, jobs = self._study.sample, self.jobs
            by_source = [key_of(sample.seed, replicate, each.name) for each in self._network.source]
            times, values = self.times.with_days(
                self._times.copy(), self._writable_values(), sample, jobs, replicate
            )
            times["key"] = self.times.keys(sample.seed, replicate)
            self._drawn = replicate, times, values, np.array(by_source, np.uint64)
        return self._drawn[1:]

    def _new_run(self, staffing: Floats, replicate: int, probes: Probes, arcs: int, logged: bool) -> Run:
        duties, places, caps = self._staffing.sizes(staffing)
        times, values, keys = self._drawn_for(replicate)
        clock, stations, sources, times = (
            t.copy() for t in (self._clock, self.stations, self.sources, times)
        )
        count = len(places)
        stations["duty"], stations["queue"][:count] = duties[:, 0], places
        sources["cap"], clock["cap"], clock["gated"] = caps[:-1], caps[-1], caps.min() < UNLIMITED
        sources["key"] = keys
        heads = np.zeros(self._lists, state.JOB)
        heads["before"] = heads["after"] = np.arange(self._lists)
        calendar = np.zeros(1, state.EVENT)
        calendar["time"] = -np.inf
        return Run(
            clock=clock,
            stations=stations,
            inlets=self._inlets.copy(),
            inlet_of=self._inlet_of.copy(),
            sources=sources,
            steps=self.steps.copy(),
            exits=self._exits.copy(),
            uses=self._uses.copy(),
            modes=self.modes.copy(),
            times=times,
            values=values,
            edges=self._staffing.edges.copy(),
            duties=duties,
            first_probe=probes.first.copy(),
            probes=probes.table.copy(),
            cells=np.zeros((probes.cell_count, state.CELL_WIDTH)),
            moves=np.zeros((count, count), np.int64),
            marks=np.zeros(count, np.uint32),
            jobs=heads,
            calendar=calendar,
            arcs=np.zeros((self._lists, arcs), np.int32),
            freed_by=np.zeros((count, arcs), np.int32),
            arc_sums=np.zeros((count + len(sources) + 1, arcs)),
            log=np.zeros(int(logged), state.VISIT),
            halt=halt_flag(),
        )

    def _writable_values(self) -> Floats:
        """Ray hands over arrays read-only, for which numba would compile the kernel again."""
        if not self._values.flags.writeable:
            self._values = self._values.copy()
        return self._values

    def run(
        self,
        staffing: Floats,
        replicate: int,
        probes: Probes,
        *,
        arcs: int = 0,
        logged: bool = False,
        jobs: int = UNLIMITED,
    ) -> Run:
        """A finished run whose books balance. With `jobs`, no more than so many arrive."""
        run = _with_room(self._new_run(staffing, replicate, probes, arcs, logged))
        run.clock["most_created"] = min(self.jobs, jobs)
        kernel.begin(run)
        paused_at = -np.inf
        while (end := kernel.advance(run)) in (kernel.FULL, kernel.PAUSED):
            if end == kernel.PAUSED:
                self._refuse_endless_loop(run, paused_at)
                paused_at = run.clock["now"][0]
            run = _with_room(run)
        if end == kernel.HALTED:
            raise Halted
        if end == kernel.DRY:
            dry = self.times.sources[run.clock["dry"][0]]
            raise InputError(
                f"{dry.name}: the data has {dry.rows:,} rows, and the run needs more by time "
                f"{run.clock['now'][0]:.6g}; shorten the run, or set resample = true"
            )
        audit(run)
        return run

    def _refuse_endless_loop(self, run: Run, paused_at: float) -> None:
        """Closed loops set their own pace, so only a run shows how far away its horizon is."""
        now, horizon = run.clock[0][["now", "horizon"]].tolist()
        calls_left = MOST_EVENTS / kernel.EVENTS_A_CALL
        closed = run.sources["gap"] == NONE
        if closed.any() and horizon < np.inf and horizon - now >= calls_left * (now - paused_at):
            name = self._network.source[np.argmax(run.sources["created"] * closed)].name
            raise InputError(
                f"{name}: its jobs come and leave again in next to no time, at time {now:.6g}, so the "
                "horizon is never reached; see its patience, and where it can balk or be pre-empted"
            )

    def warm_up(self, staffing: Floats, probes: Probes) -> None:
        """Compile the kernel, on a run that is halted before it begins."""
        run = _with_room(self._new_run(staffing, 0, probes, 0, False))._replace(halt=np.ones(1, np.int64))
        kernel.begin(run)
        kernel.advance(run)


def _grown(table: Array, rows: int) -> Array:
    if len(table) >= rows:
        return table
    larger = np.zeros((2 * rows, *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return larger


def _with_room(run: Run) -> Run:
    clock, jobs, arcs = run.clock[0], run.jobs, run.arcs
    if not clock["free"]:
        if 2 * len(jobs) > _MOST_JOBS:
            raise OverflowingError(run)
        used = clock["free"] = len(jobs)
        jobs, arcs = (_grown(table, max(used + 1, _FIRST_JOBS)) for table in (jobs, arcs))
        jobs["after"][used:-1] = np.arange(used + 1, len(jobs))
    wanted = 2 * clock["present"] + len(run.sources) + kernel.SPARE
    log = _grown(run.log, clock["logged"] + wanted) if len(run.log) else run.log
    return run._replace(
        jobs=jobs, arcs=arcs, calendar=_grown(run.calendar, clock["events"] + wanted), log=log
    )
