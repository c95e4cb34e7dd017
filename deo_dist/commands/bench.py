"""`deo bench`: run factors x methods x seeds, and compare them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deo_dist.commands.init import examples
from deo_dist.errors import InputError
from deo_dist.experiments.bench import Counting, bench_in, fitting
from deo_dist.experiments.extension import lacking, next_extension, stored_plan
from deo_dist.experiments.plan import Experiment, as_contender, plan, read_experiment
from deo_dist.inputs.loading import pinned, search_in
from deo_dist.inputs.section import parse
from deo_dist.methods.base import AnyMethod
from deo_dist.runs.folder import RunFolder, opened
from deo_dist.runs.identity import Inputs
from deo_dist.runs.records import Benchmark
from deo_dist.runs.stored_code import require_recorded
from deo_dist.runs.tracking import Tracker
from deo_dist.solving.session import placement, session
from deo_dist.study.files import AnyPath


@pinned()
def bench(
    experiment: AnyPath | Mapping[str, Any],
    *,
    methods: Sequence[AnyMethod] = (),
    extend: AnyPath | None = None,
    dry_run: bool = False,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Counting | None = None,
) -> Benchmark:
    """Run an experiment: a file, a shipped one by its name such as "suite", or a dict of its keys.

    `methods` are entered beside its own. With `extend`, the folder of a benchmark, it adds there the runs
    that are lacking. `progress` is told the runs done and their total.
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
    if workers and workers < parsed.cpus:
        raise InputError(f"each run takes cpus = {parsed.cpus}, more than --workers {workers}")

    folder, earlier, inputs = None, [], None
    if extend is not None:
        if out is not None:
            raise InputError("--extend adds to its own folder, so it takes no --out")
        inputs = Inputs.together([run.inputs for run in runs])  # this loads the code that the user has named
        with opened(extend) as folder:
            folder.require("bench")
            earlier = stored_plan(folder, check_source=False)[1]
        require_recorded(inputs, [each.info for each in (folder, *folder.extensions())], files=False)
        runs = lacking(earlier, runs)
    if dry_run:
        kept, notes = fitting(runs)
        return Benchmark(by_run=[run.columns() for run in kept], simulations=0, seconds={}, notes=notes)

    source = None if isinstance(experiment, Mapping) else Path(experiment)
    info: dict[str, Any] = {
        "settings": {"workers": workers},
        "track": track,
        "inputs": inputs or Inputs.together([run.inputs for run in runs]),
    }
    folder = folder or RunFolder.create(out, "bench", table, source, **info)
    with session(folder, where, Tracker(track and folder.info.get("track", True))) as current:
        if extend is not None:
            RunFolder.create(next_extension(folder), "bench", table, source, **info)
        return bench_in(current, parsed, earlier + runs, progress)
