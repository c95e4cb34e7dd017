"""What every way of bounding the true optimum has.

Let x* be a true optimum. It is one fixed design, and a bound is wrong only if it discards x*. So the risk is
never split among designs: only among x*'s own targets, and among the looks at it.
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
"""Of what the limits leave, for a bound's search. If that stops it, it still has a lower bound."""
_FIRST_SAMPLE = 16  # replicates; with fewer, there are too few halves for a small tail
_MOST_FOR_SKEW = 1000  # replicates that skew may call for, and still get


@dataclass(frozen=True)
class Stage:
    """What one look at the bound is given."""

    work: Work
    look: Look
    sample: Problem
    anchor: Test
    """Of a design that was chosen without this look's sample. For an objective, the gap is from this one."""

    @property
    def limits(self) -> list[Limit]:
        """The bound may pass over designs that meet a limit by less than its `tolerance`."""
        problem = self.sample
        spare = [problem.study.constraint[limit.constraint or 0].tolerance or 0.0 for limit in problem.limits]
        return [
            replace(k, value=k.value + k.sense * each) for k, each in zip(problem.limits, spare, strict=True)
        ]

    def noise(self, metric: str, sense: int) -> Noise:
        return Noise.of(self.anchor.trial, metric, sense)

    @property
    def objective(self) -> Noise | None:
        return self.noise(self.sample.optimised, self.sample.sense) if self.sample.optimised else None


@dataclass(frozen=True)
class Step:
    """What one look has shown."""

    value: float
    """A lower bound on the true cost; or how much better than the anchor a true optimum can be."""
    evidence: dict[str, Any]
    candidates: tuple[Design, ...] = ()
    """Designs that stand in the way of a better bound."""


class NoBoundError(Exception):
    """Says why there is none at this look."""

    def __init__(self, why: str, replicates: float = math.inf) -> None:
        """With a sample of so many `replicates` there would be one."""
        super().__init__(why)
        self.replicates = replicates if replicates <= _MOST_FOR_SKEW else math.inf


def require_trust(noise: Noise, replicates: int, *, paired: bool) -> None:
    if (needed := noise.paired if paired else noise.alone) > replicates:
        takes = f", which takes samples of {needed:,.0f} replicates" if needed < math.inf else ""
        raise NoBoundError(f"its noise cannot be trusted: {noise.doubt}{takes}", needed)


class Bounder(ABC):
    ground: ClassVar[str]
    """Its name in confirmation.json."""
    cumulative: ClassVar[bool] = False
    """Whether a step builds on those before it, or stands alone."""
    steers_itself: ClassVar[bool] = False
    """If true, later looks skip the search for candidates."""

    def __init__(self, problem: Problem, method: Deo, tolerance: float | None) -> None:
        self.problem, self.method, self.tolerance = problem, method, tolerance

    @property
    @abstractmethod
    def assumes(self) -> str:
        """What the bound rests on, in words."""

    def replicates(self, look: int) -> int:
        """In the sample of that look."""
        return max(_FIRST_SAMPLE, self.problem.replicates) << (look - 1)

    def fewest_replicates(self, stage: Stage, evidence: dict[str, Any]) -> int:
        """Return the fewest replicates on which that step may have discarded a design."""
        return stage.sample.replicates

    def objection(self, incumbent: float) -> str | None:
        """Why no look can give a bound, if that is known. `incumbent` is the least confirmed cost."""
        return None

    @abstractmethod
    def take(self, stage: Stage, incumbent: float) -> Step:
        """Raises NoBoundError if this look gives none."""

    @abstractmethod
    def check(self, stage: Stage, evidence: dict[str, Any]) -> float:
        """The value of a step, worked out again from its evidence. Raises a FlawError if that is wrong."""


def monotone_in_words(problem: Problem) -> str:
    if problem.declared:
        return (
            "the study's word (`monotone = true`) that more of a decision never worsens a target "
            "on any replicate"
        )
    return "a monotone sample: more of a decision provably never worsens a target on any replicate"
