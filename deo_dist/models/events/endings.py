"""Check that a run of an event model ended properly, and explain any problems to its author."""

import numpy as np

from deo_dist.errors import DeoError, InputError
from deo_dist.models.events import kernel
from deo_dist.models.events.kernel import EVENT, LAST, MEASURED, TO_THE_END, UNLIMITED, UNWATCHED, Tally
from deo_dist.models.events.metrics import observed
from deo_dist.models.events.system import Systems
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.study.events import Events
from deo_dist.words import counted

_FEW = 30  # with fewer executions than this, a metric is imprecise


class Ending:
    def __init__(self, events: Events, systems: Systems, design: Floats, tally: Tally) -> None:
        self._events, self._systems, self._design, self._tally = events, systems, design, tally
        self._system, self._names = systems.at(design), systems.names
        self._net, self._plan = self._system.net, self._system.plan
        self._executed = tally.executed[: len(self._names)]
        self._closed = tally.moments[1] < np.inf
        self._ran_out = self._executed == self._net.counts

    def check(self, end: int, steps: int) -> None:
        """Raise an error unless the run's metrics can be trusted."""
        for (first, second), passed in zip(self._plan.pairs.tolist(), self._tally.passed, strict=True):
            back = (self._plan.pairs == [second, first]).all(axis=1)
            if passed and self._tally.passed[back].any():
                raise InputError(
                    f"events.metrics: {self._names[first]} and {self._names[second]} each get ahead of the "
                    "other, as when jobs are present from the start, so their mean times are not of the same "
                    "jobs. Start empty, with a warm-up"
                )
        if end == kernel.FINISHED and self._closed and self._only_arrivals(steps):
            end = kernel.STARVED
        elif end == kernel.DEADLOCK and self._ran_empty():
            end = kernel.FINISHED
        if end != kernel.FINISHED:
            raise DeoError(self._diagnosis(end, steps))
        for name in self._events.metrics:
            self._check_metric(name)

    def _only_arrivals(self, steps: int) -> bool:
        """Return whether only the sources have moved for most of the run, while a metric waits for more."""
        others = ~self._plan.sources
        waiting = others & (self._plan.watched != UNWATCHED) & (self._executed < self._plan.quota)
        stuck = np.isin(self._plan.group, self._plan.group[self._plan.sources]) | (
            self._plan.horizon == np.inf
        )
        still = self._tally.latest[others].max(initial=0) < min(steps / 2, steps - 10_000)
        return bool((waiting & stuck).any() and still and not self._ran_out.any())

    def _ran_empty(self) -> bool:
        """Return whether the run stopped because the arrivals ended, rather than because jobs are stuck."""
        plan, tally = self._plan, self._tally
        if not (self._closed or self._ran_out.any()) or (plan.required & ~self._ran_out).any():
            return False
        needed = plan.watched == TO_THE_END if self._closed else plan.watched != UNWATCHED
        for e in np.flatnonzero(needed & (tally.counted[:, MEASURED] < tally.quota)):
            if self._executed[e] < self._executed[plan.group == plan.group[e]].max():
                return False
        return True

    def _check_metric(self, name: str) -> None:
        metric, plan, measured = self._events.metrics[name], self._plan, self._tally.counted[:, MEASURED]
        weights = np.array([metric.mean.get(event, 0.0) for event in self._names])
        timed = [self._names.index(event) for event in metric.last]
        for e in np.flatnonzero(weights).tolist():
            group = (plan.group == plan.group[e]) & (weights != 0)
            if abs(weights[group].sum()) > 1e-9 * abs(weights[e]):
                timed.append(e)
            elif np.ptp(measured[group]):
                counts = ", ".join(f"{measured[k]:,} {self._names[k]}" for k in np.flatnonzero(group))
                raise InputError(
                    f"events.metrics.{name}: it would set {counts} against each other, but a difference of "
                    "means needs equally many executions; give equal counts"
                )
        # Unlike a difference, the time of an event depends on how many came before it.
        arrivals_ended = plan.sources.any() and self._ran_out[plan.sources].all()
        if self._closed and plan.horizon == np.inf and not arrivals_ended:
            for e in timed:
                if observed(e, self._system, self._tally)[0] < plan.quota[e]:
                    raise DeoError(
                        f"{name} needs {plan.quota[e]:,} executions of {self._names[e]}, and had "
                        f"{measured[e]:,} by time {self._tally.moments[1]:.8g}; give that event a count, or "
                        "set sample.horizon"
                    )

    def _diagnosis(self, end: int, steps: int) -> str:
        net, tally, executed, names = self._net, self._tally, self._executed, self._names
        state = self._systems.initial(self._design) + executed @ self._system.changes
        stated = ", ".join(map("{} = {}".format, self._systems.states, state))
        busy = tally.latest >= (steps if end == kernel.DEADLOCK else max(steps - 10_000, 0))
        going = ", ".join(np.array(names)[busy])
        waiting = []
        for e in np.flatnonzero(~busy & (executed < net.counts) & (tally.scheduled <= executed)):
            if self._closed and self._plan.sources[e]:
                continue
            needs = [
                self._systems.conditions[c] for c in np.flatnonzero((net.owners == e) & (tally.slack < 0))
            ]
            if net.after[e] < len(names) and executed[net.after[e]] <= executed[e]:
                needs.append(f"another {names[net.after[e]]}")
            done = f" ({executed[e]:,} of {net.counts[e]:,} done)" if net.counts[e] < UNLIMITED else ""
            waiting.append(f"{names[e]}{done} waits for {' and '.join(needs) or 'its turn'}")
        what = {
            kernel.DEADLOCK: "a deadlock",
            kernel.LOOP: f"an endless loop of {going}, which takes no time,",
            kernel.STARVED: f"no progress but for {going}",
        }[end]
        after = f", after arrivals stopped at {tally.moments[1]:.8g}" if self._closed else ""
        waits = "; ".join(waiting) or "Nothing waits"
        return f"{what} at time {tally.moments[0]:.8g}{after}. State: {stated or 'none'}. {waits}."

    def notes(self) -> dict[str, str]:
        """Return the notes on the run, which must have been traced."""
        return self._negative_states() | self._early_stops() | self._rare_events()

    def state_history(self, state: int) -> Ints:
        changes = self._system.changes[self._tally.steps[:, EVENT], state]
        return np.asarray(self._systems.initial(self._design)[state] + np.cumsum(changes))

    def _negative_states(self) -> dict[str, str]:
        notes = {}
        for state, name in enumerate(self._systems.states):
            if (
                name not in self._events.may_be_negative
                and (history := self.state_history(state)).min(initial=0) < 0
            ):
                step = int(np.argmax(history < 0))
                notes[f"negative {name}"] = (
                    f"The state {name} goes below zero, first by "
                    f"{self._names[self._tally.steps[step, EVENT]]} at time {self._tally.times[step]:.6g}, "
                    "so the model may be wrong: an event with a delay executes even if its condition no "
                    f'longer holds. If this is intended, set may_be_negative = ["{name}"].'
                )
        return notes

    def _early_stops(self) -> dict[str, str]:
        tally, sources, notes = self._tally, self._plan.sources, {}
        if not self._executed.any():  # nothing came before the horizon
            return {}
        last = np.where(self._executed > 0, tally.times[tally.latest], 0.0)
        until = last[sources].max() if sources.any() else tally.totals[:, LAST].max()
        for e in np.flatnonzero(self._ran_out & (self._executed >= _FEW) & (last < 0.9 * until)):
            if sources[e] or not self._plan.required[e]:
                cause = "count" if self._plan.required[e] else "data"
                notes[f"stop {self._names[e]}"] = (
                    f"{self._names[e]} comes to the end of its {cause} {last[e] / until:.0%} into the run, "
                    "and the system goes on without it. Set sample.horizon to stop all arrivals together."
                )
        return notes

    def _rare_events(self) -> dict[str, str]:
        notes = {}
        for e in np.flatnonzero(self._plan.watched != UNWATCHED).tolist():
            count, until = observed(e, self._system, self._tally)
            if count < min(_FEW, self._plan.quota[e]) and self._executed.max() > 10 * _FEW:
                notes[f"rare {self._names[e]}"] = (
                    f"{self._names[e]} happened only {counted(count, 'time')} by time {until:.6g}, so its "
                    "metrics are imprecise. Lengthen the run, or add replicates."
                )
        return notes
