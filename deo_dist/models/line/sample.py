"""The arrival, service and repair times of a line, replicate by replicate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.study.line import Line
from deo_dist.study.parts import Rates
from deo_dist.study.sampling import Source, job_count, source, source_notes
from deo_dist.study.schema import Study

MOST_FAILURES = 100_000_000


@dataclass(frozen=True)
class Mode:
    """A failure mode of the stage at position `stage`."""

    name: str
    stage: int
    uptime: Source
    repair: Source
    by_server: bool
    """Whether each server has its own clock. Such repairs depend on the design, so no `Path` has them."""


@dataclass(frozen=True)
class Path:
    """One replicate, laid out for the kernels: row 0 holds arrivals, the others services with repairs."""

    times: Floats
    first: Ints
    jobs: int
    padding: int

    def row(self, index: int) -> Floats:
        return self.times[self.first[index] : self.first[index] + self.jobs]

    @cached_property
    def medians(self) -> Floats:
        """Each stage's median service."""
        return np.array([np.median(self.row(index)) for index in range(1, len(self.first))])

    @cached_property
    def typical_time(self) -> float:
        """The longest mean service time of any stage, which is the unit of time in a program."""
        return max(float(self.row(index).mean()) for index in range(1, len(self.first))) or 1.0

    @property
    def pace_per_time(self) -> float:
        """1 / jobs, reduced by the rounding error by which two sums of a path's times can differ."""
        return (1 - (self.jobs + 2 * len(self.first) + 62) * 2.0**-50) / self.jobs

    @cached_property
    def shortest(self) -> Floats:
        return np.array([self.row(index).min() for index in range(1, len(self.first))])


