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
from deo_dist.proof.staffing import Understaffed
from deo_dist.proof.tangents import Tangents
from deo_dist.requests import SIMULATE, Answering, Request

KINDS: tuple[type[Cut], ...] = (Tangents, Corner, Box, PathCut, Understaffed)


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
            stated |= kind.write([cut for cut in self.evidence if isinstance(cut, kind)])
        return stated

    @classmethod
    def from_json(cls, problem: Problem, stated: dict[str, Any]) -> Self:
        names = [decision.name for decision in problem.decisions]
        try:
            status = "optimal" if stated["design"] else "infeasible"
            if stated["decisions"] != names or stated["status"] != status:
                raise ValueError("it does not fit the study")
            evidence = [cut for kind in KINDS for cut in kind.read(problem, stated)]
            if status == "infeasible":
                return cls(problem, None, None, None, evidence)
            design = read_design(problem, problem.design_of(stated["design"]))
            return cls(problem, design, stated["cost"], dict(stated["metrics"]), evidence)
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise FlawError(f"certificate.json is damaged: {error!r}") from None

    def claim(self, simulations: Answering) -> Claim:
        """Start all its simulations, and check the design. Raises a FlawError if that is not as stated."""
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
        return Claim(problem, best)

    def check(self, claim: Claim, simulations: Answering) -> None:
        """Raise a FlawError unless the evidence proves `claim`."""
        if gap := first_gap(claim, self.evidence):
            raise FlawError(f"a cut is missing: nothing listed rules out {self.problem.named(gap)}")
        for cut in self.evidence:
            cut.check(claim, simulations)

    def _check_best(self, best: Outcome) -> None:
        problem = self.problem
        if not problem.feasible(best):
            missed = [str(limit) for limit in problem.limits if limit.excess(best.metrics[limit.metric]) > 0]
            missed += problem.rules.broken(best.design)
            raise FlawError(f"the design is not feasible: it misses {', '.join(missed) or 'the budget'}")
        if problem.cost(best.design) != self.cost:
            raise FlawError(f"the design costs {problem.cost(best.design):g}, not {self.cost}")
        for name, found in shown(best.metrics).items():
            if not agrees(found, stated := (self.metrics or {}).get(name)):
                raise FlawError(f"{name} is {found:.10g}, not {stated}: the design or the sample was altered")


def agrees(found: Any, stated: Any) -> bool:
    """Whether a stored value is the one found, but for rounding. JSON has null for what is not finite."""
    if isinstance(found, dict):
        alike = isinstance(stated, dict) and found.keys() == stated.keys()
        return alike and all(agrees(value, stated[key]) for key, value in found.items())
    if isinstance(found, list | tuple):
        return isinstance(stated, list) and len(found) == len(stated) and all(map(agrees, found, stated))
    if isinstance(found, float) and not math.isfinite(found):
        return stated is None
    if isinstance(found, float) and isinstance(stated, int | float):
        return math.isclose(found, stated, rel_tol=1e-9, abs_tol=1e-18)
    return bool(found == stated)
