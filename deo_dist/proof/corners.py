"""Cuts from plain simulations, at the corners of a box."""

import math
from dataclasses import dataclass
from typing import Any, Self

from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.cut import Claim, Cut, FlawError, Region, read_box, read_design
from deo_dist.requests import SIMULATE, Answering, Request


@dataclass(frozen=True)
class Box(Cut):
    """Rules out the designs between two corners. A box of one design assumes nothing about the model."""

    key = "boxes"
    low: Design
    high: Design

    def to_json(self) -> Any:
        return [self.low, self.high]

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        return cls(*read_box(problem, entry))

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        if problem.monotone:
            return [(SIMULATE, self.high)]
        return [(SIMULATE, self.low), (SIMULATE, self.high)]

    def regions(self, problem: Problem) -> list[Region]:
        return [(self.low, self.high)]

    def check(self, claim: Claim, simulations: Answering) -> None:
        problem = claim.problem
        high = simulations.answer(SIMULATE, self.high)
        low = high if problem.monotone else simulations.answer(SIMULATE, self.low)

        def at_best(metric: str, sense: int) -> float:
            if self.low == self.high:
                return high.metrics[metric]
            if problem.bounded(metric, sense):
                return problem.best_case(metric, low, high)
            return sense * math.inf

        if not claim.beats(at_best):
            raise FlawError(f"{problem.named(self.high)} is listed as infeasible, but it is not")


@dataclass(frozen=True)
class Corner(Cut):
    """The exact cut: a design that rules out itself and every design below it."""

    key = "infeasible"
    design: Design

    def to_json(self) -> Any:
        return self.design

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        return cls(read_design(problem, entry))

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return Box(problem.bottom, self.design).requests(problem)

    def regions(self, problem: Problem) -> list[Region]:
        return [(problem.bottom, self.design)]

    def check(self, claim: Claim, simulations: Answering) -> None:
        Box(claim.problem.bottom, self.design).check(claim, simulations)