class LineSample:
    def __init__(self, line: Line, study: Study) -> None:
        self.seed, self.warmup = study.sample.seed, study.sample.warmup
        self.arrivals = None
        if line.arrivals is not None:
            assert not isinstance(line.arrivals, Rates)  # such a line runs as a network
            self.arrivals = source("arrivals", line.arrivals, study, shared=True, arrivals=True)
        self.services: list[Source] = []
        self.modes: list[Mode] = []
        pooled = []
        for j, (name, stage) in enumerate(line.stages.items()):
            self.services.append(source(f"{name}.service", stage.service, study, shared=True))
            for failure in stage.failure:
                mode = f"{name}.{failure.name}"
                uptime = source(f"{mode}.uptime", failure.uptime, study)
                repair = source(f"{mode}.repair", failure.repair, study)
                self.modes.append(Mode(mode, j, uptime, repair, stage.by_server(failure)))
                if stage.most_servers > 1 and not failure.per_server:
                    pooled.append(mode)
        by_job = self.services + ([self.arrivals] if self.arrivals else [])
        self.jobs = job_count(study.sample, by_job)
        self.sources = sources = by_job + [time for mode in self.modes for time in (mode.uptime, mode.repair)]
        self.random = any(time.random for time in sources)
        self.notes = source_notes(sources, study.sample.replicates)
        if pooled:
            self.notes.append(
                f"Failures are pooled for {', '.join(pooled)}: the uptime runs on the work of all the "
                "stage's servers together. Set `per_server = true` to give each server its own clock."
            )
        if not study.sample.jobs and any((time.rows or 0) > self.jobs for time in by_job):
            self.notes.append(
                f"The data differ in length, so only the first {self.jobs:,} values of each are used."
            )
        if any(
            stage.servers != 1 and time.rows
            for stage, time in zip(line.stages.values(), self.services, strict=True)
        ):
            self.notes.append(
                "A stage takes its replayed times in order of starts; they do not follow a job."
            )

    def arrival_times(self, replicate: int) -> Floats:
        if self.arrivals is None:
            return np.zeros(self.jobs)
        return np.cumsum(self.arrivals.draw(self.jobs, self.seed, replicate))

    def work(self, stage: int, replicate: int) -> Floats:
        """Return a stage's service times without repairs."""
        return self.services[stage].draw(self.jobs, self.seed, replicate)

    def failures(self, mode: Mode, work: Floats, replicate: int) -> tuple[Ints, Floats]:
        """Return the service that each failure interrupts, and its repair time.

        Uptime runs on the stage's work, summed in order of starts, so no design can move a failure.
        """
        worked = np.cumsum(work)
        moments, repairs = self.breakdowns(mode, worked[-1], replicate)
        return np.searchsorted(worked, moments, side="right"), repairs

    def breakdowns(self, mode: Mode, work: float, replicate: int) -> tuple[Floats, Floats]:
        """Return the working time and the repair time of each failure within a total of `work`."""
        count = mode.uptime.rows or 1024
        while (moments := np.cumsum(mode.uptime.draw(count, self.seed, replicate)))[-1] < work:
            if mode.uptime.rows:
                raise InputError(
                    f"{mode.uptime.name}: the data covers {moments[-1]:g} of working time but the jobs "
                    f"need {work:g}; lower sample.jobs, or set resample = true"
                )
            if count * work > MOST_FAILURES * moments[-1]:
                raise InputError(
                    f"{mode.uptime.name}: too short, since a run would have more than the limit of "
                    f"{MOST_FAILURES:,} failures"
                )
            count = int(1.1 * count * work / moments[-1]) + 1024
        moments = moments[moments < work]
        return moments, mode.repair.draw(len(moments), self.seed, replicate)

    def tail_risk(self) -> TailRisk:
        found = TailRisk(waits={"mean_system_time", "mean_wait"})
        found.ranges = dict.fromkeys(("mean_system_time", "mean_wait", "throughput"), (0.0, np.inf))
        found.draws = {time.name: float(self.jobs) for time in (self.arrivals, *self.services) if time}
        for stage, service in enumerate(self.services):
            times = [(service, float(self.jobs))]
            work, squares = self.jobs * service.moment(1), self.jobs * service.moment(2)
            for mode in (mode for mode in self.modes if mode.stage == stage):
                times.append(found.add_failure(mode.name, mode.uptime, mode.repair, work, squares))
            if any(time.random for time, _ in times) or len(times) > 1:
                found.times.append(times)
        return found

    def long_run_load(self, stage: int) -> float | None:
        """Return the stage's offered load, from the distributions. None if any time is replayed."""
        modes = [mode for mode in self.modes if mode.stage == stage]
        if not self.arrivals or self.arrivals.rows or self.services[stage].rows:
            return None
        if not self.arrivals.moment(1) or any(mode.uptime.rows or mode.repair.rows for mode in modes):
            return None
        down = sum(mode.repair.moment(1) / mode.uptime.moment(1) for mode in modes)
        return self.services[stage].moment(1) * (1 + down) / self.arrivals.moment(1)

    def fill(self, times: Floats, stage: int, replicate: int) -> None:
        """Fill `times` with the stage's first services, repairs included."""
        times[:] = work = self.services[stage].draw(len(times), self.seed, replicate)
        for mode in self.modes:
            if mode.stage == stage and not mode.by_server:
                np.add.at(times, *self.failures(mode, work, replicate))

    @cached_property
    def mostly_steady(self) -> bool:
        """Whether most services are alike, so that the variation comes from a few long stops."""
        times = np.empty((len(self.services), min(self.jobs, 20_000)))
        for stage, row in enumerate(times):
            self.fill(row, stage, 0)
        middle_half = np.ptp(np.quantile(times, [0.25, 0.75], axis=1), axis=0)
        return bool(middle_half.sum() <= 0.4 * times.std(axis=1).sum())

    def rows(self) -> list[int]:
        """Return, for each stage, the first stage with identical times. Shared streams often cause this."""
        failing = {mode.stage for mode in self.modes}
        seen: dict[object, int] = {}
        keys = [
            (service.time,)
            if j not in failing
            and not isinstance(service.time, np.ndarray)
            and (service.shared or not service.random)
            else j
            for j, service in enumerate(self.services)
        ]
        return [seen.setdefault(key, j) for j, key in enumerate(keys)]

    def path(self, replicate: int, padding: int) -> Path:
        rows = self.rows()
        distinct = sorted(set(rows))
        block = np.zeros((len(distinct) + 1, self.jobs + 2 * padding))
        block[:, padding + self.jobs :] = np.inf
        body = block[:, padding : padding + self.jobs]
        body[0] = self.arrival_times(replicate)
        for times, stage in zip(body[1:], distinct, strict=True):
            self.fill(times, stage, replicate)
        if not np.isfinite(body.sum()):
            raise InputError("line: the times are too large to add up")
        first = np.array([0] + [distinct.index(row) + 1 for row in rows]) * block.shape[1] + padding
        return Path(block.ravel(), first, self.jobs, padding)
