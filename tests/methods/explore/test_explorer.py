"""Real decisions, choices and endless ranges; and the methods that sample adaptively."""

import itertools
from collections import Counter

import numpy as np
import pytest
from cases import QUIETLY, run_on
from scipy import stats

import deo_dist as deo
from deo_dist.methods.baselines.ocba import allocation
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region
from deo_dist.problem import Problem
from deo_dist.runtime.local import InProcess

REAL = {"min": -5, "max": 5, "real": True, "cost": 0}


def study_of(function, decisions, **keys):
    goal = {} if "constraint" in keys and "objective" not in keys else {"objective": {"minimize": "f"}}
    return deo.Study(simulator={"function": function}, decisions=decisions, **goal | keys)


def solve(study, method="deo", options=None, **settings):
    free = "max_replications" in settings and not study.sample.is_sized
    return run_on(InProcess(), study, method, options, free_sample=free, **settings)[0]


def noise(design, seed):
    """Return noise that differs between designs, so that common random numbers do not cancel it."""
    return np.random.default_rng([seed, abs(hash(tuple(design.values())))]).normal()


def test_the_local_search_follows_a_curved_valley():
    def rosenbrock(design, seed):
        return {"f": 100 * (design["y"] - design["x"] ** 2) ** 2 + (1 - design["x"]) ** 2}

    result = solve(study_of(rosenbrock, {"x": REAL, "y": REAL}), max_replications=1500)
    assert result.status == "feasible" and list(result.design.values()) == pytest.approx([1, 1], abs=0.01)


def test_a_real_cost_ends_on_its_limit():
    """x + 4 y is least under x y >= 4 at (4, 1)."""
    grids = {name: {"max": 10, "real": True, "cost": cost} for name, cost in (("x", 1), ("y", 4))}
    study = study_of(
        lambda d, seed: {"area": d["x"] * d["y"]}, grids, constraint=[{"metric": "area", "min": 4}]
    )
    result = solve(study, max_simulations=400)
    assert 8 <= result.cost < 8.01 and result.lower_bound is None


@pytest.mark.slow
def test_under_a_budget_the_sample_grows_and_averages_the_noise_out():
    def bowl(design, seed):
        return {"f": sum((value - 1) ** 2 for value in design.values()) + noise(design, seed)}

    study = study_of(bowl, dict.fromkeys("xyz", REAL))
    grown, fixed = (solve(each, max_replications=1500) for each in (study, study.with_sample(replicates=1)))
    assert sum((value - 1) ** 2 for value in grown.design.values()) < 0.03
    assert grown.replications <= 1500 and "recommended_on" not in fixed.details


@pytest.mark.slow
def test_a_rare_outcome_is_not_taken_for_no_noise():
    """The least capacity that demand exceeds at most one time in ten is 1.28."""

    def shortage(design, seed):
        return {"short": float(np.random.default_rng(seed).normal() > design["x"])}

    study = study_of(
        shortage, {"x": {"min": -3, "max": 30, "real": True}}, constraint=[{"metric": "short", "max": 0.1}]
    )
    for seed in range(4):
        assert 1.05 < solve(study.with_sample(seed=seed), max_replications=2000).design["x"] < 1.6


def test_the_search_goes_beyond_its_first_box_and_keeps_an_equality():
    endless = {"min": 0, "max": float("inf"), "real": True, "start": 1, "cost": 0}
    study = study_of(
        lambda d, seed: {
            "f": (d["x"] - 40) ** 2 + (d["a"] - 1) ** 2 + (d["b"] - 2) ** 2 + 0.1 * noise(d, seed)
        },
        {"x": endless, "a": REAL, "b": REAL},
        constraint=[{"sum": {"a": 1, "b": 1}, "min": 1, "max": 1}],
        objective={"minimize": "f"},
    )
    design = solve(study, max_replications=1500).design
    assert list(design.values()) == pytest.approx([40, 0, 1], abs=0.1)
    assert design["a"] + design["b"] == pytest.approx(1, abs=1e-8)


def test_the_largest_design_is_tried():
    grids = {f"x{j}": {"max": 100, "cost": 0} for j in range(30)}
    assert solve(study_of(lambda d, seed: {"f": -sum(d.values())}, grids), max_simulations=10).value == -3000


def plant(design, seed, speeds):
    return {"output": speeds[design["kind"]] * design["count"]}


@pytest.mark.parametrize("method", ["deo", "enumeration"])
def test_choices_with_prices_are_proven_by_trying_all(method):
    prices, speeds = {"fast": 7.5, "slow": 0.25, "mid": 3}, {"fast": 10, "slow": 2, "mid": 5}
    study = deo.Study(
        simulator={"function": plant, "arguments": {"speeds": speeds}},
        decisions={"kind": {"choices": list(prices), "cost": list(prices.values())}, "count": {"max": 12}},
        constraint=[{"metric": "output", "min": 20}],
    )
    least = min(prices[k] + n for k, n in itertools.product(prices, range(13)) if speeds[k] * n >= 20)
    result = deo.solve(study, method=method, out="run", **QUIETLY)
    assert (result.status, result.cost, result.design) == ("optimal", least, {"kind": "mid", "count": 4})
    assert deo.verify("run", workers=0).valid and deo.write_report("run", track=False).exists()
    assert deo.simulate(study, {"kind": "fast", "count": 2}, **QUIETLY).cost == 9.5


def mixed(design, seed):
    return {
        "f": (design["x"] - 2) ** 2 + (design["rule"] != "b") + 0.1 * np.random.default_rng(seed).normal()
    }


