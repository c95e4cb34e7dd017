"""What a network calls monotone is monotone, and `deo` equals brute force on it."""

import itertools
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, all_designs, changed, deo, exponential, mlflow_client, save
from networks import network, queue, source, station
from plain import best_value, between
from random_networks import COUNT, random_problem

from deo_dist import (
    InputError,
    bench,
    frontier,
    load_study,
    resume,
    simulate,
    solve,
    validate,
    verify,
    write_report,
)
from deo_dist.models.capabilities import Staffed
from deo_dist.models.network.plain.draws import Draws
from deo_dist.models.network.plain.measures import deadlocked, measure
from deo_dist.models.network.plain.simulator import Simulator
from deo_dist.models.network.plain.sizes import Sizes
from deo_dist.problem import Problem
from deo_dist.study.network import Station


def every_design(problem):
    return np.array(list(itertools.product(*(range(d.low, d.high + 1) for d in problem.decisions))), float)


def on_the_sample(problem, simulate, rows):
    return problem.model.pooled(np.array([simulate(rows, r) for r in range(problem.replicates)]))


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_what_is_called_monotone_is_over_all_pairs_of_designs(part):
    claims = Counter()
    for seed in range(part, COUNT or 1000, 2):
        problem = random_problem(seed, steps_only=seed % 8 > 1)
        model, rows = problem.model, every_design(problem)
        trends = np.array([model.trend(metric) for metric in model.metrics])
        if not (problem.decisions and (trends.any() or model.bounded("throughput", 1))):
            continue
        simulate = model.simulate
        if model.offers(Staffed):  # with levels that no schedule gives
            levels = rows @ model.coverage.matrix.T
            mixed = np.random.default_rng(seed).permuted(levels, axis=0)
            rows, simulate = np.concatenate([levels, mixed]), model.simulate_staffing
        try:
            values = on_the_sample(problem, simulate, rows)
        except InputError:  # replayed times ran out
            continue
        low, high = np.nonzero((rows[:, None] <= rows[None]).all(axis=2))
        for k in np.flatnonzero(trends):
            smaller, larger = trends[k] * values[low, k], trends[k] * values[high, k]
            assert (larger >= smaller - 1e-9).all(), (seed, model.metrics[k])
            scope, _, kind = model.metrics[k].partition("@")[0].rpartition(".")
            claims[scope[:1], kind] += (larger != smaller).any()
        if model.bounded("throughput", 1):
            column, corners = model.metrics.index("throughput"), rows[[0, np.argmax(rows.sum(axis=1))]]
            runs = np.array([simulate(corners, r) for r in range(problem.replicates)])
            assert model.best_case("throughput", runs[:, 0], runs[:, 1]) >= values[:, column].max() - 1e-12, (
                seed
            )
    assert len(claims) == 3 * 5 + 2 and min(claims.values()) >= 3, claims


class Dawdling(Station):
    dawdle: int = 0


def test_a_key_that_no_proof_has_heard_of_stops_every_proof():
    study = queue(1, exponential(2), {"jobs": 9}, servers={"max": 9})
    assert Problem(study).model.trend("mean_wait") == -1 and Problem(study).has_gradient
    desk = Dawdling(**study.table()["network"]["station"][0], dawdle=1)
    problem = Problem(
        study.model_copy(update={"network": study.network.model_copy(update={"station": (desk,)})})
    )
    assert not any(map(problem.model.trend, problem.model.metrics)) and not problem.has_gradient


@pytest.mark.parametrize(
    ("change", "obstacle"),
    [
        ({"patience": 3}, "calls can abandon the queue"),
        ({"queue": 4}, "jobs can be lost at desk"),
        ({"balk": [0.1]}, "jobs can balk at desk"),
    ],
)
def test_the_obstacle_to_a_proof_is_named(change, obstacle):
    limit = {"metric": "mean_system_time", "max": 2.5}
    result = solve(
        queue(1, exponential(2), {"jobs": 500}, [limit], servers={"max": 9}, **change),
        max_simulations=3,
        **QUIETLY,
    )
    assert result.status == "feasible" and obstacle in " ".join(result.notes)


