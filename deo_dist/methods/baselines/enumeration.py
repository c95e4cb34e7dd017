"""Every design in order of cost. It assumes nothing about the model."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator

from deo_dist.methods.base import Method, needs_whole_numbers
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.corners import Box, Corner
from deo_dist.section import Count


def by_cost(problem: Problem) -> Iterator[Design]:
    """Each affordable design once: successors raise only the last raised decision, or later ones."""
    heap = [(problem.cost(problem.bottom), problem.bottom, 0)]
    while heap and heap[0][0] <= problem.budget:
        _, design, last = heapq.heappop(heap)
        yield design
        for j, larger in _raised(problem, design, last):
            heapq.heappush(heap, (problem.cost(larger), larger, j))


def _raised(problem: Problem, design: Design, first: int = 0) -> Iterator[tuple[int, Design]]:
    for j in range(first, len(design)):
        if design[j] < problem.top[j]:
            yield j, (*design[:j], design[j] + 1, *design[j + 1 :])


class Enumeration(Method):
    window: Count = 1024
    """The most simulations in flight."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_whole_numbers(problem)

    def solve(self, search: Search) -> None:
        problem = search.problem
        if settle_by_extremes(search):
            return
        designs, tried = by_cost(problem), list[Design]()
        flying: deque[Design] = deque()
        while True:
            # Running ahead wastes simulations at the end, so the window grows with the work done.
            if len(flying) <= (window := min(self.window, 8 + len(tried) // 10)) // 2:
                ahead = list(itertools.islice(designs, window - len(flying)))
                search.submit(ahead)
                flying.extend(ahead)
            if not flying:
                search.prove(math.inf)
            elif not problem.maximize:
                search.prove(problem.cost(flying[0]))
            if search.closed:
                break
            tried.append(search.result(flying.popleft()).design)

        beaten = {d for d in tried if problem.maximize or not problem.feasible(search.seen[d])}
        if problem.monotone:
            outermost = (
                d for d in tried if d in beaten and not any(e in beaten for _, e in _raised(problem, d))
            )
            search.evidence = [Corner(design) for design in outermost]
        else:
            search.evidence = [Box(d, d) for d in tried if d in beaten]
