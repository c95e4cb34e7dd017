"""`deo bench`: run factors x methods x seeds, and compare them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.experiments.bench import Counting, bench_in
from deo_dist.experiments.plan import Experiment, plan, read_experiment
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Benchmark
from deo_dist.section import parse
from deo_dist.solving.session import placement, session
from deo_dist.study.files import AnyPath


def bench(
    experiment: AnyPath | Mapping[str, Any],
    *,
    dry_run: bool = False,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Counting | None = None,
) -> Benchmark:
    """Run an experiment file, or a dict of its keys. `progress` is told the runs done and their total."""
    where = placement(workers, address)
    table = read_experiment(experiment) | ({} if seed is None else {"seeds": [seed]})
    parsed = parse(Experiment, table)
    runs = plan(parsed)
    if workers and workers < parsed.cpus:
        raise InputError(f"each run takes cpus = {parsed.cpus}, more than --workers {workers}")
    if dry_run:
        return Benchmark(by_run=[run.identity() for run in runs], simulations=0, seconds={})
    source = None if isinstance(experiment, Mapping) else Path(experiment)
    folder = RunFolder.create(out, "bench", table, source, settings={"workers": workers}, track=track)
    with session(folder, where, track) as current:
        return bench_in(current, parsed, runs, progress)
