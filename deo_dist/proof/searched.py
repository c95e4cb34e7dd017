"""A long proof by corners, in parts that can be checked in parallel.

A *part* takes some boxes, rules out what it can with corners, and leaves smaller boxes to later parts.
Designs are counted from each decision's minimum, and boxes are [box, low or high, decision].
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from deo_dist.models.capabilities import Screening
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, compact, packed, unpacked
from deo_dist.problem import Problem
from deo_dist.proof.corners import Corner
from deo_dist.proof.coverage import gap_in
from deo_dist.proof.cut import Claim, Cut, FlawError, Piece, Region
from deo_dist.requests import SCREEN, SIMULATE, Answering, Request

_BLOCK = 256  # corners in one piece
_AUDITED = 32  # one in this many screened corners is also simulated exactly


@dataclass(frozen=True)
class Part:
    boxes: Array
    left: Array
    corners: Array
    """The part's corners, as indices into `Searched.corners`."""


def _designs(problem: Problem, offsets: Array) -> list[Design]:
    return list(map(tuple, (offsets.astype(np.int64) + problem.bottom).tolist()))


@dataclass(frozen=True)
class _Infeasible:
    """The check that each of these corners is a valid cut."""

    corners: Array

    @property
    def size(self) -> int:
        return len(self.corners)

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        designs = _designs(problem, self.corners)
        if not problem.model.offers(Screening):
            return [(SIMULATE, design) for design in designs]
        return [(SCREEN, design) for design in designs] + [(SIMULATE, d) for d in designs[::_AUDITED]]

    def check(self, claim: Claim, simulations: Answering) -> None:
        designs = _designs(claim.problem, self.corners)
        if claim.problem.model.offers(Screening):
            designs = [
                design
                for k, design in enumerate(designs)
                if k % _AUDITED == 0 or not _screened_out(design, claim, simulations)
            ]
            simulations.submit(SIMULATE, designs)
        for design in designs:
            Corner(design).check(claim, simulations)


def _screened_out(design: Design, claim: Claim, simulations: Answering) -> bool:
    at_best = simulations.answer(SCREEN, design).metrics
    return claim.beats(
        lambda metric, sense: at_best[metric] if claim.problem.bounded(metric, sense) else sense * math.inf
    )


@dataclass(frozen=True)
class _Covered:
    """The check that a part's corners, with the boxes that it leaves, cover the boxes that it took."""

    part: Part
    corners: Array

    @property
    def size(self) -> int:
        return 1 + len(self.corners) // 16  # the number of simulations that would take about as long

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return []

    def check(self, claim: Claim, simulations: Answering) -> None:
        below = np.stack([0 * self.corners, self.corners], axis=1)
        if gap := gap_in(claim, self.part.boxes, np.concatenate([self.part.left, below])):
            raise FlawError(f"a cut is missing: nothing listed rules out {claim.problem.named(gap)}")


@dataclass(frozen=True)
class Searched(Cut):
    """Rules out the affordable designs in the boxes of its first part."""

    key = "searched"
    corners: Array
    parts: list[Part]

    @property
    def size(self) -> int:
        return len(self.corners)

    def to_json(self) -> Any:
        parts = [{name: packed(compact(rows)) for name, rows in vars(part).items()} for part in self.parts]
        return {"corners": packed(self.corners), "parts": parts}

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        corners, spans = unpacked(entry["corners"]), np.subtract(problem.top, problem.bottom)
        parts = [Part(**{name: unpacked(rows) for name, rows in part.items()}) for part in entry["parts"]]
        if not (problem.monotone and parts) or problem.reductions:
            raise ValueError("searched boxes do not fit the study")
        tables: list[tuple[Array, tuple[int, ...], Any]] = [(corners, (len(spans),), spans)]
        for part in parts:
            tables += [(boxes, (2, len(spans)), spans) for boxes in (part.boxes, part.left)]
            tables.append((part.corners, (), len(corners) - 1))
        for rows, shape, most in tables:
            if (
                rows.dtype.kind != "i"
                or rows.shape != (len(rows), *shape)
                or ((rows < 0) | (rows > most)).any()
            ):
                raise ValueError("a searched box or corner is not one that the study allows")
        if any((boxes[:, 0] > boxes[:, 1]).any() for part in parts for boxes in (part.boxes, part.left)):
            raise ValueError("a box has its low corner above its high one")
        return cls(corners, parts)

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return _Infeasible(self.corners).requests(problem)

    def regions(self, problem: Problem) -> list[Region]:
        boxes = self.parts[0].boxes
        return list(zip(_designs(problem, boxes[:, 0]), _designs(problem, boxes[:, 1]), strict=True))

    def pieces(self) -> Iterator[Piece]:
        """Yield the checks of the parts. Raise a FlawError if no later part takes a box that was left."""
        later: set[bytes] = set()
        for part in reversed(self.parts):
            if not later.issuperset(box.tobytes() for box in part.left.astype(np.int32)):
                raise FlawError("a cut is missing: a box is left to a later part, and none takes it")
            later.update(box.tobytes() for box in part.boxes.astype(np.int32))
            yield _Covered(part, self.corners[part.corners])
        for first in range(0, len(self.corners), _BLOCK):
            yield _Infeasible(self.corners[first : first + _BLOCK])

    def check(self, claim: Claim, simulations: Answering) -> None:
        for piece in self.pieces():
            piece.check(claim, simulations)
