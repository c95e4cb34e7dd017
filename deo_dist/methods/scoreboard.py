"""The keeper of a search's incumbent and bounds, and of the evidence for them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome
from deo_dist.proof.certificate import Certificate
from deo_dist.proof.cut import Claim, Evidence
from deo_dist.proof.monotonicity import Results, contradiction
from deo_dist.runs.result import Status
from deo_dist.runtime.budget import Amount
from deo_dist.runtime.evaluator import Evaluator


class Bounds(NamedTuple):
    """The bounds on the objective, as users see them."""

    lower: float | None = None
    upper: float | None = None


class Recommendation(NamedTuple):
    design: Design
    work: Amount
    """The work that had been used when the design was recommended."""


class Scoreboard:
    """Decides what a search has found and proven. A method reports to it through `Search`."""

    def __init__(
        self,
        evaluator: Evaluator,
        gap: float = 0.0,
        earlier: Bounds | None = None,
        changed: Callable[[], None] = lambda: None,
    ) -> None:
        """`earlier` holds the bounds from before a resume, which the search has yet to reach again."""
        self.problem, self.gap, self._evaluator = evaluator.problem, gap, evaluator
        self._earlier, self._changed = earlier or Bounds(), changed
        self.incumbent: Outcome | None = None
        self.score = math.inf
        self.bound: float | None = None
        self.recommended: Design | None = None
        self.answers: list[Recommendation] = []
        """Each recommendation so far; or each incumbent, if the method has recommended nothing."""
        self.notes: list[str] = []
        self._certified: float | None = None
        self._evidence: Evidence = []

    def recommend(self, design: Design) -> None:
        if self.recommended is None:
            self.answers.clear()
        if design != self.recommended:
            self.recommended = design
            self.answers.append(Recommendation(design, self._evaluator.asked))

    def withdraw_recommendation(self) -> None:
        """Make the incumbent the answer again."""
        self.recommended = None
        if self.incumbent:
            self._take_over(self.incumbent)

    def consider(self, outcome: Outcome) -> None:
        if self.problem.feasible(outcome) and (score := self.problem.score(outcome)) < self.score:
            self._take_over(outcome)
            self.score = score
            if self.bound is not None and self.bound - score > self.problem.tolerance(score):
                if not self.problem.declared:  # otherwise `end` reports the contradiction
                    self.notes.append(
                        "A design beat a bound that the method had claimed, so the bound is withdrawn."
                    )
                self.drop_claim()
            self._changed()

    def prefer(self, outcome: Outcome) -> None:
        if self.problem.feasible(outcome) and self.problem.score(outcome) == self.score:
            self._take_over(outcome)

    def _take_over(self, outcome: Outcome) -> None:
        self.incumbent = outcome
        if self.recommended is None:
            self.answers.append(Recommendation(outcome.design, self._evaluator.asked))

    def prove(self, bound: float, evidence: Evidence | None = None) -> None:
        bound = min(bound, self.score)
        if evidence is not None and (self._certified is None or bound >= self._certified):
            self._certified, self._evidence = bound, evidence
        if self.bound is None or bound > self.bound:
            self.bound = bound
            self._changed()

    def drop_claim(self) -> None:
        """Go back to the bound that has evidence."""
        if self._certified is not None and self._certified - self.score > self.problem.tolerance(self.score):
            self._certified = None
        self.bound, self._earlier = self._certified, Bounds()

    @property
    def proven(self) -> bool:
        """Whether the evidence shows that the incumbent is optimal, or that no design is feasible."""
        return self._certified is not None and self._meets(self._certified)

    @property
    def lacks_certificate(self) -> bool:
        """Whether optimality or infeasibility is claimed without evidence."""
        return self.bound is not None and self._meets(self.bound) and not self.proven

    def closes(self, bound: float) -> bool:
        return self._meets(bound) or (
            self.incumbent is not None and self.score - bound <= self.gap * abs(self.score)
        )

    def _meets(self, bound: float) -> bool:
        if self.incumbent is None:
            return bound == math.inf
        return self.score - bound <= self.problem.tolerance(self.score)

    def end(self, untaken: Iterable[Outcome], bulk_results: list[Results]) -> None:
        """Finalise the claim. `untaken` holds the outcomes that a stopped method did not get to read."""
        for outcome in untaken:
            self.consider(outcome)
        if found := contradiction(self.problem, list(self._evaluator.outcomes.values()), bulk_results):
            self.notes.append(f"{found}. No bound or proof is claimed.")
            self._certified = None
            self.drop_claim()
        elif self.problem.declared and self.bound is not None:
            self.notes.append("The proof rests on the study's `monotone = true`; no result contradicts it.")

    @property
    def answer_design(self) -> Design | None:
        """The last recommendation, or else the incumbent's design."""
        return self.answers[-1].design if self.answers else None

    @property
    def overruled(self) -> bool:
        """Whether the method recommends a design other than the incumbent, to which no proof applies."""
        return self.recommended is not None and (
            self.incumbent is None or self.incumbent.design != self.recommended
        )

    @property
    def bounds(self) -> Bounds:
        if self.overruled:
            return Bounds()
        proven = None if self.bound is None or math.isinf(self.bound) else min(self.bound, self.score)
        found = self.score if self.incumbent else None
        lower, upper = (_negated(found), _negated(proven)) if self.problem.sense > 0 else (proven, found)
        return Bounds(
            max((v for v in (lower, self._earlier.lower) if v is not None), default=None),
            min((v for v in (upper, self._earlier.upper) if v is not None), default=None),
        )

    @property
    def status(self) -> Status:
        if self.incumbent:
            return "optimal" if self.proven else "feasible"
        return "infeasible" if self.proven else "unknown"

    @property
    def unbacked(self) -> tuple[float, Evidence] | None:
        """A bound that the method claims without evidence, and the evidence for any lower bound."""
        if self.bound is None or (self._certified is not None and self._certified >= self.bound):
            return None
        return self.bound, self._evidence

    @property
    def certificate(self) -> Certificate | None:
        """The certificate of the optimum if it is proven, and otherwise of the best bound with evidence."""
        if self._certified is None or self._certified == -math.inf:
            return None
        bound = None if self.proven else self._certified
        return Certificate.of(Claim(self.problem, self.incumbent, bound), self._evidence)


def _negated(value: float | None) -> float | None:
    return None if value is None else -value
