"""`deo validate`: a run's design on replicates that no search has seen."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from deo_dist.commands.run import Confidence, shown
from deo_dist.commands.session import placement
from deo_dist.commands.simulate import pin
from deo_dist.errors import InputError
from deo_dist.intervals import half_width
from deo_dist.problem import Outcome, Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Record, frame
from deo_dist.runs.storage import write_json, writing
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.pools import open_pool
from deo_dist.study.files import AnyPath
from deo_dist.study.section import Section, Whole, parse

if TYPE_CHECKING:
    import polars as pl

MEETS, MISSES, TOO_CLOSE = "meets", "misses", "too close to call"


class _Options(Section):
    replicates: Annotated[Whole, Field(ge=2, le=100_000)]
    confidence: Confidence


@dataclass(kw_only=True)
class Validation(Record):
    verdict: str | None
    """That of the worst constraint; None if the study has none."""
    design: dict[str, float]
    confidence: float
    replicates: int
    constraints: list[dict[str, Any]]
    metrics: list[dict[str, Any]]

    @property
    def table(self) -> "pl.DataFrame":
        return frame(self.constraints)


def fresh(block: int, count: int) -> range:
    """Replicates beyond any that a study can have. Block 1 is for `validate`, the rest for `--confidence`."""
    return range(block * 10**6, block * 10**6 + count)


def require_randomness(problem: Problem) -> None:
    if not problem.model.random:
        raise InputError(
            "nothing in this study is random, so fresh replicates would repeat the sample; "
            "give its data `resample = true`, or use a distribution"
        )


def interval(problem: Problem, outcome: Outcome, metric: str, tail: float) -> dict[str, float]:
    mean = outcome.metrics[metric]
    values = outcome.values[:, problem.model.metrics.index(metric)]
    margin = half_width(values, tail) if math.isfinite(mean) else 0.0
    return {"mean": mean, "mean_low": mean - margin, "mean_high": mean + margin}


def judge(problem: Problem, outcome: Outcome, tail: float) -> tuple[str | None, list[dict[str, Any]]]:
    """The worst verdict, and each constraint's. A wrong `meets` or `misses` has a chance of `tail`."""
    rows = []
    for limit in problem.limits:
        found = interval(problem, outcome, limit.metric, tail)
        low, high = sorted(limit.excess(found[end]) for end in ("mean_low", "mean_high"))
        verdict = MEETS if high <= 0 else MISSES if low > 0 else TOO_CLOSE
        rows.append({"constraint": str(limit), **found, "verdict": verdict})
    verdicts = {row["verdict"] for row in rows}
    return next((verdict for verdict in (MISSES, TOO_CLOSE, MEETS) if verdict in verdicts), None), rows


def validate(
    run: AnyPath,
    *,
    replicates: int = 30,
    confidence: float = 0.95,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Validation:
    """Test the design in the folder `run`, and write validation.json there, or into `out`."""
    began = time.monotonic()
    parse(_Options, {"replicates": replicates, "confidence": confidence})
    where, folder = placement(workers, address), RunFolder(run)
    folder.require("solve", "simulate")
    stored = folder.result() or {}
    if stored.get("design") is None:
        raise InputError(
            f"{folder.path} has no design to validate: it is {stored.get('status', 'unfinished')}"
        )
    problem, design = pin(
        folder.study().with_sample(replicates=1, **{} if seed is None else {"seed": seed}), stored["design"]
    )
    require_randomness(problem)
    tracker = Tracker(track and not out and bool(stored.get("mlflow_run_id")))
    with open_pool(where.workers, where.address) as pool:
        pool.load(problem.model)
        evaluator = Evaluator(problem, pool, replicates=fresh(1, replicates))
        outcome = evaluator.result(design)
    tail = (1 - confidence) / 2
    verdict, rows = judge(problem, outcome, tail)
    into = folder.path if out is None else Path(out)
    result = Validation(
        verdict=verdict,
        design=stored["design"],
        confidence=confidence,
        replicates=replicates,
        constraints=rows,
        metrics=[
            {"metric": name} | interval(problem, outcome, name, tail) for name in shown(outcome.metrics)
        ],
        simulations=1,
        seconds={"total": time.monotonic() - began, "simulation": evaluator.seconds},
        notes=problem.model.notes + problem.model.unvaried,
        run_dir=str(into),
    )
    with writing(into):
        into.mkdir(parents=True, exist_ok=True)
    write_json(into / "validation.json", result.to_dict())
    result.mlflow_run_id = tracker.finish(folder.path, mlflow_state(stored))
    return result
