"""The claim of --confidence on studies whose true values are known, where it is easy to get wrong."""

import itertools
import json
import math
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from benchmarks.rare_families import RARE_FAMILIES
from cases import QUIETLY, changed, exponential

from deo_dist import Study, simulate, solve, validate, verify
from deo_dist.models.tail_risk import TailRisk
from deo_dist.problem import Problem
from deo_dist.requests import AssessTailRisk
from deo_dist.study.sampling import Source

SURE = {"confidence": 0.95} | QUIETLY


def random_decision(rng):
    """Return a decision's table, and the cost and the useful capacity of each of its values."""
    kind, unit = rng.choice(["whole", "step", "choice"]), float(rng.choice([0.5, 1, 3]))
    if kind == "choice":
        prices = dict(zip("uvw", rng.permutation([0, 2.5, 4, 7])[:3].tolist(), strict=True))
        table = {"choices": list(prices), "cost": list(prices.values())}
        return table, {name: (price, rng.uniform(0, 4)) for name, price in prices.items()}
    low, step = int(rng.integers(0, 3)), 0.5 if kind == "step" else 1
    values = [low + step * k for k in range(4)]
    table = {"min": low, "max": values[-1], "cost": unit} | ({"step": step} if kind == "step" else {})
    return table, {value: (unit * value, value) for value in values}


def random_study(seed):
    """Return a study, and the true objective of each design that truly keeps its limits. Less is better."""
    rng = np.random.default_rng(seed)
    tables, values = zip(*(random_decision(rng) for _ in "abc"), strict=True)
    numeric = [name for name, table in zip("abc", tables, strict=True) if "choices" not in table]
    gains = rng.uniform(0.5, 2, 3)

    def true_delay(design):
        return 20 / (1 + sum(gain * each[x][1] for gain, each, x in zip(gains, values, design, strict=True)))

    def simulator(design, seed):
        return {
            "delay": true_delay(design.values()) * (1 + 0.05 * math.sin(seed))
        }  # the mean of the sine is 0

    costs = {
        x: sum(each[v][0] for each, v in zip(values, x, strict=True)) for x in itertools.product(*values)
    }
    designs, constraints, objective = list(costs), [], None
    if numeric and rng.random() < 0.4:
        sums = {x: sum(v for name, v in zip("abc", x, strict=True) if name in numeric) for x in designs}
        most = float(np.quantile(list(sums.values()), 0.7))
        constraints.append({"sum": dict.fromkeys(numeric, 1), "max": most})
        designs = [x for x in designs if sums[x] <= most]
    goal = ["cost", "cost", "budget", "weights"][seed % 4]
    if goal == "budget":
        budget = float(np.median([costs[x] for x in designs]))
        objective, designs = (
            {"minimize": "delay", "budget": budget},
            [x for x in designs if costs[x] <= budget],
        )
    if goal == "cost" or rng.random() < 0.5:
        limit = 1.01 * float(np.quantile([true_delay(x) for x in designs], 0.4))
        constraints.append({"metric": "delay", "max": limit})
        designs = [x for x in designs if true_delay(x) <= limit]
    if goal == "weights":
        objective = {"minimize": {"cost": 1, "delay": 2}}
    score = {"cost": costs.get, "budget": true_delay, "weights": lambda x: costs[x] + 2 * true_delay(x)}[goal]
    monotone = [False, True, "mean"][seed % 3] if len(numeric) == 3 else False
    study = Study(
        simulator={"function": simulator, "monotone": monotone},
        decisions=dict(zip("abc", tables, strict=True)),
        constraint=constraints,
        objective=objective,
        sample={"seed": seed},
    )
    return study, {x: score(x) for x in designs}


