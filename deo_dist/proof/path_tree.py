"""A proof for buffers: a tree of boxes of running totals, each narrowed by its cost, its corner or a path."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from deo_dist.models.capabilities import PathCutting
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints, compiled
from deo_dist.problem import Problem
from deo_dist.proof.corners import Corner
from deo_dist.proof.cut import Claim, Cut, FlawError, Piece, Region, read_number, read_whole_numbers
from deo_dist.proof.totals import Totals
from deo_dist.requests import Answering, Request


@dataclass(frozen=True)
class Split:
    """A split of a box. The lower half has `decision`'s total up to `value`, and its steps come first."""

    decision: int
    value: int

    def to_json(self) -> Any:
        return {"split": [self.decision, self.value]}

    def leaves(self, box: Ints) -> list[Ints]:
        lower, upper = box.copy(), box.copy()
        lower[1, self.decision], upper[0, self.decision] = self.value, self.value + 1
        return [lower, upper]


@dataclass(frozen=True)
class Narrowing:
    """Rules out all of a box but `kept`, which is None if nothing is left."""

    by: Literal["cost", "corner", "path"]
    kept: Ints | None = None
    aim: Floats | None = None
    price: float = 0.0
    """For a path, the Lagrange multiplier of the budget. Any value gives a bound (weak duality)."""

    def to_json(self) -> Any:
        stated: dict[str, Any] = {"by": self.by, "kept": None if self.kept is None else self.kept.tolist()}
        return stated if self.aim is None else stated | {"aim": self.aim.tolist(), "price": self.price}

    def leaves(self, box: Ints) -> list[Ints]:
        return [] if self.kept is None else [self.kept]


Step = Split | Narrowing


def read_step(entry: Any, whole: Ints) -> Step:
    """Read one step of a tree. `whole` is the box of all designs."""
    size, most = whole.shape[1], int(whole.max())
    if "split" in entry:
        return Split(*read_whole_numbers(entry["split"], (2,), np.array([size - 1, most])).tolist())
    kept = None if entry["kept"] is None else read_whole_numbers(entry["kept"], (2, size), most)
    if entry["by"] in ("cost", "corner"):
        return Narrowing(entry["by"], kept)
    if entry["by"] != "path" or len(entry["aim"]) != size:
        raise ValueError("a path does not fit the study")
    aim = np.array([read_number(total, -1e9, 1e9) for total in entry["aim"]])
    return Narrowing("path", kept, aim, read_number(entry["price"], 0))


@compiled
def least_sum(tables: Floats, start: Ints, box: Ints, spans: Ints) -> float:
    """Return the least sum of tables[d, total[d] - start[d]] over `box`, or infinity if it is empty."""
    best, offset = np.zeros(1), 0  # best[k] is for the last total being offset + k
    for d in range(spans.size):
        low, high = box[0, d], box[1, d]
        if high < offset:
            return np.inf
        reached = np.full(high - offset + 1, np.inf)
        reached[: best.size] = best[: reached.size]
        added = 0
        while added < min(spans[d], reached.size):  # let decision d add twice as much each time
            step = min(added + 1, spans[d] - added)
            for k in range(reached.size - 1, step - 1, -1):
                reached[k] = min(reached[k], reached[k - step])
            added += step
        low = max(low, offset)
        best, offset = reached[low - offset :] + tables[d, low - start[d] : high - start[d] + 1], low
    return float(best.min())


@dataclass(frozen=True)
class _Narrowed:
    """The check that one step rules out the part of its box that it does not keep."""

    box: Ints
    step: Narrowing
    size = 1

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        if self.step.by == "corner":
            return Corner(Totals(problem).corner(self.box)).requests(problem)
        return [] if self.step.aim is None else [Totals(problem).request(self.box, self.step.aim)]

    def _discarded(self) -> Iterator[Ints]:
        if self.step.kept is None:
            yield self.box
            return
        for side, d in np.argwhere(self.step.kept != self.box):
            slab = self.box.copy()
            slab[1 - side, d] = self.step.kept[side, d] + (1 if side else -1)
            yield slab

    def check(self, claim: Claim, simulations: Answering) -> None:
        problem, totals, price = claim.problem, Totals(claim.problem), self.step.price
        if self.step.by == "corner":
            Corner(totals.corner(self.box)).check(claim, simulations)
            return
        model, spending = problem.model.needs(PathCutting), totals.spending(self.box)
        paths = [] if self.step.aim is None else simulations.answer(*totals.request(self.box, self.step.aim))
        priced = [path.paces + price * spending for path in paths]
        # A price so high that the paces are lost in rounding must not rule anything out.
        margin = 1e-15 * len(spending) * price * (claim.money + abs(spending).max(axis=1).sum())

        def least(tables: Floats, slab: Ints) -> float:
            return least_sum(tables, self.box[0], slab, totals.spans)

        def is_beaten(slab: Ints) -> bool:
            paces = np.array([least(tables, slab) for tables in priced]) - price * claim.money - margin
            return bool(np.isfinite(paces).all()) and claim.beats(
                lambda metric, sense: float(model.at_pace(metric, paces))
            )

        for slab in self._discarded():
            if least(spending, slab) > claim.money:
                continue
            if self.step.by == "cost" or not is_beaten(slab):
                low, high = slab.tolist()
                raise FlawError(f"the {self.step.by} does not rule out the totals from {low} to {high}")


@dataclass(frozen=True)
class PathTree(Cut):
    """Rules out every affordable design. Its steps are in depth-first order."""

    key = "path_trees"
    steps: list[Step]
    whole: Ints

    @property
    def size(self) -> int:
        return sum(isinstance(step, Narrowing) and step.by != "cost" for step in self.steps)

    def to_json(self) -> Any:
        return [step.to_json() for step in self.steps]

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        if not problem.has_path_cuts:
            raise ValueError("a tree of path cuts does not fit the study")
        whole = Totals(problem).whole
        return cls([read_step(step, whole) for step in entry], whole)

    def regions(self, problem: Problem) -> list[Region]:
        return [(problem.bottom, problem.top)]

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return [request for piece in self.pieces() for request in piece.requests(problem)]

    def pieces(self) -> Iterator[Piece]:
        """Yield a check for each narrowing. Raise a FlawError unless the steps cover exactly the range."""
        waiting = [self.whole]
        for step in self.steps:
            if not (waiting and _fits(step, box := waiting.pop())):
                raise FlawError("a step of the path cuts does not fit its box")
            if isinstance(step, Narrowing):
                yield _Narrowed(box, step)
            waiting += reversed(step.leaves(box))
        if waiting:
            raise FlawError(f"a cut is missing: nothing rules out the totals {waiting[-1].tolist()}")

    def check(self, claim: Claim, simulations: Answering) -> None:
        for piece in self.pieces():
            piece.check(claim, simulations)


def _fits(step: Step, box: Ints) -> bool:
    if isinstance(step, Split):
        if not 0 <= step.decision < box.shape[1]:
            return False
        return step.value in range(*box[:, step.decision])
    if step.by == "path" and (np.diff(box) < 0).any():
        return False
    return step.kept is None or bool((np.diff([box[0], *step.kept, box[1]], axis=0) >= 0).all())
