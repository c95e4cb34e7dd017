"""The looks of `deo solve --confidence`, as docs/confidence.md gives them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Reason, Stop
from deo_dist.solving.confidence.bound import NoBoundError, Stage, Step
from deo_dist.solving.confidence.grounds import bounder_for
from deo_dist.solving.confidence.looks import CANDIDATES, REFERENCE, Look
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.steering import AFTER_FAILURE, UNTIL_CONFIRMED, safe_limits
from deo_dist.solving.confidence.testing import FEWEST, Test, run_tests
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE

USUAL_LOOKS, MOST_LOOKS = 3, 10  # after the study's own sample: without a tolerance, and with one
_CLOSE_ENOUGH = 0.01  # of a real-valued objective, without a tolerance; a gap of 0 cannot be had there
_STEERING_SHARE = 0.25  # of what the limits leave
MOST_SAMPLE, _MOST_MEMORY = 100_000, 3e9  # replicates, and bytes on each worker
_MOST_TESTED = 900_000  # replicates, which stay within their block
_TEST_RATIO = 2, 8
"""A test has this many times the sample's replicates: more, the more designs a search takes."""
_MOST_RETESTED = 2  # designs that were too close before; each takes a share of the risk


@dataclass(frozen=True)
class Taken:
    """A step of the bound."""

    stage: Stage
    step: Step


