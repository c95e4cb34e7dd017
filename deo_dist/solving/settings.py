"""How to solve a study."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from deo_dist.inputs.section import Count, NonNegative, Positive, Real, Section, Whole
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Amount
from deo_dist.study.schema import Study

LIMITS = {"time_limit", "max_simulations", "max_replications"}
Confidence = Annotated[Real, Field(ge=0.5, lt=1)]


class Settings(Section):
    method: str = "deo"
    options: Mapping[str, Any] = {}
    time_limit: Positive | None = None
    max_simulations: Count | None = None
    max_replications: Count | None = None
    gap: Annotated[Real, Field(ge=0, lt=1)] = 0.0
    confidence: Confidence | None = None
    tolerance: NonNegative | None = None
    """The gap to the true optimum at which to stop, in the objective's unit."""
    start: Mapping[str, Any] | None = None
    """The design to begin with, by decision."""
    repeat: Whole = 0
    """The number of this run, among several runs of a random method on one sample."""
    free_sample: bool = False
    """Whether the method may choose how many replicates a design gets."""

    @model_validator(mode="after")
    def _tolerance_with_confidence(self) -> Self:
        if self.tolerance is not None and not self.confidence:
            raise ValueError(
                "tolerance is for the true optimum, so give a confidence too; on the sample, use gap"
            )
        return self

    def for_study(self, study: Study) -> Self:
        """Return the settings with the study's budget as the default limit, and with `free_sample` set."""
        budget = self.max_replications or study.sample.budget
        free = bool(budget) and not (study.sample.is_sized or self.confidence)
        return self.model_copy(update={"max_replications": budget, "free_sample": free})

    def start_in(self, problem: Problem) -> Design | None:
        return problem.design_of(self.start) if self.start else None

    @property
    def limits(self) -> Amount:
        given = self.time_limit, self.max_simulations, self.max_replications
        return Amount(*(limit or math.inf for limit in given))
