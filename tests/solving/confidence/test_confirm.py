import json
import math
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, STUDIES, all_designs, brute_force, changed, deo, exponential, norm, save
from scipy import stats

from deo_dist import (
    InputError,
    Interrupted,
    Study,
    load_study,
    resume,
    simulate,
    solve,
    validate,
    verify,
    write_report,
)
from deo_dist.problem import Problem


def waits(servers, load):
    """Erlang's C formula: the chance of waiting."""
    tail = load**servers / math.factorial(servers) * servers / (servers - load)
    return tail / (sum(load**k / math.factorial(k) for k in range(servers)) + tail)


def true_wait(servers, load):
    return waits(servers, load) / (servers - load)


def queue(load, limit, **sample):
    """M/M/c with a mean service of 1."""
    stage = {"service": exponential(1), "servers": {"min": int(load) + 1, "max": int(load) + 7}}
    line = {"arrivals": exponential(1 / load), "stage": [stage]}
    return Study(
        line=line,
        sample={"jobs": 1500, "warmup": 200} | sample,
        constraint=[{"metric": "mean_wait", "max": limit}],
    )


def test_the_erlang_c_case_needs_14_agents():
    study = load_study(STUDIES / "servers/erlang-c.toml")
    result = solve(study, **QUIETLY)
    assert (result.status, result.design) == ("optimal", {"agents.servers": 14})
    assert result.metrics["wait_level"] == pytest.approx(0.888, abs=0.003)
    at_once = [{"metric": "wait_level", "within": within, "min": 0.8} for within in (0, 0.33)]
    found = simulate(
        changed(study, constraint=at_once).with_sample(replicates=2), servers=[15], **QUIETLY
    ).metrics
    assert (found["wait_level_0"], found["wait_level_0.33"]) == pytest.approx((1 - 0.102, 0.941), abs=0.004)


def test_the_service_level_of_mm1_is_exponential():
    study = changed(
        queue(0.5, 1, jobs=400_000), constraint=[{"metric": "service_level", "within": 3, "min": 0.5}]
    )
    assert simulate(study, **QUIETLY).metrics["service_level"] == pytest.approx(1 - math.exp(-1.5), abs=0.004)


def test_a_service_level_follows_each_job_through_overtaking():
    # The second job overtakes the first: they stay 10 + 1 and 1 + 3, not 5 and 10.
    line = {"arrivals": [0, 1], "stage": [{"service": [10, 1], "servers": 2}, {"service": [3, 1]}]}
    levels = [{"metric": "service_level", "within": within, "min": 0} for within in (4, 10, 11)]
    found = simulate(Study(line=line, constraint=levels), **QUIETLY).metrics
    assert [found[f"service_level_{within}"] for within in (4, 10, 11)] == [0.5, 0.5, 1]


@pytest.mark.parametrize("seed", range(8))
def test_levels_are_proven_only_where_they_are_monotone(seed):
    rng = np.random.default_rng(seed)
    servers, places = {"min": 1, "max": 4}, {"min": 0, "max": 3}
    first, metric, proven = [
        ({"service": exponential(1.5), "servers": servers}, "service_level", False),
        ({"service": exponential(1.5), "servers": servers}, "wait_level", True),
        ({"service": 1.5, "servers": servers}, "service_level", True),
        ({"service": exponential(0.6)}, "service_level", True),
    ][seed % 4]
    line = {
        "arrivals": exponential(1),
        "stage": [first | {"buffer_after": places}, {"service": exponential(2), "servers": servers}],
    }
    level = {
        "metric": metric,
        "within": 5.0 if metric == "service_level" else 0.5,
        "min": rng.uniform(0.4, 0.6),
    }
    study = Study(line=line, sample={"jobs": 300, "seed": seed, "warmup": 20}, constraint=[level])
    result = solve(study, **QUIETLY)
    assert (result.status, result.cost) == ("optimal", brute_force(study))
    assert Problem(study).monotone == proven  # otherwise it has tried every cheaper design
    if proven:
        designs, _, metrics = all_designs(Problem(study))
        designs, shares = np.array(designs), np.array([found[metric] for found in metrics])
        assert (shares[:, None] >= shares)[(designs[:, None] >= designs).all(axis=2)].all()


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"metric": "service_level", "min": 0.8}, "needs `within`"),
        ({"metric": "wait_level", "within": 1, "min": 80}, "write 80% as 0.8"),
        ({"metric": "throughput", "within": 1, "min": 1}, "`within` is for"),
    ],
)
def test_bad_levels(limit, message):
    with pytest.raises(InputError, match=message):
        changed(queue(2, 1), constraint=[limit])