class Procedure:
    def __init__(self, work: Work, problem: Problem, method: Method, settings: Settings) -> None:
        assert settings.confidence
        self.work, self.problem, self.settings, self._method = work, problem, settings, method
        self._confidence = settings.confidence
        self.bounder = bounder_for(problem, method, settings.tolerance)
        self.tests: dict[Design, Test] = {}
        """The last of each design, or else the one that confirmed it."""
        self.steps: list[Taken] = []
        self.no_bound: NoBoundError | None = None
        """Why the last look gave none."""
        self.short_of: Reason | None = None
        """A limit that had no room for a step of the bound. What was left went to the design."""
        self.looks = 0
        self.changed: Callable[[], None] = lambda: None
        self._searched = 1
        """The most designs that a search has taken."""

    # What is known

    @property
    def best_step(self) -> Taken | None:
        if self.problem.optimised:
            return min(reversed(self.steps), key=lambda taken: taken.step.value, default=None)
        return max(self.steps, key=lambda taken: taken.step.value, default=None)

    @property
    def best(self) -> Test | None:
        """The confirmed design to return. Objectives are comparable only within a look, or by their gaps."""
        if self.problem.optimised and (taken := self.best_step):
            return taken.stage.anchor
        confirmed = [test for test in self.tests.values() if test.verdict == MEETS]
        if self.problem.optimised:
            return min(confirmed, key=lambda test: (-test.look.number, test.block, test.score), default=None)
        return min(confirmed, key=lambda test: test.score, default=None)

    @property
    def incumbent(self) -> float:
        """The least confirmed cost."""
        return self.best.score if self.best and not self.problem.optimised else math.inf

    @property
    def bound(self) -> float | None:
        """On the objective. Infinite if no design meets the targets."""
        problem, taken = self.problem, self.best_step
        if problem.optimised:
            return true_limit(taken.stage.anchor, taken.step.value) if taken else None
        if self.incumbent == problem.cost(problem.bottom):
            return self.incumbent
        return min(taken.step.value, self.incumbent) if taken else None

    @property
    def gap(self) -> float | None:
        if self.problem.optimised:
            return self.best_step.step.value if self.best_step else None
        return None if self.bound is None or not self.best else cost_gap(self.incumbent, self.bound)

    @property
    def too_close(self) -> list[Test]:
        close = [test for test in self.tests.values() if test.verdict == TOO_CLOSE]
        return sorted((t for t in close if not self.best or t.score < self.best.score), key=lambda t: t.score)

    @property
    def settled(self) -> bool:
        if self.gap is None:
            return self.bound == math.inf and not self.problem.optimised
        assert self.best
        if self.settings.tolerance is not None:
            return self.gap <= self.settings.tolerance
        real_valued = self.problem.optimised or self.problem.reductions
        return self.gap <= (_CLOSE_ENOUGH * abs(self.best.score) if real_valued else 0.0)

    # The looks

    def run(self, first: Design, journal: Sequence[dict[str, Any]], on_sample: Result | None) -> None:
        """`first` is the best design found on the study's own sample, or the largest if there is none."""
        look, self._searched = Look(self.problem, self._confidence, 0), self.work.designs
        [reference] = self._test(look, self.problem, REFERENCE, [first])
        if on_sample and on_sample.status == "infeasible" and reference.verdict == MISSES:
            return
        if not self.best:
            self._steer_and_test(look, self.problem, reference, [], journal)
        candidates: Sequence[Design] = ()
        for number in range(1, 1 + (USUAL_LOOKS if self.settings.tolerance is None else MOST_LOOKS)):
            if self.settled or self._as_good_as_it_gets(
                first, cut_short=bool(on_sample and on_sample.stopped)
            ):
                return
            self.looks = number
            candidates = self._look(Look(self.problem, self._confidence, number), candidates or [first])

    def _as_good_as_it_gets(self, first: Design, *, cut_short: bool) -> bool:
        """Where there can be no bound, it is enough to confirm a design as good as the sample's optimum."""
        if not self.best:
            return False
        if objection := self.bounder.objection(self.incumbent):
            self.no_bound = NoBoundError(objection)
        if not (self.no_bound and self.no_bound.replicates == math.inf):
            return False
        if self.problem.optimised:
            return self.tests[first].verdict == MEETS
        return not cut_short and self.incumbent <= self.problem.cost(first)

    def _look(self, look: Look, candidates: Sequence[Design]) -> list[Design]:
        """Returns the candidates for the next."""
        sample = self._sample(look)
        [reference] = self._test(look, sample, REFERENCE, [self._reference(candidates)])
        anchor = reference if reference.verdict == MEETS or not self.problem.optimised else self.best
        found: list[Design] = []
        if not self.best:  # a design matters more than its bound
            found = self._steer_and_test(look, sample, reference, [])
            self._bound(look, sample, anchor or self.best)
            return found
        standing = self._bound(look, sample, anchor)
        if self.settled:
            return []
        return self._steer_and_test(look, sample, reference, standing)

    def _sample(self, look: Look) -> Problem:
        count = self.bounder.replicates(look.number)
        if self.no_bound and self.no_bound.replicates < math.inf:
            count = max(count, math.ceil(2 * self.no_bound.replicates))  # more replicates show more skew
        sample = look.sample(min(count, MOST_SAMPLE))
        while sample.model.footprint.memory > _MOST_MEMORY and sample.replicates > self.problem.replicates:
            sample = look.sample(sample.replicates // 2)
        return sample

    def _reference(self, candidates: Sequence[Design]) -> Design:
        """The design that is likeliest to be the true optimum."""
        if self.problem.optimised:
            return candidates[0]
        if close := self.too_close:
            return close[-1].design
        return self.best.design if self.best else max(self.tests.values(), key=lambda test: test.score).design

    def _test_size(self, look: Look, sample: Problem) -> int:
        fewest, most = _TEST_RATIO
        ratio = min(max(self._searched // 4, fewest), most) if look.number else fewest
        return min(max(FEWEST << look.number, ratio * sample.replicates), _MOST_TESTED)

    def _test(self, look: Look, sample: Problem, block: int, designs: list[Design]) -> list[Test]:
        as_reference = block == REFERENCE and look.number > 0
        count = self._test_size(look, sample)
        if self.bounder.steers_itself and self.problem.limits and self.steps:
            count = min(count << len(self.steps), _MOST_TESTED)  # to keep up with its checkpoints
        tests = run_tests(self.work, look, sample, block, designs, count, as_reference=as_reference)
        for test in tests:
            before = self.tests.get(test.design)
            if test.verdict != TOO_CLOSE or not (before and before.verdict == MEETS):
                self.tests[test.design] = test
        self.changed()
        return tests

    def _bound(self, look: Look, sample: Problem, anchor: Test | None) -> list[Design]:
        """Returns the designs that stand in its way."""
        if anchor is None or self.settled:
            return []
        stage, before = Stage(self.work, look, sample, anchor), self.work.designs
        try:
            step = self.bounder.take(stage, self.incumbent)
        except NoBoundError as reason:
            self.no_bound = reason
            return []
        except Stop as stop:
            if stop.reason not in (Reason.SIMULATIONS, Reason.REPLICATIONS):
                raise
            self.no_bound, self.short_of = NoBoundError(f"the {stop.reason} leaves too little"), stop.reason
            return []
        self.no_bound, self._searched = None, max(self._searched, self.work.designs - before)
        if self.best and not self.problem.optimised and step.value > self.incumbent and not self._is_loose:
            self.no_bound = NoBoundError(f"a confirmed design lies below it, against {self.bounder.assumes}")
            return []
        self.steps.append(Taken(stage, step))
        self.changed()
        return list(step.candidates)

    @property
    def _is_loose(self) -> bool:
        """Whether the bound may pass over designs that do meet the targets."""
        return any(constraint.tolerance for constraint in self.problem.study.constraint)

    def _steer_and_test(
        self,
        look: Look,
        sample: Problem,
        reference: Test,
        standing: list[Design],
        journal: Sequence[dict[str, Any]] = (),
    ) -> list[Design]:
        """Test a design that is likely to pass, with those `standing`. Returns the next candidates."""
        designs = list(standing)
        if not (self.bounder.steers_itself and self.best and self.steps):
            designs = [*self._steer(look, sample, reference, journal), *self._halfway(), *designs]
        if self.problem.optimised and self.best:  # it is tested as the next look's reference
            missed = {design for design, test in self.tests.items() if test.verdict == MISSES}
            close = reference.design if reference.verdict == TOO_CLOSE and len(designs) > 1 else None
            return [*(d for d in designs if d not in missed and d != close), self.best.design]
        again = [test.design for test in self.too_close[::-1] if test.look.number < look.number]
        designs = [
            design
            for design in dict.fromkeys([*designs, *again[:_MOST_RETESTED]])
            if design != reference.design and self.problem.cost(design) < self.incumbent
        ]
        if designs:
            self._test(look, sample, CANDIDATES, designs)
        return [self.best.design] if self.best else designs

    def _halfway(self) -> list[Design]:
        """Once steering has failed: between the dearest design that failed, and the incumbent or the top."""
        problem = self.problem
        cheaper = [test for test in self.tests.values() if problem.cost(test.design) < self.incumbent]
        if problem.optimised or not any(test.block == CANDIDATES for test in cheaper):
            return []
        low = max((test.design for test in cheaper), key=problem.cost)
        middle = (np.array(low) + np.array(self.best.design if self.best else problem.top)) / 2
        pairs = zip(problem.decisions, middle.tolist(), strict=True)
        design = tuple(value if decision.real else math.ceil(value) for decision, value in pairs)
        return [design] if problem.admits(design) and design not in self.tests else []

    def _steer(
        self, look: Look, sample: Problem, reference: Test, journal: Sequence[dict[str, Any]]
    ) -> list[Design]:
        problem = sample.varied(assumed_monotone=sample.study.monotone_in_mean and sample.countable)
        has_top = problem.admits(problem.top)
        if problem.limits:
            designs = [reference.design, problem.top] if has_top and problem.provable else [reference.design]
            values = self.work.values(sample, designs, range(sample.replicates), new=False)
            here, *top = (sample.outcome(*pair) for pair in zip(designs, values.swapaxes(0, 1), strict=True))
            count = self._test_size(look, sample)
            caution = 1.0 if reference.verdict == MEETS else AFTER_FAILURE if self.best else UNTIL_CONFIRMED
            limits = safe_limits(sample, reference, here, top[0] if top else None, count, caution)
            problem = problem.varied(limits=limits)
        search = search_sample(
            self.work,
            problem,
            self._method,
            _STEERING_SHARE,
            start=reference.design,
            proving=False,
            earlier=journal,
        )
        if (answer := search.board.answer_design) and problem.admits(answer):
            return [answer]
        return [problem.top] if has_top and not self.best else []


def true_limit(anchor: Test, gap: float) -> float:
    """No true objective is better than the good end of the anchor's interval, and `gap` more."""
    problem = anchor.trial.problem
    assert problem.optimised
    low, high = anchor.trial.interval(problem.optimised, anchor.tail)
    return high + gap if problem.sense > 0 else low - gap


def cost_gap(cost: float, bound: float) -> float:
    """Rid of rounding noise, as costs are."""
    return float(f"{max(cost - bound, 0.0):.10g}")
