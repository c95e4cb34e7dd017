"""A queueing network whose servers, shifts, places and caps are the decisions."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from deo_dist.errors import DeoError, InputError
from deo_dist.models.base import FAILED, Description, Footprint, Model, mean
from deo_dist.models.capabilities import Comparison, Differentiable, Skilled, Staffed, Timetable, Workload
from deo_dist.models.network.blueprint import Blueprint, OverflowingError
from deo_dist.models.network.comparison import compare
from deo_dist.models.network.deadlock import is_stuck
from deo_dist.models.network.demand import misfitting_rates, unstaffed_window
from deo_dist.models.network.description import Describer
from deo_dist.models.network.gradient import has_gradient, slopes_of
from deo_dist.models.network.layout import Layout
from deo_dist.models.network.metrics import RATIOS, Metrics, Probes
from deo_dist.models.network.monotone import Monotonicity
from deo_dist.models.network.plain.draws import Draws
from deo_dist.models.network.plain.simulator import Simulator
from deo_dist.models.network.plain.sizes import Sizes
from deo_dist.models.network.skills import workload
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import OUTCOMES, Run
from deo_dist.models.network.tail_risk import TailRiskFinder
from deo_dist.models.network.timetable import count_slots, timetable
from deo_dist.models.network.traffic import Traffic
from deo_dist.models.notes import CannotFinish
from deo_dist.models.percentiles import sketch_columns
from deo_dist.models.pooling import Pooling
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats, Ints, awaits_compiling
from deo_dist.study.metric_names import NUMBERS, TIMES
from deo_dist.study.network import Network
from deo_dist.study.parts import Range
from deo_dist.study.routes import every_step
from deo_dist.study.sampling import Source, routing_estimate, source_notes, with_drawn_shares
from deo_dist.study.schema import Study

_BOUNDING = ("_passed", "_passed_early", "_end", "_warm_until")
_HIGH_IS_GOOD = ("throughput", "wait_level", "service_level")
_NOTABLE_LOSS = 0.05  # share of the arrivals


class NetworkModel(Model):
    def __init__(self, network: Network, study: Study) -> None:
        self._routings = {f"{station.name}.to": routing_estimate(station) for station in network.station}
        network = with_drawn_shares(network, study)
        self._network, self._study, self._layout = network, study, Layout(network, is_line=bool(study.line))
        self._staffing = staffing = Staffing(network)
        self.decisions, self.coverage = staffing.decisions, staffing.coverage
        never = np.isinf(staffing.longest_closures(self._duties([d.low for d in self.decisions])))
        unstaffed = [
            s.name for s in np.array(network.station, object)[never] if s.name in self._layout.visitors
        ]
        self._monotonicity = Monotonicity(self._layout, study.sample, unstaffed)
        self._by_job = self._monotonicity.obstacle is not None
        self._blueprint = Blueprint(network, study, staffing, by_job=self._by_job)
        self._traffic = Traffic(self._layout, self._blueprint, study.sample)
        self._traffic.refuse_runaway()
        self._slots = count_slots(study, staffing, self._blueprint.gaps())
        self._metrics = Metrics(network, study, staffing, self._slots, by_rank=self._monotonicity.by_rank)
        self._describer = Describer(self._layout, self._traffic, staffing, self._metrics)

        named, counts = self._metrics.named, self._metrics.counts
        percents = {name: percentile.percent for name, percentile in self._metrics.percentiles.items()}
        sketched = [column for name in percents for column in sketch_columns(name)]
        self.metrics = (*named, *_BOUNDING, FAILED, *dict.fromkeys(counts.values()), *sketched)
        shares = {name for name in counts if RATIOS[named[name].kind].is_share}
        self.pooling = Pooling(self.metrics, counts, shares, percents)
        self._when_failed = self._worst_values()
        self._trends: dict[str, int] = {}

        self.footprint = Footprint(haltable=True)
        self.sources = self._blueprint.times.sources + self._chances()
        self.notes = source_notes(self.sources, study.sample.replicates)
        self.notes += misfitting_rates(network, self._blueprint.gaps())
        self.notes += self._shared_clocks() + self._assumed_steps()
        shifts = any(isinstance(shift.servers, Range) for crew in network.crews for shift in crew.shift)
        holds = {Differentiable: has_gradient(network, study, self._metrics), Staffed: shifts}
        holds[Skilled] = any(step.is_shared for each in network.source for step in every_step(each.route))
        if study.line:  # a line names each buffer after the stage before it
            stages = itertools.pairwise(study.line.stages)
            names = {f"{after}.queue": f"{before}.buffer_after" for before, after in stages}
            self.decisions = tuple(replace(d, name=names.get(d.name, d.name)) for d in self.decisions)
        self.withheld = frozenset(capability for capability, held in holds.items() if not held)

    def _duties(self, design: list[float]) -> Ints:
        return self._staffing.sizes(self._staffing.of(np.array(design, np.float64)))[0]

    def _chances(self) -> list[Source]:
        """Return a source for each random choice, since these also make replicates differ."""
        stations = self._layout.visited
        names = [f"{s.name}.to" for s in stations if len(s.onward) + s.lets_out > 1]
        names += [f"{s.name}.balk" for s in stations if any(0 < chance < 1 for chance in s.balk or ())]
        names += [f"{s.name}.scrap" for s in stations if 0 < (s.scrap or 0) < 1]
        names += [f"{s.name}.retry" for s in self._network.source if s.retry and s.retry.share]
        return [Source(n, np.array([0.0, 1.0]), resample=True, estimate=self._routings.get(n)) for n in names]

    def _shared_clocks(self) -> list[str]:
        """Return notes on failure clocks that servers share.

        With exponential uptimes, sharing has no effect.
        """
        most = self._duties([decision.high for decision in self.decisions]).max(axis=1)
        return [
            f"The servers of {station.name} share one clock for {failure.name}, which runs on their "
            "combined work. To give each server its own clock, set per_server = true."
            for station, servers in zip(self._network.station, most, strict=False)
            for failure in station.failure
            if servers > 1
            and not (failure.per_server or failure.calendar)
            and getattr(failure.uptime, "dist", None) != "exponential"
        ]

    def _assumed_steps(self) -> list[str]:
        steps = [
            f"{station.name}.{failure.name} in steps of {reduce.grade:g}"
            for station in self._network.station
            for failure in station.failure
            if (reduce := failure.reduce) and not (reduce.step or reduce.proposals)
        ]
        return (
            [f"This study reduces {', and '.join(steps)}. For other steps, give `reduce` a `step`."]
            if steps
            else []
        )

    def _limited(self, constraint: int) -> list[str]:
        """Return the metrics that a constraint limits, including those of its windows."""
        names = [self._study.targets[constraint], *self._study.windows(constraint)]
        return [name for name in names if name in self._metrics.named]

    def _worst_values(self) -> Floats:
        """Return the metrics for a design that fails in some replicate. They miss every target."""
        study = self._study
        worst = {name: 0.0 if m.kind in _HIGH_IS_GOOD else np.inf for name, m in self._metrics.named.items()}
        for k, limit in enumerate(study.constraint):
            value = np.inf if limit.max is not None else 0.0 if (limit.min or 0) > 0 else -np.inf
            worst |= dict.fromkeys(self._limited(k), value)
        if study.objective and study.targets[-1] in worst:
            worst[study.targets[-1]] = -study.objective.sense * np.inf
        worst |= dict(zip(_BOUNDING, (0.0, np.inf, np.inf, np.inf), strict=True)) | {FAILED: 1.0}
        return np.array([worst.get(name, 0.0) for name in self.metrics])

    def pooled(self, values: Floats) -> Floats:
        failed = values[..., [len(self._metrics.named) + len(_BOUNDING)]].any(axis=0)
        with np.errstate(invalid="ignore"):
            return np.where(failed, self._when_failed, super().pooled(values))

    def _run(
        self, staffing: Floats, replicate: int, *, arcs: int = 0, only: Probes | None = None
    ) -> Run | None:
        """Simulate one replicate. Return None if the run overflows and has already missed a target.

        If `only` is given, just the cells of those probes are needed, and a faster simulator may be used.
        """
        try:
            if only:
                return self._blueprint.measured(staffing, replicate, only, arcs=arcs)
            return self._blueprint.run(staffing, replicate, self._metrics.probes)
        except OverflowingError as overflow:
            so_far = dict(zip(self._metrics.named, self._metrics.values(overflow.run), strict=True))
            missed = any(
                not (-np.inf if k.min is None else k.min)
                <= so_far[name]
                <= (np.inf if k.max is None else k.max)
                for position, k in enumerate(self._study.constraint)
                for name in self._limited(position)
            )
            if missed or self._study.objective:
                return None
            raise DeoError(f"{overflow}; shorten the run") from None

    def _values(self, run: Run | None) -> Floats:
        if run is None or is_stuck(run):
            return self._when_failed
        clock, metrics = run.clock[0], self._metrics
        if not run.cells[metrics.system].any() and clock["warm_jobs"] and not self._study.sample.horizon:
            raise InputError("sample.warmup_time leaves no job to measure; lower it, or raise sample.jobs")
        bounding = [clock["passed"], clock["passed_early"], metrics.end(run), clock["warm_until"]]
        sketches = metrics.sketches(run)
        return np.concatenate(
            [metrics.values(run, sketches), bounding, [0.0], metrics.counts_of(run), *sketches]
        )

    def simulate_staffing(self, staffing: Floats, replicate: int) -> Floats:
        probes = self._metrics.probes
        return np.array([self._values(self._run(row, replicate, only=probes)) for row in staffing])

    def tally_staffing(self, staffing: Floats, replicate: int) -> Floats:
        run = self._run(staffing, replicate, only=self._metrics.slot_probes)
        return self._metrics.tallies(None if run is None or is_stuck(run) else run)

    def timetable(self) -> Timetable:
        return timetable(self._network, self._staffing, self._traffic, self._blueprint.gaps(), self._slots)

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return self.simulate_staffing(designs @ self.coverage.matrix.T, replicate)

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        stations = self._network.station
        arcs = len(stations) * (2 if any(station.queue is not None for station in stations) else 1)
        if (
            run := self._run(self._staffing.of(design), replicate, arcs=arcs, only=self._metrics.probes)
        ) is None:
            signs = [[1.0 if self._metrics.named[m].kind in _HIGH_IS_GOOD else -1.0] for m in metrics]
            return self._when_failed, np.array(signs) * np.ones(len(design))  # more of anything may help
        names = [decision.name for decision in self._staffing.decisions]
        slopes = [slopes_of(self._network, self._metrics, run, metric, names) for metric in metrics]
        return self._values(run), np.array(slopes)

    def trend(self, metric: str) -> int:
        if metric not in self._trends:
            known = self._metrics.named.get(metric)
            self._trends[metric] = self._monotonicity.trend(known) if known else 0
        return self._trends[metric]

    def obstacle(self, metric: str) -> str | None:
        return self._monotonicity.why_not(self._metrics.named[metric])

    def bounded(self, metric: str, sense: int) -> bool:
        known, monotonicity = self._metrics.named.get(metric), self._monotonicity
        whole = known is not None and known.kind == "throughput" and monotonicity.is_whole(known)
        return sense == 1 and whole and not (monotonicity.obstacle or monotonicity.stuck_with_more)

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """Bound the throughput, using the high corner's end of run and the low corner's end of warm-up."""
        columns = slice(len(self._metrics.named), len(self._metrics.named) + len(_BOUNDING))
        passed, _, end, _ = high[:, columns].T
        _, early, _, warm_until = low[:, columns].T
        if np.isinf(end).any():
            return float(self._when_failed[self.metrics.index(metric)])
        with np.errstate(divide="ignore", invalid="ignore"):
            best = (passed - early) / np.maximum(end - warm_until, 0.0)
        return mean(np.where(np.isfinite(early) & (best >= 0), best, np.inf))

    def workload(self) -> Workload:
        return workload(self._network, self._blueprint, self._staffing)

    def objection(self) -> str | None:
        most = self._duties([decision.high for decision in self.decisions])
        return unstaffed_window(self._network, self._study, self._blueprint.gaps(), self._staffing, most)

    def cautions(self, metrics: dict[str, float]) -> list[str]:
        """Return a note if a mean time looks good because many jobs are turned away and are not counted."""
        named, targets = self._metrics.named, list(filter(None, self._study.targets))
        loss_limited = {
            named[target].probe.scope
            for target in targets
            if named[target].kind not in (*TIMES, *NUMBERS, "utilisation", "overtime", "scrapped_share")
        }
        notes = []
        for target in targets:
            scope, prefix = named[target].probe.scope, target.removesuffix(named[target].kind)
            if named[target].kind in TIMES and not loss_limited & {scope, self._metrics.system}:
                for whose in dict.fromkeys([prefix, ""] if scope < self._metrics.stations else [prefix]):
                    lost, abandoned = (
                        metrics.get(f"{whose}{kind}_share", 0.0) for kind in ("lost", "abandoned")
                    )
                    if _NOTABLE_LOSS < lost + abandoned < np.inf:
                        notes.append(
                            f"{target} counts only the jobs that were served, and this design turns "
                            f"{lost + abandoned:.0%} away: {whose}lost_share is {lost:.2g}, and "
                            f"{whose}abandoned_share {abandoned:.2g}. Add constraints on those shares, or "
                            "use wait_level or service_level."
                        )
                        break
        return notes

    def describe(self, design: Floats, replicate: int) -> Description:
        try:
            run = self._blueprint.run(self._staffing.of(design), replicate, self._describer.probes)
        except OverflowingError as overflow:
            return Description(notes={"overflow": CannotFinish(f"This design meets no target: {overflow}.")})
        return self._describer.describe(run, self._staffing.scheduled(self._staffing.of(design))[0])

    def tail_risk(self, design: Floats) -> TailRisk:
        if (run := self._run(self._staffing.of(design), 0)) is None:
            return TailRisk()
        parts = self._layout, self._blueprint, self._traffic, self._staffing, self._metrics
        return TailRiskFinder(self._study, *parts).tail_risk(run)

    def compare(self, subject: Floats, replicate: int, events: float, *, staffing: bool) -> Comparison:
        network = self._network
        share = events / max(sum(self._traffic.events.values()), 1.0)
        jobs = min(self._blueprint.jobs, max(int(share * max(self._traffic.jobs, 1)), 1))
        if staffing:
            duties, places, caps = (table.tolist() for table in self._staffing.sizes(subject))
            sizes = Sizes(
                dict(zip((crew.name for crew in network.crews), duties, strict=True)),
                dict(zip(network.stations, places, strict=True)),
                dict(zip([*(source.name for source in network.source), None], caps, strict=True)),
                dict(zip(network.stations, self._staffing.speeds(subject).tolist(), strict=True)),
            )
        else:
            pairs = zip(self._staffing.decisions, subject, strict=True)
            sizes = Sizes.of(network, {decision.name: decision.shown(int(x)) for decision, x in pairs})
            subject = self._staffing.of(subject)
        draws = Draws(self._blueprint.times.sources, self._study.sample, replicate, jobs, by_job=self._by_job)
        plain = Simulator(network, self._study.sample, sizes, draws, jobs)
        run = self._blueprint.run(subject, replicate, self._metrics.probes, logged=True, jobs=jobs)
        values = None
        if not is_stuck(run):  # compute the metrics by the same code as a search does
            measured = self._blueprint.measured(subject, replicate, self._metrics.probes, jobs=jobs)
            values = dict(zip(self._metrics.named, self._metrics.values(measured), strict=True))
        values = values and {name: v for name, v in values.items() if name not in self._metrics.at_entry}
        return compare(self._study, self._log(run), values, plain, events, by_rank=self._monotonicity.by_rank)

    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """Return a row for each station visit and each resource taken or freed, in order of arrival."""
        staffing = self._staffing.of(design)
        return self._log(self._blueprint.run(staffing, replicate, self._metrics.probes, logged=True))

    def _log(self, run: Run) -> dict[str, Any]:
        rows = run.log[: run.clock["logged"][0]]
        rows = rows[np.argsort(rows["arrival"], kind="stable")]
        return {
            "class": np.array([source.name for source in self._network.source])[rows["source"]],
            "job": rows["number"] + 1,
            "station": np.array([crew.name for crew in self._network.crews])[rows["station"]],
            **{name: rows[name].copy() for name in ("arrival", "start", "end", "departure")},
            "outcome": np.array(OUTCOMES)[rows["outcome"]],
        }

    def awaits_compiling(self) -> bool:
        return awaits_compiling(self._blueprint.advance)

    def warm_up(self) -> None:
        self._blueprint.warm_up(np.ones(len(self.coverage.matrix)), self._metrics.probes)
