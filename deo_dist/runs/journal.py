"""The journal's records: the outcomes of simulations, as they finish."""

from typing import Any

import numpy as np

from deo_dist.problem import Outcome, Problem


def to_record(outcomes: list[Outcome], seconds: float) -> dict[str, Any]:
    record = {
        "seconds": round(seconds, 3),
        "designs": [outcome.design for outcome in outcomes],
        "values": [outcome.values.tolist() for outcome in outcomes],
    }
    if any(outcome.slopes is not None for outcome in outcomes):
        record["slopes"] = [None if o.slopes is None else o.slopes.tolist() for o in outcomes]
    return record


def from_records(problem: Problem, records: list[dict[str, Any]]) -> list[Outcome]:
    return [
        problem.outcome(tuple(design), np.array(values), None if slopes is None else np.array(slopes))
        for record in records
        for design, values, slopes in zip(
            record["designs"],
            record["values"],
            record.get("slopes", [None] * len(record["designs"])),
            strict=True,
        )
    ]
