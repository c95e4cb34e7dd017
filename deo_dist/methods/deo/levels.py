"""Which level of the objective to rule out next.

A proof at the incumbent's level says nothing until it is complete. Proving easier levels first gives a good
bound if the run is stopped early. Since the effort grows geometrically, they add little to a run that
finishes.
"""

import math

from deo_dist.methods.search import Search

_STEP_GROWTH = 2.5  # the intended ratio of each level's effort to that of all earlier levels
_LEAP_GROWTH = 60  # go straight to the last level if it looks no more than this much harder
_LONGEST_STEP = 1 / 4  # the largest share of the way to the last level, since the growth is only a guess
_STEP_AFTER_DIAGRAM = 1 / 16  # the share after a diagram, when the effort so far says little
_WITHIN_REACH = 1000  # a level is within reach if it needs under this multiple of the simulations so far
_EASY_LEVELS = 14  # after this many easy levels, little of the way is left
_MOST_LEVELS = 40  # a real-valued objective could otherwise have endless levels
_EASY = 20  # simulations; fewer say nothing about growth
_TELLING = 10 * _EASY  # the simulations needed to trust the estimated growth
_LARGEST_EXPONENT = 50  # far beyond any budget, and far from overflow


class Levels:
    """Chooses levels, assuming an effort of exp(rate * level) with the rate fitted to the last two."""

    def __init__(self, search: Search, start: float) -> None:
        self._search = search
        self._before = search.taken
        self._history = [(start, _EASY)]

    def next(self, above: float) -> float:
        """Return the next level. `above` is the bound so far, which a diagram may have raised past it."""
        if self._search.incumbent is None:
            return math.inf
        return level if (level := self._by_growth()) > above else self._after_diagram(above)

    @property
    def _last(self) -> float:
        """The level that ends the search: the incumbent's, less the gap that the user accepts."""
        search = self._search
        return search.score - search.board.gap * abs(search.score) * (1 - 1e-9)

    def _rate(self) -> float:
        (earlier, less), (level, effort) = self._history[-2:]
        return math.log(effort / less) / (level - earlier) if level > earlier else 0.0

    def _by_growth(self) -> float:
        search, problem, last = self._search, self._search.problem, self._last
        level, effort = self._history[-1]
        if level >= search.score:
            return search.score
        step = (last - level) * _LONGEST_STEP
        if len(self._history) > 1:
            trivial = len(self._history) > _EASY_LEVELS and effort <= _TELLING
            if trivial or (effort > _TELLING and self._rate() * (last - level) <= math.log(_LEAP_GROWTH)):
                step = math.inf
            elif self._rate() > 0:
                step = min(step, math.log(_STEP_GROWTH) / self._rate())
        wanted = min(level + step, last)
        if not problem.optimised:
            wanted, last = problem.least_cost_from(wanted), problem.least_cost_from(last)
        return min(wanted if wanted > level and len(self._history) < _MOST_LEVELS else last, search.score)

    def _after_diagram(self, bound: float) -> float:
        search = self._search
        if self.expected < _WITHIN_REACH * max(search.taken, _EASY):
            return search.problem.least_cost_from(self._last)
        wanted = bound + (search.score - bound) * _STEP_AFTER_DIAGRAM
        return min(search.problem.least_cost_from(wanted), search.score)

    @property
    def expected(self) -> float:
        """An estimate of the simulations that the last level will take, or 0 if it is too early to tell."""
        level, effort = self._history[-1]
        if effort <= _TELLING or math.isinf(self._search.score) or level <= self._history[-2][0]:
            return 0.0
        return effort * math.exp(min(self._rate() * (self._search.score - level), _LARGEST_EXPONENT))

    def ruled_out(self, level: float) -> None:
        self._history.append((level, max(self._search.taken - self._before, _EASY)))
