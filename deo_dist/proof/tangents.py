"""Cuts for downtime reduction: planes under the makespan."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, Self

from deo_dist.envelope.master import Envelope
from deo_dist.envelope.tree import Tree
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.cut import Claim, Cut, Evidence, FlawError, Region, read_design
from deo_dist.requests import SIMULATE, Answering, Request, with_gradient


@dataclass(frozen=True)
class Tangent(Cut):
    """A design whose gradient gives a plane. Only all the planes together rule anything out."""

    key = "tangents"
    design: Design

    def to_json(self) -> Any:
        return self.design

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        return cls(read_design(problem, entry))

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return [(with_gradient(problem), self.design)]

    def regions(self, problem: Problem) -> list[Region]:
        return []

    def check(self, claim: Claim, simulations: Answering) -> None:
        """A plane is true wherever it is taken."""


def check_planes(claim: Claim, evidence: Evidence, simulations: Answering) -> None:
    """The tangents alone must bound the objective, as HiGHS finds."""
    problem, best = claim.problem, claim.best
    if any((problem.bottom, problem.top) in cut.regions(problem) for cut in evidence):
        return
    extremes = [simulations.answer(SIMULATE, design) for design in (problem.bottom, problem.top)]
    envelope = Envelope(problem, extremes, relaxed=problem.replicates > 1)
    for cut in evidence:
        if isinstance(cut, Tangent):
            envelope.add_tangents(simulations.answer(SIMULATE, cut.design))
    score = problem.score(best) if best else math.inf
    enough = score - 1.01 * problem.tolerance(score) if best else score
    tree = Tree(envelope, lambda: score, lambda bound: bound >= enough)
    deque(tree.choices(), 0)
    if tree.bound < enough:
        raise FlawError(f"a cut is missing: those listed bound the objective only at {abs(tree.bound):.8g}")
