"""A line of single machines whose decisions shorten repairs (Zhang and Matta).

A reduction x takes x times a fixed amount off each repair. The makespan is the longest path through the
events, so it is convex in x, and the critical path of one run gives a plane that lies under it everywhere.
"""

from dataclasses import dataclass

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.base import Description, Footprint, Model
from deo_dist.models.capabilities import WrittenJobs
from deo_dist.models.decisions import Reduction
from deo_dist.models.line import critical_path
from deo_dist.models.line.history import Layout
from deo_dist.models.line.program import add_events
from deo_dist.models.line.sample import LineSample
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program
from deo_dist.study.line import Line
from deo_dist.study.metric_names import RATES
from deo_dist.study.reduction import WITH_A_STEP
from deo_dist.study.schema import Study


@dataclass(frozen=True)
class _Path:
    """The inputs of `critical_path.run` for one replicate.

    A failure's owner is the index of its decision, or the number of decisions if it has none.
    """

    arrivals: Floats
    varying: Floats
    work: Floats
    cells: Ints
    repairs: Floats
    savings: Floats
    owners: Ints


class DowntimeModel(Model):
    def __init__(self, line: Line, study: Study) -> None:
        stages = line.stages
        if study.sample.warmup:
            raise InputError(
                "sample.warmup: with reductions it must be 0, or throughput has no valid bound. "
                + WITH_A_STEP
            )
        self.sample = LineSample(line, study)
        self.names, self.before = list(stages), line.blocking == "before"
        places = [self.sample.jobs if s.buffer_after is None else s.buffer_after for s in stages.values()]
        self.places = np.minimum(np.array(places, np.int64), self.sample.jobs)
        reduces = [failure.reduce for stage in stages.values() for failure in stage.failure]
        reduced = [(mode, reduce) for mode, reduce in zip(self.sample.modes, reduces, strict=True) if reduce]
        self.decisions = tuple(Reduction(mode.name, 0.0, r.most, 0.0, r.pieces) for mode, r in reduced)
        self._reduced = [mode for mode, _ in reduced]
        self._savings = {
            mode.name: (k, *reduce.saving(mode.name, mode.repair.least))
            for k, (mode, reduce) in enumerate(reduced)
        }
        self.metrics = ("mean_system_time", "throughput", "throughput_gain")
        self.notes, self.sources = self.sample.notes, self.sample.sources

        times = [service.time for service in self.sample.services]
        steady = np.array([isinstance(time, float) for time in times])
        self._constants = np.array([time if isinstance(time, float) else 0.0 for time in times])
        self._rows = np.where(steady, -1, np.cumsum(~steady) - 1)
        self._replicates = study.sample.replicates
        stored = 8 * self._replicates * (int((~steady).sum()) + 1)
        self.footprint = Footprint(self.sample.jobs * (len(times) + 24 + stored), safe_in_driver=True)
        self._paths: dict[int, _Path] = {}
        self._bases: dict[int, float] = {}

    def path(self, replicate: int) -> _Path:
        if replicate not in self._paths:
            self._paths = {r: kept for r, kept in self._paths.items() if r < self._replicates}
            self._paths[replicate] = self._draw(replicate)
        return self._paths[replicate]

    def _draw(self, replicate: int) -> _Path:
        sample, machines = self.sample, len(self.names)
        varying, totals = np.empty((self._rows.max() + 1, sample.jobs)), np.empty(machines)
        found = [np.empty((4, 0))]
        for j, row in enumerate(self._rows):
            work = sample.work(j, replicate)
            totals[j] = work.sum()
            if row >= 0:
                varying[row] = work
            for mode in (mode for mode in sample.modes if mode.stage == j):
                struck, repairs = sample.failures(mode, work, replicate)
                owner, share, amount = self._savings.get(mode.name, (len(self.decisions), 0.0, 0.0))
                found.append(
                    np.array([struck * machines + j, repairs, share * repairs + amount, owner + 0 * struck])
                )
        table = np.concatenate(found, axis=1)
        cells, repairs, savings, owners = np.ascontiguousarray(table[:, np.argsort(table[0], kind="stable")])
        arrivals = sample.arrival_times(replicate) if sample.arrivals else np.empty(0)
        return _Path(
            arrivals,
            varying,
            totals,
            np.append(cells, -1).astype(np.int64),
            repairs,
            savings,
            owners.astype(np.int64),
        )

    def _repairs(self, design: Floats, path: _Path) -> Floats:
        return np.maximum(path.repairs - np.append(design, 0.0)[path.owners] * path.savings, 0.0)

    def _run(self, design: Floats, replicate: int, idle: Floats | None = None) -> tuple[float, float, Floats]:
        """Return the makespan, the total time in the line, and the makespan's slopes.

        Fill `idle` if given.
        """
        path = self.path(replicate)
        places = np.where(self.places < self.sample.jobs, self.places, -1)
        triggers = np.empty((self.sample.jobs, len(self.names)), np.uint8)
        times = (
            path.arrivals,
            self._constants,
            path.varying,
            self._rows,
            path.cells,
            self._repairs(design, path),
        )
        makespan, total = critical_path.run(*times, places, self.before, triggers, idle)
        if makespan <= 0:
            raise InputError("line: no stage takes any time, so there is no throughput to improve")
        critical = critical_path.on_path(path.cells, places, self.before, triggers)
        slopes = -np.bincount(path.owners[critical], path.savings[critical], len(design) + 1)[:-1]
        if not design.any():
            self._bases[replicate] = makespan
        return makespan, total, slopes.astype(np.float64)

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        makespan, total, slopes = self._run(design, replicate)
        base = self._bases.get(replicate) or self._run(0 * design, replicate)[0]
        jobs = self.sample.jobs
        factors = {"throughput": -jobs / makespan**2, "throughput_gain": -base / makespan**2}
        values = np.array([total / jobs, jobs / makespan, base / makespan - 1])
        return values, np.array([factors[metric] * slopes for metric in metrics])

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return np.array([self.differentiate(design, replicate, [])[0] for design in designs])

    def trend(self, metric: str) -> int:
        return int(metric in RATES)

    def describe(self, design: Floats, replicate: int) -> Description:
        starved, blocked, waited = idle = np.zeros((3, len(self.names)))
        makespan = self._run(design, replicate, idle)[0]
        path, jobs = self.path(replicate), self.sample.jobs
        machines = path.cells[:-1] % len(self.names)
        down = np.bincount(machines, self._repairs(design, path), len(self.names))
        rows = [
            {
                "stage": name,
                "failures": float((machines == j).sum()),
                "working": float(path.work[j] / makespan),
                "down": float(down[j] / makespan),
                "starved": float(starved[j] / makespan),
                "blocked": float(blocked[j] / makespan),
                "waiting": float(waited[j] / jobs),
                "blocking": float(blocked[j] / jobs),
            }
            for j, name in enumerate(self.names)
        ]
        counts = np.bincount(path.owners, minlength=len(design) + 1)[:-1]
        means = np.bincount(path.owners, path.repairs, len(design) + 1)[:-1] / np.maximum(counts, 1)
        modes = [
            {
                "mode": mode.name,
                "stage": self.names[mode.stage],
                "failures": float(count),
                "repair": float(repair),
            }
            for mode, count, repair in zip(self._reduced, counts, means, strict=True)
        ]
        return Description({"by_stage": rows, "by_mode": modes})

    def _savings_by_part(self, replicate: int) -> Floats:
        """Return [decision, part]: the time that a unit of reduction saves each part at that machine."""
        path = self.path(replicate)
        savings = np.zeros((len(self.decisions) + 1, self.sample.jobs))
        np.add.at(savings, (path.owners, path.cells[:-1] // len(self.names)), path.savings)
        return savings[:-1]

    def tail_risk(self, design: Floats) -> TailRisk:
        return self.sample.tail_risk()

    def design_rows(self) -> int:
        return 4 * self.sample.jobs * len(self.names)

    def add_designs(self, program: Program, x: Ints, replicate: int) -> WrittenJobs:
        """Add one replicate's events, whose times are linear in the reductions."""
        layout = Layout(np.ones(len(self.names), np.int64), self.places, self.before)
        stages = [mode.stage for mode in self._reduced]
        terms = list(zip(stages, x, self._savings_by_part(replicate), strict=True))
        path = self.sample.path(replicate, 0)
        events = add_events(program, path, layout, reductions=terms)
        return WrittenJobs(
            events.starts[0], events.departures[-1], path.row(0).mean(), events.departures[-1, :0]
        )

    def warm_up(self) -> None:
        for idle in (None, np.zeros((3, len(self.names)))):  # numba compiles once for each
            self._run(np.zeros(len(self.decisions)), 0, idle)
