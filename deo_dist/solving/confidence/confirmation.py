"""What every procedure behind `--confidence` provides: a design, a bound, a claim and its evidence."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.methods.deo.method import Deo
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.cut import read_design, read_number, read_whole_numbers
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Reason, Stop
from deo_dist.solving.confidence.bound import NoBoundError, tolerances_in_words
from deo_dist.solving.confidence.looks import CANDIDATES, MOST_LOOKS, REFERENCE, Look
from deo_dist.solving.confidence.testing import Test, fixed_test
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MISSES
from deo_dist.statistics.constants import FEWEST_FOR_A_TEST


class Confirmation(ABC):
    def __init__(self, work: Work, problem: Problem, method: Method, settings: Settings) -> None:
        assert settings.confidence
        self.work, self.problem, self.settings, self._method = work, problem, settings, method
        self.confidence = settings.confidence
        self.prover = method if isinstance(method, Deo) else Deo()
        """Whichever method finds the designs, `deo` proves the bounds."""
        self.tests: dict[Design, Test] = {}
        """The last test of each design, or else the test that confirmed it."""
        self.no_bound: NoBoundError | None = None
        """The reason why the last attempt gave no bound."""
        self.short_of: Reason | None = None
        """A limit that left no room for the bound."""
        self.looks = 0
        self.changed: Callable[[], None] = lambda: None
        """Called whenever the design or the bound may have changed."""

    @property
    @abstractmethod
    def best(self) -> Test | None:
        """The test of the confirmed design that the run will return."""

    @property
    @abstractmethod
    def bound(self) -> float | None:
        """The bound on the true objective. It is infinite if no design meets the targets."""

    @property
    @abstractmethod
    def gap(self) -> float | None:
        """The most by which the true optimum can be better than the design."""

    @property
    def needs_only_a_search(self) -> bool:
        """Whether there is no target to test and no quick bound, so that the first search matters most."""
        return False

    @property
    def is_hopeless(self) -> bool:
        """Whether fresh replicates agree with a sample on which no design meets the targets."""
        return self.bound == math.inf or all(test.verdict == MISSES for test in self.tests.values())

    def _without_room_for_a_bound(self, stop: Stop) -> None:
        """Record that a limit on the work leaves no room for a bound. Any other stop is raised again."""
        if stop.reason not in (Reason.SIMULATIONS, Reason.REPLICATIONS):
            raise stop
        self.no_bound, self.short_of = NoBoundError(f"the {stop.reason} leaves too little"), stop.reason

    def _rests_on(self, assumption: str) -> str:
        return f"The bound rests on {assumption}.{tolerances_in_words(self.problem)}"

    def _common_claim(self) -> dict[str, Any]:
        """Return the fields of the claim that do not depend on the procedure."""
        bound = self.bound
        return {
            "confidence": self.confidence,
            "confirmed": self.best is not None,
            "bound": bound if bound is not None and math.isfinite(bound) else None,
            "gap": self.gap,
            "tolerance": self.settings.tolerance,
            "looks": self.looks,
        }

    @abstractmethod
    def run(self, first: Design, journal: Sequence[dict[str, Any]], on_sample: Result | None) -> None:
        """Run the procedure from `first`: the best design on the study's own sample, or else the largest."""

    @abstractmethod
    def intervals(self) -> dict[str, list[float]]:
        """Return a 95% interval for each reported metric of the confirmed design."""

    @abstractmethod
    def claim(self) -> dict[str, Any]:
        """Return the `confirmation` of the result."""

    @abstractmethod
    def notes(self, *, stopped: bool) -> list[str]:
        """Return what the user should know about why the claim is not stronger."""

    @abstractmethod
    def evidence(self) -> dict[str, Any]:
        """Return the content of confirmation.json."""

    @abstractmethod
    def restore(self, evidence: dict[str, Any]) -> None:
        """Simulate stored evidence again, in place of `run`. Raise a FlawError if it does not hold."""

    def stored_look(self, stated: dict[str, Any]) -> Look:
        return Look(self.problem, self.confidence, int(read_whole_numbers(stated["look"], (), MOST_LOOKS)))

    def stored_test(self, stated: dict[str, Any]) -> Test:
        """Run the test that `Test.to_json` describes."""
        look = self.stored_look(stated)
        problem = look.sample(self.problem.replicates)
        design = read_design(problem, problem.design_of(stated["design"]))
        count = int(read_number(stated["replicates"], FEWEST_FOR_A_TEST, 10**6))
        rivals = int(read_number(stated["rivals"], 1, 100))
        if stated["block"] not in (REFERENCE, CANDIDATES) or not problem.admits(design):
            raise ValueError("a test does not fit the study")
        return fixed_test(self.work, look, problem, int(stated["block"]), design, count, rivals)
