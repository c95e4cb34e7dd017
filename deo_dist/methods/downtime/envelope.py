"""The master problem of downtime reduction: costs, and planes that lie under each replicate's makespan.

z is a replicate's pace (see proof/duals.py) as a percentage, so its throughput goes as 1 / z. With one
replicate a target is a limit on z. With several, their mean is bounded by a chord of 1 / z for each, over a
range that the tree narrows.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from deo_dist.methods.downtime.relaxation import Relaxation
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program, Solution
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.duals import Multipliers, Ranges
from deo_dist.runtime.budget import Ledger

_TIGHT: dict[str, Any] = {f"{name}_feasibility_tolerance": 1e-9 for name in ("mip", "primal", "dual")}
_LEAN: dict[str, Any] = dict.fromkeys(
    (f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")), False
)

Mode = Literal["checked", "lp", "milp"]
"""How the master is solved.

With `milp`, HiGHS handles the integer variables. Otherwise HiGHS solves LPs, and the tree handles the
integers and keeps its work when planes are added. With `checked`, planes are tangents, and bounds come from
multipliers.
"""


@dataclass(frozen=True)
class Choice:
    design: Design
    pieces: Floats
    """1 for each piece of a cost function that the design is on."""


@dataclass(frozen=True)
class Point:
    bound: float
    """A lower bound on the score within the node."""
    multipliers: Multipliers | None
    """The multipliers that give the bound, in `checked` mode."""
    values: Floats | None
    finished: bool
    chord_gaps: Floats
    """How far each replicate's chord lies above 1 / z."""
    chord_loss: float
    """How much the chord gaps lower the bound, to first order."""


