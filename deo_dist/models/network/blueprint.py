"""Set up a run of the kernel from a network's tables, and drive it to its end."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deo_dist.errors import DeoError, InputError
from deo_dist.models.network import kernel, one_queue, open_network, state
from deo_dist.models.network.basic import is_basic
from deo_dist.models.network.books import audit
from deo_dist.models.network.metrics import Probes
from deo_dist.models.network.parts import SUBJECT
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import NONE, UNLIMITED, Run
from deo_dist.models.network.tables import Tables, table_of
from deo_dist.models.network.times import key_of, shortened
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.numerics.halting import Halted, halt_flag
from deo_dist.study.network import Network
from deo_dist.study.sampling import DEFAULT_JOBS, Source
from deo_dist.study.schema import Study
from deo_dist.words import counted

_FIRST_JOBS = 256  # initial rows for jobs, doubled as needed
_MOST_JOBS = min(SUBJECT, 2**24)  # about 3 GB
_MOST_UNITS = 100_000
MOST_EVENTS = 1e10
"""The maximum number of events in one run, which takes about ten minutes."""


class OverflowingError(DeoError):
    """The run was cut short because too many jobs were in the network at once."""

    def __init__(self, run: Run) -> None:
        present, now = run.clock[0][["present", "now"]].tolist()
        super().__init__(
            f"{present:,} jobs are inside at time {now:.6g}, which is the most that a run can hold"
        )
        self.run = run


class Blueprint:
    def __init__(self, network: Network, study: Study, staffing: Staffing, *, by_job: bool) -> None:
        """Build the tables.

        Random numbers belong to each job if `by_job`, or else to each start at a station.
        """
        self._network, self._study, self._staffing = network, study, staffing
        self.tables = tables = Tables(network, study)
        self.times, self.sources, self.steps = tables.times, tables.sources, tables.steps
        self.stations, self.modes = tables.stations, tables.modes
        self._times, self._values = self.times.tables()
        failures = [(f"{s.name}.{failure.name}", failure) for s in network.station for failure in s.failure]
        self._savings = {
            k: failure.reduce.saving(name, self.times.sources[self.modes["repair"][k]].least)
            for k, (name, failure) in enumerate(failures)
            if failure.reduce
        }
        self.jobs = self._jobs()
        """The maximum number of arrivals in a run."""
        self.periods = len(staffing.edges)
        self._held = len(network.resource) if network.taken else 0
        self._clock = table_of(state.CLOCK, [self._first_clock() | {"by_job": by_job}])
        self._drawn: tuple[int, Array, Floats, Array] | None = None
        static = {name: getattr(tables, name) for name in ("stations", "inlets", "sources", "steps", "modes")}
        self._is_basic = is_basic(static | {"clock": self._clock}) and not (
            tables.has_units.any() or study.percentiles
        )
        self._is_one_queue = one_queue.is_one_queue(network, study.sample)
        self._is_open = not (by_job or self._is_one_queue) and open_network.is_open_network(
            network, study.sample
        )
        self._queued: dict[int, one_queue.Jobs | None] = {}
        """The cached jobs for the single-queue simulator, by replicate."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the cached draws, which are large and would reach a worker read-only."""
        return vars(self) | {"_drawn": None, "_queued": {}}

    def gaps(self) -> list[Source | None]:
        """Return each source's arrivals, or None for a closed loop."""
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
            "resources": len(self._network.resource),
            "holdable": self._held,
            "server_rows": self.tables.server_rows,
            "move_rows": self.tables.move_rows,
            "choosing": self.stations["chooses"].any(),
            "closed": (self.sources["gap"] == NONE).any(),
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
        """Return a replicate's table of times with their keys, their values, and each source's key."""
        if self._drawn is None or self._drawn[0] != replicate:
            sample, jobs = self._study.sample, self.jobs
            by_source = [key_of(sample.seed, replicate, each.name) for each in self._network.source]
            times, values = self.times.with_days(
                _copy(self._times), self._writable_values(), sample, jobs, replicate
            )
            times["key"] = self.times.keys(sample.seed, replicate)
            self._drawn = replicate, times, values, np.array(by_source, np.uint64)
        return self._drawn[1:]

    def _new_run(self, staffing: Floats, replicate: int, probes: Probes, arcs: int, logged: bool) -> Run:
        duties, places, caps = self._staffing.sizes(staffing)
        times, values, keys = self._drawn_for(replicate)
        clock, stations, sources, times = map(_copy, (self._clock, self.stations, self.sources, times))
        count = len(places)
        stations["duty"], stations["queue"][:count] = duties[:, 0], places
        sources["cap"], clock["cap"], clock["gated"] = caps[:-1], caps[-1], caps.min() < UNLIMITED
        sources["key"], clock["samplers"] = keys, probes.samplers
        stations["speed"][:count] = self._staffing.speeds(staffing)
        tables, modes = self.tables, _copy(self.modes)
        for mode, reduction in self._staffing.reductions(staffing).items():
            share, amount = self._savings[mode]
            values = shortened(
                times, values, modes["repair"][mode], 1 - reduction * share, reduction * amount
            )
        units, clocks = self._units(stations, duties, modes)
        heads = np.zeros(tables.lists, state.JOB)
        heads["before"] = heads["after"] = np.arange(tables.lists)
        calendar = np.zeros(1, state.EVENT)
        calendar["time"] = -np.inf
        return Run(
            clock=clock,
            stations=stations,
            units=units,
            queues=_copy(tables.queues),
            inlets=_copy(tables.inlets),
            inlet_of=tables.inlet_of.copy(),
            sources=sources,
            steps=_copy(self.steps),
            exits=_copy(tables.exits),
            indices=tables.indices.copy(),
            modes=modes,
            uptimes=np.zeros(clocks),
            times=times,
            values=values,
            edges=self._staffing.edges.copy(),
            duties=duties,
            first_probe=probes.first.copy(),
            probes=_copy(probes.table),
            cells=np.zeros((probes.cell_count, state.CELL_WIDTH)),
            areas=np.zeros((len(probes.first) - 1, 2)),
            moves=np.zeros((count + len(sources), count), np.int64),
            marks=np.zeros(count, np.uint32),
            jobs=heads,
            held=np.zeros((tables.lists, self._held), np.int32),
            calendar=calendar,
            arcs=np.zeros((tables.lists, arcs), np.int32),
            freed_by=np.zeros((count, arcs), np.int32),
            arc_sums=np.zeros((count + len(sources) + 1, arcs)),
            log=np.zeros(int(logged), state.VISIT),
            samples=np.zeros(0, state.SAMPLE),
            halt=halt_flag(),
        )

    def _units(self, stations: Array, duties: Ints, modes: Array) -> tuple[Array, int]:
        """Allocate a row to each distinguishable server, and clocks to each failure mode.

        Returns the table of servers and the number of clocks.
        """
        counts = duties.max(axis=1) * self.tables.has_units
        if counts.sum() > _MOST_UNITS:
            raise InputError(f"over {_MOST_UNITS:,} servers have set-ups or failures of their own")
        stations["end_unit"] = np.cumsum(counts)
        stations["first_unit"] = stations["end_unit"] - counts
        units = np.zeros(counts.sum(), state.UNIT)
        units["last_class"] = len(self.sources)
        clocks = np.where(modes["per_server"], counts[modes["station"]], 1)
        modes["first_clock"] = np.cumsum(clocks) - clocks
        return units, int(clocks.sum())

    def _writable_values(self) -> Floats:
        """Return writable values.

        Ray passes arrays read-only, for which numba would compile another kernel.
        """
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
        """Run the general kernel to the end, audit the run and return it. At most `jobs` jobs arrive."""
        run = _with_room(self._new_run(staffing, replicate, probes, arcs, logged))
        run.clock["most_created"] = min(self.jobs, jobs)
        paused_at = -np.inf
        while (end := self.advance(run)) in (kernel.FULL, kernel.PAUSED):
            if end == kernel.PAUSED:
                self._refuse_endless_loop(run, paused_at)
                paused_at = run.clock["now"][0]
            run = _with_room(run)
        if end == kernel.HALTED:
            raise Halted
        if end == kernel.DRY:
            dry = self.times.sources[run.clock["dry"][0]]
            raise InputError(
                f"{dry.name}: the data has {counted(dry.rows or 0, 'row')}, and the run needs more by time "
                f"{run.clock['now'][0]:.6g}; shorten the run, or set resample = true"
            )
        audit(run)
        return run

    @property
    def advance(self) -> Callable[[Run], int]:
        """The kernel for all runs of this study. Using only one saves compiling the other."""
        return kernel.advance_basic if self._is_basic else kernel.advance

    def measured(
        self, staffing: Floats, replicate: int, probes: Probes, *, arcs: int = 0, jobs: int = UNLIMITED
    ) -> Run:
        """Return a run with only the metrics and any gradient, using a faster simulator if one applies."""
        if self._is_one_queue and not arcs and (drawn := self._jobs_of(replicate, staffing, probes)):
            if served := one_queue.serve(
                self._new_run(staffing, replicate, probes, 0, False), drawn.first(jobs)
            ):
                return served
        elif self._is_open:
            run = self._new_run(staffing, replicate, probes, arcs, False)
            run.clock["most_created"] = min(self.jobs, jobs)
            if open_network.serve(run):
                return run
        return self.run(staffing, replicate, probes, arcs=arcs, jobs=jobs)

    def _jobs_of(self, replicate: int, staffing: Floats, probes: Probes) -> one_queue.Jobs | None:
        if replicate not in self._queued:
            run = _with_room(self._new_run(staffing, replicate, probes, 0, False))
            drawn = one_queue.draw_jobs(run)
            if run.halt[0]:
                raise Halted
            # Keep the study's own replicates, as far as they fit. Any other is used only once or twice.
            room = one_queue.MOST_JOBS // max(len(drawn.arrivals) if drawn else 0, _FIRST_JOBS)
            kept = range(min(self._study.sample.replicates, room))
            self._queued = {k: jobs for k, jobs in self._queued.items() if k in kept} | {replicate: drawn}
        return self._queued[replicate]

    def _refuse_endless_loop(self, run: Run, paused_at: float) -> None:
        """Raise an InputError if a closed loop advances too slowly to reach the horizon.

        Only a run shows this.
        """
        now, horizon = run.clock[0][["now", "horizon"]].tolist()
        calls_left = MOST_EVENTS / kernel.EVENTS_A_CALL
        closed = run.sources["gap"] == NONE
        if closed.any() and horizon < np.inf and horizon - now >= calls_left * (now - paused_at):
            name = self._network.source[np.argmax(run.sources["created"] * closed)].name
            raise InputError(
                f"{name}: at time {now:.6g} its jobs come and leave again in next to no time, so the "
                "horizon is never reached; check its patience, and where it can balk or be pre-empted"
            )

    def warm_up(self, staffing: Floats, probes: Probes) -> None:
        """Compile the kernel, on a run that is halted before it begins."""
        run = _with_room(self._new_run(staffing, 0, probes, 0, False))._replace(halt=np.ones(1, np.int64))
        self.advance(run)
        if self._is_one_queue:
            one_queue.compile_for(run)
        elif self._is_open:
            open_network.serve(run)


