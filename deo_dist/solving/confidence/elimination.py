"""The bound that assumes no structure: every design that could be better is run until it is decided.

For least cost, a design is eliminated once it is shown to miss a target. The bound is the cost of the
cheapest design that is left.

For an objective, a design is also eliminated once its lead over the anchor is shown to be small. The anchor
then represents it. Each design has an *offset*: the most by which any design that it represents can be
better. If a later look has another anchor, the old anchor becomes an ordinary design and keeps its offset. At
each look, x* is therefore represented by exactly one design, and changing the anchor costs no further risk.
"""

import math
from typing import Any

import numpy as np

from deo_dist.methods.deo.method import Deo
from deo_dist.methods.region import listed
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.problem import Problem
from deo_dist.proof.cut import FlawError, read_number
from deo_dist.solving.confidence.bound import Bounder, NoBoundError, Stage, Step
from deo_dist.solving.confidence.sequential import Contest
from deo_dist.statistics.sizes import to_discard

_USUAL_DESIGNS, _MOST_DESIGNS = 5000, 3_000_000  # without a tolerance, and with one
_FEWEST = 4  # replicates; most designs are so poor that these are enough
_MOST_AT_FIRST = 50  # skew may raise the total replications to this multiple of the usual minimum
_MOST_REPLICATES = 100_000
_LIMIT_SHARE = 4  # the extra replicates for rare outcomes take at most a quarter of what the limits leave
_CLEAR = 3  # standard errors by which a candidate should seem to meet each limit