@pytest.mark.parametrize("method", ["deo", "greedy", "random", "nomad", "optuna", "ocba"])
def test_methods_take_real_decisions_beside_choices(method):
    study = study_of(mixed, {"x": REAL | {"start": -4}, "rule": {"choices": ["a", "b", "c"]}})
    design = solve(study, method, max_replications=200).design
    assert design["rule"] == "b" and abs(design["x"] - 2) < 0.9


def test_with_real_decisions_a_design_is_confirmed_and_nothing_is_bounded():
    study = study_of(mixed, {"x": REAL, "rule": {"choices": ["a", "b"]}}, sample={"replicates": 2})
    result = deo.solve(study, confidence=0.9, max_replications=1500, **QUIETLY)
    assert result.design["rule"] == "b" and result.confirmation["bound"] is None
    with pytest.raises(deo.InputError, match="whole numbers, not real ones"):
        deo.solve(study, method="enumeration", **QUIETLY)


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"max": 3, "real": True, "step": 1}, "real or has a step"),
        ({"max": 3, "start": 4}, "start should be a number from 0 to 3"),
        ({"max": float("inf")}, "give a `start`"),
        ({"min": float("nan"), "max": 3}, "is above max"),
        ({"choices": ["a", "a"]}, "listed twice"),
        ({"choices": ["a", "b"], "cost": [1]}, "2 choices, and 1 costs"),
        ({"choices": ["a", "b"], "start": "c"}, "not one of the choices"),
        ({"min": 1}, "needs a `max`"),
    ],
)
def test_a_bad_decision_is_named(grid, cause):
    with pytest.raises(deo.InputError, match=cause):
        study_of(mixed, {"x": grid})


def test_arguments_must_fit_the_function():
    with pytest.raises(deo.InputError, match="arguments do not fit"):
        Problem(
            deo.Study(
                simulator={"function": mixed, "arguments": {"days": 3}, "metrics": ["f"]},
                decisions={"x": REAL},
            )
        )


@pytest.mark.parametrize(
    ("grid", "size", "total", "mean_square"),
    [
        ({"max": 6}, 3, {"max": 6}, 4.5),  # by rejection; of the 84 designs, x is k in (7 - k)(8 - k) / 2
        ({"max": 6}, 6, {"min": 6, "max": 6}, 17 / 7),  # from the list; Bose-Einstein counts
        ({"max": 60}, 6, {"min": 60, "max": 60}, 1250 / 7),  # by hit-and-run
        ({"max": 1, "real": True}, 4, {"min": 1, "max": 1}, 0.1),  # Beta(1, 3)
    ],
)
def test_random_designs_are_uniform_under_a_sum(grid, size, total, mean_square):
    names = [f"x{j}" for j in range(size)]
    sums = [{"sum": dict.fromkeys(names, 1)} | total]
    problem = Problem(
        study_of(mixed, dict.fromkeys(names, grid), constraint=sums, objective={"minimize": "f"})
    )
    drawn = Uniform(problem, Region.affordable(problem), np.random.default_rng(1)).draw(4000)
    assert len(drawn) > 800 and (drawn**2).mean() == pytest.approx(mean_square, rel=0.05)
    if size == 3:
        assert stats.chisquare(list(Counter(map(tuple, drawn.tolist())).values())).pvalue > 0.001


@pytest.mark.parametrize("method", ["greedy", "nomad"])
def test_baselines_use_their_budget_under_a_weighted_sum(method):
    def seats(design, seed):
        return {
            "f": -sum(worth * count**0.8 for worth, count in zip((1, 3, 4, 6), design.values(), strict=True))
        }

    weights = dict(zip("abcd", (2, 4, 6, 8), strict=True))
    study = study_of(
        seats,
        {name: {"max": 40} for name in weights},
        constraint=[{"sum": weights, "max": 80}],
        objective={"minimize": "f"},
    )
    every = itertools.product(range(41), range(21), range(14), range(11))
    best = min(
        seats(dict(zip("abcd", x, strict=True)), 0)["f"] for x in every if np.dot(x, (2, 4, 6, 8)) <= 80
    )
    result = solve(study, method, max_simulations=100)
    assert result.simulations == 100 and result.value < 0.99 * best


def slippage(design, seed):
    return {"f": float(design["x"] != 2) + 2 * noise(design, seed)}


def test_kn_selects_the_best_as_often_as_it_says():
    """Use the least favourable case, in which all other designs are worse by exactly delta."""
    study = study_of(slippage, {"x": {"max": 4}})
    results = [
        solve(study.with_sample(seed=seed), "kn", {"delta": 1, "confidence": 0.9}) for seed in range(60)
    ]
    assert all(result.details["guarantee"] == {"confidence": 0.9, "gap": 1} for result in results)
    assert sum(result.design == {"x": 2} for result in results) >= 51
    assert "guarantee" not in solve(study, "kn", {"delta": 0.01}, max_replications=200).details


def test_ocba_allocates_by_its_formula():
    """(s / d)^2 is 4 and 1 for the others, and the best gets 2 sqrt(16 / 4 + 1 / 4)."""
    shares = allocation(np.array([1.0, 2.0, 3.0]), np.array([2.0, 2.0, 2.0]))
    assert shares / shares[2] == pytest.approx([17**0.5, 4, 1])


def test_r_spline_crosses_a_wide_range_in_few_steps():
    def far(design, seed):
        return {"f": (design["x"] - 700) ** 2 + 2 * (design["y"] - 55) ** 2 + noise(design, seed)}

    study = study_of(far, {name: {"max": 1000, "start": 300} for name in "xy"})
    assert solve(study, "r-spline", max_replications=1500).design == {"x": 700, "y": 55}
