"""Trying every design in order of cost: the proof that assumes nothing about the model."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator

from deo_dist.methods.goal import evidence_seen, settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem


def by_cost(problem: Problem) -> Iterator[Design]:
    """Each affordable design once: successors raise only the last raised decision, or later ones."""
    heap = [(problem.cost(problem.bottom), problem.bottom, 0)]
    while heap and heap[0][0] <= problem.budget:
        _, design, last = heapq.heappop(heap)
        yield design
        for j, larger in problem.raised(design, last):
            heapq.heappush(heap, (problem.cost(larger), larger, j))


def exhaust(search: Search, most_in_flight: int = 1024) -> None:
    problem = search.problem
    if settle_by_extremes(search):
        return
    designs, tried = by_cost(problem), 0
    flying: deque[Design] = deque()
    while True:
        # Running ahead wastes simulations at the end, so the window grows with the work done.
        if len(flying) <= (window := min(most_in_flight, 8 + tried // 10)) // 2:
            ahead = list(itertools.islice(designs, window - len(flying)))
            search.submit(ahead)
            flying.extend(ahead)
        if not flying:
            search.prove(math.inf)
        elif not problem.maximize:
            search.prove(problem.cost(flying[0]))
        if search.closed:
            break
        search.result(flying.popleft())
        tried += 1

    if search.lacks_certificate:
        search.prove(math.inf, evidence_seen(search))
