"""`certificate.json`: a claim, the cuts that prove it, and the check that they do."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.proof.corners import Box, Corner
from deo_dist.proof.coverage import first_gap
from deo_dist.proof.cut import Claim, Cut, Evidence, FlawError, read_design
from deo_dist.proof.path_cuts import PathCut
from deo_dist.proof.tangents import Tangent, check_planes
from deo_dist.requests import SIMULATE, Answering, Request

KINDS: tuple[type[Cut], ...] = (Tangent, Corner, Box, PathCut)


@dataclass(frozen=True)
class Certificate:
    problem: Problem
    design: Design | None
    """The optimum, or None if no design is feasible."""
    cost: float | None
    metrics: dict[str, float] | None
    evidence: Evidence

    @classmethod
    def of(cls, claim: Claim, evidence: Evidence) -> Self:
        problem, best = claim.problem, claim.best
        if best is None:
            return cls(problem, None, None, None, evidence)
        return cls(problem, best.design, problem.cost(best.design), shown(best.metrics), evidence)

    def to_json(self) -> dict[str, Any]:
        stated: dict[str, Any] = {
            "status": "infeasible" if self.design is None else "optimal",
            "cost": self.cost,
            "design": self.design and self.problem.named(self.design),
            "metrics": self.metrics,
            "decisions": [decision.name for decision in self.problem.decisions],
        }
        for kind in KINDS:
            stated[kind.key] = [cut.to_json() for cut in self.evidence if isinstance(cut, kind)]
        return stated

    @classmethod
    def from_json(cls, problem: Problem, stated: dict[str, Any]) -> Self:
        """A kind of cut that is newer than the certificate has no list in it."""
        names = [decision.name for decision in problem.decisions]
        try:
            status = "optimal" if stated["design"] else "infeasible"
            if stated["decisions"] != names or stated["status"] != status:
                raise ValueError("it does not fit the study")
            evidence = [kind.from_json(problem, e) for kind in KINDS for e in stated.get(kind.key, [])]
            if status == "infeasible":
                return cls(problem, None, None, None, evidence)
            design = read_design(problem, [stated["design"][name] for name in names])
            return cls(problem, design, stated["cost"], dict(stated["metrics"]), evidence)
        except (KeyError, TypeError, ValueError) as error:
            raise FlawError(f"certificate.json is damaged: {error!r}") from None

    def check(self, simulations: Answering) -> Claim:
        """Simulate it all again. Returns what is thereby proven, or raises a FlawError."""
        problem = self.problem
        wanted: dict[Request[Any], list[Design]] = defaultdict(list)
        for cut in self.evidence:
            for request, design in cut.requests(problem):
                wanted[request].append(design)
        if self.design:
            wanted[SIMULATE].insert(0, self.design)
        for request, designs in wanted.items():
            simulations.submit(request, designs)

        best = simulations.answer(SIMULATE, self.design) if self.design else None
        if best:
            self._check_best(best)
        claim = Claim(problem, best)
        if problem.reductions:
            check_planes(claim, self.evidence, simulations)
        elif gap := first_gap(claim, self.evidence):
            raise FlawError(f"a cut is missing: nothing listed rules out {problem.named(gap)}")
        for cut in self.evidence:
            cut.check(claim, simulations)
        return claim

    def _check_best(self, best: Outcome) -> None:
        problem = self.problem
        if not problem.feasible(best):
            missed = [str(limit) for limit in problem.limits if limit.excess(best.metrics[limit.metric]) > 0]
            raise FlawError(f"the design is not feasible: it misses {', '.join(missed) or 'the budget'}")
        if problem.cost(best.design) != self.cost:
            raise FlawError(f"the design costs {problem.cost(best.design):g}, not {self.cost}")
        for name, value in (self.metrics or {}).items():
            found = best.metrics.get(name, math.nan)
            if value is not None and not math.isclose(found, value, rel_tol=1e-9, abs_tol=1e-12):
                raise FlawError(
                    f"{name} is {found:.10g}, not {value:.10g}: the design or the sample was altered"
                )
