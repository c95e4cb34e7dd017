"""`certificate.json`: a claim, the cuts that prove it, and the check that they do."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.proof.corners import Box, Corner
from deo_dist.proof.coverage import first_gap
from deo_dist.proof.cut import Claim, Cut, Evidence, FlawError, Piece, read_design, read_number
from deo_dist.proof.diagram import Diagram
from deo_dist.proof.path_tree import PathTree
from deo_dist.proof.searched import Searched
from deo_dist.proof.staffing import Understaffed
from deo_dist.proof.tangents import Tangents
from deo_dist.requests import SIMULATE, Answering, Request, with_gradient
from deo_dist.study.metric_names import NUMBERS, MetricName

KINDS: tuple[type[Cut], ...] = (Tangents, Corner, Box, Searched, Diagram, PathTree, Understaffed)


@contextmanager
def reading(file: str = "certificate.json") -> Iterator[None]:
    """Turn any error in reading a certificate into a FlawError."""
    try:
        yield
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise FlawError(f"{file} is damaged: {error!r}") from None


@dataclass(frozen=True)
class Certificate:
    problem: Problem
    design: Design | None
    """The optimum, or None if no design is feasible. With a `bound`, it is only the best design found."""
    cost: float | None
    metrics: dict[str, float] | None
    evidence: Evidence
    bound: float | None = None
    """A lower bound on the score, if the evidence proves only a bound and not optimality."""

    @property
    def status(self) -> str:
        if self.bound is None:
            return "optimal" if self.design else "infeasible"
        return "feasible" if self.design else "unknown"

    @classmethod
    def of(cls, claim: Claim, evidence: Evidence) -> Self:
        problem, best = claim.problem, claim.best
        if best is None:
            return cls(problem, None, None, None, evidence, claim.bound)
        return cls(
            problem, best.design, problem.cost(best.design), shown(best.metrics), evidence, claim.bound
        )

    def to_json(self) -> dict[str, Any]:
        stated: dict[str, Any] = {
            "status": self.status,
            "cost": self.cost,
            "design": self.design and self.problem.named(self.design),
            "metrics": self.metrics,
            "decisions": [decision.name for decision in self.problem.decisions],
        }
        if self.bound is not None:
            stated["bound"] = -self.problem.sense * self.bound
        for kind in KINDS:
            stated |= kind.write([cut for cut in self.evidence if isinstance(cut, kind)])
        return stated

    @classmethod
    def from_json(cls, problem: Problem, stated: dict[str, Any]) -> Self:
        names = [decision.name for decision in problem.decisions]
        with reading():
            bound = -problem.sense * read_number(stated["bound"]) if "bound" in stated else None
            evidence = [cut for kind in KINDS for cut in kind.read(problem, stated)]
            found = cls(problem, None, None, None, evidence, bound)
            if stated["design"]:
                design = read_design(problem, problem.design_of(stated["design"]))
                found = cls(problem, design, stated["cost"], dict(stated["metrics"]), evidence, bound)
            if stated["decisions"] != names or stated["status"] != found.status:
                raise ValueError("it does not fit the study")
            return found

    def claim(self, simulations: Answering, *, with_metrics: bool = True) -> Claim:
        """Simulate the stated design and return the claim. Raise a FlawError if it is not as stated."""
        # Each design is simulated only once, so ask for the gradient now in case a tangent needs it.
        request = with_gradient(self.problem) if self.problem.reductions else SIMULATE
        best = simulations.answer(request, self.design) if self.design else None
        if best:
            self._check_best(best)
        if best and with_metrics:
            self._check_metrics(best)
        return Claim(self.problem, best, self.bound)

    def pieces(self, claim: Claim) -> Iterator[Piece]:
        """Check that the cuts' regions cover every better design, then yield the pieces left to check."""
        if gap := first_gap(claim, self.evidence):
            raise FlawError(f"a cut is missing: nothing listed rules out {self.problem.named(gap)}")
        for cut in self.evidence:
            yield from cut.pieces()

    def _check_best(self, best: Outcome) -> None:
        problem = self.problem
        if not problem.feasible(best):
            missed = [str(limit) for limit in problem.limits if limit.excess(best.metrics[limit.metric]) > 0]
            missed += problem.rules.broken(best.design)
            raise FlawError(
                f"the design is not feasible: it misses {', '.join(missed) or 'the budget, or cannot finish'}"
            )
        if problem.cost(best.design) != self.cost:
            raise FlawError(f"the design costs {problem.cost(best.design):g}, not {self.cost}")

    def _check_metrics(self, best: Outcome) -> None:
        for name, found in as_stated(shown(best.metrics), self.metrics or {}).items():
            if not agrees(found, stated := (self.metrics or {}).get(name)):
                raise FlawError(f"{name} is {found:.10g}, not {stated}: the design or the sample was altered")


def as_stated(metrics: dict[str, float], stated: dict[str, Any]) -> dict[str, float]:
    """Drop the numbers of jobs present and waiting if they are not `stated`, as in earlier releases."""
    return {k: v for k, v in metrics.items() if k in stated or MetricName.parse(k).kind not in NUMBERS}


def check_all(pieces: list[Piece], claim: Claim, simulations: Answering) -> None:
    """Start the simulations of all the pieces, and raise a FlawError for the first that does not hold."""
    wanted: dict[Request[Any], list[Design]] = defaultdict(list)
    for piece in pieces:
        for request, design in piece.requests(claim.problem):
            wanted[request].append(design)
    for request, designs in wanted.items():
        simulations.submit(request, designs)
    for piece in pieces:
        piece.check(claim, simulations)


def agrees(found: Any, stated: Any) -> bool:
    """Return whether `stated` equals `found` up to rounding. JSON stores non-finite numbers as null."""
    if isinstance(found, dict):
        alike = isinstance(stated, dict) and found.keys() == stated.keys()
        return alike and all(agrees(value, stated[key]) for key, value in found.items())
    if isinstance(found, list | tuple):
        return isinstance(stated, list) and len(found) == len(stated) and all(map(agrees, found, stated))
    if isinstance(found, float) and not math.isfinite(found):
        return stated is None
    if isinstance(found, float) and isinstance(stated, int | float):
        return abs(stated) < 1e308 and math.isclose(found, stated, rel_tol=1e-9, abs_tol=1e-18)
    return bool(found == stated)
