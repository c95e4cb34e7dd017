"""The bound of --confidence, on each of its grounds, against problems whose true values are known."""

import itertools
import json
import math
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from cases import DEO, QUIETLY, changed, deo, exponential, lines_in, mlflow_client, save, until
from scipy import stats

from deo_dist import InputError, Interrupted, Study, frontier, resume, solve, verify, write_report
from deo_dist.methods.deo.method import Deo
from deo_dist.methods.region import listed
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.local import InProcess
from deo_dist.solving.confidence.bound import Stage
from deo_dist.solving.confidence.elimination import Elimination
from deo_dist.solving.confidence.looks import MOST_LOOKS, REFERENCE, Look
from deo_dist.solving.confidence.noise import Noise
from deo_dist.solving.confidence.testing import run_tests
from deo_dist.solving.confidence.typical import TypicalLimits
from deo_dist.solving.confidence.work import Work

SURE = {"confidence": 0.95} | QUIETLY
GRID = list(itertools.product(range(1, 9), repeat=2))
CALLS = []


def true_delay(a, b):
    return 6 / a + 4 / b


def delay(design, seed):
    """Monotone on every replicate."""
    CALLS.append(seed)
    return {"delay": true_delay(*design.values()) * np.random.default_rng(seed).uniform(0.85, 1.15)}


def rough_delay(design, seed):
    """Monotone only in the mean."""
    CALLS.append(seed)
    noise = np.random.default_rng([seed, *design.values()]).normal(0, 0.2)
    return {"delay": true_delay(*design.values()) + noise}


def shop(ground, limit=2.9, **keys):
    function, monotone = {
        "monotone sample": (delay, True),
        "monotone mean": (rough_delay, "mean"),
        "no structure": (rough_delay, False),
    }[ground]
    study = Study(
        simulator={"function": function, "monotone": monotone},
        decisions={"a": {"min": 1, "max": 8}, "b": {"min": 1, "max": 8, "cost": 1.25}},
        sample={"replicates": 4},
        constraint=[{"metric": "delay", "max": limit}],
    )
    return changed(study, **keys)


def least_cost(limit):
    return min(a + 1.25 * b for a, b in GRID if true_delay(a, b) <= limit)


def within_budget(ground):
    return shop(ground, constraint=[], objective={"minimize": "delay", "budget": 9})


GROUNDS = ["monotone sample", "monotone mean", "no structure"]
BEST_DELAY = min(true_delay(a, b) for a, b in GRID if a + 1.25 * b <= 9)


def evidence(result):
    return json.loads(Path(result.run_dir, "confirmation.json").read_text())


@pytest.mark.parametrize("ground", GROUNDS)
def test_the_least_true_cost_is_proven(ground):
    result = solve(shop(ground, limit=2.65), tolerance=0, **SURE)
    claim = result.confirmation
    assert (result.cost, claim["bound"], claim["gap"]) == (least_cost(2.65), least_cost(2.65), 0)
    assert true_delay(*result.design.values()) <= 2.65
    assert evidence(result)["ground"] == ground
    words = {"monotone sample": "monotone = true", "monotone mean": '"mean"', "no structure": "no structure"}
    assert words[ground] in claim["assumes"]
    assert verify(result.run_dir, workers=0).valid
    assert "it meets its target, and no cheaper design does." in write_report(result.run_dir).read_text()


@pytest.mark.parametrize("ground", GROUNDS)
def test_an_objective_is_within_the_tolerance_of_the_true_best(ground):
    result = solve(within_budget(ground), tolerance=0.1, **SURE)
    claim, true = result.confirmation, true_delay(*result.design.values())
    assert claim["bound"] <= BEST_DELAY <= true <= BEST_DELAY + claim["gap"]
    assert claim["gap"] <= 0.1 and claim["bound"] > BEST_DELAY - 0.3
    assert verify(result.run_dir, workers=0).valid


