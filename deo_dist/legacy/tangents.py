"""Completing a certificate of the first release, which lists tangents but no multipliers.

A proof does not depend on this module being correct: `deo verify` checks the resulting tree like any other.
"""

import itertools
import math

from deo_dist.methods.downtime.envelope import Envelope
from deo_dist.methods.downtime.tree import Tree
from deo_dist.proof.cut import Claim
from deo_dist.proof.tangents import Tangents
from deo_dist.requests import Answering, with_gradient
from deo_dist.runtime.budget import Ledger

_MOST_CHOICES = 2000  # a true claim needs only a few, to narrow chords; a false one might never finish


def with_tree(cut: Tangents, claim: Claim, simulations: Answering) -> Tangents:
    problem = claim.problem
    extremes = [
        simulations.answer(with_gradient(problem), design) for design in (problem.bottom, problem.top)
    ]
    envelope = Envelope(problem, extremes, Ledger(), "checked")
    outcomes = [simulations.answer(request, design) for request, design in cut.requests(problem)]
    for outcome in outcomes:
        envelope.add_tangent(outcome)
    disproven = any(problem.feasible(o) and problem.score(o) < claim.enough for o in outcomes + extremes)
    score = problem.score(claim.best) if claim.best else math.inf
    tree = Tree(envelope, lambda: score, lambda bound: bound >= claim.enough)
    for _ in itertools.islice(tree.choices(), _MOST_CHOICES):
        if disproven or tree.floor < claim.enough:
            break
    return Tangents(cut.designs, tree.steps())
