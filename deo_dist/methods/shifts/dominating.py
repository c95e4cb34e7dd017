"""Dominating systems: a staffing that is as high as can be found, and still misses a limit.

Each is found by a *bisection*: a generator that yields a staffing and is sent its outcome. All bisections
step together, so the actors run as many simulations at once as there are periods.
"""

from collections.abc import Callable, Generator, Iterable

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Coverage
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Limit, Outcome
from deo_dist.proof.staffing import SIMULATE_STAFFING

Bisection = Generator[Ints, Outcome, None]
Test = Generator[Ints, Outcome, bool]
_MOST_TRIMMED = 12  # the most periods in a cut to try dropping; more would cost more than it saves


def run_together(search: Search, bisections: Iterable[Bisection], exclude: Callable[[Design], None]) -> None:
    """Run the bisections to their ends. Each staffing that misses a limit on the way goes to `exclude`."""
    asked = [
        (bisection, staffing) for bisection in bisections if (staffing := next(bisection, None)) is not None
    ]
    while asked:
        subjects = [tuple(staffing.tolist()) for _, staffing in asked]
        search.ask(SIMULATE_STAFFING, subjects)
        following = []
        for (bisection, _), subject in zip(asked, subjects, strict=True):
            outcome = search.answer(SIMULATE_STAFFING, subject)
            if search.problem.excess(outcome) > 0:
                exclude(subject)
            try:
                following.append((bisection, bisection.send(outcome)))
            except StopIteration:
                continue
        asked = following


def floor_of(period: int, low: int, guess: int, most: Ints, misses: Callable[[Outcome], bool]) -> Bisection:
    """Find one period's least staffing, with all others at their most. Steps double from `guess`."""
    high, value, step = int(most[period]), guess - 1, 1
    while low < high:
        if not low <= value < high:
            value = (low + high) // 2
        if misses((yield _with(most, period, value))):
            low, value = value + 1, value + step
        else:
            high, value = value, value - step
        step *= 2


def _with(staffing: Ints, period: int, value: int) -> Ints:
    changed = staffing.copy()
    changed[period] = value
    return changed


def distances(coverage: Coverage, window: tuple[float, float] | None) -> Floats:
    """Return how far each period is from affecting a window's arrivals. Earlier periods reach further."""
    if window is None:
        return np.zeros(len(coverage.periods))
    start, end = window

    def distance(first: float, last: float) -> float:
        if first < end and start < last:
            return 0.0
        return 1e-9 + min((start - last) % coverage.cycle + 1e-9, 3 * ((first - end) % coverage.cycle))

    return np.array([min(distance(*period) for period in periods) for periods in coverage.periods])


def dominating(staffing: Ints, most: Ints, limit: Limit, order: Ints) -> Bisection:
    """Raise a `staffing` that misses `limit` as far as possible while it still misses.

    The fewest periods at the start of `order` are kept low, and the rest are raised to `most`.
    """

    def misses(trial: Ints) -> Test:
        return limit.excess((yield trial).metrics[limit.metric]) > 0

    def keeping(count: int) -> Ints:
        trial = most.copy()
        trial[order[:count]] = staffing[order[:count]]
        return trial

    order = order[staffing[order] < most[order]]
    too_few, enough = 0, min(2, len(order))
    while enough < len(order) and not (yield from misses(keeping(enough))):
        too_few, enough = enough, min(enough + max(enough // 2, 1), len(order))
    while enough - too_few > 2:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if (yield from misses(keeping(middle))) else (middle, enough)
    cut = keeping(enough)
    yield cut
    for period in order[:enough][::-1].tolist() if enough <= _MOST_TRIMMED else ():
        if not (yield from misses(_with(cut, period, cut[period] + 1))):
            continue
        if (yield from misses(_with(cut, period, most[period]))):
            cut[period] = most[period]
            continue
        cut[period] += 1
        while cut[period] + 1 < most[period] and (yield from misses(_with(cut, period, cut[period] + 1))):
            cut[period] += 1
