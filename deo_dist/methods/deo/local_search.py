"""Finding a good design in few simulations. Nothing here proves anything."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.master import Master, Plane, planes
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Choice, Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem

_ROUND = 32  # neighbours simulated before moving to the best of them
_FIRST_ROUND = 8  # swaps in the first round; the most promising few usually include an improvement
_STRIDES = 8  # strides in a decision's range, so that a wide range is crossed in few steps
_WORTH_BUYING = 0.3  # the least share of the best gain per cost; other decisions wait for the next cut
_SLACK_COST = 1e6  # so that the master falls short of a cut only if it must
_MASTER_NODES = 50  # its answer is only a proposal
_PATIENCE = 3  # steps without a better incumbent, after which the stride is halved
_FEW_REPLICATES = 4  # up to this many, finite differences are cheap enough
_COMBINED = 4  # moves of several decisions at once; their predictions are rough


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def suits_local_search(problem: Problem) -> bool:
    """Return whether a local search is worthwhile without a proof: for least cost, with cheap slopes."""
    plain = problem.countable and not (problem.optimised or problem.rules or problem.uneven_prices)
    ordered = not any(isinstance(decision, Choice) for decision in problem.decisions)
    return plain and ordered and (problem.has_gradient or problem.replicates <= _FEW_REPLICATES)


def search_locally(search: Search) -> None:
    search.submit([search.problem.bottom], gradient=True)
    settle_by_extremes(search)
    local = LocalSearch(search)
    local.zigzag(local.climb())
    local.polish(coarse=True)


class LocalSearch:
    """Moves between designs, guided by gradients where the model has them and by differences otherwise."""

    def __init__(self, search: Search, low: Design | None = None, high: Design | None = None) -> None:
        self.search, self.problem = search, search.problem
        self._costs = np.maximum(self.problem.unit_costs, 1e-9 * self.problem.grain)
        self._low, self._high = np.array(low or self.problem.bottom), np.array(high or self.problem.top)
        self._unit = 0.0  # the objective's unit, which is its first value
        self._strides = np.maximum((self._high - self._low) // _STRIDES, 1)

    def _badness(self, outcome: Outcome) -> float:
        """Return what more resources should lower: the miss of the limits, or else the objective."""
        excess = self.problem.excess(outcome)
        if self.problem.optimised and excess <= 0:
            score = self.problem.score(outcome)
            self._unit = self._unit or (abs(score) if math.isfinite(score) else 0.0)
            return -math.exp(math.asinh(-score / (self._unit or 1.0)))
        return excess

    def _rank(self, outcome: Outcome) -> tuple[float, float, float]:
        """Return a sort key, lowest best. Equal costs are ranked by slack, which may pay for a drop."""
        over = max(self.problem.cost(outcome.design) - self.problem.budget, 0.0)
        if self.problem.rules:
            over += float(self.problem.rules.violations(np.array(outcome.design)))
        if self.problem.feasible(outcome):
            return 0.0, self.problem.score(outcome), self.problem.excess(outcome)
        return 1.0 + (over > 0), over, self.problem.excess(outcome)

    def _moved(self, design: Design, *moves: tuple[int, float]) -> Design:
        values = list(design)
        for j, step in moves:
            values[j] = int(min(max(values[j] + step, self._low[j]), self._high[j]))
        return tuple(values)

    def _differences(self, outcome: Outcome, steps: Floats) -> Floats:
        """Return the change in badness when each decision moves by its step, or NaN if it cannot move."""
        moved = [self._moved(outcome.design, (j, step)) for j, step in enumerate(steps)]
        here = self._badness(outcome)
        found = self.search.evaluate(moved)
        return np.array([np.nan if o.design == outcome.design else self._badness(o) - here for o in found])

    def _gains(self, outcome: Outcome) -> Floats:
        """Return how much one more unit of each decision lowers the badness, up to a common factor."""
        if outcome.slopes is None:
            return _finite(-self._differences(outcome, self._strides) / self._strides)
        problem = self.problem
        slopes = dict(zip(problem.target_metrics, outcome.slopes.mean(axis=0), strict=True))
        if problem.optimised and problem.excess(outcome) <= 0:
            return _finite(problem.sense * slopes[problem.optimised])
        worst = problem.tightest(outcome.metrics)
        return _finite(worst.sense * slopes[worst.metric] / worst.scale)

    def climb(self) -> Outcome:
        """From a warm start or the smallest design, follow approximate cuts until the limits hold."""
        search, problem = self.search, self.problem
        master = Master(
            problem, mip_max_nodes=_MASTER_NODES, presolve="off", mip_heuristic_run_feasibility_jump=False
        )
        [slack] = master.program.columns(1)
        start = search.start if search.start and problem.cost(search.start) <= problem.budget else self._low
        [here] = search.evaluate([tuple(np.clip(start, self._low, self._high).tolist())], gradient=True)
        while (excess := problem.excess(here)) > 0 or problem.optimised:
            gains = self._gains(here) * (np.array(here.design) < self._high)
            worth = gains / self._costs
            if worth.max() <= 0:
                break
            # A cut holds only near its design, so the master may take one stride in each decision, and may
            # leave the rest of the shortfall to the next cut rather than buy what helps little.
            reach = np.minimum(
                here.design + self._strides * (worth >= _WORTH_BUYING * worth.max()), self._high
            )
            step = tuple(reach.tolist())
            if excess > 0:
                with search.in_master():
                    for plane in planes(problem, here) or [Plane(here.design, -gains, excess)]:
                        master.add_plane(plane, slack)
                    master.program.set_bounds(master.x, here.design, reach)
                    master.program.set_costs(np.array([slack]), _SLACK_COST)
                    proposal = master.solve().design
                if proposal and proposal != here.design:
                    step = proposal
            if problem.cost(step) > problem.budget:
                step = self._spent(here.design, worth)
                if step == here.design:
                    break
            [here] = search.evaluate([step], gradient=True)
        return here

    def _spent(self, design: Design, worth: Floats) -> Design:
        """Return `design` with as much of the best affordable decision as the budget and a stride allow."""
        spare = self.problem.budget - self.problem.cost(design)
        for j in np.argsort(-worth, kind="stable"):
            moved = self._moved(design, (j, min(self._strides[j], spare / self._costs[j] + 1e-9) // 1))
            if moved != design and self.problem.cost(moved) <= self.problem.budget:
                return moved
        return design

    def zigzag(self, here: Outcome) -> None:
        """Cross the boundary back and forth: drop what helps least, then add what helps most."""
        search, problem = self.search, self.problem
        stride, idle = int(self._strides.max()), 0
        while here.slopes is not None and stride:
            worth = self._gains(here) / self._costs
            spare = problem.budget - problem.cost(here.design)
            drop = spare < self._costs.min() * stride if problem.optimised else problem.excess(here) <= 0
            order = np.argsort(worth if drop else -worth, kind="stable")
            moves = (self._moved(here.design, (j, -stride if drop else stride)) for j in order)
            fresh = list(itertools.islice((design for design in moves if design not in search.seen), 2))
            if not fresh:
                return
            best = search.score
            tried = search.evaluate(fresh, gradient=True)
            here = min(tried, key=lambda o: (self._badness(o) > 0, self._badness(o)))
            idle = 0 if search.score < best else idle + 1
            if idle > _PATIENCE:
                stride, idle = stride // 2, 0
                here = search.incumbent or here

    def polish(self, *, coarse: bool = False) -> None:
        """Descend from the best design so far until no drop, addition or swap of one unit is better."""
        here = self.search.incumbent or min(self.search.seen.values(), key=self._rank)
        stride = max(int(self._strides.max()) // 4, 1) if coarse else 1
        while stride:
            better = self._improved(here, stride)
            if better is None:
                stride //= 2
            else:
                here = better
                self.search.prefer(here)

    def _improved(self, here: Outcome, stride: int) -> Outcome | None:
        problem, steps = self.problem, np.full(len(self._costs), stride)
        singles = [
            self._moved(here.design, (j, step)) for step in (-stride, stride) for j in range(len(steps))
        ]
        self.search.submit(singles)
        losses, gains = self._differences(here, -steps), -self._differences(here, steps)

        def swap(pair: tuple[int, int]) -> Design:
            out, into = pair
            return self._moved(here.design, (out, -stride), (into, stride))

        # The single moves predict each swap, so try combined moves first, then the most promising swaps.
        pairs = [
            (j, k)
            for j, k in itertools.permutations(range(len(steps)), 2)
            if np.isfinite(losses[j] - gains[k])
        ]
        pairs.sort(key=lambda pair: losses[pair[0]] - gains[pair[1]])
        limit = problem.budget if problem.optimised else problem.cost(here.design)
        if not problem.feasible(here):
            limit = problem.budget
        swaps = [design for design in map(swap, pairs) if problem.cost(design) <= limit]
        candidates = singles + self._combined(here, losses, gains, stride)
        start = 0
        while candidates or start < len(swaps):
            size = _ROUND if start else _FIRST_ROUND
            if better := self._best(here, candidates + swaps[start : start + size]):
                return better
            candidates, start = [], start + size
            self.search.submit(swaps[start : start + 3 * _ROUND])
        return None

    def _combined(self, here: Outcome, losses: Floats, gains: Floats, stride: int) -> list[Design]:
        """Return designs that drop a few of the least useful decisions and add a few of the most useful."""
        drops = [j for j in np.argsort(losses / self._costs, kind="stable") if np.isfinite(losses[j])]
        adds = [j for j in np.argsort(-gains / self._costs, kind="stable") if np.isfinite(gains[j])]
        promising = []
        for dropped, added in itertools.product(range(len(drops) + 1), range(len(adds) + 1)):
            if dropped + added > 2 and not set(drops[:dropped]) & set(adds[:added]):
                change = losses[drops[:dropped]].sum() - gains[adds[:added]].sum()
                moves = [(j, -stride) for j in drops[:dropped]] + [(j, stride) for j in adds[:added]]
                design = self._moved(here.design, *moves)
                saved = self.problem.cost(here.design) - self.problem.cost(design)
                if self.problem.optimised:
                    if change < 0 and self.problem.cost(design) <= self.problem.budget:
                        promising.append((0.0, change, design))
                elif saved >= 0 and change < (-self._badness(here) if saved else 0):
                    promising.append((-saved, change, design))
        return [design for *_, design in sorted(promising)[:_COMBINED]]

    def _best(self, here: Outcome, designs: Iterable[Design]) -> Outcome | None:
        best = min([here, *self.search.evaluate(designs)], key=self._rank)
        return None if best is here else best
