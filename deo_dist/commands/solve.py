"""`deo solve`: find the best design."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from deo_dist.inputs.loading import pinned
from deo_dist.inputs.section import parse
from deo_dist.methods.base import AnyMethod, named
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.tracking import Tracker
from deo_dist.solving.designs import AnyDesign, start_of
from deo_dist.solving.execute import context_of, execute
from deo_dist.solving.history import Progress
from deo_dist.solving.session import AnyStudy, Session, placement, read_study, session
from deo_dist.solving.settings import Settings
from deo_dist.solving.spec import RunSpec
from deo_dist.study.files import AnyPath


@pinned()
def solve(
    study: AnyStudy,
    *,
    method: AnyMethod = "deo",
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_simulations: int | None = None,
    max_replications: int | None = None,
    gap: float = 0.0,
    confidence: float | None = None,
    tolerance: float | None = None,
    start: AnyDesign | None = None,
    simulator: Callable[..., Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Find the best design of a study.

    The result's `status` says what is proven on the sample, and its `verdict` what fresh replicates showed.

    Args:
        study: A `Study`, the path of a study file, or a dict.
        method: The name of a built-in method (see `deo methods`), "module:Class", or a `Method`.
        options: The options of the method.
        time_limit: Stop searching after this many seconds.
        max_simulations: Stop after simulating this many designs.
        max_replications: Stop after this many replications. A replication is one design on one replicate.
        gap: Stop once the design is proven to be within this share of the optimum.
        confidence: A confidence level, such as 0.95. Fresh replicates are then used to confirm that the
            design meets its targets in the true system, and to bound the true optimum.
        tolerance: With `confidence`, continue until the true gap is at most this, in the objective's unit.
        start: A design to start from: the name of one in the study, a run's folder or result, or a dict. If
            it is feasible, the answer is never worse on the study's sample.
        simulator: A function (design, seed) -> metrics that replaces the study's simulator.
        workers: The number of Ray actors, or 0 to run in this process. By default, actors start only if the
            search takes long enough to need them.
        address: The address of an existing Ray cluster.
        change: Fields of the study to set, by their dotted paths, such as {"demand": 1.1}.
        seed: A seed that replaces the study's.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
        progress: A function that is called periodically with the bounds and the work done.
    """
    given = {
        "time_limit": time_limit,
        "max_simulations": max_simulations,
        "max_replications": max_replications,
        "gap": gap,
        "confidence": confidence,
        "tolerance": tolerance,
    }
    name, options = named(method, options)
    settings = parse(Settings, given | {"method": name, "options": options})
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator, change=change)
    spec = RunSpec.of(study, settings.for_study(study))
    if start is not None:
        spec = replace(
            spec, settings=spec.settings.model_copy(update={"start": start_of(spec.problem, start)})
        )
    recorded = spec.recorded() | {"workers": workers}
    folder = RunFolder.create(out, "solve", study.table(), source, settings=recorded, track=track)
    with session(folder, where, Tracker(track)) as current:
        return solve_in(current, spec, progress)


def solve_in(current: Session, spec: RunSpec, progress: Callable[[Progress], None] | None) -> Result:
    with context_of(current, spec, progress) as context:
        result = execute(spec, current.folder, context)
    return current.conclude(result)
