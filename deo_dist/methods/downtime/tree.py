"""Branch and bound on the downtime master: over its pieces, and over the ranges of its chords."""

import heapq
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field

import numpy as np

from deo_dist.methods.downtime.envelope import Choice, Envelope, Point
from deo_dist.proof.duals import Multipliers, Ranges
from deo_dist.proof.tangents import Split

_CHORD_SHARE = 0.2  # if the chords lose more than this share of a node's gap, narrow them before simulating
# Narrow only if the sum of squared widths, which a chord's error follows, falls to this share.
_WORTH_NARROWING = 0.7
_TIGHT_CHORD = 1e-8  # well within the tolerance of `optimal`


@dataclass(eq=False)
class _Node:
    ranges: Ranges
    bound: float = -math.inf
    multipliers: Multipliers | None = None
    """The multipliers that give `bound`. They hold for any part of the node too."""
    split: Split | None = None
    parts: list["_Node"] = field(default_factory=list)


class Tree:
    """Yields each choice that could beat the incumbent. The caller may add planes before taking the next."""

    def __init__(
        self, envelope: Envelope, score: Callable[[], float], closes: Callable[[float], bool]
    ) -> None:
        """`score` returns the incumbent's score, and `closes` says whether a bound is good enough."""
        self._envelope, self._score, self._closes = envelope, score, closes
        self._root = _Node(envelope.relaxation.root)
        self.bound = -math.inf
        """No design scores below both this and the incumbent."""
        self.floor = math.inf
        """The least bound of the finished nodes."""

    def choices(self) -> Iterator[Choice]:
        """Yield the choices to simulate. Raise TimeoutError if HiGHS is stopped."""
        envelope, order = self._envelope, itertools.count(1)
        nodes = [(-math.inf, 0, self._root)]
        while nodes and not self._closes(nodes[0][0]):
            node, rest = heapq.heappop(nodes)[2], nodes[0][0] if nodes else math.inf
            envelope.focus(self._score())
            point = envelope.solve(node.ranges)
            if point.bound >= node.bound:
                node.bound, node.multipliers = point.bound, point.multipliers
            self.bound = min(self.floor, node.bound, rest)
            if not point.finished:
                if point.values is not None and envelope.fractional(point) is None:
                    yield envelope.choice(point)
                raise TimeoutError
            if self._closes(node.bound) or point.values is None:
                children = self._finished(node)
            elif node.bound > rest:
                children = [node]  # newer planes have put another node first
            else:
                children = yield from self._worked(node, point)
            for child in children:
                heapq.heappush(nodes, (child.bound, next(order), child))
        self.bound = min(self.floor, nodes[0][0] if nodes else math.inf)

    def _worked(self, node: _Node, point: Point) -> Generator[Choice, None, list[_Node]]:
        """Work on an open node, and return the nodes that replace it."""
        envelope = self._envelope
        if (
            point.chord_loss / _CHORD_SHARE > self._score() - node.bound
            and (narrower := self._narrowed(node)) is not None
        ):
            return narrower
        if (position := envelope.fractional(point)) is not None:
            return self._halves(node, position, envelope.at(point, position))
        rows = envelope.program.row_count
        yield envelope.choice(point)
        if envelope.program.row_count > rows:
            return [node]
        if point.chord_gaps.max(initial=0.0) <= _TIGHT_CHORD:
            return self._finished(node)
        if (narrower := self._narrowed(node)) is not None:
            return narrower
        position = int(np.argmax(point.chord_gaps))
        centre = (node.ranges.low[position] + node.ranges.high[position]) / 2
        return self._halves(node, position, (envelope.at(point, position) + centre) / 2)

    def _finished(self, node: _Node) -> list[_Node]:
        self.floor = min(self.floor, node.bound)
        return []

    def _halves(self, node: _Node, position: int, value: float) -> list[_Node]:
        halves = node.ranges.halves(position, value, whole=position >= self._envelope.problem.replicates)
        node.split = Split(position, float(value))
        node.parts = [_Node(half, node.bound, node.multipliers) for half in halves]
        return node.parts

    def _beyond(self, ranges: Ranges, multipliers: Multipliers | None) -> float:
        """Return the bound on ranges in which HiGHS found no better design."""
        if multipliers is None:
            return -math.inf if self._envelope.mode == "checked" else self._score()
        return self._envelope.relaxation.bound(ranges, multipliers)

    def _narrowed(self, node: _Node) -> list[_Node] | None:
        """Narrow `node` to the paces that a better design can have. Return None if that gains little."""
        envelope, kept, trims = self._envelope, node.ranges, []
        for replicate, sense in itertools.product(range(envelope.problem.replicates), (1, -1)):
            pace, multipliers = envelope.reach(node.ranges, self._score(), replicate, sense)
            if pace == sense * math.inf and self._closes(bound := self._beyond(node.ranges, multipliers)):
                node.bound, node.multipliers = bound, multipliers
                return self._finished(node)
            if kept.low[replicate] < pace < kept.high[replicate]:
                below, above = kept.halves(replicate, pace, whole=False)
                beyond, inside = (below, above) if sense > 0 else (above, below)
                if self._closes(bound := self._beyond(beyond, multipliers)):
                    kept = inside
                    trims.append((replicate, pace, sense, bound, multipliers))
        if (envelope.widths(kept) ** 2).sum() >= _WORTH_NARROWING * (envelope.widths(node.ranges) ** 2).sum():
            return None
        for replicate, pace, sense, bound, multipliers in trims:
            lower, upper = self._halves(node, replicate, pace)
            leaf, node = (lower, upper) if sense > 0 else (upper, lower)
            leaf.bound, leaf.multipliers = bound, multipliers
            self._finished(leaf)
        return [node]

    def steps(self) -> list[Split | Multipliers]:
        """Return the tree in the form of a certificate. This needs an envelope in `checked` mode."""
        steps, waiting = list[Split | Multipliers](), [self._root]
        while waiting:
            node = waiting.pop()
            step = node.split or node.multipliers
            assert step is not None
            steps.append(step)
            waiting += reversed(node.parts)
        return steps
