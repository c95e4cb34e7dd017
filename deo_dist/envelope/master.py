"""The master problem of downtime reduction: costs, and planes that lie under each replicate's makespan.

z is a replicate's makespan as a percentage of that with no reduction, so its throughput goes as 1 / z.
With one replicate a target is a limit on z. With several, their mean is bounded by a chord of 1 / z
for each, over a range that the tree narrows.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.allowance import Allowance
from deo_dist.arrays import Floats, Ints
from deo_dist.milp import Program, Solution
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem

_TIGHT: dict[str, Any] = dict.fromkeys(("mip_feasibility_tolerance", "primal_feasibility_tolerance"), 1e-9)
_LEAN: dict[str, Any] = dict.fromkeys(
    (f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")), False
)


@dataclass(frozen=True)
class Choice:
    design: Design
    pieces: Floats
    """1 for each piece of a cost function that the design is on."""


@dataclass(frozen=True)
class Node:
    """Bounds on each replicate's z, then on the number of modes reduced, then on each piece's flag."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Point:
    bound: float
    """On the score, within the node."""
    values: Floats | None
    finished: bool
    flattery: Floats
    """How far each replicate's chord lies above 1 / z."""
    lost: float
    """How much that lowers the bound, to first order."""


class Envelope:
    def __init__(
        self,
        problem: Problem,
        extremes: list[Outcome],
        allowance: Allowance | None = None,
        *,
        relaxed: bool = False,
    ) -> None:
        """`extremes` are the outcomes with no reduction and with all.

        If `relaxed`, HiGHS solves LPs and leaves the whole numbers to the tree, which keeps its work when
        planes are added.
        """
        self.problem, (bottom, top) = problem, extremes
        self._allowance, self._relaxed = allowance or Allowance(), relaxed
        self.program = program = Program(self._allowance.interrupted, **_TIGHT, **_LEAN)
        self._column = problem.model.metrics.index("throughput")
        self._rates = bottom.values[:, self._column]
        self._unit = problem.cost(problem.top) / 100 or 1.0

        listed = [(j, *piece) for j, decision in enumerate(problem.reductions) for piece in decision.pieces]
        owners, self._from, self._to, self._start, self._slope = np.array(listed).T
        self._owners = owners.astype(np.int64)
        self.x = program.columns(len(problem.decisions), 0, problem.top)
        self._on = program.columns(len(listed), 0, 1)
        self._along = program.columns(len(listed))
        program.rows([(self._along, 1), (self._on, self._from - self._to)], high=0)
        for j, column in enumerate(self.x):
            own = self._owners == j
            program.row(self._on[own], 1, high=1)
            program.row([column, *self._on[own], *self._along[own]], [-1, *self._from[own], *own[own]], 0, 0)
        paid, prices = np.append(self._on, self._along), np.append(self._start, self._slope) / self._unit

        [count] = program.columns(1)
        program.row([count, *self._on], [-1, *np.ones(len(listed))], 0, 0)
        fastest = self._percent(top) - 1e-7
        self._z = program.columns(problem.replicates)
        self._branched = np.concatenate([self._z, [count], self._on])
        self._whole = self._branched[len(self._z) :]
        self.root = Node(
            np.concatenate([fastest, np.zeros(len(self._whole))]),
            np.concatenate([np.full(len(self._z), 100.0), [len(self.x)], np.ones(len(listed))]),
        )
        # A speed stands for 100 * 100 / z.
        self._speeds = program.columns(len(self._z) * (len(self._z) > 1), 0, 1e4 / fastest.min())
        self._chords = program.rows([(self._speeds, 1), (self._z[: len(self._speeds)], 1)])
        for limit in problem.limits:
            weights, offset = self._weights(limit.metric)
            wanted = 100 * (limit.value + offset) / weights.sum()
            if problem.replicates == 1:
                program.row(self._z, 1, high=1e4 / max(wanted, 1.0))
            else:
                program.row(self._speeds, weights / weights.sum(), low=wanted)
        self._objective = paid, prices
        if problem.maximize:
            program.row(paid, prices, high=problem.budget / self._unit)
            weights = self._weights(problem.maximize)[0]
            self._objective = (
                (self._z, np.ones(1)) if len(weights) == 1 else (self._speeds, -weights / weights.sum())
            )
        program.set_costs(*self._objective)
        self._cutoff = program.row(*self._objective)

    def _percent(self, outcome: Outcome) -> Floats:
        return np.asarray(100 * self._rates / outcome.values[:, self._column])

    def _weights(self, metric: str) -> tuple[Floats, float]:
        """(w, c) such that the metric is the sum of w times 100 / z, less c."""
        count = len(self._rates)
        return (self._rates / count, 0.0) if metric == "throughput" else (np.full(count, 1 / count), 1.0)

    def add_tangents(self, outcome: Outcome) -> None:
        assert outcome.slopes is not None
        z = self._percent(outcome)
        metric = self.problem.steered[0]
        values = outcome.values[:, self.problem.model.metrics.index(metric)] + self._weights(metric)[1]
        for replicate, slopes in enumerate(outcome.slopes[:, 0] * (-z / values)[:, None]):
            self.add_plane(replicate, outcome.design, z[replicate], slopes)

    def add_plane(self, replicate: int, at: Design, percent: float, slopes: Floats) -> None:
        self.program.row([self._z[replicate], *self.x], [1, *-slopes], low=percent - float(slopes @ at))

    def base_makespan(self, replicate: int, jobs: int) -> float:
        return float(jobs / self._rates[replicate])

    def tie(self, replicate: int, leaving: Ints) -> None:
        """Make z follow the last of the columns `leaving`, in place of planes."""
        base = self.base_makespan(replicate, len(leaving))
        self.program.row([self._z[replicate], leaving[-1]], [base / 100, -1], low=0)

    def _score(self, objective: float) -> float:
        if not self.problem.maximize or math.isinf(objective):
            return objective * self._unit
        weights, offset = self._weights(self.problem.maximize)
        speed = 1e4 / max(objective, 1e-9) if len(weights) == 1 else -objective
        return offset - float(weights.sum()) * speed / 100

    def _enter(self, node: Node) -> None:
        self.program.set_bounds(self._branched, node.low, node.high)
        for row, z, a, b in zip(self._chords, self._z, node.low, node.high, strict=False):
            self.program.change_row(row, high=1e4 / a + 1e4 / b, weights={z: 1e4 / (a * b)})

    def _run(self, *, whole: bool = False) -> Solution:
        self.program.set_whole(self._whole, whole)
        return self.program.solve(self._allowance.remaining)

    def solve(self, node: Node) -> Point:
        self._enter(node)
        solution = self._run(whole=not self._relaxed)
        flattery, lost = np.zeros(len(self._chords)), 0.0
        if solution.values is not None and solution.finished and len(flattery):
            if not self._relaxed:  # only an LP has duals
                self.program.set_bounds(self._whole, *[solution.values[self._whole].round()] * 2)
                self._run()
            slope = self._score(solution.bound + 1) - self._score(solution.bound)
            flattery = (solution.values[self._speeds] - 1e4 / solution.values[self._z]).clip(0)
            lost = slope * float(np.abs(self.program.duals()[self._chords]) @ flattery)
        return Point(self._score(solution.bound), solution.values, solution.finished, flattery, lost)

    def narrowed(self, node: Node, score: float) -> Node | None:
        """`node` with each z held to what a design of at most `score` can have; None if there is none."""
        program, low, high = self.program, node.low.copy(), node.high.copy()
        self._enter(node)
        # With several replicates the score is linear in the objective.
        program.change_row(
            self._cutoff, high=(score - self._score(0)) / (self._score(1) - self._score(0)) + 1e-9
        )
        program.set_costs(self._objective[0], 0)
        try:
            for (k, z), sense in itertools.product(enumerate(self._z), (1, -1)):
                program.set_costs(np.array([z]), sense)
                solution = self._run()
                program.set_costs(np.array([z]), 0)
                if solution.bound == math.inf:
                    return None
                if sense > 0:
                    low[k] = max(low[k], solution.bound - 1e-6)
                else:
                    high[k] = min(high[k], 1e-6 - solution.bound)
        finally:
            program.change_row(self._cutoff, high=math.inf)
            program.set_costs(*self._objective)
        return Node(low, high)

    def widths(self, node: Node) -> Floats:
        return (node.high - node.low)[: len(self._z)]

    def at(self, point: Point, position: int) -> float:
        """The value of the column at `position` in a node."""
        assert point.values is not None
        return float(point.values[self._branched[position]])

    def fractional(self, point: Point) -> int | None:
        """The position in a node of the whole number to branch on: the count first, as it bounds best."""
        assert point.values is not None
        off = np.abs(point.values[self._whole] - point.values[self._whole].round())
        if not self._relaxed or off.max() <= 1e-9:
            return None
        return len(self._z) + (0 if off[0] > 1e-9 else int(np.argmax(off)))

    def choice(self, point: Point) -> Choice:
        assert point.values is not None
        on = point.values[self._on].round()
        return Choice(self._affordable(on, np.clip(point.values[self._along], 0, self._to - self._from)), on)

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
