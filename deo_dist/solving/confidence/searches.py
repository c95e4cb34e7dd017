"""A search on a look's sample, for candidates or for a bound."""

import math
from collections.abc import Sequence
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.proof.cut import Claim
from deo_dist.runtime.budget import Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.confidence.work import Work, fingerprint


def search_sample(
    work: Work,
    problem: Problem,
    method: Method,
    share: float,
    *,
    start: Design | None,
    proving: bool,
    earlier: Sequence[dict[str, Any]] = (),
) -> Search:
    """The search when it has ended, or used up its `share` of what is left.

    All searches of one sample share their simulations, and those in the records `earlier`.
    """
    allowance = work.share(share, problem.replicates)
    work.load(problem)
    # A subtask's report holds only for the very same limits and statistic.
    own = fingerprint(problem.limits, problem.statistic and problem.statistic.fingerprint)
    with work.journal(f"sample-{fingerprint(problem.study.sample.seed, problem.replicates)}") as journal:
        records = [
            r
            for r in (*earlier, *(journal.read() if journal else ()))
            if "errand" not in r or r.get("search") == own
        ]
        record = (lambda entry: journal.append(entry | {"search": own})) if journal else None
        evaluator = Evaluator(problem, work.pool, allowance, earlier=records, record=record)
        search = Search(evaluator, proving=proving)
        search.start, before, stopped = start, (work.simulations, work.replications), None

        def count() -> None:
            work.simulations, work.replications = (
                before[0] + evaluator.simulations,
                before[1] + evaluator.replications,
            )
            work.tick()

        evaluator.tick = count
        try:
            method.solve(search)
        except Stop as stop:
            stopped = stop.reason
            work.pool.abandon()
        finally:
            work.seconds["simulation"] += evaluator.seconds
            work.designs += search.taken
            work.seconds["master"] += search.master_seconds
            evaluator.tick = lambda: None
            count()
    if stopped == Reason.INTERRUPTED:
        raise Stop(stopped)
    search.end(stopped=stopped is not None)
    return search


def certified(search: Search) -> tuple[float, dict[str, Any]] | None:
    """The score that its evidence shows no feasible design to be below, and that certificate."""
    if (certificate := search.certificate) is None:
        return None
    return proven_level(Claim(search.problem, search.incumbent, certificate.bound)), certificate.to_json()


def proven_level(claim: Claim) -> float:
    """A cost is rounded up to the next that a design can have."""
    problem = claim.problem
    if problem.optimised or problem.reductions or math.isinf(claim.level):
        return claim.enough
    return problem.least_cost_from(claim.level)
