"""The interface that all bounds on the true optimum share.

Let x* be a true optimum. It is one fixed design, and a bound is wrong only if it discards x*. The risk is
therefore never split among designs, but only among x*'s own targets and among the looks.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from deo_dist.methods.deo.method import Deo
from deo_dist.models.decisions import Design
from deo_dist.problem import Limit, Problem
from deo_dist.solving.confidence.looks import Look
from deo_dist.solving.confidence.noise import Noise
from deo_dist.solving.confidence.testing import Test
from deo_dist.solving.confidence.work import Work

SEARCH_SHARE = 0.6
"""The share of the remaining limits that a bound's search may use. If stopped, it still gives a bound."""
_FIRST_SAMPLE = 16  # replicates; with fewer, there are too few halves for a small tail
_MOST_FOR_SKEW = 1000  # the most replicates that a sample is given because of skew


def with_tolerances(problem: Problem) -> list[Limit]:
    """Return the limits for a bound, tightened by their tolerances so that it may skip marginal designs."""
    spare = [problem.study.constraint[limit.constraint or 0].tolerance or 0.0 for limit in problem.limits]
    return [replace(k, value=k.value + k.sense * each) for k, each in zip(problem.limits, spare, strict=True)]


@dataclass(frozen=True)
class Stage:
    """The inputs to one look at the bound."""

    work: Work
    look: Look
    sample: Problem
    anchor: Test
    """The test of a design that was chosen without this look's sample. An objective's gap is from it."""

    @property
    def limits(self) -> list[Limit]:
        return with_tolerances(self.sample)

    def noise(self, metric: str, sense: int) -> Noise:
        return Noise.of(self.anchor.trial, metric, sense)

    @property
    def objective(self) -> Noise | None:
        return self.noise(self.sample.optimised, self.sample.sense) if self.sample.optimised else None


@dataclass(frozen=True)
class Step:
    """What one look has shown."""

    value: float
    """A lower bound on the true cost or, for an objective, the most by which x* can beat the anchor."""
    evidence: dict[str, Any]
    candidates: tuple[Design, ...] = ()
    """The designs that prevent a better bound."""


class NoBoundError(Exception):
    """This look gives no bound. The message says why."""

    def __init__(self, why: str, replicates: float = math.inf) -> None:
        """`replicates` is a sample size with which there would be a bound."""
        super().__init__(why)
        self.replicates = replicates if replicates <= _MOST_FOR_SKEW else math.inf


def require_trust(noise: Noise, replicates: int, *, paired: bool) -> None:
    if (needed := noise.paired if paired else noise.alone) > replicates:
        takes = f", which takes samples of {needed:,.0f} replicates" if needed < math.inf else ""
        raise NoBoundError(f"its noise cannot be trusted: {noise.doubt}{takes}", needed)


class Bounder(ABC):
    ground: ClassVar[str]
    """The name of this kind of bound in confirmation.json."""
    cumulative: ClassVar[bool] = False
    """If true, each step builds on the steps before it. Otherwise each step stands alone."""
    steers_itself: ClassVar[bool] = False
    """If true, later looks skip the search for candidates."""

    def __init__(self, problem: Problem, method: Deo, tolerance: float | None) -> None:
        self.problem, self.method, self.tolerance = problem, method, tolerance

    @property
    @abstractmethod
    def assumes(self) -> str:
        """What the bound rests on, in words."""

    def replicates(self, look: int) -> int:
        """Return the number of replicates in the sample of the given look."""
        return max(_FIRST_SAMPLE, self.problem.replicates) << (look - 1)

    def fewest_replicates(self, stage: Stage, evidence: dict[str, Any]) -> int:
        """Return the fewest replicates on which that step may have discarded a design."""
        return stage.sample.replicates

    def objection(self, incumbent: float) -> str | None:
        """Return why no look can give a bound, if that is known. `incumbent` is the least confirmed cost."""
        return None

    @abstractmethod
    def take(self, stage: Stage, incumbent: float) -> Step:
        """Take one step of the bound. Raise NoBoundError if this look gives no bound."""

    @abstractmethod
    def check(self, stage: Stage, evidence: dict[str, Any]) -> float:
        """Recompute the value of a step from its evidence. Raise a FlawError if the evidence is wrong."""


def monotone_in_words(problem: Problem) -> str:
    if problem.declared:
        return (
            "the study's word (`monotone = true`) that more of a decision never worsens a target "
            "on any replicate"
        )
    return "a monotone sample: more of a decision provably never worsens a target on any replicate"


def tolerances_in_words(problem: Problem) -> str:
    """Return a sentence, with a leading space, on the designs that a bound may skip."""
    loose = [f"{k.metric} by less than {k.tolerance:g}" for k in problem.study.constraint if k.tolerance]
    return f" It may pass over designs that meet the limit on {', or on '.join(loose)}." if loose else ""


def monotone_mean_in_words(problem: Problem) -> str:
    network = problem.study.network
    more = "a decision, or of the staffing in a period," if network and network.cycle else "a decision"
    word = 'the study\'s word (`monotone = "mean"`)'
    return f"{word} that more of {more} never worsens a target's expected value"
