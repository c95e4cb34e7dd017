"""What the trial of a reference design says about a metric's noise, and Student's limits for many designs.

A bound goes wrong if the true optimum looks *worse* than it is. So what matters for a limit is a long tail on
the good side: a rare long wait only makes the usual sample look better. For a difference from the reference,
both sides matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from deo_dist.models.pooling import linearised
from deo_dist.numerics.arrays import Floats
from deo_dist.solving.trial import Trial
from deo_dist.statistics import constants, sizes
from deo_dist.statistics.intervals import (
    hall_quantile,
    most_chance,
    skewness,
    student_quantile,
    unseen_chance,
)


@dataclass(frozen=True)
class Noise:
    metric: str
    sense: int
    spread: float
    """The standard deviation of one replicate."""
    is_chance: bool
    is_share: bool
    alone: float
    """The number of replicates needed to trust a design's own confidence limit."""
    paired: float
    """The number of replicates needed to trust the limit on its difference from the reference."""
    doubt: str
    """The reason why extra replicates are needed, if any."""

    @classmethod
    def of(cls, trial: Trial, metric: str, sense: int) -> "Noise":
        values, risk, is_chance = trial.values(metric), trial.tail_risk, trial.is_chance(metric)
        usable = len(values) > 2 and np.isfinite(values).all() and not trial.outcome.failed
        skew = skewness(values) if usable else 0.0
        for_skew = (
            sizes.for_skew(skew) * trial.replicates / max(len(values), 1)
            if abs(skew) > constants.MILD_SKEW
            else 0.0
        )
        doubts = [(for_skew, f"{metric} has a skewness of {skew:.2g}")]
        if not usable:
            doubts.append((math.inf, f"the design has no usable values of {metric}"))
        if risk and risk.rare:
            name, each_run = min(risk.rare.items(), key=lambda pair: pair[1])
            doubts.append((sizes.for_rare_event(each_run) if each_run < 1 else 0.0, f"{name} is rare"))
        if risk and (risk.deadlock or risk.closures.get(metric) or risk.shrinks.get(metric)):
            doubts.append((math.inf, f"a rare deadlock or stranded job could change {metric}"))
        paired, doubt = max(doubts)
        alone = for_skew if sense * skew > 0 and not is_chance else 0.0
        is_share = bool(risk and metric in risk.shares)
        doubt = doubts[0][1] if alone else doubt
        return cls(metric, sense, trial.spread(metric), is_chance, is_share, alone, paired, doubt)

    def unseen(self, tail: float, replicates: int, jobs: Floats | None) -> Floats | float:
        """Return the rule-of-three margin for unseen outcomes. `jobs` counts the jobs behind a ratio."""
        margin: Floats | float = unseen_chance(replicates, tail) * constants.UNSEEN_DEVIATIONS * self.spread
        if self.is_share and jobs is not None:
            margin = np.maximum(margin, unseen_chance(np.maximum(jobs, 1), tail))
        return margin

    def chance_limit(self, means: Floats, replicates: int, tail: float) -> Floats:
        """Return Clopper and Pearson's limit on the good side, for a metric that is 0 or 1."""
        good = np.clip(means if self.sense > 0 else 1 - means, 0, 1) * replicates
        most = most_chance(good, replicates, tail)
        return np.asarray(most if self.sense > 0 else 1 - most)

    def at_best(
        self,
        values: Floats,
        counts: Floats | None,
        tail: float,
        less: Floats | None = None,
        *,
        for_skew: bool = False,
    ) -> Floats:
        """Return each design's confidence limit on the good side, given `values` [replicate, design].

        The true value beats the limit with chance `tail`. `counts` are the denominators of a ratio. If `less`
        holds the reference's linearised values, the limit is for the difference from the reference. With
        `for_skew`, each limit is widened for the design's own skewness, if there are enough replicates.
        """
        count = len(values)
        if self.is_chance and less is None:
            return self.chance_limit(values.mean(axis=0), count, tail)
        telling = np.full(values.shape[1], count) if counts is None else (counts > 0).sum(axis=0)
        own = values if counts is None else linearised(values, counts)
        with np.errstate(invalid="ignore"):
            gaps = own if less is None else own - less[:, None]
            mean, error = gaps.mean(axis=0), gaps.std(axis=0, ddof=1) / math.sqrt(count)
            quantile = student_quantile(np.arange(count + 1), tail)[telling]
            if for_skew and count >= constants.FEWEST_FOR_A_TEST:
                quantile = hall_quantile(quantile, self.sense * skewness(gaps), count)
            student = quantile * error
            margin = np.maximum(
                student, self.unseen(tail, count, None if counts is None else counts.sum(axis=0))
            )
            best = np.where(np.isfinite(mean), mean + self.sense * (margin + 1e-12 * abs(mean)), mean)
        return np.where((telling < 2) | np.isnan(best), self.sense * np.inf, best)


def replicates_to_judge_noise(trial: Trial) -> int:
    """Return the replicates on which to measure a hint of skew again, or 0 if there is no hint.

    A few runs of a heavy tail can look mild.
    """
    usable = [trial.values(metric) for metric in trial.problem.target_metrics]
    skews = [skewness(values) for values in usable if len(values) > 2 and np.isfinite(values).all()]
    # Among many windows, some look skewed by chance.
    hinted = bool(skews) and float(np.median(np.abs(skews))) > constants.HINT_OF_SKEW
    return min(constants.FOR_UNKNOWN_TAIL, trial.affordable) if hinted else 0