@pytest.mark.slow
@pytest.mark.parametrize("ground", GROUNDS)
def test_an_optimum_at_its_limit_is_not_passed_over(ground):
    """Half of all samples say that it misses."""
    study, best = shop(ground, limit=true_delay(4, 3)), least_cost(true_delay(4, 3))
    claims = [solve(study, seed=seed, **SURE).confirmation for seed in range(6)]
    assert all(best - 1 <= claim["bound"] <= best for claim in claims)


@pytest.mark.slow
@pytest.mark.parametrize("monotone", [True, False])
def test_the_risk_is_split_among_the_targets(monotone):
    """n = 5 is at its limit in each of 30 independent metrics. With the whole risk for each, it would go."""
    names = [f"m{k}" for k in range(30)]

    def many(design, seed):
        return dict(zip(names, np.random.default_rng(seed).normal(5 - design["n"], 0.1, 30), strict=True))

    study = Study(
        simulator={"function": many, "monotone": monotone},
        decisions={"n": {"min": 3, "max": 7}},
        constraint=[{"metric": name, "max": 0} for name in names],
    )
    bounds = [solve(study, confidence=0.6, seed=seed, **QUIETLY).confirmation["bound"] for seed in range(12)]
    assert bounds.count(5) >= 8  # the bound's tails add up to 11%


def test_a_new_anchor_answers_for_the_designs_that_the_old_one_stood_for():
    """Design 2 goes as within the tolerance of design 1. Design 3 is then 0.07 behind it, not 0.03."""

    def value(design, seed):
        return {"v": [0, 0.04, -0.03][design["n"] - 1] + np.random.default_rng(seed).normal(0, 1e-4)}

    problem = Problem(
        Study(
            simulator={"function": value}, decisions={"n": {"min": 1, "max": 3}}, objective={"maximize": "v"}
        )
    )
    bounder, gaps = Elimination(problem, Deo(), 0.1), []
    with closing(InProcess()) as pool:
        work = Work(pool, Ledger())
        for number, anchor in ((1, (1,)), (2, (3,))):
            look = Look(problem, 0.95, number)
            sample = look.sample(4)
            [test] = run_tests(work, look, sample, REFERENCE, [anchor], 30)
            gaps.append(bounder.take(Stage(work, look, sample, test), math.inf).value)
    assert gaps == pytest.approx([0.04, 0.07], abs=0.002)


def test_a_corner_that_is_not_shown_to_miss_covers_nothing():
    result = solve(shop("monotone mean", limit=true_delay(4, 3)), **SURE)
    stored = evidence(result)
    stored["steps"][0]["corners"].append([8, 8])
    stored["steps"][0]["limits"].append(0)
    Path(result.run_dir, "confirmation.json").write_text(json.dumps(stored))
    assert result.confirmation["gap"] > 0 and verify(result.run_dir, workers=0).valid  # for the same bound


@pytest.mark.parametrize("ground", GROUNDS)
def test_a_constraints_tolerance_lets_the_bound_pass_the_edge(ground):
    edge = true_delay(4, 3)
    study = shop(ground, constraint=[{"metric": "delay", "max": edge, "tolerance": 0.15}])
    result = solve(study, tolerance=0, **SURE)
    assert result.confirmation["gap"] == 0 and true_delay(*result.design.values()) <= edge
    assert result.confirmation["bound"] <= least_cost(edge - 0.15)
    assert "delay by less than 0.15" in result.confirmation["assumes"]
    assert verify(result.run_dir, workers=0).valid


def test_downtime_reductions_get_a_bound():
    """By renewal theory the throughput is 1 / (1 + 0.25 (1 - x)), so x = 0.4 is needed."""
    reduce = {"kind": "scale", "max": 0.9, "unit_cost": 100}
    failure = {"uptime": exponential(10), "repair": exponential(2.5), "reduce": reduce}
    study = Study(
        line={"stage": [{"service": 1, "failure": [failure]}]},
        sample={"jobs": 4000},
        constraint=[{"metric": "throughput", "min": 1 / 1.15}],
    )
    result = solve(study, tolerance=5, **SURE)
    assert result.cost - 5 <= result.confirmation["bound"] <= 40 <= result.cost
    assert verify(result.run_dir, workers=0).valid


