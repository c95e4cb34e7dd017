"""The cut for downtime reduction: planes under the makespan, and a tree of multipliers that combines them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.cut import (
    LARGEST,
    Claim,
    Cut,
    FlawError,
    Region,
    read_design,
    read_number,
    read_whole_numbers,
)
from deo_dist.proof.duals import DualCheck, Multipliers
from deo_dist.requests import Answering, Request, with_gradient


class Split(NamedTuple):
    """See `Ranges.halves`."""

    position: int
    value: float


@dataclass(frozen=True)
class Tangents(Cut):
    """Rules out every design at once."""

    key = "tangents"
    designs: list[Design]
    """The designs at which the planes touch the makespan."""
    tree: list[Split | Multipliers]
    """The tree in depth-first order: a split is followed by its lower part and then its upper part."""

    @property
    def size(self) -> int:
        return len(self.designs)

    def to_json(self) -> Any:
        return {self.key: self.designs, "tree": [_step_to_json(step) for step in self.tree]}

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        if not problem.reductions:
            raise ValueError("tangents do not fit the study")
        designs = [read_design(problem, design) for design in entry[cls.key]]
        return cls(designs, [_step_from_json(problem, step) for step in entry.get("tree", [])])

    @classmethod
    def write(cls, cuts: Sequence[Self]) -> dict[str, Any]:
        return dict(cuts[0].to_json()) if cuts else {cls.key: []}

    @classmethod
    def read(cls, problem: Problem, stated: dict[str, Any]) -> list[Self]:
        return [cls.from_json(problem, stated)] if stated.get(cls.key) else []

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return [(with_gradient(problem), design) for design in self.designs]

    def regions(self, problem: Problem) -> list[Region]:
        return [(problem.bottom, problem.top)]

    def check(self, claim: Claim, simulations: Answering) -> None:
        problem = claim.problem
        designs = [problem.bottom, problem.top, *self.designs]
        bottom, top, *tangents = (simulations.answer(with_gradient(problem), design) for design in designs)
        duals = DualCheck(claim, bottom, top, tangents)
        waiting = [duals.root]
        for step in self.tree:
            if not waiting:
                raise FlawError("certificate.json is damaged: its tree goes on after the last leaf")
            ranges = waiting.pop()
            if isinstance(step, Split):
                waiting += reversed(ranges.halves(*step, whole=step.position >= problem.replicates))
            elif (step.planes >= len(duals.planes)).any():
                raise FlawError("a cut is missing: the tree uses a tangent that is not listed")
            elif not duals.rules_out(ranges, step):
                raise FlawError("a cut is missing: the listed tangents leave room for a better design")
        if waiting:
            raise FlawError("a cut is missing: the tree leaves some designs out")


def _step_to_json(step: Split | Multipliers) -> dict[str, Any]:
    if isinstance(step, Split):
        return {"split": step.position, "at": step.value}
    return {name: np.asarray(value).tolist() for name, value in vars(step).items()}


def _step_from_json(problem: Problem, step: dict[str, Any]) -> Split | Multipliers:
    if "split" in step:
        positions = problem.replicates + 1 + sum(len(decision.pieces) for decision in problem.reductions)
        position = int(read_whole_numbers(step["split"], (), positions - 1))
        return Split(position, read_number(step["at"], -1e9, 1e9))
    limits, weights = (np.array([_multiplier(each) for each in step[key]]) for key in ("limits", "weights"))
    if len(limits) != len(problem.limits):
        raise ValueError("multipliers do not fit the study")
    planes = read_whole_numbers(step["planes"], (len(weights),), 2**40)
    return Multipliers(_multiplier(step["objective"]), _multiplier(step["budget"]), limits, planes, weights)


def _multiplier(entry: Any) -> float:
    """Read a multiplier, which must not be negative. A value so small that it could underflow becomes 0."""
    value = read_number(entry, 0)
    return value if value > 1 / LARGEST else 0.0
