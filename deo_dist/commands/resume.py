"""`deo resume` and `deo upload`: continue a stored run, or send it to MLflow."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deo_dist.commands.frontier import with_report
from deo_dist.commands.solve import solve_in
from deo_dist.errors import DeoError
from deo_dist.inputs.section import parse
from deo_dist.legacy.faults import advice
from deo_dist.legacy.studies import stored_study
from deo_dist.models.notes import Outdated
from deo_dist.runs.folder import RunFolder, opened
from deo_dist.runs.records import Frontier
from deo_dist.runs.result import Result
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.runtime.budget import Amount
from deo_dist.solving.children import allow, is_complete, is_over, spent_in, total_limits
from deo_dist.solving.frontier import Sweep, frontier_in
from deo_dist.solving.session import Placement, placement, session
from deo_dist.solving.settings import Settings
from deo_dist.solving.spec import RunSpec
from deo_dist.study.files import AnyPath

if TYPE_CHECKING:
    from deo_dist.runs.records import Benchmark


def resume(
    run: AnyPath,
    *,
    time_limit: float | None = None,
    max_simulations: int | None = None,
    max_replications: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    track: bool = True,
    stored_code: bool = False,
    progress: Callable[..., None] | None = None,
) -> "Result | Benchmark | Frontier":
    """Continue a solve, benchmark or frontier. Limits given here apply only to the new work.

    Args:
        run: The run's folder.
        time_limit: The seconds of further search.
        max_simulations: The most further designs to simulate.
        max_replications: The most further replications.
        workers: The number of Ray actors, or 0 to run in this process. The default is the number that the run
            was first given.
        address: The address of an existing Ray cluster.
        track: Whether to log the run to MLflow.
        stored_code: If true, run the copy of the simulator and the method that is stored in the folder.
        progress: A function that receives progress, as in the command that started the run.
    """
    given = parse(
        Settings,
        {"time_limit": time_limit, "max_simulations": max_simulations, "max_replications": max_replications},
    )
    more = given.limits if given.limits.limited else None
    tracker = Tracker(track and RunFolder(run).info.get("track", True))
    with opened(run, stored_code=stored_code) as folder:
        folder.require("solve", "bench", "frontier")
        earlier = folder.info["settings"].get("workers")
        where = placement(earlier if workers is None and (earlier or not address) else workers, address)
        return _continue(folder, where, tracker, more, progress)


def _continue(
    folder: RunFolder,
    where: Placement,
    tracker: Tracker,
    more: Amount | None,
    progress: Callable[..., None] | None,
) -> "Result | Benchmark | Frontier":
    if folder.info["command"] == "bench":
        from deo_dist.experiments.bench import bench_in
        from deo_dist.experiments.extension import stored_plan

        runs = stored_plan(folder)
        added = Amount(*(0 if math.isinf(limit) else limit for limit in more)) if more else None
        with session(folder, where, tracker) as current:
            return bench_in(current, runs, progress, added)

    folder.source()
    spec, stored = (
        RunSpec.of(stored_study(folder, with_method=True), stored_settings(folder)),
        folder.result(),
    )
    points = [child.result() for child in folder.children() if folder.info["command"] == "frontier"]
    if stored and all(map(is_complete, [stored, *points])) and not stored.get("stopped"):
        return _finished(folder, stored, tracker)
    if is_over(stored) or (stored and (total_limits(spec.settings, folder) - spent_in(folder)).exhausted):
        more = more or spec.settings.limits  # the run has used up its limits, so it gets the same again
    with session(folder, where, tracker) as current:
        if folder.info["command"] == "frontier":
            sweep = parse(
                Sweep, {k: v for k, v in folder.info["settings"].items() if k in Sweep.model_fields}
            )
            return with_report(current, frontier_in(current, spec, sweep, progress, more))
        allow(folder, more)
        return solve_in(current, spec, progress)


def _finished(folder: RunFolder, stored: dict[str, Any], tracker: Tracker) -> Result | Frontier:
    """Return the stored result of a finished run, and send MLflow whatever it lacks."""
    found = Frontier.from_dict(stored) if folder.info["command"] == "frontier" else Result.from_dict(stored)
    found.run_dir, found.notes = folder.shown, [*found.notes, *map(Outdated, advice(folder))]
    if isinstance(found, Frontier):
        for point in found.points:  # the folder may have been moved
            point["run_dir"] = str(folder.child(int(Path(point["run_dir"]).name)))
    for child in folder.children():
        tracker.send(child.path, mlflow_state(child.result()))
    found.mlflow_run_id = tracker.finish(folder.path, mlflow_state(stored)) or found.mlflow_run_id
    return found


def stored_settings(folder: RunFolder) -> Settings:
    stored: dict[str, Any] = folder.info["settings"]
    return parse(Settings, {key: value for key, value in stored.items() if key in Settings.model_fields})


def upload(run: AnyPath) -> str:
    """Send the folder `run` to MLflow, adding only what is missing there, and return the MLflow run's id."""
    folder, tracker = RunFolder(run), Tracker()
    for each in [*folder.children(), folder]:
        tracker.send(each.path, mlflow_state(each.result()))
    if (identity := tracker.wait()) is None:
        raise DeoError(f"MLflow did not get the run: {tracker.error}")
    return identity
