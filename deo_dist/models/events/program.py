"""An event model as a MILP whose every solution has the simulation's event times (version 3 of the paper).

The paper binds each execution to a step with one binary for each pair. Here the binaries are cumulative,
"scheduled by step k" and "done by step k", which says the same in rows of a few terms, and lets bound
propagation fix them step by step. Rows that the paper lacks impose the kernel's order on ties.
"""

from dataclasses import dataclass

import numpy as np

from deo_dist.models.events.kernel import UNLIMITED, Net
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Numbers, Program

Terms = list[tuple[Ints, Numbers]]


@dataclass(frozen=True)
class EventRules:
    """An event model at one design."""

    names: list[str]
    net: Net
    effects: Ints
    """[event, condition]: what an execution adds to the slack."""
    slack: Ints
    """The initial slack of each condition."""


@dataclass(frozen=True)
class Steps:
    times: Ints
    """The columns of the steps' times, from step 1."""
    executes: Ints
    """[event, step]"""


def add_steps(
    program: Program, rules: EventRules, delays: dict[int, Floats], steps: int, margin: float, unit: float
) -> Steps:
    """Add `steps` executions, in which timed events use their `delays`. Times within `margin` are tied."""
    program.highs.setOptionValue("presolve", "off")  # propagation alone solves it, many times faster
    builder = _Builder(
        program, rules, steps, float(sum(each.sum() for each in delays.values())) + 2 * margin, unit
    )
    ready = [builder.readiness(e, rules.slack, delays) for e in range(len(rules.names))]
    builder.immediates(ready)
    for e, each in delays.items():
        builder.timed(e, ready[e], each, margin)
    return Steps(builder.time[1:], builder.executes)


