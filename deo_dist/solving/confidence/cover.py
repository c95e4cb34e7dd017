"""The bound from the user's declaration that the *mean* is monotone.

The look's sample is searched as if it were monotone itself. That proves nothing, but it gives a set of
corners that clearly miss and that cover the cheaper designs. The cover is then fixed, each corner is assigned
one target, and all corners are tested on other replicates. They are taken in order, the clearest first, up to
the first that is not shown to miss. A claim is then wrong only if the first corner that truly meets its
target is rejected, so each corner can be tested at the full risk (fixed-sequence testing).

For an objective, x* lies below some first corner, whose confidence limit then holds for it too.
"""

import math
from typing import Any

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array
from deo_dist.problem import Problem
from deo_dist.proof.corners import Corner
from deo_dist.proof.coverage import first_gap
from deo_dist.proof.cut import Claim, FlawError, read_design, read_whole_numbers
from deo_dist.proof.staffing import SIMULATE_STAFFING, Understaffed
from deo_dist.requests import SIMULATE
from deo_dist.solving.confidence.bound import (
    SEARCH_SHARE,
    Bounder,
    NoBoundError,
    Stage,
    Step,
    monotone_mean_in_words,
)
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.sequential import Contest
from deo_dist.solving.confidence.typical import bounding_problem, candidates_of

# Multiples of the look's sample size; most corners miss by far, and need only the first.
_CHECKPOINTS = 1, 3, 9
_IN_THE_DRIVER = 10**12  # never hand over to subtasks, whose reports lack the corners' values


class Cover(Bounder):
    ground = "monotone mean"

    @property
    def assumes(self) -> str:
        return monotone_mean_in_words(self.problem)

    def take(self, stage: Stage, incumbent: float) -> Step:
        problem = bounding_problem(stage)[0].varied(assumed_monotone=True)
        method = self.method.model_copy(update={"hand_over": _IN_THE_DRIVER})
        search = search_sample(
            stage.work, problem, method, SEARCH_SHARE / 2, start=stage.anchor.design, proving=True
        )
        if (certificate := search.board.certificate) is None:
            raise NoBoundError("a limit stopped its search")
        subjects = dict.fromkeys(pair for cut in certificate.evidence for pair in cut.requests(problem))
        excesses = {
            subject: [
                limit.excess(search.recall(request, subject).metrics[limit.metric])
                for limit in problem.limits
            ]
            for request, subject in subjects
        }
        corners = sorted(excesses, key=lambda corner: -max(excesses[corner], default=0))
        evidence = {
            "staffing": any(request == SIMULATE_STAFFING for request, _ in subjects),
            "corners": corners,
            "limits": [int(np.argmax(excesses[corner] or [0])) for corner in corners],
        }
        return Step(self.check(stage, evidence, new=False), evidence, candidates_of(search))

    def check(self, stage: Stage, evidence: dict[str, Any], *, new: bool = True) -> float:
        problem = stage.sample.varied(assumed_monotone=True)
        if staffing := evidence["staffing"]:
            corners = Understaffed.from_json(problem, evidence["corners"]).levels
        else:
            corners = [read_design(problem, corner) for corner in evidence["corners"]]
        named = read_whole_numbers(evidence["limits"], (len(corners),), max(len(problem.limits) - 1, 0))
        rows = (
            np.array(corners, np.int64).reshape(len(corners), -1) if corners else np.empty((0, 0), np.int64)
        )
        contest = Contest(stage, rows, SIMULATE_STAFFING if staffing else SIMULATE, new=new)
        lead = self._test(stage, contest, named)
        if problem.optimised:
            if first_gap(Claim(problem, None), [*map(Corner, corners)]):
                raise FlawError("a cut is missing: the corners do not cover every affordable design")
            return lead
        return _least_uncovered_cost(problem, corners[: contest.left.min(initial=len(corners))], staffing)

    def _test(self, stage: Stage, contest: Contest, named: Array) -> float:
        """Keep the corners that are not shown to miss. Return their largest possible lead on the anchor."""
        kinds = bool(stage.limits) + bool(stage.objective)
        tail, lead = stage.look.bound_tail / len(_CHECKPOINTS) / kinds, 0.0
        for factor in _CHECKPOINTS:
            if not len(contest.left):
                break
            contest.run_to(factor * stage.sample.replicates)
            undecided, limits = np.ones(len(contest.left), np.bool_), stage.limits
            for k in np.unique(named[contest.left]).tolist() if limits else ():
                undecided &= ~(contest.misses(limits[k], tail) & (named[contest.left] == k))
            if stage.objective:
                leads = contest.leads(tail)[1]
                settled = undecided & ((leads <= (self.tolerance or 0.0)) | (factor == _CHECKPOINTS[-1]))
                lead, undecided = float(leads[settled].max(initial=lead)), undecided & ~settled
            contest.keep(undecided)
        return lead


def _least_uncovered_cost(problem: Problem, corners: list[Design], staffing: bool) -> float:
    """Return the least cost of a design that no corner covers, by bisection with the coverage checks."""

    def uncovered(below: float | None) -> Design | None:
        claim = Claim(problem, None, below)
        return Understaffed(corners).cheaper(claim) if staffing else first_gap(claim, [*map(Corner, corners)])

    if (design := uncovered(None)) is None:
        return math.inf
    low, high = problem.cost(problem.bottom), problem.cost(design)
    while high - low > problem.grain / 2:
        middle = min(problem.least_cost_from((low + high + problem.grain) / 2), high)
        if (design := uncovered(middle)) is None:
            low = middle
        else:
            high = min(problem.cost(design), middle - problem.grain)
    return low
