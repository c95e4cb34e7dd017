"""The master problem of downtime reduction: costs, and planes that lie under each replicate's makespan.

z is a replicate's makespan as a percentage of that with no reduction, so its throughput goes as 1 / z.
With one replicate a target is a limit on z. With several, their mean is bounded by chords of 1 / z,
which are refined where the solution lands.
"""

import bisect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.milp import Program
from deo_dist.models.base import Design
from deo_dist.models.line.downtime import Reduction
from deo_dist.problem import Outcome, Problem

_TIGHT: dict[str, Any] = dict.fromkeys(("mip_feasibility_tolerance", "primal_feasibility_tolerance"), 1e-9)
_LEAN: dict[str, Any] = dict.fromkeys(
    (f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")), False
)


@dataclass(frozen=True)
class Choice:
    design: Design | None
    pieces: Floats
    """1 for each piece of a cost function that the design is on."""
    bound: float
    finished: bool


class Envelope:
    def __init__(
        self, problem: Problem, extremes: list[Outcome], stop: Callable[[], bool] | None = None
    ) -> None:
        """`extremes` are the outcomes with no reduction and with all."""
        self.problem, (bottom, top) = problem, extremes
        self.program = program = Program(stop, **_TIGHT, **_LEAN)
        self._column = problem.model.metrics.index("throughput")
        self._rates = bottom.values[:, self._column]
        self._unit = problem.cost(problem.top) / 100 or 1.0

        listed = [
            (j, *piece)
            for j, d in enumerate(problem.decisions)
            if isinstance(d, Reduction)
            for piece in d.pieces
        ]
        owners, self._from, self._to, self._start, self._slope = np.array(listed).T
        self._owners = owners.astype(np.int64)
        self.x = program.columns(len(problem.decisions), 0, problem.top)
        self._on = program.columns(len(listed), 0, 1, whole=True)
        self._along = program.columns(len(listed))
        program.rows([(self._along, 1), (self._on, self._from - self._to)], high=0)
        for j, column in enumerate(self.x):
            own = self._owners == j
            program.row(self._on[own], 1, high=1)
            program.row([column, *self._on[own], *self._along[own]], [-1, *self._from[own], *own[own]], 0, 0)
        paid, prices = np.append(self._on, self._along), np.append(self._start, self._slope) / self._unit

        fastest = self._percent(top)
        self._z = program.columns(problem.replicates, fastest - 1e-7, 100)
        self._knots = [[(least - 1e-7, -1), (100.0, -1)] for least in fastest]
        self._speeds = program.columns(problem.replicates, 0, 1e4 / fastest + 1e-6)  # at most 100 * 100 / z
        for replicate in range(problem.replicates):
            self._add_chord(replicate, 0)
        for limit in problem.limits:
            weights, offset = self._weights(limit.metric)
            wanted = 100 * (limit.value + offset) / weights.sum()
            if problem.replicates == 1:
                program.row(self._z, 1, high=1e4 / max(wanted, 1.0))
            else:
                program.row(self._speeds, weights / weights.sum(), low=wanted)
        if not problem.maximize:
            program.set_costs(paid, prices)
            return
        program.row(paid, prices, high=problem.budget / self._unit)
        weights = self._weights(problem.maximize)[0]
        if problem.replicates == 1:
            program.set_costs(self._z, 1)
        else:
            program.set_costs(self._speeds, -weights / weights.sum())

    def _percent(self, outcome: Outcome) -> Floats:
        return np.asarray(100 * self._rates / outcome.values[:, self._column])

    def _weights(self, metric: str) -> tuple[Floats, float]:
        """(w, c) such that the metric is the sum of w times 100 / z, less c."""
        count = len(self._rates)
        return (self._rates / count, 0.0) if metric == "throughput" else (np.full(count, 1 / count), 1.0)

    def _add_chord(self, replicate: int, index: int) -> None:
        """The chord after knot `index` holds if that knot's flag is 1 and the next one's 0; some pair is."""
        (a, above_a), (b, above_b) = self._knots[replicate][index : index + 2]
        big = 1e4 / self._knots[replicate][0][0] - 99
        columns, weights, high = (
            [self._speeds[replicate], self._z[replicate]],
            [1, 1e4 / (a * b)],
            1e4 / a + 1e4 / b,
        )
        if above_a >= 0:
            columns, weights, high = [*columns, above_a], [*weights, big], high + big
        if above_b >= 0:
            columns, weights = [*columns, above_b], [*weights, -big]
        self.program.row(columns, weights, high=high)

    def add_tangents(self, outcome: Outcome) -> None:
        assert outcome.slopes is not None
        z = self._percent(outcome)
        metric = self.problem.steered[0]
        values = outcome.values[:, self.problem.model.metrics.index(metric)] + self._weights(metric)[1]
        for replicate, slopes in enumerate(outcome.slopes[:, 0] * (-z / values)[:, None]):
            self.add_plane(replicate, outcome.design, z[replicate], slopes)

    def add_plane(self, replicate: int, at: Design, percent: float, slopes: Floats) -> None:
        self.program.row([self._z[replicate], *self.x], [1, *-slopes], low=percent - float(slopes @ at))

    def base_makespan(self, replicate: int) -> float:
        return float(self.problem.model.sample.jobs / self._rates[replicate])  # type: ignore[attr-defined]

    def tie(self, replicate: int, makespan: int) -> None:
        """Make z follow the column `makespan`, in place of planes."""
        self.program.row([self._z[replicate], makespan], [self.base_makespan(replicate) / 100, -1], low=0)

    def solve(self, seconds: float = math.inf, pieces: Floats | None = None) -> Choice:
        """The best choice; among those on the given `pieces` if any, and then the bound is for them alone."""
        program, deadline = self.program, time.monotonic() + seconds
        program.set_bounds(self._on, 0 if pieces is None else pieces, 1 if pieces is None else pieces)
        program.set_whole(self._on, pieces is None)
        while True:
            solution = program.solve(deadline - time.monotonic())
            if solution.values is None or not solution.finished or not self._refined(solution.values):
                break
        bound = solution.bound * self._unit
        if self.problem.maximize and math.isfinite(bound):
            weights, offset = self._weights(self.problem.maximize)
            speed = 1e4 / max(solution.bound, 1e-9) if len(weights) == 1 else -solution.bound
            bound = offset - float(weights.sum()) * speed / 100
        if solution.values is None:
            return Choice(None, np.empty(0), bound, solution.finished)
        on = solution.values[self._on].round()
        along = np.clip(solution.values[self._along], 0, self._to - self._from)
        return Choice(self._affordable(on, along), on, bound, solution.finished)

    def _refined(self, values: Floats) -> bool:
        """Add a knot wherever a chord flatters the solution."""
        z, refined = values[self._z], False
        for replicate in np.flatnonzero(values[self._speeds] - 1e4 / z > 1e-7).tolist() if len(z) > 1 else []:
            knots = self._knots[replicate]
            index = bisect.bisect(knots, (z[replicate], -2))
            if (
                0 < index < len(knots)
                and min(z[replicate] - knots[index - 1][0], knots[index][0] - z[replicate]) > 1e-6
            ):
                knots.insert(index, (z[replicate], int(self.program.columns(1, 0, 1, whole=True)[0])))
                self._add_chord(replicate, index - 1)
                self._add_chord(replicate, index)
                refined = True
        return refined

    def _design(self, on: Floats, along: Floats) -> Design:
        values = on * np.minimum(self._from + along, self._to)
        return tuple(np.bincount(self._owners, values, len(self.x)).tolist())

    def _affordable(self, on: Floats, along: Floats) -> Design:
        """HiGHS may overspend by its tolerance; the user's budget may not."""
        for trim in (0.0, 1e-12, 1e-10, 1e-8, 1e-6):
            if self.problem.cost(design := self._design(on, along * (1 - trim))) <= self.problem.budget:
                break
        return design

    def repairs(self, choice: Choice, outcome: Outcome) -> list[Design]:
        """A design further along the same pieces, which should meet the target that this one misses."""
        problem = self.problem
        if problem.excess(outcome) <= 0 or problem.maximize or outcome.slopes is None:
            return []
        limit = max(problem.limits, key=lambda limit: limit.excess(outcome.metrics[limit.metric]))
        along = np.array(outcome.design)[self._owners] - self._from
        room = choice.pieces * (self._to - self._from - along)
        slopes = outcome.slopes.mean(axis=0)[problem.steered.index(limit.metric)]
        if (gain := float(slopes[self._owners] @ room)) <= 0:
            return []
        missing = (
            limit.value
            - outcome.metrics[limit.metric]
            + 1e-12 * (limit.value + self._weights(limit.metric)[1])
        )
        return [self._design(choice.pieces, along + min(1.5 * missing / gain, 1.0) * room)]
