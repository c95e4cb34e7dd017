"""The master MILP on response curves: the design that they predict to be best."""

import math
from typing import Any

import numpy as np

from deo_dist.methods.curves.response import Curve, Response
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.numerics.milp import Program
from deo_dist.problem import Outcome, Problem

_ROUGHLY: dict[str, Any] = {
    "mip_max_nodes": 40,
    "mip_rel_gap": 0.002,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""HiGHS's options. The curves are too rough to deserve a proof of the master's optimum."""
_SHORTFALL = 1e4  # the price of missing a limit by its own size, where the largest cost is 1
_TINY = 1e-8

Sum = tuple[list[int], list[float]]
"""The columns and the weights of a linear expression."""


def _segments(program: Program, columns: Ints, levels: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Add piecewise linear functions of the sum of `columns`, given as `values` [level, function].

    Returns a column for the share of each segment that is used, and each function's rise on each segment.
    The master wants every function low, so a binary is needed only where one of them is not convex.
    """
    widths, rises = np.diff(levels), np.diff(values, axis=0)
    shares = program.columns(len(widths), 0, 1)
    program.row([*columns, *shares], [*np.ones(len(columns)), *-widths], levels[0], levels[0])
    bends = np.flatnonzero((np.diff(rises / widths[:, None], axis=0) < -_TINY).any(axis=1))
    if len(bends):
        passed = program.columns(len(bends), 0, 1, whole=True)
        program.rows([(shares[:-1], 1), (shares[1:], -1)], low=0)
        program.rows([(shares[bends], 1), (passed, -1)], low=0)
        program.rows([(passed, 1), (shares[bends + 1], -1)], low=0)
    return shares, np.where(np.abs(rises) < _TINY, 0.0, rises)


def _blocks(problem: Problem, curves: list[Curve], goals: int) -> Ints:
    """Label the decisions, so that those with different labels share no curve, goal or sum."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    size = len(problem.decisions)
    linked = [np.append(curve.decisions, size + curve.goals) for curve in curves]
    linked += [own for weights in problem.rules.weights if len(own := np.flatnonzero(weights))]
    pairs = np.array([(nodes[0], node) for nodes in linked for node in nodes], np.int64).reshape(-1, 2)
    links = coo_array((np.ones(len(pairs)), pairs.T), (size + goals, size + goals))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][:size])


class CurveMaster:
    """Proposes the best design according to one `Response`, and corrects it with the simulated results."""

    def __init__(self, search: Search, response: Response, centre: Outcome, most_changes: int | None) -> None:
        """`most_changes` limits the number of decisions that a proposal changes."""
        self._search, self._problem, self._response = search, search.problem, response
        self._most_changes, self._offsets = most_changes, response.offsets(centre)
        self._missed = np.zeros(len(self._offsets), np.bool_)
        labels = np.zeros(len(centre.design), np.int64)
        if not (most_changes or self._problem.optimised):
            # The days of a rota are often independent, and HiGHS is far quicker on one at a time.
            labels = _blocks(self._problem, response.curves, len(self._offsets))
        self._blocks = [labels == label for label in np.unique(labels)]
        self._solved: dict[tuple[object, ...], Floats | None] = {}

    def correct(self, outcome: Outcome) -> None:
        """Shift the curves to pass through `outcome`.

        A limit that was missed is not loosened again until some proposal is feasible.
        """
        missed = self._response.shortfalls(outcome) > 0
        self._missed = (self._missed | missed) & (self._problem.excess(outcome) > 0)
        self._offsets = np.where(self._missed & ~missed, self._offsets, self._response.offsets(outcome))

    def propose(self, here: Design) -> Design | None:
        """Return the best design within the budget and the sums. Changes are counted from `here`.

        If the curves predict that no design meets the limits, return the one that comes closest.
        """
        design = np.array(here, np.float64)
        for number, block in enumerate(self._blocks):
            curves = [curve for curve in self._response.curves if block[curve.decisions[0]]]
            goals = sorted(
                {goal for curve in curves for goal in curve.goals if goal < len(self._problem.limits)}
            )
            question = number, self._offsets[goals].tobytes(), self._most_changes and here
            if question not in self._solved:
                with self._search.in_master():
                    self._solved[question] = self._solve(block, curves, goals, np.array(here))
            if (values := self._solved[question]) is None:
                return None
            design[block] = values[block]
        return tuple(round(value) for value in design.tolist())

    def _solve(self, block: Array, curves: list[Curve], limits: list[int], here: Ints) -> Floats | None:
        problem, allowance = self._problem, self._search.allowance
        program = Program(allowance.interrupted, **_ROUGHLY)
        low, high = np.where(block, problem.bottom, 0), np.where(block, problem.top, 0)
        x = program.columns(len(here), low, high, whole=True)
        for weights, most in zip(problem.rules.weights, problem.rules.most, strict=True):
            if weights[block].any():
                program.row(x, weights, high=most)
        if self._most_changes:
            changed = program.columns(len(x), 0, 1, whole=True)
            program.rows([(x, 1), (changed, here - high)], high=here)
            program.rows([(x, 1), (changed, here - low)], low=here)
            program.row(changed, 1, high=self._most_changes)

        goals, constants = self._add_curves(program, x, curves)
        shortfalls = program.columns(len(limits), 0, 0, _SHORTFALL)
        for goal, shortfall in zip(limits, shortfalls, strict=True):
            program.row([*goals[goal][0], shortfall], [*goals[goal][1], -1], high=-constants[goal])

        columns, prices = self._add_cost(program, x, block)
        unit = max(np.abs(prices).max(), _TINY)
        if problem.budget < math.inf:
            program.row(
                columns, np.divide(prices, unit), high=(problem.budget - problem.fixed_cost) / unit + _TINY
            )
        columns, weights = goals[-1] if problem.optimised else (columns, prices)
        program.set_costs(np.array(columns, np.int64), weights / np.abs(weights).max(initial=_TINY))

        if (values := program.solve(allowance.remaining).values) is None and limits:
            program.set_bounds(shortfalls, 0, math.inf)
            values = program.solve(allowance.remaining).values
        allowance.check()
        return None if values is None else values[x]

    def _add_curves(self, program: Program, x: Ints, curves: list[Curve]) -> tuple[list[Sum], Floats]:
        """Return each goal's prediction, as an expression and a constant."""
        goals: list[Sum] = [([], []) for _ in self._offsets]
        constants, at_best = self._offsets.copy(), self._offsets.copy()
        for curve in curves:
            at_best[curve.goals] += curve.changes.min(axis=0)
        for curve in curves:
            # Leave out the low levels at which a limit is missed whatever the other curves give.
            alone = at_best[curve.goals] + curve.changes - curve.changes.min(axis=0)
            hopeless = (alone[:, curve.goals < len(self._problem.limits)] > 0).any(axis=1)
            first = max(int(np.argmin(hopeless)) - 1, 0)
            shares, rises = _segments(
                program, x[curve.decisions], curve.levels[first:], curve.changes[first:]
            )
            constants[curve.goals] += curve.changes[first]
            for goal, rise in zip(curve.goals, rises.T, strict=True):
                goals[goal][0].extend(shares[rise != 0])
                goals[goal][1].extend(rise[rise != 0])
        return goals, constants

    def _add_cost(self, program: Program, x: Ints, block: Array) -> Sum:
        """Return the cost above `Problem.fixed_cost`."""
        problem = self._problem
        columns, weights = x.tolist(), (problem.unit_costs * block).tolist()
        for j, extra in problem.uneven_prices.items():
            if block[j]:
                bends = np.flatnonzero(np.abs(np.diff(extra, 2)) > problem.resolution) + 1
                corners = np.array([0, *bends, len(extra) - 1])
                shares, rises = _segments(
                    program, x[[j]], int(problem.bottom[j]) + corners, extra[corners, None]
                )
                columns, weights = columns + shares.tolist(), weights + rises[:, 0].tolist()
        return columns, weights