def test_the_word_for_the_mean_proves_nothing_about_the_sample():
    study = shop("monotone mean")
    assert not Problem(study).monotone
    assert solve(study, max_simulations=10, **QUIETLY).status == "feasible"


def test_the_word_for_the_mean_makes_every_search_of_one_decision_a_bisection():
    def wait(design, seed):
        return {"delay": 500 / design["n"] + np.random.default_rng([seed, design["n"]]).normal(0, 0.02)}

    study = Study(
        simulator={"function": wait, "monotone": "mean"},
        decisions={"n": {"min": 400, "max": 650}},
        sample={"replicates": 10},
        constraint=[{"metric": "delay", "max": 1}],
    )
    for seed in range(4):
        # The history has every bound. A `progress` callback is throttled, and can skip the first.
        history = Path(solve(study, seed=seed, **SURE).run_dir, "progress.jsonl").read_text().splitlines()
        first = next(row for row in map(json.loads, history) if row["lower_bound"])
        assert 485 <= first["lower_bound"] <= 500 and first["simulations"] <= 35


def test_a_false_word_for_the_mean_never_gives_a_bound_above_the_design():
    def dip(design, seed):
        return {"delay": (0 if design["n"] in (3, 9) else 5) + np.random.default_rng(seed).normal(0, 0.1)}

    study = Study(
        simulator={"function": dip, "monotone": "mean"},
        decisions={"n": {"min": 1, "max": 9}},
        constraint=[{"metric": "delay", "max": 1}],
    )
    result = solve(study, **SURE)
    assert result.cost in (3, 9) and result.confirmation["bound"] <= result.cost
    assert '`monotone = "mean"`' in result.confirmation["assumes"]


def test_too_many_designs_without_structure_get_no_bound_and_a_reason():
    def total(design, seed):
        return {"delay": 100 / sum(design.values()) + np.random.default_rng(seed).normal(0, 0.01)}

    study = Study(
        simulator={"function": total},
        decisions={name: {"min": 1, "max": 30} for name in "abcde"},
        constraint=[{"metric": "delay", "max": 2.02}],
    )
    result = solve(study, **SURE)
    assert result.cost >= 50 and result.confirmation["bound"] is result.confirmation["gap"] is None
    assert any("no bound" in note and 'monotone = "mean"' in note for note in result.notes)


@pytest.mark.slow
def test_a_heavy_tail_on_the_good_side_gets_no_bound():
    """n = 2 truly meets the limit, but nearly every sample says that it misses."""

    def gain(design, seed):
        return {"gain": design["n"] * np.random.default_rng(seed).lognormal(-3.125, 2.5)}

    study = Study(
        simulator={"function": gain, "monotone": True},
        decisions={"n": {"min": 1, "max": 400}},
        constraint=[{"metric": "gain", "min": 2}],
    )
    results = [solve(study, seed=seed, **SURE) for seed in range(4)]
    assert all((result.confirmation["bound"] or 0) <= 2 for result in results)
    assert any("noise cannot be trusted" in " ".join(result.notes) for result in results)


@pytest.mark.parametrize("ground", GROUNDS)
@pytest.mark.parametrize(
    "limit", [{"max_simulations": 25}, {"max_replications": 900}, {"max_replications": 40}]
)
def test_the_limits_hold_for_all_that_is_simulated(ground, limit):
    study = shop(ground, limit=true_delay(4, 3))
    CALLS.clear()
    result = solve(study, tolerance=0, **limit, **SURE)
    assert result.simulations <= limit.get("max_simulations", math.inf)
    assert result.replications <= limit.get("max_replications", math.inf)
    assert 0 < len(CALLS) <= result.replications + 2 * study.sample.replicates  # and the design's tables
    assert result.stopped and verify(result.run_dir, workers=0).valid


def test_a_bound_that_the_limits_cannot_pay_for_leaves_them_to_the_design():
    result = solve(shop("no structure", limit=true_delay(4, 3)), max_simulations=40, **SURE)
    assert result.cost <= least_cost(2.6) + 1 and result.stopped == "simulation limit"
    assert any("limit leaves too little" in note for note in result.notes)