@pytest.mark.slow
def test_claims_on_random_studies_agree_with_brute_force():
    closed = 0
    for seed in range(36):
        study, scores = random_study(seed)
        result, best = solve(study, **SURE), min(scores.values())
        claim, design = result.confirmation, tuple(result.design.values())
        assert design in scores, seed
        assert claim["bound"] <= best + 1e-9 and scores[design] <= best + claim["gap"] + 1e-9, seed
        closed += claim["gap"] <= 0.01 * best
    assert closed >= 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["priced_choices", "weekdays", "lucky_rival", "unseen_loss", "counted_outage", "first_set_up"]
)
def test_a_misleading_family_gets_a_true_claim(name):
    """`scripts/benchmark rare_claims` runs these on 100 seeds."""
    family = RARE_FAMILIES[name]()
    result = solve(family.study, seed=1, **SURE)
    assert result.design and not family.wrong(result)
    assert verify(result, workers=0).valid


def test_verify_refuses_a_bound_above_a_priced_choice():
    result = solve(RARE_FAMILIES["priced_choices"]().study, max_replications=4000, out="run", **SURE)
    assert result.confirmation["bound"] <= 18 < result.cost
    stored = json.loads(Path("run/result.json").read_text())
    stored["confirmation"] |= {"bound": result.cost, "gap": 0.0}
    Path("run/result.json").write_text(json.dumps(stored))
    assert "confirmation.bound" in verify("run", workers=0).reason


def test_declaring_monotonicity_does_not_widen_a_gap():
    family = RARE_FAMILIES["weighted_with_a_limit"]()
    result = solve(family.study, **SURE)
    assert family.is_best(result) and result.confirmation["gap"] < 0.01 * family.best
    assert verify(result, workers=0).valid


def test_the_claim_says_what_it_may_have_missed():
    result = solve(RARE_FAMILIES["lucky_rival"]().study, **SURE)
    # In look 1, a test has a tail of 0.025% and the bound 0.9%. (1 - p)^600 equals the first at p = 1 / 72.8,
    # and (1 - p)^545 equals the second at p = 1 / 116.2.
    assert "occurs in fewer than 1 run in 72 may have been missed" in repr(result)
    assert "on 545 replicates or more" in repr(result) and "1 run in 116" in repr(result)
    assert "assumes nothing" not in str(result.notes)
    assert "1 run in 10 may have been missed" in str(validate(result, replicates=30, **QUIETLY).notes)


def test_an_empty_start_is_named_and_its_bias_pointed_out():
    study = RARE_FAMILIES["empty_start"]().study
    said = repr(solve(study, **SURE))
    assert "runs of 120 jobs that start empty, with no warm-up" in said
    assert "The start-up biases mean_wait" in said and "warmup = 120 and jobs = 240" in said
    said = repr(solve(study.with_sample(jobs=6000, warmup=2000, replicates=1), **SURE))
    assert "with a warm-up of 2,000 jobs" in said and "start-up biases" not in said


@pytest.mark.parametrize("system", ["network", "line"])
def test_replicates_represent_all_weekdays(system):
    """Saturday and Sunday have 16 arrivals, and the other days 60, 48, 48, 60 and 40."""
    study = RARE_FAMILIES["weekdays"]().study.with_sample(horizon=1440, replicates=300)
    if system == "network":
        mean = simulate(study, **QUIETLY).by_class[0]["arrivals"]
        assert mean == pytest.approx(288 / 7, abs=3)
        return
    line = {"arrivals": study.table()["network"]["source"][0]["arrivals"], "stage": [{"service": 28}]}
    study = Study(time_unit="minutes", line=line, sample={"jobs": 10, "replicates": 300})
    # The k-th of 10 jobs waits k (28 - gap), so they wait 4.5 (28 - gap) on average.
    expected = np.mean([4.5 * max(28 - gap, 0) for gap in (30, 30, 8, 10, 10, 8, 12)])
    assert simulate(study, **QUIETLY).metrics["mean_wait"] == pytest.approx(expected, rel=0.1)


