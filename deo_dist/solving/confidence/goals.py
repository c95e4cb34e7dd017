"""The two kinds of `--confidence` run: for the least cost, and for a simulated objective."""

import math
from collections.abc import Sequence

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.solving.confidence.claim import Claiming
from deo_dist.solving.confidence.confirmation import Confirmation
from deo_dist.solving.confidence.estimated import WithEstimates
from deo_dist.solving.confidence.looks import CANDIDATES, MOST_LOOKS, Look
from deo_dist.solving.confidence.procedure import Taken
from deo_dist.solving.confidence.testing import Test
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, TOO_CLOSE
from deo_dist.statistics.constants import FOR_A_CLOSE_CALL, MILD_SKEW
from deo_dist.statistics.intervals import skewness
from deo_dist.statistics.sizes import for_skew

_MOST_RETESTED = 2  # the most designs to retest after a close call; each takes a share of the risk
_REFINEMENTS = 4  # looks without a bound, after the last one with a bound
_HOPELESS = 0.3  # a design whose mean missed a limit by this share of it gets no long test
_MOST_CALLS = 8000  # the most calls in a long test of a user's simulator, whose speed is unknown


def procedure_for(work: Work, problem: Problem, method: Method, settings: Settings) -> Confirmation:
    if problem.is_estimated:
        return WithEstimates(work, problem, method, settings)
    return (BestObjective if problem.optimised else LeastCost)(work, problem, method, settings)


class LeastCost(Claiming):
    @property
    def best_step(self) -> Taken | None:
        return max(self.steps, key=lambda taken: taken.step.value, default=None)

    @property
    def best(self) -> Test | None:
        return min(self.confirmed, key=lambda test: test.score, default=None)

    @property
    def incumbent(self) -> float:
        return self.best.score if self.best else math.inf

    @property
    def bound(self) -> float | None:
        if self.incumbent == self.problem.cost(self.problem.bottom):
            return self.incumbent
        return min(taken.step.value, self.incumbent) if (taken := self.best_step) else None

    @property
    def gap(self) -> float | None:
        """The incumbent's cost minus the bound, rounded like a cost."""
        if self.bound is None or not self.best:
            return None
        return float(f"{max(self.incumbent - self.bound, 0.0):.10g}")

    def _matches(self, first: Design, *, cut_short: bool) -> bool:
        return not cut_short and self.incumbent <= self.problem.cost(first)

    def _reference(self, candidates: Sequence[Design]) -> Design:
        if close := self.too_close:
            return close[-1].design
        return self.best.design if self.best else max(self.tests.values(), key=lambda test: test.score).design

    def _next(self, look: Look, sample: Problem, reference: Test, designs: list[Design]) -> list[Design]:
        def worth_testing(designs: list[Design]) -> list[Design]:
            cheaper = (
                design for design in dict.fromkeys(designs) if self.problem.cost(design) < self.incumbent
            )
            return [design for design in cheaper if design != reference.design]

        failed_before = any(
            test.block == CANDIDATES and test.score < self.incumbent for test in self.tests.values()
        )
        if failed_before or not worth_testing(
            designs[:1]
        ):  # the search's candidates have failed, or none is new
            designs = [*designs, *self._halfway()]
        again = [test.design for test in self.too_close[::-1] if test.look.number < look.number]
        if designs := worth_testing([*designs, *again[:_MOST_RETESTED]]):
            self._test(look, sample, CANDIDATES, designs)
        return [self.best.design] if self.best else designs

    def _halfway(self) -> list[Design]:
        """Return the design between the most expensive one that failed, and the incumbent or the largest."""
        problem = self.problem
        cheaper = [design for design in self.tests if problem.cost(design) < self.incumbent]
        if not cheaper:
            return []
        middle = (
            np.array(max(cheaper, key=problem.cost)) + (self.best.design if self.best else problem.top)
        ) / 2
        pairs = zip(problem.decisions, middle.tolist(), strict=True)
        design = tuple(value if decision.real else math.ceil(value) for decision, value in pairs)
        is_new = design not in self.tests and problem.cost(design) < self.incumbent
        return [design] if is_new and problem.admits(design) else []

    def _refine(self) -> None:
        """Give cheaper designs a long test, if skewed noise has kept the usual tests from confirming them."""
        for number in range(self.looks + 1, min(self.looks + _REFINEMENTS, MOST_LOOKS) + 1):
            if self.settled or not (count := self._size_for_skew()):
                return
            hopeful = [
                test.design
                for test in self.too_close
                if 4 * test.trial.replicates <= count and self.problem.excess(test.trial.outcome) < _HOPELESS
            ]
            if not (designs := hopeful[-1:] or self._halfway()) or (
                hopeful and not self.work.affords(1, count)
            ):
                return
            self.looks, look = number, Look(self.problem, self.confidence, number)
            self._test(
                look, look.sample(self.problem.replicates), CANDIDATES, designs, count if hopeful else 0
            )

    def _size_for_skew(self) -> int:
        """Return the replicates for a long test, or 0 if no target of a design near its limit is skewed."""
        trials = [test.trial for test in (*self.too_close, *filter(None, [self.best]))]
        values = [trial.values(limit.metric) for trial in trials for limit in self.problem.limits]
        skews = [abs(skewness(each)) for each in values if len(each) > 2 and np.isfinite(each).all()]
        if (skew := max(skews, default=0.0)) <= 2 * MILD_SKEW:
            return 0
        return int(
            min(FOR_A_CLOSE_CALL * for_skew(skew), trials[0].affordable if trials[0].draws else _MOST_CALLS)
        )


class BestObjective(Claiming):
    """The procedure for a simulated objective. Its values compare only within a look, or by their gaps."""

    @property
    def best_step(self) -> Taken | None:
        standing = [taken for taken in self.steps if taken.stage.anchor.design not in self.refuted]
        return min(reversed(standing), key=lambda taken: taken.step.value, default=None)

    @property
    def best(self) -> Test | None:
        if taken := self.best_step:
            return taken.stage.anchor
        return min(self.confirmed, key=lambda test: (-test.look.number, test.block, test.score), default=None)

    @property
    def bound(self) -> float | None:
        """The good end of the anchor's confidence interval, moved further by the gap."""
        if not (taken := self.best_step):
            return None
        assert self.problem.optimised
        low, high = taken.stage.anchor.trial.interval(self.problem.optimised, taken.stage.anchor.tail)
        return high + taken.step.value if self.problem.sense > 0 else low - taken.step.value

    @property
    def gap(self) -> float | None:
        return self.best_step.step.value if self.best_step else None

    def _matches(self, first: Design, *, cut_short: bool) -> bool:
        return self.tests[first].verdict == MEETS

    def _reference(self, candidates: Sequence[Design]) -> Design:
        return candidates[0]

    def _next(self, look: Look, sample: Problem, reference: Test, designs: list[Design]) -> list[Design]:
        if self.best:  # the first candidate is tested as the next look's reference
            close = reference.design if reference.verdict == TOO_CLOSE and len(designs) > 1 else None
            return [
                *(each for each in designs if each not in self.refuted and each != close),
                self.best.design,
            ]
        again = [test.design for test in self.too_close[::-1] if test.look.number < look.number]
        if designs := [
            each for each in dict.fromkeys([*designs, *again[:_MOST_RETESTED]]) if each != reference.design
        ]:
            self._test(look, sample, CANDIDATES, designs)
        return [self.best.design] if self.best else designs
