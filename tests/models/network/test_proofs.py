"""What a network calls monotone is monotone, and `deo` equals brute force on it."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, all_designs, changed, deo, exponential, mlflow_client, save
from networks import network, queue, source, station
from plain import best_value, between

from deo_dist import bench, frontier, load_study, resume, simulate, solve, validate, verify, write_report
from deo_dist.models.capabilities import Staffed
from deo_dist.problem import Problem

SAMPLES = [{"jobs": 80}, {"jobs": 80, "warmup": 15}, {"horizon": 80}, {"horizon": 80, "warmup_time": 15}]


def random_study(seed):
    """Any feature may turn up, but each is rare, so that many of these can be proven."""
    rng = np.random.default_rng(seed)
    names = [f"s{k}" for k in range(rng.integers(1, 5))]

    def sometimes(chance, **keys):
        return keys if rng.random() < chance else {}

    def time(mean):
        return exponential(mean) if seed % 3 else rng.integers(0, 2 * mean + 1, 2000).astype(float)

    stations = []
    for k, name in enumerate(names):
        ahead = names[k + 1 : k + 2] if seed % 2 else rng.choice(names[min(1, len(names) - 1) :], 2).tolist()
        shares = dict.fromkeys(ahead, 1.0 if seed % 4 == 1 else 0.35)
        shifts = [
            {"name": f"at{t}", "start": t, "length": 12, "servers": {"min": int(t > 0), "max": 2}}
            for t in (0, 9)
        ]
        staff = sometimes(0.25, shift=shifts) or {"servers": {"min": 1, "max": 3}}
        failure = [{"uptime": exponential(9), "repair": exponential(2)}]
        stations.append(station(name, time(rng.uniform(1, 2)), to=shares, **staff))
        stations[-1] |= sometimes(0.4 if k else 0.05, queue={"max": 2}) | sometimes(0.2, failure=failure)
        stations[-1] |= sometimes(0.03, balk=[0, 0.5]) | sometimes(0.03, uses="crane")
    sources = []
    for k in range(1 + (rng.random() < 0.4)):
        route = [names[0]] if rng.random() < 0.7 else rng.choice(names, 2).tolist()
        route = [{"station": route[0]} | sometimes(0.15, service=exponential(1)), *route[1:]]
        sources.append(source(f"c{k}", time(1.5), route, **sometimes(0.2, batch=2)))
        sources[-1] |= (
            sometimes(0.15, priority=k)
            | sometimes(0.05, patience=3)
            | sometimes(0.15, cap={"min": 2, "max": 4})
        )
        if "cap" in sources[-1]:
            sources[-1] |= sometimes(0.5, arrivals=None)
    scopes = ["", *(f"{name}." for name in names), "c0."]
    levels = [
        {"metric": s + kind, "within": 2, "min": 0}
        for s in scopes
        for kind in ("wait_level", "service_level")
    ]
    levels += [limit | {"each": 10} for limit in levels[:4]]
    sample = SAMPLES[seed // 4 % 4] | {"seed": seed}
    return network(sources, stations, sample, levels, cycle=20, resource=[{"name": "crane"}])


def test_what_is_called_monotone_is():
    claims = Counter()
    for seed in range(500):
        problem, rng = Problem(random_study(seed)), np.random.default_rng(seed)
        model, top = problem.model, np.array(problem.top)
        trends = np.array([model.trend(metric) for metric in model.metrics])
        lows = rng.integers(problem.bottom, top + 1, (12, len(top)))
        highs = np.minimum(lows + (rng.random(lows.shape) < 0.3), top)
        smaller, larger = model.simulate(lows * 1.0, 0), model.simulate(highs * 1.0, 0)
        if problem.model.offers(Staffed):  # and for levels that no schedule gives
            levels = lows @ model.coverage.matrix.T * 1.0
            smaller = np.concatenate([smaller, model.simulate_levels(levels, 0)])
            larger = np.concatenate(
                [larger, model.simulate_levels(levels + (rng.random(levels.shape) < 0.3), 0)]
            )
        for k in np.flatnonzero(trends):
            assert (trends[k] * larger[:, k] >= trends[k] * smaller[:, k] - 1e-9).all(), (
                seed,
                model.metrics[k],
            )
            scope, _, kind = model.metrics[k].partition("@")[0].rpartition(".")
            claims[scope[:1], kind] += (larger[:, k] != smaller[:, k]).any()
        if model.bounded("throughput", 1):
            column = model.metrics.index("throughput")
            for low, high in zip(smaller, larger, strict=True):
                assert (
                    model.best_case("throughput", low[None], high[None])
                    >= max(low[column], high[column]) - 1e-12
                )
    assert len(claims) == 3 * 5 and min(claims.values()) >= 10, claims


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


def test_deo_equals_brute_force_on_small_networks():
    proven = 0
    for seed in range(90):
        study, rng = changed(random_study(seed), constraint=[]), np.random.default_rng(seed)
        problem = Problem(study)
        if np.prod(np.subtract(problem.top, problem.bottom) + 1) > 300:
            continue
        designs, metric = tried(study), ["mean_system_time", "throughput", "s0.mean_wait"][seed % 3]
        values = [metrics[metric] for _, metrics in designs if np.isfinite(metrics[metric])] or [1]
        side = (
            {"min": between(values, rng.uniform(0.5, 1))}
            if seed % 3 == 1
            else {"max": between(values, rng.uniform(0, 0.5))}
        )
        result = solve(changed(study, constraint=[{"metric": metric} | side]), **QUIETLY)
        best = best_value(designs, [{"metric": metric} | side])
        if result.status in ("optimal", "infeasible"):
            assert result.cost == best and verify(result.run_dir, workers=0).valid, seed
            proven += 1
        elif result.design:
            assert result.cost >= best
    assert proven >= 25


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
        (lambda levels: [[99] * len(levels[0])], "listed as too low, but they are not"),
        (lambda levels: [[1]], "damaged"),
    ],
)
def test_a_forged_schedule_is_refused(damage, message):
    solve(small_centre(0), out="run", **QUIETLY)
    certificate = json.loads(Path("run/certificate.json").read_text())
    certificate["understaffed"] = [damage(*certificate["understaffed"])]
    Path("run/certificate.json").write_text(json.dumps(certificate))
    assert message in verify("run", workers=0).reason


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
