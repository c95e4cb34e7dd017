"""A serial line whose servers and buffers are the decisions."""

import math

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.base import Description, Footprint, Model, mean
from deo_dist.models.capabilities import (
    Differentiable,
    Lifting,
    PathCutting,
    PathTables,
    Screening,
    SingleMachines,
    Staged,
    WrittenJobs,
    WrittenRun,
    require_small,
)
from deo_dist.models.decisions import Decision, Design
from deo_dist.models.line import blocks, kernel, trace, unblocked
from deo_dist.models.line.design_program import add_line
from deo_dist.models.line.history import History, Layout, history
from deo_dist.models.line.lanes import LANES
from deo_dist.models.line.notes import design_notes
from deo_dist.models.line.path_tables import path_tables
from deo_dist.models.line.program import add_history
from deo_dist.models.line.registers import MOST_HELD, NEVER, ROW_BYTES
from deo_dist.models.line.sample import LineSample, Path
from deo_dist.models.line.unblocked import UnblockedLine
from deo_dist.models.percentiles import Percentile, sketch_columns
from deo_dist.models.pooling import Pooling
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.numerics.milp import Program
from deo_dist.study.line import Line
from deo_dist.study.metric_names import PERCENTILES
from deo_dist.study.parts import Range
from deo_dist.study.schema import Study

_MEANS = {"service_level": "mean_system_time", "wait_level": "mean_wait"}
_MOST_SCREENED = 2_000_000  # with more jobs than this, a tick is too long to give a tight bound