@pytest.mark.parametrize("ground", GROUNDS)
def test_actors_give_the_same_claim(ray, ground):
    study = shop(ground, limit=true_delay(4, 3))
    alone, spread = solve(study, **SURE), solve(study, confidence=0.95, workers=3, track=False)
    assert (spread.design, spread.confirmation | {"sample_run": 0}) == (
        alone.design,
        alone.confirmation | {"sample_run": 0},
    )


@pytest.mark.parametrize("ground", GROUNDS)
def test_a_run_that_is_interrupted_after_its_first_bound_resumes(ground, monkeypatch):
    monkeypatch.setattr("deo_dist.solving.history._WATCH_SECONDS", -1)  # the callback sees every bound
    study = shop(ground, limit=true_delay(4, 3))

    def interrupt(progress):
        if progress.lower_bound:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted):
        solve(study, out="run", progress=interrupt, **SURE)
    resumed, whole = resume("run", workers=0), solve(study, **SURE)
    assert resumed.replications < whole.replications
    assert evidence(resumed) == evidence(whole)


def erlang():
    """M/M/c at a load of 2: the true waits are 0.444, 0.087 and 0.020 with 3, 4 and 5 servers."""
    stage = {"service": exponential(1), "servers": {"min": 3, "max": 9}}
    return Study(
        line={"arrivals": exponential(0.5), "stage": [stage]},
        sample={"jobs": 1500, "warmup": 200},
        constraint=[{"metric": "mean_wait", "max": 0.2}],
    )


@pytest.mark.slow
def test_a_killed_run_resumes():
    study = changed(erlang().with_sample(jobs=40_000), constraint=[{"metric": "mean_wait", "max": 0.087}])
    flags = "--confidence", "0.95", "--workers", "0", "--no-track", "--out", "run"
    with subprocess.Popen([*DEO, "solve", save(study), *flags], stdout=subprocess.DEVNULL) as process:
        until(lambda: lines_in("run/progress.jsonl") >= 2)
        process.kill()
    assert evidence(resume("run", workers=0)) == evidence(solve(study, **SURE))


@pytest.mark.slow
def test_the_command_says_the_claim_and_mlflow_has_the_bounds():
    flags = "--confidence", 0.95, "--tolerance", 0, "--workers", 0, "--out", "run"
    said = " ".join(deo("solve", save(erlang()), *flags).stdout.split())
    assert "costs 4. With 95% confidence, it meets its target, and no cheaper design does" in said
    run_id = json.loads(Path("run/result.json").read_text())["mlflow_run_id"]
    metrics = mlflow_client().get_run(run_id).data.metrics
    assert (metrics["true_lower_bound"], metrics["true_upper_bound"]) == (4, 4)
    assert "the bound on the true cost is 4" in " ".join(deo("verify", "run", "--workers", 0).stdout.split())


def test_a_frontier_has_a_true_bound_at_each_point():
    found = frontier(erlang(), targets=[0.8, 0.2, 0.045], **SURE)
    assert [(point["cost"], point["true_bound"]) for point in found.points] == [(3, 3), (4, 4), (5, 5)]
    assert all(verify(folder, workers=0).valid for folder in Path(found.run_dir, "runs").iterdir())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tolerance": 1}, "confidence"),
        ({"confidence": 0.95, "tolerance": -1}, "tolerance"),
        ({"confidence": 0.95, "tolerance": math.nan}, "tolerance"),
    ],
)
def test_bad_tolerances(keys, message):
    with pytest.raises(InputError, match=message):
        solve(erlang(), **keys, **QUIETLY)


@pytest.fixture(scope="module", params=GROUNDS)
def with_a_gap(request, tmp_path_factory):
    study = shop(request.param, limit=true_delay(4, 3))
    return solve(study, out=tmp_path_factory.mktemp("gap") / "run", **SURE).run_dir


def close_the_gap(result):
    result["confirmation"].update(bound=result["cost"], gap=0.0)


