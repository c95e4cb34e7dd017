"""The path cuts of format 1, which `verify` still checks: a plane that bounds throughput below a corner."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from deo_dist.legacy.path_planes import path_planes
from deo_dist.models.base import Model
from deo_dist.models.capabilities import PathCutting
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.problem import Problem
from deo_dist.proof.cut import Claim, Cut, FlawError, Region, read_box, read_design, read_number
from deo_dist.requests import Answering, Request


@dataclass(frozen=True)
class CutPath(Request[Floats]):
    """A request for one plane per replicate. Its "design" is a corner followed by an aim."""

    key = "path_cuts"

    def lanes(self, model: Model) -> int:
        return model.footprint.lanes

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        pairs = designs.reshape(len(designs), 2, -1)
        return path_planes(model, pairs[:, 0], pairs[:, 1], replicate)

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Floats:
        return np.array(parts)


@dataclass(frozen=True)
class PathCut(Cut):
    """Rules out the affordable designs in each of `boxes`."""

    key = "path_cuts"
    corner: Design
    aim: tuple[float, ...]
    boxes: list[Region]

    def to_json(self) -> Any:
        return {"corner": self.corner, "aim": self.aim, "boxes": self.boxes}

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        corner, aim = (
            read_design(problem, entry["corner"]),
            tuple(read_number(x, -1e9, 1e9) for x in entry["aim"]),
        )
        if not (problem.has_path_cuts and len(aim) == len(corner)):
            raise ValueError("a path cut does not fit the study")
        boxes = [read_box(problem, box) for box in entry["boxes"]]
        return cls(corner, aim, boxes)

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return [(CutPath(), self.corner + self.aim)]

    def regions(self, problem: Problem) -> list[Region]:
        return self.boxes

    def check(self, claim: Claim, simulations: Answering) -> None:
        problem, costs = claim.problem, claim.problem.unit_costs
        planes = simulations.answer(*self.requests(problem)[0])

        def at_best(low: Design, high: Design, metric: str, sense: int) -> float:
            money = claim.money - float(costs @ np.subtract(low, problem.bottom))
            least = least_on_box(planes, np.array(self.corner), np.array(low), np.array(high), costs, money)
            return float(problem.model.needs(PathCutting).at_pace(metric, least))

        for low, high in self.boxes:
            if not claim.beats(partial(at_best, low, high)):
                raise FlawError(f"a path cut does not rule out its box from {low} to {high}")


def least_on_box(
    planes: Floats, corner: Array, low: Array, high: Array, costs: Floats, money: float
) -> Floats:
    """Return a lower bound on each plane [..., 1 + decision] in the box from `low` to `high`.

    A design may cost up to `money` more than `low`. Any Lagrange multiplier for that budget gives a bound
    (weak duality), so this takes the best of a few multipliers.
    """
    if (high > corner).any():
        return np.zeros(planes.shape[:-1])  # the planes hold only up to their corner
    slopes = planes[..., 1:]
    prices = np.concatenate([0 * slopes[..., :1], slopes[..., costs > 0] / costs[costs > 0]], axis=-1)
    surplus = np.maximum(slopes[..., None, :] - prices[..., None] * costs, 0) @ np.maximum(high - low, 0)
    gained = (prices * money + surplus).min(axis=-1)
    least: Floats = np.maximum(planes[..., 0] + slopes @ (corner - low) - gained, 0)
    return least