class Elimination(Bounder):
    ground = "no structure"
    cumulative = steers_itself = True

    def __init__(self, problem: Problem, method: Deo, tolerance: float | None) -> None:
        super().__init__(problem, method, tolerance)
        self._most = _USUAL_DESIGNS if tolerance is None else _MOST_DESIGNS
        self._designs: Ints | None = None
        """The designs that are left, or None until the first step has listed them."""
        self._offsets: Floats = np.empty(0)
        self._ceiling, self._steps, self._usual_count, self._first_count = math.inf, 0, 0, 0

    @property
    def assumes(self) -> str:
        return "no structure: every design that could be better was simulated"

    def replicates(self, look: int) -> int:
        """Return the size of the look's sample, which here only guides the search for candidates."""
        return self.problem.replicates << (look - 1)

    def _listed(self, incumbent: float) -> Ints | None:
        problem = self.problem
        return listed(
            problem, problem.budget if problem.optimised else incumbent - problem.grain / 2, self._most
        )

    def objection(self, incumbent: float) -> str | None:
        if not self.problem.countable:
            return (
                "some decision is real-valued or has no end to its range, so the designs cannot all be tested"
            )
        if self._designs is not None or self._listed(incumbent) is not None:
            return None
        more = "" if self.tolerance is not None else f"With --tolerance, up to {_MOST_DESIGNS:,} are tested. "
        return (
            f"over {self._most:,} designs could be better, and no target is known to be monotone. {more}"
            'If more of a decision never worsens a target on average, say so with `monotone = "mean"`'
        )

    def _checkpoints(self, stage: Stage, designs: int, fewest: int) -> list[int]:
        """Return the numbers of replicates at which designs are judged. These also double between looks."""
        noises = [stage.noise(limit.metric, limit.sense) for limit in stage.limits]
        needs = [(noise.alone, noise.doubt) for noise in noises]
        if objective := stage.objective:
            needs.append((objective.paired, objective.doubt))
        needed, doubt = max(needs)
        if needed * designs > _MOST_AT_FIRST * _FEWEST * self._most:
            raise NoBoundError(f"its noise cannot be trusted: {doubt}")
        first = max(2 * self._usual_count, _FEWEST, math.ceil(needed))
        counts = [first, 2 * first, 4 * first] if first == _FEWEST else [first, 2 * first]
        self._usual_count = counts[-1]
        return sorted({max(count, fewest) for count in counts})

    def fewest_replicates(self, stage: Stage, evidence: dict[str, Any]) -> int:
        return self._first_count

    def take(self, stage: Stage, incumbent: float, stated: dict[str, Any] | None = None) -> Step:
        """Take a step of the bound. Given its `stated` evidence, repeat a stored step exactly."""
        designs, offsets = self._designs, self._offsets
        if designs is None:
            if (designs := self._listed(incumbent)) is None:
                raise NoBoundError(self.objection(incumbent) or "", 1)  # a cheaper incumbent leaves fewer
            offsets = np.zeros(len(designs))
        anchor = np.array(stage.anchor.design)
        if stage.objective:  # the anchor represents itself and the designs that it represented before
            is_rival = (designs != anchor).any(axis=1)
            own = float(offsets[~is_rival].max(initial=0.0))
        else:
            is_rival, own = self.problem.costs(designs) < incumbent - self.problem.grain / 2, 0.0
        designs, offsets = designs[is_rival], offsets[is_rival]

        # A rare good outcome must have a chance to show before its design is dropped.
        affordable = stage.work.ledger.left.replications / _LIMIT_SHARE / max(len(designs), 1)
        fewest = int(
            min(
                to_discard(stage.anchor.trial.fewest_draws, len(designs)) << self._steps,
                affordable,
                _MOST_REPLICATES,
            )
        )
        if stated is not None:  # releases before format 3 had no such minimum, and no widening for skew
            fewest = int(read_number(stated.get("fewest", 0), 0, _MOST_REPLICATES))
        checkpoints = self._checkpoints(stage, len(designs), fewest)
        contest = Contest(stage, designs, new=not self._steps, for_skew=stated is None or "fewest" in stated)
        own, leads, seeming = self._run(stage, contest, checkpoints, offsets, own)
        designs, offsets = designs[contest.left], offsets[contest.left]
        candidates = self._candidates(stage, contest, designs, seeming, checkpoints[-1])
        self._steps, self._first_count = self._steps + 1, self._first_count or checkpoints[0]
        if stage.objective:
            self._designs, self._offsets = np.vstack([designs, anchor]), np.append(offsets, own)
            value = float(leads.max(initial=own))
        else:
            self._designs, self._offsets = designs, offsets
            self._ceiling = min(self._ceiling, incumbent)
            cheapest = designs[np.argsort(self.problem.costs(designs), kind="stable")[:1]]
            value = min([self._ceiling, *(self.problem.cost(tuple(design)) for design in cheapest.tolist())])
        return Step(
            value, {"below": incumbent if incumbent < math.inf else None, "fewest": fewest}, candidates
        )

    def _run(
        self, stage: Stage, contest: Contest, checkpoints: list[int], offsets: Floats, own: float
    ) -> tuple[float, Floats, Floats]:
        """Run the contest. Return the anchor's offset, and each survivor's greatest and estimated lead."""
        tail = stage.look.bound_tail / len(checkpoints) / len(stage.sample.senses)
        # Some of the tolerance is kept back, so that a later anchor which is no worse can take over.
        small = (self.tolerance or 0.0) * (1 - 0.5 ** (self._steps + 1))
        leads: Floats = np.empty(0)
        seeming = leads
        for count in checkpoints:
            if not len(contest.left):
                break
            contest.run_to(count)
            undecided = ~contest.failed
            for limit in stage.limits:
                undecided &= ~contest.misses(limit, tail)
            leads = seeming = np.zeros(len(undecided))
            if stage.objective:
                seeming, leads = contest.leads(tail)
                leads = leads + offsets[contest.left]
                own = float(leads[undecided & (leads <= small)].max(initial=own))
                undecided &= leads > small
            contest.keep(undecided)
            leads, seeming = leads[undecided], seeming[undecided]
            if stage.objective and leads.max(initial=own) <= (self.tolerance or 0.0):
                break
        return own, leads, seeming

    def _candidates(
        self, stage: Stage, contest: Contest, designs: Ints, seeming: Floats, count: int
    ) -> tuple[Design, ...]:
        """Return the best design that seems to meet the limits, and the best that clearly does."""
        if not len(designs):
            return ()
        scores = -seeming if stage.objective else self.problem.costs(designs)
        better: Array = seeming > 0 if stage.objective else np.ones(len(designs), np.bool_)
        meets, clearly = better.copy(), better.copy()
        for slack, spread in map(contest.slack, stage.sample.limits):
            meets &= slack >= 0
            clearly &= slack >= _CLEAR * spread / math.sqrt(count)
        best = [np.flatnonzero(kept)[np.argmin(scores[kept])] for kept in (meets, clearly) if kept.any()]
        if not (best or stage.objective):
            best = [np.argmin(scores)]
        return tuple(dict.fromkeys(map(tuple, designs[best].tolist())))

    def check(self, stage: Stage, evidence: dict[str, Any]) -> float:
        """Check a step by repeating it, since it depends only on its replicates."""
        below = math.inf if evidence["below"] is None else read_number(evidence["below"])
        value = self.take(stage, below, evidence).value
        assert self._designs is not None
        # The steps rank designs by `costs`, so the bound is also checked against each design's own price.
        if not stage.objective and any(
            self.problem.cost(tuple(left)) < value for left in self._designs.tolist()
        ):
            raise FlawError("a design that was not ruled out costs less than the bound")
        return value