def tried(study):
    _, costs, metrics = all_designs(Problem(study))
    return list(zip(costs, metrics, strict=True))


def by_plain_simulator(problem, design, metric):
    """None for a deadlock."""
    study, model = problem.study, problem.model
    written_out = study.network.written_out(study.time_unit)
    jobs, sizes = study.sample.jobs or 10**9, Sizes.of(written_out, problem.named(tuple(map(int, design))))
    draws = Draws(model._blueprint.times.sources, study.sample, 0, jobs, by_job=model._by_job)
    run = Simulator(written_out, study.sample, sizes, draws, jobs)
    assert run.run(1e7)
    return None if deadlocked(run) else measure(run, study, by_rank=model._monotonicity.by_rank)[metric]


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_deo_equals_brute_force_by_the_plain_simulator(part):
    statuses = Counter()
    for seed in range(part, COUNT or 128, 2):
        rng, drawn = np.random.default_rng(seed), random_problem(seed, steps_only=seed % 8 > 1).study
        metric = rng.choice(["mean_system_time", "throughput", "s0.mean_wait", "c0.mean_wait", "lost_share"])
        problem = Problem(changed(drawn.with_sample(replicates=1), constraint=[]))
        designs, sense = every_design(problem), 1 if metric == "throughput" else -1
        if not problem.decisions:
            continue
        try:
            problem.model.simulate(designs, 0)
        except InputError:  # replayed times ran out
            continue
        values = [by_plain_simulator(problem, design, metric) for design in designs]
        usable = [
            (problem.cost(d), v) for d, v in zip(designs, values, strict=True) if v is not None and v < np.inf
        ]
        if any(value == np.inf for value in values) and sense > 0:
            continue
        if seed % 3:
            limit = between([value for _, value in usable] or [1], rng.uniform(0, 1))
            limit = min(limit, 1) if metric == "lost_share" else limit
            target = {"constraint": [{"metric": metric, "min" if sense > 0 else "max": limit}]}
            best = min((cost for cost, value in usable if sense * value >= sense * limit), default=None)
        else:
            budget = problem.cost(designs[rng.integers(len(designs))])
            target = {"objective": {"maximize" if sense > 0 else "minimize": metric, "budget": budget}}
            best = max((v for cost, v in usable if cost <= budget), key=lambda v: sense * v, default=None)
        result = solve(changed(problem.study, **target), **QUIETLY)
        assert result.status == ("infeasible" if best is None else "optimal"), seed
        assert result.value == pytest.approx(best, abs=1e-9), seed
        verdict = verify(result.run_dir, workers=0)
        assert verdict.valid, (seed, verdict.reason)
        statuses[result.status, "assumes nothing" in " ".join(result.notes)] += 1
    assert statuses["optimal", True] >= 5 and statuses["optimal", False] >= 3, statuses


def small_centre(seed, patience=None):
    rng = np.random.default_rng(seed)
    starts = [(0, 20), (10, 20), (20, 20), (30, 20), (5, 10)]
    costs = rng.choice([[2, 2, 2, 3, 1], [1.5, 2.25, 1.1, 2, 0.7]])
    shifts = [
        {"name": f"from{start}", "start": start, "length": length, "servers": {"max": 3, "cost": cost}}
        for (start, length), cost in zip(starts, costs, strict=True)
    ]
    arrivals = {"rates": rng.uniform(0.1, 0.5, 4).tolist(), "period": 10}
    stations = [station("desk", exponential(rng.choice([2, 5])), shift=shifts)]
    limits = [
        {
            "metric": "desk.wait_level",
            "within": 1,
            "min": rng.uniform(0.6, 0.9),
            "each": [5, 10, 20][seed % 3],
        }
    ]
    if seed % 4 == 3:
        stations = [
            stations[0] | {"to": "back"},
            station("back", exponential(3), servers={"min": 1, "max": 2}),
        ]
        limits.append({"metric": "mean_system_time", "max": 14})
    sample = {"horizon": 400, "seed": seed, "replicates": 1 + seed % 2}
    return network([source("calls", arrivals, "desk", patience=patience)], stations, sample, limits, cycle=40)


