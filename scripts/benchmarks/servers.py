"""Server allocation: the kernel, proofs, large lines, actors and start-up."""

import compileall
import itertools
import math
import os
import statistics
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import ciw
import numpy as np
import psutil
import tomli_w
from benchmarks.measuring import STUDIES, command, fastest, history, improving_neighbours, norm, say, section

from deo_dist import Study, load_study, ray_session, solve
from deo_dist.models.build import build_model

DESIGN = np.array([6, 6, 6, 6, 7, 7, 8, 8, 9.0])


@section
def kernel(options):
    """nanoseconds for each job and stage on Norm 9, beside Ciw"""
    model, few = build_model(norm(9)), 5000
    path = model.path(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(path.row(0)[:few], prepend=0), 1e12])]
        + [None] * 8,
        service_distributions=[ciw.dists.Sequential(path.row(j + 1)[:few].tolist()) for j in range(9)],
        number_of_servers=DESIGN.astype(int).tolist(),
        queue_capacities=[math.inf] + [5] * 8,
        routing=np.eye(9, k=1).tolist(),
    )
    batch, general = DESIGN + np.resize(np.eye(9), (16, 9)), build_model(norm(9))
    general._in_blocks = False  # the kernel for any line, which was the only one in the first release
    model.warm_up()
    peer, single, batched, screened, plain, gradient = fastest(
        lambda: ciw.Simulation(network).simulate_until_max_time(1e9),
        lambda: model.simulate(DESIGN[None], 0),
        lambda: model.simulate(batch, 0),
        lambda: model.screen(batch, 0),
        lambda: general.simulate(batch, 0),
        lambda: model.differentiate(DESIGN, 0, ["mean_system_time"]),
        rounds=5,
    )
    say(
        general=plain / 144e-4,
        screened=screened / 144e-4,
        over_general=plain / batched,
        screened_over=plain / screened,
    )
    peer, single, batched, gradient = (
        np.array([peer / few, single / 1e5, batched / 16e5, gradient / 1e5]) * 1e9 / 9
    )
    say(ciw=round(peer), one_design=single, in_a_batch=batched, with_gradient=gradient)
    say(ratio_one=round(peer / single), ratio_batch=round(peer / batched), gradient_in_runs=gradient / single)
    for jobs in (10**5, 10**6, 10**7):
        model = build_model(norm(9, jobs=jobs, streams="independent"))
        samples = model.path(0).times.nbytes
        before = psutil.Process().memory_info().rss
        [seconds] = fastest(lambda model=model: model.simulate(DESIGN[None], 0), rounds=5)
        extra = psutil.Process().memory_info().rss - before
        say(jobs=jobs, ns=seconds / jobs / 9 * 1e9, samples_mb=samples / 1e6, further_mb=extra / 1e6)


def report(study, seconds=900):
    result = command("solve", study, "--time-limit", seconds)
    figures = {key: result[key] for key in ("status", "cost", "lower_bound", "simulations")}
    say(
        study=study.name,
        seed=study.sample.seed,
        **figures,
        search=result["seconds"]["search"],
        wall=result["wall"],
    )
    return result


@section
def published(options):
    """the paper's instances, start-up and MLflow included"""
    for name in ("norm-5", "exp-8", "norm-9", "norm-10", "norm-15-independent"):
        for seed in options.seeds:
            report(load_study(STUDIES / f"servers/{name}.toml").with_sample(seed=seed))


@section
def proofs(options):
    """growth by stage, and the time to verify"""
    for stages in options.stages:
        for seed in options.seeds:
            result = report(norm(stages, seed=seed))
            if seed == options.seeds[0]:
                check = command("verify", result["run_dir"])
                say(valid=check["valid"], simulations=check["simulations"], wall=check["wall"])


def unlike(stages):
    """Stages that differ in their times' means and spreads, and in the cost of a server."""
    rng = np.random.default_rng(stages)
    means, spreads = rng.uniform(6, 14, stages).round(1), rng.uniform(0.4, 1.2, stages).round(1)
    listed = [
        {
            "service": {"dist": "gamma", "mean": mean, "sd": mean * spread},
            "servers": {
                "min": int(mean / 2) + 1,
                "max": int(mean / 2) + 9,
                "cost": float(rng.choice([1, 1.5, 2, 3])),
            },
            "buffer_after": int(rng.integers(3, 9)),
        }
        for mean, spread in zip(means.tolist(), spreads.tolist(), strict=True)
    ]
    return Study(
        name=f"unlike-{stages}",
        line={"arrivals": {"dist": "exponential", "mean": 2}, "stage": listed},
        sample={"jobs": 100_000},
        constraint=[{"metric": "mean_system_time", "max": round(1.12 * means.sum(), 1)}],
    )