class LineModel(Model):
    def __init__(self, line: Line, study: Study) -> None:
        self.sample = LineSample(line, study)
        self.names = list(line.stages)
        self.before = line.blocking == "before"
        self.saturated = line.arrivals is None
        self._replicates = study.sample.replicates
        self._paths: dict[int, Path] = {}
        self._base_throughput: dict[int, float] = {}

        # Servers and places as one vector, stage by stage; the decisions fill its `_slots`.
        decisions, slots, fixed = [], [], list[int]()
        for name, stage in line.stages.items():
            for key, value in (("servers", stage.servers), ("buffer_after", stage.buffer_after)):
                if isinstance(value, Range):
                    decisions.append(Decision.in_range(f"{name}.{key}", value))
                    slots.append(len(fixed))
                    value = value.min
                fixed.append(self.sample.jobs if value is None else min(value, self.sample.jobs))
        self.decisions = tuple(decisions)
        self._slots, self._fixed = np.array(slots, np.int64), np.array(fixed, np.int64)
        self._top = np.array([d.high for d in decisions], np.float64)
        most = self.layout(self._top)
        self._padding = int(most.servers.sum())
        self._ticks: dict[int, blocks.Ticks] = {}
        tightest = Layout(most.servers, self.layout(self._bottom).places, self.before)

        self._levels = study.levels
        self._percentiles = {n: each for n, each in study.percentiles.items() if each[0] in PERCENTILES}
        self._times_of = {name: kind for name, (kind, _) in self._levels.items()}
        """For each level and percentile, the kind of level that measures the same time."""
        self._times_of |= {name: PERCENTILES[kind] for name, (kind, _) in self._percentiles.items()}
        if self.saturated and (waits := [n for n, kind in self._times_of.items() if kind == "wait_level"]):
            raise InputError(
                f"{waits[-1]} needs line.arrivals: in a line that never starves, nobody waits to enter"
            )
        # Jobs keep their order up to the last stage unless one with parallel servers has uneven times.
        uneven = [not isinstance(s.time, float) for s in self.sample.services]
        uneven = [
            varies or bool(stage.failure) for varies, stage in zip(uneven, line.stages.values(), strict=True)
        ]
        self._overtaking = bool(((most.servers > 1) & uneven)[:-1].any())
        self.metrics = (
            *("mean_system_time", "throughput"),
            *(() if self.saturated else ("mean_wait",)),
            *(("throughput_gain", "_base") if "throughput_gain" in study.targets else ()),
            *self._levels,
            *(("_makespan", "_warmed") if self.sample.warmup else ()),
            *(column for name in self._percentiles for column in (name, *sketch_columns(name))),
        )
        percents = {name: percent for name, (_, percent) in self._percentiles.items()}
        self.pooling = Pooling(self.metrics, {}, percents=percents)
        self.single_servers = bool((most.servers == 1).all())
        self.paced = ("throughput", "throughput_gain")
        # Designs that differ only in servers share their delays, which the fastest kernel needs.
        only_servers = all(decision.name.endswith(".servers") for decision in decisions)
        self._in_blocks = in_blocks = (
            only_servers and not self.before and 1 < most.servers.max() <= MOST_HELD + 1
        )
        in_ticks = in_blocks and not self.saturated and self.sample.jobs <= _MOST_SCREENED
        holds = {
            Differentiable: tightest.delays(self.sample.jobs).min() >= 0,
            Screening: in_ticks and self._only_means(study),
            Staged: in_ticks,
            Lifting: self.single_servers,
            PathCutting: self.single_servers and not self.sample.warmup,
            SingleMachines: self.single_servers and len(decisions) == len(self.names) - 1,
        }
        self.withheld = frozenset(capability for capability, held in holds.items() if not held)
        self.notes, self.sources = self.sample.notes, self.sample.sources
        stored = 8 * (len(set(self.sample.rows())) + 1) * self._replicates
        one_history = 44 * len(self.names) + 64
        self.footprint = Footprint(
            self.sample.jobs * (stored * (3 if self.offers(Screening) else 2) // 2 + one_history),
            blocks.EXACT_LANES if in_blocks else LANES,
            safe_in_driver=True,
            seconds=self.sample.jobs * len(self.names) * (0.5e-9 if in_blocks else 1.5e-9),
        )

    @property
    def _bottom(self) -> Floats:
        """The smallest design. It is not cached, because a problem may raise the lows to what is owned."""
        return np.array([decision.low for decision in self.decisions], np.float64)

    def _only_means(self, study: Study) -> bool:
        plain = {"mean_system_time", "mean_wait", *(() if self.sample.warmup else ("throughput",))}
        return set(filter(None, study.targets)) <= plain and not self._percentiles

    def layout(self, design: Floats) -> Layout:
        values = self._fixed.copy()
        values[self._slots] = np.minimum(design, self.sample.jobs)
        return Layout(values[0::2].copy(), values[1::2].copy(), self.before)

    def path(self, replicate: int, servers: int = 0) -> Path:
        path = self._paths.get(replicate)
        if path is None or path.padding < servers + blocks.OVERRUN:
            # Replicates beyond the study's own are used only once, so they are not kept.
            self._paths = {r: kept for r, kept in self._paths.items() if r < self._replicates}
            self._ticks.pop(replicate, None)
            path = self._paths[replicate] = self.sample.path(
                replicate, max(servers, self._padding) + blocks.OVERRUN
            )
        return path

    def history(self, design: Floats, replicate: int) -> History:
        layout = self.layout(design)
        return history(self.path(replicate, layout.servers.sum()), layout)

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return self._metrics(designs, self._totals(designs, replicate), replicate)

    def _ticks_of(self, replicate: int) -> blocks.Ticks:
        if replicate not in self._ticks:
            path = self.path(replicate)
            self._ticks[replicate] = blocks.Ticks.of(path.times, path.row(0)[-1] + 50 * path.typical_time)
        return self._ticks[replicate]

    def screen(self, designs: Floats, replicate: int) -> Floats:
        ticks, counted = self._ticks_of(replicate), self.sample.jobs - self.sample.warmup
        totals = self._in_rows(ticks.times, NEVER, self.path(replicate), *self._sizes(designs))
        return self._metrics(designs, ticks.at_least(totals, counted), replicate)

    def warm_up_screen(self) -> None:
        blocks.warm_up(np.int32)
        if self.offers(Staged):
            unblocked.warm_up()

    def stages(self) -> list[tuple[Ints, Floats]]:
        stages: list[tuple[Ints, Floats]] = [
            (self._fixed[2 * j : 2 * j + 1], np.zeros(1)) for j in range(len(self.names))
        ]
        for slot, decision in zip(self._slots, self.decisions, strict=True):
            servers = np.arange(int(decision.low), int(decision.high) + 1)
            stages[slot // 2] = (
                np.minimum(servers, self.sample.jobs),
                (servers - decision.low) * decision.unit_cost,
            )
        return stages

    def prices(self, design: Design) -> Floats:
        prices = np.zeros(len(self.names))
        for slot, decision, servers in zip(self._slots, self.decisions, design, strict=True):
            prices[slot // 2] = (servers - decision.low) * decision.unit_cost
        return prices

    def unblocked(self, replicate: int, jobs: int | None = None) -> UnblockedLine:
        counts = (min(jobs, self.sample.jobs), 0) if jobs else (self.sample.jobs, self.warmup)
        return UnblockedLine(self._ticks_of(replicate), self.path(replicate).first, *counts)

    @property
    def jobs(self) -> int:
        return self.sample.jobs

    @property
    def warmup(self) -> int:
        return self.sample.warmup

    def _sizes(self, designs: Floats) -> tuple[Ints, Ints]:
        """Return the servers and the delays, each as [design, stage]."""
        values = np.tile(self._fixed, (len(designs), 1))
        values[:, self._slots] = np.minimum(designs, self.sample.jobs)
        return values[:, 0::2], Layout(values[:, 0::2], values[:, 1::2], self.before).delays(self.sample.jobs)

    def _in_rows(self, times: Array, never: float, path: Path, servers: Ints, delays: Ints) -> Floats:
        lanes, totals = ROW_BYTES // times.itemsize, np.empty((len(servers), 4))
        sample = times, path.first, self.sample.jobs, self.sample.warmup
        for first in range(0, len(servers), lanes):
            group = np.resize(np.arange(len(servers))[first : first + lanes], lanes)
            in_lanes = np.ascontiguousarray(servers[group].T)
            totals[group] = blocks.sweep(*sample, in_lanes, delays[0].copy(), float(never))
        return totals

    def _totals(self, designs: Floats, replicate: int) -> Floats:
        jobs, warmup = self.sample.jobs, self.sample.warmup
        servers, delays = self._sizes(designs)
        path = self.path(replicate, servers.sum(axis=1).max())
        # A design that the user sets may lie outside the ranges.
        usual = servers.max() <= MOST_HELD + 1 and (delays == delays[0]).all()
        if self._in_blocks and usual:
            return self._in_rows(path.times, np.inf, path, servers, delays)
        totals = np.empty((len(designs), 4))
        in_steps = delays.min(axis=1) >= 0
        for index in np.flatnonzero(~in_steps):
            events = self.history(designs[index], replicate)
            totals[index] = self._sum_up(path, events.starts[0], events.departures[-1])
        rest = np.flatnonzero(in_steps)
        for first in range(0, len(rest), LANES):
            group = np.resize(rest[first : first + LANES], LANES)
            lanes = np.ascontiguousarray(servers[group].T), np.ascontiguousarray(delays[group].T)
            if self.single_servers and lanes[0].max() == 1:
                totals[group] = kernel.sweep_single(
                    path.times, path.first, jobs, warmup, lanes[1], self.before
                )
            else:
                totals[group] = kernel.sweep(path.times, path.first, jobs, warmup, *lanes, self.before)
        return totals

    def _sum_up(self, path: Path, entered: Floats, left: Floats) -> Floats:
        """Return the kernel's totals bit for bit, so that results do not depend on the code path."""
        warmup = self.sample.warmup
        sums = [np.cumsum((events - path.row(0))[warmup:])[-1] for events in (left, entered)]
        return np.array([*sums, left[-1], left[warmup - 1] if warmup else 0.0])

    def _throughput(self, span: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return (self.sample.jobs - self.sample.warmup) / np.maximum(span, 0.0)

    def _base(self, replicate: int) -> float:
        if replicate not in self._base_throughput:
            today = np.array([[decision.present for decision in self.decisions]], np.float64)
            totals = self._totals(today, replicate)[0]
            span = totals[kernel.MAKESPAN] - totals[kernel.WARMED]
            self._base_throughput[replicate] = float(self._throughput(span))
        return self._base_throughput[replicate]

    def _by_job(self, design: Floats, replicate: int) -> dict[str, float]:
        """Return the columns that need each job's own times: the levels and the percentiles."""
        events, warmup = self.history(design, replicate), self.sample.warmup
        came = events.starts[0] if self.saturated else events.path.row(0)
        ends = {"wait_level": events.starts[0], "service_level": events.exits()}
        # A time that equals `within` counts, even if rounding has left it slightly above.
        columns = {
            name: float((ends[kind] <= (came + within) * (1 + 1e-14))[warmup:].mean())
            for name, (kind, within) in self._levels.items()
        }
        for name, (_, percent) in self._percentiles.items():
            sketch = Percentile(percent).sketch((ends[self._times_of[name]] - came)[warmup:])
            columns[name] = float(Percentile(percent).pooled(sketch[None]))
            columns |= zip(sketch_columns(name), sketch.tolist(), strict=True)
        return columns

    def _metrics(self, designs: Floats, totals: Floats, replicate: int) -> Floats:
        leaving, entering, makespan, warmed = totals.T
        counted = self.sample.jobs - self.sample.warmup
        columns = {
            "mean_system_time": (leaving - entering if self.saturated else leaving) / counted,
            "throughput": self._throughput(makespan - warmed),
            "mean_wait": entering / counted,
            "_makespan": makespan,
            "_warmed": warmed,
        }
        if self._times_of:
            rows = [self._by_job(design, replicate) for design in designs]
            columns |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if "throughput_gain" in self.metrics:
            columns["_base"] = np.full(len(totals), self._base(replicate))
            columns["throughput_gain"] = columns["throughput"] / columns["_base"] - 1
        return np.column_stack([columns[metric] for metric in self.metrics])

    def flows(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, dict[str, Floats]]:
        """Return the totals, and each metric's flows on the server and blocking arcs (`trace.backward`)."""
        jobs, warmup = self.sample.jobs, self.sample.warmup
        layout = self.layout(design)
        path = self.path(replicate, layout.servers.sum())
        delays, lag = layout.delays(jobs), int((layout.servers - 1).sum())
        triggers = np.empty((jobs + lag, len(self.names)), np.int32)
        entered, left = np.empty((2, jobs + lag, 1))
        trace.forward(
            path.times, path.first, jobs, layout.servers, delays, self.before, triggers, entered, left
        )
        totals = self._sum_up(path, entered[:jobs, 0], left[lag:, 0])

        flows = {}
        for metric in metrics:
            leaving, entering = np.zeros((2, jobs + lag), np.int64)
            scale = 1 / (jobs - warmup)
            if metric == "mean_system_time":
                leaving[lag + warmup :] = 1
                entering[warmup:jobs] = -self.saturated
            elif metric == "mean_wait":
                entering[warmup:jobs] = 1
            else:
                leaving[-1] = 1
                if warmup:
                    leaving[lag + warmup - 1] = -1
                scale *= -(float(self._throughput(totals[kernel.MAKESPAN] - totals[kernel.WARMED])) ** 2)
                scale /= self._base(replicate) if metric == "throughput_gain" else 1
            flows[metric] = scale * trace.backward(triggers, delays, self.before, leaving, entering)
        return totals, flows

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        # A share or a percentile has no slope, so it uses the slope of the corresponding mean.
        means = [_MEANS[self._times_of[name]] if name in self._times_of else name for name in metrics]
        totals, flows = self.flows(design, replicate, means)
        values = self._metrics(design[None], totals[None], replicate)[0]
        # One more server or place moves the arc's origin one departure earlier. A stage's servers also
        # hold the jobs that block the stage before it.
        gap = totals[kernel.MAKESPAN] / self.sample.jobs
        slopes = np.empty((len(metrics), len(self._fixed)))
        for row, name, lender in zip(slopes, metrics, means, strict=True):
            queued, blocked = flows[lender]
            row[0::2], row[1::2] = -gap * (queued + np.roll(blocked, 1)), -gap * blocked
            if name in self._levels:
                share, typical = values[[self.metrics.index(name), self.metrics.index(lender)]]
                row *= -max(share * (1 - share), 0.01) / (typical or 1)
        return values, slopes[:, self._slots]

    def path_tables(self, least: Floats, boxes: Floats, replicate: int) -> list[PathTables]:
        counted = np.searchsorted(self._slots, 2 * np.arange(len(self.names)))
        return path_tables(self.path(replicate), self.layout(least).places, counted, boxes, self.before)

    def at_pace(self, metric: str, paces: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            rates = 1 / np.maximum(paces, 0.0)
        if metric == "throughput_gain":
            rates = rates / [self._base(replicate) for replicate in range(paces.shape[-1])] - 1
        return np.asarray(rates.mean(axis=-1))

    def suits_path_cuts(self) -> bool:
        return self.sample.mostly_steady

    def trend(self, metric: str) -> int:
        if metric in ("throughput", "throughput_gain"):
            return 0 if self.sample.warmup else 1
        if kind := self._times_of.get(metric):
            is_monotone = not self.saturated and (kind == "wait_level" or not self._overtaking)
            return is_monotone * (1 if metric in self._levels else -1)
        # A line that never starves admits jobs sooner when it is larger, which can lengthen their stay.
        return 0 if self.saturated else -1

    def bounded(self, metric: str, sense: int) -> bool:
        return sense == 1 and metric in ("throughput", "throughput_gain")

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        # The last job leaves no sooner than at the high corner; the warm-up ends no later than at the low.
        column = self.metrics.index
        best = self._throughput(high[:, column("_makespan")] - low[:, column("_warmed")])
        return mean(best if metric == "throughput" else best / high[:, column("_base")] - 1)

    def lifted(self, design: Design, slopes: Floats) -> Design:
        """Raise each buffer that is on no critical path to its maximum.

        Without overtaking, that is harmless.
        """
        idle = ~slopes.any(axis=(0, 1))
        return tuple(np.where(idle, [d.high for d in self.decisions], design).tolist())

    def describe(self, design: Floats, replicate: int) -> Description:
        events = self.history(design, replicate)
        rows = events.by_stage(self.sample.warmup, self.saturated)
        named = [{"stage": name} | row for name, row in zip(self.names, rows, strict=True)]
        return Description({"by_stage": named}, design_notes(self.sample, self.names, events))

    def machine_times(self, replicate: int) -> tuple[Floats, Floats]:
        path = self.path(replicate)
        return path.row(0), np.array([path.row(j + 1) for j in range(len(self.names))])

    def add_run(self, program: Program, design: Floats) -> WrittenRun:
        require_small(4 * self.sample.jobs * len(self.names), f"{self.sample.jobs:,} jobs")
        return add_history(program, self.history(design, 0))

    def design_rows(self) -> int:
        jobs, parallel = self.sample.jobs, int((self.layout(self._top).servers > 1).sum())
        choices = int((self._top - self._bottom).sum())
        return jobs * (4 * len(self.names) + 2 * choices + parallel * jobs // 2)

    def add_designs(self, program: Program, x: Ints, replicate: int) -> WrittenJobs:
        slow, fast = self.history(self._bottom, replicate), self.history(self._top, replicate)
        starts, departures = add_line(program, x, self.decisions, self.names, slow, fast)
        counted = slice(self.sample.warmup, None)
        arrival, warmed = slow.path.row(0)[counted].mean(), departures[-1, : self.sample.warmup][-1:]
        return WrittenJobs(starts[0, counted], departures[-1, counted], arrival, warmed)

    def least_stable(self) -> Design:
        loads = {f"{name}.servers": self.sample.long_run_load(j) for j, name in enumerate(self.names)}
        wanted = [math.floor((loads.get(d.name) or -1) * (1 + 1e-6)) + 1 for d in self.decisions]
        return tuple(np.clip(wanted, self._bottom, self._top).astype(int).tolist())

    def tail_risk(self, design: Floats) -> TailRisk:
        found = self.sample.tail_risk()
        found.steps = dict.fromkeys(self._levels, 1 / (self.sample.jobs - self.sample.warmup))
        found.ranges |= dict.fromkeys(self._levels, (0.0, 1.0))
        return found

    def warm_up(self) -> None:
        self.path(0)
        one: Ints = np.ones((1, LANES), np.int64)
        path = Path(np.zeros(2), np.zeros(2, np.int64), 1, 0)
        if self._in_blocks:
            blocks.warm_up(np.float64)
        elif self.single_servers:
            kernel.sweep_single(path.times, path.first, 1, 0, 0 * one, False)
        else:
            kernel.sweep(path.times, path.first, 1, 0, one, 0 * one, False)
        if self.offers(PathCutting):
            path_tables(path, one[0, :1], one[0, :1], np.zeros((1, 3, 1)), False)
        history(path, Layout(one[0, :1], one[0, :1], False))
        trace.backward(np.zeros((1, 1), np.int32), 0 * one[0, :1], False, one[0], one[0])
