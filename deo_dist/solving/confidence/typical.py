"""The bound from a monotone sample, by typical values (statistics/halves.py).

The confidence limit from typical values is monotone in every replicate. A corner whose limit misses the
target therefore rules out all the designs below it, and the usual searches and certificates apply unchanged.

Nearby designs share most of their noise. So where that can be trusted, each half counts a design's difference
from the anchor, plus a typical value of the anchor on its own, more numerous replicates: a control variate.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem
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
from deo_dist.solving.confidence.noise import Noise
from deo_dist.solving.confidence.searches import certified, proven_level, search_sample
from deo_dist.solving.confidence.work import fingerprint
from deo_dist.statistics.constants import UNSEEN_TYPICAL
from deo_dist.statistics.halves import can_reach, means_of_halves, upper_limits


@dataclass
class TypicalLimits:
    """A `Statistic` that puts a confidence limit, on the good side, in place of each target's value."""

    noises: list[Noise]
    columns: list[int]
    counts: list[int | None]
    """The column of each ratio's count."""
    tail: float
    offsets: Floats = field(init=False)
    """The offsets to subtract, as [half, target]."""

    def __post_init__(self) -> None:
        self.offsets = np.zeros((1, len(self.noises)))

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.tail, self.noises, self.offsets)

    def _weights(self, values: Floats) -> Floats:
        return np.column_stack([np.ones(len(values)) if k is None else values[:, k] for k in self.counts])

    def on_halves(self, values: Floats, draw: int = 0) -> Floats:
        """Return [half, target] for one design's [replicate, metric], with NaN where a half has no job."""
        return means_of_halves(values[:, self.columns], self._weights(values), self.tail, draw)

    def __call__(self, values: Floats, pooled: Floats) -> Floats:
        found = pooled.copy()
        for design in np.ndindex(pooled.shape[:-1]):
            found[design][self.columns] = self._limits(values[:, *design], pooled[design][self.columns])
        return found

    def _limits(self, values: Floats, means: Floats) -> Floats:
        senses = np.array([noise.sense for noise in self.noises])
        best = upper_limits((self.on_halves(values) - self.offsets) * senses, self.tail)
        centres, jobs = means - np.nanmean(self.offsets, axis=0), self._weights(values).sum(axis=0)
        limits = best * senses
        for k, noise in enumerate(self.noises):
            if noise.is_chance and not self.offsets[:, k].any():
                limits[k] = noise.chance_limit(means[k], len(values), self.tail)
            elif not math.isfinite(means[k]):
                limits[k] = means[k]
            else:  # keep a margin for unseen outcomes, however alike the replicates were
                least = noise.sense * centres[k] + UNSEEN_TYPICAL * noise.unseen(
                    self.tail, len(values), jobs[k]
                )
                limits[k] = noise.sense * (max(best[k], least) + 1e-12 * abs(means[k]))
        return np.asarray(limits)


def bounding_problem(stage: Stage) -> tuple[Problem, float]:
    """Return the look's problem in which a design is infeasible only if it is shown to miss.

    Also return the anchor's score on that problem, from which an objective's gap is measured.
    """
    problem, anchor, count = stage.sample, stage.anchor, stage.sample.replicates
    senses = dict(problem.senses)
    noises = [stage.noise(metric, sense) for metric, sense in senses.items()]
    tail = stage.look.bound_tail / len(problem.senses)
    if not can_reach(tail, count):
        raise NoBoundError("its sample has too few replicates for this confidence", 2 * count)
    for noise in noises:
        require_trust(noise, count, paired=noise.metric == problem.optimised)
    column = problem.model.metrics.index
    counts = [
        column(name) if (name := problem.model.pooling.counts.get(metric)) else None for metric in senses
    ]
    statistic = TypicalLimits(noises, list(map(column, senses)), counts, tail)

    [values] = stage.work.values(problem, [anchor.design], range(count), new=False).swapaxes(0, 1)
    outcome, here = problem.outcome(anchor.design, values), statistic.on_halves(values)
    offsets, there = np.zeros(here.shape), statistic.on_halves(anchor.trial.outcome.values, draw=1)
    for k, noise in enumerate(noises):
        usable = np.isfinite(here[:, k] + there[:, k]).all() and math.isfinite(outcome.metrics[noise.metric])
        if noise.metric == problem.optimised:
            if not usable or outcome.failed or any(limit.metric == noise.metric for limit in problem.limits):
                raise NoBoundError(f"{noise.metric} has a limit too, or is missing from many replicates")
            offsets[:, k] = here[:, k] - outcome.metrics[noise.metric]
        elif (
            usable
            and not (outcome.failed or noise.is_chance)
            and noise.paired <= count < anchor.trial.replicates
        ):
            offsets[:, k] = here[:, k] - there[:, k]
    statistic.offsets = offsets
    return problem.varied(limits=stage.limits, statistic=statistic), problem.score(outcome)


def value_of(problem: Problem, level: float, anchor_score: float) -> float:
    """Return a step's value, given that no design scores below `level` in the bounding problem."""
    return max(anchor_score - level, 0.0) if problem.optimised else level


def candidates_of(search: Search) -> tuple[tuple[float, ...], ...]:
    return (search.incumbent.design,) if search.incumbent else ()


class TypicalValues(Bounder):
    ground = "monotone sample"

    @property
    def assumes(self) -> str:
        return monotone_in_words(self.problem)

    def take(self, stage: Stage, incumbent: float) -> Step:
        problem, anchor_score = bounding_problem(stage)
        search = search_sample(
            stage.work, problem, self.method, SEARCH_SHARE, start=stage.anchor.design, proving=True
        )
        if (found := certified(search)) is None:
            raise NoBoundError(search.notes[-1].rstrip(".") if search.notes else "a limit stopped its search")
        return Step(
            value_of(problem, found[0], anchor_score), {"certificate": found[1]}, candidates_of(search)
        )

    def check(self, stage: Stage, evidence: dict[str, Any]) -> float:
        problem, anchor_score = bounding_problem(stage)
        claim = checked_claim(problem, evidence["certificate"], stage.work.pool, stage.work.ledger)
        return value_of(problem, proven_level(claim), anchor_score)
