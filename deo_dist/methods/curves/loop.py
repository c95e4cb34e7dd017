"""The search by response curves, as docs/method.md describes it: probe, propose, correct and move."""

import math
from dataclasses import dataclass

from deo_dist.methods.curves.by_decision import ByDecision
from deo_dist.methods.curves.by_period import ByPeriod
from deo_dist.methods.curves.master import CurveMaster
from deo_dist.methods.curves.opening import first_centres
from deo_dist.methods.curves.response import Prober, Response
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Staffed
from deo_dist.models.decisions import Choice, Design
from deo_dist.problem import Outcome, Problem

_FEWEST_DECISIONS = 6  # with fewer, the explorer finds as good a design as soon
_MOST_CHOICES = 12  # the most choices of one decision, since each choice is probed
_OPENING = 2  # steps that every descent takes before the best one goes ahead
_ROUNDS = 8  # rounds of proposals from one set of curves
_IDLE_ROUNDS = 4  # rounds in a row that do not improve on a feasible design
_PATIENCE = 2  # steps in a row on the finest curves that give nothing better


def is_rota(problem: Problem) -> bool:
    return problem.model.offers(Staffed) is not None


def suits_curves(problem: Problem) -> bool:
    decisions = problem.decisions
    if not problem.countable or any(isinstance(d, Choice) and d.high >= _MOST_CHOICES for d in decisions):
        return False
    if problem.rules and problem.study.simulator:  # probes break the sums, on which a user's code may rely
        return False
    return is_rota(problem) or sum(d.high > d.low for d in decisions) >= _FEWEST_DECISIONS


@dataclass
class _Descent:
    """A series of steps from one first centre."""

    centre: Outcome
    best: Outcome
    zoom: int = 0
    idle: float = 0


class CurveSearch:
    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        self._prober: Prober = ByPeriod(search) if is_rota(self._problem) else ByDecision(search)
        self._centres: set[Design] = set()

    def run(self) -> None:
        descents = self._descents()
        for _ in range(_OPENING):
            for descent in descents:
                self._step(descent)
        while going := [descent for descent in descents if descent.idle < _PATIENCE]:
            self._step(min(going, key=lambda descent: self._problem.rank(descent.best)))

    def run_briefly(self) -> None:
        """Stop at the first step that finds no better incumbent. This is for a proof that is to follow."""
        descent, score = self._descents()[0], math.nan
        while score != self._search.score:
            score = self._search.score
            self._step(descent)

    def _descents(self) -> list[_Descent]:
        """Return a descent from any start, and from the usual centres unless only the start is wanted."""
        search, problem = self._search, self._problem
        centres = [search.start] if search.start else []
        # The smallest design is the likeliest to be affordable, so even a very short run has an answer.
        search.submit([problem.bottom] if problem.optimised else [])
        if search.proving or not centres:
            centres += (
                [self._prober.first_centre()] if isinstance(self._prober, ByPeriod) else first_centres(search)
            )
        return [
            _Descent(each, each, zoom=int(each.design == search.start and each.design != problem.top))
            for each in search.evaluate(dict.fromkeys(centres))
        ]

    def _step(self, descent: _Descent) -> None:
        """Probe around the centre, follow the master's proposals, and move to the best of them."""
        rank, is_finest = self._problem.rank, self._prober.is_finest(descent.zoom)
        self._centres.add(descent.centre.design)
        proposed = self._follow(self._prober.measure(descent.centre, descent.zoom), descent)
        # A first centre is only a place to measure from, so any proposal replaces it.
        best = min([descent.best] * bool(descent.zoom) + proposed, key=rank, default=descent.best)
        descent.idle = 0 if best is not descent.best else descent.idle + is_finest
        descent.centre, descent.best, descent.zoom = best, best, descent.zoom + 1
        if descent.idle:  # the same curves would give the same proposals, so move to the runner-up
            others = [outcome for outcome in proposed if outcome.design not in self._centres]
            descent.centre = min(others, key=rank, default=best)
            descent.idle += 0 if others else math.inf

    def _follow(self, responses: list[Response], descent: _Descent) -> list[Outcome]:
        """Simulate each master's proposals and correct it with the results, until none has a new one."""
        search, problem, centre = self._search, self._problem, descent.centre
        changes = self._prober.most_changes if problem.admits(centre.design) else (None,)
        masters = [CurveMaster(search, response, centre, most) for response in responses for most in changes]
        proposed: dict[Design, Outcome] = {}
        leaders: list[Outcome] = []
        for _ in range(_ROUNDS):
            leaders.append(leader := min([centre, *proposed.values()], key=problem.rank))
            if problem.feasible(leader) and sum(each is leader for each in leaders) > _IDLE_ROUNDS:
                break
            here, asked = leader.design, []
            for master in masters:
                design = master.propose(here)
                if design and design != here and design not in proposed and problem.admits(design):
                    search.submit([design])  # it runs while the next master is solved
                    asked.append((master, design))
            for master, design in asked:
                proposed[design] = search.result(design)
                master.correct(proposed[design])
            masters = [master for master, _ in asked]
        return list(proposed.values())