def a_cheaper_design(evidence):
    evidence["design"]["design"] = {"a": 3, "b": 3}


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("result.json", close_the_gap, "confirmation.bound"),
        ("result.json", lambda result: result["confirmation"].update(confidence=0.99), "confidence"),
        ("result.json", lambda result: result["confirmation"].update(assumes="nothing"), "assumes"),
        ("confirmation.json", a_cheaper_design, "not confirmed"),
        ("confirmation.json", lambda evidence: evidence["steps"].clear(), "confirmation.bound"),
        ("confirmation.json", lambda evidence: evidence["steps"].extend(evidence["steps"]), "damaged"),
        ("confirmation.json", lambda evidence: evidence["design"].update(rivals=0), "damaged"),
        ("confirmation.json", lambda evidence: evidence["design"].update(replicates=1e300), "damaged"),
        ("confirmation.json", lambda evidence: evidence["design"].update(block=0), "damaged"),
        ("confirmation.json", lambda evidence: evidence.update(ground="luck"), "damaged"),
    ],
)
def test_a_forged_claim(with_a_gap, file, damage, message):
    shutil.copytree(with_a_gap, "run")
    stored = json.loads(Path("run", file).read_text())
    damage(stored)
    Path("run", file).write_text(json.dumps(stored))
    checked = verify("run", workers=0)
    assert not checked.valid and message in checked.reason


@pytest.mark.parametrize("study", [shop("no structure"), within_budget("no structure")])
def test_all_tails_together_are_within_the_risk(study):
    """Each look has two rounds of tests, and an objective's interval doubles each."""
    looks = [Look(Problem(study), 0.9, number) for number in range(MOST_LOOKS + 1)]
    intervals = 2 if study.objective else 1
    spent = sum(look.bound_tail + 2 * intervals * 3 * look.test_tail(3) for look in looks)
    assert 0.09 < spent <= 0.1


def plain_noise(sense):
    return Noise("m", sense, 1.0, False, False, 0, 0, "")


@pytest.mark.parametrize("sense", [1, -1])
def test_typical_values_cover_and_are_monotone(sense):
    values = np.random.default_rng(0).laplace(size=(12, 1500, 1))
    statistic = TypicalLimits([plain_noise(sense)], [0], [None], 0.1)
    limits = statistic(values, values.mean(axis=0))
    assert stats.binomtest(int((sense * limits < 0).sum()), 1500, 0.1).pvalue > 0.01
    raised = values + np.random.default_rng(1).exponential(size=values.shape) ** 4
    assert (statistic(raised, raised.mean(axis=0)) >= limits).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_students_limit_is_scipys(sense):
    values = np.random.default_rng(0).normal(size=(9, 5))
    low, high = stats.t.interval(0.98, 8, values.mean(axis=0), stats.sem(values))
    assert plain_noise(sense).at_best(values, None, 0.01) == pytest.approx(high if sense > 0 else low)


@pytest.mark.parametrize("seed", range(20))
def test_the_designs_are_listed_as_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    costs, weights, low = rng.integers(0, 4, 3), rng.choice([-2, -1, 1, 3], 3), int(rng.integers(-3, 4))
    study = Study(
        simulator={"function": delay},
        decisions={name: {"min": 0, "max": 4, "cost": int(c)} for name, c in zip("abc", costs, strict=True)},
        objective={"minimize": "delay"},
        constraint=[{"sum": dict(zip("abc", weights.tolist(), strict=True)), "min": low, "max": low + 3}],
    )
    every = itertools.product(range(5), repeat=3)
    expected = [list(x) for x in every if costs @ x <= 9 and low <= weights @ x <= low + 3]
    assert listed(Problem(study), 9, 1000).tolist() == expected


@pytest.mark.parametrize("needed", [1, 2, 537, 1000, 1001])
def test_one_decision_takes_a_bisection(needed):
    study = Study(
        simulator={"function": lambda design, seed: {"short": needed - design["n"]}, "monotone": True},
        decisions={"n": {"min": 1, "max": 1000}},
        constraint=[{"metric": "short", "max": 0}],
    )
    result = solve(study, **QUIETLY)
    assert (result.status, result.cost) == (("optimal", needed) if needed <= 1000 else ("infeasible", None))
    assert result.simulations <= 12
