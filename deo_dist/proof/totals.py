"""Buffers as running totals, and the request for a path's bound on a box of them.

With 2, 0 and 3 places above the least design, the running totals are 2, 2 and 5. The least design has every
decision at its minimum, but a free one at its maximum, which is never worse.
A box is [low or high, decision].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.capabilities import PathCutting, PathTables
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Problem
from deo_dist.requests import Request


class Totals:
    """A problem's designs, as running totals."""

    def __init__(self, problem: Problem) -> None:
        costs, top = problem.unit_costs, np.array(problem.top, np.int64)
        self.least: Ints = np.where(costs > 0, np.array(problem.bottom, np.int64), top)
        self.spans: Ints = top - self.least
        self.whole: Ints = np.array([0 * self.spans, self.spans.cumsum()])
        self.costs: Floats = costs - np.append(costs[1:], 0.0)
        """The cost of each running total: a design costs costs @ totals more than the least design."""

    def corner(self, box: Ints) -> Design:
        """Return the smallest design that dominates every design in the box."""
        most = box[1] - np.append(0, box[0, :-1])
        return tuple((self.least + most.clip(0, self.spans)).tolist())

    def spending(self, box: Ints) -> Floats:
        """Return the costs in the box as tables, in the form of `PathTables.paces`."""
        values = box[0, :, None] + np.arange((box[1] - box[0]).max() + 1)
        return self.costs[:, None] * values

    def request(self, box: Ints, aim: Floats) -> tuple["TabulatePath", Design]:
        return TabulatePath(tuple(self.least.tolist())), (*box.ravel().tolist(), *aim.tolist())


@dataclass(frozen=True)
class TabulatePath(Request[list[PathTables]]):
    """A request for each replicate's path tables. Its "design" is a box followed by an aim."""

    key = "path_tables"
    least: Design

    def lanes(self, model: Model) -> int:
        return model.footprint.lanes

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        boxes = designs.reshape(len(designs), 3, -1)
        return model.needs(PathCutting).path_tables(np.array(self.least, np.float64), boxes, replicate)

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> list[PathTables]:
        return parts
