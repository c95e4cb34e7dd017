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
from deo_dist.solving.history import spent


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
    """Run a search until it ends or has used its `share` of the remaining limits, and return it.

    All searches of one sample share their simulations, and those in the records `earlier`.
    """
    limits = work.share(share, problem.replicates)
    work.pool.load(problem.model)
    # A subtask's report holds only for the very same limits and statistic.
    question = fingerprint(problem.limits, problem.statistic and problem.statistic.fingerprint)
    with work.journal(
        name := f"sample-{fingerprint(problem.study.sample.seed, problem.replicates)}"
    ) as journal:
        turn, stored = work.uses[name], journal.read() if journal else []
        if work.charges_again:  # to repeat its steps, the search must not see the results of later searches
            stored = [record for record in stored if record.get("turn", 1) <= turn]
        own = spent([record for record in stored if record.get("turn", 1) == turn], [])
        ledger = work.ledger.child(limits - work.recall(own))
        ledger.count(reused=int(own.simulations))
        records = [r for r in (*earlier, *stored) if "errand" not in r or r.get("search") == question]
        record = (
            (lambda entry: journal.append(entry | {"search": question, "turn": turn})) if journal else None
        )
        evaluator = Evaluator(problem, work.pool, ledger, earlier=records, record=record)
        search = Search(evaluator, start=start, proving=proving)
        stopped = search.run(method.solve)
    work.designs += search.taken
    if stopped:
        work.pool.abandon()
        work.was_cut_short = True
    if stopped == Reason.INTERRUPTED:
        raise Stop(stopped)
    return search


def certified(search: Search) -> tuple[float, dict[str, Any]] | None:
    """Return the search's proven lower bound on the score and its certificate, or None if it has none."""
    if (certificate := search.board.certificate) is None:
        return None
    return proven_level(Claim(search.problem, search.incumbent, certificate.bound)), certificate.to_json()


def proven_level(claim: Claim) -> float:
    """Return the claim's lower bound on the score. A cost is rounded up to one that a design can have."""
    problem = claim.problem
    if problem.optimised or problem.reductions or math.isinf(claim.level):
        return claim.enough
    return problem.least_cost_from(claim.level)
