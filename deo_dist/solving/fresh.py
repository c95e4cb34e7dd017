"""Simulating designs on replicates that no search has seen."""

from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from deo_dist.allowance import Allowance
from deo_dist.errors import InputError
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.requests import SIMULATE, AssessTailRisk
from deo_dist.runs.storage import JsonLines
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.trial import Trial

# Replicates come in blocks of a million, beyond any that a study can have. Each use has its own.
VALIDATING, INTERVALS, VALUING = 1, 100, 101
CONFIRMING = 2
"""And the seven after it: a pilot and a test for each look."""


class Fresh:
    """One block of replicates."""

    def __init__(
        self, problem: Problem, pool: Pool, allowance: Allowance, block: int, journals: Path | None = None
    ) -> None:
        """With a folder for `journals`, a resumed command reads the results back."""
        self._problem, self._pool, self._allowance = problem, pool, allowance
        self._block, self._journals = block, journals
        self._trials: dict[Design, Trial] = {}
        self.simulations, self.replications, self.seconds = 0, 0, 0.0

    def _evaluator(self, replicates: range, journal: JsonLines | None = None) -> Evaluator:
        left = Allowance(self._allowance.remaining, interrupted=self._allowance.interrupted)
        earlier, record = (journal.read(), journal.append) if journal else ([], None)
        return Evaluator(
            self._problem, self._pool, left, earlier=earlier, record=record, replicates=replicates
        )

    def trials(self, designs: list[Design], count: int) -> list[Trial]:
        """On the block's first `count` replicates. All of `designs` must have had equally many so far."""
        done = self._trials[designs[0]].replicates if designs and designs[0] in self._trials else 0
        with ExitStack() as stack:
            journal = None
            if self._journals:
                name = f"fresh-{self._block}-{done}-{count}" if done else f"fresh-{self._block}"
                journal = stack.enter_context(closing(JsonLines(self._journals / f"{name}.jsonl")))
            evaluator = self._evaluator(
                range(self._block * 10**6 + done, self._block * 10**6 + count), journal
            )
            evaluator.submit(SIMULATE, designs)
            outcomes = [evaluator.result(design) for design in designs]
        self.seconds += evaluator.seconds
        self.replications += evaluator.replications
        self.simulations += 0 if done else evaluator.simulations
        for outcome in outcomes:
            if before := self._trials.get(outcome.design):
                values, tail_risk = np.concatenate([before.outcome.values, outcome.values]), before.tail_risk
            else:
                values, tail_risk = (
                    outcome.values,
                    self._evaluator(range(1)).answer(AssessTailRisk(), outcome.design),
                )
            self._trials[outcome.design] = Trial(
                self._problem, self._problem.outcome(outcome.design, values), tail_risk
            )
        return [self._trials[design] for design in designs]

    def enough(self, designs: list[Design], count: int, tail: float) -> list[Trial]:
        """On `count` replicates, and on more where a verdict needs them and they can be afforded."""
        trials = self.trials(designs, count)
        while wanting := [t for t in trials if t.replicates < t.needed(tail) <= t.affordable]:
            count = max(2 * count, min(trial.needed(tail) for trial in wanting))
            trials = self.trials([trial.outcome.design for trial in wanting], count)
        return [self._trials[design] for design in designs]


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
