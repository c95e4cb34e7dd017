"""Building a relaxed decision diagram (see proof/diagram.py), on an actor.

The prefixes that share a node are chosen on the first few thousand jobs. That choice cannot make the bound
wrong, since the bound comes from following the finished diagram on the whole sample.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Staged, Unblocked
from deo_dist.numerics.arrays import Array, Floats, Ints, compact, compiled, packed, unpacked
from deo_dist.problem import Problem
from deo_dist.proof.diagram import DROPPED, Diagram, time_limit
from deo_dist.runtime.subtasks import Report, Subtask

_PLANNED_JOBS, _STRIDE = 6000, 4  # the jobs used for planning, and the stride at which flows are compared
_MOST_MOMENTS = 1.2e8  # the most departure times in one layer, at 4 bytes each, or 8 in `verify`
_WIDTHS = (64, 256, 1024)
_FOCUS = 1 / 12  # the merge tolerance is scaled by 1 + ((cost - likely cost) / (_FOCUS * money)) ** 2
# The accepted and intended shares of the width, and the attempts to reach them.
_FULL_ENOUGH, _FILL_AIM, _FILL_ATTEMPTS = 0.85, 0.95, 4
_FILL_POWER = 1.3  # the nodes fall about as the tolerance ** (1 / 1.3) rises
_NEXT_REACH = 1 / 3  # the share of the gap that the next diagram covers; a wider one gains little
_SHARE = 0.05  # the most that a diagram may add, as a share of the proof's expected simulations


@compiled
def _merge(flows: Array, groups: Ints, allowed: Floats) -> Ints:
    """Assign each flow to a node. The flows are sorted by group, and best first within each.

    A node's sum may sink below its first flow's by what is `allowed` in its group, and by half that flow's
    distance from the best. If it could sink all the way, a blend of poor prefixes would soon beat the best.
    """
    nodes, merged = np.empty(len(flows), np.int64), np.empty_like(flows)
    room = np.empty(len(flows))
    first, count, best = 0, 0, 0
    for row in range(len(flows)):
        if row == 0 or groups[row] != groups[row - 1]:
            first, best = count, flows[row].sum()
        chosen, least = count, np.inf
        for node in range(first, count):
            loss = 0
            for k in range(flows.shape[1]):
                loss += max(merged[node, k] - flows[row, k], 0)
            if loss <= room[node] and loss < least:
                chosen, least = node, loss
        if chosen == count:
            merged[count], room[count] = flows[row], allowed[groups[row]] + (flows[row].sum() - best) / 2
            count += 1
        else:
            room[chosen] -= least
            for k in range(flows.shape[1]):
                merged[chosen, k] = min(merged[chosen, k], flows[row, k])
        nodes[row] = chosen
    return nodes


def warm_up() -> None:
    _merge(np.zeros((1, 1), np.int32), np.zeros(1, np.int64), np.zeros(1))


def _through(line: Unblocked, stage: int, flows: Array, servers: Ints, arcs: Array) -> Array:
    """Return the flows of the nodes that `arcs` lead to."""
    following = line.flows(int(arcs.max(initial=-1)) + 1)
    for flow, targets in zip(flows, arcs, strict=True):
        line.serve(stage, flow, servers[targets != DROPPED], following, targets[targets != DROPPED])
    return following


def _apart(kept: Array) -> Ints:
    """Return arcs that lead each `kept` choice to a node of its own."""
    return np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, DROPPED)


@dataclass(frozen=True)
class _Build(Subtask):
    is_long = True
    width: int
    money: float
    """The most that the designs in the diagram cost above the smallest design."""
    likely: tuple[float, ...]
    """The likely spending of the best designs up to each stage. Most nodes are placed near it."""

    def fingerprint(self) -> str:
        return f"diagram {self.width} {self.money!r} {self.likely}"

    def run(self, problem: Problem, quota: int) -> Report:
        model = problem.model.needs(Staged)
        layers, costs = self._plan(model)
        stages, kept = model.stages(), costs <= self.money
        times = np.zeros(costs.shape)
        for replicate in range(problem.replicates):
            line = model.unblocked(replicate)
            flows = line.arrivals[None]
            for stage, arcs in enumerate(layers):
                flows = _through(line, stage, flows, stages[stage][0], arcs)
            for node in range(len(flows)):
                last = _through(
                    line, len(layers), flows[node : node + 1], stages[-1][0], _apart(kept[node : node + 1])
                )
                times[node, kept[node]] += line.mean_times(last) / problem.replicates
        steps = sum(int((arcs != DROPPED).sum()) for arcs in layers) + int(kept.sum())
        possible = costs[kept & (times <= (time_limit(problem) or 0) * (1 + 2e-10))]
        return {
            "simulations": min(math.ceil(steps / len(stages)), quota),
            "least": float(possible.min()) if possible.size else None,
            "layers": [packed(compact(arcs)) for arcs in layers],
        }

    def _plan(self, model: Staged) -> tuple[list[Array], Floats]:
        """Return the layers, and the cost of each arc into the last stage."""
        line, stages = model.unblocked(0, _PLANNED_JOBS), model.stages()
        flows, least, layers = line.arrivals[None], np.zeros(1), []
        allowed = 0.0
        for stage, (servers, prices) in enumerate(stages[:-1]):
            costs = least[:, None] + prices
            arcs = _apart(kept := costs <= self.money)
            children, costs = _through(line, stage, flows, servers, arcs), costs[kept]
            nodes, allowed = self._nodes(children, costs, self.likely[stage], allowed)
            arcs[kept] = nodes
            flows, least = line.flows(nodes.max() + 1), np.full(nodes.max() + 1, np.inf)
            for child, node in zip(children, nodes.tolist(), strict=True):
                np.minimum(flows[node], child, out=flows[node])
            np.minimum.at(least, nodes, costs)
            layers.append(arcs)
        return layers, least[:, None] + stages[-1][1]

    def _nodes(self, children: Array, costs: Floats, likely: float, allowed: float) -> tuple[Ints, float]:
        """Return a node for each child, and the loss that nearly fills the width. `allowed` is a guess."""
        if len(children) <= self.width:
            return np.arange(len(children)), allowed
        levels, groups = np.unique(costs.round(9), return_inverse=True)
        if len(levels) > self.width:  # neighbouring costs share a group
            groups = groups * self.width // len(levels)
            levels = levels[np.arange(self.width) * len(levels) // self.width]
        leeway = 1 + ((levels - likely) / (_FOCUS * self.money or 1.0)) ** 2
        sums = children[:, ::_STRIDE].sum(axis=1, dtype=np.int64)
        order = np.lexsort((sums, groups))
        samples, fitting = np.ascontiguousarray(children[order, ::_STRIDE]), None
        allowed = allowed or 1.0 + 0.01 * float(np.median(sums) - sums.min())
        for attempt in itertools.count():
            found = _merge(samples, groups[order], allowed * leeway)
            if (filled := (found.max() + 1) / self.width) <= 1:
                fitting = found
            if fitting is not None and (_FULL_ENOUGH <= filled <= 1 or attempt >= _FILL_ATTEMPTS):
                break
            allowed *= min(max((filled / _FILL_AIM) ** _FILL_POWER, 0.5), 2)
        assert fitting is not None
        return fitting[np.argsort(order)], allowed


class Diagrams:
    """Builds wider and wider diagrams, each once the proof looks long enough to make it worthwhile."""

    def __init__(self, search: Search) -> None:
        self._search, self._widths, self._proven = search, list[int](), -math.inf
        if time_limit(search.problem) is not None:
            model = search.problem.model.needs(Staged)
            most = _MOST_MOMENTS / max(model.jobs, 10 * _PLANNED_JOBS)
            self._widths = sorted({int(min(width, most)) for width in _WIDTHS})
            self._choices = max(len(servers) for servers, _ in model.stages())

    def prove(self, expected: float) -> float:
        """Build the diagrams that suit a proof of `expected` simulations, and return the best bound."""
        search, problem = self._search, self._search.problem
        while self._widths and search.incumbent and not search.closes(self._proven):
            work = self._widths[0] * self._choices
            if work > min(_SHARE * expected, search.subtasks.room):
                break
            level = search.score
            if self._proven > -math.inf:
                level = min(
                    problem.least_cost_from(self._proven + (level - self._proven) * _NEXT_REACH), level
                )
            money = Goal.below(problem, level).money
            spent = np.cumsum(problem.model.needs(Staged).prices(search.incumbent.design))
            likely = tuple((spent * money / (spent[-1] or 1.0)).tolist())
            pending = search.subtasks.send(_Build(self._widths.pop(0), money, likely), work)
            assert pending, "there was room"
            report = search.subtasks.report(pending)
            if report["least"] is not None:
                least = problem.cost(problem.bottom) + report["least"]
                level = min(problem.least_cost_from(least - problem.resolution), level)
            search.prove(level, [Diagram([unpacked(arcs).astype(np.int64) for arcs in report["layers"]])])
            self._proven = max(self._proven, level)
        return self._proven
