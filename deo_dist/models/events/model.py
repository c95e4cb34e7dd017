"""An event model on its sample: its delays, runs, gradients, logs and MILP."""

from typing import Any

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.models.base import Description, Footprint
from deo_dist.models.capabilities import Differentiable, WrittenRun, require_small
from deo_dist.models.declared import DeclaredModel
from deo_dist.models.events import kernel
from deo_dist.models.events.endings import Ending
from deo_dist.models.events.kernel import CAUSE, CONDITION, EVENT, NUMBER, UNLIMITED
from deo_dist.models.events.metrics import executions, measure, observed
from deo_dist.models.events.program import EventRules, add_steps
from deo_dist.models.events.system import Systems
from deo_dist.models.pooling import Pooling
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.halting import Halted, halt_flag
from deo_dist.numerics.milp import Program
from deo_dist.statistics.constants import FEW_TIMES, NEARLY_CERTAIN, NEGLIGIBLE_CHANCE
from deo_dist.study.events import Events
from deo_dist.study.sampling import source, source_notes
from deo_dist.study.schema import Study

_MOST_DELAYS = 3 * 10**8  # delays of one event in one run, which take a few gigabytes


class EventModel(DeclaredModel):
    def __init__(self, events: Events, study: Study) -> None:
        super().__init__(study, events.monotone is True)
        self._events, self._sample = events, study.sample
        counts = {name: f"_count_{name}" for name, m in events.metrics.items() if m.mean and not m.last}
        self.metrics = (*events.metrics, *counts.values())
        self.pooling = Pooling(self.metrics, counts)
        self._delays = {
            e: source(f"{event.name}.delay", event.delay, study, shared=True, arrivals=event.arrives)
            for e, event in enumerate(events.event)
            if event.delay is not None and not event.immediate
        }
        self.sources = list(self._delays.values())
        self.notes = source_notes(self.sources, study.sample.replicates)
        self._systems = Systems(events, study, self._delays)
        self.names = self._systems.names
        if self._systems.decided_changes.any():
            self.withheld = frozenset([Differentiable])  # the flows see only the decisions in conditions
        limits = self._systems.at(np.array([decision.low for decision in self.decisions])).net.counts
        expected = 1024 if study.sample.horizon else self._systems.jobs + self._systems.jobs // 16 + 64
        self._sizes = np.where(limits < UNLIMITED, limits, expected) * np.isin(range(len(limits)), self.timed)
        """How many delays to draw for each event. It grows when a run needs more."""
        self.footprint = Footprint(int(self._sizes.sum(dtype=float)) * (80 + 8 * study.sample.replicates))
        self._drawn: dict[int, tuple[Floats, Ints]] = {}

    @property
    def timed(self) -> list[int]:
        return list(self._delays)

    def delays(self, event: int, count: int, replicate: int) -> Floats:
        """Return an event's first `count` delays, or all of them if its data has fewer."""
        each = self._delays[event]
        return each.draw(min(count, each.rows or count), self._sample.seed, replicate)

    def _draw(self, replicate: int) -> None:
        drawn = [
            self.delays(e, size, replicate) if e in self._delays else np.empty(0)
            for e, size in enumerate(self._sizes.tolist())
        ]
        self._drawn = {r: kept for r, kept in self._drawn.items() if r < self._sample.replicates}
        self._drawn[replicate] = np.concatenate(drawn), np.cumsum([0, *map(len, drawn)])

    def _draw_more(self, replicate: int, short: int, scheduled: Ints) -> None:
        """Redraw with twice as many delays as each event has used, after the event `short` ran out."""
        self._delays[short].require(scheduled[short] + 1)
        if scheduled[short] > _MOST_DELAYS:
            raise DeoError(f"{self.names[short]} executes over {_MOST_DELAYS:,} times; shorten the run")
        self._sizes = np.maximum(self._sizes, 2 * scheduled)
        self._draw(replicate)

    def _tally(self, design: Floats, traced_steps: int) -> kernel.Tally:
        size, plan = len(self.names), self._systems.at(design).plan
        return kernel.Tally(
            slack=self._systems.slack(design),
            executed=np.append(np.zeros(size, np.int64), UNLIMITED),
            scheduled=np.zeros(size, np.int64),
            latest=np.full(size, -1),
            due=np.full(size, np.inf),
            totals=np.zeros((size, 5)),
            counted=np.zeros((size, 4), np.int64),
            passed=np.zeros(len(plan.pairs), np.bool_),
            quota=plan.quota.copy(),
            moments=np.array([0.0, np.inf]),
            steps=np.empty((traced_steps, 5), np.int64),
            times=np.empty(traced_steps),
        )

    def run(self, design: Floats, replicate: int, *, traced: bool = False) -> kernel.Tally:
        if replicate not in self._drawn:
            self._draw(replicate)
        system, rows = self._systems.at(design), 0
        while True:
            tally = self._tally(design, rows)
            end, steps, short = kernel.run(
                system.net, system.plan, tally, *self._drawn[replicate], halt_flag()
            )
            if end == kernel.HALTED:
                raise Halted
            if end == kernel.OUT_OF_DELAYS:
                self._draw_more(replicate, short, tally.scheduled)
                continue
            Ending(self._events, self._systems, design, tally).check(end, steps)
            if rows == steps or not traced:
                return tally._replace(executed=tally.executed[:-1])
            rows = steps

    def _measure(self, name: str, design: Floats, tally: kernel.Tally) -> tuple[float, Floats]:
        return measure(self._events.metrics[name], self.names, self._systems.at(design), tally)

    def _values(self, design: Floats, tally: kernel.Tally) -> Floats:
        metrics, system = self._events.metrics, self._systems.at(design)
        counts = [executions(metrics[name], self.names, system, tally) for name in self.pooling.counts]
        return np.array([*(self._measure(name, design, tally)[0] for name in metrics), *counts])

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return np.array([self._values(design, self.run(design, replicate)) for design in designs])

    def flows(self, design: Floats, tally: kernel.Tally, metric: str) -> Floats:
        return kernel.flows(tally.steps, self._measure(metric, design, tally)[1], tally.counted)

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        """Return the metrics and their approximate slopes.

        The slopes assume that one more unit of slack lets an execution that waited for a condition go one
        cause earlier.
        """
        tally = self.run(design, replicate, traced=True)
        waited = tally.steps[:, CONDITION] >= 0
        conditions, effects = tally.steps[waited, CONDITION], self._systems.at(design).effects
        # The mean time between executions that ease each condition, for each unit that they add.
        gaps = tally.moments[0] / np.maximum(tally.executed @ np.maximum(effects, 0), 1)
        held = [
            np.bincount(conditions, self.flows(design, tally, name)[waited], len(gaps)) for name in metrics
        ]
        return self._values(design, tally), -(np.array(held) * gaps) @ self._systems.slacks[:, 1:]

    def describe(self, design: Floats, replicate: int) -> Description:
        tally = self.run(design, replicate, traced=True)
        return Description(notes=Ending(self._events, self._systems, design, tally).notes())

    def tail_risk(self, design: Floats) -> TailRisk:
        tally, system, found = self.run(design, 0), self._systems.at(design), TailRisk()
        for e, delay in self._delays.items():
            seldom = delay.random and tally.executed[e] < FEW_TIMES
            # A rare event may be scheduled in other runs, even if it was not in this one.
            found.draws[delay.name] = float(max(tally.scheduled[e], seldom))
            # At the horizon, a source's pending event is taken off the schedule.
            if seldom and (tally.scheduled[e] or system.plan.sources[e]):
                chance = delay.chance_within(tally.moments.min())
                found.rare |= {self.names[e]: chance} if NEGLIGIBLE_CHANCE < chance < NEARLY_CERTAIN else {}
            is_duration = not (seldom and system.net.counts[e] == UNLIMITED) and not system.plan.sources[e]
            if is_duration and tally.executed[e] >= 0.01 * tally.executed.max():
                found.times.append([(delay, float(tally.executed[e]))])
        for name, metric in self._events.metrics.items():
            if metric.mean:
                found.waits.add(name)
            elif metric.rate and (until := observed(self.names.index(metric.rate), system, tally)[1]):
                found.steps[name] = 1 / until
        return found

    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """Return a table of the steps, with the state after each."""
        tally = self.run(design, replicate, traced=True)
        events, ending = tally.steps[:, EVENT], Ending(self._events, self._systems, design, tally)
        return {
            "step": np.arange(len(events)) + 1,
            "time": tally.times,
            "event": np.array(self.names)[events],
            "number": tally.steps[:, NUMBER] + 1,
            "cause": tally.steps[:, CAUSE] + 1,
        } | {f"state.{name}": ending.state_history(s) for s, name in enumerate(self._systems.states)}

    def add_run(self, program: Program, design: Floats) -> WrittenRun:
        tally, system = self.run(design, 0), self._systems.at(design)
        steps, slots = int(tally.executed.sum()), int((tally.scheduled + 1)[self.timed].sum())
        rows_a_step = 9 * slots + 3 * len(self._systems.conditions) + 10 * len(self.names)
        require_small(steps * rows_a_step, f"{steps:,} events")
        tally, counts = self.run(design, 0, traced=True), system.net.counts
        # The simulation gives only sizes: the steps, the arrivals by the horizon, one delay more than it
        # used, and how close times come.
        if tally.moments[1] < np.inf:
            counts = np.where(system.plan.sources, tally.executed, counts)
        delays = {e: self.delays(e, min(tally.scheduled[e] + 1, counts[e]), 0) for e in self.timed}
        moments = np.unique(np.concatenate([[0.0], tally.times, tally.due[np.isfinite(tally.due)]]))
        gaps = np.diff(moments)
        unit = float(gaps.mean()) if len(gaps) else 1.0
        margin = float(gaps[gaps > 1e-12 * moments[-1]].min(initial=unit)) / 2
        rules = EventRules(
            self.names, system.net._replace(counts=counts), system.effects, self._systems.slack(design)
        )
        found = add_steps(program, rules, delays, steps, margin, unit)
        order = found.executes[tally.steps[:, EVENT], np.arange(steps)]
        return WrittenRun(found.times, tally.times, {"minimised": 1, "maximised": -1}, order, unit)

    def warm_up(self) -> None:
        self._draw(0)
        design = np.array([decision.low for decision in self.decisions], np.float64)
        system, tally = self._systems.at(design), self._tally(design, 0)
        idle = system.plan._replace(watched=0 * system.plan.watched, required=system.plan.required & False)
        kernel.run(system.net, idle, tally, *self._drawn[0], halt_flag())
        kernel.flows(tally.steps, tally.totals, tally.counted)
