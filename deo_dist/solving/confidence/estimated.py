"""`--confidence` for a study with `estimated_from`: a claim about the real system.

docs/estimated-inputs.md describes the procedure. Half of the risk goes to the test of the design, and half to
the bound, or to the interval of a simulated objective.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.models.plausible import Systems
from deo_dist.problem import Problem
from deo_dist.proof.cut import read_number, read_whole_numbers
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Stop
from deo_dist.solving.confidence.attribution import estimates_in, more_data, shares_of_uncertainty
from deo_dist.solving.confidence.bound import NoBoundError
from deo_dist.solving.confidence.confirmation import Confirmation
from deo_dist.solving.confidence.estimated_bound import EstimatedBound
from deo_dist.solving.confidence.estimated_search import SafeSearch
from deo_dist.solving.confidence.lengths import first_length, most_length, next_length, systems_of_length
from deo_dist.solving.confidence.looks import CANDIDATES, REFERENCE, Look
from deo_dist.solving.confidence.plausible import Spread, spread_of
from deo_dist.solving.confidence.scope import kind_of_run
from deo_dist.solving.confidence.testing import Test, fixed_test, run_tests
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, Trial
from deo_dist.statistics import constants
from deo_dist.statistics.risk import misses_allowed, systems_for
from deo_dist.study.metric_names import split_scenario
from deo_dist.words import in_words

_STRUCTURE = (
    "It does not cover a model of the wrong structure, or a system that has changed since it was observed."
)
_MOST_NAMED = 5  # the most inputs that a sentence names
_PILOTS = 20  # a whole run takes about this many times the replications of the pilot
_BLOCK = 10**6  # the pilot and each test number their systems in separate blocks of this size


class WithEstimates(Confirmation):
    def __init__(self, work: Work, problem: Problem, method: Method, settings: Settings) -> None:
        super().__init__(work, problem, method, settings)
        self._tail = (1 - self.confidence) / 2
        self._in_a_test = max(systems_for(self._tail, constants.MISSES_ALLOWED), constants.FEWEST_IN_A_TEST)
        self._in_a_pilot = max(systems_for(self._tail, 1), constants.FEWEST_IN_A_PILOT)
        self._allowed = misses_allowed(self._tail, self._in_a_test)
        self._from_optimum = False
        """Whether the reference design comes from a finished search on the estimates."""
        self._look = Look(problem, self.confidence, 0)
        self._systems: Systems | None = None
        self._length = 1.0
        self._reference: Test | None = None
        self._last_test: Spread | None = None
        self._confirmed: tuple[Test, Spread] | None = None
        self._bound: tuple[float, dict[str, Any], str] | None = None
        """The bound's value, the evidence for it, and its assumption in words."""

    @property
    def best(self) -> Test | None:
        return self._confirmed[0] if self._confirmed else None

    @property
    def bound(self) -> float | None:
        if self.problem.optimised:
            return None
        cost = self.best.score if self.best else math.inf
        if cost == self.problem.cost(self.problem.bottom):
            return cost
        return min(self._bound[0], cost) if self._bound else None

    @property
    def gap(self) -> float | None:
        return None if self.bound is None or not self.best else float(f"{self.best.score - self.bound:.10g}")

    @property
    def is_hopeless(self) -> bool:
        return self.bound == math.inf

    def run(self, first: Design, journal: Sequence[dict[str, Any]], on_sample: Result | None) -> None:
        reference = self._reference = self._as_fitted(first, REFERENCE, constants.FEWEST_FOR_A_TEST)
        was_stopped = bool(on_sample.stopped) if on_sample else self.work.was_cut_short
        self._from_optimum = not was_stopped and (
            bool(on_sample.design) if on_sample else first != self.problem.top
        )
        systems, pilot = self._sized(reference.trial)
        search = SafeSearch(self.work, self._method, systems, pilot, self._tail)
        while self.looks < constants.MOST_PLAUSIBLE_TESTS and (
            design := search.candidate(from_optimum=self._from_optimum)
        ):
            self.looks += 1
            spread = self._in_plausible_systems(design)
            if spread.misses <= self._allowed:
                # A rare event could be missing from most systems' runs, so the usual test must pass too.
                count = max(constants.FEWEST_FOR_A_TEST, 8 * systems.runs)
                self._accept(self._as_fitted(design, CANDIDATES, count), spread)
            if self.best or design == self.problem.top:
                break
            search.reject(spread)
        self.changed()
        if was_stopped and first == self.problem.top:  # the bound's margins need a design near the optimum
            self.no_bound = NoBoundError("a limit stopped the search on the estimates")
        else:
            self._take_bound(systems, pilot, reference.trial)
        self.changed()

    def _as_fitted(self, design: Design, block: int, count: int) -> Test:
        count = max(count, 2 * self.problem.replicates)
        if block == CANDIDATES:
            [test] = run_tests(self.work, self._look, self.problem, block, [design], count)
        else:  # this one only measures the noise, so it needs no verdict
            test = fixed_test(self.work, self._look, self.problem, block, design, count)
        self.tests[design] = test
        return test

    def _in_plausible_systems(self, design: Design) -> Spread:
        assert self._systems
        work, numbers = self.work, range(self.looks * _BLOCK, self.looks * _BLOCK + self._in_a_test)
        test = spread_of(
            work, self.problem, self._systems, numbers, design, keep=False, most_misses=self._allowed
        )
        if self._length < 1 and test.misses <= self._allowed and self._reference:
            # A queue that is close to unstable looks better in a short run.
            worst = np.argsort(-test.excesses, kind="stable")[
                : self._allowed + constants.RERUN_AT_FULL_LENGTH
            ]
            full = systems_of_length(self._reference.trial, 1)
            again = spread_of(work, self.problem, full, [numbers[k] for k in worst], design, keep=False)
            values, is_worse = test.values.copy(), again.excesses > test.excesses[worst]
            values[worst[is_worse]] = again.values[is_worse]
            test = replace(test, values=values)
        self._last_test = test
        return test

    def _accept(self, test: Test, spread: Spread) -> None:
        if test.verdict == MEETS and spread.misses <= self._allowed:
            self._confirmed = test, spread

    def _pilot(self, trial: Trial) -> tuple[Systems, Spread]:
        self._systems = systems_of_length(trial, self._length)
        numbers = range(self._in_a_pilot)
        return self._systems, spread_of(self.work, self.problem, self._systems, numbers, trial.outcome.design)

    def _sized(self, trial: Trial) -> tuple[Systems, Spread]:
        """Run the pilot systems, and make them longer until they are long enough."""
        affordable = self.work.ledger.left.replications / self._in_a_pilot / _PILOTS
        most = most_length(trial, affordable)
        self._length = min(first_length(trial), most)
        while True:
            systems, pilot = self._pilot(trial)
            if (longer := next_length(trial, pilot, self._length, most)) is None:
                return systems, pilot
            self._length = longer

    def _take_bound(self, systems: Systems, pilot: Spread, fitted: Trial) -> None:
        try:
            if self.problem.optimised or self.problem.reductions:
                raise NoBoundError("estimated inputs give a bound only on the cost of whole-number decisions")
            if self.bound is None:
                bounder = EstimatedBound(self.work, systems, pilot, fitted, self._tail)
                found = bounder.take(self.prover, self.best.score if self.best else math.inf)
                self._bound = *found, bounder.assumes
        except NoBoundError as reason:
            self.no_bound = reason
        except Stop as stop:
            self._without_room_for_a_bound(stop)

    # The claim and its evidence

    def intervals(self) -> dict[str, list[float]]:
        assert self._confirmed
        spread = self._confirmed[1]
        outside = max((len(spread.numbers) + 1) // 40 - 1, 0)
        return {metric: list(spread.range(metric, outside)) for metric in self.problem.reported}

    def _covers(self) -> str:
        """Return a sentence that says which inputs' errors the claim covers."""
        exact = [
            source.name
            for source in self.problem.model.sources or []
            if source.random and not source.estimate
        ]
        exact = [
            name for name in exact if not split_scenario(name)[1] or split_scenario(name)[0] not in exact
        ]
        if not exact:
            return "The claim covers the error of the estimated inputs."
        named = in_words(exact, _MOST_NAMED)
        return f"The claim covers the error of the estimated inputs, and takes {named} as exact."

    def claim(self) -> dict[str, Any]:
        problem, rests_on = self.problem, [self._rests_on(self._bound[2])] if self._bound else []
        claim = self._common_claim() | {
            "replicates": 0,
            "constraints": [],
            "assumes": " ".join([self._covers(), _STRUCTURE, *rests_on, kind_of_run(problem.study)]),
            "test_tail": self._tail,
            "bound_tail": self._tail if self._bound else None,
            "too_close": [],
            "plausible_systems": self._in_a_test,
            "by_input": {},
        }
        if not ((spread := self._confirmed[1] if self._confirmed else self._last_test) and self._systems):
            return claim
        goal = spread.deciding_metric
        shares, unexplained = shares_of_uncertainty(spread, goal, self._systems)
        claim |= {"tightest": goal, "by_input": shares, "unexplained": unexplained}
        claim["more_data"] = more_data(shares, problem.model.sources or [])
        if not self._confirmed:
            return claim

        def row(metric: str, outside: int) -> dict[str, float]:
            low, high = spread.range(metric, outside)
            return {"mean": float(np.median(spread.of(metric))), "mean_low": low, "mean_high": high}

        claim["replicates"], claim["misses_in"] = len(spread.numbers) * self._systems.runs, spread.misses
        claim["constraints"] = [
            {"constraint": str(k), **k.to_row(), **row(k.metric, self._allowed), "verdict": MEETS}
            for k in problem.limits
        ]
        if problem.optimised:
            claim["objective"] = row(problem.optimised, (self._allowed + 1) // 2 - 1)
        elif self._reference and self._from_optimum:
            extra = problem.cost(spread.design) - problem.cost(self._reference.design)
            claim["cost_of_uncertainty"] = float(f"{max(extra, 0.0):.10g}")
        return claim

    def notes(self, *, stopped: bool) -> list[str]:
        sources = self.problem.model.sources or []
        estimates, test = estimates_in(sources), self._last_test
        notes = [
            f"{names} have the same numbers, so they were taken as one estimate with one error."
            for names, estimate in estimates.items()
            if ", " in names and sum(bool(s.estimate and s.estimate.key == estimate.key) for s in sources) > 1
        ]
        if test and not self.best and not stopped:
            notes.append(self._why_unconfirmed(test))
        if self.work.was_cut_short and not stopped:
            notes.append(
                "A limit cut a search short, so the design may be more expensive, and the bound lower, "
                "than they would be without that limit."
            )
        if self.settings.tolerance is not None and self.gap and self.gap > self.settings.tolerance:
            notes.append(
                "The gap is above --tolerance, which has no effect in a study with estimated inputs."
            )
        return notes

    def _why_unconfirmed(self, test: Spread) -> str:
        if test.misses <= self._allowed:
            return (
                "A design passed in the plausible systems, but did not pass its test on the estimates "
                "themselves. Use longer runs or more replicates."
            )
        is_best = test.design == self.problem.top and (
            self.problem.monotone or self.problem.study.monotone_in_mean
        )
        none, which = (
            ("in the ranges", "the largest design") if is_best else ("that was found", "the last one tested")
        )
        return (
            f"No design {none} can be confirmed with this much data: {which} misses a target in "
            f"{test.misses} of {len(test.numbers)} plausible systems. Collect more data, widen the ranges, "
            "or lower the confidence."
        )

    def evidence(self) -> dict[str, Any]:
        return {
            "ground": "plausible systems",
            "length": self._systems and self._length,
            "reference": self._reference and self._reference.to_json(),
            "from_optimum": self._from_optimum,
            "tests": self.looks,
            "design": self.best and self.best.to_json(),
            "bound": self._bound and self._bound[1],
        }

    def restore(self, evidence: dict[str, Any]) -> None:
        """Simulate the stored evidence again. The search for candidates is not part of it."""
        if not evidence["length"]:
            return
        self._length = read_number(evidence["length"], 1e-9, constants.MOST_RUNS)
        self._reference = self.stored_test(evidence["reference"])
        trial, self._from_optimum = self._reference.trial, evidence["from_optimum"] is True
        self._systems = systems_of_length(trial, self._length)
        self.looks = int(read_whole_numbers(evidence["tests"], (), constants.MOST_PLAUSIBLE_TESTS))
        if evidence["design"]:
            if not self.looks:
                raise ValueError("a design cannot be tested in the systems that chose it")
            test = self.stored_test(evidence["design"])
            self._accept(test, self._in_plausible_systems(test.design))
        if evidence["bound"]:
            bounder = EstimatedBound(self.work, *self._pilot(trial), trial, self._tail)
            self._bound = bounder.check(evidence["bound"]), evidence["bound"], bounder.assumes