def _copy(table: Array) -> Array:
    """Copy a table as bytes. NumPy copies records field by field, which can take longer than a short run."""
    return np.ndarray(table.shape, table.dtype, bytearray(table.tobytes())) if table.size else table.copy()


def _grown(table: Array, rows: int) -> Array:
    if len(table) >= rows:
        return table
    larger = np.zeros((2 * rows, *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return larger


def _with_room(run: Run) -> Run:
    """Return the run with enough rows for one more event (see `kernel._is_full`), and for initial clocks."""
    clock, jobs, arcs, held = run.clock[0], run.jobs, run.arcs, run.held
    rows = int(clock["rows"]) or len(run.uptimes)
    more = (rows + 1) * int(clock["server_rows"]) + int(clock["move_rows"]) + 1 + rows - int(clock["rows"])
    if clock["spare_rows"] < more:
        if 2 * (len(jobs) + more) > _MOST_JOBS:
            raise OverflowingError(run)
        used = len(jobs)
        jobs, arcs, held = (_grown(table, max(used + more + 1, _FIRST_JOBS)) for table in (jobs, arcs, held))
        jobs["after"][used:] = np.append(np.arange(used + 1, len(jobs)), clock["free"])
        clock["free"], clock["spare_rows"] = used, clock["spare_rows"] + len(jobs) - used
    wanted = kernel.ENTRIES_A_ROW * (rows + more) + len(run.sources) + kernel.SPARE
    log = _grown(run.log, clock["logged"] + wanted) if len(run.log) else run.log
    calendar = _grown(run.calendar, clock["events"] + wanted)
    samples = _grown(run.samples, clock["sampled"] + clock["samplers"] * wanted)
    return run._replace(jobs=jobs, arcs=arcs, held=held, calendar=calendar, log=log, samples=samples)
