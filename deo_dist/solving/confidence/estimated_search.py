"""Finding a design that is likely to meet its targets in nearly all plausible systems.

The search sees only a few systems: the worst ones for the designs that it has found so far. Nothing here
affects the confidence, since each design is then tested in other systems.
"""

import math
from dataclasses import replace

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.models.plausible import Systems
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem
from deo_dist.solving.confidence.plausible import Spread, in_systems, spread_of
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.steering import room_for, within_ranges
from deo_dist.solving.confidence.work import Work
from deo_dist.statistics.risk import misses_allowed

_ROUNDS = 4  # rounds of search before a design is tested
_ADDED, _MOST_SEEN = 2, 8  # systems that each round adds to the search, and that it keeps
_SHARE = 0.15  # the share of the remaining limits that one search may use
_NEAR = 1.0  # standard deviations from its limit, within which a target's worst value counts as binding
_AFTER_FAILURE = 0.3  # further standard deviations of margin after each failed test


class SafeSearch:
    def __init__(self, work: Work, method: Method, systems: Systems, first: Spread, tail: float) -> None:
        """`first` holds one design's results in the pilot systems, which are used for later designs too."""
        self._work, self._method, self._systems, self._fitted = work, method, systems, first.problem
        self._latest, self._spreads = first, {first.design: first}
        self._allowed = misses_allowed(tail, len(first.numbers))
        """The number of pilot systems in which a design may miss. Each failed test halves it."""
        self._seen: list[int] = []
        self._failed: list[Design] = []
        self._counted = np.ones(len(first.numbers), np.bool_)
        """False for a pilot system in which not even the largest design meets the targets."""

    def _spread(self, design: Design) -> Spread:
        if design not in self._spreads:
            numbers = self._latest.numbers
            self._spreads[design] = spread_of(self._work, self._fitted, self._systems, numbers, design)
        return self._spreads[design]

    def reject(self, test: Spread) -> None:
        """Note a design that has failed its test, and give the search a system in which it just missed."""
        self._failed.append(test.design)
        self._seen.append(test.numbers[int(np.where(test.excesses > 0, test.excesses, np.inf).argmin())])
        self._allowed //= 2
        self._latest = self._spread(test.design)

    def _margins(self, spread: Spread) -> Floats:
        """Return each limit's slack in the worst pilot system that counts, less a margin for the test."""
        from scipy.special import ndtri

        slacks, tail = (
            np.sort(spread.slacks[self._counted], axis=0),
            (self._allowed + 1) / (len(spread.numbers) + 1),
        )
        worst = slacks[min(self._allowed, len(slacks) - 1)]
        binding = max(int((worst < _NEAR * spread.deviations).sum()), 1)
        allowance = ndtri(tail) - ndtri(tail / binding) + _AFTER_FAILURE * len(self._failed)
        return np.asarray(worst - allowance * spread.deviations)

    def _is_safe(self, spread: Spread) -> bool:
        is_new = spread.design not in self._failed and self._fitted.admits(spread.design)
        return is_new and bool(
            (self._margins(spread) >= 0).all() and (spread.excesses[self._counted] > 0).sum() <= self._allowed
        )

    def candidate(self, *, from_optimum: bool) -> Design | None:
        """Return the next design to test, or None if there is no new one.

        `from_optimum` says that the first design is the best for the estimates, so that none is cheaper.
        """
        fitted, latest = self._fitted, self._latest
        for _ in range(0 if from_optimum and self._is_safe(latest) else _ROUNDS):
            found = self._search()
            if found is None and fitted.admits(fitted.top) and self._excuse(self._spread(fitted.top)):
                found = self._search()
            if found is None:
                break
            is_known, self._latest = found in self._spreads, self._spread(found)
            # A design with much to spare comes from margins that were measured far from it.
            spare = (self._margins(self._latest) - 0.5 * self._latest.deviations).min(initial=0.0)
            if is_known or (self._is_safe(self._latest) and (spare < 0 or len(fitted.limits) == 1)):
                break
        if safe := [spread for spread in self._spreads.values() if self._is_safe(spread)]:
            return min(safe, key=self._score).design
        if self._latest.design in self._failed and fitted.admits(fitted.top):
            self._spread(fitted.top)
        left = [each for each in self._spreads.values() if each.design not in self._failed]
        closest = min(left, key=lambda each: (each.misses, self._score(each)), default=None)
        return closest.design if closest and fitted.admits(closest.design) else None

    def _score(self, spread: Spread) -> float:
        goal = self._fitted.optimised
        return (
            -self._fitted.sense * float(np.median(spread.of(goal)))
            if goal
            else self._fitted.cost(spread.design)
        )

    def _excuse(self, top: Spread) -> bool:
        """Ignore the systems in which the largest design misses. Return False if there are too many."""
        if top.misses > len(top.numbers) / 4:
            return False
        self._counted = top.excesses <= 0
        self._seen = [
            number for number in np.array(top.numbers)[self._counted].tolist() if number in self._seen
        ]
        return True

    def _search(self) -> Design | None:
        fitted, latest = self._fitted, self._latest
        order = np.argsort(-latest.excesses, kind="stable")
        ranked = [latest.numbers[k] for k in order.tolist() if self._counted[k]]
        worst = ranked[min(self._allowed, len(ranked) - 1) :][:_ADDED]
        self._seen = [*(number for number in self._seen if number not in worst), *worst][-_MOST_SEEN:]
        if fitted.reductions:  # their search needs the model of a single system
            problem = Problem(self._systems.study(worst[0]))
        else:
            problem = in_systems(fitted, self._systems, self._seen)
        # A limit's worst system may not be among those of the search, so the limit moves by the difference.
        seen = np.isin(latest.numbers, worst[:1] if fitted.reductions else self._seen)
        with np.errstate(invalid="ignore"):
            hidden = np.nan_to_num(
                latest.slacks[seen].min(axis=0) - self._margins(latest), posinf=0.0, neginf=0.0
            )
        limits = []
        for limit, margin in zip(fitted.limits, hidden.tolist(), strict=True):
            step = min(margin, room_for(fitted, limit), 0.5 * limit.scale if limit.sense < 0 else math.inf)
            limits.append(replace(limit, value=limit.value + limit.sense * step))
        on_word = fitted.study.monotone_in_mean and fitted.countable
        problem = problem.varied(limits=within_ranges(limits, fitted.limits), assumed_monotone=on_word)
        search = search_sample(self._work, problem, self._method, _SHARE, start=latest.design, proving=False)
        answer = search.board.answer_design
        return answer if answer and fitted.admits(answer) else None
