"""`certificate.json`: a claim, and the simulated designs that prove it."""

from typing import Any

from deo_dist.problem import Evidence, Problem
from deo_dist.runs.folder import FORMAT
from deo_dist.runs.result import Result


def certificate(problem: Problem, result: Result, evidence: Evidence) -> dict[str, Any]:
    size = len(problem.decisions)
    return {
        "format": FORMAT,
        "status": result.status,
        "cost": result.cost,
        "design": result.design,
        "metrics": result.metrics,
        "decisions": [decision.name for decision in problem.decisions],
        "infeasible": evidence.corners,
        "boxes": evidence.boxes,
        "tangents": evidence.tangents,
        "path_cuts": [
            {"corner": design[:size], "aim": design[size:], "boxes": boxes}
            for design, boxes in evidence.path_cuts.items()
        ],
    }