@section
def side_by_side(options):
    """this checkout and the one in --release, in turn, for up to 15 minutes each"""
    shipped = [
        "quickstart",
        "servers/norm-5",
        "servers/exp-8",
        "buffers/line-c",
        "buffers/line-d",
        "downtime/nine",
    ]
    studies = [*(load_study(STUDIES / f"{name}.toml") for name in shipped), unlike(11), norm(13), norm(15)]
    for study, seed in itertools.product(studies if options.release else [], options.seeds):
        if options.problems and study.name not in options.problems:
            continue
        # Only the keys that were set, which an earlier release knows too.
        Path("given.toml").write_text(tomli_w.dumps(study.model_dump(mode="json", exclude_defaults=True)))
        arguments = "solve", "given.toml", "--seed", seed, "--time-limit", 900, "--no-track"
        new, old = (command(*arguments, release=release) for release in (None, options.release))
        figures = {key: f"{new[key]}/{old[key]}" for key in ("status", "cost", "simulations")}
        now, before = new["seconds"]["search"], old["seconds"]["search"]
        say(study=study.name, seed=seed, **figures, search=now, before=before, ratio=before / now)


@section
def twenty(options):
    """20 stages for 60 s"""
    for seed in options.seeds:
        study = norm(20, seed=seed)
        result = command("solve", study, "--time-limit", 60)
        found = [row for row in history(result) if row["upper_bound"]]
        near = next(row for row in found if row["upper_bound"] <= 1.05 * result["cost"])
        final = next(row for row in found if row["upper_bound"] == result["cost"])
        say(
            seed=seed,
            first_feasible=found[0]["seconds"],
            within_5_percent=near["seconds"],
            final=final["seconds"],
        )
        say(
            cost=result["cost"],
            lower_bound=result["lower_bound"],
            improving=improving_neighbours(study, result),
        )


@section
def independent(options):
    """20 stages with independent streams, for up to ten minutes"""
    for seed in options.seeds:
        report(norm(20, streams="independent", seed=seed), 600)


@section
def actors(options):
    """seconds of search by workers, median of three"""
    with ray_session("local"):
        for study in (norm(13), norm(11), norm(5)):
            runs = [
                [solve(study, workers=n, track=False).seconds["search"] for n in (0, 1, 2)] for _ in range(3)
            ]
            none, one, two = map(statistics.median, zip(*runs, strict=True))
            say(study=study.name, jobs=study.sample.jobs, none=none, one=one, two=two, two_over_one=one / two)


@section
def startup(options):
    """wall seconds of the quickstart, in a new folder; and those of the checkout in --release, in turn"""
    [seconds] = fastest(
        lambda: subprocess.run([sys.executable, "-m", "deo_dist", "--help"], capture_output=True)
    )
    say(help=seconds)
    releases = {"now": None} | ({"before": options.release} if options.release else {})
    for checkout in releases.values():  # as an installer does
        compileall.compile_dir((checkout or STUDIES.parent) / "deo_dist", quiet=1)
    walls = {name: [] for name in releases}
    for turn, (name, release) in itertools.product(range(4), releases.items()):
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(Path(name).absolute())):
            walls[name].append(command("solve", STUDIES / "quickstart.toml", release=release)["wall"])
        Path("runs").rename(f"runs-{name}-{turn}")
    say(compiled="nothing", **{name: times[0] for name, times in walls.items()})
    say(compiled="all", **{name: statistics.median(times[1:]) for name, times in walls.items()})


@section
def mechanisms(options):
    """the certified bound after some numbers of simulations, with each way of raising it left out in turn"""
    line_b = load_study(STUDIES / "buffers/line-b.toml").with_sample(jobs=25_000)
    cases = {
        "norm-14": (norm(14, jobs=3000), 24_000),
        "norm-20": (norm(20, jobs=5000), 64_000),
        "line-b": (line_b, 4000),
    }
    here = "deo_dist.methods.deo"
    without = {
        "nothing": nullcontext(),
        "levels": patch(f"{here}.levels.Levels._by_growth", lambda self: self._search.score),
        "lower-levels": patch(f"{here}.parallel_search._LOWER_SHARE", 0),
        "master": patch(f"{here}.background_master._MOST_CUTS", 0),
        "diagrams": patch(f"{here}.diagram._WIDTHS", ()),
    }
    for name in options.problems or cases:
        study, most = cases[name]
        for mechanism, left_out in without.items():
            with left_out:
                result = solve(study, max_simulations=most, workers=0, track=False)
            rows = history(result.to_dict())
            marks = {
                f"at_{mark}": max(row["lower_bound"] or 0 for row in rows if row["simulations"] <= mark)
                for mark in (most // 8, most // 4, most // 2, most)
            }
            say(study=name, without=mechanism, **marks, cost=result.cost, simulations=result.simulations)
