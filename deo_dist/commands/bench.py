"""`deo bench`: run every combination of factors, methods and seeds, and compare the methods."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deo_dist.commands.init import examples
from deo_dist.errors import InputError
from deo_dist.experiments.bench import Counting, as_placed, bench_in, fitting, require_workers
from deo_dist.experiments.extension import lacking, next_extension, stored_plan
from deo_dist.experiments.plan import PlannedRun, as_contender, plan, read_experiment
from deo_dist.experiments.reuse import UNDECIDED, Reusable
from deo_dist.experiments.rows import experiments_of
from deo_dist.experiments.schema import Experiment
from deo_dist.experiments.tuning import Experiments, one_setting, split_at_tuning
from deo_dist.inputs.loading import pinned, search_in
from deo_dist.inputs.section import parse
from deo_dist.methods.base import AnyMethod
from deo_dist.runs.folder import RunFolder, opened
from deo_dist.runs.identity import Inputs
from deo_dist.runs.records import Benchmark
from deo_dist.runs.stored_code import USE_THE_COPY, require_recorded
from deo_dist.runs.tracking import Tracker
from deo_dist.solving.session import placement, session
from deo_dist.study.files import AnyPath


@pinned()
def bench(
    experiment: AnyPath | Mapping[str, Any],
    *,
    methods: Sequence[AnyMethod] = (),
    extend: AnyPath | None = None,
    reuse: AnyPath | Sequence[AnyPath] = (),
    dry_run: bool = False,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Counting | None = None,
) -> Benchmark:
    """Run every combination of an experiment's factors, methods and seeds, and compare the methods.

    Args:
        experiment: An experiment file, the name of a shipped one such as "suite", or a dict of its keys.
        methods: Methods to run in addition to the experiment's own.
        extend: The folder of an existing benchmark. The runs that it lacks are added to it.
        reuse: The folders of earlier benchmarks. A finished run with the same identity as a planned run is
            copied instead of being run again.
        dry_run: If true, list the runs without running them.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        seed: A single seed that replaces the experiment's seeds.
        out: The benchmark's folder. By default a new one is made under runs/.
        track: Whether to log the runs to MLflow.
        progress: A function that is called with the number of finished runs and the total.
    """
    where = placement(workers, address)
    if not isinstance(experiment, Mapping) and not Path(experiment).is_file():
        experiment = examples().get(str(experiment), experiment)
    table = read_experiment(experiment) | ({} if seed is None else {"seeds": [seed]})
    if methods:
        search_in(Path())
        listed = parse(Experiment, table).model_dump(include={"method"}, exclude_none=True)["method"]
        table["method"] = [*listed, *map(as_contender, methods)]
    parsed = parse(Experiment, table)
    runs = plan(parsed)
    require_workers(max(run.cpus for run in runs), workers)
    reusable = Reusable([reuse] if isinstance(reuse, str | os.PathLike) else reuse) if reuse else None
    inputs = Inputs.together([run.inputs for run in runs])  # this loads the code that the user has named

    folder, earlier, parts = None, list[PlannedRun](), [parsed]
    if extend is not None:
        if out is not None:
            raise InputError("--extend adds to its own folder, so it takes no --out")
        with opened(extend) as folder:
            folder.require("bench")
            earlier, runs = _extended(folder, runs, inputs)
        parts = [*experiments_of(folder).parts, parsed]
    if dry_run:
        return _dry_run(earlier, as_placed(runs, workers), Experiments(parts), reusable)

    source = None if isinstance(experiment, Mapping) else Path(experiment)
    info: dict[str, Any] = {
        "settings": {"workers": workers},
        "track": track,
        "inputs": inputs,
        "methods": {run.label: run.inputs.method_code for run in runs},
    }
    folder = folder or RunFolder.create(out, "bench", table, source, **info)
    with session(folder, where, Tracker(track and folder.info.get("track", True))) as current:
        if extend is not None:
            RunFolder.create(next_extension(folder), "bench", table, source, **info)
        return bench_in(current, earlier + runs, progress, reusable=reusable)


def _extended(
    folder: RunFolder, runs: list[PlannedRun], inputs: Inputs
) -> tuple[list[PlannedRun], list[PlannedRun]]:
    """Return the runs that the benchmark already has, and the members of `runs` that it lacks."""
    try:
        earlier = stored_plan(folder, check_source=False)
        require_recorded(inputs, [each.info for each in (folder, *folder.extensions())], files=False)
        return earlier, lacking(earlier, runs)
    except InputError as error:
        cause = str(error).removesuffix(USE_THE_COPY)  # `bench` has no such flag
        raise type(error)(
            f"{cause}. With `--reuse {shlex.quote(folder.shown)}` in place of --extend, a new benchmark "
            "keeps the runs that the change does not affect"
        ) from None


def _dry_run(
    earlier: list[PlannedRun], runs: list[PlannedRun], experiments: Experiments, reusable: Reusable | None
) -> Benchmark:
    kept, notes = fitting(earlier + runs)
    new = {run.number for run in runs}
    first, waiting = (
        [run for run in part if run.number in new] for part in split_at_tuning(kept, experiments)
    )
    rows = [run.columns() | (reusable.columns(run) if reusable else {}) for run in first]
    for run in one_setting(waiting, experiments):
        undecided = {"reused_from": None, "why_not": UNDECIDED} if reusable else {}
        label = f"{experiments.tunings[run.label].method} (the best setting)"
        rows.append(run.columns() | {"run": None, "method": label} | undecided)
    if reusable:
        notes += reusable.notes
        notes.append(f"{sum(bool(row['reused_from']) for row in rows):,} of the runs would be reused.")
    return Benchmark(by_run=rows, simulations=0, seconds={}, notes=notes)
