"""Finding the certificate for an optimum that a method has claimed without one."""

import math

from deo_dist.methods.deo.method import Deo
from deo_dist.methods.exhaustion import exhaust
from deo_dist.methods.goal import evidence_seen
from deo_dist.methods.search import Search
from deo_dist.proof.coverage import first_gap
from deo_dist.proof.cut import Claim

_MOST_CHECKED = 5000  # the most cuts to check; more would take too long for a stopped run


def certify(search: Search) -> None:
    """Prove that the incumbent is optimal, or else a better design that is found on the way."""
    problem, claimed = search.problem, search.score
    search.board.drop_claim()
    search.board.gap = 0.0
    evidence = [] if problem.reductions else evidence_seen(search)
    if first_gap(Claim(problem, search.incumbent), evidence) is None:
        search.prove(math.inf, evidence)
    elif problem.provable:
        Deo().certify(search)
    else:
        exhaust(search)
    if search.incumbent and claimed - search.score > problem.tolerance(search.score):
        search.notes.append("The method's own optimum was wrong: checking it found this better design.")


def back_bound(search: Search) -> None:
    """Add evidence for a stopped run's bound, if the outcomes so far are few and prove it."""
    if search.board.unbacked and not search.problem.reductions and search.taken <= _MOST_CHECKED:
        bound, earlier = search.board.unbacked
        evidence = [*earlier, *evidence_seen(search)]
        if first_gap(Claim(search.problem, search.incumbent, bound), evidence) is None:
            search.prove(bound, evidence)