class _Builder:
    """Adds the MILP's rows. Index k of an array is the state after step k, or the action of step k + 1."""

    def __init__(self, program: Program, rules: EventRules, steps: int, horizon: float, unit: float) -> None:
        self.unit = unit
        self.program, self.rules, self.net, self.steps, self.big = program, rules, rules.net, steps, horizon
        self.time = program.columns(steps + 1, 0, horizon, unit=unit, name="time")
        self.executes = np.array([self._binaries(f"executes.{name}", 1) for name in rules.names])
        self.count = np.array([program.columns(steps + 1, 0, steps, name=f"count.{n}") for n in rules.names])
        self.issued = {
            e: program.columns(steps + 1, 0, steps, name=f"issued.{rules.names[e]}") for e in self.net.timed
        }
        program.set_bounds(
            np.array([self.time[0], *self.count[:, 0], *(n[0] for n in self.issued.values())]), 0, 0
        )
        program.rows([(self.time[1:], 1), (self.time[:-1], -1)], low=0, name="clock")
        program.rows([(each, 1) for each in self.executes], 1, 1, name="one_event")
        for name, count, executes in zip(rules.names, self.count, self.executes, strict=True):
            program.rows([(count[1:], 1), (count[:-1], -1), (executes, -1)], 0, 0, name=f"counting.{name}")

    def _binaries(self, name: str, first: int = 0, extra: int = 0) -> Ints:
        return self.program.columns(self.steps + extra, 0, 1, whole=True, name=name, first=first)

    def _holds(self, name: str, terms: Terms, constant: int) -> Ints:
        """Return binaries that are 1 exactly where the integer `terms + constant` is not negative."""
        holds = self._binaries(f"holds.{name}")
        big = self.steps * sum(abs(float(np.max(weight))) for _, weight in terms) + 1
        constant = int(np.clip(constant, -big, big))
        self.program.rows([*terms, (holds, -2 * big)], low=-2 * big - constant, name=f"if.{name}")
        self.program.rows([*terms, (holds, -2 * big)], high=-1 - constant, name=f"unless.{name}")
        return holds

    def readiness(self, e: int, slack: Ints, delays: dict[int, Floats]) -> Ints:
        """Return binaries that are 1 exactly where event e is ready (C8, D2 to D7)."""
        net, name, count = self.net, self.rules.names[e], self.count[:, :-1]
        begun = self.issued[e][:-1] if e in delays else count[e]
        needs = [
            self._holds(
                f"{name}.when{k + 1}",
                [(count[f], int(amount)) for f, amount in enumerate(self.rules.effects[:, c]) if amount],
                slack[c],
            )
            for k, c in enumerate(np.flatnonzero(net.owners == e))
        ]
        if net.after[e] < len(count):
            terms: Terms = [(count[net.after[e]], 1), (begun, -1)]
            needs.append(self._holds(f"{name}.after", terms if net.after[e] != e else [], -1))
        if e in delays and net.parallel[e] < UNLIMITED:
            needs.append(self._holds(f"{name}.parallel", [(count[e], 1), (begun, -1)], net.parallel[e] - 1))
        if net.counts[e] < UNLIMITED:
            needs.append(self._holds(f"{name}.count", [(begun, -1)], net.counts[e] - 1))
        ready = self._binaries(f"ready.{name}")
        for k, need in enumerate(needs):
            self.program.rows([(need, 1), (ready, -1)], low=0, name=f"needs{k + 1}.{name}")
        self.program.rows(
            [(ready, 1), *((need, -1) for need in needs)], low=1 - len(needs), name=f"all.{name}"
        )
        return ready

    def immediates(self, ready: list[Ints]) -> None:
        """Require that the first ready event with no delay executes next, and takes no time."""
        earlier: Terms = []
        for e in self.net.immediate:
            name = self.rules.names[e]
            earlier.append((self.executes[e], 1))
            self.program.rows([(ready[e], 1), (self.executes[e], -1)], low=0, name=f"may.{name}")
            self.program.rows([*earlier, (ready[e], -1)], low=0, name=f"must.{name}")
        waits: Terms = [(columns, self.big) for columns, _ in earlier]
        self.program.rows([(self.time[1:], 1), (self.time[:-1], -1), *waits], high=self.big, name="at_once")

    def timed(self, e: int, ready: Ints, delays: Floats, margin: float) -> None:
        """Make each execution due one delay after its scheduling (B, C1, C2), and happen then (A)."""
        rows, big, name = self.program.rows, 2 * self.big, self.rules.names[e]
        before, now = self.time[:-1], self.time[1:]
        rows([(self.issued[e][1:], 1), (self.issued[e][:-1], -1), (ready, -1)], 0, 0, name=f"issuing.{name}")
        dues = self.program.columns(len(delays), 0, self.big, unit=self.unit, name=f"due.{name}", first=1)
        later: Terms = [(self.executes[f], -margin) for f in self.net.timed if f > e]
        listed, finished = list[Ints](), list[Ints]()
        for i, (due, delay) in enumerate(zip(dues, delays, strict=True)):
            own = f"{name}.{i + 1}"
            known, done = self._binaries(f"scheduled.{own}", extra=1), self._binaries(f"done.{own}", extra=1)
            self.program.set_bounds(np.array([known[0], done[0]]), 0, 0)
            rows([(known[1:], 1), (known[:-1], -1)], low=0, name=f"stays_scheduled.{own}")
            rows([(done[1:], 1), (done[:-1], -1)], low=0, name=f"stays_done.{own}")
            rows([(known[1:], 1), (done[1:], -1)], low=0, name=f"scheduled_first.{own}")
            if listed:
                rows([(listed[-1][:-1], 1), (known[1:], -1)], low=0, name=f"in_turn.{own}")
            rows([(due, 1), (before, -1), (known[1:], big)], high=delay + big, name=f"due_by.{own}")
            rows(
                [(due, 1), (before, -1), (known[1:], -big), (known[:-1], big)],
                low=delay - big,
                name=f"due_from.{own}",
            )
            rows([(now, 1), (due, -1), (done[1:], -big)], low=-big, name=f"not_early.{own}")
            rows([(due, 1), (now, -1), (known[1:], -big), (done[:-1], big)], low=-big, name=f"not_late.{own}")
            if later:
                rows(
                    [(due, 1), (now, -1), *later, (known[1:], -big), (done[1:], big)],
                    low=-big,
                    name=f"tie.{own}",
                )
            listed.append(known)
            finished.append(done)
        rows([(self.issued[e], -1), *((known, 1) for known in listed)], 0, 0, name=f"all_scheduled.{name}")
        rows([(self.count[e], -1), *((done, 1) for done in finished)], 0, 0, name=f"all_done.{name}")
