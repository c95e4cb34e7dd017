"""Running a model's second simulator on a proof's design and on some of its cuts."""

import itertools
from dataclasses import dataclass
from typing import Any

from deo_dist.errors import DeoError
from deo_dist.models.base import Model
from deo_dist.models.capabilities import Comparable, Comparison
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem
from deo_dist.proof.certificate import Certificate
from deo_dist.proof.staffing import SIMULATE_STAFFING
from deo_dist.requests import Request
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.words import counted

_CUTS = 4
_DESIGN_EVENTS, _CUT_EVENTS = 50_000, 15_000  # together, a few seconds of plain Python
_MOST_EMPTY = 20  # replicates without a job that are skipped
_MOST_LISTED = 5000  # cuts from which those are chosen


@dataclass(frozen=True)
class Compare(Request[Comparison]):
    key = "comparisons"
    events: int
    staffing: bool = False

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        comparable = model.needs(Comparable)
        return [comparable.compare(row, replicate, self.events, staffing=self.staffing) for row in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Comparison]) -> Comparison:
        return parts[0]


def second_opinion(certificate: Certificate, evaluator: Evaluator) -> str | None:
    """Return what was compared, if the model has a second simulator. Raises if the two disagree."""
    problem = certificate.problem
    if not problem.model.offers(Comparable):
        return None
    requests = itertools.chain.from_iterable(cut.requests(problem) for cut in certificate.evidence)
    cuts = [
        pair
        for pair in dict.fromkeys(itertools.islice(requests, _MOST_LISTED))
        if pair[1] != certificate.design
    ]
    chosen = [(Compare(_DESIGN_EVENTS), certificate.design)] if certificate.design else []
    for request, subject in cuts[:: max(len(cuts) // _CUTS, 1)][:_CUTS]:
        chosen.append((Compare(_CUT_EVENTS, request == SIMULATE_STAFFING), subject))
    jobs = [_compared(evaluator, *pair, turn) for turn, pair in enumerate(chosen)]
    if not any(jobs):
        return "No job could be compared with the second simulator."
    has_design = bool(certificate.design and jobs[0])
    count = sum(map(bool, jobs)) - has_design
    subjects = " and ".join(
        filter(None, ["the design" if has_design else "", counted(count, "cut") if count else ""])
    )
    return f"A second simulator agrees on {subjects}, for every visit and metric of {sum(jobs):,} jobs."


def _compared(evaluator: Evaluator, compare: Compare, subject: Design, first: int) -> int:
    """Return how many jobs agree, on the first replicate from `first` on that has any jobs."""
    problem = evaluator.problem
    for turn in range(first, first + min(problem.replicates, _MOST_EMPTY)):
        replicate = turn % problem.replicates
        own = Evaluator(
            problem, evaluator.pool, evaluator.ledger.aside(), replicates=range(replicate, replicate + 1)
        )
        found = own.answer(compare, subject)
        if found.difference:
            raise DeoError(
                f"the two simulators disagree on {list(subject)!r:.100}, replicate {replicate + 1}: "
                f"{found.difference:.600}. This is a fault in deo-dist"
            )
        if found.jobs != 0:
            return found.jobs or 0
    return 0
