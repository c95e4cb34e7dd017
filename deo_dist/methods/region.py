"""The designs that satisfy the constraints on sums: bounding them, listing them and finding the nearest."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.models.rules import ROUNDING, Rules
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled
from deo_dist.numerics.milp import Program
from deo_dist.problem import Problem
from deo_dist.study.simulator import LARGEST_WHOLE

_FINEST = 1e-6  # the smallest step, as a share of a real decision's range
_FAR = 10**6  # an open-ended range is extended by this multiple of its span


@compiled
def propagate(low: Array, high: Array, weights: Floats, most: Floats) -> int:
    """Narrow a box in place to where weights @ x <= most can hold.

    Returns 1 if the box changed, 0 if it did not, and -1 if it is empty.
    """
    moved, again = 0, True
    while again:
        again = False
        for row in range(len(most)):
            spare = most[row]
            for j in range(low.size):
                spare -= min(weights[row, j] * low[j], weights[row, j] * high[j])
            if spare < 0:
                return -1
            for j in range(low.size):
                if abs(weights[row, j]) * (high[j] - low[j]) > spare:
                    steps = int(spare / abs(weights[row, j]))
                    if steps < high[j] - low[j]:
                        moved, again = 1, True
                        if weights[row, j] > 0:
                            high[j] = low[j] + steps
                        else:
                            low[j] = high[j] - steps
    return moved


def by_cost(problem: Problem) -> Iterator[Design]:
    """Yield each design that the problem admits, in order of cost."""
    if problem.rules:
        yield from _within_rules(problem)
        return
    # Successors raise only the last raised decision, or later ones.
    heap = [(problem.cost(problem.bottom), problem.bottom, 0)]
    while heap and heap[0][0] <= problem.budget:
        _, design, last = heapq.heappop(heap)
        yield design
        for j, larger in problem.raised(design, last):
            heapq.heappush(heap, (problem.cost(larger), larger, j))


def listed(problem: Problem, ceiling: float, most: int) -> Ints | None:
    """Return all designs that satisfy the rules and cost at most `ceiling`, as [design, decision].

    Returns None if there are more than `most`.
    """
    if not problem.countable:
        return None
    rules = problem.rules
    if ceiling < math.inf:
        rules = rules.with_row(problem.unit_costs, ceiling - problem.fixed_cost, "the cost")
    low, high = np.array(problem.bottom, np.int64), np.array(problem.top, np.int64)
    least = np.minimum(rules.weights * low, rules.weights * high)
    designs, room = np.empty((1, 0), np.int64), rules.most[None] - least.sum(axis=1)
    for j, weights in enumerate(rules.weights.T):
        # Each partial design gets the values of this decision that leave room for the least of the others.
        room = room + least[:, j]
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = room / weights
        first = np.ceil(ends[:, weights < 0].max(axis=1, initial=low[j])).astype(np.int64)
        last = np.floor(ends[:, weights > 0].min(axis=1, initial=high[j])).astype(np.int64)
        counts = (last - first + 1).clip(0) * (room[:, weights == 0] >= 0).all(axis=1)
        if counts.sum() > most:
            return None
        parents = np.repeat(np.arange(len(designs)), counts)
        values = first[parents] + np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        designs, room = np.column_stack([designs[parents], values]), room[parents] - np.outer(values, weights)
    return (
        designs[problem.costs(designs) <= ceiling + problem.resolution] if problem.uneven_prices else designs
    )


def _within_rules(problem: Problem) -> Iterator[Design]:
    """Yield the designs that satisfy the rules, in order of cost.

    Boxes wait in order of their low corners' costs. Each split takes off one value of one decision.
    """
    heap: list[tuple[float, Design, Design]] = []

    def add(low: Ints, high: Ints) -> None:
        if propagate(low, high, problem.rules.weights, problem.rules.most) >= 0:
            heapq.heappush(heap, (problem.cost(least := tuple(low.tolist())), least, tuple(high.tolist())))

    add(np.array(problem.bottom), np.array(problem.top))
    while heap and heap[0][0] <= problem.budget:
        _, least, most = heapq.heappop(heap)
        if least == most:
            yield least
            continue
        low, high = np.array(least), np.array(most)
        j = int(np.argmax(low < high))
        fixed, raised = high.copy(), low.copy()
        fixed[j], raised[j] = low[j], low[j] + 1
        add(low, fixed)
        add(raised, high)


class Region:
    """The box of all designs, cut down by `rules`. Its arrays hold ints, unless some decision is real."""

    def __init__(self, problem: Problem, rules: Rules, *, to_the_ends: bool = False) -> None:
        """With `to_the_ends`, the region extends beyond the box where a min or max is infinite."""
        self.rules = rules
        self.whole = np.array([not decision.real for decision in problem.decisions])
        kind = np.int64 if self.whole.all() else np.float64
        self.low: Array = np.array(problem.bottom, kind)
        self.high: Array = np.array(problem.top, kind)
        self.empty = False
        if rules and problem.countable:
            self.empty = propagate(self.low, self.high, rules.weights, rules.most) < 0
        self.unit = np.where(self.whole, 1, _FINEST * (self.high - self.low))
        """The smallest step that is worth taking in each decision."""
        self.spans = np.where(self.high > self.low, self.high - self.low, 1)
        if to_the_ends:
            ends = np.array([(decision.least, decision.most) for decision in problem.decisions], np.float64)
            far = np.minimum(float(_FAR) * self.spans, np.where(self.whole, LARGEST_WHOLE, np.inf)).astype(
                kind
            )
            self.low = np.where(np.isinf(ends[:, 0]), self.low - far, self.low)
            self.high = np.where(np.isinf(ends[:, 1]), self.high + far, self.high)
        self._solved: dict[Design, Design | None] = {}

    @classmethod
    def affordable(cls, problem: Problem, *, to_the_ends: bool = False) -> "Region":
        """Return the region with the budget as one more rule, ignoring the non-linear prices of choices."""
        rules = problem.rules
        if problem.budget < math.inf:
            # A rule allows for rounding but the budget does not, so take off twice that allowance.
            slack = 0 if problem.countable else 2e-9 * problem.unit_costs.max()
            rules = rules.with_row(
                problem.unit_costs, problem.budget - problem.fixed_cost - slack, "the budget"
            )
        return cls(problem, rules, to_the_ends=to_the_ends)

    def design(self, values: Array) -> Design:
        if values.dtype == np.int64:
            return tuple(values.tolist())
        return tuple(round(v) if whole else v for v, whole in zip(values.tolist(), self.whole, strict=True))

    def drawn(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` designs drawn uniformly from the box, ignoring the rules."""
        if self.whole.all():
            return rng.integers(self.low, self.high + 1, (count, len(self.low)))
        values = self.low + rng.random((count, len(self.low))) * (self.high - self.low + self.whole)
        return np.where(self.whole, np.floor(values), values)

    def projected(self, points: Floats, rng: np.random.Generator) -> Array:
        """Return designs near `points` that satisfy the rules, omitting any that are not found quickly."""
        points = np.clip(points, self.low, self.high)
        if not self.rules:
            return np.where(self.whole, points.round(), points).astype(self.low.dtype)
        box, noise = (self.low.astype(np.float64), self.high.astype(np.float64)), rng.random(points.shape)
        designs = _projected(points, *box, self.whole, self.rules.weights, self.rules.most, noise)
        return np.asarray(designs[self.rules.violations(designs) == 0], self.low.dtype)

    def nearest(self, design: Design, rng: np.random.Generator) -> Design | None:
        """Return `design` if it satisfies the rules, or else a nearby design that does, or None."""
        if not self.rules.broken(design):
            return design
        if self.empty:
            return None
        if len(found := self.projected(np.array([design], np.float64), rng)):
            return self.design(found[0])
        if design not in self._solved:
            self._solved[design] = self._by_program(design)
        return self._solved[design]

    def near(self, point: Array, rng: np.random.Generator) -> Design | None:
        """Like `nearest`, for a point that may lie outside the box or between whole numbers."""
        return self.nearest(self.design(np.clip(point, self.low, self.high).astype(np.float64)), rng)

    def _by_program(self, design: Design) -> Design | None:
        program = Program()
        columns = zip(self.low.tolist(), self.high.tolist(), self.whole.tolist(), strict=True)
        x = np.concatenate([program.columns(1, low, high, whole=whole) for low, high, whole in columns])
        distance = program.columns(len(design), cost=1 / self.spans)
        for sign in (1, -1):
            program.rows([(distance, 1), (x, sign)], low=sign * np.array(design))
        for weights, most in zip(self.rules.weights, self.rules.most, strict=True):
            program.row(x, weights, high=most - ROUNDING)
        values = program.solve().values
        nearest = None if values is None else self.design(np.clip(values[x], self.low, self.high))
        return nearest if nearest and not self.rules.broken(nearest) else None


