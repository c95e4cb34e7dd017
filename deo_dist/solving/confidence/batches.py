"""The bound from independent samples, for proofs that need plain means: downtime reductions and path cuts.

If the noise is symmetric, the true optimum x* meets its target on a sample with a chance of at least 1/2. It
therefore meets it on at least one of m samples, except with a chance of 2 ** -m, so the least of their
optimal costs is a lower bound. For an objective, x* leads the anchor on at least one of the samples by as
much as it truly does.

The argument holds for one target. Any others are left out, which can only lower the bound.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from deo_dist.problem import Problem
from deo_dist.proof.cut import FlawError
from deo_dist.solving.checking import checked_claim
from deo_dist.solving.confidence.bound import (
    SEARCH_SHARE,
    Bounder,
    NoBoundError,
    Stage,
    Step,
    monotone_in_words,
    require_trust,
)
from deo_dist.solving.confidence.searches import certified, proven_level, search_sample
from deo_dist.solving.confidence.typical import candidates_of, value_of
from deo_dist.statistics.risk import batches_for


class Batches(Bounder):
    ground = "monotone batches"

    @property
    def assumes(self) -> str:
        return monotone_in_words(self.problem)

    def replicates(self, look: int) -> int:
        """Return the number of replicates in each batch."""
        return self.problem.replicates << (look - 1)

    def fewest_replicates(self, stage: Stage, evidence: dict[str, Any]) -> int:
        return stage.sample.replicates * len(evidence["certificates"])

    def _problems(self, stage: Stage) -> tuple[int, Iterator[tuple[Problem, float]]]:
        """Return the number of batches, and each batch's problem with the anchor's score on it."""
        anchor, size, tail = stage.anchor, stage.sample.replicates, stage.look.bound_tail
        if not (noise := stage.objective):
            limit = max(stage.limits, key=lambda each: each.excess(anchor.trial.outcome.metrics[each.metric]))
            noise = stage.noise(limit.metric, limit.sense)
        require_trust(noise, size, paired=bool(stage.objective))
        # A control variate: a batch counts the difference from the anchor, plus the anchor's true value.
        true_value = None
        if not stage.objective and noise.paired <= size and anchor.trial.replicates > 4 * size:
            tail /= 2
            true_value = max(anchor.trial.interval(noise.metric, tail), key=lambda end: noise.sense * end)
        count = batches_for(tail)

        def problems() -> Iterator[tuple[Problem, float]]:
            for batch in range(count):
                problem = stage.look.sample(size, batch) if batch else stage.sample
                values = stage.work.values(problem, [anchor.design], range(size), new=False)[:, 0]
                outcome = problem.outcome(anchor.design, values)
                if stage.objective:
                    yield problem.varied(limits=[]), problem.score(outcome)
                    continue
                luck = 0.0 if true_value is None else outcome.metrics[limit.metric] - true_value
                yield (
                    problem.varied(
                        limits=[replace(limit, value=limit.value + (luck if math.isfinite(luck) else 0))]
                    ),
                    0.0,
                )

        return count, problems()

    def take(self, stage: Stage, incumbent: float) -> Step:
        (count, problems), steps = self._problems(stage), []
        for done, (problem, anchor_score) in enumerate(problems):
            share = min(SEARCH_SHARE, 0.9 / (count - done))
            search = search_sample(
                stage.work, problem, self.method, share, start=stage.anchor.design, proving=True
            )
            if (found := certified(search)) is None:
                raise NoBoundError("a limit stopped its search")
            steps.append(Step(value_of(problem, found[0], anchor_score), found[1], candidates_of(search)))
        weakest = max(steps, key=lambda step: step.value if self.problem.optimised else -step.value)
        return Step(weakest.value, {"certificates": [step.evidence for step in steps]}, weakest.candidates)

    def check(self, stage: Stage, evidence: dict[str, Any]) -> float:
        (count, problems), values = self._problems(stage), []
        if len(evidence["certificates"]) != count:
            raise FlawError(f"the bound needs {count} batches")
        for (problem, anchor_score), stated in zip(problems, evidence["certificates"], strict=True):
            claim = checked_claim(problem, stated, stage.work.pool, stage.work.ledger)
            values.append(value_of(problem, proven_level(claim), anchor_score))
        return max(values) if self.problem.optimised else min(values)