@pytest.mark.parametrize(("factor", "verdict"), [(2, "meets"), (1, "too close to call"), (0.5, "misses")])
def test_validation_gives_theorys_verdict(factor, verdict):
    run = simulate(queue(2, factor * true_wait(4, 2), jobs=5000), servers=[4], **QUIETLY)
    result = validate(run.run_dir, **QUIETLY)
    [row] = result.constraints
    assert (result.verdict, row["verdict"]) == (verdict, verdict)
    assert row["mean_low"] < true_wait(4, 2) < row["mean_high"]
    assert json.loads(Path(run.run_dir, "validation.json").read_text())["verdict"] == verdict
    in_words = {"meets": "meets every", "too close to call": "may miss a", "misses": "MISSES a"}[verdict]
    assert f"The design {in_words} constraint" in write_report(run.run_dir).read_text()


def test_validation_and_confirmation_use_seeds_of_their_own():
    calls = []

    def noisy(design, seed):
        calls.append((design["n"], seed))
        return {"wait": 4 / design["n"] + np.random.default_rng(seed).normal(0, 0.05)}

    study = Study(
        simulator={"monotone": True},
        decisions={"n": {"min": 1, "max": 9}},
        constraint=[{"metric": "wait", "max": 1.15}],
    )
    result = solve(study, simulator=noisy, confidence=0.95, **QUIETLY)
    assert result.design == {"n": 4}
    # The searches try other designs too. The replicates that confirm this one have seen no other.
    searched = {seed for n, seed in calls if n != 4}
    assert len({seed for _, seed in calls} - searched) >= result.confirmation["replicates"] >= 30


def test_a_replay_cannot_be_validated():
    study = Study(line={"arrivals": [1, 1], "stage": [{"service": [1, 2]}]})
    with pytest.raises(InputError, match="resample"):
        validate(simulate(study, **QUIETLY).run_dir, **QUIETLY)


@pytest.mark.slow
def test_the_commands_on_actors():
    solved = deo("solve", save(norm(3)), "--workers", 0, "--no-track", "--out", "run").stdout
    assert "To test the design on more fresh replicates: deo validate run" in solved
    assert deo("validate", "run", "--json").json["constraints"] == validate("run", **QUIETLY).constraints
    assert (
        "With 90% confidence, it meets"
        in deo("solve", "study.toml", "--confidence", 0.9, "--workers", 0, "--no-track").stdout
    )


def test_a_confirmed_optimum_keeps_its_proof():
    result = solve(queue(2, math.sqrt(true_wait(4, 2) * true_wait(3, 2))), confidence=0.95, **QUIETLY)
    assert (result.status, result.cost, result.confirmation["too_close"]) == ("optimal", 4, [])
    assert verify(result.run_dir, workers=0).valid


def test_a_design_on_the_edge_is_named_and_not_chosen():
    result = solve(queue(2, true_wait(4, 2)), confidence=0.95, **QUIETLY)
    assert result.cost == 5
    assert [each["design"] for each in result.confirmation["too_close"]] == [{"s1.servers": 4}]
    assert "too close to call" in write_report(result.run_dir).read_text()


def test_an_unreachable_target_is_infeasible():
    study = changed(queue(2, 1), constraint=[{"metric": "mean_system_time", "max": 0.5}])
    result = solve(study, confidence=0.95, **QUIETLY)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert verify(result.run_dir, workers=0).valid


@pytest.mark.slow
def test_reductions_are_confirmed_with_a_margin():
    study = load_study(STUDIES / "downtime/bowl.toml").table()
    study.pop("objective", None)
    study = Study(**study | {"constraint": [{"metric": "throughput_gain", "min": 0.02}]}).with_sample(
        jobs=5000
    )
    result = solve(study, confidence=0.9, **QUIETLY)
    assert validate(result.run_dir, replicates=200, **QUIETLY).verdict == "meets"


def test_an_interrupted_confirmation_resumes_to_the_same_answer(monkeypatch):
    monkeypatch.setattr("deo_dist.solving.history._WATCH_SECONDS", -1)  # the callback sees every step
    study = queue(2, true_wait(4, 2))

    def interrupt(progress):
        if progress.upper_bound:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted):
        solve(study, confidence=0.95, out="run", progress=interrupt, **QUIETLY)
    result = resume("run", workers=0)
    assert result.reused
    whole = solve(study, confidence=0.95, **QUIETLY)
    assert (result.design, result.confirmation["too_close"]) == (
        whole.design,
        whole.confirmation["too_close"],
    )


@pytest.mark.slow
def test_a_design_confirmed_at_95_percent_seldom_misses():
    """The hardest cases: one design misses the target by a hair, so half of all samples accept it.

    `scripts/benchmark claims` runs such cases on 200 seeds.
    """

    def spare_servers(seed, confidence):
        load, servers, shortfall = [(2, 4, 0.995), (6, 9, 0.97)][seed % 2]
        study = queue(load, shortfall * true_wait(servers, load), jobs=1000, seed=seed)
        return solve(study, confidence=confidence, **QUIETLY).cost - servers - 1

    spare = np.array([spare_servers(seed, 0.95) for seed in range(60)])
    assert stats.binomtest(int((spare < 0).sum()), 60, 0.05, alternative="greater").pvalue > 0.05
    assert (spare == 0).mean() > 0.9
    assert np.mean([spare_servers(seed, None) < 0 for seed in range(40)]) > 0.25
