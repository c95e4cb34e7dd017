"""Trying every design in order of cost: the proof that assumes nothing about the model."""

import itertools
import math
from collections import deque

from deo_dist.methods.goal import evidence_seen
from deo_dist.methods.region import by_cost
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design


def still_open(search: Search, most: int) -> int | None:
    """Count the unsimulated designs that could be better. Return None if there are more than `most`."""
    problem, count = search.problem, 0
    if not problem.countable:
        return None
    for design in by_cost(problem):
        if not problem.optimised and problem.cost(design) >= search.score:
            break
        count += design not in search.seen
        if count > most:
            return None
    return count


def exhaust(search: Search, most_in_flight: int = 1024) -> None:
    problem = search.problem
    designs, tried = by_cost(problem), 0
    in_flight: deque[Design] = deque()
    while True:
        # Running ahead wastes simulations at the end, so the window grows with the work done.
        if len(in_flight) <= (window := min(most_in_flight, 8 + tried // 10)) // 2:
            ahead = list(itertools.islice(designs, window - len(in_flight)))
            search.submit(d for d in ahead if problem.optimised or problem.cost(d) < search.score)
            in_flight.extend(ahead)
        if not in_flight:
            search.prove(math.inf)
        elif not problem.optimised:
            search.prove(problem.cost(in_flight[0]))
        if search.closed:
            break
        search.result(in_flight.popleft())
        tried += 1

    if search.board.lacks_certificate:
        search.prove(math.inf, evidence_seen(search, singly=True))