def cheapest_schedule(study):
    designs = tried(study)
    names = [name for name in designs[0][1] if "@" in name]
    limits = [{"metric": name, "min": study.constraint[0].min} for name in names] + study.table()[
        "constraint"
    ][1:]
    return best_value(designs, limits)


@pytest.mark.parametrize("seed", range(16))
def test_a_schedule_equals_brute_force(seed):
    study = small_centre(seed)
    result, best = solve(study, **QUIETLY), cheapest_schedule(study)
    assert result.status == ("infeasible" if best is None else "optimal") and result.cost == pytest.approx(
        best
    )
    verdict = verify(result.run_dir, workers=0)
    assert verdict.valid and (best is None or "integer program" in verdict.reason)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_schedule_with_abandonment_is_near_the_cheapest(seed):
    study = small_centre(seed, exponential(4))
    assert cheapest_schedule(study) <= solve(study, **QUIETLY).cost + 1e-9 <= 1.1 * cheapest_schedule(study)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda levels: levels[::2], "a cut is missing"),
        (lambda levels: [np.max(levels, axis=0).tolist()], "listed as too low, but they are not"),
        (lambda levels: [[2**63 - 1] * len(levels[0])], "damaged"),
        (lambda levels: [[1]], "damaged"),
    ],
)
def test_a_forged_schedule_is_refused(damage, message):
    solve(small_centre(0), out="run", **QUIETLY)
    certificate = json.loads(Path("run/certificate.json").read_text())
    certificate["understaffed"] = [damage(*certificate["understaffed"])]
    Path("run/certificate.json").write_text(json.dumps(certificate))
    assert message in verify("run", workers=0).reason


@pytest.mark.slow
def test_every_command_takes_a_schedule():
    study = small_centre(0).with_sample(horizon=4000)
    whole = solve(study, **QUIETLY)
    assert (
        deo("solve", save(study), "--max-simulations", 9, "--out", "run", "--json").json["status"]
        == "feasible"
    )
    result = resume("run", max_simulations=9999, workers=0)
    assert (result.design, result.reused + result.simulations) == (whole.design, whole.simulations)
    assert (
        mlflow_client().get_run(result.mlflow_run_id).data.metrics["desk.wait_level"]
        == result.metrics["desk.wait_level"]
    )
    assert simulate(study, result.design, **QUIETLY).metrics == result.metrics
    assert len(validate("run", **QUIETLY).constraints) == 8 and "desk.wait_level" in result.intervals
    write_report("run", track=False)
    assert {"network", "staffing-1"} <= {path.stem for path in Path("run/figures").iterdir()}

    confirmed = solve(study, confidence=0.9, **QUIETLY)
    assert confirmed.cost >= whole.cost - 2 and validate(confirmed.run_dir, **QUIETLY).verdict != "misses"
    points = frontier(study, targets=[0.6, study.constraint[0].min], **QUIETLY).points
    assert (
        points[0]["cost"] <= points[1]["cost"] == whole.cost
        and points[1]["reached"] >= study.constraint[0].min
    )
    runs = bench({"study": study, "method": [{"name": "deo"}, {"name": "enumeration"}]}, **QUIETLY).runs
    assert runs["cost"].to_list() == [whole.cost] * 2


@pytest.mark.parametrize("name", ["call-centre-shifts", "job-shop", "treatment-centre"])
def test_the_shipped_studies_are_proven(name):
    study = load_study(STUDIES / f"networks/{name}.toml")
    short = {"job-shop": {"jobs": 3000}, "treatment-centre": {"replicates": 5}}.get(name, {"horizon": 7200})
    assert solve(study.with_sample(**short), **QUIETLY).status == "optimal"
