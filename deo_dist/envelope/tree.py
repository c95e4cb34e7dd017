"""Branch and bound on the downtime master: over its pieces, and over the ranges of its chords."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from deo_dist.envelope.master import Choice, Envelope, Node, Point


@dataclass
class Tree:
    """Yields each choice that could beat the incumbent. The caller may add planes before taking the next.

    Raises TimeoutError if HiGHS is stopped.
    """

    envelope: Envelope
    score: Callable[[], float]
    """The incumbent's."""
    closes: Callable[[float], bool]
    bound: float = -math.inf
    """No design scores below both this and the incumbent."""

    def choices(self) -> Iterator[Choice]:
        envelope, order = self.envelope, itertools.count(1)
        nodes = [(-math.inf, 0, envelope.root)]
        floor = math.inf  # the least bound of the nodes that are finished with
        while nodes and not self.closes(nodes[0][0]):
            bound, _, node = heapq.heappop(nodes)
            point = envelope.solve(node)
            bound, rest = max(bound, point.bound), nodes[0][0] if nodes else math.inf
            self.bound = min(floor, bound, rest)
            children = [node]
            if not point.finished:
                if point.values is not None and envelope.fractional(point) is None:
                    yield envelope.choice(point)
                raise TimeoutError
            if self.closes(bound):
                floor, children = min(floor, bound), []
            elif bound > rest:
                pass  # planes that came since have put another node first
            elif 5 * point.lost > self.score() - bound and (narrower := self._narrowed(node)) is not None:
                children = narrower
            elif (column := envelope.fractional(point)) is not None:
                value = envelope.at(point, column)
                children = _halves(node, column, math.floor(value), math.ceil(value))
            else:
                rows = envelope.program.row_count
                yield envelope.choice(point)
                if envelope.program.row_count > rows:
                    pass  # solve it again
                elif point.flattery.max(initial=0.0) > 1e-8:
                    narrower = self._narrowed(node)
                    children = self._bisected(node, point) if narrower is None else narrower
                else:
                    floor, children = min(floor, bound), []
            for child in children:
                heapq.heappush(nodes, (bound, next(order), child))
        self.bound = min(floor, nodes[0][0] if nodes else math.inf)

    def _narrowed(self, node: Node) -> list[Node] | None:
        """`node` within the ranges that a better design allows, if any; None if they are much the same."""
        if (narrower := self.envelope.narrowed(node, self.score())) is None:
            return []
        before, after = (self.envelope.widths(each) for each in (node, narrower))
        return [narrower] if (after**2).sum() < 0.7 * (before**2).sum() else None

    def _bisected(self, node: Node, point: Point) -> list[Node]:
        column = int(np.argmax(point.flattery))
        middle = (self.envelope.at(point, column) + (node.low[column] + node.high[column]) / 2) / 2
        return _halves(node, column, middle, middle)


def _halves(node: Node, column: int, below: float, above: float) -> list[Node]:
    high, low = node.high.copy(), node.low.copy()
    high[column], low[column] = below, above
    return [replace(node, high=high), replace(node, low=low)]
