"""Simulating designs on replicates that no search has seen."""

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.requests import AssessTailRisk
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.trial import Trial

# Replicates come in blocks of a million, beyond any that a study can have. Each use has its own.
VALIDATING, INTERVALS, START_UP = 1, 100, 101


class Fresh:
    """Runs designs on one block of fresh replicates."""

    def __init__(self, problem: Problem, pool: Pool, ledger: Ledger, block: int) -> None:
        self._problem, self._pool, self._ledger, self._block = problem, pool, ledger, block
        self._trials: dict[Design, Trial] = {}
        self.seconds = 0.0

    def _evaluator(self, replicates: range) -> Evaluator:
        return Evaluator(self._problem, self._pool, self._ledger.aside(), replicates=replicates)

    def trial(self, design: Design, count: int) -> Trial:
        """Simulate the design on the block's first `count` replicates."""
        if (before := self._trials.get(design)) and before.replicates == count:
            return before
        evaluator = self._evaluator(replicates_in(self._block, before.replicates if before else 0, count))
        values = evaluator.result(design).values
        self.seconds += evaluator.ledger.timed["simulation"]
        if before:
            values, tail_risk = np.concatenate([before.outcome.values, values]), before.tail_risk
        else:
            tail_risk = self._evaluator(range(1)).answer(AssessTailRisk(), design)
        self._trials[design] = Trial(self._problem, self._problem.outcome(design, values), tail_risk)
        return self._trials[design]

    def enough(self, design: Design, count: int, tail: float) -> Trial:
        """Simulate `count` replicates, and more if a verdict needs them and they are affordable."""
        trial = self.trial(design, count)
        while trial.replicates < (needed := trial.needed(tail)) <= trial.affordable:
            trial = self.trial(design, max(2 * trial.replicates, needed))
        return trial


def replicates_in(block: int, start: int, stop: int) -> range:
    return range(block * 10**6 + start, block * 10**6 + stop)


def require_randomness(problem: Problem) -> None:
    if not problem.random:
        raise InputError(
            "nothing in this study is random, so fresh replicates would repeat the sample; "
            "give its data `resample = true`, or use a distribution"
        )


def replay_notes(problem: Problem) -> list[str]:
    if replayed := ", ".join(source.name for source in problem.model.sources or [] if source.rows):
        return [f"Every replicate replays the same {replayed}, so the intervals leave out that noise."]
    return []
