"""`deo validate`: test a run's design on replicates that no search has seen."""

import time
from pathlib import Path
from typing import Annotated

from pydantic import Field

from deo_dist.errors import InputError
from deo_dist.inputs.section import Section, Whole, parse
from deo_dist.legacy.studies import stored_study
from deo_dist.report.evidence import notes_on, save_validation
from deo_dist.runs.folder import RunFolder, opened
from deo_dist.runs.records import Validation
from deo_dist.runs.storage import writing
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.solving.designs import pin
from deo_dist.solving.fresh import require_randomness
from deo_dist.solving.session import checking_pool, placement
from deo_dist.solving.settings import Confidence
from deo_dist.solving.validation import validation_of
from deo_dist.study.files import AnyPath


class FreshOptions(Section):
    replicates: Annotated[Whole, Field(ge=2, le=100_000)] | None
    confidence: Confidence


def validate(
    run: AnyPath,
    *,
    replicates: int | None = None,
    confidence: float = 0.95,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    stored_code: bool = False,
) -> Validation:
    """Test a run's design on fresh replicates, and write the result to validation.json.

    Args:
        run: The folder of a solve or a simulation.
        replicates: The number of fresh replicates. The default is 30, or more if skew or rare events need
            more.
        confidence: The confidence level of each interval.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        seed: A seed that replaces the study's.
        out: The folder for validation.json. The default is the run's folder.
        track: Whether to add the result to the run in MLflow.
        stored_code: If true, run the copy of the simulator that is stored in the folder.
    """
    began = time.monotonic()
    parse(FreshOptions, {"replicates": replicates, "confidence": confidence})
    where, folder = placement(workers, address), RunFolder(run)
    folder.require("solve", "simulate")
    stored = folder.result() or {}
    if stored.get("design") is None:
        raise InputError(
            f"{folder.path} has no design to validate: it is {stored.get('status', 'unfinished')}"
        )
    tracker = Tracker(track and not out and bool(stored.get("mlflow_run_id")))
    with opened(run, stored_code=stored_code) as inside:
        study = stored_study(inside).with_sample(**{} if seed is None else {"seed": seed})
        problem, design = pin(study, stored["design"])
        require_randomness(problem)
        with checking_pool(where) as (pool, ledger):
            pool.load(problem.model)
            result = validation_of(problem, design, pool, ledger, replicates, confidence, notes_on(folder))
    into = folder.path if out is None else Path(out)
    result.run_dir, result.seconds["total"] = str(into), time.monotonic() - began
    result.tested_run = "" if out is None else str(folder.path)
    result.design = stored["design"]  # with any fixed numbers that `simulate` replaced
    with writing(into):
        into.mkdir(parents=True, exist_ok=True)
    save_validation(result, into)
    result.mlflow_run_id = tracker.finish(folder.path, mlflow_state(stored))
    return result
