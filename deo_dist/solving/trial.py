"""Intervals and verdicts for one design's true metrics, from fresh replicates.

Student's interval alone is too narrow if the mean depends on rare outcomes. So it is widened for skew,
and for the share of the declared times that is too rare to have been drawn. A verdict of `meets` is withheld
until rare events have come often enough, and the sample is large enough for its own skewness.

A mean wait or a share is pooled over the replicates that have any of its jobs; see models/pooling.py.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deo_dist.models.notes import Inconclusive, MayDeadlock
from deo_dist.models.pooling import linearised
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.statistics import constants, sizes
from deo_dist.statistics.intervals import chance_limits, skewed_limits, skewness, unseen_chance
from deo_dist.study.metric_names import scenario_of, split_scenario
from deo_dist.study.schema import WEIGHTED_SUM

MEETS, MISSES, TOO_CLOSE = "meets", "misses", "too close to call"
_MOST_REPLICATES = 20_000
_MOST_DRAWS = 3e8  # in all the replicates that a test adds by itself: some ten seconds


def worst_of(verdicts: Collection[str]) -> str | None:
    return next((verdict for verdict in (MISSES, TOO_CLOSE, MEETS) if verdict in verdicts), None)


def severity(row: dict[str, Any]) -> tuple[int, float]:
    """Return a key that sorts the rows of judged limits with the worst first.

    A stored row has None for a mean that is not finite, which counts as the worst.
    """
    excess = math.inf if row["mean"] is None else Limit.from_row(row).excess(row["mean"])
    return (MISSES, TOO_CLOSE, MEETS).index(row["verdict"]), 0.0 if math.isnan(excess) else -excess


def worst_first(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(rows, key=severity)


def with_failures(rows: list[dict[str, Any]], unfinished: Collection[str]) -> list[dict[str, Any]]:
    """Return judged limits, with a miss for each limit of a scenario in which a run cannot finish."""
    return [row | {"verdict": MISSES} if scenario_of(row["metric"]) in unfinished else row for row in rows]


@dataclass(frozen=True)
class Trial:
    problem: Problem
    outcome: Outcome
    tail_risk: TailRisk | None
    """None for a user's simulator, because only its results are known."""

    @property
    def replicates(self) -> int:
        return len(self.outcome.values)

    @property
    def draws(self) -> float:
        """About how many random times one replicate draws, or 0 if that is not known."""
        return sum(count for times in (self.tail_risk.times if self.tail_risk else []) for _, count in times)

    @property
    def affordable(self) -> int:
        """The most replicates that a test takes unless the user asks for more."""
        return int(min(_MOST_DRAWS / self.draws, _MOST_REPLICATES)) if self.draws else constants.MOST_FOR_SKEW

    @property
    def fewest_draws(self) -> float:
        """How often a run draws its least drawn input. A user's simulator may draw one just once."""
        return self.tail_risk.fewest_draws if self.tail_risk else 1.0

    @property
    def has_few_draws(self) -> bool:
        """Whether a few replicates could miss an outcome that the study does not describe as rare."""
        return sizes.to_confirm(self.fewest_draws) > constants.FEWEST_FOR_A_TEST

    def unseen_note(self, tail: float) -> list[str]:
        if not self.has_few_draws or self.outcome.failed:
            return []
        return [
            f"The design ran on {self.replicates:,} fresh replicates, so an outcome that occurs in fewer "
            f"than {sizes.rarity(self.replicates, tail)} may have been missed."
        ]

    def _column(self, name: str) -> Floats:
        return self.outcome.values[:, self.problem.model.metrics.index(name)]

    def _counts(self, metric: str) -> Floats | None:
        """Return the number of jobs behind a ratio in each replicate, or None for another metric."""
        name = self.problem.model.pooling.counts.get(metric)
        return self._column(name) if name else None

    @cached_property
    def _linearised(self) -> Floats:
        return self.problem.model.pooling.linearised(self.outcome.values)

    def by_replicate(self, metric: str) -> Floats:
        """Return a value for every replicate, even one without jobs. Their mean is the metric."""
        return self._linearised[:, self.problem.model.metrics.index(metric)]

    def values(self, metric: str) -> Floats:
        """Return independent values whose mean is the metric, one for each replicate that has its jobs."""
        values, counts = self._column(metric), self._counts(metric)
        if split_scenario(metric)[0] == WEIGHTED_SUM:  # some of its terms may be ratios
            return self.by_replicate(metric)
        if counts is None:
            return values
        return linearised(values[counts > 0], counts[counts > 0]) if counts.any() else values[:0]

    def spread(self, metric: str) -> float:
        """Return the metric's standard deviation for one replicate, or 0 if that is not known."""
        values = self.values(metric)
        if len(values) < 2 or not np.isfinite(values).all():
            return 0.0
        return float(values.std(ddof=1)) * math.sqrt(self.replicates / len(values))

    def _unseen_jobs(self, metric: str, tail: float) -> float:
        """Return the share of a ratio's jobs that could have an outcome which no run has shown."""
        counts = self._counts(metric)
        if not (self.tail_risk and counts is not None and counts.any()):
            return 0.0
        burst = min(constants.UNSEEN_BURST * self.tail_risk.batch, float(counts[counts > 0].mean()))
        return float(unseen_chance(counts.sum(), tail)) * burst

    def _stranding(self, metric: str, tail: float) -> float:
        """Return what jobs that are stranded until the next shift could add to a mean time."""
        closure = self.tail_risk.closures.get(metric, 0.0) if self.tail_risk else 0.0
        return closure * self._unseen_jobs(metric, tail)

    def is_chance(self, metric: str) -> bool:
        """Return whether a user's metric looks like a probability, because each run gives 0 or 1."""
        values = self.values(metric)
        if self.tail_risk or not np.isin(values, (0, 1)).all():
            return False
        return bool(np.ptp(values)) or any(
            k.metric == metric and 0 < k.value < 1 for k in self.problem.limits
        )

    def _unseen(self, power: int) -> float:
        """Return the largest share of any place's sum of time ** power that is too rare to be drawn."""
        shares = [0.0]
        for times in self.tail_risk.times if self.tail_risk else []:
            total = sum(count * source.moment(power) for source, count in times)
            rare = sum(
                count * source.moment(power, beyond=1 - 1 / min(max(count * self.replicates, 1), 1e12))
                for source, count in times
            )
            shares.append(rare / total if total else 0.0)
        return min(max(shares), 0.999)

    def interval(self, metric: str, tail: float) -> tuple[float, float]:
        """Return limits for the true value, each of which is wrong with a chance of about `tail` or less."""
        values, mean = self.values(metric), self.outcome.metrics[metric]
        if self.outcome.failed_in(scenario_of(metric)) or not self.problem.random:
            return mean, mean
        least, most = (self.tail_risk.ranges if self.tail_risk else {}).get(metric, (-math.inf, math.inf))
        if len(values) < 2:
            return (mean, mean) if self.tail_risk and metric in self.tail_risk.empty else (least, most)
        if sketched := self.problem.model.pooling.percentiles.get(metric):
            return sketched.percentile.interval(sketched.sketches(self.outcome.values), tail)
        if not math.isfinite(mean):
            return mean, mean
        if self.is_chance(metric):
            return chance_limits(int(values.sum()), len(values), tail)
        low, high = skewed_limits(values, tail)
        unseen_runs = unseen_chance(len(values), tail)
        if not self.tail_risk:
            margin = unseen_runs * constants.UNSEEN_LOPSIDED * (float(values.max() + values.min()) - 2 * mean)
            return low + min(margin, 0.0), high + max(margin, 0.0)
        if metric in self.tail_risk.waits:
            unseen = self._unseen(2)
            high += abs(mean) * unseen / (1 - unseen)
        else:
            margin = abs(mean) * self._unseen(1)
            low, high = low - margin, high + margin
        # However alike the runs were, something that none of them had can still come now and then.
        margin = unseen_runs * constants.UNSEEN_BURST * self.tail_risk.steps.get(metric, 0.0)
        if metric in self.tail_risk.shares:
            margin = self._unseen_jobs(metric, tail)
        high += self._stranding(metric, tail)
        low -= unseen_runs * abs(mean) * self.tail_risk.shrinks.get(metric, 0.0)
        return max(min(low, mean - margin), least), min(max(high, mean + margin), most)

    def row(self, metric: str, tail: float) -> dict[str, float]:
        low, high = self.interval(metric, tail)
        return {"mean": self.outcome.metrics[metric], "mean_low": low, "mean_high": high}

    def by_interval(self, limit: Limit, tail: float) -> str:
        low, high = sorted(map(limit.excess, self.interval(limit.metric, tail)))
        return MEETS if high <= 0 else MISSES if low > 0 else TOO_CLOSE

    def rare_doubt(self) -> tuple[int, str] | None:
        """Return the replicates that the rarest declared event needs and the reason, if there are fewer."""
        if not (self.tail_risk and self.tail_risk.rare):
            return None
        name, each_run = min(self.tail_risk.rare.items(), key=lambda pair: pair[1])
        if (needed := math.ceil(sizes.for_rare_event(each_run))) <= self.replicates:
            return None
        return (
            needed,
            f"{name} occurs only about {each_run * self.replicates:.2g} times in "
            f"{self.replicates:,} replicates",
        )

    def _deadlock_doubt(self) -> tuple[int, str] | None:
        needed = min(constants.FOR_DEADLOCK, self.affordable)
        if self.tail_risk and self.tail_risk.deadlock and self.replicates < needed:
            return needed, f"a deadlock is possible, since {self.tail_risk.deadlock}"
        return None

    def _doubt_of_jobs(self, limit: Limit, tail: float) -> tuple[int, str] | None:
        """Like `doubt`, for jobs that seldom arrive or that may be stranded."""
        metric, count = limit.metric, self.replicates
        if (with_jobs := len(self.values(metric))) < min(constants.WITH_JOBS, count):
            needed = math.ceil(count * constants.SPARE_FOR_JOBS * constants.WITH_JOBS / max(with_jobs, 1))
            return needed, f"only {with_jobs} of {count:,} replicates have a job that counts in {metric}"
        slack, stranding = limit.slack(self.outcome.metrics[metric]), self._stranding(metric, tail)
        if limit.sense < 0 < slack < 2 * stranding and self.by_interval(limit, tail) == TOO_CLOSE:
            why = f"a job may be stranded until the next shift, which would add much to {metric}"
            return math.ceil(count * 2 * stranding / slack), why
        return None

    def doubt(self, limit: Limit, tail: float) -> tuple[int, str] | None:
        """Return the replicates that a verdict on `limit` needs and the reason, if there are fewer."""
        verdict, values = self.by_interval(limit, tail), self.values(limit.metric)
        if verdict == MISSES or self.outcome.failed_in(limit.scenario) or not np.isfinite(values).all():
            return None
        if self.tail_risk and limit.metric in self.tail_risk.empty:
            return None
        if found := self.rare_doubt() or self._deadlock_doubt() or self._doubt_of_jobs(limit, tail):
            return found
        if self.is_chance(limit.metric):
            needed = math.ceil(constants.RARER_OUTCOMES / max(min(limit.value, 1 - limit.value), 1e-9))
            if verdict == TOO_CLOSE and needed > len(values):
                return needed, f"{limit.metric} is 0 or 1 in each run"
            return None
        near = abs(limit.value - values.mean()) < constants.FAR_FROM_LIMIT * values.std()
        skew = -limit.sense * skewness(values)
        needed = min(math.ceil(sizes.for_skew(skew)), constants.MOST_FOR_SKEW)
        if not self.tail_risk and skew > constants.SUSPECT_SKEW:
            needed = max(needed, constants.FOR_UNKNOWN_TAIL)
        if near and skew > 0 and needed > len(values):
            return math.ceil(
                needed * self.replicates / len(values)
            ), f"{limit.metric} has a skewness of {skew:.2g} over {len(values):,} replicates"
        return None

    def needed(self, tail: float) -> int:
        """Return the number of replicates that would remove every present doubt."""
        doubts = [self.doubt(limit, tail) for limit in self.problem.limits]
        doubts.append(None if self.problem.limits or self.outcome.failed else self._deadlock_doubt())
        return max((doubt[0] for doubt in doubts if doubt), default=self.replicates)

    def judge(self, tail: float) -> tuple[str | None, list[dict[str, Any]]]:
        """Return the worst verdict, and a row with the verdict of each limit."""
        rows = []
        for limit in self.problem.limits:
            verdict = TOO_CLOSE if self.doubt(limit, tail) else self.by_interval(limit, tail)
            rows.append(
                {
                    "constraint": str(limit),
                    **limit.to_row(),
                    **self.row(limit.metric, tail),
                    "verdict": verdict,
                }
            )
        verdicts = {row["verdict"] for row in rows} | ({MISSES} if self.outcome.failed else set())
        return worst_of(verdicts), rows

    def notes(self, tail: float) -> list[str]:
        """Return one note on all the limits that need more replicates, and any caveats."""
        limits = self.problem.limits
        if not (doubts := [doubt for limit in limits if (doubt := self.doubt(limit, tail))]):
            return self.caveats(tail)
        needed, why = max(doubts)
        which = f"{len(doubts):,} of the {len(limits):,} limits" if len(limits) > 1 else "the target"
        example = "For example, " if len(doubts) > 1 else "The reason is that "
        note = (
            f"{self.replicates:,} replicates are too few to judge {which}. {example}{why}. "
            f"Run `deo validate` or `deo compare` with `--replicates {needed}` or more."
        )
        return [Inconclusive(note), *self.caveats(tail)]

    def caveats(self, tail: float) -> list[str]:
        """Return notes on the risks that no number of replicates can rule out."""
        if not (self.tail_risk and self.tail_risk.deadlock) or self.outcome.failed:
            return []
        chance = chance_limits(0, self.replicates, tail)[1]
        return [
            MayDeadlock(
                f"A deadlock cannot be ruled out: {self.tail_risk.deadlock}. None of {self.replicates:,} "
                f"fresh replicates had one, so its probability in a run is at most {chance:.2g}. "
                "The figures are for runs without one."
            )
        ]