def test_a_weekly_cycle_keeps_its_weekdays_and_a_short_run_is_pointed_out():
    study = RARE_FAMILIES["weekdays"]().study
    weekly = changed(study, network=study.table()["network"] | {"cycle": 10_080})
    short = simulate(weekly, **QUIETLY)
    # The log begins on a Saturday, but a weekly cycle begins on a Monday.
    assert short.by_class[0]["arrivals"] == 60 + 48 and "whole number of weeks" in str(short.notes)
    assert "weekday" not in str(simulate(weekly.with_sample(horizon=10_080), **QUIETLY).notes)


def tail_risk(study):
    problem = Problem(study)
    return AssessTailRisk().run(problem.model, np.array([problem.bottom], float), 0)[0]


@pytest.mark.parametrize(
    ("name", "event", "each_run"),
    [
        ("rare_busy_day", "busyness", 1 / 25),
        ("first_set_up", "press.setup.start.parts", 1 / 25),
        ("counted_outage", "fail", 1 / 40),
    ],
)
def test_declared_rare_events_are_found(name, event, each_run):
    rare = tail_risk(RARE_FAMILIES[name]().study).rare
    assert [chance for key, chance in rare.items() if event in key] == [pytest.approx(each_run, rel=0.05)]


def test_an_ordinary_queue_has_no_rare_event_and_needs_no_long_test():
    station = {"name": "desk", "service": exponential(1), "to": {"desk": 0.1}, "after_work": exponential(0.1)}
    source = {"arrivals": exponential(3), "route": "desk", "patience": exponential(9)}
    risk = tail_risk(Study(network={"source": [source], "station": [station]}, sample={"jobs": 500}))
    assert not risk.rare and risk.fewest_draws == pytest.approx(500)


def test_a_source_that_no_model_has_counted_is_still_covered():
    risk = TailRisk()
    risk.cover([Source("new key", np.array([1.0] * 99 + [50.0]), resample=True)])
    assert (risk.rare, risk.fewest_draws) == ({"an extreme value of new key": 0.01}, 1)


def test_a_rare_busy_day_of_a_log_is_found_in_a_line():
    days = [np.linspace(480, 960, 1200 if k == 100 else 60) for k in range(364)]
    moments = [
        datetime(2024, 1, 1) + timedelta(days=k, minutes=int(m)) for k, day in enumerate(days) for m in day
    ]
    Path("log.csv").write_text("at\n" + "".join(f"{moment}\n" for moment in moments))
    line = {"arrivals": {"file": "log.csv", "column": "at", "resample": "days"}, "stage": [{"service": 1}]}
    # 200 jobs take 4 days of the mean size, 63.1.
    rare = tail_risk(Study(time_unit="minutes", line=line, sample={"jobs": 200})).rare
    assert list(rare.values()) == [pytest.approx(4 / 364)]


@pytest.mark.slow
def test_a_quiet_part_of_the_day_is_no_start_up():
    study = RARE_FAMILIES["weekdays"]().study.with_sample(horizon=700)
    assert "start-up biases" not in repr(solve(study, **SURE))


def windfall(design, seed):
    return {"gain": design["x"] + 0.1 * np.random.default_rng(seed).lognormal(0, 1.5)}


def test_skew_that_defeats_a_monotone_bound_leaves_the_plain_one():
    """The gain is x + 0.31 on average, so the optimum is 4."""
    study = Study(
        simulator={"function": f"{__name__}:windfall", "monotone": True},
        decisions={"x": {"max": 5}},
        constraint=[{"metric": "gain", "min": 3.5}],
    )
    result = solve(study, **SURE)
    assert (result.cost, result.confirmation["bound"]) == (4, 4) and verify(result, workers=0).valid


def test_an_open_gap_after_several_looks_verifies():
    result = solve(RARE_FAMILIES["priced_choices"]().study, **SURE)
    assert result.confirmation["gap"] > 0 and result.confirmation["looks"] == 3
    assert verify(result, workers=0).valid and "--tolerance" in str(result.notes)
