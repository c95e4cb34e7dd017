"""Which level of the objective to rule out next.

A proof at the incumbent's level says nothing until it is complete. Easier levels first give a run that
is stopped early a good bound, and since effort grows geometrically they add little to one that is not.
"""

import math

from deo_dist.methods.search import Search

_STEP_GROWTH = 2.5  # the aim for each level's effort over all before it
_LEAP_GROWTH = 60  # go straight to the last level if it looks no more than this much harder
_WITHIN_REACH = 1000  # times the simulations so far
_EASY_LEVELS = 14  # after so many, little of the way is left
_EASY = 20  # simulations; fewer say nothing about growth


class Levels:
    def __init__(self, search: Search, start: float) -> None:
        self._search = search
        self._before = search.taken
        self._history = [(start, _EASY)]

    def next(self) -> float:
        search, problem = self._search, self._search.problem
        if search.incumbent is None:
            return math.inf
        last = search.score - search.gap * abs(search.score) * (1 - 1e-9)
        level, effort = self._history[-1]
        if level >= search.score:
            return search.score
        step = (last - level) / 4
        if len(self._history) > 1:
            earlier, less = self._history[-2]
            rate = math.log(effort / less) / (level - earlier)
            trivial = len(self._history) > _EASY_LEVELS and effort <= 10 * _EASY
            if trivial or (effort > 10 * _EASY and rate * (last - level) <= math.log(_LEAP_GROWTH)):
                step = math.inf
            elif rate > 0:
                step = min(step, math.log(_STEP_GROWTH) / rate)
        wanted = min(level + step, last)
        if not problem.optimised:
            wanted = problem.least_cost_from(wanted)
            last = problem.least_cost_from(last)
        return min(wanted if wanted > level and len(self._history) < 40 else last, search.score)

    def after(self, proven: float) -> float:
        """The level to go on with, when other means have passed the next one."""
        search = self._search
        if self.expected < _WITHIN_REACH * max(search.taken, _EASY):
            return search.problem.least_cost_from(search.score - search.gap * abs(search.score) * (1 - 1e-9))
        return min(search.problem.least_cost_from(proven + (search.score - proven) / 16), search.score)

    @property
    def expected(self) -> float:
        """A guess at the simulations that the last level will take, from the growth so far."""
        (earlier, less), (level, effort) = self._history[0], self._history[-1]
        if len(self._history) > 2:
            earlier, less = self._history[-2]
        if effort <= 10 * _EASY or level <= earlier or math.isinf(self._search.score):
            return 0.0
        rate = math.log(effort / less) / (level - earlier)
        return effort * math.exp(min(rate * (self._search.score - level), 50))

    def ruled_out(self, level: float) -> None:
        self._history.append((level, max(self._search.taken - self._before, _EASY)))
