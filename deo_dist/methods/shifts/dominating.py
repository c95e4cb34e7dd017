"""Dominating systems: levels that are as high as can be found, and still miss a limit.

Each is found by an *inquiry*, which yields levels and is sent their outcome. All inquiries take their steps
together, so the actors have as many simulations at once as there are periods.
"""

from collections.abc import Callable, Generator, Iterable

import numpy as np

from deo_dist.arrays import Floats, Ints
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Coverage
from deo_dist.models.decisions import Design
from deo_dist.problem import Limit, Outcome
from deo_dist.proof.staffing import SIMULATE_LEVELS

Inquiry = Generator[Ints, Outcome, None]
Test = Generator[Ints, Outcome, bool]
_MOST_TRIMMED = 12  # levels in a cut: trying to drop each of more would cost more than it saves


def pursue(search: Search, inquiries: Iterable[Inquiry], exclude: Callable[[Design], None]) -> None:
    """Run the inquiries to their ends. All levels that miss any limit on the way are given to `exclude`."""
    asked = [(inquiry, levels) for inquiry in inquiries if (levels := next(inquiry, None)) is not None]
    while asked:
        subjects = [tuple(levels.tolist()) for _, levels in asked]
        search.ask(SIMULATE_LEVELS, subjects)
        following = []
        for (inquiry, _), subject in zip(asked, subjects, strict=True):
            outcome = search.answer(SIMULATE_LEVELS, subject)
            if search.problem.excess(outcome) > 0:
                exclude(subject)
            try:
                following.append((inquiry, inquiry.send(outcome)))
            except StopIteration:
                continue
        asked = following


def floor_of(level: int, low: int, guess: int, most: Ints, misses: Callable[[Outcome], bool]) -> Inquiry:
    """The least that one level can be with all others at their most, in steps that double from `guess`."""
    high, value, step = int(most[level]), guess - 1, 1
    while low < high:
        if not low <= value < high:
            value = (low + high) // 2
        if misses((yield _with(most, level, value))):
            low, value = value + 1, value + step
        else:
            high, value = value, value - step
        step *= 2


def _with(levels: Ints, level: int, value: int) -> Ints:
    changed = levels.copy()
    changed[level] = value
    return changed


def distances(coverage: Coverage, window: tuple[float, float] | None) -> Floats:
    """How far each level is from mattering to the arrivals of a window. Earlier ones matter for longer."""
    if window is None:
        return np.zeros(len(coverage.periods))
    start, end = window

    def distance(first: float, last: float) -> float:
        if first < end and start < last:
            return 0.0
        return 1e-9 + min((start - last) % coverage.cycle + 1e-9, 3 * ((first - end) % coverage.cycle))

    return np.array([min(distance(*period) for period in periods) for periods in coverage.periods])


def dominating(levels: Ints, most: Ints, limit: Limit, order: Ints) -> Inquiry:
    """For `levels` that miss `limit`: keep the fewest in `order` that still miss it, and raise the rest."""

    def misses(trial: Ints) -> Test:
        return limit.excess((yield trial).metrics[limit.metric]) > 0

    def keeping(count: int) -> Ints:
        trial = most.copy()
        trial[order[:count]] = levels[order[:count]]
        return trial

    order = order[levels[order] < most[order]]
    too_few, enough = 0, min(2, len(order))
    while enough < len(order) and not (yield from misses(keeping(enough))):
        too_few, enough = enough, min(enough + max(enough // 2, 1), len(order))
    while enough - too_few > 2:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if (yield from misses(keeping(middle))) else (middle, enough)
    cut = keeping(enough)
    yield cut
    for level in order[:enough][::-1].tolist() if enough <= _MOST_TRIMMED else ():
        if not (yield from misses(_with(cut, level, cut[level] + 1))):
            continue
        if (yield from misses(_with(cut, level, most[level]))):
            cut[level] = most[level]
            continue
        cut[level] += 1
        while cut[level] + 1 < most[level] and (yield from misses(_with(cut, level, cut[level] + 1))):
            cut[level] += 1
