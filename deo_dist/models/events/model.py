"""An event model on its sample: arrays for the kernel, metrics, the gradient and what went wrong."""

from typing import Any

import numpy as np

from deo_dist.arrays import Floats, Ints
from deo_dist.errors import DeoError, InputError
from deo_dist.milp import Program
from deo_dist.models.base import Footprint
from deo_dist.models.capabilities import WrittenRun, require_small
from deo_dist.models.declared import DeclaredModel
from deo_dist.models.events import kernel
from deo_dist.models.events.kernel import CAUSE, CONDITION, EVENT, LAST, NUMBER, SUM, UNLIMITED, WARMED
from deo_dist.models.events.program import Rules, add_steps
from deo_dist.study.conditions import ONE, Linear, inequalities, linear
from deo_dist.study.events import Events
from deo_dist.study.sampling import job_count, source, source_notes
from deo_dist.study.schema import Study


def _matrix(rows: list[Linear], names: list[str]) -> Ints:
    return np.array([[row.get(name, 0) for name in names] for row in rows], np.int64).reshape(-1, len(names))


class EventModel(DeclaredModel):
    def __init__(self, events: Events, study: Study) -> None:
        super().__init__(study, events.monotone)
        self.names, self.states = [event.name for event in events.event], list(events.state)
        self.metrics, self._definitions = tuple(events.metrics), events.metrics
        self._sample = study.sample
        self._sources = {
            e: source(
                f"{event.name}.delay",
                event.delay,
                study,
                shared=True,
                arrivals=not (event.when or event.after),
            )
            for e, event in enumerate(events.event)
            if event.delay is not None and not event.immediate
        }
        self.sources = list(self._sources.values())
        self.notes = source_notes(self.sources, study.sample.replicates)
        self._drawn: dict[int, tuple[Floats, Ints]] = {}

        measured = {name for metric in events.metrics.values() for name in metric.events}
        counts = [event.count or ("jobs" if event.name in measured else UNLIMITED) for event in events.event]
        by_job = [each for e, each in self._sources.items() if counts[e] == "jobs"]
        self.jobs = job_count(study.sample, by_job)
        limits = np.array([self.jobs if count == "jobs" else min(int(count), UNLIMITED) for count in counts])
        for name in measured:
            if limits[self.names.index(name)] <= study.sample.warmup:
                raise InputError(f"sample.warmup leaves no execution of {name!r} to measure")
        drawn = int(np.where(limits < UNLIMITED, limits, self.jobs).sum(dtype=float))
        self.footprint = Footprint(drawn * (72 + 8 * study.sample.replicates))

        # States and slacks are linear in (1, decisions) at the start, and in the executions after that.
        inputs = [ONE, *study.decisions]
        self._initial = _matrix([linear(value, study.decisions) for value in events.state.values()], inputs)
        self._changes = _matrix([event.change for event in events.event], [ONE, *self.states])[:, 1:]
        conditions = [
            (e, text, row)
            for e, event in enumerate(events.event)
            for text, row in inequalities(event.when, [*self.states, *study.decisions])
        ]
        self.conditions = [text for _, text, _ in conditions]
        in_states = _matrix([row for *_, row in conditions], [ONE, *self.states])[:, 1:]
        self._slack = _matrix([row for *_, row in conditions], inputs) + in_states @ self._initial
        self.effects: Ints = self._changes @ in_states.T
        """[event, condition]: what an execution adds to the slack."""
        movers, touched = np.nonzero(self.effects)
        self.net = kernel.Net(
            timed=np.array(list(self._sources), np.int64),
            immediate=np.flatnonzero([event.immediate for event in events.event]),
            after=np.array([self.names.index(e.after) if e.after else len(self.names) for e in events.event]),
            parallel=np.array(
                [min(e.parallel or (UNLIMITED if e.after else 1), UNLIMITED) for e in events.event]
            ),
            counts=limits,
            owners=np.array([e for e, *_ in conditions], np.int64),
            first=np.searchsorted(movers, np.arange(len(self.names) + 1)),
            touched=touched.copy(),
            amounts=self.effects[movers, touched],
        )

    def slack(self, design: Floats) -> Ints:
        return self._slack @ np.append(1, design).astype(np.int64)

    def _state(self, design: Floats, executed: Ints) -> Ints:
        return self._initial @ np.append(1, design).astype(np.int64) + executed @ self._changes

    def delays(self, event: int, count: int, replicate: int) -> Floats:
        """The first `count`, or as many as there are."""
        each = self._sources[event]
        return each.draw(min(count, each.rows or count, self.net.counts[event]), self._sample.seed, replicate)

    def _draw(self, replicate: int, short: int | None = None) -> None:
        """Draw the replicate's delays; or, if one event has run `short`, twice as many of them."""
        sizes = np.where(self.net.counts < UNLIMITED, self.net.counts, self.jobs + 64)
        if short is not None:
            sizes = np.diff(self._drawn[replicate][1])
            self._sources[short].require(sizes[short] + 1)
            sizes[short] *= 2
            if sizes[short] > 2000 * self.jobs + 10**8:
                raise DeoError(f"{self.names[short]} executes too often for each job; give it a count")
        drawn = [
            self.delays(e, n, replicate) if e in self._sources else np.empty(0)
            for e, n in enumerate(sizes.tolist())
        ]
        self._drawn = {r: kept for r, kept in self._drawn.items() if r < self._sample.replicates}
        self._drawn[replicate] = np.concatenate(drawn), np.cumsum([0, *map(len, drawn)])

    def run(self, design: Floats, replicate: int, *, traced: bool = False) -> kernel.Tally:
        if replicate not in self._drawn:
            self._draw(replicate)
        size, rows = len(self.names), 0
        while True:
            counters = (
                np.append(np.zeros(size, np.int64), UNLIMITED),
                np.zeros(size, np.int64),
                np.full(size, -1),
            )
            trace = np.empty((rows, 4), np.int64), np.empty(rows)
            tally = kernel.Tally(
                self.slack(design), *counters, np.full(size, np.inf), np.zeros((size, 3)), *trace
            )
            patience = 10**6 + size * self.jobs
            end, steps, clock, short = kernel.run(
                self.net, tally, *self._drawn[replicate], self._sample.warmup, patience
            )
            if end == kernel.OUT_OF_DELAYS:
                self._draw(replicate, short)
            elif end != kernel.FINISHED:
                raise DeoError(self._diagnosis(design, tally, end, steps, clock))
            elif traced and not rows:
                rows = steps
            else:
                return tally._replace(executed=tally.executed[:-1])

    def _diagnosis(self, design: Floats, tally: kernel.Tally, end: int, steps: int, clock: float) -> str:
        net, executed = self.net, tally.executed
        state = ", ".join(map("{} = {}".format, self.states, self._state(design, executed[:-1])))
        busy = tally.latest >= (steps if end == kernel.DEADLOCK else steps - 10_000)
        going = ", ".join(np.array(self.names)[busy])
        waiting = []
        for e in np.flatnonzero(~busy & (executed[:-1] < net.counts) & (tally.scheduled <= executed[:-1])):
            needs = [self.conditions[c] for c in np.flatnonzero((net.owners == e) & (tally.slack < 0))]
            needs += [f"another {self.names[net.after[e]]}"] if executed[net.after[e]] <= executed[e] else []
            done = f" ({executed[e]:,} of {net.counts[e]:,} done)" if net.counts[e] < UNLIMITED else ""
            waiting.append(f"{self.names[e]}{done} waits for {' and '.join(needs) or 'its turn'}")
        what = {
            kernel.DEADLOCK: "a deadlock",
            kernel.LOOP: f"an endless loop of {going}, which takes no time,",
            kernel.STARVED: f"no progress but for {going}, which no count ends,",
        }[end]
        return (
            f"{what} at time {clock:.8g}. State: {state or 'none'}. {'; '.join(waiting) or 'Nothing waits'}."
        )

    def _measure(self, totals: Floats, name: str) -> tuple[float, Floats]:
        """A metric's value, and its slopes in the totals."""
        metric, index, weights = self._definitions[name], self.names.index, np.zeros_like(totals)
        counted = self.net.counts - self._sample.warmup
        if metric.rate:
            e = index(metric.rate)
            if (span := totals[e, LAST] - totals[e, WARMED]) <= 0:
                return np.inf, weights
            weights[e, [LAST, WARMED]] = np.array([-1, 1]) * counted[e] / span**2
            return counted[e] / span, weights
        for event, weight in metric.mean.items():
            weights[index(event), SUM] = weight / counted[index(event)]
        for event, weight in metric.last.items():
            weights[index(event), LAST] = weight
        return float((weights * totals).sum()), weights

    def _values(self, tally: kernel.Tally) -> Floats:
        return np.array([self._measure(tally.totals, name)[0] for name in self.metrics])

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return np.array([self._values(self.run(design, replicate)) for design in designs])

    def flows(self, tally: kernel.Tally, metric: str) -> Floats:
        return kernel.flows(
            tally.steps, self._measure(tally.totals, metric)[1], tally.executed, self._sample.warmup
        )

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        """With a unit more slack, an execution that waited for a condition goes one cause earlier."""
        tally = self.run(design, replicate, traced=True)
        waited = tally.steps[:, CONDITION] >= 0
        conditions = tally.steps[waited, CONDITION]
        # The mean time between executions that ease each condition, for each unit that they add.
        gaps = tally.times[-1] / np.maximum(tally.executed @ np.maximum(self.effects, 0), 1)
        held = [np.bincount(conditions, self.flows(tally, name)[waited], len(gaps)) for name in metrics]
        return self._values(tally), -(np.array(held) * gaps) @ self._slack[:, 1:]

    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """The columns of the event log: each step, and the state that it leaves."""
        tally = self.run(design, replicate, traced=True)
        events = tally.steps[:, EVENT]
        states = self._state(design, 0 * tally.executed) + np.cumsum(self._changes[events], axis=0)
        return {
            "step": np.arange(len(events)) + 1,
            "time": tally.times,
            "event": np.array(self.names)[events],
            "number": tally.steps[:, NUMBER] + 1,
            "cause": tally.steps[:, CAUSE] + 1,
        } | {f"state.{name}": states[:, s] for s, name in enumerate(self.states)}

    def add_run(self, program: Program, design: Floats) -> WrittenRun:
        tally = self.run(design, 0)
        steps, slots = int(tally.executed.sum()), int((tally.scheduled + 1)[self.net.timed].sum())
        rows_a_step = 9 * slots + 3 * len(self.conditions) + 10 * len(self.names)
        require_small(steps * rows_a_step, f"{steps:,} events")
        tally = self.run(design, 0, traced=True)
        # The simulation gives only sizes: the steps, one delay more than it used, and how close times come.
        delays = {e: self.delays(e, tally.scheduled[e] + 1, 0) for e in self.net.timed.tolist()}
        moments = np.unique(np.concatenate([[0.0], tally.times, tally.due[np.isfinite(tally.due)]]))
        gaps = np.diff(moments)
        margin = float(gaps[gaps > 1e-12 * moments[-1]].min(initial=1.0)) / 2
        rules = Rules(self.names, self.net, self.effects, self.slack(design))
        found = add_steps(program, rules, delays, steps, margin)
        order = found.executes[tally.steps[:, EVENT], np.arange(steps)]
        return WrittenRun(found.times, tally.times, {"minimised": 1, "maximised": -1}, order)

    def warm_up(self) -> None:
        self._draw(0)
        none, empty = np.empty(0, np.int64), np.empty(0)
        tally = kernel.Tally(
            none, none, none, none, empty, np.empty((0, 3)), np.empty((0, 4), np.int64), empty
        )
        kernel.run(kernel.Net(*[none] * len(self.net)), tally, empty, none, 0, 0)
        kernel.flows(tally.steps, tally.totals, none, 0)