@compiled
def _violation(sums: Floats, most: Floats, column: Floats, step: int) -> float:
    total = 0.0
    for row in range(len(most)):
        total += max(sums[row] + step * column[row] - most[row], 0.0)
    return total


@compiled
def _project(point: Floats, low: Floats, high: Floats, weights: Floats, most: Floats, exactly: bool) -> None:
    """Project `point` on each broken rule in turn, within the box. Without `exactly`, stop early."""
    for _ in range(200 if exactly else 30):
        worst = 0.0
        for row in range(len(most)):
            over = (weights[row] * point).sum() - most[row]
            if over > 0:
                free = weights[row] * np.where(weights[row] > 0, point > low, point < high)
                step = (over + exactly * ROUNDING) / max((free**2).sum(), 1e-12)
                point[:] = np.minimum(np.maximum(point - step * free, low), high)
                worst = max(worst, over)
        if worst == 0 or (worst < 0.05 and not exactly):
            break


@compiled
def _projected(
    points: Floats, low: Floats, high: Floats, whole: Array, weights: Floats, most: Floats, noise: Floats
) -> Floats:
    """Project, round, project the real decisions again, then take the unit steps that help most."""
    designs = np.empty(points.shape)
    columns, has_reals = np.ascontiguousarray(weights.T), not whole.all()
    for k in range(len(points)):
        point, design = points[k].copy(), designs[k]
        _project(point, low, high, weights, most, has_reals)
        design[:] = np.where(whole, np.rint(point), point)
        if has_reals:
            _project(design, np.where(whole, design, low), np.where(whole, design, high), weights, most, True)
        sums = (weights * design).sum(axis=1)
        for _ in range(4 * whole.sum()):
            least, chosen, direction = _violation(sums, most, columns[0], 0), -1, 0
            if least == 0:
                break
            now = least
            for j in np.flatnonzero(whole):
                for step in (-1, 1):
                    after = _violation(sums, most, columns[j], step)
                    # Among steps that help equally, prefer one that undoes the rounding.
                    rank = after - 1e-6 * (step * (point[j] - design[j]) + noise[k, j] + 2)
                    if low[j] <= design[j] + step <= high[j] and after < now - 1e-9 and rank < least:
                        least, chosen, direction = rank, j, step
            if chosen < 0:
                break
            design[chosen] += direction
            sums += direction * columns[chosen]
    return designs
