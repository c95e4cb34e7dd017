"""Random studies in any units, by every method, against plain.py. Each proof is verified, and then forged."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, brute_force, changed, exponential, norm
from plain import best_value, between, line_metrics, with_repairs

from deo_dist import InputError, Method, Study, mpr, solve, verify

TIME_UNITS, MONEY_UNITS = [1, 1e-6, 1e9, 86_400_000, 1e-3], [1, 1e9, 1e-6]
WHOLE = ["deo", "deo-paper", "enumeration", "milp", "time-buffer", "benders-approx", "aha-ps1", "optuna"]


def allocation(seed):
    """Return a random study of servers and buffers, and its optimum."""
    rng = np.random.default_rng(seed)
    time, money = TIME_UNITS[seed % 5], MONEY_UNITS[seed % 3]
    buffers_only, jobs = seed % 2 == 0, 14 if seed % 2 == 0 else 6
    gaps = None if buffers_only else time * rng.exponential(0.6, jobs)
    services = time * rng.exponential(1, (3, jobs))
    before, warmup = bool(rng.integers(2)), 3 * int(rng.random() < 0.25)
    prices = money * rng.choice([[1, 1, 1], [0.1, 0.3, 1e7], [2.5, np.pi, 0]][rng.integers(3)], 3)
    stages = [{"service": times, "buffer_after": 1} for times in services]
    for j, key, least in (
        [(0, "buffer_after", 0), (1, "buffer_after", 0)]
        if buffers_only
        else [(0, "servers", 1), (1, "buffer_after", 0), (2, "servers", 1)]
    ):
        stages[j][key] = {"min": least, "max": least + 2 + buffers_only, "cost": prices[j]}

    tried = []
    choices = [
        (j, key, given) for j, s in enumerate(stages) for key, given in s.items() if isinstance(given, dict)
    ]
    for values in itertools.product(*(range(given["min"], given["max"] + 1) for *_, given in choices)):
        sizes = {"servers": [1, 1, 1], "buffer_after": [1, 1, 1]}
        for (j, key, _), value in zip(choices, values, strict=True):
            sizes[key][j] = value
        cost = sum(given["cost"] * value for (*_, given), value in zip(choices, values, strict=True))
        tried.append((cost, line_metrics(gaps, services, *sizes.values(), before, warmup)))

    metric = "throughput" if buffers_only else ["mean_system_time", "mean_wait"][rng.integers(2)]
    share = rng.uniform(0.3, 1.05) if buffers_only else rng.uniform(0, 0.5)
    limit = between([metrics[metric] for _, metrics in tried], share)
    keys = {"constraint": [{"metric": metric, "min" if buffers_only else "max": limit}]}
    goal = {}
    if rng.random() < 0.35:
        goal = {"maximize": "throughput", "budget": 1.000001 * float(np.median([cost for cost, _ in tried]))}
        keys = {"constraint": keys["constraint"] if rng.integers(2) else [], "objective": goal}
    line = {"stage": stages, "blocking": "before" if before else "after", "arrivals": gaps}
    return Study(line=line, sample={"warmup": warmup}, **keys), best_value(tried, keys["constraint"], **goal)


def reduction(seed, time, money):
    """Return a downtime study with proposals, and its optimum."""
    rng = np.random.default_rng(seed)
    work, uptimes, repairs = (
        rng.uniform(0.8, 1.2, (3, 30)),
        rng.uniform(2, 9, (3, 30)),
        rng.uniform(2, 6, (3, 30)),
    )
    offers = [[(0.0, 0.0), (1.0, c), (1.8, c + d)] for c, d in money * rng.uniform(1, 9, (3, 2))]
    tried = []
    for chosen in itertools.product(*offers):
        times = [
            with_repairs(w, u, r - x) for w, u, r, (x, _) in zip(work, uptimes, repairs, chosen, strict=True)
        ]
        metrics = line_metrics(None, time * np.array(times), [1] * 3, [1] * 3)
        tried.append((sum(cost for _, cost in chosen), metrics))
    stages = [
        {"service": time * w, "buffer_after": 1, "failure": [{"uptime": time * u, "repair": time * r}]}
        for w, u, r in zip(work, uptimes, repairs, strict=True)
    ]
    for stage, listed in zip(stages, offers, strict=True):
        stage["failure"][0]["reduce"] = {"kind": "shift", "proposals": [[time * x, c] for x, c in listed[1:]]}
    limits = [
        {"metric": "throughput", "min": between([m["throughput"] for _, m in tried], rng.uniform(0.2, 1))}
    ]
    goal = {"maximize": "throughput", "budget": 12 * money} if seed % 2 else {}
    limits = [] if seed % 4 == 1 else limits
    study = Study(line={"stage": stages}, constraint=limits, objective=goal or None)
    return study, best_value(tried, limits, **goal)


def forgeries(result, certificate):
    """Yield pairs of a result and a certificate that claim something false."""
    if result["status"] == "optimal":
        empty = {"status": "infeasible", "design": None, "cost": None, "metrics": None}
        unproven = {"feasible": False, "lower_bound": None, "upper_bound": None}
        yield result | empty | unproven, certificate | empty
        yield result | {"lower_bound": 1.5 * result["lower_bound"] + 1e-9}, certificate
        yield result | {"metrics": {k: v and 1.001 * v for k, v in result["metrics"].items()}}, certificate
        yield result | {"intervals": {k: [-1, -1] for k in result["intervals"]}}, certificate
        yield result | {"by_stage": result["by_stage"][1:]}, certificate
    elif result["status"] != "infeasible":  # a bound, passed off as a proof
        if result["status"] == "feasible" and abs(certificate["bound"] / result["value"] - 1) > 1e-4:
            claim = {key: value for key, value in certificate.items() if key != "bound"}
            bounds = dict.fromkeys(("lower_bound", "upper_bound"), result["value"])
            yield result | bounds | {"status": "optimal"}, claim | {"status": "optimal"}
    else:
        yield (
            result,
            {key: [] if key != "decisions" and isinstance(v, list) else v for key, v in certificate.items()},
        )


def check(result, best, tolerance=1e-9):
    maximised = result.objective != "cost"
    found = result.design and (result.metrics[result.objective] if maximised else result.cost)
    if best is None:
        assert result.design is None
    else:
        assert result.status != "infeasible"
        assert result.lower_bound is None or result.lower_bound <= best * (1 + tolerance)
        assert result.upper_bound is None or result.upper_bound >= best * (1 - tolerance)
    if result.status == "optimal":
        assert found == pytest.approx(best, rel=tolerance, abs=0)
    verdict = verify(result.run_dir, workers=0)
    certified = Path(result.run_dir, "certificate.json").exists()
    assert verdict.valid == certified, verdict.reason
    assert certified or result.status not in ("optimal", "infeasible")
    if verdict.valid:
        paths = [Path(result.run_dir, name) for name in ("result.json", "certificate.json")]
        for forged in forgeries(*(json.loads(path.read_text()) for path in paths)):
            if result.status == "feasible" and found == pytest.approx(best, rel=1e-4):
                continue  # the claim would be true
            for path, content in zip(paths, forged, strict=True):
                path.write_text(json.dumps(content))
            assert not verify(result.run_dir, workers=0).valid, forged


@pytest.mark.parametrize("seed", range(30))
def test_servers_and_buffers(seed):
    study, best = allocation(seed)
    proofs = 0
    for method, gap in [*((method, 0) for method in WHOLE), ("deo", 0.3), (WHOLE[1 + seed % 3], 0.4)]:
        limit = 12 if method in ("aha-ps1", "optuna") else None
        try:
            result = solve(study, method=method, gap=gap, max_simulations=limit, **QUIETLY)
        except InputError as error:
            assert "does not fit this study" in str(error)
            continue
        check(result, best, 1e-10)
        proofs += result.status in ("optimal", "infeasible")
        assert gap or method not in WHOLE[:5] or result.status in ("optimal", "infeasible")
    assert proofs >= 2


@pytest.mark.parametrize("seed", range(15))
def test_downtime(seed):
    study, best = reduction(seed, TIME_UNITS[seed % 5], MONEY_UNITS[seed % 3])
    for method, gap in (
        ("deo", 0),
        ("deo", 0.2),
        ("milp", 0),
        ("benders-lp", 0),
        ("continuous-improvement", 0),
    ):
        result = solve(study, method=method, gap=gap, **QUIETLY)
        check(result, best, 2e-6)
        assert gap or method == "continuous-improvement" or result.status in ("optimal", "infeasible")


def shifts(time, money, replicates):
    repair = {"dist": "uniform", "low": 4 * time, "high": 12 * time}
    reduce = {"kind": "shift", "max": 3 * time, "unit_cost": 10 * money / time, "fixed_cost": 5 * money}
    stage = {"count": 3, "service": time, "buffer_after": 2}
    stage["failure"] = [{"uptime": exponential(300 * time), "repair": repair, "reduce": reduce}]
    limit = {"metric": "throughput_gain", "min": 0.008}
    return Study(line={"stage": [stage]}, sample={"jobs": 3000, "replicates": replicates}, constraint=[limit])


@pytest.mark.parametrize("replicates", [1, 3])
def test_real_valued_reductions_cost_the_same_in_any_units(replicates):
    costs = []
    for time, money in itertools.product(TIME_UNITS, MONEY_UNITS):
        result = solve(shifts(time, money, replicates), **QUIETLY)
        assert result.status == "optimal" and verify(result.run_dir, workers=0).valid
        costs.append(result.cost / money)
    assert 10 < min(costs) == pytest.approx(max(costs), rel=3e-6) and max(costs) < 105


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_dearer_design_cannot_borrow_a_downtime_proof(replicates):
    study = shifts(1, 1, replicates)
    solve(study, out="right", **QUIETLY)
    solve(changed(study, constraint=[{"metric": "throughput_gain", "min": 0.0081}]), out="dearer", **QUIETLY)
    right, dearer = (json.loads(Path(run, "certificate.json").read_text()) for run in ("right", "dearer"))
    Path("right/result.json").write_text(Path("dearer/result.json").read_text())
    claim = {key: dearer[key] for key in ("cost", "design", "metrics")}
    leaf = next(step for step in right["tree"] if "weights" in step)
    for change, message in (
        ({}, "leave room for a better design"),
        (dearer, "leave room for a better design"),
        ({"tree": []}, "a cut is missing"),
        ({"tree": dearer["tree"][:1] if len(dearer["tree"]) > 1 else []}, "a cut is missing"),
        ({"tree": [leaf | {"weights": [-w - 1 for w in leaf["weights"]]}]}, "damaged"),
        ({"tree": [{"split": 99, "at": 0}]}, "damaged"),
    ):
        Path("right/certificate.json").write_text(json.dumps(right | claim | change))
        assert message in verify("right", workers=0).reason


@pytest.mark.parametrize("time", TIME_UNITS)
def test_a_program_equals_its_simulation_in_any_unit(time):
    events = [
        {"name": "arrive", "delay": exponential(time), "change": {"queue": 1}},
        {"name": "serve", "when": "queue >= 1", "delay": exponential(time), "change": {"queue": -1}},
    ]
    model = {"state": {"queue": 0}, "event": events, "metrics": {"end": {"last": {"serve": 1}}}}
    line = {"arrivals": exponential(time), "stage": [{"service": exponential(time), "count": 2}]}
    for system in ({"events": model}, {"line": line}):
        result = mpr(Study(**system, sample={"jobs": 5}), check=True, track=False)
        assert result.equal and max(result.differences.values()) < 1e-6 * time


class Boastful(Method):
    def solve(self, search):
        search.result(search.problem.top)
        search.prove(np.inf)


def test_a_methods_word_is_checked():
    study = norm(3, jobs=300)
    result = solve(study, method=f"{__name__}:Boastful", **QUIETLY)
    assert (result.status, result.cost, result.simulations) == ("optimal", brute_force(study), 1)
    assert "own optimum was wrong" in " ".join(result.notes) and verify(result.run_dir, workers=0).valid
    stopped = solve(study, method=f"{__name__}:Boastful", max_simulations=1, **QUIETLY)
    assert (stopped.status, stopped.cost) == ("feasible", 45) and (stopped.lower_bound or 0) <= result.cost
