"""The search by corners: cover open boxes with cuts, or find a design in them that meets the goal.

It runs in the driver (corners_in_driver.py) or on an actor (corner_subtask.py). The two differ only in how
corners are simulated, and how many at once. Designs are counted from each decision's minimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from deo_dist.methods.deo import boxes
from deo_dist.methods.deo.boxes import CUTS, OPEN
from deo_dist.methods.deo.estimate import Estimate, Probed
from deo_dist.methods.goal import Goal
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array

BATCH = 16
"""The number of results that are taken at a time, in the order requested.

This is one row of the widest kernel. It does not depend on the workers, so the search is the same on any
cluster and a resumed run repeats it.
"""
MOST_UNFITTED = 128
"""The most results between two fits of the estimate."""


class CornerSearch(ABC):
    def __init__(self, goal: Goal, open_boxes: Array, cuts: Array, probed: Probed) -> None:
        self.goal, self.problem, self.bottom = goal, goal.problem, np.array(goal.problem.bottom, np.int64)
        state = boxes.whole_range(self.problem)
        state.counts[OPEN] = 0
        self.state = boxes.with_room(boxes.with_open(state, open_boxes), len(cuts))
        boxes.add_cuts(self.state, cuts.astype(np.int32))
        self.estimate = Estimate(state.first, probed)
        self.found: Design | None = None
        """A design that meets the goal."""

    def run(self, enough: Callable[[], bool]) -> None:
        """Search until no box is open, a design is `found`, or `enough` returns True."""
        counts, money, tables = self.state.counts, self.goal.money, self.estimate.tables()
        judged = int(counts[CUTS])  # the corners from here on are in flight
        while not self.found:
            while (
                counts[OPEN]
                and not enough()
                and (wanted := self.most_in_flight() + judged - counts[CUTS]) > 0
            ):
                self.state, first = boxes.with_room(self.state, wanted), int(counts[CUTS])
                boxes.explore(self.state, tables, self.problem.unit_costs, money, min(wanted, BATCH))
                self.start(self.state.corners[first : counts[CUTS]])
            if judged == counts[CUTS]:
                return
            rows = range(judged, min(judged + BATCH, counts[CUTS]))
            reopened = boxes.settle(self.state, judged, self.are_cuts(rows))
            self.state = boxes.with_open(self.state, reopened[self.worth_keeping(reopened)])
            judged = rows.stop
            if self.refit():
                tables = self.estimate.tables()

    @property
    def open_boxes(self) -> Array:
        return np.array(self.state.open[: self.state.counts[OPEN]])

    def designs(self, offsets: Array) -> list[Design]:
        return list(map(tuple, (offsets + self.bottom).tolist()))

    def allows(self, design: Design) -> bool:
        return self.problem.cost(design) <= self.goal.ceiling and not self.problem.rules.broken(design)

    def worth_keeping(self, reopened: Array) -> Array:
        """Return False for each box of one design that is just too expensive, or that breaks a sum."""
        size, kept = len(self.bottom), np.ones(len(reopened), np.bool_)
        single = (reopened[:, :size] == reopened[:, size : 2 * size]).all(axis=1)
        kept[single] = [self.allows(design) for design in self.designs(reopened[single, :size])]
        return kept

    @abstractmethod
    def most_in_flight(self) -> int:
        """Return how many corners may await their results."""

    def start(self, corners: Array) -> None:  # noqa: B027 (optional)
        """Start to simulate the corners."""

    @abstractmethod
    def are_cuts(self, rows: range) -> Array:
        """Return whether each of these corners misses the goal, and set `found` if one meets it."""

    @abstractmethod
    def refit(self) -> bool:
        """Fit the estimate to the new results if there are enough, and return whether it was fitted."""