class Envelope:
    def __init__(self, problem: Problem, extremes: list[Outcome], ledger: Ledger, mode: Mode) -> None:
        """`extremes` are the outcomes with no reductions and with all reductions at their largest."""
        self.problem, self._ledger, self.mode = problem, ledger, mode
        self._relaxed = mode != "milp"
        self.relaxation = Relaxation(problem, *extremes)
        self.program = Program(ledger.interrupted, **_TIGHT, **_LEAN)
        self._money_unit = problem.cost(problem.top) / 100 or 1.0
        self._emphasis = 1.0
        self._plane_rows: list[int] = []
        # This column is freed only to find the multipliers that show a node to be empty.
        [self._violation] = self.program.columns(1, 0, 0)
        paid = self._add_pieces()
        self._add_paces()
        self._add_goals(*paid)

    def _add_pieces(self) -> tuple[Ints, Floats]:
        """Add the pieces of the cost functions, and return the columns and weights of the cost."""
        program, relaxation, most = self.program, self.relaxation, np.array(self.problem.top)
        self._owners, self._starts, self._ends = relaxation.owners, relaxation.starts, relaxation.ends
        self.x = program.columns(len(most), 0, most, unit=most)
        self._on = program.columns(len(self._owners), 0, 1, unit=1)
        self._along = program.columns(len(self._owners), unit=most[self._owners])
        program.rows([(self._along, 1), (self._on, self._starts - self._ends)], high=0)
        for j, column in enumerate(self.x):
            on, along, starts = (each[self._owners == j] for each in (self._on, self._along, self._starts))
            program.row(on, 1, high=1)
            program.row([column, *on, *along], [-1, *starts, *np.ones(len(along))], 0, 0)
        [count] = program.columns(1)
        program.row([count, *self._on], [-1, *np.ones(len(self._on))], 0, 0)
        self._whole = np.append(count, self._on)
        prices = np.append(relaxation.start_costs, relaxation.unit_costs) / self._money_unit
        return np.append(self._on, self._along), prices

    def _add_paces(self) -> None:
        program, count = self.program, self.problem.replicates
        self._z = program.columns(count, unit=1)
        self._branched = np.append(self._z, self._whole)
        self._scales = np.append(np.full(count, 100.0), np.ones(len(self._whole)))
        # A speed stands for 100 * 100 / z.
        self._speeds = program.columns(
            count if count > 1 else 0, 0, 100 / self.relaxation.root.low[:count].min()
        )
        self._chords = program.rows([(self._speeds, 1), (self._z[: len(self._speeds)], 1)])

    def _add_goals(self, paid: Ints, prices: Floats) -> None:
        problem = self.problem
        self._limit_rows = []
        for limit in problem.limits:
            weights, offset = self.relaxation.terms(limit.metric)
            wanted = 100 * (limit.value + offset) / weights.sum()
            if problem.replicates == 1:
                self._limit_rows.append(self._at_most(self._z, np.ones(1), 1e4 / max(wanted, 1e-6)))
            else:
                self._limit_rows.append(self._at_most(self._speeds, -weights / weights.sum(), -wanted))
        self._objective = paid, prices
        if problem.optimised:
            self._budget_row = self._at_most(paid, prices, problem.budget / self._money_unit)
            weights = self.relaxation.terms(problem.optimised)[0]
            if problem.replicates == 1:
                self._objective = self._z, np.ones(1)
            else:
                self._objective = self._speeds, -weights / weights.sum()
        self._cutoff = self._at_most(*self._objective, math.inf)
        self._set_objective(1.0)

    def _at_most(self, columns: Ints, weights: Floats, most: float) -> int:
        return self.program.row([*columns, self._violation], [*weights, -1], high=most)

    def _set_objective(self, weight: float) -> None:
        self.program.set_costs(self._objective[0], weight * self._emphasis * self._objective[1])

    def focus(self, score: float) -> None:
        """Keep the objective well above HiGHS's tolerance, if the incumbent is far cheaper than the top."""
        if not self.problem.optimised and 0 < score * self._emphasis < self._money_unit:
            self._emphasis = min(100 * self._money_unit / score, 1e9)
            self._set_objective(1.0)

    def add_tangent(self, outcome: Outcome) -> None:
        for replicate, plane in enumerate(self.relaxation.add_tangent(outcome)):
            self.add_plane(replicate, plane)

    def add_plane(self, replicate: int, plane: Floats) -> None:
        """Add the cut that the replicate's pace is at least plane[0] + plane[1:] . x."""
        columns, weights = np.append(self._z[replicate], self.x), np.append(-1, 100 * plane[1:])
        self._plane_rows.append(self._at_most(columns, weights, -100 * plane[0]))

    def base_makespan(self, replicate: int, jobs: int) -> float:
        return float(jobs / self.relaxation.base_rates[replicate])

    def tie(self, replicate: int, leaving: Ints) -> None:
        """Make z follow the last of the columns `leaving`, in place of planes."""
        base = self.base_makespan(replicate, len(leaving))
        self.program.row([self._z[replicate], leaving[-1]], [base / 100, -1], low=0)

    def _score(self, objective: float) -> float:
        if not self.problem.optimised or math.isinf(objective):
            return objective * self._money_unit
        weights, offset = self.relaxation.terms(self.problem.optimised)
        speed = 1e4 / max(objective, 1e-9) if len(weights) == 1 else -objective
        return offset - float(weights.sum()) * speed / 100

    def _enter(self, node: Ranges) -> None:
        low, high = node.low * self._scales, node.high * self._scales
        self.program.set_bounds(self._branched, low, high)
        for row, z, a, b in zip(self._chords, self._z, low, high, strict=False):
            self.program.change_row(row, high=1e4 / a + 1e4 / b, weights={z: 1e4 / (a * b)})

    def _run(self, *, whole: bool = False) -> Solution:
        self.program.set_whole(self._whole, whole)
        return self.program.solve(self._ledger.remaining)

    def _multipliers(self, objective: float) -> Multipliers:
        """Return the last LP's duals as in proof/duals.py. `objective` is the weight of its objective."""
        problem, duals = self.problem, np.maximum(-self.program.duals(), 0.0)
        objective += duals[self._cutoff]
        speeds = np.array([100 / self.relaxation.terms(limit.metric)[0].sum() for limit in problem.limits])
        limits = duals[self._limit_rows] * speeds * (problem.replicates > 1)
        planes = np.flatnonzero(duals[self._plane_rows])
        weights = 100 * duals[self._plane_rows][planes]
        if not problem.optimised:
            return Multipliers(objective / self._money_unit, 0.0, limits, planes, weights)
        objective *= 100 / self.relaxation.terms(problem.optimised)[0].sum()
        return Multipliers(objective, duals[self._budget_row] / self._money_unit, limits, planes, weights)

    def _why_empty(self) -> Multipliers:
        """Return the duals of the least violation of an infeasible LP. No objective may be set."""
        violation = np.array([self._violation])
        self.program.set_bounds(violation, 0, math.inf)
        self.program.set_costs(violation, 1)
        found = self._run().values is not None
        # If there is no solution, the flags contradict each other, which needs no multipliers.
        none = Multipliers(0.0, 0.0, np.zeros(len(self.problem.limits)), np.empty(0, np.int64), np.empty(0))
        multipliers = self._multipliers(0.0) if found else none
        self.program.set_bounds(violation, 0, 0)
        self.program.set_costs(violation, 0)
        return multipliers

    def solve(self, node: Ranges) -> Point:
        self._enter(node)
        solution = self._run(whole=not self._relaxed)
        objective = solution.bound / self._emphasis
        bound, multipliers, gaps, loss = self._score(objective), None, np.zeros(len(self._chords)), 0.0
        if solution.values is not None and solution.finished and len(gaps):
            if not self._relaxed:  # only an LP has duals
                self.program.set_bounds(self._whole, *[solution.values[self._whole].round()] * 2)
                self._run()
            slope = (self._score(objective + 1) - bound) / self._emphasis
            gaps = (solution.values[self._speeds] - 1e4 / solution.values[self._z]).clip(0)
            loss = slope * float(np.abs(self.program.duals()[self._chords]) @ gaps)
        if self.mode == "checked" and solution.finished:
            if solution.values is None:
                self._set_objective(0.0)
                multipliers = self._why_empty()
                self._set_objective(1.0)
            else:
                multipliers = self._multipliers(self._emphasis)
            bound = self.relaxation.bound(node, multipliers)
        return Point(bound, multipliers, solution.values, solution.finished, gaps, loss)

    def reach(
        self, node: Ranges, score: float, replicate: int, sense: int
    ) -> tuple[float, Multipliers | None]:
        """Return the least (`sense` 1) or greatest (-1) pace of a design that scores at most `score`.

        The pace is `sense` times infinity if there is no such design. Also returns the multipliers that show
        that no design lies beyond it.
        """
        program, z = self.program, self._z[replicate : replicate + 1]
        self._enter(node)
        # With several replicates the score is linear in the objective.
        program.change_row(
            self._cutoff, high=(score - self._score(0)) / (self._score(1) - self._score(0)) + 1e-9
        )
        self._set_objective(0.0)
        program.set_costs(z, sense)
        solution, multipliers = self._run(), None
        if self.mode == "checked" and solution.values is not None:
            multipliers = self._multipliers(0.0)
        program.set_costs(z, 0)
        if self.mode == "checked" and solution.bound == math.inf:
            multipliers = self._why_empty()
        program.change_row(self._cutoff, high=math.inf)
        self._set_objective(1.0)
        return sense * (solution.bound - 1e-6) / 100, multipliers

    def widths(self, node: Ranges) -> Floats:
        return (node.high - node.low)[: len(self._z)]

    def at(self, point: Point, position: int) -> float:
        """Return the value of the column at `position` in a node."""
        assert point.values is not None
        return float(point.values[self._branched[position]] / self._scales[position])

    def fractional(self, point: Point) -> int | None:
        """Return the position of a fractional integer to branch on. The count is first: it bounds best."""
        assert point.values is not None
        off = np.abs(point.values[self._whole] - point.values[self._whole].round())
        if not self._relaxed or off.max() <= 1e-9:
            return None
        return len(self._z) + (0 if off[0] > 1e-9 else int(np.argmax(off)))

    def choice(self, point: Point) -> Choice:
        assert point.values is not None
        on = point.values[self._on].round()
        return Choice(
            self._affordable(on, np.clip(point.values[self._along], 0, self._ends - self._starts)), on
        )

    def _design(self, on: Floats, along: Floats) -> Design:
        values = on * np.minimum(self._starts + along, self._ends)
        return tuple(np.bincount(self._owners, values, len(self.x)).tolist())

    def _affordable(self, on: Floats, along: Floats) -> Design:
        """Return the design, trimmed to the budget, since HiGHS may overspend by its tolerance."""
        for trim in (0.0, 1e-12, 1e-10, 1e-8, 1e-6):
            if self.problem.cost(design := self._design(on, along * (1 - trim))) <= self.problem.budget:
                break
        return design

    def repairs(self, choice: Choice, outcome: Outcome) -> list[Design]:
        """Return a design further along the same pieces, which should meet the target that was missed."""
        problem = self.problem
        if problem.excess(outcome) <= 0 or problem.optimised or outcome.slopes is None:
            return []
        limit = problem.tightest(outcome.metrics)
        along = np.array(outcome.design)[self._owners] - self._starts
        room = choice.pieces * (self._ends - self._starts - along)
        slopes = outcome.slopes.mean(axis=0)[problem.target_metrics.index(limit.metric)]
        if (gain := float(slopes[self._owners] @ room)) <= 0:
            return []
        missing = (
            limit.value
            - outcome.metrics[limit.metric]
            + 1e-12 * (limit.value + self.relaxation.terms(limit.metric)[1])
        )
        return [self._design(choice.pieces, along + min(1.5 * missing / gain, 1.0) * room)]
