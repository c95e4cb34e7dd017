"""A bound for long lines of servers: a relaxed decision diagram. Its check has a simulator of its own.

Ignoring blocking makes no departure later, and lets the line be run one stage at a time. A *node* stands for
a set of choices of servers at the stages so far. It has the least of their costs and, for each k, the
earliest of their k-th departures. Whatever follows, none of those choices does better than the node.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.capabilities import Staged
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, compact, compiled, packed, unpacked
from deo_dist.problem import Problem
from deo_dist.proof.cut import Claim, Cut, FlawError, Region
from deo_dist.requests import Answering, Request

METRIC = "mean_system_time"
DROPPED = -1


def time_limit(problem: Problem) -> float | None:
    """Return the limit on the mean system time that a diagram can use, or None. Others are ignored."""
    if problem.optimised or problem.statistic or not problem.model.offers(Staged):
        return None
    return min((k.value for k in problem.limits if (k.metric, k.sense) == (METRIC, -1)), default=None)


@compiled
def _departures(arrivals: Floats, services: Floats, servers: int) -> Floats:
    """Return the sorted departure times of a queue in which the i-th start takes the i-th service time."""
    free, left = np.zeros(servers), np.empty(len(arrivals) + servers)
    for job in range(len(arrivals)):
        left[job] = free[0]  # no later finish can come before it
        finish = max(arrivals[job], free[0]) + services[job]
        for k in range(servers - 1):
            free[k], finish = min(free[k + 1], finish), max(free[k + 1], finish)
        free[servers - 1] = finish
    left[len(arrivals) :] = free
    return left[servers:]


@dataclass(frozen=True)
class _Follow(Request[Floats]):
    """A request for the mean time in the system along each arc into the last stage."""

    key = "diagram"
    diagram: "Diagram"
    money: float
    is_long = True

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        line = model.needs(Staged)
        arrivals, services = line.machine_times(replicate)
        flows, counted = arrivals[None], slice(line.warmup, None)
        for stage, (arcs, (servers, _)) in enumerate(zip(self.diagram.layers, line.stages(), strict=False)):
            following = np.full((arcs.max(initial=-1) + 1, len(arrivals)), np.inf)
            for node, choice in np.argwhere(arcs != DROPPED).tolist():
                merged = following[arcs[node, choice]]
                np.minimum(merged, _departures(flows[node], services[stage], servers[choice]), out=merged)
            flows = following
        affordable, servers = self.diagram.last_costs(line, self.money) <= self.money, line.stages()[-1][0]
        times = np.full(affordable.shape, np.inf)
        for node, choice in np.argwhere(affordable).tolist():
            times[node, choice] = (_departures(flows[node], services[-1], servers[choice]) - arrivals)[
                counted
            ].mean()
        return [times]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Floats:
        return np.asarray(np.mean(parts, axis=0))


@dataclass(frozen=True, eq=False)
class Diagram(Cut):
    """Rules out every affordable design."""

    key = "diagrams"
    layers: list[Array]
    """The next node as [node, choice of servers], for each stage but the last. DROPPED is too expensive."""

    def to_json(self) -> Any:
        return [packed(compact(arcs)) for arcs in self.layers]

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        if time_limit(problem) is None:
            raise ValueError("a diagram does not fit the study")
        layers, nodes = [unpacked(arcs) for arcs in entry], 1
        for arcs, (servers, _) in zip(layers, problem.model.needs(Staged).stages()[:-1], strict=True):
            if arcs.dtype.kind != "i" or arcs.shape != (nodes, len(servers)):
                raise ValueError("a layer of a diagram does not fit its stage")
            if ((arcs < DROPPED) | (arcs >= arcs.size)).any():
                raise ValueError("an arc of a diagram leads nowhere")
            nodes = int(arcs.max(initial=-1)) + 1
        return cls([arcs.astype(np.int64) for arcs in layers])

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return []

    def regions(self, problem: Problem) -> list[Region]:
        return [(problem.bottom, problem.top)]

    def last_costs(self, line: Staged, money: float) -> Floats:
        """Return the least cost of each arc into the last stage, above the cost of the smallest design."""
        least = np.zeros(1)
        for arcs, (_, prices) in zip(self.layers, line.stages(), strict=False):
            costs, kept = least[:, None] + prices, arcs != DROPPED
            if (costs[~kept] <= money).any():
                raise FlawError("a cut is missing: the diagram drops designs that are affordable")
            least = np.full(arcs.max(initial=-1) + 1, np.inf)
            np.minimum.at(least, arcs[kept], costs[kept])
        return np.asarray(least[:, None] + line.stages()[-1][1])

    def check(self, claim: Claim, simulations: Answering) -> None:
        problem, limit = claim.problem, time_limit(claim.problem)
        assert limit is not None
        self.last_costs(problem.model.needs(Staged), claim.money)
        times = simulations.answer(_Follow(self, claim.money), problem.bottom)
        # The model adds up the same times, or later ones, in another order.
        if (times <= limit * (1 + 1e-10)).any():
            raise FlawError(f"a cut is missing: the diagram bounds {METRIC} only at {times.min():.8g}")
