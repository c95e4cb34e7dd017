"""Testing designs against their targets, on replicates that had no part in choosing them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.confidence.looks import Look
from deo_dist.solving.confidence.noise import replicates_to_judge_noise
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.fresh import replicates_in
from deo_dist.solving.trial import MEETS, MISSES, Trial
from deo_dist.statistics.constants import FEWEST_FOR_A_TEST
from deo_dist.statistics.sizes import to_confirm

_LONG = 1000  # after this many replicates, a test ends if a mean misses its limit


@dataclass(frozen=True)
class Test:
    look: Look
    block: int
    rivals: int
    """The number of designs that shared the round's risk, including this one."""
    trial: Trial
    fails_on_sample: bool = False
    """Whether the design deadlocks on the study's own sample, although none of these replicates did."""

    @property
    def design(self) -> Design:
        return self.trial.outcome.design

    @property
    def tail(self) -> float:
        return self.look.test_tail(self.rivals)

    @cached_property
    def _judged(self) -> tuple[str | None, list[dict[str, Any]]]:
        return self.trial.judge(self.tail)

    @property
    def verdict(self) -> str:
        if self.fails_on_sample or math.isinf(self.score):
            return MISSES
        return self._judged[0] or MEETS

    @property
    def constraints(self) -> list[dict[str, Any]]:
        return self._judged[1]

    @property
    def score(self) -> float:
        """The cost, or else the objective on these replicates, negated if more is better."""
        return self.trial.problem.score(self.trial.outcome)

    def to_json(self) -> dict[str, Any]:
        named = self.trial.problem.named(self.design)
        facts = {"look": self.look.number, "block": self.block, "rivals": self.rivals}
        return {"design": named, "replicates": self.trial.replicates} | facts


def fixed_test(
    work: Work, look: Look, problem: Problem, block: int, design: Design, count: int, rivals: int = 1
) -> Test:
    """Run the design on exactly `count` replicates."""
    values = work.values(problem, [design], replicates_in(block, 0, count), new=True)[:, 0]
    return Test(look, block, rivals, work.trial(problem, design, values))


def run_tests(
    work: Work,
    look: Look,
    problem: Problem,
    block: int,
    designs: list[Design],
    count: int,
    *,
    as_reference: bool = False,
    earlier: Mapping[Design, Test] | None = None,
) -> list[Test]:
    """Test the designs on `count` replicates, or on more where a verdict needs them and the limits allow.

    A design that is shown to miss gets no more replicates, unless it is the reference for a bound. A design
    also gets no extra replicates if one of its `earlier` tests already had as many.
    """
    work.require(len(designs), FEWEST_FOR_A_TEST * len(designs))
    tests: dict[Design, Test] = {}
    going, done, spare = designs, 0, work.ledger.left.replications / 2 / len(designs)
    count = int(min(count, max(spare, FEWEST_FOR_A_TEST)))
    upto = count if as_reference else max(FEWEST_FOR_A_TEST, count // 4)
    while going:
        values = work.values(problem, going, replicates_in(block, done, upto), new=not done)
        wanted = {}
        for design, more in zip(going, values.swapaxes(0, 1), strict=True):
            before = tests[design].trial if done else None
            whole = np.concatenate([before.outcome.values, more]) if before else more
            test = tests[design] = Test(look, block, len(designs), work.trial(problem, design, whole, before))
            extra = _for_a_verdict(test, spare)
            if earlier and design in earlier and extra <= earlier[design].trial.replicates:
                extra = extra if test.verdict == MEETS != earlier[design].verdict else 0
            for_noise = replicates_to_judge_noise(test.trial) if as_reference else 0
            wanted[design] = max(extra, for_noise, 0 if _is_hopeless(test) else count)
        done, going = upto, [design for design in going if wanted[design] > upto]
        if going:
            upto = count if done < count else min(wanted[design] for design in going)
            if done >= count and any(tests[design].verdict != MEETS for design in going):
                upto = max(upto, 2 * done)
            else:  # no verdict waits for these replicates, so a part of them is still of use
                while upto > 2 * done and not work.affords(len(going), upto - done):
                    upto //= 2
            if not work.affords(len(going), upto - done):
                break
    return [tests[design] for design in designs]


def checked_on_sample(work: Work, problem: Problem, test: Test) -> Test:
    """Return the test as a miss if it has passed, but its design deadlocks on the study's own sample."""
    trial = test.trial
    if test.verdict != MEETS or not (trial.tail_risk and trial.tail_risk.deadlock):
        return test
    outcome = Evaluator(problem, work.pool, work.ledger.aside()).result(test.design)
    return replace(test, fails_on_sample=outcome.failed)


def _is_hopeless(test: Test) -> bool:
    """Return whether to end the test early. That can only withhold a confirmation, so it adds no risk."""
    trial = test.trial
    return test.verdict == MISSES or (trial.replicates >= _LONG and trial.problem.excess(trial.outcome) > 0)


def _for_a_verdict(test: Test, spare: float) -> int:
    """Return the replicates that would answer the test's doubts, or show a rare outcome if it has passed."""
    trial = test.trial
    if test.verdict == MEETS:
        return int(min(to_confirm(trial.fewest_draws), trial.affordable, spare))
    needed = 0 if test.verdict == MISSES else trial.needed(test.tail)
    return needed if 0 < needed <= trial.affordable and _could_pass(test, needed) else 0


def _could_pass(test: Test, replicates: int) -> bool:
    """Return whether the test would pass if its means held and its intervals shrank as 1 / `replicates`."""
    narrowing = test.trial.replicates / replicates
    for limit, row in zip(test.trial.problem.limits, test.constraints, strict=True):
        slack = limit.slack(row["mean"])
        width = slack - min(limit.slack(row["mean_low"]), limit.slack(row["mean_high"]))
        if math.isfinite(width) and slack < width * narrowing:
            return False
    return True
