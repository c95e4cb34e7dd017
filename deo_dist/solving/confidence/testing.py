"""Testing designs against their targets, on replicates that had no part in choosing them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.solving.confidence.looks import Look
from deo_dist.solving.confidence.noise import replicates_to_judge_noise
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.fresh import replicates_in
from deo_dist.solving.trial import MEETS, MISSES, Trial

FEWEST = 30
"""Replicates on which a design may be confirmed."""


@dataclass(frozen=True)
class Test:
    look: Look
    block: int
    rivals: int
    """The designs that shared the round's risk, this one among them."""
    trial: Trial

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
        if math.isinf(self.score):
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


def run_tests(
    work: Work,
    look: Look,
    problem: Problem,
    block: int,
    designs: list[Design],
    count: int,
    *,
    as_reference: bool = False,
) -> list[Test]:
    """On `count` replicates, or more where a verdict needs them, as far as the limits go.

    A design that is shown to miss gets no more, unless it is the reference for a bound.
    """
    work.require(len(designs), FEWEST * len(designs))
    tests: dict[Design, Test] = {}
    going, done = designs, 0
    count = int(min(count, max(work.ledger.left.replications / 2 / len(designs), FEWEST)))
    upto = count if as_reference else max(FEWEST, count // 4)
    while going:
        values = work.values(problem, going, replicates_in(block, done, upto), new=not done)
        for design, more in zip(going, values.swapaxes(0, 1), strict=True):
            before = tests[design].trial if done else None
            whole = np.concatenate([before.outcome.values, more]) if before else more
            tests[design] = Test(look, block, len(designs), work.trial(problem, design, whole, before))
        done = upto
        wanted = {design: _wanted(tests[design], count, as_reference) for design in going}
        going = [design for design in going if wanted[design] > done]
        if going:
            upto = count if done < count else max(2 * done, min(wanted[design] for design in going))
            if not work.affords(len(going), upto - done):
                break
    return [tests[design] for design in designs]


def _wanted(test: Test, count: int, as_reference: bool) -> int:
    trial = test.trial
    needed = replicates_to_judge_noise(trial) if as_reference else 0
    if test.verdict != MISSES:
        for_doubts = trial.needed(test.tail)
        worth_it = for_doubts <= trial.affordable and _could_pass(test, for_doubts)
        needed = max(needed, count, for_doubts if worth_it else 0)
    return needed


def _could_pass(test: Test, replicates: int) -> bool:
    """Whether it would, if its means stayed and its intervals narrowed in proportion to the replicates."""
    narrowing = test.trial.replicates / replicates
    for limit, row in zip(test.trial.problem.limits, test.constraints, strict=True):
        slack = limit.slack(row["mean"])
        width = slack - min(limit.slack(row["mean_low"]), limit.slack(row["mean_high"]))
        if math.isfinite(width) and slack < width * narrowing:
            return False
    return True
