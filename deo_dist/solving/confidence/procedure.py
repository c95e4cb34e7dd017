"""The sequence of looks in `deo solve --confidence`, as described in docs/confidence.md.

What differs between least cost and a simulated objective is in goals.py.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Stop
from deo_dist.solving.confidence.bound import NoBoundError, Stage, Step
from deo_dist.solving.confidence.confirmation import Confirmation
from deo_dist.solving.confidence.grounds import bounders_for
from deo_dist.solving.confidence.looks import MOST_LOOKS, REFERENCE, USUAL_LOOKS, Look
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.steering import AFTER_FAILURE, UNTIL_CONFIRMED, safe_limits
from deo_dist.solving.confidence.testing import Test, checked_on_sample, run_tests
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE
from deo_dist.statistics.constants import FEWEST_FOR_A_TEST
from deo_dist.statistics.sizes import to_discard

_CLOSE_ENOUGH = 0.01  # the default relative gap for a real-valued objective, where a gap of 0 is out of reach
_STEERING_SHARE = 0.25  # the share of the remaining limits for a search for candidates
MOST_SAMPLE, _MOST_MEMORY = 100_000, 3e9  # replicates, and bytes on each worker
_MOST_TESTED = 900_000  # the most replicates in a test, so that they stay within their block
_TEST_RATIO = 2, 8
"""The range of a test's size, as a multiple of the sample's. Longer searches get larger tests."""


@dataclass(frozen=True)
class Taken:
    """A step of the bound."""

    stage: Stage
    step: Step


class Procedure(Confirmation):
    def __init__(self, work: Work, problem: Problem, method: Method, settings: Settings) -> None:
        super().__init__(work, problem, method, settings)
        self.bounder, *self._others = bounders_for(problem, self.prover, settings.tolerance)
        self.refuted: set[Design] = set()
        """The designs whose last test showed that they miss, whatever an earlier one showed."""
        self.steps: list[Taken] = []
        self._searched = 1
        """The most designs that any search has simulated."""

    # What is known

    @property
    @abstractmethod
    def best_step(self) -> Taken | None: ...

    @property
    def incumbent(self) -> float:
        """The least confirmed cost, if cost is the objective."""
        return math.inf

    @property
    def needs_only_a_search(self) -> bool:
        return not self.problem.limits and self.bounder.objection(math.inf) is not None

    @property
    def confirmed(self) -> list[Test]:
        return [test for test in self.tests.values() if test.verdict == MEETS]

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
        look, self._searched = Look(self.problem, self.confidence, 0), self.work.designs
        start = self.settings.start_in(self.problem)
        rivals = [start] if start and start != first and self.problem.admits(start) else []
        reference, *_ = self._test(look, self.problem, REFERENCE, [first, *rivals])
        if on_sample and on_sample.status == "infeasible" and reference.verdict == MISSES:
            return
        if not self.best:
            self._steer_and_test(look, self.problem, reference, [], journal)
        candidates: Sequence[Design] = ()
        for number in range(1, 1 + (USUAL_LOOKS if self.settings.tolerance is None else MOST_LOOKS)):
            if self.settled or self._as_good_as_it_gets(
                first, cut_short=bool(on_sample and on_sample.stopped)
            ):
                break
            self.looks = number
            candidates = self._look(Look(self.problem, self.confidence, number), candidates or [first])
        self._refine()

    def _as_good_as_it_gets(self, first: Design, *, cut_short: bool) -> bool:
        """Return whether no bound is possible, and the confirmed design matches the sample's optimum."""
        if not self.best:
            return False
        if objection := self.bounder.objection(self.incumbent):
            self.no_bound = NoBoundError(objection)
        if not (self.no_bound and self.no_bound.replicates == math.inf):
            return False
        return self._matches(first, cut_short=cut_short)

    @abstractmethod
    def _matches(self, first: Design, *, cut_short: bool) -> bool:
        """Whether the confirmed design is as good as `first`, the best on the study's own sample."""

    @abstractmethod
    def _reference(self, candidates: Sequence[Design]) -> Design:
        """Return the design that is likeliest to be the true optimum."""

    @abstractmethod
    def _next(self, look: Look, sample: Problem, reference: Test, designs: list[Design]) -> list[Design]:
        """Act on the `designs` that a look has proposed, and return the candidates for the next look."""

    def _refine(self) -> None:
        """Look for a better design after the last look at the bound."""

    def _look(self, look: Look, candidates: Sequence[Design]) -> list[Design]:
        """Run one look, and return the candidates for the next."""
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
        if not self.bounder.steers_itself:  # the bound then judges designs on this sample
            draws = min(test.trial.fewest_draws for test in self.tests.values())
            affordable = (
                self.work.ledger.left.replications * _STEERING_SHARE / max(self._searched, 1) / USUAL_LOOKS
            )
            count = max(count, int(min(to_discard(draws, self.problem.size), affordable)))
        if self.no_bound and self.no_bound.replicates < math.inf:
            count = max(count, math.ceil(2 * self.no_bound.replicates))  # more replicates show more skew
        sample = look.sample(min(count, MOST_SAMPLE))
        while sample.model.footprint.memory > _MOST_MEMORY and sample.replicates > self.problem.replicates:
            sample = look.sample(sample.replicates // 2)
        return sample

    def _test_size(self, look: Look, sample: Problem) -> int:
        fewest, most = _TEST_RATIO
        ratio = min(max(self._searched // 4, fewest), most) if look.number else fewest
        return min(max(FEWEST_FOR_A_TEST << look.number, ratio * sample.replicates), _MOST_TESTED)

    def _test(
        self, look: Look, sample: Problem, block: int, designs: list[Design], fewest: int = 0
    ) -> list[Test]:
        as_reference = block == REFERENCE and look.number > 0
        count = max(self._test_size(look, sample), fewest)
        if self.bounder.steers_itself and self.problem.limits and self.steps:
            count = min(count << len(self.steps), _MOST_TESTED)  # to keep up with the bound's checkpoints
        # An objective's anchor is returned with the test of its own look, so that test must be complete.
        earlier = None if self.problem.optimised else self.tests
        tests = run_tests(
            self.work, look, sample, block, designs, count, as_reference=as_reference, earlier=earlier
        )
        tests = [checked_on_sample(self.work, self.problem, test) for test in tests]
        for test in tests:
            if self._replaces(test, self.tests.get(test.design)):
                self.tests[test.design] = test
        self.refuted = {design for design, test in self.tests.items() if test.verdict == MISSES}
        self.changed()
        return tests

    @staticmethod
    def _replaces(test: Test, before: Test | None) -> bool:
        """Whether `test` says more about its design than the test `before` it."""
        if before is None or MISSES in (test.verdict, before.verdict):
            return True
        return (
            test.verdict == MEETS
            if test.verdict != before.verdict
            else test.trial.replicates >= before.trial.replicates
        )

    def _bound(self, look: Look, sample: Problem, anchor: Test | None) -> list[Design]:
        """Take a step of the bound, and return the designs that prevent a better bound."""
        if anchor is None or self.settled:
            return []
        stage, before = Stage(self.work, look, sample, anchor), self.work.designs
        try:
            step = self._take(stage)
        except NoBoundError as reason:
            self.no_bound = reason
            return []
        except Stop as stop:
            self._without_room_for_a_bound(stop)
            return []
        self.no_bound, self._searched = None, max(self._searched, self.work.designs - before)
        if self.best and not self.problem.optimised and step.value > self.incumbent and not self._is_loose:
            self.no_bound = NoBoundError(
                f"a confirmed design costs less than the bound, which contradicts {self.bounder.assumes}"
            )
            return []
        self.steps.append(Taken(stage, step))
        self.changed()
        return list(step.candidates)

    def _take(self, stage: Stage) -> Step:
        """Take a step of the bound. If it has no first step within the usual looks, try the other kinds."""
        try:
            return self.bounder.take(stage, self.incumbent)
        except NoBoundError as reason:
            if self.steps or (reason.replicates < math.inf and stage.look.number < USUAL_LOOKS):
                raise
            for other in (each for each in self._others if not each.objection(self.incumbent)):
                with suppress(NoBoundError):
                    step, self.bounder = other.take(stage, self.incumbent), other
                    return step
            raise

    @property
    def _is_loose(self) -> bool:
        """Whether a tolerance lets the bound skip designs that do meet the targets."""
        return any(constraint.tolerance for constraint in self.problem.study.constraint)

    def _steer_and_test(
        self,
        look: Look,
        sample: Problem,
        reference: Test,
        standing: list[Design],
        journal: Sequence[dict[str, Any]] = (),
    ) -> list[Design]:
        """Test a design that is likely to pass, and the designs in `standing`. Return the next candidates."""
        designs = list(standing)
        if not (self.bounder.steers_itself and self.best and self.steps):
            designs = [*self._steer(look, sample, reference, journal), *designs]
        return self._next(look, sample, reference, designs)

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
