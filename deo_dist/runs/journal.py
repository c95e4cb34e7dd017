"""The journal's records: the outcomes of simulations, as they finish."""

from typing import Any

import numpy as np

from deo_dist.problem import Outcome, PathCut, Problem


def to_record(batch: list[Outcome | PathCut], seconds: float) -> dict[str, Any]:
    """A batch is all of one kind."""
    record = {
        "seconds": round(seconds, 3),
        "designs": [each.design for each in batch],
        "path_cuts" if isinstance(batch[0], PathCut) else "values": [each.values.tolist() for each in batch],
    }
    if slopes := [o.slopes.tolist() for o in batch if isinstance(o, Outcome) and o.slopes is not None]:
        record["slopes"] = slopes
    return record


def from_records(problem: Problem, records: list[dict[str, Any]]) -> list[Outcome | PathCut]:
    found: list[Outcome | PathCut] = []
    for record in records:
        designs = list(map(tuple, record["designs"]))
        if "path_cuts" in record:
            found += [
                PathCut(d, np.array(planes)) for d, planes in zip(designs, record["path_cuts"], strict=True)
            ]
        else:
            slopes = map(np.array, record["slopes"]) if "slopes" in record else [None] * len(designs)
            rows = zip(designs, record["values"], slopes, strict=True)
            found += [problem.outcome(design, np.array(values), slope) for design, values, slope in rows]
    return found
